"""Moving points and weights together, by damped Newton steps on a batch of designs.

The variables are the weights and each point's free continuous coordinates, in units of the local
length of their axis. The damping is Levenberg and Marquardt's (Nocedal and Wright, Numerical
Optimization, sections 3.4 and 10.3). A degenerate objective is minimised at a high temperature
first, and then followed as the temperature falls, each step predicting where the minimum moves.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.objective.base import Objective, Tangent
from optdesign.region.space import Space
from optdesign.region.stencil import Stencil, step_for
from optdesign.region.surfaces import Surfaces
from optdesign.search.approximate.algebra import bounded_step, convex
from optdesign.search.approximate.weights import NUDGE
from optdesign.search.context import SearchContext

_REACH = 0.1  # the longest move of a point in one step, in local lengths
_FREE = 1e-9  # a coordinate with less of its direction left by the constraints is held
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

Slide = Callable[[Array], Array]
"""Keeps points (b, n, ..., k) where they belong, such as on their side of a kink of the model."""
Cost = Callable[[Array], Array]
"""From points (..., k) to what a unit of weight costs at each."""


def _unit_cost(x: Array) -> Array:
    return np.ones(x.shape[:-1])


def _slide(surfaces: Surfaces | None, x: Array, confine: Slide) -> Slide:
    if surfaces is None:
        return confine
    sides = surfaces.under(x.reshape(-1, x.shape[-1]))

    def slide(points: Array) -> Array:
        flat = points.reshape(-1, *points.shape[2:])
        return confine(surfaces.project(flat, sides).reshape(points.shape))

    return slide


class Quadratic:
    """The objective to second order in the weights (unless they are frozen) and the points."""

    def __init__(
        self,
        objective: Objective,
        x: Array,
        w: Array,
        temperature: float,
        frozen: bool,
        slide: Slide = np.asarray,
        cost: Cost = _unit_cost,
    ) -> None:
        self._objective, self._x, self._w = objective, x, w
        self._space = space = objective.on_region.space
        self._scale = objective.on_region.grid.scale(x)
        step = step_for(objective.rounding)
        self._stencil = Stencil(x, space.axes, space.low, space.high, self._scale, step)
        self._slide = slide
        points = slide(self._stencil.points)
        points[:, :, 0] = x
        self._factors = objective.factors(points.reshape(len(x), -1, x.shape[-1]))
        self.factors = self._factors[:, :, :: self._stencil.points.shape[2]]
        self.tangent = objective.tangent(self.factors, w, temperature)
        self._surcharge = cost(points) - 1
        self._values = self._net(self.tangent)
        self._slope = self._stencil.slope(self._values)
        self._free, self._curvature, self._hold = space.tangent(x, self._scale, self._slope)
        movable = (np.einsum("bnii->bni", self._free) > _FREE) & (w > 0)[..., None]
        # Each design lists its own free coordinates, and fills up with some that are stuck.
        flat = movable.reshape(len(x), -1)
        listed = np.argsort(~flat, axis=1, kind="stable")[:, : flat.sum(1).max()]
        self._design = np.arange(len(x))[:, None]
        self._point, self._axis = np.divmod(listed, max(len(space.axes), 1))
        self._moving = self._design, self._point, self._axis
        self._weights = 0 if frozen else w.shape[1]
        self._share = w[self._design, self._point]
        self._stuck = ~movable[self._moving]
        self.size = self._weights + listed.shape[1]

    def _net(self, tangent: Tangent) -> Array:
        """The sensitivity around each point, less what its cost there exceeds 1 by."""
        return tangent.sensitivity(self._factors).reshape(self._surcharge.shape) - self._surcharge

    def gradient(self, tangent: Tangent | None = None) -> Array:
        """The gradient (b, m) here, or under another tangent of the same design."""
        values = self._values if tangent is None else self._net(tangent)
        slope = (self._free @ self._stencil.slope(values)[..., None])[..., 0]
        moves = -self._share * slope[self._moving]
        return np.hstack([1 - values[:, : self._weights, 0], moves])

    def hessian(self) -> Array:
        """The Hessian (b, m, m)."""
        (design, point, axis), weights, size = self._moving, self._weights, len(self._space.axes)
        around = self._factors.reshape(*self.factors.shape[:3], -1, *self.factors.shape[3:])
        slopes = sum(
            weight[:, None, :, :, None, None]
            * (around[:, :, :, first : first + size] - around[:, :, :, :1])
            for weight, first in zip(self._stencil.weights, (1, 1 + size), strict=True)
        )
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        if self._hold is not None:
            slopes = np.einsum("bnij,bsnjrp->bsnirp", self._free, slopes)
        moving = self.factors[design, :, point].swapaxes(1, 2)
        a = np.concatenate([self.factors[:, :, :weights], moving], axis=2)
        moved = slopes[design, :, point, axis].swapaxes(1, 2) * self._share[:, None, :, None, None]
        b = np.concatenate([self.factors[:, :, :weights] / 2, moved], axis=2)
        share = np.zeros((len(a), self.size))
        share[:, :weights] = 1
        hessian = self._objective.hessian(self.tangent, np.where(np.isfinite(a), a, 0), b, share)
        own = self._free @ (self._curvature - self._stencil.bend(self._values)) @ self._free
        own += np.eye(size) - self._free
        d, i, j = np.nonzero(point[:, :, None] == point[:, None])
        bends = own[d, point[d, i], axis[d, i], axis[d, j]]
        hessian[d, weights + i, weights + j] += self._share[d, i] * bends
        if weights:
            slope = (self._free @ self._slope[..., None])[design, point, axis, 0]
            columns = weights + np.arange(point.shape[1])
            hessian[design, point, columns] -= slope
            hessian[design, columns, point] -= slope
        return hessian

    def stepper(self, damping: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Return a function from a gradient to the bounded Newton step and its promised gain."""
        space, w = self._space, self._w[:, : self._weights]
        here = self._x[self._design, self._point, space.axes[self._axis]]
        scale = self._scale[self._moving]
        low = np.maximum((space.low[space.axes[self._axis]] - here) / scale, -_REACH)
        high = np.minimum((space.high[space.axes[self._axis]] - here) / scale, _REACH)
        if self._hold is not None:  # a step along a constraint is cut short by projection instead
            low, high = np.full_like(low, -_REACH), np.full_like(low, _REACH)
        units = np.hstack([np.ones_like(w), np.sqrt(np.maximum(self._share, 1e-30))])
        low, high = np.hstack([-w, low]) * units, np.hstack([1 + 0 * w, high]) * units
        fixed = np.hstack([(w <= 0) & (self._values[:, : self._weights, 0] <= 1), self._stuck])
        hessian = convex(self.hessian() / units[:, None] / units[..., None], damping, fixed)

        def step(gradient: Array) -> tuple[Array, Array]:
            move, gain = bounded_step(hessian, gradient / units, low, high, fixed)
            return move / units, gain

        return step

    def moved(self, step: Array) -> tuple[Array, Array]:
        """The designs after a step."""
        space, x, w = self._space, self._x.copy(), self._w
        if self._weights:
            w = np.maximum(w + step[:, : self._weights], 0)
        shift = step[:, self._weights :] * self._scale[self._moving]
        x[self._design, self._point, space.axes[self._axis]] += shift
        x = space.project(self._slide(x), self._scale, self._hold)
        if space.boundary is None:
            return x, w
        return np.where(space.feasible(x)[..., None], x, self._x), w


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
    cost: Cost = _unit_cost,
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
    while True:
        context.tick()
        if not clock.affords(_SECONDS_A_CUBE * len(x) * variables**3):
            context.hurried = True
            return x, w, objective.tangent(objective.factors(x), w, cold)
        model = Quadratic(objective, x, w, temperature, frozen, _slide(surfaces, x, confine), cost)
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
            tangent = objective.tangent(objective.factors(x), w, temperature)
            reached = tangent.value + (w * cost(x)).sum(1)
            worse = ~(reached <= merit + slack * (10 + np.abs(merit))) & (length > 0)
            if not worse.any():
                break
            length[worse] *= _BACKTRACK if attempt < _MOST_BACKTRACKS else 0
        done |= ((np.abs(gain) < enough) & (damping < _LIGHT_DAMPING)) | (damping > _MOST_DAMPING)
        eased = np.maximum(damping / 20, _LEAST_DAMPING)
        damping = np.where(length == 1, eased, np.maximum(damping, _SOME_DAMPING))
        damping *= np.where(length > 0.2, 1, np.where(length > 0, 10, 1e3)) ** ~done
        exhausted = tries > (steps // 4 if objective.degenerate else steps)
        if temperature <= cold and (done.all() or exhausted):
            return x, w, tangent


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
