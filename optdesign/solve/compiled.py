"""A problem in numbers: one record of independent parts, which every search reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast, final

import numpy as np
from scipy.linalg import block_diag

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign._util.parallel import numerics
from optdesign.combinations import Feature
from optdesign.criteria.base import PreparedCriterion
from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.spectral import E, Phi
from optdesign.design import Design, columns_of, in_strata, spelt_as, with_rules
from optdesign.errors import InputError
from optdesign.information.arrangement import weights_of
from optdesign.information.covariance import covariance
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.conforming import on_levels, only_factors
from optdesign.search.approximate.restricted_weights import Efficiency, Restrictions
from optdesign.search.context import SearchContext
from optdesign.search.exchange.rules import Runs
from optdesign.search.proving import true_log_loss
from optdesign.search.solver import Solver
from optdesign.solve.binding import features_of_structure
from optdesign.solve.feasible import Feasible
from optdesign.solve.models import Models, Placement
from optdesign.solve.units import UnitSpace
from optdesign.structure.base import GIVEN, Structure
from optdesign.structure.kinds import Crossed, blocks_of, require_size
from optdesign.symbolic.lags import lag_of
from optdesign.symbolic.model import Model, numeric_categories

_COPIED_WEIGHTS = 1e-3  # by which weights that were printed to three digits may miss a rule


@final
@dataclass(frozen=True, eq=False)
class CompiledProblem:
    """A relaxation, or any other variant, is a copy with one part replaced.

    The copy works out again whatever depends on that part, so that no other part is lost.
    """

    units: UnitSpace
    """What one run is."""
    models: Models
    """Each with its criterion, its uncertainty and any prior information."""
    existing: Design | None = None
    """The runs already made."""
    feasible: Feasible = Feasible()  # noqa: RUF009 (it is immutable)
    """The weights that a design may have."""
    layout: Structure | None = None
    """How the runs of an exact design hang together; None if they are independent."""
    refusal: str | None = None
    """Why a problem from a saved result can only be looked at, if that is so."""

    def __post_init__(self) -> None:
        earlier = self.layout if self.layout and self.layout.earlier is not None else None
        placement = Placement(self.units, self.existing, earlier)
        if not self.models.placement.matches(placement):
            object.__setattr__(self, "models", self.models.placed(placement))
        feasible = self.feasible.placed(self.units, self.on_region.existing)
        object.__setattr__(self, "feasible", feasible)

    @property
    def features(self) -> frozenset[Feature]:
        """Those that the table of combinations knows."""
        own = features_of_structure(self.units.kind if self.layout is None else self.layout.kind)
        return own | self.models.features | self.feasible.features

    @property
    def on_region(self) -> ModelOnRegion:
        """What a search evaluates."""
        return self.models.on_region

    @property
    def existing_runs(self) -> int:
        """The number of existing runs."""
        return 0 if self.on_region.existing is None else int(self.on_region.existing[1].sum())

    @property
    def earlier_information(self) -> str:
        """What makes the best design depend on its size, in words; empty if nothing does."""
        if self.existing is not None:
            return "existing runs"
        return "" if self.on_region.prior is None else "prior information"

    @property
    def minds_the_constant(self) -> bool:
        """Whether a loss may depend on what is known of a constant that fixed blocks absorb."""
        return any(
            not isinstance(each.chosen, D | A | E | Phi)
            or each.single.wanted == each.single.model.parameters
            or each.single.prior is not None
            for each in self.models.each()
            if each.single.centred
        )

    @property
    def is_below_independent(self) -> bool:
        """Whether no new runs have a lower loss in the layout than they would have by themselves.

        Beside earlier fixed blocks they may, since the effects of all the blocks sum to 0.
        """
        layout = self.layout
        if layout is None or not layout.below_independent:
            return layout is None
        return not (layout.joins_earlier and self.minds_the_constant)

    def with_existing(self, x: Array, counts: Array) -> tuple[Array, Array]:
        """New points and their runs, followed by those already made, in any layout's order."""
        if self.layout is not None and (earlier := self.layout.earlier) is not None:
            return np.vstack([x, earlier]), np.r_[counts, np.ones(len(earlier))]
        if (made := self.on_region.existing) is None:
            return x, counts
        return np.vstack([x, made[0]]), np.r_[counts, made[1]]

    def each_member(self) -> dict[str, CompiledProblem]:
        """The problem of each of several models or criteria, by name."""
        return {name: replace(self, models=part) for name, part in self.models.parts.items()}

    def each_model(self) -> dict[str, CompiledProblem]:
        """The problem of each model that may be true, by name; a lone one has none."""
        if self.models.chosen is not None:
            return {"": self}
        return {
            f"{name}: {inner}".removesuffix(": "): found
            for name, member in self.each_member().items()
            for inner, found in member.each_model().items()
        }

    @property
    def has_values(self) -> bool:
        """Whether every model was given parameter values."""
        return all(each.models.uncertainty.given is not None for each in self.each_model().values())

    def admitting(self, design: Any) -> CompiledProblem:
        """The problem whose units include those of a design that may lie outside the region."""
        units = self.units.admitting(design) if isinstance(design, Design) else self.units
        return self if units is self.units else replace(self, units=units)

    def solver(self, context: SearchContext, runs: int | None = None) -> Solver:
        """Begin a search; `runs` is the number of new runs, if some were already made."""
        solver = self.unrestricted_solver(context, runs)
        if (allocation := self.feasible.for_runs(runs)) is not None:
            limits = [self._limit(*each, context, runs) for each in self.models.criterion.limits]
            solver.restrictions = Restrictions(allocation, limits)
        return solver

    def unrestricted_solver(self, context: SearchContext, runs: int | None = None) -> Solver:
        """The same without the rules on the weights, which is enough to assess a design."""
        solver = self.models.solver(context, runs or 1, self.feasible.budgets)
        if not self.is_below_independent:
            solver.least_regret = -np.inf
        return solver

    def reference_solver(self, context: SearchContext, runs: int | None) -> Solver:
        """The search for the optimum that efficiencies are measured against."""
        solver = self.unrestricted_solver(context, runs)
        solver.restrictions = self.feasible.budgets
        return solver

    def _limit(
        self,
        criterion: PreparedCriterion,
        least: float,
        label: str,
        context: SearchContext,
        runs: int | None,
    ) -> Efficiency:
        problem = replace(self, models=replace(self.models, criterion=criterion))
        other = problem.reference_solver(context.branch(), runs)
        best = other.optimum()
        return Efficiency(
            lambda: other.working_set,
            lambda x, w, thorough: other.assess(x, w, thorough).log_loss,
            other.lowest() - best.error_bound - np.log(least),
            best.log_loss + best.error_bound - np.log(least),
            best.x,
            label,
        )

    def loss(self, design: Design) -> float:
        """The loss of a design, whose points may lie outside the region."""
        problem = self.admitting(design)
        x, w, runs = problem.encode(design, inside=False)
        with numerics():
            solver = problem.unrestricted_solver(SearchContext(), runs)
            return solver.loss(true_log_loss(solver, x, self.amounts(x, w, design)))

    def covariance(self, design: Design, gradients: Array | None = None) -> Array:
        """Per run and at the central values: of the estimates, or of functions of them.

        Estimates under two different models have none, which NaN shows.
        """
        if self.models.chosen is None:
            blocks = [member.covariance(design) for member in self.each_member().values()]
            return np.where(block_diag(*map(np.ones_like, blocks)), block_diag(*blocks), np.nan)
        problem = self.admitting(design)
        x, w, runs = problem.encode(design, inside=False)
        with numerics():
            on_region = problem.models.single.adding(runs or self.bought(x, design))
            return covariance(on_region, x, w, self.models.central, gradients)

    def amounts(self, x: Array, w: Array, design: Design) -> Array:
        """The weights at which an encoded design's loss is taken: under a budget, its runs."""
        return self.feasible.amounts(x, design) if self.feasible.has_budget else w

    def bought(self, x: Array, design: Design) -> float:
        """The runs for which an approximate design stands: what its budget buys, or else one."""
        return float(self.feasible.amounts(x, design).sum()) if self.feasible.has_budget else 1.0

    def encode(
        self, design: Any, inside: bool = True, sized: bool = True
    ) -> tuple[Array, Array, int | None]:
        """A user's design as points, weights and its number of runs, if it is exact.

        If it must lie `inside`, it is checked against the region and the rules. Unless it
        must be `sized`, it needs no number of runs beside information in hand.
        """
        if not isinstance(design, Design):
            raise InputError(
                f"Expected an od.Design or a result, got {type(design).__name__}. "
                "Wrap the points with od.Design(points, weights), or use od.Design.read(path)."
            )
        if inside and self.refusal:
            raise InputError(self.refusal)
        units, counts = self.units, design.counts
        added = self.layout.headings if self.layout else ()
        given = columns_of(units.spelt(spelt_as(design, added)))
        single = counts is not None and counts.max() == 1 and design._dial is None
        columns = {name: column for name, column in given.items() if name not in added}
        columns = only_factors(columns, units.factors, "the design", single)
        columns = on_levels(columns, units.levels)
        columns = units.space.completed(units.flattened(columns, inside))
        if inside and (fault := (units.declared or units.space).fault(columns)):
            raise InputError(
                f"The design's point {fault}. Move the point, or widen the region. Such a design "
                "can be evaluated, but has no bound."
            )
        x = _on_categories(units, self.on_region.model, units.space.encode(columns, "the design"))
        if self.layout is not None:
            labels = {name: given[name] for name in added if name in given}
            x = _in_order(self.layout, x, counts, labels, inside)
        elif sized and counts is None and self.earlier_information and not self.feasible.has_budget:
            raise InputError(
                f"With {self.earlier_information}, a design must say how many new runs it has. "
                "Give it counts, or use design.round(n)."
            )
        slack = _COPIED_WEIGHTS if counts is None else SLACK
        if inside and (breach := self.breach(x, design, slack)):
            raise InputError(f"The design breaks the allocation: {breach}. Change it, or the rule.")
        w = design.weights if self.layout is None else weights_of(self.layout, x)
        return x, w, None if counts is None else int(counts.sum())

    def breach(self, x: Array, design: Design, slack: float = SLACK) -> str | None:
        """Say how a design, with its points encoded, breaks a rule; None if it keeps them all."""
        if self.layout is None or self.feasible.is_simplex:
            return self.feasible.breach(self.on_region, x, design, slack)
        x, counts = Runs.of(x, np.ones(len(x)))
        merged = Design({"point": np.arange(len(x))}, counts=counts)
        return self.feasible.breach(self.on_region, x, merged, slack, self.layout.roles != GIVEN)

    def decode(self, x: Array, w: Array | None = None, counts: Array | None = None) -> Design:
        """Points with their weights or their runs as a design. A layout takes a point a run."""
        if self.layout is not None:
            x, labels = self.layout.labelled(x)
            columns = self.units.space.decode(x)
            return Design(labels | {name: columns[name] for name in self.units.factors})
        columns, order = self.units.decode(self.on_region, x)
        points = {name: column[order] for name, column in columns.items()}
        if counts is not None:
            return Design(points, counts=counts[order])
        assert w is not None
        return Design(points, w[order])

    def attached(self, design: Design) -> Design:
        """A design that knows the rules which its rounding and its run sheet must keep."""
        design = self.units.attached(self.units.spelt(design), self.on_region)
        if self.layout is not None:
            headings = self.layout.headings if self.layout.strata else None
            kind = self.layout.kind
            # Whole plots stay in random order, or a trend in time would bias their factors.
            named = [b.name for b in blocks_of(kind) if b.name and not b.hard_to_change]
            return in_strata(design, headings, isinstance(kind, Crossed), named)
        if (allocation := self.feasible.allocation) is None:
            return design
        x = self.admitting(design).encode(design, inside=False, sized=False)[0]
        quotas = allocation.quotas(x)
        return with_rules(design, None if self.models.criterion.limits else quotas)


def _in_order(
    layout: Structure, x: Array, counts: Index | None, labels: Columns, inside: bool
) -> Array:
    """A row for each run, in the order of the layout."""
    if counts is None:
        raise InputError(
            "With a structure, a design must have whole runs. Give it one row a run, or counts."
        )
    require_size(counts.sum())
    if inside:
        layout.size(layout.n or int(counts.sum()))
    x = x.repeat(counts, axis=0)
    if not (inside or layout.shares_errors):
        return x
    return layout.ordered(x, {name: column.repeat(counts) for name, column in labels.items()})


def _on_categories(units: UnitSpace, model: Model, x: Array) -> Array:
    """Put numbers that stand for categories on their levels: the model knows no others."""
    space, categories = units.space, numeric_categories(model)
    for axis, name in enumerate(map(units.source_of, space.names)):
        if (levels := categories.get(name) or categories.get(lag_of(name), ())[:-1]) == ():
            continue
        gaps = np.abs(x[:, [axis]] - np.array(levels, dtype=float))
        if (strange := gaps.min(1) > space.slack[axis]).any():
            raise InputError(
                f"{x[np.argmax(strange), axis]:g} in the design is not a level of {name!r}, "
                f"which is categorical. Its levels are {', '.join(map(str, levels[:20]))}."
            )
        x[:, axis] = np.array(levels, dtype=float)[gaps.argmin(1)]
    return x


def compiled_of(problem: Any) -> CompiledProblem:
    """Return what a `Problem` was compiled to."""
    return cast(CompiledProblem, problem._compiled)


def is_problem(value: Any) -> bool:
    """Whether a value is a `Problem`."""
    return isinstance(getattr(value, "_compiled", None), CompiledProblem)
