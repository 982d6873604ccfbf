"""The solver of several models, each of which has a solver of its own.

The members keep their working sets, and the one search loop runs on the aggregate of those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound
from optdesign.certificate.proof.mixed import SeveralProver
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.prover import Prover
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.several import ModelsOnRegion
from optdesign.intervals.interval import Interval
from optdesign.notes import Note, Remark
from optdesign.objective.aggregators import Aggregator, Mean, Total, Worst, least_of
from optdesign.objective.base import Minorant, Objective
from optdesign.objective.several import SeveralObjective
from optdesign.region.space import Space
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.solver import Assessment, Solver
from optdesign.search.verify import bound_on_optimum

FOR_A_MEMBER = 0.05
"""The share of the wanted gap to which each member's own optimum is found."""
_OF_THE_ROOM = 1 / 3  # for each of the three maxima behind an efficiency under maximin

Blending = Literal["mean", "least", "logarithms", "losses", "total"]
"""The mean of the −log efficiencies, or the largest; or a sum of losses that are logarithms, of
losses that are not, or of values of T."""


@dataclass(frozen=True, kw_only=True)
class Blend(PreparedCriterion):
    """How the log losses of the models with the numbers `places` become one."""

    places: tuple[int, ...]
    weights: Array
    how: Blending
    integrating: bool
    optima: Array | None = None
    """As `SeveralSolver.optima`, where they are those of a wider region."""

    @property
    def integrates(self) -> bool:
        return self.integrating


class SeveralSet(WorkingSet):
    """The working sets of the members, as they stand."""

    def __init__(self, solver: SeveralSolver) -> None:
        self._solver, self._known = solver, list[Objective]()

    @property
    def objective(self) -> Objective:  # type: ignore[override]
        """It is made anew whenever that of a member has changed."""
        parts = [member.working_set.objective for member in self._solver.members]
        if parts != self._known:
            self._known, self._objective = parts, self._solver.joined(parts)
        return self._objective

    @property
    def enumerated(self) -> bool:  # type: ignore[override]
        """Whether that holds of each."""
        return all(member.working_set.enumerated for member in self._solver.members)

    @property
    def degenerate(self) -> bool:
        members = self._solver.members
        return self.objective.degenerate or any(each.working_set.degenerate for each in members)

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        sets = [member.working_set for member in self._solver.members]
        log_losses = np.array([each.assess(x, w, thorough) for each in sets])
        self.error_bound = self._solver.error_of([each.error_bound for each in sets])
        return float(self._solver.aggregator.exact(log_losses))


class SeveralSolver(Solver):
    """`members` are the solvers of the criterion's `places`."""

    on_region: ModelsOnRegion
    criterion: Blend

    def __init__(
        self,
        on_region: ModelsOnRegion,
        criterion: Blend,
        context: SearchContext,
        members: Sequence[Solver],
    ) -> None:
        self.members, self.regret = list(members), criterion.how == "least"
        self._degrees = np.array([each.criterion.degree or 1 for each in members])
        own = {place: each.on_region for place, each in zip(criterion.places, members, strict=True)}
        super().__init__(on_region.with_members(own), criterion, context)

    def _begin(self) -> None:
        for name in ("optima", "aggregator"):
            vars(self).pop(name, None)
        self.working_set = SeveralSet(self)

    @cached_property
    def optima(self) -> Array:
        """The least and the most (2, members) that each one's best log loss can be."""
        if self.criterion.optima is not None:
            return self.criterion.optima
        found = [(each, each.optimum()) for each in self.members]
        for member in self.members:
            self.context.stopped = self.context.stopped or member.context.stopped
        return np.array([[m.lowest() - o.error_bound, o.log_loss] for m, o in found]).T

    @cached_property
    def aggregator(self) -> Aggregator:
        """Constants that change no design are left to `loss`."""
        how, weights = self.criterion.how, self.criterion.weights
        if how == "least":
            return Worst(self.optima[1])
        if how == "total":
            return Total(weights)
        weights = weights * (self._degrees if how == "logarithms" else 1)
        return Mean(weights / weights.sum(), logarithmic=how != "losses")

    def joined(self, parts: Sequence[Objective]) -> Objective:
        """One objective of one for each member."""
        members = dict(zip(self.criterion.places, parts, strict=True))
        return SeveralObjective(self.on_region, members, self.aggregator)

    def error_of(self, errors: Sequence[float]) -> float:
        """How much too low a log loss may be, given the same of the members'."""
        return float(np.max(errors + np.ptp(self.optima, axis=0) if self.regret else errors))

    def loss(self, log_loss: float) -> float:
        how, weights = self.criterion.how, self.criterion.weights
        if how == "mean":
            return max(log_loss - float(weights @ self.optima[1]), 0.0)
        if how == "logarithms":
            constants = [member.loss(1) for member in self.members] - self._degrees
            return float(weights @ (self._degrees * log_loss + constants))
        if how == "losses":
            return float(weights @ [member.loss(0) for member in self.members] * np.exp(log_loss))
        return max(log_loss, 0.0) if how == "least" else log_loss

    def _search(self, start: Start) -> Solution:
        if self.criterion.how == "mean":  # the loss needs their optima, so leave them time
            for member in self.members:
                member.optimum()
        return self._refining(start)

    def refine(self, x: Array, w: Array) -> bool:
        changed = [member.refine(x, w) for member in self.members]
        return any(changed)

    @property
    def error_of_the_rule(self) -> float:
        return max(member.error_of_the_rule for member in self.members)

    @property
    def integration_error(self) -> float | None:  # type: ignore[override]
        """The largest of the members'."""
        errors = [member.integration_error for member in self.members]
        return max((error for error in errors if error is not None), default=None)

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        log_losses, errors = zip(*(m.assess(x, w, thorough) for m in self.members), strict=True)
        return Assessment(float(self.aggregator.exact(np.array(log_losses))), self.error_of(errors))

    def prepare_to_assess(self) -> None:
        if self.integration_error is not None:
            self.optimum()

    def learn(self, witnesses: Mapping[Space, Array]) -> None:
        shared = witnesses.get(self.on_region.space)
        for member in self.members:
            own = {} if shared is None else {member.on_region.space: shared}
            member.learn({**witnesses, **own})
        super().learn(witnesses)

    def sketch(self) -> Objective:
        parts = [member.sketch() for member in self.members]
        whole = parts == [member.working_set.objective for member in self.members]
        return self.working_set.objective if whole else self.joined(parts)

    @property
    def enumerated(self) -> bool:
        return all(member.enumerated for member in self.members)

    @property
    def rugged(self) -> bool:
        return any(member.rugged for member in self.members)

    @property
    def encloses(self) -> bool:
        return all(member.encloses for member in self.members)

    def prover(self, goal: Goal, climbing: float) -> Prover:
        room = np.asarray(goal.enough) * (_OF_THE_ROOM if self.regret else 1)
        own = goal._replace(enough=float(room), tight=float(np.minimum(goal.tight, room)))
        members = [(each.prover(own, climbing), each.listed()) for each in self.members]
        return SeveralProver(self.on_region, self.criterion, goal, climbing, members)

    def _enclosed(self, prover: Prover, designs: Sequence[tuple[Array, Array]]) -> Interval:
        """The log loss of a design for each member, under that member."""
        assert isinstance(prover, SeveralProver)
        found = []
        for member, own, (x, w) in zip(self.members, prover.members, designs, strict=True):
            log_loss = member.assess(x, w, thorough=False).log_loss
            bound = Bound(log_loss, -np.inf, None, *member.extreme_cases())
            found.append(member.enclose_loss(own, x, w, bound))
            prover.ridged |= own.ridged
        return Interval(*np.transpose([(each.low, each.high) for each in found]))

    def enclose_loss(self, prover: Prover, x: Array, w: Array, bound: Bound) -> Interval:
        assert isinstance(prover, SeveralProver)
        each = self._enclosed(prover, [(x, w)] * len(self.members))
        high = each.high
        if self.regret:
            pairs = zip(self.members, prover.members, strict=True)
            least = [m.enclose_lowest(own, bound_on_optimum(m)).low for m, own in pairs]
            high = high + self.optima[1] - np.array(least)
        return Interval(self.aggregator.exact(each.low), self.aggregator.exact(high))

    def enclose_floor(self, prover: Prover, dual: Minorant, cost: float) -> float:
        assert isinstance(prover, SeveralProver)
        parts = zip(self.members, prover.members, dual.members, strict=True)
        floors = np.array([m.enclose_floor(own, part, part.cost) for m, own, (_, part) in parts])
        shares = np.array([share for share, _ in dual.members])
        if self.regret:
            optima = [(member.optimum().x, member.optimum().w) for member in self.members]
            cost = float(shares @ self._enclosed(prover, optima).high)
        return float(least_of(self.aggregator, floors, shares, cost))

    def listed(self) -> Array | None:
        every = all(member.listed() is not None for member in self.members) and not self.regret
        return self.working_set.objective.theta[0] if every else None

    def scenarios(self, bound: Bound) -> tuple[Array, Array]:
        if bound.dual is not None:
            return bound.dual.theta, bound.dual.measure
        theta = self.working_set.objective.theta[0]
        return theta, np.full(len(theta), 1 / len(theta))

    def for_regret(self) -> Solver | None:
        return self if self.regret else None

    @property
    def basis(self) -> tuple[Note, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(note for member in self.members for note in member.basis))

    def notes(self, integration_error: float | None) -> list[Note]:
        noting = [member for member in self.members if member.integration_error is not None]
        notes = [note for member in noting for note in member.notes(integration_error)]
        if self.criterion.how in ("mean", "least"):  # which are measured against those optima
            widths = np.ptp(self.optima, axis=0)
            error = float(widths.max() if self.regret else self.criterion.weights @ widths)
            if error > self.context.gap:
                notes.insert(0, Remark.UNCERTIFIED_MODEL(error=error))
        return list(dict.fromkeys(notes))
