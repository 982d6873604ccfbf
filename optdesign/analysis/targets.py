"""What a simulation reports on: the parameters, and the functions that a criterion aims at."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria import C, Ds, L
from optdesign.criteria.base import Criterion
from optdesign.criteria.functions import Function, label
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic import Model, compile_functions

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


def gradients_of(targets: Iterable[Target], model: Model, theta: Array) -> Array:
    """Those (p, p + q) of the parameters and then the targets, at one θ."""
    slopes = [_evaluated(target, model, theta[None])[1].reshape(-1, 1) for target in targets]
    return np.hstack([np.eye(len(theta)), *slopes])


def _evaluated(target: Target, model: Model, theta: Array) -> tuple[Array, Array]:
    if isinstance(target, str):
        return compile_functions([target], model)(theta)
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
