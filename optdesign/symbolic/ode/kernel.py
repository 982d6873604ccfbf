"""The kernel of a model given by differential equations."""

from __future__ import annotations

import copy

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.ode.sensitivity import System
from optdesign.symbolic.ode.trajectories import Trajectories

_MOST_REMEMBERED = 500_000  # values of θ, for each of which the resolved unknowns are kept
_MARKED_DOSES = 100  # of each regimen, at whose times a mesh gets nodes


class OdeKernel(FormulaKernel):
    """A kernel whose formulas take the states and their sensitivities as further factors.

    Designs are blind to the scale of a parameter, so a sensitivity that is mere integration error
    on a whole region would pass for information. An unknown therefore counts as 0, for each θ,
    until it has stood clear of that error at some point asked for. A search covers the region
    first, so it sees either zeros throughout or values whose error is small beside their peak.
    Zeroing each small value alone would instead cut a step into a tail that a design may rest on.
    """

    noise = 1e-9
    costly, extensible, smooth_error = True, False, True
    closed_form = False
    accuracy = ", to the accuracy of the integration"

    def __init__(self, definition: Definition) -> None:
        self._system = system = System(definition)
        self._trajectories = Trajectories(system)
        self._resolved: dict[bytes, Mask] = {}
        # A state under a logarithm or in a variance would be undefined at 0.
        self._exempt = np.isin(system.observed, np.flatnonzero(system.delicate))
        self._time = definition.factors.index(str(definition.time))
        self._factor_columns = [definition.factors.index(name.name) for name in system.factors]
        self._theta_columns = [definition.coefficients.index(name) for name in system.parameters]
        super().__init__(definition)
        times = [
            float(dose.time + turn * dose.every + end)
            for dose in definition.doses
            if all(part.is_number for part in (dose.time, dose.every, dose.duration))
            for turn in range(int(min(dose.doses, _MARKED_DOSES)))
            for end in (0, dose.duration)
        ]
        self.landmarks = tuple(sorted({*self.landmarks, *times}))

    def fresh(self) -> Kernel:
        """Return a kernel that shares the compiled formulas, and has an empty cache of its own."""
        other = copy.copy(self)
        other._trajectories, other._resolved = Trajectories(self._system), {}
        return other

    def fork(self) -> Kernel:
        other = copy.copy(self)
        other._trajectories, other._resolved = self._trajectories.fork(), dict(self._resolved)
        return other

    def explain(self, x: Array, theta: Array) -> str:
        """Say why the information is not finite at one point and one θ, and how to mend it."""
        if x[self._time] < 0:
            return "the time is negative, but the equations start at 0; start the region there"
        return super().explain(x, theta)

    def differentiate(self, expression: sp.Expr) -> list[sp.Expr]:
        return [self._system.total_derivative(expression, name) for name in self.coefficients]

    def input_symbols(self) -> list[sp.Symbol]:
        unknowns = self._system.unknowns
        return [*super().input_symbols(), *(unknowns[i] for i in self._system.observed)]

    def _needs(self, used: set[sp.Symbol]) -> tuple[bool, ...]:
        return super()._needs(used | {*self._system.parameters})

    def inputs(self, x: Array, theta: Array) -> Array:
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
            unknowns = out[..., x.shape[2] :]
            clear = np.zeros(unknowns.shape, bool)
            unknowns[valid], clear[valid] = self._trajectories.at(settings, which, times)
            resolved = self._remember(theta, np.asarray(clear.any(axis=1)))
            if not resolved.all():
                unknowns[valid[..., None] & ~resolved[:, None]] = 0
        return out

    def _remember(self, theta: Array, clear: Mask) -> Mask:
        """Return which unknowns (s, u) have been clear for each θ, now or in an earlier call."""
        if len(self._resolved) > _MOST_REMEMBERED:
            self._resolved = {}
        keys = [theta[row % len(theta)].tobytes() for row in range(len(clear))]
        for key, found in zip(keys, clear, strict=True):
            self._resolved[key] = self._resolved.get(key, self._exempt) | found
        return np.array([self._resolved[key] for key in keys])
