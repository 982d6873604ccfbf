"""One call of `solve` or `verify`: choose the search, and say why if it falls short."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from optdesign._util import clock
from optdesign._util.digits import counted, rounded_down
from optdesign._util.parallel import numerics
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.certificate import stated
from optdesign.combinations import present, refuse
from optdesign.design import Design, whole_runs
from optdesign.errors import InputError, OptDesignError
from optdesign.notes import OnProof, Remark, Why
from optdesign.region.grid_points import WHOLE
from optdesign.search.context import SearchContext
from optdesign.search.exact.solve import (
    against_its_size,
    one_run_each,
    prepare_for_runs,
    solve_exact,
)
from optdesign.search.exchange.rules import Runs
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
from optdesign.search.swarms.within_rules import reweighted
from optdesign.search.verify import bound_on, bound_on_optimum
from optdesign.solve.allocated import require_efficiencies, solve_allocated
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.convergence import exact_shortfall, shortfall
from optdesign.solve.outcome import Found, Outcome, outcome_of
from optdesign.solve.shared_times import with_shared_times
from optdesign.solve.structured import solve_structured, verify_structured
from optdesign.solve.structured_bounds import LowerBounds
from optdesign.solve.unbounded import unverified

_MANY_POINTS = 50  # of a design; fewer are found as well among the optimum's neighbours


def solve(compiled: CompiledProblem, options: Options) -> tuple[Outcome, str | None]:
    """Search and certify; return the outcome, and a warning if one is due."""
    chosen = options.chosen()
    compiled = replace(compiled, feasible=compiled.feasible.under(chosen))
    _check(compiled, options)
    context = SearchContext(options.seed, options.efficiency, options.n_jobs, options.progress)
    context.swarm = memetic(options.method) if options.polish else None
    with numerics(), context.attended():
        try:
            with clock.running(started := clock.starting(options.time_limit)):
                clock.allow_cutoff()
                found = _search(compiled, context, options)
                _require_the_rules(compiled, found.design)
                outcome = outcome_of(compiled, found, chosen)
        except clock.OutOfTime:
            late = Remark.NOT_CONVERGED(reason=Why.TIME_LIMIT())
            return unverified(compiled, context, options), f"{late} {Remark.UNVERIFIED()}"
    if outcome.converged:
        return outcome, _unproved(outcome, options) or _overrun(started)
    least = rounded_down(outcome.certificate.efficiency_bound)
    why = Remark.NOT_CONVERGED(reason=found.shortfall) if found.shortfall else OnProof.REFUTED()
    returned = f"The best design found is returned, with an efficiency of at least {least}."
    return outcome, f"{why} {returned}"


def design_alone(compiled: CompiledProblem, options: Options) -> Design:
    """The design that `solve` would return, for a caller that needs no certificate."""
    _check(compiled, options)
    with numerics(), clock.running(clock.starting(None)):
        design = _search(compiled, SearchContext(options.seed), options).design
    _require_the_rules(compiled, design)
    return design


def verify(
    compiled: CompiledProblem, design: Design, options: Options
) -> tuple[Outcome, str | None]:
    """Bound the efficiency of anybody's design; return the outcome, and a warning if one is due."""
    x, w, runs = compiled.encode(design)
    seconds = np.inf if options.time_limit is None else options.time_limit
    with numerics(), clock.running(clock.starting(None)):
        solver = compiled.solver(SearchContext(), runs)
        if compiled.layout is not None:
            require_efficiencies(solver, x, w)
            clock.adjust(seconds=seconds)
            bounds = LowerBounds(compiled, solver, len(x), options.prove)
            return outcome_of(compiled, verify_structured(compiled, solver, design, bounds)), None
        w, free = compiled.amounts(x, w, design), compiled.feasible.is_simplex
        require_efficiencies(solver, x, w)
        if runs is not None and free:
            prepare_for_runs(solver, runs)

        def assess() -> Candidate:
            candidate = Candidate(x, w, bound_on(solver, x, w, through_optimum=runs is not None))
            clock.adjust(seconds=seconds)  # which limits only the proof
            return candidate

        bound = proved(solver, assess, options.prove).bound
        if runs is not None and free:
            bound = against_its_size(solver, Runs.of(x, (w * runs).round()), bound, options.prove)
        outcome = outcome_of(compiled, Found(solver, design, bound))
    return outcome, _unproved(outcome, options)


def _check(compiled: CompiledProblem, options: Options) -> None:
    """Refuse options that do not suit the problem."""
    unsized = options.n is None and compiled.layout is None
    if unsized and not (options.max_replicates is None and options.spacing is None):
        raise InputError("max_replicates= and spacing= restrict an exact design. Give n, its size.")
    if unsized and compiled.earlier_information and not compiled.feasible.has_budget:
        raise InputError(
            f"With {compiled.earlier_information}, say how many runs to add: problem.solve(n=...)."
        )
    if isinstance(options.n, str) and options.n == "auto" and not compiled.feasible.has_budget:
        raise InputError(
            "n='auto' spends a budget. Give a whole number, or allocation=[od.Budget(...)]."
        )
    if compiled.refusal:
        raise InputError(compiled.refusal)
    on_interval = options.max_replicates and len(compiled.units.space.axes)
    if chosen := compiled.feasible.features | present(REPLICATES_ON_INTERVAL=on_interval):
        refuse(chosen, compiled.features)


def _require_the_rules(compiled: CompiledProblem, design: Design) -> None:
    """Whichever search has found it, no design is returned that breaks a rule."""
    if compiled.feasible.is_simplex:
        return
    x = compiled.encode(design, inside=False)[0]
    if breach := compiled.breach(x, design):
        raise OptDesignError(
            f"The search ended at a design that is not returned: {breach}. This is a fault in "
            "optdesign."
        )


def _overrun(started: clock.Clock) -> str | None:
    """A warning, if the work went on beyond the time limit although nothing was cut short."""
    if (seconds := clock.now() - started.began) <= started.seconds:
        return None
    return (
        f"The search is complete, but with its verification it took {seconds:.3g} s, beyond the "
        f"time limit of {started.seconds:.3g} s."
    )


def _unproved(outcome: Outcome, options: Options) -> str | None:
    """A warning, if a proof was demanded and there is none."""
    certificate = outcome.certificate
    if options.prove == "auto" or not options.prove or certificate.proved or outcome.loss == np.inf:
        return None
    return f"The bound is not proved: it is {stated(certificate)}. summary() says why."


def _search(compiled: CompiledProblem, context: SearchContext, options: Options) -> Found:
    """Choose the search that suits the problem, and run it."""
    if compiled.layout is not None:
        n = None if options.n is None else max(whole_runs(options.n, 1), 1)
        options = replace(options, n=compiled.layout.size(n))
    if compiled.units.shared_times:
        return _shared(compiled, context, options)
    if _is_a_cap(compiled, options):
        units = compiled.units
        empty = Allocation([], units.region, units.space, units.levels)
        compiled = replace(compiled, feasible=replace(compiled.feasible, allocation=empty))
    solver = compiled.solver(context, options.runs)
    if compiled.feasible.allocation is not None:
        return solve_allocated(compiled, solver, options, _by_solver)
    return _by_solver(compiled, solver, options, None)


def _is_a_cap(compiled: CompiledProblem, options: Options) -> bool:
    """Whether `max_replicates` spreads many runs over a long table, where a `Cap` does better."""
    table, cap = compiled.units.space.table, options.max_replicates
    if table is None or cap is None or not isinstance(options.n, int):
        return False
    alone = compiled.features == present(MAX_REPLICATES=True) and not compiled.feasible.allocation
    spread = len(table) > WHOLE and _MANY_POINTS < options.n / cap <= len(table)
    return alone and spread and is_automatic(options.method)


def _by_solver(
    compiled: CompiledProblem, solver: Solver, options: Options, start: Design | None
) -> Found:
    if compiled.layout is not None:
        return solve_structured(compiled, solver, options)
    if options.n is not None:
        given = []
        if start is not None and start.counts is not None:
            given = [Runs.of(compiled.encode(start, inside=False)[0], 1.0 * start.counts)]
        runs, bound, notes = solve_exact(solver, options, given)
        design = compiled.decode(runs.x, counts=runs.counts)
        return Found(solver, design, bound, notes, exact_shortfall(solver, bound, options))
    context, notes = solver.context, []
    x, w, bound = proved(solver, partial(_approximate, solver, options), options.prove)
    limited, convergence = options.support is not None and options.polish, bound
    if limited and not context.stopped and len(solver.optimum().w) > len(w):
        notes = [note_on_few_points(solver, options.support)]
        convergence = bound_on_optimum(solver) if is_automatic(options.method) else bound
    why = shortfall(solver, convergence, options)
    return Found(solver, compiled.decode(x, w), bound, notes, why)


def _shared(compiled: CompiledProblem, context: SearchContext, options: Options) -> Found:
    """The search where all the subjects must be sampled at the same times."""
    solver = compiled.solver(context, options.runs)
    inner = replace(options, prove=False, method="auto")
    design = with_shared_times(
        compiled, solver, lambda fixed: _search(fixed, context.branch(), inner).design
    )
    x, w, _ = compiled.encode(design)
    found = x, compiled.amounts(x, w, design)
    bound = proved(solver, partial(_bounded, solver, found, True), options.prove).bound
    why = exact_shortfall(solver, bound, options)
    return Found(solver, design, bound, [Remark.SHARED_TIMES()], why)


def _approximate(solver: Solver, options: Options) -> Candidate:
    """The best approximate design, from any swarm's design and on any limited support."""
    support, given = options.support, list[Shares]()
    if support is not None:
        require_support(solver, support)
    if not is_automatic(options.method) and (support is None or solver.context.swarm is None):
        given = _by_swarm(solver, options)
    if given:
        solver.context.keep(*given[0])
        if not options.polish or solver.context.stopped:
            return _bounded(solver, given[0], through_optimum=False)
        solver.optimum(given[0])
    if support is None or len(solver.optimum().w) <= support:
        return optimum_of(solver)
    # A limit on an efficiency makes the exact search slow, so there it is the last resort.
    limited = solver.restrictions is not None and solver.restrictions.efficiencies
    found = on_few_points(solver, support, given) if limited else []
    found = found or on_few_points(solver, support, given + one_run_each(solver, support))
    if not found:
        raise InputError(no_design_on(support, solver))
    solver.context.keep(*found[0])
    return _bounded(solver, found[0], through_optimum=True)


def _by_swarm(solver: Solver, options: Options) -> list[Shares]:
    """The swarm's design, within the rules. Failing that, a polish starts without one."""
    points = options.support or usual_support(solver)
    design = DesignSwarm(solver, points).published(options.method)
    found = design if solver.restrictions is None else reweighted(solver, *design)
    if found is not None and len(found[1]) <= (options.support or np.inf):
        return [found]
    if options.polish or solver.context.stopped:
        return []
    raise InputError(
        f"The swarm found no design on {counted(points, 'point')} that estimates the target and "
        "keeps the rules. Use method='auto', polish=True or more support."
    )


def _bounded(solver: Solver, design: Shares, through_optimum: bool) -> Candidate:
    x, w = solver.on_region.space.settled(design[0]), design[1]
    return Candidate(x, w, bound_on(solver, x, w, through_optimum))
