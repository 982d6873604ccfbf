"""Designs side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign.arrays import Array
from optdesign.certificate.certificate import rounded_down
from optdesign.conclude import conclude
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.parallel import numerics
from optdesign.result import Result
from optdesign.search.plan import Plan, WorstPlan
from optdesign.search.run import Run
from optdesign.search.verdict import verdict_on
from optdesign.uncertainty import Minimax, Regret

if TYPE_CHECKING:
    from optdesign.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `Problem.compare` returns.

    Attributes
    ----------
    problem : Problem
    results : dict
        Each design, verified.
    table : DataFrame
        One row a design: `runs`, `support`, `loss`, `efficiency` (against the best approximate
        design), `efficiency_bound`, `worst_efficiency` (over a box or a table of scenarios),
        `extra_runs` and `extra_percent` (to match the best design in the table), and a standard
        error per run `se(name)` for each parameter.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
    >>> designs = {"best": problem.solve(n=4), "ours": od.Design({"x": [-0.5, 0.5]}, counts=[2, 2])}
    >>> problem.compare(designs).table["extra_runs"].tolist()
    [0.0, 4.0]
    """

    problem: Problem
    results: dict[str, Result]
    table: pd.DataFrame

    def plot(self, ax: Any = None) -> Any:
        """Draw the designs side by side, with their efficiencies.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. Several panels share its place.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.compare({"ours": od.Design({"x": [-0.5, 0.5]})}).plot().get_xlabel()
        'x'
        """
        from optdesign.report.designs import plot_comparison

        return plot_comparison(self, ax)

    def report(self, path: str | PathLike[str]) -> None:
        """Write a document for colleagues: one HTML file, or Markdown with its figures.

        Parameters
        ----------
        path : path-like
            Ends in ``.html`` or ``.md``.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.compare({"ours": od.Design({"x": [-0.5, 0.5]})}).report("designs.html")
        """
        from optdesign.report.write import write_comparison

        write_comparison(self, path)

    def _shown(self) -> pd.DataFrame:
        """The table as text, with the bound rounded down."""
        shown = self.table.map(lambda value: "" if pd.isna(value) else f"{value:.6g}")
        shown["efficiency_bound"] = self.table["efficiency_bound"].map(rounded_down)
        return shown

    def __repr__(self) -> str:
        shown = self._shown().rename_axis(None)
        errors = shown.columns.str.startswith("se(")
        blocks = shown.loc[:, ~errors], shown.loc[:, errors]
        return "{}\n\nStandard errors per run:\n{}".format(*(b.to_string() for b in blocks))

    def _repr_html_(self) -> str:
        return self._shown().to_html()


def compare(problem: Problem, designs: Mapping[str, Design | Result]) -> Comparison:
    """See `Problem.compare`."""
    if not isinstance(designs, Mapping) or not designs:
        raise InputError("compare takes a dict of designs or results, such as {'ours': design}.")
    task, run = problem._task, Run()
    made = 0 if task.setting.made is None else task.setting.made[1].sum()
    plans: dict[int | None, tuple[Plan, Plan | None]] = {}
    results, rows, levels = {}, [], []
    for name, given in designs.items():
        design = given.design if isinstance(given, Result) else given
        try:
            x, w, runs = task.encode(design)
        except InputError as error:
            raise InputError(f"Design {name!r}: {error}") from None
        with numerics():
            key = runs if made else None
            if key not in plans:
                plans[key] = _plans(problem, run, runs)
            plan, regret = plans[key]
            best = plan.optimum().level
            verdict = verdict_on(plan, x, w, through_optimum=True)
            bound = verdict.bound(plan.aim.error)
            results[name] = result = conclude(problem, plan, design, verdict, bound >= 0.9999)
            row = {
                "runs": np.nan if runs is None else runs,
                "support": len(w),
                "loss": result.loss,
                "efficiency": max(np.exp(min(best - verdict.level, 0)), bound),
                "efficiency_bound": bound,
            }
            if regret is not None:
                worst = verdict.level if regret is plan else regret.judge(x, w).level
                row["worst_efficiency"] = np.exp(-max(worst, 0))
        errors = zip(problem.model.parameters, np.sqrt(np.diag(result.covariance())), strict=True)
        rows.append(
            row | {"extra_runs": 0, "extra_percent": 0} | {f"se({p})": e for p, e in errors}
        )
        levels.append(verdict.level)
    table = pd.DataFrame(rows, index=pd.Index(list(designs), name="design"))
    with np.errstate(all="ignore"):
        extra = np.where(np.isfinite(levels), np.expm1(np.array(levels) - min(levels)), np.inf)
    table["extra_percent"] = 100 * extra.round(6)
    table["extra_runs"] = np.ceil((table["runs"] * extra.round(6)).round(4))
    if made:
        table["extra_runs"] = [_runs_to_match(problem, name, results) for name in results]
        table["extra_percent"] = 100 * table["extra_runs"] / table["runs"]
    return Comparison(problem, results, table)


def _runs_to_match(problem: Problem, name: str, results: Mapping[str, Result]) -> float:
    """With existing runs only the new ones multiply, so their number is found by bisection."""
    task = problem._task
    assert task.setting.made is not None
    made = task.setting.made[1].sum()
    theta = problem.theta
    if isinstance(theta, Regret):  # regret's yardstick moves with the size, so use the worst loss
        task = replace(task, uncertainty=Minimax(theta.box))
    task = replace(task, aim=replace(task.aim, parts=()))
    x, w, runs = task.encode(results[name].design)
    assert runs is not None

    def total_level(x: Array, w: Array, n: int) -> float:
        with numerics():
            return task.plan(Run(), n).judge(x, w, thorough=False).level - np.log(n + made)

    best = task.encode(min(results.values(), key=lambda result: result.loss).design)
    wanted = total_level(best[0], best[1], runs) + 1e-6
    low = high = runs
    while total_level(x, w, high) > wanted:
        if high > 1e4 * (runs + made):
            return np.inf
        low, high = high + 1, 4 * high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if total_level(x, w, middle) > wanted else (low, middle)
    return high - runs


def _plans(problem: Problem, run: Run, runs: int | None) -> tuple[Plan, Plan | None]:
    """The problem's plan, and one that measures the worst efficiency over Θ if there is a Θ."""
    plan = problem._task.plan(run, runs)
    if not isinstance(plan, WorstPlan):
        return plan, None
    return plan, plan if plan.regret else WorstPlan(plan.setting, plan.aim, run, plan.domain, True)
