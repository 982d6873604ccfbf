"""Tabu search that changes one factor of one run at a time.

With many factors no pool of points can hold the best design, but a run has few neighbours. This
is the coordinate exchange of Meyer and Nachtsheim (Technometrics 37, 60-69, 1995).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.objective.base import Objective
from optdesign.region.grid import Grid
from optdesign.search.context import SearchContext
from optdesign.search.exact.rules import Runs

_FEWEST_FACTORS = 5
_EFFORT = 1.5e8  # numbers handled in one search, roughly
_CHAINS = 8
_NEW_RECORD = 1e-9  # a forbidden move is made if it beats the best design by this


def exchange_coordinates(
    objective: Objective, starts: Sequence[Runs], effort: float, context: SearchContext
) -> list[Runs]:
    """Return the best design of each of several walks; none where a pool serves better."""
    space, rng, n = objective.on_region.space, context.rng, int(starts[0].counts.sum())
    if len(space.names) < _FEWEST_FACTORS or space.table is not None or n > 5 * objective.size:
        return []
    tied = space.boundary is not None and space.boundary.tied.any()
    if tied or objective.on_region.rows > 1:
        return []
    axes, values = _moves(objective.on_region.grid)
    chosen = [starts[min(chain, len(starts) - 1) % 2] for chain in range(_CHAINS)]
    x = np.array([np.repeat(d.x, d.counts.astype(int), axis=0) for d in chosen])
    fresh = objective.on_region.grid.scatter(rng, 8 * n)
    x[3:] = fresh[rng.integers(len(fresh), size=x[3:].shape[:2])]
    every = np.arange(len(x))

    def around(points: Array) -> tuple[Array, Array]:
        """The factors (b, s, n, moves, p) of the neighbours of points, and which are barred."""
        moved = np.repeat(points[:, :, None], len(axes), axis=2)
        moved[:, :, np.arange(len(axes)), axes] = values
        barred = (points[..., axes] == values) | ~space.feasible(moved)
        found = objective.factors(moved.reshape(len(points), -1, len(space.names)))
        shape = (*found.shape[:2], *moved.shape[1:3], objective.size)
        return np.nan_to_num(found).reshape(shape), np.where(barred, np.inf, 0)

    rows, (near, barred) = objective.factors(x).copy(), around(x)
    best, record = x.copy(), np.full(len(x), np.inf)
    frozen = np.zeros(x.shape)  # each coordinate, until this step
    for step in range(int(np.clip(effort * _EFFORT / near.size, 10, 2000))):
        context.tick()
        scores = objective.replacements(rows, near)
        if scores is None:
            return []
        scores = scores + barred
        scores[(frozen[..., axes] > step) & ~(scores < record[:, None, None] - _NEW_RECORD)] = (
            np.inf
        )
        which, move = np.divmod(
            np.nan_to_num(scores, nan=np.inf).reshape(len(x), -1).argmin(1), len(axes)
        )
        found = scores[every, which, move]
        if not np.isfinite(found).all():
            break
        x[every, which, axes[move]] = values[move]
        frozen[every, which, axes[move]] = step + 4 + rng.integers(8, size=len(x))
        rows[every, :, which, 0] = near[every, :, which, move]
        changed, closed = around(x[every, which, None])
        near[every, :, which], barred[every, which] = changed[:, :, 0], closed[:, 0]
        better = found < record
        best[better], record[better] = x[better], found[better]
    return [Runs.of(points, np.ones(n)) for points in best]


def _moves(grid: Grid) -> tuple[Index, Array]:
    """Each factor with each value that it may be set to: its ends and a few between."""
    axes, values = [], []
    for axis, levels in enumerate(grid.space.levels):
        ruler = grid.meshes[axis] if levels is None else levels
        count = 3 if levels is None else 12
        picks = ruler[np.unique(np.linspace(0, len(ruler) - 1, count).round().astype(int))]
        axes += [axis] * len(picks)
        values += picks.tolist()
    return np.array(axes), np.array(values)
