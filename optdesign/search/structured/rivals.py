"""The points to which each run of a structured design may move by itself."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, Mask, product
from optdesign.objective.base import Objective
from optdesign.region.peaks import distinct
from optdesign.region.space import Space
from optdesign.search.exact.moves import ByOneStep, OneFactor, ToAnyLevel, coarse_levels, evenly
from optdesign.structure.base import Structure

Rivals = Callable[[Array], tuple[Array, Mask]]
"""From runs (..., k) to their rivals (..., c, k), and which of those lie outside the region."""

_MOST_LISTED = 50  # rivals of a run, that are all its combinations of levels
_MOST_ROWS = 150  # of a table, or points of a region with faces
_ON_A_LINE = 60  # values of a single factor


def coarse(objective: Objective, structure: Structure, rng: np.random.Generator) -> Rivals:
    """Any of a few settings of the free factors; if there are many, one factor at a time."""
    on_region, free = objective.on_region, ~structure.held
    space, grid = on_region.space, on_region.grid
    if space.table is not None:
        return _of_a_table(space, structure.held, rng)
    levels = coarse_levels(objective)
    moving = np.flatnonzero(free & (space.high > space.low))
    linear = on_region.terms is not None and structure.below_independent
    if len(moving) == 1 and not linear:
        ruler = grid.meshes.get(int(moving[0]), space.levels[moving[0]])
        assert ruler is not None
        count = _ON_A_LINE if structure.below_independent else 4 * _ON_A_LINE
        count = min(count, len(ruler) if moving[0] not in space.axes else 2 * _ON_A_LINE)
        levels[moving[0]] = evenly(ruler, count)
    elif not structure.below_independent:
        levels = [v if v is not None else few for v, few in zip(space.levels, levels, strict=True)]
    levels = [values if may else values[:1] for values, may in zip(levels, free, strict=True)]
    if space.has_faces:
        points = grid.points[rng.permutation(len(grid.points))]
        return _listed(
            space,
            np.vstack([on_region.start, points[distinct(grid, points, 0.2)][:_MOST_ROWS]]),
            free,
        )
    if math.prod(map(len, levels)) <= _MOST_LISTED or len(moving) == 1:
        more = on_region.start[: 0 if linear or not len(space.axes) else None]
        return _listed(space, np.vstack([product(levels), more]), free)
    return _one_factor(space, ToAnyLevel(levels), free)


def near(objective: Objective, structure: Structure, step: float) -> Rivals | None:
    """One step along each free numeric factor; None if there is none."""
    space = objective.on_region.space
    axes = [
        a
        for a, name in enumerate(space.names)
        if name not in space.labels and not structure.held[a]
    ]
    if not axes or space.table is not None:
        return None
    return _one_factor(
        space, ByOneStep(objective.on_region.grid, np.array(axes), step), ~structure.held
    )


def inside(space: Space, x: Array, free: Mask) -> tuple[Array, Mask]:
    """Pull points into the region along their `free` factors; tell which stay outside."""
    if space.table is not None:
        rows = {row.tobytes() for row in space.table + 0.0}
        listed = [point.tobytes() in rows for point in (x + 0.0).reshape(-1, x.shape[-1])]
        return x, ~(np.reshape(listed, x.shape[:-1]) & space.feasible(x))
    if space.boundary is not None:
        span = np.where(free, 1, 1e-9) * (space.high - space.low)
        x = np.where(
            free,
            space.project(x, np.broadcast_to(span[space.axes], (*x.shape[:-1], len(space.axes)))),
            x,
        )
    return x, ~space.feasible(x)


def _listed(space: Space, points: Array, free: Mask) -> Rivals:
    points = np.unique(points * free, axis=0)
    return lambda x: inside(space, np.where(free, points, x[..., None, :]), free)


def _one_factor(space: Space, moves: OneFactor, free: Mask) -> Rivals:
    kept = free[moves.axes]
    return lambda x: inside(space, moves.neighbours(x)[..., kept, :], free)


def _of_a_table(space: Space, held: Mask, rng: np.random.Generator) -> Rivals:
    """The rows that have a run's own values of the held factors, or a sample of them."""
    rows = rng.permutation(np.vstack(list(space.blocks())) + 0.0)
    groups: dict[bytes, list[int]] = {}
    for row, values in enumerate(rows[:, held] if held.any() else rows[:_MOST_ROWS, held]):
        groups.setdefault(values.tobytes(), []).append(row)
    count = min(max(map(len, groups.values())), _MOST_ROWS)

    def rivals(x: Array) -> tuple[Array, Mask]:
        found = [
            groups.get(values.tobytes()) for values in (x + 0.0).reshape(-1, x.shape[-1])[:, held]
        ]
        chosen = np.array([np.resize(some or [0], count) for some in found]).reshape(
            *x.shape[:-1], count
        )
        points = rows[chosen]
        return points, (points[..., held] != x[..., None, held]).any(-1)

    return rivals
