"""The kernel of a Python function, which is differentiated numerically."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.notes import Note, Remark
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.caller import Caller
from optdesign.symbolic.kernels.differences import (
    FIRST_STEP,
    Shifted,
    Slopes,
    Step,
    best_step,
    slopes,
)
from optdesign.symbolic.kernels.formula import FormulaKernel

_MOST_NOISE = 1e-3  # in a gradient from which a design can still be found
_MOST_POINTS, _MOST_SCENARIOS = 48, 5  # on which steps are chosen and errors measured
_LEAST_SCALE = 0.01  # of a parameter's largest typical size: its step near 0 follows that instead
_UNTUNED = Step(size=FIRST_STEP, error=0.0, roughness=np.inf, largest=0.0)


class FunctionKernel(FormulaKernel):
    """The formulas of the family take the function's values and slopes as further factors."""

    extensible, numerical = False, True
    accuracy = ", to the accuracy of the numerical gradient"
    source_of_noise = (
        "the error of the numerical gradient; compute the function to more digits, or give a "
        "lower efficiency="
    )
    closed_form = False

    def __init__(
        self,
        definition: Definition,
        function: Callable[..., Any],
        constants: Mapping[str, float],
        labels: Mapping[str, Sequence[Any]],
    ) -> None:
        self._slopes = {
            value: [sp.Dummy() for _ in definition.parameters] for value in definition.predictors
        }
        names = (*definition.factors, *definition.parameters)
        self._call = Caller(function, names, constants, labels, len(self._slopes))
        self._steps = [_UNTUNED] * len(definition.parameters)
        self._least_scale: Array = np.zeros(len(self._steps))
        super().__init__(definition)

    def fresh(self) -> Kernel:
        """Return a kernel that can be calibrated for another problem without changing this one."""
        other = copy.copy(self)
        other._call = copy.copy(self._call)
        return other

    def calibrate(self, x: Array, theta: Array) -> None:
        rows = self._rows(x[:: 1 + len(x) // _MOST_POINTS], theta[:_MOST_SCENARIOS])
        self._call.examine(rows)
        self.costly = not self._call.takes_arrays
        self._least_scale = _LEAST_SCALE * np.abs(theta).max(0)
        centre = self._call(rows)
        if not (fine := np.isfinite(centre).all(1)).any():
            return  # the caller's next question names a point at fault
        rows, centre, steps = rows[fine], centre[fine], []
        for column, name in enumerate(self.parameters):
            step = best_step(self._along(rows, column), centre, self._scale(rows, column))
            if step.largest > 0 and step.error > _MOST_NOISE:
                raise InputError(
                    f"The function {self._call.name} is too rough in {name!r} to differentiate: "
                    f"its slopes are uncertain by {min(step.error, 1):.2%} at the best step. "
                    "Compute it to more digits, with tighter tolerances and without rounding."
                )
            steps.append(step if step.largest > 0 else _UNTUNED)
        self._steps = steps
        self.noise = max(Kernel.noise, *(step.error for step in steps))

    def noise_at(self, x: Array, theta: Array) -> float:
        """From the roughness of the values around these points, relative to the largest slope."""
        rows = self._rows(x, theta[:: 1 + len(theta) // _MOST_POINTS])
        found = self._differentiated(rows, self._call(rows))
        noise = self.noise
        for (values, roughness), step in zip(found, self._steps, strict=True):
            if (largest := max(np.abs(values).max(), step.largest)) > 0:
                noise = max(noise, float(roughness.max() / largest))
        return noise

    def notes(self) -> list[Note]:
        return [Remark.DIFFERENCES(error=self.noise)]

    def mean(self, x: Array, theta: Array) -> Array:
        return self._mean(self.inputs(x, theta, with_slopes=False), theta).transpose(1, 2, 0)

    def variance(self, x: Array, theta: Array) -> Array:
        return self._variance(self.inputs(x, theta, with_slopes=False), theta).transpose(1, 2, 0)

    def explain(self, x: Array, theta: Array) -> str:
        mend = "mend the function, narrow the region or change the parameter values"
        if failure := self._call.failure(np.r_[x, theta]):
            return f"the function {self._call.name} {failure}; {mend}"
        return super().explain(x, theta)

    def differentiate(self, expression: sp.Expr) -> list[sp.Expr]:
        outer = [derivative(expression, value) for value in self._slopes]
        return [
            sp.Add(*(a * b for a, b in zip(outer, inner, strict=True)))
            for inner in zip(*self._slopes.values(), strict=True)
        ]

    def input_symbols(self) -> list[sp.Symbol]:
        by_parameter = zip(*self._slopes.values(), strict=True)
        return [*super().input_symbols(), *self._slopes, *(s for row in by_parameter for s in row)]

    def _needs(self, used: set[sp.Symbol]) -> tuple[bool, ...]:
        return (True,) * len(self.parameters)

    def inputs(self, x: Array, theta: Array, with_slopes: bool = True) -> Array:
        """Append the function's values and slopes to each point, for each scenario."""
        rows = self._rows(x, theta)
        centre = self._call(rows)
        found = [0 * centre] * len(self.parameters)
        if with_slopes:
            found = [each.values + 0 * centre for each in self._differentiated(rows, centre)]
        inputs = np.hstack([rows[:, : len(self.factors)], centre, *found])
        return inputs.reshape(max(len(theta), len(x) * (x.ndim == 3)), x.shape[-2], inputs.shape[1])

    def _differentiated(self, rows: Array, centre: Array) -> list[Slopes]:
        return [
            slopes(self._along(rows, i), centre, step.size * self._scale(rows, i), step.roughness)
            for i, step in enumerate(self._steps)
        ]

    def _rows(self, x: Array, theta: Array) -> Array:
        """Every pair of a point and a scenario, as a row of factors and parameters."""
        factors, parameters = self.columns(x, theta)
        return np.column_stack([column.ravel() for column in (*factors, *parameters)]).astype(float)

    def _scale(self, rows: Array, parameter: int) -> Array:
        size = np.abs(rows[:, len(self.factors) + parameter])
        size = np.maximum(size, self._least_scale[parameter])
        return np.where(size > 0, size, 1.0)

    def _along(self, rows: Array, parameter: int) -> Shifted:
        def shifted(some: Index, shift: Array) -> Array:
            moved = rows[some]
            moved[:, len(self.factors) + parameter] += shift
            return self._call(moved)

        return shifted
