"""One call of `solve` or `verify`: choose the search, and say why if it falls short."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from optdesign._util import deadline
from optdesign._util.parallel import numerics
from optdesign.certificate.bound import Bound
from optdesign.certificate.certificate import rounded_down, stated
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.search.context import CERTIFIED, SearchContext
from optdesign.search.exact import against_its_size, one_run_each, prepare_for_runs, solve_exact
from optdesign.search.exact.rules import Runs
from optdesign.search.options import Options
from optdesign.search.proving import Candidate, optimum_of, proved
from optdesign.search.solver import Solver
from optdesign.search.support import (
    Shares,
    no_design_on,
    note_on_few_points,
    on_few_points,
    require_support,
)
from optdesign.search.swarms.particles import memetic
from optdesign.search.swarms.whole_design import DesignSwarm, is_automatic, usual_support
from optdesign.search.verify import bound_on, bound_on_optimum
from optdesign.solve.allocated import require_efficiencies, solve_allocated
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Outcome, build_outcome
from optdesign.solve.population import Population
from optdesign.solve.shared_times import SHARED, with_shared_times
from optdesign.solve.structured import judged, solve_structured
from optdesign.solve.structured_bounds import Limits
from optdesign.solve.unbounded import UNVERIFIED, unverified

_NOISY = 0.01  # of the wanted gap: noise in the information that can keep a bound down


def solve(compiled: CompiledProblem, options: Options) -> tuple[Outcome, str | None]:
    """Search and certify; return the outcome, and a warning if one is due."""
    if options.n is None and compiled.in_hand and compiled.structure is None:
        raise InputError(
            f"With {compiled.in_hand}, say how many runs to add: problem.solve(n=...)."
        )
    context = SearchContext(
        options.seed, options.efficiency, options.time_limit, options.n_jobs, options.progress
    )
    context.swarm = memetic(options.method) if options.polish else None
    if isinstance(options.n, str) and options.n == "auto" and not compiled.has_budget:
        raise InputError(
            "n='auto' spends a budget. Give a whole number, or allocation=[od.Budget(...)]."
        )
    if compiled.refusal:
        raise InputError(compiled.refusal)
    if isinstance(compiled, Population) and (options.spacing or options.max_replicates):
        raise InputError(
            "spacing= and max_replicates= cannot be used with a population model. To keep a "
            "subject's samples apart, write od.Samples(..., spacing=1)."
        )
    # Until a design keeps the restrictions there is nothing to return, so the work goes on.
    free = options.support is None and options.max_replicates is None and options.spacing is None
    free &= compiled.allocation is None and compiled.structure is None
    free &= not compiled.shares_times
    with numerics(), context.attended():
        try:
            with deadline.until(context.last_moment if free else np.inf):
                outcome, shortfall = _search(compiled, context, options)
        except deadline.OutOfTime:
            outcome = unverified(compiled, context, options)
            return outcome, f"The search did not converge: the time limit was reached. {UNVERIFIED}"
    if shortfall is None:
        return outcome, _unproved(outcome, options) or context.overrun()
    least = rounded_down(outcome.certificate.efficiency_bound)
    return outcome, (
        f"The search did not converge: {shortfall}. "
        f"The best design found is returned, with an efficiency of at least {least}."
    )


def verify(
    compiled: CompiledProblem, design: Design, options: Options
) -> tuple[Outcome, str | None]:
    """Bound the efficiency of anybody's design; return the outcome, and a warning if one is due."""
    x, w, runs = compiled.encode(design)
    context = SearchContext()
    with numerics():
        solver = compiled.solver(context, runs)
        if compiled.structure is not None:
            context.limit(options.time_limit)
            limits = Limits(compiled, solver, len(x), options.prove)
            return judged(compiled, solver, design, limits), None
        w, free = compiled.amounts(x, w, design), compiled.allocation is None
        require_efficiencies(solver, x, w)
        if runs is not None and free:
            prepare_for_runs(solver, runs)

        def assess() -> Candidate:
            candidate = Candidate(x, w, bound_on(solver, x, w, through_optimum=runs is not None))
            context.limit(options.time_limit)
            return candidate

        bound = proved(solver, assess, options.prove).bound
        if runs is not None and free:
            bound = against_its_size(solver, Runs.of(x, (w * runs).round()), bound, options.prove)
        certified = bound.efficiency(solver.criterion.error) >= CERTIFIED
        outcome = build_outcome(compiled, solver, design, bound, certified)
    return outcome, _unproved(outcome, options)


def _unproved(outcome: Outcome, options: Options) -> str | None:
    """A warning, if a proof was demanded and there is none."""
    certificate = outcome.certificate
    if options.prove == "auto" or not options.prove or certificate.proved or outcome.loss == np.inf:
        return None
    return f"The bound is not proved: it is {stated(certificate)}. summary() says why."


def _search(
    compiled: CompiledProblem, context: SearchContext, options: Options
) -> tuple[Outcome, str | None]:
    """Return the outcome, and why it is not certified if it is not."""
    if compiled.structure is not None:
        outcome, stopped = solve_structured(compiled, context, options)
        return outcome, None if outcome.converged else stopped
    if compiled.shares_times:
        solver, design, bound = _shared(compiled, context, options)
        notes, shortfall = [SHARED], _exact_shortfall(solver, bound, options)
    elif compiled.allocation is not None:
        solver, design, bound, notes = solve_allocated(compiled, context, options)
        whole = options.n is None and options.support is None
        shortfall = (_shortfall if whole else _exact_shortfall)(solver, bound, options)
    elif options.n is not None:
        exact = solve_exact(partial(compiled.solver, context), options)
        solver, bound, notes = exact.solver, exact.bound, exact.notes
        design = compiled.decode(exact.runs.x, counts=exact.runs.counts)
        shortfall = _exact_shortfall(solver, bound, options)
    else:
        solver, notes = compiled.solver(context), []
        x, w, bound = proved(solver, partial(_approximate, solver, options), options.prove)
        design, convergence = compiled.decode(x, w), bound
        limited = options.support is not None and options.polish and not context.stopped
        if limited and len(solver.optimum().w) > len(w):
            notes = [note_on_few_points(solver, options.support)]
            convergence = bound_on_optimum(solver) if is_automatic(options.method) else bound
        shortfall = _shortfall(solver, convergence, options)
    if shortfall is not None:
        notes = [*notes, f"The search did not converge: {shortfall}."]
    chosen, converged = options.chosen(), shortfall is None
    return build_outcome(compiled, solver, design, bound, converged, chosen, notes), shortfall


def _shared(
    compiled: CompiledProblem, context: SearchContext, options: Options
) -> tuple[Solver, Design, Bound]:
    assert isinstance(compiled, Population)
    solver = compiled.solver(context, None if isinstance(options.n, str) else options.n)
    inner = replace(options, prove=False, method="auto")
    design = with_shared_times(
        compiled, solver, lambda fixed: _search(fixed, context.branch(), inner)[0].design
    )
    x, w, _ = compiled.encode(design)
    found = x, compiled.amounts(x, w, design)
    bound = proved(solver, partial(_bounded, solver, found, True), options.prove).bound
    return solver, design, bound


def _approximate(solver: Solver, options: Options) -> Candidate:
    support, given = options.support, list[Shares]()
    if support is not None:
        require_support(solver, support)
    if not is_automatic(options.method) and (support is None or solver.context.swarm is None):
        given = [DesignSwarm(solver, support or usual_support(solver)).published(options.method)]
        solver.context.keep(*given[0])
        if not options.polish or solver.context.stopped:
            return _bounded(solver, given[0], through_optimum=False)
        solver.optimum(given[0])
    if support is None or len(solver.optimum().w) <= support:
        return optimum_of(solver)
    given += one_run_each(solver, support)
    if not (found := on_few_points(solver, support, given)):
        raise InputError(no_design_on(support))
    solver.context.keep(*found[0])
    return _bounded(solver, found[0], through_optimum=True)


def _bounded(solver: Solver, design: Shares, through_optimum: bool) -> Candidate:
    x, w = solver.on_region.space.settled(design[0]), design[1]
    return Candidate(x, w, bound_on(solver, x, w, through_optimum))


def _exact_shortfall(solver: Solver, bound: Bound, options: Options) -> str | None:
    """A design that is shown to be as good as was asked needs no more, however the search ended."""
    error = solver.criterion.error
    if max(bound.efficiency(error), bound.exact_efficiency(error)) >= options.efficiency:
        return None
    if solver.rough:
        return solver.context.stopped
    return _shortfall(solver, bound_on_optimum(solver), options)


def _shortfall(solver: Solver, bound: Bound, options: Options) -> str | None:
    """Why a result is not certified; None if it is. Under Hurwicz, stationarity is all there is."""
    context, on_region = solver.context, solver.on_region
    if context.stopped:
        return context.stopped
    if not solver.convex and bound.dual is not None:
        bound = Bound(bound.log_loss, bound.dual.lower, None)
    if bound.efficiency(solver.criterion.error) >= options.efficiency:
        return None
    short = f"the bound stayed below {options.efficiency:g}"
    if options.n is not None or (options.support is not None and is_automatic(options.method)):
        short = f"the approximate optimum's bound stayed below {options.efficiency:g}"
    elif not options.polish or options.support is not None:
        return f"{short}; more support points, polish=True or method='auto' may reach it"
    if bound.dual is not None and bound.log_loss - bound.dual.lower < context.gap:
        return f"{short} {solver.unsettled()}"
    if solver.working_set.objective.noise > _NOISY * context.gap:
        return f"{short} because of {on_region.kernel.source_of_noise}"
    return f"{short}; try another seed, or ask for a lower efficiency"
