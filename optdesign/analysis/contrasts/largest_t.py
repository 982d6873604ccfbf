"""The distribution of the largest of several correlated t statistics.

Each is (δ + a·u) / s, where u is standard normal, a has length 1, and s² is χ² over its degrees of
freedom. Given s and all of u but its first principal component, no statistic exceeds a limit just
if that component lies in an interval, whose probability is known. The rest is averaged over fixed
Sobol points (compare Genz and Bretz, Computation of Multivariate Normal and t Probabilities, 2009,
section 4.1). SciPy's `multivariate_t` has no δ, and the a need not be independent here.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.optimize import newton
from scipy.special import chdtri, ndtr, ndtri, stdtr, stdtrit

from optdesign._util.arrays import Array
from optdesign.quadrature.region import sobol

FINE = 1 << 15
"""Points that give probabilities to about 1e-4."""
COARSE = 1 << 10
"""Enough to compare designs, whose errors are alike."""

_NEGLIGIBLE = 1e-9  # a loading that moves no probability by more than rounding does
_SCORES = np.linspace(-6.5, 6.5, 261)  # cover those of the Sobol points; s is nearly linear in them
_TINY = 1e-300


@lru_cache(maxsize=16)
def _normal_scores(dimension: int, count: int) -> Array:
    return np.ascontiguousarray(ndtri(sobol(dimension, count)).T)


@lru_cache(maxsize=4)
def _deviations(df: float, dimension: int, count: int) -> Array:
    """The values of s, which are all 1 where σ is known."""
    if np.isinf(df):
        return np.ones(count)
    knots = np.sqrt(chdtri(df, ndtr(-_SCORES)) / df)
    return np.interp(_normal_scores(dimension, count)[0], _SCORES, knots)


class LargestT:
    """The distribution for statistics whose vectors a are the rows of `directions`."""

    def __init__(self, directions: Array, df: float, count: int = FINE) -> None:
        self._df, self._size = df, len(directions)
        left, lengths, _ = np.linalg.svd(directions, full_matrices=False)
        # Signs that follow from the directions make the result a smooth function of them.
        signs = np.where(np.sqrt(np.arange(1, self._size + 1)) @ left < 0, -1, 1)
        loadings = left * lengths * signs
        first = np.where(np.abs(loadings[:, 0]) < _NEGLIGIBLE, _NEGLIGIBLE, loadings[:, 0])
        self._first, self._rising = first[:, None], first > 0
        self._others = loadings[:, 1:] @ _normal_scores(len(lengths), count)[1:]
        self._deviations = _deviations(df, len(lengths), count)

    def exceeds(self, limit: float, shifts: Array | None = None) -> float:
        """The chance that some statistic exceeds the limit, if their δ are `shifts` or else 0."""
        ends = limit * self._deviations - self._others
        if shifts is not None:
            ends -= shifts[:, None]
        ends /= self._first
        if self._rising.all():
            return float(ndtr(-ends.min(0)).mean())
        upper, lower = ends[self._rising].min(0), ends[~self._rising].max(0)
        return float(np.minimum(ndtr(-upper) + ndtr(lower), 1).mean())

    def adjusted(self, t: float) -> float:
        """The p-value. It lies between that of one statistic and Bonferroni's, however small."""
        alone = stdtr(self._df, -t)
        return float(np.clip(self.exceeds(t), alone, self._size * alone))

    def critical_value(self, alpha: float) -> float:
        """The limit that is exceeded with the chance `alpha`."""
        alone, bonferroni = -stdtrit(self._df, [alpha, alpha / self._size])
        if self._size == 1:
            return float(alone)

        def excess(limit: float) -> float:
            """On the scale of one statistic it is nearly linear."""
            return -stdtrit(self._df, max(self.exceeds(limit), _TINY)) - alone

        found = newton(excess, alone, x1=bonferroni, tol=1e-5, disp=False)
        return float(np.clip(np.nan_to_num(found, nan=bonferroni), alone, bonferroni))
