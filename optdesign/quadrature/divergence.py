"""Whether the mean of a loss over a prior is infinite, which no quadrature rule can show.

The mean is an integral over the prior's quantiles. It diverges at a point if the loss at a distance
δ from it, times δ, does not fall as δ does. That is tested along each parameter, with the others at
their medians: at both ends, and at each peak between them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from optdesign._util.arrays import Array
from optdesign.quadrature.prior import Line, Prior

_FARTHEST = 6.0  # the normal score up to which poles are looked for: a tail of 1e-9
_SCORES = np.linspace(-_FARTHEST, _FARTHEST, 96)
_MOST_PEAKS, _ZOOMS, _ZOOM_POINTS = 2, 9, 16
_DISTANCES = np.array([1e-3, 1e-4, 1e-5])  # from a peak, in normal scores
_SMOOTH = 0.01  # the log of a loss changes by less across a peak that is no pole
_TAILS = 10.0 ** -np.arange(2, 9.1, 0.5)
_NOT_FALLING = np.log(0.93)  # from one distance to the next
_STEADY = 0.95  # the last rise of the log of the loss, relative to that half as far out
_NEGLIGIBLE = np.log(1e-4)  # an unbounded tail that adds a smaller share is ignored

LogLoss = Callable[[Array], Array]
"""From θ (s, p) to the logarithm of the size of the loss; NaN where that is unknown."""


def divergence(prior: Prior, log_loss: LogLoss, poles: bool, endless: bool) -> Array | None:
    """Parameter values toward which the mean diverges, if any are found.

    With `poles` it examines bounded ends and the inside, and with `endless` unbounded tails.
    """
    for line in prior.lines():
        for upper, bounded in enumerate(line.bounded):
            if poles if bounded else endless:
                theta = line.at(1 - _TAILS if upper else _TAILS)
                if (end := _at_an_end(line, theta, log_loss, bounded)) is not None:
                    return end
        if poles and (pole := _at_a_peak(line, log_loss)) is not None:
            return pole
    return None


def _at_an_end(line: Line, theta: Array, log_loss: LogLoss, bounded: bool) -> Array | None:
    masses = log_loss(theta) + np.log(_TAILS)
    # Only so many are finite; further out, the information underflows.
    known = int(np.argmin(np.r_[np.isfinite(masses), False]))
    if known < 3:
        return None
    # A power of a log-normal parameter also outgrows the tail at first, but ever more slowly.
    rises = np.diff(masses[:known] - np.log(_TAILS[:known]))
    falling = (np.diff(masses[known - 3 : known]) < _NOT_FALLING / 2).any()
    if falling or rises[-1] < _STEADY * rises[len(rises) // 2 - 1]:
        return None
    matters = bounded or masses[known - 1] > log_loss(line.at(np.full(1, 0.5)))[0] + _NEGLIGIBLE
    return theta[known - 1] if matters else None


def _at_a_peak(line: Line, log_loss: LogLoss) -> Array | None:
    def heights(scores: Array) -> Array:
        return np.fmax(log_loss(line.at(ndtr(scores))), -np.inf)

    values = heights(_SCORES)
    rises = np.minimum(values[1:-1] - values[:-2], values[1:-1] - values[2:])
    peaks = 1 + np.flatnonzero((rises >= 0) & np.isfinite(values[:-2] + values[2:]))
    for peak in peaks[np.argsort(-values[peaks])][:_MOST_PEAKS]:
        low, high = _SCORES[peak - 1], _SCORES[peak + 1]
        for _ in range(_ZOOMS):
            scores = np.linspace(low, high, _ZOOM_POINTS)
            found = heights(scores)
            best = int(np.clip(found.argmax(), 1, _ZOOM_POINTS - 2))
            low, high = scores[best - 1], scores[best + 1]
            if np.ptp(found) < _SMOOTH:
                break
        for side in (1, -1):
            masses = heights(scores[best] + side * _DISTANCES) + np.log(_DISTANCES)
            if np.isfinite(masses[0]) and not (np.diff(masses) < _NOT_FALLING).any():
                return line.at(ndtr(scores[[best]]))[0]
    return None
