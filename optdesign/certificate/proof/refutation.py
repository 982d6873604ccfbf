"""A last try at refuting a maximum that branch and bound has not settled.

A hidden peak can lie only in the boxes that are left, so those are sampled at random. Climbs start
from the points that stand out most in their box, and from the highest of all that have been met.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Effort, Maxima
from optdesign.region.grid import Grid
from optdesign.region.peaks import Function
from optdesign.region.sampling import climb_highest, evaluated, sample
from optdesign.region.surfaces import Surfaces

_SAMPLED = 0.4  # the share of the work that goes to the sample
_STEPS = 15  # that a climb is expected to take
_MOST_CLIMBS, _MOST_SAMPLED = 1200, 200_000
_FEWEST_IN_A_BOX = 8
_NEAR_A_KINK = 32  # of the highest boxes, from which kinks and jumps are followed
_NOISE = 1e-12  # the rounding of the function, which sets the step of its differences


def with_climbs(
    maxima: Maxima,
    known: float,
    fun: Function,
    grid: Grid,
    work: float,
    effort: Effort,
    surfaces: Surfaces | None,
) -> Maxima:
    """Add what climbs find on `fun`, which maps points (n, k) to logarithms at some `work` each."""
    axes, rng = len(grid.space.axes), np.random.default_rng(0)
    count = min(int(_SAMPLED * effort.left / work), _MOST_SAMPLED)
    per_climb = work * _STEPS * (axes + 2) * (axes + 3) / 2
    climbs = min(int((1 - _SAMPLED) * effort.left / per_climb), _MOST_CLIMBS) // 2
    if not climbs or not effort.allows(count * work):
        return maxima

    def heights(x: Array) -> Array:
        return fun(x) - known

    if maxima.unsettled is None or grid.space.has_faces or len(maxima.unsettled.root) < climbs:
        points, values = sample(heights, grid, rng, count)
        ranks = values
    else:
        points, values, ranks = _outstanding(heights, grid, maxima.unsettled, rng, count)
    if effort.stopped():
        return maxima
    met = np.vstack([maxima.points, points]), np.r_[maxima.values, values]
    first = climb_highest(heights, grid, points, ranks, climbs, _NOISE)
    second = climb_highest(heights, grid, *met, climbs, _NOISE, spread=True)
    points = np.vstack([first[0], second[0], maxima.points])
    values = np.r_[first[1], second[1], maxima.values]
    if surfaces and maxima.unsettled:
        near = maxima.unsettled.low[:_NEAR_A_KINK]
        more, tops = surfaces.peaks(
            lambda x, _: evaluated(heights, grid, x), 0, points[:0], _NOISE, near
        )
        points, values = np.vstack([more, points]), np.r_[tops, values]
    best = np.maximum(maxima.best, known + values.max(initial=-np.inf))
    return Maxima(np.maximum(maxima.upper, best), best, points, values)


def _outstanding(
    fun: Function, grid: Grid, boxes: Boxes, rng: np.random.Generator, count: int
) -> tuple[Array, Array, Array]:
    """The best of some random points in each box, its value, and its lead on the others."""
    each, axes = max(count // len(boxes.root), _FEWEST_IN_A_BOX), grid.space.axes
    low, high = boxes.low[: count // each + 1], boxes.high[: count // each + 1]
    x = np.repeat(low[:, None], each, axis=1)
    x[..., axes] += rng.random((len(x), each, len(axes))) * (high - low)[:, None, axes]
    values = evaluated(fun, grid, np.minimum(x, high[:, None]))
    top, typical = values.max(1), np.median(np.exp(values), axis=1)
    lead = np.where(top > -np.inf, np.exp(top) - typical, top)
    return x[np.arange(len(x)), values.argmax(1)], top, lead
