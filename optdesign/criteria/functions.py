"""Functions of the parameters that a criterion aims at, given as text or as coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import as_column, is_number
from optdesign.errors import InputError, UnknownName
from optdesign.information.whitened_model import WhitenedModel
from optdesign.symbolic import Model, compile_functions

Function: TypeAlias = str | tuple[float, ...]


def as_function(value: Any) -> Function:
    """Check one function: text, a SymPy expression or a vector of coefficients."""
    if isinstance(value, str | sympy.Expr):
        return str(value)
    if not isinstance(value, Iterable) or not all(map(is_number, value)):
        raise InputError(
            "A target is a function of the parameters, such as 'a + log(19)/b', or a list with a "
            f"coefficient for each parameter; got {value!r}. C takes one target; L and Ds a list."
        )
    return tuple(as_column(value, "The list of coefficients").tolist())


def as_functions(values: Any) -> tuple[Function, ...]:
    """Check a list of functions; a single text stands for a list of one."""
    values = [values] if isinstance(values, str | sympy.Expr) else values
    if not isinstance(values, Iterable) or not (functions := tuple(map(as_function, values))):
        raise InputError("Give a list of one or more parameters, or functions of them.")
    return functions


def label(function: Function) -> str:
    """Write a function for a reader."""
    if isinstance(function, str):
        return function
    return "(" + ", ".join(f"{value:g}" for value in function) + ") * theta"


def compile_gradients(
    functions: Sequence[Function], model: Model
) -> tuple[Callable[[Array], Array], Mask]:
    """Return a map from θ (s, p) to gradients (s, p, q), and the parameters that they vary with."""
    size = len(model.parameters)
    fixed = np.zeros((size, len(functions)))
    texts = {}
    for column, function in enumerate(functions):
        if function in model.parameters:
            fixed[model.parameters.index(str(function)), column] = 1
        elif isinstance(function, str):
            texts[column] = function
        elif len(function) == size:
            fixed[:, column] = function
        else:
            raise UnknownName(
                f"The target has {len(function)} coefficients, but the model has {size} "
                f"parameters. Give one for each of {', '.join(model.parameters)}."
            )
    compiled = compile_functions(list(texts.values()), model) if texts else None

    def gradients(theta: Array) -> Array:
        result = np.repeat(fixed[None], len(theta), axis=0)
        if compiled is not None:
            values, slopes = compiled(theta)
            result[..., list(texts)] = np.where(np.isfinite(values)[:, None], slopes, np.nan)
        return result

    return gradients, np.array(compiled.needs if compiled else [False] * size)


def whitened_gradients(
    whitened: WhitenedModel, gradients: Callable[[Array], Array], functions: Sequence[Function]
) -> Array:
    """The whitened gradients (·, ·, p, q); any that is undefined or zero is refused."""
    theta = whitened.theta.reshape(-1, whitened.size)
    values = gradients(theta)
    for bad, fault in (
        (~np.isfinite(values).all(1), "is undefined"),
        (~values.any(1), "does not depend on the parameters"),
    ):
        if bad.any():
            scenario, column = np.argwhere(bad)[0]
            raise InputError(
                f"The target {label(functions[column])} {fault}"
                f"{whitened.on_region.at(theta[scenario])}. Change it or the parameter values."
            )
    return whitened.targets(values.reshape(*whitened.theta.shape, -1))
