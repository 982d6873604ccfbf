"""What a number of runs costs in efficiency, and how many runs a wanted precision takes."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign._util.columns import is_number
from optdesign._util.parallel import check_jobs, numerics, spread
from optdesign.combinations import Feature, refuse
from optdesign.criteria import ED, TD, C
from optdesign.design import MOST_RUNS, Design, Unroundable, whole_runs
from optdesign.diagnostics.power import Hypothesis, Test, check_sigma
from optdesign.errors import InputError
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.search.context import SearchContext
from optdesign.search.exchange.rules import TooFewRuns, TooManyRuns
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic.targets import as_term

if TYPE_CHECKING:
    from optdesign.problem import Problem

_MOST_SIZES = 100_000  # whose results take about a gigabyte
_USUAL_POWER = 0.8
_ROUNDING = 1e-9  # by which a standard error may exceed the wanted one, relative to it
_MARGIN = 1e-6  # of the least number of runs that can suffice, for rounding in its bound
_HOPELESS = 50  # runs a parameter; a design that cannot estimate the target by then never will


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


def _variance_problems(problem: Problem, target: Any) -> list[Problem]:
    """For each model, the problem whose loss is the variance of the target."""
    if isinstance(problem.criterion, Across):
        shared = {"existing": problem.existing, "allocation": list(problem.allocation)}
        return [
            each._replace(**shared)
            for candidate in problem.criterion.candidates
            if candidate.weight
            for each in _variance_problems(candidate.problem, target)
        ]
    theta = compiled_of(problem).models.uncertainty.cautious().given
    criterion = target if isinstance(target, ED | TD) else C(target)
    return [problem._replace(theta=theta, criterion=criterion)]


@dataclass(frozen=True)
class Aim:
    """A standard error that must not be exceeded, and any power that must be reached as well."""

    error: float
    test: Test | None = None
    power: float = 0.0

    @staticmethod
    def of(problem: Problem, target: Any, error: Any, power: Any, hypothesis: Hypothesis) -> Aim:
        """Check a user's arguments."""
        refuse({Feature.SAMPLE_SIZE}, compiled_of(problem).features)
        if error is None:
            test = Test.of(compiled_of(problem), target, hypothesis)
            power = _USUAL_POWER if power is None else power
            return Aim(test.largest_error(power), test, power)
        if power is not None:
            raise InputError("Give a standard_error or a power, not both.")
        if hypothesis.side:
            raise InputError("alternative= is for a power. With a standard_error, leave it out.")
        if not is_number(error) or not 0 < error < np.inf:
            raise InputError(f"standard_error must be a positive number; got {error!r}.")
        return Aim(error)

    def is_met(self, error: float, design: Design, n: int) -> bool:
        """By n new runs with that standard error."""
        if self.test is None:
            return error <= self.error * (1 + _ROUNDING)
        return self.test.power(error, design, n) >= self.power

    def power_of(self, error: float, design: Design, n: int) -> float | None:
        """The power that they reach, if one is asked for."""
        return None if self.test is None else self.test.power(error, design, n)


def _is_plain(problem: Problem, target: Any) -> bool:
    """Whether a target of a test is one function of one model, which the criterion C can take."""
    if isinstance(problem.criterion, Across) or isinstance(target, list | tuple):
        return False
    return as_term(target, problem.model) is None


def _without_new_runs(problem: Problem, target: Any, aim: Aim, sigma: float) -> float | None:
    """The standard error from what is in hand, if that is enough.

    The existing runs, made again and with twice the prior information, have the same information
    per run. That is a problem which can be asked.
    """
    allocation = compiled_of(problem).feasible.allocation
    if (made := problem.existing) is None or (allocation and allocation.needs_runs):
        return None
    if (prior := problem.prior_information) is not None:
        twice = {k: 2 * v for k, v in prior.items()} if isinstance(prior, dict) else 2 * prior
        problem = problem._replace(prior_information=twice)
    if aim.test is not None and not _is_plain(problem, target):
        test = aim.test
        if not isinstance(problem.criterion, Across):
            test = replace(test, compiled=compiled_of(problem))
        error = test.error(made, 0, sigma)
    else:
        variance = max(each.loss(made) for each in _variance_problems(problem, target))
        error = sigma * math.sqrt(variance / compiled_of(problem).existing_runs)
    return error if aim.is_met(error, made, 0) else None


def sample_size(
    problem: Problem,
    target: Any,
    aim: Aim,
    given: Design | None,
    sigma: float,
    options: Mapping[str, Any],
) -> SampleSize:
    """See `Problem.sample_size`."""
    wanted = aim.error
    joint = aim.test if aim.test and not _is_plain(problem, target) else None
    variances = [] if joint else _variance_problems(problem, target)
    for each in variances or [problem]:
        check_sigma(compiled_of(each), sigma)
    if given is not None:
        compiled = compiled_of(problem).admitting(given)
        compiled.encode(given, inside=bool(problem.allocation))
        given = compiled.attached(given)
    parameters = max(len(each.model.parameters) for each in variances or [problem])
    name = target.label if isinstance(target, ED | TD) else target
    spelt = name if isinstance(target, ED | TD) else f"C({target!r})"
    made = compiled_of(problem).existing_runs
    # By size: the standard error, what was found, and its design; None for too few runs.
    tried: dict[int, tuple[float, Any, Design] | None] = {}
    too_few = (TooFewRuns,) if given is None else (TooFewRuns, Unroundable)

    def error_of(design: Design, n: int) -> float:
        if joint is not None:
            return joint.error(design, n, sigma)
        return sigma * math.sqrt(max(each.loss(design) for each in variances) / (n + made))

    def enough(n: int) -> bool:
        if n not in tried:
            tried[n] = None
            with suppress(*too_few):
                found = problem.solve(n, **options) if given is None else given.round(n)
                design = design_of(found)
                tried[n] = error_of(design, n), found, design
        return (size := tried[n]) is not None and aim.is_met(size[0], size[2], n)

    if (alone := _without_new_runs(problem, target, aim, sigma)) is not None:
        assert problem.existing is not None
        return SampleSize(0, alone, None, sigma, aim.power_of(alone, problem.existing, 0))
    # No design at all does better than the approximate optimum for the target alone.
    with numerics():
        solvers = (compiled_of(each).solver(SearchContext()) for each in variances)
        least = 1.0
        if given is None and variances and not compiled_of(problem).earlier_information:
            least = np.exp(max(solver.lowest() for solver in solvers)) * (sigma / wanted) ** 2
    low = high = max(1, math.ceil(min(least * (1 - _MARGIN), MOST_RUNS + 1)))
    while high <= MOST_RUNS and not enough(high):
        size, low = tried[high], high + 1
        if size is not None and size[0] == np.inf and high > _HOPELESS * parameters:
            raise InputError(
                f"That design cannot estimate {name}. Add runs at other points."
                if given is not None
                else f"The designs for this criterion cannot estimate {name}. "
                f"Use criterion=od.criteria.{spelt}, or one that includes it."
            )
        ratio = 2 if size is None else min((size[0] / wanted) ** 2, 4)
        high = max(high + 1, math.ceil((high + made) * ratio) - made)
    if high > MOST_RUNS:
        raise InputError(
            f"That standard error takes over {MOST_RUNS:,} runs. Ask for a larger one."
        )
    high = bisect_left(range(high), True, low, key=enough)
    # Whole runs make the precision uneven in n, so a smaller size may still be enough.
    misses, n = 0, high - 1
    while n >= max(1, least * (1 - _MARGIN)) and misses < parameters + 2:
        high, misses = (n, 0) if enough(n) else (high, misses + 1)
        n -= 1
    answer = tried[high]
    assert answer is not None
    error, found, design = answer
    result = found if given is None else problem.evaluate(found)
    return SampleSize(high, error, result, sigma, aim.power_of(error, design, high))
