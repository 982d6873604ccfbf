"""Blocks of the same kind in another size: more or fewer of them, or a small copy of many."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import pandas as pd

from optdesign._util.arrays import Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError
from optdesign.structure.kinds import LARGEST_RATIO, Blocks, Crossed
from optdesign.structure.strata import Strata

_RUNS_A_PARAMETER = 50  # of a small copy; whole runs then cost less than 1e-4 of the efficiency
_SMALL = 200, 1000  # runs, at the least and at the most; the search's time grows as their square


def with_so_many(strata: Strata, count: int) -> list[Blocks] | Crossed:
    """The structure that has so many of its largest blocks, or of its rows."""
    first, *others = strata.kinds
    present, kinds = len(first.sizes), [replace(first, sizes=first.sizes[:1] * count)]
    if isinstance(strata.kind, Crossed) and strata.kind.cells is None:
        sizes = tuple(size // present * count for size in others[0].sizes)
        return Crossed(kinds[0], replace(others[0], sizes=sizes))
    parts = [kind.sizes[: len(kind.sizes) // present] for kind in strata.kinds]
    if strata.crossed or any(
        p * present != k.sizes for p, k in zip(parts, strata.kinds, strict=True)
    ):
        raise InputError(
            "The blocks differ in size, so it is not clear which to add. Give them all one size."
        )
    return kinds + [replace(k, sizes=p * count) for p, k in zip(parts[1:], others, strict=True)]


def cycled(columns: Columns, counts: Index, strata: Strata, count: int) -> Columns:
    """The runs of a design, with its largest blocks taken in turn until there are so many."""
    block, labels = pd.factorize(columns[strata.headings[0]], sort=True)
    own = [np.flatnonzero(block == each) for each in range(len(labels))]
    taken = [rows.repeat(counts[rows]) for rows in islice(cycle(own), count)]
    numbers = np.arange(1, count + 1).repeat(list(map(len, taken)))
    runs = {name: column[np.concatenate(taken)] for name, column in columns.items()}
    return runs | {strata.headings[0]: numbers}


def scaled_down(strata: Strata, parameters: int, rng: np.random.Generator) -> tuple[Strata, Index]:
    """A small, regular layout, and for each of our runs the one there that it repeats.

    A block of half the runs has the same information for each run at twice the variance ratio.
    """
    blocks, places = strata.effects.blocks, np.arange(strata.n)
    cell = np.unique(np.transpose(blocks), axis=0, return_inverse=True)[1].ravel()
    outer = [0 * places] * 2 if strata.crossed else [0 * places, *blocks[:-1]]
    pairs = zip([*blocks, places], [*outer, cell], strict=True)
    digits = [own - own[np.searchsorted(within, within)] for own, within in pairs]
    counts = wanted = [int(each.max()) + 1 for each in digits]
    while math.prod(counts) > np.clip(_RUNS_A_PARAMETER * parameters, *_SMALL):
        counts = [-(-count // 2) if count == max(counts) else count for count in counts]
    counts = list(map(_dividing, wanted, counts))
    digits = [
        rng.permutation(count)[own % count] for own, count in zip(digits, counts, strict=True)
    ]
    kinds, n = [], math.prod(counts)
    for depth, kind in enumerate(strata.kinds):
        number = counts[depth] if strata.crossed else math.prod(counts[: depth + 1])
        ratio = kind.variance_ratio and kind.variance_ratio * np.mean(kind.sizes) * number / n
        ratio = ratio and min(ratio, LARGEST_RATIO)
        kinds.append(replace(kind, sizes=(n // number,) * number, variance_ratio=ratio))
    small = Strata(strata.space, Crossed(kinds[0], kinds[1]) if strata.crossed else kinds)
    return small, np.ravel_multi_index(digits, counts)


def _dividing(whole: int, most: int) -> int:
    """A divisor from half of `most` to all of it, so that the repeats are even; or else `most`."""
    return next((count for count in range(most, most // 2, -1) if whole % count == 0), most)
