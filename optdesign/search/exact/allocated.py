"""Whole runs that keep the rules of an allocation, from which the exact search starts."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from optdesign._util import clock
from optdesign._util.apportion import Undecided, apportion_within, round_in_turn
from optdesign._util.arrays import Array, sums
from optdesign.allocation.compiled import conflict, smallest_conflict
from optdesign.allocation.rules import Rule, Share
from optdesign.information.model_on_region import spanning
from optdesign.search.exact.candidates import is_tight
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Runs, TooFewRuns
from optdesign.search.solver import Solver
from optdesign.search.support import Shares


def rounded_within(
    solver: Solver, admissible: Admissible, points: Array, shares: Shares
) -> list[Runs]:
    """Round an approximate design by an integer program, which may use other `points` too."""
    allocation, n, (x, w) = admissible.allocation, admissible.n, shares
    assert allocation is not None
    whole = solver.on_region.grid.complete and points is solver.on_region.grid.points
    points, where = np.unique(np.vstack([points, x]) + 0.0, axis=0, return_inverse=True)
    wanted = w * (n / w.sum() if n else 1)
    amounts = sums(where.ravel()[-len(w) :], wanted, len(points))
    quotas, room = allocation.quotas(points), admissible.rules.room(points)
    if admissible.rules.support is not None:
        room = np.where(amounts == 0, 0, room)
    try:
        found = [apportion_within(amounts, quotas, n, room)]
    except Undecided:
        if clock.is_past_limit():
            raise clock.OutOfTime from None
        raise TooFewRuns(failure(solver, admissible)) from None
    if found[0] is None:
        why = _conflict(admissible, points, amounts, whole)
        raise TooFewRuns(why or failure(solver, admissible))
    # Dear points may all have rounded to 0, and no exchange of single runs can pay for one.
    if allocation.budgets and (found[0] == 0)[amounts > 0].any():
        with suppress(Undecided):
            found.append(apportion_within(round_in_turn(amounts, quotas.costs), quotas, n, room))
    if n is None and is_tight(solver.on_region, w):
        found.append(_affordable_span(solver, points, quotas.costs))
    return [Runs.of(points, counts) for counts in found if counts is not None]


def _affordable_span(solver: Solver, points: Array, costs: Array) -> Array | None:
    """One run at each of the points that span the most, among the cheapest that can be paid for.

    Such a design can be so nearly singular that the exchange's ridge would lead away from it.
    """
    factors, order = solver.sketch().factors(points)[0, 0], np.argsort(costs.max(0), kind="stable")
    for count in range(len(order), 0, -1):
        counts = np.zeros(len(points))
        counts[order[spanning(factors[order[:count]])]] = 1
        if (costs @ counts <= 1).all():
            return counts
    return None


def failure(solver: Solver, admissible: Admissible) -> str:
    """What to say where no design was found, though one may exist."""
    assert solver.restrictions is not None
    size = "within the budget" if admissible.n is None else f"of {admissible.n} runs"
    rules = "; ".join(map(str, solver.restrictions.listed))
    if admissible.rules.support is not None:
        size += " on so few points"
    stopped = solver.context.stopped
    mend = f"{'Raise the budget' if admissible.n is None else 'Allow more runs'}, or loosen a rule"
    mend = f"The search ended early: {stopped}" if stopped else mend
    return (
        f"No design {size} was found that can estimate the target and keeps these rules: "
        f"{rules}. {mend}."
    )


def _conflict(admissible: Admissible, points: Array, amounts: Array, whole: bool) -> str | None:
    """Name rules that no design of this size can keep together, if that is certain."""
    allocation, n = admissible.allocation, admissible.n
    room = admissible.rules.room(points) if whole else None
    assert allocation is not None

    def is_possible(rules: list[Rule]) -> bool:
        # The points hold one of every cell, which settles shares. Costs and caps need them all.
        certain = rules if whole else [rule for rule in rules if isinstance(rule, Share)]
        with suppress(Undecided):
            quotas = allocation.only(certain).quotas(points)
            return apportion_within(amounts, quotas, n, room) is not None
        return True

    if is_possible(list(allocation.rules)):
        return None
    rules = smallest_conflict(allocation.rules, is_possible)
    where = "in whole runs" if n is None else f"of {n} runs"
    if whole and admissible.rules.cap < (n or np.inf):
        where += " and within max_replicates"
    return conflict(rules, where).removesuffix(".") + ", or change the number of runs."
