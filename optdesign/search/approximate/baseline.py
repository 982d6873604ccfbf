"""What is subtracted from a log loss at each θ: nothing, or a weighted sum of local optima."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.search.approximate.local_optima import local_optima
from optdesign.search.context import SearchContext


class Baseline:
    """Σ weight × the least log loss of each criterion: one under regret, or a compound's parts."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        parts: Sequence[tuple[float, PreparedCriterion]],
        context: SearchContext,
    ) -> None:
        self.weights = [weight for weight, _ in parts]
        self.optima = [local_optima(on_region, criterion, context) for _, criterion in parts]
        self.costly, self.stepped = bool(parts), on_region.space.stepped

    @property
    def singular(self) -> bool:
        """Whether some local optima may leave parameters inestimable."""
        return any(optima.function.needs is not None for optima in self.optima)

    @property
    def degenerate(self) -> bool:
        """Whether they are slow to pin down: singular, on a kink, or of several criteria."""
        return len(self.optima) > 1 or any(optima.function.degenerate for optima in self.optima)

    @property
    def dear(self) -> bool:
        """Whether hundreds of local optima would take many seconds."""
        return any(optima.dear for optima in self.optima)

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The least and the most that it can be at each of `theta (s, p)`."""
        total = np.zeros((2, len(theta)))
        for weight, optima in zip(self.weights, self.optima, strict=True):
            total += weight * np.array(optima.bracket(theta, roughly))
        return total[0], total[1]

    def designs(self, theta: Array) -> tuple[Array, Array]:
        """The first criterion's optimal designs (s, n, k), (s, n), at θ that were bracketed."""
        return self.optima[0].nearest(theta)

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """A quick value that is never too low; see `LocalOptima.estimate`."""
        total = np.zeros(len(theta))
        for weight, optima in zip(self.weights, self.optima, strict=True):
            total += weight * optima.estimate(theta, polished)
        return total
