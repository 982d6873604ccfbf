"""The directions in which an information matrix moves when a weight or a point does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Index

_NO_WEIGHT = 1e-13  # of a scenario, relative to the heaviest; less is lost in rounding
_MANY_ENTRIES = 140  # of X @ right; with more, products of the factors are quicker than forming it
_IN_MEMORY = 2_000_000  # numbers in one block of scenarios


def _weighty(weights: Array) -> Index | None:
    """The scenarios that count under the weights (b, s); None if all do."""
    if weights.shape[1] == 1:
        return None
    light = (weights < _NO_WEIGHT * weights.max(1, keepdims=True)).all(0)
    return np.flatnonzero(~light) if light.any() else None


def gram(features: Array, weights: Array) -> Array:
    """Σₛ weightₛ Φₛ Φₛᵀ for features (b, s, m, ...), as (b, m, m)."""
    if (some := _weighty(weights)) is not None:
        features, weights = features[:, some], weights[:, some]
    batch, scenarios, count = features.shape[:3]
    flat = features.reshape(batch, scenarios, count, -1) * np.sqrt(weights)[..., None, None]
    flat = flat.swapaxes(1, 2).reshape(batch, count, -1)
    return flat @ flat.swapaxes(1, 2)


@dataclass(frozen=True)
class Directions:
    """Symmetric matrices X = aᵀb + bᵀa (+ share × extra), in a basis where M is the identity.

    `a` and `b` are (batch, scenario, direction, response, p). They are kept as factors because
    most criteria never need X itself.
    """

    a: Array
    b: Array
    extra: Array | None = None
    share: Array | None = None

    def times(self, right: Array | None = None) -> Array:
        """X @ right, as (b, s, m, p, q); X itself without `right`."""
        a, b = self.a, self.b
        ar, br = (a, b) if right is None else (_apply(a, right), _apply(b, right))
        if a.shape[-2] == 1:
            product = a.swapaxes(-1, -2) * br + b.swapaxes(-1, -2) * ar
        else:
            product = a.swapaxes(-1, -2) @ br + b.swapaxes(-1, -2) @ ar
        if self.extra is not None and self.share is not None:
            extra = self.extra if right is None else self.extra @ right
            product += self.share[:, None, :, None, None] * extra[:, :, None]
        return product

    def diagonal(self, basis: Array) -> Array:
        """uᵀXu for each column u of `basis`, as (b, s, m, q)."""
        values = 2 * np.einsum("bsmrq,bsmrq->bsmq", _apply(self.a, basis), _apply(self.b, basis))
        if self.extra is not None and self.share is not None:
            of_extra = (basis * (self.extra @ basis)).sum(-2)
            values += self.share[:, None, :, None] * of_extra[:, :, None]
        return values

    def within(self, basis: Array) -> Directions:
        """The directions basisᵀ X basis."""
        extra = None if self.extra is None else basis.swapaxes(-1, -2) @ self.extra @ basis
        return Directions(_apply(self.a, basis), _apply(self.b, basis), extra, self.share)

    def form(self, weights: Array, right: Array | None = None) -> Array:
        """Σₛ weightₛ ⟨X right, Y right⟩ for every pair of directions, as (b, m, m)."""
        if (rows := _weighty(weights)) is not None:
            right = None if right is None else right[:, rows]
            return self._under(rows).form(weights[:, rows], right)
        batch, scenarios, count, responses, size = self.a.shape
        width = size * (size if right is None else right.shape[-1])
        by_factors = responses == 1 and self.extra is None and width > _MANY_ENTRIES
        step = max(1, _IN_MEMORY // (batch * count * (count if by_factors else width)))
        total: Array | None = None
        for start in range(0, scenarios, step):
            part = np.s_[:, start : start + step]
            some, side = self._under(part[1]), None if right is None else right[part]
            if by_factors:
                term = some._inner(side, weights[part])
            else:
                term = gram(some.times(side), weights[part])
            total = term if total is None else np.add(total, term, out=total)
        assert total is not None
        return total

    def _under(self, scenarios: Index | slice) -> Directions:
        extra = None if self.extra is None else self.extra[:, scenarios]
        return Directions(self.a[:, scenarios], self.b[:, scenarios], extra, self.share)

    def _inner(self, right: Array | None, weights: Array) -> Array:
        """The same inner products from those of the factors, which is cheaper for large p."""
        a, b = self.a[..., 0, :] * np.sqrt(weights)[..., None, None], self.b[..., 0, :]

        def pairs(u: Array, v: Array, x: Array, y: Array) -> Array:
            return np.einsum("bsij,bsij->bij", u @ v.swapaxes(-1, -2), x @ y.swapaxes(-1, -2))

        if right is None:
            total = pairs(2 * a, a, b, b)
            total += pairs(2 * a, b, b, a)
            return total
        c, d = a @ right, b @ right
        cross = pairs(a, b, d, c)
        return pairs(a, a, d, d) + pairs(b, b, c, c) + cross + cross.swapaxes(-1, -2)


def _apply(factors: Array, right: Array) -> Array:
    """factors (b, s, m, r, p) @ right (b, s, p, q)."""
    flat = factors.reshape(*factors.shape[:2], -1, factors.shape[-1]) @ right
    return flat.reshape(*factors.shape[:-1], -1)
