"""The kernel of a formula, which SymPy differentiates and compiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array
from optdesign.intervals.formulas import Formulas
from optdesign.symbolic.compile.calculus import derivative, symbols_in, turning_quantities
from optdesign.symbolic.compile.primitives import NUMERICAL, AtMost, Below
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.definition import Definition, symbols
from optdesign.symbolic.kernels.base import Factored, Kernel
from optdesign.symbolic.kernels.response import ETA, Response
from optdesign.symbolic.kernels.vector_response import VectorResponse

_NOISE_OF_A_SERIES = 1e-14
_MEND = "narrow the region or change the parameter values"


def landmarks(formulas: sp.Tuple) -> tuple[float, ...]:
    """Return the constants with either sign, and the roots of sums such as 100 x − 325."""
    found = {side * float(number) for number in formulas.atoms(sp.Number) for side in (1, -1)}
    for node in formulas.atoms(sp.Add, Below, AtMost):
        line = node if node.is_Add else node.args[0] - node.args[1]
        constant, rest = line.as_coeff_Add()
        slope, variable = rest.as_coeff_Mul()
        if variable.is_Symbol:
            found.add(float(-constant / slope))
    return tuple(sorted(filter(math.isfinite, found)))


class FormulaKernel(Kernel):
    """A response has one row of information, the gradient of its mean over its deviation."""

    noise = 2e-16
    extensible = True
    closed_form = True
    """Whether the formulas hold only factors and parameters, and no value that is computed."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._programs: dict[tuple[tuple[sp.Expr, ...], ...], Program] = {}
        self.factors, self.parameters = definition.factors, definition.parameters
        self.coefficients = definition.coefficients
        inputs, family = self.input_symbols(), definition.family
        self._vectors = [
            VectorResponse(group, settings, family, inputs, self.coefficients, self.differentiate)
            for group, settings in zip(definition.groups, definition.settings, strict=False)
        ]
        self._plain = [
            Response(predictor, variance, family, inputs, self.differentiate)
            for predictor, variance in zip(definition.predictors, definition.variances, strict=True)
            if not self._vectors
        ]
        self._responses: list[Response | VectorResponse] = [*self._plain, *self._vectors]
        rows, checks = zip(*(response.information() for response in self._responses), strict=True)
        entries, size = [entry for row in rows for entry in row], len(self.coefficients)
        self._information = self._compile(entries, [check for some in checks for check in some])
        self.entries = [entries[first : first + size] for first in range(0, len(entries), size)]
        self._has_series = bool(self._vectors) and sp.Tuple(*entries).has(*NUMERICAL)
        if self._has_series:
            self.extensible, self.noise = False, max(self.noise, _NOISE_OF_A_SERIES)
        self._needed = self._needs(set(symbols_in(sp.Tuple(*entries))))
        self.landmarks = landmarks(sp.Tuple(*definition.expressions))

    @property
    def needs(self) -> tuple[bool, ...]:
        return self._needed

    def information(self, x: Array, theta: Array) -> Array:
        return self._matrices(self._information(self.inputs(x, theta), theta))

    def gradient(self, x: Array, theta: Array) -> Array:
        return self._matrices(self._gradient(self.inputs(x, theta), theta))

    def mean(self, x: Array, theta: Array) -> Array:
        return self._mean(self.inputs(x, theta), theta).transpose(1, 2, 0)

    def mean_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """Both, from one computation of the `inputs`."""
        inputs = self.inputs(x, theta)
        mean = self._mean(inputs, theta).transpose(1, 2, 0)
        return mean, self._matrices(self._gradient(inputs, theta))

    def variance(self, x: Array, theta: Array) -> Array:
        return self._variance(self.inputs(x, theta), theta).transpose(1, 2, 0)

    def loadings(self, x: Array, theta: Array) -> Array:
        found = self._loadings(self.inputs(x, theta), theta).transpose(1, 2, 0)
        return found.reshape(*found.shape[:2], len(self.entries), -1)

    def explain(self, x: Array, theta: Array) -> str:
        at = np.asarray(x, dtype=float)[None], np.asarray(theta, dtype=float)[None]
        if self._vectors:
            return f"{self._broken_condition(*at)}; {_MEND}"
        family = self._definition.family
        low, high = family.likelihood.mean_range
        means, variances, gradients = self.mean(*at), self.variance(*at), self.gradient(*at)
        for i, response in enumerate(self._definition.responses):
            mean, variance, gradient = means[0, 0, i], variances[0, 0, i], gradients[0, 0, i]
            of = f" of {response}" if len(self._responses) > 1 else ""
            if not math.isfinite(mean):
                return (
                    f"the mean{of} is undefined or infinite (a pole, an overflow, or a logarithm "
                    f"or root of a number that is not positive); {_MEND}"
                )
            edge = mean in (low, high) and not 0 < variance < math.inf
            if not low <= mean <= high or edge:
                usual = "logit" if high == 1 else "log"
                return (
                    f"the mean{of} is {mean:.6g}, outside ({low:g}, {high:g}), the range of the "
                    f"{family.name} family; {_MEND}, or use link={usual!r}"
                )
            if not 0 < variance < math.inf:
                return (
                    f"the variance{of} is {variance:.6g}, and must be positive and finite; "
                    "narrow the region or change the variance function"
                )
            for name, slope in zip(self._definition.parameters, gradient, strict=True):
                if not math.isfinite(slope):
                    return f"the mean{of} has no finite derivative in {name!r}; {_MEND}"
        return f"the information overflows; rescale the model, {_MEND}"

    def _broken_condition(self, x: Array, theta: Array) -> str:
        conditions = [each for response in self._vectors for each in response.conditions]
        quantities = [sp.S.One, *(each.quantity for each in conditions)]
        found = self._compile(quantities)(self.inputs(x, theta), theta)[1:, 0, 0]
        for condition, value in zip(conditions, found, strict=True):
            if value <= 0:
                return condition.fault.format(value)
        return "a formula, or its derivative in a parameter, is undefined or infinite"

    def values(self, x: Array, theta: Array) -> Array:
        """What the distribution of each response depends on, as (s, n, responses, values)."""
        found = self._values(self.inputs(x, theta), theta)
        return found.reshape(len(self._vectors), -1, *found.shape[1:]).transpose(2, 3, 0, 1)

    def distributions(self) -> list[list[sp.Expr]]:
        """For each response, the values that `Likelihood.divergence` takes."""
        plain = [[each.mean, each.complement, each.variance] for each in self._plain]
        return plain or [each.values for each in self._vectors]

    def model_matrices(self, x: Array) -> tuple[Array, Array] | None:
        """The slopes (n, predictors, p) and offsets of a `VectorLikelihood`'s linear predictors."""
        predictors = [each for response in self._vectors for each in response.predictors]
        slopes = [slope for each in predictors for slope in self.differentiate(each)]
        if not self.closed_form or symbols_in(sp.Tuple(*slopes)) & {*self.coefficients}:
            return None
        zero = np.zeros((1, len(self.coefficients)))
        offsets = self._compile(predictors)(x, zero)[:, 0].T
        return self._matrices(self._compile(slopes)(x, zero))[0], offsets

    def formulas(self, gradient: bool = False) -> Formulas | None:
        if not self.closed_form or self._has_series:
            return None
        return (self._gradient if gradient else self._information).formulas

    def constant_variance(self) -> float | None:
        return None if self._vectors or self._plain[1:] else self._plain[0].constant_variance

    def factored(self, gradient: bool = False) -> Factored | None:
        return None if self._vectors else self._factored[gradient]

    @cached_property
    def _factored(self) -> list[Factored | None]:
        response, *others = self._plain
        predictor, slopes = self._compile([response.predictor]), self._compile(response.slopes)
        return [
            None
            if others or symbols_in(weight) - {ETA}
            else Factored(
                Program([weight], [ETA], []).formulas, predictor.formulas, slopes.formulas
            )
            for weight in response.weights()
        ]

    def switches(self, x: Array, theta: Array) -> Array | None:
        if self._switches is None:
            return None
        return self._switches.bare(x.T, theta.T[:, :, None]).transpose(1, 2, 0)

    @cached_property
    def _switches(self) -> Program | None:
        factors = self.input_symbols()
        found = turning_quantities(sp.Tuple(*self._definition.expressions))
        moving = [each for each in found if not symbols_in(each).isdisjoint(factors)]
        return self._compile(moving) if moving and self.closed_form else None

    def only_rescales(self, parameter: int) -> bool:
        symbol, factors = self.coefficients[parameter], self.input_symbols()
        for column in zip(*self.entries, strict=True):
            entries = [sp.factor_terms(entry) for entry in column if entry != 0]
            parts = {entry.as_independent(symbol, as_Add=False)[1] for entry in entries}
            if len(parts) > 1 or any(symbols_in(part).intersection(factors) for part in parts):
                return False
        return self.closed_form

    def differentiate(self, expression: sp.Expr) -> list[sp.Expr]:
        """The slopes in each parameter of an expression in those and the `input_symbols`."""
        return [derivative(expression, parameter) for parameter in self.coefficients]

    def input_symbols(self) -> list[sp.Symbol]:
        """The factors, and then any values that are computed for the formulas."""
        return symbols(self._definition.factors)

    def inputs(self, x: Array, theta: Array) -> Array:
        """The same in numbers."""
        return x

    def _needs(self, used: set[sp.Symbol]) -> tuple[bool, ...]:
        return tuple(parameter in used for parameter in self.coefficients)

    def _compile(self, outputs: Sequence[sp.Expr], checks: Sequence[sp.Expr] = ()) -> Program:
        """Every copy of the kernel finds a program that any of them has compiled."""
        if (key := (tuple(outputs), tuple(checks))) not in self._programs:
            self._programs[key] = Program(outputs, self.input_symbols(), self.coefficients, checks)
        return self._programs[key]

    def _matrices(self, values: Array) -> Array:
        size = len(self.coefficients)
        return values.reshape(len(values) // size, size, *values.shape[1:]).transpose(2, 3, 0, 1)

    @cached_property
    def _gradient(self) -> Program:
        return self._compile(
            [entry for each in self._responses for entry in each.gradient],
            [check for each in self._responses for check in each.domain_checks(each.gradient)],
        )

    @cached_property
    def _mean(self) -> Program:
        return self._compile([mean for response in self._responses for mean in response.means])

    @cached_property
    def _values(self) -> Program:
        return self._compile([value for response in self._vectors for value in response.values])

    @cached_property
    def _variance(self) -> Program:
        return self._compile([response.variance for response in self._plain])

    @cached_property
    def _loadings(self) -> Program:
        return self._compile([*sp.diag(*(response.loadings() for response in self._responses))])
