"""The runs of a structure, which take the place of a design's weights.

Independent runs have the information Fᵀ diag(w) F. These have FᵀWF, with a full matrix W.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.structure.base import Evaluated, Structure


class Arrangement:
    """For one design `x (n, k)` or a batch. Where plain weights are wanted, it gives equal ones."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self._structure, self._x = structure, x.reshape(-1, *x.shape[-2:])

    def rows(self, whitened: WhitenedModel, factors: Array) -> Array:
        """Rows, shaped like the `factors` of the runs, whose squares add up to M."""
        loadings = loadings_of(self._structure, whitened.on_region, self._x, whitened.theta[0])
        return self._structure.decorrelated(Evaluated(self._x, factors, loadings)) / np.sqrt(
            len(self)
        )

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


def evaluated(structure: Structure, model: Any, x: Array) -> Evaluated:
    """The points `x (b, ..., k)` under a model that has `factors`, `on_region` and `theta`."""
    flat = x.reshape(len(x), -1, x.shape[-1])
    parts = model.factors(flat), loadings_of(structure, model.on_region, flat, model.theta[0])
    return Evaluated(x, *(v.reshape(*v.shape[:2], *x.shape[1:-1], *v.shape[3:]) for v in parts))


def loadings_of(structure: Structure, on_region: ModelOnRegion, x: Array, theta: Array) -> Array:
    """The loadings (b, s, n, r) of runs (b, n, k), at `theta (s, p)`."""
    if not structure.loaded:
        return np.ones((len(x), 1, x.shape[1], 1))
    values = np.asarray(on_region.kernel.loadings(x.reshape(-1, x.shape[-1]), theta), dtype=float)
    return values.reshape(len(theta), *x.shape[:2], -1).swapaxes(0, 1)
