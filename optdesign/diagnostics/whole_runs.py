"""What whole runs cost: an approximate design beside its rounding, and beside an exact search."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from optdesign._util import clock
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.diagnostics.precision import usual_sizes
from optdesign.errors import InputError
from optdesign.search.context import SearchContext
from optdesign.search.exact.solve import prepare_for_runs
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.run import solve
from optdesign.symbolic import to_spec

_MANY_PARAMETERS, _VERY_MANY = 10, 40  # beyond these an exact search takes seconds, and tens
# The number of searches is counted, so a report does not depend on the machine. These limits, in
# seconds, only catch a problem that is far slower than it looks.
_FOR_THE_OPTIMUM, _FOR_THE_SEARCHES = 20.0, 12.0

Origin = Literal["given", "optimum", "rounded", "searched"]


class Row(NamedTuple):
    """One design of the comparison."""

    origin: Origin
    runs: int | None
    points: int | None
    """None for an optimum that is spread over very many."""
    loss: float
    efficiency: float
    """Against the first row, which is the approximate design."""
    finished: bool
    """Whether any search for it ran to its end."""


class WholeRuns(NamedTuple):
    """The designs that are compared, and what could not be."""

    rows: list[Row]
    not_searched: list[int]
    """The sizes at which a search would be too slow for a report."""
    refusals: list[str]
    """Why a search has found no design."""


def whole_runs(
    compiled: CompiledProblem,
    design: Design,
    runs: int,
    restrictions: Mapping[str, Any],
    is_searched: bool,
) -> WholeRuns:
    """Compare designs that keep the problem's rules, and these `restrictions` of `solve`.

    An exact design is compared at its own size, where it needs no second search if it
    `is_searched`. An approximate one is compared at `runs`, and at a few other sizes.
    """
    burdens, is_exact = _burdens(compiled), design.counts is not None
    with numerics(), clock.running(clock.starting(_FOR_THE_OPTIMUM)):
        if design.counts is None:
            sizes = sorted({*usual_sizes(design)[: 1 if burdens else None], runs})
            table = _Table(compiled, compiled.unrestricted_solver(SearchContext()), restrictions)
            table.add("given", design)
            shares: Design | None = design
        else:
            sizes = [runs := int(design.counts.sum())]
            table = _Table(compiled, compiled.solver(SearchContext(), runs), restrictions)
            shares = table.add_optimum(runs)
            table.add("given", design)
        wanted = [] if is_exact and is_searched else sizes
        searched = [n for n in wanted if burdens == 0 or (burdens == 1 and n == runs)]
        for n in sizes:
            if shares is not None:
                table.add_rounding(shares, n)
            if n in searched:
                table.add_search(n, _FOR_THE_SEARCHES / len(searched))
    shown = {runs, *(row.runs for row in table.rows)}
    return WholeRuns(table.rows, [n for n in wanted if n in shown - {*searched}], table.refusals)


def _burdens(compiled: CompiledProblem) -> int:
    """Count the traits of a problem that each make an exact search many times slower."""
    on_region, models = compiled.on_region, compiled.models
    parameters = on_region.anchors.shape[1]
    is_grouped = on_region.single_runs is not on_region.space  # a run is a subject or a set
    traits = (
        models.uncertainty.varies,
        models.criterion.searched or models.criterion.limits,
        on_region.kernel.costly or is_grouped,
        is_grouped and to_spec(on_region.model)["kind"] == "ode" and not on_region.space.enumerable,
        parameters > _MANY_PARAMETERS,
        parameters > _VERY_MANY,
    )
    return sum(map(bool, traits))


class _Table:
    """Collects the rows. One solver assesses them all, so that their losses can be compared."""

    def __init__(
        self, compiled: CompiledProblem, solver: Solver, restrictions: Mapping[str, Any]
    ) -> None:
        self._compiled, self._solver, self._restrictions = compiled, solver, restrictions
        self.rows, self.refusals = list[Row](), list[str]()
        self._first = np.nan
        """The log loss of the first row."""

    def add(self, origin: Origin, design: Design, finished: bool = True) -> None:
        """Assess a design, and give it a row."""
        x, w, runs = self._compiled.encode(design, inside=False)
        self._append(origin, runs, len(w), self._solver.assess(x, w).log_loss, finished)

    def add_optimum(self, runs: int) -> Design | None:
        """Add the best approximate design, and return it unless it has too many points to round."""
        compiled, solver = self._compiled, self._solver
        if solver.restrictions is None:
            prepare_for_runs(solver, runs)
        best = solver.optimum()
        finished = not (solver.context.stopped or solver.rough)
        self._append(
            "optimum", None, None if best.sampled else len(best.w), best.log_loss, finished
        )
        return None if best.sampled else compiled.attached(compiled.decode(best.x, best.w))

    def add_rounding(self, shares: Design, n: int) -> None:
        """Add the rounding to n runs, unless they are too few for the points, or break a rule."""
        compiled = self._compiled
        restricted = replace(compiled, feasible=compiled.feasible.under(self._restrictions))
        try:
            rounded = shares.round(n)
            x = compiled.encode(rounded, inside=False)[0]
        except InputError:
            return
        if not restricted.breach(x, rounded):
            self.add("rounded", rounded)

    def add_search(self, n: int, seconds: float) -> None:
        """Add the design that `Problem.solve` finds for n runs, with its default seed."""
        options = Options(n, time_limit=seconds, progress=False, **self._restrictions)
        try:
            found = solve(self._compiled, options)[0]
        except InputError as error:
            self.refusals.append(str(error))
        else:
            self.add("searched", found.design, found.converged)

    def _append(
        self, origin: Origin, runs: int | None, points: int | None, log_loss: float, finished: bool
    ) -> None:
        if not self.rows:
            self._first = log_loss
        loss, efficiency = self._solver.loss(log_loss), float(np.exp(self._first - log_loss))
        self.rows.append(Row(origin, runs, points, loss, efficiency, finished))
