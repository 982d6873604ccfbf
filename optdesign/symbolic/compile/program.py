"""Evaluate expressions over points and parameter values, fast first and carefully after.

Nearly every value comes from one pass in double precision. A pass that overflows is repeated with
unbounded exponents, and so are the entries that are not finite. What is still not finite goes to
`limits`, which tells a removable singularity from a place where the expressions are undefined.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask
from optdesign._util.precision import DoubleDouble, Wide
from optdesign.intervals.formulas import Formulas
from optdesign.symbolic.compile import numerics
from optdesign.symbolic.compile.graph import Graph
from optdesign.symbolic.compile.limits import Limits
from optdesign.symbolic.compile.primitives import Same

#: Values in one pass, so that the temporaries stay in the processor's cache.
_BLOCK = 16_384
#: Limits are slow, so give up after this many isolated points, or others, prove undefined.
_PATIENCE = (20, 3)
#: The relative distance at which an isolated singularity has finite values.
_CLOSE_BY = 1e-7


class Program:
    """Compiled `outputs`, which are undefined wherever one of the `checks` is not finite."""

    def __init__(
        self,
        outputs: Sequence[sp.Expr],
        factors: Sequence[sp.Symbol],
        parameters: Sequence[sp.Symbol],
        checks: Sequence[sp.Expr] = (),
    ) -> None:
        self._arguments = (outputs, factors, parameters, checks)
        self._outputs = len(outputs)
        self.rows = len(outputs) + len(checks)
        self._graph = graph = Graph([*outputs, *checks], factors, parameters)
        arithmetic: dict[str, Any] = {"divide": np.divide, "power": np.power, "sqrt": np.sqrt}
        arithmetic |= {"fade": numerics.fade, "swamp": numerics.swamp}
        arithmetic |= {name: primitive.fast for name, primitive in graph.primitives.items()}
        arithmetic |= {name: _real(value) for value, name in graph.constants.items()}
        self._arithmetic, self._function = arithmetic, graph.lambdify(arithmetic)

    @cached_property
    def formulas(self) -> Formulas:
        """The same steps, for enclosures."""
        graph = self._graph
        steps = {name: (step.operation, step.operands) for step, name in graph.steps.items()}
        inputs = [name for names in graph.inputs for name in names]
        return Formulas(steps, self._arithmetic, inputs, graph.outputs[: self._outputs])

    def function_in(self, translated: Callable[[str, Any], Any]) -> Callable[[Any, Any], list[Any]]:
        """The same steps, with each named function and constant of the arithmetic `translated`."""
        return self._graph.lambdify({k: translated(k, v) for k, v in self._arithmetic.items()})

    def run(self, x: Any, p: Any, out: Any) -> Any:
        """One bare pass: each argument has one row for each factor, parameter or output."""
        for row, value in enumerate(self._function(x, p)):
            out[row] = value
        return out

    @np.errstate(all="ignore")
    def bare(self, x: Array, p: Array) -> Array:
        """As `run`, into a new array. Values that are not finite are left as they are."""
        shape = np.broadcast_shapes(x.shape[1:], p.shape[1:])
        return self.run(x, p, np.empty((self.rows, *shape)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, self._arguments

    def __call__(self, x: Any, theta: Array) -> Any:
        """Return (outputs, s, n) values for x of shape (n, k) or (s, n, k) and theta (s, p).

        If `x` is a `DoubleDouble`, so are the values.
        """
        if isinstance(x, DoubleDouble):
            return self._precisely(x.rounded(), theta)
        x, theta = x.astype(float, copy=False), theta.astype(float, copy=False)
        scenarios = len(theta) if x.ndim == 2 or len(x) == 1 else len(x)
        points = x.shape[-2]
        out = np.empty((self.rows, scenarios, points))
        if scenarios * points <= _BLOCK:
            self._fill(x, theta, out)
            return out[: self._outputs]
        width = min(points, _BLOCK)
        height = _BLOCK // width
        for top in range(0, scenarios, height):
            rows = slice(top, top + height)
            paired = x[rows] if x.ndim == 3 and len(x) > 1 else x
            for left in range(0, points, width):
                columns = slice(left, left + width)
                some = theta[rows] if len(theta) > 1 else theta
                self._fill(paired[..., columns, :], some, out[:, rows, columns])
        return out[: self._outputs]

    @np.errstate(all="ignore", over="raise")
    def _fill(self, x: Array, theta: Array, out: Array) -> None:
        try:
            self.run(*_by_input(x, theta), out)
            if math.isfinite(np.add.reduce(out, None)):
                return
            doubtful = ~np.isfinite(out).all(axis=0)
        except FloatingPointError:
            doubtful = np.ones(out.shape[1:], bool)
        inputs = [
            np.broadcast_to(part, (*doubtful.shape, part.shape[-1]))[doubtful]
            for part in (x, theta[:, None])
        ]
        with np.errstate(all="ignore"):
            out[:, doubtful] = self._carefully(np.hstack(inputs))

    @np.errstate(all="ignore")
    def _precisely(self, x: Array, theta: Array) -> DoubleDouble:
        """Add further digits to the values that one plain pass can give."""
        usual = self(x, theta)
        columns, values = (list(map(DoubleDouble.of, part)) for part in _by_input(x, theta))
        rows = self.run(columns, values, [None] * self.rows)
        first, second = np.empty((2, *usual.shape))
        for i, row in enumerate(map(DoubleDouble.of, rows[: self._outputs])):
            first[i], second[i] = row.first, row.second
        fine = np.isfinite(first + second + usual)
        return DoubleDouble(first, second).where(fine, DoubleDouble.of(usual))

    def _without_overflow(self, inputs: Array) -> Array:
        """Evaluate at rows of factors and parameters, with unbounded exponents if need be."""
        k, out = len(self._arguments[1]), np.empty((self.rows, len(inputs)))
        try:
            with np.errstate(over="raise", under="raise"):
                return self.run(inputs.T[:k], inputs.T[k:], out)
        except FloatingPointError:
            columns = list(map(Wide.of, inputs.T))
            return self.run(columns[:k], columns[k:], out)

    def _carefully(self, inputs: Array) -> Array:
        """Evaluate at rows of factors and parameters that double precision could not manage."""
        values = self._without_overflow(inputs)
        bad = np.flatnonzero(~np.isfinite(values).all(axis=0) & np.isfinite(inputs).all(axis=1))
        if len(bad):
            isolated = self._is_isolated(inputs[bad])
            for group, patience in zip((bad[isolated], bad[~isolated]), _PATIENCE, strict=True):
                for index in group:
                    values[:, index] = self._limits.at(tuple(map(float, inputs[index])))
                    patience -= not np.isfinite(values[:, index]).all()
                    if not patience:
                        break
        values[:, ~np.isfinite(values[self._outputs :]).all(axis=0)] = np.nan
        return values

    def _is_isolated(self, inputs: Array) -> Mask:
        """Tell which rows have finite values close by, as a removable singularity has."""
        step = _CLOSE_BY * np.where(inputs == 0, 1.0, abs(inputs)) * self._limits.direction
        above, below = self._without_overflow(inputs + step), self._without_overflow(inputs - step)
        return np.asarray(np.isfinite(above).all(axis=0) | np.isfinite(below).all(axis=0))

    @cached_property
    def _limits(self) -> Limits:
        outputs, factors, parameters, checks = self._arguments
        tests = [test for row in (*outputs, *checks) for test in row.atoms(Same)]
        # Levels cannot be approached, and sensitivities (dummies) do not move on their own.
        fixed = {arg for test in tests for arg in test.args}
        movable = [not (name in fixed or name.is_Dummy) for name in (*factors, *parameters)]
        return Limits(self._graph, movable)


def _by_input(x: Array, theta: Array) -> tuple[Array, Array]:
    """A row for each factor and one for each parameter, which broadcast to (s, n)."""
    columns = x.T if x.ndim == 2 else x.transpose(2, 0, 1)
    return columns, theta[0] if len(theta) == 1 else theta.T[:, :, None]


def _real(constant: sp.Expr) -> np.float64:
    value = complex(constant) if constant is not sp.zoo else complex(math.nan)
    return np.float64(math.nan if value.imag else value.real)
