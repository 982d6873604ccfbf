"""A space with a mesh on each continuous axis, and a grid of points that covers it."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index, product
from optdesign.region.grid_points import FEW_SETTINGS, WHOLE, GridPoints, grid_points, scatter
from optdesign.region.mesh import Features, adapted_mesh, plain_mesh
from optdesign.region.space import Space

USUAL_MESH = 260
"""The nodes of a typical mesh. A model that needs more has peaks that lie closer together."""
_USUAL_LEVELS = 25
_MOST_LINES = 48  # along which the model is followed, through the pieces of a region
# With more rows and columns than these, a tree visits nearly every row to be sure of the nearest.
_LONG, _WIDE = 5000, 6
_LEEWAY = 2  # rows may then be 1 + this times too far; among random rows they are 2% too far


class Grid:
    """Points that cover a space, with unit coordinates and local lengths on each axis.

    Parameters
    ----------
    meshes
        The nodes of each continuous axis; a unit coordinate runs evenly through them.
    budget
        About how many points a grid of several continuous axes may have.
    """

    def __init__(
        self, space: Space, meshes: Sequence[Array] | None = None, budget: int = 5000
    ) -> None:
        self.space = space
        if meshes is None:
            meshes = [plain_mesh(space.low[axis], space.high[axis]) for axis in space.axes]
        self.meshes = dict(zip(space.axes.tolist(), meshes, strict=True))
        self.budget = budget
        self._lengths = {}
        for axis, mesh in self.meshes.items():
            widths = np.diff(mesh) * (len(mesh) - 1)
            self._lengths[axis] = np.minimum(np.r_[widths[0], widths], np.r_[widths, widths[-1]])

    @staticmethod
    def following(
        space: Space, features: Features, hints: Sequence[float], budget: int, noise: float = 0.0
    ) -> Grid:
        """Make a grid whose meshes follow a model; raises `Pole` where it is unbounded."""
        boundary = space.boundary
        if not len(space.axes) or (boundary is not None and boundary.tied.all()):
            return Grid(space, budget=budget)
        lines = space.low[None]
        if len(space.names) > 1:
            count = 6 if boundary is None else min(6 * len(boundary), _MOST_LINES)
            lines = np.vstack([lines, Grid(space).scatter(np.random.default_rng(0), count)])
            lines = np.vstack([space.high, lines, _narrow_peaks(space, features, hints, lines)])
            if len(space.axes) == 1 and space.combinations <= FEW_SETTINGS:
                lines = product(space.levels_or_low)
        if boundary is not None:
            hints = [*hints, *np.unique([boundary.low, boundary.high])[:_MOST_LINES]]
        ends = ((axis, space.low[axis], space.high[axis]) for axis in space.axes)
        meshes = [adapted_mesh(features, lines, *each, hints, noise) for each in ends]
        return Grid(space, meshes, budget)

    def including(self, points: Array) -> Grid:
        """Return a copy with further points of the space, which have no neighbours."""
        other, (old, neighbours) = copy.copy(self), self._layout
        if neighbours is not None:
            neighbours = np.pad(neighbours, ((0, 0), (0, 0), (0, len(points))), constant_values=-1)
        other._layout = GridPoints(np.vstack([old, points]), neighbours)
        return other

    def over(self, lattice: Grid) -> Grid:
        """Return a copy with the same meshes, and the points of another grid of the space."""
        other = copy.copy(self)
        other._layout = lattice._layout
        return other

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

    def spaced(self, x: Array) -> Array:
        """Unit coordinates, stretched along any axis whose peaks may lie unusually close."""
        if not self.space.searched:
            return self.unit(x)
        stretch = [
            len(self.meshes[axis]) / USUAL_MESH if levels is None else len(levels) / _USUAL_LEVELS
            for axis, levels in enumerate(self.space.levels)
        ]
        return np.asarray(self.unit(x) * np.maximum(stretch, 1))

    def place(self, u: Array) -> Array:
        """Map the unit cube to the box, its levels or the nearest rows of the table."""
        space = self.space
        if space.table is not None:
            return self.nearest_rows(u, 1)
        x = np.empty_like(u)
        for axis, levels in enumerate(space.levels):
            if levels is None:
                mesh = self.meshes[axis]
                x[..., axis] = np.interp(u[..., axis], np.linspace(0, 1, len(mesh)), mesh)
            else:
                picks = (u[..., axis] * len(levels)).astype(int)
                x[..., axis] = levels[picks.clip(max=len(levels) - 1)]
        return x

    def nearest_rows(self, u: Array, count: int) -> Array:
        """The row of the table nearest to each of `u (..., k)`, or the `count` nearest.

        In a long and wide table they are only near, but a row is always nearest to itself.
        """
        table = self.space.table
        assert table is not None
        rough = len(table) > _LONG and table.shape[1] > _WIDE
        return table[self._tree.query(u, count, eps=_LEEWAY * rough)[1]]

    def scatter(self, rng: np.random.Generator, count: int) -> Array:
        """Draw up to `count` points of the space, from its inside, faces, edges and corners."""
        return scatter(self, rng, count)

    @property
    def points(self) -> Array:
        """The points (n, k) of the grid."""
        return self._layout.points

    @property
    def complete(self) -> bool:
        """Whether the grid holds every point of the space."""
        return self.space.enumerable and self.space.combinations <= WHOLE

    @property
    def dense(self) -> bool:
        """Whether the grid resolves every peak: it is complete, or a full mesh of one axis."""
        one_axis = len(self.meshes) == 1 and self.space.boundary is None
        return self.complete or (one_axis and self.space.combinations <= FEW_SETTINGS)

    @property
    def gridded(self) -> bool:
        """Whether the points form a lattice, on which peaks can be told from slopes."""
        return self._layout.neighbours is not None

    @property
    def coarse(self) -> bool:
        """Whether the grid is too sparse to start a climb near every peak."""
        boundary = self.space.boundary
        dimension = len(self.meshes) if boundary is None else boundary.dimensions.max()
        return not self.dense and (not self.gridded or bool(dimension > 3))

    def summits(self, values: Array) -> Array:
        """Replace by −inf the `values (..., points)` that a neighbour on the grid beats."""
        if (neighbours := self._layout.neighbours) is None:
            return values
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), -np.inf)], axis=-1)
        top = np.ones(values.shape, dtype=bool)
        for before, after in neighbours:
            top &= (values > padded[..., before]) & (values >= padded[..., after])
        return np.where(top, values, -np.inf)

    def leaders(self, values: Array) -> Index:
        """The highest point of the grid in each piece, where a region has several."""
        if self.space.boundary is None or len(self.space.boundary) == 1:
            return np.empty(0, dtype=int)
        order = np.argsort(-values, kind="stable")
        members = self.space.boundary.members(self.points[order])
        return order[np.unique(members.argmax(0))]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        assert self.space.table is not None
        return KDTree(self.unit(self.space.table), balanced_tree=False)

    @cached_property
    def _layout(self) -> GridPoints:
        return grid_points(self)


def _narrow_peaks(space: Space, features: Features, hints: Sequence[float], usual: Array) -> Array:
    """Find narrow peaks: combinations of hints at which a feature far exceeds its `usual` size."""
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
