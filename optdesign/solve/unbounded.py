"""Results without a bound: none was sought, or the time ran out before one could be found."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.certificate.certificate import Certificate
from optdesign.design import Design
from optdesign.search.context import SearchContext
from optdesign.search.exact.starts import rounded
from optdesign.search.options import Options
from optdesign.search.proving import true_log_loss
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import (
    INESTIMABLE,
    Outcome,
    by_name,
    history_of,
    scenario_table,
    worst_efficiency,
)

UNVERIFIED = (
    "The time limit ran out before this design could be verified, so nothing is claimed of its "
    "efficiency. problem.verify(result) gives its loss and its bound."
)
NOT_SOUGHT = (
    "No bound was sought, so nothing is claimed of this design's efficiency. "
    "problem.verify(design) finds one, for a design that keeps the problem's rules."
)


def evaluated(compiled: CompiledProblem, design: Design) -> Outcome:
    """The loss of a given design, whose points may lie outside the region, with a bound of 0."""
    x, w, runs = compiled.encode(design, inside=False)
    with numerics():
        solver = compiled.unrestricted_solver(SearchContext(), runs)
        log_loss = true_log_loss(solver, x, compiled.amounts(x, w, design))
        worst, best_case = solver.extreme_cases()
        cases = solver.on_region.anchors[:1] if worst is None else worst[None]
        certificate = Certificate(
            efficiency_bound=0.0,
            max_sensitivity=np.nan,
            worst_cases=scenario_table(solver.on_region, cases, np.ones(1)),
            basis="search",
            worst_efficiency=worst_efficiency(solver, log_loss),
            best_case=by_name(solver, best_case),
            exact_bound=None if design.counts is None else 0.0,
        )
        loss = solver.loss(log_loss)
    notes = [NOT_SOUGHT] if log_loss < np.inf else [NOT_SOUGHT, INESTIMABLE]
    design = compiled.attached(compiled.spelt(design))
    history = history_of([], float)
    return Outcome(design, loss, False, certificate, history, None, tuple(notes), None)


def unverified(compiled: CompiledProblem, context: SearchContext, options: Options) -> Outcome:
    """Return the last design with a bound of 0, and with a loss only if that takes no search."""
    on_region, criterion = compiled.on_region, compiled.criterion
    design = _last_design(compiled, context, None if isinstance(options.n, str) else options.n)
    plain = len(on_region.anchors) == 1 and not (criterion.searched or criterion.parts)
    loss = compiled.loss(design) if plain else np.nan
    cases = scenario_table(on_region, on_region.anchors[:1], np.ones(1))
    exact = None if design.counts is None else 0.0
    certificate = Certificate(0.0, np.inf, cases, "search", exact_bound=exact)
    history = history_of([], float)
    design = compiled.attached(design)
    return Outcome(design, loss, False, certificate, history, None, (UNVERIFIED,), options.chosen())


def _last_design(compiled: CompiledProblem, context: SearchContext, n: int | None) -> Design:
    """The best of the kind asked for, or else the last draft."""
    x, amounts = _last_draft(compiled, context, n) if context.answer is None else context.answer
    return compiled.decode(x, amounts) if n is None else compiled.decode(x, counts=amounts)


def _last_draft(
    compiled: CompiledProblem, context: SearchContext, n: int | None
) -> tuple[Array, Array]:
    """Points with weights or runs: the draft's, or if it has no loss, some that span the model."""
    on_region = compiled.on_region.adding(n or 1)
    spanning = on_region.start, np.full(len(on_region.start), 1 / len(on_region.start))
    drafts = [spanning] if context.draft is None else [context.draft, spanning]
    if n is not None:
        drafts = [(runs.x, runs.counts) for runs in (rounded(x, w, int(n)) for x, w in drafts)]
    fine = [compiled.estimates(x, w / w.sum(), n) for x, w in drafts]
    return drafts[int(np.argmax(fine))]
