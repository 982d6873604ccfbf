"""Lower bounds on the loss of every design that has a structure."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index, product
from optdesign.certificate.allowed import OneOfEach
from optdesign.certificate.dual import NOISE_ALLOWANCE
from optdesign.certificate.restricted import restricted_dual
from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.spectral import E, Phi
from optdesign.design import Design
from optdesign.errors import NotEstimable
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.notes import Against, Note, OnSize
from optdesign.search.context import ROUGHLY
from optdesign.search.exact.solve import prepare_for_runs
from optdesign.search.proving import optimum_of, proved
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.units import UnitSpace
from optdesign.solve.whole_blocks import BlockKernel, space_of_blocks
from optdesign.structure.strata import Strata
from optdesign.structure.units import GivenUnits
from optdesign.uncertainty.base import Uncertainty

_MOST_PAIRS = 200_000  # of a unit and a point, over which a bound is taken
_FOR_A_BOUND = 0.5  # the share of a time limit
_CLOSED = 1e-6  # a gap that no other bound need narrow
_HEIGHT = attrgetter("lowest", "proved")


class LowerBound(NamedTuple):
    """No design with the structure has a lower log loss."""

    lowest: float
    proved: bool
    against: Note


class LowerBounds:
    """`best` is the highest bound so far. It starts as that of independent runs."""

    def __init__(
        self, compiled: CompiledProblem, solver: Solver, n: int, prove: bool | str
    ) -> None:
        assert compiled.layout is not None
        self._compiled, self._structure = compiled, compiled.layout
        self._solver, self._n = solver, n
        self.best = LowerBound(-np.inf, False, Against.NOTHING())
        self._from_blocks: float | None = None
        if self._structure.below_independent:
            self.best = self.best._replace(against=OnSize.NO_TIME())
            with clock.until(clock.share_of_limit(_FOR_A_BOUND)):
                prepare_for_runs(solver, n)
                self.best = _from_optimum(solver, prove, Against.INDEPENDENT_RUNS())

    def by_whole_blocks(self, x: Array) -> float:
        """Solve for the best approximate design of blocks, starting from those of `x (n, k)`."""
        self._from_blocks = -np.inf
        with clock.until(clock.share_of_limit(_FOR_A_BOUND)):
            if (blocks := _solver_of_blocks(self._compiled, self._solver, self._n)) is not None:
                kernel = blocks.on_region.kernel
                assert isinstance(kernel, BlockKernel)
                points = kernel.points(self._structure.labelled(x)[0])
                points, counts = np.unique(points, axis=0, return_counts=True)
                start = points, counts / counts.sum()
                blocks.optimum(start if blocks.assess(*start, False).log_loss < np.inf else None)
                found = _from_optimum(blocks, False, Against.WHOLE_BLOCKS())
                self.best, self._from_blocks = max(self.best, found, key=_HEIGHT), found.lowest
        return self.best.lowest

    def against(self, x: Array, log_loss: float) -> LowerBound:
        """The highest bound, with those that start from a design. Its own blocks may be best."""
        if self._from_blocks is None:
            if log_loss > self.best.lowest + _CLOSED:
                self.by_whole_blocks(x)
        elif _CLOSED < log_loss - self._from_blocks < -2 * np.log(ROUGHLY):
            self.by_whole_blocks(x)
        if log_loss < np.inf and isinstance(self._structure, GivenUnits):
            return max(self.best, _on_the_units(self._solver, self._structure, x), key=_HEIGHT)
        return self.best


def _from_optimum(solver: Solver, prove: bool | str, against: Note) -> LowerBound:
    """From a solver's approximate optimum."""
    prove = prove and not (solver.enumerated or solver.optimum().sampled)
    bound = proved(solver, lambda: optimum_of(solver), prove).bound
    if bound.proof is not None and bound.proof.complete and not bound.proof.estimated:
        certain = bound.log_loss + float(np.log(bound.proof.efficiency))
        return LowerBound(min(bound.lowest, certain), True, against)
    return LowerBound(bound.lowest, solver.enumerated, against)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSpace(UnitSpace):
    """Each unit is a whole `block`, whose runs have the coordinates `places (runs, k)`."""

    block: Strata
    places: Index
    keeps_criterion = True

    def place_again(
        self,
        before: ModelOnRegion,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> ModelOnRegion:
        if existing is not None:
            raise NotEstimable("Existing runs are no whole blocks.")
        kernel, anchors = BlockKernel(before, self.block, self.places), before.anchors
        scenarios = uncertainty.scenarios_at_once(len(anchors))
        parts = self.space, self.levels, anchors, None, scenarios, before.prior, kernel
        return ModelOnRegion(before.model, *parts)


def _solver_of_blocks(compiled: CompiledProblem, solver: Solver, n: int) -> Solver | None:
    """None where a loss on blocks is not that of the problem, or where there are too many."""
    strata, criterion, runs = compiled.layout, compiled.models.criterion, compiled.on_region
    if not isinstance(strata, Strata) or solver.regret or criterion.parts:
        return None
    form = criterion.form
    predicts = criterion.costly or (form is not None and form.prediction is not None)
    largest = predicts and solver.working_set.objective.nonsmooth_criterion
    plain = isinstance(compiled.models.chosen, D | A | E | Phi)
    plain &= runs.wanted != runs.model.parameters and runs.prior is None
    if largest or (strata.centred and not plain) or not (found := space_of_blocks(runs, strata)):
        return None
    (block, space, places), units = found, compiled.units
    blocks = BlockSpace(
        units.region, space, units.factors, units.levels, block=block, places=places
    )
    try:
        of_blocks = replace(compiled, units=blocks, layout=None)
        return of_blocks.solver(solver.context.branch(ROUGHLY), n)
    except NotEstimable:
        return None


def _on_the_units(solver: Solver, units: GivenUnits, x: Array) -> LowerBound:
    """Each unit shares its run out among the points of a finite region."""
    space, nothing = solver.on_region.space, LowerBound(-np.inf, False, Against.NOTHING())
    levels = zip(space.levels, units.held, strict=True)
    free = [values[:1] if held else values for values, held in levels if values is not None]
    listed = len(free) == len(space.names) and len(x) * math.prod(map(len, free)) <= _MOST_PAIRS
    if not (solver.convex and listed):
        return nothing
    pairs = np.where(units.held, x[:, None], product(free))
    pairs = np.where(space.feasible(pairs)[..., None], pairs, x[:, None]).reshape(-1, x.shape[1])
    w = np.full(len(x), 1 / len(x))
    objective = solver.working_set.objective
    dual = restricted_dual(objective, OneOfEach(pairs, len(x)), x, w)
    return LowerBound(dual.lower - NOISE_ALLOWANCE * objective.noise, True, Against.SAME_UNITS())
