"""The kernel of a model given by differential equations."""

from __future__ import annotations

import copy

import numpy as np
import sympy as sp

from optdesign.arrays import Array
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.kernel import Kernel
from optdesign.symbolic.sensitivity import System
from optdesign.symbolic.trajectories import Trajectories


class OdeKernel(Kernel):
    """A kernel whose formulas take the states and their sensitivities as further factors."""

    noise = 1e-9
    costly = True

    def __init__(self, definition: Definition) -> None:
        self._system = system = System(definition)
        self._trajectories = Trajectories(system)
        self._time = definition.factors.index(str(definition.time))
        self._factor_columns = [definition.factors.index(name.name) for name in system.factors]
        self._theta_columns = [definition.coefficients.index(name) for name in system.parameters]
        super().__init__(definition)

    def fresh(self) -> Kernel:
        """Return a kernel that shares the compiled formulas, and has an empty cache of its own."""
        other = copy.copy(self)
        other._trajectories = Trajectories(self._system)
        return other

    def explain(self, x: Array, theta: Array) -> str:
        """Say why the information is not finite at one point and one θ, and how to mend it."""
        if x[self._time] < 0:
            return "the time is negative, but the equations start at 0; start the region there"
        return super().explain(x, theta)

    def _differentiate(self, expression: sp.Expr) -> list[sp.Expr]:
        return [self._system.total_derivative(expression, name) for name in self._parameters]

    def _input_symbols(self) -> list[sp.Symbol]:
        unknowns = self._system.unknowns
        return [*super()._input_symbols(), *(unknowns[i] for i in self._system.observed)]

    def _needs(self, used: set[sp.Symbol]) -> tuple[bool, ...]:
        return super()._needs(used | {*self._system.parameters})

    def _inputs(self, x: Array, theta: Array) -> Array:
        """Append the observed unknowns to each point, for each scenario."""
        x = np.asarray(x if x.ndim == 3 else x[None], dtype=float)
        theta = np.asarray(theta, dtype=float)[:, self._theta_columns]
        shape = (len(theta) if len(x) == 1 else len(x), x.shape[1])
        out = np.full((*shape, x.shape[2] + len(self._system.observed)), np.nan)
        out[..., : x.shape[2]] = x
        finite = np.isfinite(x).all(axis=2) & np.isfinite(theta).all(axis=1, keepdims=True)
        valid = finite & (x[..., self._time] >= 0)
        which = valid.nonzero()[0] % len(theta)
        if self._factor_columns:
            others = x[..., self._factor_columns].reshape(-1, len(self._factor_columns))
            others, kind = np.unique(others, axis=0, return_inverse=True)
            kind = np.broadcast_to(kind.reshape(x.shape[:2]), shape)[valid]
            pairs, which = np.unique(which * len(others) + kind, return_inverse=True)
            settings = np.c_[theta[pairs // len(others)], others[pairs % len(others)]]
        elif valid.all():
            settings = theta
        else:
            scenarios, which = np.unique(which, return_inverse=True)
            settings = theta[scenarios]
        times = out[..., self._time][valid]
        if len(times):
            out[valid, x.shape[2] :] = self._trajectories.at(settings, which, times)
        return out
