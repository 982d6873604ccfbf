"""How a run is evaluated and watched, and what it leaves behind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from optdesign._util.arrays import Array, Index

# Takes the points (swarms, points, variables) of the running swarms, and those swarms' indices.
Objective: TypeAlias = Callable[[Array, Index], Array]
# Takes the iteration, the evaluations, and the first swarm's best point, best value and
# positions. True ends the run.
Watcher: TypeAlias = Callable[[int, int, Array, float, Array], bool]


class Ending(IntEnum):
    """Why a swarm stopped."""

    CONVERGED = 0
    ITERATIONS = 1
    EVALUATIONS = 2
    CALLBACK = 3


@dataclass(frozen=True)
class Batch:
    """The ends of independent runs, one swarm along the first axis of every array.

    `positions` and `values` are the final particles, as personal bests where the method keeps
    them. A value is +inf where it was not finite, or the budget ended before the first one.
    """

    x: Array
    fun: Array
    nfev: Index
    nit: Index
    ending: Index
    positions: Array
    values: Array

    @classmethod
    def blank(cls, swarms: int, size: int, dimension: int) -> Batch:
        """Return a batch for the runs to fill in."""
        nfev, nit, ending = np.zeros((3, swarms), dtype=int)
        x, positions = np.empty((swarms, dimension)), np.empty((swarms, size, dimension))
        return cls(x, np.empty(swarms), nfev, nit, ending, positions, np.empty((swarms, size)))


def evaluate(fun: Objective, x: Array, which: Index, budget: float) -> Array:
    """Evaluate at most `budget` points of each swarm; the rest, and all not finite, get +inf."""
    if x.shape[1] > budget:
        values = np.full(x.shape[:2], np.inf)
        values[:, : int(budget)] = evaluate(fun, x[:, : int(budget)], which, budget)
        return values
    values = np.ascontiguousarray(fun(x, which), dtype=float)
    return np.where(np.isfinite(values), values, np.inf)


def fittest(kept: tuple[Array, Array], x: Array, values: Array) -> tuple[Array, Array]:
    """Merge new points into each swarm's `kept` positions and values, and drop the worst."""
    size = kept[1].shape[1]
    x, values = np.concatenate([kept[0], x], axis=1), np.concatenate([kept[1], values], axis=1)
    order = values.argsort(axis=1, kind="stable")[:, :size]
    rows = np.arange(len(x))[:, None]
    return x[rows, order], values[rows, order]
