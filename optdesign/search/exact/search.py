"""The search for the best design of n runs.

Each generation explores a pool of points by exchange, takes its best designs off the pool, and
judges the winner against all parameter values. The next pool holds the winners' points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign.arrays import Array
from optdesign.errors import InputError
from optdesign.search.exact.candidates import appeal_of, promising
from optdesign.search.exact.coordinates import exchange_coordinates
from optdesign.search.exact.exchange import Pool
from optdesign.search.exact.explore import can_enumerate, enumerate_designs, explore
from optdesign.search.exact.refine import ranked, refine
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.exact.starts import from_optimum, from_swarms, require_room, rounded
from optdesign.search.plan import Plan
from optdesign.search.snap import NO_COST, snap
from optdesign.search.whole_design import DesignSwarm, usual_support

BRIEF = 0.05
"""An effort that is enough to tell whether any design can estimate the target."""
_ELITE = 24


class ExactSearch:
    """Keeps the best design that has been judged."""

    def __init__(self, plan: Plan, rules: Rules, n: int) -> None:
        require_room(plan, rules, n)
        self.plan, self.rules, self.n, self.run = plan, rules, n, plan.run
        self.optimum = plan.optimum()
        self.points = promising(plan.setting, self.optimum, rules, n, self.run.rng)
        self.starts = from_optimum(plan, rules, self.points, n)
        self.best: Runs | None = None
        self.level = np.inf
        self.enumerated = False
        self._most_points = n

    def by_default(self, effort: float = 1.0, more: Sequence[Runs] = ()) -> Runs | None:
        """Rounding, swarms, exchange and polish; None if no design estimates the target."""
        elite = [*self.starts, *more]
        for design in elite:
            self._offer(design)
        with self.run.interruptible():
            self._evolve(elite, effort)
        if self.run.stopped:
            self._make_do()
        return None if self.best is None else self._snapped(self.best)

    def by_swarm(self, method: Any, support: int | None, polished: bool) -> Runs | None:
        """A published swarm over whole designs; if `polished`, the default search follows it."""
        n, rules = self.n, self.rules
        usual = n if n <= 50 else max(usual_support(self.plan), int(np.ceil(2 * n / rules.cap)))
        points, self._most_points = min(n, support or usual), support or n

        def penalty(x: Array, w: Array) -> Array:
            return 1e3 * rules.breaches(x, (w * n).round())

        x, w = DesignSwarm(self.plan, points, n).published(method, penalty if rules.any else None)
        found = [design for design in [Runs.of(x, (w * n).round())] if rules.allow(design)]
        if polished:
            best = self.by_default(more=found)
            if best is None or len(best.counts) <= (support or n):
                return best
            found += refine(self.plan.goal.objective, rules, found, self.run) if found else []
            self.best, self.level = None, np.inf
        for design in found:
            if len(design.counts) <= points:
                self._offer(design)
        if self.best is None and self.by_default(BRIEF) is not None and not self.run.stopped:
            raise InputError(
                f"The swarm found no design of {n} runs on {points} points that estimates the "
                "target and keeps the restrictions. Use method='auto', polish=True or more support."
            )
        return self.best

    def _snapped(self, design: Runs) -> Runs:
        """Make the moves that cost nothing, once more if judging them shows new scenarios."""
        plan = self.plan
        for _ in range(3):
            x = snap(plan.goal.objective, design.x, design.w)
            if (x == design.x).all() or not self.rules.allow(moved := Runs.of(x, design.counts)):
                break
            level = plan.judge(moved.x, moved.w, thorough=False).level
            if level <= plan.judge(design.x, design.w, thorough=False).level + 10 * NO_COST:
                return moved
        return design

    def _offer(self, design: Runs) -> float:
        """Judge a design, keep it if it is the best, and return its level."""
        plan, best = self.plan, self.best
        level = plan.judge(design.x, design.w, thorough=False).level
        if best is not None and plan.goal.rough and plan.convex:  # it may have seen new scenarios
            self.level = max(self.level, plan.goal.objective.level(best.x[None], best.w[None])[0])
        fewer = best is not None and len(design.counts) < len(best.counts)
        if level < self.level + (1e-9 if fewer else -1e-10):
            self.best, self.level = design, level
            if len(design.counts) <= self._most_points:
                self.run.keep(*design)
        return level

    def _evolve(self, elite: list[Runs], effort: float) -> None:
        """Run generations while they gain, or while judging shows scenarios that were missed."""
        for generation in range(8):
            if self.level < self.optimum.level + 1e-9 and self.plan.convex:
                return
            before = self.level
            if generation == 0:
                elite = elite + from_swarms(self.plan, self.rules, self.n)
            elite, surprise = self._generation(elite, effort / min(2**generation, 4))
            self.run.record("exact", self.level, len((self.best or elite[0]).counts))
            gaining = generation == 0 or (generation < 3 and self.level < before - 1e-7)
            surprised = generation < 4 and surprise > 1e-4
            if self.enumerated or not (surprised or (gaining and effort > BRIEF)):
                return

    def _generation(self, elite: list[Runs], effort: float) -> tuple[list[Runs], float]:
        """Return the new elite, and by how much its best was worse than the search believed."""
        plan, rules, run, sketch = self.plan, self.rules, self.run, self.plan.sketch()
        pool = Pool(sketch, rules, np.vstack([self.points, *(d.x for d in elite[:6])]), self.n)
        whole = plan.setting.atlas.complete and self.points is plan.setting.atlas.points
        if whole and sketch is plan.goal.objective and can_enumerate(pool):
            return self._enumerate(pool, elite), 0.0
        appeal = appeal_of(self.optimum, pool.points)
        appeal *= 1 + pool.counts([Runs(self.optimum.x, self.optimum.w)])[0] * len(appeal) / 2
        cost = min(self.n, 2 * len(elite[0].counts)) ** 1.5 * np.sqrt(len(pool.factors))
        keep = int(np.clip(3000 / cost / (1 + 2 * sketch.scene.target.creased), 3, _ELITE))
        elite = explore(pool, elite[:6], appeal, effort, run, keep) or elite
        if not rules.any and not whole:
            elite = ranked(sketch, elite + exchange_coordinates(sketch, elite, effort, run))[0][
                :keep
            ]
        self._offer(elite[0])
        run.tick()
        elite, worst = refine(sketch, rules, elite, run), 0.0
        for attempt in range(8):
            objective = plan.goal.objective
            if attempt or objective is not sketch:
                elite = refine(objective, rules, elite[: 2 if attempt else 6], run) + elite[2:]
            surprise = self._surprise(elite[0])
            worst = max(worst, surprise)
            if abs(surprise) < 1e-7:
                break
        return elite, worst

    def _enumerate(self, pool: Pool, elite: list[Runs]) -> list[Runs]:
        """Examine every design, again and again while the winner reveals new scenarios."""
        for _ in range(20):
            elite = enumerate_designs(pool, self.run, _ELITE) or elite
            if self._surprise(elite[0]) < 1e-9:
                self.enumerated = self.plan.convex
                break
            pool = Pool(self.plan.goal.objective, self.rules, self.points, self.n)
        return elite

    def _surprise(self, design: Runs) -> float:
        """Offer a design; return how far its true level lies above its level so far."""
        believed = ranked(self.plan.goal.objective, [design])[1][0]
        level = self._offer(design)
        return level - believed if level < np.inf else 0.0

    def _make_do(self) -> None:
        """After an early stop, spend a moment on one descent from each start."""
        spanning = self.plan.setting.start
        design = rounded(spanning, np.full(len(spanning), 1 / len(spanning)), self.n)
        starts = self.starts + [design] * self.rules.allow(design)
        pool = Pool(self.plan.sketch(), self.rules, self.points, self.n)
        for counts in pool.exchange(pool.counts(starts), self.run)[0]:
            self._offer(pool.runs(counts))
