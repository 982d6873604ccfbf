"""Tables and columns of polars, Arrow and other libraries, as pandas holds them.

narwhals reads them, and is loaded only when one arrives.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

_KNOWN = ("builtins", "numpy", "pandas", "pathlib", "scipy", "optdesign")


def as_pandas(value: Any) -> Any:
    """Return a table as a `DataFrame` and a column as a `Series`; anything else as it is."""
    if isinstance(value, pd.DataFrame):
        arrow = [name for name, kind in value.dtypes.items() if isinstance(kind, pd.ArrowDtype)]
        value = value.copy(deep=False) if arrow else value
        for name in arrow if value.columns.is_unique else ():
            value[name] = without_arrow(value[name])
        return value
    if isinstance(value, pd.Series):
        return without_arrow(value)
    if isinstance(value, Mapping) or type(value).__module__.partition(".")[0] in _KNOWN:
        return value
    import narwhals as nw

    found = nw.from_native(_chunked(value), pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _column(found[name]) for name in found.columns})
    return _column(found) if isinstance(found, nw.Series) else value


def without_arrow(column: Any) -> Any:
    """Return a `Series` or an `Index` with pandas' own type in place of Arrow's."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow

    values = pyarrow.array(column.array).to_pandas().array
    if isinstance(column, pd.Index):
        return pd.Index(values, name=column.name)
    return pd.Series(values, column.index, name=column.name)


def _chunked(value: Any) -> Any:
    """narwhals takes Arrow's tables and chunked arrays, but not their single chunks."""
    if not type(value).__module__.startswith("pyarrow"):
        return value
    import pyarrow

    if isinstance(value, pyarrow.RecordBatch):
        return pyarrow.table(value)
    return pyarrow.chunked_array([value]) if isinstance(value, pyarrow.Array) else value


def _column(series: Any) -> pd.Series:
    """polars would need Arrow for its own conversion, so its columns go through NumPy."""
    import narwhals as nw

    if not series.implementation.is_polars():
        return series.to_pandas()
    if series.dtype.is_nested():  # NumPy would give such a column a second axis
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories))
    return pd.Series((series.cast(nw.Float64) if series.dtype == nw.Decimal else series).to_numpy())
