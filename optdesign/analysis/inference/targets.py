"""What a fit or a simulation reports on: the parameters, and functions of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.runs import Runs
from optdesign.criteria import ED, TD, C, Ds, L
from optdesign.criteria.base import Criterion
from optdesign.criteria.functions import Function, label
from optdesign.errors import InputError
from optdesign.problem import Problem
from optdesign.region import Levels, Region
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.symbolic import Model, compile_functions
from optdesign.symbolic.model import numeric_categories
from optdesign.symbolic.targets import Functions

Target = Function | Callable[[Array], tuple[Array, Array]]
"""Text, coefficients, or a function from θ (s, p) to values and gradients."""


def targets_of(compiled: CompiledProblem, model: Model) -> dict[str, Target]:
    """Return, by name, the criterion's targets that are not just a parameter."""

    def is_parameter(function: Function) -> bool:
        if isinstance(function, str):
            return function.strip().strip("`") in model.parameters
        return [value for value in function if value] == [1]

    aims = (aim for leaf in compiled.models.leaves() for aim in _aims(leaf))
    named: dict[str, Target] = {_row(each): each for each in aims if not is_parameter(each)}
    return named | dict(compiled.models.criterion.doses)


def _row(function: Function) -> str:
    """The name of a target's row, by which programs look it up."""
    return function if isinstance(function, str) else label(function).replace(" * theta", "·θ")


def _aims(criterion: Criterion) -> Iterator[Function]:
    if isinstance(criterion, C):
        yield criterion.target
    elif isinstance(criterion, L | Ds):
        yield from criterion.targets


def named_targets(given: Any, runs: Runs, theta: Array, region: Region | None) -> dict[str, Target]:
    """Check a user's targets. A dose is sought in the `region`, or else among the runs."""
    listed = given if isinstance(given, Mapping | list | tuple) else [given]
    named: dict[str, Target] = {}
    pairs = listed.items() if isinstance(listed, Mapping) else ((None, each) for each in listed)
    for name, each in pairs:
        each = each.target if isinstance(each, C) else each
        if isinstance(each, ED | TD):
            named[name or each.label] = dose_of(each, runs, theta, region)
        elif isinstance(each, str):
            named[name or each] = each
        else:
            raise InputError(
                "A target is a function of the parameters, such as 'a / b', or od.criteria.ED or "
                f"TD; got {each!r:.60}."
            )
    if not named:
        raise InputError("Give at least one target, or leave targets out for the parameters.")
    return named


def dose_of(criterion: ED | TD, runs: Runs, theta: Array, region: Region | None) -> Target:
    """A target dose as a function of the parameters."""
    model, categories = runs.model, {**numeric_categories(runs.model), **runs.labels}
    extents: dict[str, Any] = {}
    for name, column in zip(model.factors, runs.x.T, strict=True):
        span = (column.min(), column.max()) if np.ptp(column) else column[0]
        extents[name] = Levels(categories[name]) if name in categories else span
    values = dict(zip(model.parameters, theta.tolist(), strict=True))
    # No design need estimate anything here, so the criterion is one that every model can meet.
    problem = Problem(model, region or extents, values, prior_information=dict.fromkeys(values, 1))
    return criterion.prepare(compiled_of(problem).models.single).doses[0][1]


def evaluated(targets: Iterable[Target], model: Model, theta: Array) -> tuple[Array, Array]:
    """The values (q,) and the gradients (p, q) at one θ; NaN where a target is undefined."""
    found = [_evaluated(target, model, theta[None]) for target in targets]
    values = np.array([value.item() for value, _ in found])
    gradients = np.reshape([gradient.ravel() for _, gradient in found], (-1, len(theta))).T
    undefined = np.where(np.isfinite(values), 0, np.nan)
    return values + undefined, gradients + undefined


@lru_cache(maxsize=64)
def _compiled(text: str, model: Model) -> Functions:
    return compile_functions([text], model)


def _evaluated(target: Target, model: Model, theta: Array) -> tuple[Array, Array]:
    if isinstance(target, str):
        return _compiled(target, model)(theta)
    if callable(target):
        return target(np.nan_to_num(theta, nan=1))
    return theta @ np.array(target)[:, None], np.array(target)[:, None]


def delta_method(
    targets: Iterable[Target], model: Model, theta: Array, roots: Array
) -> tuple[Array, Array]:
    """Return the values and standard errors (s, p + q) of the parameters and then the targets.

    `roots` (s, p, p) are roots of the covariances of `theta` (s, p). What is undefined is NaN.
    """
    values, errors = [theta], [np.linalg.norm(roots, axis=2)]
    for target in targets:
        value, gradient = _evaluated(target, model, theta)
        defined = np.isfinite(value) & np.isfinite(theta).all(1, keepdims=True)
        values.append(np.where(defined, value, np.nan))
        errors.append(np.linalg.norm(gradient.swapaxes(-1, -2) @ roots, axis=2))
    return np.hstack(values), np.hstack(errors)
