"""Points that earn no weight, but keep the dual of a degenerate optimum in its place."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import Grid
from optdesign.region.peaks import leaders_of_cells

_SPACING = 0.1  # in unit coordinates


def pool_of(grid: Grid, points: Array, heights: Array, highest: int, apart: int) -> Array:
    """So many `highest` points fix the dual, and so many `apart` keep it from swinging."""
    spread = leaders_of_cells(grid, points, heights, _SPACING)[:apart]
    return points[np.union1d(np.argsort(-heights, kind="stable")[:highest], spread)]


def flanks(on_region: ModelOnRegion, x: Array, distance: float) -> Array:
    """Points (..., n × 2 × axes, k) beside each of `x`; they make a dual touch tangentially."""
    space = on_region.space
    size = len(space.axes)
    around = np.repeat(x[..., None, :], 2 * size, axis=-2)
    scale = on_region.grid.scale(x)[..., None, :]
    around[..., space.axes] += distance * np.vstack([np.eye(size), -np.eye(size)]) * scale
    if size:
        around = space.project(around, scale)
        around = np.where(space.feasible(around)[..., None], around, x[..., None, :])
    return around.reshape(*x.shape[:-2], -1, x.shape[-1])
