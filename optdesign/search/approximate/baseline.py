"""What is subtracted from a log loss at each θ: nothing, or a weighted sum of local optima."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.search.approximate.local_optima import LocalOptima
from optdesign.search.context import SearchContext


class Baseline:
    """Σ weight × the least log loss of each criterion: one under regret, or a compound's parts."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        parts: Sequence[tuple[float, PreparedCriterion]],
        context: SearchContext,
    ) -> None:
        self._parts = [
            (weight, LocalOptima(on_region, criterion, context)) for weight, criterion in parts
        ]
        self.weights, self.optima = (
            [w for w, _ in self._parts],
            [optima for _, optima in self._parts],
        )
        self.costly = bool(parts)

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The least and the most that it can be at each of `theta (s, p)`."""
        total = np.zeros((2, len(theta)))
        for weight, optima in self._parts:
            total += weight * np.array(optima.bracket(theta, roughly))
        return total[0], total[1]

    def designs(self, theta: Array) -> tuple[Array, Array]:
        """The first criterion's optimal designs (s, n, k), (s, n), at θ that were bracketed."""
        return self._parts[0][1].nearest(theta)

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """A quick value that is never too low; see `LocalOptima.estimate`."""
        total = np.zeros(len(theta))
        for weight, optima in self._parts:
            total += weight * optima.estimate(theta, polished)
        return total
