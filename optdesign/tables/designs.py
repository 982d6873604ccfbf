"""Reading a design from a table of weights, a table of counts or a run sheet."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.tables.atomic import FilePath
from optdesign.tables.columns import Columns
from optdesign.tables.design_amounts import (
    OWN,
    are_proportional,
    are_shares,
    are_whole,
    check_agreement,
    read_counts,
    read_weights,
    role,
)
from optdesign.tables.layout import Layout, read_layout
from optdesign.tables.numbers import is_number, parse_number
from optdesign.tables.reader import as_names
from optdesign.tables.schedules import has_schedules, schedules_in

_WEIGHT = ("weight", "weights", "proportion", "proportions", "prop", "percent", "percentage", "%")
_COUNT = ("count", "counts", "replicates", "replications", "reps", "runs")
_RUN = ("run", "runorder", "runno", "runnumber")
# These are as likely to name a factor, so they give way to the longer spellings.
_SHORT_WEIGHT, _SHORT_COUNT = "w", "n"
# These count runs only outside a run sheet, and only if they hold numbers.
_GROUP = (
    *("freq", "patients", "subjects", "participants", "animals", "plants", "plots", "samples"),
    *("observations", "repeats", "samplesize", "groupsize", "nobs", "nreps", "nruns"),
)
# These may be a factor or a response too, so they need named factors and no repeated row.
_VAGUE_GROUP = ("size", "frequency", "frequencies", "number")
# In a run sheet these may as well be the response.
_COUNT_OR_RESPONSE = ("count", "counts", "n")


def read_design(
    path: FilePath,
    *,
    factors: Sequence[str] | None = None,
    text: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    samples: str | None = None,
) -> tuple[pd.DataFrame | dict[str, Any], Array | None, Array | None]:
    """Read a design from a CSV, TSV or xlsx file.

    A column of weights gives an approximate design and a column of counts an exact one. With
    neither, each row is one run.

    Parameters
    ----------
    path : str or path-like
        The file.
    factors : sequence of str, optional
        The factors; other columns, such as a response or notes, are then ignored. By default
        every column is a factor, except the weights, the counts and the run numbers.
    text, encoding, decimal, sheet : optional
        As for `optdesign.files.tables.read_table`.
    samples : str, optional
        For a population, the column of times, which a column `group` gathers into schedules.

    Returns
    -------
    points, weights, counts
        At most one of the last two is given.

    Warns
    -----
    UserWarning
        If an ignored column may hold the counts, or the weights look like measurements.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "design.csv")
    ...     _ = file.write_text("Dose;Weight\\n0,5;25%\\n12;75%\\n")
    ...     read_design(file, factors=["dose"])[1].tolist()
    [0.25, 0.75]
    """
    names, text = as_names(factors), as_names(text)
    required = names if samples is None else [samples]
    layout = read_layout(path, required, text, encoding, sheet)
    table = Columns(layout, required, text, decimal)
    if samples is not None or has_schedules(list(layout.columns)):
        return schedules_in(table, list(layout.columns), samples, names, layout.grid.source)
    # A design with a factor called "weight" writes its own column as "design_weight".
    taken = {*names, *text, *(name for name in layout.columns if OWN + name in layout.columns)}
    spare = [name for name in layout.columns if name not in taken]
    run = _find(layout, spare, _RUN)
    if run is not None and not _are_labels(layout.cells(run).tolist()):
        run = None
    weight, count = _find_allocation(layout, table, spare, is_run_sheet=run is not None)
    names = names or [name for name in layout.columns if name not in (run, weight, count)]
    if not names:
        raise InputError(
            f"{layout.grid.source} has no column for a factor. If {spare[0]!r} is one, "
            f"pass factors=[{spare[0]!r}]."
        )
    points = table.frame(names, allow_missing=False)
    if weight is None and count is None and not points.duplicated().any():
        ignored = [name for name in spare if name not in (run, *points)]
        count = _count_among(layout, table, ignored, is_run_sheet=run is not None)
    if count is None:
        return points, None if weight is None else read_weights(layout, table, weight), None
    counts = read_counts(layout, table, count)
    if weight is not None:
        check_agreement(layout, read_weights(layout, table, weight), counts, weight, count)
    return points, None, counts


def _find(layout: Layout, names: list[str], spellings: Sequence[str]) -> str | None:
    found = [name for name in names if role(name) in spellings]
    found = [name for name in found if name.replace(OWN, "") == spellings[0]] or found
    if len(found) > 1:
        raise InputError(
            f"{layout.grid.source}: the columns {found[0]!r} and {found[1]!r} could both be the "
            f"{spellings[0]}. Delete one. If it is a factor, name it in factors=."
        )
    return found[0] if found else None


def _are_labels(cells: list[str]) -> bool:
    """Whether the cells could number runs, as 7 or R7 can and -0.5 cannot."""
    values = [parse_number(cell, ".") or parse_number(cell, ",") or 0.0 for cell in cells]
    return all(value >= 0 and value.is_integer() for value in values)


def _find_allocation(
    layout: Layout, table: Columns, spare: list[str], *, is_run_sheet: bool
) -> tuple[str | None, str | None]:
    """Return the names of the column of weights and of the column of counts."""
    spare = [name for name in spare if (layout.cells(name) != "").any() or not is_run_sheet]
    weight, count = _find(layout, spare, _WEIGHT), _find(layout, spare, _COUNT)
    groups = [
        name
        for name in spare
        if role(name) in _GROUP and not is_run_sheet and any(map(is_number, layout.cells(name)))
    ]
    if weight is None and count is None:
        weight, count = _find(layout, spare, [_SHORT_WEIGHT]), _find(layout, spare, [_SHORT_COUNT])
        if weight is None and count is None:
            count = _find(layout, groups, ["count", *_GROUP])
    elif weight is not None and count is None:
        others = [_find(layout, spare, [_SHORT_COUNT]), *groups]
        count = next(
            (name for name in others if name and are_proportional(table, weight, name)), None
        )
    if is_run_sheet and weight is not None and not are_shares(table, weight):
        weight = None
    if is_run_sheet and weight is None and count and role(count) in _COUNT_OR_RESPONSE:
        raise InputError(
            f"{layout.grid.source}: beside run numbers, the column {count!r} could be a number of "
            "replicates, a response or a factor. Call it 'replicates', or give it another name. "
            "If it is a factor, name it in factors=."
        )
    return weight, count


def _count_among(
    layout: Layout, table: Columns, ignored: list[str], *, is_run_sheet: bool
) -> str | None:
    """Find the counts of distinct points among ignored columns, or warn of those that may be."""
    numeric = {}
    for name in ignored:
        with suppress(InputError):
            numeric[name] = table.amounts(name)
    whole = [name for name, values in numeric.items() if are_whole(values) and values.min() >= 0]
    if not is_run_sheet and (count := _find(layout, whole, ["count", *_VAGUE_GROUP])):
        return count
    if doubtful := whole if is_run_sheet else list(numeric):
        warnings.warn(
            f"{layout.grid.source}: each row counts as one run, and the numbers under "
            f"{', '.join(map(repr, doubtful))} are ignored. Call a column 'replicates' if it holds "
            "numbers of runs, or 'weight' if it holds their shares.",
            stacklevel=4,
        )
    return None
