"""Designs side by side."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.digits import rounded_down
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.diagnostics.precision import efficiencies
from optdesign.errors import InputError
from optdesign.report.plots.shown import Shown
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.search.context import SearchContext
from optdesign.search.proving import Candidate, proved, true_log_loss
from optdesign.search.solver import Solver
from optdesign.search.verify import bound_on
from optdesign.solve.allocated import require_efficiencies
from optdesign.solve.compiled import compiled_of
from optdesign.solve.outcome import Found, outcome_of
from optdesign.solve.structured import verify_structured
from optdesign.solve.structured_bounds import LowerBounds

if TYPE_CHECKING:
    from optdesign.problem import Problem

_MATCHED = 1e-6  # of a log loss, within which one design matches another
_HOPELESS = 1e4  # times its runs; a design that needs more cannot match the best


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
        error per run `se(name)` for each parameter. With several models, each has its
        `efficiency(name)`. Under a budget, an approximate design has the runs that it buys.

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

    def plot(
        self, ax: Any = None, *, kind: str | None = None, sigma: float = 1.0, n: int | None = None
    ) -> Any:
        """Draw the designs side by side with their efficiencies, or overlay other plots of them.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. Several panels share its place.
        kind, sigma, n : optional
            As for `Result.plot`, but for the sensitivity.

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
        from optdesign.report.plots.designs import plot_comparison
        from optdesign.report.plots.kinds import plot

        kind, ax = (ax, None) if isinstance(ax, str) else (kind, ax)
        if kind is None and sigma == 1 and n is None:
            return plot_comparison(self._designs(), self.table["efficiency"], ax)
        return plot(self._designs(), kind or "design", ax, sigma, n)

    def report(self, path: str | PathLike[str], sigma: float = 1.0, n: int | None = None) -> None:
        """Write a document for colleagues: one HTML file, or Markdown with its figures.

        Parameters
        ----------
        path : path-like
            Ends in ``.html`` or ``.md``.
        sigma, n
            As for `Result.report`.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.compare({"ours": od.Design({"x": [-0.5, 0.5]})}).report("designs.html")
        """
        from optdesign.result.reporting import report_path, write_comparison
        from optdesign.result.script import script_of_comparison

        target, designs = report_path(path), {name: r.design for name, r in self.results.items()}
        code = script_of_comparison(self.problem, designs, target.stem)
        write_comparison(self._designs(), self.table, target, sigma, n, code)

    def _designs(self) -> dict[str, Shown]:
        return {name: result._shown() for name, result in self.results.items()}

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


def _assessed(solver: Solver, x: Array, w: Array) -> Candidate:
    solver.optimum()
    return Candidate(x, w, bound_on(solver, x, w, through_optimum=True))


def compare(problem: Problem, designs: Mapping[str, Design | Result]) -> Comparison:
    """See `Problem.compare`."""
    if not isinstance(designs, Mapping) or not designs:
        raise InputError("compare takes a dict of designs or results, such as {'ours': design}.")
    compiled, context = compiled_of(problem), SearchContext()
    solvers: dict[int | None, tuple[Solver, Solver | None]] = {}
    lower: dict[int | None, LowerBounds] = {}
    results, rows, log_losses = {}, [], []
    for name, given in designs.items():
        design = design_of(given)
        try:
            x, w, runs = compiled.encode(design)
        except InputError as error:
            raise InputError(f"Design {name!r}: {error}") from None
        with numerics():
            key = runs if compiled.earlier_information else None
            if key not in solvers:
                solver = compiled.solver(context, runs)
                solver.only_for_bounds(roughly=False)
                solvers[key] = solver, solver.for_regret()
            solver, regret = solvers[key]
            w = compiled.amounts(x, w, design)
            if compiled.layout is None:
                require_efficiencies(solver, x, w)
                bound = proved(solver, partial(_assessed, solver, x, w), "auto").bound
                found, best = Found(solver, design, bound), solver.optimum().log_loss
            else:
                lower[key] = lower.get(key) or LowerBounds(compiled, solver, len(x), "auto")
                found, best = verify_structured(compiled, solver, design, lower[key]), np.nan
            outcome, log_loss = outcome_of(compiled, found), found.bound.log_loss
            least = outcome.certificate.efficiency_bound
            results[name] = result = Result(problem, *outcome)
            row = {
                "runs": np.nan if result.n is None else result.n,
                "support": len(design.weights),
                "loss": result.loss,
                "efficiency": np.maximum(np.exp(np.minimum(best - log_loss, 0)), least),
                "efficiency_bound": least,
            }
            if regret is not None:
                worst = log_loss if regret is solver else true_log_loss(regret, x, w)
                row["worst_efficiency"] = np.exp(-max(worst, solver.least_regret))
        if compiled.models.parts:
            each = efficiencies(compiled, design)["efficiency"]
            row |= {f"efficiency({model})": value for model, value in each.items()}
        errors = zip(problem.model.parameters, np.sqrt(np.diag(result.covariance())), strict=True)
        row |= {"extra_runs": 0, "extra_percent": 0}
        rows.append(row | {f"se({parameter})": error for parameter, error in errors})
        log_losses.append(log_loss)
    table = pd.DataFrame(rows, index=pd.Index(list(designs), name="design"))
    with np.errstate(all="ignore"):
        excess = np.expm1(np.array(log_losses) - min(log_losses))
    extra = np.where(np.isfinite(log_losses), excess, np.inf)
    if compiled.layout is not None:  # no approximate design is a fair measure
        table["efficiency"] = 1 / (1 + extra)
    table["extra_percent"] = 100 * extra.round(6)
    table["extra_runs"] = np.ceil((table["runs"] * extra.round(6)).round(4))
    if compiled.earlier_information and compiled.layout is None:
        table["extra_runs"] = [_runs_to_match(problem, name, results) for name in results]
        table["extra_percent"] = 100 * table["extra_runs"] / table["runs"]
    return Comparison(problem, results, table)


def _runs_to_match(problem: Problem, name: str, results: Mapping[str, Result]) -> float:
    """With information in hand only new runs multiply, so their number is found by bisection."""
    compiled, own = compiled_of(problem), results[name]
    if not np.isfinite(own.loss):
        return np.inf
    made, has_budget = compiled.existing_runs, compiled.feasible.has_budget
    # Local optima change with the number of runs, so nothing is measured against them here.
    compiled = replace(compiled, models=compiled.models.absolute())

    def total_log_loss(x: Array, w: Array, n: Any) -> float:
        """Of these shares with n new runs, which under a budget need not be whole."""
        with numerics():
            solver = compiled.unrestricted_solver(SearchContext(), n)
            if has_budget:
                return solver.assess(x, n * w, thorough=False).log_loss
            return solver.assess(x, w, thorough=False).log_loss - np.log(n + made)

    runs: Any = own.n
    best = min(results.values(), key=lambda result: result.loss)
    ours, theirs = (compiled.encode(each.design)[:2] for each in (own, best))
    wanted = total_log_loss(*theirs, best.n if has_budget else runs) + _MATCHED

    def matches(extra: int) -> bool:
        return total_log_loss(*ours, runs + extra) <= wanted

    low = high = 0
    while not matches(high):
        if high > _HOPELESS * (runs + made):
            return np.inf
        low, high = high + 1, 4 * high + math.ceil(runs)
    return bisect_left(range(high), True, low, key=matches)
