"""The families of generalized linear models (McCullagh and Nelder, 1989, chapter 2).

The information about the mean is 1 over the variance function. The average of replicates is
sufficient for their mean, so an experiment is drawn and fitted through its averages.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy.special import kl_div, rel_entr

from optdesign._util.arrays import Array, Mask
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.stable import logarithm
from optdesign.symbolic.compile.tails import tails
from optdesign.symbolic.likelihoods.base import Likelihood, Term

_MOST_DRAWN = 5000  # runs at a point that are drawn one by one
_MOST_EVENTS = 1e18  # NumPy counts in 64 bits


class ExponentialFamily(Likelihood):
    """A family with a variance function and a deviance."""

    edges: tuple[float, ...] = ()
    """The means at which a count is certain."""
    constant_variance = False

    @abstractmethod
    def variance(self, mu: Array) -> Array:
        """The variance function."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array) -> Array:
        """Twice the log-likelihood that each response loses by having the mean μ and not y."""

    @abstractmethod
    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        """Draw the average of replicates; `precision` is their number over σ²."""

    def replicates(
        self, rng: np.random.Generator, mu: Array, counts: Array, precision: Array
    ) -> tuple[Array, Array]:
        """Draw that average, and the sum of squares around it where σ is unknown."""
        return self.average(rng, mu, precision), np.zeros(len(mu))

    def information(self, mu: sp.Symbol) -> sp.Expr:
        return 1 / sp.Mul(*self.variance_terms(mu, 1 - mu))

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.average(rng, mu, np.ones_like(mu))

    def log_likelihood(self, y: Array, mu: Array) -> Array:
        return -self.deviance(y, mu) / 2


class Gaussian(ExponentialFamily):
    name, scaled, constant_variance = "gaussian", True, True

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return []

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        return Term.of_normals(true[0], true[2], rival[0], rival[2])

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        return rng.normal(mu, precision**-0.5)

    def replicates(
        self, rng: np.random.Generator, mu: Array, counts: Array, precision: Array
    ) -> tuple[Array, Array]:
        average = self.average(rng, mu, precision)
        return average, 2 * rng.gamma((counts - 1) / 2) / (precision / counts)


class _Counts(ExponentialFamily):
    """The mean may reach an edge of its range, where the response is constant."""

    mean_range, usual_link, responses = (0.0, math.inf), "log", "at least 0"
    edges: tuple[float, ...] = (0,)

    def admits(self, y: Array) -> Mask:
        return y >= 0

    def row(
        self, gradient: Sequence[sp.Expr], mean: sp.Expr, terms: Sequence[sp.Expr]
    ) -> tuple[list[sp.Expr], list[sp.Expr]]:
        deviation = sp.Mul(*map(sp.sqrt, terms))
        return [fn.Ratio(entry, deviation) for entry in gradient], []


class Binomial(_Counts):
    name, mean_range, usual_link, edges = "binomial", (0.0, 1.0), "logit", (0, 1)
    responses = "0 or 1; for numbers of successes, name the column of trials with trials="

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return [mean, complement]

    def with_complement(self, mean: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        return tails(mean)

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        if link == "loglog":
            return fn.CloglogWeight(-predictor)
        weights = {"logit": fn.LogitWeight, "probit": fn.ProbitWeight, "cloglog": fn.CloglogWeight}
        return weights[link](predictor) if link in weights else None

    def admits(self, y: Array) -> Mask:
        return (y == 0) | (y == 1)

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        return [_of_counts(true[0], rival[0]), _of_counts(true[1], rival[1])]

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (kl_div(y, mu) + kl_div(1 - y, 1 - mu))

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        return rng.binomial(precision.astype(np.int64), mu) / precision


class Poisson(_Counts):
    name = "poisson"

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return [mean]

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        return fn.Exp(predictor / 2) if link == "log" else sp.Integer(2) if link == "sqrt" else None

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        return [_of_counts(true[0], rival[0])]

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * kl_div(y, mu)

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        return _poisson(rng, precision * mu) / precision


class NegativeBinomial(_Counts):
    """With the variance μ + dispersion × μ²."""

    name = "negative_binomial"
    dispersion: float

    def __init__(self, dispersion: float) -> None:
        self.dispersion = dispersion

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return [mean, 1 + fn.number(self.dispersion) * mean]

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        k = fn.number(self.dispersion)
        return sp.sqrt(fn.Plogis(predictor + fn.Log(k))) / sp.sqrt(k) if link == "log" else None

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        k = fn.number(self.dispersion)
        shift = fn.Log1p(k * true[0]) - fn.Log1p(k * rival[0])
        return [Term(1 / k, shift), Term(true[0], _of_counts(true[0], rival[0]).gap + shift)]

    def variance(self, mu: Array) -> Array:
        return mu + self.dispersion * mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        size = 1 / self.dispersion
        return 2 * (rel_entr(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size)))

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        k = self.dispersion
        return _poisson(rng, rng.gamma(precision / k, k * mu)) / precision


class _Skewed(ExponentialFamily):
    """A positive response whose variance is a power of its mean."""

    mean_range, scaled, responses = (0.0, math.inf), True, "positive"
    power: int

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return [mean] * self.power

    def row(
        self, gradient: Sequence[sp.Expr], mean: sp.Expr, terms: Sequence[sp.Expr]
    ) -> tuple[list[sp.Expr], list[sp.Expr]]:
        scale = mean ** sp.Rational(-self.power, 2)
        return [scale * entry for entry in gradient], [fn.Log(mean)]

    def admits(self, y: Array) -> Mask:
        return y > 0

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def replicates(
        self, rng: np.random.Generator, mu: Array, counts: Array, precision: Array
    ) -> tuple[Array, Array]:
        """Runs are drawn one by one; beyond a limit, only the average of the others is."""
        each, drawn = precision / counts, np.minimum(counts, _MOST_DRAWN).astype(np.int64)
        point = np.repeat(np.arange(len(mu)), drawn)
        y = self.average(rng, mu[point], each[point])
        totals, rest = np.bincount(point, y), counts - drawn
        squares = np.bincount(point, (y - (totals / drawn)[point]) ** 2)
        totals += rest * self.average(rng, mu, each * np.maximum(rest, 1))
        return totals / counts, squares * (counts - 1) / np.maximum(drawn - 1, 1)


class Gamma(_Skewed):
    name, usual_link, power = "gamma", "inverse", 2

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        return sp.S.One if link == "log" else None

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        return [Term(sp.S.One, _log(true[0]) - _log(rival[0]))]

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * kl_div(1, y / mu)

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        return rng.gamma(precision, mu / precision)


class InverseGaussian(_Skewed):
    name, usual_link, power = "inverse_gaussian", "inverse_squared", 3

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        return fn.Exp(-predictor / 2) if link == "log" else None

    def divergence(self, true: Sequence[sp.Expr], rival: Sequence[sp.Expr]) -> list[Term]:
        return [Term(true[0] / 2, fn.Exp(-_log(rival[0])) - 1 / true[0], True)]

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2 / (y * mu**2)

    def average(self, rng: np.random.Generator, mu: Array, precision: Array) -> Array:
        return rng.wald(mu, precision)


def _log(mean: sp.Expr) -> sp.Expr:
    return mean.args[0] if isinstance(mean, fn.Exp) else logarithm(mean)


def _of_counts(a: sp.Expr, b: sp.Expr) -> Term:
    """a log(a / b) − a + b."""
    return Term(a, _log(b) - _log(a))


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    huge = mean > _MOST_EVENTS
    return np.where(huge, rng.normal(mean, np.sqrt(mean)), rng.poisson(np.where(huge, 0, mean)))
