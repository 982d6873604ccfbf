"""Fitting a model with any likelihood, by Fisher scoring with step halving.

The score comes from differences of the log-likelihood in the mean, and the model's own gradient.
Where scoring does not settle, as at the kinks of a Laplace likelihood, the simplex search of Nelder
and Mead (Computer Journal 7, 308-313, 1965) finishes, in units of the standard errors.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from optdesign._util.arrays import Array
from optdesign.analysis.runs import Estimate, Responses, Runs
from optdesign.errors import InputError, OptDesignError
from optdesign.symbolic import likelihood_of

_MOST_STEPS, _MOST_HALVINGS = 60, 20
_SETTLED = 1e-8  # the squared length of a scoring step, in standard errors
_DIFFERENCE = 1e-5  # the step in the mean, in standard deviations of its estimate from one run
_SIMPLEX = 0.1  # its first size, in standard errors
_SIMPLEX_STOPS = {"xatol": 1e-4, "fatol": 1e-8}


def maximize_likelihood(runs: Runs, responses: Responses, theta: Array) -> Estimate:
    """Fit the model from the start `theta`."""
    assert responses.single is not None
    likelihood, (point, y) = likelihood_of(runs.model), responses.single

    def total(theta: Array) -> float:
        try:
            value = float(np.sum(likelihood.log_likelihood(y, runs.mean(theta)[point])))
            return value if np.isfinite(value) and runs.defined(theta[None]).all() else -np.inf
        except OptDesignError:  # the differential equations could not be integrated
            return -np.inf

    def score(theta: Array) -> Array:
        mean, step = runs.mean(theta)[point], _DIFFERENCE * np.sqrt(runs.variance(theta))[point]
        rise = likelihood.log_likelihood(y, mean + step) - likelihood.log_likelihood(y, mean - step)
        if np.shape(rise) != mean.shape:
            raise InputError(
                f"The log_likelihood of {likelihood.name} must give one value for each response, "
                f"in the shape {mean.shape} of mu; got {np.shape(rise)}. Do not sum them."
            )
        return np.einsum("nrp,nr->p", runs.gradient(theta)[point], rise / (2 * step))

    if (value := total(theta)) == -np.inf:
        return Estimate("failed", theta)
    for _ in range(_MOST_STEPS):
        if (root := runs.root(runs.information(theta))) is None:
            return Estimate("singular", theta)
        step = root.T @ score(theta)
        if step @ step <= _SETTLED:
            return Estimate("converged", theta, root, 1.0)
        trials = (theta + 0.5**halvings * root @ step for halvings in range(_MOST_HALVINGS))
        better = next((trial for trial in trials if total(trial) > value), None)
        if better is None:
            break
        theta, value = better, total(better)
    assert root is not None
    units, origin = root, np.zeros(len(theta))
    simplex = np.vstack([origin, _SIMPLEX * np.eye(len(theta))])
    found = minimize(
        lambda move: -total(theta + units @ move), origin, method="Nelder-Mead",
        options={"initial_simplex": simplex, **_SIMPLEX_STOPS},
    )  # fmt: skip
    theta = theta + units @ found.x
    if (root := runs.root(runs.information(theta))) is None:
        return Estimate("singular", theta)
    return Estimate("converged", theta, root, 1.0) if found.success else Estimate("failed", theta)
