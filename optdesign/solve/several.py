"""Problems of several models, and those that join the criterion T with others, compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from optdesign._util.arrays import Array, Mask
from optdesign._util.parallel import numerics
from optdesign.criteria.base import Criterion
from optdesign.criteria.compound import Compound
from optdesign.criteria.constrained import Constrained, limit_in_words
from optdesign.criteria.discrimination import T
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.several import ModelsOnRegion
from optdesign.search.context import SearchContext
from optdesign.search.proving import true_log_loss
from optdesign.search.several.models import FOR_A_MEMBER, Blend, Blending, SeveralSolver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.discrimination import Discrimination, unbound
from optdesign.symbolic import Model
from optdesign.uncertainty.base import Uncertainty


@dataclass(frozen=True)
class Several(CompiledProblem):
    """Its criterion is a `Blend` of the `members`, which are by name."""

    on_region: ModelsOnRegion
    criterion: Blend
    members: Mapping[str, CompiledProblem] = field(default_factory=dict)

    @staticmethod
    def of(
        model: Model,
        members: Mapping[str, CompiledProblem],
        criterion: Blend,
        chosen: Criterion,
        uncertainty: Uncertainty,
        truth: ModelOnRegion | None = None,
    ) -> Several:
        """`truth` is given where the members are criteria of one model."""
        on_region = ModelsOnRegion(model, {name: m.on_region for name, m in members.items()})
        return Several(on_region, criterion, chosen, uncertainty, truth=truth, members=members)

    @property
    def matters(self) -> Mask:
        return np.ones(len(self.on_region.model.parameters), dtype=bool)

    @property
    def central(self) -> Array:
        if self.truth is not None:
            return super().central
        return np.concatenate([member.central for member in self.members.values()])

    def covariance(self, design: Design, gradients: Array | None = None) -> Array:
        """Estimates under two different models have none, which NaN shows."""
        if self.truth is not None:
            return super().covariance(design, gradients)
        blocks = [member.covariance(design) for member in self.members.values()]
        return np.where(block_diag(*map(np.ones_like, blocks)), block_diag(*blocks), np.nan)

    def unrestricted_solver(self, context: SearchContext, runs: int | None = None) -> SeveralSolver:
        members, efficiency = list(self.members.values()), np.exp(-FOR_A_MEMBER * context.gap)
        solvers = [
            members[place].alone(context.branch(efficiency), runs, self.allocation)
            for place in self.criterion.places
        ]
        return SeveralSolver(self.on_region.adding(runs or 1), self.criterion, context, solvers)

    def estimates(self, x: Array, w: Array, runs: int | None) -> bool:
        return all(member.estimates(x, w, runs) for member in self.members.values())

    def _check_allocation(self) -> None:
        for member in self.members.values() if self.has_budget else ():
            if isinstance(member, Several):
                raise InputError(
                    "A Budget cannot be used with an average or maximin of problems that are "
                    "themselves made of several. List all their parts in one."
                )
            member.check_budget()
        super()._check_allocation()

    def efficiencies(self, design: Design) -> pd.DataFrame:
        """The loss of a design under each member, and its efficiency against the member's best."""
        x, w, runs = self.encode(design, inside=False)
        w, rows = self.amounts(x, w, design), {}
        with numerics():
            for name, member in self.members.items():
                solver = member.alone(SearchContext(), runs, self.allocation)
                best, ours = solver.optimum().log_loss, true_log_loss(solver, x, w)
                rows[name] = solver.loss(ours), float(np.exp(min(best - ours, 0)))
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"), ["loss", "efficiency"])
        if self.criterion.how != "least":
            weights = dict(zip(self.criterion.places, self.criterion.weights, strict=True))
            table.insert(0, "weight", [weights.get(place, 0.0) for place in range(len(table))])
        return table


def models_of(compiled: CompiledProblem) -> dict[str, CompiledProblem]:
    """The problem of each model that may be true, by name; a lone one has none."""
    if not isinstance(compiled, Several) or compiled.truth is not None:
        return {"": compiled}
    return {
        f"{name}: {inner}".removesuffix(": "): found
        for name, member in compiled.members.items()
        for inner, found in models_of(member).items()
    }


def has_values(compiled: CompiledProblem) -> bool:
    """Whether every model of a problem was given parameter values."""
    return all(each.uncertainty.given is not None for each in models_of(compiled).values())


def rivalries(compiled: CompiledProblem) -> dict[str, Discrimination]:
    """The parts of a problem that have the criterion T, by name; a lone one has none."""
    if not isinstance(compiled, Several):
        return {"": compiled} if isinstance(compiled, Discrimination) else {}
    return {
        f"{name}, {inner}".removesuffix(", "): found
        for name, member in compiled.members.items()
        for inner, found in rivalries(member).items()
    }


def blend_of(
    members: Sequence[CompiledProblem], weights: Mapping[int, float], how: Blending | None
) -> Blend:
    """Join the members that have `weights`; without a `how`, their losses are added."""
    parts, amounts = [members[place] for place in weights], np.array([*weights.values()])
    if not all(part.uncertainty.convex for part in parts):
        raise InputError(
            "Several models cannot be used with od.Hurwicz. Use od.Minimax or od.Bayes."
        )
    how, degree = how or _sum_of(parts), 1.0
    if how == "logarithms":
        degree = float(amounts @ [part.criterion.degree or 1 for part in parts])
    return Blend(
        unbound,
        None if how == "losses" else degree,
        varies=True,
        error=max(part.criterion.error for part in parts),
        searched=any(part.criterion.searched for part in parts),
        places=tuple(weights),
        weights=amounts / amounts.sum() if how in ("mean", "least") else amounts,
        how=how,
        integrating=any(part.criterion.integrates for part in parts),
    )


def _sum_of(parts: Sequence[CompiledProblem]) -> Blending:
    def is_t(part: CompiledProblem) -> bool:
        return isinstance(part, Discrimination) or getattr(part.criterion, "how", "") == "total"

    if all(map(is_t, parts)):
        return "total"
    logarithmic = {part.criterion.degree is not None or part.uncertainty.relative for part in parts}
    if len(logarithmic) > 1:
        raise InputError(
            "standardize=False cannot add losses that are logarithms, as under D, to variances, as "
            "under A or c. Leave it out, so that the efficiencies are averaged."
        )
    return "logarithms" if logarithmic.pop() else "losses"


def with_a_rival(
    truth: ModelOnRegion, uncertainty: Uncertainty, chosen: Criterion
) -> CompiledProblem:
    """Compile T, or a `Compound` or a `Constrained` that holds it."""
    if isinstance(chosen, T):
        return Discrimination.of(truth, uncertainty, chosen)
    leaves, members = chosen.leaves(), list[CompiledProblem]()
    for leaf in leaves:
        if isinstance(leaf, T):
            members.append(Discrimination.of(truth, uncertainty, leaf))
        else:
            members.append(CompiledProblem(truth, leaf.prepare(truth), leaf, uncertainty))
    places = iter(range(len(leaves)))

    def blended(criterion: Criterion) -> Blend:
        if isinstance(criterion, Compound):
            if any(isinstance(part, Constrained) for _, part in criterion.parts):
                raise InputError(
                    "A Compound cannot hold a Constrained criterion. Put it inside that one."
                )
            return blend_of(members, {next(places): w for w, _ in criterion.parts}, "mean")
        return blend_of(members, {next(places): 1.0}, None)

    main = blended(chosen.criterion if isinstance(chosen, Constrained) else chosen)
    pairs = chosen.efficiencies if isinstance(chosen, Constrained) else ()
    limits = tuple((blended(each), least, limit_in_words(each, least)) for each, least in pairs)
    doses = tuple(dose for member in members for dose in member.criterion.doses)
    names = [leaf.describe()[0] for leaf in leaves]
    names = [
        f"{n} {names[: i + 1].count(n)}" if names.count(n) > 1 else n for i, n in enumerate(names)
    ]
    named = dict(zip(names, members, strict=True))
    criterion = replace(main, limits=limits, doses=doses)
    return Several.of(truth.model, named, criterion, chosen, uncertainty, truth)
