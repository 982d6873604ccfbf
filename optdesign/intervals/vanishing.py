"""Removable singularities: enclosures of 0 × ∞ and 0 / 0, from the orders at which parts vanish.

Near the zero of a quantity u, a value is written as g × |u|^α with g in an interval. Products add
the orders α, a function that passes through 0 keeps them by the mean value theorem, and a logarithm
counts as a tiny negative order. Where no negative order is left, the value is bounded. That settles
x^h × log(x), sin(x) / x and exp(−1/x) / x². It does not see two terms cancel, as in 1 − cos(x).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from operator import xor
from typing import Any, NamedTuple

import numpy as np

from optdesign.intervals import ranges
from optdesign.intervals.functions import SERIES
from optdesign.intervals.interval import ONE, TINY, ZERO, Interval

PRODUCTS = ("*", "fade", "swamp", "Chain")
QUOTIENTS = ("divide", "Ratio", "Relative")

_THROUGH_ZERO = ("Sin", "Expm1", "Log1p", "Tanh", "Atan", "Asin", "Sinh", "Asinh", "Atanh", "Erf")
# Each of these is at most 3 exp(−rate × |z|).
_BELLS = {"Dlogis": 1, "Dnorm": 1, "ProbitWeight": 1, "LogitWeight": 0.5, "CloglogWeight": 0.5}
_BELL_HEIGHT = Interval(0.0, 3.0)
_DECAY = 8  # exp(−y) is at most (n/e)ⁿ / yⁿ for this n
_DECAY_HEIGHT = Interval(0.0, 5629.0)
_MOST_LOG_ORDER = 0.25  # the negative order that stands for a logarithm
_ORDER_ROUNDING = Interval(1 - 1e-9, 1 + 1e-9)  # orders are added as plain numbers


class Term(NamedTuple):
    """factor × Π |u|^order × Π sign(u), over the steps u in `orders` and where `odd` is true."""

    factor: Interval
    orders: Mapping[str, Interval] = {}
    odd: Mapping[str, Any] = {}

    def times(self, other: Term) -> Term:
        odd = _merged(xor, self.odd, other.odd, False)
        return Term(self.factor * other.factor, _added(self.orders, other.orders), odd)

    def inverse(self) -> Term:
        return Term(1 / self.factor, _scaled(self.orders, -ONE), self.odd)

    def size_to(self, exponent: Interval) -> Term:
        """A power of the absolute value."""
        return Term(abs(self.factor) ** exponent, _scaled(self.orders, exponent))

    def where(self, chosen: Any, other: Term) -> Term:
        orders = _merged(lambda x, y: x.where(chosen, y), self.orders, other.orders, ZERO)
        odd = _merged(lambda x, y: np.where(chosen, x, y), self.odd, other.odd, False)
        return Term(self.factor.where(chosen, other.factor), orders, odd)


class Logarithm(NamedTuple):
    """constant + Σ slope × log |u|."""

    constant: Interval
    slopes: Mapping[str, Interval] = {}

    def times(self, factor: Interval) -> Logarithm:
        return Logarithm(self.constant * factor, _scaled(self.slopes, factor))


class Vanishing:
    """Looks into `steps`, which map a name to an operation and the names of its operands."""

    def __init__(
        self, steps: Mapping[str, tuple[str, tuple[str, ...]]], range_of: Callable[[str], Interval]
    ) -> None:
        self._steps, self._range = steps, range_of
        self._terms: dict[str, Term] = {}

    def enclose(self, name: str) -> Interval:
        """The range of a product or a quotient, with its limits."""
        return self._value(self._term(name)) * _ORDER_ROUNDING

    def _value(self, term: Term) -> Interval:
        value = term.factor
        for u, order in term.orders.items():
            value = value * abs(self._range(u)) ** order
        for u, odd in term.odd.items():
            span = self._range(u)
            sign = Interval(np.where(span.low < 0, -1.0, 1.0), np.where(span.high < 0, -1.0, 1.0))
            value = value * sign.where(odd, ONE)
        return value

    def _term(self, name: str) -> Term:
        if name not in self._terms:
            span = self._range(name)
            # What has underflowed may lie within TINY of 0.
            plain = (abs(span).low > TINY) & np.isfinite(span.magnitude)
            term = Term(span)
            if not plain.all():
                itself = Term(ONE, {name: ONE}, {name: True})
                term = term.where(plain, self._taken_apart(name, itself))
            self._terms[name] = term
        return self._terms[name]

    def _taken_apart(self, name: str, itself: Term) -> Term:
        operation, operands = self._steps.get(name, ("", ()))
        if operation in PRODUCTS:
            return self._term(operands[0]).times(self._term(operands[1]))
        if operation in QUOTIENTS:
            return self._term(operands[0]).times(self._term(operands[1]).inverse())
        if operation in ("sqrt", "Magnitude"):
            return self._term(operands[0]).size_to(Interval(0.5) if operation == "sqrt" else ONE)
        if operation == "power":
            base, exponent = self._term(operands[0]), self._range(operands[1])
            size = base.size_to(exponent)
            # A negative base under some whole exponent may give either sign.
            signed = Term(Interval(np.where(self._range(name).low < 0, -1.0, 1.0), 1.0))
            exact = (exponent.low == exponent.high) & (exponent.low % 2 == 1)
            odd_power = Term(base.factor**exponent, size.orders, base.odd)
            return odd_power.where(exact, size.times(signed))
        if operation in _THROUGH_ZERO:
            inner = self._range(operands[0])
            slope = SERIES[operation](inner.hull(ZERO), 1)[1]
            return self._term(operands[0]).times(Term(slope)).where(inner.has_zero, itself)
        if operation in ("Exp", "Plogis", "Pnorm", *_BELLS):
            return self._tail(operation, operands[0])
        if (logarithm := self._logarithm(name)).slopes:
            bounded = np.isfinite(self._range(name).magnitude)
            return itself.where(bounded, self._slowly_growing(logarithm))
        if operation in ("+", "-"):
            first, second = map(self._term, operands)
            return self._sum(first, second, operation == "-", itself)
        return itself

    def _tail(self, operation: str, z: str) -> Term:
        span = self._range(z)
        if operation in _BELLS:
            rate = np.where(-span.low > span.high, 1.0, -1.0) * _BELLS[operation]
            return self._exponential(z, Interval(rate)).times(Term(_BELL_HEIGHT))
        rest = {"Exp": ONE, "Plogis": ranges.plogis(-span), "Pnorm": _BELL_HEIGHT}[operation]
        return self._exponential(z, ONE).times(Term(rest))

    def _exponential(self, z: str, rate: Interval) -> Term:
        """exp(rate × z): a power where z is a logarithm, and below any power where z has a pole."""
        logarithm, span = self._logarithm(z).times(rate), self._range(z) * rate
        term = Term(ranges.exp(logarithm.constant), logarithm.slopes)
        if not (pole := np.isinf(logarithm.constant.low) & (span.high < 0)).any():
            return term
        decay = self._term(z).times(Term(rate)).size_to(Interval(-_DECAY))
        return decay.times(Term(_DECAY_HEIGHT)).where(pole, term)

    def _logarithm(self, name: str) -> Logarithm:
        span, (operation, operands) = self._range(name), self._steps.get(name, ("", ()))
        if np.isfinite(span.magnitude).all():
            return Logarithm(span)
        if operation in ("Log", "Log1mExp"):
            term = self._term(operands[0])
            if operation == "Log1mExp":
                term = term.times(Term(ranges.exp(self._range(operands[0]).hull(ZERO))))
            return Logarithm(ranges.log(abs(term.factor)), term.orders)
        if operation == "LogPlogis":
            inner, rest = self._logarithm(operands[0]), ranges.log_plogis(-self._range(operands[0]))
            return Logarithm(inner.constant + rest, inner.slopes)
        if operation not in ("+", "-", "divide", *PRODUCTS):
            return Logarithm(span)
        a, b = map(self._logarithm, operands)
        if operation in ("+", "-"):
            b = b if operation == "+" else b.times(-ONE)
            return Logarithm(a.constant + b.constant, _added(a.slopes, b.slopes))
        if not b.slopes:
            return a.times(1 / b.constant if operation == "divide" else b.constant)
        return b.times(a.constant) if not a.slopes and operation != "divide" else Logarithm(span)

    def _slowly_growing(self, logarithm: Logarithm) -> Term:
        """For u up to U, |log u| is at most max(|log U|, 1/ε) × (U/u)^ε."""
        size, scale, orders = abs(logarithm.constant), ONE, {}
        for u, slope in logarithm.slopes.items():
            top = Interval(np.maximum(self._range(u).magnitude, TINY))
            height = np.maximum(ranges.log(top).magnitude, 1 / _MOST_LOG_ORDER)
            order = np.where(slope.is_zero, 0, 1 / height)
            size, scale = size + abs(slope) * height, scale * top ** Interval(order)
            orders[u] = Interval(-order)
        bound = (size * scale).high
        return Term(Interval(-bound, bound), orders)

    def _sum(self, a: Term, b: Term, minus: bool, itself: Term) -> Term:
        """Take the lowest orders out of both terms; if there are none, the sum is its own unit."""
        lowest = _merged(lambda x, y: Interval(np.minimum(x.low, y.low)), a.orders, b.orders, ZERO)
        shared: Any = False
        for order in lowest.values():
            shared = shared | (order.low != 0)
        odd = {u: order.low % 2 == 1 for u, order in lowest.items()}
        common = Term(ONE, lowest, odd).inverse()
        first, second = self._value(a.times(common)), self._value(b.times(common))
        return Term(first - second if minus else first + second, lowest, odd).where(shared, itself)


def _merged(
    combine: Callable[[Any, Any], Any], a: Mapping[str, Any], b: Mapping[str, Any], missing: Any
) -> dict[str, Any]:
    """Combine two mappings key by key."""
    return {u: combine(a.get(u, missing), b.get(u, missing)) for u in {**a, **b}}


def _added(a: Mapping[str, Interval], b: Mapping[str, Interval]) -> dict[str, Interval]:
    return _merged(lambda x, y: Interval(x.low + y.low, x.high + y.high), a, b, ZERO)


def _scaled(orders: Mapping[str, Interval], factor: Interval) -> dict[str, Interval]:
    scaled = {}
    for u, order in orders.items():
        corners = np.broadcast_arrays(
            *(x * y for x in (order.low, order.high) for y in (factor.low, factor.high))
        )
        product = Interval(np.min(corners, axis=0), np.max(corners, axis=0))
        scaled[u] = ZERO.where(order.is_zero, product)
    return scaled
