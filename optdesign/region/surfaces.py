"""The surfaces on which a formula has a kink or a jump. Peaks often sit there.

Differences across such a surface mean nothing, so an ordinary climb stalls on it. A function is
smooth again if each point is first projected onto one side of the surface, by Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask, golden_steps, or_zero
from optdesign.region.climb import Heights, climb
from optdesign.region.grid import Grid
from optdesign.region.peaks import spread_out

_MOST_SURFACES = 24
_PROBES = 256  # points of the grid, from which the surfaces are found
_CLIMBS = 3  # on each side of each surface, beside those from seeds
# These are in local lengths.
_BESIDE = 1e-11  # how far from a surface a point is put
_ON = 1e-6  # a point this near lies on it
_DIFFERENCE = 1e-7  # for the normal
_MOST_STEPS = 12


class Sides(NamedTuple):
    """For each of some points, a surface and the sign of its side; 0 for a point that is free."""

    surface: Index
    sign: Array


class Surfaces:
    """The zeros of some `quantities`, which map points (n, k) to values (n, m)."""

    def __init__(self, grid: Grid, quantities: Callable[[Array], Array]) -> None:
        self._grid, self._quantities = grid, quantities
        rows = (golden_steps(_PROBES) * len(grid.points)).astype(int)
        self._probes = np.vstack([grid.points[np.unique(rows)], grid.points[-1:]])
        self._columns: Index | slice = slice(None)
        values, slopes = self._expand(self._probes)
        reached = np.abs(values) <= 0.5 * np.abs(slopes).sum(-1)
        crossed = np.flatnonzero((reached & slopes.any(-1)).any(0))
        first = np.unique(np.nan_to_num(values[:, crossed]), axis=1, return_index=True)[1]
        self._columns = crossed[np.sort(first)][:_MOST_SURFACES]
        self.count = len(self._columns)

    def _expand(self, x: Array) -> tuple[Array, Array]:
        """The quantities (n, m), and their slopes (n, m, axes) for each local length."""
        space = self._grid.space
        axes, steps = space.axes, _DIFFERENCE * self._grid.scale(x)
        signs = np.where(x[:, axes] + steps <= space.high[axes], 1, -1)
        around = np.repeat(x[None], 1 + len(axes), axis=0)
        around[1 + np.arange(len(axes)), :, axes] += (signs * steps).T
        values = self._quantities(around.reshape(-1, x.shape[1]))[:, self._columns]
        values = values.reshape(len(around), len(x), -1)
        slopes = np.moveaxis(values[1:] - values[0], 0, -1) * signs[:, None] / _DIFFERENCE
        return values[0], or_zero(slopes)

    def under(self, x: Array) -> Sides:
        """The surfaces on which points (n, k) lie."""
        values, slopes = self._expand(x)
        distances = np.nan_to_num(np.abs(values) / np.linalg.norm(slopes, axis=-1), nan=np.inf)
        surface, rows = distances.argmin(1), np.arange(len(x))
        # A point that is exactly on a surface may belong to neither side, so it is left alone.
        return Sides(surface, np.sign(values[rows, surface]) * (distances[rows, surface] < _ON))

    def project(self, x: Array, sides: Sides) -> Array:
        """Move points (n, ..., k) onto their `sides`, as far as the box allows."""
        grid, shape = self._grid, x.shape
        axes, repeats = grid.space.axes, x[0, ..., 0].size
        low, high = grid.space.low[axes], grid.space.high[axes]
        x = x.reshape(-1, shape[-1]).copy()
        surface, sign = np.repeat(sides.surface, repeats), np.repeat(sides.sign, repeats)
        rows = np.flatnonzero(np.abs(sign) > 0)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            value, slope = (v[np.arange(len(rows)), surface[rows]] for v in self._expand(x[rows]))
            here, scale = x[rows][:, axes], grid.scale(x[rows])
            margin = np.abs(slope) * (_BESIDE + 1e-14 * np.abs(here) / scale)
            miss = sign[rows] * margin.sum(1) - value
            outward = np.where(miss[:, None] * slope > 0, here >= high, here <= low)
            slope = np.where(outward, 0, slope)
            move = np.nan_to_num(slope * (miss / np.square(slope).sum(1))[:, None]).clip(-1, 1)
            x[rows[:, None], axes] = np.clip(here + move * scale, low, high)
            rows = rows[np.abs(move).max(1) > _BESIDE]
        return x.reshape(shape)

    def peaks(
        self, fun: Heights, owner: int, seeds: Array, noise: float, near: Array | None = None
    ) -> tuple[Array, Array]:
        """Climb along both sides of each surface; return points (n, k) and their heights.

        The climbs start from the `seeds` that lie on one, and from the best places `near` some
        points, which by default cover the space.
        """
        grid = self._grid

        def heights(x: Array, side: Index) -> Array:
            moved = self.project(x, _sides(side))
            values = fun(moved, np.full(len(x), owner))
            return np.where(grid.space.feasible(moved) & ~np.isnan(values), values, -np.inf)

        every = np.arange(2 * self.count)
        probes = self._probes if near is None else near
        pool = self.project(np.repeat(probes[None], len(every), axis=0), _sides(every))
        on_each = zip(pool, heights(pool, every), strict=True)
        picks = [spread_out(grid, x, values, _CLIMBS) for x, values in on_each]
        held = self.under(seeds) if len(seeds) else _sides(every[:0])
        on: Mask = np.abs(held.sign) > 0
        starts = np.vstack([seeds[on], *(x[rows] for x, rows in zip(pool, picks, strict=True))])
        side_of_seeds = 2 * held.surface[on] + (held.sign[on] > 0)
        side = np.r_[side_of_seeds, np.repeat(every, list(map(len, picks)))]
        if not len(starts):
            return starts, np.empty(0)
        points, tops = climb(heights, grid, starts, side, noise)
        points = self.project(points, _sides(side))[tops > -np.inf]
        # Where a surface meets a constraint, the step onto it can end a hair outside the region.
        if (outside := ~grid.space.feasible(points)).any():
            points[outside] = grid.space.project(points[outside])
        return points, tops[tops > -np.inf]


def _sides(numbers: Index) -> Sides:
    return Sides(numbers // 2, 2.0 * (numbers % 2) - 1)
