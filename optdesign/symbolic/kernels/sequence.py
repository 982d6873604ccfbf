"""The information of a subject or a cluster that is observed in one period after another.

Its random effects add to the predictor, and have the covariance G over the periods. To first order
around effects of 0 (Breslow and Clayton, JASA 88, 9-25, 1993), the information factors F of the
periods' averages have the covariance I / size + L G Lᵀ, where L holds the factors of a shift in the
predictor. Dividing by its Cholesky factor makes them independent. The row of a period then holds
only that period and the earlier ones, so under dropout it counts with the chance of being seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.notes import Note, Remark
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.groups import InPlaces, Places

_ROUNDING = 1e-15  # of a Cholesky factor, for each unit of the condition number


class Periods(NamedTuple):
    """How the observations of one subject or cluster hang together."""

    lasting: Array
    """The covariance (periods, periods) of the effect that lasts from one period to the next."""
    passing: float
    """The variance of the effect that a period has to itself."""
    size: int
    seen: Array
    """The chance that each period is observed."""


class SequenceKernel(InPlaces):
    """Each response has random effects of its own."""

    def __init__(
        self, single: Kernel, factors: tuple[str, ...], places: Places, periods: Periods
    ) -> None:
        super().__init__(single, factors, places)
        self.periods, self.costly = periods, single.costly

    def information(self, x: Array, theta: Array) -> Array:
        rows, parts = self.by_period(x, theta)
        covariance, seen = parts[0] + parts[1] + parts[2], self.periods.seen
        np.einsum("snii->sni", covariance)[...] *= 1 + _ROUNDING  # so that it stays definite
        # One undefined point would make the factorisation refuse them all.
        fine = np.isfinite(covariance).all((-1, -2), keepdims=True)
        lower = np.linalg.cholesky(np.where(fine, covariance, np.eye(rows.shape[2])))
        rows = np.linalg.solve(lower, np.where(fine, rows, np.nan))
        return rows * np.sqrt(seen.repeat(rows.shape[2] // len(seen)))[:, None]

    def by_period(self, x: Array, theta: Array) -> tuple[Array, list[Array]]:
        """The factors (s, n, rows, p) of the periods, and the parts of their covariance.

        Those are owed to the errors, to the lasting effect and to the passing one.
        """
        rows, shifts = (self._by_place(method, x, theta) for method in ("information", "loadings"))
        lasting, passing, size, _ = self.periods
        period = np.arange(len(lasting)).repeat(rows.shape[3])
        rows, shifts = (v.reshape(*v.shape[:2], len(period), -1) for v in (rows, shifts))
        products = shifts @ shifts.swapaxes(-1, -2)
        effects = lasting[np.ix_(period, period)], passing * (period[:, None] == period)
        return rows, [np.eye(len(period)) / size, *(each * products for each in effects)]

    def notes(self) -> list[Note]:
        random = self.periods.lasting.any() or self.periods.passing
        approximate = random and self.single.constant_variance() is None and any(self.needs)
        return [Remark.FIRST_ORDER()] * bool(approximate) + super().notes()

    def calibrate(self, x: Array, theta: Array) -> None:
        super().calibrate(x, theta)
        self.noise = self.noise_at(x, theta)

    def noise_at(self, x: Array, theta: Array) -> float:
        """The differences between the periods lose digits as their shared effect grows."""
        spread = np.einsum("snii->sn", self.by_period(x, theta)[1][1])
        condition = 1 + self.periods.size * np.nan_to_num(spread, posinf=0).max()
        return float(super().noise_at(x, theta) * np.sqrt(condition) + 2 * _ROUNDING * condition)
