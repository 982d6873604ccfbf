"""The bound on a design, from its own tangent or from the dual of the optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound
from optdesign.certificate.dual import NOISE_ALLOWANCE
from optdesign.search.approximate.incumbent import examine, peak_finder_for
from optdesign.search.solver import Assessment, Solver

_TIGHT = 0.01  # a share of the wanted gap, within which a design's own tangent is enough
# The gap that a design's own tangent shows is usually the square root of the true one. At so many
# times that, a plot of it would mislead.
_MISLEADING = 30


def bound_on_optimum(solver: Solver) -> Bound:
    """The bound that the search reached on its own design."""
    found = solver.optimum()
    lowest = solver.lowest() - found.error_bound - _unforeseen(solver, found.x)
    dual = found.dual if found.log_loss < np.inf else None
    return Bound(found.log_loss, lowest, dual, *solver.extreme_cases(), not solver.convex)


def bound_on(solver: Solver, x: Array, w: Array, through_optimum: bool) -> Bound:
    """Bound anybody's design by its own tangent and, where that falls short, by the optimum's."""
    if solver.restrictions is not None:  # a design's own tangent knows no multipliers
        return bound_by_optimum(solver, x, w)
    bound = _bound_on(solver, x, w, through_optimum)
    return replace(bound, lowest=bound.lowest - _unforeseen(solver, x))


def bound_by_optimum(solver: Solver, x: Array, w: Array) -> Bound:
    """Bound a design by the optimum's dual alone, which is also the one that is shown."""
    best, assessment = solver.optimum(), solver.assess(x, w)
    lowest = _lowest_by_optimum(solver, assessment) - _unforeseen(solver, x)
    dual = best.dual if assessment.log_loss < np.inf else None
    return Bound(assessment.log_loss, lowest, dual, *solver.extreme_cases())


def _bound_on(solver: Solver, x: Array, w: Array, through_optimum: bool) -> Bound:
    solver.prepare_to_assess()
    log_loss, error_bound = assessment = solver.assess(x, w)
    working_set, cases = solver.working_set, solver.extreme_cases()
    if log_loss == np.inf:
        return Bound(log_loss, -np.inf, None, *cases)
    finder = peak_finder_for(working_set, solver.context)
    dual, _ = examine(working_set.own_dual(x, w, finder), finder, x, solver.context)
    bound = Bound(log_loss, dual.lower - error_bound, dual, *cases)
    if not solver.convex:
        return replace(bound, lowest=solver.lowest() - error_bound, borrowed=True)
    own_gap = log_loss - dual.lower
    plain = working_set.objective.theta.shape[1] == 1 and not working_set.degenerate
    if own_gap < _TIGHT * solver.context.gap or (plain and not through_optimum):
        return bound
    best, lowest = solver.optimum(), _lowest_by_optimum(solver, assessment)
    if lowest <= bound.lowest:
        return bound
    # At a singular or nonsmooth optimum, a plot of the design's own tangent would mislead.
    if own_gap > _MISLEADING * np.sqrt(max(log_loss - lowest, 0)):
        return replace(bound, lowest=lowest, dual=best.dual)
    return replace(bound, lowest=lowest, borrowed=True, source=best.dual)


def _lowest_by_optimum(solver: Solver, assessment: Assessment) -> float:
    """The optimum's bound on every design, less its own error and that of an assessment."""
    return solver.lowest() - solver.error_beside_optimum(assessment) - solver.optimum().error_bound


def _unforeseen(solver: Solver, x: Array) -> float:
    """An allowance for a kernel whose error at a design's points exceeds its usual noise."""
    objective, kernel = solver.working_set.objective, solver.on_region.kernel
    excess = kernel.noise_at(x, objective.theta[0]) / kernel.noise - 1 if kernel.noise else 0.0
    return NOISE_ALLOWANCE * objective.noise * max(excess, 0.0)
