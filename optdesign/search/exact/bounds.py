"""How much better than a design any other of the same size can be."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util import clock
from optdesign.certificate.bound import TIED, ExactBound
from optdesign.certificate.determinants import lowest_by_determinant
from optdesign.certificate.dual import NOISE_ALLOWANCE, Dual
from optdesign.notes import Note, Phrase
from optdesign.search.exact.branching import Tree
from optdesign.search.exact.pool import Pool
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Runs
from optdesign.search.failures import surviving_failure
from optdesign.search.solver import Solver

_BOUNDED_WORK = 1.2e9  # in the units of `Tree`; about half a second
_WITHOUT_A_LIMIT = 100  # times as much under prove=True, if no time limit would end it
_MOST_IDLE = 50  # if a budget could buy so many times the optimum's runs, no bound is tight
_MOST_POINTS, _MOST_PARAMETERS = 1100, 30  # beyond which bounded work gets nowhere


def known_bound(solver: Solver, n: int) -> ExactBound:
    """The better of the bounds that take no search: by determinants, and by the optimum's dual."""
    objective = solver.working_set.objective
    found = ExactBound(-np.inf, False)
    if not (solver.convex and is_exact(solver)) or solver.restrictions is not None:
        return found
    allowance = NOISE_ALLOWANCE * objective.noise
    if (lowest := lowest_by_determinant(objective, n) - allowance) > found.lowest:
        found = ExactBound(lowest, True, Phrase.BY_DETERMINANT())
    if (lowest := _certain_lowest(solver, solver.optimum().dual) - allowance) > found.lowest + TIED:
        found = ExactBound(lowest, True, Phrase.BY_THE_OPTIMUM())
    return found


def by_enumeration(solver: Solver, log_loss: float) -> ExactBound:
    """The bound where every design has been examined, and the best has this log loss."""
    return _allowing_for_errors(solver, log_loss, Phrase.BY_ENUMERATION(), False)


def by_branching(
    solver: Solver,
    admissible: Admissible,
    design: Runs,
    log_loss: float,
    offer: Callable[[Runs], float],
    prove: bool | str,
) -> ExactBound | None:
    """The bound by branch and bound, which `offer`s any better design; None if it is not run."""
    if not (_can_branch(solver, admissible, prove) and log_loss < np.inf):
        return None
    points = np.vstack([solver.on_region.grid.points, design.x])
    pool = Pool(solver.working_set.objective, admissible, points)
    if pool.n > _MOST_IDLE * admissible.runs:
        return None
    work = np.inf if clock.is_limited() else _WITHOUT_A_LIMIT * _BOUNDED_WORK
    work = _BOUNDED_WORK if prove == "auto" else work
    with surviving_failure():
        tree = Tree(pool, log_loss + pool.offset, lambda other: offer(other) + pool.offset)
        lowest, nodes, finished = tree.search(design, work, solver.context)
        method = Phrase.BY_BRANCHING(nodes=nodes)
        return _allowing_for_errors(solver, lowest - pool.offset, method, not finished)
    return ExactBound(-np.inf, False)


def _can_branch(solver: Solver, admissible: Admissible, prove: bool | str) -> bool:
    """Whether branch and bound is wanted, applies, and has any hope."""
    grid, objective = solver.on_region.grid, solver.working_set.objective
    if not (prove and solver.convex and grid.complete) or solver.context.expired():
        return False
    if objective.linearised or admissible.efficiencies:  # whose limits are known to within a gap
        return False
    limited = prove == "auto" or admissible.rules.spaced or admissible.allocation is not None
    too_many = limited and len(grid.points) > _MOST_POINTS
    return not (too_many or (prove == "auto" and objective.size > _MOST_PARAMETERS))


def is_exact(solver: Solver) -> bool:
    """Whether a loss is a closed formula, with no search, integral or numerical method in it."""
    criterion = solver.criterion
    searched = criterion.searched or criterion.parts or solver.regret or solver.listed() is None
    estimated = criterion.error > TIED or solver.integration_error is not None
    return not (searched or estimated) and solver.working_set.objective.noise < TIED / 100


def _allowing_for_errors(
    solver: Solver, lowest: float, method: Note, unfinished: bool
) -> ExactBound:
    if is_exact(solver):
        return ExactBound(lowest, True, method, unfinished)
    error = solver.optimum().error_bound + solver.working_set.error_bound
    error += 2 * (solver.integration_error or 0.0)
    error += NOISE_ALLOWANCE * solver.working_set.objective.noise
    return ExactBound(lowest - error, False, method, unfinished)


def _certain_lowest(solver: Solver, dual: Dual) -> float:
    height = dual.height if solver.by_enumeration else dual.ceiling()
    return float(dual.floor - np.log(height))


def higher(known: ExactBound, found: ExactBound | None) -> ExactBound:
    """The better of two bounds; it is unfinished if branching is."""
    if found is None:
        return known
    return found if found.lowest >= known.lowest else known._replace(unfinished=found.unfinished)
