"""A problem and its results: their fit, and the problem of the next experiment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.solution import NoEstimate
from optdesign.analysis.fitting import block_columns, fit_of
from optdesign.analysis.planning.lesson import Lesson
from optdesign.analysis.planning.members import (
    guess_of,
    kind_of,
    members_of,
    own_part,
)
from optdesign.analysis.sheets.reading import read_data
from optdesign.errors import InputError, warn
from optdesign.problem import Problem
from optdesign.symbolic import likelihood_of


class Memory(NamedTuple):
    """Whence a problem came: from which one, by which data of each of its models."""

    origin: Problem
    data: Mapping[str, Data]


def read(problem: Problem, data: Any, response: Any, trials: Any, options: Any) -> dict[str, Data]:
    """The data of each model, after those from which the problem has learnt."""
    found, memory, headings = {}, problem._memory, block_columns(kind_of(problem))
    alike: dict[tuple[Any, ...], Data] = {}
    for name, member in members_of(problem).items():
        model = member.model
        key = model.responses, model.family, type(likelihood_of(model))
        if key not in alike:
            alike[key] = read_data(model, data, headings, response, trials, options)
        own = alike[key].of(model)
        earlier = memory and memory.data[name]
        if earlier and earlier.names == own.names:
            continuous = likelihood_of(model).scaled or (own.y % 1)[own.counts == 1].any()
            own = own.after(earlier, bool(continuous))
        found[name] = own
    return found


def fitted(problem: Problem, data: Mapping[str, Data], start: Any, bounds: Any) -> Any:
    """See `Problem.fit`."""
    members, fits = members_of(problem), {}
    for name, member in members.items():
        model, limits = member.model, own_part(bounds, name, members)
        try:
            fit = fit_of(
                model,
                data[name],
                kind_of(problem),
                own_part(start, name, members) or None,
                limits,
                guess_of(member),
            )
        except InputError as error:
            raise (
                type(error)(f"{name}: {error}") if name and isinstance(error, NoEstimate) else error
            ) from None
        fits[name] = replace(fit, _region=problem.region)
    return fits.get("", fits)


def after(problem: Problem, data: Mapping[str, Data], start: Any, bounds: Any) -> Problem:
    """See `Problem.after`."""
    origin = problem._memory.origin if problem._memory else problem
    with numerics():
        following = Lesson(origin, problem, data, bounds, start, warn).following()
    object.__setattr__(following, "_memory", Memory(origin, data))
    return following
