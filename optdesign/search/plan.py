"""A plan carries out one kind of uncertainty: it finds the optimum, and judges any design."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.information.blend import ONE
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.region.space import Space
from optdesign.search.approximate import Start, search
from optdesign.search.baseline import Baseline
from optdesign.search.domain import without_idle_axes
from optdesign.search.goal import Goal
from optdesign.search.incumbent import Solution
from optdesign.search.run import Run
from optdesign.search.worst_case import WorstGoal


class Judgement(NamedTuple):
    """The level of a design, and how much too low it may be."""

    level: float
    doubt: float


class Plan:
    """Known parameter values; the other plans change what they need to."""

    goal: Goal
    convex = True

    def __init__(self, setting: Setting, aim: Aim, run: Run) -> None:
        self.setting, self.aim, self.run = setting, aim, run
        self._optimum: Solution | None = None
        self._begin()

    def _begin(self) -> None:
        scene = Scene(self.setting, self.aim, self.setting.anchors[None])
        self.goal = Goal(Objective(scene, ONE))

    def optimum(self, start: Start = None) -> Solution:
        """The best approximate design, found once."""
        if self._optimum is None:
            self._optimum = self._search(start)
        return self._optimum

    def _search(self, start: Start) -> Solution:
        return search(self.goal, self.run, start)

    def judge(self, x: Array, w: Array, thorough: bool = True) -> Judgement:
        """The true level of a design. Afterwards the goal's objective is exact at that design."""
        level = self.goal.assess(x, w, thorough)
        return Judgement(level, self.goal.doubt)

    def lowest(self) -> float:
        """No design has a lower level."""
        return self.optimum().dual.lower

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        """The θ at which a design that was just judged fares worst, and the one hoped for."""
        return None, None

    def sketch(self) -> Objective:
        """An objective that is quick enough to rank thousands of designs."""
        return self.goal.objective

    def loss(self, level: float) -> float:
        """Put a level on the scale that users see."""
        if self.aim.parts:  # a compound's own optima: a constant, which the search can ignore
            objective = self.goal.objective
            level -= float(objective.blend.exact(self._parts.bracket(objective.scene.theta[0])[1]))
        return self.aim.loss(level)

    @cached_property
    def _parts(self) -> Baseline:
        return Baseline(self.setting, self.aim.parts, self.run)


class WorstPlan(Plan):
    """Minimax, or minimax regret."""

    goal: WorstGoal

    def __init__(self, setting: Setting, aim: Aim, run: Run, domain: Space, regret: bool) -> None:
        self.domain = without_idle_axes(setting, aim, domain) if regret else domain
        self.regret = regret
        super().__init__(setting, aim, run)

    def _begin(self) -> None:
        parts = ((1.0, replace(self.aim, parts=())),) if self.regret else self.aim.parts
        baseline = Baseline(self.setting, parts, self.run)
        self.goal = WorstGoal(self.setting, self.aim, self.domain, baseline, self.run)

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        return self.goal.worst[0], self.goal.hope

    def loss(self, level: float) -> float:
        if self.regret:
            return float((self.aim.degree or 1) * np.maximum(level, 0))
        return self.aim.loss(level)
