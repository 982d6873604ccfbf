"""A working set over a set of parameter values: a working set of θ that gains each worst case found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.aggregators import ONE, Aggregator, Hedged, Mean, Worst
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import Objective
from optdesign.region.climb import climb
from optdesign.region.peaks import PeakFinder, distinct, shared
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.uncertain.domain import (
    check_regular,
    check_zeros,
    grid_of,
    log_losses_in,
    losses_at,
)

_ALL_AT_ONCE = 64  # a table this short is the working set


class WorstCaseSet(WorkingSet):
    """The largest log loss above a baseline; or, once `best_case` is set, its mix with one other.

    With `loosely`, local optima are never pinned down, and more doubt remains.
    """

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        domain: Space,
        baseline: Baseline,
        context: SearchContext,
        loosely: bool = False,
    ) -> None:
        self.on_region, self.criterion, self.domain, self.baseline = (
            on_region,
            criterion,
            domain,
            baseline,
        )
        self._context, self._loosely = context, loosely
        slow = baseline.costly or on_region.kernel.costly or criterion.costly
        self._roughly = ScenarioLosses(
            on_region, criterion, on_region.anchors[None, :1]
        ).function.degenerate or bool(criterion.parts)
        """Whether local optima are so slow to pin down that the grid takes wide brackets."""
        budget = 2500 if not slow else 250 if baseline.costly and self._roughly else 650
        self.grid = grid_of(domain, 130 if loosely else budget)
        starts = (4 if slow else 10) + 2 * len(domain.axes)
        self._finder = PeakFinder(self.grid, context.rng, starts, adapted=False, costly=slow)
        self._on_grid: list[ScenarioLosses] = []
        self.enumerated = domain.enumerable
        self.best_case: Array | None = None
        self._mean = ONE
        self.whole = self.grid.complete and len(self.grid.points) <= _ALL_AT_ONCE
        first = on_region.anchors if domain.table is not None else domain.project(on_region.anchors)
        self.theta = self.grid.points if self.whole else np.unique(first, axis=0)
        self.worst = self.theta[:1]
        """The peaks over Θ of the design that was last assessed, the worst first."""
        self._rebuild(self.theta, None)
        check_zeros(on_region, criterion, domain)

    @property
    def degenerate(self) -> bool:
        return not self.whole or self.objective.degenerate

    def fix_best_case(self, theta: Array | None, mean: Mean) -> None:
        """Fix the optimistic θ of the Hurwicz criterion, which leaves a convex problem."""
        sources = np.arange(len(self.theta) + (theta is not None)).clip(max=len(self.theta) - 1)
        self.best_case, self._mean = theta, mean
        self._rebuild(self.theta, sources)

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        self.worst, tops, self.error_bound = self.extremes(x, w, 1, thorough)
        if not self.enumerated:
            check_regular(self.on_region, self.criterion, self.grid, self.worst[0])
        if not self.whole:
            self._extend(x, w, tops)
        log_loss = super().assess(x, w, thorough)
        return log_loss if self.best_case is not None else max(log_loss, float(tops[0]))

    def extremes(self, x: Array, w: Array, sign: int, thorough: bool) -> tuple[Array, Array, float]:
        """The peaks over Θ of sign × (log loss − baseline), their heights, and the doubt in them."""

        def excess(theta: Array) -> Array:
            if theta is not self.grid.points:
                return log_losses_in(losses_at(self.on_region, self.criterion, theta), x, w)
            self._on_grid = self._on_grid or list(losses_at(self.on_region, self.criterion, theta))
            return log_losses_in(self._on_grid, x, w)

        return self.peaks(excess, sign, thorough)

    def peaks(
        self, log_losses: Callable[[Array], Array], sign: int, thorough: bool
    ) -> tuple[Array, Array, float]:
        """Search Θ for the peaks of sign × (log losses − baseline)."""
        baseline, finder, loosely = self.baseline, self._finder, self._loosely

        def height(theta: Array, offset: Callable[[Array], Array]) -> Array:
            self._context.tick()
            flat = theta if theta.ndim == 2 else theta.reshape(-1, theta.shape[-1])
            return (
                (sign * (log_losses(flat) - offset(flat)))
                .clip(-1e150, 1e150)
                .reshape(theta.shape[:-1])
            )

        def certified(theta: Array, roughly: bool = loosely) -> Array:
            return height(theta, lambda flat: baseline.bracket(flat, roughly)[1])

        def estimated(theta: Array) -> Array:
            return height(theta, baseline.estimate)

        def quick(theta: Array) -> Array:
            if theta.ndim == 2:
                return certified(theta, loosely or self._roughly)
            return guess(theta) if self._roughly and not loosely else estimated(theta)

        def guess(theta: Array) -> Array:
            return height(theta, lambda flat: baseline.estimate(flat, polished=False))

        losses = self.objective.losses
        solved = (
            1e-8 if losses.function.nonsmooth else 1e-9 if losses.function.degenerate else 1e-12
        )
        noise = max(losses.whitened.noise, baseline.costly * solved)
        seeds = self.worst[: finder.starts] if sign > 0 else self.theta[:0]
        theta, tops = finder.peaks(quick, seeds, noise, thorough, guess)
        theta, tops, error_bound = theta[: 3 * finder.starts], tops[: 3 * finder.starts], 0.0
        if baseline.costly:
            tops = certified(theta, loosely or self._roughly)
            near = tops >= tops.max() - 0.02
            tops[near] = certified(theta[near])
            if thorough and not loosely:
                # An estimate can miss a change of support, and a guess more, so finish on better.
                rows = np.flatnonzero(near)[np.argsort(-tops[near], kind="stable")]
                rows = rows[distinct(self.grid, theta[rows], 0.02)]
                exact = not self._roughly or not len(self.on_region.space.axes)
                finer, owners = certified if exact else estimated, np.zeros(len(rows), dtype=int)
                theta[rows] = climb(shared(finer), self.grid, theta[rows], owners, noise)[0]
                tops[rows] = certified(theta[rows])
            order = np.argsort(-tops, kind="stable")
            theta, tops = theta[order], tops[order]
            least, most = baseline.bracket(theta, roughly=True)
            error_bound = float((tops - tops[0] + most - least).max())
            if loosely:
                error_bound += float(np.ptp(baseline.bracket(self.grid.points, True), axis=0).max())
        return theta, np.where(tops < 1e150, tops, np.inf), error_bound

    def _extend(self, x: Array, w: Array, tops: Array) -> None:
        """Add the new peaks that matter, and let go of the scenarios that no longer do."""
        aggregator = self.objective.aggregator
        count = len(self.theta)
        known = self.objective.losses.log_losses(x[None], w[None])[0, :count] - self._offsets
        known = np.minimum(known, 1e150)
        distances = np.abs(self.grid.unit(self.worst)[:, None] - self.grid.unit(self.theta))
        nearest = distances.max(-1).argmin(1)
        apart = distances.max(-1).min(1)
        tops = np.minimum(tops, 1e150)
        new = (tops > known.max() + 1e-10) | ((apart > 0.02) & (tops > known[nearest] + 1e-6))
        new &= (apart > 0) & (tops > known.max() - 0.1)
        if new.any():
            room = 40 + 6 * len(w) + 10 * len(self.domain.axes)
            kept = np.sort(np.argsort(-known, kind="stable")[:room])
            sources = np.r_[kept, nearest[new], [count] * isinstance(aggregator, Hedged)].astype(
                int
            )
            self._rebuild(np.vstack([self.theta[kept], self.worst[new]]), sources)

    def _rebuild(self, theta: Array, sources: Index | None) -> None:
        offsets = self.baseline.bracket(theta, self._loosely)[1]
        rows, aggregator = theta, Worst(offsets)
        mixed: Aggregator = aggregator
        if self.best_case is not None:
            rows = np.vstack([theta, self.best_case])
            mixed = Hedged(
                aggregator, float(self.baseline.bracket(self.best_case[None])[1][0]), self._mean
            )
        losses = ScenarioLosses(self.on_region, self.criterion, rows[None])
        if sources is not None:
            losses.function.adopt(self.objective.losses.function, sources)
        self.theta, self._offsets, self.objective = theta, offsets, Objective(losses, mixed)
