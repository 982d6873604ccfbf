"""Times to an event, which may be censored. The data are a time, and 1 if the event was seen.

See Schmidt and Schwabe (Metrika 78, 237-257, 2015) for exponential times, and Escobar and Meeker
(Applied Statistics 43, 533-540, 1994) for the information in censored Weibull times.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.likelihoods.base import Term
from optdesign.symbolic.likelihoods.vector import Condition, Values, VectorLikelihood

_NO_FOLLOW_UP = "the censoring time is {:.6g}, and must be positive"


class Survival(VectorLikelihood):
    """`ends` counts the censoring times: none, one for all, or the ends of a uniform spread."""

    own_link, responses = "log", "positive times"

    def __init__(self, ends: int = 0) -> None:
        self.ends = ends

    def admits(self, y: Array) -> Mask:
        return y > 0

    def _censored(self, rng: np.random.Generator, times: Array, values: Array) -> Array:
        ends = values[:, values.shape[1] - self.ends :]
        last = rng.uniform(ends[:, 0], ends[:, -1]) if self.ends else np.inf
        return np.column_stack([np.minimum(times, last), times <= last])


class Exponential(Survival):
    """The formula is the logarithm of the hazard."""

    name, settings = "exponential", ("censor",)

    def _seen(self, values: Values) -> sp.Expr:
        """The chance that the event comes before the censoring."""
        hazard, ends = fn.Exp(values[0]), values[1:]
        if not ends:
            return sp.S.One
        early, spread = ends[0] * hazard, (ends[-1] - ends[0]) * hazard
        return -fn.Expm1(-early) + fn.Exp(-early) * spread * fn.ExpCurve(0, -spread)

    def root(self, values: Values) -> list[list[sp.Expr]]:
        return [[sp.sqrt(self._seen(values))]]

    def conditions(self, values: Values) -> list[Condition]:
        if self.ends < 2:
            return [Condition(end, _NO_FOLLOW_UP) for end in values[1:]]
        first, last = values[1:]
        fault = "the censoring times must run from at least 0 to a later time"
        return [Condition(fn.AtMost(0, first) * (last - first), fault)]

    def divergence(self, true: Values, rival: Values) -> list[Term]:
        return [Term(self._seen(true), rival[0] - true[0])]

    def meanings(self, count: int, response: str) -> list[str]:
        return ["log hazard"]

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        return self._censored(rng, rng.exponential(np.exp(-mu[:, 0])), mu)

    def log_likelihood(self, y: Array, mu: Array) -> Array:
        return y[:, 1] * mu[:, 0] - y[:, 0] * np.exp(mu[:, 0])

    def gains(self, y: Array, count: int) -> Array:
        return np.column_stack([-np.ones(len(y)), y[:, 1]])[..., None]

    def crude(self, y: Array, count: int) -> Array:
        return np.full((len(y), 1), np.log((y[:, 1].sum() + 0.5) / y[:, 0].sum()))


class Weibull(Survival):
    """log T is the formula plus `scale` times a smallest extreme value, as in R's survreg."""

    name, settings = "weibull", ("scale", "censor")

    def __init__(self, ends: int = 0) -> None:
        if ends > 1:
            raise InputError(
                "The weibull family takes one censoring time, as in censor=30. A spread of them "
                "is for the exponential family."
            )
        super().__init__(ends)

    def root(self, values: Values) -> list[list[sp.Expr]]:
        location, scale = values[:2]
        seen, mean, variance = sp.S.One, -sp.EulerGamma, sp.pi**2 / 6
        if self.ends:
            end = (fn.Log(values[2]) - location) / scale
            seen = -fn.Expm1(-fn.Exp(end))
            mean, variance = fn.GumbelMean(end), fn.GumbelVariance(end)
        size = sp.sqrt(seen) / scale
        return [[size, size * (1 + mean)], [sp.S.Zero, size * sp.sqrt(variance)]]

    def conditions(self, values: Values) -> list[Condition]:
        scale = Condition(values[1], "the scale is {:.6g}, and must be positive")
        return [scale, *(Condition(end, _NO_FOLLOW_UP) for end in values[2:])]

    def meanings(self, count: int, response: str) -> list[str]:
        return ["location of the log time"]

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        return self._censored(rng, np.exp(mu[:, 0]) * rng.exponential(size=len(mu)) ** mu[:, 1], mu)

    def log_likelihood(self, y: Array, mu: Array) -> Array:
        z = (np.log(y[:, 0]) - mu[:, 0]) / mu[:, 1]
        return y[:, 1] * (z - np.log(mu[:, 1])) - np.exp(z)

    def gains(self, y: Array, count: int) -> Array:
        return np.column_stack([np.ones(len(y)), -y[:, 1]])[..., None]

    def crude(self, y: Array, count: int) -> Array:
        return np.log(y[:, :1])
