"""Doubles with an exponent of their own, which neither overflow nor underflow."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.precision.pair import Pair

# log 2 in two parts, the first of which any whole exponent multiplies exactly (Cody and Waite).
_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_LARGEST_LOG = 1e15  # beyond it exp is 0 or infinite: no digit of it would be known
_SAFE = 1000  # exponents within this need no care in a double


class Wide(Pair):
    """The numbers first × 2^second, with `first` between 0.5 and 1 in size."""

    @classmethod
    def of(cls, value: Any) -> Self:
        return value if isinstance(value, cls) else cls._scaled(np.asarray(value, dtype=float), 0.0)

    @classmethod
    def _scaled(cls, value: Any, exponent: Any) -> Self:
        fraction, more = np.frexp(value)
        ordinary = (fraction != 0) & np.isfinite(fraction)
        return cls(fraction, np.where(ordinary, exponent + more, 0.0))

    def rounded(self) -> Array:
        return _shifted(self.first, self.second)

    def _negative(self) -> Self:
        return type(self)(-self.first, self.second)

    def _add(self, other: Self) -> Self:
        ours = np.where(self.first == 0, other.second, self.second)
        top = np.maximum(ours, np.where(other.first == 0, self.second, other.second))
        total = _shifted(self.first, self.second - top) + _shifted(other.first, other.second - top)
        return self._scaled(total, top)

    def _multiply(self, other: Self) -> Self:
        return self._scaled(self.first * other.first, self.second + other.second)

    def _divide(self, other: Self) -> Self:
        return self._scaled(self.first / other.first, self.second - other.second)

    def _sqrt(self) -> Self:
        half, odd = np.divmod(self.second, 2)
        return self._scaled(np.sqrt(self.first * (1 + odd)), half)

    def _exp(self) -> Self:
        u = self.rounded()
        twos = np.where(np.abs(u) < _LARGEST_LOG, np.round(u / math.log(2)), 0)
        return self._scaled(np.exp(u - twos * _LOG2_HIGH - twos * _LOG2_LOW), twos)

    def _log(self) -> Any:
        far = np.log(self.first) + self.second * math.log(2)
        return self.of(np.where(np.abs(self.second) < _SAFE, np.log(self.rounded()), far))

    def _expm1(self) -> Any:
        u = self.rounded()
        usual = np.where(self.second < -_SAFE, self, np.expm1(u))
        return np.where(u > _SAFE / 2, np.exp(self), usual)

    def _log1p(self) -> Any:
        usual = np.where(self.second < -_SAFE, self, np.log1p(self.rounded()))
        return np.where(self.second > _SAFE, np.log(self), usual)

    def _power(self, other: Self) -> Any:
        exponent = other.rounded()
        usual = self.of(np.power(self.rounded(), exponent))
        size = np.exp(np.log(abs(self)) * exponent) * np.power(np.sign(self.first), exponent)
        ordinary = (np.abs(self.second) < _SAFE) & (np.abs(size.second) < _SAFE)
        return usual.where(ordinary | ~np.isfinite(size.first), size)

    def _isinf(self) -> Any:
        return np.isinf(self.first)

    def _isfinite(self) -> Any:
        return np.isfinite(self.first)


def _shifted(value: Any, exponent: Any) -> Array:
    return np.ldexp(value, np.clip(exponent, -3 * _SAFE, 3 * _SAFE).astype(np.int32))
