"""Solving under an allocation or limits on efficiencies, and saying what each rule costs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.allocation import Cap
from optdesign.allocation.compiled import conflict, smallest_conflict
from optdesign.certificate.priced import PricedDual
from optdesign.design import whole_runs
from optdesign.errors import InputError, NotEstimable
from optdesign.notes import Note, OnRules, Phrase
from optdesign.search.approximate.restricted_weights import MARGIN, Restrictions
from optdesign.search.context import ROUGHLY
from optdesign.search.exchange.rules import TooManyRuns
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.idle_rules import BINDING, NO_COST, Relaxation, Search
from optdesign.solve.outcome import Found

_MOST_PRICED = 4  # rules whose costs are found one by one


def solve_allocated(
    compiled: CompiledProblem, solver: Solver, options: Options, search: Search
) -> Found:
    """The best design by `search`, with notes on the rules.

    Where the rules seem idle, the problem is first solved without them. If that design keeps them
    all the same, it is the answer, and its bound holds for the rules too.
    """
    n = None if options.n in (None, "auto") else whole_runs(options.n, 1)
    if n is not None and n < 1:
        raise InputError(f"n must be at least 1; got {n}.")
    context, rules = solver.context, solver.restrictions
    assert rules is not None
    if options.max_replicates is not None:
        allocation = rules.allocation.with_replicates(options.max_replicates, n)
        rules = solver.restrictions = replace(rules, allocation=allocation)
        if not allocation.is_possible():
            raise TooManyRuns(
                f"n={n} runs do not fit under max_replicates and the allocation. Allow more "
                "replicates, or ask for fewer runs."
            )
    relaxation = Relaxation(compiled, solver, options, n, search)
    if (idle := relaxation.answer(relaxation.keeps_the_rules)) and not compiled.feasible.has_budget:
        return idle
    if not _is_met(solver):
        if context.stopped:
            raise InputError(
                f"The search ended because {context.stopped}, before any design had the "
                "efficiencies that are demanded. Allow it more time."
            )
        needed = smallest_conflict(
            rules.listed, lambda some: _is_met(_under(compiled, solver, some, n))
        )
        raise InputError(conflict(needed, "in this region"))
    if solver.optimum().log_loss == np.inf and not context.stopped:
        listed = "; ".join(map(str, rules.allocation.rules))
        raise NotEstimable(
            f"No design that keeps these rules can estimate all that the criterion asks for: "
            f"{listed}. Loosen one of them, or give the region more points."
        )
    if options.n is not None and not relaxation.is_tried:
        idle = relaxation.answer(relaxation.gains_nothing)
        if idle and not compiled.feasible.has_budget:
            return idle
    found = search(compiled, solver, options, idle and idle.design)
    return found._replace(notes=[*_on_the_rules(compiled, solver, n), *found.notes])


def require_efficiencies(solver: Solver, x: Array, w: Array) -> None:
    """Refuse anybody's design if it lacks an efficiency that the criterion demands."""
    for each in solver.restrictions.efficiencies if solver.restrictions else ():
        if (excess := each.assess(x, w, True) - each.lenient) > BINDING:
            raise InputError(
                f"The design must have {each}, and falls short of that by "
                f"{-np.expm1(-excess):.2%}. "
                "Change it, or the criterion."
            )


def _is_met(solver: Solver) -> bool:
    """Whether the best approximate design has all the efficiencies that are demanded."""
    assert solver.restrictions is not None
    if not solver.restrictions.efficiencies:
        return True
    best = solver.optimum()
    return not solver.restrictions.excess(best.x, best.w, thorough=False).max() > MARGIN


def _under(compiled: CompiledProblem, solver: Solver, some: list[Any], n: int | None) -> Solver:
    """A rough solver with some of the rules. Efficiencies are measured within all the budgets."""
    rules = solver.restrictions
    assert rules is not None
    efficiencies = [each for each in rules.efficiencies if any(each is rule for rule in some)]
    budgets = rules.allocation.budgets if efficiencies else []
    linear = [rule for rule in rules.allocation.rules if rule in some or rule in budgets]
    other = compiled.unrestricted_solver(solver.context.branch(ROUGHLY), n)
    other.only_for_bounds(roughly=False)
    if linear or efficiencies:
        other.restrictions = Restrictions(rules.allocation.only(linear), efficiencies)
    return other


def _least_log_loss(
    compiled: CompiledProblem, solver: Solver, some: list[Any], n: int | None
) -> float | None:
    """With some of the rules; None if the search for it cannot be finished in time."""
    if not solver.context.expired():
        with clock.until(clock.current().limit):
            other = _under(compiled, solver, some, n)
            log_loss = other.optimum().log_loss
            return None if other.context.stopped else log_loss
    return None


def _binding(rules: Restrictions, x: Array, w: Array) -> list[Any]:
    allocation = rules.allocation
    quotas, shares = allocation.quotas(x), w / w.sum()
    inside = quotas.members @ shares
    low, high = quotas.of_new(w.sum())
    binds = (low > 0) & (inside - low < BINDING)
    binds |= (high < 1) & (high - inside < BINDING)
    found: list[Any] = list(itertools.compress(allocation.shares, binds))
    if (shares > quotas.caps * (1 - BINDING)).any():
        found += [rule for rule in allocation.rules if isinstance(rule, Cap)]
    return found + [e for e in rules.efficiencies if e.assess(x, w, False) > e.safe - BINDING]


def _on_the_rules(compiled: CompiledProblem, solver: Solver, n: int | None) -> Iterator[Note]:
    """What the best approximate design would gain without each rule that binds it."""
    rules, best = solver.restrictions, solver.optimum()
    assert rules is not None
    assert isinstance(best.dual, PricedDual)
    binding = _binding(rules, best.x, best.w)
    yield OnRules.SAME_RULES()
    groups = [[rule] for rule in binding] if len(binding) <= _MOST_PRICED else [binding]
    for group in groups:
        rest = [rule for rule in rules.listed if not any(rule is each for each in group)]
        if (freer := _least_log_loss(compiled, solver, rest, n)) is None:
            break
        cost = -np.expm1(min(freer - best.log_loss, 0))
        figure = Phrase.NEXT_TO_NOTHING() if cost < NO_COST else Phrase.PERCENT(share=cost)
        if len(group) == 1:
            yield OnRules.COST(rule=str(group[0]), cost=figure)
        else:
            yield OnRules.JOINT_COST(count=len(group), cost=figure)
    prices = zip(rules.allocation.budgets, best.dual.prices.budgets.tolist(), strict=True)
    # Other rules may end the runs before any money does. The multipliers then mean nothing.
    is_spent = (best.w @ rules.allocation.costs(best.x) > 1 - BINDING).any()
    priced = [
        OnRules.PRICE(budget=str(budget), price=price * best.dual.prices.worth)
        for budget, price in prices
        if is_spent and price > NO_COST
    ]
    yield from priced if priced or binding else [OnRules.IDLE()]
