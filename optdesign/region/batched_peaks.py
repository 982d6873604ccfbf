"""The peaks of many functions on one space, such as one for each parameter value."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.region.climb import Heights, admitted, climb, line_search
from optdesign.region.grid import Grid
from optdesign.region.peaks import SAME_PEAK, SAME_START, distinct


def peaks_of_each(
    fun: Heights,
    functions: int,
    grid: Grid,
    count: int,
    seeds: Array | None = None,
    noise: float = 1e-15,
) -> tuple[Array, Array]:
    """Return points (f, n, k) and heights (f, n), the highest first; −inf marks an empty place."""
    space, found, width = grid.space, [], count + (0 if seeds is None else len(seeds[0]))
    step = max(1, 1_000_000 // (len(grid.points) if not space.enumerable else 16384))
    for first in range(0, functions, step):
        owners = np.arange(first, min(first + step, functions))
        points: Array = np.empty((len(owners), 0, len(space.names)))
        values: Array = np.empty((len(owners), 0))
        for block in space.blocks() if space.enumerable else [grid.points]:
            heights = admitted(fun, grid, block, owners)
            heights = (
                _best_of_cells(grid, block, heights) if space.enumerable else grid.summits(heights)
            )
            top = np.argpartition(-heights, min(count, len(block)) - 1, axis=1)[:, :count]
            points = np.hstack([points, block[top]])
            values = np.hstack([values, np.take_along_axis(heights, top, 1)])
            points, values = _sorted(points, values, count)
        if not space.enumerable:
            if seeds is not None:
                points = np.hstack([points, seeds[owners]])
                values = np.hstack([values, np.zeros(seeds[owners].shape[:2])])
            points, values = _climbed_by_each(fun, grid, points, values > -np.inf, owners, noise)
        found.append(_sorted(points, values, width))
    return np.vstack([points for points, _ in found]), np.vstack([values for _, values in found])


def _climbed_by_each(
    fun: Heights, grid: Grid, points: Array, valid: Mask, owners: Index, noise: float
) -> tuple[Array, Array]:
    """Climb from the `valid` ones of each function's `points (f, n, k)`; the rest get −inf.

    On a coarse grid, further climbs follow a line search. They cannot replace the plain ones, since
    a line search leaves the slope of the highest peak for the top of a lower one.
    """
    whose = np.broadcast_to(owners[:, None], valid.shape)
    if grid.coarse:
        moved = points.copy()
        moved[valid] = line_search(fun, grid, points[valid], whose[valid], np.random.default_rng(0))
        points, valid = np.hstack([points, moved]), np.hstack([valid, valid])
        valid &= _first_in_cell(grid, points, valid, SAME_START)
        whose = np.hstack([whose, whose])
    values = np.full(valid.shape, -np.inf)
    points[valid], values[valid] = climb(fun, grid, points[valid], whose[valid], noise)
    if grid.coarse:
        points, values = _sorted(points, values, len(values[0]))
        values[~_first_in_cell(grid, points, values > -np.inf, SAME_PEAK)] = -np.inf
    return points, values


def _first_in_cell(grid: Grid, points: Array, valid: Mask, cell: float) -> Mask:
    """For each function, which of its valid points come first in their cell."""
    first = np.zeros_like(valid)
    for row, (some, wanted) in enumerate(zip(points, valid, strict=True)):
        first[row, np.flatnonzero(wanted)[distinct(grid, some[wanted], cell)]] = True
    return first


def _best_of_cells(grid: Grid, points: Array, heights: Array) -> Array:
    """Keep each function's highest point in each of about 50 cells, so that peaks differ."""
    if len(points) <= 64:
        return heights
    side = max(2, round(48 ** (1 / points.shape[1])))
    digits = np.minimum((grid.unit(points)[:, :6] * side).astype(int), side - 1)
    cells = digits @ side ** np.arange(digits.shape[1])
    kept, every = np.full(heights.shape, -np.inf), np.arange(len(heights))
    for cell in np.unique(cells):
        members = np.flatnonzero(cells == cell)
        best = members[heights[:, members].argmax(1)]
        kept[every, best] = heights[every, best]
    return kept


def _sorted(points: Array, values: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(-values, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(points, order[..., None], 1), np.take_along_axis(values, order, 1)
