"""Exchanging runs among a pool of points, for many designs at once.

A design is a row of counts over the pool, so the cost follows its support and not its size. Each
step makes the best exchange of one run for another. Criteria with a low-rank formula score every
exchange by it; the others are scored by a linear stand-in, and its favourites are then computed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign.arrays import Array, Index
from optdesign.criteria.swaps import trace_change
from optdesign.information.objective import Objective
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.run import Run

RIDGE = 1e-9
_IN_FLIGHT = 150_000
_FAVOURITES = 24


class Pool:
    """Distinct points with their information, and the room that the rules leave at each."""

    def __init__(self, objective: Objective, rules: Rules, points: Array, n: int) -> None:
        self.objective, self.rules, self.n = objective, rules, n
        self.points = np.unique(points + 0.0, axis=0)
        self.factors = objective.scene.frame.factors(self.points)[0]
        self.room = rules.room(self.points)
        self._clash = None
        if len(rules.axes):
            self._clash = rules.clash(self.points, self.points)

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

    def levels(self, used: Index, counts: Array) -> Array:
        """Quick levels of the designs with `counts (b, m)` at the points `used (b, m)`."""
        return self.objective.rank(self.factors[:, used].swapaxes(0, 1), counts / self.n, RIDGE)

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
            free = np.where(blocked, 0, self.room - counts)
            draw = 1.0 if rng is None else rng.exponential(size=counts.shape)
            pick = np.where(free > 0, appeal / draw, -np.inf).argmax(1)
            most = missing if rng is None else np.ceil(missing / 20)
            added = np.minimum(free[every, pick], most)
            if not added.any():
                return counts
            counts[every, pick] += added
            if self._clash is not None:
                blocked |= self._clash[pick] & (added > 0)[:, None]

    def exchange(self, counts: Array, run: Run) -> tuple[Array, Array]:
        """Improve each design until no exchange helps; return the counts and the levels."""
        counts = counts.copy()
        levels = self.levels(*self.support(counts))
        # Many runs move in large lots first, so the number of steps grows only with log n.
        lots = 4.0 ** np.arange(int(np.log(max(counts.max() / 8, 1)) / np.log(4)), -1, -1)
        for lot in lots:
            live = np.arange(len(counts))
            while len(live):
                run.tick()
                size = (counts[live] > 0).sum(1).max() * self.factors[..., 0].size
                parts = np.array_split(live, min(len(live), 1 + len(live) * size // _IN_FLIGHT))
                live = np.concatenate([self._step(counts, levels, part, lot) for part in parts])
        return counts, levels

    def _step(self, counts: Array, levels: Array, rows: Index, lot: float) -> Index:
        """Make the best exchange of `lot` runs in each of the designs `rows`; tell which gained."""
        used, held = self.support(counts[rows])
        every = np.arange(len(rows))[:, None]
        scores, tries = self._scores(used, held, lot)
        scores[held < lot] = np.inf
        scores[every, np.arange(used.shape[1]), used] = np.inf
        if self.rules.any:
            barred = (counts[rows] + lot > self.room)[:, None]
            if self._clash is not None:
                freed = self._clash[used] & (held == lot)[..., None]
                barred = barred | (self._crowding(counts[rows])[:, None] > freed)
            scores[np.broadcast_to(barred, scores.shape)] = np.inf
        flat = scores.reshape(len(rows), -1)
        tries = min(tries, flat.shape[1])
        best = (
            flat.argmin(1)[:, None] if tries == 1 else np.argpartition(flat, tries - 1)[:, :tries]
        )
        out, into = np.divmod(best, len(self.points))
        points = np.concatenate([np.repeat(used[:, None], tries, 1), into[..., None]], axis=2)
        after = np.concatenate(
            [np.repeat(held[:, None], tries, 1), np.full((*out.shape, 1), lot)], 2
        )
        after[every, np.arange(tries), out] -= lot
        found = self.levels(
            points.reshape(best.size, -1), np.maximum(after, 0).reshape(best.size, -1)
        )
        found = np.where(flat[every, best] < np.inf, found.reshape(best.shape), np.inf)
        winner = found.argmin(1)[:, None]
        gained = found.min(1) < levels[rows] - 1e-11
        moved = rows[gained]
        counts[moved, used[every, out[every, winner]][gained, 0]] -= lot
        counts[moved, into[every, winner][gained, 0]] += lot
        levels[moved] = found.min(1)[gained]
        return moved

    def _scores(self, used: Index, held: Array, lot: float) -> tuple[Array, int]:
        """Score every exchange (b, m, c); also tell how many of the best need computing."""
        objective, target = self.objective, self.objective.scene.target
        scenarios, _, responses, size = self.factors.shape
        root = objective.inverse_root(self.factors[:, used].swapaxes(0, 1), held / self.n, RIDGE)
        new = self.factors.reshape(scenarios, -1, size) @ (root * np.sqrt(lot / self.n))
        levels, tries = None, 1
        if responses == 1:
            old = np.take_along_axis(new, used[:, None, :, None], 2)
            levels = target.swaps(root, old, new)
        if levels is None:
            here, tries = target.expand(root, 0.05), _FAVOURITES
            if responses == 1:
                change = trace_change(old, new, here.root)
            else:
                change = _block_change(new.reshape(len(used), *self.factors.shape), used, here.root)
            levels = here.value[..., None, None] + np.log(np.maximum(1 + change, 1e-9))
            if levels[0].size <= 400:
                tries = levels[0, 0].size
        scores = (
            objective.blend.exact(np.moveaxis(levels, 1, -1)) if scenarios > 1 else levels[:, 0]
        )
        return np.where(scores == scores, scores, 1e300), tries

    def _crowding(self, counts: Array) -> Array:
        """How many points in use clash with each point of the pool."""
        if self._clash is None or not counts.any():
            return np.zeros(counts.shape)
        used, held = self.support(counts)
        return (self._clash[used] & (held > 0)[..., None]).sum(1)


def _block_change(new: Array, used: Index, side: Array) -> Array:
    """For several responses: the changes that the exchange of each response's row would make."""
    old = np.take_along_axis(new, used[:, None, :, None, None], 2)
    changes = [trace_change(old[..., r, :], new[..., r, :], side) for r in range(new.shape[3])]
    return np.sum(changes, axis=0)
