"""Rules that bind nothing must change nothing, so the problem is first tried without them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from optdesign._util import clock
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.notes import OnRules
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.context import ROUGHLY
from optdesign.search.exact.solve import prepare_for_runs
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Found

BINDING = 1e-5  # a rule this near its limit binds; the weights are solved for more finely
_SHARE_OF_TIME = 0.25  # of a time limit, and as much to finish; it is wasted if a rule binds
NO_COST = 5e-4  # a loss of efficiency that such a rough solution cannot tell from none

Search = Callable[[CompiledProblem, Solver, Options, Design | None], Found]
"""Its last argument is a design from which to start, if one is known."""


class Relaxation:
    """The problem without its allocation. A rough optimum shows whether to solve it in full."""

    def __init__(
        self,
        compiled: CompiledProblem,
        solver: Solver,
        options: Options,
        n: int | None,
        search: Search,
    ) -> None:
        assert solver.restrictions is not None
        self._compiled, self._solver, self._rules = compiled, solver, solver.restrictions
        self._options, self._n, self._search = options, n, search
        self._free = replace(compiled, feasible=replace(compiled.feasible, allocation=None))
        self.is_tried = False

    @property
    def _bought(self) -> int:
        """The whole runs of the optimum within the budgets."""
        return int(self._solver.optimum().w.sum() * (1 + BINDING))

    @cached_property
    def _optimum(self) -> Solution | None:
        """None if its share of the time limit is too short for it."""
        runs = self._n
        if runs is None and self._compiled.feasible.has_budget:
            runs = max(self._bought, 1)
        with clock.until(clock.share_of_limit(2 * _SHARE_OF_TIME)):
            solver = self._free.solver(self._solver.context.branch(ROUGHLY), runs)
            clock.adjust(seconds=_SHARE_OF_TIME * clock.current().seconds)
            prepare_for_runs(solver, self._n or np.inf)
            return solver.optimum()
        return None

    def keeps_the_rules(self) -> bool:
        """Whether its approximate optimum does. Under a budget that takes a number of runs."""
        if (self._compiled.feasible.has_budget and self._n is None) or self._optimum is None:
            return False
        x, w = self._optimum.x, self._optimum.w
        if self._rules.allocation.breach(x, w * (self._n or 1), BINDING):
            return False
        return self._compiled.feasible.has_budget or not self._rules.excess(x, w, False).any()

    def gains_nothing(self) -> bool:
        """Whether the optimum within the rules is as good for each run, though it may differ."""
        best = self._solver.optimum()
        if self._n is None and np.ptp(self._rules.allocation.costs(best.x), axis=0).any():
            return False  # the number of runs that a budget buys depends on the design
        if (free := self._optimum) is None:
            return False
        if not self._compiled.feasible.has_budget:
            return bool(best.log_loss < free.log_loss + NO_COST)
        as_many = self._solver.assess(free.x, free.w * best.w.sum(), thorough=False)
        return bool(best.log_loss < as_many.log_loss + NO_COST)

    def answer(self, is_promising: Callable[[], bool]) -> Found | None:
        """Its best design, if that is worth seeking and keeps the rules."""
        # Under a budget it is only a start, of which a swarm that is not polished takes none.
        if (self._compiled.feasible.has_budget and not self._options.polish) or not is_promising():
            return None
        compiled, options, self.is_tried = self._compiled, self._options, True
        if options.n == "auto":
            options = replace(options, n=self._bought)
        context, own = self._solver.context, self._solver.context.restarted()
        try:
            solver = self._free.solver(own, options.runs)
            found = self._search(self._free, solver, options, None)
        except InputError:  # the search within the rules says what is wrong
            return None
        except clock.OutOfTime:  # its designs are checked against the rules before one is returned
            context.answer, context.draft = own.answer, context.draft or own.draft
            raise
        x, w, _ = compiled.encode(found.design, inside=False)
        if compiled.breach(x, found.design):
            return None
        if self._rules.excess(x, compiled.amounts(x, w, found.design), True).any():
            return None
        return found._replace(notes=[OnRules.SAME_RULES(), OnRules.IDLE(), *found.notes])
