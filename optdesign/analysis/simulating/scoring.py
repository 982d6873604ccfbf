"""Fisher scoring of many replicates at once, for a model that is slow to evaluate.

A differential equation is integrated for a hundred parameter values in little more time than for
one. The results are only starting values: `estimation` judges each, and goes on where it must.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.runs import Runs
from optdesign.errors import OptDesignError

_MOST_STEPS = 40
_SETTLED = 1e-11  # the squared length of a step, over the sum of squares for one run
_SHORTER, _SHORTEST = 0.3, 1e-3  # of a step that fails
_LONGEST = 0.7  # of a step, relative to the value of a parameter


def scored_together(runs: Runs, averages: Array, squares: Array, start: Array) -> Array:
    """Estimates (s, p) from the responses' averages and sums of squares (s, n, r) at the points."""
    count, kernel = len(averages), runs.kernel
    theta, step = np.tile(start, (count, 1)), np.zeros((count, len(start)))
    weights, least = np.zeros_like(averages), np.full(count, np.inf)
    live, pace = np.arange(count), np.ones(count)
    for _ in range(_MOST_STEPS):
        trial = theta[live] + pace[live, None] * step[live]
        try:
            misses = averages[live] - kernel.mean(runs.x, trial)
            slopes, variance = kernel.gradient(runs.x, trial), kernel.variance(runs.x, trial)
        except OptDesignError:  # the differential equations could not be integrated
            break
        own = np.where(variance > 0, runs.measured / variance, 0)
        better = (weights[live] * misses**2).sum((1, 2)) <= least[live]
        better &= np.isfinite((own + slopes.sum(-1)).sum((1, 2)))
        pace[live] = np.where(better, 1, _SHORTER * pace[live])
        rows, root = live[better], np.sqrt(own[better])
        theta[rows], weights[rows] = trial[better], own[better]
        matrix = (root[..., None] * slopes[better]).reshape(len(rows), averages[0].size, len(start))
        residuals = (root * misses[better]).reshape(*matrix.shape[:2], 1)
        units = np.maximum(np.abs(matrix).max(1, keepdims=True), np.finfo(float).tiny)
        full = np.linalg.pinv(matrix / units) @ residuals / units.swapaxes(1, 2)
        least[rows] = (residuals**2).sum((1, 2))
        noise = least[rows] + (own[better] / runs.counts[:, None] * squares[rows]).sum((1, 2))
        settled = ((matrix @ full) ** 2).sum((1, 2)) <= _SETTLED * noise / max(runs.spare, 1)
        reach = np.abs(full[..., 0] / np.where(start == 0, np.inf, theta[rows])).max(1, initial=0)
        step[rows] = full[..., 0] / np.maximum(reach / _LONGEST, 1)[:, None]
        pace[rows[settled]] = 0
        if not len(live := live[pace[live] > _SHORTEST]):
            break
    return theta
