"""The peaks of regret over a box, where local optima are too dear for a fine grid of it.

The local problems are solved at a few points, from which ascents start. Each kind of search checks
that those points are enough, and where they are not the caller goes back to its fine grid.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, reduce

import numpy as np

from optdesign._util.arrays import Array, Mask, product
from optdesign.region.grid import Grid
from optdesign.region.peaks import climb_one, distinct, highest, highest_first
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.local_optima import ROUGHLY
from optdesign.search.uncertain.domain import grid_of, lattice_of
from optdesign.search.uncertain.excess import CONTENDER, LOOSE_NOISE, Excess

# By the number of axes: the nodes on each, where local problems are solved and where interpolated.
_SOLVED_NODES, _FINE_NODES = {1: 5, 2: 3, 3: 3, 4: 3}, {1: 65, 2: 17, 3: 7, 4: 5}
_MOST_BEND = 0.25  # of the optimum's log loss, away from the interpolation of its corners
_PROBES = 4  # and one for each axis: further local problems, which test the interpolation
_UNSEEN_ERROR = 4  # it may be off by so many times what they show

_MOST_AXES = 9  # with more, even the corners are too many
_ON_EDGES, _ANYWHERE = 8, 32  # points between the corners: for each axis, and further ones
_BULGE = 1e-3  # of regret, above the interpolation of its corners; an ascent finds so low a peak

_SAME_START = 1e-3  # in unit coordinates
_MOST_ASCENTS, _MOST_GAIN = 30, 10  # an ascent may yet gain so many times its last step
_SETTLED = 1e-3  # a step that ends it, as a share of the wanted gap
_NOISE, _POLISHED_NOISE = 1e-12, 1e-8  # of regret, with a local design held or polished


def sparse_search(domain: Space, baseline: Baseline) -> SparseSearch | None:
    """None where a fine grid is the better search."""
    count = len(domain.axes)
    if count in _SOLVED_NODES:
        return Lattice(domain, baseline) if baseline.dear else None
    suits = 0 < count <= _MOST_AXES and baseline.costly and not baseline.degenerate
    return Corners(domain, baseline) if suits else None


class SparseSearch(ABC):
    """The local problems are solved at the points of its `grid`, which holds every corner."""

    grid: Grid

    def __init__(self, domain: Space, baseline: Baseline) -> None:
        self._domain, self._singular = domain, baseline.singular
        self._low, self._high = domain.low[domain.axes], domain.high[domain.axes]
        self._ends = product([np.arange(2.0)] * len(domain.axes))

    def first(self, anchors: Array) -> Array:
        """The θ with which a working set begins, given the typical ones."""
        return anchors

    @abstractmethod
    def _starts(self, excess: Excess, values: Array, thorough: bool) -> Array | None:
        """Where to climb from, the best first, given the grid's values; None if in doubt."""

    def peaks(
        self, excess: Excess, seeds: Array, most: int, thorough: bool, roughly: bool
    ) -> tuple[Array, Array] | None:
        """The peaks, from the `seeds` and at `most` so many other starts.

        A `thorough` search gives None if it cannot vouch for them.
        """
        values = excess.solved(self.grid.points, roughly=True)
        if excess.sign < 0 or (starts := self._starts(excess, values, thorough)) is None:
            return None
        theta = np.vstack([seeds, starts[:most]])
        theta = theta[distinct(self.grid, theta, _SAME_START)]
        going = np.ones(len(theta), dtype=bool)
        for _ in range(_MOST_ASCENTS):
            theta, going = self._ascend(theta, going, excess, thorough, roughly or not thorough)
            if not thorough or not going.any():
                return highest_first(self.grid, theta, excess.solved(theta, roughly=True))
        return None

    def _ascend(
        self, theta: Array, going: Mask, excess: Excess, thorough: bool, roughly: bool
    ) -> tuple[Array, Mask]:
        """Solve the local problems at `theta`, and climb with the nearest known optimum held.

        That guess lies below the regret, and by the envelope theorem touches it, slope and all,
        where an optimum is known. So this is a step of a minorise-maximise ascent (Hunter and
        Lange, The American Statistician 58, 30-37, 2004), which needs no optima for differences.
        It is slow near a peak inside the box, and fails where an optimum is singular, since that
        serves no other θ. In those cases a thorough search polishes the optimum at each θ.
        """
        tops = excess.pinned(theta, True, roughly, ROUGHLY)[0]
        moved, heights = theta.copy(), tops.copy()
        loosely = roughly and excess.baseline.degenerate
        values = theta[:, self._domain.axes]
        inside = ((self._low < values) & (values < self._high)).any(1)
        polished = going & thorough & (inside | self._singular)
        polished &= tops >= tops.max() - CONTENDER
        for rows, guess, noise in (
            (going & ~polished, excess.guessed, _NOISE),
            (polished, excess.estimated, LOOSE_NOISE if loosely else _POLISHED_NOISE),
        ):
            if rows.any():
                moved[rows], heights[rows] = climb_one(guess, self.grid, theta[rows], noise)
        settled = LOOSE_NOISE if loosely else _SETTLED * excess.context.gap
        rising = heights - tops > np.maximum((tops.max() - heights) / _MOST_GAIN, settled)
        rising &= (moved != theta).any(1)
        return np.where(rising[:, None], moved, theta), rising

    def _scaled(self, u: Array) -> Array:
        return (1 - u) * self._low + u * self._high

    def _completed(self, values: Array) -> Array:
        """The θ that have these values on the axes of the box."""
        theta = np.tile(self._domain.low, (len(values), 1))
        theta[:, self._domain.axes] = values
        return theta

    def _bulges(self, values: Array) -> Array:
        """How far values on the grid lie above the multilinear interpolation of its corners."""
        u = (self.grid.points[:, self._domain.axes] - self._low) / (self._high - self._low)
        shares = np.where(self._ends, u[:, None], 1 - u[:, None]).prod(-1)
        return values - shares @ values[shares.argmax(0)]


class Lattice(SparseSearch):
    """For a few axes. The optimum's loss is interpolated from a coarse lattice to a fine one.

    That loss has ripples where a factor moves in steps. Then, or if the interpolation fails its
    test, the local problem is solved at each point of the fine lattice that could be the highest.
    """

    def __init__(self, domain: Space, baseline: Baseline) -> None:
        super().__init__(domain, baseline)
        count = len(domain.axes)
        self._coarse = lattice_of(domain, _SOLVED_NODES[count])
        self._fine = lattice_of(domain, _FINE_NODES[count])
        self.grid = grid_of(domain, _ANYWHERE).over(self._coarse)
        size = len(self._fine.points)
        self._probes = np.random.default_rng(0).choice(size, _PROBES + count, replace=False)

    def first(self, anchors: Array) -> Array:
        """The centre and the corners, since any other would take one more local problem."""
        centre = self._scaled(np.full((1, len(self._low)), 0.5))
        return self._completed(np.vstack([centre, self._scaled(self._ends)]))

    def _starts(self, excess: Excess, values: Array, thorough: bool) -> Array | None:
        if not thorough:
            return _summits(self._coarse, values)
        optima = excess.baseline.bracket(self.grid.points, roughly=True)[1]
        if not np.abs(self._bulges(optima)).max() < _MOST_BEND:
            return None
        theta, offsets, probes = self._fine.points, self._interpolation @ optima, self._probes
        error = np.abs(excess.baseline.bracket(theta[probes], True)[1] - offsets[probes]).max()
        heights = excess.above(theta, lambda _: offsets)
        possible = heights >= heights.max() - ROUGHLY - _UNSEEN_ERROR * error
        if excess.baseline.stepped or error > ROUGHLY:
            heights[possible] = excess.solved(theta[possible], roughly=True)
        summits = _summits(self._fine, np.where(possible, heights, -np.inf))
        return np.vstack([summits, self.grid.points[values.argmax()]])

    @cached_property
    def _interpolation(self) -> Array:
        """The matrix from the coarse lattice to the fine one, by a polynomial along each axis."""
        from scipy.interpolate import barycentric_interpolate

        meshes = zip(self._coarse.meshes.values(), self._fine.meshes.values(), strict=True)
        weights = [barycentric_interpolate(few, np.eye(len(few)), many) for few, many in meshes]
        return np.asarray(reduce(np.kron, weights))


class Corners(SparseSearch):
    """For many axes. Over a narrow box regret is convex along each, so its peaks are corners."""

    def __init__(self, domain: Space, baseline: Baseline) -> None:
        super().__init__(domain, baseline)
        count, rng = len(domain.axes), np.random.default_rng(0)
        edges = self._ends[rng.integers(len(self._ends), size=_ON_EDGES * count)]
        rows = np.arange(len(edges))
        edges[rows, rows % count] = rng.uniform(0.2, 0.8, len(edges))
        theta = self._completed(self._scaled(np.vstack([edges, self._ends])))
        self.grid = grid_of(domain, _ANYWHERE).including(theta)

    def _starts(self, excess: Excess, values: Array, thorough: bool) -> Array | None:
        if thorough and not (self._bulges(values) <= _BULGE).all():
            return None
        return self.grid.points[np.argsort(-values, kind="stable")]


def _summits(lattice: Grid, values: Array) -> Array:
    """The points that no neighbour beats, the highest first."""
    return lattice.points[highest(lattice.summits(values), len(values))]
