"""From a region of single runs to a region of groups: sequences of periods, or choice sets.

A factor that varies within a group has a coordinate for each place, as in treated_1 and treated_2.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns, as_column, distinct_rows
from optdesign._util.schedules import tuples
from optdesign.errors import InputError
from optdesign.region.build import build_space
from optdesign.region.constraints.statements import Constraints
from optdesign.region.declare import Region
from optdesign.region.extents import Levels
from optdesign.region.space import Space
from optdesign.symbolic.lags import lag_of
from optdesign.symbolic.levels import is_logical, is_text
from optdesign.symbolic.parse.tokens import quote, split_at, tokenize
from optdesign.tables.long_form import LongForm

MOST_LISTED = 300_000
"""Up to so many groups, every one is examined."""
_MOST_TRIED = 6_000_000  # partial groups, before the constraints on their next place thin them
_APART = 0.05  # of an interval; a respondent would take profiles that lie nearer for the same


@dataclass(frozen=True, eq=False)
class Groups:
    """The `region` has the `factors`, of which the `varying` ones are set in each place."""

    region: Region
    factors: tuple[str, ...]
    levels: Mapping[str, tuple[Any, ...]]
    form: LongForm
    varying: tuple[str, ...]
    rising: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    """The formulas in the rules on the weights, which may name places too."""

    @cached_property
    def sources(self) -> dict[str, str]:
        """The name of each coordinate, and its factor."""
        found = {each: name for name in self.factors for each in self.places(name)}
        if taken := [n for n in self.factors if found.get(n, n) != n or n in self.form.headings]:
            raise InputError(
                f"The name {taken[0]!r} is needed for the {self.form.noun}s. Rename it."
            )
        return found

    def places(self, name: str) -> list[str]:
        """The coordinates of a factor."""
        count = len(self.form.labels)
        return [f"{name}_{j + 1}" for j in range(count)] if name in self.varying else [name]

    @cached_property
    def flat_levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels of the factors, and of their coordinates."""
        own = {each: self.levels[n] for each, n in self.sources.items() if n in self.levels}
        return {**self.levels, **own}

    @cached_property
    def is_unordered(self) -> bool:
        """Whether a choice set is the same in any order, because nothing names a place."""
        texts = (*self.region.constraints, *self.rules)
        return self.form.is_choice and not any(_mentions(text, self.sources) for text in texts)

    def check_rules(self) -> None:
        """Refuse a rule that names a varying factor without its place."""
        for name in (n for n in self.varying if any(_mentions(text, [n]) for text in self.rules)):
            raise InputError(
                f"{name!r} varies within a {self.form.noun}, so a share or a cost must name its "
                f"{self.form.member} by place, from {name}_1 to {self.places(name)[-1]}."
            )

    def of_single_runs(self) -> list[str]:
        """The constraints that are about one place at a time."""
        others = [*self.sources.keys() - {*self.factors}, *map(lag_of, self.factors)]
        return [text for text in self.region.constraints if not _mentions(text, others)]

    def flat(self) -> tuple[Region, Space]:
        """A table of all the groups where they are few enough, and otherwise a product."""
        names, levels, given = list(self.sources), self.flat_levels, self.region.factors
        single = build_space(Region(given), self.factors, self.levels, "the region")
        placed = (each for text in self.region.constraints for each in self._in_each_place(text))
        texts = [*dict.fromkeys(placed), *self._rises()]
        labels = {each: single.labels[n] for each, n in self.sources.items() if n in single.labels}
        listed = self._listed(single, Constraints(texts, names, {}, labels, levels))
        if listed is not None:
            if not len(listed):
                raise InputError(
                    f"No {self.form.noun} keeps the constraints"
                    + " with different profiles" * self.form.is_choice
                    + ". Loosen them, or give more levels."
                )
            table = pd.DataFrame(Space.of_table(names, listed, labels=labels).decode(listed))
            region = Region(table, texts)
        elif isinstance(given, pd.DataFrame):
            raise InputError(
                f"These candidates make over {MOST_LISTED:,} {self.form.noun}s, which are too many "
                "to list. Give the levels of each factor, and rule out the rest by constraints."
            )
        else:
            extents = {each: given[name] for each, name in self.sources.items()}
            region = Region(extents, [*texts, *(self._differences() if len(single.axes) else ())])
        space = build_space(region, names, levels, "the region")
        axes = {name: np.array(list(map(names.index, self.places(name)))) for name in self.varying}
        profiles = np.column_stack(list(axes.values())) if self.form.is_choice else None
        space = replace(space, alternatives=profiles if self.is_unordered else None)
        if listed is not None or not self.varying:
            return region, space
        rising, apart = tuple(axes[n] for n in self.rising), None if len(space.axes) else profiles
        return region, replace(
            space, searched=True, by_coordinates=True, rising=rising, apart=apart
        )

    def _in_each_place(self, text: str) -> Iterator[str]:
        """Write a constraint for each place. One with previous() starts at the second place."""
        lags = {lag_of(name): name for name in self.factors if _mentions(text, [lag_of(name)])}
        for place, label in list(enumerate(self.form.labels))[bool(lags) :]:
            spelt = {name: self.places(name)[place] for name in self.varying}
            spelt |= {
                lag: self.places(n)[(place - 1) * (n in self.varying)] for lag, n in lags.items()
            }
            own = text
            for name, each in spelt.items():
                own = quote(each).join(split_at(own, name))
            yield self._at_time(own, label)

    def _at_time(self, text: str, label: Any) -> str:
        """Substitute a period for the time. Named periods become numbers, which can be compared."""
        labels, member = self.form.labels, self.form.member
        if isinstance(label, str) and _mentions(text, [member]):
            for token in reversed(tokenize(text)):
                if token.kind == "string" and token.text in labels:
                    end = token.start + len(token.text) + 2
                    text = f"{text[: token.start]}{labels.index(token.text)}{text[end:]}"
            label = labels.index(label)
        return f"({label!r})".join(split_at(text, member))

    def _rises(self) -> Iterator[str]:
        """Constraints that keep each rising factor from falling."""
        for name in self.rising:
            levels, given = self.levels.get(name, ()), self.region.factors
            if isinstance(given, pd.DataFrame) and given[name].dtype != "category":
                levels = tuple(dict.fromkeys([*given[name], *levels]))  # as the table has them
            for a, b in itertools.pairwise(map(quote, self.places(name))):
                if not is_text(levels):
                    yield f"{a} <= {b}"
                    continue
                for first in range(1, len(levels)):
                    higher = ", ".join(map(_literal, levels[first:]))
                    yield f"!({a} %in% c({higher})) | {b} %in% c({higher})"

    def _differences(self) -> Iterator[str]:
        """Constraints that make any two alternatives differ in some attribute."""
        count = len(self.form.labels) * self.form.is_choice
        for pair in itertools.combinations(range(count), 2):
            parts = []
            for name in self.factors:
                a, b = (quote(self.places(name)[place]) for place in pair)
                if isinstance(extent := self.region.factors[name], Levels):
                    parts.append(f"{a} != {b}")
                else:
                    parts.append(f"abs({a} - {b}) >= {_APART * (extent[1] - extent[0]):.12g}")
            yield " | ".join(parts)

    def _listed(self, single: Space, constraints: Constraints) -> Array | None:
        """Every group (n, K), built up place by place; None if they are too many."""
        if len(single.axes) or single.combinations > MOST_LISTED:
            return None
        runs, names = np.unique(np.vstack(list(single.blocks())), axis=0), list(self.sources)
        place = np.array([self.places(name).index(each) for each, name in self.sources.items()])
        axis = np.array([self.factors.index(name) for name in self.sources.values()])
        constant = [name not in self.varying for name in self.factors]
        kind = np.unique(runs[:, constant], axis=0, return_inverse=True)[1].ravel()
        picks: Index = np.arange(len(runs), dtype=np.int32)[:, None]
        for last in range(place.max() + 1):
            if last and np.bincount(kind)[kind[picks[:, 0]]].sum() > _MOST_TRIED:
                return None
            picks = self._extended(picks, kind) if last else picks
            for condition in constraints.conditions:
                read = constraints.axes_of([condition.tree])
                if place[read].max(initial=0) == last:
                    x = np.empty((len(names), len(picks))).T
                    x[:, read] = runs[picks[:, place[read]], axis[read]]
                    picks = picks[constraints.hold(x, 0, [condition])]
        return runs[picks[:, place], axis] if len(picks) <= MOST_LISTED else None

    def _extended(self, picks: Index, kind: Index) -> Index:
        """Extend each partial group by every run of its `kind`: with the same constant factors."""
        order, own = np.argsort(kind, kind="stable"), kind[picks[:, 0]]
        firsts, sizes = np.searchsorted(kind[order], own), np.bincount(kind)[own]
        rows = np.arange(len(picks)).repeat(sizes)
        more = order[np.arange(len(rows)) + (firsts - sizes.cumsum() + sizes)[rows]]
        for column in picks.T if self.form.is_choice else ():
            kept = more > column[rows] if self.is_unordered else more != column[rows]
            rows, more = rows[kept], more[kept]
        return np.column_stack([picks[rows], more.astype(np.int32)])

    def flattened(self, columns: Columns) -> Columns:
        """A design's columns as coordinates. One value of a varying factor holds in all places."""
        if missing := [name for name in self.factors if name not in columns]:
            raise InputError(
                f"The design has no column {missing[0]!r}. Give each factor a column, with a tuple "
                f"of {len(self.form.labels)} values in each cell where it varies."
            )
        count, found = len(columns[self.factors[0]]), Columns()
        rows = self.form.rows({name: columns[name] for name in self.factors}, np.arange(count))
        for name, column in rows.items():
            values = as_column(column, f"Column {name!r} of the design").reshape(count, -1)
            if name not in self.varying and (values != values[:, :1]).any():
                raise InputError(
                    f"The design changes {name!r} within a {self.form.noun}. Give it one value, or "
                    "list it in varying=."
                )
            found |= dict(zip(self.places(name), values.T, strict=False))
        return found

    def repeated_profile(self, columns: Columns) -> int | None:
        """The first choice set of a design that holds a profile twice."""
        sets = np.arange(len(columns[self.factors[0]]) * self.form.is_choice)
        rows = self.form.rows({name: columns[name] for name in self.factors}, sets)
        owner = sets.repeat(len(self.form.labels))
        again = np.delete(owner, distinct_rows(rows | {"": owner})[0])
        return int(again[0]) if len(again) else None

    def gathered(self, flat: Columns) -> Columns:
        """Coordinates as the columns of a design."""
        found = {}
        for name in self.factors:
            values = np.column_stack([flat[each] for each in self.places(name)])
            if name not in self.varying:
                found[name] = values[:, 0]
            else:
                typed = values.astype(bool) if is_logical(self.levels.get(name, ())) else values
                found[name] = tuples(map(tuple, typed.tolist()))
        return found


def _mentions(text: str, names: Any) -> bool:
    """Whether a formula uses any of these names."""
    return any(len(split_at(text, name)) > 1 for name in names)


def _literal(level: str) -> str:
    return f"'{level}'" if '"' in level else f'"{level}"'
