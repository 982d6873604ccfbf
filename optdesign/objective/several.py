"""The objective of several models: their own objectives, aggregated.

The scenarios of the members follow one another, and their factors are padded with zeros.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.several import ModelsOnRegion
from optdesign.objective.aggregators import Aggregate, Aggregator, Total, least_of
from optdesign.objective.base import Minorant, Objective, Tangent


@dataclass(frozen=True)
class SeveralTangent(Tangent):
    """A tangent, with those of the members."""

    members: list[Tangent]
    aggregate: Aggregate
    aggregator: Aggregator

    @property
    def floor(self) -> Array:
        floors = np.column_stack([member.floor for member in self.members])
        return least_of(self.aggregator, floors, self.aggregate.measure, self.aggregate.cost)


class SeveralObjective(Objective):
    """`members` are by the numbers of their models."""

    on_region: ModelsOnRegion

    def __init__(
        self, on_region: ModelsOnRegion, members: Mapping[int, Objective], aggregator: Aggregator
    ) -> None:
        lifted = [on_region.kernel.lifted(place, each.theta) for place, each in members.items()]
        super().__init__(on_region, np.concatenate(lifted, axis=1))
        self.members, self.aggregator, self._places = [*members.values()], aggregator, [*members]
        self.size = max(each.size for each in self.members)
        self.noise = max(each.noise for each in self.members)
        self.rounding = max(each.rounding for each in self.members)
        # Where one member estimates all its parameters, those of another may still be lost.
        self.singular = any(each.singular for each in self.members)
        self.nonsmooth = aggregator.nonsmooth or any(each.nonsmooth for each in self.members)
        self.nonsmooth_criterion = any(each.nonsmooth_criterion for each in self.members)
        self.linearised = any(each.linearised for each in self.members)
        ends = np.cumsum([0, *(each.theta.shape[1] for each in self.members)])
        self._scenarios = [slice(*pair) for pair in pairwise(ends)]

    def per(self, runs: float) -> Self:
        if (other := super().per(runs)) is not self:
            other.members = [member.per(runs) for member in self.members]
        return other

    def _each(self, *arrays: Array) -> Iterator[tuple[Objective, list[Array]]]:
        """The members, with their own parts of arrays (..., s, n, r, p)."""
        for member, own in zip(self.members, self._scenarios, strict=True):
            rows = slice(member.on_region.rows)
            yield member, [each[..., own, :, rows, : member.size] for each in arrays]

    def factors(self, x: Array) -> Array:
        batch = len(x) if x.ndim == 3 else 1
        found = np.zeros((batch, self.theta.shape[1], x.shape[-2], self.on_region.rows, self.size))
        for member, (own,) in self._each(found):
            own[...] = member.factors(x)
        return found

    def tangent(self, factors: Array, w: Array, temperature: float) -> SeveralTangent:
        parts = [member.tangent(own, w, temperature) for member, (own,) in self._each(factors)]
        aggregate = self.aggregator.soft(np.column_stack([t.value for t in parts]), temperature)
        width = max(part.root.shape[-1] for part in parts)
        root = np.zeros((len(w), self.theta.shape[1], self.size, width))
        for part, own, share in zip(parts, self._scenarios, aggregate.measure.T, strict=True):
            size, columns = part.root.shape[2:]
            root[:, own, :size, :columns] = part.root * np.sqrt(share)[:, None, None, None]
        constant = (aggregate.measure * np.column_stack([t.constant for t in parts])).sum(1)
        found = aggregate.value, root, constant, parts, aggregate, self.aggregator
        return SeveralTangent(*found, held=self.held is not None)

    def hessian(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array:
        assert isinstance(tangent, SeveralTangent)
        share = 0 * share if tangent.held else share
        total, slopes = np.zeros((len(a), a.shape[2], a.shape[2])), []
        members = zip(self._each(a, b), tangent.members, tangent.aggregate.measure.T, strict=True)
        for (member, (left, right)), part, weight in members:
            total += weight[:, None, None] * member.hessian(part, left, right, share)
            if tangent.aggregate.curvature is not None:
                root = part.root[:, :, None]
                products = ((left @ root) * (right @ root)).sum((1, 3, 4))
                slopes.append(2 * products + share * part.constant[:, None])
        curvature = tangent.aggregate.curvature
        return total if curvature is None else total + curvature(np.stack(slopes, axis=1))

    def minorant(self, tangent: Tangent) -> Minorant:
        assert isinstance(tangent, SeveralTangent)
        kernel, shares = self.on_region.kernel, tangent.aggregate.measure[0]
        parts = [m.minorant(t) for m, t in zip(self.members, tangent.members, strict=True)]
        floors, cost = np.array([part.floor for part in parts]), float(tangent.aggregate.cost[0])
        floor = float(least_of(self.aggregator, floors, shares, cost))
        placed = zip(self._places, parts, strict=True)
        lifted = [replace(part, theta=kernel.lifted(place, part.theta)) for place, part in placed]
        mixed = Minorant.mixed(self.on_region, lifted, shares, floor, cost)
        members = tuple(zip(shares.tolist(), parts, strict=True))
        return replace(mixed, noise=max(mixed.noise, self.noise), members=members)

    def aggregate(self, log_losses: Array) -> Array:
        return self.aggregator.exact(log_losses)

    def _joined(self, parts: list[Array]) -> Array:
        return self.aggregate(np.stack(parts, axis=-1))

    def log_loss(self, x: Array, w: Array) -> Array:
        return self._joined([member.log_loss(x, w) for member in self.members])

    def quick_log_loss(self, factors: Array, w: Array) -> Array:
        return self._joined([member.quick_log_loss(f, w) for member, (f,) in self._each(factors)])

    def rank(self, factors: Array, w: Array, ridge: float, search: bool = False) -> Array:
        return self._joined([each.rank(f, w, ridge, search) for each, (f,) in self._each(factors)])

    def fewest_points(self) -> int:
        counts = [member.fewest_points() for member in self.members]
        return min(counts) if isinstance(self.aggregator, Total) else max(counts)

    def leverages(self, tangent: Tangent, factors: Array, w: Array) -> Array:
        assert isinstance(tangent, SeveralTangent)
        pairs = zip(self._each(factors), tangent.members, strict=True)
        return np.max([each.leverages(part, f, w) for (each, (f,)), part in pairs], axis=0)

    def exchanges(self, factors: Array, w: Array, old: Array, new: Array) -> tuple[Array, bool]:
        moves = self._each(np.moveaxis(new, 3, 0))
        pairs = zip(self._each(factors, old), moves, strict=True)
        found = [
            member.exchanges(own, w, rows, np.moveaxis(others, 0, 3))
            for (member, (own, rows)), (_, (others,)) in pairs
        ]
        return self._joined([scores for scores, _ in found]), all(exact for _, exact in found)
