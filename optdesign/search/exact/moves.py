"""The points for which a run may be exchanged, and which of those a tabu search has forbidden."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.objective.base import Objective
from optdesign.region.grid import Grid

_MOST_LEVELS = 12  # of a numeric factor, that a run may be set to
_NODES = 3  # of an interval, where the model does not tell how many it needs
_KEPT_SHARE = 0.25  # of the tenure, for which a run that has moved must stay


class Moves(ABC):
    """The rivals of the runs `x (b, n, k)`, of which the first m may move."""

    shared = False
    """Whether all runs have the same rivals."""
    count: int
    """The rivals of one run."""

    @abstractmethod
    def begin(self, objective: Objective, x: Array, m: int) -> Array:
        """Start a walk with nothing forbidden; return the factors of the rivals."""

    @abstractmethod
    def bar(self, scores: Array) -> None:
        """Make infinite the scores (b, m, c) of moves that change nothing or break a rule."""

    @abstractmethod
    def forbid(self, scores: Array, step: int) -> None:
        """The same for moves that would undo a recent one."""

    @abstractmethod
    def make(self, x: Array, run: Index, rival: Index, step: int, tenure: Index) -> Array | None:
        """Move a run of each design; return the factors of its new rivals, if it has its own."""


class ToAnyPoint(Moves):
    """Fedorov's exchange: a run may go to any of the `points`, which has `room` for so many."""

    shared = True

    def __init__(self, points: Array, room: Array) -> None:
        self.points, self._room, self.count = points, room, len(points)
        self._rows = {point.tobytes(): row for row, point in enumerate(points + 0.0)}
        self._factors: Array | None = None

    def begin(self, objective: Objective, x: Array, m: int) -> Array:
        if self._factors is None:
            self._factors = objective.factors(self.points)[:, :, None, :, 0]
        # A run that lies off the list is given the place after its end.
        at = np.array([[self._rows.get(run.tobytes(), self.count) for run in d] for d in x + 0.0])
        self._at, self._every = at[:, :m].copy(), np.arange(len(x))
        self._held = np.array([np.bincount(each, minlength=self.count + 1) for each in at])
        self._shut, self._kept = np.zeros((2, len(x), self.count + 1), dtype=int)
        return self._factors

    def bar(self, scores: Array) -> None:
        design, run = np.nonzero(self._at < self.count)
        scores[design, run, self._at[design, run]] = np.inf
        scores.swapaxes(1, 2)[self._held[:, :-1] >= self._room] = np.inf

    def forbid(self, scores: Array, step: int) -> None:
        scores[self._kept[self._every[:, None], self._at] > step] = np.inf
        scores.swapaxes(1, 2)[self._shut[:, :-1] > step] = np.inf

    def make(self, x: Array, run: Index, rival: Index, step: int, tenure: Index) -> None:
        every, left = self._every, self._at[self._every, run]
        self._shut[every, left] = step + 1 + tenure
        self._kept[every, rival] = step + 2 + _KEPT_SHARE * tenure
        self._held[every, left] -= 1
        self._held[every, rival] += 1
        x[every, run], self._at[every, run] = self.points[rival], rival


class OneFactor(Moves):
    """The coordinate exchange of Meyer and Nachtsheim (Technometrics 37, 60-69, 1995).

    With many factors no list can hold the best points, but a run has few neighbours.
    """

    axes: Index
    """The factor that each move changes."""

    @abstractmethod
    def _values(self, x: Array) -> Array:
        """The value (..., c) that each move gives its factor."""

    def begin(self, objective: Objective, x: Array, m: int) -> Array:
        self._objective, self._every = objective, np.arange(len(x))
        factors, self._barred = self._around(x[:, :m])
        self._shut = np.zeros(self._barred.shape, dtype=int)
        return factors

    def bar(self, scores: Array) -> None:
        scores += self._barred

    def forbid(self, scores: Array, step: int) -> None:
        scores[self._shut > step] = np.inf

    def make(self, x: Array, run: Index, rival: Index, step: int, tenure: Index) -> Array:
        every, axis = self._every, self.axes[rival]
        before = x[every, run]
        x[every, run, axis] = self._values(before)[every, rival]
        same = self.axes == axis[:, None]
        back = same & (self._values(x[every, run]) == before[every, axis, None])
        until = step + 1 + np.where(back, tenure[:, None], 1 + _KEPT_SHARE * tenure[:, None])
        self._shut[every, run] = np.maximum(self._shut[every, run], same * until)
        factors, barred = self._around(x[every, run, None])
        self._barred[every, run] = barred[:, 0]
        return factors[:, :, 0]

    def neighbours(self, x: Array) -> Array:
        """The points (..., c, k) to which the moves lead from `x (..., k)`."""
        moved = np.repeat(x[..., None, :], self.count, axis=-2)
        moved[..., np.arange(self.count), self.axes] = self._values(x)
        return moved

    def _around(self, x: Array) -> tuple[Array, Array]:
        """The factors (b, s, m, c, p) of the neighbours of points, and ∞ for those barred."""
        space, moved = self._objective.on_region.space, self.neighbours(x)
        barred = (moved == x[:, :, None]).all(-1)
        if space.is_cut:
            barred |= ~space.feasible(moved)
            moved = np.where(barred[..., None], x[:, :, None], moved)
        found = self._objective.factors(moved.reshape(len(x), -1, x.shape[-1]))
        return found.reshape(*found.shape[:2], *barred.shape[1:], -1), np.where(barred, np.inf, 0)


class ToAnyLevel(OneFactor):
    """A factor may go to any of its `levels`."""

    def __init__(self, levels: list[Array]) -> None:
        self.axes = np.repeat(np.arange(len(levels)), [len(v) if len(v) > 2 else 1 for v in levels])
        self._first = np.concatenate([v if len(v) > 2 else v[:1] for v in levels])
        # A factor of two levels has one move, to the other.
        self._second = np.concatenate([v if len(v) > 2 else v[-1:] for v in levels])
        self.count = len(self.axes)

    def _values(self, x: Array) -> Array:
        return np.where(x[..., self.axes] == self._first, self._second, self._first)


class ByOneStep(OneFactor):
    """Each of the numeric `axes` may go up or down by a `step` of its unit coordinate."""

    def __init__(self, grid: Grid, axes: Index, step: float) -> None:
        self._grid, self.axes, self.count = grid, np.repeat(axes, 2), 2 * len(axes)
        self._steps = np.tile([-step, step], len(axes))

    def _values(self, x: Array) -> Array:
        values = np.empty((*x.shape[:-1], self.count))
        for move, (axis, step) in enumerate(zip(self.axes, self._steps, strict=True)):
            ruler = _ruler(self._grid, axis)
            places = np.arange(len(ruler))
            there = np.interp(x[..., axis], ruler, places) + step * places[-1]
            if axis not in self._grid.meshes:
                there = np.ceil(there) if step > 0 else np.floor(there)
            values[..., move] = np.interp(there, places, ruler)
        return values


def coarse_levels(objective: Objective) -> list[Array]:
    """For each factor, the few values that matter most: its ends, and some between."""
    on_region, found = objective.on_region, []
    space, terms = on_region.space, on_region.terms
    nodes = terms.nodes() if terms is not None and not space.is_cut else None
    for axis, levels in enumerate(space.levels):
        ruler = _ruler(on_region.grid, axis)
        count = _NODES if levels is None else _MOST_LEVELS
        if nodes is not None and (levels is None or len(levels) > _NODES + 2):
            found.append(nodes[axis])
        elif space.names[axis] in space.labels:
            found.append(ruler)
        else:
            found.append(evenly(ruler, count))
    return found


def evenly(values: Array, count: int) -> Array:
    """At most so many of the values, at equal steps from the first to the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]


def _ruler(grid: Grid, axis: int) -> Array:
    levels = grid.space.levels[axis]
    return grid.meshes[axis] if levels is None else levels
