"""The fewest patients that give a contrast test a wanted power."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from optdesign._util.arrays import Array
from optdesign.analysis.contrasts.power import Arms, Goal
from optdesign.errors import InputError

_MOST_PATIENTS = 10**8
_LARGEST_BLOCK = 20  # patients in a ratio that a protocol would randomise by, such as 3:2:2:3
_MOST_SKIPPED = 200  # sizes in a row that the rules may bar, as shares of exactly 0.5% do

Allocating = Callable[[int], Array | None]
"""The patients at each dose for about so many in all; None if they cannot keep the rules."""


def in_shares(shares: Array, size: int) -> Array:
    """A simple ratio is kept exactly. Otherwise each arm is rounded, and equal ones stay equal."""
    blocks = np.arange(1, _LARGEST_BLOCK + 1)[:, None] * shares
    for block in blocks[np.isclose(blocks, blocks.round(), atol=0).all(1)][:1].round():
        return np.asarray(block * np.ceil(size / block.sum()))
    return np.maximum(np.floor(size * shares + 0.5), 1)


def rough_size(arms: Arms, shares: Array, goal: Goal, power: float) -> int:
    """The size at which these shares reach the power, if patients could be divided."""

    def excess(log_size: float) -> float:
        counts = np.exp(log_size) * shares
        return float(arms.scores(counts, goal, max(arms.df(counts), 1)).min() - ndtri(power))

    low, high = np.log((shares > 0).sum()), np.log(_MOST_PATIENTS)
    if excess(high) < 0:
        powers = np.where(arms.curves.tested, arms.power(_MOST_PATIENTS * shares), np.inf)
        raise InputError(
            f"At these doses the curve {list(arms.curves.members)[powers.argmin()]} is so nearly "
            f"flat that {_MOST_PATIENTS:,} patients do not reach that power. Check sigma and the "
            "curve's effect, or add a dose at which it differs from placebo."
        )
    return round(np.exp(low if excess(low) > 0 else brentq(excess, low, high, xtol=1e-4)))


def first_allowed(allocating: Allocating, size: int) -> Array:
    """The counts at the next size that the rules allow."""
    for each in range(size, size + _MOST_SKIPPED):
        if (counts := allocating(each)) is not None:
            return counts
    raise InputError(
        f"No design of {size:,} to {size + _MOST_SKIPPED - 1:,} patients was found that keeps the "
        "rules. Loosen the allocation, or any limit on arms."
    )


def fewest(arms: Arms, allocating: Allocating, goal: Goal, power: float, guess: int) -> Array:
    """The counts at the least size that suffices, which lies near the `guess`."""
    reached = cache(lambda *counts: arms.counted(arms.power(np.array(counts)), goal).min())

    def suffices(size: int) -> bool:
        return size > 1 and bool(reached(*first_allowed(allocating, size)) >= power)

    low, high, step = guess - 1, guess, 1
    while not suffices(high):
        low, high, step = high, high + step, 2 * step
    while suffices(low):
        low, high, step = max(low - step, 1), low, 2 * step
    return first_allowed(allocating, bisect_left(range(high), True, low + 1, key=suffices))
