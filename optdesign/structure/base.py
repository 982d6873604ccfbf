"""What the searches and the losses ask of a structure.

The runs of a design are the rows of x (b, n, k), in the structure's order. Their information
factors are (b, s, n, r, p). A block has e effects, one for each predictor that it shifts, and the
*loadings* (b, s, n, r, e) are the information factors of those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import Columns
from optdesign.errors import InputError
from optdesign.region.space import Space
from optdesign.structure.kinds import Kind

FREE, UNTRADED, GIVEN = -1, -2, -3
"""The roles of a factor that no block holds; see `Structure.roles`."""


class Evaluated(NamedTuple):
    """Runs and what they bring. With one more axis, the points to which each run may move."""

    x: Array
    factors: Array
    loadings: Array
    centred: Mask | np.bool_ = np.False_
    """For each scenario, whether its model has a constant, so that fixed effects must sum to 0."""
    earlier: Evaluated | None = None
    """The runs already made, if the new ones depend on them."""


class Stratum(NamedTuple):
    """The block (n,) of each run, and the factors that the runs of a block share."""

    block: Index
    axes: Index

    @property
    def first(self) -> Index:
        """For each run, the first of its block."""
        return np.unique(self.block, return_index=True)[1][self.block]


def indicators(groups: Index) -> Array:
    """A column for each group from 0 up, with 1 in the rows of its runs and 0 elsewhere."""
    return np.asarray(groups[:, None] == np.arange(groups.max() + 1), dtype=float)


class Structure:
    """Independent runs, unless a subclass says otherwise."""

    n: int | None = None
    """The number of runs, where the structure gives it."""
    kind: Kind | None = None
    """As the user gave it."""
    strata: tuple[Stratum, ...] = ()
    headings: tuple[str, ...] = ()
    """The columns that it adds to a design."""
    loaded = False
    """Whether it reads the loadings."""
    shares_errors = True
    """Whether the information depends on which runs go together, or on their order."""
    below_independent = True
    """Whether no design has more information than its runs would have if they were independent."""

    exchangeable = False
    """Whether a design is no more than the number of runs at each point."""
    given: Array | None = None
    """Points (n, k) that hold the values of the given factors."""
    earlier: Array | None = None
    """The runs (·, k) already made, one row each, if they share errors too."""
    joins_earlier = False
    """Whether what the new runs add depends on those."""
    gap = 0.0
    """By how much any two runs must differ in an untraded factor."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.roles = np.full(len(space.names), FREE)
        """For each factor, the depth of the stratum whose blocks hold it, or else its role.

        A run may change a free factor, and trade it with another run. An untraded factor places
        a run, as a time does. A given factor never changes.
        """

    @property
    def held(self) -> Mask:
        """The factors that a run cannot change by itself."""
        return (self.roles >= 0) | (self.roles == GIVEN)

    def size(self, n: int | None) -> int:
        """The number of runs of a design, given the `n` that was asked for."""
        if n is None and self.n is None:
            raise InputError(
                "With a structure, a design is exact. Say how many runs it has: "
                "problem.solve(n=...)."
            )
        if n is not None and self.n is not None and n != self.n:
            raise InputError(
                f"The structure adds up to {self.n} runs, but n={n}. Leave n out, or change the "
                "structure."
            )
        return int(n or self.n or 0)

    def decorrelated(self, runs: Evaluated) -> Array:
        """Rows, shaped like the factors, whose squares add up to what the runs add in all."""
        return runs.factors

    def in_hand(self, earlier: Evaluated) -> Array:
        """The same for the runs already made."""
        return self.decorrelated(earlier)

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        """What each of some runs adds to the information of the others, and what it would if moved.

        These are rows (b, s, m, r, p) and (b, s, m, c, r, p).
        """
        return runs.factors[:, :, window], moved.factors

    def precision(self, runs: Evaluated) -> tuple[Array, Array] | None:
        """W and a shift (s, 1, p), if runs at any of these points add (F + shift)ᵀ W (F + shift).

        W is (n, n), or (1, 1) for the one value on its diagonal.
        """
        return np.ones((1, 1)), np.zeros((1, 1, 1))

    def with_earlier(self, x: Array) -> Array:
        """New runs (n, k), followed by any `earlier` ones."""
        return x if self.earlier is None else np.vstack([x, self.earlier])

    def conforming(self, x: Array) -> Array:
        """In designs (b, n, k), give each block one setting, and each unit its covariates."""
        x = x.copy() if self.given is None else np.where(self.held, self.given, x)
        for stratum in self.strata:
            x[..., stratum.axes] = x[:, stratum.first][..., stratum.axes]
        return x

    def ordered(self, x: Array, columns: Columns) -> Array:
        """Put a user's runs (n, k) in order, or name one that breaks the structure."""
        return x

    def labelled(self, x: Array) -> tuple[Array, Columns]:
        """The runs of a design in the order in which they are shown, and the added columns."""
        return x, {}


class Independent(Structure):
    """The layout of a problem that has no structure."""

    exchangeable, shares_errors = True, False
