"""Blocks of one size, each as one point of an approximate design.

Blocks are independent of one another, so the equivalence theorem holds for them as it does for
runs, and the best approximate design of blocks bounds every blocked design (Cheng, Statistica
Sinica 5, 485-497, 1995).
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from optdesign._util.arrays import Array, Index, triangle
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.space import Space
from optdesign.structure.base import Evaluated
from optdesign.structure.kinds import Blocks
from optdesign.structure.strata import Strata
from optdesign.symbolic import Kernel

_MOST_LISTED = 200_000  # blocks
_MOST_COORDINATES = 24  # of a block that is searched for


class BlockKernel(Kernel):
    """The information of a block, for each of its runs. `places (runs, k)` are their coordinates.

    A constant that fixed blocks absorb gets a row of its own, which no criterion reads. Each block
    also carries the runs already made, as one of a design of `n` runs.
    """

    def __init__(self, runs: ModelOnRegion, block: Strata, places: Index, n: int) -> None:
        self._runs, self._block, self._places, self._n = runs, block, places, n
        self.factors = tuple(f"x{i}" for i in range(places.max() + 1))
        self.parameters, self.costly = runs.model.parameters, runs.kernel.costly
        self.noise = max(runs.precision, 1e-14)
        self._absorbed = ~np.isin(self.parameters, runs.wanted)

    @property
    def needs(self) -> tuple[bool, ...]:
        return self._runs.kernel.needs

    def information(self, x: Array, theta: Array) -> Array:
        if x.ndim == 3:
            pairs = zip(x, theta[:, None], strict=True)
            return np.concatenate([self.information(*pair) for pair in pairs])
        runs = x[:, self._places]
        rows = np.asarray(self._runs.kernel.information(runs.reshape(-1, runs.shape[-1]), theta))
        rows = rows.reshape(len(theta), *runs.shape[:2], *rows.shape[2:]).swapaxes(0, 1)
        loadings = self._runs.loadings(runs, theta)
        rows = self._block.decorrelated(Evaluated(runs, rows, loadings)).swapaxes(0, 1)
        rows = rows.reshape(*rows.shape[:2], -1, rows.shape[-1]) / np.sqrt(runs.shape[1])
        if self._runs.existing is not None:
            made = self._in_hand(theta)[:, None].repeat(len(x), axis=1)
            rows = np.concatenate([rows, made / np.sqrt(self._n)], axis=2)
        if self._absorbed.any():
            own = np.broadcast_to(1.0 * self._absorbed, (*rows.shape[:2], 1, rows.shape[-1]))
            rows = np.concatenate([rows * ~self._absorbed, own], axis=2)
        return rows

    def _in_hand(self, theta: Array) -> Array:
        def factors(x: Array) -> Array:
            return np.asarray(self._runs.kernel.information(x, theta))[None]

        rows = self._runs.rows_in_hand(factors, theta[None])
        return triangle(rows.reshape(len(theta), -1, rows.shape[-1]))

    def gradient(self, x: Array, theta: Array) -> Array:
        """At single runs, as the prediction region holds them."""
        return self._runs.kernel.gradient(x, theta)


def space_of_blocks(runs: ModelOnRegion, strata: Strata) -> tuple[Strata, Space, Index] | None:
    """One block, the space of all, and its `places`; None if they differ or are too intricate."""
    kinds, size = strata.kinds, strata.kinds[0].sizes[0]
    if strata.crossed or any(len(set(kind.sizes)) > 1 for kind in kinds):
        return None
    one = [
        Blocks([k.sizes[0]] * (size // k.sizes[0]), k.variance_ratio, k.hard_to_change)
        for k in kinds
    ]
    block = Strata(runs.space, one)
    found = _listed(runs, block) if len(kinds) == 1 else None
    found = found or _product(runs.space, block)
    return found and (block, *found)


def _listed(runs: ModelOnRegion, block: Strata) -> tuple[Space, Index] | None:
    """Every choice of runs with repetition, among those that agree in the held factors."""
    if not runs.grid.complete:
        return None
    points, size = np.unique(runs.grid.points, axis=0), block.size(None)
    group = np.unique(points * block.held, axis=0, return_inverse=True)[1].ravel()
    blocks = sum(math.comb(count + size - 1, size) for count in np.bincount(group).tolist())
    if blocks > _MOST_LISTED:
        return None
    members = (np.flatnonzero(group == each).tolist() for each in range(group.max() + 1))
    choices = (itertools.combinations_with_replacement(some, size) for some in members)
    chosen = list(itertools.chain(*choices))
    table = points[chosen].reshape(len(chosen), -1)
    names = [f"x{i}" for i in range(table.shape[1])]
    return Space.of_table(names, table), np.arange(len(names)).reshape(size, -1)


def _product(space: Space, block: Strata) -> tuple[Space, Index] | None:
    """A coordinate for each factor of each run, or of each plot if it is hard to change."""
    if space.is_cut or space.table is not None or block.effects.fixed:
        return None
    plots = {axis: plot for plot, axes in block.strata for axis in axes.tolist()}
    places = np.zeros((block.size(None), len(space.names)), dtype=int)
    axes: list[int] = []
    for axis in range(len(space.names)):
        places[:, axis] = len(axes) + plots.get(axis, np.arange(len(places)))
        axes += [axis] * len(np.unique(places[:, axis]))
    names, levels = tuple(f"x{i}" for i in range(len(axes))), tuple(space.levels[a] for a in axes)
    found = Space(names, space.low[axes], space.high[axes], levels)
    slow = found.enumerable and found.combinations > _MOST_LISTED
    return None if slow or len(axes) > _MOST_COORDINATES else (found, places)
