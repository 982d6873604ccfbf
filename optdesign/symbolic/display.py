"""Show a model: as standard SymPy objects, as text, and as the call that declares it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import sympy as sp

from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.primitives import standard
from optdesign.symbolic.declaration import FROM_STRUCTURE, Declaration
from optdesign.symbolic.definition import Definition, symbols
from optdesign.symbolic.dosing import Dose
from optdesign.symbolic.likelihoods.family import LINKS, SETTINGS
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.population.declaration import PopulationDeclaration
from optdesign.symbolic.settings import MU

_MOST_NAMES = 12


def _shown(definition: Definition, expression: sp.Expr) -> sp.Expr:
    """Use SymPy's own functions, and show each state as a function of time."""
    states = {
        sp.Symbol(name): sp.Function(name)(sp.Symbol(definition.time)) for name in definition.states
    }
    return standard(expression).xreplace(states)


def mean(definition: Definition) -> sp.Expr | sp.ImmutableMatrix:
    """Return the mean, or a column of means."""
    means = [_shown(definition, each) for each in definition.means]
    return means[0] if len(means) == 1 else sp.ImmutableMatrix(means)


def parameter_slopes(definition: Definition, expression: sp.Expr) -> sp.Matrix:
    """Differentiate in each parameter, leaving the sensitivities of states as derivatives."""
    return sp.Matrix(
        [
            _shown(definition, derivative(expression, parameter))
            + sum(
                _shown(definition, derivative(expression, state))
                * sp.Derivative(_shown(definition, state), parameter)
                for state in symbols(definition.states)
            )
            for parameter in definition.coefficients
        ]
    )


@lru_cache(maxsize=16)
def gradient(definition: Definition) -> sp.ImmutableMatrix:
    """Return a column of derivatives for each response."""
    columns = [parameter_slopes(definition, each) for each in definition.means]
    return sp.Matrix.hstack(*columns).as_immutable()


@lru_cache(maxsize=16)
def information(definition: Definition) -> sp.ImmutableMatrix:
    """Return the sum over the responses of (μ′² / V) ∇η ∇ηᵀ, for the linear predictor η."""
    if isinstance(likelihood := definition.family.likelihood, VectorLikelihood):
        total = sp.zeros(len(definition.parameters))
        for values in definition.values():
            root = sp.Matrix(likelihood.root(values)).applyfunc(partial(_shown, definition))
            columns = [parameter_slopes(definition, value) for value in values[: root.cols]]
            slopes = sp.Matrix.hstack(*columns)
            total += slopes * (root.T * root) * slopes.T
        return total.as_immutable()
    eta = sp.Dummy()
    mu = LINKS[definition.family.link](eta)
    variance = sp.Mul(*likelihood.variance_terms(mu, 1 - mu))
    weight = standard(derivative(mu, eta) ** 2 / variance)
    if definition.family.link == "logit":
        weight = sp.factor(weight)
    total = sp.zeros(len(definition.parameters))
    for predictor, known in zip(definition.predictors, definition.variances, strict=True):
        scale = weight / _shown(definition, known.xreplace({MU: mu}))
        slopes = parameter_slopes(definition, predictor)
        total += slopes * scale.xreplace({eta: _shown(definition, predictor)}) * slopes.T
    return total.as_immutable()


def describe(declaration: Declaration) -> str:
    """Return the formulas, and beneath them the names, the family and what else was declared."""
    arguments, family = declaration.arguments, declaration.family
    if isinstance(declaration, PopulationDeclaration):
        return "\n".join([describe(declaration.individual), *declaration.described()])
    if declaration.kind == "several":
        return "\n".join(
            f"{name}: {line}"
            for name, model in arguments["models"].items()
            for line in brief_lines(str(model))
        )
    lines = [
        f"d{state}/d{arguments['time']} = {rate},  {state}(0) = {arguments['initial'][state]}"
        for state, rate in arguments.get("states", {}).items()
    ]
    lines += [f"Dose: {Dose(**dose)}" for dose in arguments.get("doses", ())]
    if declaration.kind == "kernel":
        return f"{declaration.foreign[0]}\n{_roles(declaration)}"
    if declaration.has_formulas:
        texts = arguments.get("mean") or arguments.get("observe") or [arguments["formula"]]
    else:
        texts = declaration.foreign[:1] * len(declaration.definition.predictors)
    for response, text in zip(left_sides(declaration, len(texts)), texts, strict=True):
        right = " ".join(text.split("~", 1)[-1].split())
        lines.append(f"observed: {right}" if right == response else f"{response} ~ {right}")
    lines.append(_roles(declaration))
    details = [f"Family: {family.name}"]
    if family.link != "identity":
        details.append(f"link: {family.link}")
    if family.dispersion is not None:
        details.append(f"dispersion: {family.dispersion:g}")
    lines.append(", ".join(details))
    if (coded := arguments.get("coded")) is True:
        lines.append("Coded: each numeric factor enters on -1 to 1 across the region")
    elif coded:
        ranges = ", ".join(f"{name} from {a:.10g} to {b:.10g}" for name, (a, b) in coded.items())
        lines.append(f"Coded to -1 and 1: {ranges}")
    if "variance" in arguments:
        lines.append(f"Variance function: {'; '.join(arguments['variance'])}")
    labels = ("Standard deviation", "Censored at", "Limit of quantification")
    for key, label in zip(SETTINGS, labels, strict=True):
        if key in arguments:
            lines.append(f"{label}: {(' to ' if key == 'censor' else '; ').join(arguments[key])}")
    if constants := arguments.get("constants"):
        lines.append(f"Constants: {', '.join(f'{k} = {v:.10g}' for k, v in constants.items())}")
    return "\n".join(lines)


def brief_lines(description: str) -> list[str]:
    """The lines of a description, without the list of names and without the default family."""
    lines = description.splitlines()
    return [line for line in lines if not line.startswith("with ") and line != "Family: gaussian"]


def left_sides(model: Declaration | Definition, count: int) -> Sequence[str]:
    """What each of the `count` formulas gives: a response, or a value of its distribution."""
    likelihood = model.family.likelihood
    if isinstance(likelihood, VectorLikelihood):
        return likelihood.meanings(count, model.responses[0]) or model.responses
    return model.responses


def _roles(declaration: Declaration) -> str:
    """Name the factors and the parameters; no label, since a summary has its own for both."""
    parameters = "parameters that the region's levels will settle"
    if declaration.is_defined:
        parameters = _some("parameter", declaration.definition.parameters)
    return f"with {_some('factor', declaration.factors)} and {parameters}"


def _some(role: str, names: tuple[str, ...]) -> str:
    if len(names) > _MOST_NAMES:
        return f"{len(names)} {role}s {', '.join(names[:3])}, ..., {names[-1]}"
    return f"{role}{'s' * (len(names) > 1)} {', '.join(names)}"


def call(declaration: Declaration, foreign: Callable[[Any], str] = repr) -> str:
    """Return the call that declares the model, without the arguments left at their defaults."""
    if isinstance(declaration, PopulationDeclaration):
        given = [f"{k}={_literal(v)}" for k, v in declaration.arguments.items() if k != "values"]
        return f"{call(declaration.individual, foreign)}.population({', '.join(given)})"
    if declaration.kind == "several":
        return f"<the models {', '.join(declaration.arguments['models'])}>"
    formulas = ("mean", "observe", "variance", *SETTINGS)
    arguments: dict[str, Any] = {
        key: value[0] if key in formulas and len(value) == 1 else value
        for key, value in declaration.arguments.items()
        if value != {} and key not in ("dialect", "order", "catalogue", *FROM_STRUCTURE)
    }
    if arguments["family"] == "gaussian":
        del arguments["family"]
    if arguments["link"] == "identity" and (declaration.kind != "glm" or "family" not in arguments):
        del arguments["link"]
    if declaration.kind == "kernel":
        return f"model_from({foreign(arguments['kernel'])})"
    spelt = {
        key: _literal(value) if isinstance(value, str | float | list | dict) else foreign(value)
        for key, value in arguments.items()
    }
    first = [spelt.pop(key) for key in ("mean", "formula", "function") if key in spelt]
    rest = [f"{key}={text}" for key, text in spelt.items()]
    method = "" if declaration.kind == "mean" else f".{declaration.kind}"
    return f"Model{method}({', '.join(first + rest)})"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, str) and '"' not in value:
        return f'"{repr(value)[1:-1]}"'
    return repr(value)
