"""Ways to turn the log losses of many scenarios into one, and the measure on them that results.

Each aggregator Φ is convex and Φ(ℓ + c) = Φ(ℓ) + c, so its gradient μ is a probability measure,
and Φ(ℓ′) ≥ μ·ℓ′ − cost for every ℓ′. That is Fenchel's inequality (Boyd and Vandenberghe, Convex
Optimization, section 3.3), and it carries a bound from the scenarios to their aggregate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.criteria.soft_maximum import soft_maximum
from optdesign.information.directions import gram

_NO_LOSS = -1e200  # stands for a log loss of −∞, which is what is known where a proof fails


class Aggregate(NamedTuple):
    """The value of an aggregator at the log losses (b, s), and its tangent there."""

    value: Array
    measure: Array
    cost: Array
    curvature: Callable[[Array], Array] | None
    """From the scenarios' slopes (b, s, m) to the aggregator's own part of the Hessian."""


class Aggregator(Protocol):
    """What an uncertainty does with the log losses of its scenarios."""

    @property
    def nonsmooth(self) -> bool:
        """Whether `soft` depends on the temperature."""

    def exact(self, log_losses: Array) -> Array:
        """Aggregate along the last axis."""

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        """Aggregate, with any maximum smoothed by the temperature."""


def _spread(slopes: Array, measure: Array) -> Array:
    """The covariance of the slopes under the measure."""
    return gram(slopes - np.einsum("bs,bsm->bm", measure, slopes)[:, None], measure)


@dataclass(frozen=True)
class Mean:
    """The mean loss: of the log losses if the loss is a logarithm, else of their exponentials."""

    weights: Array
    logarithmic: bool
    nonsmooth = False

    @staticmethod
    def of_two(second: float, logarithmic: bool) -> Mean:
        """The mean of two log losses, with the weight `second` on the latter."""
        return Mean(np.maximum([1 - second, second], 1e-300), logarithmic)

    def exact(self, log_losses: Array) -> Array:
        if self.logarithmic or len(self.weights) == 1:
            return log_losses @ self.weights
        log_losses = np.maximum(log_losses, _NO_LOSS)
        finite = np.isfinite(log_losses.sum(-1))
        terms = np.where(finite[..., None], log_losses, 0) + np.log(self.weights)
        value = soft_maximum(terms, 1)[0]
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
    def nonsmooth(self) -> bool:
        return len(self.offsets) > 1

    def under(self, measure: Array) -> Worst:
        """The same, with its tangent taken under a given measure."""
        return replace(self, measure=measure)

    def exact(self, log_losses: Array) -> Array:
        return (log_losses - self.offsets).max(-1)

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        value, measure = soft_maximum(log_losses - self.offsets, temperature)
        measure = measure if self.measure is None else self.measure[None]
        cost = measure @ self.offsets
        return Aggregate(
            value, measure, cost, lambda slopes: _spread(slopes, measure) / temperature
        )


def mix(mean: Mean, worst: Array | float, best: Array | float) -> Array:
    """The mean of two log losses; a pure optimist ignores even an infinite worst."""
    if mean.weights[1] == 1:
        return np.array(best)
    return mean.exact(np.stack(np.broadcast_arrays(worst, best), axis=-1))


@dataclass(frozen=True)
class Hedged:
    """The Hurwicz mean of the worst scenario and of the best case, which comes last."""

    worst: Worst
    offset: float
    mean: Mean

    @property
    def nonsmooth(self) -> bool:
        return self.worst.nonsmooth

    @property
    def offsets(self) -> Array:
        """Those of the scenarios over which the worst is taken."""
        return self.worst.offsets

    def under(self, measure: Array) -> Hedged:
        """The same, with the tangent of the worst case taken under a given measure."""
        return replace(self, worst=self.worst.under(measure))

    def exact(self, log_losses: Array) -> Array:
        worst = self.worst.exact(log_losses[..., :-1])
        return mix(self.mean, worst, log_losses[..., -1] - self.offset)

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        inner = self.worst.soft(log_losses[:, :-1], temperature)
        outer = self.mean.soft(np.stack([inner.value, log_losses[:, -1] - self.offset], 1), 1)
        worst_weight, best_weight = outer.measure.T

        def curvature(slopes: Array) -> Array:
            steepness = (worst_weight / temperature)[:, None, None]
            total = _spread(slopes[:, :-1], inner.measure) * steepness
            if outer.curvature is not None:
                worst = np.einsum("bs,bsm->bm", inner.measure, slopes[:, :-1])
                total += outer.curvature(np.stack([worst, slopes[:, -1]], axis=1))
            return total

        measure = np.column_stack([worst_weight[:, None] * inner.measure, best_weight])
        cost = outer.cost + worst_weight * inner.cost + best_weight * self.offset
        return Aggregate(outer.value, measure, cost, curvature)


@dataclass(frozen=True)
class Total:
    """−log of a weighted sum of the exp(−ℓ), such as that of several values of the criterion T.

    It is not convex in the ℓ. It is in the weights of a design, since each exp(−ℓ) is concave.
    """

    weights: Array
    nonsmooth = False

    def exact(self, log_losses: Array) -> Array:
        return -np.logaddexp.reduce(np.log(self.weights) - log_losses, axis=-1)

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        value, measure = soft_maximum(np.log(self.weights) - log_losses, 1)
        return Aggregate(-value, measure, 0 * value, lambda slopes: -_spread(slopes, measure))


def least_of(aggregator: Aggregator, floors: Array, measure: Array, cost: Array | float) -> Array:
    """The floor of an aggregate, whose sensitivity is the mean of its parts' under `measure`."""
    if isinstance(aggregator, Total):
        return (floors + np.log(measure / aggregator.weights)).min(-1)
    return (measure * floors).sum(-1) - cost


@dataclass(frozen=True)
class WorstOfEach:
    """An aggregate over groups of scenarios, each of which counts by its largest log loss."""

    groups: Index
    """(groups, ·): the scenarios of each, padded with −1."""
    outer: Aggregator
    nonsmooth = True

    def _gathered(self, values: Array, padding: float) -> Array:
        """From (b, s, ...) to (b, groups, ·, ...)."""
        return np.concatenate([values, np.full_like(values[:, :1], padding)], 1)[:, self.groups]

    def exact(self, log_losses: Array) -> Array:
        return self.outer.exact(self._gathered(log_losses, -np.inf).max(-1))

    def soft(self, log_losses: Array, temperature: float) -> Aggregate:
        values, inner = soft_maximum(self._gathered(log_losses, -np.inf), temperature)
        outer, real = self.outer.soft(values, temperature), self.groups >= 0
        measure = np.empty(log_losses.shape)
        measure[:, self.groups[real]] = (outer.measure[..., None] * inner)[:, real]

        def curvature(slopes: Array) -> Array:
            each = self._gathered(slopes, 0)
            means = (inner[..., None] * each).sum(2)
            apart = (each - means[:, :, None])[:, real]
            total = gram(apart, measure[:, self.groups[real]]) / temperature
            return total if outer.curvature is None else total + outer.curvature(means)

        return Aggregate(outer.value, measure, outer.cost, curvature)


ONE = Mean(np.ones(1), True)
"""The aggregator of a single scenario."""
