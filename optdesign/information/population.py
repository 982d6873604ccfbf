"""Models on a region of schedules, be they of subjects or of batches."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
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
from optdesign.symbolic.population.kernel import SampledKernel


class SchedulesOnRegion(ModelOnRegion):
    """The meshes of all the samples are that which follows the curve of single runs."""

    def __init__(self, single_runs: Space, time: str, *arguments: Any) -> None:
        self._runs, self.time = single_runs, time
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
            name = space.names[axis] if space.names[axis] in runs.names else self.time
            meshes.append(part_of(own[runs.names.index(name)], space.low[axis], space.high[axis]))
        return self.with_witnesses(Grid(space, meshes, self._budget))

    def _followed(self, x: Array, theta: Array) -> Array:
        assert isinstance(self.kernel, SampledKernel)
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


class RivalryOnSchedules(SchedulesOnRegion, Rivalry):
    """The meshes follow the rival's residuals at single runs."""


class ModelsOnSchedules(SchedulesOnRegion, ModelsOnRegion):
    """The meshes follow the curve of each scenario's own model."""

    def _followed(self, x: Array, theta: Array) -> Array:
        curves = []
        for member, own in map(self.kernel.own, theta):
            assert isinstance(member, SchedulesOnRegion)
            curves.append(member._followed(x, own[None]).reshape(len(x), 1, -1))
        width = max(curve.shape[-1] for curve in curves)
        return np.array([np.pad(c, [(0, 0), (0, 0), (0, width - c.shape[-1])]) for c in curves])
