"""What a design is expected to show: the mean, and the variance of its estimate, at any points."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.solve.compiled import CompiledProblem

_BLOCK = 256  # predictions whose covariances are found together


class Prediction:
    """Of one model at its central parameter values, from so many new runs and any existing ones."""

    def __init__(
        self, compiled: CompiledProblem, design: Design, runs: float, sigma: float
    ) -> None:
        self.compiled, self.design = compiled, design
        self.on_region, self._theta = compiled.models.single.afresh(), compiled.models.central[None]
        self._scale = sigma**2 / (runs + compiled.existing_runs)

    def mean(self, x: Array) -> Array:
        """(n, responses); 0 where the problem has no parameter values."""
        with numerics():
            found = self.on_region.kernel.mean(x, self._theta)[0]
        return found if self.compiled.models.uncertainty.given is not None else 0 * found

    def variance(self, x: Array) -> Array:
        """(n, responses), by the delta method; NaN where the design cannot estimate the mean."""
        with numerics():
            slopes = self.on_region.kernel.gradient(x, self._theta)[0]
        rows = np.concatenate(slopes)
        found = np.where(np.isfinite(rows).all(1), 0.0, np.nan)
        wanted = np.flatnonzero((found == 0) & rows.any(1))
        for start in range(0, len(wanted), _BLOCK):
            block = wanted[start : start + _BLOCK]
            found[block] = self.compiled.covariance(self.design, rows[block].T).diagonal()
        return self._scale * np.where(found < np.inf, found, np.nan).reshape(slopes.shape[:2])
