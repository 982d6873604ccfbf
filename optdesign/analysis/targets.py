"""What a simulation reports on: the parameters, and the functions that a criterion aims at."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria import C, Compound, Constrained, Ds, L
from optdesign.criteria.base import Criterion
from optdesign.criteria.functions import Function, label
from optdesign.symbolic import Model, compile_functions


def targets_of(criterion: Criterion, model: Model) -> dict[str, Function]:
    """Return, by name, the criterion's targets that are not just a parameter."""

    def is_parameter(function: Function) -> bool:
        if isinstance(function, str):
            return function.strip().strip("`") in model.parameters
        return [value for value in function if value] == [1]

    return {_row(each): each for each in _aims(criterion) if not is_parameter(each)}


def _row(function: Function) -> str:
    """The name of a target's row, by which programs look it up."""
    return function if isinstance(function, str) else label(function).replace(" * theta", "·θ")


def _aims(criterion: Criterion) -> Iterator[Function]:
    if isinstance(criterion, Constrained):
        for part in (criterion.criterion, *(each for each, _ in criterion.efficiencies)):
            yield from _aims(part)
    if isinstance(criterion, Compound):
        for _, part in criterion.parts:
            yield from _aims(part)
    elif isinstance(criterion, C):
        yield criterion.target
    elif isinstance(criterion, L | Ds):
        yield from criterion.targets


def delta_method(
    targets: Sequence[Function], model: Model, theta: Array, roots: Array
) -> tuple[Array, Array]:
    """Return the values and standard errors (s, p + q) of the parameters and then the targets.

    `roots` (s, p, p) are roots of the covariances of `theta` (s, p). What is undefined is NaN.
    """
    values, errors = [theta], [np.linalg.norm(roots, axis=2)]
    for target in targets:
        if isinstance(target, str):
            value, gradient = compile_functions([target], model)(theta)
        else:
            gradient = np.array(target)[:, None]
            value = theta @ gradient
        defined = np.isfinite(value) & np.isfinite(theta).all(1, keepdims=True)
        values.append(np.where(defined, value, np.nan))
        errors.append(np.linalg.norm(gradient.swapaxes(-1, -2) @ roots, axis=2))
    return np.hstack(values), np.hstack(errors)
