"""Blocks, whole plots and their strata, nested or crossed: which run lies in which block."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.region.space import Space
from optdesign.structure.base import Evaluated, Stratum, Structure
from optdesign.structure.effects import Effects
from optdesign.structure.kinds import (
    MOST_DISTINCT,
    Blocks,
    Crossed,
    blocks_of,
    headings_of,
    require_size,
)


class Strata(Structure):
    """The runs of a cell follow one another. A cell is a smallest block, or a row and a column.

    `earlier` gives the runs already made, one row each, and any columns of their blocks.
    """

    loaded = True
    n: int
    kind: tuple[Blocks, ...] | Crossed

    def __init__(
        self,
        space: Space,
        kind: Sequence[Blocks] | Crossed,
        earlier: tuple[Array, Columns] | None = None,
    ) -> None:
        super().__init__(space)
        self.kind = kind if isinstance(kind, Crossed) else tuple(kind)
        self.kinds, self.headings = blocks_of(self.kind), headings_of(self.kind)
        self.crossed, self.n = isinstance(kind, Crossed), sum(self.kinds[0].sizes)
        self._check()
        blocks = _blocks(self.kind)
        for depth, (each, block) in enumerate(zip(self.kinds, blocks, strict=True)):
            axes = np.array([space.names.index(name) for name in each.hard_to_change], dtype=int)
            self.strata, self.roles[axes] = (*self.strata, Stratum(block, axes)), depth
        ratios, before = [each.variance_ratio for each in self.kinds], None
        self._taken = [0] * len(blocks)
        """In each stratum, the last number of an earlier block."""
        if earlier is not None:
            self.earlier, ones = earlier[0], np.ones(len(earlier[0]))
            labels = [earlier[1].get(name, ones) for name in self.headings]
            before = Effects(numbered(labels, self.crossed), ratios)
            self._taken = list(map(_last_number, labels, before.blocks))
        self.effects = Effects(blocks, ratios, before)
        self.joins_earlier = before is not None and bool(self.effects.fixed)

    @cached_property
    def of_all_runs(self) -> Effects:
        """The effects of the new runs, followed by those already made."""
        if (earlier := self.effects.earlier) is None:
            return self.effects
        pairs = zip(self.effects.blocks, earlier.blocks, strict=True)
        return Effects([np.r_[new, new.max() + 1 + old] for new, old in pairs], earlier.ratios)

    def decorrelated(self, runs: Evaluated) -> Array:
        return self.effects.decorrelated(runs)

    def in_hand(self, earlier: Evaluated) -> Array:
        assert self.effects.earlier is not None
        return self.effects.earlier.decorrelated(earlier)

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        return self.effects.given_the_others(runs, window, moved)

    def precision(self, runs: Evaluated) -> tuple[Array, Array] | None:
        return None if self.n > MOST_DISTINCT else self.effects.precision(runs)

    def ordered(self, x: Array, columns: Columns) -> Array:
        if missing := [name for name in self.headings if name not in columns]:
            raise InputError(
                f"The design needs a column {missing[0]!r} that gives the block of each run."
            )
        if len(x) != self.n:
            raise InputError(
                f"The design has {len(x)} runs, and the blocks have {self.n}. Change one to fit "
                "the other."
            )
        require_size(len(x), len(x) > MOST_DISTINCT and len(np.unique(x, axis=0)))
        labels = [columns[name] for name in self.headings]
        x = x[order := self._matched(labels)]
        for stratum, name, label in zip(self.strata, self.headings, labels, strict=True):
            own = x[:, stratum.axes]
            for run, column in np.argwhere(own != own[stratum.first])[:1]:
                raise InputError(
                    f"The run at {self.space.describe(x[run])} breaks the structure: "
                    f"{self.space.names[stratum.axes[column]]!r} is hard to change, and differs "
                    f"within {name} {_shown(label[order[run]])}. Give it one value in each {name}."
                )
        return x

    def resized(
        self, columns: Columns, counts: Index | None
    ) -> Blocks | list[Blocks] | Crossed | None:
        """These strata with the sizes of a design's blocks; None if it has the same, or none."""
        if counts is None or not all(name in columns for name in self.headings):
            return None
        require_size(counts.sum())
        blocks = numbered([columns[name].repeat(counts) for name in self.headings], self.crossed)
        pairs = zip(self.kinds, blocks, strict=True)
        kinds = [replace(kind, sizes=np.bincount(block).tolist()) for kind, block in pairs]
        if self.crossed:
            found = Crossed(kinds[0], kinds[1], pd.crosstab(*blocks))
            return None if found == self.kind else found
        ours, theirs = (Counter(_shapes(each)[0]) for each in (self.effects.blocks, blocks))
        return None if ours == theirs else kinds if len(kinds) > 1 else kinds[0]

    def labelled(self, x: Array) -> tuple[Array, Columns]:
        blocks = self.effects.blocks
        numbers = [block + 1 + taken for block, taken in zip(blocks, self._taken, strict=True)]
        order = np.lexsort([*x.T[::-1], *blocks[::-1]])
        return x[order], dict(zip(self.headings, numbers, strict=True))

    def _matched(self, labels: Sequence[Any]) -> Index:
        """The run of a design for each of our places. Blocks of one shape keep their order."""
        theirs, ours = numbered(labels, self.crossed), self.effects.blocks
        plan = " and ".join(map(str, [self.kind] if self.crossed else self.kinds))
        if self.crossed:
            order = np.lexsort(theirs[::-1])
            if not np.array_equal(np.array(theirs)[:, order], ours):
                raise InputError(
                    f"The design's cells of {' by '.join(self.headings)} break the structure of "
                    f"{plan}. Change one to fit the other."
                )
            return order
        shapes = _shapes(ours), _shapes(theirs)
        for shape in Counter(shapes[1][0]) - Counter(shapes[0][0]):
            runs = theirs[0] == len(shapes[1][0]) - 1 - shapes[1][0][::-1].index(shape)
            raise InputError(
                f"In the design, {self.headings[0]} {_shown(labels[0][runs.argmax()])} has "
                f"{runs.sum()} run{'s' * int(runs.sum() > 1)}, which breaks the structure of "
                f"{plan}. Change one to fit the other."
            )
        places, runs = map(_by_shape, (ours, theirs), shapes)
        return runs[np.argsort(places)]

    def _check(self) -> None:
        names = self.space.names
        hard = [name for kind in self.kinds for name in kind.hard_to_change]
        for name in hard:
            if name not in names:
                raise UnknownName(
                    f"{name!r} in hard_to_change is not a factor of the model."
                    f"{nearest(name, names)} The factors are {', '.join(names)}."
                )
            if hard.count(name) > 1:
                raise InputError(
                    f"{name!r} is hard to change in two strata. Name it in the larger alone."
                )
        for name in self.headings:
            if name in names:
                raise InputError(
                    f"The design's column of blocks is called {name!r}. Rename the factor of that "
                    "name, or give the blocks another with name=."
                )
            if self.headings.count(name) > 1:
                raise InputError(f"Two strata are called {name!r}. Give one another name=.")
        for outer, inner in () if self.crossed else pairwise(self.kinds):
            aligned = {*np.cumsum(outer.sizes)} <= {*np.cumsum(inner.sizes)}
            if sum(inner.sizes) != self.n or not aligned:
                raise InputError(
                    f"The {inner} do not fit into the {outer}. List the largest blocks first, and "
                    "give the sizes of each stratum in runs, so that they add up to those above. "
                    "For rows and columns, use od.Crossed."
                )
            if inner.variance_ratio is None and (outer.variance_ratio is not None):
                raise InputError(
                    "Fixed blocks cannot lie within random ones. Give them a variance_ratio."
                )


def numbered(labels: Sequence[Any], crossed: bool) -> list[Index]:
    """Blocks from 0 up. Among nested ones, a label may be used again in another outer block."""
    blocks: list[Index] = []
    for column in labels:
        codes = pd.factorize(column, sort=True)[0]
        if blocks and not crossed:
            codes = np.unique(blocks[-1] * len(codes) + codes, return_inverse=True)[1]
        blocks.append(codes)
    return blocks


def _blocks(kind: tuple[Blocks, ...] | Crossed) -> list[Index]:
    """For each stratum, the block of each run."""
    if not isinstance(kind, Crossed):
        return [np.repeat(np.arange(len(each.sizes)), each.sizes) for each in kind]
    shape = len(kind.rows.sizes), len(kind.columns.sizes)
    counts = np.ravel(kind.cells or kind.rows.sizes[0] // shape[1])
    return [side.ravel().repeat(counts) for side in np.indices(shape)]


def _shapes(blocks: Sequence[Index]) -> list[list[Any]]:
    """For each block of nested strata: its size, or the sorted shapes of the blocks within it."""
    shapes: list[list[Any]] = [np.bincount(blocks[-1]).tolist()]
    for inner, outer in pairwise(blocks[::-1]):
        owners = outer[np.unique(inner, return_index=True)[1]]
        within: list[list[Any]] = [[] for _ in range(outer.max() + 1)]
        for owner, shape in zip(owners, shapes[0], strict=True):
            within[owner].append(shape)
        shapes.insert(0, [tuple(sorted(each)) for each in within])
    return shapes


def _by_shape(blocks: Sequence[Index], shapes: Sequence[list[Any]]) -> Index:
    """The runs in the order of their blocks' shapes, and then of their blocks."""
    keys = []
    for block, own in zip(blocks, shapes, strict=True):
        ranks = {shape: rank for rank, shape in enumerate(sorted(set(own)))}
        keys += [np.array([ranks[shape] for shape in own])[block], block]
    return np.lexsort(keys[::-1])


def _last_number(labels: Any, blocks: Index) -> int:
    """That of the earlier blocks, after which the new ones are numbered."""
    highest = np.nan_to_num(pd.to_numeric(labels, errors="coerce").astype(float), posinf=0).max()
    return int(max(highest, blocks.max() + 1))


def _shown(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
