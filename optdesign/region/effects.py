"""A function of the factors as a sum of main effects and interactions, on a product of levels.

Under a product measure the effects are orthogonal, as in the analysis of variance (Hoeffding,
Annals of Mathematical Statistics 19, 293-325, 1948). So a function whose terms each hold a few
factors has moments that take no listing of the product, however large it is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress, product
from typing import TypeAlias

import numpy as np

from optdesign._util import arrays
from optdesign._util.arrays import Array

Term: TypeAlias = tuple[int, ...]
"""The axes of an effect, in order."""


class Decomposition:
    """Writes `fun` as a sum of tables, each of which is 0 at the first level of any of its axes.

    Parameters
    ----------
    fun
        From points (n, k) to values (n, q).
    terms
        It is a sum of functions of these axes. With a term, the list holds all its subsets.
    """

    def __init__(
        self, fun: Callable[[Array], Array], terms: Sequence[Term], levels: Sequence[Array]
    ) -> None:
        self.levels = levels
        varied = ([v if axis in term else v[:1] for axis, v in enumerate(levels)] for term in terms)
        grids = list(map(arrays.product, varied))
        values = np.split(fun(np.vstack(grids)), np.cumsum([len(grid) for grid in grids])[:-1])
        self.tables: dict[Term, Array] = {}
        for term, table in zip(terms, values, strict=True):
            table = table.reshape(*(len(levels[axis]) for axis in term), -1)
            for place in range(len(term)):
                table = table - table.take([0], place)
            self.tables[term] = table

    def effects(self, weights: Sequence[Array] | None = None) -> Effects:
        """The effects when each axis has these weights on its levels; by default equal ones."""
        weights = weights or [np.full(len(v), 1 / len(v)) for v in self.levels]
        contrasts = [_contrasts(w) for w in weights]
        blocks: dict[Term, Array] = {}
        for term, table in self.tables.items():
            for place, axis in enumerate(term):
                table = _along(contrasts[axis].T * weights[axis], table, place)
            for held in product((False, True), repeat=len(term)):
                block = table[tuple(slice(1, None) if each else 0 for each in held)]
                part = tuple(compress(term, held))
                blocks[part] = blocks[part] + block if part in blocks else block
        return Effects(blocks, contrasts)


class Effects:
    """For each term, the coefficients (contrasts of each of its axes, q) of a function."""

    def __init__(self, blocks: dict[Term, Array], contrasts: Sequence[Array]) -> None:
        self._blocks, self._contrasts = blocks, contrasts
        self.rows = np.vstack([block.reshape(-1, block.shape[-1]) for block in blocks.values()])
        """All the coefficients. The mean of fᵀf over the product is rowsᵀ rows."""

    def excess_by_level(self, matrix: Array) -> list[Array]:
        """For each axis, the mean of |f matrix|² at each level, less its mean over all."""
        ends = np.cumsum([block[..., 0].size for block in self._blocks.values()])
        pairs = zip(self._blocks.items(), np.split(self.rows @ matrix, ends[:-1]), strict=True)
        blocks = {term: rows.reshape(*block.shape[:-1], -1) for (term, block), rows in pairs}
        excess: list[Array] = [np.zeros(len(contrasts)) for contrasts in self._contrasts]
        for term, block in blocks.items():
            for place, axis in enumerate(term):
                without = blocks[term[:place] + term[place + 1 :]]
                both = np.concatenate([without[None], np.moveaxis(block, place, 0)])
                both = both.reshape(len(both), -1)
                excess[axis] += np.square(self._contrasts[axis] @ both).sum(1)
                excess[axis] -= np.square(both).sum()
        return excess

    def ceiling(self) -> float:
        """An upper bound on |f|² over the product, by the triangle inequality between effects.

        It is reached where the effects are orthogonal and each is alike in all its contrasts.
        """
        longest = [np.linalg.norm(each[:, 1:], axis=1).max() for each in self._contrasts]
        lengths = np.array([np.prod([longest[axis] for axis in term]) for term in self._blocks])
        sizes = np.array([block[..., 0].size for block in self._blocks.values()])
        starts, inner = np.cumsum(sizes) - sizes, self.rows @ self.rows.T
        norms = np.sqrt(np.add.reduceat(np.add.reduceat(inner**2, starts, 0), starts, 1))
        for term in np.flatnonzero(sizes > 1):
            own = slice(starts[term], starts[term] + sizes[term])
            norms[term, term] = np.linalg.eigvalsh(inner[own, own])[-1]
        return float(lengths @ norms @ lengths)


def _contrasts(weights: Array) -> Array:
    """Columns that are orthonormal under the weights; the first is 1 at every level."""
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(root, mode="complete")[0] / root
    return basis * np.sign(basis[0, 0])


def _along(matrix: Array, table: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)
