"""The one place that builds a certificate: a bound is checked, and put in the user's terms."""

from __future__ import annotations

from functools import lru_cache
from itertools import chain

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.certificate.certificate import Certificate, Curve
from optdesign.certificate.priced import PricedDual
from optdesign.design import Design
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.several import ModelsOnRegion
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem

_MOST_LOG = 300  # whose exponential, squared, is still finite


def checked(compiled: CompiledProblem, solver: Solver, bound: Bound) -> Bound:
    """The bound, unless the design itself or another that the search has seen does better.

    A loss that was taken quickly may have missed a worst case, so a design that seems to refute the
    bound is assessed again in full.
    """
    if bound.is_refuted_by(bound.log_loss, exact=True):
        return bound.retracted()
    designs = [(*each, True) for each in solver.seen]
    if solver.found is not None and bound.allowed is None and compiled.layout is None:
        designs.append((solver.found.log_loss, solver.found.x, solver.found.w, False))
    for log_loss, x, w, exact in designs:
        assessed = (solver.assess(x, w, thorough).log_loss for thorough in (False, True))
        if all(bound.is_refuted_by(each, exact) for each in chain([log_loss], assessed)):
            return bound.retracted()
    return bound


def certificate_of(
    on_region: ModelOnRegion, design: Design, evidence: tuple[Solver, Bound] | None
) -> Certificate:
    """The certificate of a design. Without `evidence`, its bound is 0."""
    exact = design.counts is not None
    if evidence is None:
        cases = _scenario_table(on_region, on_region.anchors[:1], np.ones(1))
        return Certificate(0.0, np.nan, cases, "search", exact_bound=0.0 if exact else None)
    solver, bound = evidence
    criterion, proof = solver.criterion, bound.proof or Proof(0.0, False)
    found = bound.efficiency(criterion.error)
    proved_bound = 0.0 if proof.estimated else min(proof.efficiency, found)
    proved = bool(proof.complete and not proof.estimated)
    efficiency = proved_bound if proved else found
    of_its_size = bound.exact_efficiency(criterion.error)
    # That bound rests on the loss as it was computed, and the proof may allow a higher one.
    if of_its_size and bound.exact and not bound.exact.certain:
        of_its_size *= efficiency / max(found, np.finfo(float).tiny)
    if bound.dual is not None:
        peak = max(_scale(solver, bound) * (bound.dual.height * _rescaling(bound) - 1), 0.0)
    else:
        peak = np.nan if bound.against else np.inf
    cases = solver.scenarios(bound)
    if bound.dual is None and bound.worst is not None:
        cases = bound.worst[None], np.ones(1)
    error = None
    if (criterion.error or solver.integration_error is not None) and bound.log_loss < np.inf:
        error = float(_scale(solver, bound) * (criterion.error + (solver.integration_error or 0)))
    worst = float(np.exp(-max(bound.log_loss, solver.least_regret))) if solver.regret else None
    listed = solver.by_enumeration and (proved or bound.against is None)
    return Certificate(
        efficiency_bound=efficiency,
        max_sensitivity=float(peak),
        worst_cases=_scenario_table(on_region, *cases),
        basis="enumeration" if listed else "search",
        worst_efficiency=worst,
        best_case=None if bound.best_case is None else on_region.named(bound.best_case),
        integration_error=error,
        proved_bound=proved_bound,
        proved=proved,
        exact_bound=max(of_its_size, efficiency) if exact else None,
    )


def curve_of(solver: Solver, bound: Bound) -> Curve | None:
    """The sensitivity function that shows a bound, if there is one."""
    if (dual := bound.dual) is None:
        return None
    factor = _rescaling(bound)
    sides = np.asarray(dual.sides * np.sqrt(factor), dtype=float)
    prices = dual.prices.scaled(factor) if isinstance(dual, PricedDual) else None
    return Curve(dual.theta, sides, dual.constant * factor, _scale(solver, bound), prices)


def _scale(solver: Solver, bound: Bound) -> float:
    """The derivative of the printed loss in the log loss."""
    return solver.criterion.degree or (1.0 if solver.regret else solver.loss(bound.log_loss))


def _rescaling(bound: Bound) -> float:
    """The factor that moves a dual from the loss at which it was taken to that of the design."""
    assert bound.dual is not None
    power = bound.dual.power if isinstance(bound.dual, PricedDual) else 1.0
    return float(np.exp(min((bound.log_loss - bound.dual.floor) / power, _MOST_LOG)))


def _scenario_table(on_region: ModelOnRegion, theta: Array, weights: Array) -> pd.DataFrame:
    """Tabulate parameter values with their weights."""
    several = isinstance(on_region, ModelsOnRegion)
    rows = [on_region.named(each) for each in (theta if several else theta[:1])]
    models = [row.pop("(model)") for row in rows if several]
    names = list({name: None for row in rows for name in row})
    if several:  # each model lacks the parameters of the others
        theta = np.array([[row.get(name, np.nan) for name in names] for row in rows])
    columns = _headings(*names, "scenario_weight" if "weight" in names else "weight").copy()
    table = pd.DataFrame(np.column_stack([theta, weights]), columns=columns)
    if several:
        table.insert(0, "(model)", pd.Series(models, dtype=object))
    return table


@lru_cache(maxsize=64)
def _headings(*names: str) -> pd.Index:
    """pandas takes as long to make an index of text as a small search takes for a step."""
    return pd.Index(names)
