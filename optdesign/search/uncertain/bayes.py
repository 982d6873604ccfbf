"""The mean loss under a prior (Chaloner and Verdinelli, Statistical Science 10, 273-304, 1995).

The design is found under one quadrature rule, and checked under finer ones. If they disagree on its
loss or its sensitivity, the finer rule takes over and the search goes on.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, golden_steps
from optdesign._util.memory import require_memory
from optdesign.criteria.base import PreparedCriterion
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.notes import Note, Remark, Why
from optdesign.objective.aggregators import Mean
from optdesign.objective.base import Objective
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import objective_at
from optdesign.quadrature.divergence import divergence
from optdesign.quadrature.prior import Prior, Sample, thinned
from optdesign.quadrature.refine import Rungs, climb_rungs
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.solver import Assessment, Solver
from optdesign.search.uncertain.domain import log_losses_in, losses_at

_TAIL = 1e-6  # a probability too small to refine a rule for
_USUAL_NODES = 1000  # on which the rule for a distribution of several parameters settles
_MOST_ROUGH_NODES = 512  # of a rule for an optimum that only bounds exact designs
_MOST_SKETCH_NODES, _THINNED_NODES = 100, 64  # a larger rule is thinned for ranking exact designs
_PROBES = 48  # points of the grid at which the sensitivities of two rules are compared
_MOST_NUMBERS = 3e7  # in the information factors of a rule
_SAMPLED_LOSS = 0.1  # discounts a sample's error in the loss, which two near designs mostly share
_TOLERANCE = 0.01  # the share of the wanted gap by which rules may disagree
_LOOSE_TOLERANCE = 0.2  # the same where rules converge slowly
_FEWER_IF_DEAR = 20  # times fewer nodes, where each costs more or time is up
_FAR_FINER = 2  # doublings of a sample that is too large to search on, for the error of one
_PROBE_WEIGHT = 2e-6  # see `_Reading.of`
_COLD = 1e-9  # the temperature of the tangents that are compared
_COPIES = 5  # of the information factors of all the draws, that a search holds at its peak
_HIGH = 0.7  # sensitivities below this share of the highest are not compared


class BayesSolver(Solver):
    """Holds the rule in use, and the errors that finer rules showed in it."""

    most_nodes = 66_000
    """Of a rule."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        context: SearchContext,
        prior: Prior,
    ) -> None:
        self.prior, self.nodes = prior, len(prior.sample()) if prior.exact else _USUAL_NODES
        if isinstance(prior, Sample):
            _require_room(prior, on_region)
        self.integration_error = None if prior.exact else 0.0
        self._error_bound = 0.0
        self._guards = on_region.anchors[:0]
        """Ends of the prior at which a design was singular; every rule holds them from then on."""
        super().__init__(on_region, criterion, context)

    def _begin(self) -> None:
        # A pole is one for every design, and so is a tail in which a logarithmic loss diverges.
        points = self.on_region.reference
        shares, alike = np.full(len(points), 1 / len(points)), self.criterion.degree is not None
        self._refuse(self._divergence(points, shares, endless=alike))
        self._use(self.prior.first())
        self._coarse = self._rule

    def _divergence(self, x: Array, w: Array, endless: bool) -> Array | None:
        """Parameter values toward which the mean loss of a design diverges, if any are found."""
        on_region, logarithmic = self.on_region, self.criterion.degree is not None

        def log_size(theta: Array) -> Array:
            values = np.full(len(theta), np.nan)
            with suppress(InputError):  # a model that is undefined is refused by the rules
                fine = np.isfinite(theta.sum(1))
                factors = np.asarray(on_region.evaluate(x, theta[fine]))
                fine[fine] = np.isfinite(factors).all((1, 2, 3))
                if fine.any():
                    losses = ScenarioLosses(
                        on_region, self.criterion, theta[None, fine], quick=True
                    )
                    root, estimable = losses.covariance_root(losses.whitened.factors(x), w[None])
                    found = losses.function.quick_log_loss(root)
                    values[fine] = np.where(estimable, found, np.inf)[0]
            return np.log(np.abs(values) + 1) if logarithmic else values

        if logarithmic and (not endless or on_region.kernel.costly):  # its poles are integrable
            return None
        return divergence(self.prior, log_size, poles=not logarithmic, endless=endless)

    def _refuse(self, theta: Array | None) -> None:
        if theta is not None:
            negligible = abs(theta) < 1e-4 * abs(self.on_region.anchors).max(0)
            where = self.on_region.at(np.where(negligible, 0, theta))
            raise InputError(
                "The mean loss under this prior is infinite, so no design is best: the loss grows "
                f"faster than the prior fades, as it does{where}. Truncate the prior, as in "
                "scipy.stats.truncnorm, or choose one that keeps away from such values."
            )

    def _objective(self, nodes: Array, weights: Array) -> Objective:
        if len(self._guards):
            nodes = np.vstack([nodes, self._guards])
            weights = np.r_[weights, np.full(len(self._guards), _TAIL)]
            weights = weights / weights.sum()
        aggregator = Mean(weights, self.criterion.degree is not None)
        return objective_at(self.on_region, self.criterion, nodes[None], aggregator)

    def _use(self, rungs: Rungs) -> None:
        self._rule, self._rungs = self._objective(*self.prior.rule(rungs)), rungs
        self.working_set = WorkingSet(self._rule)
        self.working_set.enumerated = self.prior.exact

    @property
    def error_of_the_rule(self) -> float:
        return self._error_bound

    def sketch(self) -> Objective:
        patience = math.ceil(self.on_region.kernel.patience)
        for objective in (self._rule, self._coarse):
            if objective.theta.shape[1] <= _MOST_SKETCH_NODES * patience:
                return objective
        return self._objective(
            *thinned(objective.theta[0], objective.weights, _THINNED_NODES * patience)
        )

    def prepare_to_assess(self) -> None:
        """Find the optimum first, since a poor design calls for a far finer rule."""
        self.optimum()

    def error_beside_optimum(self, assessment: Assessment) -> float:
        return 2 * (self.integration_error or 0.0)

    unsettled = Why.PRIOR

    def notes(self, integration_error: float | None) -> list[Note]:
        if integration_error is None:
            return []
        nodes = self._rule.theta.shape[1]
        return [Remark.INTEGRATED(nodes=nodes, rule=self.prior.name, error=integration_error)]

    def on_too_few_runs(self) -> str:
        if self.prior.exact:
            return ""
        return " The far tails of the prior count too; truncate them if they are not meant."

    def _search(self, start: Start) -> Solution:
        if self.rough and self.prior.exact:  # a rough optimum of some draws is no start for all
            self.refine(self.on_region.start, np.empty(0))
        found = self._refining(start)
        if not self.context.stopped:
            self._refuse(self._divergence(found.x, found.w, endless=True))
        return found

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        if thorough:
            self.refine(x, w)
        log_loss = self.working_set.assess(x, w, thorough)
        if thorough and log_loss < np.inf and self._divergence(x, w, endless=True) is not None:
            log_loss = np.inf
        return Assessment(log_loss, self._error_bound + 2 * (self.integration_error or 0.0))

    def refine(self, x: Array, w: Array) -> bool:
        """Refine the rule until a design's loss and sensitivity settle; tell if it changed."""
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
        prior, size = self.prior, self._rule.size
        nonsmooth, sampled = self._rule.nonsmooth_criterion, prior.sampled
        grid_points = self.on_region.grid.points
        rows = (golden_steps(_PROBES) * len(grid_points)).astype(int)
        probes = np.vstack([x, grid_points[rows]])
        seen: dict[Rungs, _Reading] = {}

        def read(rungs: Rungs) -> _Reading:
            if rungs not in seen:
                self.context.tick()
                known = rungs == self._rungs
                objective = self._rule if known else self._objective(*prior.rule(rungs))
                seen[rungs] = _Reading.of(objective, x, w, probes)
            return seen[rungs]

        def distance(one: _Reading, other: _Reading) -> float:
            discount = _SAMPLED_LOSS if sampled else 1
            return max(discount * one.loss_error(other), one.peak_error(other))

        budget = min(self.most_nodes, _MOST_NUMBERS / (size * (len(probes) + 2 * size + 24)))
        dear = nonsmooth or self.on_region.kernel.costly
        readable = budget / (_FEWER_IF_DEAR if dear else 1)
        if sampled:  # each Newton step evaluates a stencil around every point, at every node
            stencil = math.comb(len(self.on_region.space.axes) + 2, 2)
            budget = min(budget, max(1024, _MOST_NUMBERS / (size * len(x) * stencil)))
        budget /= _FEWER_IF_DEAR if dear or self.context.stopped else 1
        if self.rough and self.found is None:  # its bound is looser than any rule's error
            budget = readable = min(budget, _MOST_ROUGH_NODES)

        def affordable(rungs: Rungs) -> bool:
            """A far tail, in which the information underflows, is left to the error estimate."""
            return prior.size(rungs) <= budget and not 0 < read(rungs).lost < _TAIL

        tolerance = self.context.gap * (_LOOSE_TOLERANCE if sampled or nonsmooth else _TOLERANCE)
        rungs, error = climb_rungs(self._rungs, read, distance, affordable, tolerance)
        finer = (rungs[0] + _FAR_FINER,)
        if sampled and error > tolerance and prior.size(finer) <= readable and not read(finer).lost:
            error = distance(read(rungs), read(finer))  # the rule below it would show its own error
        nearby = [v for r, v in seen.items() if np.abs(np.subtract(r, rungs)).sum() == 1]
        errors = [seen[rungs].loss_error(other) for other in nearby if not other.lost]
        self.integration_error = min(error * (1 / _SAMPLED_LOSS if sampled else 1), sum(errors))
        self._error_bound = 2 * error
        return rungs


def _require_room(prior: Sample, on_region: ModelOnRegion) -> None:
    """All the draws of a table are used at once, at the reference points or around a design's."""
    draws, axes = len(prior.sample()), len(on_region.space.axes)
    size = on_region.anchors.shape[1]
    points = max(len(on_region.reference), 2 * size * (axes + 1) * (axes + 2) // 2)
    mend = "Give a random sample of them; some thousands give nearly the same design."
    numbers = _COPIES * draws * points * on_region.rows * size
    require_memory(8 * numbers, f"A prior of {draws:,} draws", mend)


class _Reading(NamedTuple):
    """What one rule makes of a design."""

    log_loss: float
    sensitivity: Array
    lost: float
    """The weight of the nodes at which the design cannot estimate the target."""

    @staticmethod
    def of(objective: Objective, x: Array, w: Array, probes: Array) -> _Reading:
        log_losses = objective.log_losses(x[None], w[None])
        log_loss = objective.aggregate(log_losses)[0]
        lost = float(objective.weights @ np.isinf(log_losses[0]))
        if objective.nonsmooth_criterion:
            return _Reading(log_loss, np.empty(0), lost)
        # A tiny weight on every probe keeps a node of little weight from dominating the tangent.
        factors = objective.factors(probes)
        blurred = np.r_[w, np.zeros(len(probes) - len(w))] + _PROBE_WEIGHT
        tangent = objective.tangent(factors, blurred[None], _COLD)
        return _Reading(log_loss, tangent.sensitivity(factors)[0], lost)

    def loss_error(self, other: _Reading) -> float:
        """The difference of the log losses; a rule that finds the design singular is believed."""
        return 0.0 if self.lost else min(abs(self.log_loss - other.log_loss), 1e3)

    def peak_error(self, other: _Reading) -> float:
        """The largest relative difference of the sensitivities, where they are high."""
        if self.lost or not len(self.sensitivity):
            return self.loss_error(other)
        higher = np.maximum(self.sensitivity, other.sensitivity)
        differences = np.abs(self.sensitivity - other.sensitivity)
        return float(differences[higher > _HIGH * higher.max()].max() / higher.max())
