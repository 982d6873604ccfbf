"""Many boxes at once, and the ways to divide them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.switches import ASSUMPTIONS

_THINNEST = 1e-100  # a width that is not cut again
_LAST_DIGITS = 1e-14  # the same, relative to the ends


class Boxes(NamedTuple):
    """Boxes (n, k), each with what is assumed on it of the switches of a formula."""

    low: Array
    high: Array
    root: Index
    """The number of the first box, of which this is a part."""
    slots: Index
    values: Array

    @staticmethod
    def roots(low: Array, high: Array) -> Boxes:
        shape = len(low), ASSUMPTIONS
        return Boxes(low, high, np.arange(len(low)), np.full(shape, -1), np.zeros(shape))

    @property
    def divisible(self) -> Mask:
        """(n, k): which sides are long enough to cut."""
        least = np.maximum(_LAST_DIGITS * np.maximum(-self.low, self.high), _THINNEST)
        return self.high - self.low > least

    def halves(self, axis: Index, levels: Sequence[Array | None]) -> Boxes:
        """Cut each across its `axis`; an axis with `levels` is cut between two of them."""
        rows = np.arange(len(axis))
        end = 0.5 * self.low[rows, axis] + 0.5 * self.high[rows, axis]
        start = end.copy()
        for each in np.unique(axis):
            if (values := levels[each]) is not None:
                after = np.searchsorted(values, end[axis == each], side="right")
                end[axis == each], start[axis == each] = values[after - 1], values[after]
        both = joined([self, self])
        both.high[rows, axis], both.low[len(rows) + rows, axis] = end, start
        return both

    def cases(self, slot: Index, values: Array) -> Boxes:
        """A copy of each box for each of its `values` of a switch; NaN marks no case."""
        rows, columns = np.nonzero(values == values)
        boxes = rows_of(self, rows)
        free = np.arange(len(rows)), boxes.slots.argmin(1)
        boxes.slots[free], boxes.values[free] = slot[rows], values[rows, columns]
        return boxes

    def along(self, axis: int, edges: Array) -> Boxes:
        """Cut every box at some `edges` of one axis, which include its ends."""
        low = np.maximum(self.low[:, [axis]], edges[:-1])
        high = np.minimum(self.high[:, [axis]], edges[1:])
        flat = self.low[:, [axis]] == self.high[:, [axis]]
        rows, columns = np.nonzero((low < high) | (flat & (low == high)))
        boxes = rows_of(self, rows)
        boxes.low[:, axis], boxes.high[:, axis] = low[rows, columns], high[rows, columns]
        return boxes


Table = TypeVar("Table", bound=tuple)


def rows_of(table: Table, rows: Index | Mask | slice) -> Table:
    """Some rows of a named tuple of arrays, or of further such tuples."""
    return type(table)(*(rows_of(v, rows) if isinstance(v, tuple) else v[rows] for v in table))


def joined(tables: Sequence[Table]) -> Table:
    """The rows of several such tuples."""
    columns = zip(*tables, strict=True)
    return type(tables[0])(
        *(joined(v) if isinstance(v[0], tuple) else np.concatenate(v) for v in columns)
    )
