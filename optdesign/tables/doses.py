"""Rows that record a dose and no observation, as in NONMEM's layout and in our run sheets."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError, warn
from optdesign.tables.layout import Layout
from optdesign.tables.words import fold

_FLAGS = ("evid", "mdv")  # NONMEM's kind of event, and its mark of a missing response


def dose_rows(
    column: Callable[[Any], Any], unused: Iterable[Any], responses: Sequence[str] = ()
) -> tuple[Mask, str] | None:
    """The rows that `unused` columns mark as no observation, and those marks; None if none do."""
    headings = {fold(str(heading)): heading for heading in unused}

    def numbers(heading: Any) -> Array:
        text = pd.Series(np.asarray(column(heading), dtype=object)).astype(str)
        return np.nan_to_num(pd.to_numeric(text.str.replace(",", "."), errors="coerce"))

    marks = {f"{headings[k]} is not 0": numbers(headings[k]) != 0 for k in _FLAGS if k in headings}
    if "event" in headings:
        events = np.asarray(column(headings["event"]), dtype=object).astype(str)
        marks[f"{headings['event']} is 'dose'"] = np.strings.lower(events) == "dose"
    if "amt" in headings and "evid" not in headings:  # then NONMEM takes any amount for a dose
        given = numbers(headings["amt"]) > 0
        observed = responses or [headings[key] for key in ("dv",) if key in headings]
        if observed and not given.all() and not any(numbers(n)[given].any() for n in observed):
            marks[f"{headings['amt']} is not 0"] = given
    marks = {mark: rows for mark, rows in marks.items() if rows.any()}
    return (np.any(list(marks.values()), axis=0), " or ".join(marks)) if marks else None


def report_doses(source: str, rows: Mask, marks: str) -> None:
    """Say that these rows are left out."""
    if rows.all():
        raise InputError(f"{source}: in every row {marks}, so no row is an observation.")
    warn(
        f"{source}: the rows in which {marks} are doses or hold no observation, so they are left "
        f"out. They are {rows.sum():,} of {len(rows):,}."
    )


def without_doses(
    layout: Layout, used: Collection[str], responses: Sequence[str] = (), quietly: bool = False
) -> Layout:
    """The table's observations alone."""
    unused = [name for name in layout.columns if name not in used]
    if (found := dose_rows(layout.cells, unused, responses)) is None:
        return layout
    if not quietly or found[0].all():
        report_doses(layout.grid.source, *found)
    return replace(layout, rows=layout.rows[~found[0]])
