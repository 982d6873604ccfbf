"""The mean loss under a prior: solve under a quadrature rule, then check it with finer ones."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.information.blend import Mean
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.integration.prior import Prior, thinned
from optdesign.integration.refine import Rungs, climb_rungs
from optdesign.search.approximate import Start, search
from optdesign.search.domain import levels_in, scenes_at
from optdesign.search.goal import Goal
from optdesign.search.incumbent import Solution
from optdesign.search.plan import Judgement, Plan
from optdesign.search.run import Run

_TAIL = 1e-6


class BayesPlan(Plan):
    """Holds the rule in use, and the errors that finer rules showed in it."""

    def __init__(self, setting: Setting, aim: Aim, run: Run, prior: Prior) -> None:
        self.prior = prior
        self.error = 0.0
        """The estimated integration error of the level."""
        self._doubt = 0.0
        self._guards = setting.anchors[:0]
        """Ends of the prior at which a design was singular; every rule holds them from then on."""
        super().__init__(setting, aim, run)

    def _begin(self) -> None:
        self._use(self.prior.first())
        self._coarse = self.goal.objective

    def _objective(self, nodes: Array, weights: Array) -> Objective:
        if len(self._guards):
            nodes = np.vstack([nodes, self._guards])
            weights = np.r_[weights, np.full(len(self._guards), _TAIL)]
            weights = weights / weights.sum()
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
            if self._guard(x, w):
                self._use(before)
                return True
            rungs = self._climb(x, w)
        if rungs != before:
            self._use(rungs)
        return rungs != before

    def _guard(self, x: Array, w: Array) -> bool:
        """No node reaches the end of a bounded prior, so look there for a singular design."""
        ends = self.prior.ends()
        if len(self._guards) or not len(ends):
            return False
        if np.isinf(levels_in(scenes_at(self.setting, self.aim, ends), x, w)).any():
            self._guards = ends
        return bool(len(self._guards))

    def _climb(self, x: Array, w: Array) -> Rungs:
        prior, scene = self.prior, self.goal.objective.scene
        creased, sampled = scene.target.creased, prior.sampled
        survey = self.setting.atlas.points
        probes = np.vstack(
            [x, survey[(np.arange(48) * 0.6180339887 % 1 * len(survey)).astype(int)]]
        )
        seen: dict[Rungs, _Reading] = {}

        def read(rungs: Rungs) -> _Reading:
            if rungs not in seen:
                self.run.tick()
                known = rungs == self._rungs
                objective = self.goal.objective if known else self._objective(*prior.rule(rungs))
                seen[rungs] = _Reading.of(objective, x, w, probes)
            return seen[rungs]

        def distance(one: _Reading, other: _Reading) -> float:
            return max(one.level_error(other) * (0.1 if sampled else 1), one.peak_error(other))

        budget = min(66_000, 3e7 / (scene.frame.size * (len(probes) + 2 * scene.frame.size + 24)))
        if sampled:  # each Newton step evaluates a stencil around every point, at every node
            stencil = (len(self.setting.space.axes) + 1) * (len(self.setting.space.axes) + 2) / 2
            budget = min(budget, max(1024, 3e7 / (scene.frame.size * len(x) * stencil)))
        budget /= 20 if creased or self.setting.kernel.costly or self.run.stopped else 1

        def affordable(rungs: Rungs) -> bool:
            """A far tail, in which the information underflows, is left to the error estimate."""
            return prior.size(rungs) <= budget and not 0 < read(rungs).lost < _TAIL

        tolerance = self.run.gap * (0.2 if sampled or creased else 0.01)
        rungs, error = climb_rungs(self._rungs, read, distance, affordable, tolerance)
        nearby = [v for r, v in seen.items() if np.abs(np.subtract(r, rungs)).sum() == 1]
        errors = [seen[rungs].level_error(other) for other in nearby if not other.lost]
        self.error, self._doubt = min(error * (10 if sampled else 1), sum(errors)), 2 * error
        return rungs


class _Reading(NamedTuple):
    """What one rule makes of a design."""

    level: float
    sensitivity: Array
    lost: float
    """The weight of the nodes at which the design cannot estimate the target."""

    @staticmethod
    def of(objective: Objective, x: Array, w: Array, probes: Array) -> _Reading:
        assert isinstance(objective.blend, Mean)
        levels = objective.scene.levels(x[None], w[None])
        level, lost = (
            objective.blend.exact(levels)[0],
            objective.blend.weights @ np.isinf(levels[0]),
        )
        if objective.scene.target.creased:
            return _Reading(level, np.empty(0), lost)
        # A trace of every probe keeps a node of next to no weight from dominating the tangent.
        factors = objective.scene.frame.factors(probes)
        blurred = np.r_[w, np.zeros(len(probes) - len(w))] + 2e-6
        return _Reading(
            level, objective.state(factors, blurred[None], 1e-9).sensitivity(factors)[0], lost
        )

    def level_error(self, other: _Reading) -> float:
        """The difference of the levels; a rule that finds the design singular is believed."""
        return 0.0 if self.lost else min(abs(self.level - other.level), 1e3)

    def peak_error(self, other: _Reading) -> float:
        """The largest relative difference of the sensitivities, where they are high."""
        if self.lost or not len(self.sensitivity):
            return self.level_error(other)
        higher = np.maximum(self.sensitivity, other.sensitivity)
        differences = np.abs(self.sensitivity - other.sensitivity)
        return float(differences[higher > 0.7 * higher.max()].max() / higher.max())
