"""Lower bounds on the loss of every design that has a structure."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, product
from optdesign.certificate.allowed import OneOfEach
from optdesign.certificate.dual import NOISE_ALLOWANCE
from optdesign.certificate.restricted import restricted_dual
from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.spectral import E, Phi
from optdesign.errors import NotEstimable
from optdesign.search.exact import prepare_for_runs
from optdesign.search.proving import optimum_of, proved
from optdesign.search.solver import Solver
from optdesign.search.structured.whole_blocks import BlockKernel, on_blocks
from optdesign.search.uncertain.solvers import Solvers
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import NO_ROOM
from optdesign.structure.strata import Strata
from optdesign.structure.units import GivenUnits

_MOST_PAIRS = 200_000  # of a unit and a point, over which a bound is taken
_FOR_A_BOUND = 0.5  # the share of a time limit
_CLOSED = 1e-6  # a gap that no other bound need narrow
_ROUGHLY = 0.999  # the bound to which the design of whole blocks is solved

INDEPENDENT = (
    "The bound is against the best approximate design of independent runs, so it includes all that "
    "the structure costs, and may lie far below 1."
)
_WHOLE_BLOCKS = (
    "The bound is against the best approximate design in which each point is a whole block, by the "
    "equivalence theorem. Whole numbers of blocks can seldom reach that."
)
_ON_THE_UNITS = "The bound is against the best approximate design on the same units."
_NO_BOUND = "No bound on its efficiency is known for correlated runs."


class Limit(NamedTuple):
    """No design with the structure has a lower log loss."""

    lowest: float
    proved: bool
    meaning: str


class Limits:
    """`best` is the highest limit so far. It starts as that of independent runs."""

    def __init__(
        self, compiled: CompiledProblem, solver: Solver, n: int, prove: bool | str
    ) -> None:
        assert compiled.structure is not None
        self._compiled, self._structure = compiled, compiled.structure
        self._solver, self._n = solver, n
        self.best = Limit(-np.inf, False, _NO_BOUND)
        self._from_blocks: float | None = None
        if self._structure.below_independent:
            self.best = self.best._replace(meaning=NO_ROOM)
            with solver.context.at_most(_FOR_A_BOUND):
                prepare_for_runs(solver, n)
                self.best = _limit(solver, prove, INDEPENDENT)

    def by_whole_blocks(self, x: Array) -> float:
        """Solve for the best approximate design of blocks, starting from those of `x (n, k)`."""
        self._from_blocks = -np.inf
        with self._solver.context.at_most(_FOR_A_BOUND):
            if (blocks := _solver_of_blocks(self._compiled, self._solver, self._n)) is not None:
                kernel = blocks.on_region.kernel
                assert isinstance(kernel, BlockKernel)
                points = kernel.points(self._structure.labelled(x)[0])
                points, counts = np.unique(points, axis=0, return_counts=True)
                start = points, counts / counts.sum()
                blocks.optimum(start if blocks.assess(*start, False).log_loss < np.inf else None)
                found = _limit(blocks, False, _WHOLE_BLOCKS)
                self.best, self._from_blocks = max(self.best, found), found.lowest
        return self.best.lowest

    def against(self, x: Array, log_loss: float) -> Limit:
        """The highest limit, with those that start from a design. Its own blocks may be best."""
        if self._from_blocks is None:
            if log_loss > self.best.lowest + _CLOSED:
                self.by_whole_blocks(x)
        elif _CLOSED < log_loss - self._from_blocks < -2 * np.log(_ROUGHLY):
            self.by_whole_blocks(x)
        if log_loss < np.inf and isinstance(self._structure, GivenUnits):
            return max(self.best, _on_the_units(self._solver, self._structure, x))
        return self.best


def _limit(solver: Solver, prove: bool | str, meaning: str) -> Limit:
    """From a solver's approximate optimum."""
    prove = prove and not (solver.enumerated or solver.optimum().sampled)
    bound = proved(solver, lambda: optimum_of(solver), prove).bound
    if bound.proof is not None and bound.proof.complete and not bound.proof.estimated:
        certain = bound.log_loss + float(np.log(bound.proof.efficiency))
        return Limit(min(bound.lowest, certain), True, meaning)
    return Limit(bound.lowest, solver.enumerated, meaning)


def _solver_of_blocks(compiled: CompiledProblem, solver: Solver, n: int) -> Solver | None:
    """None where a loss on blocks is not that of the problem, or where there are too many."""
    strata, criterion, runs = compiled.structure, compiled.criterion, compiled.on_region
    if not isinstance(strata, Strata) or solver.regret or criterion.parts:
        return None
    predicts = criterion.costly or (
        criterion.form is not None and criterion.form.prediction is not None
    )
    largest = predicts and solver.working_set.objective.nonsmooth_criterion
    plain = isinstance(compiled.chosen, D | A | E | Phi) and runs.wanted != runs.model.parameters
    if largest or (strata.centred and not (plain and runs.prior is None)):
        return None
    scenarios = compiled.uncertainty.scenarios_at_once(len(runs.anchors))
    if (blocks := on_blocks(runs, strata, scenarios)) is None:
        return None
    solvers = Solvers(blocks.adding(n), criterion, solver.context.branch(_ROUGHLY))
    try:
        return compiled.uncertainty.solver(solvers, runs.model.parameters, compiled.matters)
    except NotEstimable:
        return None


def _on_the_units(solver: Solver, units: GivenUnits, x: Array) -> Limit:
    """Each unit shares its run out among the points of a finite region."""
    space, nothing = solver.on_region.space, Limit(-np.inf, False, "")
    free = [
        v[:1] if held else v
        for v, held in zip(space.levels, units.held, strict=True)
        if v is not None
    ]
    if (
        not solver.convex
        or len(free) < len(space.names)
        or len(x) * math.prod(map(len, free)) > _MOST_PAIRS
    ):
        return nothing
    pairs = np.where(units.held, x[:, None], product(free))
    pairs = np.where(space.feasible(pairs)[..., None], pairs, x[:, None]).reshape(-1, x.shape[1])
    w = np.full(len(x), 1 / len(x))
    objective = solver.working_set.objective
    dual = restricted_dual(objective, OneOfEach(pairs, len(x)), x, w)
    return Limit(dual.lower - NOISE_ALLOWANCE * objective.noise, True, _ON_THE_UNITS)
