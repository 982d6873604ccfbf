"""Distributions that depend on several values of a model, and not on a mean alone.

With v the values and J their slopes in the parameters, one response has the information JᵀRᵀRJ,
where RᵀR is its information about v.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.symbolic.likelihoods.base import Likelihood

Values = Sequence[sp.Expr]


class Condition(NamedTuple):
    """A quantity that must be positive, and what is wrong where it is not."""

    quantity: sp.Expr
    fault: str
    """It may show the quantity as {:g}."""


class VectorLikelihood(Likelihood):
    """The values of a response are its predictors, and then those of its `settings`.

    In `draw` and `log_likelihood` they are an array (runs, values), and the data are (runs, ·).
    """

    settings: tuple[str, ...] = ()
    """The arguments of `Model`, or the parameters, that give the further values."""
    joins_predictors = False
    """Whether a list of formulas describes one response, and not one response each."""

    def information(self, mu: sp.Symbol) -> sp.Expr:
        raise InputError(f"The information of the {self.name} family is not about a mean alone.")

    @abstractmethod
    def root(self, values: Values) -> list[list[sp.Expr]]:
        """The rows of R. Columns may be left out from the right, for values that are known."""

    def shifts(self, count: int) -> sp.Matrix:
        """What each effect of a block, a column, adds to each of so many predictors."""
        return sp.ones(count, 1)

    def meanings(self, count: int, response: str) -> list[str]:
        """What each of so many predictors is, for a reader; none if they are means."""
        return []

    def means(self, values: Values) -> list[sp.Expr]:
        """What `predict` gives, and what the criteria I and G are about."""
        return [values[0]]

    def conditions(self, values: Values) -> list[Condition]:
        """Where the distribution exists."""
        return []

    def gains(self, y: Array, count: int) -> Array | None:
        """Linear forms (runs, forms, count) in the predictors, or None if there are none.

        A run's likelihood rises for ever along any direction on which none is negative.
        """
        return None

    @abstractmethod
    def crude(self, y: Array, count: int) -> Array:
        """Rough values (runs, count) of the predictors, from which a fit can start."""
