"""A lower bound that knows that runs cannot pile up.

A design that keeps the rules cannot put all its weight on the peak of a dual's d(x). The largest
*mean* of d over an allowed design takes the place of max d, and Frank-Wolfe steps toward those
designs improve the dual. This is done where that largest mean can be computed: on a finite region,
and on a single interval.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.dual import lowest_log_loss
from optdesign.objective.scenarios import Objective
from optdesign.search.exact.rules import Rules, Runs

_STEPS = 60
_LENGTHS = 0.5 ** np.arange(10)


def restricted_lowest(objective: Objective, rules: Rules, design: Runs) -> float:
    """No design of this size that keeps the rules has a lower log loss; −inf if nothing is known."""
    whitened = objective.losses.whitened
    on_region, n = whitened.on_region, int(design.counts.sum())
    interval = (
        len(on_region.space.names) == 1 and on_region.grid.dense and bool(on_region.grid.meshes)
    )
    if not rules.any or not rules.asked or not (interval or on_region.grid.complete):
        return -np.inf
    points = np.unique(on_region.grid.points, axis=0)
    if interval:
        fine = np.linspace(0, 1, 10 * len(points))[:, None]
        points = np.unique(on_region.grid.place(fine), axis=0)
    ordered = len(rules.axes) == 1 and n * rules.cap * len(points) < 2e6
    if whitened.theta.size * len(points) > 3e6 or (interval and not ordered):
        return -np.inf
    if ordered:
        points = points[np.argsort(points[:, rules.axes[0]], kind="stable")]
    factors = whitened.factors(np.vstack([points, design.x]))
    w = np.r_[np.zeros(len(points)), design.w]
    lowest, gap = -np.inf, 1.0
    for _ in range(_STEPS):
        temperature = float(np.clip(0.1 * gap, 1e-7, 1e-2))
        state = objective.state(factors[:, :, w > 0], w[None, w > 0], temperature)
        heights = state.sensitivity(factors)[0, : len(points)]
        if ordered:
            counts, total = _best_spaced(points[:, rules.axes[0]], heights, rules, n, interval)
        else:
            counts, total = _best_capped(heights, rules.room(points), n)
        lowest = max(lowest, lowest_log_loss(state.floor[0], total / n, whitened.noise).item())
        gap = state.value[0] - lowest
        if not gap > 1e-6:
            break
        trials = w + _LENGTHS[:, None] * (np.r_[counts / n, 0 * design.w] - w)
        used = trials[-1] > 0
        w = trials[
            objective.state(factors[:, :, used], trials[:, used], temperature).value.argmin()
        ]
    return lowest


def _best_capped(heights: Array, room: Array, n: int) -> tuple[Array, float]:
    order = np.argsort(-heights, kind="stable")
    counts = np.zeros(len(heights))
    counts[order] = np.diff(np.minimum(np.cumsum(room[order]), n), prepend=0)
    return counts, float(counts @ heights)


def _best_spaced(
    position: Array, heights: Array, rules: Rules, n: int, interval: bool
) -> tuple[Array, float]:
    """Dynamic programming along the spaced factor.

    On an interval a run may lie anywhere in a cell of the mesh, so each cell counts at more than
    its highest end, and two cells are apart if their far ends are.
    """
    left = right = position
    if interval:
        left, right = position[:-1], position[1:]
        slopes = np.diff(heights) / np.diff(position)
        turn = np.abs(np.diff(slopes, prepend=slopes[0], append=slopes[-1]))
        heights = (
            np.maximum(heights[:-1], heights[1:]) + (turn[:-1] + turn[1:]) * (right - left) / 2
        )
    before = np.searchsorted(left, right - rules.gaps[0] * (1 - 1e-9), side="right")
    cap = int(min(rules.cap, n))
    best = np.full((n + 1, len(heights) + 1), -np.inf)  # of so many runs in the first cells
    best[0] = 0
    options = np.arange(1, cap + 1)[:, None]

    def ending_in(runs: int) -> Array:
        last = options[:runs]
        return best[runs - last, before] + last * heights

    for runs in range(1, n + 1):
        best[runs, 1:] = np.maximum.accumulate(ending_in(runs).max(0))
    counts, runs, limit = np.zeros(len(position)), n, len(heights)
    while runs and limit:
        totals = ending_in(runs)[:, :limit]
        last, cell = np.unravel_index(np.argmax(totals), totals.shape)
        counts[cell] += last + 1
        runs, limit = runs - int(last) - 1, int(before[cell])
    return counts, float(best[n, -1])
