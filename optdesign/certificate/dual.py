"""A lower bound on the log loss of every design, and the function whose peak it rests on.

Take matrices Nₛ = rootₛ rootₛᵀ from a tangent of the objective, anywhere. Every design has a log
loss of at least floor − log maxₓ d(x), where d(x) = Σₛ |F(x, θₛ) rootₛ|². This is weak duality
(Pukelsheim, Optimal Design of Experiments, chapter 7). The tangent need not be taken at the design
that is being assessed, which is what certifies singular and minimax optima.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.information.quadratic import squared_images
from optdesign.objective.base import Minorant, Objective, Tangent
from optdesign.region.climb import FLAT
from optdesign.region.peaks import PeakFinder, highest_first, shared

_COLD = 1e-8  # the temperature of a tangent that is all but unsmoothed
_COLD_ON_A_KINK = 1e-6  # near maxima then share the tangent, although rounding parts them
_SMOOTH_ROUNDING = 1e-14  # what differences see of an error that is itself smooth
_SUSPECT_HEIGHT = 1e9  # beyond which a peak is examined for a pole
_BESIDE = 1e-3  # where a suspect peak is compared, in unit coordinates
_SPIKE = 1e3  # a pole stands this far above its neighbours and above the reference points
_MANY_FACTORS = 5  # with fewer, a search is as quick as a bound from the effects
_REACHED = 1e-9  # the relative slack of such a bound that is taken for none
NOISE_ALLOWANCE = 8  # d and the loss are each squares of factors; twice their errors is allowed


@dataclass(frozen=True)
class Dual(Minorant):
    """The function d, in the model's own parameters."""

    height: float = np.inf
    """The highest value of d that a search has found."""

    @staticmethod
    def at(objective: Objective, tangent: Tangent) -> Dual:
        """Take the tangent at the first design of a batch."""
        return Dual(**vars(objective.minorant(tangent)))

    @staticmethod
    def at_design(objective: Objective, x: Array, w: Array) -> Dual:
        """Take the tangent at one design, with next to no smoothing."""
        tangent = objective.tangent(objective.factors(x), w[None], least_temperature(objective))
        return Dual.at(objective, tangent)

    def __call__(self, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        values = squared_images(self.on_region, flat, self.theta, self.sides, summed=True)
        return values.reshape(x.shape[:-1]) + self.constant

    @property
    def lower(self) -> float:
        """No design has a lower log loss."""
        return lowest_log_loss(self.floor, self.height, self.noise).item()

    def searched(
        self, finder: PeakFinder, seeds: Array, thorough: bool, slack: float = 0.0
    ) -> tuple[Dual, Array, Array]:
        """Look for the peaks of d; return the dual with its height, the peaks and their heights.

        Climbs may stop a share `slack` short of their peaks, and the height allows for that. If
        the time runs out, the dual has no height and so bounds nothing.
        """
        with clock.until(clock.end_of_grace()):
            clock.check()
            return self._searched(finder, seeds, thorough, slack)
        clock.check()
        return replace(self, height=np.inf), finder.grid.points[:1], np.zeros(1)

    def _searched(
        self, finder: PeakFinder, seeds: Array, thorough: bool, slack: float
    ) -> tuple[Dual, Array, Array]:
        many = len(self.on_region.space.names) >= _MANY_FACTORS and not finder.grid.complete
        top = self.ceiling() if thorough and many and len(seeds) else np.inf
        if top < np.inf and top <= (values := self(seeds)).max() * (1 + _REACHED):
            return replace(self, height=top), seeds[[values.argmax()]], np.array([top])
        rounding = _SMOOTH_ROUNDING if self.on_region.kernel.smooth_error else self.noise
        copy = None if self.members else self._afresh
        points, heights = finder.peaks(self, seeds, rounding, thorough, copy=copy, slack=slack)
        if surfaces := self.surfaces():
            more, tops = surfaces.peaks(shared(self), 0, np.vstack([seeds, points]), rounding)
            points, heights = np.vstack([points, more]), np.r_[heights, tops]
            points, heights = highest_first(finder.grid, points, heights)
        if heights[0] > _SUSPECT_HEIGHT:
            self._refuse_a_pole(points[0])
        known = 0.0 if self.height == np.inf else self.height
        return replace(self, height=max(known, float(heights[0]) * (1 + slack))), points, heights

    def _afresh(self) -> Dual:
        return replace(self, on_region=self.on_region.afresh())

    def ceiling(self) -> float:
        """An upper bound on d from its effects, which takes no search; infinite if none."""
        on_region = self.on_region
        if len(self.theta) > 1 or (terms := on_region.terms) is None:
            return np.inf

        def images(x: Array) -> Array:
            return (on_region.evaluate(x, self.theta)[0] @ self.sides[0]).reshape(len(x), -1)

        parts = terms.decompose(images, terms.extremes())
        return np.inf if parts is None else parts.effects().ceiling() + self.constant

    def _refuse_a_pole(self, point: Array) -> None:
        on_region, theta = self.on_region, self.theta[:64]
        here = np.abs(on_region.evaluate(point[None], theta)).max((1, 2, 3))
        steps = _BESIDE * np.eye(len(point))
        u = on_region.grid.unit(point) + np.vstack([steps, -steps])
        around = on_region.grid.place(u.clip(0, 1)) if len(on_region.space.axes) else point[None]
        sizes = np.abs(on_region.evaluate(around, theta)).max((2, 3))
        spike = here > _SPIKE * np.where(np.isfinite(sizes), sizes, np.inf).min(1)
        typical = np.abs(on_region.evaluate(on_region.reference, theta)).max((1, 2, 3))
        if (spike := spike & (here > _SPIKE * typical)).any():
            on_region.pole(point, theta[np.argmax(spike)])


def lowest_log_loss(floor: Array | float, height: Array | float, noise: float) -> Array:
    """The bound, less what rounding and an unfinished climb could have added to it."""
    return np.asarray(floor - np.log(np.maximum(height, 1e-300)) - FLAT - NOISE_ALLOWANCE * noise)


def least_temperature(objective: Objective) -> float:
    """The temperature at which a design's own tangent is taken."""
    return _COLD_ON_A_KINK if objective.nonsmooth_criterion else _COLD
