"""The result of a search whose time ran out before its design could be verified."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optdesign.certificate.certificate import Certificate
from optdesign.design import Design
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.result import UNVERIFIED, Result
from optdesign.result.build import history_of, scenario_table
from optdesign.search.context import SearchContext
from optdesign.search.exact.starts import rounded
from optdesign.solve.compiled import CompiledProblem

if TYPE_CHECKING:
    from optdesign.problem import Problem


def unverified(
    problem: Problem, context: SearchContext, n: int | None, options: Mapping[str, Any]
) -> Result:
    """Return the last design with a bound of 0, and with a loss only if that takes no search."""
    compiled = problem._compiled
    on_region, design = compiled.on_region, _last_design(compiled, context, n)
    plain = len(on_region.anchors) == 1 and not (
        compiled.criterion.searched or compiled.criterion.parts
    )
    loss = problem.loss(design) if plain else np.nan
    cases = scenario_table(on_region.model.parameters, on_region.anchors[:1], np.ones(1))
    certificate = Certificate(0.0, np.inf, cases, "search")
    history = history_of([], float)
    return Result(problem, design, loss, False, certificate, history, None, (UNVERIFIED,), options)


def _last_design(compiled: CompiledProblem, context: SearchContext, n: int | None) -> Design:
    """The best of the kind asked for; else the last draft, or points that span the model."""
    if context.answer is not None:
        x, amounts = context.answer
        return compiled.decode(x, amounts) if n is None else compiled.decode(x, counts=amounts)
    on_region = compiled.on_region.adding(n or 1)
    losses = ScenarioLosses(on_region, compiled.criterion, on_region.anchors[None])
    spanning = on_region.start, np.full(len(on_region.start), 1 / len(on_region.start))
    options = [spanning] if context.draft is None else [context.draft, spanning]
    if n is not None:
        options = [(runs.x, runs.counts) for runs in (rounded(x, w, int(n)) for x, w in options)]
    factors = ((losses.whitened.factors(x), w[None] / w.sum()) for x, w in options)
    fine = [losses.covariance_root(*each)[1].all() for each in factors]
    x, amounts = options[int(np.argmax(fine))]
    return compiled.decode(x, amounts) if n is None else compiled.decode(x, counts=amounts)
