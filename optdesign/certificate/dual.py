"""A lower bound on the level of every design, and the function whose peak it rests on.

Take matrices Nₛ = rootₛ rootₛᵀ from a tangent of the objective, anywhere. Every design has a level
of at least floor − log maxₓ d(x), where d(x) = Σₛ |F(x, θₛ) rootₛ|². The tangent need not be
taken at the design that is being judged, which is what certifies singular and minimax optima.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdesign.arrays import Array
from optdesign.certificate.climb import FLAT
from optdesign.certificate.peaks import Scout
from optdesign.information.objective import Objective, State
from optdesign.information.quadratic import squared_images
from optdesign.information.setting import Setting


@dataclass(frozen=True)
class Dual:
    """The function d, in the model's own parameters."""

    setting: Setting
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
        frame = objective.scene.frame
        measure = state.blended.measure[0]
        used = measure > 1e-40
        sides = frame.scaled[0][used] @ state.root[0][used]
        constant, floor = float(state.constant[0]), float(state.floor[0])
        theta = frame.theta[0][used]
        return Dual(frame.setting, theta, sides, measure[used], constant, floor, frame.noise)

    def __call__(self, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        values = squared_images(self.setting, flat, self.theta, self.sides, summed=True)
        return values.reshape(x.shape[:-1]) + self.constant

    @property
    def lower(self) -> float:
        """No design has a lower level."""
        return lowest_level(self.floor, self.height, self.noise).item()

    def searched(self, scout: Scout, seeds: Array, thorough: bool) -> tuple[Dual, Array, Array]:
        """Look for the peaks of d; return the dual with its height, the peaks and their heights."""
        rounding = self.noise if self.setting.kernel.noise < 1e-15 else 1e-14
        points, heights = scout.peaks(self, seeds, rounding, thorough)
        if heights[0] > 1e9:
            self._refuse_a_pole(points[0])
        known = 0.0 if self.height == np.inf else self.height
        return replace(self, height=max(known, float(heights[0]))), points, heights

    def _refuse_a_pole(self, point: Array) -> None:
        setting, theta = self.setting, self.theta[:64]
        here = np.abs(setting.evaluate(point[None], theta)).max((1, 2, 3))
        u = setting.atlas.unit(point) + 1e-3 * np.vstack([np.eye(len(point)), -np.eye(len(point))])
        around = setting.atlas.place(u.clip(0, 1)) if len(setting.space.axes) else point[None]
        sizes = np.abs(setting.evaluate(around, theta)).max((2, 3))
        spike = here > 1e3 * np.where(np.isfinite(sizes), sizes, np.inf).min(1)
        typical = np.abs(setting.evaluate(setting.reference, theta)).max((1, 2, 3))
        if (spike := spike & (here > 1e3 * typical)).any():
            setting.pole(point, theta[np.argmax(spike)])


def lowest_level(floor: Array | float, height: Array | float, noise: float) -> Array:
    """The bound, less what rounding and an unfinished climb could have added to it."""
    return np.asarray(floor - np.log(np.maximum(height, 1e-300)) - FLAT - 8 * noise)
