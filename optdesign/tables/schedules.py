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
from optdesign.tables.columns import Columns as TableColumns
from optdesign.tables.design_amounts import role
from optdesign.tables.numbers import format_number

_COUNTS, _SHARES = ("subjects", "count", "n"), ("share_of_subjects", "weight")
_OWN = ("group", "sample", "response", *_COUNTS, *_SHARES)
_WRITTEN = (_COUNTS[0], _SHARES[0])


def by_sample(columns: Columns, weights: Array, counts: Index | None) -> pd.DataFrame:
    """The table that `Design.read` knows without being told."""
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


def has_schedules(names: Sequence[str]) -> bool:
    """Whether a table with these columns is one from `by_sample`."""
    names = [_spellings(names).get(name, name) for name in names]
    return len(names) > 3 and {"group", "sample"} <= {*names} and bool({*_WRITTEN} & {*names})


def schedules_in(
    columns: TableColumns,
    names: Sequence[str],
    samples: str | None,
    factors: Sequence[str],
    path: str,
) -> tuple[dict[str, Any], Array | None, Array | None]:
    """The points, weights and counts of a table, whose column `samples` holds the times."""
    table = columns.frame(list(names), allow_missing=True)
    table = table.rename(columns=_spellings(names, factors))
    typed, time = dict(zip(table, names, strict=True)), samples or _time(table, path)
    others = [name for name in table if name not in (*_OWN, time) and name in (factors or table)]
    sizes = [name for name in (*_COUNTS, *_SHARES) if name in table][:1]
    for name in ("group", time, *others, *sizes, *["response"] * ("response" in table)):
        if name not in table:
            raise InputError(f"{path} needs a column {name!r}, with a value on every row.")
        if name in _SHARES:
            table[name] = columns.amounts(typed[name])
        else:
            table[name] = columns.frame([typed[name]], allow_missing=False)[typed[name]]
    groups = table.groupby("group", sort=False)
    for name in (*others, *sizes):
        if (distinct := groups[name].nunique()).max() > 1:
            group = distinct.idxmax()
            label = format_number(group) if isinstance(group, float) else group
            raise InputError(
                f"In {path}, the rows of group {label} differ in {name!r}. Only the "
                "time and the response may differ within a group. If that column is a note, "
                "delete it."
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


def _spellings(names: Sequence[str], factors: Sequence[str] = ()) -> dict[str, str]:
    """The columns that differ from ours in letter case, or in what stands between the words."""
    shares = [name for name in names if role(name) == role(_SHARES[0])]
    return respelt(names, [*_OWN, *factors]) | dict.fromkeys(shares[:1], _SHARES[0])


def _time(table: pd.DataFrame, path: str) -> str:
    """The column after `sample`, or else the one of numbers that varies within groups."""
    free = [name for name in table if name not in _OWN]
    if list(table)[:3] == ["group", "sample", *free[:1]] and free:
        return str(free[0])
    numbers = table[free].select_dtypes("number").groupby(table["group"]).nunique().max()
    if len(varying := numbers.index[numbers > 1]) != 1:
        raise InputError(f"{path} holds schedules. Name the column of times, as in samples='t'.")
    return str(varying[0])
