"""Ways to turn the log losses of many scenarios into one, and the measure on them that results.

Each aggregator Φ is convex and Φ(ℓ + c) = Φ(ℓ) + c, so its gradient μ is a probability measure, and
Φ(ℓ′) ≥ μ·ℓ′ − cost for every ℓ′. That inequality carries a bound from scenarios to the aggregator.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.directions import gram


class Aggregate(NamedTuple):
    """An aggregator at the log losses (b, s)."""

    value: Array
    measure: Array
    cost: Array
    curvature: Callable[[Array], Array] | None
    """From the scenarios' slopes (b, s, m) to the aggregator's own part of the Hessian."""


class Aggregator(Protocol):
    """What an uncertainty does with the log losses of its scenarios."""

    @property
    def degenerate(self) -> bool:
        """Whether `soft` depends on the temperature."""

    def exact(self, log_losses: Array) -> Array:
        """Aggregator along the last axis."""

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        """Aggregator smoothly."""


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
    """The mean loss: of the log losses if the loss is on a log scale, else of their exponentials."""

    weights: Array
    logarithmic: bool
    degenerate = False

    @staticmethod
    def of_two(second: float, logarithmic: bool) -> Mean:
        """The mean of two log losses, with the weight `second` on the latter."""
        return Mean(np.maximum([1 - second, second], 1e-300), logarithmic)

    def exact(self, log_losses: Array) -> Array:
        if self.logarithmic or len(self.weights) == 1:
            return log_losses @ self.weights
        finite = np.isfinite(log_losses.sum(-1))
        value = soft_maximum(np.where(finite[..., None], log_losses, 0) + np.log(self.weights), 1)[
            0
        ]
        return np.where(finite, value, np.inf)

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        if self.logarithmic or len(self.weights) == 1:
            zero = np.zeros(len(log_losses))
            return Aggregate(log_losses @ self.weights, zero[:, None] + self.weights, zero, None)
        value, measure = soft_maximum(log_losses + np.log(self.weights), 1)
        cost = (measure * np.log(measure / self.weights)).sum(1)
        return Aggregate(value, measure, cost, lambda slopes: _spread(slopes, measure))


@dataclass(frozen=True)
class Worst:
    """The largest log loss in excess of `offsets`."""

    offsets: Array
    measure: Array | None = None
    """A measure chosen beforehand, to stand in for the soft maximum's."""

    @property
    def degenerate(self) -> bool:
        return len(self.offsets) > 1

    def exact(self, log_losses: Array) -> Array:
        return (log_losses - self.offsets).max(-1)

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        value, measure = soft_maximum(log_losses - self.offsets, temperature)
        measure = measure if self.measure is None else self.measure[None]
        return Aggregate(
            value,
            measure,
            measure @ self.offsets,
            lambda slopes: _spread(slopes, measure) / temperature,
        )


def mix(mean: Mean, worst: Array | float, best: Array | float) -> Array:
    """The mean of two log losses; a pure optimist ignores even an infinite worst."""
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
    def degenerate(self) -> bool:
        return self.worst.degenerate

    def exact(self, log_losses: Array) -> Array:
        return mix(
            self.mean, self.worst.exact(log_losses[..., :-1]), log_losses[..., -1] - self.offset
        )

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        inner = self.worst.soft(log_losses[:, :-1], temperature)
        outer = self.mean.soft(np.stack([inner.value, log_losses[:, -1] - self.offset], 1), 1)
        worst_weight, best_case = outer.measure.T

        def curvature(slopes: Array) -> Array:
            total = (
                _spread(slopes[:, :-1], inner.measure) * (worst_weight / temperature)[:, None, None]
            )
            if outer.curvature is not None:
                worst = np.einsum("bs,bsm->bm", inner.measure, slopes[:, :-1])
                total += outer.curvature(np.stack([worst, slopes[:, -1]], axis=1))
            return total

        measure = np.column_stack([worst_weight[:, None] * inner.measure, best_case])
        cost = outer.cost + worst_weight * inner.cost + best_case * self.offset
        return Aggregate(outer.value, measure, cost, curvature)


ONE = Mean(np.ones(1), True)
"""The aggregator of a single scenario."""
