"""Convex quadratics within a box, for a batch, by a primal active-set method.

See Nocedal and Wright, Numerical Optimization, section 16.5.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask


def restricted(matrix: Array, free: Mask) -> Array:
    """The matrices (..., p, p), with the identity in the rows and columns that are not `free`."""
    if free.all():
        return matrix
    return np.where(free[..., None] & free[..., None, :], matrix, np.eye(matrix.shape[-1]))


def least_within(matrix: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Mask]:
    """Minimise δᵀ matrix δ + 2 slopeᵀδ; also tell which entries of δ are free of the box.

    The matrices are positive definite, and the box holds 0.
    """
    free = ~(((low >= 0) & (slope >= 0)) | ((high <= 0) & (slope <= 0)))
    if free.all():  # most often the box does not bind
        step = -np.linalg.solve(matrix, slope[..., None])[..., 0]
        if ((low <= step) & (step <= high)).all():
            return step, free
    step, gradient = np.zeros_like(slope), slope
    for _ in range(4 * slope.shape[-1] + 1):
        side = np.where(free, -gradient, 0)[..., None]
        move = np.linalg.solve(restricted(matrix, free), side)[..., 0]
        wanted = step + move
        over = (wanted < low) | (wanted > high)
        edge = np.clip(wanted, low, high)
        reach = np.where(over, (edge - step) / np.where(over, move, 1), 1)
        length = reach.min(-1, keepdims=True)
        blocking = over & (reach == length)
        step = np.where(blocking, edge, np.clip(step + length * move, low, high))
        gradient = slope + (matrix @ step[..., None])[..., 0]
        # Where nothing blocks, the entry that is pulled hardest from its bound is let go.
        pull = np.where(step <= low, -gradient, gradient) * (~free & (low < high))
        pull = pull * ~over.any(-1, keepdims=True)
        released = (pull > 0) & (pull == pull.max(-1, keepdims=True))
        free = (free & ~blocking) | released
        if not (over.any() or released.any()):
            break
    return step, free
