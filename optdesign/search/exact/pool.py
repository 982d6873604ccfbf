"""The designs on a list of points as rows of counts, for enumeration and for branch and bound.

Where the number of runs is free, a last point with no information and no cost takes up the rest of
the most runs that the budgets could buy.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.context import SearchContext
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Runs

_MOST_ENUMERATED = 200_000  # designs of a small model, which take about a second
_AT_ONCE = 4096  # designs, so that their factors stay in the cache


class Pool:
    """Distinct points with their information, and what the rules say of each."""

    def __init__(self, objective: Objective, admissible: Admissible, points: Array) -> None:
        self.rules, self._admissible = admissible.rules, admissible
        self.points = np.unique(points + 0.0, axis=0)
        self.factors, self.real = objective.factors(self.points)[0], len(self.points)
        self.n = admissible.n or 0
        if admissible.n is None:
            assert admissible.allocation is not None
            self.n = int(1 / admissible.allocation.costs(self.points).min(0).max() + SLACK)
            self.points = np.vstack([self.points, self.points[0] * np.nan])
            self.factors = np.concatenate([self.factors, 0 * self.factors[:, :1]], axis=1)
        self.objective = objective.per(self.n)
        self.offset = float(np.log(self.n)) if admissible.has_budget else 0.0
        """By how much a log loss here exceeds that of the problem."""
        self.room, self._loads = admissible.room(self.points, self.n), admissible.loads(self.points)
        self.clash = self.rules.clash(self.points, self.points) if self.rules.spaced else None

    def tolls(self) -> tuple[Array, float]:
        """What multipliers take from the sensitivity at each point, and give back in all."""
        multipliers, limits = self._admissible.multipliers, self._admissible.limits
        return self.n * self._loads @ multipliers, float(multipliers @ limits)

    def narrowed(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Limits (b, points) on the counts, less what the linear limits exclude."""
        for row, limit in zip(self._loads.T, self._admissible.limits, strict=True):
            spare = (limit - np.where(row > 0, least, most) @ row)[:, None]
            least, most = within_reach(least, most, row, spare)
        return least, most

    def allows(self, counts: Array) -> bool:
        """Whether one row of counts keeps the rules."""
        return self._admissible.allows(self.runs(counts))

    def counts(self, design: Runs) -> Array:
        """Write a design whose points are in the pool as a row of counts."""
        rows = {point.tobytes(): row for row, point in enumerate(self.points)}
        counts = np.zeros(len(self.points))
        counts[[rows[point.tobytes()] for point in design.x + 0.0]] = design.counts
        counts[-1] += self.n - counts.sum()
        return counts

    def runs(self, counts: Array) -> Runs:
        """Read one row of counts."""
        used = np.flatnonzero(counts[: self.real] > 0)
        return Runs(self.points[used], counts[used])


def within_reach(least: Array, most: Array, loads: Array, spare: Array) -> tuple[Array, Array]:
    """Narrow the limits of counts whose sum of `loads` may rise only by `spare` above its least."""
    reach = np.floor(np.nan_to_num(spare / np.abs(loads), nan=np.inf) + SLACK)
    raised = np.where(loads < 0, np.maximum(least, most - reach), least)
    return raised, np.where(loads > 0, np.minimum(most, least + reach), most)


def can_enumerate(objective: Objective, points: int, n: int) -> bool:
    """Whether every design of n runs on so many points can be examined in about a second."""
    if min(points - 1, n) > 25:
        return False
    each = max(1, objective.theta.shape[1] * objective.size**2 / 32)
    return math.comb(points + n - 1, n) * each <= _MOST_ENUMERATED


def enumerate_designs(pool: Pool, context: SearchContext, keep: int) -> list[Runs]:
    """The best designs of all that keep the `Rules` and estimate the target."""
    size, n, objective = len(pool.points), pool.n, pool.objective
    if n < size:
        used = np.array(list(itertools.combinations_with_replacement(range(size), n)))
        counts = np.ones(used.shape)
    else:  # stars and bars
        bars = np.array(list(itertools.combinations(range(n + size - 1), size - 1)), ndmin=2)
        counts = np.diff(bars, prepend=-1, append=n + size - 1) - 1.0
        used = np.broadcast_to(np.arange(size), counts.shape)
    log_losses = np.full(len(used), np.inf)
    for first in range(0, len(used), _AT_ONCE):
        context.tick()
        rows = np.arange(first, min(first + _AT_ONCE, len(used)))
        if pool.rules.any:
            rows = rows[pool.rules.breaches(pool.points[used[rows]], counts[rows]) == 0]
        if len(rows):
            factors = pool.factors[:, used[rows]].swapaxes(0, 1)
            log_losses[rows] = objective.rank(factors, counts[rows] / n, EXCHANGE_RIDGE)
    # The ridge only lowers a log loss, so the exact best is among the first few of this order.
    order = np.argsort(log_losses, kind="stable")[: np.isfinite(log_losses).sum()]
    exact = np.empty(0)
    while len(exact) < len(order) and not exact.min(initial=np.inf) < log_losses[order[len(exact)]]:
        rows = order[len(exact) : len(exact) + min(2 * keep + len(exact), _AT_ONCE // 4)]
        factors = pool.factors[:, used[rows]].swapaxes(0, 1)
        exact = np.r_[exact, objective.quick_log_loss(factors, counts[rows] / n)]
    best = order[np.argsort(exact, kind="stable")[:keep]]
    return [Runs.of(pool.points[used[row]], counts[row]) for row in best]
