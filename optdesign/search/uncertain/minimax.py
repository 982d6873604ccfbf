"""Minimax and minimax regret over a box or a table of parameter values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound
from optdesign.certificate.proof.prover import Prover
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals.interval import Interval
from optdesign.notes import Note, Phrase
from optdesign.objective.base import Minorant
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.context import SearchContext
from optdesign.search.solver import Fitness, Solver
from optdesign.search.uncertain.domain import without_idle_axes
from optdesign.search.uncertain.nested import extreme_log_losses
from optdesign.search.uncertain.worst_case import WorstCaseSet

_SAME_CASE = 0.02  # in unit coordinates; worst cases this close are shown as one
_LEAST_SHOWN = 1e-5  # the weight of a worst case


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
        self.regret, self._declared = regret, domain
        super().__init__(on_region, criterion, context)

    def _begin(self) -> None:
        parts = ((1.0, replace(self.criterion, parts=())),) if self.regret else self.criterion.parts
        baseline = Baseline(self.criterion.wider or self.on_region, parts, self.context)
        self.working_set = WorstCaseSet(
            self.on_region, self.criterion, self.domain, baseline, self.context
        )

    @cached_property
    def _proved_domain(self) -> Space:
        """Θ, with those idle parameters held that the formula itself shows to be idle."""
        held, whole, form = self.domain, self._declared, self.criterion.form
        is_d = form is not None and form.power == 0 and form.targets is None
        is_d &= self.on_region.prior is None  # which no parameter rescales
        rescales = self.on_region.kernel.only_rescales
        idle = [axis for axis in whole.axes if axis not in held.axes and is_d and rescales(axis)]
        if len(idle) == len(whole.axes) - len(held.axes):
            return held
        chosen = np.isin(np.arange(len(whole.names)), idle)
        levels = tuple((held if is_idle else whole).levels[a] for a, is_idle in enumerate(chosen))
        low, high = np.where(chosen, held.low, whole.low), np.where(chosen, held.high, whole.high)
        return replace(whole, low=low, high=high, levels=levels)

    def learn(self, witnesses: Mapping[Space, Array]) -> None:
        if self._proved_domain in witnesses:
            self.domain = self._proved_domain
        super().learn(witnesses)

    def enclose_loss(self, prover: Prover, x: Array, w: Array, bound: Bound) -> Interval:
        return self._enclose_worst(prover, x, w, bound, bound.log_loss)

    def _enclose_worst(
        self, prover: Prover, x: Array, w: Array, bound: Bound, known: float
    ) -> Interval:
        assert bound.worst is not None
        baseline, worst = self.working_set.baseline, bound.worst[None]
        # This finds the predictions that G has missed, and whether the design needs a ridge.
        reached = prover.log_losses(x, w, worst).low[0] - baseline.bracket(worst)[1][0]
        # Extra work is for a bound, not for a loss alone. It would be in vain where an integral
        # stays an estimate, or where the local optima lie on kinks.
        extra = self.regret and bound.dual is not None and not self.criterion.integrates
        extra &= not any(optima.function.nonsmooth for optima in baseline.optima)
        known = max(known, reached)
        return prover.worst((x, w), self._proved_domain, baseline.optima, known, extra)

    def enclose_floor(self, prover: Prover, dual: Minorant, cost: float) -> float:
        baseline, cost = self.working_set.baseline, 0.0
        for part, optima in enumerate(baseline.optima):
            optima.bracket(dual.theta)
            designs, own = optima.nearest(dual.theta), part if len(baseline.optima) > 1 else None
            least = prover.log_losses(*designs, dual.theta, own).high
            cost += float(baseline.weights[part] * dual.measure @ least)
        return super().enclose_floor(prover, dual, cost)

    def listed(self) -> Array | None:
        whole = self.working_set.whole and self._proved_domain.enumerable
        return self.working_set.grid.points if whole else None

    @property
    def enumerated(self) -> bool:
        """A parameter that only seems idle at a few of its values has not been enumerated."""
        return self.by_enumeration and self._proved_domain.enumerable

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        return self.working_set.worst[0], self.working_set.best_case

    def scenarios(self, bound: Bound) -> tuple[Array, Array]:
        """The dual's measure with near twins joined, and the worst θ even if it has no weight."""
        assert bound.worst is not None
        if bound.dual is None:
            return bound.worst[None], np.ones(1)
        theta, weights = bound.dual.theta, bound.dual.measure
        if bound.best_case is not None and len(weights) > 1:
            theta, weights = theta[:-1], weights[:-1]
        theta, weights = np.vstack([theta, bound.worst]), np.r_[weights / weights.sum(), 0]
        u = self.working_set.grid.unit(theta)
        near = np.abs(u[:, None] - u).max(-1) <= (0 if self.working_set.enumerated else _SAME_CASE)
        rows, left = [], np.ones(len(theta), dtype=bool)
        for leader in np.argsort(-weights, kind="stable"):
            if not left[leader]:
                continue
            group = left & near[leader]
            left &= ~group
            total = weights[group].sum()
            if group[-1]:
                rows.append([*bound.worst, total])
            elif total > _LEAST_SHOWN:
                shift = weights[group] @ (theta[group] - theta[leader]) / total
                rows.append([*(theta[leader] + shift), total])
        table = np.array(sorted(rows))
        return table[:, :-1], table[:, -1] / table[:, -1].sum()

    def for_regret(self) -> Solver:
        if self.regret:
            return self
        return WorstCaseSolver(self.on_region, self.criterion, self.context, self.domain, True)

    def inner_swarms(self) -> Fitness | None:
        if self.working_set.whole:
            return None
        return lambda x, w: extreme_log_losses(self.working_set, self.context, x, w, 1)

    @property
    def basis(self) -> tuple[Note, ...]:  # type: ignore[override]
        listed = self._proved_domain.enumerable
        return (Phrase.EVERY_SCENARIO() if listed else Phrase.WORST_CASES(),)

    def loss(self, log_loss: float) -> float:
        if self.regret:
            return float((self.criterion.degree or 1) * np.maximum(log_loss, self.least_regret))
        return self.criterion.loss(log_loss)
