"""A population model on its region of schedules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import Grid
from optdesign.region.mesh import part_of
from optdesign.region.space import Space


class SchedulesOnRegion(ModelOnRegion):
    """The meshes of all the samples are that which follows a typical subject's curve."""

    def __init__(self, single_runs: Space, time: str, *arguments: Any) -> None:
        self._runs, self._time = single_runs, time
        super().__init__(*arguments)
        self.single_runs = single_runs

    def adapted_grid(
        self,
        space: Space,
        theta: Array,
        of: Callable[..., Array] | None = None,
        marks: Sequence[float] = (),
    ) -> Grid:
        # The factors of a schedule jump where samples coincide, so they are never followed.
        if of is not None and space.names != self.space.names:
            return super().adapted_grid(space, theta, of, marks)
        runs, gradient = self._runs, self.kernel.gradient
        own = super().adapted_grid(runs, theta, gradient, marks).meshes if len(space.axes) else {}
        meshes = []
        for axis in space.axes:
            name = space.names[axis] if space.names[axis] in runs.names else self._time
            meshes.append(part_of(own[runs.names.index(name)], space.low[axis], space.high[axis]))
        return self.with_witnesses(Grid(space, meshes, self._budget))

    def _typical_points(self) -> Array:
        """The factors jump where samples coincide or fall at 0, as at most reference points."""
        return self.grid.place(np.random.default_rng(0).uniform(0.05, 0.95, self.reference.shape))

    def describe(self, point: Array) -> str:
        space = self._runs if np.size(point) == len(self._runs.names) else self.space
        return space.describe(point)
