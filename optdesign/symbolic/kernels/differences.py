"""Derivatives of a function that can only be evaluated, with an estimate of their error.

A slope comes from five values a step apart, which makes it exact for quartics. Their fourth
difference is nearly 0 for a smooth function, and otherwise shows the noise, a jump or a kink among
them. Where it is unusually large, the five are shifted to whichever side is smoothest, as in the
essentially non-oscillatory schemes of Harten, Engquist, Osher and Chakravarthy (Journal of
Computational Physics 71, 231-303, 1987). The step is the one at which the slopes agree best with
those of the next larger and smaller steps (Stepleman and Winarsky, Mathematics of Computation 33,
1257-1264, 1979).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index

Shifted = Callable[[Index, Array], Array]
"""Given some rows and a shift of the variable in each, returns the values (rows, r)."""

FIRST_STEP = 1e-3
"""Relative to the variable; the best for a smooth function in double precision."""

_RATIO = 3.7  # between steps that are compared; not a power of 2, whose roundings would agree
_FIRST_RUNGS = range(-3, 4)  # the powers of that ratio by which the first step is multiplied
_RUNGS = range(-16, 25)  # how far the comparison goes on while the best step is an outer one
_UNUSUAL = 10  # times the usual roughness
_USELESS = 0.1  # with an error above this at every step so far, both ends are extended
_LEAST_ERROR = 1e-13  # slopes that agree better do so by chance

# The weights of five values in the slope at the last of them, the one before it, and so on.
_TWELFTHS = [
    [3, -16, 36, -48, 25],
    [-1, 6, -18, 10, 3],
    [1, -8, 0, 8, -1],
    [-3, -10, 18, -6, 1],
    [-25, 48, -36, 16, -3],
]
_WEIGHTS = np.array(_TWELFTHS) / 12
_CENTRAL = 2


class Slopes(NamedTuple):
    """Derivatives (rows, r), and the fourth differences over the step, which bound their error."""

    values: Array
    roughness: Array


def slopes(function: Shifted, centre: Array, step: Array, usual: float | None) -> Slopes:
    """Differentiate where the values are `centre` (rows, r), with one step for each row.

    Without a `usual` roughness, that of the median row serves.
    """

    def rises(rows: Index, multiples: list[int]) -> list[Array]:
        return [function(rows, multiple * step[rows]) - centre[rows] for multiple in multiples]

    every = np.arange(len(centre))
    near = np.stack([*rises(every, [-2, -1]), 0 * centre, *rises(every, [1, 2])], axis=-1)
    values = near @ _WEIGHTS[_CENTRAL] / step[:, None]
    roughness = np.abs(np.diff(near, 4)[..., 0]) / step[:, None]
    if usual is None:
        usual = float(np.median(seen)) if len(seen := roughness[roughness > 0]) else 0.0
    rough = ~(roughness <= _UNUSUAL * usual) & np.isfinite(centre)
    if len(rows := np.flatnonzero(rough.any(1))):
        left, right = (np.stack(rises(rows, m), axis=-1) for m in ([-4, -3], [3, 4]))
        wide = np.concatenate([left, near[rows], right], axis=-1) / step[rows, None, None]
        windows = np.lib.stride_tricks.sliding_window_view(wide, 5, axis=-1)
        fourth = np.nan_to_num(np.abs(np.diff(wide, 4)), nan=np.inf, posinf=np.inf)
        best = fourth.argmin(-1)[..., None]
        values[rows] = np.take_along_axis((windows * _WEIGHTS).sum(-1), best, -1)[..., 0]
        roughness[rows] = fourth.min(-1)
    return Slopes(values, roughness)


class Step(NamedTuple):
    """A step relative to the size of the variable, and what to expect of it."""

    size: float
    error: float
    """Of the slopes, relative to the largest; infinite if no step gives any."""
    roughness: float
    """The usual one, which is not relative."""
    largest: float
    """The largest slope."""


def best_step(function: Shifted, centre: Array, scale: Array) -> Step:
    """Choose the step for a variable of the sizes `scale` (rows,)."""

    @cache
    def at(rung: int) -> Slopes:
        return slopes(function, centre, FIRST_STEP * _RATIO**rung * scale, None)

    def error(rung: int) -> float:
        values = at(rung).values
        # Truncation grows with the fourth power of the step; the square leaves a wide margin.
        larger = (values - at(rung + 1).values) / _RATIO**2
        gaps = np.abs([values - at(rung - 1).values, larger])
        worst = np.max(gaps) / np.max(np.abs(values))
        return max(float(worst), _LEAST_ERROR) if np.isfinite(worst) else np.inf

    errors = {rung: error(rung) for rung in _FIRST_RUNGS}
    while True:
        best = min(errors, key=lambda rung: (errors[rung], abs(rung)))
        outer = [min(errors) - 1, max(errors) + 1]
        more = [r for r in outer if r in _RUNGS and (abs(r - best) == 1 or errors[best] > _USELESS)]
        if not more:
            break
        errors |= {rung: error(rung) for rung in more}
    largest = float(np.max(np.abs(at(best).values)))
    usual = max(float(np.max(at(best).roughness)), errors[best] * largest / _UNUSUAL)
    return Step(FIRST_STEP * _RATIO**best, errors[best], usual, largest)
