"""Drawing and fitting replicates of an experiment."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.analysis.estimating.estimation import examine
from optdesign.analysis.estimating.families import exponential_family, vector_likelihood
from optdesign.analysis.estimating.runs import Estimate, Responses, Runs
from optdesign.analysis.estimating.solution import Limits, estimate_within
from optdesign.analysis.simulating.scoring import scored_together
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.ode.kernel import OdeKernel

Replicates = tuple[Array, Array, Mask]
"""Estimates (count, p), roots of their covariances, both NaN without a fit; which are separated."""
LEVEL = 0.95
"""Of the intervals whose coverage is counted."""


class Outcomes(NamedTuple):
    """What came of some simulated studies."""

    fits: dict[str, tuple[Array, Array, Array, Mask]]
    """By model: the estimates (count, p + q) of its parameters and targets, their standard errors,
    the half-widths of their intervals, and which data were separated."""
    allocation: Counter[tuple[Any, ...]]
    """The new runs at each setting, in all the studies together."""
    failed_stages: int = 0
    """The stages that were planned from earlier values, for want of a fit."""


def replicate(
    runs: Runs, truth: Array, sigma: float, limits: Limits, count: int, rng: np.random.Generator
) -> Replicates:
    """Draw and fit so many experiments with independent runs."""
    runs, family = runs.afresh(), exponential_family(runs.model)
    mean, precision = runs.mean(truth), runs.weights(truth) / sigma**2
    estimates = np.full((count, len(truth)), np.nan)
    roots = np.full((count, len(truth), len(truth)), np.nan)
    separated = np.zeros(count, dtype=bool)
    seen: dict[bytes, Estimate] = {}  # small counts repeat themselves
    if family is None:
        drawn = [draw_each_run(runs, truth, mean, rng) for _ in range(count)]
    else:
        drawn = [draw(runs, mean, precision, rng) for _ in range(count)]
    if family is not None and isinstance(runs.kernel, OdeKernel):
        averages, squares = np.array([(y.average, y.squares) for y in drawn]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            thetas = scored_together(runs, averages, squares, truth)
            judged = [examine(runs, *each) for each in zip(drawn, thetas, strict=True)]
        pairs = zip(drawn, judged, strict=True)
        seen = {y.key: e for y, e in pairs if e.root is not None and limits.allowed.hold(e.theta)}
    for row, responses in enumerate(drawn):
        key = responses.key
        found = seen[key] = seen.get(key) or estimate_within(runs, responses, truth, limits)[0]
        separated[row] = found.status == "separated"
        if found.root is not None:
            spread = sigma if np.isnan(found.scale) else np.sqrt(found.scale)
            estimates[row], roots[row] = found.theta, spread * found.root
    return estimates, roots, separated


def draw(runs: Runs, mean: Array, precision: Array, rng: np.random.Generator) -> Responses:
    """Draw the averages of an exponential family; `precision` (n, r) is 0 without variance."""
    family = exponential_family(runs.model)
    assert family is not None
    counts = np.broadcast_to(runs.counts[:, None], mean.shape)
    average, squares, random = mean.copy(), np.zeros(mean.shape), precision > 0
    drawn = family.replicates(rng, mean[random], counts[random], precision[random])
    average[random], squares[random] = drawn
    return Responses(average, squares)


def draw_each_run(runs: Runs, truth: Array, mean: Array, rng: np.random.Generator) -> Responses:
    """Draw one experiment; the responses' columns stand side by side."""
    likelihood = likelihood_of(runs.model)
    point = np.repeat(np.arange(len(mean)), runs.counts.astype(int))
    if vector_likelihood(runs.model) is not None:
        values = runs.values(truth[None])[0, point].swapaxes(0, 1)
        y = np.hstack([likelihood.draw(rng, each) for each in values])
    else:
        y = np.asarray(likelihood.draw(rng, mean[point]), dtype=float)
        if y.shape != mean[point].shape:
            raise InputError(
                f"{likelihood.name}.draw must return one response for each mean, an array of the "
                f"shape {mean[point].shape}; got {y.shape}."
            )
    return Responses.of(point, y, np.ones(len(y)))
