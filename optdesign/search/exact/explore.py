"""Many good designs on a pool: by enumeration where that is cheap, else by iterated tabu search.

Between walks a few runs are moved at random, as in iterated local search (Lourenço, Martin and
Stützle, Handbook of Metaheuristics, 2003).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import spread
from optdesign.search.context import SearchContext
from optdesign.search.exact.exchange import TIED_DIGITS, Pool
from optdesign.search.exact.rules import Runs

_WALK = 30  # steps of one tabu search
_MOST_ENUMERATED = 200_000
_FULL_RANK = 10  # how much dearer an exchange is where one run has information on every parameter
_EFFORT = 8e7  # scores computed in one exploration, roughly


def can_enumerate(pool: Pool) -> bool:
    """Whether every design on the pool can be examined in about a second."""
    size, scenarios = len(pool.points), len(pool.factors)
    if min(size - 1, pool.n) > 25:
        return False
    designs = math.comb(size + pool.n - 1, pool.n)
    return designs * max(1, scenarios * pool.factors.shape[-1] ** 2 / 32) <= _MOST_ENUMERATED


def enumerate_designs(pool: Pool, context: SearchContext, keep: int) -> list[Runs]:
    """The best designs of all that keep the rules and estimate the target."""
    size, n = len(pool.points), pool.n
    if n < size:
        used = np.array(list(itertools.combinations_with_replacement(range(size), n)))
        counts = np.ones(used.shape)
    else:  # stars and bars
        bars = np.array(list(itertools.combinations(range(n + size - 1), size - 1)), ndmin=2)
        counts = np.diff(bars, prepend=-1, append=n + size - 1) - 1.0
        used = np.broadcast_to(np.arange(size), counts.shape)
    log_losses = np.full(len(used), np.inf)
    for first in range(0, len(used), 4096):
        context.tick()
        rows = np.arange(first, min(first + 4096, len(used)))
        if pool.rules.any:
            rows = rows[pool.rules.breaches(pool.points[used[rows]], counts[rows]) == 0]
        if len(rows):
            log_losses[rows] = pool.log_losses(used[rows], counts[rows])
    # The ridge only lowers a log loss, so the exact best is found among the first of this order.
    order, exact = (
        np.argsort(log_losses, kind="stable")[: np.isfinite(log_losses).sum()],
        np.empty(0),
    )
    while len(exact) < len(order) and not exact.min(initial=np.inf) < log_losses[order[len(exact)]]:
        rows = order[len(exact) : len(exact) + 1024]
        factors = pool.factors[:, used[rows]].swapaxes(0, 1)
        exact = np.r_[exact, pool.objective.quick_log_loss(factors, counts[rows] / n)]
    best = order[np.argsort(exact, kind="stable")[:keep]]
    return [Runs.of(pool.points[used[row]], counts[row]) for row in best]


def explore(
    pool: Pool,
    starts: Sequence[Runs],
    appeal: Array,
    effort: float,
    context: SearchContext,
    keep: int,
) -> list[Runs]:
    """Run chains of exchanges from the starts and from random designs."""
    width = min(pool.n, max([len(s.counts) + 4 for s in starts], default=pool.n))
    size, factors = pool.factors.shape[-1], pool.points.shape[1]
    step = width * pool.factors[..., 0].size * (1 + size / 30) + 12_000
    if pool.objective.nonsmooth_criterion:
        step += 4000 * len(pool.factors) * size
    if pool.factors.shape[-2] >= size > 1:  # no formula of low rank scores an exchange
        effort /= _FULL_RANK
    # Few parameters leave few local optima, and so do many runs to a point.
    enough = 60 * size * factors if pool.n < 10 * width else 12 * size
    descents = np.clip(effort * _EFFORT / (6 * step), 16, max(effort * enough, 16))
    streams = 2 if descents > 100 else 4
    chains = int(np.clip(np.sqrt(descents) * 1.5 / streams, 1, 24))
    rounds = max(2, int(descents / (chains * streams)))
    given = pool.counts(starts)
    jobs = [
        (pool, given[stream::streams][:chains], appeal, chains, rounds, context.branch())
        for stream in range(streams)
    ]
    found: dict[float, Array] = {}
    for archive in spread(_chains, jobs, context.n_jobs):
        found = archive | found
    return [pool.runs(found[log_loss]) for log_loss in sorted(found)[:keep]]


def _chains(
    pool: Pool, given: Array, appeal: Array, chains: int, rounds: int, context: SearchContext
) -> dict[float, Array]:
    """Tabu searches between random moves; returns the local optima by their log losses."""
    rng = context.rng
    archive: dict[float, Array] = {}
    empty: Array = np.zeros((chains - len(given), len(appeal)))
    if len(given) and pool.n > 10 * (given[0] > 0).sum():  # so many runs follow the rounding
        empty = _perturbed(pool, given[rng.integers(len(given), size=len(empty))], rng)
    counts = np.vstack([given, pool.fill(empty, appeal, rng)])
    counts = counts[counts.sum(1) == pool.n]
    if not len(counts):
        return {}
    with context.interruptible():
        counts, log_losses = pool.exchange(counts, context)
        archive.update(zip(log_losses.round(TIED_DIGITS).tolist(), counts, strict=True))
        for _ in range(max(1, rounds * 6 // (_WALK + 4))):
            trials = pool.fill(_perturbed(pool, counts, rng), appeal, rng)
            trials = np.where(trials.sum(1, keepdims=True) == pool.n, trials, counts)
            counts, valleys = pool.tabu_search(trials, _WALK, context)
            valleys, log_losses = pool.exchange(valleys, context)
            archive.update(zip(log_losses.round(TIED_DIGITS).tolist(), valleys, strict=True))
    return {log_loss: archive[log_loss] for log_loss in sorted(archive)[:200]}


def _perturbed(pool: Pool, counts: Array, rng: np.random.Generator) -> Array:
    """Take a run from each of a few random points; under a limited support, all their runs."""
    keys = np.where(counts > 0, rng.random(counts.shape), 2)
    most = int(np.clip((counts > 0).sum(1).max(initial=0) // 3 + 1, 2, 8))
    cut = np.minimum(rng.integers(1, most + 1, size=len(counts)), counts.shape[1] - 1)
    limit = np.take_along_axis(np.sort(keys, axis=1), cut[:, None], 1)
    return counts - ((keys <= limit) & (counts > 0)) * (1 if pool.rules.support is None else counts)
