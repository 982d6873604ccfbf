"""The ids and names of given units or candidates, which a run sheet shows beside the settings."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns, as_columns, distinct_rows
from optdesign.tables.design_amounts import role
from optdesign.tables.words import counts_runs, is_label


@dataclass(frozen=True, eq=False)
class Labels:
    """A user's `table`, of which a design holds the columns `keys`."""

    table: pd.DataFrame
    keys: tuple[str, ...]
    room: Array | None = None
    """Where rows with the same keys have different caps, the share of the runs that each takes."""

    def of(self, runs: Columns) -> dict[str, Any]:
        """The labels of each run. The runs at one setting take the rows that have it in turn."""
        table = self.table
        if table.index.name not in (None, *table):
            table = table.reset_index()
        names = [n for n in table if n not in self.keys and _identifies(n, table[n])]
        keys = [name for name in self.keys if name in runs]
        if not names or not keys or not table.columns.is_unique:
            return {}
        rows = self._rows(as_columns(table, "the table", keys), {key: runs[key] for key in keys})
        return {
            name: _whole(table[name]).reset_index(drop=True).reindex(rows).array for name in names
        }

    def _rows(self, listed: Columns, runs: Columns) -> Index:
        """The row of each run; −1 for a setting that the table does not have."""
        size = len(self.table)
        setting = distinct_rows({key: np.concatenate([listed[key], runs[key]]) for key in runs})[1]
        own, rows = setting[size:], np.full(len(setting) - size, -1)
        usable = np.isin(setting[:size], own) & (True if self.room is None else self.room > 0)
        places = pd.Series(np.arange(len(own))).groupby(own).indices
        for key, equal in pd.Series(np.flatnonzero(usable)).groupby(setting[:size][usable]):
            mine, equal = places[key], equal.to_numpy()
            if self.room is None:
                rows[mine] = np.resize(equal, len(mine))
            else:
                rows[mine] = equal[np.fromiter(_in_proportion(self.room[equal]), int, len(mine))]
        return rows


def _in_proportion(shares: Array) -> Iterator[int]:
    """D'Hondt's method, which gives no row more than its cap while another has room."""
    queue = [(1 / share, row, 1) for row, share in enumerate(shares)]
    heapq.heapify(queue)
    while True:
        _, row, turn = queue[0]
        heapq.heapreplace(queue, ((turn + 1) / shares[row], row, turn + 1))
        yield row


def _identifies(heading: Any, column: pd.Series) -> bool:
    """Whether it is headed like an id, or is distinct text or a rising serial number."""
    if not isinstance(heading, str) or counts_runs(heading) or role(heading) in ("weight", "count"):
        return False
    kind = pd.api.types.infer_dtype(_whole(column))
    if kind not in ("string", "integer", "categorical", "mixed-integer"):
        return False
    if is_label(heading):
        return True
    serial = kind == "integer" and column.is_monotonic_increasing
    return bool((kind != "integer" or serial) and column.is_unique and column.notna().all())


def _whole(column: pd.Series) -> pd.Series:
    """Turn whole numbers, which a file gives as floats, into integers."""
    whole = column.dtype.kind in "if" and not (column % 1).any() and column.abs().max() < 2**53
    return column.astype("Int64") if whole else column
