"""The mean loss under a prior: solve under a quadrature rule, then check it with finer ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.information.blend import Mean
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.integration.prior import Prior, thinned
from optdesign.integration.refine import Rungs, climb_rungs
from optdesign.search.approximate import Solution, Start, search
from optdesign.search.goal import Goal
from optdesign.search.plan import Judgement, Plan
from optdesign.search.run import Run


class BayesPlan(Plan):
    """Holds the rule in use, and the errors that finer rules showed in it."""

    def __init__(self, setting: Setting, aim: Aim, run: Run, prior: Prior) -> None:
        self.prior = prior
        self.error = 0.0
        """The estimated integration error of the level."""
        self._doubt = 0.0
        super().__init__(setting, aim, run)

    def _begin(self) -> None:
        self._use(self.prior.first())
        self._coarse = self.goal.objective

    def _objective(self, nodes: Array, weights: Array) -> Objective:
        blend = Mean(weights, self.aim.degree is not None)
        return Objective(Scene(self.setting, self.aim, nodes[None]), blend)

    def _use(self, rungs: Rungs) -> None:
        self.goal, self._rungs = Goal(self._objective(*self.prior.rule(rungs))), rungs
        self.goal.enumerated = self.prior.exact

    def sketch(self) -> Objective:
        objective = self.goal.objective
        objective = objective if objective.scene.theta.shape[1] <= 100 else self._coarse
        if objective.scene.theta.shape[1] <= 100:
            return objective
        assert isinstance(objective.blend, Mean)
        return self._objective(*thinned(objective.scene.theta[0], objective.blend.weights, 64))

    def _search(self, start: Start) -> Solution:
        while True:
            found = search(self.goal, self.run, start)
            start = found.x, found.w
            if not self._refine(*start):
                return replace(found, doubt=self._doubt)

    def judge(self, x: Array, w: Array, thorough: bool = True) -> Judgement:
        if thorough:
            self._refine(x, w)
        level = self.goal.assess(x, w, thorough)
        return Judgement(level, self._doubt + 2 * self.error)

    def _refine(self, x: Array, w: Array) -> bool:
        """Raise the rule until the level and the sensitivity of a design stand; tell if it rose."""
        prior, before = self.prior, self._rungs
        if prior.exact:
            rungs = before
            while len(rungs) == 1 and prior.size(rungs) < prior.size((rungs[0] + 1,)) < np.inf:
                rungs = (rungs[0] + 1,)
        else:
            rungs = self._climb(x, w)
        if rungs != before:
            self._use(rungs)
        return rungs != before

    def _climb(self, x: Array, w: Array) -> Rungs:
        creased = self.goal.objective.scene.target.creased
        survey = self.setting.atlas.points
        probes = np.vstack(
            [x, survey[(np.arange(48) * 0.6180339887 % 1 * len(survey)).astype(int)]]
        )
        seen: dict[Rungs, Array] = {}

        def value(rungs: Rungs) -> Array:
            """The level, then the sensitivity at the probes as a share of its highest."""
            if rungs not in seen:
                self.run.tick()
                known = rungs == self._rungs
                objective = (
                    self.goal.objective if known else self._objective(*self.prior.rule(rungs))
                )
                factors = objective.scene.frame.factors(x if creased else probes)
                state = objective.state(factors[:, :, : len(x)], w[None], 1e-9)
                level = objective.level(x[None], w[None])
                seen[rungs] = np.r_[level, [] if creased else state.sensitivity(factors)[0]]
            return seen[rungs]

        def errors(one: Array, other: Array) -> tuple[float, float]:
            if not np.isfinite(one[0] + other[0]):
                return 0.0, 0.0
            level = abs(one[0] - other[0])
            if creased:
                return level, level
            top = max(one[1:].max(), other[1:].max())
            high = np.maximum(one[1:], other[1:]) > 0.7 * top
            return level, float(np.abs(one[1:] - other[1:])[high].max() / top)

        size = self.goal.objective.scene.frame.size
        budget = min(66_000, 3e7 / (size * (len(probes) + 2 * size + 24)))
        budget = (
            budget / 20 if creased or self.setting.kernel.costly or self.run.stopped else budget
        )
        sampled = "Sobol" in self.prior.name
        tolerance = self.run.gap * (0.2 if sampled or creased else 0.01)

        def distance(one: Array, other: Array) -> float:
            level, sensitivity = errors(one, other)
            return max(level * (0.1 if sampled else 1), sensitivity)

        rungs, error = climb_rungs(
            self._rungs, value, distance, lambda r: self.prior.size(r) <= budget, tolerance
        )
        neighbours = [v for r, v in seen.items() if np.abs(np.subtract(r, rungs)).sum() == 1]
        level_errors = sorted(errors(seen[rungs], other)[0] for other in neighbours)
        self.error = min(error * (10 if sampled else 1), sum(level_errors))
        self._doubt = 2 * error
        return rungs
