"""A weighted mean of the −log efficiencies under several criteria."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import is_number
from optdesign.criteria.base import Criterion, CriterionFunction, Expansion, PreparedCriterion
from optdesign.criteria.constrained import Constrained
from optdesign.criteria.form import Part
from optdesign.criteria.names import as_criterion
from optdesign.errors import InputError
from optdesign.information.directions import Directions
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel


class WeightedSum(CriterionFunction):
    """ℓ = Σ weight × log loss. The parts' own optima are subtracted by the search."""

    def __init__(self, weights: Array, parts: Sequence[CriterionFunction]) -> None:
        self._weights, self._parts = weights.tolist(), parts
        needs = [part.needs for part in parts if part.needs is not None]
        self.needs = np.concatenate(needs, axis=-1) if len(needs) == len(parts) else None
        self.nonsmooth = any(part.nonsmooth for part in parts)

    def _mean(self, values: Sequence[Array]) -> Array:
        return reduce(np.add, map(np.multiply, self._weights, values))

    def log_loss(self, root: Array) -> Array:
        return self._mean([part.log_loss(root) for part in self._parts])

    def quick_log_loss(self, root: Array) -> Array:
        return self._mean([part.quick_log_loss(root) for part in self._parts])

    def expand(self, root: Array, temperature: float) -> Expansion:
        parts = [part.expand(root, temperature) for part in self._parts]
        sides = [w**0.5 * part.root for w, part in zip(self._weights, parts, strict=True)]

        def curvature(x: Directions, measure: Array) -> Array:
            return self._mean([part.curvature(x, measure) for part in parts])

        value, floor = self._mean([p.value for p in parts]), self._mean([p.floor for p in parts])
        layout = tuple(part.parts[0] if part.parts else Part(part.root.shape[-1]) for part in parts)
        return Expansion(value, floor, np.concatenate(sides, axis=-1), curvature, parts=layout)

    def look_at(self, x: Array) -> None:
        for part in self._parts:
            part.look_at(x)

    def refine(self, root: Array) -> float:
        return max(part.refine(root) for part in self._parts)

    def adopt(self, other: CriterionFunction, sources: Index) -> None:
        assert isinstance(other, WeightedSum)
        for part, source in zip(self._parts, other._parts, strict=True):
            part.adopt(source, sources)

    def swaps(self, root: Array, old: Array, new: Array) -> Array | None:
        parts = [s for part in self._parts if (s := part.swaps(root, old, new)) is not None]
        return self._mean(parts) if len(parts) == len(self._parts) else None


@dataclass(frozen=True, init=False)
class Compound(Criterion):
    """Minimise a weighted mean of the −log efficiencies under several criteria.

    Parameters
    ----------
    parts : sequence of (float, criterion)
        The weights are scaled to sum to 1. Each efficiency is against the best design for that
        criterion alone, at the same parameter values.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x + c*x^2", factors=["x"])
    >>> both = od.criteria.Compound([(0.5, "D"), (0.5, od.criteria.C("c"))])
    >>> od.Problem(model, {"x": (-1, 1)}, criterion=both).solve().design.weights.round(4)
    array([0.2778, 0.4444, 0.2778])
    """

    parts: tuple[tuple[float, Criterion], ...]

    def __init__(self, parts: Sequence[tuple[float, Any]]) -> None:
        if not isinstance(parts, Sequence) or not all(map(_is_weighted, parts)):
            raise InputError(
                "Compound takes pairs (weight, criterion) with weights of at least 0, such as "
                f"[(0.5, 'D'), (0.5, 'A')]; got {parts!r}."
            )
        total = sum(weight for weight, _ in parts)
        if not total > 0:
            raise InputError("Compound needs at least one criterion with a positive weight.")
        flat: list[tuple[float, Criterion]] = []
        for weight, name in parts:
            if isinstance(criterion := as_criterion(name), Constrained):
                raise InputError(
                    "A Compound cannot hold a Constrained criterion. Make the Compound the first "
                    "argument of Constrained instead."
                )
            inner = criterion.parts if isinstance(criterion, Compound) else [(1.0, criterion)]
            flat += [(float(weight / total * share), part) for share, part in inner if weight]
        object.__setattr__(self, "parts", tuple(flat))

    def leaves(self) -> list[Criterion]:
        return [leaf for _, part in self.parts for leaf in part.leaves()]

    def functions(self) -> list[str]:
        return list(dict.fromkeys(name for _, part in self.parts for name in part.functions()))

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        weights = np.array([weight for weight, _ in self.parts])
        prepared = [criterion.prepare(on_region) for _, criterion in self.parts]

        def bind(whitened: WhitenedModel) -> CriterionFunction:
            return WeightedSum(weights, [criterion.bind(whitened) for criterion in prepared])

        return PreparedCriterion(
            bind,
            degree=1,
            varies=reduce(np.logical_or, [criterion.varies for criterion in prepared]),
            error=max(criterion.error for criterion in prepared),
            searched=any(criterion.searched for criterion in prepared),
            costly=any(criterion.costly for criterion in prepared),
            parts=tuple(zip(weights.tolist(), prepared, strict=True)),
            doses=tuple(dose for criterion in prepared for dose in criterion.doses),
        )

    def describe(self) -> tuple[str, str, str]:
        words = [(weight, *criterion.describe()) for weight, criterion in self.parts]
        terms = " + ".join(f"{weight:.3g} x {name} ({loss})" for weight, name, loss, _ in words)
        aims = "; ".join(f"{purpose} (weight {weight:.3g})" for weight, _, _, purpose in words)
        return "compound", f"mean -log efficiency under {terms}", f"balance several aims: {aims}"


def _is_weighted(pair: Any) -> bool:
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    return is_pair and is_number(pair[0]) and 0 <= pair[0] < np.inf
