"""Reading a design from a table of weights, a table of counts or a run sheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from optdesign._util.advice import AdvisedError
from optdesign._util.arrays import Array
from optdesign.errors import InputError, warn
from optdesign.tables.atomic import FilePath
from optdesign.tables.columns import Columns
from optdesign.tables.design_amounts import (
    OWN_PREFIX,
    are_proportional,
    are_shares,
    are_whole,
    as_a_factor,
    check_agreement,
    read_counts,
    read_weights,
    role,
)
from optdesign.tables.doses import without_doses
from optdesign.tables.groups import form_in, groups_in
from optdesign.tables.layout import Layout, read_layout
from optdesign.tables.long_form import LongForm, narrowed, spread, varying, wide_headings
from optdesign.tables.numbers import is_number, parse_any_number
from optdesign.tables.options import TableOptions, as_names
from optdesign.tables.schedules import has_schedules, schedules_in
from optdesign.tables.words import counts_runs, is_label

_WEIGHT = ("weight", "weights", "proportion", "proportions", "prop", "percent", "percentage", "%")
_COUNT = ("count", "counts", "replicates", "replications", "reps", "runs")
_RUN = ("run", "runorder", "runno", "runnumber")
# These are as likely to name a factor, so they give way to the longer spellings.
_SHORT_WEIGHT, _SHORT_COUNT = "w", "n"
# These may be a factor or a response too, so they need named factors and no repeated row.
_VAGUE_COUNT = ("size", "frequency", "frequencies", "number")
# In a run sheet these may as well be the response.
_COUNT_OR_RESPONSE = ("count", "counts", "n")


def read_design(
    path: FilePath,
    factors: Sequence[str] | None,
    samples: str | None,
    options: TableOptions,
    levels: Mapping[str, Sequence[str]],
    blocks: Sequence[str],
    form: LongForm | None,
) -> tuple[dict[str, Any], Array | None, Array | None, LongForm | None]:
    """Return the points, any weights or counts, and the form of any groups; see `Design.read`.

    The columns of `blocks` are read too, where the file has them. A problem tells its `form`.
    """
    names = as_names(factors)
    expected = [*blocks, *names, *as_names(samples)]
    if form is not None:
        places = (heading for name in names for heading in spread(name, len(form.labels)))
        expected += [*form.headings, form.member, *places]
    layout = read_layout(path, expected, options, whole=not names)
    names = [*(name for name in blocks if name in layout.columns), *names]
    if samples is not None or has_schedules(layout, names):
        table = Columns(without_doses(layout, names, quietly=True), options, levels)
        return *schedules_in(table, samples, names), None
    if long := form_in(layout, form, names):
        points = groups_in(layout, long, names, options, levels)
        count = max((len(points[name][0]) for name in varying(points)), default=1)
        return points, None, None, replace(long, labels=long.labels or (*range(1, count + 1),))
    wide = wide_headings(layout.columns)
    names = [heading for name in names for heading in wide.get(name, [name])]
    levels = {heading: some for name, some in levels.items() for heading in wide.get(name, [name])}
    points, weights, counts = _by_point(layout, names, options, levels)
    points = narrowed(points, wide)
    return points, weights, counts, form or (LongForm.of(points) if varying(points) else None)


def numbers_runs(heading: str) -> bool:
    """Whether a column with this heading may be taken for the numbers of the runs."""
    return role(heading) in _RUN


def _by_point(
    layout: Layout, names: list[str], options: TableOptions, levels: Mapping[str, Sequence[str]]
) -> tuple[dict[str, Any], Array | None, Array | None]:
    """Read a table that has a row for each point, or for each run."""
    layout.require(names)
    layout = without_doses(layout, names) if names else layout
    table = Columns(layout, options, levels)
    table.check(names or layout.columns)
    # A design with a factor called "weight" writes its own column as "design_weight".
    taken = {*names, *table.text, *(n for n in layout.columns if OWN_PREFIX + n in layout.columns)}
    spare = [name for name in layout.columns if name not in taken]
    run = _find(layout, spare, _RUN)
    if run is not None and not _are_labels(layout.cells(run).tolist()):
        run = None
    weight, count = _find_allocation(table, spare, is_run_sheet=run is not None)
    names = names or _factors(table, run, [weight, count])
    if not names:
        raise AdvisedError(
            f"{layout.grid.source} has no column for a factor.", as_a_factor(spare[0])
        )
    points = {name: table.setting(name) for name in names}
    if weight is None and count is None:
        ignored = [name for name in spare if name not in (run, *points)]
        distinct = not pd.DataFrame(points).duplicated().any()
        count = _count_among(table, ignored, run is not None, distinct)
    if count is None:
        return points, None if weight is None else read_weights(table, weight), None
    counts = read_counts(table, count)
    if weight is not None:
        check_agreement(layout, read_weights(table, weight), counts, weight, count)
    return points, None, counts


def _factors(table: Columns, run: str | None, amounts: list[str | None]) -> list[str]:
    """The default factors: every column but the run numbers, the labels and the `amounts`."""
    layout = table.layout
    names = [name for name in layout.columns if name not in (run, *amounts)]
    names = [name for name in names if not (run and layout.is_empty(name))]
    after = [name for name in names if run and layout.columns[name] > layout.columns[run]]

    def labels_the_runs(name: str) -> bool:
        """A run sheet begins with the names of its units, each of which has one setting."""
        cells = pd.DataFrame({each: layout.cells(each).astype(object) for each in (name, *after)})
        settings = cells[cells[name] != ""].drop_duplicates()
        return is_label(name) or not settings[name].duplicated().any()

    names = [name for name in names if name in after or not (after and labels_the_runs(name))]
    for name in names:
        table.check_heading(name)
    return names


def _find(layout: Layout, names: list[str], spellings: Sequence[str] | None) -> str | None:
    """The one of `names` that has any of the spellings; with None, the only one there is."""
    found = [name for name in names if spellings is None or role(name) in spellings]
    what = "count" if spellings is None else spellings[0]
    found = [name for name in found if name.replace(OWN_PREFIX, "") == what] or found
    if len(found) > 1 or (found and found[0] in layout.repeated):
        raise AdvisedError(
            f"{layout.grid.source}: the columns {found[0]!r} and {found[-1]!r} could both be the "
            f"{what}. Delete one.",
            as_a_factor(found[0]),
        )
    return found[0] if found else None


def _are_labels(cells: list[str]) -> bool:
    """Whether the cells could number runs, as 7 or R7 can and -0.5 cannot."""
    values = [parse_any_number(cell) or 0.0 for cell in cells]
    return all(value >= 0 and value.is_integer() for value in values)


def _find_allocation(
    table: Columns, spare: list[str], *, is_run_sheet: bool
) -> tuple[str | None, str | None]:
    """Return the names of the column of weights and of the column of counts."""
    layout = table.layout
    spare = [name for name in spare if not (is_run_sheet and layout.is_empty(name))]
    weight, count = _find(layout, spare, _WEIGHT), _find(layout, spare, _COUNT)
    groups = [
        name
        for name in spare
        if counts_runs(name) and not is_run_sheet and any(map(is_number, layout.cells(name)))
    ]
    if weight is None and count is None:
        weight, count = _find(layout, spare, [_SHORT_WEIGHT]), _find(layout, spare, [_SHORT_COUNT])
        if weight is None and count is None:
            count = _find(layout, groups, None)
    elif weight is not None and count is None:
        others = [_find(layout, spare, [_SHORT_COUNT]), *groups]
        agreeing = (name for name in others if name and are_proportional(table, weight, name))
        count = next(agreeing, None)
    if is_run_sheet and weight is not None and not are_shares(table, weight):
        weight = None
    if is_run_sheet and weight is None and count and role(count) in _COUNT_OR_RESPONSE:
        raise AdvisedError(
            f"{layout.grid.source}: beside run numbers, the column {count!r} could be a number of "
            "replicates, a response or a factor. Call it 'replicates', or give it another name.",
            as_a_factor(count),
        )
    return weight, count


def _count_among(
    table: Columns, ignored: list[str], is_run_sheet: bool, distinct: bool
) -> str | None:
    """Find the counts of `distinct` points among ignored columns, or warn of those that may be."""
    layout, numeric = table.layout, {}
    for name in ignored:
        with suppress(InputError):
            if distinct or counts_runs(name):
                numeric[name] = table.amounts(name)
    whole = [name for name, values in numeric.items() if are_whole(values) and values.min() >= 0]
    if not is_run_sheet and (count := _find(layout, whole, ["count", *_VAGUE_COUNT])):
        return count
    doubtful = whole if is_run_sheet else list(numeric)
    if doubtful := [name for name in doubtful if not is_label(name) and (numeric[name] != 1).any()]:
        warn(
            f"{layout.grid.source}: each row counts as one run, and the numbers under "
            f"{', '.join(map(repr, doubtful))} are ignored. Call a column 'replicates' if it holds "
            "numbers of runs, or 'weight' if it holds their shares."
        )
    return None
