"""Reading the run sheet of sequences or of choice sets as a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.columns import distinct_rows
from optdesign.errors import InputError
from optdesign.tables.columns import Columns
from optdesign.tables.layout import Layout
from optdesign.tables.long_form import (
    ALTERNATIVE,
    SEQUENCE,
    SET,
    UNITS,
    VERSION,
    LongForm,
    gathered,
)
from optdesign.tables.options import TableOptions


def form_in(layout: Layout, known: LongForm | None, factors: Sequence[str]) -> LongForm | None:
    """The long form of a sheet, from a problem's `known` one or its first columns; or None."""
    names = [name for name in layout.columns if name != VERSION]
    if known is not None:
        if known.member not in names:
            return None
        units = [name for name in (known.unit, *UNITS * (not known.is_choice)) if name in names]
        if not units or {"count", "weight"} & {*names} - {*factors}:
            raise InputError(
                f"{layout.grid.source} has a row for each {known.member}, so it needs a column "
                f"{known.unit!r}, and no counts or weights. Or write it as Design.write does."
            )
        return replace(known, unit=units[0])
    if {*names[:2]} & {*factors} or {"count", "weight"} & {*names[-1:]} - {*factors}:
        return None
    if names[:2] == [SET, ALTERNATIVE]:
        return LongForm(SET, ALTERNATIVE, ())
    is_ours = len(names) > 2 and names[0] in UNITS and names[1] == SEQUENCE
    return LongForm(names[0], names[2], ()) if is_ours else None


def groups_in(
    layout: Layout,
    form: LongForm,
    factors: Sequence[str],
    options: TableOptions,
    levels: Mapping[str, Sequence[str]],
) -> dict[str, Any]:
    """Gather the rows of each subject, cluster or set. By default any other column is a factor."""
    layout.require(factors)
    own = [name for name in (VERSION, form.unit) if name in layout.columns and name not in factors]
    free = [n for n in layout.columns if n not in (*own, SEQUENCE, form.member)]
    names = list(factors) or [name for name in free if not layout.is_empty(name)]
    if not names:
        raise InputError(f"{layout.grid.source} has no column for a factor.")
    if form.is_choice:
        # An opt-out has no settings, though it may have a response. Any other gap is an error.
        filled = np.array([layout.cells(name) != "" for name in names])
        labels = pd.Series(layout.cells(form.member).astype(object))
        is_profile = filled.any(0) & labels.isin(labels[filled[0]]).to_numpy()
        layout = replace(layout, rows=layout.rows[is_profile])
    table = Columns(layout, options, levels)
    table.check([*own, form.member, *names])
    group = distinct_rows({name: table.used(name) for name in own})[1]
    member = table.used(form.member)
    if len(again := np.flatnonzero(pd.DataFrame({0: group, 1: member}).duplicated())):
        raise layout.error(form.member, again[0], f"this {form.unit} has it twice. Keep one row.")
    place = pd.factorize(member, sort=member.dtype != object)[0]
    if form.labels and not form.is_choice:
        place = pd.Index(form.labels).get_indexer(member)
        if len(unknown := np.flatnonzero(place < 0)):
            raise layout.error(form.member, unknown[0], "this is none of the periods. Correct it.")
    if SEQUENCE in layout.columns:  # a run sheet has its groups in random order
        with suppress(InputError):
            group = np.unique(np.c_[table.numbers(SEQUENCE), group], axis=0, return_inverse=True)[1]
    order = np.argsort(place, kind="stable")
    rows = {name: table.setting(name)[order] for name in names}
    return gathered(rows, group.ravel()[order], names if form.is_choice else ())
