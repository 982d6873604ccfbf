"""Moves that cost nothing and make a design easier to run: onto an end, onto 0, or together."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.base import Objective
from optdesign.search.approximate.merge import merge

NO_COST = 1e-9
"""A rise of the log loss by this much is taken for none."""

_ALIKE = 1e-6  # a relative change of a run's information that the model cannot be said to see
_NEAR_AN_END = 0.02  # of an axis
_NEAR_EACH_OTHER = (2e-3, 2e-4)  # of an axis; the closer values get a second chance
_REPLICATES = 5e-3  # a subject's samples that are so close may be meant as one time
_MOST_SINGLE_MOVES = 40  # that are tried one by one, if they cannot all be made together
_FIRM = 1e-12  # the share of a projection that falls to a coordinate which was just moved
_SCENARIOS = 64  # at which the information of a moved run is compared

Move = tuple[int | Index, int | Index, Array | float]
"""Some axes, some of the points, and the value that they might take there."""


def snapped(objective: Objective, x: Array, w: Array) -> tuple[Array, Array]:
    """The design after `snap`, with the points that have met joined."""
    return merge(objective.on_region, snap(objective, x, w), w, 0.0)


def snap(objective: Objective, x: Array, w: Array) -> Array:
    """Return the points (n, k) after every such move that leaves the log loss as it is."""
    on_region = objective.on_region
    space = on_region.space
    moves = list(_moves(objective, x, w))
    if not moves:
        return x
    allowed = objective.log_loss(x[None], w[None])[0] + NO_COST + objective.rounding

    def after(points: Array, some: list[Move]) -> Array:
        moved = points.copy()
        for axis, rows, value in some:
            moved[rows, axis] = value
        if space.boundary is not None:  # the other factors of a mixture make up
            rows = np.flatnonzero((moved != points).any(1))
            freedom = np.where(moved != points, _FIRM, 1)[:, space.axes]
            lengths = freedom * on_region.grid.scale(points)
            moved[rows] = space.project(moved[rows], lengths[rows])
        return np.where(space.feasible(moved)[:, None], moved, points)

    for some in [moves, *([move] for move in moves[:_MOST_SINGLE_MOVES] if len(moves) > 1)]:
        moved = after(x, some)
        if (moved != x).any() and objective.log_loss(moved[None], w[None])[0] <= allowed:
            x = moved
            if some is moves:
                break
    return x


def _moves(objective: Objective, x: Array, w: Array) -> Iterator[Move]:
    on_region = objective.on_region
    space, u = on_region.space, on_region.grid.unit(x)
    for axes, (row, point) in itertools.product(space.alike, enumerate(on_region.grid.spaced(x))):
        order = axes[np.argsort(point[axes])]
        for some in np.split(order, 1 + np.flatnonzero(np.diff(point[order]) > _REPLICATES)):
            if np.ptp(x[row, some]) > 0 and space.levels[some[0]] is None:
                yield some, row, x[row, some].mean()
    for column, axis in enumerate(space.axes.tolist()):
        marks = _marks(on_region, x, column)
        rows = np.flatnonzero((x[:, axis] != marks).all(0))
        if not len(rows):
            continue
        trials = np.repeat(x[None, rows], 1 + len(marks), axis=0)
        trials[1:, :, axis] = marks[:, rows]
        distance = np.abs(on_region.grid.unit(trials[1:])[..., axis] - u[rows, axis])
        near = np.minimum(distance, np.abs(marks - x[:, axis])[:, rows] / np.ptp(marks[:2]))
        trials = np.where(space.feasible(trials)[..., None], trials, x[rows])
        values = objective.factors(trials)[:, :_SCENARIOS]
        change = np.abs(values[1:] - values[0]).max((1, 3, 4))
        alike = change <= _ALIKE * np.abs(values[0]).max((0, 2, 3))
        alike &= (trials[1:] != x[rows]).any(-1)
        distance[~alike & ~(near < _NEAR_AN_END)] = np.inf
        wanted = np.isfinite(distance.min(0))
        targets = marks[distance.argmin(0), rows]
        for value in np.unique(targets[wanted]):
            group = rows[wanted & (targets == value)]
            yield axis, group, value
            yield from ((axis, row, value) for row in group[:, None] if len(group) > 1)
        rest = rows[~wanted][np.argsort(u[rows[~wanted], axis])]
        for gap in _NEAR_EACH_OTHER:
            for group in np.split(rest, 1 + np.flatnonzero(np.diff(u[rest, axis]) > gap)):
                if len(group) and np.ptp(x[group, axis]) > 0:
                    yield axis, group, np.average(x[group, axis], weights=w[group])


def _marks(on_region: ModelOnRegion, x: Array, column: int) -> Array:
    """For each point (a column), the ends of its piece on an axis, and 0 if that lies between."""
    space = on_region.space
    low, high = space.low[space.axes[column]], space.high[space.axes[column]]
    if space.boundary is not None:
        piece = space.boundary.nearest(x)[:, 0]
        low, high = space.boundary.low[piece, column], space.boundary.high[piece, column]
    return np.array([np.broadcast_to(end, len(x)) for end in (low, high, np.clip(0, low, high))])
