"""Save a model as plain data or as Python, and read the data back."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

from optdesign.errors import InputError
from optdesign.symbolic import checks, display
from optdesign.symbolic.declaration import FROM_STRUCTURE, Declaration
from optdesign.symbolic.definition import is_first_dialect
from optdesign.symbolic.levels import read_levels
from optdesign.symbolic.model import (
    Model,
    bind,
    individual_of,
    mark_as_listed,
    model_of,
    population_of,
    with_factor,
    with_opt_out,
    with_start,
)

_CONSTRUCTORS: dict[str, Callable[..., Model]] = {"mean": Model, "glm": Model.glm, "ode": Model.ode}


def to_spec(model: Model) -> dict[str, Any]:
    """Return the declaration and any levels bound to it: JSON data, but for foreign parts."""
    if population := population_of(model):
        varying = {key: v for key, v in population.arguments.items() if key != "values"}
        return to_spec(individual_of(model)) | {"population": copy.deepcopy(varying)}
    declaration = model._declaration
    spec: dict[str, Any] = {"kind": declaration.kind}
    for key, value in declaration.arguments.items():
        is_data = isinstance(value, dict | list) and key != "models"
        spec[key] = copy.deepcopy(value) if is_data else value
    if declaration.levels:
        spec["region_levels"] = {name: list(values) for name, values in declaration.levels.items()}
    return spec


def from_spec(spec: Any) -> Model:
    """Declare the model that `to_spec` described."""
    kind = spec.get("kind") if isinstance(spec, dict) else None
    if not isinstance(kind, str) or kind not in _CONSTRUCTORS:
        raise InputError("The saved model is damaged: its kind must be 'mean', 'glm' or 'ode'.")
    if "population" in spec:
        individual = from_spec({key: value for key, value in spec.items() if key != "population"})
        return as_population(individual, spec["population"])
    derived = ("kind", "region_levels", "dialect", "catalogue", *FROM_STRUCTURE)
    arguments = {key: value for key, value in spec.items() if key not in derived}
    try:
        given = inspect.signature(_CONSTRUCTORS[kind]).bind(**arguments)
    except TypeError as error:
        raise InputError(f"The saved model is damaged: {error}.") from None
    if is_first_dialect(spec):
        given.apply_defaults()
        model = model_of(Declaration.read(kind, given.arguments | {"dialect": 1}))
    else:
        model = _CONSTRUCTORS[kind](**arguments)
    if isinstance(listed := spec.get("catalogue"), str):
        mark_as_listed(model, listed)
    for name in spec.get("unused", ()):
        model = with_factor(model, name)
    model = with_opt_out(model, spec.get("opt_out", False))
    model = with_start(model, *spec["start"]) if "start" in spec else model
    levels = read_levels(spec.get("region_levels"), "region_levels")
    return bind(model, levels) if levels else model


def as_population(model: Model, data: Any) -> Model:
    """Call `Model.population` with the keys of a file."""
    keys = list(inspect.signature(model.population).parameters)
    if not isinstance(data, dict) or "error" not in data:
        raise InputError("A population is a table with the keys random and error.")
    checks.only_known(data, keys, "the population", f"Its keys are {', '.join(keys)}.")
    arguments: dict[str, Any] = {"random": {}, **data}
    return model.population(**arguments)


def to_code(model: Model) -> str:
    """Return the call that declares `model`, after ``import optdesign as od``.

    Three dots stand for each foreign part.
    """
    call = display.call(model._declaration, lambda _: "...")
    return f"od.{call}" if model._declaration.kind != "kernel" else "..."
