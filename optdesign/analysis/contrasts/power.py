"""Optimal contrasts, and the power of their test.

For arm means with the covariance S, the contrast S⁻¹(μ − μ̄) has the greatest power against a
curve μ, where μ̄ is its mean weighted by S⁻¹ (Bretz, Pinheiro and Branson, Biometrics 61, 738-748,
2005; for other families, Pinheiro and others, Statistics in Medicine 33, 1646-1661, 2014). Once
the means are whitened, it is the curve's own direction away from a constant.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import ndtri

from optdesign._util.arrays import Array
from optdesign.analysis.contrasts.curves import FLAT, Curves
from optdesign.analysis.contrasts.largest_t import COARSE, FINE, LargestT
from optdesign.errors import InputError

Goal = Literal["min", "mean"]

ALL_FLAT = (
    "Every curve is flat at these doses, so there is no contrast. Add a dose that has an effect."
)

_CERTAIN = 1e-12  # powers nearer than this to 0 or 1 are alike


def directions(curves: Array, constant: Array) -> Array:
    """Whitened curves (m, k) less their part along a `constant`, with length 1; NaN if flat."""
    apart = curves - np.outer(curves @ constant, constant) / (constant @ constant)
    lengths = np.linalg.norm(apart, axis=1)
    return (
        apart / np.where(lengths > FLAT * np.linalg.norm(curves, axis=1), lengths, np.nan)[:, None]
    )


def distinct(curves: Array) -> Array:
    """Sorted and without repeats, so that the order of a user's list changes no digit."""
    return np.unique(curves, axis=0)


def defined(rows: Array) -> Array:
    """The directions of the curves that are not flat."""
    return rows[~np.isnan(rows[:, 0])]


class Arms:
    """The test on some doses. The patients at each may be 0, or a fraction."""

    def __init__(self, curves: Curves, doses: Array, alpha: float, sigma: float = 1) -> None:
        self.curves, self.doses, self.alpha, self.sigma = curves, doses, alpha, sigma
        self._truths = curves.predictors(doses)
        self._tested = distinct(self._truths[curves.tested])
        # Curves under which the arms have the same variances share their contrasts.
        self._precisions, self._groups = np.unique(
            curves.precisions(self._truths) / sigma**2, axis=0, return_inverse=True
        )

    def df(self, counts: Array) -> float:
        """The degrees of freedom of the estimate of σ."""
        return (
            float(counts.sum() - np.count_nonzero(counts)) if self.curves.family.scaled else np.inf
        )

    def contrasts(self, counts: Array) -> Array:
        """The contrasts (curves, doses) for arms of equal variance, as under no effect."""
        root = np.sqrt(counts)
        found = directions(self._truths[self.curves.tested] * root, root) * root
        return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))

    def critical_value(self, counts: Array) -> float:
        """The critical value for those contrasts."""
        root = np.sqrt(counts)
        if not len(rows := defined(directions(self._tested * root, root))):
            raise InputError(ALL_FLAT)
        return LargestT(rows, self.df(counts)).critical_value(self.alpha)

    def power(self, counts: Array, df: float | None = None, points: int = FINE) -> Array:
        """The power under each curve, with the contrasts that suit the variances under it."""
        df, found = self.df(counts) if df is None else df, np.zeros(len(self._truths))
        for group, precisions in enumerate(self._precisions if df >= 1 else ()):
            root = np.sqrt(counts * precisions)
            if not len(rows := defined(directions(self._tested * root, root))):
                continue
            largest = LargestT(rows, df, points)
            limit = largest.critical_value(self.alpha)
            for curve in np.flatnonzero(self._groups == group):
                found[curve] = largest.exceeds(limit, rows @ (root * self._truths[curve]))
        return found

    def counted(self, powers: Array, goal: Goal) -> Array:
        """The powers whose least is to be high: those of the tested curves, or their mean."""
        if goal == "min":
            return powers[self.curves.tested]
        return np.array([self.curves.weights @ powers])

    def scores(self, counts: Array, goal: Goal, df: float | None = None) -> Array:
        """Rough values of the `counted` powers as normal scores, which are nearly linear in √n."""
        powers = self.counted(self.power(counts, df, COARSE), goal)
        return np.asarray(ndtri(powers.clip(_CERTAIN, 1 - _CERTAIN)))
