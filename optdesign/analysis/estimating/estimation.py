"""Estimating the parameters from one set of responses.

The estimate solves Σ g (y − μ) / V = 0, with g the gradient of the mean and V the variance. That
is maximum likelihood, or iterated weighted least squares under a variance function. statsmodels
solves it for a generalized linear model. For the others, and where statsmodels fails, SciPy
minimises the sum of squared deviance residuals. Neither is taken at its word: an estimate counts
only if a step of Fisher scoring from it is negligible.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import leastsq

from optdesign._util.arrays import Array, or_zero
from optdesign._util.parallel import ignoring
from optdesign.analysis.estimating.families import exponential_family, statsmodels_family
from optdesign.analysis.estimating.maximum_likelihood import maximize_likelihood
from optdesign.analysis.estimating.runs import ABOVE_NOISE, Estimate, Responses, Runs
from optdesign.analysis.estimating.vector_fits import is_separated
from optdesign.errors import OptDesignError
from optdesign.symbolic.likelihoods.exponential import ExponentialFamily
from optdesign.symbolic.likelihoods.family import Family

_ROUNDS = 30
_SETTLED = 1e-8  # the squared length of a scoring step, in standard errors
_CERTAIN = 1e-6  # the expected number of other outcomes at a point that is fitted at its edge
_NEAR = 1e-5  # a residual, over the mean's distance from an edge, whose deviance loses its digits
_ON_THE_EDGE = 1e-15  # a residual that counts as 0 where the response is at an edge
_REJECTED = 1e100  # a residual that makes SciPy shorten its step


def estimate(runs: Runs, responses: Responses, start: Array | None) -> Estimate:
    """Fit the model; only a generalized linear one can do without `start`."""
    with ignoring():  # `examine` judges the outcome
        found = Estimate("failed", np.full(len(runs.model.parameters), np.nan))
        if exponential_family(runs.model) is None:
            if start is not None and is_separated(runs, responses):
                return Estimate("separated", start)
            return found if start is None else maximize_likelihood(runs, responses, start)
        if runs.linear is not None and (start is None or not runs.weighted):
            with suppress(ValueError, np.linalg.LinAlgError):
                (matrix, offset), y = runs.linear, responses.average[:, 0]
                fit = by_statsmodels(runs, matrix, y, runs.counts, offset, start)
                found = examine(runs, responses, fit.params)
        theta = found.theta if start is None else start
        for _ in range(_ROUNDS if runs.weighted else 2):
            if found.status in ("converged", "separated") or not np.isfinite(theta).all():
                break
            try:
                theta = _by_scipy(runs, responses, theta)
                found = examine(runs, responses, theta)
            except OptDesignError:  # the differential equations could not be integrated
                break
        return found


def examine(runs: Runs, responses: Responses, theta: Array) -> Estimate:
    """Say whether `theta` is the estimate, and if so how precise it is."""
    family, y, counts = _family(runs), responses.average, runs.measured
    mean, factors = runs.mean(theta), runs.information(theta)
    if not np.isfinite(mean.sum() + factors.sum()):
        return Estimate("failed", theta)
    # Under separation the fit leans on points whose outcome it takes to be certain.
    certain = np.zeros(y.shape, dtype=bool)
    for edge in family.edges:
        certain |= (counts * np.abs(mean - edge) < _CERTAIN) & (counts > 0)
    rightly = (counts * np.abs(y - mean) < _CERTAIN)[certain].all()
    if certain.any() and rightly and runs.root(factors[~certain]) is None:
        return Estimate("separated", theta)
    if (root := runs.root(factors)) is None:
        return Estimate("singular", theta)
    variance = runs.variance(theta)
    precision = np.where(variance > 0, 1 / variance, 0)
    score = root.T @ np.einsum("nrp,nr->p", runs.gradient(theta), counts * precision * (y - mean))
    if family.scaled:
        pearson = float((precision * (responses.squares + counts * (y - mean) ** 2)).sum())
        scale = pearson / runs.spare if runs.spare else np.nan
        rounding = (ABOVE_NOISE * runs.kernel.noise) ** 2 * (counts * precision * y**2).sum()
        settled = score @ score <= _SETTLED * pearson / max(runs.spare, 1) + rounding
    else:
        impossible = (variance == 0) & (y != mean) & (counts > 0)
        scale, settled = 1.0, score @ score <= _SETTLED and not impossible.any()
    if not settled:
        return Estimate("failed", theta)
    return Estimate("converged", theta, root, scale)


def by_statsmodels(
    runs: Runs, matrix: Array, y: Array, counts: Array, offset: Array, start: Array | None = None
) -> Any:
    """The fit by statsmodels of any model matrix to averages `y`, in the family of the runs."""
    from statsmodels.genmod.generalized_linear_model import GLM

    matrix = matrix if matrix.size else np.zeros((len(y), 1))
    family = statsmodels_family(Family(_family(runs), runs.model.link))
    glm = GLM(y, matrix, family, offset=offset, var_weights=counts, hasconst=False)
    with ignoring():  # after the import, which makes statsmodels show its warnings always
        return glm.fit(start, maxiter=60, scale=1.0, tol=1e-10, rtol=1e-12)


def _by_scipy(runs: Runs, responses: Responses, start: Array) -> Array:
    """Minimise the deviance, with any variance function held at its value at `start`."""
    family, y = _family(runs), responses.average
    weights, at_edge = np.sqrt(runs.weights(start)), np.isin(y, family.edges)

    def stretch(mean: Array) -> Array:
        """The deviance residual over y − μ; where rounding would spoil it, its limit."""
        if family.constant_variance:
            return np.ones_like(mean)
        gap = np.abs(y - mean)
        room = np.minimum(np.abs(mean), np.abs(mean - max(family.edges, default=0)))
        near = gap <= _NEAR * room
        limit = family.variance(mean) ** -0.5
        ratio = np.where(near, limit, np.sqrt(family.deviance(y, mean)) / gap)
        return np.where(at_edge & (gap < _ON_THE_EDGE), 0, ratio)

    def residuals(theta: Array) -> Array:
        try:
            mean = runs.mean(theta)
        except OptDesignError:
            return np.full(y.size, _REJECTED)
        values = (weights * stretch(mean) * (mean - y)).ravel()
        valid = np.isfinite(values.sum()) and (family.variance(mean) >= 0).all()
        return values if valid else np.full(y.size, _REJECTED)

    def jacobian(theta: Array) -> Array:
        mean = runs.mean(theta)
        slope = weights / (family.variance(mean) * stretch(mean))
        rows = (slope[..., None] * runs.gradient(theta)).reshape(y.size, -1)
        return or_zero(rows)

    if y.size < len(start):
        return start
    tolerance = max(1e-14, 1e-2 * runs.kernel.noise)
    return leastsq(residuals, start, Dfun=jacobian, ftol=tolerance, xtol=tolerance)[0]


def _family(runs: Runs) -> ExponentialFamily:
    family = exponential_family(runs.model)
    assert family is not None
    return family
