"""An array of numbers that are each held as two doubles, and that NumPy's functions accept."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from optdesign._util.arrays import Array

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


class Pair(NDArrayOperatorsMixin):
    """A subclass has a method for each ufunc that it can do better than a double, by its name.

    Every other function sees the nearest doubles.
    """

    def __init__(self, first: Any, second: Any) -> None:
        self.first, self.second = first, second

    @classmethod
    def of(cls, value: Any) -> Self:
        """Take doubles exactly."""
        raise NotImplementedError

    def rounded(self) -> Array:
        """The nearest doubles."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.rounded(), dtype=dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            if own := getattr(type(self), f"_{ufunc.__name__}", None):
                return own(*map(self.of, inputs))
            if ufunc.__name__ in _COMPARISONS:
                return ufunc(*self._comparable(*map(self.of, inputs)))
        plain = (each.rounded() if isinstance(each, Pair) else each for each in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where:
            test, yes, no = args
            holds = test.first != 0 if isinstance(test, Pair) else test
            return self.of(yes).where(holds, self.of(no))
        if function is np.broadcast_to:
            return self.mapped(lambda part: np.broadcast_to(part, *args[1:]))
        return function(*map(_plain, args), **options)

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """Rearrange both halves alike."""
        return type(self)(*map(change, np.broadcast_arrays(self.first, self.second)))

    def where(self, test: Any, other: Self) -> Self:
        """These numbers where `test` holds, and the `other` ones elsewhere."""
        first = np.where(test, self.first, other.first)
        return type(self)(first, np.where(test, self.second, other.second))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.first)

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, key: Any) -> Self:
        return self.mapped(lambda part: part[key])

    def reshape(self, *shape: Any) -> Self:
        return self.mapped(lambda part: part.reshape(*shape))

    def transpose(self, *axes: int) -> Self:
        return self.mapped(lambda part: part.transpose(*axes))

    def swapaxes(self, one: int, other: int) -> Self:
        return self.mapped(lambda part: part.swapaxes(one, other))

    def max(self, axis: Any = None) -> Any:
        return self.rounded().max(axis)

    def astype(self, dtype: type[float], copy: bool = True) -> Array:
        return self.rounded().astype(dtype, copy=copy)

    @staticmethod
    def _comparable(a: Any, b: Any) -> tuple[Any, Any]:
        """Doubles that compare as `a` and `b` do."""
        gap = (a - b).first
        known = np.isfinite(gap)
        return np.where(known, gap, a.rounded()), np.where(known, 0, b.rounded())

    def _subtract(self, other: Self) -> Any:
        return self + -other

    def _absolute(self) -> Self:
        return (-self).where(self.first < 0, self)

    def _sign(self) -> Array:
        return np.sign(self.first)

    def _maximum(self, other: Self) -> Self:
        return self.where((self >= other) | np.isnan(self.first), other)

    def _minimum(self, other: Self) -> Self:
        return self.where((self <= other) | np.isnan(self.first), other)

    def _expit(self) -> Any:
        tail = np.exp(-abs(self))
        return np.where(self.first < 0, tail, 1.0) / (1 + tail)

    def _log_expit(self) -> Any:
        return np.minimum(self, 0.0) - np.log1p(np.exp(-abs(self)))

    def _cosh(self) -> Any:
        return (np.exp(self) + np.exp(-self)) / 2

    def _sinh(self) -> Any:
        return (np.expm1(self) - np.expm1(-self)) / 2


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.rounded() if isinstance(value, Pair) else value
