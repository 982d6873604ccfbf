"""Formulas as a list of elementary steps, and their enclosures over boxes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.intervals import functions
from optdesign.intervals.interval import ZERO, Interval
from optdesign.intervals.switches import ZERO_NAME, Cases, Surface, surfaces_of
from optdesign.intervals.taylor import Enclosure, TaylorModel, choose
from optdesign.intervals.vanishing import PRODUCTS, QUOTIENTS, Vanishing

_CONDITIONS = ("Below", "AtMost", "Same", "Both", "Either")
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply}
_FUNCTION_COST = 5  # in products


class Formulas:
    """Steps that lead from `inputs` and constants to `outputs`.

    Parameters
    ----------
    steps
        For each name, in the order of computing, an operation and the names of its operands.
    arithmetic
        The constants, and each function on plain numbers.
    """

    def __init__(
        self,
        steps: Mapping[str, tuple[str, tuple[str, ...]]],
        arithmetic: Mapping[str, Any],
        inputs: Sequence[str],
        outputs: Sequence[str],
    ) -> None:
        needed = set(outputs)
        for name in reversed(list(steps)):
            needed.update(steps[name][1] if name in needed else ())
        self.steps = {name: step for name, step in steps.items() if name in needed}
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.arithmetic = {**arithmetic, **_ARITHMETIC, ZERO_NAME: 0.0}
        self.constants = {name: v for name, v in self.arithmetic.items() if not callable(v)}
        self.reach: dict[str, frozenset[int]] = {name: frozenset() for name in self.constants}
        """The inputs on which each value depends."""
        self.reach |= {name: frozenset([i]) for i, name in enumerate(inputs)}
        for name, (_, operands) in self.steps.items():
            self.reach[name] = frozenset().union(*(self.reach[each] for each in operands))

    def __call__(self, inputs: Sequence[Enclosure], cases: Cases | None = None) -> list[Enclosure]:
        """Enclose the outputs. An input is a Taylor model, or exact numbers as an `Interval`."""
        return _Evaluation(self, inputs, cases).outputs()

    def number(self, name: str, known: dict[str, Array]) -> Any:
        """A value in plain numbers, from the `known` inputs, which gain the steps on the way."""
        if name not in known and name not in self.constants:
            operation, operands = self.steps[name]
            args = [self.number(each, known) for each in operands]
            known[name] = self.arithmetic[operation](*args)
        return known.get(name, self.constants.get(name))

    @cached_property
    def used(self) -> frozenset[int]:
        """The inputs on which an output depends."""
        return frozenset().union(*(self.reach[name] for name in self.outputs))

    def cost(self, varying: Sequence[int]) -> int:
        """The work on the steps that depend on some inputs, in products."""
        return sum(
            1 if operation in ("+", "-", *PRODUCTS) else _FUNCTION_COST
            for name, (operation, _) in self.steps.items()
            if not self.reach[name].isdisjoint(varying)
        )

    @property
    def total_cost(self) -> int:
        """The work when all the inputs vary."""
        return self.cost(range(len(self.inputs)))

    def degrees(self, together: Sequence[int]) -> list[float]:
        """The degree of each output as a polynomial in some inputs; infinite if it is none."""
        found = {name: float(i in together) for i, name in enumerate(self.inputs)}
        for name, (operation, operands) in self.steps.items():
            first, *rest = (found.get(each, 0.0) for each in operands)
            exponent = self.constants.get(operands[-1], np.nan)
            if not first + sum(rest):
                found[name] = 0.0
            elif operation in ("+", "-") or (operation == "Choose" and not first):
                found[name] = max(first, *rest)
            elif operation in PRODUCTS or (operation == "divide" and not rest[0]):
                found[name] = first + rest[0]
            elif operation == "power" and exponent > 0 and exponent % 1 == 0:
                found[name] = first * exponent
            else:
                found[name] = np.inf
        return [found.get(name, 0.0) for name in self.outputs]

    @cached_property
    def surfaces(self) -> dict[tuple[str, str], Surface]:
        """That of each pair of values that is compared."""
        return surfaces_of(self.steps, self.constants)


class _Evaluation:
    """One pass through the steps."""

    def __init__(
        self, formulas: Formulas, inputs: Sequence[Enclosure], cases: Cases | None
    ) -> None:
        self._formulas, self._inputs, self._cases = formulas, inputs, cases
        self._values: dict[str, Any] = {n: Interval(v) for n, v in formulas.constants.items()}
        self._values |= zip(formulas.inputs, inputs, strict=True)
        self._numbers = {name: value.range.low for name, value in self._values.items()}
        self._signs: dict[tuple[str, str], Interval] = {}
        self._vanishing = Vanishing(formulas.steps, lambda name: self._values[name].range)

    def outputs(self) -> list[Enclosure]:
        values = self._values
        for name, (operation, operands) in self._formulas.steps.items():
            values[name] = self._step(name, operation, operands)
            if operation in PRODUCTS or operation in QUOTIENTS:
                self._remove_singularity(name, operation, operands)
        return [values[name] for name in self._formulas.outputs]

    def _step(self, name: str, operation: str, operands: tuple[str, ...]) -> Enclosure:
        args = [self._values[each] for each in operands]
        if operation in ("+", "-"):
            return args[0] + args[1] if operation == "+" else args[0] - args[1]
        if operation in PRODUCTS:
            return functions.square(args[0]) if operands[0] == operands[1] else args[0] * args[1]
        if operation in QUOTIENTS:
            return functions.divide(*args)
        if operation == "Choose":
            return _either_or(_truth(args[0]), args[1], args[2], args)
        if operation in ("Smaller", "Larger", "Magnitude"):
            return self._kink(operation, operands)
        if operation not in (*_CONDITIONS, "Sign", "Floor", "Quotient"):
            return functions.smooth(operation, args)
        if (basis := _basis_of(args)) is None:
            return self._at_points(name)
        return TaylorModel.constant(basis, self._jump(name, operation, operands), args)

    def _remove_singularity(self, name: str, operation: str, operands: tuple[str, ...]) -> None:
        value = self._values[name]
        if np.isfinite(span := value.range.magnitude).all():
            return
        args = [self._values[each] for each in operands]
        limit = self._vanishing.enclose(name).meet(value.range)
        if operation == "Ratio":  # which is 0 where both of its parts are
            limit = ZERO.where(args[0].range.is_zero, limit.hull(ZERO))
        for position, operand in enumerate(operands if operation in PRODUCTS else ()):
            is_condition = self._formulas.steps.get(operand, ("",))[0] in _CONDITIONS
            if is_condition or (position == 0 and operation != "*"):  # these make the product 0
                limit = ZERO.where(args[position].range.is_zero, limit)
        self._values[name] = choose(np.isfinite(span), value, _between(limit, args))

    def _at_points(self, name: str) -> Interval:
        """At exact inputs, a condition is decided as the computer decides it."""
        value = self._formulas.number(name, self._numbers)
        return Interval(np.fmax(value, -np.inf), np.fmin(value, np.inf))

    def _kink(self, operation: str, operands: tuple[str, ...]) -> Enclosure:
        a = self._values[operands[0]]
        b = self._values[operands[1]] if operands[1:] else -a
        pick = np.minimum if operation == "Smaller" else np.maximum
        known = Interval(pick(a.range.low, b.range.low), pick(a.range.high, b.range.high))
        known = abs(a.range) if operation == "Magnitude" else known
        if _basis_of([a, b]) is None:
            return known
        sign = self._sign(*(*operands, ZERO_NAME)[:2])
        sign = -sign if operation == "Smaller" else sign
        first = Interval(1.0 * (sign.low >= 0), 1.0 * ((sign.low >= 0) | (sign.high > 0)))
        return _either_or(first, a, b, [a, b]).within(known)

    def _jump(self, name: str, operation: str, operands: tuple[str, ...]) -> Interval:
        args = [self._values[each] for each in operands]
        if operation in ("Both", "Either"):
            a, b, pick = *map(_truth, args), np.minimum if operation == "Both" else np.maximum
            return Interval(pick(a.low, b.low), pick(a.high, b.high))
        if operation in ("Floor", "Quotient"):
            quantity = args[0] if operation == "Floor" else functions.divide(*args)
            whole = Interval(np.floor(quantity.range.low), np.floor(quantity.range.high))
            return self._decided(quantity, whole, operands, "floor")
        sign = self._sign(*(*operands, ZERO_NAME)[:2])
        if operation == "Sign":
            return sign
        if operation == "Same":
            return Interval(1.0 * sign.is_zero, 1.0 * sign.has_zero)
        holds = np.less if operation == "Below" else np.less_equal
        return Interval(1.0 * holds(sign.high, 0), 1.0 * holds(sign.low, 0))

    def _sign(self, first: str, second: str) -> Interval:
        """That of first − second. A tie counts as one side, unless some step tells it from both."""
        pair, direction, tie = self._formulas.surfaces[first, second]
        if pair not in self._signs:
            difference = self._values[pair[0]] - self._values[pair[1]]
            span, kind = difference.range, "side" if tie else "sign"
            low, high = (np.where(end == 0, tie, np.sign(end)) for end in (span.low, span.high))
            self._signs[pair] = self._decided(difference, Interval(low, high), pair, kind)
        return self._signs[pair] if direction > 0 else -self._signs[pair]

    def _decided(
        self, quantity: Any, possible: Interval, operands: Sequence[str], kind: str
    ) -> Interval:
        if self._cases is None or isinstance(quantity, Interval):
            return possible
        return self._cases.decide(quantity, possible, self._rows(operands, len(possible.low)), kind)

    def _rows(self, operands: Sequence[str], count: int) -> Index:
        """For each row of a switch, the first row at which its inputs are the same."""
        reach = frozenset().union(*(self._formulas.reach[each] for each in operands))
        spans = [self._inputs[i].range for i in sorted(reach)]
        columns = [span.low for span in spans if span.low.ndim == 2 and len(span.low) > 1]
        if not columns:
            return np.zeros(count, dtype=int)
        _, first, which = np.unique(
            np.hstack(columns), axis=0, return_index=True, return_inverse=True
        )
        return first[which.ravel()]


def _basis_of(values: Sequence[Enclosure]) -> Any:
    return next((value.basis for value in values if isinstance(value, TaylorModel)), None)


def _between(span: Interval, causes: Sequence[Enclosure]) -> Enclosure:
    """Any function with this range: a Taylor model if one of its `causes` is."""
    basis = _basis_of(causes)
    return span if basis is None else TaylorModel.constant(basis, span, causes)


def _truth(value: Enclosure) -> Interval:
    """1 where a value is not 0, as a condition reads it."""
    return Interval(1.0 * ~value.range.has_zero, 1.0 * ~value.range.is_zero)


def _either_or(truth: Interval, yes: Enclosure, no: Enclosure, causes: Sequence[Enclosure]) -> Any:
    chosen = choose(truth.low == 1, yes, no)
    if not (undecided := truth.low < truth.high).any():
        return chosen
    return choose(undecided, _between(yes.range.hull(no.range), causes), chosen)
