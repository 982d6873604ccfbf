"""The log loss of G: a maximum over prediction points, of which a growing few stand for all."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.criteria.base import CriterionFunction, Expansion, compress, directions_of
from optdesign.criteria.form import Part
from optdesign.criteria.soft_maximum import soft_maximum
from optdesign.information.directions import Directions, gram
from optdesign.information.quadratic import squared_images
from optdesign.information.whitened_model import WhitenedModel
from optdesign.region.batched_peaks import peaks_of_each
from optdesign.region.grid import Grid
from optdesign.region.peaks import leaders_of_cells

_MOST_KEPT = 150  # of the prediction points that `refine` has added
_APART = 0.03  # in unit coordinates, of up to half of those
_MOST_KINKED = 4  # designs and scenarios at once, for a search along the model's kinks
_MISSED = 1e-10  # a rise of the log loss for which new prediction points are kept
_NEAR_THE_TOP = 0.1  # lower peaks, in the log of the variance, are not kept
_NO_SHARE = 1e-4  # times the temperature; a point with less is left out of the curvature


class LargestVariance(CriterionFunction):
    """ℓ = log max over z of gᵀM⁻g, with g the gradient of the mean at z."""

    nonsmooth = True

    def __init__(
        self, whitened: WhitenedModel, grid: Grid, points: Array, gradients: Array
    ) -> None:
        self._whitened, self._grid, self._first = whitened, grid, gradients
        self._gradients = gradients
        self._complete = grid.complete and gradients.shape[2] == len(grid.points)
        self._added: Array = np.empty((whitened.theta[..., 0].size, 0, len(grid.space.names)))
        """The prediction points (scenarios, n, k) that `refine` has added."""
        self._first_points = np.broadcast_to(points, (len(self._added), *points.shape))
        self._points = self._first_points
        self._support: Array | None = None
        rows = gradients.reshape(*gradients.shape[:2], -1, whitened.size)
        self.needs = directions_of(compress(rows.swapaxes(-1, -2)), whitened.noise)

    def quick_log_loss(self, root: Array) -> Array:
        return self._logs(root)[0].max(-1)

    def log_loss(self, root: Array) -> Array:
        known = self.quick_log_loss(root)
        return known if self._complete else np.maximum(known, self._peaks(root)[1].max(-1))

    def expand(self, root: Array, temperature: float) -> Expansion:
        logs, images = self._logs(root)
        value, shares = soft_maximum(logs, temperature)
        floor, responses = (shares * logs).sum(-1), images.shape[-2]
        units = images * np.exp(-logs / 2)[..., None, None]

        def columns(vectors: Array) -> Array:
            return vectors.reshape(*logs.shape[:2], -1, self._whitened.size).swapaxes(-1, -2)

        side = compress(columns(units * np.sqrt(shares)[..., None, None]))

        def curvature(x: Directions, measure: Array) -> Array:
            count = int((shares > _NO_SHARE * temperature).sum(-1).max())
            high = np.argsort(-shares, axis=-1)[..., :count]
            share = np.take_along_axis(shares, high, -1)[:, :, None]
            slopes = x.diagonal(columns(np.take_along_axis(units, high[..., None, None], 2)))
            slopes = slopes.reshape(*x.a.shape[:3], -1, responses).sum(-1)
            mean = (slopes * share).sum(-1, keepdims=True)
            spread = gram((slopes - mean) * np.sqrt(share), measure)
            return 2 * x.form(measure, side) - gram(mean, measure) + spread * (1 / temperature - 1)

        part = Part(side.shape[-1], self._points, shares.reshape(-1, shares.shape[-1]))
        return Expansion(value, floor, side, curvature, parts=(part,))

    def look_at(self, x: Array) -> None:
        """For one normal response the mean variance at a design's points is p, so G is no less."""
        space = self._grid.space
        if space is self._whitened.on_region.space and not space.enumerable:
            self._support = x

    def refine(self, root: Array) -> float:
        if self._complete:
            return 0.0
        points, heights = self._peaks(root)
        logs = self._logs(root)[0]
        missed = float((heights.max(-1) - logs.max(-1)).max())
        if missed > _MISSED:
            recent = logs[..., self._first.shape[2] :].reshape(len(self._added), -1)
            order = self._worth_keeping(recent, _MOST_KEPT + 2 * points.shape[1])[..., None]
            useful = (heights > logs.max(-1, keepdims=True) - _NEAR_THE_TOP).sum(-1).max()
            self._keep(np.hstack([np.take_along_axis(self._added, order, 1), points[:, :useful]]))
        return max(missed, 0.0)

    def _worth_keeping(self, logs: Array, count: int) -> Index:
        """So many added points of each scenario: the highest in each part of the region first.

        Otherwise one poor design would crowd out, with near copies of its own peaks, the
        predictions that hold the optimum in place.
        """
        order = np.argsort(-logs, axis=1)
        if order.shape[1] > count:
            for rows, points, heights in zip(order, self._added, logs, strict=True):
                leaders = leaders_of_cells(self._grid, points, heights, _APART)[: count // 2]
                rows[:] = np.r_[leaders, rows[~np.isin(rows, leaders)]]
        return order[:, :count]

    def adopt(self, other: CriterionFunction, sources: Index) -> None:
        assert isinstance(other, LargestVariance)
        if other._added.size:
            self._keep(other._added[sources])

    def _keep(self, points: Array) -> None:
        whitened, on_region = self._whitened, self._whitened.on_region
        theta = whitened.theta.reshape(-1, whitened.size)
        raw = on_region.checked(points, theta, on_region.kernel.gradient, self._grid.space)
        added = np.nan_to_num(raw @ whitened.matrix.reshape(-1, 1, whitened.size, whitened.size))
        added = added.astype(float).reshape(*whitened.theta.shape[:2], *added.shape[1:])
        self._added, self._gradients = points, np.concatenate([self._first, added], axis=2)
        self._points = np.hstack([self._first_points, points])

    def _logs(self, root: Array) -> tuple[Array, Array]:
        gradients = self._gradients
        images = gradients.reshape(*gradients.shape[:2], -1, self._whitened.size) @ root
        images = images.reshape(*images.shape[:2], *gradients.shape[2:])
        return np.log(np.einsum("bsnrp,bsnrp->bsn", images, images) + 1e-300), images

    def _peaks(self, root: Array) -> tuple[Array, Array]:
        """The highest peaks of the variance, for each design and scenario: points and logs."""
        whitened, on_region, size = self._whitened, self._whitened.on_region, self._whitened.size
        theta = np.broadcast_to(whitened.theta, root.shape[:3]).reshape(-1, size)
        unit = np.exp(self.quick_log_loss(root) / 2)[..., None, None]
        sides = (whitened.matrix @ (root / unit)).reshape(-1, size, size)

        def variance(z: Array, owners: Index) -> Array:
            of, space = on_region.kernel.gradient, self._grid.space
            return squared_images(on_region, z, theta[owners], sides[owners], of, space)

        count = 4 * size + 4 if len(theta) <= 64 else size + 2
        seeds, self._support = self._support, None
        if seeds is not None:
            seeds = np.repeat(seeds, len(theta) // len(seeds), axis=0)
            seeds = np.where(self._grid.space.holds(seeds)[..., None], seeds, self._points[0, 0])
            values = variance(seeds, np.arange(len(theta)))
            seeds = np.take_along_axis(seeds, np.argsort(-values, axis=1)[:, :count, None], 1)
        points, heights = peaks_of_each(variance, len(theta), self._grid, count, seeds)
        for row in range(len(theta) if len(theta) <= _MOST_KINKED else 0):
            if surfaces := on_region.surfaces(theta[[row]], self._grid):
                more, tops = surfaces.peaks(variance, row, points[row], whitened.rounding)
                more, tops = np.vstack([points[row], more]), np.r_[heights[row], tops]
                best = np.argsort(-tops, kind="stable")[: points.shape[1]]
                points[row], heights[row] = more[best], tops[best]
        logs = np.log(np.maximum(heights, 1e-300)).reshape(*root.shape[:2], -1)
        return points, logs + 2 * np.log(unit[..., 0])
