"""The filled run sheets of sequences and choice sets, with a row for each period or alternative."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Mask, sums
from optdesign._util.columns import Columns, as_columns, distinct_rows
from optdesign.analysis.estimating.data import Data, as_choices
from optdesign.analysis.sheets.observations import Sheet, Wanted
from optdesign.errors import InputError, warn
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.model import Model
from optdesign.tables.long_form import SET, UNITS, VERSION, LongForm

_OF_A_CLUSTER = {
    **dict.fromkeys(("gaussian", "gamma", "inverse_gaussian"), "mean"),
    **dict.fromkeys(("poisson", "negative_binomial"), "total"),
}
_PEOPLE = ("respondent", "id", "ID", "patient", *UNITS)


def label_columns(form: LongForm, sheet: Sheet, factors: list[str]) -> list[str]:
    """The columns of a sheet that tell its subjects, clusters or choice sets apart."""
    found = [name for name in sheet.headings if name not in factors]
    if form.is_choice and SET in found:
        return [name for name in (*_PEOPLE, VERSION, SET) if name in found]
    if not form.is_choice and (own := [name for name in (form.unit, *_PEOPLE) if name in found]):
        return own[:1]
    raise InputError(
        f"There is no column {form.unit!r} in {sheet.name} that gives the {form.noun} of each row. "
        "Add it, as the run sheet has it."
    )


def in_sequences(
    data: Data, rows: pd.Index, sheet: Sheet, wanted: Wanted, form: LongForm, lags: dict[str, str]
) -> Data:
    """Add the earlier values, which may come from a row that has no response."""
    (heading,) = wanted.labels
    table = sheet.settings(wanted) if lags else pd.DataFrame(data.points | data.blocks, rows)
    points = data.points | _earlier_values(table, rows, heading, form, lags, sheet.name)
    return replace(data, points=points, blocks={form.unit: data.blocks[heading]}, form=form)


def with_earlier_values(points: Any, data: Data, model: Model) -> Any:
    """Complete a run sheet for the predictions of a `model` that was fitted to `data`."""
    if (form := data.form) is None or not isinstance(points, pd.DataFrame | Mapping):
        return points
    lags = {lag: name for lag, name in lags_among(model.factors).items() if lag not in points}
    unit = next((name for name in (form.unit, *_PEOPLE) if name in points), None)
    if not lags or unit is None:
        return points
    given = [name for name in model.factors if name not in lags]
    columns = as_columns(points, "the points", given) | as_columns(points, "the points", [unit])
    table = pd.DataFrame(columns, np.arange(len(columns[unit])) + 1)
    columns |= _earlier_values(table, table.index, unit, form, lags, "the points")
    return data.in_first_period(columns, model, is_bound=True)


def _earlier_values(
    table: pd.DataFrame, rows: pd.Index, unit: str, form: LongForm, lags: dict[str, str], name: str
) -> Columns:
    """Look up the `lags` for some rows of a table. The first period gets its own values for now."""

    def refuse(at: pd.Index, fault: str) -> None:
        if len(at):
            raise InputError(f"Row {at[0]} of {name} {fault}.")

    member, found = form.member, {}
    place, asked = pd.Index(form.labels).get_indexer(table[member]), table.index.get_indexer(rows)
    periods = ", ".join(map(str, form.labels[:20]))
    refuse(rows[place[asked] < 0], f"has a {member} that is none of {periods}. Correct it")
    cells = pd.MultiIndex.from_arrays([table[unit], place])
    before = pd.MultiIndex.from_arrays([table[unit], (place - 1).clip(0)])[asked]
    for lag, factor in lags.items():
        values = pd.Series(as_columns(table, name, [factor])[factor], cells)
        differs = values != values.groupby(level=[0, 1]).transform("first")
        fault = f"differs in {factor!r} from another of its {unit} and {member}"
        refuse(table.index[differs], f"{fault}, so {lag} is unknown after it. Correct it")
        found[lag] = values[~cells.duplicated()].reindex(before).to_numpy()
        fault = f"needs {lag}, but its {unit} has no row for the {member} before"
        refuse(rows[pd.isna(found[lag])], f"{fault}. Add that row, with an empty response")
    return found


def of_whole_clusters(data: Data, family: str, name: str) -> Data:
    """A cluster with one row in each period, as on its run sheet, has its mean or total there."""
    assert data.form is not None
    form = data.form
    cells = distinct_rows(data.blocks | {"": data.points[form.member]})[0]
    if form.size == 1 or len(cells) < len(data.y) or (data.counts != 1).any():
        return data
    found = f"Each {form.unit} has one row for each {form.member} in {name}, which is taken for"
    if family not in _OF_A_CLUSTER:
        warn(f"{found} one observation, though {form.size:,} were planned.")
        return data
    warn(
        f"{found} the {_OF_A_CLUSTER[family]} of its {form.size:,} observations. If you have the "
        "single observations, give each a row."
    )
    y = data.y / (form.size if _OF_A_CLUSTER[family] == "total" else 1)
    return replace(data, y=y, counts=form.size * data.counts)


def in_choice_sets(
    data: Data, rows: pd.Index, sheet: Sheet, wanted: Wanted, form: LongForm
) -> Data:
    """Check the answers to each set, and give an opt-out its row.

    Those of several respondents may have the same labels, so that a set is asked several times.
    A `form` without labels allows any sets, and has an opt-out if the sheet has rows for one.
    """
    chosen, none = data.y[:, 0], _opt_outs(sheet, wanted)
    labels = {name: np.r_[column, none[name]] for name, column in data.blocks.items()}
    group, theirs = np.split(distinct_rows(labels)[1], [len(chosen)])
    count, first = group.max() + 1, np.unique(group, return_index=True)[1]

    def require(fine: Mask, fault: str) -> None:
        for row in first[~fine][:1]:
            raise InputError(
                f"The choice set that begins in row {rows[row]} of {sheet.name} {fault}."
            )

    for row in none.index[theirs >= count][:1]:
        raise InputError(f"Row {row} of {sheet.name} is an opt-out of a set with no other answers.")
    if len(none) and form.labels and not form.opt_out:
        raise InputError(
            f"Row {none.index[0]} of {sheet.name} has no settings. If it is an opt-out, write "
            "ChoiceSets(..., opt_out=True)."
        )
    heads, profile = distinct_rows(data.points | {"": group})
    sizes, copies = np.bincount(group[heads]), np.bincount(profile)[profile]
    opt_out, asked = form.opt_out or bool(len(none)), 1.0 * copies[first]
    whole = sizes == len(form.labels) if form.labels else sizes + opt_out > 1
    require(
        whole & (sums(group, 1.0 * (copies != asked[group])) == 0),
        "lacks an alternative, has one twice or has too many. Write 0 beside those that were not "
        "chosen, leave the settings of an opt-out empty, and tell the answers of different people "
        "apart in a column 'respondent'",
    )
    values = none[wanted.results[0]].to_numpy(float)
    for row in none.index[(values < 0) | (values % 1 != 0)][:1]:
        raise InputError(f"Row {row} of {sheet.name} must have 0, 1 or a count as its answer.")
    require(sums(group, chosen % 1) == 0, "has an answer that is not whole. Give 0, 1 or a count")
    taken, declined = sums(group, chosen), 1.0 * np.bincount(theirs, values, count)
    listed = np.bincount(theirs, minlength=count) > 0
    if max(chosen.max(), values.max(initial=0)) > 1:  # each row counts the people who chose it
        require(asked == 1, "has counts, and several rows for one profile. Add them up")
        require(listed | (not opt_out), "has counts, but none for its opt-out. Add that row")
        asked = taken + declined
        if chosen.min() >= 1 and chosen.max() <= sizes.max() + opt_out:
            warn(
                f"The answers in {sheet.name} are taken for the numbers of people who chose each "
                "alternative. If they are codes, write 1 for the chosen one and 0 for the others."
            )
    declined = np.where(listed, declined, (asked - taken).clip(0) * opt_out)
    require(
        (taken + declined == asked) & (asked > 0),
        "has no choice, or more than one. Mark one alternative with 1 and the others with 0, or "
        "leave them all empty",
    )
    counts = asked[group] / copies
    data = replace(data, y=data.y / counts[:, None], counts=counts)
    return as_choices(data, group, replace(form, opt_out=opt_out), declined)


def _opt_outs(sheet: Sheet, wanted: Wanted) -> pd.DataFrame:
    """The rows that have an answer and no settings."""
    assert wanted.measured is not None
    rows = ~wanted.measured & ~sheet.blank(wanted.results, wanted)[:, None]
    if not rows.any():
        return pd.DataFrame({name: [] for name in (*wanted.labels, *wanted.results)})
    return sheet.read(wanted._replace(factors=[], measured=rows))[0]
