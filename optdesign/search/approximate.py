"""The one search loop for approximate designs, under any criterion and uncertainty.

Each round polishes a design, judges it, looks for the peaks of its sensitivity function, and
solves for the best weights on its points and those peaks. The best design and the best dual are
kept apart, since any dual bounds every design. Both are examined afresh before they are returned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.certificate.peaks import Scout
from optdesign.information.objective import State
from optdesign.search.goal import Goal
from optdesign.search.polish import polish
from optdesign.search.run import Run
from optdesign.search.tidy import RADIUS, flanks, merge, significant, snap, tidy
from optdesign.search.weights import balance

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
    def __init__(self, goal: Goal, run: Run, start: tuple[Array, Array] | None) -> None:
        self.goal, self.run = goal, run
        self.setting = setting = goal.objective.scene.setting
        self.scout = scout_for(goal, run)
        self.warm = start is not None
        self.x, self.w = start or (
            setting.start,
            np.full(len(setting.start), 1 / len(setting.start)),
        )
        self.best, self.level = (self.x, self.w), np.inf
        self.dual: Dual | None = None
        self.pool = setting.reference if goal.rough else self.x[:0]
        self.aim = max(0.01 * run.gap, 1e-7 + 30 * goal.objective.scene.frame.noise)
        self.aim = min(self.aim, run.gap)
        self.radius = RADIUS
        self.examined = False

    @property
    def gap(self) -> float:
        return np.inf if self.dual is None else self.level - self.dual.lower

    def loop(self) -> None:
        reached, stalled, record, promise = 0, 0, np.inf, np.inf
        if not self.warm and (self.goal.rough or len(self.setting.anchors) > 1):
            promise = self.reweigh(self.pool)
        for _ in range(_MOST_ROUNDS):
            peaks = self.improve(promise)
            reached += self.gap < self.run.gap
            stalled = 0 if self.gap < 0.9 * record else stalled + 1
            record = min(record, self.gap)
            if self.gap < self.aim or reached > _GRACE or stalled > _PATIENCE:
                believed = self.gap
                peaks = np.vstack([peaks, self.certify()])
                if self.gap < self.aim or (
                    self.gap <= max(1.5 * believed, 0.1 * self.run.gap)
                    and (self.gap < self.run.gap or stalled > _PATIENCE)
                ):
                    return
                reached, stalled, record = min(reached, _GRACE - 1), 0, self.gap
            promise = self.reweigh(peaks)

    def improve(self, promise: float) -> Array:
        """Polish and judge the current design; return the points that it should try next."""
        goal, objective, run = self.goal, self.goal.objective, self.run
        hot = float(np.clip(0.01 * self.gap, 1e-5, 1e-3))
        x, w, state = polish(objective, self.x[None], self.w[None], run, hot=hot)
        x, w, state = tidy(objective, x[0], w[0], state, run)
        self.x, self.w = x, w
        if state.value[0] > promise + self.aim:  # merging lost something that polish did not regain
            self.radius /= 4
        dual, peaks = self.explore(state)
        level = goal.assess(x, w, thorough=False)
        if level == np.inf:  # a trace of every direction makes the target estimable
            extra = np.full(len(self.setting.start), 0.1 * self.aim / len(self.setting.start))
            x, w = merge(self.setting, np.vstack([x, self.setting.start]), np.r_[w, extra], 0.0)
            w = w / w.sum()
            level = goal.assess(x, w, thorough=False)
        if goal.rough and self.level < np.inf:  # new scenarios may show the best in a worse light
            self.level = max(self.level, goal.objective.level(*(v[None] for v in self.best))[0])
        simpler = 0.1 * self.aim * np.sign(len(self.best[1]) - len(w))
        if goal.rough:
            if level < self.level + simpler or self.level == np.inf:
                self.best, self.level, self.examined = (x, w), level, False
            self.offer(dual)
        elif self.dual is None or level - dual.lower < self.gap or level < self.level - self.aim:
            self.best, self.level, self.dual, self.examined = (x, w), level, dual, False
        run.record("approximate", self.level, len(self.best[1]), self.gap)
        return peaks

    def explore(self, state: State) -> tuple[Dual, Array]:
        dual = Dual.at(self.goal.objective, state)
        dual, points, heights = dual.searched(self.scout, self.x, thorough=False)
        return dual, points[heights > min(heights[0], 0.9)][: 2 * self.scout.starts + len(self.x)]

    def offer(self, dual: Dual) -> None:
        if self.dual is None or dual.lower > self.dual.lower:
            self.dual, self.examined = dual, False

    def reweigh(self, peaks: Array) -> float:
        """Solve for the weights on the design and the peaks; return the level that they reach."""
        goal, objective, x = self.goal, self.goal.objective, self.x
        cold = max(0.1 * self.aim, min(1e-3 * self.gap, 1e-4))
        extra = [peaks, self.pool]
        if goal.rough and self.gap < np.inf:
            beside = flanks(self.setting, x, 0.3 * np.sqrt(cold))
            extra.append(beside[self._interior(beside, x)])
        pool = np.vstack([x, *extra])
        pool, where = np.unique(pool, axis=0, return_inverse=True)
        w = np.bincount(where.ravel()[: len(x)], self.w, len(pool))
        factors = objective.scene.frame.factors(pool)
        hot = float(np.clip(self.gap, 1e-2 if goal.rough else 1e-4, 0.3))
        weights, state = balance(objective, factors, w[None], hot, cold, self.run)
        kept = significant(objective, state, factors, weights)[0]
        if self.radius < RADIUS / 100:
            kept |= weights[0] > cold * self.radius / RADIUS
        self.x, w = merge(
            self.setting, pool[kept], weights[0, kept], self.radius, factors[0][:, kept]
        )
        self.w = w / w.sum()
        order = np.argsort(-state.sensitivity(factors)[0], kind="stable")
        self.pool = pool[order[: 40 + 3 * kept.sum()]] if goal.rough else pool[:0]
        if goal.rough and self.gap < np.inf:
            dual, peaks = self.explore(state)
            self.offer(dual)
            self.pool = np.vstack([self.pool, peaks])
        return float(state.value[0] + np.log(weights.sum()))

    def _interior(self, beside: Array, x: Array) -> Array:
        """Leave out the flanks that only step off an end of an interval."""
        space = self.setting.space
        origin = np.repeat(x, 2 * len(space.axes), axis=0)
        ends = (origin == space.low) | (origin == space.high)
        return ((beside != origin) & ~ends).any(1)

    def certify(self) -> Array:
        """Examine the best design and the best dual afresh; return the peaks that this finds."""
        goal, (x, w) = self.goal, self.best
        if self.dual is None:
            objective = goal.objective
            state = objective.state(objective.scene.frame.factors(x), w[None], 1e-2)
            self.dual = Dual.at(objective, state)
        x = snap(goal.objective, x, w)
        self.best, self.level = (x, w), goal.assess(x, w, thorough=True)
        peaks = x[:0]
        settled = self.setting.atlas.dense and len(self.setting.anchors) == 1
        if not settled or self.dual.height == np.inf:
            self.dual, peaks = examine(self.dual, self.scout, x, self.run)
        self.examined = True
        return peaks


def search(goal: Goal, run: Run, start: tuple[Array, Array] | None = None) -> Solution:
    """Find the best approximate design; if stopped early, the best so far with its true bound."""
    state = _Search(goal, run, start)
    with run.interruptible():
        state.loop()
    if not state.examined:
        state.certify()
    assert state.dual is not None
    return Solution(*state.best, state.level, state.dual, goal.doubt)
