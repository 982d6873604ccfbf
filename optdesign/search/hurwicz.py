"""The Hurwicz criterion: convex once the optimistic θ is fixed, so that θ is searched for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from optdesign.arrays import Array
from optdesign.certificate.peaks import spread_out
from optdesign.criteria.base import Aim
from optdesign.information.blend import ONE, Mean, Worst, mix
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.region.space import Space
from optdesign.search.approximate import Start, search
from optdesign.search.baseline import Baseline
from optdesign.search.incumbent import Solution
from optdesign.search.plan import Judgement, Plan, WorstPlan
from optdesign.search.run import Run
from optdesign.search.worst_case import WorstGoal

_HOPES = 3


class HurwiczPlan(WorstPlan):
    """Alternate between the best design for a hope and the best hope for a design."""

    convex = False

    def __init__(
        self, setting: Setting, aim: Aim, run: Run, domain: Space, optimism: float
    ) -> None:
        super().__init__(setting, aim, run, domain, regret=False)
        self.optimism = optimism
        self.mean = Mean.of_two(optimism, aim.degree is not None)
        self._optima = Baseline(setting, ((1.0, aim),), run)
        self._seeker = WorstGoal(setting, aim, domain, self._optima, run, loosely=True)
        self._lowest: float | None = None

    def judge(self, x: Array, w: Array, thorough: bool = True) -> Judgement:
        self.goal.hoping(self.goal.extremes(x, w, -1, thorough)[0][0], self.mean)
        return Plan.judge(self, x, w, thorough)

    def lowest(self) -> float:
        """The mean of the bound on the worst case and of the least local optimum.

        For a short table it is instead the least of the bounds that each hope has by itself.
        """
        if self.goal.whole:
            self.optimum()
        if self._lowest is None:
            # The peaks of (baseline − best level) are where the best level stands lowest.
            _, tops, doubt = self._seeker.peaks(self.goal.baseline.estimate, 1, thorough=True)
            brightest = -tops[0] - doubt - 1e-6
            self._lowest = float(mix(self.mean, self._cautious.dual.lower, brightest))
        return self._lowest

    @cached_property
    def _cautious(self) -> Solution:
        """The minimax design."""
        self.goal.hoping(None, self.mean)
        return search(self.goal, self.run)

    def _search(self, start: Start) -> Solution:
        goal, run, cautious = self.goal, self.run, self._cautious
        hopes, floors = self._hopes()
        tried: list[tuple[Solution, Array | None]] = []
        for row, hope in enumerate(hopes):
            if tried and (run.stopped or floors[row] > min(found.level for found, _ in tried)):
                continue
            goal.hoping(hope, self.mean)
            found = search(goal, run, (cautious.x, cautious.w), careful=goal.whole)
            floors[row] = max(floors[row], found.dual.lower)
            tried.append((self._alternate(found, 1), goal.hope))
        if goal.whole:
            self._lowest = float(floors.min())
        if start is not None:
            self.judge(*start, thorough=False)
            tried.append((search(goal, run, start, careful=False), goal.hope))
        best, hope = min(tried, key=lambda pair: pair[0].level)
        goal.hoping(hope, self.mean)
        best = self._alternate(best, 30)
        best = search(goal, run, (best.x, best.w))
        level, doubt = self.judge(best.x, best.w)
        return replace(best, level=level, doubt=doubt)

    def _alternate(self, found: Solution, rounds: int) -> Solution:
        for _ in range(rounds):
            before = self.goal.hope
            gain = found.level - self.judge(found.x, found.w, thorough=False).level
            if self.run.stopped or not gain > 5e-4 * self.run.gap:
                self.goal.hoping(before, self.mean)
                break
            found = search(self.goal, self.run, (found.x, found.w), careful=False)
        return found

    def _hopes(self) -> tuple[Array, Array]:
        """Candidates for the optimistic θ, the likeliest first, and a lower bound under each."""
        goal, cautious, theta = self.goal, self._cautious, self._seeker.atlas.points
        goal.hoping(None, self.mean)
        if len(theta) > 700:
            theta = theta[self.run.rng.permutation(len(theta))[:700]]
        if not goal.whole:
            theta = np.vstack([goal.extremes(cautious.x, cautious.w, -1, False)[0][:3], theta])
        offsets = goal.baseline.bracket(theta)[1]
        floors = mix(
            self.mean, cautious.dual.lower, self._optima.bracket(theta, roughly=True)[0] - offsets
        )
        promise = self._promise(theta, offsets)
        rows = (
            np.argsort(promise)
            if goal.whole
            else spread_out(goal.atlas, theta, -promise, _HOPES, 0.25)
        )
        return theta[rows], floors[rows]

    def _promise(self, theta: Array, offsets: Array) -> Array:
        """For each hope, the best level among mixes of its optimum and the minimax design."""
        cautious, gloom = self._cautious, self.goal.objective
        assert isinstance(gloom.blend, Worst)
        x, w = self._optima.designs(theta)
        x = np.hstack([x, np.broadcast_to(cautious.x, (len(x), *cautious.x.shape))])
        hope = Objective(Scene(self.setting, self.aim, theta[:, None]), ONE)
        near, far = hope.scene.frame.factors(x), gloom.scene.frame.factors(x)
        levels = []
        for share in (0, 0.5 * self.optimism, self.optimism, np.sqrt(self.optimism)):
            mixed = np.hstack([share * w, np.tile((1 - share) * cautious.w, (len(w), 1))])
            worst, best = gloom.rank(far, mixed, 1e-12), hope.rank(near, mixed, 1e-12) - offsets
            levels.append(mix(self.mean, worst, best))
        return np.min(levels, axis=0)
