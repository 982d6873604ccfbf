"""Schedules in tables: one row for each sample, gathered by subject, by batch or by group."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign._util.schedules import scheduled
from optdesign.errors import InputError
from optdesign.tables.columns import Columns as TableColumns
from optdesign.tables.design_amounts import are_proportional
from optdesign.tables.layout import Layout
from optdesign.tables.numbers import format_number
from optdesign.tables.words import counts_runs, fold, letters

_COUNT, _SHARE = "subjects", "share_of_subjects"
_COUNTS, _SHARES = ("subjects", "batches"), ("shareofsubjects", "shareofbatches")  # as `letters`
_OWN = ("group", "sample", "response", _COUNT, _SHARE)
# The other columns of a run sheet, in our layout and in NONMEM's.
_EVENTS = ("subject", "event", "of", "amount", "duration", "steadyevery", "byresponse")
_NONMEM = (
    *("id", "time", "amt", "rate", "cmt", "evid", "mdv", "dv", "dvid", "ss", "ii", "addl"),
    *("plannedtime", "dvidlevel"),
)
_LEVEL = "_LEVEL"  # ends the heading of a column with the words behind NONMEM's codes


def by_sample(columns: Columns, weights: Array, counts: Index | None, units: str) -> pd.DataFrame:
    """A design's table, with a row for each sample. `units` is "subjects" or "batches"."""
    time, rows = str(scheduled(columns)), []
    if clash := [name for name in columns if name in (*_OWN, units, f"share_of_{units}")]:
        raise InputError(
            f"A table of schedules has its own column {clash[0]!r}. Rename that factor."
        )
    for group, cell in enumerate(columns[time]):
        rest = {name: column[group] for name, column in columns.items() if name != time}
        size = {f"share_of_{units}": weights[group]} if counts is None else {units: counts[group]}
        times = cell.items() if isinstance(cell, Mapping) else [(None, cell)]
        samples = [{time: t} | ({"response": r} if r else {}) for r, some in times for t in some]
        rows += [
            {"group": group + 1, "sample": i + 1} | s | rest | size for i, s in enumerate(samples)
        ]
    return pd.DataFrame(rows)


def has_schedules(layout: Layout, factors: Sequence[str]) -> bool:
    """Whether a table is one that a design with schedules writes."""
    found = set(map(letters, layout.columns))
    if len(found) > 3 and {"group", "sample"} <= found and found & {*_COUNTS, *_SHARES}:
        return True
    return _is_run_sheet(found) or (_is_nonmem(found) and not factors)


def _is_run_sheet(headings: Collection[str]) -> bool:
    return {"event", "of"} <= set(headings) and not {"subject", "batch"}.isdisjoint(headings)


def _is_nonmem(headings: Collection[str]) -> bool:
    return {"id", "time", "dv"} <= set(headings) and not {"evid", "mdv", "amt"}.isdisjoint(headings)


def schedules_in(
    table: TableColumns, samples: str | None, factors: Sequence[str]
) -> tuple[dict[str, Any], Array | None, Array | None]:
    """The points, weights and counts of a table without doses, whose `samples` are the times."""
    layout = table.layout
    own = {letters(name): name for name in reversed(layout.columns) if name not in factors}
    reserved = {*map(letters, _OWN)}
    of_events = _is_run_sheet(own) or _is_nonmem(set(map(letters, layout.columns)))
    if of_events:
        reserved = {"group", *(_EVENTS if _is_run_sheet(own) else _NONMEM)}
    size = None if of_events or "group" not in own else _size(own)
    unit = _unit(table, own, by_group=size is not None)
    response = next((own[key] for key in ("dvidlevel", "dvid", "of") if key in own), None)
    response = response if of_events else own.get("response")
    free = [n for n in layout.columns if letters(n) not in reserved and n not in (unit, size)]
    weight = own.get("weight", "")  # body weights are a covariate, but shares of the counts are not
    agrees = size and weight in free and are_proportional(table, weight, size)
    if agrees and table.amounts(weight).max() <= 1:
        free.remove(weight)
    time = _time(table, samples, free, unit)
    names = [name for name in factors if name not in (time, samples)] or free * (not factors)
    covariates = _covariates(layout, [name for name in names if name != time], bool(factors))
    table.check([time, *covariates.values()])

    rows = pd.DataFrame({"unit": layout.cells(unit).astype(object), "time": table.numbers(time)})
    rows["response"] = "" if response is None else table.used(response)
    units = rows.groupby("unit", sort=False)
    firsts = units.head(1).index.to_numpy()
    if of_events and "group" in own:  # a run sheet lists the subjects in random order
        groups = table.unused(own["group"], as_written=False)[0]
        firsts = firsts[np.argsort(groups[firsts], kind="stable")]

    def of_each_unit(name: str, values: Any) -> Any:
        differs = pd.Series(values).groupby(rows["unit"], sort=False).nunique() > 1
        if differs.any():
            raise AdvisedError(
                f"In {layout.grid.source}, the rows of {unit} {differs.idxmax()} differ in "
                f"{name!r}. Only the time and the response may differ among them.",
                Advice("To leave the column out, name the factors, as in {}.", "factors", [time]),
            )
        return values[firsts]

    by_response = not of_events or bool({"byresponse", "dvidlevel"} & {*own})
    cells = _cells(rows, as_dicts=response is not None and by_response)
    factor = samples or ("TIME" if letters(time) == "plannedtime" else time)
    points = {factor: [cells[each] for each in rows["unit"][firsts]]}
    for name, heading in covariates.items():
        try:
            points[name] = of_each_unit(heading, table.setting(heading))
        except InputError:
            if factors or not of_events:  # otherwise the column holds notes, or the responses
                raise
    if size is None:
        return points, None, None
    amounts = of_each_unit(size, table.amounts(size))
    is_share = letters(size) in (*_SHARES, "weight")
    return (points, amounts, None) if is_share else (points, None, amounts)


def _size(own: Mapping[str, str]) -> str | None:
    """The column with each group's number of subjects, or else their share."""
    # A heading such as "samples" counts the samples of one subject, not the subjects.
    usual = [
        key for key in own if counts_runs(key) and "sample" not in key.replace("samplesize", "")
    ]
    keys = (*_COUNTS, *_SHARES, "count", *usual, "weight")
    return next((own[key] for key in keys if key in own), None)


def _unit(table: TableColumns, own: Mapping[str, str], by_group: bool) -> str:
    """The column that gathers the rows of one schedule."""
    layout = table.layout
    subjects = [] if by_group else [own[key] for key in ("subject", "patient", "id") if key in own]
    if "group" in own and subjects == [own.get("id")] and "evid" not in own:
        numbers_the_rows = len(np.unique(layout.cells(subjects[0]))) == len(layout.rows)
        subjects = [] if numbers_the_rows else subjects
    if not (subjects or by_group) and "batch" in own and ("event" in own or "group" not in own):
        subjects = [own["batch"]]  # beside a column of groups, it may also be a covariate
    if (unit := next(iter(subjects), own.get("group"))) is None:
        raise InputError(
            f"{layout.grid.source} needs a column 'group', 'subject' or 'batch', with a value on "
            "every row."
        )
    if len(gaps := np.flatnonzero(layout.cells(unit) == "")):
        raise layout.error(unit, gaps[0], "the value is missing. Fill it in, or delete the row.")
    return unit


def _time(table: TableColumns, samples: str | None, free: list[str], unit: str) -> str:
    """Find the times: by name, by their place in our layout, or as the one column that varies."""
    layout = table.layout
    headings = {letters(name): name for name in layout.columns}
    if _is_nonmem(headings):
        return headings.get("plannedtime", headings["time"])
    if samples is not None:
        layout.require([samples])
        return samples
    names = list(layout.columns)
    first, second = map(letters, [*names, ""][:2])
    ours = (first, second) in {("group", "sample"), ("subject", "group"), ("batch", "group")}
    if ours and names[2:3] == free[:1]:
        return free[0]
    columns = pd.DataFrame({name: table.unused(name, as_written=False)[0] for name in free})
    distinct = columns.select_dtypes("number").groupby(layout.cells(unit).astype(object)).nunique()
    if len(varying := [name for name in distinct if distinct[name].max() > 1]) != 1:
        raise AdvisedError(
            f"{layout.grid.source} holds schedules, but no one column clearly has the times.",
            Advice("Name it, as in {}.", "samples", next(iter([*varying, *free]), "t")),
        )
    return str(varying[0])


def _covariates(layout: Layout, names: list[str], named: bool) -> dict[str, str]:
    """Each covariate's heading. In NONMEM's layout it may end in _LEVEL, or _ after a clash."""
    headings = {fold(name): name for name in layout.columns}
    if not _is_nonmem(set(map(letters, headings))):
        return {name: name for name in names if name in layout.columns}
    names = [name.removesuffix("_") for name in names if named or not name.endswith(_LEVEL)]
    forms = ((n, [fold(n + end) for end in ("_" + _LEVEL, _LEVEL, "_", "")]) for n in names)
    found = {name: next((headings[f] for f in some if f in headings), None) for name, some in forms}
    return {name: heading for name, heading in found.items() if heading}


def _cells(rows: pd.DataFrame, as_dicts: bool) -> dict[str, Any]:
    """Each unit's schedule: by response, unless all the responses always have the same times."""
    cells: dict[str, dict[str, list[float]]] = {}
    for unit, time, response in rows.itertuples(index=False):
        name = format_number(response) if isinstance(response, float) else response
        cells.setdefault(unit, {}).setdefault(name, []).append(time)
    count = rows["response"].nunique()
    alike = (
        len(cell) == count and len({tuple(sorted(times)) for times in cell.values()}) == 1
        for cell in cells.values()
    )
    if as_dicts or not all(alike):
        return dict(cells)
    return {unit: tuple(sorted(next(iter(cell.values())))) for unit, cell in cells.items()}
