"""Kinks and jumps: a box that one crosses is split into cases, each with a smooth formula.

A *switch* is the sign of a difference, or the whole part of a quantity. A *case* assumes one of its
values. The formula is then that of the case on the whole box, and the assumption becomes a `Limit`,
as a constraint of the region does.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.interval import Interval
from optdesign.intervals.taylor import TaylorModel, choose

ASSUMPTIONS = 4
"""That one box can hold at a time."""
MOST_CASES = 3
"""Of one switch on one box; with more, the box is cut instead."""

ZERO_NAME = "0"
"""The other side of a function that turns where its operand is 0."""

# The sign of first − second with which each function counts a tie; None where it is continuous.
_TIES: dict[str, int | None] = {"Below": 1, "AtMost": -1, "Same": 0, "Sign": 0}
_TIES |= dict.fromkeys(("Smaller", "Larger", "Magnitude"))
_ROWS = 2**24  # a slot is the number of a switch times this, plus a row of its array


class Surface(NamedTuple):
    """A difference has the sign of that of the `pair`, times `direction`."""

    pair: tuple[str, str]
    direction: int
    tie: int
    """The sign that stands for the pair's being equal."""


def surfaces_of(
    steps: Mapping[str, tuple[str, tuple[str, ...]]], constants: Mapping[str, float]
) -> dict[tuple[str, str], Surface]:
    """Find the comparisons that are one switch, as x > c, c - x < 0 and pmax(x - c, 0) are."""
    sums = {name: {"": Fraction(v)} for name, v in constants.items() if np.isfinite(v)}

    def combined(*terms: tuple[Fraction | int, str]) -> dict[str, Fraction]:
        total: dict[str, Fraction] = {}
        for factor, name in terms:
            for part, multiple in sums.get(name, {name: Fraction(1)}).items():
                total[part] = total.get(part, 0) + factor * multiple
        return {part: multiple for part, multiple in sorted(total.items()) if multiple}

    first: dict[Any, tuple[tuple[str, str], int]] = {}
    found, ties = {}, dict[tuple[str, str], int]()
    for name, (operation, operands) in steps.items():
        a, b = (*operands, ZERO_NAME)[:2]
        if operation in ("+", "-"):
            sums[name] = combined((1, a), (1 if operation == "+" else -1, b))
        elif operation == "*" and a in constants and a in sums:
            sums[name] = combined((sums[a][""], b))
        elif operation in _TIES:
            terms = combined((1, a), (-1, b)) or {"": Fraction(0)}
            lead = [*terms.values()][-1] or 1
            key, sign = tuple((part, v / lead) for part, v in terms.items()), 1 if lead > 0 else -1
            pair, its_sign = first.setdefault(key, ((a, b), sign))
            found[a, b] = pair, sign * its_sign
            if (tie := _TIES[operation]) is not None:
                side = tie * sign * its_sign
                ties[pair] = side if ties.get(pair, side) == side else 0
    return {each: Surface(pair, sign, ties.get(pair, 1)) for each, (pair, sign) in found.items()}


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
            in_range = cases <= decided.high[row, boxes, None]
            self.next_values[boxes] = np.where(in_range, cases, np.nan)
            self.next_slot[boxes] = slots[row]
        return decided

    def _limit(self, column: int, needed: Mask, model: Any, value: Array, kind: str) -> None:
        low, high = value, value + 1
        if kind != "floor":
            low, high = np.where(value < 0, -np.inf, 0), np.where(value > 0, np.inf, 0)
        others: Any = (model, -np.inf, np.inf)
        others = self._limits.get(column, others)
        low, high = np.where(needed, low, others[1]), np.where(needed, high, others[2])
        self._limits[column] = Limit(choose(needed, model, others[0]), low, high)
