"""How well a model fits: its residuals, R² and log-likelihood, as R defines them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.families import exponential_family, is_normal, statsmodels_family
from optdesign.analysis.estimating.maximum_likelihood import log_likelihood_near
from optdesign.analysis.estimating.solution import Solution
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.exponential import Gaussian
from optdesign.symbolic.likelihoods.family import Family
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.likelihoods.survival import Survival, Weibull
from optdesign.symbolic.model import is_linear_formula


class Rows(NamedTuple):
    """Arrays (rows, r), in which a response that is missing has the weight 0."""

    y: Array
    fitted: Array
    """With the effects of any blocks."""
    weights: Array
    """The trials, over the model's own variance function."""
    variance: Array
    """Of y, for σ = 1."""


def has_residuals(fit: Solution) -> bool:
    """Whether residuals are defined, which they are not for categories or censored times."""
    return not isinstance(likelihood_of(fit.runs.model), Categorical | Survival)


def rows_of(fit: Solution) -> Rows:
    """The observations beside their fitted values."""
    if not has_residuals(fit):
        raise InputError(
            f"Responses of the family {fit.runs.model.family} have no residuals. Compare models by "
            "aic, or look at predict()."
        )
    fit = fit.in_blocks[0] if fit.in_blocks else fit
    runs, data, family = fit.runs, fit.data, exponential_family(fit.runs.model)
    assert fit.responses.single is not None
    point, trials = fit.responses.single[0], data.counts[:, None]
    fitted, weights = runs.mean(fit.theta)[point], runs.weights(fit.theta)[point]
    if fit.linearised is not None:
        fitted.T[data.observed.T] = fit.linearised.fitted
    weights = weights * trials / runs.counts[point, None]
    usual = runs.variance(fit.theta)[point] if family is None else family.variance(fitted)
    return Rows(data.y, fitted, weights, usual / np.where(weights > 0, weights, np.nan))


def residuals(fit: Solution) -> Array:
    """Deviance residuals, or for a normal response y less its fitted value; NaN if missing."""
    (y, fitted, weights, _), family = rows_of(fit), exponential_family(fit.runs.model)
    found = y - fitted
    if family is not None and not isinstance(family, Gaussian):
        found = np.sign(found) * np.sqrt(weights * family.deviance(y, fitted).clip(0))
    return np.where(fit.data.observed, found, np.nan)


def is_uncentred(fit: Solution) -> bool:
    """Whether R² compares the fit with 0, as R does for a linear model without an intercept."""
    model, blocked = fit.runs.model, fit.linearised is not None and len(fit.linearised.runs.strata)
    is_linear = is_linear_formula(model) and isinstance(likelihood_of(model), Gaussian)
    return is_linear and not blocked and "Intercept" not in model.parameters


def r_squared(fit: Solution) -> float:
    """The share of the deviance that the model and the blocks explain."""
    if (family := exponential_family(fit.runs.model)) is None:
        return np.nan
    if (sets := fit.runs.sets) is not None:  # McFadden's, which is the same for counts and answers
        sizes = np.bincount(sets[0])[sets[0]]
        return 1 + _log_likelihood(fit) / float(fit.runs.counts @ (np.log(sizes) / sizes))
    y, fitted, weights, _ = rows_of(fit)
    null = (weights * y).sum(0) / np.maximum(weights.sum(0), 1e-300)
    null = null * (not is_uncentred(fit))
    left, total = (np.nansum(weights * family.deviance(y, mean + 0 * y)) for mean in (fitted, null))
    return float(1 - left / total) if total else np.nan


def aic(fit: Solution, restricted: bool = True) -> float:
    """Akaike's criterion. With random blocks it is that of REML, as in lme4, if `restricted`.

    A quasi-likelihood has none.
    """
    fit = fit.in_blocks[0] if fit.in_blocks else fit
    likelihood, linearised = likelihood_of(fit.runs.model), fit.linearised
    size = len(fit.theta) + likelihood.scaled
    if linearised is None:
        return 2 * (size - _log_likelihood(fit))
    size += linearised.runs.fixed.shape[1] + len(linearised.ratios)
    if is_normal(fit.runs.model):
        own = linearised.model.log_likelihood(restricted and bool(linearised.ratios))
        return 2 * (size - own - linearised.whiten.log_determinant)
    shared = linearised.ratios or linearised.runs.dependence.correlation is not None
    return np.nan if shared else 2 * (size - _log_likelihood(fit))


def _log_likelihood(fit: Solution) -> float:
    """For independent responses, with all its constants. Any σ² is the mean deviance."""
    model, data, likelihood = fit.runs.model, fit.data, likelihood_of(fit.runs.model)
    if (family := exponential_family(model)) is None:
        value = float(log_likelihood_near(fit.runs, fit.responses, fit.theta)(fit.theta[None])[0])
        if isinstance(likelihood, Weibull):
            return value - float(data.y[:, 1] @ np.log(data.y[:, 0]))
        if isinstance(likelihood, Normal):
            assert fit.responses.single is not None
            limits = fit.runs.values(fit.theta[None])[0, fit.responses.single[0], :, -1]
            exact = data.observed & (data.y > limits if likelihood.censored else True)
            return value - float(exact.sum() * np.log(2 * np.pi) / 2)
        return value
    y, fitted, weights, _ = (each[data.observed] for each in rows_of(fit))
    trials, repeats = (each[np.nonzero(data.observed)[0]] for each in (data.counts, data.repeats))
    deviance = weights @ family.deviance(y, fitted)
    scale = max(deviance / repeats.sum(), 1e-300) if family.scaled else 1.0
    if isinstance(family, Gaussian):
        return float(repeats @ (np.log(weights / repeats / (2 * np.pi * scale)) - 1) / 2)
    if fit.runs.sets is not None:
        return float(xlogy(weights * y, fitted).sum())
    theirs = statsmodels_family(Family(family, model.link))
    if family.name == "binomial":  # whose rows count the successes among their trials
        theirs.n = trials
        return float(theirs.loglike(y, fitted, weights / trials))
    return float(theirs.loglike(y, fitted, weights / repeats, repeats, scale))
