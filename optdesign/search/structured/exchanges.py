"""Exchanges in a batch of structured designs `x (b, n, k)`.

Given the others, a run adds one row to the information. So moving it is a change of rank two, as it
is for independent runs, and the criteria's own formulas score it. A swap of two runs, or a new
setting for a whole plot, changes as many rows as it moves runs, and updates the inverse by those.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.information.arrangement import Arrangement, loadings_of
from optdesign.objective.base import Objective
from optdesign.search.context import SearchContext
from optdesign.search.structured.rivals import Rivals, inside
from optdesign.structure.base import Evaluated, Structure

RIDGE = 1e-11
"""Ranks singular designs too."""

_IN_FLIGHT = 400_000  # numbers in the factors of designs that are computed at once
_MOST_COMPUTED = 120  # moves of one run in one step, where no formula scores them
_MOST_SWAPS = 600  # that are tried at a time
_CONFIRMED = 4  # of the best moves of several runs, which are then computed in full
_LEAST_GAIN = 1e-9
_MOST_TENURE = 8


class Exchanges:
    """The moves of one search."""

    def __init__(self, objective: Objective, structure: Structure, context: SearchContext) -> None:
        self._objective, self._structure, self._context = objective, structure, context
        self._space = objective.on_region.space
        runs = objective.factors(objective.on_region.start)
        single = objective.on_region.rows == 1
        self.scored = single and objective.replacements(runs, runs[:, :, :1]) is not None
        """Whether a formula scores the move of one run."""
        self.draft: Array | None = None
        """The best design that any walk has passed, for when time runs out."""
        self._lowest = np.inf

    def log_losses(self, x: Array) -> Array:
        """Quick log losses (b,)."""
        objective, found = self._objective, []
        step = max(1, _IN_FLIGHT // (x.shape[1] * objective.theta.size))
        for part in (x[first : first + step] for first in range(0, len(x), step)):
            self._context.tick()
            weights: Any = Arrangement(self._structure, part)
            found.append(objective.rank(objective.factors(part), weights, RIDGE))
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def walk(self, x: Array, rivals: Rivals, steps: int, tabu: bool) -> Array:
        """The best design that each walk passes. Without `tabu` it ends where none gains."""
        x, every, rng = x.copy(), np.arange(len(x)), self._context.rng
        runs, (others, outside) = self._evaluated(x), self._rivals(x, rivals)
        best, record = x.copy(), self.log_losses(x)
        tenure = int(np.clip(x.shape[1] // 2, 2, _MOST_TENURE))
        frozen = np.zeros(x.shape, dtype=int)  # each factor of each run, until this step
        for step in range(steps):
            self._context.tick()
            changes = (others.x != x[:, :, None]).astype(np.float32)
            undoing, moving = (
                np.moveaxis(changes @ np.stack([frozen > step, frozen >= 0], -1), -1, 0) > 0
            )
            barred = outside | ~moving | self._structure.clashes(x, others.x)
            scores = self._scores(runs, others, barred)
            gains = scores < record[:, None, None] - _LEAST_GAIN
            if not (tabu or gains.any()):
                break
            scores[undoing & ~gains] = np.inf
            run, rival = np.divmod(scores.reshape(len(x), -1).argmin(1), scores.shape[2])
            found = scores[every, run, rival]
            if not (going := every[found < np.inf]).size:
                break
            run, rival = run[going], rival[going]
            x[going, run] = others.x[going, run, rival]
            runs.factors[going, :, run] = others.factors[going, :, run, rival]
            runs.loadings[going, :, run] = others.loadings[going, :, run, rival]
            until = step + 2 + rng.integers(tenure, size=(len(going), 1))
            frozen[going, run] = np.where(changes[going, run, rival] > 0, until, frozen[going, run])
            self._renew(others, outside, rivals, x, going, run)
            better = found < record - _LEAST_GAIN
            best[better], record[better] = x[better], found[better]
            if record.min() < self._lowest:
                self.draft, self._lowest = best[record.argmin()].copy(), record.min()
        return best

    def regrouped(self, x: Array, log_loss: float, levels: list[Array]) -> tuple[Array, float]:
        """Make the best swap of two runs, or change of a whole plot, in one design (n, k)."""
        trials = np.concatenate([self._swapped(x), *self._reset(x, levels)])
        trials, outside = inside(self._space, trials, ~self._structure.held)
        if not len(trials := trials[~outside.any(1)]):
            return x, log_loss
        trials = trials[np.argsort(self._screened(x, trials))[:_CONFIRMED]]
        found = self.log_losses(trials)
        return (
            (trials[found.argmin()], float(found.min()))
            if found.min() < log_loss - _LEAST_GAIN
            else (x, log_loss)
        )

    def _screened(self, x: Array, trials: Array) -> Array:
        """The log losses of designs that differ from `x` in a few runs."""
        objective, structure = self._objective, self._structure
        runs, changed = self._evaluated(x[None]), (trials != x).any(2)
        rows, found = structure.decorrelated(runs), np.full(len(trials), np.inf)
        step = max(1, _IN_FLIGHT // (objective.theta.size * objective.size))
        for count in np.unique(changed.sum(1)).tolist():
            alike = np.flatnonzero(changed.sum(1) == count)
            for some in np.split(alike, range(step, len(alike), step)):
                self._context.tick()
                scores = None
                if objective.on_region.rows == 1 and 0 < count <= objective.size:
                    groups = np.nonzero(changed[some])[1].reshape(-1, count)
                    moved = self._evaluated(trials[some[:, None], groups])
                    with suppress(np.linalg.LinAlgError):
                        old, new = structure.given_the_rest(runs, groups, moved)
                        scores = objective.regroupings(rows, old, new)
                found[some] = self.log_losses(trials[some]) if scores is None else scores
        return found

    def _swapped(self, x: Array) -> Array:
        """Designs in which two runs of different blocks have traded their free factors."""
        structure, free = self._structure, ~self._structure.held
        if not structure.below_independent:  # two times are traded along with the other factors
            free = np.arange(len(free)) != getattr(structure, "axis", -1)
        first, second = np.triu_indices(len(x), 1)
        useful = (x[first][:, free] != x[second][:, free]).any(1)
        if structure.strata:
            useful &= structure.strata[-1].block[first] != structure.strata[-1].block[second]
        pairs = self._context.rng.permutation(np.flatnonzero(useful))[:_MOST_SWAPS]
        trials, first, second = np.repeat(x[None], len(pairs), axis=0), first[pairs], second[pairs]
        every = np.arange(len(pairs))
        trials[every, first] = np.where(free, x[second], x[first])
        trials[every, second] = np.where(free, x[first], x[second])
        return trials

    def _reset(self, x: Array, levels: list[Array]) -> list[Array]:
        """Designs in which one hard-to-change factor of one block has another value."""
        trials = []
        for block, axes in self._structure.strata:
            marks = block == np.arange(block.max() + 1)[:, None]
            for axis in axes:
                for value in levels[axis]:
                    changed = np.repeat(x[None], len(marks), axis=0)
                    changed[..., axis] = np.where(marks, value, x[:, axis])
                    trials.append(changed[(changed != x).any((1, 2))])
        return trials

    def _evaluated(self, x: Array) -> Evaluated:
        objective = self._objective
        loadings = loadings_of(self._structure, objective.on_region, x, objective.theta[0])
        return Evaluated(x, objective.factors(x).copy(), loadings.copy())

    def _rivals(self, x: Array, rivals: Rivals) -> tuple[Evaluated, Mask]:
        points, outside = rivals(x)
        points = np.where(outside[..., None], x[:, :, None], points)
        _, factors, loadings = self._evaluated(points.reshape(len(x), -1, x.shape[-1]))
        factors, loadings = (
            v.reshape(*v.shape[:2], *points.shape[1:3], *v.shape[3:]) for v in (factors, loadings)
        )
        return Evaluated(points, factors, loadings), outside

    def _renew(
        self, others: Evaluated, outside: Mask, rivals: Rivals, x: Array, rows: Index, run: Index
    ) -> None:
        """Give the runs that have moved their new rivals, unless those are the old ones."""
        if (rivals(x[rows, run, None])[0][:, 0] == others.x[rows, run]).all():
            return
        new, barred = self._rivals(x[rows, run, None], rivals)
        others.x[rows, run], outside[rows, run] = new.x[:, 0], barred[:, 0]
        others.factors[rows, :, run], others.loadings[rows, :, run] = (
            new.factors[:, :, 0],
            new.loadings[:, :, 0],
        )

    def _scores(self, runs: Evaluated, others: Evaluated, barred: Mask) -> Array:
        if self.scored:
            old, new = self._structure.given_the_others(runs, others)
            scores = self._objective.replacements(self._structure.decorrelated(runs), new, old)
            assert scores is not None
            return np.where(barred | (scores != scores), np.inf, scores)
        keys = np.where(barred, np.inf, self._context.rng.random(barred.shape)).reshape(
            len(barred), -1
        )
        run, rival = np.divmod(np.argsort(keys, axis=1)[:, :_MOST_COMPUTED], barred.shape[2])
        design, scores = np.arange(len(barred))[:, None], np.full(barred.shape, np.inf)
        trials = np.repeat(runs.x[:, None], run.shape[1], axis=1)
        trials[design, np.arange(run.shape[1]), run] = others.x[design, run, rival]
        scores[design, run, rival] = self.log_losses(trials.reshape(-1, *runs.x.shape[1:])).reshape(
            run.shape
        )
        return np.where(barred, np.inf, scores)
