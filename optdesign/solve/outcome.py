"""From a bound in log losses to the figures and sentences that users see."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.certificate.certificate import Certificate, Curve, rounded_down
from optdesign.certificate.priced import PricedDual
from optdesign.design import Design
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.several import ModelsOnRegion
from optdesign.search.context import CERTIFIED
from optdesign.search.proving import RUGGED
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem

NO_ROOM = "The time limit left no room for a bound; problem.verify(result) gives one."
INESTIMABLE = "This design cannot estimate the target, so its loss is infinite."
_MOST_LOG = 300  # whose exponential, squared, is still finite


class Outcome(NamedTuple):
    """All that a `Result` holds beside its problem, in the same order."""

    design: Design
    loss: float
    converged: bool
    certificate: Certificate
    history: pd.DataFrame
    curve: Curve | None
    notes: tuple[str, ...]
    options: Mapping[str, Any] | None


def build_outcome(
    compiled: CompiledProblem,
    solver: Solver,
    design: Design,
    bound: Bound,
    converged: bool,
    options: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Outcome:
    """Put the evidence on a design in the user's terms; `notes` are what the search has to add."""
    criterion, dual, loss = solver.criterion, bound.dual, solver.loss(bound.log_loss)
    regret = solver.regret
    scale = criterion.degree or (1.0 if regret else loss)
    curve, peak = None, np.inf
    if dual is not None:
        priced = dual if isinstance(dual, PricedDual) else None
        power = priced.power if priced else 1.0
        shortfall = np.exp(min((bound.log_loss - dual.floor) / power, _MOST_LOG))
        sides = np.asarray(dual.sides * np.sqrt(shortfall), dtype=float)
        curve = Curve(
            dual.theta,
            sides,
            dual.constant * shortfall,
            scale,
            priced.prices.scaled(shortfall) if priced else None,
        )
        peak = max(scale * (dual.height * shortfall - 1), 0.0)
    error = criterion.error + (solver.integration_error or 0)
    integrated = criterion.error > 0 or solver.integration_error is not None
    proof = bound.proof or Proof(0.0, False)
    found = bound.efficiency(criterion.error)
    proved_bound = 0.0 if proof.estimated else min(proof.efficiency, found)
    proved = bool(proof.complete and not proof.estimated)
    efficiency = proved_bound if proved else found
    exact = bound.exact_efficiency(criterion.error)
    if exact and bound.exact and not bound.exact.certain:  # the loss may be as high as is proved
        exact *= efficiency / max(found, np.finfo(float).tiny)
    certificate = Certificate(
        efficiency_bound=efficiency,
        max_sensitivity=float(peak),
        worst_cases=scenario_table(solver.on_region, *solver.scenarios(bound)),
        basis="enumeration" if solver.by_enumeration else "search",
        worst_efficiency=worst_efficiency(solver, bound.log_loss),
        best_case=by_name(solver, bound.best_case),
        integration_error=float(scale * error) if integrated and loss < np.inf else None,
        proved_bound=proved_bound,
        proved=proved,
        exact_bound=None if design.counts is None else max(exact, efficiency),
    )
    history = history_of(solver.context.history if options is not None else [], solver.loss)
    x = compiled.encode(design, inside=False)[0]
    notes = (*_explain(solver, design, x, bound, certificate), *notes)
    design = compiled.attached(compiled.spelt(design))
    return Outcome(design, loss, converged, certificate, history, curve, notes, options)


def worst_efficiency(solver: Solver, log_loss: float) -> float | None:
    """The least efficiency against the local optima, where the loss is measured against them."""
    return float(np.exp(-max(log_loss, solver.least_regret))) if solver.regret else None


def by_name(solver: Solver, theta: Array | None) -> dict[str, float] | None:
    """Parameter values as a certificate holds them, if there are any."""
    if theta is None:
        return None
    return dict(zip(solver.on_region.model.parameters, theta.tolist(), strict=True))


def history_of(
    rounds: Sequence[tuple[str, float, int]], loss: Callable[[float], float]
) -> pd.DataFrame:
    """Tabulate the stage, the log loss and the support size of each round."""
    columns = {
        "iteration": np.arange(1, len(rounds) + 1),
        "stage": np.array([stage for stage, _, _ in rounds], dtype=object),
        "loss": np.array([loss(log_loss) for _, log_loss, _ in rounds]),
        "support": np.array([size for _, _, size in rounds], dtype=int),
    }
    return pd.DataFrame(columns, copy=False)


def scenario_table(on_region: ModelOnRegion, theta: Array, weights: Array) -> pd.DataFrame:
    """Tabulate parameter values with their weights."""
    if isinstance(on_region, ModelsOnRegion):
        table = pd.DataFrame(map(on_region.named, theta))
        table.insert(0, "(model)", table.pop("(model)").astype(object))
        return table.assign(**{"scenario_weight" if "weight" in table else "weight": weights})
    names = list(on_region.named(theta[0]))
    heading = "scenario_weight" if "weight" in names else "weight"
    return pd.DataFrame(
        np.column_stack([theta, weights]), columns=_headings(*names, heading).copy()
    )


@lru_cache(maxsize=64)
def _headings(*names: str) -> pd.Index:
    """pandas takes as long to make an index of text as a small search takes for a step."""
    return pd.Index(names)


def _explain(
    solver: Solver, design: Design, x: Array, bound: Bound, certificate: Certificate
) -> list[str]:
    """Say what the bound rests on."""
    if bound.dual is None:
        at = "" if bound.worst is None else solver.on_region.at(bound.worst)
        return [
            f"This design cannot estimate the target{at}, so its loss is infinite and its "
            "efficiency is 0. If it is a singular optimum copied with rounded points, it estimates "
            "the target only nearly: give more digits, or add a few runs at other points."
        ]
    space = solver.on_region.space
    notes = [_on_the_proof(solver, bound.proof, certificate)]
    if solver.rugged and not certificate.proved:
        notes.append(RUGGED)
    notes += [*solver.notes(certificate.integration_error), *solver.on_region.kernel.notes()]
    if space.constraints and (text := space.constraints.barely_met(x)):
        notes.append(
            f"Some runs lie a hair inside the strict inequality in {text!r}, closer than the "
            "digits above can show. To keep them away from it, write the limit that you mean with "
            "<= or >=."
        )
    if not solver.convex:
        notes.append(
            "The Hurwicz criterion is not convex. A sensitivity function that stays below 0 is "
            "only a necessary condition: it shows that no design is better while the best case "
            "stays where it is. The efficiency bound is true but loose; it combines the bound for "
            "the worst case with the best loss attainable anywhere among the parameter values."
        )
    if design.counts is not None and certificate.efficiency_bound < CERTIFIED:
        notes.append(
            "The bound compares these runs with the best approximate design, whose shares need not "
            "be whole runs. So even the best exact design can have a bound below 1 and a "
            "sensitivity above 0."
        )
    elif bound.borrowed and solver.convex and design.counts is None:
        notes.append(
            "The bound comes from the optimal design's dual, which is tighter than the plot."
        )
    if design.counts is not None:
        notes += _on_its_size(solver, bound, certificate, int(design.counts.sum()))
    return notes


def _on_its_size(solver: Solver, bound: Bound, certificate: Certificate, n: int) -> list[str]:
    """Say what is known of the other designs with as many runs."""
    exact, figure, notes = bound.exact, certificate.exact_bound or 0.0, []
    if exact is not None and figure == 1:
        return [f"No design of {n} runs is better under your rules. That is proved {exact.reason}."]
    if exact is not None and figure > certificate.efficiency_bound:
        notes.append(
            f"Against the best design of {n} runs under your rules, its efficiency is at least "
            f"{rounded_down(figure)}, {exact.reason}."
        )
    if exact is not None and exact.unfinished:
        notes.append(
            f"The proof that no other {n} runs under your rules are better is unfinished, with a "
            f"gap of {1 - figure:.2%} left; prove=True, with a time_limit, allows more work."
        )
    slack = solver.optimum().log_loss - solver.lowest() if solver.rough else 0.0
    if bound.lowest == -np.inf and slack == np.inf:
        notes.append(NO_ROOM)
    elif slack > -np.log(CERTIFIED):
        notes.append(
            "For a model this large the best approximate design is found only roughly, so the "
            f"bound may be up to {-np.expm1(-slack):.2%} lower than it need be."
        )
    return [" ".join(notes)] if notes else []


def _on_the_proof(solver: Solver, proof: Proof | None, certificate: Certificate) -> str:
    """Say whether the bound is proved or estimated, and how."""
    how = "a global search of the region for the peak of the sensitivity function"
    if solver.on_region.space.enumerable:
        how = "an examination of every point of the region"
    first = (
        f"The bound is an estimate. It rests on the equivalence theorem and {how}{solver.basis()}."
    )
    if certificate.proved:
        over = "" if solver.listed() is not None else " and over all the parameter values"
        how = "by enclosing the sensitivity function over the whole region"
        if solver.on_region.space.enumerable:
            how = "by an examination of every point of the region"
        first = f"The bound is proved, from the equivalence theorem and {how}{over}."
    sentences = [first, "It holds for this model and these parameter values."]
    level = rounded_down(proof.efficiency if proof else 0)
    if proof is not None and proof.estimated:
        sentences.append(f"The error of {' and of '.join(proof.estimated)} is estimated.")
        if float(level):
            sentences.append(f"If that quadrature is exact, at least {level} is certain.")
    elif proof is not None and not proof.complete and float(level):
        sentences.append(f"A proof has reached {level}.")
    return " ".join([*sentences, *(proof.remarks if proof else ())])
