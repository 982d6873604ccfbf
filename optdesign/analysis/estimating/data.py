"""The results of an experiment in numbers: each row's settings, blocks and responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import Columns, distinct_rows
from optdesign._util.schedules import as_cells
from optdesign.analysis.estimating.runs import Responses, Runs
from optdesign.design import Design, columns_of
from optdesign.errors import InputError
from optdesign.symbolic import Model
from optdesign.symbolic.levels import Levels

STAND_IN = 1.0
"""Takes the place of a response that a row lacks. Every family admits it."""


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

    @property
    def design(self) -> Design:
        """The runs that were made."""
        return self.batches or Design(self.blocks | self.points, counts=self.counts)

    def of(self, model: Model) -> Data:
        """With the factors in the order of a model."""
        return replace(self, points={name: self.points[name] for name in model.factors})

    def gathered(self, model: Model, like: Runs | None = None) -> tuple[Runs, Responses]:
        """By distinct point. Rows that have different responses stay apart.

        The model is bound to the levels in the data, unless it is bound `like` some other runs.
        """
        partly = not self.observed.all()
        patterns = self.observed.T[: None if partly else 0]
        first, point = distinct_rows(
            self.points | {f"observed {i}": 1.0 * each for i, each in enumerate(patterns)}
        )
        totals = np.bincount(point, self.counts).astype(float)
        distinct = {name: column[first] for name, column in self.points.items()}
        runs = (
            like.at_other(distinct, totals)
            if like
            else Runs.at(model, distinct, totals, self.ordered)
        )
        runs = replace(runs, observed=self.observed[first]) if partly else runs
        return runs, Responses.of(point, self.y, self.counts)

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        """The settings and the responses of each."""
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
    """A table that lacks a column gets the first number that is not taken."""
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
