"""A basis of the parameters in which a reference design has unit information.

All later algebra happens in this basis, so neither units nor near collinearity reach it. The
change of basis is triangular, which makes its determinant exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from optdesign._util.arrays import Array, triangle
from optdesign._util.precision import DoubleDouble

_UNDERFLOW = 1e-290  # a smaller number has too few digits left to divide by
_MOST_ERROR = 3e-3  # of a whitened factor; a direction that is known less well counts as lost
_MOST_CONDITION = 2e15  # beyond this the factorisation, which is in doubles, has no digit left
_LEAST_PIVOT = 1e-30  # relative to the largest entry; it stands in for 0


class Whitening(NamedTuple):
    """For a stack of scenarios, F @ matrix has unit information on the reference design."""

    matrix: Array
    log_determinant: Array
    condition: Array
    """How much the change of basis magnifies relative errors."""
    null: Array | None
    """Rows that span what the reference cannot estimate, in the parameters; None if nothing."""


def whiten(rows: Array, precision: float) -> Whitening:
    """Whiten `rows (s, n, p)`, whose entries have the relative accuracy `precision`."""
    size = rows.shape[-1]
    units = np.abs(np.asarray(rows)).max(1, keepdims=True)
    units = np.where(units > _UNDERFLOW, units, 1)
    rows = rows / units
    if rows.shape[1] < size:
        rows = stacked(rows, np.zeros((len(rows), size - rows.shape[1], size)))
    limit = min(_MOST_ERROR / precision, _MOST_CONDITION)
    matrix, condition = _inverse_root(rows)
    null = None
    if (deficient := ~(condition < limit)).any():
        _, spectrum, directions = np.linalg.svd(rows[deficient].astype(float), full_matrices=False)
        lost = spectrum <= max(size / limit, 1e-14) * spectrum[:, :1]
        lost[:, -1] = True
        null = np.zeros((len(rows), size, size))
        null[deficient] = directions * lost[..., None]
        matrix, condition = _inverse_root(stacked(rows, null))
        null = np.asarray(null * units, dtype=float)
    matrix = matrix / units.swapaxes(1, 2)
    logs = np.log(np.abs(np.diagonal(matrix, axis1=1, axis2=2))).sum(-1)
    return Whitening(matrix, logs, condition, null)


def stacked(rows: Any, more: Array) -> Any:
    """Add plain rows to a stack of rows, which may have extended precision."""
    if not isinstance(rows, DoubleDouble):
        return np.concatenate([rows, more], axis=1)
    return DoubleDouble(stacked(rows.first, more), stacked(rows.second, 0 * more))


def triangular_inverse(upper: Array) -> Array:
    """Invert a stack of triangles; a zero pivot gives a huge inverse and not an error."""
    eye = np.eye(upper.shape[-1], dtype=bool)
    floor = _LEAST_PIVOT * np.abs(upper).max((-1, -2), keepdims=True) + _UNDERFLOW
    return np.linalg.inv(np.where(eye & (np.abs(upper) < floor), floor, upper))


def cholesky_inverse(matrix: Array) -> Array:
    """The upper triangles T with TᵀMT the identity, for a stack of positive definite matrices M."""
    if matrix.size == matrix.shape[-1] ** 2:  # NumPy's checks take longer than one small matrix
        upper, failed = lapack.dpotrf(matrix.reshape(matrix.shape[-2:]))
        if not failed:
            return np.reshape(lapack.dtrtri(upper)[0], matrix.shape)
    return np.linalg.inv(np.linalg.cholesky(matrix).swapaxes(-1, -2))


def _inverse_root(rows: Any) -> tuple[Any, Array]:
    matrix: Any = triangular_inverse(triangle(rows.astype(float, copy=False)))
    if isinstance(rows, DoubleDouble):  # a second pass recovers the digits that the first one lost
        matrix = DoubleDouble.of(np.nan_to_num(matrix).clip(-1e100, 1e100))
        matrix = matrix @ triangular_inverse(triangle((rows @ matrix).astype(float)))
    return matrix, np.abs(np.asarray(matrix)).max((1, 2))
