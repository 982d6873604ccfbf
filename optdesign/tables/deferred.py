"""A table that is read from a file before the model tells which of its columns count."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from optdesign.tables.atomic import FilePath
from optdesign.tables.options import TableOptions
from optdesign.tables.reader import open_table

_ORIGIN = "optdesign file"


class _Origin(NamedTuple):
    path: str
    options: TableOptions
    rows: int
    sound: frozenset[str]
    """The columns that would be read in just the same way if they were used."""


def read_columns(
    path: FilePath,
    names: Sequence[str],
    options: TableOptions,
    levels: Mapping[str, Sequence[str]] = {},
) -> pd.DataFrame:
    """Read a table whose columns `names` must be complete; the others are kept as they come."""
    table = open_table(path, names, options, {n: levels[n] for n in names if n in levels})
    table.check(names)
    return pd.DataFrame(
        {
            name: table.used(name) if name in names else table.unused(name, as_written=True)[0]
            for name in table.layout.columns
        }
    )


def read_for_later(path: FilePath, options: TableOptions) -> pd.DataFrame:
    """Read a table before it is known which columns count; see `with_columns`."""
    table = open_table(path, (), options)
    found = {name: table.unused(name, as_written=True) for name in table.layout.columns}
    frame = pd.DataFrame({name: values for name, (values, _) in found.items()})
    sound = frozenset(name for name, (_, is_sound) in found.items() if is_sound)
    if not table.is_clean():
        sound = frozenset()
    where = os.path.abspath(os.path.expanduser(path))
    frame.attrs[_ORIGIN] = _Origin(where, options, len(frame), sound)
    return frame


def with_columns(
    table: pd.DataFrame, names: Sequence[str], levels: Mapping[str, Sequence[str]] = {}
) -> pd.DataFrame:
    """Read a table's file again, unless its columns `names` are there and beyond doubt."""
    if (origin := table.attrs.get(_ORIGIN)) is None:
        return table
    if all(
        name in table
        and name in origin.sound
        and (name not in levels or table[name].isin(levels[name]).all())
        for name in names
    ):
        return table
    again = read_columns(origin.path, names, origin.options, levels)
    return again if len(table) == origin.rows else table  # the user may have chosen some rows
