"""Bounds on the parameters, and the step of Fisher scoring that keeps within them.

Each step is the best one within the box under the quadratic model of the log-likelihood, and is
halved until it gains (Bertsekas, SIAM Journal on Control and Optimization 20, 221-246, 1982).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, is_number
from optdesign._util.least_squares import least_within
from optdesign.errors import InputError
from optdesign.symbolic.aliases import meanings

_DIFFERENCE = 1e-5  # in standard errors, were the other parameters known
_RIDGE = 1e-12  # lets a step be found where the information, with a unit diagonal, is singular

LogLikelihood = Callable[[Array], Array]
"""The total over the runs, at each row of parameter values; −inf where the model is undefined."""


class Bounds(NamedTuple):
    """The lower and the upper bound of each parameter; infinite where it has none."""

    low: Array
    high: Array

    @staticmethod
    def read(given: Any, parameters: Sequence[str], usual: Bounds | None = None) -> Bounds:
        """Check a user's bounds. A parameter that has none keeps any `usual` ones."""
        if not isinstance(given, Mapping | None):
            raise InputError("bounds must be a dict such as {'km': (0, None)}.")
        meant = meanings(given or {}, parameters)
        named = {meant.get(name, name): ends for name, ends in (given or {}).items()}
        check_names({*named, *parameters}, parameters, "bounds", "parameter")
        free = np.tile([-np.inf, np.inf], (len(parameters), 1))
        found = free.copy() if usual is None else np.transpose(usual).copy()
        for name, ends in named.items():
            pair = isinstance(ends, tuple | list) and len(ends) == 2
            if not pair or not all(end is None or is_number(end) for end in ends):
                raise InputError(
                    f"The bounds of {name!r} must be (low, high), with None for no bound; got "
                    f"{ends!r}."
                )
            row = found[parameters.index(name)]
            row[:] = [far if end is None else end for far, end in zip(free[0], ends, strict=True)]
            if not row[0] < row[1]:
                raise InputError(
                    f"The bounds of {name!r} are {ends}. Put a lower one first, or to fix the "
                    "parameter, make it one of the model's constants."
                )
        return Bounds(*found.T)

    def hold(self, theta: Array) -> Mask:
        """Whether each row of values lies within the bounds."""
        return np.asarray(((theta >= self.low) & (theta <= self.high)).all(-1))


def step_within(
    bounds: Bounds, totals: LogLikelihood, theta: Array, factors: Array, scale: float
) -> tuple[Array, float]:
    """Where a whole step from `theta` ends, and its squared length in standard errors.

    `totals` and the information `factors` are those for σ² = 1; `scale` is the estimate of σ².
    """
    rows = np.concatenate(factors) / np.sqrt(scale)
    units = 1 / np.where(rows.any(0), np.linalg.norm(rows, axis=0), 1)
    score = _slopes(totals, theta, _DIFFERENCE * units, bounds) * units / scale
    matrix = (rows * units).T @ (rows * units) + _RIDGE * np.eye(len(theta))
    step, free = least_within(matrix, -score, *((end - theta) / units for end in bounds))
    end = theta + step * units
    nearer_bound = np.where(np.abs(end - bounds.low) < np.abs(end - bounds.high), *bounds)
    return np.where(free, end.clip(*bounds), nearer_bound), float(step @ matrix @ step)


def _slopes(totals: LogLikelihood, theta: Array, steps: Array, bounds: Bounds) -> Array:
    """The score, by differences that stay within the bounds and where the model is defined."""
    ends = np.vstack([theta - np.diag(steps), theta + np.diag(steps), theta]).clip(*bounds)
    values = totals(ends)
    rows = np.where(values > -np.inf, np.arange(len(ends)), -1)  # or else θ itself
    below, above = rows[:-1].reshape(2, -1)
    widths = (ends[above] - ends[below]).diagonal()
    return np.where(widths > 0, values[above] - values[below], 0) / np.where(widths > 0, widths, 1)
