"""The models of a problem one by one, as fits and simulations take them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.runs import Runs
from optdesign.errors import InputError
from optdesign.problem import Problem
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.structure.kinds import Kind, as_kind


def members_of(problem: Problem) -> dict[str, Problem]:
    """The problem of each model by name. A lone model has the empty name."""
    if not isinstance(problem.criterion, Across):
        return {"": problem}
    return {
        joined_name(each.name, inner): member
        for each in problem.criterion.candidates
        for inner, member in members_of(each.problem).items()
    }


def joined_name(outer: str, inner: str) -> str:
    """Such as "emax: ed50"; a lone model has no name."""
    return ": ".join(filter(None, (outer, inner)))


def kind_of(problem: Problem) -> Kind | None:
    """The structure of a problem, if it has one."""
    return None if problem.structure is None else as_kind(problem.structure)


def guess_of(problem: Problem) -> Array | None:
    """The central values of a problem of one model, if it has any."""
    return None if problem.theta is None else compiled_of(problem).models.central


def runs_like(problem: Problem) -> Runs:
    """The one model of a problem, bound to the levels of its region, at no points yet."""
    labels = compiled_of(problem).models.single.single_runs.labels
    return Runs(problem.model, np.empty((0, len(problem.model.factors))), np.empty(0), labels)


def own_part(given: Any, name: str, members: Mapping[str, Problem]) -> Any:
    """Of values by parameter, those of one of several models: "ed50" serves all that have one."""
    if not name or not isinstance(given, Mapping):
        return given
    every = {
        key
        for n, each in members.items()
        for p in each.model.parameters
        for key in (p, f"{n}: {p}")
    }
    for key in given.keys() - every:
        raise InputError(f"{key!r} is a parameter of none of the models {', '.join(members)}.")
    own = members[name].model.parameters
    return {p: given[key] for p in own for key in (p, f"{name}: {p}") if key in given}
