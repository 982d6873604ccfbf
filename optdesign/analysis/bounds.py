"""Fitting within bounds on the parameters, by projected Fisher scoring.

Each step is the best one within the box under the quadratic model of the log-likelihood, and is
halved until it gains (Bertsekas, SIAM Journal on Control and Optimization 20, 221-246, 1982).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, is_number
from optdesign._util.least_squares import least_within
from optdesign.analysis.families import exponential_family, vector_likelihood
from optdesign.analysis.runs import Estimate, Responses, Runs
from optdesign.analysis.vector_fits import log_likelihoods
from optdesign.errors import InputError, OptDesignError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.aliases import meanings

_MOST_STEPS, _MOST_HALVINGS = 300, 40
_SETTLED, _NEARLY_SETTLED = 1e-10, 1e-5  # the squared length of a step, in standard errors
_DIFFERENCE = 1e-5  # in standard errors, were the other parameters known
_RIDGE = 1e-12  # beside information with a unit diagonal


class Bounds(NamedTuple):
    """For each parameter, infinite where it has none."""

    low: Array
    high: Array

    @staticmethod
    def read(given: Any, parameters: Sequence[str]) -> Bounds:
        """Check a user's bounds."""
        if not isinstance(given, Mapping | None):
            raise InputError("bounds must be a dict such as {'km': (0, None)}.")
        meant = meanings(given or {}, parameters)
        named = {meant.get(name, name): ends for name, ends in (given or {}).items()}
        check_names({*named, *parameters}, parameters, "bounds", "parameter")
        found = np.tile([-np.inf, np.inf], (len(parameters), 1))
        for name, ends in named.items():
            pair = isinstance(ends, tuple | list) and len(ends) == 2
            if not pair or not all(end is None or is_number(end) for end in ends):
                raise InputError(
                    f"The bounds of {name!r} must be (low, high), with None for no bound; got "
                    f"{ends!r}."
                )
            row = found[parameters.index(name)]
            row[:] = [usual if end is None else end for usual, end in zip(row, ends, strict=True)]
            if not row[0] < row[1]:
                raise InputError(
                    f"The bounds of {name!r} are {ends}. Put a lower one first, or to fix the "
                    "parameter, make it one of the model's constants."
                )
        return Bounds(*found.T)

    def hold(self, theta: Array) -> Mask:
        """For each row of values."""
        return np.asarray(((theta >= self.low) & (theta <= self.high)).all(-1))


def estimate_within(runs: Runs, responses: Responses, theta: Array, bounds: Bounds) -> Estimate:
    """Fit the model from a start that lies within the bounds."""
    for _ in range(_MOST_STEPS):
        total, scale = _log_likelihood(runs, responses, theta), _scale(runs, responses, theta)
        value, factors = total(theta), runs.information(theta)
        if not np.isfinite(value + factors.sum()):
            break
        rows = np.concatenate(factors) / np.sqrt(scale)
        units = 1 / np.where(rows.any(0), np.linalg.norm(rows, axis=0), 1)
        score = _slopes(total, theta, _DIFFERENCE * units, bounds) * units / scale
        matrix = (rows * units).T @ (rows * units) + _RIDGE * np.eye(len(theta))
        step, free = least_within(matrix, -score, *((end - theta) / units for end in bounds))
        whole = np.where(free, theta + step * units, _nearer(theta + step * units, bounds))
        trials = (whole + (1 - 0.5**k) * (theta - whole) for k in range(_MOST_HALVINGS))
        length, better = step @ matrix @ step, next((t for t in trials if total(t) > value), None)
        if better is not None:
            theta = better.clip(*bounds)
        if length <= (_NEARLY_SETTLED if better is None else _SETTLED):
            root = runs.root(runs.information(theta))
            found = Estimate("singular" if root is None else "converged", theta, root)
            return replace(found, scale=_scale(runs, responses, theta))
        if better is None:
            break
    return Estimate("failed", theta)


def _nearer(theta: Array, bounds: Bounds) -> Array:
    return np.where(np.abs(theta - bounds.low) < np.abs(theta - bounds.high), *bounds)


def _slopes(total: Callable[[Array], float], theta: Array, steps: Array, bounds: Bounds) -> Array:
    """By differences that stay within the bounds, and where the model is defined."""
    found = np.zeros(len(theta))
    for k, step in enumerate(np.diag(steps)):
        ends = [(theta + sign * step).clip(*bounds) for sign in (-1, 1)]
        below, above = (end if total(end) > -np.inf else theta for end in ends)
        if above[k] > below[k]:
            found[k] = (total(above) - total(below)) / (above[k] - below[k])
    return found


def _scale(runs: Runs, responses: Responses, theta: Array) -> float:
    """Pearson's estimate of σ², for a family that has one."""
    if not likelihood_of(runs.model).scaled or exponential_family(runs.model) is None:
        return 1.0
    squares = responses.squares + runs.counts[:, None] * (responses.average - runs.mean(theta)) ** 2
    variance = runs.variance(theta)
    return max(float(np.where(variance > 0, squares / variance, 0).sum()) / runs.spare, 1e-300)


def _log_likelihood(runs: Runs, responses: Responses, near: Array) -> Callable[[Array], float]:
    """For σ = 1, and with any variance function held at its value `near` the estimate."""
    family, weights = exponential_family(runs.model), runs.weights(near)

    def total(theta: Array) -> float:
        assert responses.single is not None
        try:
            if vector_likelihood(runs.model) is not None:
                value = log_likelihoods(runs, responses, theta[None])[0]
            elif family is not None:
                value = -(weights * family.deviance(responses.average, runs.mean(theta))).sum() / 2
            else:
                point, y = responses.single
                value = np.sum(likelihood_of(runs.model).log_likelihood(y, runs.mean(theta)[point]))
            return float(value) if value < np.inf and runs.defined(theta[None]).all() else -np.inf
        except OptDesignError:  # the differential equations could not be integrated
            return -np.inf

    return total
