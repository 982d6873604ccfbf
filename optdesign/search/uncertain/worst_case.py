"""A working set of parameter values that gains each worst case found.

This is the exchange method for semi-infinite programs (Blankenship and Falk, Journal of
Optimization Theory and Applications 19, 261-281, 1976): the design is optimised against a few θ,
and the peaks of its loss over all of Θ join them.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index
from optdesign.certificate.dual import Dual
from optdesign.certificate.measure import least_favourable_dual
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.notes import Why
from optdesign.objective.aggregators import ONE, Hedged, Mean, Worst
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import ScenarioObjective
from optdesign.region.climb import HUGE
from optdesign.region.peaks import PeakFinder, climb_one, highest_first, leaders_of_cells
from optdesign.region.sampling import bred_peaks, is_rugged, rugged_peaks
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
from optdesign.search.uncertain.excess import CONTENDER, LOOSE_NOISE, Excess
from optdesign.search.uncertain.sparse import SparseSearch, sparse_search

_ALL_AT_ONCE = 64  # a table this short is the working set
# How exactly a local optimum is known.
_OPTIMUM_NOISE, _IF_SINGULAR, _IF_NONSMOOTH = 1e-12, 1e-9, 1e-8
_UNCLIMBED = 20  # so many times its noise, a loose climb may leave
_GRID = 2500  # points of Θ at which each design is assessed
_SLOW_GRID = 650  # where each is costly
_SLOWEST_GRID = 250  # where each takes a degenerate local problem
_LOOSE_GRID = 130  # where only a rough peak is wanted
_APART = 0.02  # in unit coordinates; closer peaks count as one
_HIGHER = 1e-10  # a peak joins the working set if it tops all of it by this
_HIGHER_NEARBY = 1e-6  # or if it is apart, and tops its nearest member by this
_IRRELEVANT = 0.1  # but never if it lies this far below the worst
_CONTINUUM = 10  # points for each entry of M; no single scenario needs more than one
_MOST_WORK = 1.5e9  # scenarios × points² × parameters, over the rounds with so many


class WorstCaseSet(WorkingSet):
    """The largest log loss above a baseline; or, once `best_case` is set, its mix with one other.

    With `loosely`, local optima are never pinned down, and the error bound is wider.
    """

    objective: ScenarioObjective

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        domain: Space,
        baseline: Baseline,
        context: SearchContext,
        loosely: bool = False,
    ) -> None:
        self.on_region, self.criterion = on_region, criterion
        self.domain, self.baseline = domain, baseline
        self._context, self._loosely = context, loosely
        slow = baseline.costly or on_region.kernel.costly or criterion.costly
        self._roughly = baseline.degenerate or bool(criterion.parts)
        """Whether local optima are so slow to pin down that the grid takes wide brackets."""
        budget = _SLOW_GRID if slow else _GRID
        budget = _SLOWEST_GRID if baseline.costly and self._roughly else budget
        self._slow, self._budget = slow, _LOOSE_GRID if loosely else budget
        self._use(None if len(on_region.witnesses(domain)) else sparse_search(domain, baseline))
        self.enumerated = domain.enumerable
        self.best_case: Array | None = None
        self._mean, self._work = ONE, 0.0
        self.whole = self.grid.complete and len(self.grid.points) <= _ALL_AT_ONCE
        first = on_region.anchors if domain.table is not None else domain.project(on_region.anchors)
        first = self._sparse.first(first) if self._sparse else first
        self.theta = self.grid.points if self.whole else np.unique(first, axis=0)
        self.worst = self.theta[:1]
        """The peaks over Θ of the design that was last assessed, the worst first."""
        self._rebuild(self.theta, None)
        check_zeros(on_region, criterion, domain)

    def _use(self, sparse: SparseSearch | None) -> None:
        """Search Θ from a few points, or else on a fine grid."""
        self._sparse = sparse
        grid = sparse.grid if sparse else grid_of(self.domain, self._budget)
        self.grid, self._on_grid = self.on_region.with_witnesses(grid), list[ScenarioLosses]()
        starts, rng = (4 if self._slow else 10) + 2 * len(self.domain.axes), self._context.rng
        self._finder = PeakFinder(self.grid, rng, starts, adapted=False, costly=self._slow)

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

    def note_weighing(self, points: int) -> None:
        """Stop where the optimum is close to a continuum, unless the user has set a time."""
        size = self.objective.size
        if not self.whole and points > _CONTINUUM * size * (size + 1) / 2:
            self._work += len(self.theta) * points**2 * size
        if self._work > _MOST_WORK and not clock.is_limited():
            self._context.stopped = self._context.stopped or Why.TOO_WIDE()

    def own_dual(self, x: Array, w: Array, finder: PeakFinder) -> Dual:
        if not self._aggregator.nonsmooth:
            return super().own_dual(x, w, finder)
        return least_favourable_dual(self.objective.losses, self._aggregator, x, w, finder)

    def extremes(self, x: Array, w: Array, sign: int, thorough: bool) -> tuple[Array, Array, float]:
        """The peaks over Θ of sign × (log loss − baseline), their heights and an error bound."""

        def log_losses(theta: Array) -> Array:
            if theta is not self.grid.points:
                return log_losses_in(losses_at(self.on_region, self.criterion, theta), x, w)
            self._on_grid = self._on_grid or list(losses_at(self.on_region, self.criterion, theta))
            return log_losses_in(self._on_grid, x, w)

        def quickly(theta: Array) -> Array:
            losses = ScenarioLosses(self.on_region, self.criterion, theta[None], quick=True)
            return losses.log_losses(x[None], w[None])[0]

        return self.peaks(Excess(log_losses, self.baseline, sign, self._context, quickly), thorough)

    def peaks(self, excess: Excess, thorough: bool) -> tuple[Array, Array, float]:
        """Search Θ for the peaks of an excess; return them, their heights and an error bound."""
        starts, found = self._finder.starts, None
        seeds = self.worst[:starts] if excess.sign > 0 else self.theta[:0]
        if self._sparse is not None:
            found = self._sparse.peaks(excess, seeds, 3 * starts, thorough, self._loosely)
            if found is None:
                self._use(None)
        theta, tops = found or self._peaks_on_grid(excess, seeds, thorough)
        return theta, np.where(tops < HUGE, tops, np.inf), self._error_of(theta, tops)

    def _peaks_on_grid(self, excess: Excess, seeds: Array, thorough: bool) -> tuple[Array, Array]:
        finder, loosely, roughly = self._finder, self._loosely, self._loosely or self._roughly

        def quick(theta: Array) -> Array:
            if theta.ndim == 2:
                return excess.solved(theta, roughly)
            return (excess.guessed if self._roughly and not loosely else excess.estimated)(theta)

        solved = _IF_SINGULAR if self.objective.singular else _OPTIMUM_NOISE
        solved = _IF_NONSMOOTH if self.objective.nonsmooth_criterion else solved
        noise = max(self.objective.noise, self.baseline.costly * solved, self._loose_noise)
        theta, tops = finder.peaks(quick, seeds, noise, thorough, excess.guessed)
        affordable = excess.quickly and not (self.on_region.kernel.costly or self.criterion.costly)
        rugged = thorough and is_rugged(self.grid, theta, tops)
        self.rugged |= rugged
        if rugged and affordable and not self._context.stopped:
            rng, swarm = self._context.rng, self._context.swarm
            more = rugged_peaks(excess.sampled, self.grid, rng, noise)[0][: finder.starts]
            if swarm is not None:
                bred = bred_peaks(excess.sampled, self.grid, rng, noise, swarm)[0]
                more = np.vstack([more, bred[: finder.starts]])
            theta, tops = np.vstack([theta, more]), np.r_[tops, quick(more)]
            theta, tops = highest_first(self.grid, theta, tops)
        theta, tops = theta[: 3 * finder.starts], tops[: 3 * finder.starts]
        if not self.baseline.costly:
            return theta, tops
        tops, near = excess.pinned(theta, roughly, loosely, CONTENDER)
        if thorough and not loosely:
            # Quick values of the baseline can miss a change of support: climb on better ones.
            leaders = leaders_of_cells(self.grid, theta[near], tops[near], _APART)
            rows = np.flatnonzero(near)[leaders]
            exact = not self._roughly or not len(self.on_region.space.axes)
            finer = partial(excess.solved, roughly=False) if exact else excess.estimated
            theta[rows] = climb_one(finer, self.grid, theta[rows], noise)[0]
            tops[rows] = excess.solved(theta[rows], roughly=False)
        order = np.argsort(-tops, kind="stable")
        return theta[order], tops[order]

    @property
    def _loose_noise(self) -> float:
        return LOOSE_NOISE * (self._loosely and self._roughly and not self.enumerated)

    def _error_of(self, theta: Array, tops: Array) -> float:
        """How far the brackets of the baseline let any of these peaks rise above the first."""
        if not self.baseline.costly:
            return 0.0
        least, most = self.baseline.bracket(theta, roughly=True)
        error = float((tops - tops[0] + most - least).max())
        if self._loosely:
            error += _UNCLIMBED * self._loose_noise
            error += float(np.ptp(self.baseline.bracket(self.grid.points, True), axis=0).max())
        return error

    def _extend(self, x: Array, w: Array, tops: Array) -> None:
        """Add the new peaks that matter, and let go of the scenarios that no longer do."""
        count = len(self.theta)
        if self.baseline.costly and (self._offsets(self.theta) != self._aggregator.offsets).any():
            self._rebuild(self.theta, np.arange(count + (self.best_case is not None)))
        known = self.objective.losses.log_losses(x[None], w[None])[0, :count]
        known = np.minimum(known - self._aggregator.offsets, HUGE)
        distances = np.abs(self.grid.unit(self.worst)[:, None] - self.grid.unit(self.theta))
        nearest = distances.max(-1).argmin(1)
        apart = distances.max(-1).min(1)
        tops = np.minimum(tops, HUGE)
        new = tops > known.max() + _HIGHER
        new |= (apart > _APART) & (tops > known[nearest] + _HIGHER_NEARBY)
        new &= (apart > 0) & (tops > known.max() - _IRRELEVANT)
        if new.any():
            # Far more scenarios are kept than can have weight, so that none keeps coming back.
            room = 40 + 6 * len(w) + 10 * len(self.domain.axes)
            kept = np.sort(np.argsort(-known, kind="stable")[:room])
            last = [] if self.best_case is None else [count]
            sources = np.r_[kept, nearest[new], last].astype(int)
            self._rebuild(np.vstack([self.theta[kept], self.worst[new]]), sources)

    def _offsets(self, theta: Array) -> Array:
        """Where the baseline is dear, it is pinned down only as each θ proves to be a peak."""
        return self.baseline.bracket(theta, self._loosely or self._sparse is not None)[1]

    def _rebuild(self, theta: Array, sources: Index | None) -> None:
        offsets = self._offsets(theta)
        rows, aggregator = theta, Worst(offsets)
        mixed: Worst | Hedged = aggregator
        if self.best_case is not None:
            rows = np.vstack([theta, self.best_case])
            offset = float(self.baseline.bracket(self.best_case[None])[1][0])
            mixed = Hedged(aggregator, offset, self._mean)
        losses = ScenarioLosses(self.on_region, self.criterion, rows[None])
        if sources is not None:
            losses.function.adopt(self.objective.function, sources)
        self.theta, self._aggregator = theta, mixed
        self.objective = ScenarioObjective(losses, mixed)
