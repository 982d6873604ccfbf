"""First and second derivatives along the continuous axes, from one batch of evaluations.

Every point of a stencil stays inside the box, so a model is never asked about a point that the
user ruled out by an interval. Derivatives are per unit of `scale`, the local length of an axis.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from optdesign._util.arrays import Array, Index, or_zero


@cache
def _pattern(size: int, cross: bool) -> tuple[Index, Index, Index, Index]:
    """The rows are the centre, a step on each axis, a second one, and a step on each pair i, j.

    Return the row of each move, which of the 2 × size steps it takes, and the pairs.
    """
    i, j = np.triu_indices(size if cross else 0, 1)
    steps, pairs = np.arange(2 * size), 2 * size + np.arange(len(i))
    return 1 + np.r_[steps, pairs, pairs], np.r_[steps, i, j], i, j


def step_for(noise: float) -> float:
    """Return a step at which values this noisy still give three digits of curvature."""
    return float(min(max(np.sqrt(1e3 * noise), 1e-5), 1e-2))


class Stencil:
    """Points around each of `x (..., k)`, in `points (..., m, k)`."""

    def __init__(
        self,
        x: Array,
        axes: Index,
        low: Array,
        high: Array,
        scale: Array,
        step: float | Array,
        cross: bool = True,
    ) -> None:
        centre, low, high = x[..., axes], low[axes], high[axes]
        size = np.minimum(np.maximum(step * scale, 1e-15 * np.abs(centre)), (high - low) / 4)
        room = centre + size <= high
        first = np.where(room, size, -size)
        second = np.where(room & (centre - size >= low), -size, 2 * first)
        first, second = (centre + first) - centre, (centre + second) - centre
        rows, steps, self._i, self._j = _pattern(len(axes), cross)
        self.points = np.repeat(x[..., None, :], 1 + 2 * len(axes) + len(self._i), axis=-2)
        moved = np.concatenate([centre + first, centre + second], axis=-1)
        self.points[..., rows, np.concatenate([axes, axes])[steps]] = moved[..., steps]
        self._size = len(axes)
        self._a, self._b = a, b = first / scale, second / scale
        self.weights = b / (a * (b - a)), a / (b * (a - b))
        """The slope is these times the two rises."""

    def rises(self, values: Array) -> tuple[Array, Array]:
        """The change from the centre at the first and the second step on each axis."""
        size, centre = self._size, values[..., :1]
        return values[..., 1 : size + 1] - centre, values[..., size + 1 : 2 * size + 1] - centre

    def slope(self, values: Array) -> Array:
        """The gradient `(..., axes)` from `values (..., m)`; zero where it is undefined."""
        first, second = self.rises(values)
        return or_zero(self.weights[0] * first + self.weights[1] * second)

    def bend(self, values: Array) -> Array:
        """The Hessian `(..., axes, axes)`; zero where it is undefined."""
        first, second = self.rises(values)
        a, b, i, j, size = self._a, self._b, self._i, self._j, self._size
        diagonal = 2 * (first / a - second / b) / (a - b)
        if size == 1:
            return or_zero(diagonal)[..., None]
        hessian = diagonal[..., None] * np.eye(size)
        mixed = values[..., 2 * size + 1 :] - values[..., :1] - first[..., i] - first[..., j]
        hessian[..., i, j] = hessian[..., j, i] = mixed / (a[..., i] * a[..., j])
        return or_zero(hessian)
