"""What the exchange of one run for another does to a determinant and to a trace.

With M the identity, taking out the row u and putting in the row v is a change of rank two.
Arrays are (b, s, rows, p), and results (b, s, old, new). For runs of several rows U and V, the same
follows from Woodbury's identity, by elimination in the matrix of their products.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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
    (uu, vv, uv), (aa, bb, ab) = products(old, new), products(old @ side, new @ side)
    return ((1 + vv) * aa - (1 - uu) * bb - 2 * uv * ab) / determinant_ratio(uu, vv, uv)


def of_several_rows(old: Array, new: Array, side: Array | None = None) -> tuple[Array, Array]:
    """det(I − UᵀU + VᵀV) and the change in trace(sideᵀ M⁻¹ side), each as (b, s, m, c).

    The runs are (b, s, m, r, p), each with its own new ones (b, s, m, c, r, p) or with one list.
    """
    matrix, count = _all_products(old, new), old.shape[3]
    signs = np.repeat([1.0, -1.0], count)  # the new rows come first, so that no pivot vanishes
    matrix[np.diag_indices(2 * count)] += signs[:, None, None, None, None]
    images = None if side is None else _all_products(times(old, side), times(new, side))
    ratio, change = np.ones(matrix.shape[2:]), np.zeros(matrix.shape[2:])
    for sign in signs:
        pivot = sign * np.maximum(sign * matrix[0, 0], _LEAST_RATIO)
        ratio, column = ratio * sign * pivot, matrix[1:, 0] / pivot
        matrix = matrix[1:, 1:] - column[:, None] * matrix[0, 1:]
        if images is not None:
            change -= images[0, 0] / pivot
            half = column[:, None] * (images[0, 1:] - column * images[0, 0] / 2)
            images = images[1:, 1:] - half - half.swapaxes(0, 1)
    return ratio, change


def _all_products(old: Array, new: Array) -> Array:
    """Those (2r, 2r, b, s, m, c) of the new rows and then the old ones, with one another."""
    moves, count, size = new.shape[3:]
    across = new.reshape(*new.shape[:3], -1, size) @ old.swapaxes(-1, -2)
    across = np.moveaxis(across.reshape(*across.shape[:3], moves, count, count), (4, 5), (0, 1))
    found = np.empty((2 * count, 2 * count, *across.shape[2:]))
    found[:count, count:], found[count:, :count] = across, across.swapaxes(0, 1)
    found[count:, count:] = np.einsum("bsmip,bsmjp->ijbsm", old, old)[..., None]
    for i, j in zip(*np.triu_indices(count), strict=True):
        found[i, j] = found[j, i] = np.vecdot(new[..., i, :], new[..., j, :])
    return found


def times(rows: Array, matrix: Array) -> Array:
    """Multiply rows (b, s, ..., p) by the matrix (b, s, p, q) of their design and scenario."""
    found = rows.reshape(*rows.shape[:2], -1, rows.shape[-1]) @ matrix
    return found.reshape(*found.shape[:2], *rows.shape[2:-1], -1)


def paired(
    formula: Callable[[Array, Array, Array], Array | None], matrix: Array, old: Array, new: Array
) -> Array | None:
    """Apply a formula to rows (b, s, m, 1, p), each with its own new ones (b, s, m, c, 1, p)."""
    if new.shape[2] == 1:
        return formula(matrix, old[:, :, :, 0], new[:, :, 0, :, 0])
    count, scenarios, slots, moves, _, size = new.shape
    old, new = (v.swapaxes(1, 2).reshape(count * slots, scenarios, -1, size) for v in (old, new))
    found = formula(np.repeat(matrix, slots, axis=0), old, new)
    return None if found is None else found.reshape(count, slots, scenarios, moves).swapaxes(1, 2)


def change_by_rows(side: Array, old: Array, new: Array) -> Array:
    """`trace_change` for such pairs. Where a run has several rows, it is the sum over them."""
    total: Any = 0
    for row in range(old.shape[3]):
        pair = old[..., row : row + 1, :], new[..., row : row + 1, :]
        total = total + paired(lambda side, u, v: trace_change(u, v, side), side, *pair)
    return np.asarray(total)
