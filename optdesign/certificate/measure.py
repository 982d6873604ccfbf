"""The least favourable measure of a given design, chosen by a linear program.

For any measure μ on the scenarios, the best worst-case level is at least
Σ μⱼ levelⱼ − (maxₓ Σ μⱼ dⱼ(x) − 1). The program maximises that over μ, on a set of points x
that gains the peaks of each solution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from optdesign.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.certificate.peaks import Scout
from optdesign.information.blend import Hedged, Worst
from optdesign.information.objective import Objective

_COLD = 1e-8


def own_dual(objective: Objective, x: Array, w: Array, scout: Scout) -> Dual:
    """The tangent at a design, under the measure that bounds it best; not yet searched."""
    frame, blend = objective.scene.frame, objective.blend
    factors = frame.factors(x)
    temperature = 1e-6 if objective.scene.target.creased else _COLD
    state = objective.state(factors, w[None], temperature)
    worst = blend.worst if isinstance(blend, Hedged) else blend
    if not isinstance(worst, Worst) or not worst.rough:
        return Dual.at(objective, state)
    count = len(worst.offsets)
    gloom = state.blended.measure[0, :count].sum()
    levels = state.expansion.floor[0, :count] - worst.offsets
    sides = (state.inverse_root @ state.expansion.root)[0]
    made = 0.0 if frame.made is None else np.square(frame.made[0] @ sides).sum((1, 2))[:, None]
    points = np.vstack([x, frame.reference])
    for _ in range(25):
        each = np.square(frame.factors(points)[0] @ sides[:, None]).sum((2, 3)) + made
        hoped = state.blended.measure[0, count:] @ each[count:]
        program = linprog(
            np.r_[gloom * np.minimum(levels.max() - levels, 1e6), 1],
            np.column_stack([gloom * np.minimum(each[:count].T, 1e12), -np.ones(len(points))]),
            -hoped,
            [[1] * count + [0]],
            [1],
        )
        measure = (
            np.maximum(program.x[:-1], 0) if program.success else 1.0 * (levels == levels.max())
        )
        chosen = replace(worst, measure=measure / measure.sum())
        fixed = replace(blend, worst=chosen) if isinstance(blend, Hedged) else chosen
        dual = Dual.at(
            objective, replace(objective, blend=fixed).state(factors, w[None], temperature)
        )
        _, peaks, heights = dual.searched(scout, x, thorough=False)
        if not program.success or heights[0] < program.x[-1] * (1 + 1e-7):
            break
        points = np.vstack([points, peaks])
    return dual
