"""Simulating subjects, and refitting them to first order.

Subjects are drawn from the nonlinear model. The estimator takes a subject's responses to be normal
with their first-order moments (Sheiner and Beal, Journal of Pharmacokinetics and Biopharmaceutics
8, 553-571, 1980), and solves the score equations that go with the model's information. All the
replicates take their steps of Fisher scoring together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.least_squares import restricted
from optdesign.analysis.replication import Replicates
from optdesign.errors import OptDesignError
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
    """The observations of so many subjects, with each replicate's mean and covariance of them."""

    seen: Observations
    size: int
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
    drawn = [draw_group(subjects, seen, size, truth, count, rng) for seen, size in groups]
    return *refit(subjects, drawn, truth), np.zeros(count, dtype=bool)


def draw_group(
    subjects: Subjects,
    seen: Observations,
    size: int,
    truth: Array,
    count: int,
    rng: np.random.Generator,
) -> Group:
    """Draw `count` replicates of a group."""
    theta = truth[None]
    root = np.linalg.cholesky(subjects.omega(theta)[0])
    effects = rng.standard_normal((count * size, len(root))) @ root.T
    own = subjects.typical(theta).repeat(len(effects), axis=0)
    for effect, carrier, relative in zip(
        effects.T, subjects.carriers, subjects.relative, strict=True
    ):
        own[:, carrier] = own[:, carrier] * np.exp(effect) if relative else own[:, carrier] + effect
    mean = subjects.kernel.mean(seen.runs[0, 0], own)[:, seen.run, seen.response]
    additive, proportional = (each[seen.response, 0, 0] for each in subjects.scenarios(theta)[3:])
    y = rng.normal(mean, np.sqrt(additive + proportional * mean**2)).reshape(count, size, -1)
    centred = y - y.mean(1, keepdims=True)
    return Group(seen, size, y.mean(1), centred.swapaxes(1, 2) @ centred / size)


def refit(subjects: Subjects, groups: list[Group], truth: Array) -> tuple[Array, Array]:
    """The estimates (replicates, p) and roots of their covariances; NaN where a fit fails."""
    count, size = len(groups[0].mean), len(truth)
    theta, live = np.tile(truth, (count, 1)), np.arange(count)
    found, roots = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
    variability, names = subjects.variability, subjects.parameters
    variance = np.array([n in variability.values and n not in variability.pairs for n in names])
    positive = variance | np.isin(names, [e.parameter for e in variability.effects if e.lognormal])
    last, pace = np.zeros_like(theta), np.ones(count)
    for _ in range(_MOST_STEPS):
        try:
            information, score = _score(subjects, groups, theta[live], live)
        except OptDesignError:  # the differential equations could not be integrated
            break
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
        theta[live] += step.clip(-reach, reach)
        if not (live := live[~done]).size:
            break
    return found, roots


def _score(
    subjects: Subjects, groups: list[Group], theta: Array, rows: Index
) -> tuple[Array, Array]:
    """The information (s, p, p) and the score (s, p) of some replicates."""
    size = theta.shape[1]
    information, score = np.zeros((len(theta), size, size)), np.zeros((len(theta), size))
    for seen, count, mean, scatter in groups:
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
            information[:, part, part] += count * factors.swapaxes(1, 2) @ factors
            score[:, part] += count * (factors * data).sum(1)
        score[moments.undefined[:, 0]] = np.nan
    return information, score
