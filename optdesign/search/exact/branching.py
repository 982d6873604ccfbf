"""Branch and bound over all the designs of n runs on a finite list of points.

The method is Welch's (Technometrics 24, 41-48, 1982): a node limits the count at each point, and
the approximate designs within those limits bound it. The open node with the lowest bound comes
first, so that an unfinished search still bounds every design.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import TIED
from optdesign.search.context import SearchContext
from optdesign.search.exact.nodes import MOST_MOVED, Nodes, relax
from optdesign.search.exact.pool import Pool
from optdesign.search.exchange.rules import Runs

_IN_FLIGHT = 150_000  # numbers in the factors of one batch of nodes
_MOST_AT_ONCE = 256
_MOST_HELD = 4e6  # counts of open nodes; beyond, the newest come first, which needs little memory
_ROUNDED = 8  # nodes of a batch whose counts are rounded to designs
# Work is counted in products of numbers. These are the overheads of a batch and of an assessment.
_BATCH_WORK, _OFFER_WORK = 4e6, 1e7
_NODE_WORK = 15_000
_FEW_RUNS = 20  # with more, the rest of the gap seldom closes
_MOST_OVERTIME = 4  # times its work, for a search whose gap halves with each such amount


class Verdict(NamedTuple):
    """The outcome of a search."""

    lowest: float
    """No design that keeps the rules has a lower log loss."""
    nodes: int
    finished: bool


class Tree:
    """Searches the designs on a `pool`, of which the best known has the `log_loss`.

    Parameters
    ----------
    offer
        Is shown designs that seem better, and returns the least true log loss so far.
    """

    def __init__(self, pool: Pool, log_loss: float, offer: Callable[[Runs], float]) -> None:
        self._pool, self._objective = pool, pool.objective
        self._points, self._n = pool.points, pool.n
        self._factors, self._offer, self._best = pool.factors[None], offer, log_loss
        self._clash = None if pool.clash is None else pool.clash.astype(np.float32)
        self._heap: list[tuple[float, int, Array]] = []
        self._stack: list[tuple[float, int, Array]] = []
        self._numbers, self._work = itertools.count(), 0.0

    @property
    def _cutoff(self) -> float:
        return self._best - TIED / 2

    def search(self, start: Runs, work: float, context: SearchContext) -> Verdict:
        """Go on until no node is open, the `work` is done or the time is up."""
        size, objective = len(self._points), self._objective
        most = np.minimum(self._pool.room, self._n)[None]
        counts, tolls = self._pool.counts(start), self._pool.tolls()
        self._open(Nodes(0 * most, most, counts[None], np.array([-np.inf])))
        batch = int(np.clip(_IN_FLIGHT / self._factors.size, 1, _MOST_AT_ONCE))
        moved, scenarios = min(size, MOST_MOVED), self._factors.shape[1]
        each = _NODE_WORK + 2 * objective.size * (self._factors.size + scenarios * moved**2)
        each = (each + 2 * moved**3) * (1 + 4 * objective.nonsmooth_criterion)
        examined, root = 0, -np.inf
        while (nodes := self._next(batch)) is not None:
            lowest = nodes.lowest.min()
            root = lowest if root == -np.inf else root
            overtime = self._work / work
            closing = self._best - lowest < 0.5**overtime * (self._best - root)
            hopeful = closing and self._n <= _FEW_RUNS and overtime < _MOST_OVERTIME
            if (overtime > 1 and not hopeful) or context.expired():
                self._open(nodes)
                break
            examined += len(nodes.lowest)
            nodes, tangents = relax(objective, self._factors, nodes, self._n, self._cutoff, tolls)
            self._work += _BATCH_WORK + each * tangents
            nodes = self._settled(nodes.at(nodes.lowest < self._cutoff))
            self._try(_rounded(nodes.counts[np.argsort(nodes.lowest)[:_ROUNDED]], self._n))
            self._open(self._settled(_children(nodes)))
        bounds = [lowest for lowest, _, _ in (*self._heap[:1], *self._stack)]
        return Verdict(min([self._cutoff, *bounds]), examined, nodes is None)

    def _open(self, nodes: Nodes) -> None:
        parts = np.stack(nodes[:3], axis=1)
        for lowest, part in zip(nodes.lowest.tolist(), parts, strict=True):
            entry = lowest, -next(self._numbers), part.copy()
            if len(self._heap) * len(self._points) < _MOST_HELD:
                heapq.heappush(self._heap, entry)
            else:
                self._stack.append(entry)

    def _next(self, count: int) -> Nodes | None:
        """The next open nodes that may hold a better design."""
        entries: list[tuple[float, int, Array]] = []
        while len(entries) < count and (self._stack or self._heap):
            entry = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if entry[0] < self._cutoff:
                entries.append(entry)
        if not entries:
            return None
        least, most, counts = np.stack([part for _, _, part in entries], axis=1)
        return Nodes(least, most, counts, np.array([lowest for lowest, _, _ in entries]))

    def _settled(self, nodes: Nodes) -> Nodes:
        """Apply the rules to the limits, judge the nodes of one design, and return the rest."""
        least, most, n = nodes.least, nodes.most, self._n
        used = least > 0
        if self._clash is not None:
            most = np.where(used @ self._clash > 0, 0, most)
        if (support := self._pool.rules.support) is not None:
            real = np.arange(len(self._points)) < self._pool.real
            spare = support - (used & real).sum(1, keepdims=True)
            most = np.where((spare > 0) | ((used | ~real) & (spare == 0)), most, 0)
        least, most = self._pool.narrowed(least, most)
        most = np.minimum(most, least + n - least.sum(1, keepdims=True))
        least = np.maximum(least, most + n - most.sum(1, keepdims=True))
        possible = (least <= most).all(1) & (least.sum(1) <= n) & (most.sum(1) >= n)
        single = possible & (least == most).all(1)
        self._try(least[single])
        return Nodes(least, most, nodes.counts, nodes.lowest).at(possible & ~single)

    def _try(self, counts: Array) -> None:
        """Offer those of some designs that keep the rules and seem to beat the best."""
        if not len(counts):
            return
        log_losses = self._objective.quick_log_loss(self._factors, counts / self._n)
        for row in np.argsort(log_losses):
            if not log_losses[row] < self._cutoff:
                break
            if self._pool.allows(counts[row]):
                design = self._pool.runs(counts[row])
                self._best, self._work = self._offer(design), self._work + _OFFER_WORK


def _children(nodes: Nodes) -> Nodes:
    """Split each node at the count that is furthest from a whole number."""
    least, most, counts, lowest = nodes
    fraction = counts - np.floor(counts)
    # Where all counts are whole, the one that stands highest above its limit is held or lowered.
    interest = fraction * (1 - fraction) + 1e-6 * (counts - least) / (1 + counts)
    every, point = np.arange(len(lowest)), np.where(least < most, interest, -1).argmax(1)
    cut = np.clip(np.ceil(counts[every, point]) - 1, least[every, point], most[every, point] - 1)
    fewer, more = most.copy(), least.copy()
    fewer[every, point], more[every, point] = cut, cut + 1
    limits = np.vstack([least, more]), np.vstack([fewer, most])
    return Nodes(*limits, np.tile(counts, (2, 1)), np.tile(lowest, 2))


def _rounded(counts: Array, n: int) -> Array:
    """Round down, and give the runs that are left to the largest remainders."""
    whole = np.floor(counts)
    ranks = np.argsort(np.argsort(whole - counts, axis=1, kind="stable"), axis=1)
    whole += ranks < n - whole.sum(1, keepdims=True)
    return whole[whole.sum(1) == n]
