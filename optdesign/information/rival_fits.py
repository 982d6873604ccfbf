"""Fitting a rival to the true model on a design, within a box.

Local fits are by the method of Levenberg and Marquardt (Nocedal and Wright, Numerical Optimization,
section 10.3), for many starts at once. Where the residuals are large, its steps miss their best
length by a steady factor, so each step is also tried at the length that would have suited the last.
A global fit is a swarm whose particles make such fits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index
from optdesign._util.least_squares import least_within
from optdesign.region.grid import Grid
from optdesign.region.mesh import plain_mesh
from optdesign.region.space import Space
from optdesign.swarm import CSO
from optdesign.swarm.memetic import evolve
from optdesign.swarm.options import Method
from optdesign.symbolic.kernels.divergence import Divergence

MOST_STEPS = 200
_LENGTHS = np.array([1, 1, 2.5, 0.3])  # of a step; the second is adapted, and the best is taken
_SHORTEST, _LONGEST = 0.3, 10  # of that second length
_FIRST_DAMPING = 1e-7  # nearly the step of Gauss and Newton
_LEAST_DAMPING = 1e-14  # only keeps the equations regular
_SOME_DAMPING = 1e-6  # the least after a step that failed
_MOST_DAMPING = 1e4  # beyond this no step will succeed
_SETTLED = 1e-14  # the relative gain that a step promises
_NO_MISFIT = 1e6  # times the rounding of the residuals
_NO_NUMERICAL_MISFIT = 30  # times the error of a numerical method
# A swarm only has to reach each valley, since its best fits are finished afterwards.
_PARTICLES, _GENERATIONS, _STEPS_A_PARTICLE = 32, 3, 6
_LADDER = np.geomspace(1e-5, 1, 64)  # of a range around 0, whose true scale is not known


class Fits(NamedTuple):
    """Scenarios (s, P), and the divergence that each leaves, which is infinite if undefined."""

    theta: Array
    misfit: Array
    rounding: Array
    """The size of the rounding errors in the residuals."""


def negligible(fits: Fits, kernel: Divergence) -> Array:
    """The divergence below which a fit counts as exact."""
    margin = _NO_MISFIT if kernel.closed_form else _NO_NUMERICAL_MISFIT
    return (margin * fits.rounding) ** 2


def misfits(kernel: Divergence, x: Array, w: Array, theta: Array) -> Array:
    """Those (s,) on one design (n, k), (n,), or on a design (s, n, k), (s, n) for each."""
    squares = np.square(kernel.residuals(x, theta)).sum(-1)
    return np.fmin((np.where(w > 0, squares, 0) * w).sum(-1), np.inf)


def fitted(
    kernel: Divergence,
    x: Array,
    w: Array,
    theta: Array,
    box: tuple[Array, Array],
    steps: int = MOST_STEPS,
) -> Fits:
    """Local fits from the starts `theta`. The box is of the free entries, for all or for each."""
    theta, free, count = theta.copy(), kernel.free, len(theta)
    low, high = (np.broadcast_to(end, (count, len(free))) for end in box)
    w, live = np.broadcast_to(w, (count, w.shape[-1])), np.arange(count)
    misfit, rounding = np.full(count, np.inf), np.zeros(count)
    damping = np.full(count, _LEAST_DAMPING if kernel.linear else _FIRST_DAMPING)
    lengths, eye = np.tile(_LENGTHS[:, None], count), np.eye(len(free))
    for turn in range(steps + 1):
        clock.check()
        here, shares = x if x.ndim == 2 else x[live], w[live]
        rows = kernel.linearised(here, theta[live]) * np.sqrt(shares)[..., None, None]
        rows = np.where(shares[..., None, None] > 0, rows, 0).reshape(len(live), -1, len(free) + 1)
        gram = rows.swapaxes(1, 2) @ rows
        misfit[live] = np.fmin(gram[:, -1, -1], np.inf)
        gram[~np.isfinite(gram).all((1, 2))] = 0
        units = np.sqrt(np.einsum("sii->si", gram))[:, :-1]
        place = theta[live][:, free]
        rounding[live] = kernel.noise * ((units * np.abs(place)).sum(1) + np.sqrt(gram[:, -1, -1]))
        if turn == steps or not len(free):
            break
        units = np.where(units > 0, units, 1)
        matrix = gram[:, :-1, :-1] / units[:, None] / units[..., None]
        matrix = matrix + damping[live, None, None] * eye
        slope = gram[:, :-1, -1] / units
        room = (low[live] - place) * units, (high[live] - place) * units
        step = least_within(matrix, slope, *room)[0]
        descent = -(step * slope).sum(1)
        promised = descent * (1 + damping[live] / _FIRST_DAMPING)
        going = promised > _SETTLED * misfit[live] + np.square(rounding[live])
        if not (live := live[going]).size:
            break
        trials = np.repeat(theta[None, live], len(lengths), axis=0)
        moved = place[going] + lengths[:, live, None] * (step / units)[going]
        trials[..., free] = moved.clip(low[live], high[live])
        each = np.concatenate([live] * len(lengths))
        found = misfits(kernel, x if x.ndim == 2 else x[each], w[each], np.concatenate(trials))
        found = found.reshape(trials.shape[:2])
        best, change, descent = found.argmin(0), found - misfit[live], descent[going]
        better = (least := change.min(0)) < 0
        theta[live[better]] = trials[best, np.arange(len(live))][better]
        vertex = descent / (change[0] + 2 * descent)  # of the parabola through the whole step
        lengths[1, live] = np.where(vertex > _SHORTEST, np.minimum(vertex, _LONGEST), 1)
        # What is gained within the rounding of the misfit cannot be seen.
        blind = least < 4 * rounding[live] * np.sqrt(misfit[live])
        growth = np.where(better, np.where(best < len(lengths) - 1, 0.1, 3), 100)
        floor = np.where(better, _LEAST_DAMPING, _SOME_DAMPING)
        damping[live] = np.maximum(damping[live] * growth, floor)
        if not (live := live[(better | ~blind) & (damping[live] < _MOST_DAMPING)]).size:
            break
    return Fits(theta, misfit, rounding)


def grid_of_a_box(box: Space) -> Grid:
    """Unit coordinates in which each order of magnitude of a parameter has its share."""
    meshes = []
    for low, high in zip(box.low, box.high, strict=True):
        mesh = plain_mesh(low, high, 129)
        if low <= 0 <= high:
            mesh = np.unique(np.r_[mesh, low * _LADDER, high * _LADDER])
        meshes.append(mesh)
    return Grid(box, meshes)


def swarm_fits(
    fit: Callable[[Array, int], Fits],
    theta: Array,
    free: Index,
    grid: Grid,
    rng: np.random.Generator,
    swarm: Method | None = None,
) -> Array:
    """Rough fits in all the valleys that a swarm meets, the best first.

    `fit` takes starts and a number of steps, and the starts share their fixed entries with `theta`.
    """
    found: list[Fits] = []

    def improve(u: Array) -> tuple[Array, Array]:
        starts = np.tile(theta, (len(u), 1))
        starts[:, free] = grid.place(u)
        found.append(fit(starts, _STEPS_A_PARTICLE))
        return grid.unit(found[-1].theta[:, free]), found[-1].misfit

    count = _PARTICLES * max(1, len(free) // 2)
    evolve(improve, rng.random((count, len(free))), swarm or CSO(), _GENERATIONS, rng)
    ends, values, _ = map(np.concatenate, zip(*found, strict=True))
    return ends[np.argsort(values, kind="stable")[: max(np.isfinite(values).sum(), 1)]]
