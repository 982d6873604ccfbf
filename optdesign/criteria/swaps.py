"""What the exchange of one run for another does to a determinant and to a trace.

With M the identity, taking out the row u and putting in the row v is a change of rank two.
Arrays are (b, s, rows, p), and results (b, s, old, new).
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array

_LEAST_RATIO = 1e-30  # of two determinants


def products(old: Array, new: Array) -> tuple[Array, Array, Array]:
    """Return u·u, v·v and u·v, shaped to broadcast."""
    uu = np.einsum("...p,...p->...", old, old)[..., :, None]
    vv = np.einsum("...p,...p->...", new, new)[..., None, :]
    return uu, vv, old @ new.swapaxes(-1, -2)


def determinant_ratio(uu: Array, vv: Array, uv: Array) -> Array:
    """det(I − uuᵀ + vvᵀ), kept above zero."""
    return np.maximum((1 - uu) * (1 + vv) + uv * uv, _LEAST_RATIO)


def trace_change(old: Array, new: Array, side: Array) -> Array:
    """The change in trace(sideᵀ M⁻¹ side)."""
    return trace_change_from(*products(old, new), *products(old @ side, new @ side))


def trace_change_from(uu: Array, vv: Array, uv: Array, aa: Array, bb: Array, ab: Array) -> Array:
    """The same from the products of the rows, and those of their images a and b under `side`."""
    return ((1 + vv) * aa - (1 - uu) * bb - 2 * uv * ab) / determinant_ratio(uu, vv, uv)


def updated_root(root: Array, old: Array, new: Array) -> Array:
    """From T, with T Tᵀ = M⁻¹, to the same once the rows `old` have given way to `new`.

    Each row is one update of Potter's (Kaminski, Bryson and Schmidt, IEEE Transactions on
    Automatic Control 16, 727-736, 1971).
    """
    for sign, rows in ((1, new), (-1, old)):
        for row in np.moveaxis(rows, -2, 0):
            v = row[..., None, :] @ root
            size = np.sqrt(np.maximum(1 + sign * np.square(v).sum(-1, keepdims=True), _LEAST_RATIO))
            root = root - (root @ v.swapaxes(-1, -2)) * (sign * v / (size * (1 + size)))
    return root
