"""A problem in numbers: what `Problem` compiles once and every search reads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import Columns
from optdesign._util.parallel import numerics
from optdesign._util.schedules import onto_doses, scheduled
from optdesign.allocation.compiled import Allocation
from optdesign.allocation.rules import Rule
from optdesign.criteria.base import Criterion, PreparedCriterion
from optdesign.design import Design, columns_of, in_strata, spelt_as, with_rules
from optdesign.errors import InputError, NotEstimable, UnknownName
from optdesign.information.arrangement import Arrangement
from optdesign.information.covariance import covariance
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region import Region
from optdesign.region.build import (
    build_space,
    categorical_columns,
    known_levels,
    without_unused_levels,
)
from optdesign.region.conforming import on_levels, only_factors
from optdesign.region.space import Space
from optdesign.search.approximate.allocated import Efficiency, Restrictions
from optdesign.search.context import SearchContext
from optdesign.search.proving import true_log_loss
from optdesign.search.solver import Solver
from optdesign.search.uncertain.solvers import Solvers
from optdesign.solve.binding import bound_structure, whole_region
from optdesign.structure.base import Structure
from optdesign.structure.kinds import Kind, require_size
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.symbolic.levels import is_logical
from optdesign.symbolic.model import in_first_dialect, numeric_categories, with_ranges
from optdesign.uncertainty.base import Uncertainty

if TYPE_CHECKING:
    from optdesign.problem import Problem

_ALIKE = 1e-8  # the information on one side of a dose
_FEW_DIGITS = 1e-3  # by which weights that were copied may miss a rule
_SORTED_DIGITS = 5  # of a factor's range; settings that agree in them are sorted as equal


@dataclass(frozen=True)
class CompiledProblem:
    """The model on its region, the criterion and the uncertainty of a problem."""

    on_region: ModelOnRegion
    criterion: PreparedCriterion
    chosen: Criterion
    """The criterion as the user chose it."""
    uncertainty: Uncertainty
    declared: Space | None = None
    """The region with all its levels, if the model has left out those that no run may have."""
    structure: Structure | None = None
    refusal: str | None = None
    """Why a problem from a saved result can only be looked at, if that is so."""
    truth: ModelOnRegion | None = None
    """The problem's own model, where `on_region` holds a rival's too."""

    @staticmethod
    def compile(
        model: Model,
        region: Region,
        uncertainty: Uncertainty,
        chosen: Criterion,
        existing: Design | None,
        prior: PriorInformation | None = None,
        rules: Sequence[Rule] = (),
        kind: Kind | None = None,
    ) -> CompiledProblem:
        """Check the parts of a problem against one another.

        If they do not fit, two other readings are tried: without the levels that no run may have,
        and with the coefficients that version 0.1 gave the formula.
        """

        def attempt(model: Model, region: Region, space: Space) -> CompiledProblem:
            on_region, known = put_on_region(model, region, space, uncertainty, existing, prior)
            structure = None if kind is None else bound_structure(kind, on_region, given)
            compiled = CompiledProblem(
                on_region, chosen.prepare(on_region), chosen, known, structure=structure
            )
            if structure is not None and (existing or rules or compiled.criterion.limits):
                other = "existing=" if existing else "allocation=" if rules else "Constrained"
                raise InputError(f"{other} cannot be used with a structure. Leave one of them out.")
            if known.given is None:
                require_no_theta(on_region.model, compiled.matters)
            ScenarioLosses(on_region.adding(1), compiled.criterion, on_region.anchors[None])
            return compiled.with_rules(rules, region)

        given, region = region, whole_region(region, model, kind)
        levels = all_levels(region, model, existing)
        space = build_space(region, model.factors, levels, "the region")
        try:
            return attempt(model, region, space)
        except InputError as error:
            failure = error
        if (fewer := without_unused_levels(region, space)) is not None:
            used = all_levels(fewer, model, existing)
            try:
                smaller = build_space(fewer, model.factors, used, "the region", levels)
                return replace(attempt(model, fewer, smaller), declared=space)
            except InputError as error:
                failure = error if isinstance(error, NotEstimable) else failure
        if isinstance(failure, UnknownName):
            with suppress(InputError):
                return attempt(in_first_dialect(model), region, space)
        raise failure

    def with_rules(self, rules: Sequence[Rule], region: Region) -> Self:
        """Take on an allocation, and check it."""
        on_region = self.on_region
        if rules or self.criterion.limits:
            on_region.allocation = Allocation(rules, region, on_region.space, on_region.levels)
            self._check_allocation()
        return self

    @property
    def single(self) -> ModelOnRegion:
        """The problem's own model, without any rival."""
        return self.truth or self.on_region

    @property
    def matters(self) -> Mask:
        """The parameters whose values can change a loss."""
        return np.array(self.single.kernel.needs) | self.criterion.varies

    @property
    def theta(self) -> Any:
        """What `Problem.theta` shows."""
        return self.uncertainty.given

    @property
    def central(self) -> Array:
        """The parameter values at the centre of the uncertainty."""
        return self.single.anchors[0]

    @property
    def runs_made(self) -> int:
        """The number of existing runs."""
        return 0 if self.on_region.made is None else int(self.on_region.made[1].sum())

    @property
    def in_hand(self) -> str:
        """What makes the best design depend on its size, in words; empty if nothing does."""
        if self.on_region.made is not None:
            return "existing runs"
        return "" if self.on_region.prior is None else "prior information"

    def solver(self, context: SearchContext, runs: int | None = None) -> Solver:
        """Begin a search; `runs` is the number of new runs, if some were already made."""
        solver = self.unrestricted_solver(context, runs)
        if self.allocation is not None:
            limits = [self._efficiency(*limit, context, runs) for limit in self.criterion.limits]
            solver.restrictions = Restrictions(self.allocation, limits)
        return solver

    def unrestricted_solver(self, context: SearchContext, runs: int | None = None) -> Solver:
        """The same without the rules on the weights, which is enough to assess a design."""
        on_region = self.on_region.afresh().adding(runs or 1)
        solvers = Solvers(on_region, self.criterion, context)
        solver = self.uncertainty.solver(solvers, on_region.model.parameters, self.matters)
        if self.structure is not None and not self.structure.below_independent:
            solver.least_regret = -np.inf
        return solver

    @property
    def allocation(self) -> Allocation | None:
        """The rules on the weights; one without any where only efficiencies are limited."""
        return self.on_region.allocation

    @property
    def shares_times(self) -> bool:
        """Whether all the groups of a population must be sampled at the same times."""
        return False

    @property
    def has_budget(self) -> bool:
        """Whether the number of runs is free, and losses are of the total information."""
        return self.allocation is not None and bool(self.allocation.budgets)

    def amounts(self, x: Array, w: Array, design: Design) -> Array:
        """The weights at which a design's loss is taken: under a budget, its runs."""
        if self.allocation is None or not self.has_budget:
            return w
        return self.allocation.affordable(x, w) if design.counts is None else 1.0 * design.counts

    def attached(self, design: Design) -> Design:
        """A design that knows the rules which its rounding and its run sheet must keep."""
        if self.structure is not None:
            return in_strata(design, self.structure.headings if self.structure.strata else None)
        return self.shares_of(design)

    def shares_of(self, design: Design) -> Design:
        """The same design, whose rounding keeps any allocation."""
        if self.allocation is None:
            return design
        quotas = self.allocation.quotas(self.encode(design, inside=False)[0])
        return with_rules(design, None if self.criterion.limits else quotas)

    def absolute(self) -> Self:
        """The same, with losses that are not measured against any optimum."""
        criterion = replace(self.criterion, parts=())
        return replace(self, uncertainty=self.uncertainty.absolute(), criterion=criterion)

    def alone(self, context: SearchContext, runs: int | None, rules: Allocation | None) -> Solver:
        """A solver whose optimum efficiencies are measured against: free of all but budgets."""
        solver = self.unrestricted_solver(context, runs)
        if rules is not None and rules.budgets:
            solver.restrictions = Restrictions(rules.only(rules.budgets))
        return solver

    def _efficiency(
        self,
        criterion: PreparedCriterion,
        least: float,
        label: str,
        context: SearchContext,
        runs: int | None,
    ) -> Efficiency:
        other = replace(self, criterion=criterion).alone(context.branch(), runs, self.allocation)
        best = other.optimum()
        return Efficiency(
            lambda: other.working_set,
            lambda x, w, thorough: other.assess(x, w, thorough).log_loss,
            other.lowest() - best.error_bound - np.log(least),
            best.log_loss + best.error_bound - np.log(least),
            best.x,
            label,
        )

    def _check_allocation(self) -> None:
        assert self.allocation is not None
        if self.has_budget:
            self.check_budget()
        if self.criterion.limits and not self.uncertainty.convex:
            raise InputError("Constrained cannot be used with od.Hurwicz. Leave one of them out.")
        self.allocation.check()

    def check_budget(self) -> None:
        """Refuse what is measured for each run, since a budget leaves their number free."""
        uncertainty = self.uncertainty
        criteria = [self.criterion, *(limited for limited, _, _ in self.criterion.limits)]
        for clash, what in (
            (self.in_hand, self.in_hand),
            (uncertainty.relative or not uncertainty.convex, f"od.{type(uncertainty).__name__}"),
            (any(criterion.parts for criterion in criteria), "a Compound"),
        ):
            if clash:
                raise InputError(f"A Budget cannot be used with {what}. Leave one of them out.")

    def loss(self, design: Design) -> float:
        """The loss of a design, whose points may lie outside the region."""
        x, w, runs = self.encode(design, inside=False)
        with numerics():
            solver = self.unrestricted_solver(SearchContext(), runs)
            return solver.loss(true_log_loss(solver, x, self.amounts(x, w, design)))

    def estimates(self, x: Array, w: Array, runs: int | None) -> bool:
        """Whether a design has a loss at the typical parameter values; this takes no search."""
        on_region = self.on_region.adding(runs or 1)
        losses = ScenarioLosses(on_region, self.criterion, on_region.anchors[None])
        return bool(losses.covariance_root(losses.whitened.factors(x), w[None])[1].all())

    def covariance(self, design: Design, gradients: Array | None = None) -> Array:
        """Per run and at the central values: of the estimates, or of functions of them."""
        x, w, runs = self.encode(design, inside=False)
        with numerics():
            return covariance(self.single.adding(runs or 1), x, w, self.central, gradients)

    def encode(self, design: Any, inside: bool = True) -> tuple[Array, Array, int | None]:
        """A user's design as points, weights and its number of runs, if it is exact."""
        if not isinstance(design, Design):
            raise InputError(
                f"Expected an od.Design or a result, got {type(design).__name__}. "
                "Wrap the points with od.Design(points, weights), or use od.Design.read(path)."
            )
        space, counts = self.on_region.space, design.counts
        if inside and self.refusal:
            raise InputError(self.refusal)
        added = self.structure.headings if self.structure else ()
        factors = self.on_region.model.factors
        given = columns_of(self.spelt(spelt_as(design, added)))
        single = counts is not None and counts.max() == 1 and design._dial is None
        columns = {name: column for name, column in given.items() if name not in added}
        columns = only_factors(columns, factors, "the design", single)
        columns = space.completed(self.flattened(on_levels(columns, self.on_region.levels), inside))
        if inside and (fault := (self.declared or space).fault(columns)):
            raise InputError(f"The design's point {fault}. Move the point, or widen the region.")
        x = self._on_categories(space.encode(columns, "the design"))
        if self.structure is not None:
            if counts is None:
                raise InputError(
                    "With a structure, a design must have whole runs. Give it one row a run, or "
                    "counts."
                )
            require_size(counts.sum())
            if inside:
                self.structure.size(self.structure.n or int(counts.sum()))
            x = x.repeat(counts, axis=0)
            if inside or self.structure.shares_errors:
                labels = {name: given[name].repeat(counts) for name in added if name in given}
                x = self.structure.ordered(x, labels)
            return x, cast(Array, Arrangement(self.structure, x)), len(x)
        if counts is None and self.on_region.in_hand:
            raise InputError(
                f"With {self.in_hand}, a design must say how many new runs it has. "
                "Give it counts, or use design.round(n)."
            )
        if inside and self.allocation is not None:
            on, slack = space.nearest_levels(x), _FEW_DIGITS if counts is None else SLACK
            amounts = self.amounts(on, design.weights, design)
            if breach := self.allocation.breach(on, amounts, slack):
                raise InputError(
                    f"The design breaks the allocation: {breach}. Change it, or the rule."
                )
        return x, design.weights, None if counts is None else int(counts.sum())

    def spelt(self, design: Design) -> Design:
        """A design whose columns have the names of the factors that they stand for."""
        return spelt_as(design, self.on_region.model.factors)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        """A design's columns as the coordinates of the space."""
        if scheduled(columns):
            raise InputError(
                "The design has schedules of times, which are for a model from "
                "model.population(...). Give one value of each factor for each point."
            )
        return columns

    def gathered(self, columns: Columns) -> Columns:
        """The coordinates of the space as a design's columns."""
        return columns

    def _on_categories(self, x: Array) -> Array:
        """Put numbers that stand for categories on their levels: the model knows no others."""
        space = self.on_region.space
        for name, levels in numeric_categories(self.on_region.model).items():
            axis = space.names.index(name)
            gaps = np.abs(x[:, [axis]] - np.array(levels, dtype=float))
            if (strange := gaps.min(1) > space.slack[axis]).any():
                raise InputError(
                    f"{x[np.argmax(strange), axis]:g} in the design is not a level of {name!r}, "
                    f"which is categorical. Its levels are {', '.join(map(str, levels[:20]))}."
                )
            x[:, axis] = np.array(levels, dtype=float)[gaps.argmin(1)]
        return x

    def laid_out(self, x: Array) -> Design:
        """The runs (n, k) of a structure as a design."""
        assert self.structure is not None
        x, labels = self.structure.labelled(x)
        columns = self.on_region.space.decode(x)
        return Design(labels | {name: columns[name] for name in self.on_region.model.factors})

    def settled(self, x: Array) -> Array:
        """Points that meet the constraints to the last digit, and lie plainly beside any dose.

        A time that passes a dose only by rounding counts as before it, so it is put on the dose.
        """
        on_region, axes = self.on_region, self.on_region.space.axes
        if on_region.kernel.formulas() is not None:
            return on_region.space.settled(x)
        x, times = x.copy(), onto_doses(x[:, axes])
        rows, columns = np.nonzero((times != x[:, axes]) & (times >= on_region.space.low[axes]))
        if len(rows):  # one at a time, since a subject may have samples on both sides of a dose
            kernel, moved = on_region.afresh().kernel, x[rows]
            moved[np.arange(len(rows)), axes[columns]] = times[rows, columns]
            old, new = (kernel.information(each, on_region.anchors[:1])[0] for each in (x, moved))
            old, new = (factors.swapaxes(1, 2) @ factors for factors in (old, new))
            same = np.isclose(old[rows], new, atol=_ALIKE * np.abs(old).max(0)).all((1, 2))
            x[rows[same], axes[columns[same]]] = times[rows, columns][same]
        return on_region.space.settled(x)

    def decode(self, x: Array, w: Array | None = None, counts: Array | None = None) -> Design:
        """Points as a design, sorted by the categorical factors and then by the others."""
        space, x = self.on_region.space, self.settled(x)
        axes = sorted(range(x.shape[1]), key=lambda axis: space.names[axis] not in space.labels)
        keys = self.on_region.grid.unit(x).round(_SORTED_DIGITS).T[axes]
        order = np.lexsort(keys[::-1])  # which sorts by its last key first
        columns = space.decode(x[order])
        if counts is not None:
            return Design(columns, counts=counts[order])
        assert w is not None
        return Design(columns, w[order])


def compiled_of(problem: Problem) -> CompiledProblem:
    """Return what a problem was compiled to."""
    return problem._compiled


def is_problem(value: Any) -> bool:
    """Whether a value is a `Problem`."""
    return isinstance(getattr(value, "_compiled", None), CompiledProblem)


def all_levels(region: Region, model: Model, existing: Design | None) -> dict[str, tuple[Any, ...]]:
    """The levels of the region, and any more that the runs already made have."""
    levels = known_levels(region, model.factors)
    for name, column in columns_of(existing).items() if existing else ():
        if name in levels and isinstance(levels[name][0], str) == (column.dtype == object):
            more = column.astype(bool) if is_logical(levels[name]) else column
            levels[name] = tuple(dict.fromkeys([*levels[name], *more.tolist()]))
    return levels


def put_on_region(
    model: Model,
    region: Region,
    space: Space,
    uncertainty: Uncertainty,
    existing: Design | None,
    prior: PriorInformation | None,
) -> tuple[ModelOnRegion, Uncertainty]:
    """The model on its region, and the uncertainty with its names matched to the model's."""
    levels = all_levels(region, model, existing)
    ordered = categorical_columns(region)
    ranges = {name: ends for name, ends in space.ranges(levels).items() if name not in ordered}
    model = bind(with_ranges(model, ranges), levels, ordered)
    uncertainty, made = uncertainty.naming(model.parameters), None
    if existing is not None and (counts := existing.counts) is not None:
        made = space.encode(columns_of(existing), "the existing runs"), counts.astype(float)
    if uncertainty.given is None:
        require_no_theta(model, np.array(kernel_of(model).needs))
    anchors = uncertainty.anchors(model.parameters)
    scenarios = uncertainty.scenarios_at_once(len(anchors))
    root = None if prior is None else prior.root(model.parameters)
    return ModelOnRegion(model, space, levels, anchors, made, scenarios, root), uncertainty


def require_no_theta(model: Model, matters: Mask) -> None:
    """Refuse a problem without parameter values if some of them `matter`."""
    if matters.any():
        names = ", ".join(np.array(model.parameters)[matters])
        example = ", ".join(f"{name!r}: ..." for name in model.parameters[:4])
        raise InputError(
            f"The best design depends on the value of {names}, so theta is needed. Give a guess "
            f"for each parameter, theta={{{example}{', ...' * (len(model.parameters) > 4)}}}, or "
            "use od.Minimax, od.Regret, od.Hurwicz or od.Bayes."
        )
