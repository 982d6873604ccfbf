"""The points of a space that are one move away from given ones."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.region.grid import Grid


def neighbours(grid: Grid, x: Array) -> Array:
    """Points that differ from one of `x` in one factor; in a table, its nearest rows."""
    space = grid.space
    if space.table is not None:
        found = grid.nearest_rows(grid.unit(x), min(24, len(space.table))).reshape(-1, x.shape[1])
        return found[space.feasible(found)]
    parts = []
    for axis, levels in enumerate(space.levels):
        if levels is None:
            mesh = grid.meshes[axis]
            line = np.tile(mesh[np.linspace(0, len(mesh) - 1, 5).astype(int)], (len(x), 1))
        else:
            steps = np.array([1, 2, 3, 5, 10, 30, 100, 1000, len(levels)])
            here = np.searchsorted(levels, x[:, axis])[:, None]
            line = levels[(here + np.r_[steps, -steps]).clip(0, len(levels) - 1)]
        moved = np.repeat(x, line.shape[1], axis=0)
        moved[:, axis] = line.ravel()
        parts.append(moved)
    found = np.vstack(parts)
    if space.is_cut:
        found = space.project(found)
        found = found[space.feasible(found)]
    return found
