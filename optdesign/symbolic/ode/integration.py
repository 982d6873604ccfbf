"""Integrate a batch of settings together, and keep each solution as piecewise polynomials.

LSODA, which handles stiff systems too, runs twice. A rough pass finds the size of each unknown,
which sets its tolerance, and the steps that the solution needs, which set the panels. An accurate
pass then reports the solution at the Chebyshev points of each panel.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign._util.parallel import ignoring
from optdesign.symbolic.ode.panels import NODES, TO_SERIES, Panels
from optdesign.symbolic.ode.sensitivity import System

MAX_EVALUATIONS = 100_000

_ROUGH, _ACCURATE = 1e-5, 1e-11  # the relative tolerances of the two passes
_ABSOLUTE = 1e-3  # an absolute tolerance, over the relative one times the unknown's floor
_SERIES_ERROR = 1e-9  # of a panel's largest coefficient, which its last two may reach
_NEGLIGIBLE = 1e-6  # of its scale: a state no further below 0 may be 0
_OVERESTIMATED = 1e-3  # a scale below this share of its guess calls for another rough pass
_LEAST_SENSITIVITY = 1e-2  # its least scale, as a share of its natural size
_MOST_GROWTH = 1e-12  # the least ratio of a state's start to its peak that tolerances follow
_LEAST_SCALE = 1e-80  # so that no tolerance underflows
_SCALE_OF_ZERO = 1e-12  # for an unknown that has shown no size, since LSODA refuses a scale of 0
_INSIDE = 1e-14  # relative: how far within the ends of a span its rates are taken
_ABSURD_RATE = 1e100
SHORTEST_SPAN = 1e-9
"""The least length of a span, and of its first and last panel, relative to the time."""
_CLEAR = 1e-8  # of an unknown's floor: a million times its absolute tolerance
_STEPS_IN_PANEL = 6  # of the rough pass
_FORCED_STEPS = 500  # the fewest in a span where time drives the rates, so that a pulse is seen
_PASSES = 5  # the most of either kind
_MAX_REJECTIONS = 200  # trial steps with undefined rates, in one pass
_DEPTH = 1e-40  # of its scale, down to which a delicate state is followed in relative terms
_TINY = 1e-150  # stands for a positive 0; its square is still a double
_SUCCESSES = ("Integration successful.", "Nothing was done; the integration time was 0.")


class Stalled(Exception):
    """The integration could not get past `time`."""

    def __init__(self, time: float, reason: str) -> None:
        self.time = time
        self.reason = reason


class Batch:
    """The equations of several settings, side by side, from `start` to `end`."""

    def __init__(
        self, system: System, settings: Array, start: float, end: float, native: bool = False
    ) -> None:
        self._system, self._settings = system, settings
        self._native = system.native if native else None
        self._rows = np.ascontiguousarray(np.c_[settings, np.zeros(len(settings))])
        self.evaluations = 0
        self._start, self._end = start, end
        # Rates are taken just inside the span, so on the proper side of a switch.
        self._first = start + _INSIDE * (start or end)
        self._last = end * (1 - _INSIDE)
        self._single = len(settings) == 1
        self._inputs = [*(settings[0] if self._single else settings.T.copy()), 0.0]
        self._out = np.empty((len(settings), len(system.unknowns)))
        self._negligible = np.full_like(self._out, -1.0)
        self._visited: list[float] = []
        self._rejections = 0

    def rates(self, time: float, flat: Array) -> Array:
        """Return the derivative of all the unknowns, one setting after another."""
        self._visited.append(time)
        if len(self._visited) > MAX_EVALUATIONS:
            raise Stalled(time, f"it took more than {MAX_EVALUATIONS:,} evaluations of the rates")
        self._inputs[-1] = np.float64(min(max(time, self._first), self._last))
        out, run = self._out.reshape(-1), self._system.rates.run
        if self._native is not None:
            self._native(flat.reshape(self._out.shape), self._rows, self._inputs[-1], self._out)
        elif self._single:
            run(flat, self._inputs, out)
        else:
            run(flat.reshape(self._out.shape).T, self._inputs, self._out.T)
        if not math.isfinite(np.add.reduce(out)):
            self._recover(time, flat.reshape(self._out.shape))
        # LSODA's difference quotients overflow on values close to underflow, so flush them to 0.
        return (out + _TINY) - _TINY

    def _recover(self, time: float, y: Array) -> None:
        """Replace rates that are not finite, if the solution need not really pass through `y`."""
        # A state that is 0 within its tolerance may sit under a root or a logarithm.
        y = np.where((y <= 0) & (y >= -self._negligible), _TINY, y)
        undefined = ~np.isfinite(self._system.rates.run(y.T, self._inputs, self._out.T)).T
        if undefined.any():
            self._rejections += 1
            if self._rejections > _MAX_REJECTIONS or time == self._start:
                raise Stalled(time, "a rate is undefined or infinite")
            # An absurd rate makes LSODA reject the trial step, and take a shorter one.
            self._out[undefined] = _ABSURD_RATE

    @np.errstate(all="ignore")
    def solve(self, initial: Array) -> Panels:
        """Integrate from `initial`, of shape (settings, unknowns)."""
        if not np.isfinite(initial).all():
            raise Stalled(self._start, "an initial value or its derivative is undefined")
        guess = self._scale(self._guess(initial), initial)
        if self._system.delicate.any():
            # Rounding in the rates can put tiny values out of reach.
            with contextlib.suppress(Stalled):
                return self._solve(initial, guess, np.where(self._system.delicate, _DEPTH, 1.0))
        return self._solve(initial, guess, np.ones(len(self._system.states)))

    def _solve(self, initial: Array, scale: Array, depth: Array) -> Panels:
        """Follow each state in relative terms until it has sunk to `depth` times its scale."""
        start, end, observed = self._start, self._end, self._system.observed
        states = slice(len(depth))
        times = start + (end - start) * np.r_[0, np.geomspace(1e-9, 0.1, 25), np.arange(2, 11) / 10]
        for _ in range(_PASSES):
            floor = scale.copy()
            floor[:, states] *= depth
            self._negligible[:, states] = _NEGLIGIBLE * scale[:, states]
            path = abs(self._integrate(initial, times, _ROUGH, floor))
            peak = path.max(axis=0)
            guess, scale = scale, self._scale(peak, initial)
            # An unknown that stays at exactly 0, such as an unused depot, has no size to find.
            if ((scale > _OVERESTIMATED * guess) | (peak == 0)).all():
                break
        sunk = (path[-10:, :, states].min(axis=0) / scale[:, states]).clip(depth, 1)
        floor = scale * sunk[:, self._system.owner]
        steps = np.unique(self._visited)[_STEPS_IN_PANEL::_STEPS_IN_PANEL]
        inner = (steps > start * (1 + SHORTEST_SPAN)) & (steps < end * (1 - SHORTEST_SPAN))
        edges = np.r_[start, steps[inner], end]
        for attempt in range(1, _PASSES + 1):
            nodes = edges[:-1, None] + np.diff(edges)[:, None] * (1 + NODES) / 2
            nodes[:, -1] = edges[1:]
            path = self._integrate(initial, nodes.ravel(), _ACCURATE, floor)
            values = path[..., observed].reshape(*nodes.shape, len(initial), -1)
            series = np.einsum("kn,pnsu->spku", TO_SERIES, values, optimize=True)
            allowed = _SERIES_ERROR * abs(series).max(axis=2) + _ACCURATE * scale[:, None, observed]
            rough = (abs(series[:, :, -2:]).max(axis=2) > allowed).any(axis=(0, 2))
            if attempt == _PASSES or not rough.any():
                break
            cuts = edges[:-1][rough, None] + np.diff(edges)[rough, None] * np.arange(1, 8) / 8
            edges = np.union1d(edges, cuts)
        return Panels.through(edges, values, path[-1].copy(), _CLEAR * floor[:, observed])

    def _guess(self, initial: Array) -> Array:
        """Before any integration, take a state that starts at 0 to be like the others."""
        size, states = abs(initial), slice(len(self._system.states))
        self._negligible[:, states] = 0
        rates = abs(self.rates(self._start, initial.ravel()).reshape(initial.shape))
        moved = rates[:, states].max(axis=1) * (self._end - self._start)
        largest = size[:, states].max(axis=1)
        typical = np.where(largest > 0, largest, moved)[:, None]
        size[:, states] = np.where(size[:, states] > 0, size[:, states], typical)
        return size

    def _scale(self, size: Array, initial: Array) -> Array:
        """Return the size below which the error of each unknown is absolute, not relative."""
        system, count = self._system, len(self._system.states)
        start = abs(initial[:, :count])
        # An early error grows with the solution, so growth calls for a finer tolerance.
        growth = np.where(start > 0, start / size[:, :count], 1).min(axis=1).clip(_MOST_GROWTH, 1)
        scale = np.maximum(size, _LEAST_SENSITIVITY * system.natural(size, self._settings))
        scale[:, :count] *= growth[:, None]
        return np.where(scale > 0, np.maximum(scale, _LEAST_SCALE), _SCALE_OF_ZERO)

    def _integrate(self, initial: Array, times: Array, tolerance: float, floor: Array) -> Array:
        """Return the unknowns, of shape (times, settings, unknowns)."""
        clock.check()
        count, absolute = len(self._system.states), _ABSOLUTE * tolerance * floor
        self._visited, self._rejections = [], 0
        # No setting touches another, and no state depends on a sensitivity: the Jacobian is banded.
        band = {} if self._single else {"ml": initial.shape[1] - 1, "mu": count - 1}
        with ignoring(ODEintWarning):  # a failure is read from the report
            path, report = odeint(
                self.rates,
                initial.ravel(),
                np.minimum(times, self._end),
                rtol=tolerance,
                atol=absolute.ravel(),
                tcrit=[self._end],
                h0=max(1e-10 * (self._end - self._start), 1e-13 * self._start),
                hmax=(self._end - self._start) / _FORCED_STEPS * self._system.forced,
                mxstep=MAX_EVALUATIONS,
                tfirst=True,
                full_output=True,
                **band,
            )
        if report["message"] not in _SUCCESSES:
            reached = self._visited[-1] if self._visited else self._start
            raise Stalled(reached, "the steps became too small")
        self.evaluations += len(self._visited)
        return path.reshape(len(times), *initial.shape)
