"""Evaluate a constraint as it was typed, one operation after another.

This reading decides what is allowed. It shares nothing with the pieces on which the search moves,
so it can check the search. Truth has three values, as in R: 1, 0, and NaN where it is undefined.

Each number carries the sum of the sizes of what it was computed from, as in a running error
analysis (Wilkinson, Rounding Errors in Algebraic Processes, 1963). That tells a tie from a
difference, so that the levels 0.1 and 0.2 add up to 0.3, and to neither more nor less.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, or_zero
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.parse import functions
from optdesign.symbolic.parse.syntax import Node

TIE = 1e-13
"""Numbers that differ by less than this share of their sizes are the same decimal."""
_WIDEST_TIE = 0.25  # whole numbers are never tied, however large
NEAR_ZERO = 1e-3
"""A coordinate has at least the rounding error of a number that is this share of its interval."""
_BOUND_SLACK = 1e-6  # a bound such as x <= 5 is as firm as the end of an interval
_PROBE = 1e-7  # the relative step by which a function's effect on a size is measured
_PLAIN_FUNCTIONS = {"log2": np.log2, "log10": np.log10}


class _Number(NamedTuple):
    value: Any
    size: Any
    """Rounding can have changed the value by a few units in the last place of this."""
    moving: Any
    """The part of the size that comes from continuous factors, without passing a jump."""


def _exact(value: Any) -> _Number:
    return _Number(value, np.abs(value), 0.0)


class Reading:
    """The truth of conditions at some points.

    Parameters
    ----------
    columns
        The values of each factor; for text levels, their numbers in `words`.
    spans
        The length of the interval of each continuous factor.
    slack
        The share of its size by which a continuous factor may miss an equality, or an inequality
        that is not strict. With 0 they are plain comparisons of floats.
    """

    def __init__(
        self,
        columns: Mapping[str, Array],
        words: Mapping[str, int],
        spans: Mapping[str, float],
        slack: float,
    ) -> None:
        self._columns, self._words, self._spans, self._slack = columns, words, spans, slack

    def truth(self, node: Node, wanted: int = 1) -> Any:
        """1, 0 or NaN. The slack favours true if `wanted` is 1, false if −1, and neither if 0."""
        if node.kind == "not":
            return 1 - self.truth(node.args[0], -wanted)
        if node.kind in ("and", "or"):
            return _join(node.kind, [self.truth(arg, wanted) for arg in node.args])
        if node.kind == "in":
            first, *options = node.args
            return _join("or", [self._compare(first, "==", each, wanted) for each in options])
        if node.kind == "comparison":
            links = zip(node.args, node.operators, node.args[1:], strict=False)
            return _join("and", [self._compare(a, sign.text, b, wanted) for a, sign, b in links])
        if node.function == "ifelse":
            test, yes, no = node.ifelse_arguments()
            return _choose(self.truth(test, 0), self.truth(yes, wanted), self.truth(no, wanted))
        if node.function == "I":
            return self.truth(node.args[0], wanted)
        if node.function == "xor":
            return np.abs(self.truth(node.args[0], 0) - self.truth(node.args[1], 0))
        return np.abs(np.sign(self._number(node).value))

    def value(self, node: Node) -> Any:
        """The value of a formula, in which a condition is worth 1 or 0."""
        return self._number(node).value

    def _compare(self, left: Node, sign: str, right: Node, wanted: int) -> Any:
        if sign in (">", ">="):
            return self._compare(right, sign.replace(">", "<"), left, wanted)
        if sign in ("<", "!="):  # the negation of a closed condition
            return 1 - self._compare(right, "<=" if sign == "<" else "==", left, -wanted)
        a, b = self._number(left), self._number(right)
        gap, moving = np.where(a.value == b.value, 0, a.value - b.value), a.moving + b.moving
        tie = np.minimum(TIE * or_zero(a.size + b.size), _WIDEST_TIE)
        is_bound = {_unsigned(left).kind, _unsigned(right).kind} == {"name", "number"}
        allowance: Any = 0.0
        if self._slack and wanted > 0:
            slack = min(self._slack, _BOUND_SLACK) if is_bound else self._slack
            allowance = slack * or_zero(moving) + (0 if is_bound else 10 * tie)
        elif self._slack and wanted == 0 and sign == "==" and not is_bound:
            allowance = 10 * tie
        allowance = np.where(moving > 0, allowance, tie)
        holds = (np.abs(gap) if sign == "==" else gap) <= allowance
        return np.where(np.isnan(gap), np.nan, holds)

    def _number(self, node: Node) -> _Number:
        text = node.token.text
        match node.kind:
            case "number":
                return _exact(np.float64(text))
            case "truth":
                return _exact(np.float64(text.upper() == "TRUE"))
            case "string":
                return _exact(np.float64(self._words[text]))
            case "name" if text in self._spans:
                size = np.abs(self._columns[text])
                return _Number(self._columns[text], size + NEAR_ZERO * self._spans[text], size)
            case "name":
                return _exact(self._columns.get(text, np.float64(np.pi)))
            case "negative":
                value, size, moving = self._number(node.args[0])
                return _Number(-value, size, moving)
            case "sum" | "product" | "binary":
                total = self._number(node.args[0])
                for operator, arg in zip(node.operators, node.args[1:], strict=True):
                    total = _operate(operator.text, total, self._number(arg))
                return total
            case "call" if node.function != "xor":
                return self._call(node)
        return _exact(self.truth(node, 0))

    def _call(self, node: Node) -> _Number:
        if node.function == "ifelse":
            test, *branches = node.ifelse_arguments()
            chosen, (yes, no) = self.truth(test, 0), map(self._number, branches)
            return _Number(*(_choose(chosen, a, b) for a, b in zip(yes, no, strict=True)))
        args = [self._number(arg) for arg in node.args]
        match node.function:
            case "floor":
                return _floor(args[0])
            case "ceiling":
                return _exact(-_floor(args[0]._replace(value=-args[0].value)).value)
            case "sign":
                tied = np.abs(args[0].value) <= _tie_of_levels(args[0])
                return _exact(np.where(tied, 0, np.sign(args[0].value)))
        return _apply(_function(str(node.function), len(args), node.keywords), args)


def _unsigned(node: Node) -> Node:
    return node.args[0] if node.kind == "negative" else node


def _join(kind: str, parts: list[Any]) -> Any:
    """One false settles "and", and one true settles "or", even beside an undefined part."""
    strict, lenient = (np.minimum, np.fmin) if kind == "and" else (np.maximum, np.fmax)
    known = reduce(lenient, parts)
    return np.where(known == (kind == "or"), known, reduce(strict, parts))


def _choose(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test == 1, yes, no))


def _tie_of_levels(number: _Number) -> Any:
    return np.where(number.moving > 0, 0, np.minimum(TIE * or_zero(number.size), _WIDEST_TIE))


def _floor(number: _Number) -> _Number:
    return _exact(np.floor(number.value + _tie_of_levels(number)))


def _operate(operator: str, a: _Number, b: _Number) -> _Number:
    match operator:
        case "+" | "-":
            value = a.value + b.value if operator == "+" else a.value - b.value
            return _Number(value, a.size + b.size, a.moving + b.moving)
        case "*":  # 0 × ∞ is 0, as in x * log(x)
            vanishes = ((a.value == 0) & np.isinf(b.value)) | ((b.value == 0) & np.isinf(a.value))
            return _linearised(np.where(vanishes, 0, a.value * b.value), (b.value, a), (a.value, b))
        case "/":
            value = a.value / b.value
            return _linearised(value, (1 / b.value, a), (value / b.value, b))
        case "%/%":
            return _floor(_operate("/", a, b))
        case "%%":
            return _operate("-", a, _operate("*", b, _operate("%/%", a, b)))
    return _apply(np.power, [a, b])


def _linearised(value: Any, *terms: tuple[Any, _Number]) -> _Number:
    """A value, from its slope in each of its arguments."""
    size = sum(or_zero(np.abs(slope) * arg.size) for slope, arg in terms)
    return _Number(value, size, sum(or_zero(np.abs(slope) * arg.moving) for slope, arg in terms))


def _apply(function: Callable[..., Any], args: list[_Number]) -> _Number:
    values = [arg.value for arg in args]
    value, terms = function(*values), []
    for i, arg in enumerate(args):
        step = _PROBE * arg.size
        moved = function(*values[:i], values[i] + step, *values[i + 1 :])
        terms.append(((moved - value) / step, arg))
    _, size, moving = _linearised(value, *terms)
    return _Number(value, size + np.abs(value), moving)


@cache
def _function(name: str, count: int, keywords: tuple[str, ...]) -> Callable[..., Any]:
    """A function of the formula language, on arrays."""
    if name in _PLAIN_FUNCTIONS:
        return _PLAIN_FUNCTIONS[name]
    inputs, unnamed = [sp.Dummy() for _ in range(count)], count - len(keywords)
    named = dict(zip(keywords, inputs[unnamed:], strict=True))
    run = Program([functions.call(name, inputs[:unnamed], named)], inputs, []).run
    return lambda *values: run(values, (), [None])[0]
