"""The solvers among which an uncertainty chooses its own."""

from __future__ import annotations

from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.quadrature.prior import Prior
from optdesign.region.space import Space
from optdesign.search.context import SearchContext
from optdesign.search.solver import Solver, SolverByWayOfD
from optdesign.search.uncertain.bayes import BayesSolver
from optdesign.search.uncertain.hurwicz import HurwiczSolver
from optdesign.search.uncertain.minimax import WorstCaseSolver


class Solvers:
    """The `SolverMenu` of one search."""

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        self._parts = on_region, criterion, context

    def local(self) -> Solver:
        return (SolverByWayOfD if self._parts[1].like_d else Solver)(*self._parts)

    def mean(self, prior: Prior) -> Solver:
        return BayesSolver(*self._parts, prior)

    def worst_case(self, domain: Space, regret: bool) -> Solver:
        return WorstCaseSolver(*self._parts, domain, regret)

    def hurwicz(self, domain: Space, optimism: float) -> Solver:
        return HurwiczSolver(*self._parts, domain, optimism)
