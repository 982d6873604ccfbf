"""Solving and verifying under a structure, and what can be said of such a design."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.design import Design, whole_runs
from optdesign.information.arrangement import loadings_of
from optdesign.notes import Against, Note, Phrase, Remark
from optdesign.search.context import CERTIFIED, SearchContext
from optdesign.search.exact.bounds import is_exact
from optdesign.search.exact.search import ExactSearch
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, TooFewRuns
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Found
from optdesign.solve.ranks import rank
from optdesign.solve.structured_bounds import LowerBounds
from optdesign.structure.base import UNTRADED, indicators
from optdesign.structure.kinds import name_of_blocks
from optdesign.structure.strata import Strata
from optdesign.symbolic import likelihood_of

_RANK_TOLERANCE = 1e-8  # of the largest singular value
_FEW_DEGREES = 3  # of freedom; on fewer, a variance is estimated poorly


def solve_structured(compiled: CompiledProblem, context: SearchContext, options: Options) -> Found:
    """The best design found, with its bound."""
    layout = compiled.layout
    assert layout is not None
    n = layout.size(None if options.n is None else max(whole_runs(options.n, 1), 1))
    solver = compiled.solver(context, n)
    bounds = LowerBounds(compiled, solver, n, options.prove)
    rules = Rules(np.inf, np.empty(0, int), np.empty(0), None)
    if layout.gap:
        rules = Rules(1, np.flatnonzero(layout.roles == UNTRADED), np.array([layout.gap]), None)
    search = ExactSearch(solver, Admissible(solver, rules, n, layout))
    search.goal, search.sharpen = bounds.best.lowest, bounds.by_whole_blocks
    if (best := search.by_default()) is None:
        raise TooFewRuns(
            f"No design of these {n} runs was found that can estimate all that the criterion asks "
            "for. Allow more runs, larger blocks or more whole plots, or take terms out of the "
            "model."
        )
    found = verify_structured(compiled, solver, compiled.decode(best.x), bounds)
    if not layout.below_independent:
        found = found._replace(notes=[Against.BEST_FOUND(), *found.notes])
    certified = found.bound.efficiency(solver.criterion.error) >= CERTIFIED
    return found._replace(shortfall=None if certified else context.stopped)


def verify_structured(
    compiled: CompiledProblem, solver: Solver, design: Design, bounds: LowerBounds
) -> Found:
    """The evidence on one design."""
    x, weights, _ = compiled.encode(design)
    log_loss, error = solver.assess(x, weights)
    cases = solver.extreme_cases()
    lower = bounds.against(x, log_loss)
    bound = Bound(log_loss, lower.lowest - error, None, *cases, against=lower.against)
    efficiency = bound.efficiency(solver.criterion.error)
    if lower.proved and is_exact(solver) and efficiency:
        bound = replace(bound, proof=Proof(efficiency, True))
    if not isinstance(compiled.layout, Strata):
        return Found(solver, design, bound)
    notes = _on_the_strata(solver, compiled.layout, x, log_loss < np.inf)
    return Found(solver, design, bound, notes)


def _on_the_strata(solver: Solver, strata: Strata, x: Array, estimable: bool) -> list[Note]:
    """Warn where the model leaves too few blocks to estimate their variance."""
    on_region, notes = solver.on_region, []
    if likelihood_of(on_region.model).name != "gaussian":
        notes.append(Remark.LINEARISED_BLOCKS())
    objective = solver.working_set.objective
    rows = objective.factors(x)[0, 0, :, 0]
    loadings = loadings_of(strata, on_region, x[None], objective.theta[0, :1])[0, 0, :, :1]
    spanned = rank(rows, _RANK_TOLERANCE)
    for kind, (block, _), name in zip(strata.kinds, strata.strata, strata.headings, strict=True):
        with_blocks = rank(np.hstack([rows, loadings * indicators(block)]), _RANK_TOLERANCE)
        spare, spanned = with_blocks - spanned, with_blocks
        if kind.variance_ratio is None or spare >= _FEW_DEGREES or not estimable:
            continue
        blocks = {"count": len(kind.sizes), "blocks": name_of_blocks(kind), "column": name}
        outcome = Phrase.POORLY() if spare else Phrase.NOT_AT_ALL()
        notes.append(Remark.FEW_BLOCKS(degrees=spare, outcome=outcome, **blocks))
        if not spare:
            warnings.warn(str(notes[-1]), stacklevel=7)
    return notes
