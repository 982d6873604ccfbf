"""Kinks and jumps: a box that one crosses is split into cases, each with a smooth formula.

A *switch* is the sign of a difference, or the whole part of a quantity. A *case* assumes one of its
values. The formula is then that of the case on the whole box, and the assumption becomes a `Limit`,
as a constraint of the region does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.interval import Interval
from optdesign.intervals.taylor import TaylorModel, choose

ASSUMPTIONS = 4
"""That one box can hold at a time."""
MOST_CASES = 3
"""Of one switch on one box; with more, the box is cut instead."""

_ROWS = 2**24  # a slot is the number of a switch times this, plus a row of its array


class Limit(NamedTuple):
    """On the part of each box that counts, `model` lies from `low` to `high`."""

    model: TaylorModel
    low: Array
    high: Array


class Cases:
    """The assumptions `slots`, `values` (boxes, ASSUMPTIONS) of some boxes, as formulas use them.

    A slot below 0 is free.
    """

    def __init__(self, slots: Index, values: Array) -> None:
        self._given, self.slots, self.values = slots, slots.copy(), values
        self.empty: Mask = np.zeros(len(slots), dtype=bool)
        """The boxes on which an assumption cannot hold."""
        self.open = np.zeros(len(slots), dtype=int)
        """How many switches are still undecided."""
        self.next_slot = np.full(len(slots), -1)
        self.next_values = np.full((len(slots), MOST_CASES), np.nan)
        """An undecided switch with few cases, and those cases."""
        self._limits: dict[int, Limit] = {}
        self._switches = 0

    @property
    def limits(self) -> list[Limit]:
        """The assumptions that cut off a part of some box."""
        return list(self._limits.values())

    def decide(self, quantity: TaylorModel, possible: Interval, rows: Index, kind: str) -> Interval:
        """Narrow the `possible` values (rows, boxes) of a switch by what is assumed of it.

        Rows with the same number in `rows` are the same switch. `kind` is "floor", "sign", or
        "side" for a sign that is never 0.
        """
        slots = self._switches * _ROWS + rows
        self._switches += 1
        decided = possible
        for column in np.flatnonzero((self._given // _ROWS == slots[0] // _ROWS).any(0)):
            held, value = self._given[:, column] == slots[:, None], self.values[:, column]
            self.empty |= (held & ((value < possible.low) | (value > possible.high))).any(0)
            needed = (held & (possible.low < possible.high)).any(0)
            self.slots[held.any(0) & ~needed, column] = -1
            decided = Interval(value).where(held, decided)
            if needed.any():
                model = quantity[held.argmax(0), np.arange(len(value))]
                self._limit(int(column), needed, model, value, kind)
        undecided = (decided.low < decided.high) & (rows == np.arange(len(rows)))[:, None]
        self.open += undecided.sum(0)
        few = undecided & (decided.high - decided.low < MOST_CASES)
        if (boxes := np.flatnonzero(few.any(0) & (self.next_slot < 0))).size:
            row = few.argmax(0)[boxes]
            stride = 2 if kind == "side" else 1
            cases = decided.low[row, boxes, None] + stride * np.arange(MOST_CASES)
            self.next_values[boxes] = np.where(
                cases <= decided.high[row, boxes, None], cases, np.nan
            )
            self.next_slot[boxes] = slots[row]
        return decided

    def _limit(self, column: int, needed: Mask, model: Any, value: Array, kind: str) -> None:
        low, high = value, value + 1
        if kind != "floor":
            low, high = np.where(value < 0, -np.inf, 0), np.where(value > 0, np.inf, 0)
        others: Any = (model, -np.inf, np.inf)
        others = self._limits.get(column, others)
        self._limits[column] = Limit(
            choose(needed, model, others[0]),
            np.where(needed, low, others[1]),
            np.where(needed, high, others[2]),
        )
