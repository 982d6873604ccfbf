"""The model of a problem that has several: their names side by side, and no numbers of its own."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

from optdesign.errors import InputError
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.model import Model, model_of, numeric_categories

_ONE_AT_A_TIME = "This stands for several models. Use that of one of the problems."


class SeveralDeclaration(Declaration):
    """Each parameter goes by the name of its model and its own."""

    has_formulas = False

    @property
    def foreign(self) -> list[str]:
        return [part for m in self.arguments["models"].values() for part in m._declaration.foreign]

    @property
    def formulas(self) -> Definition:
        raise InputError(_ONE_AT_A_TIME)

    @cached_property
    def kernel(self) -> Kernel:
        raise InputError(_ONE_AT_A_TIME)

    @cached_property
    def definition(self) -> Definition:
        models = self.arguments["models"]
        first = next(iter(models.values()))
        names = tuple(f"{name}: {p}" for name, model in models.items() for p in model.parameters)
        return Definition(first.responses, first.factors, names, self.family, (), ())

    @property
    def numeric_categories(self) -> Levels:
        models = self.arguments["models"].values()
        return {name: some for m in models for name, some in numeric_categories(m).items()}


def several(models: Mapping[str, Model]) -> Model:
    """Join models that have the same factors, by name."""
    arguments = {"models": dict(models), "family": "gaussian", "link": "identity"}
    return model_of(SeveralDeclaration("several", arguments))
