"""A swarm under rules on the weights: a penalty steers it, and its weights are then solved for.

The penalty begins with a step, so that a design within the rules beats those just outside. No swarm
meets an equality to the last digit, so the penalty alone would not keep the rules.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.approximate.restricted_weights import Restrictions
from optdesign.search.solver import Solver

_STEEPNESS = 30.0  # and the step; a log loss seldom gains as much from a breach
_MOST_ROUNDS = 25  # in which the weights meet the worst cases that their assessment has shown


def penalty_of(rules: Restrictions, x: Array, w: Array) -> Array:
    """What is added to the log losses of designs `x (b, n, k)`, `w (b, n)` that break the rules."""
    excess = rules.allocation.excess(x, w)
    for each in rules.efficiencies:
        objective = each.working_set().objective
        log_losses = objective.rank(objective.factors(x), w, EXCHANGE_RIDGE)
        excess += np.maximum(log_losses - each.safe, 0)
    return _STEEPNESS * (excess + (excess > 0))


def reweighted(solver: Solver, x: Array, w: Array) -> tuple[Array, Array] | None:
    """The best weights within the rules on a swarm's points; None if none are found.

    Where no such weights exist, points are added, as at `x == 0.5` on an interval.
    """
    assert solver.restrictions is not None
    allocation, weights = solver.restrictions.allocation, solver.weights()
    points = x if allocation.is_possible(x) else np.vstack([x, allocation.examples[0]])
    best, least = None, np.inf
    for _ in range(_MOST_ROUNDS):
        x, w = weights.cleaned(*weights.salvaged(points, w)[:2])
        believed = weights.objective.log_loss(x[None], w[None])[0]
        log_loss, penalty = solver.assess(x, w).log_loss, weights.penalty(x, w, thorough=True)
        if not penalty and log_loss < least:
            best, least = (x, w), log_loss
        if not penalty and (log_loss < believed + weights.precision or solver.context.expired()):
            break
    return best
