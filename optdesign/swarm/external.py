"""Run an outside optimizer under the same guarantees as the built-in ones."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.swarm.box import Box
from optdesign.swarm.outcome import Batch, Ending, Objective, Watcher, evaluate, fittest
from optdesign.swarm.plugin import Optimizer


class _Leave(BaseException):
    """Unwinds an optimizer, past handlers such as SciPy's that would rename or hide an error."""


@dataclass
class _Guard:
    """The objective as an outside optimizer sees it: bounded, counted and recorded."""

    fun: Objective
    box: Box
    which: Index
    budget: float
    size: int | None
    watch: Watcher | None
    nfev: int = 0
    nit: int = -1
    ending: Ending = Ending.CONVERGED
    error: Exception | None = None
    kept: tuple[Array, Array] | None = None

    def __call__(self, points: ArrayLike) -> Array:
        values = None
        if not self._over():
            try:
                values = self._evaluate(np.array(points, dtype=float, order="C"))
            except Exception as error:
                self.error = error
        if values is None or self._over():
            raise _Leave
        return values

    def _over(self) -> bool:
        return self.error is not None or self.ending != Ending.CONVERGED

    def _evaluate(self, points: Array) -> Array:
        if points.ndim not in (1, 2) or points.shape[-1] != self.box.dimension:
            raise InputError(
                f"The optimizer must give fun one point a row, in {self.box.dimension} "
                f"columns; it gave the shape {points.shape}."
            )
        if np.isnan(points).any():
            raise InputError("The optimizer gave fun a point with a NaN coordinate.")
        if not points.size:
            return np.empty(0)
        x = self.box.clip(points.reshape(1, -1, self.box.dimension))
        values = evaluate(self.fun, x, self.which, self.budget - self.nfev)
        self.nfev = int(min(self.nfev + x.shape[1], self.budget))
        self.nit += 1
        if self.kept is None:
            size = self.size or x.shape[1]
            self.kept = np.repeat(x[:, :1], size, axis=1), np.full((1, size), np.inf)
        self.kept = best_x, best = fittest(self.kept, x, values)
        if self.watch and self.watch(self.nit, self.nfev, best_x[0, 0], best[0, 0], x[0]):
            self.ending = Ending.CALLBACK
        elif self.nfev >= self.budget:
            self.ending = Ending.EVALUATIONS
        return values.reshape(points.shape[:-1])


def run_guest(
    fun: Objective,
    box: Box,
    optimizer: Optimizer,
    *,
    swarms: int,
    rng: np.random.Generator,
    budget: float,
    size: int | None,
    watch: Watcher | None,
) -> Batch:
    """Search once for each swarm, in turn; the best points evaluated stand for its particles."""
    runs = []
    for index in range(swarms):
        guard = _Guard(fun, box, np.array([index]), budget, size, watch)
        with suppress(_Leave):
            optimizer.search(guard, box.low.copy(), box.high.copy(), rng)
        if guard.error is not None:
            raise guard.error
        if guard.kept is None:
            raise InputError(f"{type(optimizer).__name__}.search returned without calling fun.")
        (positions,), (values,) = guard.kept
        size = len(values)
        runs.append(
            (positions[0], values[0], guard.nfev, guard.nit, guard.ending, positions, values)
        )
    return Batch(*map(np.array, zip(*runs, strict=True)))
