"""The multinomial logit: each alternative is chosen with odds of exp(its utility).

The information of a set is the covariance of the utility's gradient under those chances (McFadden,
in Frontiers in Econometrics, 1974). It is built up one alternative at a time, as West builds a
weighted variance (Communications of the ACM 22, 532-535, 1979). So J alternatives have J − 1 rows,
and no digits are lost where one of them is nearly certain.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from optdesign._util.arrays import Array, Index, Mask
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.groups import InPlaces, Places

_ROUNDING = 1e-14  # of a chance, whose exponent is a difference of utilities
_SAME = 1e-11  # relative; values that a constraint makes equal are so only up to rounding
_LEAST = 1e-290  # so that two alternatives without a chance give 0, and not 0 / 0


class ChoiceKernel(InPlaces):
    """The `single` kernel's mean is the utility. That of an opt-out is 0, and it comes last."""

    patience = 2.5

    def __init__(
        self, single: Kernel, factors: tuple[str, ...], places: Places, opt_out: bool
    ) -> None:
        super().__init__(single, factors, places)
        self._opt_out, self.costly = opt_out, single.costly
        self._linear = not any(single.needs)

    @property
    def needs(self) -> tuple[bool, ...]:
        return (True,) * len(self.parameters)

    def information(self, x: Array, theta: Array) -> Array:
        chances, slopes = self._chances_and_slopes(x, theta)
        # What a whole set has in common must cancel to the last digit, or it would seem estimable.
        first = slopes[:, :, :1]
        slopes = np.where(np.abs(slopes - first) <= _SAME * np.abs(first), 0, slopes - first)
        count, total = len(chances), chances[0]
        weights = np.zeros((count - 1, *chances.shape))
        for row, new in enumerate(chances[1:]):  # each against the mean of those before it
            root = np.sqrt(new * total / (new + total))
            weights[row, : row + 1], weights[row, row + 1] = (
                chances[: row + 1] * (-root / total),
                root,
            )
            total = total + new
        if len(slopes) > 1:
            return weights.transpose(2, 3, 0, 1) @ slopes
        # One product for each set is several times quicker than one for each scenario too.
        rows = weights.transpose(3, 2, 0, 1).reshape(x.shape[-2], -1, count) @ slopes[0]
        return rows.reshape(len(rows), len(theta), count - 1, -1).swapaxes(0, 1)

    def chances(self, x: Array, theta: Array) -> Array:
        """Those (alternatives, s, n) of being chosen."""
        return self._chances_and_slopes(x, theta)[0]

    def _chances_and_slopes(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """The gradients (s, n, J, p) of linear utilities are given once for all the scenarios."""
        at = 0 * theta[:1] if self._linear and x.ndim == 2 else theta
        values, slopes = (self._by_place(name, x, at)[:, :, :, 0] for name in ("mean", "gradient"))
        if self._opt_out:
            last = [(0, 0), (0, 0), (0, 1)]
            values, slopes = np.pad(values, last), np.pad(slopes, [*last, (0, 0)])
        values = np.moveaxis(values, -1, 0)
        if at is not theta:
            values = values + theta @ slopes[0].transpose(1, 2, 0)
        return softmax(np.ascontiguousarray(values), axis=0) + _LEAST, slopes

    def calibrate(self, x: Array, theta: Array) -> None:
        super().calibrate(x, theta)
        self.noise += _ROUNDING


class Shares(Kernel):
    """For a fit: its points are the alternatives of some sets, and their means are their chances.

    `sets` numbers the set of each point. Those that are not `offered` are opt-outs.
    """

    def __init__(self, single: Kernel, sets: Index, offered: Mask) -> None:
        self._single, self._sets, self._offered = single, sets, offered
        self.factors, self.parameters = single.factors, single.parameters
        self.noise = single.noise + _ROUNDING

    def mean(self, x: Array, theta: Array) -> Array:
        utilities = np.where(self._offered[:, None], self._single.mean(x, theta), 0)
        odds = np.exp(utilities - self._within(np.maximum, utilities, -np.inf))
        return odds / self._within(np.add, odds, 0)

    def variance(self, x: Array, theta: Array) -> Array:
        return self.mean(x, theta)

    def gradient(self, x: Array, theta: Array) -> Array:
        chances, slopes = self._centred(x, theta)
        return chances * slopes

    def information(self, x: Array, theta: Array) -> Array:
        chances, slopes = self._centred(x, theta)
        return np.sqrt(chances) * slopes

    def explain(self, x: Array, theta: Array) -> str:
        return self._single.explain(x, theta)

    def _centred(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """The chances, and the gradients of the utilities less their mean in the set."""
        chances = self.mean(x, theta)[..., None]
        slopes = np.where(self._offered[:, None, None], self._single.gradient(x, theta), 0)
        # What a whole set has in common must cancel to the last digit, or it would seem estimable.
        slopes = slopes - self._within(np.maximum, slopes, -np.inf)
        return chances, slopes - self._within(np.add, chances * slopes, 0)

    def _within(self, operation: np.ufunc, values: Array, start: float) -> Array:
        """For each point, the sum or the maximum of some values (s, n, ...) over its set."""
        found = np.full((self._sets.max() + 1, *values[:, 0].shape), start, dtype=float)
        operation.at(found, self._sets, values.swapaxes(0, 1))
        return found[self._sets].swapaxes(0, 1)
