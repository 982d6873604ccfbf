"""The best weights on fixed points: a convex problem, solved by a primal-dual interior method.

Because ℓ(cM) = ℓ(M) − log c, the minimum of ℓ + Σw over w ≥ 0 has Σw = 1, so positivity is the
only constraint. The barrier and the objective's temperature fall together. The barrier keeps M
regular on the way to a singular optimum, and the tangent then tends to the dual solution.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array
from optdesign.objective.scenarios import Objective, State
from optdesign.search.approximate.algebra import factorize, factorize_low_rank
from optdesign.search.context import SearchContext

NUDGE = 1e-2
"""The relative change of temperature by which the drift of the gradient is measured."""


def optimize_weights(
    objective: Objective, factors: Array, w: Array, hot: float, cold: float, context: SearchContext
) -> tuple[Array, State]:
    """Optimise the weights `w (b, n)` of points with `factors`, to within about `cold`."""
    count, temperature = w.shape[1], max(hot, cold)
    blur = min(0.5, np.sqrt(temperature))
    w = (1 - blur) * w / w.sum(1, keepdims=True) + blur / count
    slack = temperature / count / w
    state = objective.state(factors, w, temperature)
    cooling = 0.1 if objective.degenerate else 0.01
    tries = 0
    for _ in range(300):
        context.tick()
        sensitivity = state.sensitivity(factors)
        solve = _newton_solver(objective, state, factors, w, slack * w)
        side = (sensitivity - 1) * w + temperature / count
        move = solve(side)
        decrement, tries = (side * move).sum(1), tries + 1
        centred = (decrement < 0.3 * temperature) & (sensitivity.max(1) < 1 + 30 * temperature)
        if temperature <= cold:
            if tries > 15 or (centred & (sensitivity.max(1) < 1 + cold)).all():
                break
        elif centred.all() or tries > 20:
            colder = max(cold, cooling * temperature)
            if objective.degenerate:  # criterion at where the gradient will be once it is colder
                nudged = objective.state(factors, w, temperature * (1 - NUDGE))
                drift = (nudged.sensitivity(factors) - sensitivity) / NUDGE
                sensitivity = sensitivity + drift * (1 - colder / temperature)
                state = objective.state(factors, w, colder)
            temperature, tries = colder, 0
            side = (sensitivity - 1) * w + temperature / count
            move = solve(side)
        barrier = temperature / count
        length = 0.99 / np.maximum(-move.min(1), 0.99)
        shift = barrier / w - slack * (1 + move)
        slack = slack + shift * 0.99 / np.maximum(-(shift / slack).min(1, keepdims=True), 0.99)
        merit = state.value + w.sum(1) - barrier * np.log(w).sum(1)
        for attempt in range(14):
            trial = w * (1 + length[:, None] * move)
            state = objective.state(factors, trial, temperature)
            reached = state.value + trial.sum(1) - barrier * np.log(trial).sum(1)
            worse = ~(reached <= merit + 1e-14 * (10 + np.abs(merit)))
            if not worse.any():
                break
            length[worse] *= 0.3 if attempt < 12 else 0
        w = trial
        slack = slack.clip(1e-3 * barrier / w, 1e4 * barrier / w)
    return w, state


def _newton_solver(
    objective: Objective, state: State, factors: Array, w: Array, barrier: Array
) -> Callable[[Array], Array]:
    """Factor the Hessian in relative changes of the weights, plus the barrier's diagonal."""
    directions = state, factors, factors * w[:, None, :, None, None] / 2, w
    if (root := objective.hessian_root(*directions)) is not None:
        return factorize_low_rank(barrier, root)
    matrix = objective.hessian(*directions)
    np.einsum("bii->bi", matrix)[...] += barrier
    return factorize(matrix)
