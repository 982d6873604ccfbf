"""The Hurwicz criterion: convex once the optimistic θ is fixed, so that θ is searched for."""

from __future__ import annotations

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.information.blend import Hedged
from optdesign.information.setting import Setting
from optdesign.region.space import Space
from optdesign.search.approximate import Solution, Start, search
from optdesign.search.baseline import Baseline
from optdesign.search.plan import Judgement, Plan, WorstPlan
from optdesign.search.run import Run
from optdesign.search.worst_case import WorstGoal


class HurwiczPlan(WorstPlan):
    """Alternate between the best design for a hope and the best hope for a design."""

    convex = False

    def __init__(
        self, setting: Setting, aim: Aim, run: Run, domain: Space, optimism: float
    ) -> None:
        self.optimism = optimism
        super().__init__(setting, aim, run, domain, regret=False)
        self._lowest = -np.inf

    def judge(self, x: Array, w: Array, thorough: bool = True) -> Judgement:
        self.goal.hoping(self.goal.extremes(x, w, -1, thorough)[0][0], self.optimism)
        return Plan.judge(self, x, w, thorough)

    def lowest(self) -> float:
        self.optimum()
        return self._lowest

    def _search(self, start: Start) -> Solution:
        goal, run = self.goal, self.run
        goal.hoping(None, 0.0)
        cautious = search(goal, run, start)
        hopes, floors = self._hopes(cautious)
        goal.hoping(hopes[0], self.optimism)
        blend = goal.objective.blend
        assert isinstance(blend, Hedged)
        floors = blend.mix(cautious.dual.lower, floors)
        best, best_hope = None, hopes[0]
        for row, hope in enumerate(hopes[:40]):
            if best is not None and (floors[row] > best.level or run.stopped):
                continue
            goal.hoping(hope, self.optimism)
            found = search(goal, run, (cautious.x, cautious.w), careful=goal.enumerated)
            if goal.enumerated:
                floors[row] = max(floors[row], found.dual.lower)
            found = self._alternate(found, 2)
            if best is None or found.level < best.level:
                best, best_hope = found, goal.hope
        assert best is not None
        self._lowest = float(floors.min())
        goal.hoping(best_hope, self.optimism)
        best = self._alternate(best, 30)
        best = search(goal, run, (best.x, best.w))
        level, doubt = self.judge(best.x, best.w)
        return Solution(best.x, best.w, level, best.dual, doubt)

    def _alternate(self, found: Solution, rounds: int) -> Solution:
        for _ in range(rounds):
            before = self.goal.hope
            gain = found.level - self.judge(found.x, found.w, thorough=False).level
            if self.run.stopped or not gain > 1e-4 * self.run.gap:
                self.goal.hoping(before, self.optimism)
                break
            found = search(self.goal, self.run, (found.x, found.w), careful=False)
        return found

    def _hopes(self, cautious: Solution) -> tuple[Array, Array]:
        """Candidates for the optimistic θ, and under each the least level of any design."""
        goal = self.goal
        optima = Baseline(self.setting, ((1.0, self.aim),), self.run)
        if goal.atlas.complete:
            hopes = goal.atlas.points
            floors = optima.bracket(hopes)[0] - goal.baseline.bracket(hopes)[1]
            order = np.argsort(floors, kind="stable")
            return hopes[order], floors[order]
        # The peaks of (baseline − best level) are where the best level stands lowest.
        seeker = WorstGoal(self.setting, self.aim, self.domain, optima, self.run)
        bright, tops, doubt = seeker.peaks(goal.baseline.estimate, 1, thorough=True)
        seen = goal.extremes(cautious.x, cautious.w, -1, thorough=True)[0]
        hopes = np.vstack([seen[:3], bright[:3]])
        u = goal.atlas.unit(hopes)
        repeated = np.tril(np.abs(u[:, None] - u).max(-1) < 0.02, -1).any(1)
        return hopes[~repeated], np.full((~repeated).sum(), -tops[0] - doubt - 1e-7)
