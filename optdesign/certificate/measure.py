"""The least favourable measure of a given design, chosen by a linear program.

For any measure μ on the scenarios, the best worst-case log loss is at least
Σ μⱼ levelⱼ − (maxₓ Σ μⱼ dⱼ(x) − 1). The program maximises that over μ, on a set of points x
that gains the peaks of each solution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.objective.aggregators import Hedged, Worst
from optdesign.objective.scenarios import Objective
from optdesign.region.peaks import PeakFinder

_COLD = 1e-8


def own_dual(objective: Objective, x: Array, w: Array, finder: PeakFinder) -> Dual:
    """The tangent at a design, under the measure that bounds it best; not yet searched."""
    whitened, aggregator = objective.losses.whitened, objective.aggregator
    factors = whitened.factors(x)
    temperature = 1e-6 if objective.losses.function.nonsmooth else _COLD
    state = objective.state(factors, w[None], temperature)
    worst = aggregator.worst if isinstance(aggregator, Hedged) else aggregator
    if not isinstance(worst, Worst) or not worst.degenerate:
        return Dual.at(objective, state)
    count = len(worst.offsets)
    worst_weight = state.aggregate.measure[0, :count].sum()
    log_losses = state.expansion.floor[0, :count] - worst.offsets
    sides = (state.inverse_root @ state.expansion.root)[0]
    made = (
        0.0 if whitened.made is None else np.square(whitened.made[0] @ sides).sum((1, 2))[:, None]
    )
    points = np.vstack([x, whitened.reference])
    for _ in range(25):
        each = np.square(whitened.factors(points)[0] @ sides[:, None]).sum((2, 3)) + made
        from_best_case = state.aggregate.measure[0, count:] @ each[count:]
        program = linprog(
            np.r_[worst_weight * np.minimum(log_losses.max() - log_losses, 1e6), 1],
            np.column_stack(
                [worst_weight * np.minimum(each[:count].T, 1e12), -np.ones(len(points))]
            ),
            -from_best_case,
            [[1] * count + [0]],
            [1],
        )
        measure = (
            np.maximum(program.x[:-1], 0)
            if program.success
            else 1.0 * (log_losses == log_losses.max())
        )
        chosen = replace(worst, measure=measure / measure.sum())
        fixed = replace(aggregator, worst=chosen) if isinstance(aggregator, Hedged) else chosen
        dual = Dual.at(
            objective, replace(objective, aggregator=fixed).state(factors, w[None], temperature)
        )
        _, peaks, heights = dual.searched(finder, x, thorough=False)
        if not program.success or heights[0] < program.x[-1] * (1 + 1e-7):
            break
        points = np.vstack([points, peaks])
    return dual
