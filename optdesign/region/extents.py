"""The values that one factor may take: an interval, or levels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from optdesign._util.columns import as_column, holds_truths, is_finite_number, is_number
from optdesign._util.frames import as_pandas
from optdesign._util.memory import require_memory
from optdesign.errors import InputError

MOST_CANDIDATES = 50_000_000

_BYTES_OF_A_LEVEL = 100  # a Python number, and its copies in the arrays of a search
_WHOLE_STEPS = 1e-6  # of one step, by which the steps may miss the last level


@dataclass(frozen=True, init=False)
class Levels:
    """The values that a factor may take.

    Parameters
    ----------
    values : iterable of numbers or of str

    Examples
    --------
    >>> import optdesign as od
    >>> od.Levels([-1, 1])
    Levels([-1.0, 1.0])
    """

    values: tuple[Any, ...]

    def __init__(self, values: Iterable[float] | Iterable[str]) -> None:
        values = as_pandas(values)
        if isinstance(values, Iterator):
            values = list(values)
        if isinstance(values, Sized):
            _require_room(len(values))
        if isinstance(values, set | frozenset):
            values = sorted(values, key=str)
        column = as_column(values, "The list of levels")
        if not len(column):
            raise InputError("The list of levels is empty, so the region is too. Give one or more.")
        column = column.astype(bool) if holds_truths(values) else column
        object.__setattr__(self, "values", tuple(pd.unique(column).tolist()))

    @staticmethod
    def between(low: float, high: float, step: float) -> Levels:
        """Settings that can be dialled, counted in decimals so that 0.1 + 0.2 is 0.3.

        Parameters
        ----------
        low, high : float
            The first and the last level.
        step : float
            It must lead from the one to the other.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Levels.between(0, 0.4, step=0.1)
        Levels([0.0, 0.1, 0.2, 0.3, 0.4])
        """
        given = (low, high, step)
        if not all(map(is_finite_number, given)):
            raise InputError(f"Levels.between takes three finite numbers; got {given!r}.")
        if not (step > 0 and low <= high):
            raise InputError(
                f"Levels.between needs low <= high and a positive step; got {low:g}, {high:g} and "
                f"{step:g}."
            )
        first, last, stride = (Fraction(str(v)) for v in given)
        _require_room(count := round((last - first) / stride))
        if abs((last - first) / stride - count) > _WHOLE_STEPS:
            end = float(first + (last - first) // stride * stride)
            raise InputError(
                f"Steps of {step:g} from {low:g} do not lead to {high:g}. End at {end:.12g} or "
                f"{end + step:.12g}, or change the step."
            )
        stride = (last - first) / max(count, 1)  # so that a step of 1/3 ends at `high`
        unit = first.denominator * stride.denominator
        start, each = int(first * unit), int(stride * unit)
        return Levels([(start + each * i) / unit for i in range(count + 1)])

    def __repr__(self) -> str:
        return f"Levels({list(self.values)})"


def _require_room(levels: int) -> None:
    mend = "Give fewer, or give the factor as an interval (low, high)."
    if levels > MOST_CANDIDATES:
        raise InputError(f"A factor may have at most {MOST_CANDIDATES:,} levels. {mend}")
    require_memory(_BYTES_OF_A_LEVEL * levels, f"A factor with {levels:,} levels", mend)


class Categories(Levels):
    """Levels that came as a pandas Categorical: always categorical, and in its order."""


Extent: TypeAlias = tuple[float, float] | Levels


def interval(name: str, pair: Sequence[Any]) -> tuple[float, float]:
    """Check a pair (low, high); its ends may be equal."""
    if len(pair) != 2 or not all(is_number(end) for end in pair):
        raise InputError(
            f"The interval of {name!r} must be two numbers (low, high); got {pair!r}. "
            "Levels of a factor go in a list, and values of a parameter in a DataFrame."
        )
    low, high = float(pair[0]), float(pair[1])
    if not np.isfinite(high - low):
        raise InputError(f"The interval of {name!r} is {pair!r}. Give it finite ends.")
    if low > high:
        raise InputError(f"The interval of {name!r} is reversed. Write it ({high:g}, {low:g}).")
    return low, high


def read_extent(name: str, value: Any) -> Extent:
    """Interpret what a region gives for one factor."""
    if isinstance(value, Levels):
        return value
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else as_pandas(value)
    if isinstance(value, tuple) and value and holds_truths(value):
        return Levels(value)
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return Categories(pd.Series(value).sort_values())
    if isinstance(value, tuple) and not (value and all(isinstance(v, str) for v in value)):
        low, high = interval(name, value)
        if low == high:
            raise InputError(
                f"The interval of {name!r} is empty: both ends are {low:g}. "
                f"Widen it, or fix the factor with {{{name!r}: {low:g}}}."
            )
        return low, high
    pair = isinstance(value, list | np.ndarray) and len(value) == 2 and all(map(is_number, value))
    if pair and not isinstance(value[0], bool | np.bool_):
        ends = f"{value[0]:g}, {value[1]:g}"
        raise InputError(
            f"{name!r}: [{ends}] could be an interval or two levels. "
            f"Write ({ends}) for the interval, or od.Levels([{ends}]) for the levels."
        )
    try:
        return Levels(value)
    except InputError as error:
        raise InputError(f"Factor {name!r}: {error}") from None


def ends_of(extent: Extent) -> tuple[Any, Any]:
    """The lowest and the highest value."""
    return (min(extent.values), max(extent.values)) if isinstance(extent, Levels) else extent


def describe_extent(extent: Extent) -> str:
    """Such as "in [0, 1]"."""
    if not isinstance(extent, Levels):
        return f"in [{extent[0]:.10g}, {extent[1]:.10g}]"
    values = extent.values
    shown = values if len(values) <= 8 else (*values[:3], "...", values[-1])
    listed = ", ".join(str(v) if isinstance(v, str | bool) else f"{v:.10g}" for v in shown)
    return f"in {{{listed}}}" + (f" ({len(values):,} levels)" if len(values) > 8 else "")
