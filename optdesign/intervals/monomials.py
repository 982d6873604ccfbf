"""The monomials in some variables, in order of degree, and how they multiply."""

from __future__ import annotations

import itertools
import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index

_MOST_DENSE = 40_000  # entries of a matrix that gathers products; a larger one is sparse


class Product(NamedTuple):
    """The pairs of monomials whose product is kept, and the matrix that adds up like terms."""

    left: Index
    right: Index
    gather: Any
    terms: int
    """The most pairs that meet in one monomial."""


class Monomials:
    """Those of a degree up to `order`. A polynomial of a lower degree uses the first few."""

    def __init__(self, variables: int, order: int) -> None:
        self.variables, self.order = variables, order if variables else 0
        self.counts = [math.comb(variables + d, d) for d in range(self.order + 1)]
        """How many have at most each degree."""
        self.exponents = np.zeros((self.counts[-1], variables), dtype=np.int8)
        for degree in range(1, self.order + 1):
            chosen = itertools.combinations_with_replacement(range(variables), degree)
            for column in np.array(list(chosen)).T:
                self.exponents[np.arange(*self.counts[degree - 1 : degree + 1]), column] += 1
        self.degrees = self.exponents.sum(1)
        self.product = cache(self._product)

    def __reduce__(self) -> tuple[Any, tuple[int, int]]:
        """A worker keeps one of each, with its tables."""
        return monomials, (self.variables, self.order)

    @cached_property
    def by_degree(self) -> Array:
        """(degrees, monomials): adds up the coefficients of each degree."""
        return 1.0 * (self.degrees == np.arange(self.order + 1)[:, None])

    @cached_property
    def by_variable(self) -> Array:
        """(variables, monomials): shares each coefficient among its variables."""
        return self.exponents.T / np.maximum(self.degrees, 1)

    @cached_property
    def means(self) -> Array:
        """The mean of each over the cube from −1 to 1; positive just where it is never negative."""
        return np.where(self.exponents % 2, 0, 1 / (self.exponents + 1.0)).prod(1)

    @cached_property
    def powers(self) -> list[list[tuple[Index, Index]]]:
        """For each variable and power from 1 on: the monomials with it, and the same without it."""
        row_of = {each.tobytes(): row for row, each in enumerate(self.exponents)}
        found: list[list[tuple[Index, Index]]] = []
        for i, column in enumerate(self.exponents.T):
            others = np.arange(self.variables) != i
            without = np.array([row_of[each.tobytes()] for each in self.exponents * others])
            rows = [np.flatnonzero(column == power) for power in range(1, self.order + 1)]
            found.append([(each, without[each]) for each in rows])
        return found

    def _product(self, left_count: int, right_count: int) -> Product:
        degrees = self.degrees[:left_count, None] + self.degrees[:right_count]
        left, right = np.nonzero(degrees <= self.order)
        # The key of a product is the sum of the keys, and no two monomials share one.
        weights = np.random.default_rng(0).integers(2**58, size=self.variables)
        keys = self.exponents.astype(np.int64) @ weights
        distinct, rows = np.unique(keys, return_index=True)
        assert len(distinct) == len(keys)
        target = rows[np.searchsorted(distinct, keys[left] + keys[right])]
        shape = int(target.max()) + 1, len(left)
        gather: Any
        if math.prod(shape) <= _MOST_DENSE:
            gather = 1.0 * (np.arange(shape[0])[:, None] == target)
        else:
            from scipy.sparse import csr_array

            gather = csr_array((np.ones(len(left)), (target, np.arange(len(left)))), shape)
        return Product(left, right, gather, int(np.bincount(target).max()))


@cache
def monomials(variables: int, order: int) -> Monomials:
    """The shared instance."""
    return Monomials(variables, order)


def applied(matrix: Any, values: Array) -> Array:
    """Multiply along the first axis of `values`."""
    return (matrix @ values.reshape(len(values), -1)).reshape(matrix.shape[0], *values.shape[1:])
