"""The record of a single run: best values, diameters and snapshots of the particles."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.swarm.options import whole

# The distances are found for this many particles at a time, to bound the memory.
BLOCK = 512


class Recorder:
    """Watches a run, and passes each iteration on to the user's callback."""

    def __init__(
        self,
        callback: Callable[[OptimizeResult], Any] | None,
        diameter: bool,
        snapshots: Iterable[int],
    ) -> None:
        if not isinstance(snapshots, Iterable):
            raise InputError(f"snapshots must list iterations, as in [0, 10]; got {snapshots!r}.")
        self.wanted = set()
        for iteration in snapshots:
            whole(0).check("Each iteration in snapshots", iteration)
            self.wanted.add(iteration)
        self.callback, self.diameter = callback, diameter
        self.columns: dict[str, list[float]] = {"nfev": [], "fun": []}
        self.positions: dict[int, Array] = {}
        self.dimension = 0

    def __call__(self, nit: int, nfev: int, x: Array, fun: float, positions: Array) -> bool:
        self.columns["nfev"].append(nfev)
        self.columns["fun"].append(fun)
        self.dimension = len(x)
        if self.diameter:
            self.columns.setdefault("diameter", []).append(swarm_diameter(positions))
        if nit in self.wanted:
            self.positions[nit] = positions.copy()
        if self.callback is None or nit == 0:
            return False
        try:
            stop = self.callback(OptimizeResult(x=x.copy(), fun=float(fun), nfev=nfev, nit=nit))
        except StopIteration:
            return True
        return bool(stop)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the history and, if any were asked for, the snapshots."""
        columns = {name: np.array(column) for name, column in self.columns.items()}
        tables = {"history": pd.DataFrame(columns).rename_axis("nit")}
        if self.wanted:
            labels = [(nit, i) for nit, x in self.positions.items() for i in range(len(x))]
            tables["snapshots"] = pd.DataFrame(
                np.concatenate([np.empty((0, self.dimension)), *self.positions.values()]),
                index=pd.MultiIndex.from_tuples(labels, names=["nit", "particle"]),
                columns=[f"x[{j}]" for j in range(self.dimension)],
            )
        return tables


def swarm_diameter(positions: Array) -> float:
    """Return the largest Euclidean distance between two rows."""
    # Seen from one of the particles no norm exceeds the diameter, so no digits cancel.
    x = positions - positions[0]
    squares = np.einsum("nd,nd->n", x, x)
    largest = max(
        (squares[i : i + BLOCK, None] + squares[i:] - 2 * x[i : i + BLOCK] @ x[i:].T).max()
        for i in range(0, len(x), BLOCK)
    )
    return float(np.sqrt(largest))
