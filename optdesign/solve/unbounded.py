"""Results without a bound: none was sought, or the time ran out before one could be found."""

from __future__ import annotations

import numpy as np

from optdesign._util.parallel import numerics
from optdesign.certificate.bound import Bound
from optdesign.design import Design
from optdesign.notes import Remark
from optdesign.search.context import SearchContext
from optdesign.search.options import Options
from optdesign.search.proving import true_log_loss
from optdesign.solve.certifying import certificate_of
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.fallback import last_design
from optdesign.solve.outcome import Found, Outcome, history_of, outcome_of


def evaluated(compiled: CompiledProblem, design: Design) -> Outcome:
    """The loss of a given design, whose points may lie outside the region, with a bound of 0."""
    compiled = compiled.admitting(design)
    x, w, runs = compiled.encode(design, inside=False)
    with numerics():
        solver = compiled.unrestricted_solver(SearchContext(), runs)
        log_loss = true_log_loss(solver, x, compiled.amounts(x, w, design))
        bound = Bound(log_loss, -np.inf, None, *solver.extreme_cases(), against=Remark.NOT_SOUGHT())
        return outcome_of(compiled, Found(solver, design, bound))


def unverified(compiled: CompiledProblem, context: SearchContext, options: Options) -> Outcome:
    """Return the last design with a bound of 0, and with a loss that takes no search."""
    on_region, criterion = compiled.on_region, compiled.models.criterion
    design = last_design(compiled, context, options)
    certificate, notes = certificate_of(on_region, design, None), [Remark.UNVERIFIED()]
    if len(on_region.anchors) == 1 and not (criterion.searched or criterion.parts):
        loss = compiled.loss(design)
    else:
        loss, notes = _loss_so_far(compiled, context, design), [*notes, Remark.ROUGH_LOSS()]
    design, history = compiled.attached(design), history_of([], float)
    return Outcome(design, loss, False, certificate, history, None, tuple(notes), options.chosen())


def _loss_so_far(compiled: CompiledProblem, context: SearchContext, design: Design) -> float:
    """At the parameter values that the search had come to, which may be its very first."""
    x, w, runs = compiled.encode(design, inside=False)
    solver = context.solver
    if solver is None or not hasattr(solver, "working_set"):
        solver = compiled.unrestricted_solver(SearchContext(), runs)
    amounts = compiled.amounts(x, w, design)
    return solver.loss(float(solver.working_set.objective.log_loss(x[None], amounts[None])[0]))
