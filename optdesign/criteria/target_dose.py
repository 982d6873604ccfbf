"""The least dose at which a curve reaches an effect, and its gradient in the parameters.

The dose d solves f(d) − f(placebo) = Δ. So by the implicit function theorem its gradient is
−(g(d) − g(placebo) − ∇Δ) / f′(d), with g that of the mean f (Dette, Bretz, Pepelyshev and Pinheiro,
Journal of the American Statistical Association 103, 1225-1237, 2008).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion

# Shares of the range of doses: evenly spaced, and closer near placebo, where a curve may be steep.
_NODES = np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-9, 0.01, 29))
_ZOOM = np.linspace(0, 1, 33)
# Each zoom narrows a bracket 16 or 32 times. Interpolation finishes, except at a kink.
_ROOT_ZOOMS, _PEAK_ZOOMS, _KINK_ZOOMS = 4, 3, 9
_STEP = 1e-4  # of the dose's distance from placebo, for the slope
_OFFSETS, _SLOPE = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12  # the five-point rule
_CANCELLED = 1e-9  # of its terms; what is left of an entry of the gradient is then rounding
_BLOCK = 1000  # parameter values at a time


class Reach(NamedTuple):
    """For each θ: the dose, its gradient, and the largest effect in the wanted direction."""

    dose: Array
    gradient: Array
    largest: Array


@dataclass(frozen=True)
class TargetDose:
    """The dose is the coordinate `axis` of `point`. Values are NaN where it is never reached."""

    on_region: ModelOnRegion
    axis: int
    point: Array
    placebo: float
    highest: float
    effect: float
    relative: bool
    """Whether `effect` is a share of the largest one, which may be a rise or a fall."""
    kinked: bool
    """Whether the curve may have a kink at its peak."""

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The values (s, 1) and the gradients (s, p, 1)."""
        parts = [self.reach(theta[i : i + _BLOCK]) for i in range(0, len(theta), _BLOCK)]
        dose, gradient, _ = map(np.concatenate, zip(*parts, strict=True))
        return dose[:, None], gradient[..., None]

    def reach(self, theta: Array) -> Reach:
        """Scan the doses, and then close in on the peak and on the first crossing."""
        every, nodes = np.arange(len(theta)), self.placebo + _NODES * (self.highest - self.placebo)
        mesh = self.on_region.grid.meshes.get(self.axis, nodes)
        nodes = np.union1d(nodes, mesh.clip(self.placebo, self.highest))
        doses = np.broadcast_to(nodes, (len(theta), len(nodes)))
        means = self._mean(doses, theta)
        base, effects = means[:, :1], np.nan_to_num(means - means[:, :1])
        sign = np.full((len(theta), 1), np.sign(self.effect))
        if self.relative:
            sign = np.sign(effects[every, np.abs(effects).argmax(1), None])

        def effect_at(doses: Array) -> Array:
            return sign * (self._mean(doses, theta) - base)

        effects, peak = sign * effects, np.full(len(theta), self.placebo)
        if self.relative or (effects.max(1) < abs(self.effect)).any():
            peak = self._peak(doses, effects, effect_at)
            doses = np.sort(np.column_stack([doses, peak]), axis=1)
            effects = np.nan_to_num(effect_at(doses))
        largest = effects.max(1)
        wanted = abs(self.effect) * (largest[:, None] if self.relative else np.ones_like(sign))
        for zoom in range(_ROOT_ZOOMS + 1):
            after = (effects >= wanted).argmax(1).clip(1)[:, None] + [-1, 0]
            ends, heights = (np.take_along_axis(each, after, 1) for each in (doses, effects))
            if zoom < _ROOT_ZOOMS:
                doses = ends[:, :1] + np.diff(ends) * _ZOOM
                effects = np.hstack([heights[:, :1], effect_at(doses[:, 1:-1]), heights[:, 1:]])
        fraction = np.nan_to_num((wanted - heights[:, :1]) / np.diff(heights)).clip(0, 1)
        dose = ends[:, :1] + np.diff(ends) * fraction
        step = _STEP * (dose - self.placebo)
        slope = self._mean(dose + step * _OFFSETS, theta) @ _SLOPE / step[:, 0]
        marks = np.column_stack([dose, np.full(len(theta), self.placebo), peak])
        share = self.effect if self.relative else 0.0
        terms = self.on_region.kernel.gradient(self._points(marks), theta)[:, :, 0]
        terms = terms * np.array([1, share - 1, -share])[:, None]
        total = np.where(np.abs(terms.sum(1)) < _CANCELLED * np.abs(terms).sum(1), 0, terms.sum(1))
        lost = np.where((largest >= wanted[:, 0]) & (largest > 0), 1, np.nan)
        return Reach(lost * dose[:, 0], -total * (lost / slope)[:, None], sign[:, 0] * largest)

    def _peak(self, doses: Array, effects: Array, effect_at: Callable[[Array], Array]) -> Array:
        """Zoom in on the highest node; where the curve is smooth, a parabola finishes."""
        kinked, every = self.kinked, np.arange(len(doses))
        for _ in range(_KINK_ZOOMS if kinked else _PEAK_ZOOMS):
            around = (effects.argmax(1)[:, None] + [-1, 1]).clip(0, doses.shape[1] - 1)
            ends = np.take_along_axis(doses, around, 1)
            doses = ends[:, :1] + np.diff(ends) * _ZOOM
            effects = np.nan_to_num(effect_at(doses))
        top = effects.argmax(1)
        left, middle, right = effects[every, np.clip([top - 1, top, top + 1], 0, len(_ZOOM) - 1)]
        bend, inside = 2 * middle - left - right, (top > 0) & (top < len(_ZOOM) - 1)
        shift = np.where(inside & (bend > 0) & (not kinked), (right - left) / (2 * bend), 0)
        return doses[every, top] + shift * (doses[:, 1] - doses[:, 0])

    def _points(self, doses: Array) -> Array:
        return np.where(np.arange(len(self.point)) == self.axis, doses[..., None], self.point)

    def _mean(self, doses: Array, theta: Array) -> Array:
        return self.on_region.kernel.mean(self._points(doses), theta)[..., 0]
