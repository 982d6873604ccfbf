"""What is subtracted from a level at each θ: nothing, or a weighted sum of local optima."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.information.setting import Setting
from optdesign.search.local_optima import LocalOptima
from optdesign.search.run import Run


class Baseline:
    """Σ weight × the best level of each aim. Regret has one aim, and a compound has its parts."""

    def __init__(self, setting: Setting, parts: Sequence[tuple[float, Aim]], run: Run) -> None:
        self._parts = [(weight, LocalOptima(setting, aim, run)) for weight, aim in parts]
        self.costly = bool(parts)

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The least and the most that it can be at each of `theta (s, p)`."""
        total = np.zeros((2, len(theta)))
        for weight, optima in self._parts:
            total += weight * np.array(optima.bracket(theta, roughly))
        return total[0], total[1]

    def designs(self, theta: Array) -> tuple[Array, Array]:
        """The first aim's locally optimal designs (s, n, k), (s, n), at θ that were bracketed."""
        return self._parts[0][1].nearest(theta)

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """A quick value that is never too low; see `LocalOptima.estimate`."""
        total = np.zeros(len(theta))
        for weight, optima in self._parts:
            total += weight * optima.estimate(theta, polished)
        return total
