"""The mean loss under a prior: solve under a quadrature rule, then check it with finer ones."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.aggregators import Mean
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import Objective
from optdesign.quadrature.prior import Prior, thinned
from optdesign.quadrature.refine import Rungs, climb_rungs
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start, search
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.solver import Assessment, Solver
from optdesign.search.uncertain.domain import log_losses_in, losses_at

_TAIL = 1e-6


class BayesSolver(Solver):
    """Holds the rule in use, and the errors that finer rules showed in it."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        context: SearchContext,
        prior: Prior,
    ) -> None:
        self.prior = prior
        self.error = 0.0
        """The estimated integration error of the log loss."""
        self._error_bound = 0.0
        self._guards = on_region.anchors[:0]
        """Ends of the prior at which a design was singular; every rule holds them from then on."""
        super().__init__(on_region, criterion, context)

    def _begin(self) -> None:
        self._use(self.prior.first())
        self._coarse = self.working_set.objective

    def _objective(self, nodes: Array, weights: Array) -> Objective:
        if len(self._guards):
            nodes = np.vstack([nodes, self._guards])
            weights = np.r_[weights, np.full(len(self._guards), _TAIL)]
            weights = weights / weights.sum()
        aggregator = Mean(weights, self.criterion.degree is not None)
        return Objective(ScenarioLosses(self.on_region, self.criterion, nodes[None]), aggregator)

    def _use(self, rungs: Rungs) -> None:
        self.working_set, self._rungs = WorkingSet(self._objective(*self.prior.rule(rungs))), rungs
        self.working_set.enumerated = self.prior.exact

    def sketch(self) -> Objective:
        objective = self.working_set.objective
        objective = objective if objective.losses.theta.shape[1] <= 100 else self._coarse
        if objective.losses.theta.shape[1] <= 100:
            return objective
        assert isinstance(objective.aggregator, Mean)
        return self._objective(
            *thinned(objective.losses.theta[0], objective.aggregator.weights, 64)
        )

    def _search(self, start: Start) -> Solution:
        while True:
            found = search(self.working_set, self.context, start)
            start = found.x, found.w
            if not self._refine(*start):
                return replace(found, error_bound=self._error_bound)

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        if thorough:
            self._refine(x, w)
        log_loss = self.working_set.assess(x, w, thorough)
        return Assessment(log_loss, self._error_bound + 2 * self.error)

    def _refine(self, x: Array, w: Array) -> bool:
        """Raise the rule until the log loss and the sensitivity of a design stand; tell if it rose."""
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
        if np.isinf(log_losses_in(losses_at(self.on_region, self.criterion, ends), x, w)).any():
            self._guards = ends
        return bool(len(self._guards))

    def _climb(self, x: Array, w: Array) -> Rungs:
        prior, losses = self.prior, self.working_set.objective.losses
        nonsmooth, sampled = losses.function.nonsmooth, prior.sampled
        grid_points = self.on_region.grid.points
        probes = np.vstack(
            [x, grid_points[(np.arange(48) * 0.6180339887 % 1 * len(grid_points)).astype(int)]]
        )
        seen: dict[Rungs, _Reading] = {}

        def read(rungs: Rungs) -> _Reading:
            if rungs not in seen:
                self.context.tick()
                known = rungs == self._rungs
                objective = (
                    self.working_set.objective if known else self._objective(*prior.rule(rungs))
                )
                seen[rungs] = _Reading.of(objective, x, w, probes)
            return seen[rungs]

        def distance(one: _Reading, other: _Reading) -> float:
            return max(one.loss_error(other) * (0.1 if sampled else 1), one.peak_error(other))

        budget = min(
            66_000, 3e7 / (losses.whitened.size * (len(probes) + 2 * losses.whitened.size + 24))
        )
        if sampled:  # each Newton step evaluates a stencil around every point, at every node
            stencil = (
                (len(self.on_region.space.axes) + 1) * (len(self.on_region.space.axes) + 2) / 2
            )
            budget = min(budget, max(1024, 3e7 / (losses.whitened.size * len(x) * stencil)))
        budget /= 20 if nonsmooth or self.on_region.kernel.costly or self.context.stopped else 1

        def affordable(rungs: Rungs) -> bool:
            """A far tail, in which the information underflows, is left to the error estimate."""
            return prior.size(rungs) <= budget and not 0 < read(rungs).lost < _TAIL

        tolerance = self.context.gap * (0.2 if sampled or nonsmooth else 0.01)
        rungs, error = climb_rungs(self._rungs, read, distance, affordable, tolerance)
        nearby = [v for r, v in seen.items() if np.abs(np.subtract(r, rungs)).sum() == 1]
        errors = [seen[rungs].loss_error(other) for other in nearby if not other.lost]
        self.error, self._error_bound = min(error * (10 if sampled else 1), sum(errors)), 2 * error
        return rungs


class _Reading(NamedTuple):
    """What one rule makes of a design."""

    log_loss: float
    sensitivity: Array
    lost: float
    """The weight of the nodes at which the design cannot estimate the target."""

    @staticmethod
    def of(objective: Objective, x: Array, w: Array, probes: Array) -> _Reading:
        assert isinstance(objective.aggregator, Mean)
        log_losses = objective.losses.log_losses(x[None], w[None])
        log_loss, lost = (
            objective.aggregator.exact(log_losses)[0],
            objective.aggregator.weights @ np.isinf(log_losses[0]),
        )
        if objective.losses.function.nonsmooth:
            return _Reading(log_loss, np.empty(0), lost)
        # A trace of every probe keeps a node of next to no weight from dominating the tangent.
        factors = objective.losses.whitened.factors(probes)
        blurred = np.r_[w, np.zeros(len(probes) - len(w))] + 2e-6
        return _Reading(
            log_loss, objective.state(factors, blurred[None], 1e-9).sensitivity(factors)[0], lost
        )

    def loss_error(self, other: _Reading) -> float:
        """The difference of the log losses; a rule that finds the design singular is believed."""
        return 0.0 if self.lost else min(abs(self.log_loss - other.log_loss), 1e3)

    def peak_error(self, other: _Reading) -> float:
        """The largest relative difference of the sensitivities, where they are high."""
        if self.lost or not len(self.sensitivity):
            return self.loss_error(other)
        higher = np.maximum(self.sensitivity, other.sensitivity)
        differences = np.abs(self.sensitivity - other.sensitivity)
        return float(differences[higher > 0.7 * higher.max()].max() / higher.max())
