"""A lower bound on the log loss of every design whose weights are allowed.

The largest mean of a tangent's sensitivity over the allowed weights takes the place of its peak.
Steps toward the weights that reach that mean improve the tangent (Frank and Wolfe, Naval Research
Logistics Quarterly 3, 95-110, 1956).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.dual import Dual
from optdesign.objective.base import Objective

_MOST_STEPS = 60
_LENGTHS = 0.5 ** np.arange(10)  # of a step, of which the best is taken
_CLOSED = 1e-6  # a gap that is not worth another step
_SMOOTHING, _COLD, _HOT = 0.1, 1e-7, 1e-2  # the temperature as a share of the gap, and its limits


def restricted_dual(objective: Objective, allowed: AllowedWeights, x: Array, w: Array) -> Dual:
    """A dual that bounds every allowed design, by steps that start from the design `x`, `w`."""
    count = len(allowed.points)
    factors = objective.factors(np.vstack([allowed.points, x]))
    w = np.r_[np.zeros(count), w]
    duals, gap = [], 1.0
    for _ in range(_MOST_STEPS):
        temperature = float(np.clip(_SMOOTHING * gap, _COLD, _HOT))
        tangent = objective.tangent(factors[:, :, w > 0], w[None, w > 0], temperature)
        corner, mean = allowed.maximize(tangent.sensitivity(factors)[0, :count])
        dual = Dual.at(objective, tangent)
        if objective.linearised:  # its sensitivity only guides the steps, and bounds nothing
            mean = allowed.maximize(dual(allowed.points))[1]
        duals.append(replace(dual, height=mean))
        best = max(duals, key=lambda dual: np.fmax(dual.lower, -np.inf))
        gap = tangent.value[0] - best.lower
        if not gap > _CLOSED or clock.is_past_limit():
            break
        trials = w + _LENGTHS[:, None] * (np.r_[corner, np.zeros(len(x))] - w)
        used = trials[-1] > 0
        values = objective.tangent(factors[:, :, used], trials[:, used], temperature).value
        w = trials[values.argmin()]
    return best
