"""Cells of a design that hold several values, and above all the times of a subject's samples."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optdesign._util.arrays import Array
from optdesign._util.columns import as_column, holds_truths
from optdesign._util.digits import rounded
from optdesign.errors import InputError

MOST_TIMES = 200
JUST_AFTER = 1 + 4e-15
"""A dose acts so much after its time, so that a sample then precedes it however the two round."""
_DIGITS_OF_A_DOSE = 10  # of its time
_MOST_SPELT_OUT = 4  # samples at one time; more are counted
_INSTANT = 1e-9  # of the last time
_LEGEND = "A time with + is just after that time, and so after any dose that falls then."


def onto_doses(times: Array) -> Array:
    """Put each time that passes a round one only by rounding, as it may a dose, back on that."""
    round_times = rounded(times, _DIGITS_OF_A_DOSE)
    passed = (round_times < times) & (times <= round_times * JUST_AFTER**2)
    return np.where(passed, round_times, times)


class ByResponse(dict[str, tuple[float, ...]]):
    """A dict that can be told from others by its hash, as the cells of a design must."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def is_schedule(cell: Any) -> bool:
    """Whether a cell holds several values."""
    return isinstance(cell, tuple | list | Mapping | np.ndarray)


def scheduled(columns: Mapping[str, NDArray[Any]]) -> str | None:
    """The column of a design that holds schedules, if it has one."""
    return next((n for n, v in columns.items() if v.dtype == object and is_schedule(v[0])), None)


def holds_schedules(column: Any) -> bool:
    """Whether a user's column has such a cell."""
    if isinstance(column, np.ndarray) and column.dtype != object:
        return column.ndim == 2
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    listed = isinstance(column, list | tuple) or hasattr(column, "dtype")
    return listed and kind == "O" and any(map(is_schedule, column))


def tuples(cells: Iterable[Any]) -> NDArray[Any]:
    """A column with one of these in each row."""
    return np.fromiter(cells, dtype=object)


def as_typed(column: Any, name: str) -> NDArray[Any]:
    """A user's tuples in their own order. Dicts by response can only be schedules."""
    if any(isinstance(cell, Mapping) for cell in column):
        return as_cells(column)
    cells = [np.array(cell, dtype=object, ndmin=1).tolist() for cell in column]
    for row in (row for row, cell in enumerate(cells, 1) if not 0 < len(cell) <= MOST_TIMES):
        raise InputError(f"The tuple in row {row} must have from 1 to {MOST_TIMES} values.")
    flat = [value for cell in cells for value in cell]
    values = as_column(flat, f"Column {name!r}, read tuple by tuple,")
    listed = iter((values.astype(bool) if holds_truths(flat) else values).tolist())
    return tuples(tuple(itertools.islice(listed, len(cell))) for cell in cells)


def are_times(column: NDArray[Any]) -> bool:
    """Whether a column from `as_typed` could hold schedules."""
    return all(
        isinstance(cell, Mapping) or (isinstance(cell[0], float) and min(cell) >= 0)
        for cell in column
    )


def as_cells(column: Any) -> NDArray[Any]:
    """Tuples of times in rising order, or dicts of them. A lone number is one sample."""
    cells = np.empty(len(column), dtype=object)
    for row, cell in enumerate(column):
        by_response = isinstance(cell, Mapping)
        own = {str(k): _times(v) for k, v in cell.items()} if by_response else {"": _times(cell)}
        if not 0 < sum(map(len, own.values())) <= MOST_TIMES:
            raise InputError(
                f"The schedule in row {row + 1} must have from 1 to {MOST_TIMES} times."
            )
        cells[row] = ByResponse(own) if by_response else own[""]
    return cells


def shown(cell: Any) -> str:
    """A schedule with six digits."""
    if isinstance(cell, Mapping):
        return "; ".join(f"{name}: {shown(times)}" for name, times in cell.items())
    parts = []
    for text, same in itertools.groupby(_shown(time, max(cell)) for time in cell):
        count = len(list(same))
        parts += [text] * count if count <= _MOST_SPELT_OUT else [f"{text} ×{count}"]
    return f"({', '.join(parts)})"


def in_brackets(cell: Iterable[Any]) -> str:
    """A sequence or a choice set, whose numbers have six digits."""
    return f"({', '.join(f'{v:.6g}' if isinstance(v, float) else str(v) for v in cell)})"


def legend(cells: Iterable[Any]) -> list[str]:
    """What a reader of these schedules must be told."""
    own = [t for cell in cells for t in (cell.values() if isinstance(cell, Mapping) else [cell])]
    return [_LEGEND] * any(_is_just_after(time, max(times)) for times in own for time in times)


def _shown(time: float, last: float) -> str:
    if not _is_just_after(time, last):
        return f"{time:.6g}"
    return "0+" if time < _INSTANT * max(last, 1) else f"{time:.6g}+"


def _is_just_after(time: float, last: float) -> bool:
    """Whether six digits would show a round time, such as a dose has, that this one has passed."""
    short = float(f"{time:.6g}")
    passed = time > short * JUST_AFTER and short == round(float(f"{time:.4g}"), 2)
    return passed or 0 < time < _INSTANT * max(last, 1)


def _times(values: Any) -> tuple[float, ...]:
    times = np.array(values, dtype=object, ndmin=1)
    numbers = times.ndim == 1 and all(isinstance(t, int | float | np.number) for t in times)
    if not numbers or not all(0 <= time < np.inf for time in times):
        raise InputError(f"A schedule is a tuple of times from 0 up; got {values!r:.60}.")
    return tuple(sorted(map(float, times)))
