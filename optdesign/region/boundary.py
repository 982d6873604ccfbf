"""The constraints that cut a box: testing points, pulling them in, and sliding along the edge."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from optdesign.arrays import Array, Index, Mask
from optdesign.region.stencil import Stencil

_TOUCH = 1e-9  # a point this near a constraint, in units of the axes, lies on it


class Tangent(NamedTuple):
    """The directions in which points can climb without leaving the region."""

    projector: Array
    """(n, axes, axes): onto those directions."""
    curvature: Array
    """(n, axes, axes): what the bend of the pressed constraints adds to a descent's Hessian."""
    hold: Mask | None
    """(n, rows): the constraints that each point presses against."""


class Boundary:
    """Inequalities c(x) ≤ 0 and linear equalities.

    A `hold` mask has a column for each inequality, then each equality, then the lower and the
    upper end of each continuous axis.
    """

    def __init__(self, constraints: Any, low: Array, high: Array, axes: Index) -> None:
        self.constraints = constraints
        self.low, self.high, self.axes = low, high, axes
        self.count: int = constraints.count
        self.equalities = len(constraints.vector)
        self.flattens = bool(self.equalities and constraints.matrix[:, axes].any())
        """Whether equalities leave the continuous axes no volume."""
        self._span = (high - low)[axes]

    def values(self, x: Array) -> Array:
        """The inequalities and then the equalities at `x (..., k)`."""
        offsets = x @ self.constraints.matrix.T - self.constraints.vector
        if not self.count:
            return offsets
        return np.concatenate([self.constraints.inequalities(x), offsets], axis=-1)

    def admits(self, x: Array, slack: float = 1e-12) -> Mask:
        """Which points a change of `slack` times each coordinate could bring inside."""
        excess = self.values(x)
        excess[..., self.count :] = np.abs(excess[..., self.count :])
        inside = np.array((excess <= 0).all(-1))
        if slack and not inside.all():
            near = x[~inside]
            reach = slack * (np.abs(near) + 1e-3 * np.minimum(self.high - self.low, 1))
            moved = self.values(near[:, None] + reach[:, None] * np.eye(near.shape[1]))
            give = np.abs(moved - self.values(near)[:, None])
            give = np.where(np.isfinite(give), give, 0).sum(1)
            inside[~inside] = (excess[~inside] <= give).all(-1)
        return inside

    def project(self, x: Array, scale: Array | None, hold: Mask | None) -> Array:
        """Take least steps onto the broken and the held constraints, by Gauss and Newton.

        A point that finds no way in comes back still outside: test it with `admits`.
        """
        shape, axes = x.shape, self.axes
        x = x.reshape(-1, shape[-1]).copy()
        lengths = np.broadcast_to(self._span if scale is None else scale, (*shape[:-1], len(axes)))
        lengths = lengths.reshape(len(x), -1)
        width = self.count + self.equalities + 2 * len(axes)
        active = np.broadcast_to(False if hold is None else hold, (*shape[:-1], width))
        active = active.reshape(len(x), -1).copy()
        active[:, self.count : self.count + self.equalities] = True
        rows = np.flatnonzero(active.any(1) | ~self.admits(x, 0))
        for _ in range(30):
            if not len(rows):
                break
            distance, normals, _, _ = self._linearise(x[rows], lengths[rows], cross=False)
            active[rows] |= distance > 0
            # Aim a hair inside: a model may be undefined a rounding error beyond a constraint.
            distance[:, : self.count] += 4e-16
            normals = normals * active[rows][..., None]
            gram = normals.swapaxes(1, 2) @ normals + 1e-11 * np.eye(len(axes))
            pull = normals.swapaxes(1, 2) @ distance[..., None]
            step = np.linalg.solve(gram, pull)[..., 0].clip(-0.5, 0.5)
            x[rows[:, None], axes] -= step * lengths[rows]
            rows = rows[np.abs(step).max(1) > 1e-11]
        part = x[:, axes]
        for end, side in ((self.low[axes], 1), (self.high[axes], -1)):
            part = np.where(side * (part - end) < 1e-15 * lengths, end, part)
        x[:, axes] = part
        return x.reshape(shape)

    def tangent(self, x: Array, scale: Array, ascent: Array) -> Tangent:
        """Find which constraints stop each of `x (n, k)` from following `ascent (n, axes)`."""
        size, general = len(self.axes), self.count + self.equalities
        distance, normals, norms, bends = self._linearise(x, scale, cross=True)
        touching = distance > -_TOUCH
        touching[:, self.count : general] = False
        hold = np.zeros_like(touching)
        hold[:, self.count : general] = True
        force = np.zeros_like(distance)
        alone = (touching.sum(1) == 1) & (self.equalities == 0)
        force[alone] = np.maximum((normals @ ascent[..., None])[..., 0] * touching, 0)[alone]
        for row in np.flatnonzero(touching.any(1) & ~alone):
            plane = normals[row, self.count : general]
            cone = np.vstack([normals[row, touching[row]], plane, -plane])
            pressure = nnls(cone.T, ascent[row], maxiter=50 * len(cone))[0]
            force[row, touching[row]] = pressure[: touching[row].sum()]
        hold |= force > 0
        pressed = normals * hold[..., None]
        spectrum, basis = np.linalg.eigh(pressed.swapaxes(1, 2) @ pressed)
        free = basis * (spectrum < 1e-10)[:, None, :]
        curvature = np.zeros((len(x), size, size))
        if bends is not None:
            curvature = np.einsum("nc,cnij->nij", force[:, :general] / norms, bends)
        return Tangent(free @ free.swapaxes(1, 2), curvature, hold)

    def _linearise(
        self, x: Array, scale: Array, cross: bool
    ) -> tuple[Array, Array, Array, Array | None]:
        """Signed distances to every constraint, unit normals, gradient norms and Hessians."""
        axes, linear = self.axes, self.constraints.linear
        everywhere = np.full(len(self.low), np.inf)
        low, high = (-everywhere, everywhere) if linear else (self.low, self.high)
        curved = cross and not linear
        stencil = Stencil(x, axes, low, high, scale, 1.0 if linear else 1e-5, curved)
        values = np.moveaxis(self.values(stencil.points), -1, 0)
        gradients = stencil.slope(values).swapaxes(0, 1)
        norms = np.linalg.norm(gradients, axis=-1)
        flat = norms == 0
        norms[flat] = 1
        distance = np.where(flat, -1.0, np.nan_to_num(values[..., 0].T / norms).clip(-1e3, 1e3))
        part = x[:, axes]
        sides = [(self.low[axes] - part) / scale, (part - self.high[axes]) / scale]
        eye = np.broadcast_to(np.eye(len(axes)), (len(x), len(axes), len(axes)))
        normals = np.concatenate([gradients / norms[..., None], -eye, eye], axis=1)
        bends = stencil.bend(values) if curved else None
        return np.concatenate([distance, *sides], axis=1), normals, norms, bends
