"""The steady state of repeated doses: the fixed point of one interval between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.symbolic.ode.sensitivity import System

Cycle = Callable[[Array, Array], Array]
"""Takes settings and unknowns, and gives the unknowns one interval later."""

_HUGE = 2.0**100  # a multiple of an unknown, beside which the doses are lost in rounding
_SQUARINGS = 24  # they cover 2²⁴ intervals, or 17 million
_MOST_CYCLES = 1000
_SETTLED = 1e-10  # relative to an unknown's size


def steady_state(system: System, settings: Array, start: Array, cycle: Cycle) -> tuple[Array, Mask]:
    """The unknowns at the start of an interval, and whether those that are observed have settled.

    A state that only collects, such as an amount in urine, never settles and does no harm.
    """
    advance = _by_squaring(settings, start, cycle) if system.linear else None
    now, seen = start, system.observed
    for _ in range(_SQUARINGS if advance else _MOST_CYCLES):
        before, now = now, advance(now) if advance else cycle(settings, now)
        size = np.abs(now)
        size += system.natural(size, settings)
        still = np.abs(now - before) <= _SETTLED * size
        if (still[:, seen] & (now[:, seen] != start[:, seen])).all() or still.all():
            break
    return now, np.asarray(still[:, seen].all(1))


def _by_squaring(settings: Array, start: Array, cycle: Cycle) -> Callable[[Array], Array]:
    """An interval is an affine map. Each call applies twice as many of them as the last."""
    count, size = start.shape
    probes = np.concatenate(start[:, None] + _HUGE * np.eye(size + 1, size))
    ends = cycle(settings.repeat(size + 1, axis=0), probes).reshape(count, size + 1, size)
    matrix, shift = (ends[:, :-1] - ends[:, -1:]) / _HUGE, ends[:, -1:] - start[:, None]

    def advance(unknowns: Array) -> Array:
        nonlocal matrix, shift
        found = start + ((unknowns - start)[:, None] @ matrix + shift)[:, 0]
        matrix, shift = matrix @ matrix, shift @ matrix + shift
        return found

    return advance
