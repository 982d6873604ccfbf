"""The runs of a structure, which take the place of a design's weights.

Independent runs have the information Fᵀ diag(w) F. These have FᵀWF, with a full matrix W.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.whitened_model import WhitenedModel
from optdesign.structure.base import Evaluated, Structure


class Arrangement:
    """For one design `x (n, k)` or a batch. Where plain weights are wanted, it gives equal ones."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self._structure, self._x = structure, x.reshape(-1, *x.shape[-2:])

    def rows(self, whitened: WhitenedModel, factors: Array) -> Array:
        """Rows, shaped like the `factors` of the runs, whose squares add up to M."""
        runs = evaluated(self._structure, whitened, self._x, factors)
        return self._structure.decorrelated(runs) / np.sqrt(len(self))

    def sum(self, axis: int | None = None) -> Array:
        """The weight of each design, which is 1."""
        return np.ones(len(self._x))

    def __getitem__(self, new_axis: None) -> Arrangement:
        return self

    def __len__(self) -> int:
        return self._x.shape[1]

    def __array__(self, *args: Any, **options: Any) -> Array:
        return np.full(len(self), 1 / len(self))


def weighted_rows(whitened: WhitenedModel, factors: Array, w: Array | Arrangement) -> Array:
    """Rows (b, s, ·, p) whose squares add up to the information of the new runs."""
    if isinstance(w, Arrangement):
        rows = w.rows(whitened, factors)
    else:
        rows = factors * np.sqrt(w)[:, None, :, None, None]
    return rows.reshape(*rows.shape[:2], -1, whitened.size)


def weights_of(structure: Structure, x: Array) -> Array:
    """What takes the place of the weights of the runs `x (..., n, k)`."""
    if not structure.shares_errors:
        return np.full(x.shape[:-1], 1 / x.shape[-2])
    return cast(Array, Arrangement(structure, x))


def evaluated(
    structure: Structure, model: Any, x: Array, factors: Array | None = None
) -> Evaluated:
    """The points `x (b, ..., k)` under a model that has `factors`, `on_region` and `theta`."""
    on_region, theta = model.on_region, model.theta[0]

    def at(x: Array, factors: Array | None) -> Evaluated:
        flat = x.reshape(len(x), -1, x.shape[-1])
        factors = model.factors(flat) if factors is None else factors
        parts = factors, on_region.loadings(flat, theta, structure)
        shaped = (v.reshape(*v.shape[:2], *x.shape[1:-1], *v.shape[3:]) for v in parts)
        return Evaluated(x, next(shaped), next(shaped))

    earlier = structure.earlier if structure.joins_earlier else None
    return at(x, factors)._replace(
        centred=on_region.centred_at(theta),
        earlier=None if earlier is None else at(earlier[None], None),
    )
