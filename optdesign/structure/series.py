"""Errors that are correlated in time, as in an Ornstein-Uhlenbeck process.

It has the Markov property. So each run is decorrelated by the one before it alone, and is predicted
by its two neighbours.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.region.space import Space
from optdesign.structure.base import UNTRADED, Evaluated, Structure
from optdesign.structure.kinds import Correlated, require_size

_LEAST_GAP = 1e-6  # of the range; nearer times would only magnify rounding
_TINY = 1e-300


class Series(Structure):
    """Each run has its own time."""

    below_independent = False

    def __init__(self, space: Space, kind: Correlated) -> None:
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

    def size(self, n: int | None) -> int:
        require_size(n := super().size(n))
        levels = self.space.values_of(self.axis)
        if levels is not None and n > len(levels):
            raise InputError(
                f"Each run needs its own {self.kind.factor}, so the largest n that works is "
                f"{len(levels)}."
            )
        return n

    def decorrelated(self, runs: Evaluated) -> Array:
        order = np.argsort(runs.x[..., self.axis], axis=1)
        gaps = np.diff(np.take_along_axis(runs.x[..., self.axis], order, 1), prepend=-np.inf)
        kept, fresh = (part[:, None, :, None, None] for part in self._decay(gaps))
        rows = np.take_along_axis(runs.factors, order[:, None, :, None, None], 2)
        return (rows - kept * np.roll(rows, 1, axis=2)) / np.sqrt(fresh)

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        times, factors = runs.x[..., self.axis], runs.factors.swapaxes(1, 2)
        every = np.arange(len(times))[:, None, None]

        def innovations(points: Array, rows: Array) -> Array:
            (a, fresh_a, before), (b, fresh_b, after) = (
                (
                    *self._decay(gaps[:, None, ..., None, None]),
                    np.moveaxis(factors[every, at], 3, 1),
                )
                for at, gaps in self._neighbours(times, window, points[..., self.axis])
            )
            both = fresh_a + fresh_b - fresh_a * fresh_b
            mean = (a * fresh_b * before + b * fresh_a * after) / both
            return (rows - mean) / np.sqrt(fresh_a * fresh_b / both + _TINY)

        old = innovations(runs.x[:, window, None], runs.factors[:, :, window, None])
        return old[:, :, :, 0], innovations(moved.x, moved.factors)

    def precision(self, loadings: Array) -> None:
        return None

    def ordered(self, x: Array, columns: Columns) -> Array:
        x = x[np.argsort(x[:, self.axis], kind="stable")]
        # Times that differ only in their last digits stand for one level.
        same = 0 if self.axis in self.space.axes else self.space.slack[self.axis]
        for run in np.flatnonzero(np.diff(x[:, self.axis]) <= same)[:1]:
            raise InputError(
                f"The run at {self.space.describe(x[run])} breaks the structure: another has the "
                f"same {self.kind.factor}, and so the same error. Give each run its own."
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
