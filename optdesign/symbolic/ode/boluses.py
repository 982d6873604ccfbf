"""The sudden changes that doses make in the unknowns.

An infusion is two boluses into a further state, its rate: one at its start, and the opposite one at
its end. A bolus D at the time τ adds ∂D/∂θ + (f before − f after) ∂τ/∂θ to the sensitivities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.schedules import JUST_AFTER
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.dosing import Regimen
from optdesign.symbolic.ode.switches import SAME_TIME


class Bolus(NamedTuple):
    """A series of `doses` boluses, of which the k-th falls at time + k × every + delay."""

    state: sp.Symbol
    amount: sp.Expr
    time: sp.Expr
    every: sp.Expr
    delay: sp.Expr
    doses: float


class Next(NamedTuple):
    """For each setting and series of boluses: the k of the next, its time, and if that is now."""

    turns: Array
    when: Array
    due: Mask


def as_boluses(regimens: Sequence[Regimen]) -> tuple[list[Bolus], dict[sp.Symbol, sp.Symbol]]:
    """The boluses, and for each further state the one that it flows into."""
    boluses, pumps = [], {}
    for state, amount, time, duration, every, doses in regimens:
        if duration.is_zero:
            boluses.append(Bolus(sp.Symbol(state), amount, time, every, sp.S.Zero, doses))
            continue
        pumps[pump := sp.Dummy()] = sp.Symbol(state)
        boluses.append(Bolus(pump, amount / duration, time, every, sp.S.Zero, doses))
        boluses.append(Bolus(pump, -amount / duration, time, every, duration, doses))
    return boluses, pumps


class Boluses:
    """The boluses of a system, at settings of the symbols `setting`.

    `places (boluses, 1 + parameters)` are the unknowns that each feeds: its state, and that state's
    sensitivities, with −1 for any that is always 0. `sensitivities` holds, for each sensitivity,
    the index of its state and that of its parameter.
    """

    def __init__(
        self,
        boluses: Sequence[Bolus],
        time: sp.Symbol,
        setting: Sequence[sp.Symbol],
        places: Index,
        sensitivities: tuple[Index, Index],
    ) -> None:
        self._places, self._sensitivities = places, sensitivities
        parameters = setting[: places.shape[1] - 1]

        def with_slopes(values: Sequence[sp.Expr]) -> list[sp.Expr]:
            return [e for v in values for e in (v, *(derivative(v, p) for p in parameters))]

        timing = [value for each in boluses for value in (each.time, each.every, each.delay)]
        self._timing = Program(with_slopes(timing), [], setting)
        programs = {b.amount: Program(with_slopes([b.amount]), [time], setting) for b in boluses}
        self._amounts = [programs[each.amount] for each in boluses]
        self._counts = np.array([each.doses for each in boluses])
        self._pumped = np.array([each.state.is_Dummy for each in boluses])
        self._ending = np.array([not each.delay.is_zero for each in boluses])
        self.steady = np.isinf(self._counts)

    def faults(self, settings: Array) -> Mask:
        """Which settings have a dose at a negative time, or no positive duration or interval."""
        time, every, delay = self._times(settings)[..., 0]
        fine = (time >= 0) & ((every > 0) | (self._counts == 1)) & ((delay > 0) | ~self._ending)
        return np.asarray(~(fine & np.isfinite(time + every + delay)).all(1))

    def period(self, settings: Array) -> Array:
        """The interval of the doses in steady state."""
        return self._times(settings)[1, :, self.steady.argmax(), 0]

    def following(self, settings: Array, start: float, only_steady: bool) -> Array:
        """For each setting, the time of its first bolus after `start`."""
        return self._next(self._times(settings), start, only_steady, True).when.min(1) * JUST_AFTER

    def given(
        self,
        settings: Array,
        unknowns: Array,
        start: float,
        only_steady: bool,
        rates: Callable[[Array], Array],
    ) -> Array:
        """The unknowns just after the boluses that fall at `start`."""
        times, unknowns = self._times(settings), unknowns.copy()
        turns, _, due = self._next(times, start, only_steady, False)
        state_of, parameter_of = self._sensitivities
        for bolus in np.flatnonzero(due.any(0)).tolist():
            time, every, delay = times[:, :, bolus]
            begun = time + turns[:, [bolus]] * every
            shifts = (begun + delay)[:, 1 + parameter_of] * due[:, [bolus]]
            before = rates(unknowns) if shifts.any() else None
            self._add(unknowns, settings, bolus, begun[:, 0], 1.0 * due[:, bolus])
            if before is not None:
                unknowns[:, -len(state_of) :] += (before - rates(unknowns))[:, state_of] * shifts
        return unknowns

    def running(self, settings: Array, unknowns: Array) -> Array:
        """The initial unknowns, with any infusion of the steady state that is under way at 0."""
        turns, unknowns = self._next(self._times(settings), 0.0, True, False)[0], unknowns.copy()
        for bolus in np.flatnonzero(self.steady & self._pumped).tolist():
            self._add(unknowns, settings, bolus, np.zeros(len(settings)), turns[:, bolus])
        return unknowns

    def _add(self, unknowns: Array, settings: Array, bolus: int, at: Array, count: Array) -> None:
        amounts = self._amounts[bolus](at[:, None, None], settings)[..., 0].T
        fed = self._places[bolus] >= 0
        unknowns[:, self._places[bolus, fed]] += amounts[:, fed] * count[:, None]

    def _times(self, settings: Array) -> Array:
        """Time, every and delay, as (3, settings, boluses, the value and its slopes)."""
        found = self._timing(np.empty((1, 0)), settings)
        return found.reshape(len(self._counts), 3, -1, len(settings)).transpose(1, 3, 0, 2)

    def _next(self, times: Array, start: float, only_steady: bool, strictly: bool) -> Next:
        """Each series' next bolus from `start` on, or if `strictly` after it."""
        time, every, delay = times[..., 0]
        first = time + delay
        slack = SAME_TIME * (start + first * self.steady)
        passed = (start + (slack if strictly else -slack) - first) / np.where(every > 0, every, 1)
        turns = np.floor(passed) + 1 if strictly else np.ceil(passed)
        turns = np.where(self.steady, turns, turns.clip(0))
        given = (turns < self._counts) & (self.steady | (not only_steady))
        when = first + turns * every
        return Next(turns, np.where(given, when, np.inf), given & (when <= start + slack))
