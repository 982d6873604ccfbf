"""The rank and the span of a matrix, whatever the units of its columns."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array

_ROUNDING = 1e-11  # of the largest singular value, with columns of one size


def rank(matrix: Array, tolerance: float = _ROUNDING) -> int:
    """The number of singular values above `tolerance` times the largest."""
    return len(spanning_basis(matrix, tolerance)[1])


def spanning_basis(matrix: Array, tolerance: float = _ROUNDING) -> tuple[Array, Array]:
    """Orthonormal columns U that span the matrix, and the rows T for which U = matrix Tᵀ."""
    units = np.maximum(np.abs(matrix).max(0, initial=0), np.finfo(float).tiny)
    left, spectrum, right = np.linalg.svd(matrix / units, full_matrices=False)
    kept = spectrum > tolerance * spectrum.max(initial=0)
    used = np.where(matrix.any(0), 1 / units, 0)
    return left[:, kept], right[kept] * used / spectrum[kept, None]
