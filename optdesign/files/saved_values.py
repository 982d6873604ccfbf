"""Numbers, arrays and tables as strict JSON data, and back.

JSON has no token for a number that is not finite, so those are the texts "inf", "-inf" and "nan".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.frames import without_arrow
from optdesign.errors import InputError

_NOT_FINITE = ("inf", "-inf", "nan")
_WHOLE = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
_FLOATS = ("float16", "float32", "float64")
_NULLABLE = [name.capitalize().replace("Ui", "UI") for name in (*_WHOLE, *_FLOATS[1:])]
_TYPES = {*_WHOLE, *_FLOATS, *_NULLABLE, "bool", "boolean", "object", "str", "string"}


def expect(value: Any, *kinds: type) -> Any:
    """Return a value read from JSON if it has one of these types."""
    if type(value) not in kinds:
        raise InputError(f"Expected a {kinds[0].__name__}, not {value!r:.40}.")
    return value


def dump_pairs(mapping: Mapping[str, Any]) -> list[list[Any]]:
    """Write a mapping whose order matters, which JSON does not promise to keep for an object."""
    return [[name, value] for name, value in mapping.items()]


def read_pairs(data: Any) -> dict[str, Any]:
    """Read what `dump_pairs` wrote."""
    return {expect(name, str): value for name, value in expect(data, list)}


def dump_number(value: float | None) -> float | str | None:
    """Write one number, or None."""
    if value is None:
        return None
    return float(value) if math.isfinite(value) else str(float(value))


def read_number(data: Any) -> float:
    """Read what `dump_number` wrote for a number."""
    return float(data if data in _NOT_FINITE else expect(data, float, int))


def dump_array(array: Any) -> dict[str, Any]:
    """Write an array as its shape and its values, last axis fastest."""
    return {"shape": list(np.shape(array)), "values": _dump_floats(np.ravel(array))}


def read_array(data: Any, dimensions: int) -> Array:
    """Read what `dump_array` wrote."""
    if len(data["shape"]) != dimensions:
        raise InputError(f"Expected an array of {dimensions} dimensions.")
    return read_floats(data["values"]).reshape(data["shape"])


def dump_table(frame: pd.DataFrame, what: str) -> dict[str, Any]:
    """Write a table by columns; `what` names it if a column cannot be saved."""
    data: dict[str, Any] = {"columns": [_dump_column(column, what) for _, column in frame.items()]}
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        data["index"] = [_dump_column(level, f"the index of {what}") for level in levels]
    return data


def read_table(data: Any) -> pd.DataFrame:
    """Read what `dump_table` wrote."""
    columns = [_read_column(column) for column in data["columns"]]
    if len({len(column) for column in columns}) != 1:
        raise InputError("The columns of a table are not equally long.")
    frame = pd.DataFrame({column.name: column for column in columns})
    if "index" in data:
        levels = [_read_column(level) for level in data["index"]]
        frame.index = pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])
    return frame


def plain(value: Any, what: str) -> Any:
    """Return text, a finite number, a truth value or None as JSON holds it."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise InputError(f"Cannot save {what}: {value!r:.60} is neither text nor a finite number.")


def _dump_floats(values: Any) -> list[Any]:
    floats = np.asarray(values, dtype=float)
    return floats.tolist() if np.isfinite(floats).all() else list(map(dump_number, floats))


def read_floats(values: Any) -> Array:
    """Read a list of numbers."""
    if set(map(type, expect(values, list))) <= {float}:
        return np.array(values, dtype=float)
    return np.array(list(map(read_number, values)))


def _dump_column(column: pd.Series | pd.Index, what: str) -> dict[str, Any]:
    column = without_arrow(column)
    kind, label = str(column.dtype), f"the column {column.name!r} of {what}"
    data = {"name": plain(column.name, label), "type": kind}
    if isinstance(column.dtype, pd.CategoricalDtype):
        return data | {
            "categories": _dump_column(column.dtype.categories, label),
            "ordered": bool(column.dtype.ordered),
            "values": pd.Categorical(column).codes.tolist(),
        }
    if kind not in _TYPES:
        raise InputError(f"Cannot save {label}, of type {kind}. Drop it, or turn it into text.")
    if kind in _FLOATS:
        return data | {"values": _dump_floats(column)}
    cells = zip(column.tolist(), np.asarray(column.isna()).tolist(), strict=True)
    return data | {"values": [None if missing else plain(cell, label) for cell, missing in cells]}


def _read_column(data: Any) -> pd.Series:
    kind, values = data["type"], expect(data["values"], list)
    name = expect(data["name"], str, int, float, type(None))
    if kind == "category":
        categories, ordered = _read_column(data["categories"]), expect(data["ordered"], bool)
        return pd.Series(pd.Categorical.from_codes(values, categories, ordered), name=name)
    if kind not in _TYPES or not {list, dict}.isdisjoint(map(type, values)):
        raise InputError(f"The column {name!r} does not hold numbers or text.")
    if kind in _FLOATS:
        return pd.Series(read_floats(values), dtype=kind, name=name)
    return pd.Series(values, dtype=None if kind == "str" else kind, name=name)
