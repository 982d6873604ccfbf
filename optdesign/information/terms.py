"""Which factors meet in the terms of a model, as its formulas show it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.intervals.formulas import Formulas
from optdesign.region.effects import Decomposition, Term
from optdesign.region.space import Space

_HIGHEST_ORDER = 4  # of an interaction
_MOST_EFFECTS = 2500  # contrasts, over all the terms
_MOST_ROWS = 100_000  # of a table whose columns are read for their levels
_HIGHEST_DEGREE = 6  # of a polynomial in one factor


@dataclass(frozen=True)
class Terms:
    """Each entry of the information factors depends on the axes of one of the `terms` alone."""

    terms: tuple[Term, ...]
    degrees: tuple[float, ...]
    """Of the entries as polynomials in each factor."""
    levels: tuple[Array | None, ...]
    """All the values of each factor; None for an interval."""
    ends: tuple[Array, ...]

    @staticmethod
    def of(formulas: Formulas | None, space: Space) -> Terms | None:
        """None where many factors meet, as they do in the weight of a GLM."""
        if formulas is None or (space.table is not None and len(space.table) > _MOST_ROWS):
            return None
        moving = frozenset(np.flatnonzero(space.high > space.low).tolist())
        reaches = {tuple(sorted(formulas.reach[name] & moving)) for name in formulas.outputs}
        if max(map(len, reaches)) > _HIGHEST_ORDER:
            return None
        subsets = (combinations(reach, size) for reach in reaches for size in range(len(reach) + 1))
        terms = {part for parts in subsets for part in parts}
        return Terms(
            tuple(sorted(terms)),
            tuple(max(formulas.degrees([axis])) for axis in range(len(space.names))),
            tuple(map(space.values_of, range(len(space.names)))),
            tuple(np.unique(pair) for pair in zip(space.low, space.high, strict=True)),
        )

    def extremes(self) -> list[Array] | None:
        """Levels among which a sum of squares of the entries has its peak, if there are such.

        It is convex in a factor in which the entries are linear, so the ends of that one suffice.
        """
        factors = zip(self.degrees, self.levels, self.ends, strict=True)
        found = [ends if degree <= 1 else levels for degree, levels, ends in factors]
        finite = [levels for levels in found if levels is not None]
        return finite if len(finite) == len(found) else None

    def nodes(self) -> list[Array] | None:
        """For each factor, few levels near which an optimal design is expected.

        A polynomial of degree m gets the m + 1 extreme points of Chebyshev's polynomial.
        """
        found = []
        for degree, levels, ends in zip(self.degrees, self.levels, self.ends, strict=True):
            if degree <= _HIGHEST_DEGREE:
                angles = np.pi * np.linspace(-0.5, 0.5, max(int(degree), 1) + 1)
                nodes = (ends.mean() + np.ptp(ends) / 2 * np.sin(angles)).clip(ends[0], ends[-1])
                nodes[[0, -1]] = ends[[0, -1]]
                if levels is not None:
                    nodes = levels[np.abs(levels - nodes[:, None]).argmin(1)]
                found.append(np.unique(nodes))
            elif levels is None:
                return None
            else:
                found.append(levels)
        return found

    def uniform_rule(self) -> tuple[list[Array], list[Array]] | None:
        """Nodes and weights on each axis that average any product of two entries exactly."""
        nodes, weights = [], []
        for degree, levels, ends in zip(self.degrees, self.levels, self.ends, strict=True):
            if levels is not None:
                nodes.append(levels)
                weights.append(np.full(len(levels), 1 / len(levels)))
            elif degree <= _HIGHEST_DEGREE:
                places, shares = np.polynomial.legendre.leggauss(int(degree) + 1)
                nodes.append(ends.mean() + np.ptp(ends) / 2 * places)
                weights.append(shares / 2)
            else:
                return None
        return nodes, weights

    def decompose(
        self, fun: Callable[[Array], Array], levels: Sequence[Array] | None
    ) -> Decomposition | None:
        """Take apart a linear image (n, q) of the entries; None if it is too large or undefined."""
        if levels is None:
            return None
        sizes = (math.prod(len(levels[axis]) - 1 for axis in term) for term in self.terms)
        if sum(sizes) > _MOST_EFFECTS:
            return None
        found = Decomposition(fun, self.terms, levels)
        return found if all(np.isfinite(table).all() for table in found.tables.values()) else None
