"""A region with `Samples`, as one with a factor for each sample; and designs, to and from it."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from optdesign._util.arrays import Array, Index, product
from optdesign._util.columns import Columns, check_names
from optdesign._util.schedules import ByResponse, as_cells
from optdesign.errors import InputError
from optdesign.region.declare import Region
from optdesign.region.extents import Extent, Levels, ends_of
from optdesign.region.samples import MOST_SAMPLES, Samples
from optdesign.region.space import Space
from optdesign.symbolic.parse.tokens import split_at
from optdesign.symbolic.population.kernel import Layout

COUNT = "samples"
"""The flat factor that holds the number of a subject's samples."""
MOST_LISTED = 200_000
"""Up to so many schedules with their covariates, every one is examined."""
_ROUNDING = 1e-9  # of a spacing
_TIE = 1e-12  # favours the order of time, where a sample fits several windows


def sampled_factor(region: Region) -> str | None:
    """The factor that has `Samples`, if any has."""
    factors = {} if isinstance(region.factors, pd.DataFrame) else region.factors
    found = [name for name, extent in factors.items() if isinstance(extent, Samples | Mapping)]
    if len(found) > 1:
        raise InputError(
            f"Only time has od.Samples, but the region gives them to {', '.join(found)}."
        )
    return found[0] if found else None


class Schedules:
    """The flat factors are the time of each slot, the number of samples, and the covariates."""

    def __init__(self, region: Region, factors: Sequence[str], responses: Sequence[str]) -> None:
        if (time := sampled_factor(region)) is None:
            raise InputError(
                "A population model needs the samples of a subject in its region, as in "
                "{'t': od.Samples(3, (0.5, 120)), 'dose': 70}."
            )
        check_names(region.factors, factors, "the region", "factor")
        if COUNT in factors:
            raise InputError(f"{COUNT!r} is the number of a subject's samples. Rename that factor.")
        self.time, self.responses, given = time, tuple(responses), region.factors[time]
        self.by_response = isinstance(given, Mapping)
        self.plans: list[Samples] = _for_each(given, responses) if self.by_response else [given]
        self.shared = self.plans[0].shared
        self.covariates = {name: region.factors[name] for name in factors if name != time}
        self._constraints = region.constraints
        extents = [plan._slots() for plan in self.plans]
        self._slots = [extent for some in extents for extent in some]
        if len(self._slots) > MOST_SAMPLES:
            raise InputError(f"A subject has at most {MOST_SAMPLES} samples, of all responses.")
        owner = np.repeat(np.arange(len(extents)), [len(some) for some in extents])
        self._owned = [np.flatnonzero(owner == each) for each in range(len(extents))]
        stem = time if time.isidentifier() else "time"
        while any(name.startswith(f"{stem}_") for name in factors):
            stem += "_"
        size = len(self._slots)
        self.names = (*(f"{stem}_{i + 1}" for i in range(size)), COUNT, *self.covariates)
        self.sources = dict.fromkeys(self.names[:size], time)
        self._counts = (size,) if self.by_response else self.plans[0].counts
        slot, response = np.divmod(np.arange(size * len(responses)), len(responses))
        slot, response = (np.arange(size), owner) if self.by_response else (slot, response)
        self.layout = Layout(size, slot, response, list(factors).index(time))
        for plan in self.plans:
            _require_room(plan)

    def layout_for(self, responses: Sequence[str]) -> Layout:
        """The layout for a model with other responses, each of which is sampled as its namesake is.

        One without a namesake is sampled as the response in its place is, or else as the first.
        """
        layout, ours = self.layout, self.responses
        if tuple(responses) == ours:
            return layout
        places = [i if i < len(ours) else 0 for i in range(len(responses))]
        sources = [
            ours.index(n) if n in ours else i for n, i in zip(responses, places, strict=True)
        ]

        def theirs(values: Any, response: Any) -> tuple[Any, Any]:
            rows, own = np.nonzero(np.array(response)[:, None] == sources)
            return np.array(values)[rows], own

        others = (theirs(*other) for other in layout.others)
        listed = tuple((tuple(times.tolist()), tuple(own.tolist())) for times, own in others)
        return Layout(layout.slots, *theirs(layout.slot, layout.response), layout.time, listed)

    def flat_region(self, times_alone: bool = False) -> Region:
        """A table of all the points where they are few enough, and otherwise a product."""
        covariates = {} if times_alone else self.covariates
        given = [t for t in self._constraints if not (times_alone and _names(t, self.covariates))]
        earliest = {n: ends_of(slot)[0] for n, slot in zip(self.names, self._slots, strict=False)}
        by_count = for_each_count(given, earliest, self._counts)
        constraints = [each for text in by_count for each in self._each(text)]
        extents = [*self._slots, Levels(self._counts), *covariates.values()]
        if all(isinstance(extent, Levels) for extent in extents):
            others = math.prod(len(extent.values) for extent in covariates.values())
            if (table := self._table(MOST_LISTED // others)) is not None:
                frame = pd.DataFrame(table, columns=self.names[: table.shape[1]])
                for name, extent in covariates.items():
                    frame = frame.merge(pd.DataFrame({name: extent.values}), how="cross")
                return Region(frame, constraints)
        factors = dict(zip(self.names, extents, strict=False))
        return Region(factors, [*constraints, *self._spacings(), *self._orderings()])

    def _each(self, constraint: str) -> list[str]:
        """A constraint that names the time holds for each sample."""
        parts = split_at(constraint, self.time)
        if len(parts) == 1:
            return parts
        return [
            f"{COUNT} <= {slot} | ({text})" if slot >= self._counts[0] else text
            for slot, text in enumerate(name.join(parts) for name in self.names[: len(self._slots)])
        ]

    @cached_property
    def _alike(self) -> list[Index]:
        """The sets of slots that have the same times to choose from."""
        runs = (itertools.groupby(own, self._slots.__getitem__) for own in self._owned)
        found = (np.array([*slots]) for _, slots in itertools.chain.from_iterable(runs))
        return [slots for slots in found if len(slots) > 1]

    @cached_property
    def _rising(self) -> list[Index]:
        """Those that the region holds in order, so that `t_2` means the second in time.

        It does so where a constraint names one of them, and where some may be unused.
        """

        def is_named(slots: Index) -> bool:
            return any(_names(text, [self.names[i] for i in slots]) for text in self._constraints)

        return [slots for slots in self._alike if is_named(slots) or slots[-1] >= self._counts[0]]

    def _orderings(self) -> Iterator[str]:
        for i, j in (pair for slots in self._rising for pair in itertools.pairwise(slots)):
            unused = f"{COUNT} <= {j} | " * int(j >= self._counts[0])
            yield f"{unused}{self.names[i]} <= {self.names[j]}"

    def marked(self, space: Space) -> Space:
        """The space of a flat region, with what a search should know of it."""
        if space.table is not None:
            return space
        space = replace(space, searched=True, alike=tuple(self._alike), rising=tuple(self._rising))
        return replace(space, in_use=len(self._slots)) if self._counts[1:] else space

    def single_runs(self) -> Region:
        """Where the mean is predicted: over all the times at which a sample may fall."""
        ends = np.array([ends_of(extent) for extent in self._slots])
        hull = (ends.min(), ends.max()) if np.ptp(ends) else Levels([ends.min()])
        return Region({self.time: hull, **self.covariates})

    def at(self, cell: Any) -> Region:
        """The region in which every subject has this one schedule."""
        times = cell.items() if self.by_response else [(None, cell)]
        fixed = {name: Samples(windows=[], fixed=some) for name, some in times}
        own = fixed if self.by_response else fixed[None]
        left = [text for text in self._constraints if _names(text, self.covariates)]
        return Region({self.time: own, **self.covariates}, left)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        """A design's columns as flat ones. Unless it must be `inside`, any schedule will do."""
        if self.time not in columns:
            raise InputError(
                f"The design needs a column {self.time!r} with a tuple of times for each group."
            )
        rows = np.array([self._row(cell, inside) for cell in as_cells(columns[self.time])])
        differ = any(np.ptp(np.sort(rows[:, own], 1), axis=0).any() for own in self._owned)
        if inside and self.shared and differ:
            raise InputError("The region has shared=True, but the design's groups differ in times.")
        rest = {name: column for name, column in columns.items() if name != self.time}
        return dict(zip(self.names, rows.T, strict=False)) | rest

    def gathered(self, columns: Columns) -> Columns:
        """Flat columns as those of a design."""
        cells = np.empty(len(columns[COUNT]), dtype=object)
        for row, count in enumerate(columns[COUNT]):
            times = np.array([columns[name][row] for name in self.names[: int(count)]])
            own = [tuple(sorted(times[slots[slots < count]].tolist())) for slots in self._owned]
            cells[row] = (
                ByResponse(zip(self.responses, own, strict=True)) if self.by_response else own[0]
            )
        return {self.time: cells} | {name: columns[name] for name in self.covariates}

    def admitting(self, columns: Columns) -> Schedules:
        """A copy whose layout lists the schedules of a design that do not fit the slots."""
        cells = as_cells(columns[self.time]) if self.time in columns else ()
        unusual = filter(None, (self._unusual(self._by_response(cell)) for cell in cells))
        if (others := tuple(dict.fromkeys([*self.layout.others, *unusual]))) == self.layout.others:
            return self
        other = copy.copy(self)
        other.layout = replace(self.layout, others=others)
        return other

    def _by_response(self, cell: Any) -> list[tuple[float, ...]]:
        if not isinstance(cell, Mapping):
            return [cell] * len(self.responses)
        check_names({*cell, *self.responses}, self.responses, "a schedule", "response")
        return [cell.get(response, ()) for response in self.responses]

    def _unusual(self, own: list[tuple[float, ...]]) -> tuple[Any, ...] | None:
        """The times and the responses of a schedule that no point of the space can hold."""
        if self.by_response:
            fits = all(len(p) in plan.counts for p, plan in zip(own, self.plans, strict=True))
        else:
            fits = len(set(own)) == 1 and len(own[0]) <= len(self._slots)
        times = tuple(time for some in own for time in some)
        return None if fits else (times, tuple(i for i, some in enumerate(own) for _ in some))

    def _row(self, cell: Any, inside: bool) -> Array:
        """The times of the slots, and their number."""
        own = self._by_response(cell)
        parts, other = own if self.by_response else own[:1], self._unusual(own)
        if not other and len(own[0]) in self.plans[0].counts:
            ends = np.array([ends_of(extent) for extent in self._slots])
            row = np.r_[ends[:, 0], sum(map(len, parts))]
            for times, slots in zip(map(np.array, parts), self._owned, strict=True):
                used = slots[: len(times)]
                misses = np.array([_distances(self._slots[slot], times) for slot in used])
                order = np.arange(len(times))
                misses += _TIE * (1 + times.max()) * (order[:, None] - order) ** 2
                row[used] = times[linear_sum_assignment(misses)[1]]
            return row
        if inside:
            wanted = "; ".join(map(str, self.plans))
            raise InputError(
                f"The schedule {cell} is not one of the region, which has {wanted}. "
                "problem.evaluate takes schedules of any length."
            )
        if not other:  # one that was cut short
            return np.r_[own[0], [own[0][-1]] * (len(self._slots) - len(own[0])), len(own[0])]
        row = np.array([*(ends_of(extent)[1] for extent in self._slots), self._counts[-1]], float)
        row[0] = -1 - self.layout.others.index(other)
        return row

    def _table(self, most: int) -> Array | None:
        """Every schedule once, unless there are more than `most`."""
        tables = []
        for count in self._counts:
            choices = []
            for plan, slots in zip(self.plans, self._owned, strict=True):
                found = _choices([self._slots[i] for i in slots[slots < count]], plan.spacing, most)
                if found is None:
                    return None
                choices.append(found)
            if (most := most - math.prod(map(len, choices))) < 0:
                return None
            picks = product([np.arange(len(each), dtype=float) for each in choices]).astype(int)
            unused = [*(ends_of(extent)[0] for extent in self._slots[count:]), count]
            parts = [each[rows] for each, rows in zip(choices, picks.T, strict=True)]
            tables.append(np.hstack([*parts, np.tile(unused, (len(picks), 1))]))
        if not len(table := np.vstack(tables)):
            raise InputError(_NO_ROOM)
        return table

    def _spacings(self) -> Iterator[str]:
        """Samples that can keep their order are held to it, which leaves the region convex."""
        for plan, slots in zip(self.plans, self._owned, strict=True):
            for i, j in itertools.combinations(slots.tolist() if plan.spacing else (), 2):
                one, other, gap = self._slots[i], self._slots[j], plan.spacing or 0
                (a, b), (c, d) = ends_of(one), ends_of(other)
                kinds = isinstance(one, Levels), isinstance(other, Levels)
                listed, both = any(kinds), all(kinds)
                if max(c - b, a - d) >= gap or (one == other and j > i + 1 and not listed):
                    continue
                difference = f"{self.names[j]} - {self.names[i]}"
                text = difference if a <= c and b <= d and not listed else f"abs({difference})"
                unused = f"{COUNT} <= {j} | " * (j >= self._counts[0])
                yield f"{unused}{text} >= {gap * (1 - _ROUNDING * both)!r}"


_NO_ROOM = "The samples do not fit with that spacing. Take fewer, or allow them closer."


def for_each_count(
    conditions: Iterable[str], earliest: Mapping[str, float], counts: Sequence[int]
) -> Iterator[str]:
    """Conditions in which a sample that is not taken has its `earliest` time, as in a table."""
    slots = list(earliest)
    for condition in conditions:
        if not _names(condition, slots[counts[0] :]):
            yield condition
            continue
        for count in counts:
            text = condition
            for name in slots[count:]:
                text = f"({float(earliest[name])!r})".join(split_at(text, name))
            yield f"{COUNT} != {count} | ({text})"


def _names(constraint: str, names: Iterable[str]) -> bool:
    return any(len(split_at(constraint, name)) > 1 for name in names)


def _require_room(plan: Samples) -> None:
    ends = np.array([ends_of(extent) for extent in plan._slots()])
    if (plan.counts[0] - 1) * (plan.spacing or 0) > np.ptp(ends) * (1 + _ROUNDING):
        raise InputError(_NO_ROOM)
    if (np.diff(plan.fixed) < (plan.spacing or 0) * (1 - _ROUNDING)).any():
        raise InputError(_NO_ROOM)


def _for_each(given: Mapping[str, Samples], responses: Sequence[str]) -> list[Samples]:
    check_names(given, responses, "the samples", "response")
    plans = [given[name] for name in responses]
    if any(len(plan.counts) > 1 or plan.shared != plans[0].shared for plan in plans):
        raise InputError(
            "Samples for each response need one number each, and must all be shared or none."
        )
    return plans


def _distances(extent: Extent, times: Array) -> Array:
    if isinstance(extent, Levels):
        return np.abs(times[:, None] - np.array(extent.values)).min(1)
    return np.abs(times - times.clip(*extent))


def _choices(slots: list[Any], spacing: float | None, most: int) -> Array | None:
    """The times (choices, slots), in rising order over slots that are alike; None if too many."""
    found = np.empty((1, 0))
    for i, slot in enumerate(slots):
        levels = np.sort(slot.values)
        if len(found) * len(levels) > 50 * MOST_LISTED or (len(found) > most and not spacing):
            return None
        allowed = np.ones((len(found), len(levels)), dtype=bool)
        if i and slot == slots[i - 1]:
            allowed &= levels >= found[:, -1:]
        for column in found.T if spacing else ():
            allowed &= np.abs(levels - column[:, None]) >= (spacing or 0) * (1 - _ROUNDING)
        rows, picks = allowed.nonzero()
        found = np.column_stack([found[rows], levels[picks]])
    return found if len(found) <= most else None
