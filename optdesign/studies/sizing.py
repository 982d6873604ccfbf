"""What a number of runs gives: its efficiency, or its precision."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign._util.parallel import check_jobs, spread
from optdesign.combinations import Feature, refuse
from optdesign.design import Design, whole_runs
from optdesign.errors import InputError
from optdesign.result import Result
from optdesign.search.context import SearchContext
from optdesign.search.exchange.rules import TooFewRuns, TooManyRuns
from optdesign.solve.compiled import compiled_of

if TYPE_CHECKING:
    from optdesign.problem import Problem

_MOST_SIZES = 100_000  # whose results take about a gigabyte


@dataclass(frozen=True, eq=False, repr=False)
class EfficiencyCurve:
    """What `Problem.efficiency_by_n` returns.

    Attributes
    ----------
    table : DataFrame
        Indexed by `n`: the efficiency of `rounding` and of the `exact` search against the best
        approximate design, and the latter's `efficiency_bound`. NaN where there is no such design.
    results : dict
        The exact result for each `n` that has one.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
    >>> list(problem.efficiency_by_n([2, 3]).table.columns)
    ['rounding', 'exact', 'efficiency_bound']
    """

    table: pd.DataFrame
    results: dict[int, Result]

    def plot(self, ax: Any = None) -> Any:
        """Draw both efficiencies against the number of runs.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.efficiency_by_n([2, 3]).plot().get_ylabel()
        'efficiency'
        """
        from optdesign.report.plots.designs import plot_efficiency_by_n

        return plot_efficiency_by_n(self.table, ax)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html()


@dataclass(frozen=True, eq=False)
class SampleSize:
    """What `Problem.sample_size` returns.

    Attributes
    ----------
    n : int
        The number of (new) runs; 0 if the existing ones suffice.
    standard_error : float
        What they reach.
    result : Result or None
        Their design; None if no run is needed.
    sigma : float
        The standard deviation that was assumed.
    power : float or None
        What they reach, if a power was asked for.
    blocks : int or None
        The number of (new) blocks, if there are any: the largest ones, or the rows of `Crossed`.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
    >>> problem.sample_size("b", 0.5)
    SampleSize(n=4, standard_error=0.5, sigma=1)
    """

    n: int
    standard_error: float
    _found: Result | None
    sigma: float
    power: float | None = None
    blocks: int | None = None

    @cached_property
    def result(self) -> Result | None:
        """The bound of a given design can take long, so it is sought only when this is read."""
        if (found := self._found) is None or not found._evaluated:
            return found
        try:
            compiled_of(found.problem).encode(found.design)
        except InputError:  # runs outside the region have no bound
            return found
        return found.problem.verify(found)

    def __repr__(self) -> str:
        figures = f"standard_error={self.standard_error:.6g}, sigma={self.sigma:.6g}"
        figures = figures if self.power is None else f"power={self.power:.4f}, {figures}"
        figures = figures if self.blocks is None else f"blocks={self.blocks}, {figures}"
        return f"SampleSize(n={self.n}, {figures})"


def efficiency_by_n(
    problem: Problem, sizes: Iterable[int], options: Mapping[str, Any]
) -> EfficiencyCurve:
    """See `Problem.efficiency_by_n`."""
    refuse({Feature.EFFICIENCY_BY_N}, compiled_of(problem).features)
    listed = list(islice(sizes, _MOST_SIZES + 1)) if isinstance(sizes, Iterable) else []
    if len(listed) > _MOST_SIZES:
        raise InputError(
            f"efficiency_by_n takes at most {_MOST_SIZES:,} sizes, since each is a search. "
            "Give the range a step."
        )
    if not (counts := sorted({whole_runs(n, 1) for n in listed})):
        raise InputError("Give the numbers of runs as a list or a range, such as range(4, 21).")
    n_jobs = check_jobs(options.get("n_jobs", 1))
    jobs = [(problem, n, {**options, "n_jobs": 1}) for n in counts]
    found = spread(_one_size, jobs, n_jobs)
    columns = ["rounding", "exact", "efficiency_bound"]
    table = pd.DataFrame([row for row, _ in found], pd.Index(counts, name="n"), columns)
    results = {n: result for n, (_, result) in zip(counts, found, strict=True) if result}
    return EfficiencyCurve(table, results)


def _one_size(
    problem: Problem, n: int, options: Mapping[str, Any]
) -> tuple[list[float], Result | None]:
    try:
        result = problem.solve(n, **options)
    except (TooFewRuns, TooManyRuns):
        return [np.nan] * 3, None
    compiled = compiled_of(problem)
    solver = compiled.solver(SearchContext(options.get("seed", 0)), n)
    best = solver.optimum()
    designs: list[Design | None] = [None, result.design]
    with suppress(InputError):  # too few runs, or none that keep the rules
        designs[0] = compiled.attached(compiled.decode(best.x, best.w)).round(n)
    log_losses = [
        np.nan if d is None else solver.assess(*compiled.encode(d)[:2]).log_loss for d in designs
    ]
    rounding, exact = np.exp(np.minimum(best.log_loss - np.array(log_losses), 0))
    return [rounding, exact, result.certificate.efficiency_bound], result
