"""The one search loop for approximate designs, under any criterion and uncertainty.

Each round polishes a design, judges it, looks for the peaks of its sensitivity function, and
solves for the best weights on its points and those peaks. The best design and the best dual are
kept apart, since any dual bounds every design. Both are examined afresh before they are returned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign.arrays import Array, sums
from optdesign.certificate.dual import Dual
from optdesign.certificate.peaks import Scout, distinct
from optdesign.information.objective import State
from optdesign.search.goal import Goal
from optdesign.search.polish import polish
from optdesign.search.run import Run
from optdesign.search.tidy import DUST, RADIUS, flanks, harm, merge, significant, snap, tidy
from optdesign.search.weights import balance

Start = tuple[Array, Array] | None

_MOST_ROUNDS = 200
_PATIENCE = 12  # rounds without progress before giving up
_GRACE = 4  # rounds spent on further digits once the wanted bound is reached


@dataclass(frozen=True)
class Solution:
    """A design, its level, and a dual that has been searched thoroughly."""

    x: Array
    w: Array
    level: float
    dual: Dual
    doubt: float = 0.0
    """An allowance for the error of inner optima and of integrals."""

    @property
    def gap(self) -> float:
        """−log of the efficiency bound."""
        return self.level - self.dual.lower + self.doubt


def scout_for(goal: Goal, run: Run) -> Scout:
    """A scout of the design region, with more climbs for a larger model."""
    setting = goal.objective.scene.setting
    size = goal.objective.scene.frame.size
    return Scout(setting.atlas, run.rng, 8 + 2 * size + size * len(setting.space.names) // 2)


def examine(dual: Dual, scout: Scout, seeds: Array, run: Run) -> tuple[Dual, Array]:
    """Search a dual thoroughly, on meshes that follow the scenarios it rests on."""
    setting = dual.setting
    heaviest = dual.theta[np.argsort(-dual.measure)[:24]]
    if len(setting.space.axes) and not np.array_equal(heaviest, setting.anchors):
        fresh = Scout(setting.chart(setting.space, heaviest), run.rng, scout.starts)
        dual, points, _ = dual.searched(fresh, seeds, thorough=False)
        seeds = np.vstack([seeds, points[: scout.starts]])
    dual, points, heights = dual.searched(scout, seeds, thorough=True)
    return dual, points[heights > 1 - 1e-3]


class _Search:
    """The state of the loop: a working design, a pool of points, the best design and dual."""

    def __init__(self, goal: Goal, run: Run, start: Start, careful: bool) -> None:
        self.goal, self.run, self.careful = goal, run, careful
        self.setting = setting = goal.objective.scene.setting
        self.scout = scout_for(goal, run)
        self.warm = start is not None
        size = len(setting.start)
        self.x: Array = start[0] if start else setting.start
        self.w: Array = start[1] if start else np.full(size, 1 / size)
        self.pool = setting.reference if goal.rough else self.x[:0]
        self.best, self.level = (self.x, self.w), np.inf
        self.dual: Dual | None = None
        self.examined = False
        self.promise = np.inf
        """The level that the last weights reached, before their clusters were merged."""
        self.draft = np.inf
        """The true level of those weights, while no clean design is being made of them."""
        self.drafted: Start = None
        self.radius, self.harm = RADIUS, 0.0
        """How close points must be to merge, and what the last merging cost."""
        self.aim = min(max(0.01 * run.gap, 1e-7 + 30 * goal.objective.scene.frame.noise), run.gap)

    @property
    def gap(self) -> float:
        return np.inf if self.dual is None else min(self.level, self.draft) - self.dual.lower

    def loop(self) -> None:
        reached, stalled, record = 0, 0, np.inf
        if not self.warm and (self.goal.rough or len(self.setting.anchors) > 1):
            self.reweigh(self.pool)
        for _ in range(_MOST_ROUNDS):
            ending = reached >= _GRACE - 2 * self.drafting or stalled >= _PATIENCE
            if self.drafting and self.gap > self.aim and not ending:
                peaks = self.sketch()
            else:
                peaks = self.improve()
                if self.gap < self.aim or (
                    ending and (self.gap < self.run.gap or stalled >= _PATIENCE)
                ):
                    believed = self.gap
                    peaks = np.vstack([peaks, self.certify()])
                    confirmed = self.gap <= max(1.5 * believed, self.aim, 0.1 * self.run.gap)
                    if confirmed and (self.gap < self.run.gap or stalled >= _PATIENCE):
                        return
                    reached, stalled, record = min(reached, _GRACE - 2), 0, np.inf
            self.run.record("approximate", min(self.level, self.draft), len(self.w), self.gap)
            self.reweigh(peaks)
            reached += self.gap < self.run.gap
            stalled = 0 if self.gap < 0.9 * record else stalled + 1
            record = min(record, self.gap)

    @property
    def drafting(self) -> bool:
        """A large singular or minimax design is slow to polish cold, so that waits for the end."""
        return self.goal.objective.rough and len(self.w) * len(self.setting.space.axes) > 12

    def sketch(self) -> Array:
        """Move the points while it is still warm; return where they came from."""
        before, cold = self.x, float(np.clip(0.03 * self.gap, 1e-6, 1e-3))
        x, w, _ = polish(
            self.goal.objective, self.x[None], self.w[None], self.run,
            hot=max(10 * cold, self.harm), cold=cold, steps=16,
        )  # fmt: skip
        self.x, self.w = x[w > 0], w[w > 0]
        return before

    def improve(self) -> Array:
        """Polish and judge the working design; return the points that it should try next."""
        goal, objective, run = self.goal, self.goal.objective, self.run
        hot = max(float(np.clip(0.01 * self.gap, 1e-5, 1e-3)), self.harm)
        x, w, state = polish(objective, self.x[None], self.w[None], run, hot=hot)
        x, w, state = tidy(objective, x[0], w[0], state, run)
        self.x, self.w, self.draft = x, w, np.inf
        if state.value[0] > self.promise + self.aim:  # merging lost what polish did not regain
            self.radius /= 4
        dual, peaks = self.explore(state)
        x, w = self._estimable(x, w, 0.1 * self.aim)
        level = goal.assess(x, w, thorough=False)
        if goal.rough:
            if self.level < np.inf:  # new scenarios may show the best design in a worse light
                again = goal.objective.level(self.best[0][None], self.best[1][None])[0]
                self.level = max(self.level, again)
            simpler = 0.2 * np.sign(len(self.best[1]) - len(w))
            simpler += 10 * (int(self.best[1].min() < DUST) - int(w.min() < DUST))
            if level < self.level + simpler * self.aim or self.level == np.inf:
                self.best, self.level, self.examined = (x, w), level, False
            self.offer(dual)
        elif self.dual is None or level - dual.lower < self.gap or level < self.level - self.aim:
            self.best, self.level, self.dual, self.examined = (x, w), level, dual, False
        return peaks

    def _estimable(self, x: Array, w: Array, trace: float) -> tuple[Array, Array]:
        """A design that only nearly estimates the target does so with a trace of all directions."""
        if self.goal.objective.level(x[None], w[None])[0] < np.inf:
            return x, w
        spanning = self.setting.start
        w = np.r_[(1 - trace) * w, np.full(len(spanning), trace / len(spanning))]
        return merge(self.setting, np.vstack([x, spanning]), w, 0.0)

    def explore(self, state: State) -> tuple[Dual, Array]:
        """Search the tangent at a state; return it, and the peaks that could earn a weight."""
        dual = Dual.at(self.goal.objective, state)
        dual, points, heights = dual.searched(self.scout, self.x, thorough=False)
        high = heights >= min(heights[0], 0.9)
        return dual, points[high][: 2 * self.scout.starts + len(self.x)]

    def offer(self, dual: Dual) -> None:
        if self.dual is None or dual.lower > self.dual.lower:
            self.dual, self.examined = dual, False

    def reweigh(self, peaks: Array) -> None:
        """Solve for the weights on the working design, the peaks and the pool, and merge."""
        goal, objective, setting = self.goal, self.goal.objective, self.setting
        cold = max(0.1 * self.aim, min(1e-3 * self.gap, 1e-4))
        lasting = np.vstack([self.x, peaks, self.pool])
        beside = (
            self._flanks(0.3 * np.sqrt(cold)) if goal.rough and self.gap < 0.01 else lasting[:0]
        )
        pool, where = np.unique(np.vstack([lasting, beside]), axis=0, return_inverse=True)
        w = sums(where.ravel()[: len(self.x)], self.w, len(pool))
        factors = objective.scene.frame.factors(pool)
        hot = float(np.clip(self.gap, 1e-2 if goal.rough else 1e-4, 0.3))
        weights, state = balance(objective, factors, w[None], hot, cold, self.run)
        kept = significant(objective, state, factors, weights)[0]
        if self.radius < RADIUS / 100:
            kept |= weights[0] > cold * self.radius / RADIUS
        self.promise = float(state.value[0] + np.log(weights.sum()))
        for radius in self.radius / 4.0 ** np.arange(3):
            self.x, w = merge(setting, pool[kept], weights[0, kept], radius, factors[0][:, kept])
            self.w = w / w.sum()
            self.harm = min(harm(objective, self.x, self.w, self.promise), 0.1)
            if self.harm < 0.02:
                break
        if not goal.rough:
            return
        rows = np.unique(where.ravel()[: len(lasting)])
        rows = rows[np.argsort(-state.sensitivity(factors)[0, rows], kind="stable")]
        # The highest points pin the dual down exactly; a spread of others keep it from swinging.
        size = objective.scene.frame.size
        apart = rows[distinct(setting.atlas, pool[rows], 0.1)][: 40 + 8 * size]
        self.pool = pool[np.union1d(rows[: 10 + 3 * len(w)], apart)]
        if self.dual is not None or self.drafting:
            dual, peaks = self.explore(state)
            self.offer(dual)
            self.pool = np.vstack([self.pool, peaks])
        if self.drafting:
            self.drafted = self.x, self.w
            self.draft = goal.assess(pool, weights[0] / weights.sum(), thorough=False)

    def _flanks(self, distance: float) -> Array:
        """The flanks of the working design, less those that only step off an end of an interval."""
        x = self.x[self.w > 0.03 / len(self.w)]
        space, beside = self.setting.space, flanks(self.setting, x, distance)
        origin = np.repeat(x, 2 * len(space.axes), axis=0)
        ends = (origin == space.low) | (origin == space.high)
        return beside[((beside != origin) & ~ends).any(1)]

    def certify(self) -> Array:
        """Examine the best design and the best dual afresh; return the peaks that this finds."""
        goal, (x, w) = self.goal, self.best
        assert self.dual is not None
        if not self.careful:
            return x[:0]
        x = snap(goal.objective, x, w)
        self.best, self.level, self.draft = (x, w), goal.assess(x, w, thorough=True), np.inf
        peaks = x[:0]
        if not self.setting.atlas.dense or len(self.setting.anchors) > 1:
            self.dual, peaks = examine(self.dual, self.scout, x, self.run)
        self.examined = True
        return peaks

    def salvage(self) -> None:
        """After an early stop, judge the working design as it stands if that may be the best."""
        x, w = self.drafted or (self.x, self.w)
        x, w = self._estimable(x, w / w.sum(), 1e-3)
        if self.level == np.inf or self.goal.assess(x, w, thorough=False) < self.level - self.aim:
            self.best, self.examined, objective = (x, w), False, self.goal.objective
            state = objective.state(objective.scene.frame.factors(x), w[None], 1e-4)
            dual = self.explore(state)[0]
            self.dual = self.dual if self.goal.rough else None
            self.offer(dual)


def search(goal: Goal, run: Run, start: Start = None, careful: bool = True) -> Solution:
    """Find the best approximate design; if stopped early, the best so far with its true bound.

    Unless `careful`, the last thorough examination is left out, and the bound is only an estimate.
    """
    state = _Search(goal, run, start, careful)
    with run.interruptible():
        state.loop()
    if run.stopped or state.level == np.inf:
        state.salvage()
    if not state.examined:
        state.certify()
    assert state.dual is not None
    run.record("approximate", state.level, len(state.best[1]))
    return Solution(*state.best, state.level, state.dual, goal.doubt)
