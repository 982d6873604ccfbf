"""The finite set of points among which runs are exchanged.

A point has a whole number, its *code*, on each axis of the lattice. A design is an array
(slots, axes) of codes, where each slot holds a *lot* of one or more runs that move together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.region.space import Space, nearest_level
from optdesign.structure.base import FREE, GIVEN, UNTRADED, Structure

_FAR = 1e100  # stands for NaN in a distance


class Lattice(ABC):
    """Each axis has so many levels, and one of the roles that `Structure.roles` describes."""

    names_read = 0
    """How often `outside` meets a factor in the region's conditions; a measure of its work."""

    def __init__(self, layout: Structure, sizes: Sequence[int], roles: Sequence[int]) -> None:
        self.layout, self.sizes, self.roles = layout, np.array(sizes), np.array(roles)
        own = np.flatnonzero(np.isin(roles, (FREE, UNTRADED)) & (self.sizes > 1))
        moves = [(axis, level) for axis in own for level in range(self.sizes[axis])]
        self.moves = np.array(moves, dtype=np.intp).reshape(-1, 2)
        """The axis and the level of each move that a slot can make by itself."""
        self.trading = not layout.exchangeable and bool((self.roles[own] == FREE).any())
        """Whether two slots can gain by trading their free settings."""

    @abstractmethod
    def points(self, codes: Index) -> Array:
        """The points (..., k) that have these codes."""

    @abstractmethod
    def outside(self, codes: Index) -> Array:
        """Whole numbers (...) that are 0 where a point lies in the region."""

    @abstractmethod
    def nearest(self, x: Array) -> Index:
        """The codes of the point that is nearest to each of `x (n, k)`."""

    @cached_property
    def members(self) -> Index:
        """The slots of each stratum in turn, block by block."""
        orders = [np.argsort(each.block, kind="stable") for each in self.layout.strata]
        return np.array(orders, dtype=np.intp).ravel()

    @cached_property
    def groups(self) -> Index:
        """For each block and each axis that it holds: the axis, and its span in `members`."""
        found = []
        for axis in np.flatnonzero((self.roles >= 0) & (self.sizes > 1)):
            block = self.layout.strata[self.roles[axis]].block
            ends = np.r_[0, np.bincount(block).cumsum()] + self.roles[axis] * len(block)
            found += [(axis, *span) for span in pairwise(ends)]
        return np.array(found, dtype=np.intp).reshape(-1, 3)

    def neighbours(self, codes: Index) -> Index:
        """Where the moves lead (b, m, c, axes) from (b, m, axes); one list, if all share it."""
        codes = codes if len(self.sizes) > 1 else codes[:1, :1]
        moved = np.repeat(codes[:, :, None], len(self.moves), axis=2)
        moved[:, :, np.arange(len(self.moves)), self.moves[:, 0]] = self.moves[:, 1]
        return moved

    def conforming(self, codes: Index) -> Index:
        """Give each block the shared codes of its first slot, and each unit its own."""
        codes = codes.copy()
        for axis, first, end in self.groups:
            codes[self.members[first:end], axis] = codes[self.members[first], axis]
        if self.layout.given is not None:
            given = self.roles == GIVEN
            codes[:, given] = self._of_the_units[:, given]
        return codes

    @cached_property
    def _of_the_units(self) -> Index:
        assert self.layout.given is not None
        distinct, which = np.unique(self.layout.given, axis=0, return_inverse=True)
        return self.nearest(distinct)[which.ravel()]


class Table(Lattice):
    """Lists its points, in an array with one dimension for each axis and a last for the factors.

    Where the number of runs is free, a last point of NaN stands for a run that is not made.
    """

    def __init__(self, layout: Structure, table: Array, inside: Mask, roles: Sequence[int]) -> None:
        super().__init__(layout, inside.shape, roles)
        self._table, self._inside = table, inside.ravel()
        self.strides = np.cumprod([1, *inside.shape[:0:-1]])[::-1]
        self.listed = table.reshape(-1, table.shape[-1]).copy()
        self.listed[~self._inside] = self.listed[self._inside.argmax()]  # the model is defined here

    def points(self, codes: Index) -> Array:
        return self.listed[codes @ self.strides]

    def outside(self, codes: Index) -> Array:
        return 1.0 - self._inside[codes @ self.strides]

    def nearest(self, x: Array) -> Index:
        space, codes = self.layout.space, np.zeros((len(x), len(self.sizes)), dtype=np.intp)
        span = np.maximum(space.high - space.low, 1e-300)
        table, x = (np.nan_to_num(v / span, nan=_FAR) for v in (self._table, x))
        for axis, role in enumerate(self.roles):
            settings = table[(*codes.T[:axis], slice(None), *codes[0, axis + 1 :])]
            columns = np.flatnonzero(self.layout.roles == role)
            squares = (np.square(settings[..., c] - x[:, [c]]) for c in columns)
            codes[:, axis] = sum(squares, np.zeros((len(x), 1))).argmin(1)
        return codes


class Product(Lattice):
    """Every combination of some `levels` of each factor, however many those are.

    A move changes one factor, as in the coordinate exchange of Meyer and Nachtsheim
    (Technometrics 37, 60-69, 1995).
    """

    def __init__(self, layout: Structure, levels: Sequence[Array]) -> None:
        super().__init__(layout, [len(each) for each in levels], layout.roles.tolist())
        self.levels, self._all = levels, np.concatenate(levels)
        self._firsts = self.sizes.cumsum() - self.sizes
        if constraints := layout.space.constraints:
            self.names_read = sum(len([*each.tree.names()]) for each in constraints.conditions)

    def points(self, codes: Index) -> Array:
        return self._all[codes + self._firsts]

    def outside(self, codes: Index) -> Array:
        return broken_constraints(self.layout.space, self.points(codes))

    def nearest(self, x: Array) -> Index:
        pairs = zip(self.levels, x.T, strict=True)
        return np.column_stack([v.searchsorted(nearest_level(v, column)) for v, column in pairs])


def broken_constraints(space: Space, x: Array) -> Array:
    """How many of a region's conditions each point (..., k) breaks."""
    total, constraints = space.repeats(x), space.constraints
    for condition in constraints.conditions if constraints else ():
        assert constraints is not None
        total += ~constraints.hold(x, 0, [condition])
    return total
