"""Several problems as the criterion of one: what `Problem.average` and `Problem.maximin` make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from optdesign._util.columns import is_finite_number
from optdesign.criteria.base import Criterion
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.space import Space
from optdesign.search.several.models import Blending
from optdesign.solve.compiled import compiled_of, is_problem
from optdesign.solve.several import Several, blend_of
from optdesign.symbolic import Model
from optdesign.symbolic.model import in_order, population_of
from optdesign.symbolic.several import several
from optdesign.uncertainty.base import Known

if TYPE_CHECKING:
    from optdesign.problem import Problem

MOST_MODELS = 200


class Candidate(NamedTuple):
    """One of the problems; under maximin its weight is 1."""

    name: str
    weight: float
    problem: Problem


class OfEach(Known):
    """Stands for the uncertainty of a problem whose models each have their own."""

    stance = "The true model is not known, so a design is judged under each of several."

    def describe(self) -> tuple[str, str]:
        return "", "those of each model"


@dataclass(frozen=True, eq=False)
class Across(Criterion):
    """The mean over the `candidates`, or with `maximin` the worst."""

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
            raise InputError(
                f"Give up to {MOST_MODELS} problems as in {form}, or as a dict with a name for "
                "each." + " Give all of them a weight of at least 0, or none." * (not maximin)
            )
        if not isinstance(standardize, bool | np.bool_):
            raise InputError(f"standardize is True or False; got {standardize!r}.")
        candidates = [
            Candidate(str(name), float(weight), problem)
            for name, (weight, problem) in zip(named, pairs, strict=True)
        ]
        if not any(each.weight for each in candidates):
            raise InputError("Give at least one of the problems a positive weight.")
        for each in candidates:
            _check(each, candidates[0])
        return Across(tuple(candidates), maximin, bool(standardize))

    @property
    def model(self) -> Model:
        """The models, side by side."""
        return several({each.name: each.problem.model for each in self.candidates})

    def compile(self, factors: Sequence[str], existing: Design | None) -> Several:
        """Put each problem in the same coordinates, with the same existing runs."""
        problems = {each.name: each.problem for each in self.candidates}
        for name, problem in problems.items():
            if existing is not None or problem.model.factors != tuple(factors):
                model = problem.model
                if not isinstance(problem.criterion, Across):
                    model = in_order(model, factors)
                elif model.factors != tuple(factors):
                    raise InputError(f"List the factors of {name} as {', '.join(factors)}.")
                problems[name] = problem._replace(model=model, existing=existing)
        members = {name: compiled_of(problem) for name, problem in problems.items()}
        (first, one), *others = ((name, each.on_region.space) for name, each in members.items())
        for name, space in others:
            if not _is_same(space, one):
                raise InputError(
                    f"The region of {name} differs from that of {first}. Give all the problems the "
                    "same one, with its levels in the same order."
                )
        weights = {place: each.weight for place, each in enumerate(self.candidates) if each.weight}
        how: Blending | None = "least" if self.maximin else "mean" if self.standardize else None
        blend = blend_of([*members.values()], weights, how)
        return Several.of(self.model, members, blend, self, OfEach(None))

    def prepare(self, on_region: ModelOnRegion) -> NoReturn:
        raise InputError("Several problems are no criterion. Use od.Problem.average or maximin.")

    def describe(self) -> tuple[str, str, str]:
        chosen = [compiled_of(each.problem).chosen for each in self.candidates]
        names, _, purposes = (
            list(dict.fromkeys(part)) for part in zip(*(c.describe() for c in chosen), strict=True)
        )
        name, aim = "/".join(names), purposes[0] if len(purposes) == 1 else "meet each model's aim"
        if self.maximin:
            loss = "-log of the least efficiency over the models"
            return f"maximin {name}", loss, f"{aim}, under the model that the design serves worst"
        loss = "weighted mean of -log efficiency over the models"
        if not self.standardize:
            loss = (
                "-log of the weighted sum of T"
                if name.endswith("T") and len(names) == 1
                else "weighted sum of the losses"
            )
        return f"average {name}", loss, f"{aim}, on average over the models"


def _is_weighted(pair: Any) -> bool:
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    return is_pair and is_finite_number(pair[0]) and pair[0] >= 0 and is_problem(pair[1])


def _check(candidate: Candidate, first: Candidate) -> None:
    problem, compiled = candidate.problem, compiled_of(candidate.problem)
    for given, what, mend in (
        (problem.existing is not None, "existing=", "Give it to average or maximin instead."),
        (problem.allocation, "allocation=", "Give it to average or maximin instead."),
        (population_of(problem.model), "a population model", "Several models cannot take one."),
        (problem.structure is not None, "a structure", "Several models cannot take one."),
        (compiled.criterion.limits, "a Constrained criterion", "Several models cannot take one."),
    ):
        if given:
            raise InputError(f"The problem of {candidate.name} has {what}. {mend}")
    if {*problem.model.factors} != {*first.problem.model.factors}:
        raise InputError(
            f"The factors of {candidate.name} are {', '.join(problem.model.factors)}, and those of "
            f"{first.name} are {', '.join(first.problem.model.factors)}. All must have the same. "
            "A model that ignores a factor z can name it by adding + 0*z, or + offset(0*z) in an "
            "R formula."
        )


def _is_same(one: Space, other: Space) -> bool:
    def facts(space: Space) -> list[Any]:
        texts = {each.text for each in space.constraints.conditions} if space.constraints else ()
        rules = sorted("".join(text.split()) for text in texts)
        table = None if space.table is None else np.unique(space.table, axis=0)
        return [
            space.low,
            space.high,
            table,
            *space.levels,
            rules,
            repr(sorted(space.labels.items())),
        ]

    return all(np.array_equal(a, b) for a, b in zip(facts(one), facts(other), strict=True))
