"""The linear algebra of Newton steps, for a batch of small systems or one large one.

Systems are solved by Cholesky's factorisation, or through the QR factorisation of a low-rank root.
Indefinite Hessians have their eigenvalues reflected, and bounds are kept by an active set (Nocedal
and Wright, Numerical Optimization, sections 3.4 and 16.5).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from optdesign._util.arrays import Array, Mask

_PADDING = 1e-13  # of the diagonal, so that rounding leaves no system singular
_LEAST_CURVATURE = 1e-15  # relative to the largest
_ONE_BY_ONE = 20  # unknowns, from which a loop over LAPACK beats NumPy on a batch
_BLOCK = 32  # columns that LAPACK reflects at once
_MOST_ACTIVE_SETS = 8  # tried for one step


def factorize(matrix: Array) -> Callable[[Array], Array]:
    """Factor positive definite matrices (b, m, m) once, for right-hand sides (b, m)."""
    if len(matrix) == 1 or matrix.shape[1] >= _ONE_BY_ONE:
        factors = [lapack.dpotrf(each.T, lower=True, clean=False) for each in matrix]
        if not any(failed for _, failed in factors):
            solvers = [partial(lapack.dpotrs, factor, lower=True) for factor, _ in factors]
            return lambda sides: np.array([f(b)[0] for f, b in zip(solvers, sides, strict=True)])
    padded = matrix * (1 + _PADDING * np.eye(matrix.shape[1]))
    return lambda side: np.linalg.solve(padded, side[..., None])[..., 0]


def factorize_low_rank(diagonal: Array, root: Array) -> Callable[[Array], Array]:
    """The same for diag(diagonal) + root rootᵀ, in time that is linear in m."""
    solvers = list(map(low_rank_solver, diagonal, root))
    return lambda sides: np.hstack([f(b[:, None]) for f, b in zip(solvers, sides, strict=True)]).T


def low_rank_solver(diagonal: Array, root: Array) -> Callable[[Array], Array]:
    """For one such matrix, and right-hand sides (m, c).

    (I + A Aᵀ)⁻¹ b is the residual of the ridge regression of b on A. Householder's reflections give
    it without the cancellation of Woodbury's formula (Golub and Van Loan, Matrix Computations,
    section 5.3).
    """
    scale, (m, rank) = 1 / np.sqrt(diagonal)[:, None], root.shape
    reflections = lapack.dgeqrt(min(rank, _BLOCK), np.vstack([root * scale, np.eye(rank)]))[:2]

    def solve(sides: Array) -> Array:
        padded = np.vstack([sides * scale, np.zeros((rank, sides.shape[1]))])
        turned = lapack.dgemqrt(*reflections, padded, trans="T")[0]
        turned[:rank] = 0
        return lapack.dgemqrt(*reflections, turned)[0][:m] * scale

    return solve


def convex(matrix: Array, damping: Array, fixed: Mask) -> Array:
    """Add `damping (b,)` to the diagonal, and turn any negative curvature over.

    The rows and columns that are `fixed (b, m)` become those of the identity.
    """
    eye = np.eye(matrix.shape[1])
    matrix = np.where(fixed[:, None] | fixed[..., None], eye, matrix)
    damped = matrix + damping[:, None, None] * eye
    by_size: dict[int, list[int]] = {}
    for row, each in enumerate(damped):
        if lapack.dpotrf(each.T, clean=False)[1]:
            by_size.setdefault(int((~fixed[row]).sum()), []).append(row)
    for size, rows in by_size.items():
        some = np.array(rows)
        free = np.nonzero(~fixed[some])[1].reshape(len(some), size)
        block = some[:, None, None], free[..., None], free[:, None]
        spectrum, basis = np.linalg.eigh(matrix[block])
        least = damping[some, None] + _LEAST_CURVATURE * np.abs(spectrum[:, -1:])
        damped[block] = (basis * (np.abs(spectrum) + least)[:, None]) @ basis.swapaxes(1, 2)
    return damped


def bounded_step(
    hessian: Array, gradient: Array, low: Array, high: Array, fixed: Mask
) -> tuple[Array, Array]:
    """Nearly minimise a convex quadratic within bounds; return the step and its promised gain.

    Whatever oversteps a bound is held there while the rest is solved again. The first step, cut
    short at the first bound, is the fallback, since it is sure to descend.
    """
    eye, step = np.eye(hessian.shape[1]), np.zeros_like(gradient)
    fixed, safe = fixed.copy(), None
    for _ in range(_MOST_ACTIVE_SETS):
        free = ~fixed
        side = np.where(free, -gradient - (hessian @ (step * fixed)[..., None])[..., 0], step)
        wanted = factorize(np.where(free[:, None] & free[..., None], hessian, eye))(side)
        step = np.minimum(np.maximum(wanted, low), high)
        over = step != wanted
        if not over.any():
            break
        if safe is None and not (over & (step == 0)).any():
            reach = np.where(over, step / np.where(over, wanted, 1), 1)
            safe = wanted * reach.min(1, keepdims=True)
        if safe is None and not step[fixed].any():  # first hold what is pressed against a bound
            over &= (step == 0) | ~(over & (step == 0)).any(1, keepdims=True)
        fixed |= over

    def gain(move: Array) -> Array:
        return -((gradient + (hessian @ move[..., None])[..., 0] / 2) * move).sum(1)

    if safe is not None:
        step = np.where((gain(safe) > gain(step))[:, None], safe, step)
    return step, gain(step)
