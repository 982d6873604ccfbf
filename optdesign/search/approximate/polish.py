"""Moving points and weights together, by damped Newton steps on a batch of designs.

The damping is Levenberg and Marquardt's (Nocedal and Wright, Numerical Optimization, sections 3.4
and 10.3). A degenerate objective is minimised at a high temperature first, and then followed as the
temperature falls, each step predicting where the minimum moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.objective.base import Objective, Tangent
from optdesign.region.space import Space
from optdesign.region.surfaces import Surfaces
from optdesign.search.approximate.quadratic import (
    Cost,
    Quadratic,
    QuadraticInWeights,
    Slide,
    unit_cost,
)
from optdesign.search.approximate.weights import NUDGE
from optdesign.search.context import SearchContext

_COLD = 1e-8  # the last temperature
_COLD_IF_SINGULAR = 1e-10  # lower, since the ridge then costs its root
_SLOW_COOLING = 0.1  # where a maximum is smoothed
_FAST_COOLING = 0.01  # where there is only a ridge
_SETTLED = 0.05  # a promised gain, in temperatures, below which the temperature falls
_CONVERGED = 1e-11  # a promised gain that ends the search
_CONVERGED_IF_DEGENERATE = 1e-7  # the same, in temperatures
_ROUNDING = 1e-14  # a relative rise of the merit function that is taken for none
_BACKTRACK = 0.3  # shortens a step that fails
_MOST_BACKTRACKS = 5  # then the step is given up
_SECONDS_A_CUBE = 1e-10  # of the variables, for the factorisations of one step
_FIRST_DAMPING = 1e-6  # nearly Newton's own step
_LEAST_DAMPING = 1e-10  # after many full steps
_SOME_DAMPING = 1e-4  # the least after a step that had to be shortened
_LIGHT_DAMPING = 1e-2  # under more, a small gain is no sign of convergence
_MOST_DAMPING = 1e5  # beyond this no step will succeed


def _slide(surfaces: Surfaces | None, x: Array, confine: Slide) -> Slide:
    if surfaces is None:
        return confine
    sides = surfaces.under(x.reshape(-1, x.shape[-1]))

    def slide(points: Array) -> Array:
        flat = points.reshape(-1, *points.shape[2:])
        return confine(surfaces.project(flat, sides).reshape(points.shape))

    return slide


def polish(
    objective: Objective,
    x: Array,
    w: Array,
    context: SearchContext,
    *,
    hot: float = 1e-3,
    cold: float | None = None,
    frozen: bool = False,
    steps: int = 30,
    confine: Slide = np.asarray,
    cost: Cost = unit_cost,
) -> tuple[Array, Array, Tangent]:
    """Improve the designs `x (b, n, k)`, `w (b, n)`; with `frozen`, leave the weights alone.

    What is minimised is the log loss plus the `cost` of the weights.
    """
    cold = cold or max(_COLD_IF_SINGULAR if objective.singular else _COLD, 10 * objective.rounding)
    temperature = max(hot, cold) if objective.degenerate else cold
    cooling = _SLOW_COOLING if objective.nonsmooth else _FAST_COOLING
    slack = max(_ROUNDING, objective.rounding)
    enough = _CONVERGED_IF_DEGENERATE * cold if objective.degenerate else _CONVERGED
    enough = max(enough, 1e-2 * objective.rounding)
    damping, tries = np.full(len(x), _FIRST_DAMPING), 0
    done = np.zeros(len(x), dtype=bool)
    shared = len(objective.theta) == 1 and objective.on_region.space.boundary is None
    surfaces = objective.on_region.surfaces(objective.theta[0]) if shared else None
    variables = x.shape[1] * len(objective.on_region.space.axes)
    still = None if variables else objective.factors(x)  # those of points that cannot move
    if still is not None and frozen:
        return x, w, objective.tangent(still, w, cold)
    tangent = None
    while True:
        context.tick()
        if not clock.affords(_SECONDS_A_CUBE * len(x) * variables**3):
            context.hurried = True
            return x, w, objective.tangent(objective.factors(x), w, cold)
        model: Quadratic | QuadraticInWeights
        if still is None:
            slide = _slide(surfaces, x, confine)
            model = Quadratic(objective, x, w, temperature, frozen, slide, cost, tangent)
        else:
            tangent = tangent or objective.tangent(still, w, temperature)
            model = QuadraticInWeights(objective, x, w, still, tangent, cost)
        tangent, tries = model.tangent, tries + 1
        if not model.size:
            return x, w, objective.tangent(model.factors, w, cold)
        stepper, gradient = model.stepper(damping), model.gradient()
        step, gain = stepper(gradient)
        settled = np.abs(gain) < _SETTLED * temperature
        if temperature > cold and ((settled | done).all() or tries > steps // 2):
            colder = cooling * temperature if cooling * temperature > 2 * cold else cold
            nudged = objective.tangent(model.factors, w, temperature * (1 - NUDGE))
            drift = (model.gradient(nudged) - gradient) / NUDGE * (1 - colder / temperature)
            step, gain = stepper(gradient + drift)[0], np.full(len(x), np.inf)
            temperature, tries, done = colder, 0, np.zeros_like(done)
            tangent = objective.tangent(model.factors, w, colder)
            damping = np.minimum(damping, _LIGHT_DAMPING)
        merit = tangent.value + (w * cost(x)).sum(1)
        length = np.where(done, 0.0, 1.0)
        for attempt in range(_MOST_BACKTRACKS + 2):
            x, w = model.moved(step * length[:, None])
            factors = objective.factors(x) if still is None else still
            tangent = objective.tangent(factors, w, temperature)
            reached = tangent.value + (w * cost(x)).sum(1)
            worse = ~(reached <= merit + slack * (10 + np.abs(merit))) & (length > 0)
            if not worse.any():
                break
            length[worse] *= _BACKTRACK if attempt < _MOST_BACKTRACKS else 0
        done |= ((np.abs(gain) < enough) & (damping < _LIGHT_DAMPING)) | (damping > _MOST_DAMPING)
        exhausted = tries > (steps // 4 if objective.degenerate else steps)
        if temperature <= cold and (done.all() or exhausted):
            return x, w, tangent
        eased = np.maximum(damping / 20, _LEAST_DAMPING)
        damping = np.where(length == 1, eased, np.maximum(damping, _SOME_DAMPING))
        damping *= np.where(length > 0.2, 1, np.where(length > 0, 10, 1e3)) ** ~done


def polish_in_cells(
    cells: Sequence[Space],
    objective: Objective,
    x: Array,
    w: Array,
    context: SearchContext,
    **settings: Any,
) -> tuple[Array, Array, Tangent]:
    """The same, with each point kept in the one of the `cells` where it starts."""
    homes = [(cell, rows) for cell in cells if (rows := cell.holds(x)).any()]

    def confine(points: Array) -> Array:
        points = points.copy()
        for cell, rows in homes:
            points[rows] = cell.project(points[rows])
        return points

    moved, w, tangent = polish(objective, x, w, context, confine=confine, **settings)
    moved = moved.copy()
    for cell, rows in homes:
        moved[rows] = cell.settled(np.where(cell.holds(moved)[..., None], moved, x)[rows])
    return moved, w, tangent
