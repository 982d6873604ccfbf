"""The best design and the best dual that a search has met, and their final examination."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.region.peaks import PeakFinder
from optdesign.search.approximate.tidy import DUST, FOR_NO_DUST
from optdesign.search.approximate.weight_solver import WeightSolver
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

_HEAVIEST = 16  # scenarios that the meshes of the last examination follow
_CLIMBING = 1e9  # multiplications that a quick search for peaks may take
_SCHEDULES_IN_A_STEP = 5000  # that one step of all its climbs may evaluate
_FEWEST_CLIMBS, _FEWEST_SCHEDULES = 16, 6  # starts of such a search, however much they cost
_LINE = 16  # points of a line search
_NEAR_THE_TOP = 1e-3  # peaks this close to 1 go back into the search
_FOR_FEWER_POINTS = 0.2  # what a smaller support may cost, as a share of the search's precision


@dataclass(frozen=True)
class Solution:
    """A design, its log loss, and a dual that has been searched thoroughly."""

    x: Array
    w: Array
    log_loss: float
    dual: Dual
    error_bound: float = 0.0
    """An allowance for the error of inner optima and of integrals."""
    sampled: bool = False
    """Whether the points are only a sample of the design that has this log loss."""


def peak_finder_for(working_set: WorkingSet, context: SearchContext) -> PeakFinder:
    """A peak finder of the design region, with more climbs for a larger model."""
    on_region = working_set.objective.on_region
    size = working_set.objective.size
    starts = 8 + 2 * size + size * len(on_region.space.names) // 2
    # A start costs a stencil and some lines along each axis, and each point the parameters squared.
    space = on_region.space
    if space.searched:  # many of its peaks are one, but for the order of their coordinates
        most = max(_SCHEDULES_IN_A_STEP // (1 + len(space.axes)) ** 2, _FEWEST_SCHEDULES)
        starts = min(8 + 2 * len(space.names), most)
        return PeakFinder(on_region.grid, context.rng, starts, costly=True, n_jobs=context.n_jobs)
    lines = sum(min(_LINE if levels is None else len(levels), _LINE) for levels in space.levels)
    affordable = _CLIMBING / (size**2 * (len(space.axes) ** 2 + 3 * lines))
    starts = int(min(starts, max(affordable, _FEWEST_CLIMBS)))
    return PeakFinder(on_region.grid, context.rng, starts)


def examine(
    dual: Dual, finder: PeakFinder, seeds: Array, context: SearchContext
) -> tuple[Dual, Array]:
    """Search a dual thoroughly, also on meshes that follow the scenarios it rests on."""
    on_region, theta = dual.on_region, dual.theta
    heaviest = np.argsort(-dual.measure)[:_HEAVIEST]
    telling = theta[np.unique(np.r_[heaviest, theta.argmin(0), theta.argmax(0)])]
    if len(on_region.space.axes) and not np.array_equal(telling, on_region.anchors):
        grid = on_region.adapted_grid(on_region.space, telling)
        fresh = PeakFinder(grid, context.rng, finder.starts)
        dual, points, _ = dual.searched(fresh, seeds, thorough=False)
        seeds = np.vstack([seeds, points[: finder.starts]])
    dual, points, heights = dual.searched(finder, seeds, thorough=True)
    return dual, points[heights > 1 - _NEAR_THE_TOP]


class Incumbent:
    """Until `certify` has examined them, the log loss may be too low and the bound too high."""

    def __init__(self, weights: WeightSolver) -> None:
        self._weights, self._precision = weights, weights.precision
        self.design: tuple[Array, Array] | None = None
        self.log_loss = np.inf
        self.dual: Dual | None = None
        self.examined = False

    @property
    def lower(self) -> float:
        """The best lower bound on the log loss."""
        return -np.inf if self.dual is None else self.dual.lower

    def offer_pair(self, x: Array, w: Array, log_loss: float, dual: Dual) -> None:
        """Take a design with its own tangent, if together they leave a smaller gap."""
        tighter = self.dual is None or log_loss - dual.lower < self.log_loss - self.lower
        if tighter or log_loss < self.log_loss - self._precision:
            self.design, self.log_loss, self.dual, self.examined = (x, w), log_loss, dual, False

    def offer_design(self, x: Array, w: Array, log_loss: float) -> None:
        """Take a design that is better, or as good and cleaner."""
        margin = 0.0
        if self.design is not None and self.log_loss < np.inf:
            points, weights = self.design
            again = self._weights.objective.log_loss(points[None], weights[None])[0]
            again += self._weights.penalty(points, weights)
            self.log_loss = max(self.log_loss, again)  # new scenarios may have raised it
            margin = _FOR_FEWER_POINTS * np.sign(len(weights) - len(w))
            margin += FOR_NO_DUST * (int(weights.min() < DUST) - int(w.min() < DUST))
        if log_loss < self.log_loss + margin * self._precision or self.log_loss == np.inf:
            self.design, self.log_loss, self.examined = (x, w), log_loss, False

    def offer_dual(self, dual: Dual) -> None:
        """Take a dual that gives a higher bound."""
        if self.dual is None or dual.lower > self.lower:
            self.dual, self.examined = dual, False

    def certify(self, finder: PeakFinder) -> Array:
        """Examine the design and the dual afresh; return the peaks that this finds."""
        assert self.design is not None
        assert self.dual is not None
        weights, on_region = self._weights, self.dual.on_region
        self.design = x, w = weights.cleaned(*self.design)
        self.log_loss, peaks = weights.assess(x, w, thorough=True), x[:0]
        # On a dense grid that follows the one scenario, every search was thorough.
        if not on_region.grid.dense or len(on_region.anchors) > 1 or weights.restricted:
            self.dual, peaks = examine(self.dual, finder, x, weights.context)
        self.examined = True
        return peaks

    def solution(self) -> Solution:
        """What has been found."""
        assert self.design is not None
        assert self.dual is not None
        penalty = self._weights.penalty(*self.design)
        log_loss = self.log_loss - penalty if penalty < np.inf else np.inf
        return Solution(*self.design, log_loss, self.dual, self._weights.working_set.error_bound)
