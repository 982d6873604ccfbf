"""Splitting choice sets among the versions of a questionnaire.

The answers to all the versions are pooled, so the split does not change the information. It matters
to a respondent, who should see each level about equally often and no set twice.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError

_MOST_LEVELS = 12  # of an attribute; further values are taken together by their rank
_MOST_TRADED = 2000  # sets; with more, dealing them out is even enough
_STARTS = 20  # of the descent, for a few sets; it has many local optima
_FEW_SETS = 100


def versions_of(alternatives: Columns, sets: Index, count: int) -> Index:
    """The version, from 0, of each of the `sets`, which number the groups of `alternatives`.

    The copies of a set are dealt out in turn. Then two sets trade versions for as long as that
    makes the counts of the levels more even.
    """
    if len(sets) < count:
        raise InputError(f"{len(sets)} choice sets are too few for {count} versions. Plan more.")
    if len(sets) > _MOST_TRADED:
        return np.arange(len(sets)) % count
    shown = []
    for column in alternatives.values():
        codes, levels = pd.factorize(column, sort=True)
        if column.dtype != object and len(levels) > _MOST_LEVELS:
            codes = codes * _MOST_LEVELS // len(levels)
        shown.append(np.eye(codes.max() + 1)[codes.reshape(sets.max() + 1, -1)].sum(1))
    levels = np.hstack(shown)[sets]
    products = levels @ levels.T
    # A set that comes twice in a version costs more than any balance could gain.
    products += (1 + products.sum()) * (sets[:, None] == sets)
    rng, found = np.random.default_rng(0), []
    for _ in range(_STARTS if len(sets) <= _FEW_SETS else 1):
        version = np.empty(len(sets), int)
        version[np.argsort(rng.permutation(len(sets))[sets])] = np.arange(len(sets)) % count
        found.append(_traded(products, version, count))
    return min(found, key=lambda version: products[version[:, None] == version].sum())


def _traded(products: Array, version: Index, count: int) -> Index:
    """Lower the sum of the `products` within the versions, by trades."""
    within, every = products @ np.eye(count)[version], np.arange(len(version))
    traded = True
    while traded:
        traded = False
        for one, row in enumerate(products):
            home = version[one]
            change = within[one, version] - within[one, home] + within[:, home]
            change += row[one] + products.diagonal() - 2 * row - within[every, version]
            if (change := change * (version != home))[other := change.argmin()] < -0.5:
                within[:, home] += products[other] - row
                within[:, version[other]] += row - products[other]
                version[[one, other]], traded = version[[other, one]], True
    return version
