"""A user's tables and existing runs, read and spelt as the model needs them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from optdesign._util.columns import respelt
from optdesign.design import Design, columns_of, spelt_as, with_time, with_times_in_order
from optdesign.errors import warn
from optdesign.region import Region
from optdesign.region.build import known_levels
from optdesign.region.conforming import as_truths, in_the_case_of, on_levels, only_factors
from optdesign.region.schedules import sampled_factor
from optdesign.solve.compiled import CompiledProblem
from optdesign.structure.kinds import Units
from optdesign.symbolic import Model
from optdesign.symbolic.model import takes_truths, text_levels
from optdesign.tables.deferred import with_columns
from optdesign.tables.labels import Labels
from optdesign.tables.words import counts_runs, fold


def region_for(model: Model, given: Any, factors: Sequence[str]) -> Region:
    """The region of a problem, which must give these `factors`."""
    region = Region._for(given, factors, text_levels(model))
    if not isinstance(table := region.factors, pd.DataFrame):
        return region
    read = _with_truths(model, table)
    return region if read is table else Region(read, region.constraints)


def with_covariates_of(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """A table of units, with the columns that the model uses read as it needs them."""
    headings = list(map(str, table))
    brought = {*headings, *respelt(headings, model.factors).values()}
    names = [name for name in model.factors if name in brought]
    return _with_truths(model, with_columns(table, names, text_levels(model)))


def units_for(model: Model, units: Units) -> Units:
    """Given units as the model reads them, with a warning if a row may stand for several."""
    table = with_covariates_of(model, units.table)
    factors = set(map(fold, model.factors))
    for name, column in table.items():
        is_count = fold(str(name)) not in factors and counts_runs(str(name))
        if is_count and pd.api.types.is_numeric_dtype(column) and (column != 1).any():
            warn(
                f"The column {name!r} of the units is ignored: each row gets one run. If it holds "
                "numbers of units, give each unit a row of its own."
            )
    return units if table is units.table else Units(table)


def _with_truths(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """Words such as yes and no are levels, unless the model takes the factor for a number."""
    for name in model.factors:
        column = table.get(name)
        is_text = isinstance(column, pd.Series) and not pd.api.types.is_numeric_dtype(column)
        if is_text and takes_truths(model, name) and (truths := as_truths(column)) is not None:
            table = table.assign(**{name: truths})
    return table


def existing_for(model: Model, region: Region, existing: Design, blocks: Sequence[str]) -> Design:
    """Runs already made, in the spelling of the region, with only factors and any `blocks`."""
    existing = with_time(spelt_as(existing, (*blocks, *model.factors)), sampled_factor(region))
    existing = with_times_in_order(existing) if sampled_factor(region) else existing
    levels = known_levels(region, model.factors)
    given, counts = columns_of(existing), existing.counts
    assert counts is not None
    single = counts.max() == 1 and existing._dial is None
    kept = {name: given[name] for name in blocks if name in given and name not in model.factors}
    columns = {name: column for name, column in given.items() if name not in kept}
    columns = only_factors(columns or given, model.factors, "the existing design", single)
    columns = kept | on_levels(columns, levels)
    columns |= {n: in_the_case_of(v, levels[n]) for n, v in columns.items() if n in levels}
    if columns.keys() == given.keys() and all(columns[name] is given[name] for name in given):
        return existing
    return Design(columns, counts=counts)


def labels_of(region: Region, structure: Any, compiled: CompiledProblem) -> Labels | None:
    """The ids of a problem's units, or else of its candidates."""
    factors = compiled.units.factors
    if isinstance(structure, Units):
        table = structure.table.rename(columns=respelt(map(str, structure.table), factors))
        keys = [name for name in factors if name in table]
        if compiled.layout is not None and compiled.layout.headings:  # some units are alike
            table = table.rename(columns={"unit": "unit_id"}).assign(unit=range(1, len(table) + 1))
            keys.append("unit")
        return Labels(table, tuple(keys))
    if not isinstance(table := region.factors, pd.DataFrame):
        return None
    caps = compiled.feasible.allocation and compiled.feasible.allocation.caps
    return Labels(table, factors, caps.by_row if caps else None)
