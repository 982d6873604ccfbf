"""The array types used throughout the package, and a few operations on them."""

import math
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
    sizes = [len(values) for values in levels]
    grid, slower = np.empty((len(levels), math.prod(sizes))), 1
    for column, values in zip(grid, levels, strict=True) if grid.size else ():
        # Three axes serve any number of factors, where NumPy allows an array only 64.
        column.reshape(slower, len(values), -1)[:] = values.reshape(-1, 1)
        slower *= len(values)
    return grid.T


def or_zero(values: Array) -> Array:
    """Replace infinite and undefined values by 0."""
    return np.where(np.isfinite(values), values, 0.0)


def golden_steps(count: int) -> Array:
    """Multiples of the golden ratio, less their whole parts.

    They spread evenly over [0, 1), and fall in step with neither a grid nor round numbers.
    """
    return np.arange(count) * 0.6180339887 % 1
