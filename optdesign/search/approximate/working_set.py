"""What the search loop minimises: an objective on a few scenarios, and a judge of the whole."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.objective.scenarios import Objective


class WorkingSet:
    """Scenarios that never change: a local design, or one quadrature rule of a prior."""

    enumerated = True
    """Whether every parameter value that counts is examined."""
    error_bound = 0.0
    """How much the last assessed log loss may be too low."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @property
    def degenerate(self) -> bool:
        """Whether a design's own tangent may fail to certify it although it is optimal."""
        return self.objective.degenerate

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        """The true log loss of a design. What the objective had missed, it sees from now on."""
        losses = self.objective.losses
        root, estimable = losses.covariance_root(losses.whitened.factors(x), w[None])
        if losses.function.nonsmooth:
            losses.function.refine(root)
        log_losses = np.where(estimable, losses.function.quick_log_loss(root), np.inf)
        return float(self.objective.aggregator.exact(log_losses)[0])
