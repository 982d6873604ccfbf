"""Tabu search over the runs of designs that are too large to be scored afresh at each step.

Each step makes the best exchange that undoes none of the last few, even if it loses (Glover, ORSA
Journal on Computing 1, 190-206, 1989). The work goes in rounds. Each begins with fresh scores, and
in a large design it moves only a window of the runs, so that the scores stay in the cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.objective.base import Objective
from optdesign.search.context import SearchContext
from optdesign.search.exact.exchange import TIED_DIGITS
from optdesign.search.exact.moves import Moves
from optdesign.search.exact.scores import Recomputed, Scores, Updated

_IN_FLIGHT = 110_000  # scores at one time, or their like in other work
_LEAST_WINDOW = 16  # runs
_MOST_CHAINS = 16
_OVERHEAD = 45_000  # the interpreter's part of one step, in scores
_ROUND = 100  # steps, at the most
_DESCENT = 3  # steps of a descent for each run of a window, at the most
_RIDGE = 1e-12  # ranks singular designs too
_NEW_RECORD = 1e-10  # a forbidden move is made if it beats the best design by this
_WORTH_A_SWEEP = 1e-4  # a gain in the log loss
_MOST_TENURE = 24
_MOST_VALLEYS = 24
# The rounds without a record after which a chain is shaken, by whether its runs share their rivals.
_STALE_ROUNDS = {True: 1, False: 3}
_SHAKEN = 0.5  # the most of its runs that are then drawn afresh


class Size(NamedTuple):
    """How a walk is laid out."""

    window: int
    chains: int
    step_cost: float
    """In scores."""


def size_of(objective: Objective, moves: Moves, n: int) -> Size:
    """As many runs, and then as many designs, as fit the cache."""
    form, size = objective.plain_form(), objective.size
    if form is None:
        per_score = objective.theta.shape[1] * (4 + size * (1 + size / 40))
    else:
        per_score = (1 if moves.shared else 2 + size / 6) * (1 if form.targets is None else 3)
    per_run = per_score * moves.count
    window = (
        n if n * per_run < 2 * _IN_FLIGHT else min(n, max(int(_IN_FLIGHT / per_run), _LEAST_WINDOW))
    )
    per_chain = (
        window * per_run + size * (size + moves.count * (1 if moves.shared else size / 8)) / 2
    )
    chains = int(np.clip(_IN_FLIGHT / per_chain, 1, _MOST_CHAINS))
    return Size(window, chains, chains * per_chain + _OVERHEAD * (1 if moves.shared else 2))


class Walk:
    """Chains from the designs `x (b, n, k)`. Each keeps its `best` design and its `record`."""

    def __init__(
        self, objective: Objective, moves: Moves, x: Array, context: SearchContext
    ) -> None:
        self._objective, self._moves, self._context = objective, moves, context
        self._window = size_of(objective, moves, x.shape[1]).window
        self._x, self._runs = x.copy(), objective.factors(x).copy()
        self.best, self._best_runs = x.copy(), self._runs.copy()
        self.record = self._log_losses(self._runs)
        self.valleys: dict[float, Array] = {}
        """The best designs of the best rounds, by their log losses."""

    def descend(self, sweeps: int) -> None:
        """Make exchanges that gain, in each window in turn, until few are left."""
        n = self._x.shape[1]
        for _ in range(sweeps):
            before = self.record.copy()
            for _ in range(-(-n // self._window)):
                self._reorder(np.roll(np.arange(n), self._window))
                self._round(_DESCENT * self._window, tenure=0)
            if (self.record > before - _WORTH_A_SWEEP).all():
                return

    def roam(self, steps: int, goal: float, fresh: Array) -> None:
        """Search for so many steps, or until the log loss `goal` is reached.

        A chain that has gone stale has some runs replaced by points of `fresh`.
        """
        rng, (chains, n, _) = self._context.rng, self._x.shape
        tenure, stale = int(np.clip(n / 2, 4, _MOST_TENURE)), np.zeros(chains)
        length = min(_ROUND, 3 * self._window)
        for _ in range(-(-steps // length)):
            if self.record.min() <= goal:
                return
            if self._window < n:
                self._reorder(rng.permutation(n))
            else:
                for chain in np.flatnonzero(stale >= _STALE_ROUNDS[self._moves.shared]):
                    runs = rng.permutation(n)[: rng.integers(2, 3 + int(_SHAKEN * n))]
                    self._x[chain, runs] = fresh[rng.integers(len(fresh), size=len(runs))]
                    self._runs[chain] = self._objective.factors(self._x[chain])[0]
                    stale[chain] = 0
            before = self.record.copy()
            self._round(length, tenure)
            stale = np.where(self.record < before - _NEW_RECORD, 0, stale + 1)

    def _reorder(self, order: Index) -> None:
        """Go on from the best designs, with other runs in the window."""
        self.best, self._best_runs = self.best[:, order], self._best_runs[:, :, order]
        self._x, self._runs = self.best.copy(), self._best_runs.copy()

    def _round(self, steps: int, tenure: int) -> None:
        """With no `tenure`, stop where no chain gains."""
        x, moves, context = self._x, self._moves, self._context
        scores, every = self._scores(), np.arange(len(x))
        best, lowest, record = x.copy(), np.full(len(x), np.inf), self.record
        tenures = context.rng.integers(tenure // 2, tenure + 1, size=(steps, len(x)))
        try:
            for step in range(steps):
                context.tick()
                table = scores.all()
                moves.bar(table)
                flat = table.reshape(len(x), -1)
                pick = flat.argmin(1)
                found = scores.log_losses(flat[every, pick])
                if not (gains := found < record - _NEW_RECORD).all():
                    if not (tenure or gains.any()):
                        break
                    moves.forbid(table, step)
                    pick = np.where(gains, pick, flat.argmin(1))
                    found = np.where(gains, found, scores.log_losses(flat[every, pick]))
                if not np.isfinite(found).all():
                    break
                run, rival = np.divmod(pick, moves.count)
                scores.replace(run, rival, found, moves.make(x, run, rival, step, tenures[step]))
                better, record = found < lowest - _NEW_RECORD, np.minimum(record, found)
                best[better], lowest[better] = x[better], found[better]
        finally:  # the updates are not trusted with the records
            runs, window = self._runs.copy(), slice(self._window)
            runs[:, :, window] = self._objective.factors(best[:, window])
            self._runs[:, :, window] = self._objective.factors(x[:, window])
            better = (lowest := self._log_losses(runs)) < self.record
            self._best_runs[better] = runs[better]
            self.best[better], self.record[better] = best[better], lowest[better]
            self.valleys |= zip(lowest.round(TIED_DIGITS).tolist(), best, strict=True)
            self.valleys = {key: self.valleys[key] for key in sorted(self.valleys)[:_MOST_VALLEYS]}

    def _log_losses(self, runs: Array) -> Array:
        n = runs.shape[2]
        return self._objective.rank(runs, np.full((len(runs), n), 1 / n), _RIDGE)

    def _scores(self) -> Scores:
        objective, x, window = self._objective, self._x, self._window
        runs, rivals = self._runs, self._moves.begin(objective, x, window)
        if (form := objective.plain_form()) is None:
            return Recomputed(objective, runs, rivals)
        return Updated(form, runs, rivals, window, self._moves.shared)
