"""The best design and the best dual that a search has met, and their final examination."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.certificate.peaks import Scout
from optdesign.search.goal import Goal
from optdesign.search.run import Run
from optdesign.search.snap import snap
from optdesign.search.tidy import DUST, merge


@dataclass(frozen=True)
class Solution:
    """A design, its level, and a dual that has been searched thoroughly."""

    x: Array
    w: Array
    level: float
    dual: Dual
    doubt: float = 0.0
    """An allowance for the error of inner optima and of integrals."""


def scout_for(goal: Goal, run: Run) -> Scout:
    """A scout of the design region, with more climbs for a larger model."""
    setting = goal.objective.scene.setting
    size = goal.objective.scene.frame.size
    return Scout(setting.atlas, run.rng, 8 + 2 * size + size * len(setting.space.names) // 2)


def examine(dual: Dual, scout: Scout, seeds: Array, run: Run) -> tuple[Dual, Array]:
    """Search a dual thoroughly, also on meshes that follow the scenarios it rests on."""
    setting, theta = dual.setting, dual.theta
    telling = theta[
        np.unique(np.r_[np.argsort(-dual.measure)[:16], theta.argmin(0), theta.argmax(0)])
    ]
    if len(setting.space.axes) and not np.array_equal(telling, setting.anchors):
        fresh = Scout(setting.chart(setting.space, telling), run.rng, scout.starts)
        dual, points, _ = dual.searched(fresh, seeds, thorough=False)
        seeds = np.vstack([seeds, points[: scout.starts]])
    dual, points, heights = dual.searched(scout, seeds, thorough=True)
    return dual, points[heights > 1 - 1e-3]


class Incumbent:
    """Until `certify` has examined them, the level may be too low and the dual's bound too high.

    Parameters
    ----------
    precision
        A difference of levels that does not matter.
    """

    def __init__(self, goal: Goal, precision: float) -> None:
        self._goal, self._precision = goal, precision
        self.design: tuple[Array, Array] | None = None
        self.level = np.inf
        self.dual: Dual | None = None
        self.examined = False

    @property
    def lower(self) -> float:
        """The best lower bound on the level."""
        return -np.inf if self.dual is None else self.dual.lower

    def offer_pair(self, x: Array, w: Array, level: float, dual: Dual) -> None:
        """Take a design with its own tangent, if together they leave a smaller gap."""
        tighter = self.dual is None or level - dual.lower < self.level - self.lower
        if tighter or level < self.level - self._precision:
            self.design, self.level, self.dual, self.examined = (x, w), level, dual, False

    def offer_design(self, x: Array, w: Array, level: float) -> None:
        """Take a design that is better, or as good and cleaner."""
        margin = 0.0
        if self.design is not None and self.level < np.inf:
            points, weights = self.design
            again = self._goal.objective.level(points[None], weights[None])[0]
            self.level = max(self.level, again)  # new scenarios may show it in a worse light
            margin = 0.2 * np.sign(len(weights) - len(w))
            margin += 10 * (int(weights.min() < DUST) - int(w.min() < DUST))
        if level < self.level + margin * self._precision or self.level == np.inf:
            self.design, self.level, self.examined = (x, w), level, False

    def offer_dual(self, dual: Dual) -> None:
        """Take a dual that gives a higher bound."""
        if self.dual is None or dual.lower > self.lower:
            self.dual, self.examined = dual, False

    def certify(self, scout: Scout, run: Run) -> Array:
        """Examine the design and the dual afresh; return the peaks that this finds."""
        assert self.design is not None
        assert self.dual is not None
        goal, setting, (x, w) = self._goal, self.dual.setting, self.design
        x, w = merge(setting, snap(goal.objective, x, w), w, 0.0)
        self.design, self.level = (x, w), goal.assess(x, w, thorough=True)
        peaks = x[:0]
        if not setting.atlas.dense or len(setting.anchors) > 1:  # else every search was thorough
            self.dual, peaks = examine(self.dual, scout, x, run)
        self.examined = True
        return peaks

    def solution(self) -> Solution:
        """What has been found."""
        assert self.design is not None
        assert self.dual is not None
        return Solution(*self.design, self.level, self.dual, self._goal.doubt)
