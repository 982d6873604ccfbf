"""Responses in the categories 1 to K, from K − 1 logits.

The information about the logits is Σ ∇π ∇πᵀ / π over the categories (Zocchi and Atkinson,
Biometrics 55, 437-444, 1999). Each class writes it in a form that does not cancel in the tails.
"""

from __future__ import annotations

from abc import abstractmethod
from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.special import log_expit, log_softmax, logit

from optdesign._util.arrays import Array, Mask
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.numerics import log1mexp
from optdesign.symbolic.likelihoods.base import Term
from optdesign.symbolic.likelihoods.vector import Condition, Values, VectorLikelihood


class Categorical(VectorLikelihood):
    """A subclass gives the logarithms of the chances, as formulas and as numbers."""

    own_link, joins_predictors = "logit", True
    mean_range = (0.0, 1.0)
    responses = "the numbers of the categories, from 1"

    @abstractmethod
    def log_chances(self, values: Values) -> list[sp.Expr]:
        """One for each category."""

    @abstractmethod
    def log_chances_at(self, values: Array) -> Array:
        """The same (runs, K) in numbers."""

    @abstractmethod
    def logits(self, chances: Array) -> Array:
        """The predictors (K − 1,) that give these chances."""

    def means(self, values: Values) -> list[sp.Expr]:
        return [fn.Exp(each) for each in self.log_chances(values)]

    def divergence(self, true: Values, rival: Values) -> list[Term]:
        pairs = zip(self.log_chances(true), self.log_chances(rival), strict=True)
        return [Term(fn.Exp(a), b - a) for a, b in pairs]

    def admits(self, y: Array) -> Mask:
        return (y >= 1) & (y % 1 == 0)

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        below = np.exp(self.log_chances_at(mu)).cumsum(1)[:, :-1]
        return 1.0 + (rng.random((len(mu), 1)) >= below).sum(1, keepdims=True)

    def log_likelihood(self, y: Array, mu: Array) -> Array:
        return np.take_along_axis(self.log_chances_at(mu), y.astype(int) - 1, 1)[:, 0]

    def crude(self, y: Array, count: int) -> Array:
        seen = np.bincount(y[:, 0].astype(int), minlength=count + 2)[1:] + 0.5
        return np.tile(self.logits(seen / seen.sum()), (len(y), 1))


class Multinomial(Categorical):
    """The baseline-category logit, with the last category as the baseline."""

    name = "multinomial"

    def shifts(self, count: int) -> sp.Matrix:
        return sp.eye(count)  # the categories have no order, so each has an effect of its own

    def log_chances(self, values: Values) -> list[sp.Expr]:
        logits = [*values, sp.S.Zero]
        return [
            -fn.Log1p(sp.Add(*(fn.Exp(other - own) for other in logits[:j] + logits[j + 1 :])))
            for j, own in enumerate(logits)
        ]

    def log_chances_at(self, values: Array) -> Array:
        return log_softmax(np.column_stack([values, np.zeros(len(values))]), axis=1)

    def logits(self, chances: Array) -> Array:
        return np.log(chances[:-1] / chances[-1])

    def gains(self, y: Array, count: int) -> Array:
        logits = np.eye(count + 1, count)
        return logits[y.astype(int) - 1] - logits

    def root(self, values: Values) -> list[list[sp.Expr]]:
        chances = self.means(values)
        return [
            [
                fn.Exp(own / 2) * (sp.Add(*chances[:j], *chances[j + 1 :]) if k == j else -chance)
                for k, chance in enumerate(chances[:-1])
            ]
            for j, own in enumerate(self.log_chances(values))
        ]

    def meanings(self, count: int, response: str) -> list[str]:
        last = f"P({response} = {count + 1})"
        return [f"log(P({response} = {j + 1}) / {last})" for j in range(count)]


class Cumulative(Categorical):
    """Logits of the chances of each category or a lower one."""

    name = "cumulative"

    def log_chances(self, values: Values) -> list[sp.Expr]:
        inner = [
            fn.LogPlogis(high) + fn.LogPlogis(-low) + fn.Log1mExp(low - high)
            for low, high in pairwise(values)
        ]
        return [fn.LogPlogis(values[0]), *inner, fn.LogPlogis(-values[-1])]

    def log_chances_at(self, values: Array) -> Array:
        low, high = values[:, :-1], values[:, 1:]
        inner = log_expit(high) + log_expit(-low) + log1mexp(low - high)
        return np.column_stack([log_expit(values[:, 0]), inner, log_expit(-values[:, -1])])

    def logits(self, chances: Array) -> Array:
        return logit(chances.cumsum()[:-1])

    def gains(self, y: Array, count: int) -> Array:
        cuts = np.arange(1, count + 1)
        return np.where(y <= cuts, 1.0, -1.0)[..., None] * np.eye(count)

    def root(self, values: Values) -> list[list[sp.Expr]]:
        count, rows = len(values), []
        for j, log_chance in enumerate(self.log_chances(values)):
            gap = 1 / fn.Expm1(values[j] - values[j - 1]) if 0 < j < count else 0
            slopes = [sp.S.Zero] * count
            if j < count:
                slopes[j] = fn.Plogis(-values[j]) + gap
            if j:
                slopes[j - 1] = -fn.Plogis(values[j - 1]) - gap
            rows.append([fn.Exp(log_chance / 2) * slope for slope in slopes])
        return rows

    def conditions(self, values: Values) -> list[Condition]:
        return [
            Condition(
                values[j] - values[j - 1],
                f"the cut-points are out of order: predictor {j + 1} less predictor {j} is "
                "{:.6g}, and must be positive, since each is the logit of P(Y <= j)",
            )
            for j in range(1, len(values))
        ]

    def meanings(self, count: int, response: str) -> list[str]:
        return [f"logit P({response} <= {j + 1})" for j in range(count)]


class Continuation(Categorical):
    """Logits of the chances of stopping in each category, having reached it."""

    name = "continuation"

    @staticmethod
    def _log_reached(values: Values, category: int) -> sp.Expr:
        return sp.Add(*(fn.LogPlogis(-value) for value in values[:category]))

    def log_chances(self, values: Values) -> list[sp.Expr]:
        stops = [*map(fn.LogPlogis, values), sp.S.Zero]
        return [self._log_reached(values, j) + stop for j, stop in enumerate(stops)]

    def log_chances_at(self, values: Array) -> Array:
        none = np.zeros((len(values), 1))
        reached = np.hstack([none, log_expit(-values).cumsum(1)])
        return reached + np.hstack([log_expit(values), none])

    def logits(self, chances: Array) -> Array:
        return logit(chances[:-1] / chances[::-1].cumsum()[:0:-1])

    def gains(self, y: Array, count: int) -> Array:
        steps = np.arange(1, count + 1)
        return (1.0 * (y == steps) - (y > steps))[..., None] * np.eye(count)

    def root(self, values: Values) -> list[list[sp.Expr]]:
        weights = [
            fn.Exp(self._log_reached(values, j) / 2) * fn.LogitWeight(value)
            for j, value in enumerate(values)
        ]
        return sp.diag(*weights).tolist()

    def meanings(self, count: int, response: str) -> list[str]:
        return [f"logit P({response} = {j + 1} | {response} >= {j + 1})" for j in range(count)]
