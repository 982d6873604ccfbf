"""The same information on fewer points, as Carathéodory's theorem allows.

The weights come from the non-negative least squares of Lawson and Hanson (Piazzon, Sommariva and
Vianello, Dolomites Research Notes on Approximation 10, 5-14, 2017).
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from optdesign._util.arrays import Array

_UNSEEN_MOMENT = 1e-4  # relative to the largest; the loss changes by about its square
_MOST_MOMENTS = 20_000  # that are searched for dependence
_NO_WEIGHT = 1e-12  # what least squares leaves of a point that it drops


def thin(x: Array, w: Array, factors: Array, sides: Array | None = None) -> tuple[Array, Array]:
    """Keep the information M of the `factors (s, n, r, p)`, on no more points than it has entries.

    With `sides (s, p, q)` from a tangent, keep only what is independent in M sides. If they span
    M⁻K, that keeps KᵀM⁻K. Otherwise the rest of M may come to count, which the caller must check.
    """
    size = factors.shape[-1]
    if sides is not None and sides.size < _MOST_MOMENTS:
        moments = np.einsum("snri,snrj->nsij", factors, factors @ sides[:, None])
        basis, spectrum, _ = np.linalg.svd(moments.reshape(len(x), -1), full_matrices=False)
        return _matched(x, w, basis[:, spectrum > _UNSEEN_MOMENT * spectrum[0]].T)
    i, j = np.triu_indices(size)
    if len(x) <= max(len(factors) * len(i), size + 1):
        return x, w
    moments = (factors[..., i] * factors[..., j]).sum(2)
    return _matched(x, w, moments.swapaxes(1, 2).reshape(-1, len(x)))


def _matched(x: Array, w: Array, moments: Array) -> tuple[Array, Array]:
    """A design on as few of the points as give the same means of the `moments (m, n)`."""
    if len(x) <= len(moments) + 1:
        return x, w
    matrix, means = np.vstack([moments, np.ones(len(x))]), np.r_[moments @ w, w.sum()]
    weights = nnls(matrix, means, maxiter=30 * len(x))[0]
    return x[weights > _NO_WEIGHT], weights[weights > _NO_WEIGHT]
