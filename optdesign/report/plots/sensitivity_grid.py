"""The sensitivity function in numbers: on grids, over finite regions, and as profiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array, Index, product
from optdesign.region.mesh import plain_mesh
from optdesign.report.plots import canvas
from optdesign.report.plots.shown import Shown

_MOST_LEVELS = 400  # of a factor, that are all drawn
_ROUNDS = 24  # of the random search for a profile, which is only drawn and bounds nothing


class SensitivityGrid:
    """A result's sensitivity function, and its support in the encoded coordinates."""

    def __init__(self, result: Shown) -> None:
        compiled = result.compiled
        self._on_region, self._curve = compiled.on_region, result.curve
        self._allocation = compiled.feasible.allocation
        self.space, self.grid = compiled.on_region.space, compiled.on_region.grid
        self.varying = canvas.varying(self.space)
        """The factors that are not fixed."""
        self.support, weights, _ = compiled.encode(result.design, inside=False)
        counts = result.design.counts
        self.exact = counts is not None
        self.amounts: Array = weights if counts is None else counts.astype(float)
        if compiled.layout is not None:  # each run is then a point
            self.amounts = np.ones(len(self.support))
        self.unit = 1.0 if self._curve is None else self._curve.scale
        """The depth to which the function can fall."""
        scenarios = 1 if self._curve is None else len(self._curve.theta)
        self._costly = compiled.on_region.kernel.costly or scenarios > 100

    def at(self, x: Array) -> Array:
        """The function at `x (n, k)`; NaN outside the region, and where there is no function."""
        values = np.full(len(x), np.nan)
        inside = self.space.feasible(x)
        if self._curve is not None and inside.any():
            values[inside] = self._curve.at(self._on_region, self._allocation, x[inside])
        return values

    @cached_property
    def on_support(self) -> Array:
        """The function at the design's points, which rounding may have left a hair outside."""
        return np.nan_to_num(self.at(self.space.project(self.support)))

    @cached_property
    def levels(self) -> list[Array | None]:
        """The values that each factor takes; None for an interval."""
        return [self.space.values_of(axis) for axis in range(len(self.space.names))]

    def nodes(self, axis: int, most: int) -> Array:
        """About `most` values of a factor, closest where the model changes, and the support's."""
        levels = self.levels[axis]
        if levels is not None and len(levels) <= _MOST_LEVELS:
            return levels
        ruler = self.grid.meshes[axis] if levels is None else plain_mesh(levels[0], levels[-1])
        places = np.linspace(0, len(ruler) - 1, (most // 2 if self._costly else most) | 1)
        nodes: Array = np.interp(places, range(len(ruler)), ruler)
        nodes = nodes if levels is None else levels[_nearest(levels, nodes)]
        return np.union1d(nodes, self.support[:60, axis].clip(ruler[0], ruler[-1]))

    def lattice(self, axes: Sequence[int], nodes: Sequence[Array]) -> Array:
        """The points (*sizes, k) at which `axes` take their nodes; the other factors are fixed."""
        x = np.tile(self.space.low, (math.prod(map(len, nodes)), 1))
        x[:, axes] = product(nodes)
        return x.reshape(*map(len, nodes), -1)

    def highest(self, views: Sequence[Sequence[int]], nodes: dict[int, Array]) -> list[Array]:
        """For each set of axes, the highest value of a finite region around each grid point."""
        tops = [np.full([len(nodes[axis]) for axis in view], -np.inf) for view in views]
        for block in self.space.blocks(131072):
            values = np.nan_to_num(self.at(block), nan=-np.inf)
            cells = {axis: _nearest(ruler, block[:, axis]) for axis, ruler in nodes.items()}
            for view, top in zip(views, tops, strict=True):
                flat = np.ravel_multi_index([cells[axis] for axis in view], top.shape)
                np.maximum.at(top.reshape(-1), flat, values)
        return [np.where(np.isfinite(top), top, np.nan) for top in tops]

    def profiles(self, nodes: dict[int, Array]) -> list[Array]:
        """At each node of each axis, the highest value over all the other factors.

        Every node keeps its best point. It starts from the support, the grid's peaks and its
        neighbours' points, and then tries random steps of every length.
        """
        if self.space.enumerable:
            return self.highest([[axis] for axis in nodes], nodes)
        sizes = [len(values) for values in nodes.values()]
        held = np.repeat(list(nodes), sizes)[:, None] == np.arange(len(self.space.names))
        value = np.concatenate(list(nodes.values()))[:, None]
        rng, rows = np.random.default_rng(0), np.arange(len(value))
        grid_points = self.grid.points[np.argsort(-np.nan_to_num(self.at(self.grid.points)))]
        starts = np.vstack([self.support[:40], grid_points[:12], rng.choice(grid_points, 12)])
        best, top = np.where(held, value, starts[0]), np.full(len(value), -np.inf)
        trials = np.repeat(starts[:, None], len(value), axis=1)
        for _ in range(_ROUNDS // 2 if self._costly else _ROUNDS):
            trials = self._pinned(trials, held, value)
            found = self.at(trials.reshape(-1, held.shape[1])).reshape(len(trials), -1)
            drift = np.abs(np.where(held, trials - value, 0)) / self._span
            found[np.isnan(found) | (drift.max(-1) > 1e-6)] = -np.inf
            winner = found.argmax(0)
            better = found[winner, rows] > top
            best[better], top[better] = trials[winner, rows][better], found[winner, rows][better]
            borrowed = [np.roll(best, step, axis=0) for step in (1, -1, 3, -3)]
            trials = np.stack([*borrowed, rng.permutation(best), *self._steps(best, rng)])
        return np.split(np.where(np.isfinite(top), top, np.nan), np.cumsum(sizes)[:-1])

    @property
    def _span(self) -> Array:
        return np.maximum(self.space.high - self.space.low, 1e-300)

    def _steps(self, x: Array, rng: np.random.Generator) -> Array:
        """Move some coordinates of each point, by a little or a lot."""
        shape = (8, *x.shape)
        lengths = 10 ** rng.uniform(-2.5, 0.2, (*shape[:-1], 1))
        unit = (self.grid.unit(x) + lengths * rng.normal(size=shape)).clip(0, 1)
        moved = rng.random(shape) < max(0.3, 1.5 / x.shape[1])
        return np.where(moved, self.grid.place(unit), x)

    def _pinned(self, x: Array, held: Array, value: Array) -> Array:
        """Set the held coordinate of each point, and meet the constraints with the others."""
        scale = (np.where(held, 1e-9, 1) * self._span)[:, self.space.axes]
        return self.space.project(np.where(held, value, x), scale)


def _nearest(nodes: Array, values: Array) -> Index:
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, values)
