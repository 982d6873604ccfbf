"""Users' tables as named arrays: numbers as floats, everything else as text."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optdesign._util.arrays import Array, Index
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError, UnknownName, nearest

Columns: TypeAlias = dict[str, NDArray[Any]]

_MOST_DECIMALS = 100_000  # distinct short floats; printing more to read them back takes long


def is_number(value: object) -> bool:
    """Whether `value` is one real number that a float can hold."""
    if isinstance(value, int):
        return value.bit_length() < 1024
    return isinstance(value, numbers.Real | np.bool_)


def is_finite_number(value: Any) -> bool:
    """Whether a value is a finite number, and no truth value."""
    return is_number(value) and not isinstance(value, bool | np.bool_) and math.isfinite(value)


def holds_truths(values: Any) -> bool:
    """Whether a column holds True and False, and not numbers."""
    values = as_pandas(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = values.dtype.categories
    listed = values if pd.api.types.is_list_like(values) else [values]
    return pd.api.types.infer_dtype(listed) == "boolean"


def as_column(values: Any, label: str) -> NDArray[Any]:
    """Return finite floats, or an object array of text; `label` names them in errors."""
    values = as_pandas(values)
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    elif not isinstance(values, np.ndarray | pd.Series | pd.Index):
        values = np.fromiter(values, dtype=object)
    column = np.asarray(values)
    if column.ndim != 1:
        raise InputError(f"{label} must be a flat list of values.")
    if column.dtype.kind not in "fiub":
        column = column.astype(object)
        text = np.array([isinstance(value, str) for value in column], dtype=bool)
        if text.all() and len(column):
            return np.array([str(value) for value in column], dtype=object)
        for row, value in enumerate(column):
            if not text[row] and (text.any() or not is_number(value)):
                raise InputError(
                    f"{label} holds {value!r} in row {row + 1}. "
                    "Its values must be all numbers or all text, with none missing."
                )
    if column.dtype in (np.float16, np.float32):
        column = _as_decimals(column)
    column = column.astype(float) + 0.0  # adding zero turns −0.0 into 0.0
    if not np.isfinite(column).all():
        row = int(np.argmin(np.isfinite(column)))
        raise InputError(f"{label} holds {column[row]} in row {row + 1}. Give finite numbers.")
    return column


def _as_decimals(column: NDArray[Any]) -> NDArray[Any]:
    """Read short floats as the decimals that they print as, unless they are too many."""
    values, places = np.unique(column, return_inverse=True)
    return values.astype(str).astype(float)[places] if len(values) <= _MOST_DECIMALS else column


def as_columns(table: Any, what: str, names: Sequence[str] | None = None) -> Columns:
    """Convert a data frame or a dict of lists, keeping `names` if they are given."""
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame | Mapping) or not len(table.keys()):
        raise InputError(
            f"Give {what} as a DataFrame or a dict of columns, such as {{'x': [0, 1]}}."
        )
    headings = list(table.keys())
    if not all(isinstance(name, str) for name in headings) or len(set(headings)) < len(headings):
        raise InputError(f"Each column of {what} needs a name of its own; got {headings}.")
    for name in names or ():
        if name not in headings:
            spare = [heading for heading in headings if heading not in (names or ())]
            raise UnknownName(
                f"There is no column {name!r} in {what}, which has {', '.join(headings)}."
                + nearest(name, spare).replace("Did you mean", "Is it misspelt as")
            )
    columns = {n: as_column(table[n], f"Column {n!r} of {what}") for n in names or headings}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns of {what} must be equally long; their lengths: {lengths}.")
    if not max(lengths.values()):
        raise InputError(f"There are no rows in {what}. Give at least one.")
    return columns


def respelt(headings: Iterable[str], names: Sequence[str]) -> dict[str, str]:
    """The name that each heading stands for, where only letter case and spaces tell them apart."""
    headings = list(headings)

    def alike(word: str, others: Iterable[str]) -> list[str]:
        return [other for other in others if _folded(other) == _folded(word)]

    spare = [heading for heading in headings if heading not in names]
    return {
        alike(name, spare)[0]: name
        for name in names
        if name not in headings and len(alike(name, spare)) == len(alike(name, names)) == 1
    }


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


def distinct_rows(columns: Columns) -> tuple[Index, Index]:
    """Return the first row of each distinct point, in order, and each row's place among them."""
    group = np.zeros(len(next(iter(columns.values()))), dtype=np.int64)
    for column in columns.values():
        codes, values = pd.factorize(column)
        group = pd.factorize(group * len(values) + codes)[0]
    # Groups are numbered as they appear, so a first row is one where the highest number rises.
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1)), group


def check_names(given: Iterable[object], needed: Sequence[str], what: str, kind: str) -> None:
    """Require that `what` (such as "theta") names each of the model's `kind`s and no other."""
    given = list(given)
    missing = [name for name in needed if name not in given]
    for name in given:
        if name not in needed:
            raise UnknownName(
                f"{name!r} in {what} is not a {kind} of the model."
                f"{nearest(name, missing or needed)} The {kind}s are {', '.join(needed)}."
            )
    if missing:
        raise UnknownName(
            f"Nothing is given in {what} for the {kind}{'s' * (len(missing) > 1)} "
            f"{', '.join(map(repr, missing))}. Add {'them' if missing[1:] else 'it'}; "
            f"the {kind}s are {', '.join(needed)}."
        )


def as_numbers(table: Any, what: str, names: Sequence[str]) -> Array:
    """Return the columns `names` of a table, which must hold numbers, as rows of a matrix."""
    columns = as_columns(table, what, names)
    for name, column in columns.items():
        if column.dtype == object:
            raise InputError(f"Column {name!r} of {what} holds text ({column[0]!r}). Give numbers.")
    return np.column_stack(list(columns.values()))


def whole(value: Any, name: str, least: int, most: int) -> int:
    """Check a user's whole number."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def check_seed(seed: Any) -> int | None:
    """Check a user's seed."""
    return None if seed is None else whole(seed, "seed", 0, 2**128)
