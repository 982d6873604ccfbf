"""A solver carries out one kind of uncertainty: it finds the optimum, and assesses any design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from optdesign._util.arrays import Array
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.bound import Bound
from optdesign.certificate.dual import Dual
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.prover import Prover
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals.interval import Interval
from optdesign.notes import Note, Phrase, Why
from optdesign.objective.base import Minorant, Objective
from optdesign.objective.scenarios import objective_at
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.equivalence import by_way_of_d
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Loop, Start
from optdesign.search.approximate.relaxation import relaxed
from optdesign.search.approximate.restricted_weights import RestrictedWeights, Restrictions
from optdesign.search.approximate.weight_solver import WeightSolver
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

Fitness = Callable[[Array, Array], Array]
"""From designs x (b, n, k) and w (b, n) to their log losses (b,)."""


class Assessment(NamedTuple):
    """The log loss of a design, and how much too low it may be."""

    log_loss: float
    error_bound: float


class Solver:
    """Known parameter values; the other solvers change what they need to."""

    working_set: WorkingSet
    restrictions: Restrictions | None = None
    """The rules on the weights, if there are any."""
    convex = True
    nodes = 0.0
    """Where the log loss is a mean over a prior, about how many values that will take."""
    regret = False
    """Whether the log loss is an excess over the local optimum."""
    least_regret = 0.0
    """It is below 0 where correlated runs can beat the local optima, which are independent."""
    integration_error: float | None = None
    """The estimated error of the log loss, where it is an integral over the parameters."""
    basis: tuple[Note, ...] = ()
    """How the parameter values were examined."""
    unsettled = Why.ALLOWANCES
    """What to say if allowances for errors keep a bound down."""

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        self.on_region, self.criterion, self.context = on_region, criterion, context
        self._optimum: Solution | None = None
        self._restart: Start = None
        self.seen: list[tuple[float, Array, Array]] = []
        """The log losses, points and weights of exact designs that keep every rule."""
        self._for_bounds = False
        """Whether the approximate optimum serves only to bound exact designs."""
        self.rough = False
        """Whether the optimum may be left uncertified, at the price of a looser bound."""
        context.solver = context.solver or self
        self._begin()

    def _begin(self) -> None:
        theta = self.on_region.anchors[None]
        self.working_set = WorkingSet(objective_at(self.on_region, self.criterion, theta))

    def optimum(self, start: Start = None) -> Solution:
        """The best approximate design, found once, and again from any `start`."""
        if self._optimum is None or start is not None:
            self._optimum = self._search(start or self._restart)
        return self._optimum

    @property
    def found(self) -> Solution | None:
        """The same, if it has been sought."""
        return self._optimum

    def only_for_bounds(self, roughly: bool) -> None:
        """Say that nobody will run the approximate optimum, which opens quicker ways to it."""
        self._for_bounds, self.rough = True, roughly

    def learn(self, witnesses: Mapping[Space, Array]) -> None:
        """Begin again from the last optimum, with points that the searches had missed."""
        if self._optimum is not None:
            self._restart, self._optimum = (self._optimum.x, self._optimum.w), None
        self.on_region.learn(witnesses)
        self._begin()

    def _search(self, start: Start) -> Solution:
        return self._refining(start)

    def _refining(self, start: Start) -> Solution:
        """Run the search loop until any rule of integration suits its design."""

        def search(start: Start) -> Solution:
            may_relax = self.restrictions is None and self._for_bounds
            found = relaxed(self.working_set, self.context, self.rough) if may_relax else None
            return found or self._loop(start)

        found = search(start)
        while self.refine(found.x, found.w):
            found = search((found.x, found.w))
        return replace(found, error_bound=found.error_bound + self.error_of_the_rule)

    def _loop(self, start: Start = None, careful: bool = True) -> Solution:
        """Run the search loop on the working set as it stands."""
        return Loop(self.weights(), start).run(careful)

    def weights(self) -> WeightSolver:
        """What improves approximate designs on the working set, within any rules."""
        if self.restrictions is None:
            return WeightSolver(self.working_set, self.context)
        return RestrictedWeights(self.working_set, self.context, self.restrictions)

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        """The true log loss of a design. Afterwards the objective is exact at that design."""
        log_loss = self.working_set.assess(x, w, thorough)
        return Assessment(log_loss, self.working_set.error_bound)

    def lowest(self) -> float:
        """No design has a lower log loss."""
        return self.optimum().dual.lower

    @property
    def enumerated(self) -> bool:
        """Whether every point, parameter value and prediction that counts is examined."""
        return self.by_enumeration

    @property
    def rugged(self) -> bool:
        """Whether a loss has shown so many peaks over Θ that a search may miss the highest."""
        return self.working_set.rugged

    @property
    def by_enumeration(self) -> bool:
        """Whether its searches go through finite sets, and never climb."""
        finite = self.on_region.space.enumerable and self.working_set.enumerated
        return finite and not self.criterion.searched

    def enclose_loss(self, prover: Prover, x: Array, w: Array, bound: Bound) -> Interval:
        """The log loss of a design: from what it is seen to reach, to what is proved."""
        objective = self.working_set.objective
        each = prover.log_losses(x, w, objective.theta[0])
        return Interval(objective.aggregate(each.low), objective.aggregate(each.high))

    def enclose_lowest(self, prover: Prover, bound: Bound) -> Interval:
        """The bound on every design: from what is proved, to what is still possible."""
        dual = bound.source or bound.dual
        assert dual is not None
        return self._enclose_dual(prover, dual, bound.allowed, dual.cost)

    def _enclose_dual(
        self, prover: Prover, dual: Dual, allowed: AllowedWeights | None, cost: float
    ) -> Interval:
        floor, peak = self.enclose_floor(prover, dual, cost), prover.log_peak(dual, allowed)
        return Interval(floor - peak.high, dual.floor - peak.low)

    def enclose_floor(self, prover: Prover, dual: Minorant, cost: float) -> float:
        """What is proved of the floor of a dual, whose aggregator has that `cost`."""
        return prover.floor(dual) - cost

    @property
    def encloses(self) -> bool:
        """Whether a proof is possible: it needs formulas, and independent existing runs."""
        return self.on_region.kernel.formulas() is not None and self.on_region.earlier is None

    def prover(self, goal: Goal, climbing: float) -> Prover:
        """One for a single attempt."""
        return Prover(self.on_region, self.criterion, goal, climbing)

    def refine(self, x: Array, w: Array) -> bool:
        """Improve any rule of integration until it suits a design; tell whether it changed."""
        return False

    @property
    def error_of_the_rule(self) -> float:
        """The allowance for such a rule, as `refine` has left it."""
        return 0.0

    def integrals(self) -> tuple[Note, ...]:
        """The integrals over parameter values whose error is only estimated."""
        return () if self.integration_error is None else (Phrase.OVER_THE_PRIOR(),)

    def listed(self) -> Array | None:
        """Every parameter value that counts, if they are few."""
        return self.working_set.objective.theta[0]

    def prepare_to_assess(self) -> None:
        """Do what has to come before anybody's design is assessed."""

    def error_beside_optimum(self, assessment: Assessment) -> float:
        """The error of an assessment, when the optimum's dual is used and not the design's own."""
        return assessment.error_bound

    def extreme_cases(self) -> tuple[Array | None, Array | None]:
        """The θ at which the design last assessed fares worst, and best, where those count."""
        return None, None

    def scenarios(self, bound: Bound) -> tuple[Array, Array]:
        """The parameter values on which a bound rests, and their weights."""
        return self.working_set.objective.theta[0], self.working_set.objective.weights

    def for_regret(self) -> Solver | None:
        """A solver that measures the worst efficiency over the parameter values, if they vary."""
        return None

    def inner_swarms(self) -> Fitness | None:
        """The log losses of whole designs, where the working set alone would miss scenarios."""
        return None

    def notes(self, integration_error: float | None) -> list[Note]:
        """On the integration, given its error on the scale of the loss."""
        return []

    def on_too_few_runs(self) -> str:
        """What else a user should know when no design of some size has a finite loss."""
        return ""

    def sketch(self) -> Objective:
        """An objective that is quick enough to rank thousands of designs."""
        return self.working_set.objective

    def loss(self, log_loss: float) -> float:
        """Put a log loss on the scale that users see."""
        if self.criterion.parts:  # a compound's own optima are a constant, which searches ignore
            objective = self.working_set.objective
            log_loss -= float(objective.aggregate(self._parts.bracket(objective.theta[0])[1]))
        return self.criterion.loss(log_loss)

    @cached_property
    def _parts(self) -> Baseline:
        return Baseline(self.on_region, self.criterion.parts, self.context)


class SolverByWayOfD(Solver):
    """Known parameter values under G, where the D-optimal design is the best."""

    def _search(self, start: Start) -> Solution:
        found = None if self.restrictions else by_way_of_d(self.working_set, self.context, start)
        return found or super()._search(start)
