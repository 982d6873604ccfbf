"""The rank and the span of a matrix, whatever the units of its columns, and beside blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from optdesign._util.arrays import Array, Index
from optdesign.structure.effects import Effects, lies_within

_ROUNDING = 1e-11  # of the largest singular value, with columns of one size
_UNCONNECTED = 1e-8  # groups that only a chain of 2,000 others joins still have 2e-6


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


def marks_of(groups: Sequence[Index]) -> sparse.csr_array:
    """A column for each group of each of some partitions, with 1 in the rows of its runs."""
    runs = np.arange(len(groups[0]))
    return sparse.hstack(
        [sparse.csr_array((1.0 + 0 * runs, (runs, each))) for each in groups], "csr"
    )


def rank_of_groups(groups: Sequence[Index]) -> int:
    """That of their `marks_of`. The partition with the most groups is taken out of the others."""
    finest, *others = sorted(groups, key=lambda each: -each.max())
    if not (others := [each for each in others if not lies_within(finest, each)]):
        return int(finest.max()) + 1
    rest = marks_of(others)
    shared = marks_of([finest]).T @ rest
    left = rest.T @ rest - shared.T @ (shared / np.bincount(finest)[:, None])
    return int(finest.max() + 1 + (np.linalg.eigvalsh(left.toarray()) > _UNCONNECTED).sum())


def rank_beside(
    rows: Array, loadings: Array, blocks: Sequence[Index], tolerance: float = _ROUNDING
) -> int:
    """Of information factors (n, r, p), with those of an effect of each block (n, r, e)."""
    flat = np.concatenate(rows)
    if not blocks:
        return rank(flat, tolerance)
    basis = spanning_basis(flat, tolerance)[0].reshape(*rows.shape[:2], -1)
    rest = np.concatenate(Effects(blocks, [None] * len(blocks)).taken_out(basis, loadings))
    beside = (np.linalg.svd(rest, compute_uv=False) > tolerance**0.5).sum()
    return int(beside) + loadings.shape[-1] * rank_of_groups(blocks)
