"""The fitted mean at any points, with an interval for it or for a new run there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from optdesign._util.arrays import Array
from optdesign._util.columns import as_columns
from optdesign.analysis.estimating.families import exponential_family, link_of
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.solution import Solution
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.exponential import Gaussian
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.likelihoods.survival import Survival
from optdesign.symbolic.model import outputs_of

_DRAWS = 20_000  # of a new count or time; the ends of a 95% interval then miss by 0.1% of chance
_AT_ONCE = 100  # points


class Predicted(NamedTuple):
    """Arrays (points, means)."""

    mean: Array
    low: Array
    high: Array


def names_of_means(fit: Solution) -> list[str]:
    """The responses as they were read, or the chances of categories, or what predicts a time."""
    model, likelihood = fit.runs.model, likelihood_of(fit.runs.model)
    if isinstance(likelihood, Survival):
        return likelihood.meanings(1, fit.data.names[0])
    return list(outputs_of(model) if isinstance(likelihood, Categorical) else fit.data.names)


def at_points(fit: Solution, points: Any) -> Runs:
    """The fitted model at a user's points."""
    columns = as_columns(points, "the points", fit.runs.model.factors)
    return fit.runs.at_other(columns, np.ones(len(next(iter(columns.values())))))


def standard_errors(fit: Solution, at: Runs) -> tuple[Array, Array, Array]:
    """The means, their gradients (p, points × means) and standard errors, on the link's scale."""
    mean, link = at.mean(fit.theta), _link(fit)
    gradients = (link.deriv(mean)[..., None] * at.gradient(fit.theta)).reshape(mean.size, -1).T
    return link(mean), gradients, fit.errors(gradients).reshape(mean.shape)


def confidence(fit: Solution, at: Runs, level: float) -> Predicted:
    """By the delta method on the scale of the link, and for the average block."""
    centre, gradients, errors = standard_errors(fit, at)
    reach = errors * stdtrit(fit.freedom(gradients), (1 + level) / 2).reshape(errors.shape)
    ends = np.sort([_link(fit).inverse(centre + side * reach) for side in (-1, 1)], axis=0)
    if (family := exponential_family(at.model)) is not None:
        ends = ends.clip(*family.mean_range)
    return Predicted(at.mean(fit.theta), *ends)


def can_predict_a_run(fit: Solution) -> bool:
    """Whether an interval for a new response can be given."""
    model = fit.runs.model
    return exponential_family(model) is not None or isinstance(likelihood_of(model), Normal)


def for_a_new_run(fit: Solution, at: Runs, level: float) -> Predicted:
    """The run lies in a new random block, or in the average fixed one."""
    if not can_predict_a_run(fit):
        raise InputError(
            f"There is no interval for a new response of the family {at.model.family}. Use "
            "interval='confidence', for its mean."
        )
    linearised, family, mean = fit.linearised, exponential_family(at.model), at.mean(fit.theta)
    _, gradients, errors = standard_errors(fit, at)
    blocks = 0 if linearised is None else fit.scale * sum(linearised.ratios.values())
    if family is None or (isinstance(family, Gaussian) and at.model.link == "identity"):
        errors = fit.errors(at.gradient(fit.theta).reshape(mean.size, -1).T).reshape(mean.shape)
        own, freedom = at.variance(fit.theta), fit.freedom(gradients)
        if linearised is not None:
            freedom = linearised.freedom(gradients, own.ravel(), new_block=True)
        spread = np.sqrt(errors**2 + fit.scale * own + blocks)
        reach = spread * stdtrit(freedom, (1 + level) / 2).reshape(mean.shape)
        return Predicted(mean, mean - reach, mean + reach)
    parts = (each.ravel() for each in (mean, errors**2 + blocks, at.weights(fit.theta)))
    groups = zip(*(np.array_split(v, 1 + mean.size // _AT_ONCE) for v in parts), strict=True)
    ends = np.hstack([_drawn(fit, level, *each) for each in groups])
    return Predicted(mean, *ends.reshape(2, *mean.shape))


def _drawn(fit: Solution, level: float, mean: Array, variance: Array, weights: Array) -> Array:
    """The quantiles of new responses, whose mean has that variance on the scale of the link."""
    family, link, rng = exponential_family(fit.runs.model), _link(fit), np.random.default_rng(0)
    assert family is not None
    scale = np.full((_DRAWS, 1), fit.scale if family.scaled else 1.0)
    if family.scaled:
        scale = scale * fit.spare / rng.chisquare(fit.spare, scale.shape)
    doubt = np.sqrt(variance * (scale / fit.scale if family.scaled else 1))
    means = link.inverse(link(mean) + doubt * rng.standard_normal(scale.shape))
    low, high = family.mean_range
    means = np.nan_to_num(means, nan=1).clip(np.nextafter(low, 1), min(high, 1e15))
    new = family.average(rng, means, np.broadcast_to(weights / scale, means.shape))
    ends = np.quantile(new, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    return np.where(np.isfinite(mean + variance), ends, np.nan)


class _Logit:
    """For the chances of categories."""

    __call__, inverse = staticmethod(logit), staticmethod(expit)

    def deriv(self, chance: Array) -> Array:
        return 1 / (chance * (1 - chance))


def _link(fit: Solution) -> Any:
    model = fit.runs.model
    return _Logit() if isinstance(likelihood_of(model), Categorical) else link_of(model)
