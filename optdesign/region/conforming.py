"""A user's columns of settings, in the terms of a problem's factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optdesign._util.columns import Columns, distinct_rows
from optdesign.errors import InputError, nearest, warn
from optdesign.tables.words import (
    SHORT_CODE,
    TRUTHS,
    as_levels,
    counts_runs,
    fold,
    is_label,
    value_of,
)

_ROUNDED_SUM = 0.05  # by which rounded shares may miss a sum of 1


def only_factors(columns: Columns, factors: Sequence[str], what: str, single: bool) -> Columns:
    """Leave out what the model does not use, such as notes or a factor that a screen has dropped.

    A column that may be a misspelt factor stays, for the caller to refuse. So that no runs are
    lost, one that may hold their numbers is refused or, if the runs are `single`, reported.
    """
    kept = {name: column for name, column in columns.items() if name in factors}
    missing = [name for name in factors if name not in columns]
    for name, column in columns.items():
        if name in factors:
            continue
        if not kept or nearest(name, missing):
            return columns
        if column.dtype == object or column.min() < 0 or (column == 1).all():
            continue
        whole, shares = not (column % 1).any(), abs(column.sum() - 1) < _ROUNDED_SUM
        if (whole and (counts_runs(name) or fold(name) == "count")) or (
            fold(name) == "weight" and (shares or whole)
        ):
            raise InputError(
                f"{what.capitalize()} has a column {name!r}, which is not a factor. Give only "
                "factors as the points, and the rest as od.Design(points, weights) or counts=."
            )
        labels = is_label(name) or fold(name) in ("run", "block")
        if (
            single
            and (whole or shares)
            and not labels
            and len(distinct_rows(kept)[0]) == len(column)
        ):
            warn(
                f"The column {name!r} of {what} is not a factor, and is ignored: each row counts "
                "as one run. If it holds numbers of runs, call it 'replicates' in a file, or give "
                "it as od.Design(points, counts=...)."
            )
    return kept


def on_levels(columns: Columns, levels: Mapping[str, Sequence[Any]]) -> Columns:
    """Restore levels that a file has changed: 1 becomes the level '01', and 'yes' becomes true."""
    return columns | {n: _on_levels(v, levels[n]) for n, v in columns.items() if n in levels}


def _on_levels(column: NDArray[Any], levels: Sequence[Any]) -> NDArray[Any]:
    if isinstance(levels[0], str) == (column.dtype == object):
        return column
    if column.dtype == object:
        truths = as_truths(column) if set(levels) <= {0, 1} else None
        return column if truths is None else truths.astype(float)
    values = pd.Series(levels, [value_of(level) for level in levels], dtype=object)
    found = values[~values.index.duplicated(keep=False)].reindex(column)
    return column if found.isna().any() else found.to_numpy(object)


def as_truths(column: Any) -> NDArray[np.bool_] | None:
    """A column of words such as yes and FALSE as truth values; None if it holds anything else."""
    codes, words = pd.factorize(np.asarray(column, dtype=object), use_na_sentinel=False)
    values = [TRUTHS.get(fold(word)) if isinstance(word, str) else None for word in words]
    return None if None in values else np.array(values, dtype=bool)[codes]


def in_the_case_of(column: NDArray[Any], levels: Sequence[Any]) -> NDArray[Any]:
    """Spell 'Beta' as the level 'beta', so that it does not pass for a new one."""
    if column.dtype != object or not isinstance(levels[0], str):
        return column
    words = {word for word in column if isinstance(word, str) and len(word) > SHORT_CODE}
    if not (respelt := as_levels(words, levels)):
        return column
    return np.array([respelt.get(word, word) for word in column], dtype=object)
