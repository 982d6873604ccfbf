"""The peaks of a function over a whole space, by multistart ascent.

A finite space is enumerated. Otherwise a climb starts from each point of the grid that is higher
than its neighbours (Törn and Viitanen, Journal of Global Optimization 5, 267-276, 1994). Where the
grid cannot resolve every peak, a thorough search adds random starts and line searches.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import spread
from optdesign.region.climb import FLAT, Heights, admitted, climb, line_search
from optdesign.region.grid import Grid

_SHORTLIST = 20_000  # the highest points of a large finite space, kept for later quick searches
ONLY_FUNCTION = np.zeros(1, dtype=int)
"""The `owners` to pass when there is just one function."""
Function = Callable[[Array], Array]
"""Maps points (..., k) to values (...)."""

SAME_START = 0.01
"""In unit coordinates; of closer starts only one is climbed."""
SAME_PEAK = 1e-4
"""Closer peaks are reported once."""

_SAME_COSTLY_START = 0.1  # replaces SAME_START where the function is expensive
_FINE_SEARCHES = {False: 3, True: 12}  # in a quick search, and in a thorough one
_CHILDREN, _MOST_GENERATIONS = 4000, 6  # of the genetic search
_DONATED = 2.0  # the mean number of coordinates that a child takes from its second parent
_SAME_CHILD = 0.03  # in unit coordinates
_SHIFTED, _SHIFTS = 6, (-4, -1, 1, 4)  # so many of the highest peaks, by so many levels
_LONG_SCHEDULE = 12  # with so many continuous axes, the climbs are shared among workers
_POINTS_A_JOB = 1400  # in the stencils of one worker's climbs


def shared(fun: Function) -> Heights:
    """Adapt a single function to `climb`, which takes many."""
    return lambda x, owners: fun(x)


def climb_one(
    fun: Function, grid: Grid, starts: Array, noise: float, slack: float = 0.0
) -> tuple[Array, Array]:
    """Take each of the starts to a peak of one function; return points and heights."""
    return climb(shared(fun), grid, starts, np.zeros(len(starts), int), noise, slack)


class PeakFinder:
    """Finds the peaks of one function after another on the same space.

    Parameters
    ----------
    starts
        How many climbs a quick search makes.
    adapted
        Whether the meshes follow the functions, so that a dense grid needs no random starts.
    costly
        Whether the functions are expensive, so that a thorough search makes fewer climbs.
    """

    def __init__(
        self,
        grid: Grid,
        rng: np.random.Generator,
        starts: int,
        adapted: bool = True,
        costly: bool = False,
        n_jobs: int = 1,
    ) -> None:
        self._n_jobs = n_jobs
        self.grid, self._rng, self.starts = grid, rng, starts
        self._dense, self._costly = grid.dense and adapted, costly
        self._shortlist = grid.points[:0]

    def peaks(
        self,
        fun: Function,
        seeds: Array,
        noise: float,
        thorough: bool,
        guess: Function | None = None,
        copy: Callable[[], Function] | None = None,
        slack: float = 0.0,
    ) -> tuple[Array, Array]:
        """Return distinct peaks (n, k) and their heights, the highest first.

        The best point of the grid is among them, even if it is no peak. `fun` gets a flat table
        when it is evaluated on the grid. `seeds` are points near which peaks are expected, and
        `guess` is a cheap stand-in for `fun` by which to choose further starts. `copy` makes
        copies of `fun` that share no state, which lets workers take some of the climbs. A climb
        may stop about `slack` short of its peak.
        """
        grid = self.grid
        if grid.space.enumerable:
            return self._enumerate(fun, thorough)
        heights, guesses = shared(fun), shared(guess or fun)
        values = admitted(heights, grid, grid.points, ONLY_FUNCTION)
        count = self.starts * (4 if (thorough and not self._costly) or self._dense else 1)
        if grid.gridded:
            rows = highest(grid.summits(values), count)
        else:
            rows = spread_out(grid, grid.points, values, count)
        if thorough:
            rows = np.r_[rows, np.setdiff1d(grid.leaders(values), rows)]
        starts = grid.points[rows]
        if self._dense and len(seeds):  # a higher seed within a cell will climb the same peak
            gaps = np.abs(grid.unit(starts)[:, None] - grid.unit(seeds)).max(-1)
            near = gaps * (len(*grid.meshes.values()) - 1) < 1.01
            starts = starts[~(near & (values[rows, None] <= fun(seeds))).any(1)]
        elif not self._dense and (thorough or grid.coarse):
            others = (
                self._random_starts(heights, count) if thorough else grid.scatter(self._rng, count)
            )
            moved = np.vstack([starts, seeds, others])
            moved = line_search(guesses, grid, moved, np.zeros(len(moved), int), self._rng)
            starts = np.vstack([starts, moved]) if thorough else moved
            if grid.space.searched:
                starts = np.vstack([self._fine_line_search(heights, moved, thorough), starts])
        starts = grid.space.in_order(np.vstack([seeds, starts]))
        if not self._dense:
            cell = _SAME_COSTLY_START if self._costly else SAME_START
            protected = len(seeds) + len(rows) * thorough
            starts = starts[distinct(grid, starts, cell, protected)]
        climb_from = partial(self._climbed, fun, copy, noise, slack)
        points, tops = climb_from(starts)
        if thorough and grid.space.searched:
            points, tops = self._genetic_search(heights, climb_from, points, tops)
        best = np.argmax(values)  # a climb's start may have been thinned out
        points = grid.space.in_order(np.vstack([points, grid.points[best]]))
        apart = max(SAME_PEAK, np.sqrt(slack))
        return highest_first(grid, points, np.r_[tops, values[best]], apart)

    def _climbed(
        self,
        fun: Function,
        copy: Callable[[], Function] | None,
        noise: float,
        slack: float,
        starts: Array,
    ) -> tuple[Array, Array]:
        """Long schedules climb in groups, whose sizes do not depend on the number of workers."""
        grid, axes = self.grid, len(self.grid.space.axes)
        if copy is None or not grid.space.searched or axes < _LONG_SCHEDULE:
            return climb_one(fun, grid, starts, noise, slack)
        size = max(_POINTS_A_JOB // ((axes + 1) * (axes + 2) // 2), 1)
        groups = np.array_split(starts, -(-len(starts) // size))
        jobs = [(copy(), grid, each, noise, slack) for each in groups]
        found = spread(climb_one, jobs, self._n_jobs)
        return np.vstack([points for points, _ in found]), np.hstack([tops for _, tops in found])

    def _genetic_search(
        self,
        heights: Heights,
        climb_from: Callable[[Array], tuple[Array, Array]],
        points: Array,
        tops: Array,
    ) -> tuple[Array, Array]:
        """Cross the highest peaks with the others, and add the peaks that their children reach."""
        grid, rng, space = self.grid, self._rng, self.grid.space
        for _ in range(_MOST_GENERATIONS):
            points, tops = highest_first(grid, space.in_order(points), tops)
            donors, before = points[rng.integers(len(points), size=_CHILDREN)], tops[0]
            for axes in space.alike:
                donors[:, axes] = rng.permuted(donors[:, axes], axis=1)
            parents = points[rng.integers(min(len(points), self.starts), size=_CHILDREN)]
            taken = rng.random(donors.shape) < _DONATED / len(space.names)
            moved = self._coordinate_moves(points), *self._shifts(points[:_SHIFTED])
            children = np.vstack([np.where(taken, donors, parents), *moved])
            children = space.in_order(space.project(children))
            every = np.vstack([points, children])
            new = distinct(grid, every, _SAME_CHILD)
            if not len(children := every[new[new >= len(points)]]):
                break
            values = admitted(heights, grid, children, ONLY_FUNCTION).ravel()
            best = children[spread_out(grid, children, values, self.starts, _SAME_CHILD)]
            if not len(best):
                break
            best, found = climb_from(best)
            points, tops = np.vstack([points, best]), np.r_[tops, found]
            if not found.max() > before + FLAT:
                break
        return points, tops

    def _coordinate_moves(self, peaks: Array) -> Array:
        """Copies of the highest peaks, with one sampling time set to a time that another uses."""
        grid, leaders = self.grid, peaks[: self.starts]
        found, cells = [leaders[:0]], np.round(grid.spaced(leaders) / _SAME_CHILD)
        for axes in grid.space.alike:
            values = leaders[:, axes].ravel()[np.unique(cells[:, axes], return_index=True)[1]]
            rows, columns = np.nonzero(np.diff(cells[:, axes], prepend=-1))  # one of any replicates
            moves = np.arange(len(rows) * len(values))[:_CHILDREN]
            moved, value = np.divmod(moves, len(values))
            found.append(leaders[rows[moved]])
            found[-1][moves, axes[columns[moved]]] = values[value]
        return np.vstack(found)

    def _shifts(self, peaks: Array) -> Iterator[Array]:
        """Copies in which neighbouring samples move along their levels together.

        A spacing, or a cost of the last time, may let none of them gain by moving alone.
        """
        space = self.grid.space
        for axes in space.alike:
            if (levels := space.levels[axes[0]]) is None:
                continue
            first, last, place = *np.triu_indices(len(axes), 1), np.arange(len(axes))
            together = (first[:, None] <= place) & (place <= last[:, None])
            for peak, step in itertools.product(peaks, _SHIFTS):
                copies = np.tile(peak, (len(together), 1))
                there = levels.searchsorted(peak[axes]) + step * together
                copies[:, axes] = levels[there.clip(0, len(levels) - 1)]
                yield copies

    def _fine_line_search(self, heights: Heights, points: Array, thorough: bool) -> Array:
        """Improve the best of the points by trying every level, and fine steps on each interval."""
        grid, points = self.grid, self.grid.space.in_order(points)
        values = admitted(heights, grid, points, ONLY_FUNCTION).ravel()
        best = points[
            spread_out(grid, points, values, _FINE_SEARCHES[thorough], _SAME_COSTLY_START)
        ]
        return line_search(heights, grid, best, np.zeros(len(best), int), self._rng, finely=True)

    def _random_starts(self, heights: Heights, count: int) -> Array:
        """Draw random points; return the highest of them, and `count` others."""
        grid, rng = self.grid, self._rng
        fresh = grid.scatter(rng, len(grid.points) // (3 if self._costly else 1))
        fresh = np.vstack([grid.points[:1], fresh])
        best = spread_out(grid, fresh, admitted(heights, grid, fresh, ONLY_FUNCTION), count // 2)
        return np.vstack([fresh[best], fresh[-count:]])

    def _enumerate(self, fun: Function, thorough: bool) -> tuple[Array, Array]:
        grid = self.grid
        if grid.complete or not thorough:
            points = np.vstack([grid.points, self._shortlist])
            values = fun(points)
        else:
            points, values, least = grid.points[:0], np.empty(0), -np.inf
            for block in grid.space.blocks():
                found = fun(block)
                high = found > least
                points, values = np.vstack([points, block[high]]), np.r_[values, found[high]]
                if len(values) > 3 * _SHORTLIST:
                    kept = np.argpartition(-values, _SHORTLIST)[:_SHORTLIST]
                    points, values = points[kept], values[kept]
                    least = values.min()
            self._shortlist = np.vstack([points, self._shortlist[: 2 * _SHORTLIST]])
        order = np.union1d(spread_out(grid, points, values, self.starts), highest(values, 6))
        order = order[np.argsort(-values[order], kind="stable")]
        return points[order], values[order]


def highest_first(
    grid: Grid, points: Array, heights: Array, apart: float = SAME_PEAK
) -> tuple[Array, Array]:
    """Sort the peaks by height, and keep only the highest in each cell of side `apart`."""
    order = leaders_of_cells(grid, points, heights, apart)
    return points[order], heights[order]


def highest(values: Array, count: int) -> Index:
    """The places of up to `count` values above −inf, the highest first."""
    order = np.argpartition(-values, min(count, len(values)) - 1)[:count]
    order = order[np.argsort(-values[order], kind="stable")]
    return order[values[order] > -np.inf]


def spread_out(
    grid: Grid, points: Array, values: Array, count: int, radius: float | None = None
) -> Index:
    """Pick high points greedily, passing over the neighbours of each pick."""
    best = highest(values, 40 * count)
    radius = radius or min(0.04 * points.shape[1], 0.3)
    for order in (best[: 2 * count], best):  # on coarse levels, the first few will do
        u = np.ascontiguousarray(grid.spaced(points[order]).T)
        picks: list[int] = []
        while len(order) and len(picks) < count:
            picks.append(order[0])
            far = np.abs(u - u[:, :1]).max(0) > radius
            order, u = order[far], u[:, far]
        if len(picks) == count:
            break
    return np.array(picks, dtype=int)


def leaders_of_cells(grid: Grid, points: Array, heights: Array, cell: float) -> Index:
    """The highest point in each cell of a grid, the highest of them first."""
    order = np.argsort(-heights, kind="stable")
    return order[distinct(grid, points[order], cell)]


def distinct(grid: Grid, points: Array, cell: float, protected: int = 0) -> Index:
    """The first point in each cell of a grid, and all of the first `protected` points."""
    u = grid.spaced(points)
    u[:, grid.space.axes] = np.round(u[:, grid.space.axes] / cell)
    keys = u @ np.sqrt(np.arange(u.shape[1]) + np.pi)  # irrational weights hash the rows
    return np.union1d(np.unique(keys, return_index=True)[1], np.arange(protected))
