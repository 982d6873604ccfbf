"""The matrix K of the I criterion, with KKᵀ the mean of ggᵀ under its quadrature rule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array, triangle
from optdesign.certificate.proof.losses import gradients
from optdesign.certificate.proof.variances import POINTS, Rows, exact
from optdesign.intervals.interval import TINY, UNIT, Interval
from optdesign.intervals.matrices import images_at_points, inner, spectrum, times, whitener
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.taylor import UP, Enclosure, TaylorModel, as_model
from optdesign.quadrature.region import Rule

_MOST_COLUMNS = 2000  # a rule with more nodes is condensed, where θ is a point
_BLOCK = 4096  # nodes that are held at once
_NEAR_ONE = 1e-6  # where the condensed matrix is further from the rule's, that is singular


class Moments:
    """K has a column for each node. At a point θ, a square matrix can stand for a long one."""

    def __init__(self, rows: Rows, rule: Rule) -> None:
        self._rows, self._rule = rows, rule
        totals = [(len(weights), weights.sum()) for _, weights in rule.blocks()]
        self.count, self._mass = sum(n for n, _ in totals), sum(mass for _, mass in totals)
        self._condensed: dict[bytes, tuple[Array, Interval]] = {}

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """All of them, with weights that add up to 1."""
        x, weights = map(np.concatenate, zip(*self._rule.blocks(), strict=True))
        return x, weights / self._mass

    def root(self, theta: Sequence[Enclosure], basis: Monomials, above: bool) -> TaylorModel:
        """K (p, q, cells); or a matrix whose KKᵀ is just `above` that, or just below."""
        if not basis.variables and self.count > _MOST_COLUMNS:
            found = [self.condensed(row) for row in np.vstack([each.range.low for each in theta]).T]
            if all((ratio - 1).magnitude < _NEAR_ONE for _, ratio in found):
                ends = [ratio.high if above else ratio.low for _, ratio in found]
                scales = Interval([end.item() for end in ends])
                return as_model(basis, np.dstack([upper.T for upper, _ in found]) * scales**0.5)
        return gradients(self._rows, *self.nodes, theta, basis)

    def condensed(self, theta: Array) -> tuple[Array, Interval]:
        """A triangle R, and an interval that holds vᵀKKᵀv / |Rv|² for every v."""
        if (key := theta.tobytes()) not in self._condensed:
            rows, size = self._rows, len(theta)
            upper: Array = np.zeros((size, size))
            for x, weights in self._blocks():
                assert rows.plain is not None
                plain = np.nan_to_num(rows.plain(x, theta[None])[0])
                weighted = plain * np.sqrt(weights)[:, None, None]
                upper = triangle(np.vstack([upper, weighted.reshape(-1, size)]))
            square = as_model(POINTS, upper[..., None])
            basis, total = whitener(square)[0], Interval(np.zeros((size, size)))
            for x, weights in self._blocks():
                enclosed = rows(exact(x), exact(theta[None]), POINTS)
                total = total + _gram(enclosed, basis[..., 0], weights)
            images = times(square, basis)
            ratio = spectrum(as_model(POINTS, total[..., None])) / spectrum(inner(images, images))
            self._condensed[key] = upper, ratio
        return self._condensed[key]

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        return ((x, weights / self._mass) for x, weights in self._rule.in_blocks(_BLOCK))


def _gram(rows: TaylorModel, basis: Array, weights: Array) -> Interval:
    """Σ weight × (row × basis)ᵀ(row × basis), over rows (r, p, nodes) without variables."""
    images, errors = images_at_points(basis.T, rows)
    sizes, rounding = np.abs(images), (images[:, 0].size + 2) * UNIT

    def summed(a: Array, b: Array) -> Array:
        return ((a * weights) @ b.swapaxes(1, 2)).sum(0)

    radius = summed(sizes, errors + rounding * sizes) + summed(errors, sizes + errors)
    return Interval.around(summed(images, images), radius * UP + TINY)
