"""The list of catalogue models, each with example values and a region."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import pandas as pd

from optdesign.errors import InputError, nearest
from optdesign.symbolic.display import brief_lines
from optdesign.symbolic.model import Model, mark_as_listed

from .ranges import Search

if TYPE_CHECKING:
    from optdesign.problem import Problem

#: A table by name or, where it depends on the model's options, a function that gives one.
Values: TypeAlias = dict[str, Any] | Callable[[Model], dict[str, Any]]
Builder = TypeVar("Builder", bound=Callable[..., Model])


@dataclass(frozen=True)
class _Entry:
    build: Callable[..., Model]
    values: Values | None
    ranges: Values
    is_mixture: bool
    search: Search

    @property
    def field(self) -> str:
        return self.build.__module__.rpartition(".")[2].replace("_", " ")

    def theta(self, model: Model) -> dict[str, float] | None:
        return None if self.values is None else _select(self.values, model, model.parameters)

    def region(self, model: Model) -> dict[str, tuple[float, float]]:
        return _select(self.ranges, model, model.factors)

    def constraints(self, model: Model) -> list[str]:
        return [" + ".join(model.factors) + " == 1"] if self.is_mixture else []


_ENTRIES: dict[str, _Entry] = {}


def _select(values: Values, model: Model, names: Sequence[str]) -> dict[str, Any]:
    table = values(model) if callable(values) else values
    if missing := [name for name in names if name not in table]:
        raise InputError(f"The catalogue has no example value of {missing[0]!r}. Use od.Problem.")
    return {name: table[name] for name in names}


def cube(model: Model) -> dict[str, tuple[float, float]]:
    """The region in which every factor runs from −1 to 1."""
    return dict.fromkeys(model.factors, (-1, 1))


def entry(
    *,
    region: Values,
    theta: Values | None = None,
    mixture: bool = False,
    search: Search | None = None,
) -> Callable[[Builder], Builder]:
    """List a function in the catalogue, under its own name and the field that its file names.

    `theta` is left out where the design does not depend on it. The factors of a `mixture`
    sum to 1. With a `search`, a fit needs no starting values.
    """

    def register(build: Builder) -> Builder:
        @wraps(build)
        def marked(*arguments: Any, **options: Any) -> Model:
            mark_as_listed(model := build(*arguments, **options), build.__name__)
            return model

        listed = cast(Builder, marked) if search else build
        _ENTRIES[build.__name__] = _Entry(listed, theta, region, mixture, search or Search())
        return listed

    return register


def search_of(model: Model) -> Search:
    """Where a fit looks for starting values. It is empty for a model outside the catalogue."""
    listed = _ENTRIES.get(model._declaration.arguments.get("catalogue", ""))
    return Search() if listed is None else listed.search


def example(name: str, **options: Any) -> Problem:
    """Return a catalogue model with its example values and region, ready to solve.

    Parameters
    ----------
    name : str
        The name of a model, as `catalogue` lists it.
    **options
        Passed to the model's function, such as ``degree=3``.

    Returns
    -------
    Problem
        The locally D-optimal design problem. The values illustrate the model: put in your own
        before you plan an experiment.

    Examples
    --------
    >>> from optdesign import models
    >>> best = models.example("michaelis_menten").solve()
    >>> best.design.points["s"].round().tolist()
    [56.0, 200.0]
    """
    from optdesign import Problem, Region

    if not isinstance(name, str) or name not in _ENTRIES:
        raise InputError(
            f"The catalogue has no model {name!r}.{nearest(name, _ENTRIES)} "
            "optdesign.models.catalogue() lists them all."
        )
    listed = _ENTRIES[name]
    known = list(inspect.signature(listed.build).parameters)
    for option in options:
        if option not in known:
            raise InputError(
                f"{name} has no option {option!r}.{nearest(option, known)} "
                f"It takes {', '.join(known) or 'no options'}."
            )
    model = listed.build(**options)
    region = Region(listed.region(model), constraints=listed.constraints(model))
    return Problem(model, region, listed.theta(model))


def catalogue() -> pd.DataFrame:
    """List the models of the catalogue, each with its default options.

    Returns
    -------
    DataFrame
        One row a model, with the text columns ``name``, ``field``, ``formula``, ``theta`` (the
        example values; empty where the design does not depend on them) and ``region``.

    Examples
    --------
    >>> from optdesign import models
    >>> models.catalogue().set_index("name").loc["michaelis_menten"].tolist()
    ['enzyme kinetics', 'rate ~ vmax * s / (km + s)', 'vmax = 75, km = 125', 's in [0, 200]']
    """
    rows = [_describe(name, listed) for name, listed in _ENTRIES.items()]
    return pd.DataFrame(rows, columns=["name", "field", "formula", "theta", "region"])


def _describe(name: str, listed: _Entry) -> tuple[str, ...]:
    model = listed.build()
    formula = "; ".join(brief_lines(str(model)))
    theta = [f"{key} = {value:g}" for key, value in (listed.theta(model) or {}).items()]
    ranges = [f"{key} in [{low:g}, {high:g}]" for key, (low, high) in listed.region(model).items()]
    region = ranges + listed.constraints(model)
    return name, listed.field, formula, ", ".join(theta), ", ".join(region)
