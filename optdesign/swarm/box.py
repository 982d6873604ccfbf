"""The box that a swarm searches, and the ways back into it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError

# Beyond this the squared distance between two particles overflows.
LARGEST_BOUND = 1e150


class Box:
    """Lower and upper bounds on each variable; equal bounds fix a variable."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
        for fault, mend in (
            (~(np.maximum(abs(low), abs(high)) <= LARGEST_BOUND), "finite (at most 1e150 in size)"),
            (low > high, "in the order (low, high)"),
        ):
            if fault.any():
                j = fault.argmax()
                raise InputError(f"bounds[{j}] is ({low[j]:g}, {high[j]:g}); it must be {mend}.")
        self.low, self.high = low, high
        self.pairs = np.column_stack([low, high])
        self.dimension = len(low)
        # NumPy broadcasts one number several times faster than a short row of equal numbers.
        cube = (low == low[0]).all() and (high == high[0]).all()
        self._floor: Array = self.low[0] if cube else self.low
        self._ceiling: Array = self.high[0] if cube else self.high
        self.width = self._ceiling - self._floor

    @classmethod
    def from_bounds(cls, bounds: ArrayLike | Bounds) -> Box:
        """Read a sequence of ``(low, high)`` pairs, or SciPy's `Bounds`."""
        if isinstance(bounds, Bounds):
            bounds = np.column_stack([bounds.lb, bounds.ub])
        wanted = "bounds must be one (low, high) pair of numbers for each variable"
        example = "as in [(0, 1)] or [(0, 1), (-5, 5)]"
        try:
            pairs = np.array(bounds, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, {example}.") from None
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size:
            raise InputError(f"{wanted}, {example}; got the shape {pairs.shape}.")
        return cls(*pairs.T.copy())

    def sample(self, rng: np.random.Generator, swarms: int, size: int) -> Array:
        """Draw positions uniformly."""
        return self.clip(self._floor + self.width * rng.random((swarms, size, self.dimension)))

    def velocities(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw velocities uniformly from the box, moved so that its centre is the origin."""
        return self.width * (rng.random(shape) - 0.5)

    def outside(self, x: Array) -> Mask:
        """Mark the coordinates that lie outside."""
        return (x < self._floor) | (x > self._ceiling)

    def clip(self, x: Array) -> Array:
        """Move, in place, each coordinate that lies outside to the nearer bound."""
        return x.clip(self._floor, self._ceiling, out=x)

    def reflect(self, x: Array, velocities: Array | None = None) -> Array:
        """Mirror, in place, the coordinates that lie outside, and reverse their velocities.

        These are equations (22) to (24) of Ali and Kaelo. A step so long that its image is
        outside too goes on bouncing between the bounds. Both arrays must be C-contiguous.
        """
        strays = self.outside(x).ravel().nonzero()[0]
        if strays.size:
            low, high = self._floor, self._ceiling
            if low.ndim:
                columns = strays % self.dimension
                low, high = low[columns], high[columns]
            x.reshape(-1)[strays] = _fold(x.take(strays), low, high)
            if velocities is not None:
                velocities.reshape(-1)[strays] *= -1
        return x


def _fold(x: Array, low: Array, high: Array) -> Array:
    """Bounce `x` between the bounds, in place: a triangle wave of twice their distance."""
    period = 2 * (high - low)
    x -= low
    turns = x / period
    np.rint(turns, out=turns)
    turns *= period
    x -= turns
    np.abs(x, out=x)
    x += low
    return np.minimum(x, high, out=x)
