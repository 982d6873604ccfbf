"""Population designs in tables: one row for each sample, gathered by a column `group`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns, respelt
from optdesign._util.schedules import scheduled
from optdesign.errors import InputError
from optdesign.tables.atomic import FilePath
from optdesign.tables.reader import read_table

_COUNTS, _SHARES = ("subjects", "count", "n"), ("share_of_subjects", "weight")
_OWN = ("group", "sample", "response", *_COUNTS, *_SHARES)


def by_sample(columns: Columns, weights: Array, counts: Index | None) -> pd.DataFrame:
    """The table that `read_schedules` knows without being told."""
    time, rows = str(scheduled(columns)), []
    if clash := [name for name in columns if name in _OWN]:
        raise InputError(
            f"A table of schedules has its own column {clash[0]!r}. Rename that factor."
        )
    for group, cell in enumerate(columns[time]):
        rest = {name: column[group] for name, column in columns.items() if name != time}
        size = {_SHARES[0]: weights[group]} if counts is None else {_COUNTS[0]: counts[group]}
        times = cell.items() if isinstance(cell, Mapping) else [(None, cell)]
        samples = [{time: t} | ({"response": r} if r else {}) for r, some in times for t in some]
        rows += [
            {"group": group + 1, "sample": i + 1} | s | rest | size for i, s in enumerate(samples)
        ]
    return pd.DataFrame(rows)


def read_schedules(
    path: FilePath, samples: str | None = None, factors: Sequence[str] | None = None, **options: Any
) -> tuple[dict[str, Any], Array | None, Array | None] | None:
    """The points, weights and counts; None if the table is not one of schedules."""
    try:
        table = read_table(path, **options)
    except (InputError, TypeError):
        if samples is None:
            return None
        raise
    table = table.rename(
        columns=respelt(table, [*_OWN, *(factors or ()), *filter(None, [samples])])
    )
    ours = list(table)[:2] == ["group", "sample"] and table.columns[-1] in (_COUNTS[0], _SHARES[0])
    if samples is None and not (ours and len(table.columns) > 3):
        return None
    time = samples or table.columns[2]
    others = [name for name in table if name not in (*_OWN, time) and name in (factors or table)]
    sizes = [name for name in (*_COUNTS, *_SHARES) if name in table][:1]
    for name in ("group", time, *others, *sizes, *["response"] * ("response" in table)):
        if name not in table or table[name].isna().any():
            raise InputError(f"{path} needs a value in the column {name!r} on every row.")
    if not pd.api.types.is_numeric_dtype(table[time]):
        table[time] = read_table(path, columns=[time], allow_missing=False, **options)[time]
    groups = table.groupby("group", sort=False)
    for name in (*others, *sizes):
        if (distinct := groups[name].nunique()).max() > 1:
            raise InputError(
                f"In {path}, the rows of group {distinct.idxmax()} differ in {name!r}. Only the "
                "time and the response may differ within a group."
            )
    cells = [
        {name: tuple(some[time]) for name, some in rows.groupby("response", sort=False)}
        if "response" in table
        else tuple(rows[time])
        for _, rows in groups
    ]
    first = groups.first()
    amounts = np.array(first[sizes[0]]) if sizes else None
    points = {time: cells} | {name: first[name] for name in others}
    return (points, amounts, None) if set(sizes) & {*_SHARES} else (points, None, amounts)
