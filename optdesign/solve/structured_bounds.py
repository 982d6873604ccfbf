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
from optdesign.design import Design
from optdesign.errors import NotEstimable
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.notes import Against, Note, OnSize
from optdesign.search.context import ROUGHLY
from optdesign.search.exact.solve import prepare_for_runs
from optdesign.search.proving import optimum_of, proved
from optdesign.search.several.models import Blend
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.feasible import Feasible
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
        blocked = isinstance(compiled.layout, Strata)
        nothing = Against.NOTHING_BESIDE_EARLIER() if blocked else Against.NOTHING()
        self.best = LowerBound(-np.inf, False, nothing)
        self._from_blocks: float | None = None
        if not compiled.is_below_independent:
            if (relaxed := _all_independent(compiled)) is None:
                return
            solver = relaxed.solver(solver.context.branch(), n)
        self.best = self.best._replace(against=OnSize.NO_TIME())
        with clock.until(clock.share_of_limit(_FOR_A_BOUND)):
            if solver.restrictions is None:
                prepare_for_runs(solver, n)
            self.best = _from_optimum(solver, prove, Against.INDEPENDENT_RUNS())

    def by_whole_blocks(self, x: Array) -> float:
        """Solve for the best approximate design of blocks, starting from those of `x (n, k)`."""
        self._from_blocks = -np.inf
        with clock.until(clock.share_of_limit(_FOR_A_BOUND)):
            if (whole := _of_whole_blocks(self._compiled, self._solver, self._n)) is not None:
                blocks, units = whole
                points = units.points(self._structure.labelled(x)[0])
                points, counts = np.unique(points, axis=0, return_counts=True)
                start = points, counts / counts.sum()
                blocks.optimum(start if blocks.assess(*start, False).log_loss < np.inf else None)
                found = _from_optimum(blocks, False, Against.WHOLE_BLOCKS())
                # That loss is for each new run, and the problem's is for each of all the runs.
                more = np.log1p(self._compiled.existing_runs / self._n)
                found = found._replace(lowest=found.lowest + more)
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


def _all_independent(compiled: CompiledProblem) -> CompiledProblem | None:
    """The problem in which the earlier runs have no blocks either.

    None where that is no relaxation, or has other optima against which losses are measured.
    """
    if not isinstance(compiled.layout, Strata) or _is_relative(compiled):
        return None
    return None if compiled.models.criterion.limits else replace(compiled, layout=None)


def _is_relative(compiled: CompiledProblem) -> bool:
    """Whether a loss is measured against optima, which would change with the units."""
    each = compiled.models.each()
    least = any(isinstance(m.criterion, Blend) and m.criterion.how == "least" for m in each)
    return least or any(m.uncertainty.relative or m.criterion.parts for m in each)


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
    n: int
    """The number of new runs."""
    keeps_criterion = True

    def points(self, x: Array) -> Array:
        """The blocks of a design (n, k), whose runs are in the order in which they are shown."""
        runs = x.reshape(-1, *self.places.shape)
        blocks = np.empty((len(runs), len(self.space.names)))
        blocks[:, self.places] = runs
        return blocks

    def place_again(
        self,
        before: ModelOnRegion,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> ModelOnRegion:
        kernel, anchors = BlockKernel(before, self.block, self.places, self.n), before.anchors
        scenarios = uncertainty.scenarios_at_once(len(anchors))
        parts = self.space, self.levels, anchors, None, scenarios, before.prior, kernel
        return ModelOnRegion(before.model, *parts)


def _of_whole_blocks(
    compiled: CompiledProblem, solver: Solver, n: int
) -> tuple[Solver, BlockSpace] | None:
    """Without any rules. None where a loss on blocks is not ours, or where there are too many."""
    strata, units = compiled.layout, compiled.units
    if not isinstance(strata, Strata) or _is_relative(compiled) or compiled.minds_the_constant:
        return None
    criteria = [each.criterion for each in compiled.models.each()]
    predicts = any(c.costly or (c.form and c.form.prediction is not None) for c in criteria)
    largest = predicts and solver.working_set.objective.nonsmooth_criterion
    if largest or not (found := space_of_blocks(compiled.on_region, strata)):
        return None
    block, space, places = found
    parts = units.region, space, units.factors, units.levels
    blocks = BlockSpace(*parts, block=block, places=places, n=n)
    try:
        of_blocks = replace(compiled, units=blocks, layout=None, feasible=Feasible())
        return of_blocks.solver(solver.context.branch(ROUGHLY), n), blocks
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
