"""Ways to turn the levels of many scenarios into one, and the measure on them that results.

Each blend Φ is convex and Φ(ℓ + c) = Φ(ℓ) + c, so its gradient μ is a probability measure, and
Φ(ℓ′) ≥ μ·ℓ′ − cost for every ℓ′. That inequality carries a bound from scenarios to the blend.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from optdesign.arrays import Array
from optdesign.information.directions import gram


class Blended(NamedTuple):
    """A blend at the levels (b, s)."""

    value: Array
    measure: Array
    cost: Array
    curvature: Callable[[Array], Array] | None
    """From the scenarios' slopes (b, s, m) to the blend's own part of the Hessian."""


class Blend(Protocol):
    """What an uncertainty does with the levels of its scenarios."""

    @property
    def rough(self) -> bool:
        """Whether `soft` depends on the temperature."""

    def exact(self, levels: Array) -> Array:
        """Blend along the last axis."""

    def soft(self, levels: Array, temperature: float) -> Blended:
        """Blend smoothly."""


def soft_maximum(values: Array, temperature: float) -> tuple[Array, Array]:
    """Return τ log Σ exp(values/τ) along the last axis, and its gradient."""
    top = values.max(-1, keepdims=True)
    terms = np.exp(np.maximum((values - top) / temperature, -200))
    total = terms.sum(-1, keepdims=True)
    return (top + temperature * np.log(total))[..., 0], terms / total


def _spread(slopes: Array, measure: Array) -> Array:
    """The covariance of the slopes under the measure."""
    return gram(slopes - np.einsum("bs,bsm->bm", measure, slopes)[:, None], measure)


@dataclass(frozen=True)
class Mean:
    """The mean loss: of the levels if the loss is on a log scale, else of their exponentials."""

    weights: Array
    logarithmic: bool
    rough = False

    @staticmethod
    def of_two(second: float, logarithmic: bool) -> Mean:
        """The mean of two levels, with the weight `second` on the latter."""
        return Mean(np.maximum([1 - second, second], 1e-300), logarithmic)

    def exact(self, levels: Array) -> Array:
        if self.logarithmic or len(self.weights) == 1:
            return levels @ self.weights
        finite = np.isfinite(levels.sum(-1))
        value = soft_maximum(np.where(finite[..., None], levels, 0) + np.log(self.weights), 1)[0]
        return np.where(finite, value, np.inf)

    def soft(self, levels: Array, temperature: float) -> Blended:
        if self.logarithmic or len(self.weights) == 1:
            zero = np.zeros(len(levels))
            return Blended(levels @ self.weights, zero[:, None] + self.weights, zero, None)
        value, measure = soft_maximum(levels + np.log(self.weights), 1)
        cost = (measure * np.log(measure / self.weights)).sum(1)
        return Blended(value, measure, cost, lambda slopes: _spread(slopes, measure))


@dataclass(frozen=True)
class Worst:
    """The largest level in excess of `offsets`."""

    offsets: Array
    measure: Array | None = None
    """A measure chosen beforehand, to stand in for the soft maximum's."""

    @property
    def rough(self) -> bool:
        return len(self.offsets) > 1

    def exact(self, levels: Array) -> Array:
        return (levels - self.offsets).max(-1)

    def soft(self, levels: Array, temperature: float) -> Blended:
        value, measure = soft_maximum(levels - self.offsets, temperature)
        measure = measure if self.measure is None else self.measure[None]
        return Blended(
            value,
            measure,
            measure @ self.offsets,
            lambda slopes: _spread(slopes, measure) / temperature,
        )


def mix(mean: Mean, worst: Array | float, best: Array | float) -> Array:
    """The mean of two levels; a pure optimist ignores even an infinite worst."""
    if mean.weights[1] == 1:
        return np.array(best)
    return mean.exact(np.stack(np.broadcast_arrays(worst, best), axis=-1))


@dataclass(frozen=True)
class Hedged:
    """A mean of the worst of all scenarios but the last, and of the last, which is hoped for."""

    worst: Worst
    offset: float
    mean: Mean

    @property
    def rough(self) -> bool:
        return self.worst.rough

    def exact(self, levels: Array) -> Array:
        return mix(self.mean, self.worst.exact(levels[..., :-1]), levels[..., -1] - self.offset)

    def soft(self, levels: Array, temperature: float) -> Blended:
        inner = self.worst.soft(levels[:, :-1], temperature)
        outer = self.mean.soft(np.stack([inner.value, levels[:, -1] - self.offset], 1), 1)
        gloom, hope = outer.measure.T

        def curvature(slopes: Array) -> Array:
            total = _spread(slopes[:, :-1], inner.measure) * (gloom / temperature)[:, None, None]
            if outer.curvature is not None:
                worst = np.einsum("bs,bsm->bm", inner.measure, slopes[:, :-1])
                total += outer.curvature(np.stack([worst, slopes[:, -1]], axis=1))
            return total

        measure = np.column_stack([gloom[:, None] * inner.measure, hope])
        cost = outer.cost + gloom * inner.cost + hope * self.offset
        return Blended(outer.value, measure, cost, curvature)


ONE = Mean(np.ones(1), True)
"""The blend of a single scenario."""
