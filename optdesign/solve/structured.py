"""Solving and verifying under a structure, and what can be said of such a design."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, product
from optdesign.certificate.allowed import OneOfEach
from optdesign.certificate.bound import Bound
from optdesign.certificate.certificate import Certificate
from optdesign.certificate.restricted import restricted_dual
from optdesign.design import Design, whole_runs
from optdesign.errors import InputError, NotEstimable
from optdesign.information.arrangement import loadings_of
from optdesign.search.context import CERTIFIED, SearchContext
from optdesign.search.exact import TooFewRuns, prepare_for_runs
from optdesign.search.exact.bounds import is_exact
from optdesign.search.options import Options
from optdesign.search.proving import optimum_of, proved
from optdesign.search.solver import Solver
from optdesign.search.structured.search import StructuredSearch
from optdesign.search.structured.whole_blocks import on_blocks
from optdesign.search.swarms.whole_design import is_automatic
from optdesign.search.uncertain.solvers import Solvers
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Outcome, history_of, scenario_table
from optdesign.structure.strata import Strata
from optdesign.structure.units import GivenUnits
from optdesign.symbolic import likelihood_of

_MOST_PAIRS = 200_000  # of a unit and a point, over which a bound is taken
_FOR_A_BOUND = 0.5  # the share of a time limit
_RANK_TOLERANCE = 1e-8
_FEW_DEGREES = 3

_INDEPENDENT = (
    "The bound is against the best approximate design of independent runs, so it includes all that "
    "the structure costs, and may lie far below 1."
)
_WHOLE_BLOCKS = (
    "The bound is against the best approximate design in which each point is a whole block, by the "
    "equivalence theorem. Whole numbers of blocks can seldom reach that."
)
_ON_THE_UNITS = "The bound is against the best approximate design on the same units."
_NO_BOUND = (
    "This is the best design found. No bound on its efficiency is known for correlated runs."
)
_LINEARISED = (
    "The block effects act on the scale of the link. The response is not normal, so the "
    "information "
    "comes from its linearised covariance, which holds best where those effects are small."
)


class Limit(NamedTuple):
    """No design with the structure has a lower log loss."""

    lowest: float
    proved: bool
    meaning: str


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
    limit = limit_of(compiled, solver, n, options.prove)
    x = StructuredSearch(solver, compiled.structure, n, limit.lowest + 1e-6).run()
    outcome = judged(compiled, solver, compiled.laid_out(x), limit, options.chosen())
    if outcome.loss == np.inf and not context.stopped:
        raise TooFewRuns(
            f"No design of these {n} runs was found that can estimate all that the criterion asks "
            "for. Allow more runs, larger blocks or more whole plots, or take terms out of the "
            "model."
        )
    return outcome, context.stopped


def limit_of(compiled: CompiledProblem, solver: Solver, n: int, prove: bool | str) -> Limit:
    """The highest bound that is known before there is a design."""
    structure, found = compiled.structure, Limit(-np.inf, False, _NO_BOUND)
    assert structure is not None
    if not structure.below_independent:
        return found
    found = found._replace(
        meaning="The time limit left no room for a bound; problem.verify(result) gives one."
    )
    with solver.context.at_most(_FOR_A_BOUND):
        prepare_for_runs(solver, n)
        found = _limit(solver, prove, _INDEPENDENT)
        if (blocks := _solver_of_blocks(compiled, solver, n)) is not None:
            found = max(found, _limit(blocks, False, _WHOLE_BLOCKS))
    return found


def judged(
    compiled: CompiledProblem, solver: Solver, design: Design, limit: Limit, options: Any = None
) -> Outcome:
    """The evidence on a design; `options` are those of the search that found it."""
    x, weights, _ = compiled.encode(design)
    log_loss, error = solver.assess(x, weights)
    worst, best_case = solver.extreme_cases()
    names, regret = solver.on_region.model.parameters, solver.regret
    if log_loss < np.inf and isinstance(compiled.structure, GivenUnits):
        limit = max(limit, _on_the_units(solver, compiled.structure, x))
    efficiency = Bound(log_loss, limit.lowest - error, None).efficiency(solver.criterion.error)
    certain = limit.proved and is_exact(solver) and efficiency > 0
    theta, shares = (
        (worst[None], np.ones(1))
        if worst is not None
        else solver.scenarios(Bound(log_loss, 0, None))
    )
    certificate = Certificate(
        efficiency,
        np.nan,
        scenario_table(names, theta, shares),
        "enumeration" if certain and solver.by_enumeration else "search",
        worst_efficiency=float(np.exp(-max(log_loss, 0))) if regret else None,
        best_case=None if best_case is None else dict(zip(names, best_case.tolist(), strict=True)),
        proved_bound=efficiency * certain,
        proved=bool(certain),
        exact_bound=efficiency,
    )
    notes = [
        limit.meaning
        if log_loss < np.inf
        else "This design cannot estimate the target, so its loss is infinite."
    ]
    if options is None and limit.meaning == _NO_BOUND:
        notes = [_NO_BOUND.partition(". ")[2]]
    if isinstance(compiled.structure, Strata):
        notes += _on_the_strata(solver, compiled.structure, x, log_loss < np.inf)
    converged = efficiency >= CERTIFIED or (options is not None and not solver.context.stopped)
    history = history_of(solver.context.history if options is not None else [], solver.loss)
    return Outcome(
        compiled.attached(design),
        solver.loss(log_loss),
        converged,
        certificate,
        history,
        None,
        tuple(notes),
        options,
    )


def _limit(solver: Solver, prove: bool | str, meaning: str) -> Limit:
    """From a solver's approximate optimum."""
    prove = prove and not (solver.enumerated or solver.optimum().sampled)
    bound = proved(solver, lambda: optimum_of(solver), prove).bound
    if bound.proof is not None and bound.proof.complete and not bound.proof.estimated:
        return Limit(
            min(bound.lowest, bound.log_loss + float(np.log(bound.proof.efficiency))), True, meaning
        )
    return Limit(bound.lowest, solver.enumerated, meaning)


def _solver_of_blocks(compiled: CompiledProblem, solver: Solver, n: int) -> Solver | None:
    """None where a loss on blocks is not that of the problem, or where there are too many."""
    strata, criterion, runs = compiled.structure, compiled.criterion, compiled.on_region
    if not isinstance(strata, Strata) or solver.regret or criterion.parts:
        return None
    predicts = criterion.costly or (
        criterion.form is not None and criterion.form.prediction is not None
    )
    largest = predicts and solver.working_set.objective.nonsmooth_criterion
    plain = (
        type(compiled.chosen).__name__ in ("D", "A", "E", "Phi")
        and runs.wanted != runs.model.parameters
    )
    if largest or (strata.centred and not (plain and runs.prior is None)):
        return None
    scenarios = compiled.uncertainty.scenarios_at_once(len(runs.anchors))
    if (blocks := on_blocks(runs, strata, scenarios)) is None:
        return None
    solvers = Solvers(blocks.adding(n), criterion, solver.context.branch())
    try:
        return compiled.uncertainty.solver(solvers, runs.model.parameters, compiled.matters)
    except NotEstimable:
        return None


def _on_the_units(solver: Solver, units: GivenUnits, x: Array) -> Limit:
    """Each unit shares its run out among the points of a finite region."""
    space, nothing = solver.on_region.space, Limit(-np.inf, False, "")
    free = [
        v[:1] if held else v
        for v, held in zip(space.levels, units.held, strict=True)
        if v is not None
    ]
    if (
        not solver.convex
        or len(free) < len(space.names)
        or len(x) * math.prod(map(len, free)) > _MOST_PAIRS
    ):
        return nothing
    pairs = np.where(units.held, x[:, None], product(free))
    pairs = np.where(space.feasible(pairs)[..., None], pairs, x[:, None]).reshape(-1, x.shape[1])
    w = np.full(len(x), 1 / len(x))
    dual = restricted_dual(solver.working_set.objective, OneOfEach(pairs, len(x)), x, w)
    return Limit(dual.lower, True, _ON_THE_UNITS)


def _on_the_strata(solver: Solver, strata: Strata, x: Array, estimable: bool) -> list[str]:
    """Warn where the model leaves too few blocks to estimate their variance."""
    on_region, notes = solver.on_region, []
    if likelihood_of(on_region.model).name != "gaussian":
        notes.append(_LINEARISED)
    rows = solver.working_set.objective.factors(x)[0, 0, :, 0]
    loadings = loadings_of(strata, on_region, x[None], solver.working_set.objective.theta[0, :1])[
        0, 0, :, :1
    ]
    spanned = _rank(rows)
    for kind, (block, _), name in zip(strata.kinds, strata.strata, strata.headings, strict=True):
        marks = loadings * (block[:, None] == np.arange(block.max() + 1))
        spare, spanned = (wider := _rank(np.hstack([rows, marks]))) - spanned, wider
        if kind.variance_ratio is None or spare >= _FEW_DEGREES or not estimable:
            continue
        plots = "whole plots" if kind.hard_to_change else "blocks"
        notes.append(
            f"The model leaves {spare or 'no'} degree{'s' * (spare != 1)} of freedom for the "
            "variance "
            f"between the {len(kind.sizes)} {plots} (column {name!r}), so the data will "
            f"{'estimate it poorly' if spare else 'not estimate it'}. The standard errors take the "
            f"variance ratio as known. For tests, use more {plots}."
        )
        if not spare:
            warnings.warn(notes[-1], stacklevel=7)
    return notes


def _rank(columns: Array) -> int:
    scaled = columns / np.maximum(np.abs(columns).max(0), 1e-300)
    return int(np.linalg.matrix_rank(scaled, rtol=_RANK_TOLERANCE))
