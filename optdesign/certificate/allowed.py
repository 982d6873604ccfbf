"""Sets of allowed weights, each known by the most that a linear function reaches on it.

The equivalence theorem compares a design with the largest *mean* sensitivity over all allowed
designs (Cook and Fedorov, Statistics 26, 129-148, 1995). Without rules that is the peak.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from optdesign._util.arrays import Array

_LEEWAY = 1 - 1e-9  # so that rounding never takes two points for closer than they are


class AllowedWeights(ABC):
    """The weights that a design may put on the `points` (n, k)."""

    between = False
    """Whether the points are a mesh, with runs allowed between them."""

    def __init__(self, points: Array) -> None:
        self.points = points

    @abstractmethod
    def maximize(self, values: Array) -> tuple[Array, float]:
        """Return the allowed weights (n,) with the largest mean of `values` (n,), and that mean.

        The mean may be overstated, which weakens a bound. It must never be understated.
        """

    def maximize_ceilings(self, values: Array) -> tuple[Array, float]:
        """The same from upper bounds: at each point, or on each cell `between` two of them."""
        return self.maximize(values)


class Capped(AllowedWeights):
    """Of n runs, at most `room` at each point. With room for all, any weights are allowed."""

    def __init__(self, points: Array, room: Array, n: int) -> None:
        super().__init__(points)
        self._room, self._n = room, n

    def maximize(self, values: Array) -> tuple[Array, float]:
        counts = fullest(values[None], np.zeros((1, len(values))), self._room[None], self._n)[0]
        return counts / self._n, float(counts @ values) / self._n


def fullest(values: Array, least: Array, most: Array, n: int) -> Array:
    """The counts (b, points) between `least` and `most`, n in all, with the largest sum."""
    order = np.argsort(-values, axis=1, kind="stable")
    room = np.cumsum(np.take_along_axis(most - least, order, 1), axis=1)
    added = np.diff(np.minimum(room, n - least.sum(1, keepdims=True)), prepend=0)
    counts = np.empty(values.shape)
    np.put_along_axis(counts, order, added, 1)
    return counts + least


class OneOfEach(AllowedWeights):
    """The points come in n groups of one size, each of which has a weight of 1/n."""

    def __init__(self, points: Array, n: int) -> None:
        super().__init__(points)
        self._n = n

    def maximize(self, values: Array) -> tuple[Array, float]:
        groups = values.reshape(self._n, -1)
        weights = (np.arange(groups.shape[1]) == groups.argmax(1)[:, None]).ravel() / self._n
        return weights, float(weights @ values)


class Spaced(AllowedWeights):
    """Of n runs, at most `cap` at each point, and points in use `gap` apart on one `axis`.

    With `between`, the points are a mesh on an interval, and a run may lie anywhere in a cell. So
    each cell counts at more than its highest end, and two cells are apart if their far ends are.
    """

    def __init__(
        self, points: Array, axis: int, gap: float, cap: float, n: int, between: bool
    ) -> None:
        super().__init__(points[np.argsort(points[:, axis], kind="stable")])
        self._position, self.between = self.points[:, axis], between
        self._gap, self._cap, self._n = gap, int(min(cap, n)), n

    def maximize(self, values: Array) -> tuple[Array, float]:
        if self.between:
            # A cell may bulge above its ends by as much as the slope turns at them.
            widths = np.diff(self._position)
            slopes = np.diff(values) / widths
            turn = np.abs(np.diff(slopes, prepend=slopes[0], append=slopes[-1]))
            values = np.maximum(values[:-1], values[1:]) + (turn[:-1] + turn[1:]) * widths / 2
        return self.maximize_ceilings(values)

    def maximize_ceilings(self, values: Array) -> tuple[Array, float]:
        """By dynamic programming along the axis."""
        n, position = self._n, self._position
        left, right = (position[:-1], position[1:]) if self.between else (position, position)
        before = np.searchsorted(left, right - self._gap * _LEEWAY, side="right")
        best = np.full((n + 1, len(values) + 1), -np.inf)  # of so many runs in the first cells
        best[0] = 0
        options = np.arange(1, self._cap + 1)[:, None]

        def ending_in(runs: int) -> Array:
            last = options[:runs]
            return best[runs - last, before] + last * values

        for runs in range(1, n + 1):
            best[runs, 1:] = np.maximum.accumulate(ending_in(runs).max(0))
        counts, runs, limit = np.zeros(len(position)), n, len(values)
        while runs and limit:
            totals = ending_in(runs)[:, :limit]
            last, cell = np.unravel_index(np.argmax(totals), totals.shape)
            counts[cell] += last + 1
            runs, limit = runs - int(last) - 1, int(before[cell])
        return counts / n, float(best[n, -1]) / n
