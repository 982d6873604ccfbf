"""The times at which the rates of differential equations jump or have a kink.

Each switch is a *gap* that crosses 0, or under `floor` a whole number. Between switches most gaps
are linear in time, even that of ``t %% 24 < 1``, so their next crossing is known in closed form.
Any other gap is scanned, with its turning points, and its crossing is bisected.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.program import Program

MOST_PERIODS = 1000
"""Of a periodic switch, within the times that are asked for."""

_STEPS = (fn.Floor, fn.Quotient)
_JUMPS = (fn.Below, fn.AtMost, fn.Sign, *_STEPS)
_KINKS = (fn.Smaller, fn.Larger, fn.Magnitude)
SAME_TIME = 1e-12
"""Times this close, in relative terms, are one."""
_SCAN = np.linspace(0, 1, 8 * MOST_PERIODS + 1)
_BISECTIONS = 60  # more than a double has bits


def instant(time: float) -> float:
    """How far to step from `time`, which may be 0, to be on one side of a switch there."""
    return max(SAME_TIME * time, 1e-300)


class Switches:
    """The switches of `rates`, at settings of the symbols `setting`.

    `parameters` are those in which the time of a switch is to be differentiated.
    """

    def __init__(
        self,
        rates: Sequence[sp.Expr],
        time: sp.Symbol,
        states: Sequence[sp.Symbol],
        setting: Sequence[sp.Symbol],
        parameters: Sequence[sp.Symbol],
    ) -> None:
        nodes = sorted(sp.Tuple(*rates).atoms(*_JUMPS, *_KINKS), key=sp.default_sort_key)
        for node in nodes:
            if isinstance(node, _JUMPS) and node.has(*states):
                raise InputError(
                    f"A rate switches when {fn.standard(_gap(node))} crosses a threshold, at a "
                    "time that moves with the parameters in a way that cannot be followed. Compare "
                    "time itself, as in t < lag, or use a continuous switch: pmax, pmin or plogis."
                )
        self._nodes = [node for node in nodes if node.has(time) and not node.has(*states)]
        rows, scans, curved, counts = [], [], [], []
        for node in self._nodes:
            gap = _gap(node)
            if (slope := derivative(gap, time)) == 0:
                continue
            steps = isinstance(node, _STEPS)
            shifts = [-derivative(gap, parameter) / slope for parameter in parameters]
            is_curved = derivative(self.settled(slope), time) != 0
            for target in (node, node + 1) if steps else (0,):
                plain = not (is_curved or gap.has(*self._nodes))
                origin = gap.xreplace({time: sp.S.Zero}) if plain else gap - slope * time
                rows.append([(target - origin) / slope, *shifts])
                curved.append(is_curved)
            counts += [slope] * (steps and not is_curved)
            scans += [(node if steps else fn.Below(0, gap), slope)] * is_curved
        self._shape, self._curved = (len(rows), 1 + len(parameters)), np.array(curved, dtype=bool)
        self._crossings = Program([entry for row in rows for entry in row], [time], setting)
        self._frequencies = Program(counts, [time], setting)
        self._scans = [
            ([scan[0].has(name) for name in setting], Program(scan, [time], setting))
            for scan in scans
        ]

    def settled(self, expression: sp.Expr) -> sp.Expr:
        """Replace what is constant between switches by symbols."""
        return expression.xreplace({n: sp.Dummy() for n in self._nodes if isinstance(n, _JUMPS)})

    def slopes(self, settings: Array, time: float) -> Array:
        """How the switches (settings, switches, parameters) at `time` move; 0 for all others."""
        rows = self._rows(settings, time - instant(time))
        now = np.abs(rows[..., :1] - time) <= SAME_TIME * time
        return np.where(now & np.isfinite(rows[..., 1:]), rows[..., 1:], 0)

    def following(self, settings: Array, start: float, horizon: float, needed: float) -> Array:
        """For each setting, its first switch after `start`; beyond `horizon` it may be inf."""
        after = start * (1 + SAME_TIME)
        probe = after or SAME_TIME * horizon
        periods = np.abs(self._frequencies.bare(np.array([probe]), settings.T)) * needed
        if (periods > MOST_PERIODS).any():
            raise InputError(
                f"A rate switches about {periods.max():,.0f} times by time {needed:.6g}, and the "
                f"limit is {MOST_PERIODS:,}. Use its average, or end the region earlier."
            )
        when = np.hstack([self._rows(settings, at)[:, ~self._curved, 0] for at in {after, probe}])
        stops = np.where(when > after, when, np.inf).min(axis=1, initial=np.inf)
        for used, scan in self._scans:
            ends = np.minimum(stops, horizon)
            _, first, kind = np.unique(np.c_[settings[:, used], ends], True, True, axis=0)
            found = [_first_change(scan, settings[row], probe, ends[row]) for row in first]
            stops = np.minimum(stops, np.array(found)[kind.ravel()])
        return stops

    def _rows(self, settings: Array, time: float) -> Array:
        """Each switch's time and slopes, as they seem from `time`."""
        found = self._crossings.bare(np.array([time]), settings.T)
        return found.T.reshape(len(settings), *self._shape)


def _gap(node: sp.Expr) -> sp.Expr:
    if isinstance(node, fn.Quotient):
        return node.args[0] / node.args[1]
    return node.args[0] - sp.Add(*node.args[1:])


def _first_change(scan: Program, setting: Array, start: float, end: float) -> float:
    """When the first output of `scan` first changes; its second is the slope of the gap."""

    def at(times: Array) -> Array:
        return scan.bare(times[None], setting)

    times = start + (end - start) * _SCAN
    rising = at(times)[1] > 0
    turns = np.flatnonzero(rising[1:] != rising[:-1])
    peaks = _bisected(lambda t: (at(t)[1] > 0) == rising[turns], times[turns], times[turns + 1])
    times = np.union1d(times, peaks)
    states = np.nan_to_num(at(times)[0])
    initial = states[0]
    if not (changed := np.flatnonzero(states[1:] != initial)).size:
        return np.inf
    ends = times[changed[0] :][:2, None]
    found = float(_bisected(lambda t: at(t)[0] == initial, *ends)[0])
    return max(found, start * (1 + SAME_TIME))


def _bisected(before: Callable[[Array], Mask], left: Array, right: Array) -> Array:
    """The first time in each interval at which `before` no longer holds."""
    for _ in range(_BISECTIONS if len(left) else 0):
        middle = (left + right) / 2
        holds = before(middle)
        left, right = np.where(holds, middle, left), np.where(holds, right, middle)
    return right
