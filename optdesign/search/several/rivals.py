"""The solvers of the criterion T, for each kind of uncertainty about the true model."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.prover import Prover
from optdesign.certificate.proof.rival_fits import RivalProver
from optdesign.criteria.base import PreparedCriterion
from optdesign.errors import InputError
from optdesign.information.rivalry import Rivalry
from optdesign.intervals.interval import Interval
from optdesign.notes import Note, Phrase
from optdesign.objective.aggregators import ONE, Aggregator, Mean, Worst
from optdesign.objective.base import Objective
from optdesign.quadrature.prior import Prior
from optdesign.quadrature.refine import Rungs
from optdesign.region.space import Space
from optdesign.search.context import SearchContext
from optdesign.search.several.fits import RivalFits
from optdesign.search.solver import Solver
from optdesign.search.uncertain.bayes import BayesSolver

MOST_SCENARIOS = 2000
"""Parameter values of the true model, to each of which the rival is fitted."""


class RivalSolver(Solver):
    """The least misfit over the box, and over any `table` of true values."""

    on_region: Rivalry
    working_set: RivalFits

    def __init__(self, *parts: Any, table: Array | None = None) -> None:
        self.table = table
        super().__init__(*parts)

    def _begin(self) -> None:
        if self.table is None:
            self.working_set = self._fits(self.on_region.truth.anchors[:1], ONE)
        else:
            self.working_set = self._fits(self.table, Worst(np.zeros(len(self.table))))

    def _fits(self, truths: Array, outer: Aggregator) -> RivalFits:
        if len(truths) > MOST_SCENARIOS:
            raise InputError(
                f"Under T each true scenario needs its own fit of the rival, and there are "
                f"{len(truths):,}. Give at most {MOST_SCENARIOS:,}."
            )
        rival = self.on_region.anchors[:1, truths.shape[1] :].repeat(len(truths), axis=0)
        return RivalFits(self.on_region, np.hstack([truths, rival]), outer, self.context)

    @property
    def encloses(self) -> bool:
        return self.on_region.kernel.terms() is not None

    def prover(self, goal: Goal, climbing: float) -> Prover:
        return RivalProver(self.on_region, self.criterion, goal, climbing)

    def enclose_loss(self, prover: Prover, x: Array, w: Array, bound: Bound) -> Interval:
        assert isinstance(prover, RivalProver)
        fits = self.working_set
        fits.assess(x, w, thorough=False)
        each = prover.least_misfits(x, w, fits.best, fits.log_losses)
        return Interval(fits.objective.aggregate(each.low), fits.objective.aggregate(each.high))

    def listed(self) -> Array | None:
        return None

    def scenarios(self, bound: Bound) -> tuple[Array, Array]:
        if bound.dual is None:
            return self.working_set.best[:1], np.ones(1)
        return bound.dual.theta, bound.dual.measure

    @property
    def basis(self) -> tuple[Note, ...]:  # type: ignore[override]
        return () if self.on_region.kernel.linear else (Phrase.RIVALS_FIT(),)

    def on_too_few_runs(self) -> str:
        return " On fewer points the rival fits the model exactly."


class RivalUnderPrior(RivalSolver, BayesSolver):
    """The mean of −log T. Each rule that is tried has its fits made to the last design."""

    most_nodes = MOST_SCENARIOS

    def _begin(self) -> None:
        self._design: tuple[Array, Array] | None = None
        self._use(self.prior.first())

    def _rule_of(self, nodes: Array, weights: Array) -> RivalFits:
        fits = self._fits(nodes, Mean(weights, True))
        if self._design is not None:
            fits.assess(*self._design, thorough=False)
        return fits

    def _objective(self, nodes: Array, weights: Array) -> Objective:
        return self._rule_of(nodes, weights).at_the_best()

    def _use(self, rungs: Rungs) -> None:
        self.working_set, self._rungs = self._rule_of(*self.prior.rule(rungs)), rungs
        self.working_set.enumerated &= self.prior.exact
        self._rule = self.working_set.at_the_best()

    def refine(self, x: Array, w: Array) -> bool:
        self._design = x, w
        self.working_set.assess(x, w, thorough=False)
        self._rule = self.working_set.at_the_best()
        return super().refine(x, w)

    def sketch(self) -> Objective:
        return self.working_set.objective

    def _guard(self, x: Array, w: Array) -> bool:
        return False

    def _divergence(self, x: Array, w: Array, endless: bool) -> Array | None:
        return None


class RivalSolvers:
    """The `SolverMenu` of the criterion T."""

    def __init__(
        self, on_region: Rivalry, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        self._parts = on_region, criterion, context

    def local(self) -> Solver:
        return RivalSolver(*self._parts)

    def mean(self, prior: Prior) -> Solver:
        return RivalUnderPrior(*self._parts, prior)

    def worst_case(self, domain: Space, regret: bool) -> Solver:
        """A box of true values has joined the rival's."""
        return RivalSolver(*self._parts, table=domain.table)

    def hurwicz(self, domain: Space, optimism: float) -> NoReturn:
        raise NotImplementedError("The table of combinations refuses it.")
