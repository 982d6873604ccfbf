"""A design's log loss above the baseline as a function of θ, at several degrees of care."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from optdesign._util.arrays import Array, Mask
from optdesign.region.climb import HUGE
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.context import SearchContext

CONTENDER = 0.02
"""A peak this close to the highest is climbed with care."""
LOOSE_NOISE = 1e-5
"""What is allowed of degenerate local optima where a rough peak will do."""

_NUMBERS_A_STEP = 200  # in the θ that are assessed in the time of a step of the search


@dataclass(frozen=True)
class Excess:
    """The function sign × (log losses − baseline), which maps θ (..., p) to values (...).

    `quickly` gives the log losses with fewer digits, for a large sample.
    """

    log_losses: Callable[[Array], Array]
    baseline: Baseline
    sign: int
    context: SearchContext
    quickly: Callable[[Array], Array] | None = None

    def solved(self, theta: Array, roughly: bool) -> Array:
        """With the local problem solved at each θ."""
        return self.above(theta, lambda flat: self.baseline.bracket(flat, roughly)[1])

    def pinned(
        self, theta: Array, roughly: bool, contenders_roughly: bool, within: float
    ) -> tuple[Array, Mask]:
        """As `solved`, with another degree of care for those `within` so much of the highest.

        Also tell which those were.
        """
        tops = self.solved(theta, roughly)
        near = tops >= tops.max() - within
        tops[near] = self.solved(theta[near], contenders_roughly)
        return tops, near

    def estimated(self, theta: Array) -> Array:
        """With the nearest known local optimum polished for each θ."""
        return self.above(theta, self.baseline.estimate)

    def guessed(self, theta: Array) -> Array:
        """With the nearest known local optimum as it stands."""
        return self.above(theta, lambda flat: self.baseline.estimate(flat, polished=False))

    def sampled(self, theta: Array) -> Array:
        """As `guessed`, with fewer digits."""
        assert self.quickly is not None
        self.context.tick()
        excess = self.quickly(theta) - self.baseline.estimate(theta, polished=False)
        return (self.sign * excess).clip(-HUGE, HUGE)

    def above(self, theta: Array, offset: Callable[[Array], Array]) -> Array:
        """With any `offset`, a function of θ (s, p), in place of the baseline."""
        self.context.ticks += theta.size // _NUMBERS_A_STEP
        self.context.tick()
        flat = theta if theta.ndim == 2 else theta.reshape(-1, theta.shape[-1])
        excess = self.log_losses(flat) - offset(flat)
        return (self.sign * excess).clip(-HUGE, HUGE).reshape(theta.shape[:-1])
