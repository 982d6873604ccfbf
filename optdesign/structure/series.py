"""Errors that are correlated in time, as in an Ornstein-Uhlenbeck process.

It has the Markov property. So a run is predicted from any others by the nearest on each side.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.region.space import Space
from optdesign.structure.base import UNTRADED, Evaluated, Structure
from optdesign.structure.kinds import MOST_DISTINCT, Correlated, require_size

_LEAST_GAP = 1e-6  # of the range; nearer times would only magnify rounding
_TINY = 1e-300


class Series(Structure):
    """Each run has its own time."""

    below_independent = False
    kind: Correlated

    def __init__(self, space: Space, kind: Correlated, earlier: Array | None = None) -> None:
        super().__init__(space)
        numeric = [name for name in space.names if name not in space.labels]
        if kind.factor not in numeric:
            raise UnknownName(
                f"{kind.factor!r} in Correlated is not a numeric factor of the model."
                f"{nearest(kind.factor, numeric)} Those are {', '.join(numeric) or 'none'}."
            )
        self.kind, self.axis = kind, space.names.index(kind.factor)
        continuous = self.axis in space.axes
        self.roles[self.axis] = UNTRADED
        self.gap = _LEAST_GAP * (space.high - space.low)[self.axis] if continuous else _TINY
        if continuous and (space.high > space.low).sum() > 1:
            raise InputError(
                f"Two runs at nearly the same {kind.factor} would share their error, and compare "
                "the other factors without any. So no design is best. Give the times as levels: "
                f"{{{kind.factor!r}: od.Levels.between(low, high, step=...)}}."
            )
        if earlier is not None:
            self.earlier, self.joins_earlier = self.ordered(earlier, {}), True

    @property
    def room(self) -> int:
        """The most new runs that there can be."""
        made = np.empty((0, len(self.roles))) if self.earlier is None else self.earlier
        if (levels := self.space.values_of(self.axis)) is None:
            return MOST_DISTINCT - len(made)
        taken = self.space.nearest_levels(made)[:, self.axis]
        return min(len(np.setdiff1d(levels, taken)), MOST_DISTINCT - len(made))

    def size(self, n: int | None) -> int:
        require_size(n := super().size(n), n)
        if n > self.room:
            raise InputError(
                f"Each run needs its own {self.kind.factor}, so the largest n that works is "
                f"{self.room}."
            )
        return n

    def decorrelated(self, runs: Evaluated) -> Array:
        """Each run is predicted from the runs before it, and from all those already made."""
        times, rows = self._all_runs(runs)
        n, own = runs.x.shape[1], runs.x[..., self.axis, None]
        sides = self._neighbours(times, np.arange(n), own)[:1]
        if runs.earlier is not None:
            made = np.r_[times[0, n:], np.inf]
            after = made.searchsorted(own)
            sides.append((n + after.clip(max=len(made) - 2), made[after] - own))
        return self._innovations(rows, sides, runs.factors[:, :, :, None])[:, :, :, 0]

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        times, rows = self._all_runs(runs)
        here = runs.x[:, window, None], runs.factors[:, :, window, None]
        old, new = (
            self._innovations(rows, self._neighbours(times, window, x[..., self.axis]), factors)
            for x, factors in (here, moved[:2])
        )
        return old[:, :, :, 0], new

    def _all_runs(self, runs: Evaluated) -> tuple[Array, Array]:
        """The times (b, n) and the factors (b, n, s, r, p) of the new runs, and then the others."""
        parts = [(v.x[..., self.axis], v.factors.swapaxes(1, 2)) for v in (runs, runs.earlier) if v]
        times, rows = (
            np.concatenate([np.broadcast_to(v, (len(runs.x), *v.shape[1:])) for v in some], axis=1)
            for some in zip(*parts, strict=True)
        )
        return times, rows

    def _innovations(self, rows: Array, sides: list[tuple[Index, Array]], factors: Array) -> Array:
        """The `factors` (b, s, m, c, r, p) less their predictions from the `sides`."""
        every, precision, weighted = np.arange(len(rows))[:, None, None], np.ones(1), np.zeros(1)
        for at, gaps in sides:
            kept, fresh = self._decay(gaps[:, None, ..., None, None])
            precision = precision + kept**2 / fresh
            weighted = weighted + kept / fresh * np.moveaxis(rows[every, at], 3, 1)
        return (factors - weighted / precision) * np.sqrt(precision)

    def precision(self, runs: Evaluated) -> None:
        return None

    def ordered(self, x: Array, columns: Columns) -> Array:
        every = self.with_earlier(x)
        require_size(len(every), len(every))
        x, every = (v[np.argsort(v[:, self.axis], kind="stable")] for v in (x, every))
        # Times that differ only in their last digits stand for one level.
        same = 0 if self.axis in self.space.axes else self.space.slack[self.axis]
        for run in np.flatnonzero(np.diff(every[:, self.axis]) <= same)[:1]:
            raise InputError(
                f"The run at {self.space.describe(every[run])} breaks the structure: another has "
                f"the same {self.kind.factor}, and so the same error. Give each run its own."
            )
        return x

    def labelled(self, x: Array) -> tuple[Array, Columns]:
        return self.ordered(x, {}), {}

    def correlation(self, x: Array) -> Array:
        """That of the runs (n, k)."""
        return np.exp(-self.kind.rate * np.abs(x[:, None, self.axis] - x[:, self.axis]))

    def _decay(self, gaps: Array) -> tuple[Array, Array]:
        """The correlation across gaps, and one less its square."""
        gaps = np.where(gaps > 0, gaps, np.inf)  # a search may pass a design that it will not keep
        fresh = np.maximum(-np.expm1(-2 * self.kind.rate * gaps), _TINY)
        return np.exp(-self.kind.rate * gaps), fresh

    @staticmethod
    def _neighbours(own: Array, window: Index, times: Array) -> list[tuple[Index, Array]]:
        """For `times` (b, m, c) of some runs: the other run before and after, and how far it is."""
        n, order = own.shape[1], np.argsort(own, axis=1)
        ranks, every = np.argsort(order, 1)[:, window, None], np.arange(len(own))[:, None, None]
        times = np.broadcast_to(times, (len(own), *times.shape[1:]))
        designs = zip(own, order, times, strict=True)
        after = np.array([np.searchsorted(a[b], c) for a, b, c in designs])
        found = []
        for place, step in ((after - 1, -1), (after, 1)):
            place = place + step * (place == ranks)
            which = order[every, place.clip(0, n - 1)]
            gaps = np.abs(times - own[every, which])
            found.append((which, np.where((place >= 0) & (place < n), gaps, np.inf)))
        return found
