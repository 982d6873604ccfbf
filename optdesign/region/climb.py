"""Local ascent from many starts at once, and line searches along the axes.

Each step is Newton's, from finite differences and within a trust radius. The points of the
difference stencil are trials too, and it shrinks at a kink, which makes a compass search (Kolda,
Lewis and Torczon, SIAM Review 45, 385-482, 2003).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.region.grid import Grid
from optdesign.region.stencil import Stencil, step_for

Heights: TypeAlias = Callable[[Array, Index], Array]
"""Given points (a, m, k) or shared points (m, k), and the function (a,) wanted at each row,
returns the values (a, m). Values are of order 1."""

HUGE = 1e150
"""Stands for an infinite height, so that differences and their squares stay finite."""
_LENGTHS = np.array([1.0, 3.0, 0.35, 0.06])  # the multiples of Newton's step that are tried
_REACH = 0.12  # the longest step, in local lengths
FLAT = 2e-8
"""A climb ends where no neighbour is higher, and none is lower by more than this."""

_MOST_STEPS = 80  # of one climb
_LEAST_RISE = 1e-11  # that a step must make, relative to the height
_STRICT_STEPS = 12  # after so many, a climb settles for a rise of a tenth of FLAT
_CLEAR_OF_NOISE = 1e4  # a drop across the stencil this far above the noise is a kink's
_FINEST_STENCIL = 1e-13  # in local lengths
_LEAST_CURVATURE = 1e-9  # keeps a flat direction from dividing by 0
_LINE_RISE = 1e-9  # that a move along a line must make
_FINE_NODES, _FINE_LEVELS = 60, 300  # on a line that is searched finely
_WORTH_A_PASS = 1e-3  # a rise that earns another pass; coarse, because a climb follows


def admitted(fun: Heights, grid: Grid, x: Array, owners: Index) -> Array:
    """Evaluate, with −inf outside the space and with +inf made finite."""
    return _admit(fun(x, owners), grid, x)


def _admit(values: Array, grid: Grid, x: Array) -> Array:
    values = np.fmax(np.minimum(values, HUGE), -np.inf)  # NaN becomes −inf
    return np.where(grid.space.feasible(x), values, -np.inf) if grid.space.is_cut else values


def climb(
    fun: Heights, grid: Grid, x: Array, owners: Index, noise: float, slack: float = 0.0
) -> tuple[Array, Array]:
    """Take each of `x (n, k)` to a peak of its owner's function; return points and heights.

    A rise of less than `slack` is not worth a step.
    """
    space, axes = grid.space, grid.space.axes
    if not len(axes):
        return x, admitted(fun, grid, x[:, None], owners)[:, 0]
    x, heights = x.copy(), np.full(len(x), -np.inf)
    steps, reach = np.full(len(x), step_for(noise)), np.full(len(x), _REACH)
    rows, reached = np.arange(len(x)), heights.copy()
    for iteration in range(_MOST_STEPS):
        here, each = x[rows], np.arange(len(rows))
        scale = grid.scale(here)
        stencil = Stencil(here, axes, space.low, space.high, scale, steps[rows, None])
        values = np.minimum(fun(stencil.points, owners[rows]), HUGE)
        centre = np.fmax(values[:, 0], -np.inf)  # NaN becomes −inf
        slope, hessian = stencil.slope(values), stencil.bend(values)
        free, curvature, hold = space.tangent(here, scale, slope)
        slope = (free @ slope[..., None])[..., 0]
        move = _newton(free @ (curvature - hessian) @ free, slope, reach[rows, None])
        move = (free @ move[..., None])[..., 0]
        size = np.maximum(np.abs(centre), 1)
        least_rise = _LEAST_RISE if iteration < _STRICT_STEPS else 0.1 * FLAT
        tolerance = size * max(least_rise, 4 * noise, slack)
        points, found = stencil.points, _admit(values, grid, stencil.points)
        found[:, 0] = centre
        promising = (move * slope).sum(1) > tolerance
        if promising.any():
            trials = np.repeat(here[:, None], len(_LENGTHS), axis=1)
            trials[..., axes] += _LENGTHS[:, None] * (move * scale)[:, None]
            trials = space.project(trials, scale[:, None], hold)
            tried = np.full(trials.shape[:2], -np.inf)
            tried[promising] = admitted(fun, grid, trials[promising], owners[rows[promising]])
            points, found = np.hstack([points, trials]), np.hstack([found, tried])
        best = found.argmax(1)
        heights[rows] = found[each, best]
        # Noisy values may differ when a point is met again, and must not send it round in circles.
        rose = heights[rows] > np.maximum(centre, reached[rows]) + tolerance
        x[rows[rose]], reached[rows[rose]] = points[each, best][rose], heights[rows[rose]]
        newton = rose & (best >= values.shape[1])
        # A smooth peak is flat across the stencil. A kink is not, and needs a finer one.
        drop = np.abs(np.einsum("nii->ni", hessian) * np.einsum("nii->ni", free)).max(1)
        flat = size * max(FLAT, _CLEAR_OF_NOISE * noise, slack)
        nonsmooth = (drop * steps[rows] ** 2 > flat) & (steps[rows] > _FINEST_STENCIL)
        failed = promising & ~(found[:, values.shape[1] :] > centre[:, None]).any(1)
        shorter = np.maximum(np.abs(move).max(1) / 50, steps[rows])
        reach[rows] = np.where(failed, shorter, np.minimum(4 * reach[rows], _REACH))
        steps[rows] *= np.where(nonsmooth & ~newton, np.where(rose, 0.6, 0.1), 1)
        going = rose | nonsmooth | (failed & (reach[rows] > steps[rows]))
        rows = rows[going & (np.abs(centre) < HUGE)]
        if not len(rows):
            break
    return x, heights


def _newton(hessian: Array, slope: Array, reach: Array) -> Array:
    """The Newton step uphill, with every curvature taken as if it led to a peak.

    Each principal direction is held to `reach` by itself, so a flat one cannot stall the rest.
    """
    if slope.shape[1] == 1:
        return slope / np.maximum(np.abs(hessian[:, 0]), np.abs(slope) / reach + 1e-300)
    spectrum, basis = np.linalg.eigh(hessian)
    along = (slope[:, None] @ basis)[:, 0]
    stiffness = np.maximum(np.abs(spectrum), np.abs(along) / reach) + _LEAST_CURVATURE
    return (basis @ (along / stiffness)[..., None])[..., 0]


def line_search(
    fun: Heights,
    grid: Grid,
    x: Array,
    owners: Index,
    rng: np.random.Generator,
    finely: bool = False,
) -> Array:
    """Move each point to the best of a line of trials along each axis in turn, levels included."""
    space = grid.space
    x, heights = x.copy(), admitted(fun, grid, x[:, None], owners)[:, 0]
    rows = np.arange(len(x))
    for _ in range(3 if len(space.axes) else 30):
        before = heights[rows]
        for axis in rng.permutation(x.shape[1]).tolist():
            if space.searched and space.low[axis] == space.high[axis]:
                continue
            line = _line(grid, axis, x[rows, axis], rng, finely)
            trials = np.repeat(x[rows, None], line.shape[1], axis=1)
            trials[..., axis] = line
            if space.alike and space.rising:  # so that a sample can pass its neighbours
                trials = space.in_order(trials)
            if space.has_faces:
                trials = space.project(trials)
            found = admitted(fun, grid, trials, owners[rows])
            best, top = found.argmax(1), found.max(1)
            rose = top > heights[rows] + _LINE_RISE
            x[rows[rose]], heights[rows[rose]] = trials[rose, best[rose]], top[rose]
        rows = rows[heights[rows] > before + _WORTH_A_PASS * bool(len(space.axes))]
        if not len(rows):
            break
    return x


def _line(grid: Grid, axis: int, now: Array, rng: np.random.Generator, finely: bool) -> Array:
    """The values (n, m) to try on one axis: all its nodes if they are few, and else a sample."""
    levels = grid.space.levels[axis]
    nodes = grid.meshes[axis] if levels is None else levels
    if finely and len(nodes) > (most := _FINE_NODES if levels is None else _FINE_LEVELS):
        picks = ((np.arange(most) + rng.random()) / most * len(nodes)).astype(int)
        nodes = nodes[np.r_[0, picks, -1]]
    if finely or len(nodes) <= 16:
        return np.broadcast_to(nodes, (len(now), len(nodes)))
    picks = ((np.arange(-1, 8) + rng.random((len(now), 1))) / 7 * len(nodes)).astype(int)
    if levels is not None:
        picks = np.hstack([picks, np.searchsorted(levels, now)[:, None] + [-4, -2, -1, 1, 2, 4]])
    return nodes[picks.clip(0, len(nodes) - 1)]
