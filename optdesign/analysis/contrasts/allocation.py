"""The allocation of patients to doses that gives a contrast test its greatest power.

Power is not concave in the shares, since fewer arms also make the contrasts more alike. So the
convex search and its bound do not apply. SciPy's SLSQP climbs from a few starts, the best shares
are rounded within the rules, and single patients are moved while that helps. A limit on the arms
is met by keeping or barring one dose at a time (Bienstock, Mathematical Programming 74, 121-140,
1996).
"""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from optdesign._util.apportion import SLACK, Quotas, Undecided, apportion_within
from optdesign._util.arrays import Array, Mask
from optdesign.allocation.compiled import Allocation
from optdesign.analysis.contrasts.curves import Curves
from optdesign.analysis.contrasts.power import Arms, Goal
from optdesign.errors import InputError

_STEPS = 20  # between the doses that are tried on an interval
_MOST_DOSES = 200  # each costs one more power in every step of the climb
_MOST_SUBSETS = 300  # of the doses, under a limit on the arms
_GAIN = 1e-6  # in the normal score of the power; less is within the error of its integral
_CLIMB = {"ftol": _GAIN, "eps": 1e-4, "maxiter": 60}  # eps, a share, is well above that error


def doses_to_try(curves: Curves, allocation: Allocation | None) -> Array:
    """Those that the region lists; on an interval, even steps and any that a rule singles out."""
    space = curves.space
    if space.enumerable:
        x = np.vstack(list(space.blocks(1 << 18)))
    else:
        x = np.linspace(space.low, space.high, _STEPS + 1)
        x = x[space.feasible(x)]
        if allocation is not None:
            cells = allocation.cells_of(np.vstack([x, examples := allocation.examples[0]]))
            x = np.vstack([x, examples[~np.isin(cells[len(x) :], cells[: len(x)])]])
    if len(doses := np.unique(x)) > _MOST_DOSES:
        raise InputError(
            f"The region lists {len(doses):,} doses, and the most powerful allocation is sought "
            f"among at most {_MOST_DOSES}. Give fewer, or an interval."
        )
    return doses


class MostPowerful:
    """The search for n patients."""

    def __init__(
        self, arms: Arms, goal: Goal, n: int, allocation: Allocation | None, support: int | None
    ) -> None:
        self._arms, self._goal, self._n = arms, goal, n
        size, none = len(arms.doses), np.empty((0, len(arms.doses)))
        free = Quotas(none, np.empty(0), np.empty(0), none, np.ones(size))
        quotas = free if allocation is None else allocation.quotas(arms.doses[:, None])
        # Limits in whole patients, so that rounding the best shares seldom has far to go.
        self._quotas = quotas._replace(
            low=np.ceil(quotas.low * n - SLACK) / n,
            high=np.floor(quotas.high * n + SLACK) / n,
            caps=np.floor(quotas.caps * n + SLACK) / n,
        )
        self._support = min(support or size, n - arms.curves.family.scaled)
        self._climbed: dict[bytes, tuple[float, Array] | None] = {}
        self._best: tuple[float, Array] | None = None

    def counts(self) -> Array | None:
        """The patients at each dose; None if no design was found that keeps the rules."""
        every = np.ones(len(self._arms.doses), dtype=bool)
        self._branch(every, ~every)
        return None if self._best is None else self._exchanged(self._best[1])

    def _branch(self, allowed: Mask, kept: Mask) -> None:
        """Search the designs on `allowed` doses in which the `kept` ones count as arms."""
        if (key := allowed.tobytes()) not in self._climbed:
            if len(self._climbed) >= _MOST_SUBSETS:
                return
            self._climbed[key] = self._best_on(allowed)
        if (found := self._climbed[key]) is None or (self._best and found[0] <= self._best[0]):
            return
        if np.count_nonzero(found[1]) <= self._support:
            self._best = found
            return
        largest = np.arange(len(kept)) == np.argmax(found[1] * ~kept)
        more = kept | largest
        self._branch(more if more.sum() == self._support else allowed, more)
        self._branch(allowed & ~largest, kept)

    def _best_on(self, allowed: Mask) -> tuple[float, Array] | None:
        """The score and the counts, with any number of arms."""
        if allowed.sum() < 2 or (even := self._rounded(allowed / allowed.sum(), allowed)) is None:
            return None
        df = max(self._arms.df(even), 1)
        climbs = (self._climb(start, allowed, df) for start in self._starts(allowed, df))
        rounded = [even, *(self._rounded(shares, allowed) for shares in climbs)]
        scored = [(self._score(each, df), each) for each in rounded if each is not None]
        return max(scored, key=lambda pair: pair[0])

    def _starts(self, allowed: Mask, df: float) -> list[Array]:
        """Equal arms, and the best two arms of which one has the lowest or the highest dose."""
        doses = np.eye(len(allowed))[allowed]
        pairs = [*(doses[0] + doses[1:]) / 2, *(doses[-1] + doses[1:-1]) / 2]
        return [allowed / allowed.sum(), max(pairs, key=lambda w: self._score(w * self._n, df))]

    def _climb(self, start: Array, allowed: Mask, df: float) -> Array:
        """Raise a last variable, which no score may fall below."""
        shares = np.zeros(len(allowed))

        @lru_cache(maxsize=2 * _MOST_DOSES)
        def scores(*weights: float) -> Array:
            shares[allowed] = np.maximum(weights, 0)
            return self._arms.scores(self._n * shares, self._goal, df)

        rows, limits = self._quotas.rows()
        rows = np.vstack([np.ones(len(allowed)), rows])[:, allowed]
        rows = np.column_stack([rows, np.zeros(len(rows))])
        constraints = [
            {"type": "ineq", "fun": lambda v: scores(*v[:-1]) - v[-1]},
            LinearConstraint(rows[:1], 1, 1),
            *[LinearConstraint(rows[1:], ub=limits / self._n)] * bool(len(limits)),
        ]
        caps, first = self._quotas.caps[allowed], np.minimum(start, self._quotas.caps)[allowed]
        found = minimize(
            lambda v: -v[-1],
            np.r_[first, scores(*first).min()],
            jac=lambda v: -np.eye(len(v))[-1],
            method="SLSQP",
            bounds=Bounds(np.r_[0 * caps, -np.inf], np.r_[caps, np.inf]),
            constraints=constraints,
            options=_CLIMB,
        )
        shares[allowed] = np.maximum(found.x[:-1], 0)
        return shares / shares.sum() if shares.sum() > 0 else start

    def _rounded(self, shares: Array, allowed: Mask) -> Array | None:
        with suppress(Undecided):
            return apportion_within(
                self._n * shares, self._quotas, self._n, float(self._n) * allowed
            )
        return None

    def _score(self, counts: Array, df: float | None = None) -> float:
        return float(self._arms.scores(counts, self._goal, df).min())

    def _exchanged(self, counts: Array) -> Array:
        """Move one patient or a whole arm to another dose, for as long as the best move gains."""
        score, eye = self._score(counts), np.eye(len(counts))
        while True:
            moves = [
                counts + size * (to - eye[arm])
                for arm in np.flatnonzero(counts)
                for size in sorted({1, counts[arm]})
                for to in np.delete(eye, arm, axis=0)
            ]
            fine = np.array(moves)[self._quotas.excess(np.array(moves)) == 0]
            fine = fine[np.count_nonzero(fine, axis=1) <= self._support]
            scores = np.array([self._score(each) for each in fine])
            if not scores.max(initial=-np.inf) > score + _GAIN:
                return counts
            score, counts = scores.max(), fine[scores.argmax()]
