"""The smooth function that Newton steps minimise, for any criterion and any uncertainty.

A temperature τ rounds off what is not smooth: a maximum becomes a soft maximum, and a singular
information matrix gains a small part of the reference design. Neither reaches a reported figure.
Losses come from `ScenarioLosses.log_losses`, and the tangent taken at any τ is a true lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import Expansion
from optdesign.information.directions import Directions
from optdesign.objective.aggregators import Aggregate, Aggregator
from optdesign.objective.scenario_losses import ScenarioLosses


@dataclass(frozen=True)
class State:
    """The objective and its tangent at a batch of designs."""

    value: Array
    """(b,)"""
    inverse_root: Array
    """(b, s, p, p): T, with Tᵀ M T the identity."""
    expansion: Expansion
    aggregate: Aggregate
    root: Array
    """(b, s, p, q): the sensitivity at a point is Σₛ |F root|² + constant."""
    constant: Array
    """(b,): the part of the sensitivity that is owed to the runs already made."""

    @property
    def floor(self) -> Array:
        """(b,): no design has a log loss below floor − log(the largest sensitivity)."""
        return (self.aggregate.measure * self.expansion.floor).sum(1) - self.aggregate.cost

    def sensitivity(self, factors: Array) -> Array:
        """The sensitivity (b, n) at points with the factors (b, s, n, r, p)."""
        images = factors.reshape(*factors.shape[:2], -1, factors.shape[-1]) @ self.root
        images = images.reshape(*images.shape[:2], factors.shape[2], -1)
        return np.einsum("bsnq,bsnq->bn", images, images) + self.constant[:, None]


@dataclass(frozen=True)
class Objective:
    """The log losses of a scene, aggregated into one number."""

    losses: ScenarioLosses
    aggregator: Aggregator

    @property
    def degenerate(self) -> bool:
        """Whether the temperature matters."""
        return self.losses.function.degenerate or self.aggregator.degenerate

    def log_loss(self, x: Array, w: Array) -> Array:
        """The exact log loss (b,) of a batch of designs over the scenarios in hand."""
        return self.aggregator.exact(self.losses.log_losses(x, w))

    def inverse_root(self, factors: Array, w: Array, ridge: float) -> Array:
        """T with Tᵀ (M + ridge) T the identity, for the factors (b, s, n, r, p) and w (b, n)."""
        whitened = self.losses.whitened
        rows = factors * np.sqrt(w)[:, None, :, None, None]
        rows = rows.reshape(*rows.shape[:2], -1, whitened.size)
        information = rows.swapaxes(-1, -2) @ rows
        if whitened.made is not None:
            made = whitened.made.swapaxes(-1, -2) @ whitened.made
            information = information + w.sum(1)[:, None, None, None] * made
        trace = np.einsum("bsii->bs", information)
        if not np.isfinite(trace.sum()):
            information[~np.isfinite(trace)] = 0
            trace = np.einsum("bsii->bs", information)
        np.einsum("bsii->bsi", information)[...] += (4e-15 * trace + ridge)[..., None]
        return np.linalg.inv(np.linalg.cholesky(information).swapaxes(-1, -2))

    def rank(self, factors: Array, w: Array, ridge: float) -> Array:
        """A quick log loss (b,) for sorting designs: huge, not infinite, where one is singular."""
        root = self.inverse_root(factors, w, ridge)
        return self.aggregator.exact(self.losses.function.quick_log_loss(root))

    def state(self, factors: Array, w: Array, temperature: float) -> State:
        """Expand at the designs with the factors (b, s, n, r, p) and the weights (b, n)."""
        whitened, function = self.losses.whitened, self.losses.function
        ridge = 1e-100 if function.needs is None else 0.1 * temperature
        inverse_root = self.inverse_root(factors, w, ridge)
        expansion = function.expand(inverse_root, temperature)
        aggregate = self.aggregator.soft(expansion.value, temperature)
        root = inverse_root @ expansion.root * np.sqrt(aggregate.measure)[..., None, None]
        constant = np.zeros(len(w))
        if whitened.made is not None:
            constant = np.square(whitened.made @ root).sum((1, 2, 3))
        return State(aggregate.value, inverse_root, expansion, aggregate, root, constant)

    def hessian(self, state: State, a: Array, b: Array, share: Array) -> Array:
        """Second derivatives (b, m, m) along aᵀb + bᵀa, which adds `share (b, m)` of weight."""
        directions = self._directions(state, a, b, share)
        hessian = state.expansion.curvature(directions, state.aggregate.measure)
        if state.aggregate.curvature is not None:
            hessian += state.aggregate.curvature(directions.diagonal(state.expansion.root).sum(-1))
        return hessian

    def hessian_root(self, state: State, a: Array, b: Array, share: Array) -> Array | None:
        """A root (b, m, p) of the same, if it has far fewer columns than rows."""
        thin, (_, scenarios, count, _, size) = state.expansion.thin, a.shape
        if thin is None or scenarios > 1 or count < 40 + 3 * size:
            return None
        return thin(self._directions(state, a, b, share))[:, 0]

    def _directions(self, state: State, a: Array, b: Array, share: Array) -> Directions:
        made = self.losses.whitened.made
        extra = None if made is None or not share.any() else made.swapaxes(-1, -2) @ made
        return Directions(a, b, extra, share).within(state.inverse_root)
