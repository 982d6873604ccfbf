"""Whole numbers near given amounts, within linear limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from optdesign._util import clock
from optdesign._util.arrays import Array, Index

SLACK = 1e-9
"""In runs, or in parts of a budget: so that 3 runs of 30 count as a share of 0.1."""

INFEASIBLE = 2
"""The one status of SciPy's `linprog` and `milp` which says that no solution exists."""

_MOST_NODES, _MOST_NODES_FOR_ANY = 5000, 50_000  # of the integer program; seconds of work
_LEAST_SECONDS = 0.1  # for it at the end of a time limit; a small one takes a tenth of that
# HiGHS lets a count or a limit be off by 1e-6. A limit that its counts break is drawn in by these
# margins in turn, in runs, since the errors of many counts may add up.
_MARGINS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_FOR_A_ZERO = 0.05  # runs that are added to an amount before a deviation is divided by it


class Undecided(Exception):
    """No whole numbers were found that keep the limits, but some may exist."""


class Quotas(NamedTuple):
    """Limits on the runs at m points."""

    members: Array
    """(shares, m): 1 where a run counts toward a share."""
    low: Array
    high: Array
    costs: Array
    """(budgets, m): each row times the runs is at most 1."""
    caps: Array
    """The largest share at each point."""
    made: Array | float = 0.0
    """(shares,): the existing runs that each share counts beside the new ones."""
    inside: Array | float = 0.0
    """Those of them at which its condition holds."""

    def spare(self) -> tuple[Array, Array]:
        """By how many runs the existing ones lie above each least share, and below each largest."""
        return self.inside - self.low * self.made, self.high * self.made - self.inside

    def of_new(self, runs: Array | float) -> tuple[Array, Array]:
        """The least and the largest shares (..., shares) of so many new `runs` (..., 1).

        Where no runs can keep a limit, the least is above 1 or the largest below 0.
        """
        if not np.any(self.made):
            return self.low, self.high

        def moved(limit: Array) -> Array:
            wanted = limit * (runs + self.made) - self.inside
            wanted = np.where(np.abs(wanted - wanted.round()) < SLACK, wanted.round(), wanted)
            return np.where(self.made, wanted / runs, limit)

        return np.maximum(moved(self.low), 0), np.minimum(moved(self.high), 1)

    def capped_rows(self) -> Array:
        """A matrix whose product with the runs is at most 0 within the caps, whatever their sum."""
        capped = np.flatnonzero(self.caps < 1)
        return (capped[:, None] == np.arange(len(self.caps))) - self.caps[capped, None]

    def rows(self) -> tuple[Array, Array]:
        """A matrix whose product with the runs is at most the limits, for shares and budgets."""
        below, above = self.low[:, None] - self.members, self.members - self.high[:, None]
        shares = np.vstack([below[self.low > 0], above[self.high < 1]])
        over, under = self.spare()
        limits = np.r_[over[self.low > 0], under[self.high < 1], np.ones(len(self.costs))]
        return np.vstack([shares, self.costs]), limits

    def excess(self, counts: Array) -> Array:
        """By how much designs (..., m) break the limits, in all; 0 if they keep them."""
        rows, limits = self.rows()
        over = np.maximum(counts @ rows.T - limits - SLACK, 0).sum(-1)
        room = self.caps * counts.sum(-1, keepdims=True)
        return over + np.maximum(counts - room - SLACK, 0).sum(-1)


def round_in_turn(amounts: Array, keys: Array) -> Array:
    """Round the running total, with the amounts (m,) sorted by their `keys (·, m)`.

    Amounts with like keys then keep their sum, however small each is. This is systematic sampling
    (Madow, Annals of Mathematical Statistics 20, 333-354, 1949).
    """
    order, counts = np.lexsort(keys), np.empty(len(amounts))
    counts[order] = np.diff(np.floor(np.cumsum(amounts[order]) + 0.5), prepend=0)
    return counts


def apportion(weights: Array, n: int) -> Index:
    """Round weights to `n` runs efficiently (Pukelsheim and Rieder, Biometrika 79, 1992)."""
    counts = np.ceil((n - len(weights) / 2) * weights).astype(np.int64).clip(min=1)
    while (excess := counts.sum() - n) != 0:
        if excess < 0:
            counts[np.argmin(counts / weights)] += 1
        else:
            counts[np.lexsort((weights, -(counts - 1) / weights))[0]] -= 1
    return counts


def apportion_within(
    amounts: Array, quotas: Quotas, n: int | None, most: Array | None = None, least: int = 0
) -> Array | None:
    """Counts near `amounts` that keep the quotas and add up to n, if that is given.

    None means that there are no such counts. Where that cannot be settled, `Undecided` is raised.
    """
    most = np.full(len(amounts), np.inf) if most is None else most
    if n is not None:
        most = np.minimum(most, np.floor(quotas.caps * n + SLACK))
        counts = np.minimum(np.floor(amounts + SLACK), most)
        order = np.argsort(np.where(counts < most, counts - amounts, np.inf), kind="stable")
        counts[order[: max(n - int(counts.sum()), 0)]] += 1
        fits = counts.sum() == n and ((least <= counts) & (counts <= most)).all()
        if fits and not quotas.excess(counts):
            return counts
    if (most < least).any() or most.sum() < (n or 1) or quotas.caps.sum() < 1 - SLACK * len(most):
        return None
    rows, limits = _inequalities(quotas, n)
    margins = np.zeros(len(limits))
    for margin in _MARGINS:
        found = _nearest_counts(amounts, rows, limits - margins, n, least, most)
        if found is None and not margins.any():
            return None
        if found is None:
            break
        if not quotas.excess(found):
            return found
        margins[rows @ np.r_[found, found.sum()] > limits] = margin
    raise Undecided


def _inequalities(quotas: Quotas, n: int | None) -> tuple[sparse.csr_array, Array]:
    """Rows whose products with the counts, followed by their total, are at most the limits.

    The largest entry of each row is 1. Of n runs, a share is a whole number of them, which leaves
    nothing to a solver's tolerance.
    """
    if n is None:
        rows, limits = quotas.rows()
        limits = limits + SLACK / 2
    else:
        rows = np.vstack([-quotas.members, quotas.members, quotas.costs])
        runs = np.r_[-quotas.low, quotas.high] * n + np.concatenate(quotas.spare())
        limits = np.r_[np.floor(runs + SLACK), np.full(len(quotas.costs), 1 + SLACK / 2)]
    units = np.abs(rows).max(1, initial=SLACK)
    rows = np.column_stack([rows / units[:, None], 0 * units])
    capped = np.flatnonzero((quotas.caps < 1) & (n is None))  # of n runs, a cap bounds its count
    caps = sparse.hstack([sparse.eye_array(len(quotas.caps)), -quotas.caps[:, None]], "csr")[capped]
    limits = np.r_[limits / units, np.full(len(capped), SLACK / 2)]
    return sparse.vstack([sparse.csr_array(rows), caps], "csr"), limits


def _nearest_counts(
    amounts: Array, rows: sparse.csr_array, limits: Array, n: int | None, least: int, most: Array
) -> Array | None:
    """Solve the integer program; its counts may break a limit by the solver's tolerance."""
    size = len(amounts)
    eye, total = sparse.eye_array(size), sparse.csr_array(np.r_[np.ones(size), -1][None])
    # The variables are the counts, their total, and by how much each lies above and below its aim.
    matrix = sparse.block_array(
        [[rows, None, None], [total, None, None], [sparse.eye_array(size, size + 1), -eye, eye]]
    )
    low, high = np.r_[limits - np.inf, 0, amounts], np.r_[limits, 0, amounts]
    above, below = np.full(size, 1 / (1 + amounts.max())), 1 / (amounts + _FOR_A_ZERO)
    prices, gaps = np.r_[np.zeros(size + 1), above, below], np.zeros(2 * size)
    bounds = Bounds(
        np.r_[np.full(size, least), n or 1, gaps], np.r_[most, n or np.inf, gaps + np.inf]
    )
    constraints, whole = LinearConstraint(matrix, low, high), np.arange(len(prices)) <= size
    # If no near counts turn up, any will do.
    for costs, nodes in ((prices, _MOST_NODES), (0 * prices, _MOST_NODES_FOR_ANY)):
        seconds = max((clock.current().cutoff - clock.now()) / 2, _LEAST_SECONDS)
        options = {"node_limit": nodes, "mip_rel_gap": 0.05, "time_limit": seconds}
        found = milp(
            costs, integrality=whole, bounds=bounds, constraints=constraints, options=options
        )
        if found.x is not None:
            return np.asarray(found.x[:size].round() + 0.0)
        if found.status == INFEASIBLE:
            return None
    raise Undecided
