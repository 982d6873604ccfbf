"""A problem and its results: their fit, and the problem of the next experiment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.solution import NoEstimate
from optdesign.analysis.fitting import fit_of
from optdesign.analysis.planning.lesson import Lesson
from optdesign.analysis.planning.members import (
    guess_of,
    joined_name,
    kind_of,
    members_of,
    own_part,
)
from optdesign.analysis.planning.memory import Memory, Reading, by_model, results_of
from optdesign.errors import InputError, warn
from optdesign.problem import Problem


def fitted(problem: Problem, data: Any, start: Any, bounds: Any, new: Any, *reading: Any) -> Any:
    """See `Problem.fit`."""
    results = by_model(results_of(problem, data, Reading(*reading), new))
    members, kind, bounds, fits = members_of(problem), kind_of(problem), _kept(problem, bounds), {}
    for name, member in members.items():
        own_start, own_bounds = (own_part(each, name, members) for each in (start, bounds))
        given = own_start or None if name else start, own_bounds, guess_of(member)
        try:
            fits[name] = replace(
                fit_of(member.model, results[name], kind, *given), _region=problem.region
            )
        except NoEstimate as error:
            raise InputError(joined_name(name, str(error))) from None
    return fits.get("", fits)


def after(problem: Problem, data: Any, start: Any, bounds: Any, new: Any, *reading: Any) -> Problem:
    """See `Problem.after`. The original problem is updated by all the results, never in steps."""
    sheets, bounds = results_of(problem, data, Reading(*reading), new), _kept(problem, bounds)
    origin = problem._memory.origin if problem._memory else problem
    with numerics():
        following = Lesson(origin, problem, by_model(sheets), bounds, start, warn).following()
    object.__setattr__(following, "_memory", Memory(origin, sheets, bounds))
    return following


def _kept(problem: Problem, bounds: Any) -> Any:
    return problem._memory.bounds if bounds is None and problem._memory else bounds
