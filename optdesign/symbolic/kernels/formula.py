"""A model, compiled: its mean, gradient, variance and information over points and scenarios."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array
from optdesign.symbolic.compile.calculus import derivative, symbols_in
from optdesign.symbolic.compile.primitives import AtMost, Below
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.definition import Definition, symbols
from optdesign.symbolic.kernels.response import Response
from optdesign.symbolic.likelihoods.family import FAMILIES


def _landmarks(formulas: sp.Tuple) -> tuple[float, ...]:
    """Return the constants with either sign, and the roots of sums such as 100 x − 325."""
    found = {side * float(number) for number in formulas.atoms(sp.Number) for side in (1, -1)}
    for node in formulas.atoms(sp.Add, Below, AtMost):
        line = node if node.is_Add else node.args[0] - node.args[1]
        constant, rest = line.as_coeff_Add()
        slope, variable = rest.as_coeff_Mul()
        if variable.is_Symbol:
            found.add(float(-constant / slope))
    return tuple(sorted(filter(math.isfinite, found)))


class Kernel:
    """The numerical side of a model.

    Points `x` have shape (n, k), or (s, n, k) to pair them with the scenarios `theta`, of shape
    (s, p). A factor with named levels holds the index of its level. Where the model is undefined
    the values are not finite, and `explain` says why.

    Attributes
    ----------
    noise : float
        The relative accuracy of the information factors.
    costly : bool
        Whether each new θ, and each setting of the factors other than time, costs an integration.
    needs : tuple of bool
        For each parameter, whether the information depends on it.
    landmarks : tuple of float
        The constants in the formula, at which a kink or a narrow peak may sit.
    """

    noise = 2e-16
    costly = False

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._parameters = definition.coefficients
        self._shape = (len(definition.predictors), len(self._parameters))
        inputs = self._input_symbols()
        self._responses = [
            Response(predictor, variance, definition.family, inputs, self._differentiate)
            for predictor, variance in zip(definition.predictors, definition.variances, strict=True)
        ]
        rows, checks = zip(*(response.information() for response in self._responses), strict=True)
        entries = [entry for row in rows for entry in row]
        self._information = self._compile(entries, [check for some in checks for check in some])
        self.needs = self._needs(set(symbols_in(sp.Tuple(*entries))))
        self.landmarks = _landmarks(sp.Tuple(*definition.expressions))

    def fresh(self) -> Kernel:
        """Return the same kernel with no memory of earlier calls, which can move last digits."""
        return self

    def information(self, x: Array, theta: Array) -> Array:
        """Return the factors F, of shape (s, n, r, p), such that M = Σ w FᵀF."""
        return self._matrices(self._information(self._inputs(x, theta), theta))

    def gradient(self, x: Array, theta: Array) -> Array:
        """Return the gradient of the mean, of shape (s, n, r, p)."""
        return self._matrices(self._gradient(self._inputs(x, theta), theta))

    def mean(self, x: Array, theta: Array) -> Array:
        """Return the mean, of shape (s, n, r)."""
        return self._mean(self._inputs(x, theta), theta).transpose(1, 2, 0)

    def variance(self, x: Array, theta: Array) -> Array:
        """Return the family's variance times the known variance function, of shape (s, n, r)."""
        return self._variance(self._inputs(x, theta), theta).transpose(1, 2, 0)

    def explain(self, x: Array, theta: Array) -> str:
        """Say why the information is not finite at one point and one θ, and how to mend it."""
        at = np.asarray(x, dtype=float)[None], np.asarray(theta, dtype=float)[None]
        family = self._definition.family
        _, low, high = FAMILIES[family.name]
        mend = "narrow the region or change the parameter values"
        for response, mean, variance, gradient in zip(
            self._definition.responses,
            self.mean(*at)[0, 0],
            self.variance(*at)[0, 0],
            self.gradient(*at)[0, 0],
            strict=True,
        ):
            of = f" of {response}" if len(self._responses) > 1 else ""
            if not math.isfinite(mean):
                return (
                    f"the mean{of} is undefined or infinite (a pole, an overflow, or a logarithm "
                    f"or root of a number that is not positive); {mend}"
                )
            edge = mean in (low, high) and not variance > 0
            if not low <= mean <= high or edge:
                usual = "logit" if family.name == "binomial" else "log"
                return (
                    f"the mean{of} is {mean:.6g}, outside ({low:g}, {high:g}), the range of the "
                    f"{family.name} family; {mend}, or use link={usual!r}"
                )
            if not 0 < variance < math.inf:
                return (
                    f"the variance{of} is {variance:.6g}, and must be positive and finite; "
                    "narrow the region or change the variance function"
                )
            for name, slope in zip(self._definition.parameters, gradient, strict=True):
                if not math.isfinite(slope):
                    return f"the mean{of} has no finite derivative in {name!r}; {mend}"
        return f"the information overflows; rescale the model, {mend}"

    def _differentiate(self, expression: sp.Expr) -> list[sp.Expr]:
        return [derivative(expression, parameter) for parameter in self._parameters]

    def _input_symbols(self) -> list[sp.Symbol]:
        return symbols(self._definition.factors)

    def _inputs(self, x: Array, theta: Array) -> Array:
        return x

    def _needs(self, used: set[sp.Symbol]) -> tuple[bool, ...]:
        return tuple(parameter in used for parameter in self._parameters)

    def _compile(self, outputs: Sequence[sp.Expr], checks: Sequence[sp.Expr] = ()) -> Program:
        return Program(outputs, self._input_symbols(), self._parameters, checks)

    def _matrices(self, values: Array) -> Array:
        return values.reshape(self._shape + values.shape[1:]).transpose(2, 3, 0, 1)

    @cached_property
    def _gradient(self) -> Program:
        return self._compile(
            [entry for each in self._responses for entry in each.gradient],
            [check for each in self._responses for check in each.domain_checks(each.gradient)],
        )

    @cached_property
    def _mean(self) -> Program:
        return self._compile([response.mean for response in self._responses])

    @cached_property
    def _variance(self) -> Program:
        return self._compile([response.variance for response in self._responses])
