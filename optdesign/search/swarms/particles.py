"""Designs as the particles of a memetic swarm: their points, in the unit cube and in order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.region.grid import Grid
from optdesign.search.context import SearchContext
from optdesign.swarm.memetic import evolve
from optdesign.swarm.methods import METHODS, resolve
from optdesign.swarm.options import Method

_ITERATIONS = 8


def breed(
    grid: Grid,
    polished: Callable[[Array], tuple[Array, Array]],
    first: Array,
    method: Method,
    context: SearchContext,
    in_any_order: bool = True,
) -> None:
    """Run a swarm from the points `first (b, n, k)`; `polished` improves and scores points."""
    space = grid.space

    def encode(x: Array) -> Array:
        u = grid.unit(x)
        for axis, levels in enumerate(space.levels):
            if levels is not None:
                u[..., axis] = (np.searchsorted(levels, x[..., axis]) + 0.5) / len(levels)
        if in_any_order:  # they are sorted, so that like points meet
            u = np.take_along_axis(
                u, np.lexsort(np.moveaxis(u.round(2), -1, 0)[::-1])[..., None], 1
            )
        return u.reshape(len(u), -1)

    def improve(u: Array) -> tuple[Array, Array]:
        x = space.project(grid.place(u.reshape(len(u), *first.shape[1:])))
        if not (inside := space.feasible(x)).all():
            x[~inside] = grid.points[context.rng.integers(len(grid.points), size=(~inside).sum())]
        x, log_losses = polished(x)
        context.record("swarm", float(log_losses.min()), x.shape[1])
        return encode(x), log_losses

    evolve(improve, encode(first), method, _ITERATIONS, context.rng)


def memetic(method: Any) -> Method | None:
    """The built-in swarm that a user's `method` stands for, whose particles can be polished."""
    if isinstance(method, str) and method not in METHODS:
        return None
    return found if isinstance(found := resolve(method), Method) else None
