"""What `Problem.average` and `Problem.maximin` are given: several problems, with their weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from optdesign._util.columns import is_finite_number
from optdesign.allocation.rules import Rule
from optdesign.combinations import Feature, refuse
from optdesign.errors import InputError
from optdesign.region.space import Space
from optdesign.search.several.models import Blending
from optdesign.solve.compiled import CompiledProblem, is_problem
from optdesign.solve.compiling import with_allocation
from optdesign.solve.several import Several, blend_of
from optdesign.solve.subjects import SubjectSpace
from optdesign.solve.units import UnitSpace
from optdesign.structure.kinds import is_same
from optdesign.symbolic import Model
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.several import several

if TYPE_CHECKING:
    from optdesign.problem import Problem

MOST_MODELS = 200
"""Each has a search of its own, so more would take many minutes."""


class Candidate(NamedTuple):
    """One of the problems; under maximin its weight is 1."""

    name: str
    weight: float
    problem: Problem


@dataclass(frozen=True, eq=False)
class Across:
    """The mean over the `candidates`, or with `maximin` the worst. `Problem.criterion` is one."""

    candidates: tuple[Candidate, ...]
    maximin: bool = False
    standardize: bool = True

    @staticmethod
    def read(given: Any, maximin: bool, standardize: Any = True) -> Across:
        """Check a user's list or dict of problems, which under an average have weights."""
        named = given if isinstance(given, Mapping) else None
        if named is None and isinstance(given, Sequence):
            named = {f"model {place}": each for place, each in enumerate(given, 1)}
        pairs = list((named or {}).values())
        if maximin or all(map(is_problem, pairs)):
            pairs = [(1.0, each) for each in pairs]
        if not named or not all(map(_is_weighted, pairs)) or len(pairs) > MOST_MODELS:
            form = "[problem1, problem2]" if maximin else "[(0.4, problem1), (0.6, problem2)]"
            weights = "" if maximin else " Give all of them a weight of at least 0, or none."
            raise InputError(
                f"Give up to {MOST_MODELS} problems as in {form}, or as a dict with a name for "
                f"each.{weights}"
            )
        if not isinstance(standardize, bool | np.bool_):
            raise InputError(f"standardize is True or False; got {standardize!r}.")
        weighted = zip(named, pairs, strict=True)
        candidates = [Candidate(str(name), float(w), problem) for name, (w, problem) in weighted]
        if not any(each.weight for each in candidates):
            raise InputError("Give at least one of the problems a positive weight.")
        for each in candidates:
            _check(each, candidates[0])
        return Across(tuple(candidates), maximin, bool(standardize))

    @property
    def structure(self) -> Any:
        """The one that the problems have, if any of them has one."""
        given = [each for each in self.candidates if each.problem.structure is not None]
        for each in given[1:]:
            if not is_same(each.problem.structure, given[0].problem.structure):
                raise InputError(
                    f"The structure of {each.name} differs from that of {given[0].name}. One "
                    "experiment has one structure: give it to average or maximin instead."
                )
        return given[0].problem.structure if given else None

    @property
    def model(self) -> Model:
        """The models, side by side."""
        return several({each.name: each.problem.model for each in self.candidates})


def compile_across(
    across: Across, members: Sequence[CompiledProblem], rules: Sequence[Rule]
) -> CompiledProblem:
    """Join the candidates' problems, which have the same coordinates and the same existing runs."""
    names, first = [each.name for each in across.candidates], members[0]
    for name, other in zip(names[1:], members[1:], strict=True):
        sampled = _sampling(other.units), _sampling(first.units)
        if sampled[0] != sampled[1] and all(each and each[-1] for each in sampled):
            raise InputError(
                f"The samples of {name} differ from those of {names[0]}. With samples for each "
                "response, all the models need the same responses, in the same order."
            )
        if sampled[0] != sampled[1] or not _is_same(other.units.space, first.units.space):
            raise InputError(
                f"The region of {name} differs from that of {names[0]}. Give all the problems the "
                "same one, with its levels in the same order."
            )
    models = [member.models.relabelled(first.models.placement) for member in members]
    weights = {place: each.weight for place, each in enumerate(across.candidates) if each.weight}
    how: Blending | None = "least" if across.maximin else "mean" if across.standardize else None
    blend = blend_of(models, weights, how)
    joined = Several.of(across.model, dict(zip(names, models, strict=True)), blend)
    return with_allocation(replace(first, models=joined), rules)


def _is_weighted(pair: Any) -> bool:
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    return is_pair and is_finite_number(pair[0]) and pair[0] >= 0 and is_problem(pair[1])


def _check(candidate: Candidate, first: Candidate) -> None:
    problem = candidate.problem
    for given, what in ((problem.existing, "existing="), (problem.allocation, "allocation=")):
        if given:
            raise InputError(
                f"The problem of {candidate.name} has {what}. Give it to average or maximin "
                "instead."
            )
    # A loss without a weight needs no bound.
    unjudged = () if candidate.weight else {Feature.HURWICZ}
    refuse({Feature.SEVERAL_MODELS}, problem._compiled.features.difference(unjudged))
    odd = {*problem.model.factors} ^ {*first.problem.model.factors}
    if odd - {*lags_among(odd)}:
        raise InputError(
            f"The factors of {candidate.name} are {', '.join(problem.model.factors)}, and those of "
            f"{first.name} are {', '.join(first.problem.model.factors)}. All must have the same. "
            "A model that ignores a factor z can name it by adding + 0*z, or + offset(0*z) in an "
            "R formula."
        )


def _sampling(units: UnitSpace) -> tuple[Any, ...]:
    """What the flat space of schedules does not show. The last are any responses sampled apart."""
    if not isinstance(units, SubjectSpace):
        return ()
    schedules = units.schedules
    counts = [plan.counts for plan in schedules.plans]
    apart = schedules.responses if schedules.by_response else ()
    return schedules.time, schedules.shared, counts, apart


def _is_same(one: Space, other: Space) -> bool:
    def facts(space: Space) -> list[Any]:
        texts = {each.text for each in space.constraints.conditions} if space.constraints else ()
        rules = sorted("".join(text.split()) for text in texts)
        table = None if space.table is None else np.unique(space.table, axis=0)
        labels = repr(sorted(space.labels.items()))
        return [space.low, space.high, table, *space.levels, rules, labels]

    return all(np.array_equal(a, b) for a, b in zip(facts(one), facts(other), strict=True))
