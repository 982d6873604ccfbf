"""Arrays of intervals, rounded outward (Moore, Kearfott and Cloud, Interval Analysis, 2009).

An interval holds every value that a function takes where it is defined. Whatever is unknown, NaN
included, becomes the whole line. Rounding is relative, so an exact 0 and a known sign survive.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Mask, or_zero

UNIT = 2.0**-53
"""The relative error of one rounded operation."""
TINY = 1e-280
"""More than any error that underflow can cause."""
LIBRARY = 16 * UNIT
"""The error allowed to NumPy's elementary functions, which are documented to keep within 4 ulp."""

SQUARABLE = 1e150
"""To this size an entry is cut before a factorisation, whose result need not be accurate."""
_ARITHMETIC = 3 * UNIT  # one rounding, and that of the widening itself
_LARGEST = np.finfo(float).max / 2


class Interval:
    """The numbers from `low` to `high`, for each entry of an array."""

    __slots__ = ("high", "low")
    __array_ufunc__ = None  # so that an array on the left defers to this class

    def __init__(self, low: Any, high: Any = None) -> None:
        self.low: Array = np.asarray(low, dtype=float)
        self.high: Array = self.low if high is None else np.asarray(high, dtype=float)

    @staticmethod
    def outward(low: Any, high: Any, error: float = _ARITHMETIC, slack: Any = None) -> Interval:
        """Widen ends that were computed with a relative `error`, and an absolute `slack`."""
        low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
        low, high = low - error * np.abs(low), high + error * np.abs(high)
        if slack is not None:
            low, high = low - slack, high + slack
        return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))

    @staticmethod
    def around(middle: Any, radius: Any) -> Interval:
        """From middle − radius to middle + radius."""
        return Interval.outward(middle - radius, middle + radius)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.low[index], self.high[index])

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"

    @property
    def range(self) -> Interval:
        """Itself, as a Taylor model has a range."""
        return self

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def is_zero(self) -> Mask:
        """Where it holds nothing but 0."""
        return (self.low == 0) & (self.high == 0)

    @property
    def has_zero(self) -> Mask:
        """Where it holds 0."""
        return (self.low <= 0) & (self.high >= 0)

    def ball(self) -> tuple[Array, Array]:
        """A finite middle, and a radius around it that holds the interval."""
        middle = 0.5 * self.low + 0.5 * self.high
        middle = or_zero(middle)
        return middle, np.maximum(self.high - middle, middle - self.low) * (1 + _ARITHMETIC)

    def within(self, low: Any = -np.inf, high: Any = np.inf) -> Interval:
        """Use the knowledge that the value lies between two numbers."""
        lower = np.minimum(np.maximum(self.low, low), high)
        return Interval(lower, np.maximum(np.minimum(self.high, high), low))

    def meet(self, other: Interval) -> Interval:
        """The part common to two enclosures of the same value."""
        return self.within(other.low, other.high)

    def hull(self, other: Interval) -> Interval:
        """The least interval that holds both."""
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def where(self, chosen: Any, other: Interval) -> Interval:
        """This where `chosen`, and the other elsewhere."""
        return Interval(
            np.where(chosen, self.low, other.low), np.where(chosen, self.high, other.high)
        )

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0), self.magnitude)

    def __add__(self, other: Any) -> Interval:
        if (other := _operand(other)) is None:
            return NotImplemented
        return Interval.outward(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> Interval:
        return self + -other

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    def __mul__(self, other: Any) -> Interval:
        if (other := _operand(other)) is None:
            return NotImplemented
        return _corners(np.multiply, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Interval:
        if (other := _operand(other)) is None:
            return NotImplemented
        if not (pole := other.has_zero).any():
            return _corners(np.divide, self, other)
        # An end at 0 is approached from inside, which the sign of the zero tells to the division.
        ends = Interval(other.low + 0.0, -(0.0 - other.high))
        one_sided = ~pole | ((other.low == 0) != (other.high == 0))
        return _corners(np.divide, self, ends).where(one_sided, EVERYTHING)

    def __rtruediv__(self, other: Any) -> Interval:
        return Interval(other) / self

    def square(self) -> Interval:
        """The square, which knows that its factors are equal."""
        size = abs(self)
        return size * size

    def __pow__(self, exponent: Any) -> Interval:
        """A negative base counts under the whole numbers among the exponents."""
        exponent = _operand(exponent)
        result = _power(self.within(0), exponent).where(self.high >= 0, EVERYTHING)
        first, last = np.ceil(exponent.low), np.floor(exponent.high)
        if not (negative := (first <= last) & (self.low < 0)).any():
            return result
        size = _power((-self).within(0), Interval(first, last))
        mirrored = size.where(first % 2 == 0, -size).where(first == last, size.hull(-size))
        return mirrored.where(self.high < 0, mirrored.hull(result)).where(negative, result)

    def sum(self, axis: Any) -> Interval:
        """Add along some axes."""
        low, high, sizes = self.low.sum(axis), self.high.sum(axis), self.low.size
        error = 2 * UNIT * sizes / max(low.size, 1)
        return Interval.outward(
            low - error * np.abs(self.low).sum(axis), high + error * np.abs(self.high).sum(axis)
        )


EVERYTHING = Interval(-np.inf, np.inf)
ZERO, ONE = Interval(0.0), Interval(1.0)


def _operand(value: Any) -> Any:
    if isinstance(value, Interval):
        return value
    return Interval(value) if isinstance(value, int | float | np.ndarray | np.generic) else None


def _ends(interval: Interval) -> tuple[Array, ...]:
    return (interval.low,) if interval.low is interval.high else (interval.low, interval.high)


def _extremes(values: list[Array]) -> tuple[Array, Array]:
    """The least and the most, passing over the NaN of 0 × ∞: other corners tell its limits."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _corners(operation: Callable[..., Array], a: Interval, b: Interval) -> Interval:
    """A product or a quotient, whose extremes lie at the corners."""
    try:
        with np.errstate(under="raise", invalid="raise"):
            values = [operation(x, y) for x in _ends(a) for y in _ends(b)]
        return Interval.outward(*_extremes(values))
    except FloatingPointError:
        values = [operation(x, y) for x in _ends(a) for y in _ends(b)]
    result = Interval.outward(*_extremes(values), slack=TINY)
    alike = ((a.low < 0) & (b.low < 0)) | ((a.high > 0) & (b.high > 0))
    unlike = ((a.low < 0) & (b.high > 0)) | ((a.high > 0) & (b.low < 0))
    result = result.within(np.where(unlike, -np.inf, 0), np.where(alike, np.inf, 0))
    # Exactly 0 against a pole may have any limit.
    if operation is np.divide:
        return EVERYTHING.where(a.is_zero & b.has_zero, result)
    unknown = (a.is_zero & np.isinf(b.magnitude)) | (b.is_zero & np.isinf(a.magnitude))
    return EVERYTHING.where(unknown, result)


def _power(base: Interval, exponent: Interval) -> Interval:
    values = [np.power(np.abs(x), y) for x in _ends(base) for y in _ends(exponent)]
    vanishes = (base.high == 0) & (exponent.low > 0)
    result = Interval.outward(*_extremes(values), LIBRARY, TINY)
    return result.within(0, np.where(vanishes, 0, np.inf))
