"""The Lagrange multipliers of the limits that a point touches, for a direction of ascent.

This is a problem of non-negative least squares for each point. Many are solved together by block
principal pivoting (Portugal, Júdice and Vicente, Mathematics of Computation 63, 625-643, 1994).
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from optdesign._util.arrays import Array, Mask

_FEW = 6  # points, which are quicker one by one
_MOST_PIVOTS = 5  # then a point is solved by itself
_PADDING = 1e-11  # of the diagonal, since more limits may meet at a vertex than there are axes
_NO_PUSH = 1e-9  # relative to the ascent


def forces(normals: Array, lower: Mask, upper: Mask, ascent: Array) -> Array:
    """The multiples (n, m) of unit `normals (n, m, axes)` whose sum is nearest to each ascent.

    One may be negative only where a `lower` limit is touched, and positive where an `upper` one is.
    """
    found, rows = np.zeros(lower.shape), np.arange(len(ascent))
    side, touched = upper * 1.0 - lower, lower | upper
    pushes, least = np.einsum("nmi,ni->nm", normals, ascent), _NO_PUSH * np.abs(ascent).max(1)
    gram, eye = normals @ normals.swapaxes(1, 2), np.eye(normals.shape[1])
    active = touched & (side * pushes >= 0)
    for _ in range(_MOST_PIVOTS):
        if len(rows) <= _FEW:
            break
        now = active[rows]
        system = np.where(now[..., None] & now[:, None], gram[rows], eye) + _PADDING * eye
        found[rows] = np.linalg.solve(system, (pushes[rows] * now)[..., None])[..., 0]
        left = pushes[rows] - np.einsum("nij,nj->ni", gram[rows], found[rows])
        wrong = np.where(now, side[rows] * found[rows] < 0, side[rows] * left > least[rows, None])
        active[rows] ^= wrong
        rows = rows[wrong.any(1)]
    for row in rows:
        cone = np.vstack([-normals[row, lower[row]], normals[row, upper[row]]])
        sizes, sides = np.zeros((2, len(eye))), np.array([lower[row], upper[row]])
        sizes[sides] = nnls(cone.T, ascent[row], maxiter=50 * len(cone))[0]
        found[row] = sizes[1] - sizes[0]
    return found
