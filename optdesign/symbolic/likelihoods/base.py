"""What the distribution of a response must provide."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.printing import as_text


class Term(NamedTuple):
    """A part of a divergence: weight × (exp(gap) − 1 − gap), or if `squared`, weight × gap²."""

    weight: sp.Expr
    gap: sp.Expr
    squared: bool = False

    @staticmethod
    def of_normals(a: sp.Expr, var_a: sp.Expr, b: sp.Expr, var_b: sp.Expr) -> list[Term]:
        """Twice the divergence of two normal distributions, as in the classical T criterion."""
        if var_a == var_b:
            return [Term(1 / var_a, b - a, True)]
        spreads = Term(sp.S.One, fn.Log(var_a) - fn.Log(var_b))
        return [Term(sp.S.One, (b - a) / sp.sqrt(var_b), True), spreads]


class Likelihood(ABC):
    """The distribution of a response, given the value μ of the model's formula.

    μ is called the mean, but it may be any one parameter of the distribution, such as a median.
    Give an instance to `Model` as its `family`.

    Attributes
    ----------
    mean_range : (float, float)
        The open interval in which μ must lie.
    usual_link : str
        The link that `Model.glm` takes unless it is given another.

    Examples
    --------
    >>> import optdesign as od
    >>> from optdesign.extend import Likelihood
    >>> from scipy import stats
    >>> class Logistic(Likelihood):
    ...     def information(self, mu):
    ...         return 1 / 3
    ...     def draw(self, rng, mu):
    ...         return rng.logistic(mu)
    ...     def log_likelihood(self, y, mu):
    ...         return stats.logistic.logpdf(y, mu)
    >>> od.Model("a + b*x", factors=["x"], family=Logistic()).family
    'Logistic'
    """

    mean_range: tuple[float, float] = (-math.inf, math.inf)
    usual_link = "identity"
    own_link: str | None = None
    """The link that is part of the family, if it takes no other."""
    scaled = False
    """Whether the variance has an unknown factor σ², which does not change a design."""
    dispersion: float | None = None
    responses = "finite numbers"
    """The values that `admits` allows, in words."""

    @property
    def name(self) -> str:
        """What summaries call it."""
        return type(self).__name__

    @abstractmethod
    def information(self, mu: sp.Symbol) -> sp.Expr | float | str:
        """The Fisher information of one response about μ: SymPy, a number, or a formula in mu."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        """Draw one response for each of the means."""

    @abstractmethod
    def log_likelihood(self, y: Array, mu: Array) -> Array:
        """The log density of each response at its mean, up to terms without the mean."""

    def admits(self, y: Array) -> Mask:
        """Which values a response can take."""
        return np.isfinite(y)

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        """The Kullback-Leibler divergence of a rival. No weight depends on the rival's values.

        Those of a family of means are the mean, 1 − mean and the variance.
        """
        raise InputError(
            f"The criterion T has no divergence for this {self.name} response. It takes the "
            "built-in families, except Weibull times and responses with a quantification_limit."
        )

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        """Terms whose product is 1 over the information; `complement` is 1 − mean."""
        mu = sp.Symbol("mu")
        try:
            formula = parse(as_text(self.information(mu)))
        except (TypeError, InputError) as error:
            raise InputError(
                f"The information of {self.name} cannot be read. Its mu is a SymPy symbol, so use "
                "sympy.exp and not numpy.exp, and only the functions that a model's formula may "
                f"hold.\n{error}"
            ) from error
        if strangers := [name for name in formula.names if name != mu.name]:
            raise InputError(
                f"The information of {self.name} holds {strangers[0]!r}. It may depend on mu alone."
            )
        return [1 / formula.expression.xreplace({mu: mean})]

    def with_complement(self, mean: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The mean and 1 − mean, in the forms that lose the fewest digits."""
        return mean, 1 - mean

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        """dμ/dη times the root of the information, where a closed form avoids overflow."""
        return None

    def row(
        self, gradient: Sequence[sp.Expr], mean: sp.Expr, terms: Sequence[sp.Expr]
    ) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """A response's row of information, and what else must be finite for the row to hold."""
        low, high = self.mean_range
        margins = [mean - fn.number(low)] if low > -math.inf else []
        margins += [fn.number(high) - mean] if high < math.inf else []
        scale = 1 / sp.sqrt(sp.Mul(*terms))
        return [scale * entry for entry in gradient], list(map(fn.Log, margins))
