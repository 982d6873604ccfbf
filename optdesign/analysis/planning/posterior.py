"""A prior, updated by the likelihood of some data.

Draws are reweighted, which is exact for them. Distributions are sampled by sequential Monte Carlo:
the likelihood is tempered by an exponent that rises to 1, and after each rise the particles are
resampled and moved by a random walk (Chopin, Biometrika 89, 539-552, 2002). The particles are
normal scores of the prior, and `logs` are their log-likelihoods.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.bounds import Bounds, LogLikelihood
from optdesign.analysis.estimating.families import exponential_family
from optdesign.analysis.estimating.maximum_likelihood import log_likelihood_near
from optdesign.analysis.estimating.runs import Responses, Runs, where_integrable
from optdesign.analysis.estimating.solution import Solution
from optdesign.analysis.estimating.vector_fits import log_likelihoods
from optdesign.quadrature.prior import Product
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.vector import VectorLikelihood

_PARTICLES, _DRAWS = 2000, 500  # the mean of the draws is then within a twentieth of its spread
_MOVES = 6  # after each rise; about a third are accepted, so few particles stay twins
_FARTHEST = 7.5  # a normal score whose probability can still be told from 1
_AT_ONCE = 2_000_000  # parameter values × points


def marginal_likelihood(
    runs: Runs, responses: Responses, counts: Array, fit: Solution | None, bounds: Bounds
) -> LogLikelihood:
    """The log-likelihood of rows that each average `counts` runs; −inf outside the `bounds`.

    Any σ is integrated out under the prior 1/σ. Blocks are those of the `fit`, at its ratios.
    """
    family, kernel = exponential_family(runs.model), runs.kernel

    def of_some(thetas: Array) -> Array:
        if fit is not None and fit.linearised is not None:
            squares, spare = fit.linearised.squares(thetas), fit.spare + len(fit.theta)
            return -spare / 2 * np.log(squares) if fit.linearised.model.scaled else -squares / 2
        if fit is not None and fit.in_blocks is not None:  # the normal approximation
            gaps = thetas - fit.theta
            return -(np.linalg.solve(fit.covariance, gaps.T).T * gaps).sum(1) / 2
        if isinstance(likelihood_of(runs.model), VectorLikelihood):
            return log_likelihoods(runs, responses, thetas)
        if family is None:
            return log_likelihood_near(runs, responses, thetas[0])(thetas)
        assert responses.single is not None
        point, y = responses.single
        mean = kernel.mean(runs.x, thetas)
        weights = family.variance(mean) / kernel.variance(runs.x, thetas) if runs.weighted else 1.0
        weights = np.where(runs.measured > 0, weights, 1)
        between = runs.measured * family.deviance(responses.average, mean)
        if not family.scaled:
            return -np.where(runs.measured > 0, weights * between, 0).sum((1, 2)) / 2
        within, recorded = np.zeros(runs.measured.shape), runs.recorded
        np.add.at(within, point, counts[:, None] * family.deviance(y, responses.average[point]))
        deviance = np.where(runs.measured > 0, weights * (between + within), 0).sum((1, 2))
        return ((recorded * np.log(weights)).sum((-1, -2)) - recorded.sum() * np.log(deviance)) / 2

    def total(thetas: Array) -> Array:
        found, inside = np.full(len(thetas), -np.inf), np.flatnonzero(bounds.hold(thetas))
        if len(inside):
            for rows in np.array_split(inside, 1 + len(inside) * len(runs.x) // _AT_ONCE):
                found[rows] = where_integrable(of_some, thetas[rows], -np.inf)
        return np.where(found < np.inf, found, -np.inf)

    return total


def sampled(prior: Product, likelihood: LogLikelihood) -> Array | None:
    """Draws from the posterior; None if the prior holds no values that could give the data."""
    rng = np.random.default_rng(0)

    def values_at(scores: Array) -> Array:
        return prior.at(ndtr(scores.clip(-_FARTHEST, _FARTHEST)))

    scores: Array = rng.standard_normal((_PARTICLES, prior.axes))
    logs, exponent = likelihood(values_at(scores)), 0.0
    if not np.isfinite(logs).any():
        return None
    while exponent < 1:
        step = _next_step(logs, 1 - exponent)
        ladder = (np.arange(_PARTICLES) + rng.random()) / _PARTICLES
        picks = np.searchsorted(softmax(step * logs).cumsum(), ladder).clip(max=_PARTICLES - 1)
        exponent = 1.0 if step == 1 - exponent else exponent + step
        scores, logs = _moved(
            scores[picks], logs[picks], exponent, lambda s: likelihood(values_at(s)), rng
        )
    return values_at(scores[:: _PARTICLES // _DRAWS])


def effective_size(weights: Array) -> float:
    """The number of equal draws that are worth as much as these weighted ones (Kish)."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def _next_step(logs: Array, most: float) -> float:
    """The rise of the exponent that halves the effective sample size, but at `most` that much."""
    logs = logs[np.isfinite(logs)]

    def excess(log_step: float) -> float:
        return effective_size(softmax(np.exp(log_step) * logs)) - len(logs) / 2

    if excess(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(excess, -np.log(np.ptp(logs)) - 3, np.log(most), xtol=0.01)))


def _moved(
    scores: Array,
    logs: Array,
    exponent: float,
    likelihood: Callable[[Array], Array],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Metropolis steps along the differences of other particles, which follow a curved ridge.

    See ter Braak, Statistics and Computing 16, 239-249, 2006.
    """
    for _ in range(_MOVES):
        lengths = 1.7 / np.sqrt(scores.shape[1]) * rng.uniform(0.1, 1, (len(scores), 1))
        trials = scores + lengths * (rng.permutation(scores) - rng.permutation(scores))
        theirs = likelihood(trials)
        gain = exponent * (theirs - logs) + ((scores**2).sum(1) - (trials**2).sum(1)) / 2
        taken = np.log(rng.random(len(scores))) < gain
        scores, logs = np.where(taken[:, None], trials, scores), np.where(taken, theirs, logs)
    return scores, logs
