"""An exact design from end to end: the size is checked, and the design found and judged."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.certificate.bound import TIED, Bound
from optdesign.certificate.restricted import restricted_dual
from optdesign.design import as_size, whole_runs
from optdesign.errors import InputError
from optdesign.notes import Against, Note, Phrase
from optdesign.search.exact.allocated import failure
from optdesign.search.exact.allowed import allowed_weights
from optdesign.search.exact.bounds import by_branching, higher, known_bound
from optdesign.search.exact.search import BRIEF, ExactSearch
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, Runs, TooFewRuns, TooManyRuns
from optdesign.search.options import Options
from optdesign.search.proving import Candidate, optimum_of, proved
from optdesign.search.solver import Solver
from optdesign.search.support import Shares, no_design_on, require_support
from optdesign.search.verify import bound_by_optimum, bound_on
from optdesign.symbolic.kernels.groups import InPlaces

_MOST_SEARCHES = 2  # a second follows if the proof finds a worse case than the first has seen
# With more parameters the approximate optimum is found only roughly; by the runs for each of them.
_LARGE, _LARGE_WITH_MANY_RUNS, _MANY_RUNS = 40, 100, 20
# Under a prior, the optimum of sequences or choice sets has hundreds of points. It takes minutes
# once points × scenarios × parameters² pass this.
_MOST_UNDER_A_PRIOR = 1e7
_MOST_MOVED = 200  # parameters times intervals; with more, its points are slow to polish too


def solve_exact(
    solver: Solver, options: Options, given: Sequence[Runs] = ()
) -> tuple[Runs, Bound, list[Note]]:
    """Find the best design of `options.n` runs, or under "auto" of as many as the budgets allow."""
    size = None if options.n == "auto" else as_size(options.n)
    restrictions = solver.on_region, options.max_replicates, options.spacing
    rules = Rules.read(*restrictions, solver.on_region.start)  # a mistake shows before any search
    if options.support is not None:
        require_support(solver, options.support)
        rules.on_at_most(options.support, options.runs)
    if size is not None and solver.restrictions is None:
        prepare_for_runs(solver, size)
    if options.prove and not (solver.enumerated or solver.optimum().sampled):
        proved(solver, lambda: optimum_of(solver), "auto")  # so that no better points stay hidden
    found: list[tuple[Runs, list[Note]]] = []

    def search() -> Candidate:
        runs, bound, notes = _search(solver, options, size, given)
        found.append((runs, notes))
        return Candidate(runs.x, runs.w, bound)

    bound = proved(solver, search, options.prove, _MOST_SEARCHES).bound
    return found[-1][0], bound, found[-1][1]


def prepare_for_runs(solver: Solver, n: float) -> None:
    """Tell a solver that its approximate optimum will only bound designs of n runs."""
    objective = solver.working_set.objective
    large = objective.size > (_LARGE_WITH_MANY_RUNS if n > _MANY_RUNS * objective.size else _LARGE)
    slow = objective.size * len(solver.on_region.space.axes) > _MOST_MOVED
    plain = objective.theta.shape[1] == 1 and not solver.working_set.degenerate
    work = len(solver.on_region.grid.points) * solver.nodes * objective.size**2
    averaged = isinstance(solver.on_region.kernel, InPlaces) and work > _MOST_UNDER_A_PRIOR
    solver.only_for_bounds(roughly=((large or slow) and plain) or averaged)
    if large:
        clock.adjust(grace=clock.SHORT_GRACE)
        if clock.current().cutoff < np.inf:
            clock.allow_cutoff()


def one_run_each(solver: Solver, n: int) -> list[Shares]:
    """The best exact design of n runs, which no design on n points should fall behind."""
    rules, runs = Rules.read(solver.on_region, None, None, solver.on_region.start), None
    with suppress(TooFewRuns):  # so few runs may not keep an allocation
        runs = ExactSearch(solver, Admissible(solver, rules, n)).by_default()
    return [] if runs is None else [(runs.x, runs.w)]


def against_its_size(solver: Solver, design: Runs, bound: Bound, prove: bool | str) -> Bound:
    """Add to the bound on anybody's exact design one against all others of its size."""
    found, best = known_bound(solver, n := int(design.counts.sum())), bound.log_loss

    def offer(other: Runs) -> float:
        nonlocal best
        best = min(best, log_loss := solver.assess(other.x, other.w, thorough=False).log_loss)
        solver.seen.append((log_loss, other.x, other.w))
        return best

    if best > found.lowest + TIED:
        admissible = Admissible(solver, Rules.read(solver.on_region, None, None, design.x), n)
        found = higher(found, by_branching(solver, admissible, design, best, offer, prove))
    return replace(bound, exact=found)


def _search(
    solver: Solver, options: Options, size: float | None, given: Sequence[Runs]
) -> tuple[Runs, Bound, list[Note]]:
    restrictions = solver.on_region, options.max_replicates, options.spacing
    rules = Rules.read(*restrictions, solver.optimum().x)
    n, least = None, solver.working_set.objective.fewest_points()
    if size is not None:
        n = whole_runs(size, least if size.is_integer() else _smallest(solver, rules, least))
    admissible = Admissible(solver, rules := rules.on_at_most(options.support, n), n)
    if n is not None and n < least:
        raise _failure(solver, admissible, least)
    search = ExactSearch(solver, admissible)
    runs = search.by_method(options, given)
    if runs is None or admissible.lacks_efficiency(runs, thorough=True):
        raise _failure(solver, admissible, least)
    # A swarm that is not polished is reported as it ended.
    runs = search.bound(options.polish and options.prove)
    bound = replace(_bound_in_time(solver, runs.x, admissible.weights(runs)), exact=search.known)
    if rules.any and solver.restrictions is None:
        return runs, *_within_restrictions(solver, rules, runs, bound)
    return runs, bound, []


def _failure(solver: Solver, admissible: Admissible, least: int) -> InputError:
    """Why no design was found; it takes `least` points to estimate the target."""
    n, rules = admissible.runs, admissible.rules
    if admissible.allocation is not None:
        return TooFewRuns(failure(solver, admissible))
    if n >= least and solver.context.stopped:
        return InputError(
            f"The search ended because {solver.context.stopped}, before it had {n} runs "
            "that estimate the target and keep the restrictions. Allow it more time."
        )
    if n >= least and rules.support is not None:
        return InputError(no_design_on(rules.support, solver))
    return TooFewRuns(
        f"n={n} is too few: no such design can estimate all that the criterion asks for. "
        f"The smallest n that works is {_smallest(solver, rules, max(least, n + 1))}."
        + solver.on_too_few_runs()
    )


def _bound_in_time(solver: Solver, x: Array, w: Array) -> Bound:
    """The peak of a large design's own sensitivity is left out where there is no time for it.

    Under a prior it takes longer than the whole search, and gives the lower bound of the two.
    """
    if not solver.rough:
        return bound_on(solver, x, w, through_optimum=True)
    bound = bound_by_optimum(solver, x, w)
    if not (solver.context.expired() or solver.nodes):
        with clock.until(clock.end_of_grace()):
            return bound_on(solver, x, w, through_optimum=True)
    return bound


def _within_restrictions(
    solver: Solver, rules: Rules, runs: Runs, bound: Bound
) -> tuple[Bound, list[Note]]:
    """Raise the bound by what the restrictions rule out, where that can be known."""
    objective, n = solver.working_set.objective, int(runs.counts.sum())
    wanted = bound.log_loss < np.inf and not (solver.rough and solver.context.expired())
    if wanted and solver.convex and (allowed := allowed_weights(objective, rules, n)):
        error_bound = solver.assess(runs.x, runs.w, thorough=False).error_bound
        error_bound += solver.optimum().error_bound
        dual = restricted_dual(solver.working_set.objective, allowed, runs.x, runs.w)
        if (lowest := dual.lower - error_bound) > bound.lowest:
            note = Against.RESTRICTED() if rules.support is None else Against.ANY_SUPPORT()
            return replace(bound, lowest=lowest, source=dual, allowed=allowed), [note]
    if rules.asked:
        return bound, [Against.UNRESTRICTED()]
    space = solver.on_region.space
    gaps = tuple(Phrase.GAP(gap=rules.gaps[axis], factor=space.names[axis]) for axis in space.axes)
    return bound, [Against.UNRESTRICTED(), Against.DISTINCT(gaps=gaps)]


def _smallest(solver: Solver, rules: Rules, start: int) -> int:
    """The first size from `start` on at which a brief search finds a design that estimates."""
    for n in range(start, start + 3 * solver.working_set.objective.size + 2):
        try:
            if ExactSearch(solver, Admissible(solver, rules, n)).by_default(BRIEF) is not None:
                return n
        except TooManyRuns:
            break
    if rules.any:
        raise InputError(
            "No number of runs can estimate the target under these restrictions. "
            "Allow a smaller spacing, or widen the region."
        )
    return len(solver.optimum().w)
