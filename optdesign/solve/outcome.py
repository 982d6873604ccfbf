"""One call of `solve`: check the options, choose the search, and warn if it fell short."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from optdesign._util import deadline
from optdesign._util.columns import is_number
from optdesign._util.parallel import check_jobs, numerics
from optdesign.certificate.certificate import rounded_down
from optdesign.errors import InputError
from optdesign.result import UNVERIFIED, Result
from optdesign.result.build import build_result
from optdesign.search.bound import Bound, bound_on, bound_on_optimum
from optdesign.search.context import SearchContext
from optdesign.search.exact import solve_exact
from optdesign.search.solver import Solver
from optdesign.search.swarms.whole_design import is_automatic, solve_by_swarm
from optdesign.search.uncertain.bayes import BayesSolver
from optdesign.solve.unverified import unverified

if TYPE_CHECKING:
    from optdesign.problem import Problem


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.solve`."""

    n: int | None = None
    method: Any = "auto"
    efficiency: float = 0.9999
    seed: int | None = 0
    time_limit: float | None = None
    n_jobs: int = 1
    progress: bool | str = "auto"
    support: int | None = None
    polish: bool = True
    max_replicates: int | None = None
    spacing: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        exact, automatic = self.n is not None, is_automatic(self.method)
        limit = self.time_limit
        for fine, message in (
            (
                is_number(self.efficiency) and 0 < self.efficiency < 1,
                f"efficiency must lie between 0 and 1, such as 0.9999; got {self.efficiency!r}.",
            ),
            (
                self.seed is None or _is_whole(self.seed, 0),
                f"seed must be a whole number of at least 0, or None; got {self.seed!r}.",
            ),
            (
                limit is None or (is_number(limit) and limit >= 0),
                f"time_limit must be a number of seconds, or None; got {limit!r}.",
            ),
            (
                self.progress in ("auto", True, False),
                f"progress must be 'auto', True or False; got {self.progress!r}.",
            ),
            (
                self.support is None or (_is_whole(self.support, 1) and self.support <= 1000),
                f"support must be a whole number of points from 1 to 1,000; got {self.support!r}.",
            ),
            (
                self.max_replicates is None or _is_whole(self.max_replicates, 1),
                f"max_replicates must be whole and at least 1; got {self.max_replicates!r}.",
            ),
            (
                not automatic or (self.support is None and self.polish),
                "support= and polish= belong to the swarm methods, such as method='cso-ma'. "
                "The default method finds the support size itself, so leave them out.",
            ),
            (
                exact or (self.max_replicates is None and self.spacing is None),
                "max_replicates= and spacing= restrict an exact design. Give n, its size.",
            ),
        ):
            if not fine:
                raise InputError(message)

    def chosen(self) -> dict[str, Any]:
        """The seed, and what else shapes the result and differs from its default."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        changed = {f.name: values[f.name] for f in fields(self) if values[f.name] != f.default}
        changed = {k: v.item() if isinstance(v, np.generic) else v for k, v in changed.items()}
        seed = None if self.seed is None else int(self.seed)
        return {k: v for k, v in changed.items() if k not in ("n_jobs", "progress")} | {
            "seed": seed
        }


def solve(problem: Problem, options: Options) -> tuple[Result, str | None]:
    """Search, certify and conclude; return the result, and a warning if one is due."""
    if options.n is None and problem.existing is not None:
        raise InputError("With existing runs, say how many to add: problem.solve(n=...).")
    context = SearchContext(
        options.seed, options.efficiency, options.time_limit, options.n_jobs, options.progress
    )
    if refusal := problem._compiled.refusal:
        raise InputError(refusal)
    # Until a design keeps the restrictions there is nothing to return, so the work goes on.
    free = options.support is None and options.max_replicates is None and options.spacing is None
    with numerics(), context.attended():
        try:
            with deadline.until(context.last_moment if free else np.inf):
                result, shortfall = _search(problem, context, options)
        except deadline.OutOfTime:
            result = unverified(problem, context, options.n, options.chosen())
            return result, f"The search did not converge: the time limit was reached. {UNVERIFIED}"
    if shortfall is None:
        return result, context.overrun()
    least = rounded_down(result.certificate.efficiency_bound)
    return result, (
        f"The search did not converge: {shortfall}. "
        f"The best design found is returned, with an efficiency of at least {least}."
    )


def _search(
    problem: Problem, context: SearchContext, options: Options
) -> tuple[Result, str | None]:
    """Return the result, and why it is not certified if it is not."""
    compiled = problem._compiled
    if options.n is not None:
        exact = solve_exact(compiled, context, options)
        solver, bound, notes = exact.solver, exact.bound, exact.notes
        design = compiled.decode(exact.runs.x, counts=exact.runs.counts)
        shown = bound_on_optimum(solver)
    else:
        solver, notes = compiled.solver(context), []
        if is_automatic(options.method):
            x, w, is_optimum = solver.optimum().x, solver.optimum().w, True
        else:
            x, w, is_optimum = solve_by_swarm(
                solver, options.method, options.support, options.polish
            )
        shown = bound = bound_on_optimum(solver) if is_optimum else bound_on(solver, x, w, False)
        design = compiled.decode(x, w)
    shortfall = _shortfall(solver, shown, options)
    if shortfall is not None:
        notes = [*notes, f"The search did not converge: {shortfall}."]
    result = build_result(
        problem, solver, design, bound, shortfall is None, options.chosen(), notes
    )
    return result, shortfall


def _shortfall(solver: Solver, bound: Bound, options: Options) -> str | None:
    """Why a result is not certified; None if it is. Under Hurwicz, stationarity is all there is."""
    if solver.context.stopped:
        return solver.context.stopped
    if not solver.convex and bound.dual is not None:
        bound = Bound(bound.log_loss, bound.dual.lower, None)
    if bound.efficiency(solver.criterion.error) >= options.efficiency:
        return None
    short = f"the bound stayed below {options.efficiency:g}"
    if options.n is not None:
        short = f"the approximate optimum's bound stayed below {options.efficiency:g}"
    elif not options.polish or options.support is not None:
        return f"{short}; more support points, polish=True or method='auto' may reach it"
    if bound.dual is not None and bound.log_loss - bound.dual.lower < solver.context.gap:
        if isinstance(solver, BayesSolver):
            return (
                f"{short} because the mean over the prior does not settle. If the prior reaches "
                "values at which the loss is huge, such as a slope of 0, truncate it; otherwise "
                "give draws, or a lower efficiency="
            )
        return f"{short} for the error of an integral or of local optima; give a lower efficiency="
    if solver.working_set.objective.losses.whitened.noise > 0.01 * solver.context.gap:
        return f"{short} because of rounding error; centre or rescale the factors in the formula"
    return f"{short}; try another seed, or ask for a lower efficiency"


def _is_whole(value: Any, least: int) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and least <= value < 2**128
