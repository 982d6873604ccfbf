"""A cache of solutions, one for each setting of the parameters and the other factors.

A solution is a chain of spans. A span ends at a switch in the rates, or at the latest time that
had been asked for; later times add a span, so a value once returned does not change. Its last
digits depend on that time and on the rest of its batch, so work that must repeat exactly starts
with an empty cache: see `Kernel.fresh`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.errors import InputError
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.ode.integration import Batch, Panels, Stalled
from optdesign.symbolic.ode.sensitivity import System

_MAX_BYTES = 400e6
_BYTES_FOR_A_KEY = 500
_UNKNOWNS_IN_BATCH = 2048
_BLOCK = 8192


@dataclass(eq=False)
class _Span:
    """Solutions that were integrated together, and where each of them goes on."""

    panels: Panels
    sequels: dict[int, tuple[_Span, int]] = field(default_factory=dict)


def _grouped(labels: list[Any]) -> dict[Any, list[int]]:
    groups: dict[Any, list[int]] = {}
    for index, label in enumerate(labels):
        groups.setdefault(label, []).append(index)
    return groups


def _evaluate(program: Program, settings: Array) -> Array:
    return program(np.empty((1, 0)), settings)[:, :, 0].T


class Trajectories:
    """The observed states and sensitivities, integrated when they are first asked for."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._first: dict[bytes, tuple[_Span, int]] = {}
        self._bytes = 0
        self._horizon = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectories, (self._system,)

    def at(self, settings: Array, which: Index, times: Array) -> tuple[Array, Mask]:
        """Return the values for each setting `settings[which[i]]` at `times[i]`, 0 or later.

        The mask tells which of them stand clear of the error of the integration.
        """
        if self._bytes > _MAX_BYTES:
            self._first, self._bytes = {}, 0
        latest = float(times.max(initial=0))
        if not latest:
            out = _evaluate(self._system.initial, settings)[which][:, self._system.observed]
            return out, out != 0
        self._horizon = max(self._horizon, latest)
        keys = [setting.tobytes() for setting in settings]
        if new := {key: i for i, key in enumerate(keys) if key not in self._first}:
            needed = np.zeros(len(settings))
            np.maximum.at(needed, which, times)
            rows = np.array(list(new.values()))
            initial = _evaluate(self._system.initial, settings[rows])
            spans = self._advance(settings[rows], initial, 0.0, needed[rows])
            self._first.update(zip(new, spans, strict=True))

        out, clear = np.empty((2, len(times), len(self._system.observed)))
        pending = [([self._first[key] for key in keys], settings, which, np.arange(len(times)))]
        while pending:
            places, settings, which, points = pending.pop()
            rows = np.array([row for _, row in places])[which]
            for span, chosen in _by_span(places, which):
                end = span.panels.edges[-1]
                late = times[points[chosen]] > end
                now, later = chosen[~late], chosen[late]
                for first in range(0, len(now), _BLOCK):
                    block = now[first : first + _BLOCK]
                    out[points[block]] = span.panels.at(rows[block], times[points[block]])
                    clear[points[block]] = span.panels.clear[rows[block]]
                if len(later):
                    going, sample, inverse = np.unique(
                        rows[later], return_index=True, return_inverse=True
                    )
                    some = settings[which[later[sample]]]
                    needed = np.zeros(len(going))
                    np.maximum.at(needed, inverse, times[points[later]])
                    sequels = self._sequels(span, going, some, needed)
                    pending.append((sequels, some, inverse, points[later]))
        return out, abs(out) >= clear

    def _sequels(
        self, span: _Span, rows: Index, settings: Array, needed: Array
    ) -> list[tuple[_Span, int]]:
        new = np.array([row not in span.sequels for row in rows.tolist()])
        if new.any():
            start, initial = float(span.panels.edges[-1]), span.panels.final[rows[new]]
            spans = self._advance(settings[new], initial, start, needed[new])
            span.sequels.update(zip(rows[new].tolist(), spans, strict=True))
        return [span.sequels[row] for row in rows.tolist()]

    def _advance(
        self, settings: Array, initial: Array, start: float, needed: Array
    ) -> list[tuple[_Span, int]]:
        """Integrate one span for each setting, in batches that share their next switch."""
        system = self._system
        slopes, ahead = system.switches.slopes(settings, start), max(self._horizon, 2 * start)
        if slopes.any():
            initial = initial + self._jump(settings, initial, start, slopes)
        stops = system.switches.following(settings, start, ahead, float(needed.max()))
        size = max(1, _UNKNOWNS_IN_BATCH // len(system.unknowns))
        places = {}
        for stop, members in _grouped(stops.tolist()).items():
            batches = [members[first : first + size] for first in range(0, len(members), size)]
            pending = [(batch, ahead) for batch in batches]
            while pending:
                batch, end = pending.pop()
                try:
                    panels = Batch(system, settings[batch], start, min(end, stop)).solve(
                        initial[batch]
                    )
                except Stalled as stall:
                    # Go no further than was asked, and then look for the setting at fault.
                    least = max(needed[batch].max(), start * (1 + 1e-9), 1e-9 * stall.time)
                    if 0 < least < stall.time and least < end:
                        pending.append((batch, least))
                    elif len(batch) > 1:
                        half = len(batch) // 2
                        pending += [(batch[half:], end), (batch[:half], end)]
                    else:
                        raise self._failure(settings[batch[0]], stall) from None
                    continue
                span = _Span(panels)
                self._bytes += panels.series.nbytes + _BYTES_FOR_A_KEY * len(batch)
                places.update({index: (span, row) for row, index in enumerate(batch)})
        return [places[index] for index in range(len(settings))]

    def _jump(self, settings: Array, unknowns: Array, time: float, slopes: Array) -> Array:
        """Return the change in the sensitivities at a switch whose time has these slopes."""
        system = self._system
        before, after = (
            system.rates(unknowns[:, None], np.c_[settings, np.full(len(settings), at)])[..., 0].T
            for at in time + max(1e-12 * time, 1e-300) * np.array([-1, 1])
        )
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


def _by_span(places: list[tuple[_Span, int]], which: Index) -> Iterator[tuple[_Span, Index]]:
    """Yield each span with the indices of the points whose setting it holds."""
    groups = _grouped([span for span, _ in places])
    if len(groups) == 1:
        yield places[0][0], np.arange(len(which))
        return
    labels = np.empty(len(places), int)
    for label, members in enumerate(groups.values()):
        labels[members] = label
    order = labels[which].argsort(kind="stable")
    sizes = np.bincount(labels[which], minlength=len(groups))
    yield from zip(groups, np.split(order, sizes.cumsum()[:-1]), strict=True)
