"""A lower bound on the log loss of every design, and the function whose peak it rests on.

Take matrices Nₛ = rootₛ rootₛᵀ from a tangent of the objective, anywhere. Every design has a log
loss of at least floor − log maxₓ d(x), where d(x) = Σₛ |F(x, θₛ) rootₛ|². The tangent need not be
taken at the design that is being judged, which is what certifies singular and minimax optima.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.quadratic import squared_images
from optdesign.objective.scenarios import Objective, State
from optdesign.region.climb import FLAT
from optdesign.region.peaks import PeakFinder


@dataclass(frozen=True)
class Dual:
    """The function d, in the model's own parameters."""

    on_region: ModelOnRegion
    theta: Array
    sides: Array
    measure: Array
    constant: float
    floor: float
    noise: float
    height: float = np.inf
    """The highest value of d that a search has found."""

    @staticmethod
    def at(objective: Objective, state: State) -> Dual:
        """Take the tangent at the first design of a batch."""
        whitened = objective.losses.whitened
        measure = state.aggregate.measure[0]
        used = measure > 1e-40
        sides = whitened.scaled[0][used] @ state.root[0][used]
        constant, floor = float(state.constant[0]), float(state.floor[0])
        theta = whitened.theta[0][used]
        return Dual(
            whitened.on_region, theta, sides, measure[used], constant, floor, whitened.noise
        )

    def __call__(self, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        values = squared_images(self.on_region, flat, self.theta, self.sides, summed=True)
        return values.reshape(x.shape[:-1]) + self.constant

    @property
    def lower(self) -> float:
        """No design has a lower log loss."""
        return lowest_log_loss(self.floor, self.height, self.noise).item()

    def searched(
        self, finder: PeakFinder, seeds: Array, thorough: bool
    ) -> tuple[Dual, Array, Array]:
        """Look for the peaks of d; return the dual with its height, the peaks and their heights."""
        rounding = self.noise if self.on_region.kernel.noise < 1e-15 else 1e-14
        points, heights = finder.peaks(self, seeds, rounding, thorough)
        if heights[0] > 1e9:
            self._refuse_a_pole(points[0])
        known = 0.0 if self.height == np.inf else self.height
        return replace(self, height=max(known, float(heights[0]))), points, heights

    def _refuse_a_pole(self, point: Array) -> None:
        on_region, theta = self.on_region, self.theta[:64]
        here = np.abs(on_region.evaluate(point[None], theta)).max((1, 2, 3))
        u = on_region.grid.unit(point) + 1e-3 * np.vstack([np.eye(len(point)), -np.eye(len(point))])
        around = on_region.grid.place(u.clip(0, 1)) if len(on_region.space.axes) else point[None]
        sizes = np.abs(on_region.evaluate(around, theta)).max((2, 3))
        spike = here > 1e3 * np.where(np.isfinite(sizes), sizes, np.inf).min(1)
        typical = np.abs(on_region.evaluate(on_region.reference, theta)).max((1, 2, 3))
        if (spike := spike & (here > 1e3 * typical)).any():
            on_region.pole(point, theta[np.argmax(spike)])


def lowest_log_loss(floor: Array | float, height: Array | float, noise: float) -> Array:
    """The bound, less what rounding and an unfinished climb could have added to it."""
    return np.asarray(floor - np.log(np.maximum(height, 1e-300)) - FLAT - 8 * noise)
