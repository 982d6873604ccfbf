"""Declarations of the models that have no formulas: a Python function, or a user's own kernel."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic import checks
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.definition import Definition, name_responses, read_variances
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.function import FunctionKernel
from optdesign.symbolic.levels import encode
from optdesign.symbolic.likelihoods.vector import VectorLikelihood


class _WithoutFormulas(Declaration):
    has_formulas = False

    @property
    def formulas(self) -> Definition:
        raise InputError(
            f"This model is {self.foreign[0]}, so it has no SymPy expressions. For numbers, use "
            "model.predict or model.lambdify."
        )


class FunctionDeclaration(_WithoutFormulas):
    """The arguments of `Model.function`. A symbol stands for each value of the function."""

    @property
    def foreign(self) -> list[str]:
        function = self.arguments["function"]
        name = getattr(function, "__name__", type(function).__name__)
        return [f"the Python function {name}", *super().foreign]

    @cached_property
    def definition(self) -> Definition:
        arguments = self.arguments
        factors, constants = tuple(arguments["factors"]), arguments.get("constants", {})
        responses, parameters = tuple(arguments.get("responses", ["y"])), _parameters(arguments)
        checks.distinct_roles({"factor": factors, "parameter": parameters, "constant": constants})
        if not factors or not parameters or not responses:
            raise InputError(
                "A model needs a factor, a parameter and a response. Give the function an argument "
                "for each factor and each parameter, and name the factors in factors=."
            )
        checks.check_count(len(parameters))
        variances = read_variances(arguments.get("variance"), len(responses), factors, constants)
        values = tuple(sp.Dummy() for _ in responses)
        likelihood, settings = self.family.likelihood, list[tuple[sp.Expr, ...]]()
        if isinstance(likelihood, VectorLikelihood):
            if "scale" in likelihood.settings:
                raise InputError("The weibull family needs a formula. Use od.Model or Model.ode.")
            responses = name_responses(responses, self.family)
            settings = [()] * len(responses)
        names = responses, factors, parameters
        return Definition(*names, self.family, values, variances, settings=tuple(settings))

    @cached_property
    def kernel(self) -> Kernel:
        coded = self.definition.map(lambda expression: encode(expression, self.levels))
        constants = self.arguments.get("constants", {})
        return FunctionKernel(coded, self.arguments["function"], constants, self.levels)


def _parameters(arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """Those given, or the arguments without a default that have no other role; all are checked."""
    function, declared = arguments["function"], arguments.get("parameters")
    if not callable(function):
        raise InputError(
            f"Model.function takes a Python function; got {function!r:.60}. For a formula, use "
            "od.Model."
        )
    others = [*arguments["factors"], *arguments.get("constants", {})]
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code need not tell its arguments
        return tuple(declared or ())
    named = signature.parameters.values()
    required = [
        each.name
        for each in named
        if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    names = [name for name in required if name not in others] if declared is None else declared
    if not any(each.kind is each.VAR_KEYWORD for each in named):
        for name in (*others, *names):
            if name not in signature.parameters:
                raise InputError(
                    f"The function has no argument {name!r}.{nearest(name, signature.parameters)} "
                    "It is called with each factor, parameter and constant by name."
                )
    try:
        signature.bind(**dict.fromkeys([*others, *names]))
    except TypeError as error:
        raise InputError(
            f"The function cannot be called with its factors, parameters and constants by name: "
            f"{error}. List every argument without a default in one of the three."
        ) from None
    return tuple(names)


class KernelDeclaration(_WithoutFormulas):
    """A user's own kernel, which knows its names."""

    @property
    def foreign(self) -> list[str]:
        return [f"the kernel {type(self.arguments['kernel']).__name__}"]

    @cached_property
    def definition(self) -> Definition:
        kernel = self.arguments["kernel"]
        for role in ("factors", "parameters"):
            if not hasattr(kernel, role):
                raise InputError(f"Name the {role} of {self.foreign[0]}, in an attribute {role}.")
        factors, parameters, responses = (
            checks.name_list(getattr(kernel, role, default), f"The kernel's {role}")
            for role, default in (("factors", None), ("parameters", None), ("responses", "y"))
        )
        checks.distinct_roles({"factor": factors, "parameter": parameters})
        checks.check_count(len(parameters))
        return Definition(responses, factors, parameters, self.family, (), ())

    @cached_property
    def kernel(self) -> Kernel:
        return self.arguments["kernel"].with_levels(self.levels)

    def check_shape(self) -> None:
        """Refuse a kernel whose information has the wrong axes, for shared or paired points."""
        scenarios, count, size = 2, 3, len(self.parameters)
        theta, shared = np.ones((scenarios, size)), np.zeros((count, len(self.factors)))
        for x in (shared, np.array([shared] * scenarios)):
            try:
                with np.errstate(all="ignore"):
                    shape = np.shape(self.kernel.information(x, theta))
            except (ArithmeticError, np.linalg.LinAlgError):  # these values need not suit it
                continue
            if len(shape) != 4 or (*shape[:2], shape[3]) != (scenarios, count, size):
                raise InputError(
                    f"The information of {self.foreign[0]} must have the axes (scenario, point, "
                    f"row, parameter). For x of the shape {x.shape} and theta of {theta.shape} "
                    f"that is ({scenarios}, {count}, rows, {size}); got {shape}."
                )
