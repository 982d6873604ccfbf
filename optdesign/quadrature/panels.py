"""A fine rule for a function of a normal score, on panels that are halved where it is not smooth.

The quantile function of a mixture jumps across a gap in its support. Lobatto's rule has nodes at
the ends of a panel, so no jump hides from it (Gander and Gautschi, BIT 40, 84-101, 2000).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array

_PANELS = 80
_NODES = np.array([0, (1 - (3 / 7) ** 0.5) / 2, 0.5, (1 + (3 / 7) ** 0.5) / 2, 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_AGREED = 1e-11  # a panel and its halves, on their part of the mean
_MOST_ROUNDS, _MOST_HALVED = 34, 60  # in one round, the worst first


def normal_panels(function: Callable[[Array], Array], reach: float) -> tuple[Array, Array]:
    """The values of a function of order 1 at scores within ±`reach`, and weights that sum to 1."""

    def rule(starts: Array, width: float) -> tuple[Array, Array]:
        scores = starts[..., None] + width * _NODES
        return function(scores), width * _WEIGHTS * np.exp(-(scores**2) / 2)

    width, kept = 2 * reach / _PANELS, []
    starts = -reach + width * np.arange(_PANELS)
    values, weights = rule(starts, width)
    for _ in range(_MOST_ROUNDS):
        means, width = (values * weights).sum(-1), width / 2
        starts = np.column_stack([starts, starts + width])
        values, weights = rule(starts, width)
        errors = np.nan_to_num(np.abs((values * weights).sum((1, 2)) - means))
        rough = (errors > _AGREED) & (np.argsort(np.argsort(-errors)) < _MOST_HALVED)
        kept.append((values[~rough].ravel(), weights[~rough].ravel()))
        starts = starts[rough].ravel()
        values, weights = (v[rough].reshape(-1, len(_NODES)) for v in (values, weights))
        if not len(starts):
            break
    kept.append((values.ravel(), weights.ravel()))
    values, weights = map(np.concatenate, zip(*kept, strict=True))
    return values, weights / weights.sum()
