"""The run sheet of subjects or batches: a row for each dose and each sample."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign._util.memory import require_sheet
from optdesign._util.schedules import JUST_AFTER, scheduled
from optdesign.errors import InputError
from optdesign.symbolic.compile.primitives import Choose
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.dosing import MOST_DOSES
from optdesign.symbolic.levels import encode
from optdesign.symbolic.model import Model, formulas_of

_ROUNDING = 1e-12  # of an interval between doses
_OWN = ("subject", "group", "event", "of", "amount", "duration", "steady_every")
_BY_RESPONSE = "by_response"
_NONMEM = ("ID", "TIME", "AMT", "RATE", "CMT", "EVID", "MDV", "DV", "DVID", "SS", "II", "GROUP")


class Subject(NamedTuple):
    """An individual model, and its typical parameter values (1, p)."""

    model: Model
    theta: Array
    is_batch: bool = False


def unit_of(subject: Subject | None) -> tuple[str, str]:
    """What one run is called, and several."""
    return ("batch", "batches") if subject and subject.is_batch else ("subject", "subjects")


def events(columns: Columns, groups: Index, subject: Subject | None) -> pd.DataFrame:
    """`groups` holds that of each subject. A sample comes before a dose at the same time."""
    time, unit = str(scheduled(columns)), unit_of(subject)[0]
    if clash := [name for name in columns if name in (*_OWN, unit, _BY_RESPONSE)]:
        raise InputError(f"A run sheet has its own column {clash[0]!r}. Rename that factor.")
    sheets = []
    for group, cell in enumerate(columns[time]):
        covariates = {name: column[group] for name, column in columns.items() if name != time}
        names = subject.model.responses if subject else ("y",)
        times = cell if isinstance(cell, Mapping) else dict.fromkeys(names, cell)
        rows = [
            {time: t, "event": "sample", "of": name} for name, some in times.items() for t in some
        ]
        sampled = [row[time] for row in rows]
        given = [*doses(subject, time, covariates, min(sampled), max(sampled))] if subject else []
        for row, dose in itertools.product(rows, given):
            if dose[time] <= row[time] <= dose[time] * JUST_AFTER:
                row[time] = dose[time]
        rows += given
        sheet = pd.DataFrame(rows).sort_values(time, kind="stable")
        sheets.append(sheet.assign(**covariates))
    sizes = np.array([len(sheet) for sheet in sheets])
    firsts = sizes.cumsum() - sizes
    lengths = sizes[groups]
    require_sheet(lengths.sum(), sheets[0].shape[1] + 2)
    picks = np.arange(lengths.sum()) + (firsts[groups] - lengths.cumsum() + lengths).repeat(lengths)
    whole = pd.concat(sheets).iloc[picks].reset_index(drop=True)
    whole.insert(0, "group", (groups + 1).repeat(lengths))
    whole.insert(0, unit, np.arange(1, len(groups) + 1).repeat(lengths))
    by_response = any(isinstance(cell, Mapping) for cell in columns[time])
    sampled = whole["of"][whole["event"] == "sample"].nunique()
    if by_response and (subject is None or sampled < len(subject.model.responses)):
        whole[_BY_RESPONSE] = 1  # or a reader would take the times for those of every response
    return whole


def doses(
    subject: Subject, time: str, covariates: dict[str, Any], earliest: float, last: float
) -> Iterator[dict[str, Any]]:
    """The doses as they are given, before any lag or loss. Those in steady state end at `last`."""
    if (definition := formulas_of(subject.model)) is None:
        return
    levels, factors = subject.model._declaration.levels, list(map(sp.Symbol, covariates))
    codes = [list(levels[n]).index(v) if isinstance(v, str) else v for n, v in covariates.items()]
    x, parameters = np.array([codes], dtype=float), definition.coefficients
    for dose in definition.doses:
        amount, start, *rest = (encode(part, levels) for part in dose.expressions)
        given, share = sp.factor_terms(amount).as_independent(*parameters, as_Add=False)
        start = _without_lag(start, parameters)
        typical = Program([amount, given, start, *rest], factors, parameters)(x, subject.theta)
        absorbed, whole, first, duration, every = typical.ravel().tolist()
        size = absorbed if share.has(*factors) and given == 1 else np.copysign(whole, absorbed)
        if steady := dose.doses == np.inf:  # its first row stands for all the earlier doses
            first += every * (np.ceil((earliest - first) / every - _ROUNDING) - 1)
        for turn in range(int(min(dose.doses, MOST_DOSES))):
            when = float(f"{first + turn * every:.14g}")
            if steady and when * JUST_AFTER >= last:
                break
            row = {time: when, "event": "dose", "of": dose.state}
            before = {"steady_every": every} if steady and not turn else {}
            yield row | {"amount": size, "duration": duration} | before


def _without_lag(time: sp.Expr, parameters: list[sp.Symbol]) -> sp.Expr:
    """The time at which a dose is given. What holds a parameter, such as exp(b), is a lag."""
    if not time.has(*parameters):
        return time
    if time.is_Add or time.is_Mul or isinstance(time, Choose):
        return time.func(*(_without_lag(part, parameters) for part in time.args))
    return sp.S.Zero


def for_nonmem(sheet: pd.DataFrame, subject: Subject | None) -> pd.DataFrame:
    """States and responses are numbered from 1, and a dot stands for the response to come.

    What the layout cannot hold follows in further columns, which NONMEM does not read: the times
    before they were shifted to start at 0, and the words behind the codes.
    """
    sheet = sheet.rename(columns={unit_of(subject)[0]: "subject"})
    model = subject.model if subject else None
    definition = model and formulas_of(model)
    states = definition.states if definition else ()
    responses = model.responses if model else tuple(sheet["of"].unique())
    time, dosed = sheet.columns[2], sheet["event"] == "dose"
    amount, duration, every = sheet.reindex(columns=_OWN[-3:]).fillna(0).to_numpy(float).T
    place = [
        (states if d else responses).index(of) + 1 for d, of in zip(dosed, sheet["of"], strict=True)
    ]
    table = {
        "ID": sheet["subject"],
        "TIME": sheet[time] - min(sheet[time].min(), 0),
        "AMT": amount,
        "RATE": amount / np.where(duration > 0, duration, np.inf),
        "CMT": np.where(dosed, place, 0),
        "EVID": dosed.astype(int),
        "MDV": dosed.astype(int),
        "DV": ".",
        "DVID": np.where(dosed, 0, place),
    }
    if every.any():
        # SS = 1 empties the body first, and SS = 2 adds to what earlier doses have left.
        earlier = (dosed.groupby(sheet["subject"]).cumsum() > 1).to_numpy()
        table |= {"SS": (every > 0) * (1 + earlier), "II": every}
    table["GROUP"] = sheet["group"]
    further = {"PLANNED_TIME": sheet[time]} if sheet[time].min() < 0 else {}
    samples = sheet[~dosed].groupby(["group", time, "of"]).size().unstack(fill_value=0)
    if _BY_RESPONSE in sheet or (samples.nunique(axis=1) > 1).any():
        further["DVID_LEVEL"] = sheet["of"]
    for name in sheet.columns.difference([*_OWN, _BY_RESPONSE, time], sort=False):
        heading, column = name.upper() + "_" * (name.upper() in _NONMEM), sheet[name]
        if not pd.api.types.is_numeric_dtype(column):
            further[f"{heading}_LEVEL"], column = column, pd.factorize(column, sort=True)[0] + 1
        table[heading] = column.astype(int) if column.dtype == bool else column
    return pd.DataFrame(table | further)
