"""The best weights on fixed points: a convex problem, solved by a primal-dual interior method.

Because ℓ(cM) = ℓ(M) − log c, the minimum of ℓ + Σw over w ≥ 0 has Σw = 1, so positivity is the
only constraint. The barrier and the objective's temperature fall together. The barrier keeps M
regular on the way to a singular optimum, and the tangent then tends to the dual solution. See
Nocedal and Wright, Numerical Optimization, chapter 19.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.algebra import factorize, factorize_low_rank
from optdesign.search.context import SearchContext

NUDGE = 1e-2
"""The relative change of temperature by which the drift of the gradient is measured."""

_MOST_STEPS = 300  # Newton steps in all
_MOST_WARM_TRIES = 20  # at one temperature, before it falls all the same
_MOST_COLD_TRIES = 15  # at the last temperature
_MOST_BLUR = 0.5  # the share of the start that is spread evenly, to begin well inside
_SLOW_COOLING = 0.1  # where the tangent turns with the temperature
_FAST_COOLING = 0.01  # where only the barrier does
_CENTRED = 0.3  # Newton's decrement on the central path, in temperatures
_NEARLY_FEASIBLE = 30  # the excess of the sensitivity over 1 there, in temperatures
_ASTRAY = 30  # a last bound that is worse than an earlier one by so many temperatures is dropped
_TO_BOUNDARY = 0.99  # the share of the way to 0 that one step may go
_ROUNDING = 1e-14  # a relative rise of the merit function that is taken for none
_BACKTRACK = 0.3  # shortens a step that fails
_MOST_BACKTRACKS = 12  # then the step is given up
_LEAST_SLACK = 1e-3  # relative to its value on the central path
_MOST_SLACK = 1e4  # likewise


class _Iterate(NamedTuple):
    lower: Array
    """(b,): what its tangent shows of the least log loss on these points."""
    w: Array
    tangent: Tangent


def optimize_weights(
    objective: Objective, factors: Array, w: Array, hot: float, cold: float, context: SearchContext
) -> tuple[Array, Tangent]:
    """Optimise the weights `w (b, n)` of points with `factors`, to within about `cold`."""
    count, temperature = w.shape[1], max(hot, cold)
    blur = min(_MOST_BLUR, np.sqrt(temperature))
    w = (1 - blur) * w / w.sum(1, keepdims=True) + blur / count
    slack = temperature / count / w
    tangent = objective.tangent(factors, w, temperature)
    cooling = _SLOW_COOLING if objective.degenerate else _FAST_COOLING
    tries, best = 0, _Iterate(np.full(len(w), -np.inf), w, tangent)
    latest = best
    for _ in range(_MOST_STEPS):
        context.tick()
        sensitivity = tangent.sensitivity(factors)
        if objective.degenerate:
            latest = _Iterate(tangent.floor - np.log(sensitivity.max(1)), w, tangent)
            best = latest if (latest.lower > best.lower).any() else best
        solve = _newton_solver(objective, tangent, factors, w, slack * w)
        side = (sensitivity - 1) * w + temperature / count
        move = solve(side)
        decrement, tries = (side * move).sum(1), tries + 1
        centred = decrement < _CENTRED * temperature
        centred &= sensitivity.max(1) < 1 + _NEARLY_FEASIBLE * temperature
        if temperature <= cold:
            if tries > _MOST_COLD_TRIES or (centred & (sensitivity.max(1) < 1 + cold)).all():
                break
        elif centred.all() or tries > _MOST_WARM_TRIES:
            colder = max(cold, cooling * temperature)
            if objective.degenerate:  # aim at where the gradient will be once it is colder
                nudged = objective.tangent(factors, w, temperature * (1 - NUDGE))
                drift = (nudged.sensitivity(factors) - sensitivity) / NUDGE
                sensitivity = sensitivity + drift * (1 - colder / temperature)
                tangent = objective.tangent(factors, w, colder)
            temperature, tries = colder, 0
            side = (sensitivity - 1) * w + temperature / count
            move = solve(side)
        barrier = temperature / count
        length = _TO_BOUNDARY / np.maximum(-move.min(1), _TO_BOUNDARY)
        shift = barrier / w - slack * (1 + move)
        steepest = -(shift / slack).min(1, keepdims=True)
        slack = slack + shift * _TO_BOUNDARY / np.maximum(steepest, _TO_BOUNDARY)
        merit = tangent.value + w.sum(1) - barrier * np.log(w).sum(1)
        for attempt in range(_MOST_BACKTRACKS + 2):
            trial = w * (1 + length[:, None] * move)
            tangent = objective.tangent(factors, trial, temperature)
            reached = tangent.value + trial.sum(1) - barrier * np.log(trial).sum(1)
            worse = ~(reached <= merit + _ROUNDING * (10 + np.abs(merit)))
            if not worse.any():
                break
            length[worse] *= _BACKTRACK if attempt < _MOST_BACKTRACKS else 0
        w = trial
        slack = slack.clip(_LEAST_SLACK * barrier / w, _MOST_SLACK * barrier / w)
    # Where eigenvalues meet, Newton's method can crawl when cold, and leave a useless tangent.
    astray = (latest.lower < best.lower - _ASTRAY * cold).all()
    return (best.w, best.tangent) if astray else (w, tangent)


def _newton_solver(
    objective: Objective, tangent: Tangent, factors: Array, w: Array, barrier: Array
) -> Callable[[Array], Array]:
    """Factor the Hessian in relative changes of the weights, plus the barrier's diagonal."""
    directions = tangent, factors, factors * w[:, None, :, None, None] / 2, w
    if (root := objective.hessian_root(*directions)) is not None:
        return factorize_low_rank(barrier, root)
    matrix = objective.hessian(*directions)
    np.einsum("bii->bi", matrix)[...] += barrier
    return factorize(matrix)
