"""The fitted mean at any points, with an interval for it or for a new run there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from optdesign._util.arrays import Array
from optdesign._util.columns import as_columns
from optdesign.analysis.estimating.families import exponential_family, is_normal, link_of
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.solution import Solution
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.categorical import Categorical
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


class _Means(NamedTuple):
    """Arrays (points, means) for the average block."""

    mean: Array
    errors: Array
    """The standard errors, on the scale of the link."""
    gradients: Array
    """Those (coefficients, points × means) on that scale, in any fixed blocks and then in θ."""


def means(fit: Solution, at: Runs) -> Array:
    """The fitted means in the average block. Fixed blocks shift a model that has no constant."""
    fit, at = _with_block_terms(fit, at)
    if (linearised := fit.linearised) is None:
        return at.mean(fit.theta)
    average, link = linearised.runs.average, link_of(at.model)
    shift = average @ linearised.model.coefficients[: average.shape[1]]
    return np.asarray(link.inverse(link(at.mean(fit.theta)) + shift))


def _with_block_terms(fit: Solution, at: Runs) -> tuple[Solution, Runs]:
    """The fit that has the blocks as factors, and the points with those factors at their means."""
    if fit.in_blocks is None:
        return fit, at
    whole, given = fit.in_blocks[0], dict(zip(at.model.factors, at.x.T, strict=True))
    columns = [
        given[name] if name in given else np.full(len(at.x), whole.data.points[name].mean())
        for name in whole.runs.model.factors
    ]
    return whole, Runs(whole.runs.model, np.column_stack(columns), at.counts, at.labels)


def with_errors(fit: Solution, at: Runs) -> _Means:
    """The fitted means with their standard errors, by the delta method."""
    mean, (fit, at) = means(fit, at), _with_block_terms(fit, at)
    slopes = _link(fit).deriv(at.mean(fit.theta))[..., None] * at.gradient(fit.theta)
    if fit.linearised is not None:
        slopes = np.concatenate(
            [np.tile(fit.linearised.runs.average, (len(mean), 1, 1)), slopes], 2
        )
    gradients = slopes.reshape(mean.size, -1).T
    variances = ((fit.with_fixed_blocks[1] @ gradients) * gradients).sum(0).clip(0)
    return _Means(mean, np.sqrt(variances).reshape(mean.shape), gradients)


def _reach(fit: Solution, found: _Means, level: float, errors: Array | None = None) -> Array:
    """The half-width of an interval in standard errors; with `errors`, that for a new run."""
    freedom: Any = fit.student
    if fit.linearised is not None:
        new = () if errors is None else (errors.ravel(), 1.0)
        freedom = fit.linearised.model.freedom(found.gradients, *new).reshape(found.mean.shape)
    return np.asarray(stdtrit(freedom, (1 + level) / 2))


def confidence(fit: Solution, at: Runs, level: float) -> Predicted:
    """The interval for the mean, which is symmetric on the scale of the link."""
    found, link = with_errors(fit, at), _link(fit)
    reach = found.errors * _reach(fit, found, level)
    ends = np.sort([link.inverse(link(found.mean) + side * reach) for side in (-1, 1)], axis=0)
    if (family := exponential_family(at.model)) is not None:
        ends = ends.clip(*family.mean_range)
    return Predicted(found.mean, *ends)


def can_predict_a_run(fit: Solution) -> bool:
    """Whether an interval for a new response can be given."""
    model = fit.runs.model
    has_mean = exponential_family(model) is not None and fit.runs.sets is None
    return has_mean or isinstance(likelihood_of(model), Normal)


def for_a_new_run(fit: Solution, at: Runs, level: float) -> Predicted:
    """The prediction interval of one run, in a new random block or in the average fixed one."""
    if not can_predict_a_run(fit):
        raise InputError(
            f"There is no interval for a new response of the family {at.model.family}. Use "
            "interval='confidence', for its mean."
        )
    mean, errors, _ = found = with_errors(fit, at)
    blocks = 0 if fit.linearised is None else fit.scale * sum(fit.linearised.ratios.values())
    if exponential_family(at.model) is None or is_normal(at.model):
        whole, there = _with_block_terms(fit, at)
        own, errors = there.variance(whole.theta), errors / np.abs(_link(fit).deriv(mean))
        reach = np.sqrt(errors**2 + fit.scale * own + blocks) * _reach(fit, found, level, own)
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
    drawn = link.inverse(link(mean) + doubt * rng.standard_normal(scale.shape))
    low, high = family.mean_range
    drawn = np.nan_to_num(drawn, nan=1).clip(np.nextafter(low, 1), min(high, 1e15))
    new = family.average(rng, drawn, np.broadcast_to(weights / scale, drawn.shape))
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
