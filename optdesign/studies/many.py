"""Many problems at once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from optdesign._util.parallel import check_jobs, spread
from optdesign.errors import ConvergenceWarning, InputError, warn
from optdesign.result import Result
from optdesign.search.options import Options
from optdesign.solve.compiled import compiled_of, is_problem
from optdesign.solve.run import solve

if TYPE_CHECKING:
    from optdesign.problem import Problem


def solve_all(problems: Iterable[Problem], *, n_jobs: int = 1, **options: Any) -> list[Result]:
    """Solve each problem of a study, on several cores or on a cluster.

    Parameters
    ----------
    problems : iterable of Problem
    n_jobs : int
        The number of joblib workers; -1 is all cores. The results do not depend on it.
    **options
        Passed on to `Problem.solve`.

    Returns
    -------
    list of Result
        In the order of the problems. One warning lists those that did not converge.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("exp(-b * t)", factors=["t"])
    >>> study = [od.Problem(model, {"t": (0, 10)}, {"b": b}) for b in (0.5, 2)]
    >>> [r.design.points["t"].round(4).item() for r in od.solve_all(study, n_jobs=2)]
    [2.0, 0.5]
    """
    listed = list(problems) if isinstance(problems, Iterable) else [None]
    if not all(map(is_problem, listed)):
        raise InputError("solve_all takes a list of od.Problem.")
    results = spread(_quietly, [(problem, options) for problem in listed], check_jobs(n_jobs))
    if short := [place for place, result in enumerate(results) if not result.converged]:
        message = f"The searches at the positions {short} did not converge; see their summaries."
        warn(message, ConvergenceWarning)
    return results


def _quietly(problem: Problem, options: Mapping[str, Any]) -> Result:
    return Result(problem, *solve(compiled_of(problem), Options(**options))[0])
