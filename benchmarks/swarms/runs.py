"""What the benchmarks share: repeated runs in one batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optdesign._util.arrays import Array
from optdesign.swarm.loop import minimize_batch
from optdesign.swarm.methods import MethodLike
from optdesign.swarm.outcome import Batch

SEED = 0


@dataclass(frozen=True)
class Landscape:
    """A test function of points along the last axis, with its box and its least value."""

    fun: Callable[[Array], Array]
    dimension: int
    low: ArrayLike
    high: ArrayLike
    minimum: float = 0.0

    def search(self, method: MethodLike, runs: int, budget: int | None = None) -> Batch:
        """Run `method` `runs` times, to its own end or that of the budget."""
        with np.errstate(all="ignore"):
            return minimize_batch(
                lambda x, which: self.fun(x),
                np.broadcast_to(self.low, self.dimension),
                np.broadcast_to(self.high, self.dimension),
                method=method,
                swarms=runs,
                rng=np.random.default_rng(SEED),
                max_evaluations=budget,
            )
