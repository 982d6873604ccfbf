"""Whether a search has converged, and why not."""

from __future__ import annotations

from optdesign.certificate.bound import Bound
from optdesign.notes import Note, Phrase, Why
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.search.swarms.whole_design import is_automatic
from optdesign.search.verify import bound_on_optimum

_NOISY = 0.01  # of the wanted gap: noise in the information that can keep a bound down


def exact_shortfall(solver: Solver, bound: Bound, options: Options) -> Note | None:
    """A design that is shown to be as good as was asked needs no more, however the search ended."""
    error = solver.criterion.error
    if max(bound.efficiency(error), bound.exact_efficiency(error)) >= options.efficiency:
        return None
    if solver.rough:
        return solver.context.stopped
    return shortfall(solver, bound_on_optimum(solver), options)


def shortfall(solver: Solver, bound: Bound, options: Options) -> Note | None:
    """Why a result is not certified; None if it is. Under Hurwicz, stationarity is all there is."""
    context = solver.context
    if context.stopped:
        return context.stopped
    if not solver.convex and bound.dual is not None:
        bound = Bound(bound.log_loss, bound.dual.lower, None)
    if bound.efficiency(solver.criterion.error) >= options.efficiency:
        return None
    if context.hurried:
        return Why.TIME_LIMIT()
    facts = {"bound": Phrase.THE_BOUND(), "wanted": options.efficiency}
    if options.n is not None or (options.support is not None and is_automatic(options.method)):
        facts["bound"] = Phrase.OPTIMUMS_BOUND()
    elif not options.polish or options.support is not None:
        return Why.FEW_POINTS(**facts)
    if bound.dual is not None and bound.log_loss - bound.dual.lower < context.gap:
        return solver.unsettled(**facts)
    if solver.working_set.objective.noise > _NOISY * context.gap:
        return Why.NOISE(**facts, source=solver.on_region.kernel.source_of_noise)
    return Why.UNKNOWN(**facts)
