"""How many runs, or how many blocks, a wanted precision or power takes."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from optdesign._util.columns import is_number
from optdesign._util.parallel import ignoring, numerics
from optdesign.combinations import Feature, present, refuse
from optdesign.criteria import ED, TD, C
from optdesign.design import MOST_RUNS, Design, Unroundable, columns_of
from optdesign.diagnostics.power import Hypothesis, Test, check_effect, check_sigma
from optdesign.errors import FewBlocks, InputError
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.search.context import SearchContext
from optdesign.search.exchange.rules import TooFewRuns
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.structure import kinds
from optdesign.structure.scaling import cycled, with_so_many
from optdesign.structure.series import Series
from optdesign.structure.strata import Strata
from optdesign.studies.sizing import SampleSize
from optdesign.symbolic.targets import as_term

if TYPE_CHECKING:
    from optdesign.problem import Problem

_USUAL_POWER = 0.8
_ROUNDING = 1e-9  # by which a standard error may exceed the wanted one, relative to it
_MARGIN = 1e-6  # of the least number of runs that can suffice, for rounding in its bound
_HOPELESS = 50  # runs a parameter; a design that cannot estimate the target by then never will
_LEVELLED_OFF = 0.99  # of the standard error with half as many runs; independent ones give 0.71


@dataclass(frozen=True)
class Aim:
    """A standard error of a target that must not be exceeded, and any power to reach as well."""

    problem: Problem
    target: Any
    sigma: float
    error: float
    hypothesis: Hypothesis | None = None
    power: float = 0.0
    effect: float | None = None
    """By how much the target, a term, moves the mean; None if the problem's values say that."""

    @staticmethod
    def of(
        problem: Problem,
        target: Any,
        sigma: Any,
        error: Any,
        power: Any,
        hypothesis: Hypothesis,
        effect: Any,
    ) -> Aim:
        """Check a user's arguments."""
        refuse({Feature.SAMPLE_SIZE}, compiled_of(problem).features)
        check_effect(effect)
        if error is None:
            power = _USUAL_POWER if power is None else power
            aim = Aim(problem, target, sigma, np.nan, hypothesis, power, effect)
            return replace(aim, error=aim.test_for(None).largest_error(power))
        if power is not None:
            raise InputError("Give a standard_error or a power, not both.")
        if hypothesis.side or effect:
            name = "effect" if effect else "alternative"
            raise InputError(f"{name}= is for a power. With a standard_error, leave it out.")
        if not is_number(error) or not 0 < error < np.inf:
            raise InputError(f"standard_error must be a positive number; got {error!r}.")
        return Aim(problem, target, sigma, error)

    @cached_property
    def _at_the_values(self) -> Test:
        assert self.hypothesis is not None
        return Test.of(compiled_of(self.problem), self.target, self.hypothesis)

    def test_for(self, design: Design | None) -> Test:
        """The test whose power is asked for. For an `effect` it depends on the design."""
        if self.effect is None:
            return self._at_the_values
        assert self.hypothesis is not None
        compiled = compiled_of(self.problem)
        return Test.for_effect(compiled, self.target, self.hypothesis, self.effect, design)

    @cached_property
    def variances(self) -> list[Problem]:
        """For each model, a problem whose loss is the target's variance. A term has none."""
        problem, target = self.problem, self.target
        if self.hypothesis is not None and (
            self.effect
            or isinstance(problem.criterion, Across)
            or isinstance(target, list | tuple)
            or as_term(target, problem.model) is not None
        ):
            return []
        return _variance_problems(problem, target)

    def reached(self, design: Design, n: int, found: Result | None = None) -> SampleSize:
        """What n new runs give."""
        test = None if self.hypothesis is None else self.test_for(design)
        if test is not None and not self.variances:
            error = test.error(design, n, self.sigma)
        else:
            runs = n + compiled_of(self.problem).existing_runs
            error = self.sigma * math.sqrt(max(each.loss(design) for each in self.variances) / runs)
        power = None if test is None else test.power(error, design, n)
        return SampleSize(n, error, found, self.sigma, power)

    def is_met(self, size: SampleSize) -> bool:
        """Whether the precision or the power that some runs have `reached` is enough."""
        if size.power is None:
            return size.standard_error <= self.error * (1 + _ROUNDING)
        return size.power >= self.power

    def under(self, **changes: Any) -> Aim:
        """This aim for a problem with other parts."""
        return replace(self, problem=self.problem._replace(**changes))


def _variance_problems(problem: Problem, target: Any, **shared: Any) -> list[Problem]:
    if not isinstance(problem.criterion, Across):
        theta = compiled_of(problem).models.uncertainty.cautious().given
        criterion = target if isinstance(target, ED | TD) else C(target)
        return [problem._replace(theta=theta, criterion=criterion, **shared)]
    own = {"existing": problem.existing, "structure": problem.structure}
    shared = own | {"allocation": list(problem.allocation)} | shared
    members = (each.problem for each in problem.criterion.candidates if each.weight)
    return [each for member in members for each in _variance_problems(member, target, **shared)]


def _without_new_runs(aim: Aim) -> SampleSize | None:
    """What is in hand, if that is enough.

    A design cannot be empty. So independent runs are evaluated as if they were made a second time,
    with twice the prior information, which gives the same information per run.
    """
    problem, compiled = aim.problem, compiled_of(aim.problem)
    allocation, layout = compiled.feasible.allocation, compiled.layout
    if (made := problem.existing) is None or (allocation and allocation.needs_runs):
        return None
    if layout is None:
        if (prior := problem.prior_information) is not None:
            twice = {k: 2 * v for k, v in prior.items()} if isinstance(prior, dict) else 2 * prior
            aim = aim.under(prior_information=twice)
        return size if aim.is_met(size := aim.reached(made, 0)) else None
    with suppress(InputError):  # they are no design of this problem, so new runs are sought
        ones = np.ones(len(made.weights))
        made = Design(dict.fromkeys(layout.headings, ones) | columns_of(made), counts=made.counts)
        structure = problem._with_blocks_of(made).structure
        aim = aim.under(existing=None, allocation=None, structure=structure)
        if aim.is_met(size := aim.reached(made, compiled.existing_runs)):
            return replace(size, n=0, blocks=0 if layout.strata else None)
    return None


class _Tried(NamedTuple):
    size: SampleSize
    aim: Aim
    design: Design


class _Sizes:
    """The designs of each size, which counts runs, or else blocks of `runs` runs."""

    def __init__(self, aim: Aim, given: Design | None, options: Mapping[str, Any]) -> None:
        self._aim, self._given, self._options = aim, given, options
        self.tried: dict[int, _Tried | None] = {}
        """None where there are too few runs for any design."""
        self._layout = layout = compiled_of(aim.problem).layout
        self.runs, self.most = 1, layout.room if isinstance(layout, Series) else MOST_RUNS
        if isinstance(layout, Strata):
            self.runs = layout.kinds[0].sizes[0]
            self.most = kinds.MOST_RUNS // self.runs

    def suffices(self, count: int) -> bool:
        """Whether the design of that size meets the aim."""
        if count not in self.tried:
            self.tried[count] = None
            unfit = TooFewRuns, *[Unroundable] * (self._given is not None)
            with suppress(*unfit), ignoring(FewBlocks):  # the answer's summary would say so
                self.tried[count] = self._try(count)
        return (found := self.tried[count]) is not None and self._aim.is_met(found.size)

    def error(self, count: int) -> float | None:
        """The standard error at that size."""
        self.suffices(count)
        return None if (found := self.tried[count]) is None else found.size.standard_error

    def _try(self, count: int) -> _Tried:
        aim, given, layout, n = self._aim, self._given, self._layout, count * self.runs
        if isinstance(layout, Strata):
            aim = aim.under(structure=with_so_many(layout, count))
        if given is None:
            design = design_of(found := aim.problem.solve(n, **self._options))
        elif isinstance(layout, Strata):
            assert given.counts is not None
            design, found = Design(cycled(columns_of(given), given.counts, layout, count)), None
            compiled = compiled_of(aim.problem).admitting(design)
            if compiled.breach(compiled.encode(design, inside=False)[0], design):
                raise Unroundable("The blocks are repeated unevenly, and so break a rule.")
        else:
            design, found = given.round(n), None
        blocks = count if isinstance(layout, Strata) else None
        return _Tried(replace(aim.reached(design, n, found), blocks=blocks), aim, design)


def sample_size(aim: Aim, given: Design | None, options: Mapping[str, Any]) -> SampleSize:
    """See `Problem.sample_size`."""
    refuse(present(REPEATED_DESIGN=given), compiled_of(aim.problem).features)
    for each in aim.variances or [aim.problem]:
        check_sigma(compiled_of(each), aim.sigma)
    if given is not None:
        aim = replace(aim, problem=aim.problem._with_blocks_of(given))
        compiled = compiled_of(aim.problem).admitting(given)
        compiled.encode(given, inside=bool(aim.problem.allocation))
        given = compiled.attached(given)
    if (alone := _without_new_runs(aim)) is not None:
        return alone
    sizes = _Sizes(aim, given, options)
    parameters = max(len(each.model.parameters) for each in aim.variances or [aim.problem])
    least = _least_runs(aim) * (1 - _MARGIN) / sizes.runs if given is None else 1
    low, high = _bracket(
        aim, sizes, max(1, math.ceil(min(least, sizes.most + 1))), parameters, given
    )
    high = bisect_left(range(high), True, low, key=sizes.suffices)
    # Whole runs make the precision uneven in n, so a smaller size may still be enough.
    misses, count = 0, high - 1
    while count >= max(1, least) and misses * sizes.runs < parameters + 2:
        high, misses = (count, 0) if sizes.suffices(count) else (high, misses + 1)
        count -= 1
    answer = sizes.tried[high]
    assert answer is not None
    if given is None:
        return answer.size
    return replace(answer.size, _found=answer.aim.problem.evaluate(answer.design))


def _least_runs(aim: Aim) -> float:
    """A lower bound on the size: no design beats the approximate optimum for the target alone."""
    compiled = compiled_of(aim.problem)
    if not aim.variances or compiled.earlier_information or not compiled.is_below_independent:
        return 1
    with numerics():
        lowest = max(compiled_of(each).solver(SearchContext()).lowest() for each in aim.variances)
    return float(np.exp(lowest) * (aim.sigma / aim.error) ** 2)


def _bracket(
    aim: Aim, sizes: _Sizes, first: int, parameters: int, given: Design | None
) -> tuple[int, int]:
    """The least size that may suffice, and a size that does."""
    compiled, low, high, before = compiled_of(aim.problem), first, first, (0, np.inf)
    made, correlated = compiled.existing_runs / sizes.runs, isinstance(compiled.layout, Series)
    while high <= sizes.most and not sizes.suffices(high):
        error, low = sizes.error(high), high + 1
        if error == np.inf and high * sizes.runs > _HOPELESS * parameters:
            raise _inestimable(aim.target, given is not None)
        if correlated and error is not None and high + made >= 2 * (before[0] + made):
            if error > _LEVELLED_OFF * before[1] > aim.error or high == sizes.most:
                break
            before = high, error
        ratio = 2 if error is None else min((error / aim.error) ** 2, 4)
        high = max(high + 1, min(math.ceil((high + made) * ratio - made), sizes.most))
    if high <= sizes.most and sizes.suffices(high):
        return low, high
    if correlated and (error := sizes.error(last := min(high, sizes.most))) is not None:
        raise InputError(
            f"Correlated runs repeat one another's errors, and {last} of them still leave a "
            f"standard error of {error:.3g}. Ask for less, or widen the range of the times."
        )
    raise InputError(
        f"That standard error takes over {sizes.most * sizes.runs:,} runs. Ask for a larger one."
    )


def _inestimable(target: Any, is_given: bool) -> InputError:
    name = target.label if isinstance(target, ED | TD) else target
    if is_given:
        return InputError(f"That design cannot estimate {name}. Add runs at other points.")
    spelt = name if isinstance(target, ED | TD) else f"C({target!r})"
    return InputError(
        f"The designs for this criterion cannot estimate {name}. "
        f"Use criterion=od.criteria.{spelt}, or one that includes it."
    )
