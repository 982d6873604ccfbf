"""Sequences and choice sets in tables.

A design's own file has a row for each group, and a column for each place of a factor that varies.
A run sheet is in long form: it has a row for each period or alternative.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Index
from optdesign._util.columns import Columns
from optdesign._util.memory import require_sheet
from optdesign._util.schedules import is_schedule, tuples
from optdesign.errors import InputError
from optdesign.tables.versions import versions_of

SEQUENCE, VERSION, SET, ALTERNATIVE = "sequence", "version", "set", "alternative"
UNITS = ("subject", "cluster")
OBSERVED = "(observed)"
"""A column of existing sequences: for each period, 1 if it has a result and 0 if it has none."""
_PLACE = re.compile(r"(.+) \((\d+) of (\d+)\)")


@dataclass(frozen=True)
class LongForm:
    """The column `unit` numbers the groups, and `member` has the `labels` of their places."""

    unit: str
    member: str
    labels: tuple[Any, ...]
    opt_out: bool = False
    versions: int = 1
    size: int = 1
    """The observations that are planned for each place."""
    shuffled: bool = False
    """Whether the places of a group may come in any order."""
    first: int = 1
    """The number of the first group, which follows those of any existing ones."""

    @staticmethod
    def of(columns: Columns) -> LongForm:
        """The default for tuples of unknown meaning: subjects, observed in numbered periods."""
        longest = max(len(cell) for name in varying(columns) for cell in columns[name])
        return LongForm(UNITS[0], "period", tuple(range(1, longest + 1)))

    @property
    def is_choice(self) -> bool:
        """Whether its groups are choice sets."""
        return self.unit == SET

    @property
    def noun(self) -> str:
        """What a reader calls one group."""
        return "choice set" if self.is_choice else self.unit

    @property
    def headings(self) -> tuple[str, ...]:
        """The columns that a run sheet adds to the factors."""
        if self.is_choice:
            return (*[VERSION] * (self.versions > 1), SET, ALTERNATIVE)
        return self.unit, SEQUENCE

    def rows(self, columns: Columns, groups: Index) -> Columns:
        """The settings in each place of some groups, one group after another."""
        count, found = len(self.labels), {}
        for name, column in columns.items():
            cells = [cell if is_schedule(cell) else (cell,) * count for cell in column.tolist()]
            if any(len(cell) != count for cell in cells):
                raise InputError(f"Each tuple of {name!r} must have {count} values.")
            kind = object if isinstance(cells[0][0], str) else None
            found[name] = np.array(cells, dtype=kind)[groups].ravel()
        return found

    def sheet(self, columns: Columns, groups: Index, rng: np.random.Generator) -> pd.DataFrame:
        """The run sheet. `groups` has the row of each run, and is in order."""
        count = len(self.labels)
        if clash := [name for name in columns if name in (*self.headings, self.member)]:
            raise InputError(f"A run sheet has its own column {clash[0]!r}. Rename that factor.")
        require_sheet(len(groups) * count, len(columns) + 3)
        order, version = rng.permutation(len(groups)), np.zeros(len(groups), int)
        if self.versions > 1:
            every = self.rows(columns, np.arange(groups.max() + 1))
            version = versions_of(every, groups, self.versions)
            order = order[np.argsort(version[order], kind="stable")]
        numbers = self.first + np.arange(len(groups))
        own = {VERSION: version[order] + 1, self.unit: numbers, SEQUENCE: groups[order] + 1}
        places = np.arange(len(groups) * count).reshape(-1, count)
        places = rng.permuted(places, axis=1) if self.shuffled else places
        sheet = pd.DataFrame(
            {name: own[name].repeat(count) for name in self.headings if name in own}
            | {self.member: np.tile(self.labels, len(groups))}
            | {name: v[places.ravel()] for name, v in self.rows(columns, groups[order]).items()}
        )
        if not self.opt_out:
            return sheet
        none = sheet.loc[::count, list(self.headings)].assign(**{ALTERNATIVE: count + 1})
        return pd.concat([sheet, none]).sort_values([SET, ALTERNATIVE], ignore_index=True)


def varying(columns: Columns) -> list[str]:
    """The columns that hold tuples."""
    return [name for name, v in columns.items() if v.dtype == object and is_schedule(v[0])]


def gathered(rows: Columns, group: Index, always: Iterable[str] = ()) -> Columns:
    """Rows in long form as a cell for each group, in the order of the numbers in `group`.

    A factor gets tuples if it varies within some group, or `always`.
    """
    order = np.argsort(group, kind="stable")
    parts, found = np.split(order, np.flatnonzero(np.diff(group[order])) + 1), {}
    for name, column in rows.items():
        cells = [tuple(column[part].tolist()) for part in parts]
        varies = name in always or any(len({*cell}) > 1 for cell in cells)
        found[name] = tuples(cells) if varies else column[[part[0] for part in parts]]
    return found


def widened(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A table with a column for each place of the tuples in these columns."""
    found = {}
    for name, column in table.items():
        if name not in names:
            found[name] = column
            continue
        if column.map(len).nunique() > 1:
            raise InputError(f"The tuples of {name!r} differ in length, so they fit no table.")
        places = zip(spread(name, len(column.iloc[0])), *column, strict=True)
        found |= {heading: pd.Series(values, column.index) for heading, *values in places}
    return pd.DataFrame(found)


def spread(name: str, count: int) -> Iterator[str]:
    """The headings of a factor's places."""
    return (f"{name} ({place} of {count})" for place in range(1, count + 1))


def wide_headings(headings: Iterable[str]) -> dict[str, list[str]]:
    """The columns of each factor that `widened` has spread over several."""
    given = list(headings)
    counts = {m[1]: int(m[3]) for m in map(_PLACE.fullmatch, given) if m}
    most = len(given) + 1  # of a huge count, these are enough to find a missing one
    found = {name: list(islice(spread(name, count), most)) for name, count in counts.items()}
    if missing := [h for own in found.values() for h in own if h not in given]:
        raise InputError(f"The table has no column {missing[0]!r}. Give each place a column.")
    return found


def narrowed(points: Mapping[str, Any], wide: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The columns of a wide table, with tuples again."""
    owner, found = {h: name for name, own in wide.items() for h in own}, {}
    for heading, column in points.items():
        if (name := owner.get(heading)) is None:
            found[heading] = column
        else:
            found[name] = tuples(zip(*(points[each].tolist() for each in wide[name]), strict=True))
    return found
