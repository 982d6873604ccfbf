"""Results without a bound: none was sought, or the time ran out before one could be found."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from optdesign._util.apportion import Undecided, apportion_within
from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.certificate.bound import Bound
from optdesign.design import Design
from optdesign.notes import Remark
from optdesign.search.context import SearchContext
from optdesign.search.exact.starts import rounded
from optdesign.search.options import Options
from optdesign.search.proving import true_log_loss
from optdesign.solve.certifying import certificate_of
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Found, Outcome, history_of, outcome_of

_FINE_RUNS = 277_200  # stand for shares; they make whole any percentage, and thirds to twelfths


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
    design = _last_design(compiled, context, options)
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


def _last_design(compiled: CompiledProblem, context: SearchContext, options: Options) -> Design:
    """The best of the kind asked for, or else the last draft, or else the `fallback`."""
    n = options.runs
    if (answer := context.answer) is None and context.draft is not None:
        answer = _within_the_rules(compiled, *context.draft, n)
    answer = answer or fallback(compiled, n)
    assert answer is not None
    x, amounts = answer
    return compiled.decode(x, amounts) if options.n is None else compiled.decode(x, counts=amounts)


def fallback(compiled: CompiledProblem, n: int | None) -> tuple[Array, Array] | None:
    """A design that takes no search, on points that span the model; None if there is none."""
    feasible, x = compiled.feasible, compiled.on_region.start
    spread = feasible.max_replicates or feasible.spacing
    if spread or feasible.has_budget or compiled.layout or compiled.models.criterion.limits:
        return None
    if feasible.allocation is not None:
        x = np.unique(np.vstack([x, feasible.allocation.examples[0]]), axis=0)
    return _within_the_rules(compiled, x, np.full(len(x), 1 / len(x)), n)


def _within_the_rules(
    compiled: CompiledProblem, x: Array, w: Array, n: int | None
) -> tuple[Array, Array] | None:
    """Points with weights or runs near these, which keep the rules and have a loss."""
    heaviest = np.sort(np.argsort(-w, kind="stable")[: compiled.feasible.support])
    shared = np.arange(x.shape[1]) < compiled.units.shared_times
    x = compiled.units.space.settled(np.where(shared, x[w.argmax()], x[heaviest]))
    w, size = w[heaviest] / w[heaviest].sum(), n or _FINE_RUNS
    if (allocation := compiled.feasible.allocation) is not None:
        counts = None
        with suppress(Undecided):
            counts = apportion_within(size * w, allocation.quotas(x), size)
        if counts is None:
            return None
        x, w = x[counts > 0], counts[counts > 0] / (1 if n else size)
    elif n is not None:
        x, w = rounded(x, w, n)
    return (x, w) if compiled.models.has_loss(x, w / w.sum(), n or 1) else None
