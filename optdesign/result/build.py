"""From a bound in log losses to a result in the user's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign.certificate.certificate import Certificate, Curve
from optdesign.design import Design, spelt_as
from optdesign.objective.aggregators import Mean
from optdesign.result import Result
from optdesign.search.bound import Bound
from optdesign.search.solver import Solver, WorstCaseSolver
from optdesign.search.uncertain.bayes import BayesSolver

if TYPE_CHECKING:
    from optdesign.problem import Problem


def build_result(
    problem: Problem,
    solver: Solver,
    design: Design,
    bound: Bound,
    converged: bool,
    options: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """Assemble the result; `notes` are what the search has to add."""
    criterion, dual, loss = solver.criterion, bound.dual, solver.loss(bound.log_loss)
    regret = isinstance(solver, WorstCaseSolver) and solver.regret
    scale = criterion.degree or (1.0 if regret else loss)
    curve, peak = None, np.inf
    if dual is not None:
        shortfall = np.exp(min(bound.log_loss - dual.floor, 300))
        sides = np.asarray(dual.sides * np.sqrt(shortfall), dtype=float)
        curve = Curve(dual.theta, sides, dual.constant * shortfall, scale)
        peak = max(scale * (dual.height * shortfall - 1), 0.0)
    error = criterion.error + (solver.error if isinstance(solver, BayesSolver) else 0)
    integrated = criterion.error > 0 or (isinstance(solver, BayesSolver) and not solver.prior.exact)
    finite = (
        solver.on_region.space.enumerable
        and solver.working_set.enumerated
        and not criterion.searched
    )
    names = solver.on_region.model.parameters
    best_case = bound.best_case
    certificate = Certificate(
        efficiency_bound=bound.efficiency(criterion.error),
        max_sensitivity=float(peak),
        worst_cases=_measure(solver, bound),
        basis="enumeration" if finite else "search",
        worst_efficiency=float(np.exp(-max(bound.log_loss, 0))) if regret else None,
        best_case=None if best_case is None else dict(zip(names, best_case.tolist(), strict=True)),
        integration_error=float(scale * error) if integrated and loss < np.inf else None,
    )
    history = history_of(solver.context.history if options is not None else [], solver.loss)
    x = problem._compiled.encode(design, inside=False)[0]
    notes = (*_explain(solver, design, x, bound, certificate), *notes)
    design = spelt_as(design, problem.model.factors)
    return Result(problem, design, loss, converged, certificate, history, curve, notes, options)


def history_of(
    rounds: Sequence[tuple[str, float, int]], loss: Callable[[float], float]
) -> pd.DataFrame:
    """Tabulate the stage, the log loss and the support size of each round."""
    return pd.DataFrame(
        {
            "iteration": np.arange(1, len(rounds) + 1),
            "stage": np.array([stage for stage, _, _ in rounds], dtype=object),
            "loss": np.array([loss(log_loss) for _, log_loss, _ in rounds]),
            "support": np.array([size for _, _, size in rounds], dtype=int),
        }
    )


def scenario_table(names: Sequence[str], theta: Array, weights: Array) -> pd.DataFrame:
    """Tabulate parameter values with their weights."""
    heading = "scenario_weight" if "weight" in names else "weight"
    return pd.DataFrame(np.column_stack([theta, weights]), columns=[*names, heading])


def _measure(solver: Solver, bound: Bound) -> pd.DataFrame:
    objective, names = solver.working_set.objective, list(solver.on_region.model.parameters)
    if isinstance(solver, WorstCaseSolver):
        theta, weights = _least_favourable(solver, bound)
    else:
        assert isinstance(objective.aggregator, Mean)
        theta, weights = objective.losses.theta[0], objective.aggregator.weights
    return scenario_table(names, theta, weights)


def _least_favourable(solver: WorstCaseSolver, bound: Bound) -> tuple[Array, Array]:
    """The dual's measure with its near twins joined, and the worst θ even if it has no weight."""
    assert bound.worst is not None
    if bound.dual is None:
        return bound.worst[None], np.ones(1)
    theta, weights = bound.dual.theta, bound.dual.measure
    if bound.best_case is not None and len(weights) > 1:
        theta, weights = theta[:-1], weights[:-1]
    theta, weights = np.vstack([theta, bound.worst]), np.r_[weights / weights.sum(), 0]
    u = solver.working_set.grid.unit(theta)
    near = np.abs(u[:, None] - u).max(-1) <= (0 if solver.working_set.enumerated else 0.02)
    rows, left = [], np.ones(len(theta), dtype=bool)
    for leader in np.argsort(-weights, kind="stable"):
        if not left[leader]:
            continue
        group = left & near[leader]
        left &= ~group
        total = weights[group].sum()
        if group[-1]:
            rows.append([*bound.worst, total])
        elif total > 1e-5:
            shift = weights[group] @ (theta[group] - theta[leader]) / total
            rows.append([*(theta[leader] + shift), total])
    table = np.array(sorted(rows))
    return table[:, :-1], table[:, -1] / table[:, -1].sum()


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
    basis = "The bound rests on the equivalence theorem and "
    if space.enumerable:
        basis += "an examination of every point of the region"
    else:
        basis += "a global search of the region for the peak of the sensitivity function"
    if isinstance(solver, WorstCaseSolver):
        how = (
            "every scenario examined"
            if solver.working_set.enumerated
            else "a search for the worst cases"
        )
        basis += f", with {how}"
    notes = [basis + ". It holds for this model and these parameter values."]
    if isinstance(solver, BayesSolver) and not solver.prior.exact:
        notes.append(
            f"The prior is integrated on {len(certificate.worst_cases):,} {solver.prior.name}. Other "
            f"rules put the error of the loss at {certificate.integration_error:.1g}, and the "
            "bound allows for their disagreement."
        )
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
    if design.counts is not None and certificate.efficiency_bound < 0.9999:
        notes.append(
            "The bound compares these runs with the best approximate design, whose shares need not "
            "be whole runs. So even the best exact design can have a bound below 1 and a "
            "sensitivity above 0."
        )
    elif bound.borrowed and solver.convex and design.counts is None:
        notes.append(
            "The bound comes from the optimal design's dual, which is tighter than the plot."
        )
    return notes
