"""The results of an experiment in numbers: each row's settings, blocks and responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index, Mask, sums
from optdesign._util.columns import Columns, distinct_rows
from optdesign._util.schedules import as_cells, tuples
from optdesign.analysis.estimating.runs import Responses, Runs
from optdesign.design import Design, columns_of, in_long_form
from optdesign.errors import InputError
from optdesign.symbolic import Model, likelihood_of
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.model import before_the_first, numeric_categories, with_opt_out
from optdesign.tables.long_form import OBSERVED, SET, LongForm, gathered

STAND_IN = 1.0
"""Takes the place of a response that a row lacks. Every family admits it."""
_OFFERED = "offered"


@dataclass(frozen=True, eq=False)
class Data:
    """`y` has a column for each of the `names`, and for survival times also one for the status."""

    names: tuple[str, ...]
    """The left sides."""
    points: Columns
    y: Array
    counts: Array
    """The runs whose average a row holds, which are the trials of a binomial response."""
    observed: Mask
    """Which responses each row has."""
    blocks: Columns = field(default_factory=dict)
    """The labels of each stratum, by its heading."""
    ordered: Levels = field(default_factory=dict)
    """The levels of factors that are categorical whatever they hold, in their order."""
    batches: Design | None = None
    """Where a row is a sample, the batches with their schedules."""
    index: pd.Index | None = None
    """What the user calls the rows."""
    form: LongForm | None = None
    """Where a row is a period or an alternative. The `blocks` then tell its group."""

    @property
    def design(self) -> Design:
        """The runs that were made."""
        if self.form is not None:
            return (_choice_sets if self.form.is_choice else _sequences)(self, self.form)
        return self.batches or Design(self.blocks | self.points, counts=self.counts)

    def as_observed(self, planned: Array) -> Design:
        """Sequences, with the periods that have results, unless those are just as `planned`."""
        assert self.form is not None
        return _sequences(self, self.form, planned)

    def of(self, model: Model, like: Runs | None = None) -> Data:
        """With a model's factors in its order, and its own previous(x) in the first period."""
        points = {name: self.points[name] for name in model.factors}
        return replace(self, points=self.in_first_period(points, model, like is not None))

    def in_first_period(self, points: Columns, model: Model, is_bound: bool) -> Columns:
        """Give each previous(x) of any points the value that it has in the first period.

        That depends on the levels of x: those of these data, unless the model is bound to others.
        """
        if self.form is None or not (lags := lags_among(model.factors)):
            return points
        is_first, found = points[self.form.member] == self.form.labels[0], dict(points)
        for lag, name in lags.items():
            known = numeric_categories(model).get(lag, ())[:-1] if is_bound else ()
            first = before_the_first(model, lag, known or np.unique(self.points[name]).tolist())
            found[lag] = np.where(is_first, first, points[lag])
        return found

    def gathered(self, model: Model, like: Runs | None = None) -> tuple[Runs, Responses]:
        """Gather the rows by distinct point. Rows that measure different responses stay apart.

        The model is bound to the levels in the data, unless it is bound `like` some other runs.
        """
        partly, is_choice = not self.observed.all(), self.form and self.form.is_choice
        apart = [
            *self.observed.T[: None if partly else 0],
            *(self.blocks.values() if is_choice else ()),
        ]
        points = self.of(model, like).points if self.form else self.points
        first, point = distinct_rows(points | {f"apart {i}": v for i, v in enumerate(apart)})
        totals = np.bincount(point, self.counts).astype(float)
        distinct = {name: column[first] for name, column in points.items()}
        if self.form is not None:
            model = with_opt_out(model, self.form.opt_out)
        runs = (
            like.at_other(distinct, totals)
            if like
            else Runs.at(model, distinct, totals, self.ordered)
        )
        runs = replace(runs, observed=self.observed[first]) if partly else runs
        if is_choice:
            sets = pd.factorize(self.blocks[SET][first])[0], self.blocks[_OFFERED][first] > 0
            runs = replace(runs, sets=sets)
        if self.form and likelihood_of(model).scaled:
            runs = replace(runs, means=1.0 * np.bincount(point))
        return runs, Responses.of(point, self.y, self.counts)

    @property
    def repeats(self) -> Array:
        """The runs of each row that had its very response; 1 if that is the mean of a cluster."""
        return np.ones(len(self.y)) if self.form else self.counts

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        """The settings and the responses of each row."""
        return list(zip(*self.points.values(), *self.y.T, strict=True))


def joined(parts: Sequence[Data]) -> Data:
    """The rows of several sheets. A sheet that lacks a column of blocks is one more block."""
    if len(parts) == 1:
        return parts[0]
    ordered: dict[str, Any] = {}
    for name, levels in (item for part in parts for item in part.ordered.items()):
        ordered[name] = list(dict.fromkeys([*ordered.get(name, ()), *levels]))
    designs = [part.batches for part in parts if part.batches is not None]
    indexes = [part.index for part in parts if part.index is not None]
    return Data(
        parts[0].names,
        _stacked([part.points for part in parts]),
        np.vstack([part.y for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.vstack([part.observed for part in parts]),
        _labels([part.blocks for part in parts], [len(part.y) for part in parts]),
        ordered,
        joined_designs(designs) if len(designs) == len(parts) else None,
        indexes[0].append(indexes[1:]) if len(indexes) == len(parts) else None,
        max((part.form for part in parts), key=lambda form: bool(form and form.opt_out)),
    )


def _stacked(tables: Sequence[Columns]) -> Columns:
    for name in tables[0]:
        if len({table[name].dtype == object for table in tables}) > 1:
            raise InputError(
                f"{name!r} is text in one sheet and numbers in another. Make them agree."
            )
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def joined_designs(designs: Sequence[Design]) -> Design:
    """The runs of several exact designs. A column that only some have gives their blocks."""
    tables = list(map(columns_of, designs))
    counts: list[Any] = [design.counts for design in designs]
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    blocks = [{name: v for name, v in table.items() if name not in shared} for table in tables]
    points = _stacked([{name: table[name] for name in shared} for table in tables])
    return Design(_labels(blocks, list(map(len, counts))) | points, counts=np.concatenate(counts))


def _labels(tables: Sequence[Columns], sizes: Sequence[int]) -> Columns:
    """Stack columns of block labels. A table that lacks one gets the first number not taken."""
    found = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        taken = {label for table in tables for label in table.get(name, ())}
        fresh = filterfalse(taken.__contains__, count(1.0))
        pairs = zip(tables, sizes, strict=True)
        columns = [table[name] if name in table else np.full(n, next(fresh)) for table, n in pairs]
        found[name] = every = np.concatenate(columns)
        if every.dtype == object:
            found[name] = np.array([v if isinstance(v, str) else f"{v:g}" for v in every], object)
    return found


def as_batches(data: Data, batch: Index, time: str, responses: Sequence[str]) -> Design:
    """The design in which the rows of each `batch` are the samples of one run."""
    rows = [np.flatnonzero(batch == each) for each in pd.unique(batch)]
    cells: list[Mapping[str, Any]] = [
        {
            name: tuple(
                data.points[time][own[seen[own]]].repeat(data.counts[own[seen[own]]].astype(int))
            )
            for name, seen in zip(responses, data.observed.T, strict=True)
        }
        for own in rows
    ]
    together = all(len({tuple(sorted(t)) for t in cell.values()}) == 1 for cell in cells)
    schedules = as_cells([next(iter(cell.values())) for cell in cells] if together else cells)
    firsts = [own[0] for own in rows]
    return Design(
        {name: schedules if name == time else v[firsts] for name, v in data.points.items()}
    )


def as_choices(data: Data, group: Index, form: LongForm, declined: Array) -> Data:
    """Data whose rows are the alternatives of each `group`. So many answers `declined` them all.

    Groups with the same profiles become one set. An opt-out gets a row, whose settings are unused.
    """
    profiles = pd.Series(list(zip(*(v.tolist() for v in data.points.values()), strict=True)))
    sets = profiles.groupby(group).agg(lambda own: repr((sorted({*own}), form.opt_out))).to_numpy()
    firsts, profile = distinct_rows(data.points | {"": group})
    firsts = firsts[np.unique(group[firsts], return_index=True)[1]][: None if form.opt_out else 0]
    asked = sums(profile, data.counts)[profile[firsts]]
    rows = np.r_[np.arange(len(group)), firsts]
    return replace(
        data,
        points={name: column[rows] for name, column in data.points.items()},
        y=np.r_[data.y[:, 0], declined[: len(firsts)] / asked][:, None],
        counts=np.r_[data.counts, asked],
        observed=data.observed[rows],
        blocks={SET: sets[group[rows]], _OFFERED: 1.0 * (np.arange(len(rows)) < len(group))},
        index=None if data.index is None else data.index[rows],
        form=form,
    )


def _choice_sets(data: Data, form: LongForm) -> Design:
    offered = data.blocks[_OFFERED] > 0
    points = {name: column[offered] for name, column in data.points.items()}
    sets = pd.factorize(data.blocks[SET][offered])[0]
    firsts, profile = distinct_rows(points | {"": sets})
    asked = sums(profile, data.counts[offered])[np.unique(sets[firsts], return_index=True)[1]]
    cells = gathered({name: v[firsts] for name, v in points.items()}, sets[firsts], points)
    labels = form.labels or tuple(range(1, np.bincount(sets[firsts]).max() + 1))
    return in_long_form(Design(cells, counts=asked), replace(form, labels=labels))


def _sequences(data: Data, form: LongForm, planned: Array | None = None) -> Design:
    """The design of the subjects. A period without results repeats the one before, or the next."""
    names = [name for name in data.points if name != form.member and not lags_among([name])]
    unit, count = pd.factorize(data.blocks[form.unit])[0], len(form.labels)
    rows = np.full((unit.max() + 1, count), np.nan)
    rows[unit, pd.Index(form.labels).get_indexer(data.points[form.member])] = np.arange(len(unit))
    filled = pd.DataFrame(rows).ffill(axis=1).bfill(axis=1).to_numpy(int).ravel()
    cells = gathered({name: data.points[name][filled] for name in names}, unit[filled])
    if planned is not None and (np.isfinite(rows) != planned).any():
        cells[OBSERVED] = tuples(list(map(tuple, np.isfinite(rows).astype(int).tolist())))
    return in_long_form(Design(cells), form)
