"""Lines through the middle of a region, along which a prediction is drawn."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import Grid
from optdesign.report.plots import canvas
from optdesign.symbolic.levels import is_logical
from optdesign.symbolic.model import numeric_categories

_NODES = 200
_MOST_NAMED = 6


class Profiles:
    """Each factor runs through its range, with the others in the middle or at their first level."""

    def __init__(self, on_region: ModelOnRegion) -> None:
        self.space = space = on_region.single_runs
        grid = on_region.grid if space is on_region.space else Grid(space)
        self._meshes = grid.meshes
        self.varying = canvas.varying(space)
        named = {*space.labels, *numeric_categories(on_region.model)}
        named |= {name for name, levels in on_region.levels.items() if is_logical(levels)}
        self.categories = {
            axis: np.unique(grid.points[:, axis]) if (v := space.levels[axis]) is None else v
            for axis in self.varying
            if space.names[axis] in named
        }
        """The levels of the factors that have nothing between them."""
        self.middle = grid.points.mean(0) if space.is_cut else (space.low + space.high) / 2
        for axis, levels in self.categories.items():
            self.middle[axis] = levels[0]
        self.middle = space.project(self.middle[None])[0]

    def along(self, axis: int, marks: Array, through: Array | None = None) -> Array:
        """Points (n, k) in rising order, with the `marks`. Constraints move the other factors."""
        space, nodes = self.space, self.categories.get(axis)
        if nodes is None:
            mesh = self._meshes.get(axis, marks)
            ends = np.r_[space.low[axis], space.high[axis], marks]  # which may lie outside
            even = np.linspace(ends.min(), ends.max(), _NODES)
            nodes = np.unique(np.r_[even, mesh[:: 1 + len(mesh) // _NODES], marks[:_NODES]])
        x = np.tile(self.middle if through is None else through, (len(nodes), 1))
        x[:, axis] = nodes
        if space.boundary is None:
            return x
        span = space.high - space.low
        own = np.arange(len(span)) == axis
        moved = space.project(x, (np.where(own, 1e-9, 1) * span)[space.axes])
        there = space.boundary.admits(moved, False) & (abs(moved - x)[:, axis] < 1e-6 * span[axis])
        return np.where(there[:, None], moved, np.where(own, x, np.nan))

    def described(self) -> str:
        """Where the other factors are held."""
        if self.space.has_faces:
            return "As one factor moves from the middle of the region, the others make up for it."
        if len(self.varying) > _MOST_NAMED:
            return "The other factors are in the middle of their ranges, or at their first level."
        values = self.space.decode(self.middle[None])
        names = (self.space.names[axis] for axis in self.varying)
        held = (canvas.setting(name, values[name][0]) for name in names)
        return f"The other factors are held at {', '.join(held)}."
