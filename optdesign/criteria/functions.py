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
from optdesign.intervals.interval import Interval
from optdesign.intervals.taylor import Enclosure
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


class Gradients:
    """Maps θ (s, p) to the gradients (s, p, q) of some functions."""

    def __init__(self, functions: Sequence[Function], model: Model) -> None:
        size = len(model.parameters)
        self._fixed = fixed = np.zeros((size, len(functions)))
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
        self._columns = list(texts)
        self._compiled = compile_functions(list(texts.values()), model) if texts else None
        self.varies: Mask = np.array(self._compiled.needs if self._compiled else [False] * size)
        """The parameters on which the gradients depend."""

    def __call__(self, theta: Array) -> Array:
        result = np.repeat(self._fixed[None], len(theta), axis=0)
        if self._compiled is not None:
            values, slopes = self._compiled(theta)
            result[..., self._columns] = np.where(np.isfinite(values)[:, None], slopes, np.nan)
        return result

    def enclose(self, theta: Sequence[Enclosure]) -> list[Enclosure]:
        """The entries over cells of θ, a parameter after another."""
        slopes = iter(self._compiled.enclose(theta) if self._compiled else ())
        return [
            next(slopes) if column in self._columns else Interval(value)
            for (_, column), value in np.ndenumerate(self._fixed)
        ]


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
