"""A cache of solutions, one for each setting of the parameters and the other factors.

A solution is a chain of spans. A span ends at a dose, at a switch in the rates, or at the latest
time that had been asked for; later times add a span, so a value once returned does not change. Its
last digits depend on that time and on the rest of its batch, so work that must repeat exactly
starts from a known cache: see `Kernel.fresh` and `Kernel.fork`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.errors import InputError
from optdesign.symbolic.ode.integration import SHORTEST_SPAN, Batch, Stalled
from optdesign.symbolic.ode.linear import solve_linear
from optdesign.symbolic.ode.panels import Chain, Panels, Place
from optdesign.symbolic.ode.sensitivity import System
from optdesign.symbolic.ode.steady import steady_state
from optdesign.symbolic.ode.switches import SAME_TIME, instant

_MAX_BYTES = 400e6  # beyond this, the cache is emptied
_BYTES_FOR_A_KEY = 500  # about what the dictionaries take for one span of one setting
_UNKNOWNS_IN_BATCH = 2048  # that are integrated together, and so share their steps
_BLOCK = 8192  # times at which a series is summed in one go
_CHAINED = 8  # with so few settings in a call, each one's spans are joined
_INTERPRETED = 30_000  # evaluations of the rates, which take about as long as compiling them


def _grouped(labels: list[Any], which: Index) -> Iterator[tuple[Any, Index]]:
    """Each distinct label, with the indices i at which `labels[which[i]]` is that label."""
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    if len(codes) == 1:  # as is usual
        return iter([(labels[0], np.arange(len(which)))])
    groups = np.array([codes[label] for label in labels])[which]
    ends = np.bincount(groups, minlength=len(codes)).cumsum()
    return zip(codes, np.split(groups.argsort(kind="stable"), ends[:-1]), strict=True)


class Trajectories:
    """The observed states and sensitivities, integrated when they are first asked for."""

    def __init__(self, system: System, only_steady: bool = False) -> None:
        self._system, self._only_steady = system, only_steady
        self._starts: dict[bytes, Array] = {}
        self._first: dict[bytes, Place] = {}
        self._sequel: dict[Place, Place] = {}
        self._chains: dict[bytes, Chain] = {}
        self._bytes = self._inherited = self._evaluations = 0
        self._horizon = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets what a fork began with, as long as nothing has been added to that."""
        return Trajectories, (self._system,), vars(self) if self._bytes == self._inherited else None

    def fork(self) -> Trajectories:
        """A copy that holds what has been integrated so far, and goes on by itself."""
        other = Trajectories(self._system)
        vars(other).update({key: copy.copy(v) for key, v in vars(self).items() if key != "_system"})
        other._inherited = self._bytes
        return other

    def at(self, settings: Array, which: Index, times: Array) -> tuple[Array, Mask]:
        """Return the values for each setting `settings[which[i]]` at `times[i]`, 0 or later.

        The mask tells which of them stand clear of the error of the integration.
        """
        if self._bytes > _MAX_BYTES:
            self._first, self._sequel, self._starts, self._chains = {}, {}, {}, {}
            self._bytes = 0
        latest = float(times.max(initial=0))
        if not latest:
            out = self._initial(settings)[which][:, self._system.observed]
            return out, out != 0
        self._horizon = max(self._horizon, latest)
        keys = [setting.tobytes() for setting in settings]
        if new := {key: i for i, key in enumerate(keys) if key not in self._first}:
            needed = np.zeros(len(settings))
            np.maximum.at(needed, which, times)
            rows = np.array(list(new.values()))
            initial = self._initial(settings[rows])
            spans = self._advance(settings[rows], initial, 0.0, needed[rows])
            self._first.update(zip(new, spans, strict=True))

        out, clear = np.empty((2, len(times), len(self._system.observed)))
        left = np.ones(len(times), dtype=bool)
        for setting, key in enumerate(keys if len(keys) <= _CHAINED else ()):
            chain = self._chain(key)
            points = np.flatnonzero((which == setting) & (times <= chain.end))
            for block in np.split(points, range(_BLOCK, len(points), _BLOCK)):
                (out[block], clear[block]), left[block] = chain.at(times[block]), False
        if len(points := np.flatnonzero(left)):
            places = [self._first[key] for key in keys]
            out[points], clear[points] = self._walk(places, settings, which[points], times[points])
        if self._system.boluses is not None and (first := times == 0).any():
            out[first] = self._initial(settings)[which[first]][:, self._system.observed]
        return out, abs(out) >= clear

    def _chain(self, key: bytes) -> Chain:
        """All that has been integrated of one solution."""
        if key not in self._chains or self._chains[key].last in self._sequel:
            places = [self._first[key]]
            while places[-1] in self._sequel:
                places.append(self._sequel[places[-1]])
            if len(self._chains) > 8 * _CHAINED:
                self._chains = {}
            self._chains[key] = Chain(places)
        return self._chains[key]

    def _walk(
        self, places: list[Place], settings: Array, which: Index, times: Array
    ) -> tuple[Array, Array]:
        """The values and their `clear`, from span to span; those that are missing are added."""
        out, clear = np.empty((2, len(times), len(self._system.observed)))
        pending = [(places, settings, which, np.arange(len(times)))]
        while pending:
            places, settings, which, points = pending.pop()
            rows = np.array([row for _, row in places])[which]
            for span, chosen in _grouped([span for span, _ in places], which):
                end = span.edges[-1]
                late = times[points[chosen]] > end
                now, later = chosen[~late], chosen[late]
                for first in range(0, len(now), _BLOCK):
                    block = now[first : first + _BLOCK]
                    out[points[block]] = span.at(rows[block], times[points[block]])
                    clear[points[block]] = span.clear[rows[block]]
                if len(later):
                    going, sample, inverse = np.unique(
                        rows[later], return_index=True, return_inverse=True
                    )
                    some = settings[which[later[sample]]]
                    needed = np.zeros(len(going))
                    np.maximum.at(needed, inverse, times[points[later]])
                    sequels = self._sequels(span, going, some, needed)
                    pending.append((sequels, some, inverse, points[later]))
        return out, clear

    def _initial(self, settings: Array) -> Array:
        """The unknowns at time 0, before any dose that falls then."""
        system = self._system
        initial = system.initial(np.empty((1, 0)), settings)[:, :, 0].T
        if (boluses := system.boluses) is None:
            return initial
        for setting in settings[boluses.faults(settings)][:1]:
            reason = "a dose has a negative time, or an interval or a duration that is not positive"
            raise self._failure(setting, Stalled(0, reason))
        if not boluses.steady.any():
            return initial
        keys = [setting.tobytes() for setting in settings]
        new = np.array([key not in self._starts for key in keys])
        periods = boluses.period(settings)
        for period in np.unique(periods[new]).tolist():
            rows = np.flatnonzero(new & (periods == period))
            steady = Trajectories(system, only_steady=True)
            steady._evaluations, cycle = self._evaluations, partial(steady._cycle, period)
            start = boluses.running(settings[rows], initial[rows])
            found, settled = steady_state(system, settings[rows], start, cycle)
            self._evaluations = steady._evaluations
            for setting in settings[rows[~settled]][:1]:
                raise self._failure(setting, Stalled(0, "the doses lead to no steady state"))
            self._starts.update(zip((keys[row] for row in rows), found, strict=True))
        return np.array([self._starts[key] for key in keys])

    def _cycle(self, period: float, settings: Array, unknowns: Array) -> Array:
        """The unknowns after one interval of the doses."""
        self._horizon, unknowns, now = period, unknowns.copy(), np.zeros(len(settings))
        while (start := float(now.min())) < period * (1 - SAME_TIME):
            rows = np.flatnonzero(now == start)
            spans = self._advance(settings[rows], unknowns[rows], start, np.full(len(rows), period))
            unknowns[rows] = [span.final[row] for span, row in spans]
            now[rows] = [span.edges[-1] for span, _ in spans]
        return unknowns

    def _sequels(self, span: Panels, rows: Index, settings: Array, needed: Array) -> list[Place]:
        new = np.array([(span, row) not in self._sequel for row in rows.tolist()])
        if new.any():
            start, initial = float(span.edges[-1]), span.final[rows[new]]
            spans = self._advance(settings[new], initial, start, needed[new])
            places = ((span, row) for row in rows[new].tolist())
            self._sequel.update(zip(places, spans, strict=True))
        return [self._sequel[span, row] for row in rows.tolist()]

    def _advance(self, settings: Array, initial: Array, start: float, needed: Array) -> list[Place]:
        """Integrate one span for each setting, in batches that share their next switch."""
        system = self._system
        slopes, ahead = system.switches.slopes(settings, start), max(self._horizon, 2 * start)
        if slopes.any():
            initial = initial + self._jump(settings, initial, start, slopes)
        stops = system.switches.following(settings, start, ahead, float(needed.max()))
        if (boluses := system.boluses) is not None:
            rates = partial(self._rates, settings, start * (1 + SAME_TIME))
            initial = boluses.given(settings, initial, start, self._only_steady, rates)
            stops = np.minimum(stops, boluses.following(settings, start, self._only_steady))
            ahead = self._horizon if self._only_steady else ahead
        size = max(1, _UNKNOWNS_IN_BATCH // len(system.unknowns))
        places = {}
        for stop, members in _grouped(stops.tolist(), np.arange(len(stops))):
            batches = [members[first : first + size] for first in range(0, len(members), size)]
            pending = [(batch, ahead) for batch in batches]
            while pending:
                batch, end = pending.pop()
                try:
                    panels = self._solve(settings[batch], start, min(end, stop), initial[batch])
                except Stalled as stall:
                    # Go no further than was asked, and then look for the setting at fault.
                    shortest = max(start * (1 + SHORTEST_SPAN), SHORTEST_SPAN * stall.time)
                    least = max(needed[batch].max(), shortest)
                    if 0 < least < stall.time and least < end:
                        pending.append((batch, least))
                    elif len(batch) > 1:
                        half = len(batch) // 2
                        pending += [(batch[half:], end), (batch[:half], end)]
                    else:
                        raise self._failure(settings[batch[0]], stall) from None
                    continue
                self._bytes += panels.series.nbytes + _BYTES_FOR_A_KEY * len(batch)
                places.update({index: (panels, row) for row, index in enumerate(batch)})
        return [places[index] for index in range(len(settings))]

    def _solve(self, settings: Array, start: float, end: float, initial: Array) -> Panels:
        system = self._system
        if system.linear and (exact := solve_linear(system, settings, start, end, initial)):
            return exact
        batch = Batch(system, settings, start, end, native=self._evaluations > _INTERPRETED)
        panels = batch.solve(initial)
        self._evaluations += batch.evaluations
        return panels

    def _rates(self, settings: Array, time: float, unknowns: Array) -> Array:
        at = np.c_[settings, np.full(len(settings), time)]
        return self._system.rates(unknowns[:, None], at)[..., 0].T

    def _jump(self, settings: Array, unknowns: Array, time: float, slopes: Array) -> Array:
        """Return the change in the sensitivities at a switch whose time has these slopes."""
        system = self._system
        before = self._rates(settings, time - instant(time), unknowns)
        after = self._rates(settings, time + instant(time), unknowns)
        largest = np.take_along_axis(slopes, abs(slopes).argmax(axis=1)[:, None], axis=1)[:, 0]
        jump = np.zeros_like(unknowns)
        jump[:, len(system.states) :] = (before - after)[:, system.state_of] * largest
        return jump

    def _failure(self, setting: Array, stall: Stalled) -> InputError:
        names = [*self._system.parameters, *self._system.factors]
        values = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, setting, strict=True))
        return InputError(
            f"The differential equations cannot be integrated past time {stall.time:.6g} with "
            f"{values or 'these constants'}: {stall.reason}. Check the equations and these "
            "values, or end the region before that time."
        )
