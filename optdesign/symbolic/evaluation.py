"""A model's values at a user's own points: as a table, or as a NumPy function."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import as_column, as_columns, check_names, holds_truths, is_number
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.symbolic.aliases import meanings
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.levels import is_text

_OUTPUTS = ("mean", "gradient", "information")
_CALIBRATED_ROWS = 5


def predict(declaration: Declaration, points: Any, theta: Any) -> pd.Series | pd.DataFrame:
    """See `Model.predict`."""
    table = as_pandas(points)
    as_columns(table, "the points", declaration.factors)
    columns = {name: _shaped(table[name], name).ravel() for name in declaration.factors}
    ordered = {
        name: table[name].dtype.categories.tolist()
        for name in columns
        if isinstance(getattr(table[name], "dtype", None), pd.CategoricalDtype)
        and name not in declaration.levels
    }
    bound, x = _bound(declaration.declaring(ordered), columns)
    values = _by_name(bound, theta)
    if wrong := [name for name, value in values.items() if not is_number(value)]:
        raise InputError(f"{wrong[0]!r} in theta must be one number. For many, use model.lambdify.")
    with np.errstate(all="ignore"):
        mean = bound.kernel.mean(x, np.array([list(values.values())], dtype=float))[0]
    index = table.index if isinstance(table, pd.DataFrame) else None
    frame = pd.DataFrame(mean, index, list(bound.definition.outputs))
    return frame if frame.shape[1] > 1 else frame.iloc[:, 0]


class NumericalFunction:
    """See `Model.lambdify`."""

    def __init__(self, declaration: Declaration, what: str) -> None:
        if what not in _OUTPUTS:
            raise InputError(
                f"Cannot lambdify {what!r}.{nearest(what, _OUTPUTS)} Choose from "
                f"{', '.join(_OUTPUTS)}."
            )
        self._declaration, self._what = declaration, what

    def __repr__(self) -> str:
        declaration = self._declaration
        parameters = declaration.parameters if declaration.is_defined else ["..."]
        return f"<{self._what}({', '.join([*declaration.factors, *parameters])})>"

    def __call__(self, /, *values: Any, **named: Any) -> Any:
        names = self._declaration.factors
        factors = dict(zip(names, values, strict=False))
        factors |= {name: named.pop(name) for name in names[len(values) :] if name in named}
        check_names(factors, names, "the call", "factor")
        arrays = {name: _shaped(factors[name], name) for name in names}
        flat = {name: array.ravel() for name, array in arrays.items()}
        declaration = self._declaration.bind(_levels(self._declaration, flat))
        parameters = self._parameters(declaration, values[len(names) :], named)
        try:
            whole = np.broadcast_arrays(*arrays.values(), *parameters)
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in (*arrays.values(), *parameters))
            raise InputError(f"The arguments do not broadcast together: {shapes}.") from None
        columns = [each.ravel() for each in whole]
        bound, x = _bound(self._declaration, dict(zip(names, columns, strict=False)))
        theta = np.column_stack(columns[len(names) :])
        found = self._evaluate(bound, x, theta)
        return found.reshape(whole[0].shape + found.shape[1:])[()]

    @staticmethod
    def _parameters(declaration: Declaration, values: tuple, named: dict[str, Any]) -> list[Array]:
        names = declaration.parameters
        if isinstance(named.get("theta"), Mapping | pd.Series):
            named = dict(named.pop("theta").items()) | named
        if len(values) > len(names) or named.keys() & names[: len(values)]:
            raise InputError(f"Give each parameter once. They are {', '.join(names)}.")
        by_name = names[len(values) :]
        if missing := [n for n in by_name if n in declaration.factors and n not in named]:
            raise InputError(
                f"{missing[0]!r} names a factor and its coefficient. Give the coefficients by "
                "position, or as theta={...}."
            )
        given = _by_name(declaration, dict(zip(names, values, strict=False)) | named, "the call")
        arrays = [_shaped(value, name) for name, value in given.items()]
        if text := [name for name, each in zip(names, arrays, strict=True) if each.dtype == object]:
            raise InputError(f"The parameter {text[0]!r} holds text. Give numbers.")
        return [each.astype(float) for each in arrays]

    @np.errstate(all="ignore")
    def _evaluate(self, bound: Declaration, x: Array, theta: Array) -> Array:
        """One value for each pair of a row of `x` and a row of `theta`."""
        kernel = bound.kernel
        if self._what != "mean" and len(x):
            kernel.calibrate(x, theta[:: 1 + len(theta) // _CALIBRATED_ROWS])
        shared = (theta == theta[:1]).all() and len(theta)
        found = getattr(kernel, self._what)(*((x, theta[:1]) if shared else (x[:, None], theta)))
        found = found.reshape(len(x), *found.shape[2:])
        if self._what == "information":
            return found.swapaxes(1, 2) @ found
        found = np.moveaxis(found, 1, -1)
        return found if len(bound.definition.outputs) > 1 else found[..., 0]


def _shaped(values: Any, name: str) -> Any:
    """An array of the same shape, of floats, of truths or of text."""
    array = np.asarray(as_pandas(values))
    if array.dtype.kind in "fiu":
        return array.astype(float)
    if array.dtype.kind == "b" or holds_truths(array.ravel()):
        return array.astype(bool)
    return as_column(array.ravel(), f"The values of {name!r}").reshape(array.shape)


def _by_name(declaration: Declaration, theta: Any, what: str = "theta") -> dict[str, Any]:
    """The values of the parameters, in the model's order."""
    parameters = declaration.parameters
    if not isinstance(theta, Mapping | pd.Series):
        raise InputError(f"theta must be a dict with a value for {', '.join(parameters)}.")
    meant = meanings(theta.keys(), parameters)
    values = {meant.get(name, name): value for name, value in theta.items()}
    try:
        check_names(values, parameters, what, "parameter")
    except UnknownName as error:
        declared = declaration.arguments.get("levels", {})
        if declaration.kind != "glm" or declaration.levels.keys() <= declared.keys():
            raise
        raise UnknownName(
            f"{error} They follow from the levels that occur here. If there are others, declare "
            "them with levels= in Model.glm, or use problem.model."
        ) from None
    return {name: values[name] for name in parameters}


def _levels(declaration: Declaration, columns: Mapping[str, Any]) -> dict[str, Any]:
    """For each factor, the levels that the declaration knows, or else those in its column."""
    known = {**declaration.arguments.get("levels", {}), **declaration.levels}
    levels: dict[str, Any] = {}
    for name, column in columns.items():
        if name in known:
            levels[name] = list(known[name])
            if strange := [value for value in pd.unique(column) if value not in levels[name]]:
                raise InputError(
                    f"{strange[0]} is not a level of {name!r}. Its levels are "
                    f"{', '.join(map(str, levels[name]))}."
                )
        elif column.dtype == bool:
            levels[name] = [False, True]
        else:
            # A formula may name levels that the points do not hold.
            is_compared = column.dtype == object and declaration.kind != "glm"
            compared = declaration.definition.labels if is_compared else []
            levels[name] = sorted({*pd.unique(column).tolist(), *compared})
    return levels


def _bound(declaration: Declaration, columns: Mapping[str, Any]) -> tuple[Declaration, Array]:
    """The declaration for these points, and the points with each named level as its index."""
    levels = _levels(declaration, columns)
    bound = declaration.bind(levels)
    x = [
        pd.Index(levels[name]).get_indexer(column) if is_text(levels[name]) else column
        for name, column in columns.items()
    ]
    return bound, np.column_stack(x).astype(float)
