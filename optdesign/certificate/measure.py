"""The least favourable measure of a given design, chosen by a linear program.

For any measure μ on the scenarios, the best worst-case log loss is at least
Σ μⱼ ℓⱼ − (maxₓ Σ μⱼ dⱼ(x) − 1) (Wong, Biometrika 79, 611-619, 1992). The program maximises that
over μ, on a set of points x that gains the peaks of each solution: Kelley's cutting planes.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual, least_temperature
from optdesign.objective.aggregators import Hedged, Worst
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import ScenarioObjective
from optdesign.region.peaks import PeakFinder

_MOST_ROUNDS = 25  # of cutting planes; the dual is valid after any number
_SOLVED = 1e-7  # the relative excess of the true peak over the program's, at which it is done
_MOST_COST, _MOST_SENSITIVITY = 1e6, 1e12  # larger coefficients would upset the program


def least_favourable_dual(
    losses: ScenarioLosses, aggregator: Worst | Hedged, x: Array, w: Array, finder: PeakFinder
) -> Dual:
    """The tangent at a design, under the measure that bounds it best; not yet searched."""
    objective, whitened = ScenarioObjective(losses, aggregator), losses.whitened
    tangent = objective.tangent(objective.factors(x), w[None], least_temperature(objective))
    count = len(aggregator.offsets)
    worst_weight = tangent.measure[0, :count].sum()
    excess = tangent.expansion.floor[0, :count] - aggregator.offsets
    costs = np.r_[worst_weight * np.minimum(excess.max() - excess, _MOST_COST), 1]
    sides = (tangent.inverse_root @ tangent.expansion.root)[0]
    made = 0.0
    if whitened.existing is not None:
        made = np.square(whitened.existing[0] @ sides).sum((1, 2))[:, None]
    points = np.vstack([x, whitened.reference])
    for _ in range(_MOST_ROUNDS):
        each = np.square(objective.factors(points)[0] @ sides[:, None]).sum((2, 3)) + made
        from_worst = worst_weight * np.minimum(each[:count].T, _MOST_SENSITIVITY)
        from_best_case = tangent.measure[0, count:] @ each[count:]
        below_peak = np.column_stack([from_worst, -np.ones(len(points))])
        program = linprog(costs, below_peak, -from_best_case, [[1] * count + [0]], [1])
        solved = program.success
        measure = np.maximum(program.x[:-1], 0) if solved else 1.0 * (excess == excess.max())
        chosen = ScenarioObjective(losses, aggregator.under(measure / measure.sum()))
        dual = Dual.at_design(chosen, x, w)
        _, peaks, heights = dual.searched(finder, x, thorough=False)
        if not solved or heights[0] < program.x[-1] * (1 + _SOLVED):
            break
        points = np.vstack([points, peaks])
    return dual
