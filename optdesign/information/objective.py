"""The smooth function that Newton steps minimise, for any criterion and any uncertainty.

A temperature τ rounds off what is not smooth: a maximum becomes a soft maximum, and a singular
information matrix gains a small part of the reference design. Neither reaches a reported figure.
Losses come from `Scene.levels`, and the tangent taken at any τ is a true lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Expansion
from optdesign.information.blend import Blend, Blended
from optdesign.information.directions import Directions
from optdesign.information.scene import Scene


@dataclass(frozen=True)
class State:
    """The objective and its tangent at a batch of designs."""

    value: Array
    """(b,)"""
    inverse_root: Array
    """(b, s, p, p): T, with Tᵀ M T the identity."""
    expansion: Expansion
    blended: Blended
    root: Array
    """(b, s, p, q): the sensitivity at a point is Σₛ |F root|² + constant."""
    constant: Array
    """(b,): the part of the sensitivity that is owed to the runs already made."""

    @property
    def floor(self) -> Array:
        """(b,): no design has a level below floor − log(the largest sensitivity)."""
        return (self.blended.measure * self.expansion.floor).sum(1) - self.blended.cost

    def sensitivity(self, factors: Array) -> Array:
        """The sensitivity (b, n) at points with the factors (b, s, n, r, p)."""
        images = factors.reshape(*factors.shape[:2], -1, factors.shape[-1]) @ self.root
        images = images.reshape(*images.shape[:2], factors.shape[2], -1)
        return np.einsum("bsnq,bsnq->bn", images, images) + self.constant[:, None]


@dataclass(frozen=True)
class Objective:
    """The levels of a scene, blended into one number."""

    scene: Scene
    blend: Blend

    @property
    def rough(self) -> bool:
        """Whether the temperature matters."""
        return self.scene.target.rough or self.blend.rough

    def level(self, x: Array, w: Array) -> Array:
        """The exact level (b,) of a batch of designs over the scenarios in hand."""
        return self.blend.exact(self.scene.levels(x, w))

    def inverse_root(self, factors: Array, w: Array, ridge: float) -> Array:
        """T with Tᵀ (M + ridge) T the identity, for the factors (b, s, n, r, p) and w (b, n)."""
        frame = self.scene.frame
        rows = factors * np.sqrt(w)[:, None, :, None, None]
        rows = rows.reshape(*rows.shape[:2], -1, frame.size)
        information = rows.swapaxes(-1, -2) @ rows
        if frame.made is not None:
            made = frame.made.swapaxes(-1, -2) @ frame.made
            information = information + w.sum(1)[:, None, None, None] * made
        trace = np.einsum("bsii->bs", information)
        if not np.isfinite(trace.sum()):
            information[~np.isfinite(trace)] = 0
            trace = np.einsum("bsii->bs", information)
        np.einsum("bsii->bsi", information)[...] += (4e-15 * trace + ridge)[..., None]
        return np.linalg.inv(np.linalg.cholesky(information).swapaxes(-1, -2))

    def rank(self, factors: Array, w: Array, ridge: float) -> Array:
        """A quick level (b,) for sorting designs: huge, not infinite, where one is singular."""
        root = self.inverse_root(factors, w, ridge)
        return self.blend.exact(self.scene.target.quick_level(root))

    def state(self, factors: Array, w: Array, temperature: float) -> State:
        """Expand at the designs with the factors (b, s, n, r, p) and the weights (b, n)."""
        frame, target = self.scene.frame, self.scene.target
        ridge = 1e-100 if target.needs is None else 0.1 * temperature
        inverse_root = self.inverse_root(factors, w, ridge)
        expansion = target.expand(inverse_root, temperature)
        blended = self.blend.soft(expansion.value, temperature)
        root = inverse_root @ expansion.root * np.sqrt(blended.measure)[..., None, None]
        constant = np.zeros(len(w))
        if frame.made is not None:
            constant = np.square(frame.made @ root).sum((1, 2, 3))
        return State(blended.value, inverse_root, expansion, blended, root, constant)

    def hessian(self, state: State, a: Array, b: Array, share: Array) -> Array:
        """Second derivatives (b, m, m) along aᵀb + bᵀa, which adds `share (b, m)` of weight."""
        directions = self._directions(state, a, b, share)
        hessian = state.expansion.curvature(directions, state.blended.measure)
        if state.blended.curvature is not None:
            hessian += state.blended.curvature(directions.diagonal(state.expansion.root).sum(-1))
        return hessian

    def hessian_root(self, state: State, a: Array, b: Array, share: Array) -> Array | None:
        """A root (b, m, p) of the same, if it has far fewer columns than rows."""
        thin, (_, scenarios, count, _, size) = state.expansion.thin, a.shape
        if thin is None or scenarios > 1 or count < 40 + 3 * size:
            return None
        return thin(self._directions(state, a, b, share))[:, 0]

    def _directions(self, state: State, a: Array, b: Array, share: Array) -> Directions:
        made = self.scene.frame.made
        extra = None if made is None or not share.any() else made.swapaxes(-1, -2) @ made
        return Directions(a, b, extra, share).within(state.inverse_root)
