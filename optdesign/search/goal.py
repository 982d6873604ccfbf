"""What the search loop minimises: an objective on a few scenarios, and a judge of the whole."""

from __future__ import annotations

import numpy as np

from optdesign.arrays import Array
from optdesign.information.objective import Objective


class Goal:
    """Scenarios that never change: a local design, or one quadrature rule of a prior."""

    enumerated = True
    """Whether every parameter value that counts is examined."""
    doubt = 0.0
    """How much the last assessed level may be too low."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @property
    def rough(self) -> bool:
        """Whether a design's own tangent may fail to certify it although it is optimal."""
        return self.objective.rough

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        """The true level of a design. What the objective had missed, it sees from now on."""
        scene = self.objective.scene
        root, estimable = scene.covariance_root(scene.frame.factors(x), w[None])
        if scene.target.creased:
            scene.target.refine(root)
        levels = np.where(estimable, scene.target.quick_level(root), np.inf)
        return float(self.objective.blend.exact(levels)[0])
