"""Simulating subjects, and refitting them to first order.

Subjects are drawn from the nonlinear model. The estimator takes a subject's responses to be normal
with their first-order moments (Sheiner and Beal, Journal of Pharmacokinetics and Biopharmaceutics
8, 553-571, 1980), and solves the score equations that go with the model's information. All the
replicates take their steps of Fisher scoring together.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.least_squares import restricted
from optdesign.analysis.estimating.runs import where_integrable
from optdesign.analysis.simulating.replication import Replicates
from optdesign.symbolic.population.kernel import ScheduleKernel
from optdesign.symbolic.population.moments import Moments, Observations, Subjects, entries

METHOD = (
    "Subjects are drawn from the nonlinear model, and refitted by the first-order (FO) method. "
    "That method is biased where the random effects are large, and a bias here need not arise with "
    "FOCE or SAEM."
)
_MOST_STEPS = 150
_SETTLED = 1e-8  # the squared length of a step, in standard errors
_LONGEST = 0.5  # of a step in a variance or a log-normal parameter, relative to its value
_AT_ZERO = 1e-6  # of its true value; a variance that falls so low is held there
_DAMPING = 0.7  # of a step that turns back


class Group(NamedTuple):
    """Subjects with the same observations: their number, mean and covariance in each replicate."""

    seen: Observations
    size: Array
    mean: Array
    scatter: Array


def replicate_trial(
    kernel: ScheduleKernel,
    groups: list[tuple[Observations, int]],
    truth: Array,
    count: int,
    rng: np.random.Generator,
) -> Replicates:
    """Draw and `refit` so many trials."""
    subjects = kernel.fork().subjects
    drawn = [part for group in groups for part in draw_group(subjects, *group, truth, count, rng)]
    return *refit(subjects, drawn, truth), np.zeros(count, dtype=bool)


def draw_group(
    subjects: Subjects,
    seen: Observations,
    size: int,
    truth: Array,
    count: int,
    rng: np.random.Generator,
) -> list[Group]:
    """Draw `count` replicates of a group, which dropout splits by each subject's last sample."""
    theta = truth[None]
    root = np.linalg.cholesky(subjects.omega(theta)[0])
    own = subjects.individuals(truth, rng.standard_normal((count * size, len(root))) @ root.T)
    mean = subjects.kernel.mean(seen.runs[0, 0], own)[:, seen.run, seen.response]
    deviation = subjects.deviation(mean.T[:, None], seen.response, theta)[:, 0].T
    y = rng.normal(mean, deviation).reshape(count, size, -1)
    if not subjects.dropout:
        return [_gathered(seen, y, np.ones((count, size), dtype=bool))]
    times = seen.runs[0, 0, seen.run, subjects.time]
    visits, groups = np.unique(times), []
    attended = np.searchsorted(visits, rng.exponential(1 / subjects.dropout, (count, size)))
    for number, last in enumerate(visits, 1):
        kept = times <= last
        part = Observations(seen.runs, seen.run[kept], seen.response[kept], seen.made[..., kept])
        groups.append(_gathered(part, y[..., kept], attended == number))
    return groups


def _gathered(seen: Observations, y: Array, members: Mask) -> Group:
    """The `members` (replicates, subjects) among the responses (replicates, subjects, m)."""
    size = members.sum(1, dtype=float)
    shares = (members / np.maximum(size, 1)[:, None])[..., None]
    mean = (shares * y).sum(1)
    centred = y - mean[:, None]
    return Group(seen, size, mean, (shares * centred).swapaxes(1, 2) @ centred)


def refit(subjects: Subjects, groups: list[Group], truth: Array) -> tuple[Array, Array]:
    """The estimates (replicates, p) and roots of their covariances; NaN where a fit fails."""
    count, size = len(groups[0].mean), len(truth)
    theta, live = np.tile(truth, (count, 1)), np.arange(count)
    found, roots = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
    variability, names = subjects.variability, subjects.parameters
    variance = np.array([n in variability.values and n not in variability.pairs for n in names])
    lognormal = [e.parameter for e in variability.effects if e.distribution == "lognormal"]
    share = np.isin(names, variability.shares)
    positive = variance | share | np.isin(names, lognormal)
    last, pace = np.zeros_like(theta), np.ones(count)
    equations = partial(_equations, subjects, groups, theta)
    undefined = np.full((size, size + 1), np.nan)
    for _ in range(_MOST_STEPS):
        both = where_integrable(equations, live, undefined)
        information, score = both[..., :-1], both[..., -1]
        units = np.sqrt(np.einsum("sii->si", information))
        scaled, score = information / units[:, None] / units[..., None], score / units
        fine = np.isfinite(scaled.sum((1, 2)) + score.sum(1))
        fine[fine] = np.linalg.eigvalsh(scaled[fine])[:, 0] > size * np.finfo(float).eps
        live, scaled, score, units = live[fine], scaled[fine], score[fine], units[fine]
        free = ~(variance & (theta[live] < _AT_ZERO * truth) & (score < 0))
        step = np.linalg.solve(restricted(scaled, free), (score * free)[..., None])[..., 0]
        done = (step * score).sum(1) < _SETTLED
        found[live[done]] = theta[live[done]]
        roots[live[done]] = np.linalg.cholesky(np.linalg.inv(scaled[done])) / units[done, :, None]
        turned = (step * last[live]).sum(1) < 0
        pace[live] = np.where(turned, _DAMPING * pace[live], np.sqrt(pace[live]))
        last[live], step = step, pace[live, None] * step / units
        reach = np.where(positive, _LONGEST * np.abs(theta[live]), np.inf)
        theta[live] += step.clip(-reach, np.where(share, _LONGEST * (1 - theta[live]), reach))
        if not (live := live[~done]).size:
            break
    return found, roots


def _equations(subjects: Subjects, groups: list[Group], theta: Array, rows: Index) -> Array:
    """The information (s, p, p) of some replicates, with their score as a further column."""
    theta, size = theta[rows], theta.shape[1]
    information, score = np.zeros((len(theta), size, size)), np.zeros((len(theta), size))
    for seen, sizes, mean, scatter in groups:
        count = sizes[rows, None]
        moments = Moments(subjects, seen, theta)
        of_mean, of_variance, whitener = (a[..., 0].T for a in moments.factors(moments.counted))
        whitener = whitener * moments.precision.T[0, :, None]
        residual = whitener @ (mean[rows] - moments.mean.T[0])[..., None]
        second = whitener @ scatter[rows] @ whitener.swapaxes(1, 2)
        second += residual @ residual.swapaxes(1, 2)
        i, j, weights = entries(mean.shape[1])
        excess = ((second[:, i, j] - (i == j)) * weights)[..., None]
        first, last = slice(of_mean.shape[-1]), slice(size - of_variance.shape[-1], size)
        for part, factors, data in ((first, of_mean, residual), (last, of_variance, excess)):
            information[:, part, part] += count[..., None] * factors.swapaxes(1, 2) @ factors
            score[:, part] += count * (factors * data).sum(1)
        score[moments.undefined[:, 0]] = np.nan
    return np.dstack([information, score])
