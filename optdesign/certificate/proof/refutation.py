"""A last try at refuting a maximum that branch and bound has not settled.

Climbs start from the highest points that it has met, which lie wherever it could rule nothing out,
and from the highest of a random sample.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array
from optdesign.intervals.branching import Effort, Maxima
from optdesign.region.grid import Grid
from optdesign.region.sampling import climb_highest, sample

_SAMPLED = 0.5  # the share of the work that goes to the sample
_STEPS = 15  # that a climb is expected to take
_MOST_CLIMBS, _MOST_SAMPLED = 600, 200_000
_NOISE = 1e-12


def with_climbs(
    maxima: Maxima,
    known: float,
    fun: Callable[[Array], Array],
    grid: Grid,
    work: float,
    effort: Effort,
) -> Maxima:
    """Add what climbs find on `fun`, which maps points (n, k) to logarithms at some `work` each."""
    axes = len(grid.space.axes)
    count = min(int(_SAMPLED * effort.left / work), _MOST_SAMPLED)
    climbs = min(
        int((1 - _SAMPLED) * effort.left / (work * _STEPS * (axes + 2) * (axes + 3) / 2)),
        _MOST_CLIMBS,
    )
    if not climbs or not effort.allows(count * work):
        return maxima

    def heights(x: Array) -> Array:
        return fun(x) - known

    points, values = sample(heights, grid, np.random.default_rng(0), count)
    if effort.stopped():
        return maxima
    points, values = np.vstack([maxima.points, points]), np.r_[maxima.values, values]
    peaks, tops = climb_highest(heights, grid, points, values, climbs, _NOISE, spread=True)
    best = np.maximum(maxima.best, known + tops.max(initial=-np.inf))
    return Maxima(
        np.maximum(maxima.upper, best),
        best,
        np.vstack([peaks, maxima.points]),
        np.r_[tops, maxima.values],
    )
