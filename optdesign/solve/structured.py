"""Solving and verifying under a structure, and what can be said of such a design."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound
from optdesign.certificate.certificate import Certificate
from optdesign.design import Design, whole_runs
from optdesign.errors import InputError
from optdesign.information.arrangement import loadings_of
from optdesign.search.context import CERTIFIED, SearchContext
from optdesign.search.exact import TooFewRuns
from optdesign.search.exact.bounds import is_exact
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.search.structured.search import StructuredSearch
from optdesign.search.swarms.whole_design import is_automatic
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import (
    INESTIMABLE,
    Outcome,
    by_name,
    history_of,
    scenario_table,
    worst_efficiency,
)
from optdesign.solve.ranks import rank
from optdesign.solve.structured_bounds import Limits
from optdesign.structure.base import indicators
from optdesign.structure.kinds import name_of_blocks
from optdesign.structure.strata import Strata
from optdesign.symbolic import likelihood_of

_RANK_TOLERANCE = 1e-8  # of the largest singular value
_FEW_DEGREES = 3  # of freedom; on fewer, a variance is estimated poorly

_LINEARISED = (
    "The block effects act on the scale of the link. The response is not normal, so the "
    "information comes from its linearised covariance, which holds best where those effects are "
    "small."
)


def solve_structured(
    compiled: CompiledProblem, context: SearchContext, options: Options
) -> tuple[Outcome, str | None]:
    """The best design found, and why it is unfinished if it is."""
    assert compiled.structure is not None
    for name in ("support", "max_replicates", "spacing"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= cannot be used with a structure. Leave one of them out.")
    if not is_automatic(options.method):
        raise InputError("A swarm method cannot be used with a structure. Leave method= out.")
    n = compiled.structure.size(None if options.n is None else max(whole_runs(options.n, 1), 1))
    solver = compiled.solver(context, n)
    limits = Limits(compiled, solver, n, options.prove)
    search = StructuredSearch(
        solver, compiled.structure, n, limits.best.lowest, limits.by_whole_blocks
    )
    outcome = judged(compiled, solver, compiled.laid_out(search.run()), limits, options.chosen())
    if outcome.loss == np.inf and not context.stopped:
        raise TooFewRuns(
            f"No design of these {n} runs was found that can estimate all that the criterion asks "
            "for. Allow more runs, larger blocks or more whole plots, or take terms out of the "
            "model."
        )
    return outcome, context.stopped


def judged(
    compiled: CompiledProblem, solver: Solver, design: Design, limits: Limits, options: Any = None
) -> Outcome:
    """The evidence on a design; `options` are those of the search that found it."""
    assert compiled.structure is not None
    x, weights, _ = compiled.encode(design)
    log_loss, error = solver.assess(x, weights)
    worst, best_case = solver.extreme_cases()
    limit = limits.against(x, log_loss)
    efficiency = Bound(log_loss, limit.lowest - error, None).efficiency(solver.criterion.error)
    certain = limit.proved and is_exact(solver) and efficiency > 0
    theta, shares = (
        (worst[None], np.ones(1))
        if worst is not None
        else solver.scenarios(Bound(log_loss, 0, None))
    )
    certificate = Certificate(
        efficiency_bound=efficiency,
        max_sensitivity=np.nan,
        worst_cases=scenario_table(solver.on_region, theta, shares),
        basis="enumeration" if certain and solver.by_enumeration else "search",
        worst_efficiency=worst_efficiency(solver, log_loss),
        best_case=by_name(solver, best_case),
        proved_bound=efficiency * certain,
        proved=bool(certain),
        exact_bound=efficiency,
    )
    if not log_loss < np.inf:
        notes = [INESTIMABLE]
    elif options is not None and not compiled.structure.below_independent:
        notes = [f"This is the best design found. {limit.meaning}"]
    else:
        notes = [limit.meaning]
    if isinstance(compiled.structure, Strata):
        notes += _on_the_strata(solver, compiled.structure, x, log_loss < np.inf)
    converged = efficiency >= CERTIFIED or (options is not None and not solver.context.stopped)
    history = history_of(solver.context.history if options is not None else [], solver.loss)
    return Outcome(
        compiled.attached(compiled.spelt(design)),
        solver.loss(log_loss),
        converged,
        certificate,
        history,
        None,
        tuple(notes),
        options,
    )


def _on_the_strata(solver: Solver, strata: Strata, x: Array, estimable: bool) -> list[str]:
    """Warn where the model leaves too few blocks to estimate their variance."""
    on_region, notes = solver.on_region, []
    if likelihood_of(on_region.model).name != "gaussian":
        notes.append(_LINEARISED)
    objective = solver.working_set.objective
    rows = objective.factors(x)[0, 0, :, 0]
    loadings = loadings_of(strata, on_region, x[None], objective.theta[0, :1])[0, 0, :, :1]
    spanned = rank(rows, _RANK_TOLERANCE)
    for kind, (block, _), name in zip(strata.kinds, strata.strata, strata.headings, strict=True):
        with_blocks = rank(np.hstack([rows, loadings * indicators(block)]), _RANK_TOLERANCE)
        spare, spanned = with_blocks - spanned, with_blocks
        if kind.variance_ratio is None or spare >= _FEW_DEGREES or not estimable:
            continue
        plots = name_of_blocks(kind)
        notes.append(
            f"The model leaves {spare or 'no'} degree{'s' * (spare != 1)} of freedom for the "
            f"variance between the {len(kind.sizes)} {plots} (column {name!r}), so the data will "
            f"{'estimate it poorly' if spare else 'not estimate it'}. The standard errors take the "
            f"variance ratio as known. For tests, use more {plots}."
        )
        if not spare:
            warnings.warn(notes[-1], stacklevel=7)
    return notes
