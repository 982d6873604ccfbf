"""The quadratic models on which Newton's method takes its steps, for a batch of designs.

The variables are the weights and each point's free continuous coordinates, in units of the local
length of their axis. Where no factor is continuous, they are the weights alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, or_zero
from optdesign.objective.base import Objective, Tangent
from optdesign.region.stencil import Stencil, step_for
from optdesign.search.approximate.algebra import bounded_step, convex

_REACH = 0.1  # the longest move of a point in one step, in local lengths
_FREE = 1e-9  # a coordinate with less of its direction left by the constraints is held

Stepper = Callable[[Array], tuple[Array, Array]]
"""From a gradient to the bounded Newton step and the gain that it promises."""
Slide = Callable[[Array], Array]
"""Keeps points (b, n, ..., k) where they belong, such as on their side of a kink of the model."""
Cost = Callable[[Array], Array]
"""From points (..., k) to what a unit of weight costs at each."""


def unit_cost(x: Array) -> Array:
    return np.ones(x.shape[:-1])


class QuadraticInWeights:
    """The objective to second order in the weights of points that cannot move."""

    def __init__(
        self, objective: Objective, x: Array, w: Array, factors: Array, tangent: Tangent, cost: Cost
    ) -> None:
        self._objective, self._x, self._w, self._costs = objective, x, w, cost(x)
        self.factors, self.tangent, self.size = factors, tangent, w.shape[1]
        self._gradient = self.gradient(tangent)

    def gradient(self, tangent: Tangent | None = None) -> Array:
        """The gradient (b, n) here, or under another tangent of the same design."""
        if tangent is None:
            return self._gradient
        return self._costs - tangent.sensitivity(self.factors)

    def stepper(self, damping: Array) -> Stepper:
        """A point without a weight is held there, unless it deserves one."""
        w, ones = self._w, np.ones_like(self._w)
        fixed = (w <= 0) & (self._gradient >= 0)
        hessian = self._objective.hessian(self.tangent, self.factors, self.factors / 2, ones)
        hessian = convex(hessian, damping, fixed)
        return lambda gradient: bounded_step(hessian, gradient, -w, ones, fixed)

    def moved(self, step: Array) -> tuple[Array, Array]:
        """The designs after a step."""
        return self._x, np.maximum(self._w + step, 0)


class Quadratic:
    """The objective to second order in the weights (unless they are frozen) and the points.

    The design's `tangent` at this temperature may be given, if it is known already.
    """

    def __init__(
        self,
        objective: Objective,
        x: Array,
        w: Array,
        temperature: float,
        frozen: bool,
        slide: Slide = np.asarray,
        cost: Cost = unit_cost,
        tangent: Tangent | None = None,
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
        self.tangent = tangent or objective.tangent(self.factors, w, temperature)
        self._surcharge = cost(points) - 1
        self._values = self._net(self.tangent)
        self._slope = self._stencil.slope(self._values)
        self._free, self._curvature, self._hold = space.tangent(x, self._scale, self._slope)
        movable = (np.einsum("bnii->bni", self._free) > _FREE) & (w > 0)[..., None]
        # Each design lists its own free coordinates, and fills up with some that are stuck.
        flat = movable.reshape(len(x), -1)
        listed = np.argsort(~flat, axis=1, kind="stable")[:, : flat.sum(1).max()]
        self._design = np.arange(len(x))[:, None]
        self._point, self._axis = np.divmod(listed, len(space.axes))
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
        near, far = (
            weight[:, None, :, :, None, None]
            * (around[:, :, :, first : first + size] - around[:, :, :, :1])
            for weight, first in zip(self._stencil.weights, (1, 1 + size), strict=True)
        )
        slopes = or_zero(near + far)
        if self._hold is not None:
            slopes = np.einsum("bnij,bsnjrp->bsnirp", self._free, slopes)
        moving = self.factors[design, :, point].swapaxes(1, 2)
        a = np.concatenate([self.factors[:, :, :weights], moving], axis=2)
        moved = slopes[design, :, point, axis].swapaxes(1, 2) * self._share[:, None, :, None, None]
        b = np.concatenate([self.factors[:, :, :weights] / 2, moved], axis=2)
        share = np.zeros((len(a), self.size))
        share[:, :weights] = 1
        hessian = self._objective.hessian(self.tangent, or_zero(a), b, share)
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

    def stepper(self, damping: Array) -> Stepper:
        """No point leaves the box of the region, or moves further than `_REACH`."""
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
