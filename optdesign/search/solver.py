"""A solver carries out one kind of uncertainty: it finds the optimum, and judges any design."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.aggregators import ONE
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import Objective
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start, search
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.uncertain.domain import without_idle_axes
from optdesign.search.uncertain.worst_case import WorstCaseSet


class Assessment(NamedTuple):
    """The log loss of a design, and how much too low it may be."""

    log_loss: float
    error_bound: float


class Solver:
    """Known parameter values; the other solvers change what they need to."""

    working_set: WorkingSet
    convex = True

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        self.on_region, self.criterion, self.context = on_region, criterion, context
        self._optimum: Solution | None = None
        self._begin()

    def _begin(self) -> None:
        losses = ScenarioLosses(self.on_region, self.criterion, self.on_region.anchors[None])
        self.working_set = WorkingSet(Objective(losses, ONE))

    def optimum(self, start: Start = None) -> Solution:
        """The best approximate design, found once."""
        if self._optimum is None:
            self._optimum = self._search(start)
        return self._optimum

    def _search(self, start: Start) -> Solution:
        return search(self.working_set, self.context, start)

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        """The true log loss of a design. Afterwards the working set's objective is exact at that design."""
        log_loss = self.working_set.assess(x, w, thorough)
        return Assessment(log_loss, self.working_set.error_bound)

    def lowest(self) -> float:
        """No design has a lower log loss."""
        return self.optimum().dual.lower

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        """The θ at which a design that was just judged fares worst, and the one hoped for."""
        return None, None

    def sketch(self) -> Objective:
        """An objective that is quick enough to rank thousands of designs."""
        return self.working_set.objective

    def loss(self, log_loss: float) -> float:
        """Put a log loss on the scale that users see."""
        if self.criterion.parts:  # a compound's own optima: a constant, which the search can ignore
            objective = self.working_set.objective
            log_loss -= float(
                objective.aggregator.exact(self._parts.bracket(objective.losses.theta[0])[1])
            )
        return self.criterion.loss(log_loss)

    @cached_property
    def _parts(self) -> Baseline:
        return Baseline(self.on_region, self.criterion.parts, self.context)


class WorstCaseSolver(Solver):
    """Minimax, or minimax regret."""

    working_set: WorstCaseSet

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        context: SearchContext,
        domain: Space,
        regret: bool,
    ) -> None:
        self.domain = without_idle_axes(on_region, criterion, domain) if regret else domain
        self.regret = regret
        super().__init__(on_region, criterion, context)

    def _begin(self) -> None:
        parts = ((1.0, replace(self.criterion, parts=())),) if self.regret else self.criterion.parts
        baseline = Baseline(self.on_region, parts, self.context)
        self.working_set = WorstCaseSet(
            self.on_region, self.criterion, self.domain, baseline, self.context
        )

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        return self.working_set.worst[0], self.working_set.best_case

    def loss(self, log_loss: float) -> float:
        if self.regret:
            return float((self.criterion.degree or 1) * np.maximum(log_loss, 0))
        return self.criterion.loss(log_loss)
