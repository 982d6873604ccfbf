"""Starting values and limits for the models of the catalogue, from the data.

The parameters that bend a curve are tried over their plausible ranges. At each trial, those in
which it is linear follow by least squares (Golub and Pereyra, SIAM Journal on Numerical Analysis
10, 413-432, 1973).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.analysis.estimating.bounds import Bounds
from optdesign.analysis.estimating.families import exponential_family, link_of
from optdesign.analysis.estimating.runs import Responses, Runs, predictor_of, where_integrable
from optdesign.models.ranges import Search
from optdesign.models.registry import search_of
from optdesign.quadrature.region import sobol
from optdesign.symbolic import Model
from optdesign.symbolic.kernels.base import Kernel

_TRIALS = 128  # for each parameter that bends the curve
_BEST = 3  # of them are handed on, since the best trial may lie in a shallower valley
_MOST_POINTS = 200  # are enough to see the shape


def natural_bounds(model: Model) -> Bounds:
    """Bounds that follow from what a parameter means: a rate or an ED50 is positive."""
    ranges = search_of(model).ranges
    low = [0 if name in ranges and ranges[name].positive else -np.inf for name in model.parameters]
    return Bounds(np.array(low, dtype=float), np.full(len(low), np.inf))


def plausible_ranges(runs: Runs) -> Bounds:
    """Beyond these the data cannot tell one shape from another. Other parameters are free."""
    model, ranges = runs.model, search_of(runs.model).ranges
    columns = dict(zip(model.factors, runs.x.T, strict=True))
    ends = [ranges[n].ends(columns) if n in ranges else (-np.inf, np.inf) for n in model.parameters]
    return Bounds(*np.array(ends, dtype=float).T)


def own_starts(runs: Runs, responses: Responses, within: Bounds) -> Iterator[Array]:
    """The best few trials `within` limits; none for a model that is not in the catalogue."""
    model, search, family = runs.model, search_of(runs.model), exponential_family(runs.model)
    bent = np.isin(model.parameters, list(search.ranges))
    if not bent.any() or family is None:
        return
    rows = np.unique(np.linspace(0, len(runs.x) - 1, _MOST_POINTS).astype(int))
    x, counts, y = runs.x[rows], runs.counts[rows], responses.average[rows, 0]
    if family.edges and model.link != "identity":  # half a run keeps the link finite
        y = (counts * y + 0.5) / (counts + (len(family.edges) - 1))
    trials = np.ones((_TRIALS * bent.sum(), len(bent)))
    trials[:, bent] = _spread(plausible_ranges(runs), natural_bounds(model), bent, len(trials))
    trials[:, bent] = trials.clip(*within)[:, bent]
    project = partial(_projected, predictor_of(model) or runs.kernel, x, link_of(model)(y), counts)
    found = where_integrable(partial(project, search), trials, np.full(len(bent) + 1, np.nan))
    trials, squares = found[:, :-1], found[:, -1]
    order = [model.parameters.index(name) for name in search.rising]
    fine = np.isfinite(squares + trials.sum(1)) & (np.diff(trials[:, order]) > 0).all(1)
    yield from trials[fine][np.argsort(squares[fine])[:_BEST]].clip(*within)


def _spread(ranges: Bounds, natural: Bounds, bent: Mask, count: int) -> Array:
    """Spread trials evenly over the ranges; for positive parameters, evenly in the logarithm."""
    low, high = np.array(ranges)[:, bent]
    u = sobol(int(bent.sum()), 1 << (count - 1).bit_length())[:count]
    return np.where(natural.low[bent] == 0, low * (high / low) ** u, low + (high - low) * u)


def _projected(
    kernel: Kernel, x: Array, y: Array, counts: Array, search: Search, trials: Array
) -> Array:
    """Replace the linear parameters, which are 1, by least squares; append the sum of squares."""
    kernel, root = kernel.fresh(), np.sqrt(counts)
    linear = ~np.isin(kernel.parameters, list(search.ranges))
    misses = root * (y - kernel.mean(x, trials)[..., 0])
    columns = root[:, None] * kernel.gradient(x, trials)[:, :, 0, linear]
    columns = np.nan_to_num(columns, posinf=0, neginf=0)
    units = np.abs(columns).max(1, keepdims=True, initial=1e-300)
    steps = np.linalg.pinv(columns / units) @ np.nan_to_num(misses)[..., None]
    steps = steps[..., 0] / units[:, 0]
    divides = np.isin(kernel.parameters, search.divisors)[linear]
    trials[:, linear] = np.where(divides, 1 / (1 - steps), 1 + steps)
    return np.c_[trials, ((misses - (columns @ steps[..., None])[..., 0]) ** 2).sum(1)]
