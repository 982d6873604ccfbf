"""The model at a stack of parameter values, each in its own whitened basis.

Arrays lead with two axes, (batch, scenario). Either all designs of a batch share the scenarios,
and θ is (1, s, p), or each design has one θ of its own, and θ is (b, 1, p).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, triangle
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitening import Whitening
from optdesign.region.space import Space

EPSILON = 2.3e-16
"""The rounding of one double."""

_ILL_CONDITIONED = 1e6  # beyond this, reference points are sought for the scenario itself
_MUCH_WORSE = 1e3  # if it is also this much worse than at the typical values
_MOST_SEARCHES, _SEARCHED_AT_ONCE = 8, 16  # for such points; the scenarios that each one follows


class WhitenedModel:
    """Whitened information factors, and the information of the runs already made.

    A `quick` whitened model uses the central scenario's basis for all, which is good enough for a
    swarm.
    """

    def __init__(self, on_region: ModelOnRegion, theta: Array, quick: bool = False) -> None:
        self.on_region, self.theta = on_region, theta
        self.size = theta.shape[-1]
        flat, lead = theta.reshape(-1, self.size), theta.shape[:2]
        whitening = self._whiten(on_region.anchors[:1] if quick else flat)
        square = (len(flat), self.size, self.size)
        self.matrix = np.broadcast_to(whitening.matrix, square).reshape(*lead, *square[1:])
        self.log_determinant = np.broadcast_to(whitening.log_determinant, len(flat)).reshape(lead)
        self.null = None
        if whitening.null is not None and not quick:
            self.null = whitening.null.reshape(self.matrix.shape)
        condition = float(whitening.condition.max())
        eps = EPSILON if on_region.kernel.smooth_error else on_region.precision
        self.rounding = max(on_region.jitter, eps * condition, EPSILON)
        """The rough part of the error of a whitened factor, which differences magnify."""
        self.noise = max(self.rounding, on_region.precision * condition)
        """The whole error of a whitened factor."""
        self.scaled = self.matrix * np.sqrt(on_region.new_share)
        """Whitens the factors of new runs, and gives them their share of all runs."""
        self.existing: Array | None = None
        """A triangular root (·, ·, p, p) of the information in hand, for each run of all."""
        parts = []
        if on_region.existing is not None:
            share = on_region.made_share / on_region.existing[1].sum()
            rows = on_region.rows_in_hand(lambda x: self._whitened(x, self.matrix), theta)
            parts.append(rows.reshape(*lead, -1, self.size) * np.sqrt(share))
        if on_region.prior is not None:
            known = self.targets(on_region.prior.T).swapaxes(-1, -2)
            parts.append(known / np.sqrt(on_region.all_runs))
        if parts:
            self.existing = triangle(np.concatenate(parts, axis=2))

    @property
    def setting(self) -> ModelOnRegion:
        """`on_region`, under the name that criteria written for version 0.1 use."""
        return self.on_region

    def _whiten(self, theta: Array) -> Whitening:
        on_region = self.on_region
        self.reference = on_region.reference
        whitening = on_region.whitening(theta, self.reference)
        for _ in range(0 if on_region.deficient else _MOST_SEARCHES):
            lost = whitening.condition > max(_ILL_CONDITIONED, _MUCH_WORSE * on_region.condition)
            if whitening.null is not None:
                lost |= whitening.null.any((1, 2))
            if not lost.any():
                break
            # The reference points were chosen for other parameter values: look again for these.
            near = on_region.near(theta[lost][:: 1 + lost.sum() // _SEARCHED_AT_ONCE])
            self.reference = np.unique(np.vstack([self.reference, near.start]), axis=0)
            before, whitening = whitening, on_region.whitening(theta, self.reference)
            helped = whitening.condition < 0.1 * before.condition
            if before.null is not None:
                helped |= before.null.any((1, 2))
                helped &= True if whitening.null is None else ~whitening.null.any((1, 2))
            if not helped.any():
                break
        return whitening

    def factors(self, x: Array) -> Array:
        """The factors (b, s, n, r, p) of the points `x (b, n, k)`, or of `x (n, k)` for all."""
        return self._whitened(x, self.scaled)

    def gradients(self, x: Array, space: Space) -> Array:
        """The gradients of the mean at points of `space`, shaped like `factors`."""
        return self._whitened(x, self.matrix, self.on_region.kernel.gradient, space)

    def targets(self, gradients: Array) -> Array:
        """Whiten the gradients (·, ·, p, q) of functions of the parameters."""
        return (self.matrix.swapaxes(-1, -2) @ gradients).astype(float)

    def _whitened(
        self,
        x: Array,
        matrix: Array,
        of: Callable[..., Array] | None = None,
        space: Space | None = None,
    ) -> Array:
        theta, size = self.theta.reshape(-1, self.size), self.size
        paired = len(self.theta) > 1
        points = x if paired else x.reshape(-1, x.shape[-1])
        raw = self.on_region.checked(points, theta, of, space)
        values = raw.reshape(len(theta), -1, size) @ matrix.reshape(-1, size, size)
        values = values.astype(float, copy=False)
        values = values.reshape(len(theta), -1, x.shape[-2], raw.shape[2], size)
        return values if paired else values.swapaxes(0, 1)
