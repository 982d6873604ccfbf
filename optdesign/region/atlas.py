"""A space with a ruler on each axis and a survey of points that covers it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optdesign.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.region.mesh import Features, adapted_mesh, plain_mesh
from optdesign.region.space import Space, product

_WHOLE = 20_000  # a finite space up to this size is its own survey


class Atlas:
    """Unit coordinates, local lengths and a survey of a space.

    Parameters
    ----------
    meshes
        The nodes of each continuous axis; a unit coordinate runs evenly through them.
    budget
        About how many points a survey of several continuous axes may have.
    """

    def __init__(
        self, space: Space, meshes: Sequence[Array] | None = None, budget: int = 5000
    ) -> None:
        self.space = space
        if meshes is None:
            meshes = [plain_mesh(space.low[axis], space.high[axis]) for axis in space.axes]
        self.meshes = dict(zip(space.axes.tolist(), meshes, strict=True))
        self._budget = budget
        self._lengths = {}
        for axis, mesh in self.meshes.items():
            widths = np.diff(mesh) * (len(mesh) - 1)
            self._lengths[axis] = np.minimum(np.r_[widths[0], widths], np.r_[widths, widths[-1]])

    @staticmethod
    def following(space: Space, features: Features, hints: Sequence[float], budget: int) -> Atlas:
        """Make an atlas whose meshes follow a model; raises `Pole` where it is unbounded."""
        if not len(space.axes) or (space.boundary is not None and space.boundary.flattens):
            return Atlas(space, budget=budget)
        lines = space.low[None]
        if len(space.names) > 1:
            lines = np.vstack([lines, Atlas(space).scatter(np.random.default_rng(0), 6)])
            lines = np.vstack([space.high, lines, _spots(space, features, hints, lines)])
            if len(space.axes) == 1 and space.combinations <= 64:
                lines = product([space.low[[a]] if v is None else v for a, v in _each(space)])
        meshes = [
            adapted_mesh(features, lines, axis, space.low[axis], space.high[axis], hints)
            for axis in space.axes
        ]
        return Atlas(space, meshes, budget)

    def scale(self, x: Array) -> Array:
        """The length of a unit of each continuous axis at `x (..., k)`."""
        lengths = np.empty((*x.shape[:-1], len(self.meshes)))
        for column, (axis, mesh) in enumerate(self.meshes.items()):
            lengths[..., column] = np.interp(x[..., axis], mesh, self._lengths[axis])
        return lengths

    def unit(self, x: Array) -> Array:
        """Map points to the unit cube."""
        space = self.space
        u = (x - space.low) / np.maximum(space.high - space.low, 1e-300)
        for axis, mesh in self.meshes.items():
            u[..., axis] = np.interp(x[..., axis], mesh, np.linspace(0, 1, len(mesh)))
        return u

    def place(self, u: Array) -> Array:
        """Map the unit cube to the box, its levels or the nearest rows of the table."""
        space = self.space
        if space.table is not None:
            return self.nearest_rows(u, 1)
        x = np.empty_like(u)
        for axis, levels in _each(space):
            if levels is None:
                mesh = self.meshes[axis]
                x[..., axis] = np.interp(u[..., axis], np.linspace(0, 1, len(mesh)), mesh)
            else:
                x[..., axis] = levels[
                    (u[..., axis] * len(levels)).astype(int).clip(max=len(levels) - 1)
                ]
        return x

    def nearest_rows(self, u: Array, count: int) -> Array:
        """The row of the table nearest to each of `u (..., k)`, or the `count` nearest."""
        assert self.space.table is not None
        return self.space.table[self._tree.query(u, count)[1]]

    def scatter(self, rng: np.random.Generator, count: int) -> Array:
        """Draw up to `count` points of the space, from its inside, faces, edges and corners."""
        space = self.space
        found = np.empty((0, len(space.names)))
        for tries, pulled in ((count, True), (2000, True), (50_000, False)):
            if space.table is not None:
                x = space.table[rng.integers(len(space.table), size=tries)]
            else:
                u = rng.random((tries, len(space.names)))
                pinned = rng.random(u.shape) < np.linspace(-0.3, 1.2, tries)[:, None]
                x = self.place(rng.permutation(np.where(pinned, u.round(), u)))
                x = space.project(x) if pulled else x
            found = np.vstack([found, x[space.feasible(x)]])
            if 4 * len(found) >= count:
                break
        return found[:count]

    @property
    def points(self) -> Array:
        """The survey."""
        return self._survey[0]

    @property
    def complete(self) -> bool:
        """Whether the survey holds every point of the space."""
        return not len(self.meshes) and self.space.combinations <= _WHOLE

    @property
    def dense(self) -> bool:
        """Whether the survey resolves every peak: it is complete, or a full mesh of one axis."""
        one_axis = len(self.meshes) == 1 and self.space.boundary is None
        return self.complete or (one_axis and self.space.combinations <= 64)

    @property
    def gridded(self) -> bool:
        """Whether the survey is a grid, on which peaks can be told from slopes."""
        return self._survey[1] is not None

    @property
    def coarse(self) -> bool:
        """Whether the survey is too sparse to start a climb near every peak."""
        boundary = self.space.boundary
        flat = boundary.equalities if boundary is not None and boundary.flattens else 0
        return not self.dense and (not self.gridded or len(self.meshes) - flat > 3)

    def summits(self, values: Array) -> Array:
        """Replace by −inf the `values (..., survey)` that a neighbour on the grid beats."""
        _, shape, cells = self._survey
        if shape is None:
            return values
        grid = np.full((*values.shape[:-1], math.prod(shape)), -np.inf)
        grid[..., cells] = values
        grid = grid.reshape(*values.shape[:-1], *shape)
        top = np.ones(grid.shape, dtype=bool)
        for axis in self.meshes:
            heights, flags = (a.swapaxes(axis - len(shape), -1) for a in (grid, top))
            flags[..., 1:] &= heights[..., 1:] > heights[..., :-1]
            flags[..., :-1] &= heights[..., :-1] >= heights[..., 1:]
        return np.where(top.reshape(*values.shape[:-1], -1)[..., cells], values, -np.inf)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        assert self.space.table is not None
        return KDTree(self.unit(self.space.table))

    @cached_property
    def _survey(self) -> tuple[Array, tuple[int, ...] | None, Index | slice]:
        """The points; and for a grid its shape and the cells that lie in the space."""
        space, shape = self.space, None
        cells: Index | slice = slice(None)
        nodes = self._grid_nodes()
        if self.complete:
            points = np.vstack([np.empty((0, len(space.names))), *space.blocks()])
        elif nodes is None:
            points = self.scatter(np.random.default_rng(0), self._budget)
            if space.table is not None:
                extremes = space.table[np.r_[space.table.argmin(0), space.table.argmax(0)]]
                points = np.vstack([points, extremes[space.feasible(extremes)]])
        else:
            points, shape = product(nodes), tuple(map(len, nodes))
            if space.boundary is not None:
                points, cells = self._pulled_in(points, shape)
        if not len(points) and not self.complete:
            shape, cells = None, slice(None)
            points = self.scatter(np.random.default_rng(1), self._budget)
            if not len(points) and space.enumerable:
                points = next(space.blocks(), points)
        if not len(points):
            raise InputError(
                "The region is empty: no point was found that meets every constraint. "
                "Check their signs, and that the intervals and levels leave room for them."
            )
        return points, shape, cells

    def _pulled_in(self, nodes: Array, shape: tuple[int, ...]) -> tuple[Array, Index]:
        """Project a grid into the space; return the points and the cells that they came from.

        A node from far outside is kept only if it lands apart from all others. A crowd of them on
        one spot of the boundary would pass for many summits, and leave no climbs for the rest.
        """
        points = self.space.project(nodes)
        cells = np.flatnonzero(self.space.feasible(points))
        landed = self.unit(points[cells]) * (np.array(shape) - 1)
        travel = np.abs(landed - self.unit(nodes[cells]) * (np.array(shape) - 1)).max(1, initial=0)
        order = np.argsort(travel, kind="stable")
        spots = np.round(landed[order] * (1 if (travel <= 1).sum() > 300 else 8))
        kept = np.union1d(
            order[np.unique(spots, axis=0, return_index=True)[1]], np.flatnonzero(travel <= 1)
        )
        return points[cells[kept]], cells[kept]

    def _grid_nodes(self) -> list[Array] | None:
        space = self.space
        if space.table is not None:
            return None
        rulers = [self.meshes[axis] if v is None else v for axis, v in _each(space)]
        if len(self.meshes) == 1 and space.combinations <= 64:
            return rulers
        fine = [a for a, v in _each(space) if v is None or (not self.meshes and len(v) > 5)]
        coarse = math.prod(len(ruler) for a, ruler in enumerate(rulers) if a not in fine)
        if not fine or coarse * 5 ** len(fine) > self._budget:
            return None
        side = int((self._budget / coarse) ** (1 / len(fine)) + 1e-9)
        side -= 1 - side % 2
        for axis in fine:
            ruler = rulers[axis]
            rulers[axis] = ruler[
                np.unique(np.linspace(0, len(ruler) - 1, side).round().astype(int))
            ]
        return rulers


def _spots(space: Space, features: Features, hints: Sequence[float], usual: Array) -> Array:
    """Points with hints for coordinates, at which a feature is unusually large: narrow peaks."""
    inside = [[h for h in set(hints) if space.low[a] < h < space.high[a]] for a in space.axes]
    if len(inside) < 2 or not all(inside):
        return usual[:0]
    rng = np.random.default_rng(0)
    points = usual[rng.integers(len(usual), size=min(4 * math.prod(map(len, inside)), 1000))]
    points[:, space.axes] = np.column_stack([rng.choice(sorted(v), len(points)) for v in inside])
    sizes = np.nan_to_num(np.abs(features(np.vstack([usual, points]))))
    ratios = sizes[:, len(usual) :] / (sizes[:, : len(usual)].max(1, keepdims=True) + 1e-300)
    striking = (ratios.max(1) > 1.5) & (sizes[:, len(usual) :].max(1) > 1e-250)
    return points[np.unique(ratios.argmax(1)[striking])[:6]]


def _each(space: Space) -> list[tuple[int, Array | None]]:
    return list(enumerate(space.levels))
