"""From a verdict in levels to a result in the user's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign.arrays import Array
from optdesign.certificate.certificate import Certificate, Curve
from optdesign.design import Design, spelt_as
from optdesign.information.blend import Mean
from optdesign.result import Result
from optdesign.search.bayes import BayesPlan
from optdesign.search.plan import Plan, WorstPlan
from optdesign.search.verdict import Verdict

if TYPE_CHECKING:
    from optdesign.problem import Problem


def conclude(
    problem: Problem,
    plan: Plan,
    design: Design,
    verdict: Verdict,
    converged: bool,
    options: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """Assemble the result; `notes` are what the search has to add."""
    aim, dual, loss = plan.aim, verdict.dual, plan.loss(verdict.level)
    regret = isinstance(plan, WorstPlan) and plan.regret
    scale = aim.degree or (1.0 if regret else loss)
    curve, peak = None, np.inf
    if dual is not None:
        shortfall = np.exp(min(verdict.level - dual.floor, 300))
        sides = np.asarray(dual.sides * np.sqrt(shortfall), dtype=float)
        curve = Curve(dual.theta, sides, dual.constant * shortfall, scale)
        peak = max(scale * (dual.height * shortfall - 1), 0.0)
    error = aim.error + (plan.error if isinstance(plan, BayesPlan) else 0)
    integrated = aim.error > 0 or (isinstance(plan, BayesPlan) and not plan.prior.exact)
    finite = plan.setting.space.enumerable and plan.goal.enumerated and not aim.searched
    names = plan.setting.model.parameters
    hope = verdict.hope
    certificate = Certificate(
        efficiency_bound=verdict.bound(aim.error),
        max_sensitivity=float(peak),
        worst_cases=_measure(plan, verdict),
        basis="enumeration" if finite else "search",
        worst_efficiency=float(np.exp(-max(verdict.level, 0))) if regret else None,
        best_case=None if hope is None else dict(zip(names, hope.tolist(), strict=True)),
        integration_error=float(scale * error) if integrated and loss < np.inf else None,
    )
    history = history_of(plan.run.history if options is not None else [], plan.loss)
    x = problem._task.encode(design, inside=False)[0]
    notes = (*_explain(plan, design, x, verdict, certificate), *notes)
    design = spelt_as(design, problem.model.factors)
    return Result(problem, design, loss, converged, certificate, history, curve, notes, options)


def history_of(
    rounds: Sequence[tuple[str, float, int]], loss: Callable[[float], float]
) -> pd.DataFrame:
    """Tabulate the stage, the level and the support size of each round."""
    return pd.DataFrame(
        {
            "iteration": np.arange(1, len(rounds) + 1),
            "stage": np.array([stage for stage, _, _ in rounds], dtype=object),
            "loss": np.array([loss(level) for _, level, _ in rounds]),
            "support": np.array([size for _, _, size in rounds], dtype=int),
        }
    )


def scenario_table(names: Sequence[str], theta: Array, weights: Array) -> pd.DataFrame:
    """Tabulate parameter values with their weights."""
    heading = "scenario_weight" if "weight" in names else "weight"
    return pd.DataFrame(np.column_stack([theta, weights]), columns=[*names, heading])


def _measure(plan: Plan, verdict: Verdict) -> pd.DataFrame:
    objective, names = plan.goal.objective, list(plan.setting.model.parameters)
    if isinstance(plan, WorstPlan):
        theta, weights = _least_favourable(plan, verdict)
    else:
        assert isinstance(objective.blend, Mean)
        theta, weights = objective.scene.theta[0], objective.blend.weights
    return scenario_table(names, theta, weights)


def _least_favourable(plan: WorstPlan, verdict: Verdict) -> tuple[Array, Array]:
    """The dual's measure with its near twins joined, and the worst θ even if it has no weight."""
    assert verdict.worst is not None
    if verdict.dual is None:
        return verdict.worst[None], np.ones(1)
    theta, weights = verdict.dual.theta, verdict.dual.measure
    if verdict.hope is not None and len(weights) > 1:
        theta, weights = theta[:-1], weights[:-1]
    theta, weights = np.vstack([theta, verdict.worst]), np.r_[weights / weights.sum(), 0]
    u = plan.goal.atlas.unit(theta)
    near = np.abs(u[:, None] - u).max(-1) <= (0 if plan.goal.enumerated else 0.02)
    rows, left = [], np.ones(len(theta), dtype=bool)
    for leader in np.argsort(-weights, kind="stable"):
        if not left[leader]:
            continue
        group = left & near[leader]
        left &= ~group
        total = weights[group].sum()
        if group[-1]:
            rows.append([*verdict.worst, total])
        elif total > 1e-5:
            shift = weights[group] @ (theta[group] - theta[leader]) / total
            rows.append([*(theta[leader] + shift), total])
    table = np.array(sorted(rows))
    return table[:, :-1], table[:, -1] / table[:, -1].sum()


def _explain(
    plan: Plan, design: Design, x: Array, verdict: Verdict, certificate: Certificate
) -> list[str]:
    """Say what the bound rests on."""
    if verdict.dual is None:
        at = "" if verdict.worst is None else plan.setting.at(verdict.worst)
        return [
            f"This design cannot estimate the target{at}, so its loss is infinite and its "
            "efficiency is 0. If it is a singular optimum copied with rounded points, it estimates "
            "the target only nearly: give more digits, or add a few runs at other points."
        ]
    space = plan.setting.space
    basis = "The bound rests on the equivalence theorem and "
    if space.enumerable:
        basis += "an examination of every point of the region"
    else:
        basis += "a global search of the region for the peak of the sensitivity function"
    if isinstance(plan, WorstPlan):
        how = "every scenario examined" if plan.goal.enumerated else "a search for the worst cases"
        basis += f", with {how}"
    notes = [basis + ". It holds for this model and these parameter values."]
    if isinstance(plan, BayesPlan) and not plan.prior.exact:
        notes.append(
            f"The prior is integrated on {len(certificate.worst_cases):,} {plan.prior.name}. Other "
            f"rules put the error of the loss at {certificate.integration_error:.1g}, and the "
            "bound allows for their disagreement."
        )
    if space.constraints and (text := space.constraints.barely_met(x)):
        notes.append(
            f"Some runs lie a hair inside the strict inequality in {text!r}, closer than the "
            "digits above can show. To keep them away from it, write the limit that you mean with "
            "<= or >=."
        )
    if not plan.convex:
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
    elif verdict.borrowed and plan.convex and design.counts is None:
        notes.append(
            "The bound comes from the optimal design's dual, which is tighter than the plot."
        )
    return notes
