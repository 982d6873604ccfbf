"""The convex relaxation at a batch of nodes, in each of which the counts lie between two limits.

A tangent bounds all the designs of a node by the largest mean of its sensitivity over them. That
holds at any tangent, so the few Newton steps here only make the bound tighter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.certificate.allowed import fullest
from optdesign.certificate.dual import NOISE_ALLOWANCE
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.algebra import bounded_step
from optdesign.search.exact.pool import within_reach

MOST_MOVED = 48
"""The counts that one Newton step may change."""

_LEAST_STEPS, _MOST_STEPS = 2, 7
_SMOOTHING = {False: 1e-7, True: 3e-3}  # the temperature, by whether there is a maximum
_NEARLY_SINGULAR = 50  # a sensitivity at which Newton's method would only creep
_RESCUE = 0.3  # runs that are then added at each of the most sensitive points
_STIFFNESS = 1e3  # of the total, relative to a count
_DAMPING = 1e-6  # relative to the mean curvature
_FULL_STEP = 0.4  # Newton's decrement, below which a step is not shortened
_OFF_A_LIMIT = 1e-9  # in runs; a count that is nearer to its limit differs from it by rounding


class Nodes(NamedTuple):
    """Each row is a node: the limits of its counts, fractional counts between them, and a bound."""

    least: Array
    most: Array
    counts: Array
    lowest: Array

    def at(self, rows: Mask | Array | slice) -> Nodes:
        """Some of the nodes."""
        return Nodes(*(part[rows] for part in self))  # type: ignore[index]


def relax(
    objective: Objective,
    factors: Array,
    nodes: Nodes,
    n: int,
    cutoff: float,
    tolls: tuple[Array, float],
) -> tuple[Nodes, int]:
    """Raise the bounds, and narrow the limits to the designs that may lie below `cutoff`.

    The `tolls` of a pool bring further rules in, by Lagrange's relaxation.
    Also tell how many tangents that took.
    """
    least, most, counts, lowest = (part.copy() for part in nodes)
    live, tangents = np.arange(len(lowest)), 0
    temperature = _SMOOTHING[objective.nonsmooth]
    for step in range(_MOST_STEPS + 1):
        here = _within(counts[live], least[live], most[live], n)
        tangent = objective.tangent(factors, here / n, temperature)
        values, tangents = np.nan_to_num(tangent.sensitivity(factors)), tangents + len(live)
        values, value = values - tolls[0], tangent.value + here @ tolls[0] / n - tolls[1]
        floor = tangent.floor - NOISE_ALLOWANCE * objective.noise
        corner = fullest(values, least[live], most[live], n)
        constant = tolls[1] + tangent.held * tangent.constant
        total = np.maximum((corner * values).sum(1) + n * constant, 1e-300)
        lowest[live] = np.fmax(lowest[live], floor - np.log(total / n))
        slack = total - n * np.exp(floor - cutoff)
        least[live], most[live] = _narrowed(values, corner, least[live], most[live], slack)
        counts[live] = here
        going = (lowest[live] < cutoff) & ((value > cutoff) | (step < _LEAST_STEPS))
        if step == _MOST_STEPS or not going.any():
            break
        moves = _newton(objective, tangent, factors, values, here, least[live], most[live], n)
        counts[live[going]] += moves[going]
        live = live[going]
    return Nodes(least, most, counts.clip(least, most), lowest), tangents


def _within(counts: Array, least: Array, most: Array, n: int) -> Array:
    """Counts between the limits that add up to n; points in use take up the difference."""
    counts = counts.clip(least, most)
    for preferred in (counts > 0, True):
        missing = n - counts.sum(1, keepdims=True)
        room = np.where(missing > 0, most - counts, counts - least) * preferred
        share = missing / np.maximum(room.sum(1, keepdims=True), 1e-300)
        counts = counts + room * share.clip(-1, 1)
    return counts.clip(least, most)


def _narrowed(
    values: Array, corner: Array, least: Array, most: Array, slack: Array
) -> tuple[Array, Array]:
    """A count can leave the `corner` only as far as the `slack` in the sum of values allows."""
    marginal = np.where(corner > least, values, np.inf).min(1, keepdims=True)
    excess = values - np.where(marginal < np.inf, marginal, values.max(1, keepdims=True))
    return within_reach(least, most, -excess, slack[:, None].clip(0))


def _newton(
    objective: Objective,
    tangent: Tangent,
    factors: Array,
    values: Array,
    counts: Array,
    least: Array,
    most: Array,
    n: int,
) -> Array:
    """A damped step for each node, in the counts that are free or that press to be."""
    above, below = counts > least + _OFF_A_LIMIT, counts < most - _OFF_A_LIMIT
    shares = np.where(above, counts - least, 0) * np.where(below, 1, _OFF_A_LIMIT) + 1e-300
    gains = values - ((shares * values).sum(1) / shares.sum(1))[:, None]
    urgency = np.where(above & below, 1 + np.abs(gains), np.maximum(gains * below, -gains * above))
    chosen = np.argsort(-urgency, axis=1)[:, : min(MOST_MOVED, max((urgency > 0).sum(1).max(), 1))]

    def of(array: Array) -> Array:
        return np.take_along_axis(array, chosen, 1)

    rows = factors[0][:, chosen].swapaxes(0, 1)
    hessian = objective.hessian(tangent, rows, rows / 2, np.ones(chosen.shape))
    hessian = np.nan_to_num(hessian).clip(-1e100, 1e100)
    typical = np.abs(np.einsum("bii->b", hessian))[:, None, None] / chosen.shape[1] + _DAMPING
    hessian = hessian + typical * (_STIFFNESS + _DAMPING * np.eye(chosen.shape[1]))
    low, high = np.minimum(of(least - counts), 0) / n, np.maximum(of(most - counts), 0) / n
    step, gain = bounded_step(hessian, -of(gains), low, high, of(urgency) <= 0)
    decrement = np.sqrt(2 * objective.size * np.abs(gain))
    step = np.nan_to_num(step * np.where(decrement < _FULL_STEP, 1, 1 / (1 + decrement))[:, None])
    moves = np.zeros(counts.shape)
    np.put_along_axis(moves, chosen, n * step, 1)
    starved = np.where(below, values, 0)
    threshold = np.sort(starved, axis=1)[:, -min(objective.size, starved.shape[1]), None]
    rescue = _RESCUE * (starved >= np.maximum(threshold, _NEARLY_SINGULAR))
    return np.where(rescue.any(1, keepdims=True), rescue, moves)
