"""The parts of a proof, as a solver asks for them: a design's losses, and a dual's bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.dual import NOISE_ALLOWANCE, Dual
from optdesign.certificate.proof.design_loss import (
    Cells,
    EnclosedCriterion,
    EnclosedModel,
    Parts,
    floor_of,
)
from optdesign.certificate.proof.integral import exact_rule_error, rule_error
from optdesign.certificate.proof.peaks import Goal, maximize_over, summed_peak
from optdesign.certificate.proof.refutation import with_climbs
from optdesign.certificate.proof.variances import POINTS, Summand, Summed, exact
from optdesign.certificate.proof.worst_case import EnclosedExcess, Optima, OverBox, work_of
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals import ranges
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Effort, Maxima
from optdesign.intervals.interval import Interval
from optdesign.intervals.taylor import as_model
from optdesign.objective.base import Minorant
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region.grid import Grid
from optdesign.region.space import Space
from optdesign.region.surfaces import Surfaces

LAST_SUMS = 1e-12
"""Relative to the log losses, this covers the rounding of the weights and of the last sums."""

_BLOCK_WORK = 50_000  # for the scenarios that are enclosed at once
_WORK_OF_A_ROW, _WORK_OF_A_LOSS = 0.01, 0.035  # in plain numbers, for each step or entry
_WORK_OF_LIMITS = 1.5  # of testing one point against them
_FIXED_STEPS = 10  # what the rest of a value takes, in steps
_FOR_AN_OPTIMUM, _IF_COSTLY = 10, 100  # times the work of a loss: for a local optimum, and under G
_FOR_AN_INTEGRAL, _FOR_MANY_INTEGRALS = 0.0025, 0.025  # shares of the room for one maximum
_RIDGE_HELPS = 1e-8  # a singular design gets its ridge if its bound is looser than this without


class Prover:
    """Encloses what a bound rests on, and notes the points that a search had missed.

    Each answer is an interval, from a value that is reached to one that is proved. Each maximum
    that is left unsettled gets the further work `climbing`, to refute it.
    """

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, goal: Goal, climbing: float
    ) -> None:
        self.on_region, self.criterion, self.goal = on_region, criterion, goal
        self._climbing = climbing
        self.ridged = False
        """Whether a singular design was given a ridge."""
        self.found: dict[Space, tuple[Array, Array]] = {}
        """For each space, the highest points that were met, and their values."""

    @cached_property
    def _model(self) -> EnclosedModel:
        return EnclosedModel(self.on_region)

    @cached_property
    def _parts(self) -> Parts:
        parts = self.criterion.parts or ((1.0, self.criterion),)
        known = [(w, EnclosedCriterion(self._model, part.form)) for w, part in parts if part.form]
        return known if len(known) == len(parts) else []

    @property
    def knows_criterion(self) -> bool:
        """Whether the criterion's values are enclosed too."""
        return bool(self._parts)

    def _note(self, space: Space, maxima: Maxima | None) -> None:
        if maxima is not None:
            points, values = self.found.get(space, (maxima.points[:0], maxima.values[:0]))
            self.found[space] = np.vstack([points, maxima.points]), np.r_[values, maxima.values]

    def _refuted(
        self,
        maxima: Maxima,
        known: float,
        fun: Callable[[Array], Array],
        grid: Grid,
        work: float,
        surfaces: Surfaces | None = None,
    ) -> Interval:
        """Finish the search for one maximum."""
        if not maxima.upper <= maxima.best + self.goal.enough:
            effort = Effort(self._climbing, self.goal.effort.stopped)
            maxima = with_climbs(maxima, known, fun, grid, work, effort, surfaces)
        self._note(grid.space, maxima)
        return Interval(maxima.best[0], maxima.upper[0])

    def _blocks(self, count: int, excess: EnclosedExcess) -> Iterator[slice]:
        """Blocks of scenarios, for as long as the work on all of them is allowed."""
        per_call, each = work_of(excess, POINTS)
        step = max(int(_BLOCK_WORK / each), 1)
        if count == 1 or self.goal.effort.allows(each * count + per_call * count / step):
            for start in range(0, count, step):
                if not self.goal.effort.stopped():
                    yield slice(start, start + step)

    def _excess(
        self, design: tuple[Array, Array] | None, optima: Sequence[Optima] = ()
    ) -> EnclosedExcess:
        return EnclosedExcess(self._model, self.criterion, self._parts, design, self.ridged, optima)

    def log_losses(self, x: Array, w: Array, theta: Array, part: int | None = None) -> Interval:
        """Those of a design at `theta` (s, p), under the criterion or one `part` of it.

        The design is `x` (n, k) and `w` (n,), or one (s, n, k) and (s, n) for each scenario.
        """
        low, high = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
        if not self.knows_criterion:
            if x.ndim == 2 and not self.criterion.searched:
                losses = ScenarioLosses(self.on_region, self.criterion, theta[None])
                low = losses.log_losses(x[None], w[None])[0]
                high = low + NOISE_ALLOWANCE * losses.whitened.noise
            return Interval(low, high)
        parts = self._parts if part is None else [(1.0, self._parts[part][1])]
        for block in self._blocks(len(theta), self._excess((x, w[0] if w.ndim > 1 else w))):
            design = (x, w) if w.ndim == 1 else (np.moveaxis(x[block], 0, -1), w[block].T)
            cells = Cells(exact(theta[block]), POINTS)
            found, width = self._at(design, cells, parts, ridge=False)
            if not (width < _RIDGE_HELPS).all() and self._may_be_singular(theta[:1], part):
                again, narrower = self._at(design, cells, parts, ridge=True)
                self.ridged |= bool((narrower < width).any())
                found = again.where(narrower < width, found)
            low[block], high[block] = found.low, found.high
        return Interval(low, high)

    def _may_be_singular(self, theta: Array, part: int | None) -> bool:
        criterion = self.criterion
        criterion = criterion.parts[part][1] if part is not None and criterion.parts else criterion
        return ScenarioLosses(self.on_region, criterion, theta[None]).function.needs is not None

    def _at(
        self, design: tuple[Array, Array], cells: Cells, parts: Parts, ridge: bool
    ) -> tuple[Interval, Array]:
        """The log losses at points, and the part of their width that rounding causes."""
        rows, high = self._model.design(*design, cells, ridge), Interval(0.0)
        low, width = np.zeros((2, rows.shape[-1]))
        for weight, criterion in parts:
            value, maxima = criterion.above(rows, cells, self.goal._replace(persist=True))
            span = value.range
            low = low + weight * (span.low if maxima is None else maxima.best)
            high, width = high + weight * Interval(span.high), width + (span.high - span.low)
            if criterion.is_largest:
                self._note(criterion.predictions.space, maxima)
        return Interval(low, high.high), width

    def worst(
        self,
        design: tuple[Array, Array] | None,
        space: Space,
        optima: Sequence[Optima],
        known: float,
        extra: bool = False,
    ) -> Interval:
        """The largest `EnclosedExcess` over a set of θ, which is `known` to reach a value.

        For `extra`, see `OverBox`.
        """
        excess = self._excess(design, optima)
        if space.enumerable:
            theta = np.vstack(list(space.blocks()))
            uppers = np.full(len(theta), np.inf)
            for block in self._blocks(len(theta), excess) if self.knows_criterion else ():
                goal = self.goal._replace(enough=self.goal.enough / 10)
                total, _ = excess.above(Cells(exact(theta[block]), POINTS), goal, known)
                uppers[block] = total.range.high
            return Interval(known, max(uppers.max(), known))
        grid, maxima = Grid(space), Maxima.unbounded(np.array([known]), len(space.names))
        if self.knows_criterion:
            # Each cell of regret takes a search, so sharpening its bound is never cheap.
            goal = self.goal._replace(tight=self.goal.enough) if optima else self.goal
            function = OverBox(excess, space, goal, known, extra)
            maxima = maximize_over(function, grid.meshes, np.array([known]), goal)
        size, count = len(space.names), 0 if design is None else len(design[1])
        work = _WORK_OF_A_LOSS * (size + count) * (size + 3)
        work *= (1 + _FOR_AN_OPTIMUM * len(optima)) * (1 + _IF_COSTLY * self.criterion.costly)
        return self._refuted(maxima, known, excess.estimate, grid, work)

    def floor(self, dual: Minorant) -> float:
        """A lower bound on the mean floor of a dual's scenarios, without its `cost`."""
        if not self.knows_criterion:
            return dual.floor + dual.cost - NOISE_ALLOWANCE * dual.noise
        sides = np.moveaxis(np.asarray(dual.sides, dtype=float), 0, -1)
        floors = np.full(len(dual.theta), -np.inf)
        for block in self._blocks(len(dual.theta), self._excess(None)):
            cells = Cells(exact(dual.theta[block]), POINTS)
            own, layout = as_model(POINTS, sides[..., block]), [p.at(block) for p in dual.parts]
            floors[block] = floor_of(self._parts, own, layout, cells).range.low
        # The sides hold the share of the new runs, and that of their scenario.
        terms = dual.measure * (floors - np.log(dual.measure) - np.log(self.on_region.new_share))
        return float(terms.sum() - LAST_SUMS * (1 + np.abs(terms).sum()))

    def summands(self, dual: Minorant) -> list[tuple[float, Summand]]:
        """The function of a dual, as a weighted sum of functions that can be enclosed."""
        sides = np.asarray(dual.sides, dtype=float)
        return [(1.0, Summed(self._model.rows, dual.theta, sides, self._constant(dual)))]

    def _constant(self, dual: Minorant) -> float:
        each = as_model(POINTS, np.moveaxis(np.asarray(dual.sides, dtype=float), 0, -1))
        made = Interval(self._model.constant(each, Cells(exact(dual.theta), POINTS))).sum(0)
        return float((made / self.on_region.new_share).high)

    def log_peak(self, dual: Dual, allowed: AllowedWeights | None = None) -> Interval:
        """The logarithm of a dual's height: its peak, or its largest mean under allowed weights."""
        model, sides, known = self._model, np.asarray(dual.sides, dtype=float), np.log(dual.height)
        constant, grid = self._constant(dual), self.on_region.grid
        if allowed is not None:
            function, x = Summed(model.rows, dual.theta, sides, constant), allowed.points
            if allowed.between:
                cells = Boxes.roots(x[:-1], x[1:])
                values = np.exp(function.bound(cells._replace(root=0 * cells.root))[0].upper)
            else:
                values = function.at_points(exact(x)).high
            mean = allowed.maximize_ceilings(values)[1] if np.isfinite(values).all() else np.inf
            return Interval(known, max(float(ranges.log(Interval(mean)).high) + LAST_SUMS, known))
        maxima = summed_peak(model.rows, dual.theta, sides, constant, known, grid.meshes, self.goal)
        steps = len(model.rows.formulas.steps) + model.rows.size + _FIXED_STEPS
        work = _WORK_OF_A_ROW * len(dual.theta) * steps
        work += self.on_region.space.is_cut * _WORK_OF_LIMITS
        return self._refuted(maxima, known, lambda x: np.log(dual(x)), grid, work, dual.surfaces())

    def rule_error(self, theta: Array | None) -> float:
        """What the quadrature of I can cost in log efficiency, at `theta` (s, p) or at every θ."""
        total = 0.0
        for _, criterion in self._parts:
            if criterion.form.rule is None:
                continue
            error = exact_rule_error(criterion)
            if error == np.inf and theta is not None:
                share = _FOR_AN_INTEGRAL if len(theta) == 1 else _FOR_MANY_INTEGRALS
                goal = self.goal._replace(enough=share * self.goal.enough)
                ratios = rule_error(criterion, theta[0], goal)
                for values in theta[1:]:
                    if np.isfinite(ratios.magnitude):
                        ratios = ratios.hull(rule_error(criterion, values, goal))
                error = float(ratios.high - ratios.low)
            total = max(total, error)
        # Under regret the error enters the local optima as well as the designs.
        return 2 * total if self.knows_criterion or not self.criterion.integrates else np.inf
