"""What whole runs cost: exact designs beside approximate ones."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

from optdesign._util import clock
from optdesign._util.digits import counted
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.diagnostics.precision import usual_sizes
from optdesign.search.context import SearchContext
from optdesign.search.exact.solve import prepare_for_runs
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem

_SEARCH_SECONDS = 20.0
_ROUNDING_SECONDS = 5.0

_Rows = list[tuple[str, int | str, float]]
"""Designs by name, support size and log loss; the approximate one comes first."""


def whole_runs(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """Set an approximate design against its roundings, and an exact one against the optimum."""
    with numerics(), clock.running(clock.starting(_SEARCH_SECONDS)):
        if design.counts is None:
            solver = compiled.solver(SearchContext())
            rows = _roundings(compiled, solver, design)
        else:
            runs = int(design.counts.sum())
            solver = compiled.solver(SearchContext(), runs)
            prepare_for_runs(solver, runs)
            rows = _against_optimum(compiled, solver, design, runs)
        base = rows[0][2]
        table = [(name, n, solver.loss(value), np.exp(base - value)) for name, n, value in rows]
    return pd.DataFrame(table, columns=["design", "points", "loss", "relative efficiency"])


def _row(
    compiled: CompiledProblem, solver: Solver, name: str, design: Design
) -> tuple[str, int, float]:
    return name, len(design.weights), solver.assess(*compiled.encode(design)[:2]).log_loss


def _roundings(compiled: CompiledProblem, solver: Solver, design: Design) -> _Rows:
    """Where each loss takes a long search for the worst case, fewer sizes are shown."""
    began = time.monotonic()
    rows: _Rows = [_row(compiled, solver, "this design", design)]
    for n in usual_sizes(design):
        rows.append(_row(compiled, solver, f"rounded to {counted(n, 'run')}", design.round(n)))
        if time.monotonic() - began > _ROUNDING_SECONDS:
            break
    return rows


def _against_optimum(compiled: CompiledProblem, solver: Solver, design: Design, runs: int) -> _Rows:
    best = solver.optimum()
    name = "best approximate design"
    if solver.context.stopped or solver.rough:
        name += " found in a short search"
    size = "many" if best.sampled else len(best.w)
    rows: _Rows = [(name, size, best.log_loss), _row(compiled, solver, "this design", design)]
    if runs >= len(best.w) and not best.sampled:
        rounded = compiled.decode(best.x, best.w).round(runs)
        rows.append(_row(compiled, solver, "approximate design, rounded", rounded))
    return rows
