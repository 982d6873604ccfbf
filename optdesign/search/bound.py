"""How good a design is: its log loss, the lowest log loss possible, and the curve that shows it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.certificate.measure import own_dual
from optdesign.search.approximate.incumbent import examine, peak_finder_for
from optdesign.search.solver import Solver
from optdesign.search.uncertain.bayes import BayesSolver


@dataclass(frozen=True)
class Bound:
    """The evidence on one design."""

    log_loss: float
    lowest: float
    """No design has a lower log loss, even allowing for every estimated error."""
    dual: Dual | None
    """The sensitivity function to show; None if the design cannot estimate the target."""
    worst: Array | None = None
    """The θ at which the design fares worst, if there is a set of them."""
    best_case: Array | None = None
    """The θ at which it fares best, under the Hurwicz criterion."""
    borrowed: bool = False
    """Whether `lowest` comes from the optimum's dual rather than from the one shown."""

    def efficiency(self, error: float) -> float:
        """The efficiency bound, where an integral in the criterion has the relative `error`.

        That error changes the losses of two near designs alike, so it counts less near the optimum.
        """
        if self.log_loss == np.inf:
            return 0.0
        gap = max(self.log_loss - self.lowest, 0.0)
        return float(np.exp(-gap - 2 * error * min(1, 2 * np.sqrt(gap) + error)))


def bound_on_optimum(solver: Solver) -> Bound:
    """The bound that the search reached on its own design."""
    found = solver.optimum()
    lowest = solver.lowest() - found.error_bound
    dual = found.dual if found.log_loss < np.inf else None
    return Bound(found.log_loss, lowest, dual, *solver.extreme_cases(), not solver.convex)


def bound_on(solver: Solver, x: Array, w: Array, through_optimum: bool) -> Bound:
    """Judge anybody's design by its own tangent and, where that falls short, by the optimum's."""
    if isinstance(solver, BayesSolver):  # first, since a poor design calls for a far finer rule
        solver.optimum()
    log_loss, error_bound = solver.assess(x, w)
    working_set, cases = solver.working_set, solver.extreme_cases()
    if log_loss == np.inf:
        return Bound(log_loss, -np.inf, None, *cases)
    finder = peak_finder_for(working_set, solver.context)
    dual, _ = examine(own_dual(working_set.objective, x, w, finder), finder, x, solver.context)
    bound = Bound(log_loss, dual.lower - error_bound, dual, *cases)
    if not solver.convex:
        return replace(bound, lowest=solver.lowest() - error_bound, borrowed=True)
    own_gap, local = log_loss - dual.lower, working_set.objective.losses.theta.shape[1] == 1
    if own_gap < 0.01 * solver.context.gap or (
        local and not working_set.degenerate and not through_optimum
    ):
        return bound
    best = solver.optimum()
    if isinstance(solver, BayesSolver):  # the error of this design's own tangent no longer counts
        error_bound = 2 * solver.error
    lowest = solver.lowest() - error_bound - best.error_bound
    if lowest <= bound.lowest:
        return bound
    # Near an optimum the design's own tangent is off by about the root of its loss. If it is off
    # by far more, as at a singular or nonsmooth optimum, it would mislead.
    if own_gap > 30 * np.sqrt(max(log_loss - lowest, 0)):
        return replace(bound, lowest=lowest, dual=best.dual)
    return replace(bound, lowest=lowest, borrowed=True)
