"""Exchanging runs among a pool of points, for many designs at once.

A design is a row of counts over the pool, so the cost follows its support and not its size. Each
step makes the best exchange of one run for another (Fedorov, Theory of Optimal Experiments, 1972),
and tabu search (Glover, ORSA Journal on Computing 1, 190-206, 1989) leads out of local optima.
Where the objective's scores are only a stand-in, the most promising exchanges are then computed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index, Mask
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.context import SearchContext
from optdesign.search.exact.rules import Rules, Runs

_IN_FLIGHT = 60_000  # scores at one time, so that they stay in the cache
FAVOURITES = 24  # exchanges that are computed, of those that a stand-in has scored
_ALL_COMPUTED = 400  # if there are no more than this, over all scenarios
TIED_DIGITS = 9  # designs whose log losses agree to these decimals are taken for one
_LEAST_GAIN = 1e-11  # of an exchange; less could be rounding, and lead in a circle


class Pool:
    """Distinct points with their information, and the room that the rules leave at each."""

    def __init__(self, objective: Objective, rules: Rules, points: Array, n: int) -> None:
        self.objective, self.rules, self.n = objective, rules, n
        self.points = np.unique(points + 0.0, axis=0)
        self.factors = objective.factors(self.points)[0]
        self.room = rules.room(self.points)
        self.clash = None
        if rules.spaced:
            self.clash = rules.clash(self.points, self.points)

    def tolls(self) -> tuple[Array, float]:
        """What multipliers take from the sensitivity at each point, and give back in all."""
        return np.zeros(len(self.points)), 0.0

    def narrowed(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Limits (b, points) on the counts, less what further rules exclude."""
        return least, most

    def allows(self, counts: Array) -> bool:
        """Whether one row of counts keeps the rules."""
        return self.rules.allow(self.runs(counts))

    def counts(self, designs: Sequence[Runs]) -> Array:
        """Write designs whose points are in the pool as rows of counts."""
        rows = {point.tobytes(): row for row, point in enumerate(self.points)}
        counts = np.zeros((len(designs), len(self.points)))
        for design, (x, runs) in enumerate(designs):
            counts[design, [rows[point.tobytes()] for point in x + 0.0]] = runs
        return counts

    def runs(self, counts: Array) -> Runs:
        """Read one row of counts."""
        return Runs(self.points[counts > 0], counts[counts > 0])

    def support(self, counts: Array) -> tuple[Index, Array]:
        """The points in use (b, m), padded with unused ones, and their counts."""
        size = int((counts > 0).sum(1).max())
        used = np.argsort(counts <= 0, axis=1, kind="stable")[:, :size]
        return used, np.take_along_axis(counts, used, 1)

    def log_losses(self, used: Index, counts: Array) -> Array:
        """Quick log losses of the designs with `counts (b, m)` at the points `used (b, m)`."""
        return self.objective.rank(
            self.factors[:, used].swapaxes(0, 1), counts / self.n, EXCHANGE_RIDGE
        )

    def fill(self, counts: Array, appeal: Array, rng: np.random.Generator | None) -> Array:
        """Add runs until each design has n, at random by `appeal` or else at the most appealing.

        A design that runs out of room stays short.
        """
        counts, every = counts.copy(), np.arange(len(counts))
        if not self.rules.any and rng is not None:
            missing = (self.n - counts.sum(1)).astype(int)
            return counts + rng.multinomial(missing, appeal / appeal.sum())
        blocked = self._crowding(counts) > 0
        while True:
            missing = self.n - counts.sum(1)
            free = np.where(blocked | self._closed(counts), 0, self.room - counts)
            draw = 1.0 if rng is None else rng.exponential(size=counts.shape)
            pick = np.where(free > 0, appeal / draw, -np.inf).argmax(1)
            most = missing if rng is None else np.ceil(missing / 20)
            added = np.minimum(free[every, pick], most)
            if not added.any():
                return counts
            counts[every, pick] += added
            if self.clash is not None:
                blocked |= self.clash[pick] & (added > 0)[:, None]

    def exchange(self, counts: Array, context: SearchContext) -> tuple[Array, Array]:
        """Improve each design until no exchange helps; return the counts and the log losses."""
        counts = counts.copy()
        log_losses = self.log_losses(*self.support(counts))
        # Many runs move in large lots first, so the number of steps grows only with log n.
        lots = 4.0 ** np.arange(int(np.log(max(counts.max() / 8, 1)) / np.log(4)), -1, -1)
        moving: Index = np.arange(len(counts))
        while len(moving):
            for lot in lots:
                live = moving
                while len(live):
                    live = self._gains(counts, log_losses, live, lot, context)
            # Under a limited support a point can only be left with all its runs at once.
            whole = np.unique(counts[moving]) if self.rules.support is not None else ()
            moved = [
                self._gains(
                    counts, log_losses, moving[(counts[moving] == lot).any(1)], lot, context
                )
                for lot in whole
                if lot > 1
            ]
            moving = np.unique(np.concatenate([moving[:0], *moved]))
        return counts, log_losses

    def tabu_search(self, counts: Array, steps: int, context: SearchContext) -> tuple[Array, Array]:
        """Tabu search: make the best exchange even if it loses, but undo none of the last few.

        Returns where each walk ended, and the lowest of the valleys that the walks passed.
        """
        counts = counts.copy()
        valleys: dict[float, Array] = {}
        log_losses, falling = np.full(len(counts), np.inf), np.ones(len(counts), dtype=bool)
        shut, kept = np.zeros(counts.shape), np.zeros(counts.shape)  # until these steps
        tenure = min(2 + (counts > 0).sum(1).max() // 2, 12)
        for step in range(steps):
            context.tick()
            for rows in self._parts(counts, np.arange(len(counts))):
                out, into, found = self._best_move(
                    counts[rows], 1, kept[rows] > step, shut[rows] > step
                )
                free = found < np.inf
                rows, out, into, found = rows[free], out[free], into[free], found[free]
                turned = rows[falling[rows] & (found > log_losses[rows])]
                valleys |= zip(
                    log_losses[turned].round(TIED_DIGITS).tolist(), counts[turned], strict=True
                )
                falling[rows], log_losses[rows] = found <= log_losses[rows], found
                counts[rows, out] -= 1
                counts[rows, into] += 1
                shut[rows, out] = step + 2 + context.rng.integers(2 * tenure, size=len(rows))
                kept[rows, into] = step + 2 + context.rng.integers(tenure // 2 + 1, size=len(rows))
        valleys |= zip(log_losses.round(TIED_DIGITS).tolist(), counts, strict=True)
        return counts, np.array(
            [valleys[log_loss] for log_loss in sorted(valleys)[: 2 * len(counts)]]
        )

    def _parts(self, counts: Array, rows: Index) -> list[Index]:
        """Split designs so that their scores stay in the processor's cache."""
        size = (counts[rows] > 0).sum(1).max() * self.factors[..., 0].size
        return np.array_split(rows, min(len(rows), 1 + len(rows) * size // _IN_FLIGHT))

    def _gains(
        self, counts: Array, log_losses: Array, rows: Index, lot: float, context: SearchContext
    ) -> Index:
        context.tick()
        parts = self._parts(counts, rows) if len(rows) else []
        return np.concatenate([rows[:0], *(self._gain(counts, log_losses, p, lot) for p in parts)])

    def _gain(self, counts: Array, log_losses: Array, rows: Index, lot: float) -> Index:
        """Make the best exchange in each of the designs `rows` if it gains; tell which did."""
        out, into, found = self._best_move(counts[rows], lot)
        gained = found < log_losses[rows] - _LEAST_GAIN
        rows = rows[gained]
        counts[rows, out[gained]] -= lot
        counts[rows, into[gained]] += lot
        log_losses[rows] = found[gained]
        return rows

    def _best_move(
        self, counts: Array, lot: float, kept: Mask | None = None, shut: Mask | None = None
    ) -> tuple[Index, Index, Array]:
        """For each design: whence and whither to move `lot` runs, and the log loss that results."""
        used, held = self.support(counts)
        every = np.arange(len(counts))[:, None]
        scores, tries = self._scores(used, held, lot)
        scores[held < lot if kept is None else (held < lot) | kept[every, used]] = np.inf
        scores[every, np.arange(used.shape[1]), used] = np.inf
        if shut is not None:
            scores.swapaxes(1, 2)[shut] = np.inf
        if self.rules.any:
            barred = (counts + lot > self.room)[:, None]
            if self.clash is not None:
                freed = self.clash[used] & (held == lot)[..., None]
                barred = barred | (self._crowding(counts)[:, None] > freed)
            if self.rules.support is not None:
                barred = barred | (self._closed(counts)[:, None] & (held != lot)[..., None])
            scores[np.broadcast_to(barred, scores.shape)] = np.inf
        flat = scores.reshape(len(counts), -1)
        tries = min(tries, flat.shape[1])
        best = (
            flat.argmin(1)[:, None] if tries == 1 else np.argpartition(flat, tries - 1)[:, :tries]
        )
        out, into = np.divmod(best, len(self.points))
        found = flat[every, best]
        if tries > 1 or kept is None:  # a descent does not trust the formula's last digits
            points = np.dstack([np.repeat(used[:, None], tries, 1), into])
            after = np.dstack([np.repeat(held[:, None], tries, 1), np.full(out.shape, lot)])
            after[every, np.arange(tries), out] -= lot
            log_losses = self.log_losses(
                points.reshape(best.size, -1), after.clip(0).reshape(best.size, -1)
            )
            found = np.where(found < np.inf, log_losses.reshape(best.shape), np.inf)
        winner = every, found.argmin(1)[:, None]
        return used[every, out[winner]][:, 0], into[winner][:, 0], found.min(1)

    def _scores(self, used: Index, held: Array, lot: float) -> tuple[Array, int]:
        """Score every exchange (b, m, c); also tell how many of the best need computing."""
        clock.check()
        scores, exact = self.objective.exchanges(self.factors, used, held / self.n, lot / self.n)
        tries = 1 if exact else FAVOURITES
        if not exact and len(self.factors) * scores[0].size <= _ALL_COMPUTED:
            tries = scores[0].size
        return np.where(scores == scores, scores, 1e300), tries

    def _closed(self, counts: Array) -> Mask:
        """The points that a design cannot take up, since it has as many as it may."""
        full = (counts > 0).sum(1, keepdims=True) >= (self.rules.support or np.inf)
        return full & (counts == 0)

    def _crowding(self, counts: Array) -> Array:
        """How many points in use clash with each point of the pool."""
        if self.clash is None or not counts.any():
            return np.zeros(counts.shape)
        used, held = self.support(counts)
        return (self.clash[used] & (held > 0)[..., None]).sum(1)
