"""Numbers as the sum of two doubles, for a model whose terms are nearly collinear.

Sums and products are Dekker's (Numer. Math. 18, 1971). Functions reduce their argument by a table
(Tang, ACM TOMS 15, 1989), and a product of matrices is split so that BLAS makes its leading part
exactly (Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59, 2012). Where a double would overflow,
the result is NaN.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, Self

import mpmath
import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.precision.pair import Pair

EPSILON = 1e-21
"""The relative accuracy that every function here reaches."""

_SPLITTER = 2.0**27 + 1
_TABLE = 1024  # steps in a doubling, and in half a turn
_HIGHEST_WHOLE_POWER = 64  # that is found by squaring
_LARGEST_ARGUMENT = 1e9


class DoubleDouble(Pair):
    """The numbers first + second, in which `first` is the nearest double."""

    @classmethod
    def of(cls, value: Any) -> Self:
        return value if isinstance(value, cls) else cls(np.asarray(value, dtype=float), 0.0)

    @classmethod
    def _sum(cls, large: Any, small: Any) -> Self:
        first = large + small
        return cls(first, small - (first - large))

    def rounded(self) -> Array:
        return np.asarray(self.first)

    def _negative(self) -> Self:
        return type(self)(-self.first, -self.second)

    def _add(self, other: Self) -> Self:
        total, error = _two_sum(self.first, other.first)
        return type(self)(*_two_sum(total, error + (self.second + other.second)))

    def _multiply(self, other: Self) -> Self:
        product, error = _two_product(self.first, other.first)
        return self._sum(product, error + (self.first * other.second + self.second * other.first))

    def _divide(self, other: Self) -> Self:
        quotient = self.first / other.first
        return self._sum(quotient, (self - other * quotient).first / other.first)

    def _sqrt(self) -> Self:
        root = np.sqrt(self.first)
        rest = (self - type(self)(*_two_product(root, root))).first
        return self._sum(root, rest / np.where(root == 0, 1, 2 * root))

    def _reduced(self, step: DoubleDouble) -> tuple[Any, Self]:
        """A whole number of steps, and what is left."""
        in_range = np.abs(self.first) < _LARGEST_ARGUMENT
        steps = np.where(in_range, np.rint(self.first / step.first), 0)
        return steps.astype(np.int64), self - step * steps

    def _exp_parts(self) -> tuple[Any, Self]:
        """a and b, such that the exponential is a × (1 + b)."""
        step, powers = _doubling()
        steps, rest = self._reduced(step)
        r = np.where(np.abs(rest.first) < step.first, rest.first, np.nan)
        series = r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r / 720))))
        twos = np.clip(steps // _TABLE, -3000, 3000).astype(np.int32)
        return powers[steps % _TABLE].mapped(lambda part: np.ldexp(part, twos)), rest + series

    def _exp(self) -> Any:
        power, rest = self._exp_parts()
        return power + power * rest

    def _expm1(self) -> Any:
        power, rest = self._exp_parts()
        return (power - 1) + power * rest

    def _log(self) -> Any:
        guess = np.log(self.first)
        near_one = self._log1p_from(self - 1, guess)
        return near_one.where(np.abs(guess) < 1, (self * np.exp(self.of(-guess)) - 1) + guess)

    def _log1p(self) -> Any:
        return self._log1p_from(self, np.log1p(self.first))

    @classmethod
    def _log1p_from(cls, value: Any, guess: Array) -> Any:
        """One Newton step."""
        return cls._sum(guess, (value - np.expm1(cls.of(guess))).first * np.exp(-guess))

    def _power(self, other: Self) -> Any:
        whole = np.ndim(other.first) == 0 and float(other.first).is_integer()
        if not whole or not 0 < abs(other.first) <= _HIGHEST_WHOLE_POWER:
            return np.exp(np.log(self) * other)
        total = self
        for digit in bin(abs(int(other.first)))[3:]:
            total = total * total * self if digit == "1" else total * total
        return total if other.first > 0 else 1 / total

    def _sin(self, quarter_turns: int = 0) -> Any:
        step, sines = _turning()
        steps, rest = self._reduced(step)
        steps = steps + quarter_turns * _TABLE // 2
        r = np.where(np.abs(rest.first) < step.first, rest.first, np.nan)
        square = r * r
        sine = rest - r * square * (1 / 6 - square * (1 / 120 - square / 5040))
        versine = square * (1 / 2 - square * (1 / 24 - square / 720))
        here, ahead = sines[steps % (2 * _TABLE)], sines[(steps + _TABLE // 2) % (2 * _TABLE)]
        return here + (ahead * sine - here.first * versine)

    def _cos(self) -> Any:
        return self._sin(1)

    def _tan(self) -> Any:
        return self._sin() / self._cos()

    def _tanh(self) -> Any:
        tail = np.expm1(-2 * abs(self))
        return -np.sign(self.first) * tail / (tail + 2)

    def _matmul(self, other: Self) -> Self:
        # Powers of two, which balance the terms of each sum.
        units = np.ldexp(1.0, np.frexp(np.abs(other.first).max(-1, keepdims=True))[1])
        left, right = self.first * units.swapaxes(-1, -2), other.first / units
        bits = (52 - math.ceil(math.log2(left.shape[-1]))) // 2
        a, b = _leading(left, -1, bits), _leading(right, -2, bits)
        left_rest = (left - a) + self.second * units.swapaxes(-1, -2)
        rest = a @ ((right - b) + other.second / units) + left_rest @ right
        return type(self)(*_two_sum(a @ b, rest))


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Any) -> tuple[Any, Any]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _two_product(a: Any, b: Any) -> tuple[Any, Any]:
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def _leading(matrix: Array, axis: int, bits: int) -> Array:
    """Round to `bits` binary digits of the largest entry along an axis."""
    shift = np.ldexp(1.0, np.frexp(np.abs(matrix).max(axis, keepdims=True))[1] + 53 - bits)
    return (matrix + shift) - shift


def _from_mpmath(values: Any) -> DoubleDouble:
    pairs = np.array([(float(value), float(value - float(value))) for value in values])
    return DoubleDouble(*pairs.T)


def _context() -> Any:
    context = mpmath.mp.clone()
    context.dps = 40
    return context


@cache
def _doubling() -> tuple[DoubleDouble, DoubleDouble]:
    """The step in the logarithm, and the exponential of each number of steps."""
    mp = _context()
    step = mp.log(2) / _TABLE
    return _from_mpmath([step])[0], _from_mpmath(mp.exp(i * step) for i in range(_TABLE))


@cache
def _turning() -> tuple[DoubleDouble, DoubleDouble]:
    """The step in the angle, and the sine of each number of steps."""
    mp = _context()
    sines = _from_mpmath(mp.sinpi(mp.mpf(i) / _TABLE) for i in range(2 * _TABLE))
    return _from_mpmath([mp.pi / _TABLE])[0], sines
