"""Climbs from the highest points of a large random sample, for functions with very many peaks.

The sample grows until several climbs of one round agree on the highest peak, and none of the peaks
that come next is met only once. Such a peak tells that others like it are still unseen, and they
may as well be higher (Boender and Rinnooy Kan, Mathematical Programming 37, 59-80, 1987).
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.region.climb import Heights, admitted, climb, line_search
from optdesign.region.grid import Grid
from optdesign.region.peaks import ONLY_FUNCTION, Function, distinct, highest_first
from optdesign.swarm.memetic import evolve
from optdesign.swarm.options import Method

_PARTICLES, _ITERATIONS = 32, 20
_BLOCK = 1024  # points that are evaluated at once
_APART = 0.004  # in unit coordinates; of closer starts only one is climbed
_MANY_PEAKS = 24  # inside a space, which make a function rugged
_SAME_HEIGHT = 1e-5  # climbs that end so near in height are taken to have found the same peak
_SIZES = (16_000, 64_000, 320_000)  # of the sample, in successive rounds
_POINTS_A_CLIMB = 300
_AGREEING = 3  # climbs that must reach the highest peak
_LEADERS = 8  # the highest climbs of a round, among which a lone peak is looked for
_LEVEL = 1e-3  # peaks so near the highest form a plateau, where an unseen one would add little


def is_rugged(grid: Grid, peaks: Array, heights: Array) -> bool:
    """Whether a search has ended on so many different peaks that it will have missed others."""
    space = grid.space
    inside = ((peaks > space.low) & (peaks < space.high))[:, space.axes].any(1)
    return len(np.unique(np.round(heights[inside] / _SAME_HEIGHT))) >= _MANY_PEAKS


def rugged_peaks(
    fun: Function, grid: Grid, rng: np.random.Generator, noise: float
) -> tuple[Array, Array]:
    """Peaks (n, k) and their heights, the highest first."""
    peaks, heights = grid.points[:0], grid.points[:0, 0]
    for size in _SIZES:
        points, values = sample(fun, grid, rng, size)
        found, tops = climb_highest(fun, grid, points, values, size // _POINTS_A_CLIMB, noise)
        peaks, heights = highest_first(grid, np.vstack([peaks, found]), np.r_[heights, tops])
        if _are_settled(tops, heights[0]):
            break
    return peaks, heights


def _are_settled(tops: Array, highest: float) -> bool:
    """Whether the heights that one round's climbs have reached leave no hint of a higher peak."""
    leaders = np.sort(tops)[-_LEADERS:]
    lone = (np.abs(leaders[:, None] - tops) < _SAME_HEIGHT).sum(1) == 1
    agreeing = (tops > highest - _SAME_HEIGHT).sum()
    return bool(agreeing >= _AGREEING and not (lone & (leaders < highest - _LEVEL)).any())


def bred_peaks(
    fun: Function, grid: Grid, rng: np.random.Generator, noise: float, swarm: Method
) -> tuple[Array, Array]:
    """Find peaks (n, k) and their heights with a swarm whose particles make line searches."""
    found: dict[float, Array] = {}

    def improve(u: Array) -> tuple[Array, Array]:
        x = grid.space.project(grid.place(u))
        x = line_search(_in_blocks(fun), grid, x, np.zeros(len(u), int), rng)
        tops = evaluated(fun, grid, x)
        found.update(zip(tops.tolist(), x, strict=True))
        return grid.unit(x), -tops

    evolve(improve, rng.random((_PARTICLES, len(grid.space.names))), swarm, _ITERATIONS, rng)
    points, heights = np.array(list(found.values())), np.array(list(found))
    return climb_highest(fun, grid, points, heights, _PARTICLES, noise)


def sample(fun: Function, grid: Grid, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Random points and their values, which are −inf outside the space."""
    if grid.space.has_faces:
        points = grid.scatter(rng, min(count, _BLOCK))
    else:
        points = grid.place(rng.random((count, len(grid.space.names))))
    return points, evaluated(fun, grid, points)


def evaluated(fun: Function, grid: Grid, points: Array) -> Array:
    """The values at many points (..., k), with −inf outside the space."""
    return admitted(_in_blocks(fun), grid, points, ONLY_FUNCTION)


def climb_highest(
    fun: Function,
    grid: Grid,
    points: Array,
    values: Array,
    climbs: int,
    noise: float,
    spread: bool = False,
) -> tuple[Array, Array]:
    """Climb from the highest points that lie apart.

    With `spread` they may lie close, as the crests of a narrow ridge do, and be of any rank.
    """
    order = np.argsort(-values, kind="stable")[: min(10 * climbs, (values > -np.inf).sum())]
    if not spread:
        order = order[distinct(grid, points[order], _APART)]
    elif len(order) > climbs:
        order = order[np.unique((np.linspace(0, 1, climbs) ** 2 * (len(order) - 1)).astype(int))]
    if not len(starts := points[order[:climbs]]):
        return starts, np.empty(0)
    return climb(_in_blocks(fun), grid, starts, np.zeros(len(starts), int), noise)


def _in_blocks(fun: Function) -> Heights:
    """Adapt `fun` to `climb`, and evaluate it a block at a time."""

    def heights(x: Array, owners: Index) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        parts = [fun(flat[i : i + _BLOCK]) for i in range(0, len(flat), _BLOCK)]
        return np.concatenate([np.empty(0), *parts]).reshape(x.shape[:-1])

    return heights
