"""The array types used throughout the package, and a few operations on them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def triangle(rows: Array) -> Array:
    """The R of a QR factorisation, for a stack of matrices: RᵀR = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def sums(groups: Index, values: Array, size: int = 0) -> Array:
    """The sum of the values in each group."""
    return np.asarray(np.bincount(groups.ravel(), values, size), dtype=float)


def product(levels: Sequence[Array]) -> Array:
    """Return every combination of the levels as rows, the last coordinate running fastest."""
    shape = [len(values) for values in levels]
    grid = np.empty((len(levels), *shape))
    for axis, values in enumerate(levels):
        grid[axis] = values.reshape([-1] + [1] * (len(levels) - 1 - axis))
    return grid.reshape(len(levels), -1).T
