"""Differential equations, extended by the equations of their sensitivities to the parameters.

With y′ = f(t, y, θ), the sensitivity S = ∂y/∂θ obeys S′ = (∂f/∂y) S + ∂f/∂θ from S(0) = ∂y(0)/∂θ.
Where the rate jumps at a time τ(θ), S jumps by (f before − f after) ∂τ/∂θ.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, or_zero
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.compile.stable import stabilise
from optdesign.symbolic.definition import Definition, symbols
from optdesign.symbolic.ode.boluses import Bolus, Boluses, as_boluses
from optdesign.symbolic.ode.native import NativeRates, native_rates
from optdesign.symbolic.ode.switches import Switches

_MOST_LINEAR = 120  # unknowns; beyond, dense matrices cost more than steps of an integrator


class System:
    """The unknowns are the states, and then those sensitivities that are not always zero.

    A *setting* holds the values of the parameters and other factors on which they depend.
    """

    def __init__(self, definition: Definition) -> None:
        boluses, pumps = as_boluses(definition.doses)
        self.states = states = [*symbols(definition.states), *pumps]
        time = sp.Symbol(definition.time)
        rates = [stabilise(rate, states) for rate in definition.rates] + [sp.S.Zero] * len(pumps)
        for pump, state in pumps.items():
            rates[states.index(state)] += pump
        initial = [*definition.initial, *[sp.S.Zero] * len(pumps)]
        sources = [
            sp.Tuple(*own, *(part for each in boluses if each.state == y for part in each[1:-1]))
            for y, *own in zip(states, rates, initial, strict=True)
        ]
        used = sp.Tuple(*sources).free_symbols - {time}
        self.parameters = [name for name in definition.coefficients if name in used]
        self.factors = [name for name in symbols(definition.factors) if name in used]
        setting = [*self.parameters, *self.factors]

        self._sensitivities = {
            (state, parameter): sp.Dummy()
            for parameter in self.parameters
            for state in self._reached(parameter, sources)
        }
        self.unknowns = [*states, *self._sensitivities.values()]
        #: For each sensitivity, the index of its state and of its parameter.
        self.state_of = np.array([states.index(y) for y, _ in self._sensitivities], int)
        self.parameter_of = np.array([setting.index(p) for _, p in self._sensitivities], int)

        pairs = list(zip(self.state_of, (p for _, p in self._sensitivities), strict=True))
        rates += [self.total_derivative(rates[i], parameter) for i, parameter in pairs]
        start = [*initial, *(derivative(initial[i], p) for i, p in pairs)]
        self.rates = Program(rates, self.unknowns, [*setting, time])
        self.initial = Program(start, [], setting)

        moved = [parameter for _, parameter in pairs]
        self.switches = Switches(definition.rates, time, states, setting, moved)
        #: Whether time drives the rates between switches, so that a pulse could be stepped over.
        self.forced = self.switches.settled(sp.Tuple(*definition.rates)).has(time)
        #: Whether the rates are linear in the states, with coefficients that only switches change.
        self.linear = (
            not self.forced
            and len(self.unknowns) <= _MOST_LINEAR
            and not any(derivative(f, y).has(*states) for f in rates[: len(states)] for y in states)
        )
        self.boluses = self._boluses(boluses, time, setting) if boluses else None

        #: For each unknown, the index of its state.
        self.owner = np.r_[np.arange(len(states)), self.state_of]
        seen = sp.Tuple(*definition.predictors).free_symbols
        #: The unknowns that the responses need.
        self.observed = np.flatnonzero([states[i] in seen for i in self.owner])
        #: For each state, whether a tiny value matters as a large one does, as on a log scale.
        self.delicate = np.array([_is_delicate(state, definition) for state in states])

    @cached_property
    def native(self) -> NativeRates | None:
        """The rates as machine code, which takes about a second to make."""
        return native_rates(self.rates)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    @np.errstate(all="ignore")
    def natural(self, sizes: Array, settings: Array) -> Array:
        """The size (settings, unknowns) to expect of each sensitivity, given the states' `sizes`.

        It is the size of its state over that of its parameter. For a state, and where the parameter
        is 0, it is 0.
        """
        found = sizes[:, self.state_of] / abs(settings[:, self.parameter_of])
        of_states = np.zeros((len(sizes), len(self.states)))
        return np.c_[of_states, or_zero(found)]

    def total_derivative(self, expression: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
        """Differentiate an expression in the states, which themselves depend on `parameter`."""
        return derivative(expression, parameter) + sum(
            derivative(expression, state) * self._sensitivities[state, parameter]
            for state in self.states
            if (state, parameter) in self._sensitivities
        )

    def _boluses(self, boluses: list[Bolus], time: sp.Symbol, setting: list[sp.Symbol]) -> Boluses:
        place = {unknown: i for i, unknown in enumerate(self.unknowns)}
        fed = [
            [each.state, *(self._sensitivities.get((each.state, p)) for p in self.parameters)]
            for each in boluses
        ]
        places = np.array([[place.get(unknown, -1) for unknown in row] for row in fed])
        return Boluses(boluses, time, setting, places, (self.state_of, self.parameter_of))

    def _reached(self, parameter: sp.Symbol, sources: list[sp.Tuple]) -> list[sp.Symbol]:
        """Return the states that depend on `parameter`, directly or through other states."""
        names, reached = [each.free_symbols for each in sources], {parameter}
        for _ in self.states:
            reached |= {y for y, used in zip(self.states, names, strict=True) if used & reached}
        return [state for state in self.states if state in reached]


def _is_delicate(state: sp.Symbol, definition: Definition) -> bool:
    weighted = not definition.family.is_plain or set(definition.variances) != {1}
    weighted |= definition.in_relative_terms
    states = symbols(definition.states)
    for mean in definition.means:
        if mean.has(state) and (weighted or derivative(mean, state).has(*states)):
            return True
    return any(
        node.args[0].has(state) and not (node.is_Pow and node.exp.is_Integer)
        for node in sp.Tuple(*definition.rates).atoms(sp.Pow, fn.Log)
    )
