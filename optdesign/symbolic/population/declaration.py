"""A population model: an individual one, and how its subjects vary."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.population.variability import DISTRIBUTIONS, Variability


class PopulationDeclaration(Declaration):
    """`values`, among the arguments, are those that a problem has given the known parameters."""

    def __init__(self, individual: Declaration, arguments: dict[str, Any]) -> None:
        plain = individual.kind in ("mean", "glm", "ode", "function") and individual.family.is_plain
        if not plain or "variance" in individual.arguments:
            raise InputError(
                "A population needs an individual model with normal responses, and without "
                "variance=, sd= or quantification_limit=. Give its error to population()."
            )
        self.kind, self.individual, self.arguments = "population", individual, arguments
        self.levels, self.family, self._linear = individual.levels, individual.family, None
        self.has_formulas = individual.has_formulas
        self.variability = Variability(arguments, individual.parameters, individual.responses)
        if self.variability.starts and not individual.has_formulas:
            raise InputError("occasions= needs a formula or differential equations.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.individual, self.arguments)

    @cached_property
    def key(self) -> str:
        return json.dumps([self.individual.key, self.arguments])

    @property
    def formulas(self) -> Definition:
        return self.individual.formulas

    @property
    def foreign(self) -> list[str]:
        return self.individual.foreign

    @property
    def numeric_categories(self) -> Levels:
        return self.individual.numeric_categories

    @cached_property
    def definition(self) -> Definition:
        individual, estimated = self.individual, self.variability.estimated
        return Definition(individual.responses, individual.factors, estimated, self.family, (), ())

    @cached_property
    def kernel(self) -> Kernel:
        raise InputError(
            "That takes an individual model. A population model serves for designs, predict and "
            "simulate."
        )

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters and variances that are known, and so not estimated."""
        known = self.arguments.get("known", ())
        own = {name: value for name, value in self.variability.values.items() if name in known}
        return own | self.arguments.get("values", {})

    def knowing(self, values: Mapping[str, float]) -> PopulationDeclaration:
        """The same with these values of known parameters."""
        merged = self.arguments.get("values", {}) | dict(values)
        if not merged:
            return self
        return PopulationDeclaration(self.individual, self.arguments | {"values": merged})

    def of_a_subject(self, theta: Any) -> Any:
        """Parameter values with those that are known, and without the variances."""
        if not hasattr(theta, "items"):
            return theta
        values = self.fixed | dict(theta.items())
        return {name: v for name, v in values.items() if name not in self.variability.values}

    def described(self) -> list[str]:
        """Lines on how the subjects vary."""
        variability, arguments = self.variability, self.arguments
        effects = {e.variance: DISTRIBUTIONS[e.distribution] for e in variability.effects}
        values = [
            f"{name} = {value:.6g}" + f" ({effects.get(name)})" * (name in effects)
            for name, value in (variability.values | self.fixed).items()
            if name in variability.values
        ]
        lines = [f"Population: {', '.join(values)}"]
        if variability.starts:
            lines.append(f"Occasions start at: {', '.join(f'{t:g}' for t in variability.starts)}")
        if limits := arguments.get("quantification_limit"):
            lines.append(f"Limit of quantification: {', '.join(map(str, limits))}")
        if rate := arguments.get("dropout"):
            lines.append(f"Dropout: {rate:.6g} per unit of time")
        fixed = {name: f"{name} = {value:.6g}" for name, value in self.fixed.items()}
        known = [fixed.get(name, name) for name in arguments.get("known", ())]
        return lines + [f"Known: {', '.join(known)}"] * bool(known)

    def declaring(self, levels: Levels) -> Declaration:
        return self.of_another(self.individual.declaring(levels))

    def bind(self, levels: Levels) -> Declaration:
        return self.of_another(self.individual.bind(levels))

    def of_another(self, individual: Declaration) -> PopulationDeclaration:
        """The same variation between subjects, for another individual model."""
        return PopulationDeclaration(individual, self.arguments)

    def subject(self, time: str) -> FormulaKernel:
        """The individual model, with a further parameter for each effect of an occasion."""
        individual, variability = self.individual, self.variability
        definition = individual.definition
        if variability.starts:
            definition = _with_occasions(definition, variability, sp.Symbol(time))
        proportional = any("proportional" in kind for _, kind in variability.errors.values())
        if definition.states and proportional:
            definition = replace(definition, in_relative_terms=True)
        plain = definition is individual.definition
        kernel = individual.kernel if plain else individual.variant(definition)
        assert isinstance(kernel, FormulaKernel)
        return kernel


def _with_occasions(
    definition: Definition, variability: Variability, time: sp.Symbol
) -> Definition:
    effects = [effect for effect in variability.effects if effect.occasion is not None]
    names = [f"{effect.variance}[{effect.occasion}]" for effect in effects]
    wider = replace(definition, parameters=(*definition.parameters, *names))
    symbol = dict(zip(wider.parameters, wider.coefficients, strict=True))
    begun = [sp.S.One, *(fn.AtMost(fn.number(s), time) for s in variability.starts[1:]), sp.S.Zero]
    changes: dict[sp.Symbol, sp.Expr] = {}
    for effect, name in zip(effects, names, strict=True):
        own, occasion = symbol[effect.parameter], effect.occasion or 0
        if any(part.has(own) for dose in definition.doses for part in dose.expressions[1:]):
            raise InputError(
                f"{effect.parameter!r} sets the time of a dose, so it cannot vary by occasion."
            )
        shift = symbol[name] * (begun[occasion] - begun[occasion + 1])
        before = changes.get(own, own)
        scaled = before * fn.Exp(shift)
        changes[own] = {
            "normal": before + shift,
            "lognormal": scaled,
            "logit": scaled / (1 - before + scaled),
        }[effect.distribution]
    varied = wider.map(lambda expression: expression.xreplace(changes))
    return replace(varied, initial=tuple(e.xreplace({time: sp.S.Zero}) for e in varied.initial))
