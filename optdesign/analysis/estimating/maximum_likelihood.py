"""Fitting a model with any likelihood, by Fisher scoring with step halving.

Survival data bring their own censoring, so their fits use the observed information. Where
scoring does not settle on a user's likelihood, as at the kinks of Laplace's, the simplex search of
Nelder and Mead (Computer Journal 7, 308-313, 1965) finishes, in units of the standard errors.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import minimize

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.bounds import Bounds, LogLikelihood, step_within
from optdesign.analysis.estimating.families import exponential_family, vector_likelihood
from optdesign.analysis.estimating.runs import Estimate, Responses, Runs, where_integrable
from optdesign.analysis.estimating.vector_fits import log_likelihoods
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.survival import Survival

_MOST_STEPS, _MOST_STEPS_BEFORE_SIMPLEX = 300, 60
_HALVINGS = 0.5 ** np.arange(40)[:, None]
_SETTLED = 1e-10  # the squared length of a scoring step, in standard errors
_NEARLY_SETTLED, _NEARLY_SETTLED_IN_BOUNDS = 1e-6, 1e-5  # the same, once no step gains
_ROUGHLY, _MOST_ROUGH_STEPS = 1e-3, 15  # for a bootstrap, whose own error is larger
_DIFFERENCE = 1e-4  # in standard errors
_DIFFERENCE_IN_MEAN = 1e-5  # in standard deviations of its estimate from one run
_PROBE = 0.01  # in standard errors, for the curvature
_LEAST_CURVATURE = 1e-8  # of the expected one
_FLAT = 0.02  # of the usual fall of the log-likelihood over that distance
_SIMPLEX = 0.1  # its first size, in standard errors
_SIMPLEX_STOPS = {"xatol": 1e-4, "fatol": 1e-8}


def maximize_likelihood(
    runs: Runs,
    responses: Responses,
    theta: Array,
    bounds: Bounds | None = None,
    roughly: bool = False,
) -> Estimate:
    """Fit the model from the start `theta`, which lies within any `bounds`.

    A step to values at which the model is undefined, or cannot be integrated, is shortened.
    """
    settled, steps = (_ROUGHLY, _MOST_ROUGH_STEPS) if roughly else (_SETTLED, _MOST_STEPS)
    free_vector = bounds is None and vector_likelihood(runs.model) is not None
    may_have_kinks = bounds is None and not free_vector  # that leaves a user's own likelihood
    survival = isinstance(likelihood_of(runs.model), Survival)
    of_vectors, together = partial(log_likelihoods, runs, responses), not runs.kernel.costly
    for _ in range(_MOST_STEPS_BEFORE_SIMPLEX if may_have_kinks else steps):
        totals = of_vectors if free_vector else log_likelihood_near(runs, responses, theta)
        value = totals(theta[None])[0]
        if not np.isfinite(value) or not np.isfinite(factors := runs.information(theta)).all():
            return Estimate("failed", theta)
        root, scale = runs.root(factors), _scale(runs, responses, theta)
        if bounds is not None:
            end, length = step_within(bounds, totals, theta, factors, scale)
        elif root is None:
            return Estimate("singular", theta)
        else:
            root = _observed_root(totals, theta, root) if survival else root
            score = _score(runs, responses, theta, root)
            end, length = theta + root @ score, float(score @ score)
        if not settled < length < np.inf:
            break
        if (better := _halved(totals, value, theta, end, free_vector and together)) is None:
            break
        theta = better
    else:
        length = np.inf

    if length <= max(settled, _NEARLY_SETTLED if bounds is None else _NEARLY_SETTLED_IN_BOUNDS):
        if free_vector and root is not None and length:
            # Under separation the likelihood goes on rising, however little, beyond the last step.
            beyond = theta + _PROBE * root @ score / np.sqrt(length)
            if totals(beyond[None])[0] > value - _FLAT * _PROBE**2 / 2:
                return Estimate("separated", theta)
        if bounds is not None and root is not None and survival:
            root = _observed_root(totals, theta, root)
        return Estimate("singular" if root is None else "converged", theta, root, scale)
    if not may_have_kinks:
        return Estimate("failed", theta)
    assert root is not None
    return _by_simplex(runs, totals, theta, root)


def log_likelihood_near(runs: Runs, responses: Responses, near: Array) -> LogLikelihood:
    """The log-likelihood for σ = 1, with any variance function held at its value at `near`."""
    family, weights = exponential_family(runs.model), runs.weights(near)

    def of_own_family(mean: Array) -> float:
        assert responses.single is not None
        point, y = responses.single
        each = likelihood_of(runs.model).log_likelihood(y, mean[point])
        return float(np.sum(each if runs.observed is None else each[runs.observed[point]]))

    def totals(thetas: Array) -> Array:
        if vector_likelihood(runs.model) is not None:
            values = log_likelihoods(runs, responses, thetas)
        elif family is not None:
            deviances = family.deviance(responses.average, runs.kernel.mean(runs.x, thetas))
            values = -(weights * deviances).sum((1, 2)) / 2
        else:
            values = np.array(list(map(of_own_family, runs.kernel.mean(runs.x, thetas))))
        return np.where((values < np.inf) & runs.defined(thetas).all(1), values, -np.inf)

    return partial(where_integrable, totals, otherwise=-np.inf)


def _scale(runs: Runs, responses: Responses, theta: Array) -> float:
    """Pearson's estimate of σ², for a family that has one."""
    if not likelihood_of(runs.model).scaled or exponential_family(runs.model) is None:
        return 1.0
    squares = responses.squares + runs.measured * (responses.average - runs.mean(theta)) ** 2
    variance = runs.variance(theta)
    return max(
        float(np.where(variance > 0, squares / variance, 0).sum()) / max(runs.spare, 1), 1e-300
    )


def _score(runs: Runs, responses: Responses, theta: Array, root: Array) -> Array:
    """The slopes of the log-likelihood along the columns of `root`, by central differences.

    For a likelihood of a mean they are taken in the mean, whose gradient the model has.
    """
    if vector_likelihood(runs.model) is not None:
        around = theta + _DIFFERENCE * np.vstack([root.T, -root.T])
        above, below = log_likelihoods(runs, responses, around).reshape(2, -1)
        return (above - below) / (2 * _DIFFERENCE)
    assert responses.single is not None
    likelihood, (point, y) = likelihood_of(runs.model), responses.single
    mean, step = runs.mean(theta)[point], _DIFFERENCE_IN_MEAN * np.sqrt(runs.variance(theta))[point]
    rise = likelihood.log_likelihood(y, mean + step) - likelihood.log_likelihood(y, mean - step)
    if np.shape(rise) != mean.shape:
        raise InputError(
            f"The log_likelihood of {likelihood.name} must give one value for each response, "
            f"in the shape {mean.shape} of mu; got {np.shape(rise)}. Do not sum them."
        )
    rise = np.where(runs.measured[point] > 0, rise, 0)
    return root.T @ np.einsum("nrp,nr->p", runs.gradient(theta)[point], rise / (2 * step))


def _observed_root(totals: LogLikelihood, theta: Array, root: Array) -> Array:
    """The root of the inverse of the observed information, from that of the expected one."""
    steps, size = _PROBE * root.T, len(theta)
    shifts = np.stack([steps[:, None] + steps, steps[:, None] - steps]).reshape(-1, size)
    both, apart = (totals(theta + shifts) + totals(theta - shifts)).reshape(2, size, size)
    if not np.isfinite(curvature := (apart - both) / (4 * _PROBE**2)).all():
        return root
    values, vectors = np.linalg.eigh(curvature)
    return root @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


def _halved(
    totals: LogLikelihood, value: float, theta: Array, end: Array, together: bool
) -> Array | None:
    """Halve the step from `theta` to `end` until it beats `value`; None if it never does.

    If the trials are cheap to evaluate `together`, the best of the first three is taken, or else
    the best of the rest.
    """
    trials = end + (1 - _HALVINGS) * (theta - end)
    for batch in np.split(trials, [3]) if together else trials[:, None]:
        if (found := totals(batch)).max() > value:
            return batch[found.argmax()]
    return None


def _by_simplex(runs: Runs, totals: LogLikelihood, start: Array, units: Array) -> Estimate:
    """Finish by Nelder and Mead's search along the columns of `units`."""
    origin = np.zeros(len(start))
    simplex = np.vstack([origin, _SIMPLEX * np.eye(len(start))])
    options = {"initial_simplex": simplex, **_SIMPLEX_STOPS}

    def loss(move: Array) -> float:
        return -totals((start + units @ move)[None])[0]

    found = minimize(loss, origin, method="Nelder-Mead", options=options)
    theta = start + units @ found.x
    if (root := runs.root(runs.information(theta))) is None:
        return Estimate("singular", theta)
    return Estimate("converged", theta, root, 1.0) if found.success else Estimate("failed", theta)
