"""Models on a region whose points are groups of single runs: samples, periods or alternatives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.rivalry import Rivalry
from optdesign.information.several import ModelsOnRegion
from optdesign.region.grid import Grid
from optdesign.region.mesh import part_of
from optdesign.region.space import Space
from optdesign.symbolic.kernels.groups import GroupKernel


class GroupsOnRegion(ModelOnRegion):
    """A coordinate has the mesh of its factor among `sources`, which follows single runs."""

    def __init__(self, single_runs: Space, sources: Mapping[str, str], *arguments: Any) -> None:
        self._runs, self.sources = single_runs, sources
        super().__init__(*arguments)
        self.single_runs = single_runs

    def adapted_grid(
        self,
        space: Space,
        theta: Array,
        of: Callable[..., Array] | None = None,
        marks: Sequence[float] = (),
    ) -> Grid:
        # The factors of a subject jump where samples coincide, so they are never followed.
        if of is not None and space.names != self.space.names:
            return super().adapted_grid(space, theta, of, marks)
        runs, followed = self._runs, self._followed
        own = super().adapted_grid(runs, theta, followed, marks).meshes if len(space.axes) else {}
        meshes = []
        for axis in space.axes:
            name = self.sources.get(space.names[axis], space.names[axis])
            meshes.append(part_of(own[runs.names.index(name)], space.low[axis], space.high[axis]))
        return self.with_witnesses(Grid(space, meshes, self._budget))

    def _followed(self, x: Array, theta: Array) -> Array:
        assert isinstance(self.kernel, GroupKernel)
        return self.kernel.followed(x, theta)

    @cached_property
    def terms(self) -> None:
        """The shortcuts for models in which few factors meet are made for single runs."""

    def at_single_runs(self) -> ModelOnRegion:
        """A copy whose points are single runs, for what reads only the mean and its gradient."""
        other, runs, gradient = copy.copy(self), self._runs, self.kernel.gradient
        other.grid = self.adapted_grid(runs, self.anchors, gradient)
        other.space, other.reference = runs, self.landmarks(other.grid, self.anchors, gradient)[1]
        return other

    def _typical_points(self) -> Array:
        """The factors jump where samples coincide or fall at 0, as at most reference points."""
        return self.grid.place(np.random.default_rng(0).uniform(0.05, 0.95, self.reference.shape))

    def describe(self, point: Array) -> str:
        space = self._runs if np.size(point) == len(self._runs.names) else self.space
        return space.describe(point)


class RivalryOnGroups(GroupsOnRegion, Rivalry):
    """The meshes follow the rival's residuals at single runs."""


class ModelsOnGroups(GroupsOnRegion, ModelsOnRegion):
    """The meshes follow the curve of each scenario's own model."""

    def _followed(self, x: Array, theta: Array) -> Array:
        curves = []
        for member, own in map(self.kernel.own, theta):
            assert isinstance(member, GroupsOnRegion)
            # One model may look back to a factor that another does not.
            runs = np.tile(member._runs.low, (len(x), 1))
            for axis, name in enumerate(member._runs.names):
                if name in self._runs.names:
                    runs[:, axis] = x[:, self._runs.names.index(name)]
            curves.append(member._followed(runs, own[None]).reshape(len(x), 1, -1))
        width = max(curve.shape[-1] for curve in curves)
        return np.array([np.pad(c, [(0, 0), (0, 0), (0, width - c.shape[-1])]) for c in curves])
