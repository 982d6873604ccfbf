"""Solving and verifying under a structure, and what can be said of such a design."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.bound import Bound, Proof
from optdesign.design import Design
from optdesign.errors import FewBlocks, warn
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.notes import Against, Note, Phrase, Remark
from optdesign.search.context import CERTIFIED
from optdesign.search.exact.bounds import is_exact
from optdesign.search.exact.refine import descended
from optdesign.search.exact.search import ExactSearch
from optdesign.search.exact.starts import require_room
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, Runs, TooFewRuns
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.search.support import require_support
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.outcome import Found
from optdesign.solve.ranks import rank_beside
from optdesign.solve.structured_bounds import LowerBounds
from optdesign.structure.base import GIVEN, Structure
from optdesign.structure.kinds import MOST_DISTINCT, name_of_blocks, require_size
from optdesign.structure.scaling import scaled_down
from optdesign.structure.strata import Strata
from optdesign.symbolic import likelihood_of

_RANK_TOLERANCE = 1e-8  # of the largest singular value
_FEW_DEGREES = 3  # of freedom; on fewer, a variance is estimated poorly


def solve_structured(compiled: CompiledProblem, solver: Solver, options: Options) -> Found:
    """The best design of `options.n` runs that is found, with its bound."""
    layout, n, context = compiled.layout, options.runs, solver.context
    assert layout is not None
    assert n is not None
    rules = _rules_in(layout, solver, options, n)
    bounds = LowerBounds(compiled, solver, n, options.prove)
    admissible = Admissible(solver, rules, n, layout)
    if isinstance(layout, Strata) and n > MOST_DISTINCT:
        best = _repeated(solver, admissible, options)
    else:
        search = ExactSearch(solver, admissible)
        search.goal, search.sharpen = bounds.best.lowest, bounds.by_whole_blocks
        best = search.by_method(options)
    if best is None or admissible.lacks_efficiency(best, thorough=True):
        ruled = not compiled.feasible.is_simplex
        other = "loosen a rule" if ruled else "take terms out of the model"
        mend = f"Allow more runs, larger blocks or more whole plots, or {other}"
        raise TooFewRuns(
            f"No design of these {n} runs was found that {'keeps the rules and ' * ruled}can "
            "estimate all that the criterion asks for. "
            + (f"The search ended early: {context.stopped}." if context.stopped else f"{mend}.")
        )
    found = verify_structured(compiled, solver, compiled.decode(best.x), bounds)
    if bounds.best.against in (Against.NOTHING(), Against.NOTHING_BESIDE_EARLIER()):
        found = found._replace(notes=[Against.BEST_FOUND(), *found.notes])
    certified = found.bound.efficiency(solver.criterion.error) >= CERTIFIED
    return found._replace(shortfall=None if certified else context.stopped)


def _rules_in(layout: Structure, solver: Solver, options: Options, n: int) -> Rules:
    """Those that the user asks for, and those that the layout brings."""
    on_region, cap = solver.on_region, None if layout.gap else options.max_replicates
    rules = Rules.read(on_region, cap, options.spacing, on_region.start, layout.roles != GIVEN)
    if options.support is not None:
        if layout.given is None:  # otherwise the covariates help to estimate the model
            require_support(solver, options.support)
        rules = rules.on_at_most(options.support, n)
    if layout.given is None and not layout.gap:
        require_room(solver, rules, n)
    return rules.in_layout(layout)


def _repeated(solver: Solver, admissible: Admissible, options: Options) -> Runs | None:
    """Design a small experiment of the same shape, and repeat its runs and its blocks."""
    layout = admissible.layout
    assert isinstance(layout, Strata)
    small, source = scaled_down(layout, len(solver.on_region.model.parameters), solver.context.rng)
    rules = replace(
        admissible.rules, cap=np.floor(admissible.rules.cap / np.bincount(source).max())
    )
    require_size(layout.n, layout.n * (rules.cap < 1))
    search = ExactSearch(solver, Admissible(solver, rules, small.n, small))
    search.keep = lambda x, counts: solver.context.keep(x[source], counts[source])
    if (best := search.by_method(options)) is None:
        return None
    solver.seen.clear()  # those designs have another layout
    design = Runs(best.x[source], np.ones(layout.n))
    if not admissible.allows(design):  # the repeats are uneven, and so may miss a share
        design = descended(solver.sketch(), admissible, design, False, solver.context)
    return design if admissible.allows(design) else None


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
    models = [each.models.single for each in compiled.each_model().values()]
    notes = (_on_the_strata(each, compiled.layout, x, log_loss < np.inf) for each in models)
    return Found(solver, design, bound, list(dict.fromkeys(chain(*notes))))


def _on_the_strata(
    on_region: ModelOnRegion, strata: Strata, x: Array, estimable: bool
) -> list[Note]:
    """Warn where the model leaves too few blocks to estimate their variance."""
    on_region, notes = on_region.afresh(), []
    if likelihood_of(on_region.model).name != "gaussian":
        notes.append(Remark.LINEARISED_BLOCKS())
    x, effects = strata.with_earlier(x), strata.of_all_runs
    at = x, on_region.anchors[:1]
    rows, loadings = (
        np.asarray(on_region.evaluate(*at), float)[0],
        on_region.kernel.loadings(*at)[0],
    )

    def spanned(blocks: list[Index]) -> int:
        return rank_beside(rows[:, :1], loadings[:, :1, :1], blocks, _RANK_TOLERANCE)

    for depth, (kind, name) in enumerate(zip(strata.kinds, strata.headings, strict=True)):
        others = [effects.blocks[1 - depth]] if strata.crossed else effects.blocks[:depth]
        block = effects.blocks[depth]
        spare = spanned([*others, block]) - spanned(others)
        if kind.variance_ratio is None or spare >= _FEW_DEGREES or not estimable:
            continue
        blocks = {"count": int(block.max()) + 1, "blocks": name_of_blocks(kind), "column": name}
        outcome = Phrase.POORLY() if spare else Phrase.NOT_AT_ALL()
        notes.append(Remark.FEW_BLOCKS(degrees=spare, outcome=outcome, **blocks))
        if not spare:
            warn(str(notes[-1]), FewBlocks)
    return notes
