"""Blends of members: several models, or the criterion T beside other criteria of one model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.combinations import Feature, present
from optdesign.criteria.base import Criterion
from optdesign.criteria.compound import Compound
from optdesign.criteria.constrained import Constrained, limit_in_words
from optdesign.criteria.discrimination import T
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.information.several import ModelsOnRegion
from optdesign.search.approximate.restricted_weights import Restrictions
from optdesign.search.context import SearchContext
from optdesign.search.several.models import FOR_A_MEMBER, Blend, Blending, SeveralSolver
from optdesign.search.solver import Solver
from optdesign.solve.models import Member, Models, Placement, unbound
from optdesign.symbolic import Model
from optdesign.uncertainty.base import Known, Uncertainty


class OfEach(Known):
    """Stands for the uncertainty of a problem whose models each have their own."""

    stance = "The true model is not known, so a design is judged under each of several."

    def describe(self) -> tuple[str, str]:
        return "", "those of each model"


@dataclass(frozen=True, eq=False)
class Several(Models):
    """Its criterion is a `Blend` of the `members`, which are by name."""

    on_region: ModelsOnRegion
    criterion: Blend
    members: Mapping[str, Models]

    @staticmethod
    def of(
        model: Model, members: Mapping[str, Models], blend: Blend, chosen: Criterion | None = None
    ) -> Several:
        """`chosen` is given where the members are its parts, and have the same model."""
        first = next(iter(members.values()))
        each = {name: member.on_region for name, member in members.items()}
        on_region = first.placement.units.joined(model, each)
        single = first.single if chosen else on_region
        uncertainty = first.uncertainty if chosen else OfEach(None)
        return Several(first.placement, single, on_region, uncertainty, chosen, blend, members)

    def placed(self, placement: Placement) -> Several:
        members = {name: member.placed(placement) for name, member in self.members.items()}
        return Several.of(self.on_region.model, members, self.criterion, self.chosen)

    def relabelled(self, placement: Placement) -> Several:
        members = {name: member.relabelled(placement) for name, member in self.members.items()}
        return replace(self, placement=placement, members=members)

    def solver(self, context: SearchContext, runs: int, budgets: Restrictions | None) -> Solver:
        members, efficiency = list(self.members.values()), np.exp(-FOR_A_MEMBER * context.gap)
        weighted = [members[place] for place in self.criterion.places]
        solvers = [each.solver(context.branch(efficiency), runs, budgets) for each in weighted]
        for solver in solvers:
            solver.restrictions = budgets
        on_region = self.on_region.adding(runs, budgets.allocation if budgets else None)
        return SeveralSolver(on_region, self.criterion, context, solvers)

    def has_loss(self, x: Array, w: Array, runs: int) -> bool:
        return all(member.has_loss(x, w, runs) for member in self.members.values())

    @property
    def features(self) -> frozenset[Feature]:
        members = self.members.values()
        own = present(SEVERAL_MODELS=self.chosen is None, CONSTRAINED=self.criterion.limits)
        return own.union(*(member.features for member in members))

    @property
    def parts(self) -> Mapping[str, Models]:
        return self.members

    @property
    def matters(self) -> Mask:
        return np.ones(len(self.on_region.model.parameters), dtype=bool)

    @property
    def central(self) -> Array:
        if self.chosen is not None:
            return super().central
        return np.concatenate([member.central for member in self.members.values()])

    def describe(self) -> tuple[str, str, str]:
        if self.chosen is not None:
            return super().describe()
        described = zip(*(member.describe() for member in self.members.values()), strict=True)
        names, _, purposes = (list(dict.fromkeys(part)) for part in described)
        name, aim = "/".join(names), purposes[0] if len(purposes) == 1 else "meet each model's aim"
        if self.criterion.how == "least":
            loss = "-log of the least efficiency over the models"
            return f"maximin {name}", loss, f"{aim}, under the model that the design serves worst"
        loss = {
            "mean": "weighted mean of -log efficiency over the models",
            "total": "-log of the weighted sum of T",
        }.get(self.criterion.how, "weighted sum of the losses")
        return f"average {name}", loss, f"{aim}, on average over the models"


def blend_of(
    members: Sequence[Models], weights: Mapping[int, float], how: Blending | None
) -> Blend:
    """Join the members that have `weights`; without a `how`, their losses are added."""
    parts, amounts = [members[place] for place in weights], np.array([*weights.values()])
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


def _sum_of(parts: Sequence[Models]) -> Blending:
    def is_t(part: Models) -> bool:
        if isinstance(part.criterion, Blend):
            return part.criterion.how == "total"
        return isinstance(part.chosen, T)

    if all(map(is_t, parts)):
        return "total"
    logarithmic = {part.criterion.degree is not None or part.uncertainty.relative for part in parts}
    if len(logarithmic) > 1:
        raise InputError(
            "standardize=False cannot add losses that are logarithms, as under D, to variances, as "
            "under A or c. Leave it out, so that the efficiencies are averaged."
        )
    return "logarithms" if logarithmic.pop() else "losses"


def under_criterion(
    placement: Placement,
    single: ModelOnRegion,
    uncertainty: Uncertainty,
    chosen: Criterion,
    prior: PriorInformation | None,
) -> Models:
    """One member; or where a `Compound` or a `Constrained` holds T, a member for each part."""
    leaves = chosen.leaves()
    if isinstance(chosen, T) or not any(isinstance(leaf, T) for leaf in leaves):
        return Member.of(placement, single, uncertainty, chosen, prior)
    members = [Member.of(placement, single, uncertainty, leaf, prior) for leaf in leaves]
    places = iter(range(len(leaves)))

    def blended(criterion: Criterion) -> Blend:
        if isinstance(criterion, Compound):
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
    return Several.of(single.model, named, replace(main, limits=limits, doses=doses), chosen)
