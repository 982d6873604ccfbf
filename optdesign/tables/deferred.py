"""A table that is read from a file before the model tells which of its columns count."""

from __future__ import annotations

import os
from collections.abc import Sequence
from os import PathLike

import pandas as pd

from optdesign.tables.reader import read_table

_FILE = "optdesign file"


def read_for_later(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a table before it is known which columns count; see `with_columns`."""
    table = read_table(path)
    table.attrs[_FILE] = os.path.abspath(os.path.expanduser(path))
    return table


def with_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Read a table's file again if `names` are spelt otherwise in it, or have a missing value."""
    complete = all(name in table and table[name].notna().all() for name in names)
    if complete or _FILE not in table.attrs:
        return table
    return read_table(table.attrs[_FILE], columns=names, allow_missing=False)
