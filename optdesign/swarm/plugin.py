"""Optimizers from outside: the protocol that they follow, and SciPy's differential evolution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from optdesign._util.arrays import Array


@runtime_checkable
class Optimizer(Protocol):
    """What an optimizer of your own needs in order to serve as ``method=``.

    Examples
    --------
    >>> from optdesign.swarm import minimize
    >>> class RandomSearch:
    ...     def search(self, fun, low, high, rng):
    ...         for _ in range(1000):
    ...             fun(rng.uniform(low, high, size=(100, len(low))))
    >>> result = minimize(
    ...     lambda x: abs(x[0] - 1), [(-5, 5)], method=RandomSearch(), seed=0, max_evaluations=950
    ... )
    >>> result.x.round(1), result.nfev
    (array([1.]), 950)
    """

    def search(
        self, fun: Callable[[Array], Array], low: Array, high: Array, rng: np.random.Generator
    ) -> object:
        """Call `fun` on points between `low` and `high` until satisfied.

        `fun` takes one point a row and returns their values, with +inf for any that is not
        finite. It keeps the count and the best point, so nothing need be returned, and it
        leaves `search` by an exception when the run must end. Each call after the first is one
        iteration.
        """


@dataclass(frozen=True)
class SciPyEvolution:
    """SciPy's `differential_evolution`, or a `functools.partial` of it, as an `Optimizer`."""

    solver: Callable[..., Any]
    size: int | None = None

    def search(
        self, fun: Callable[[Array], Array], low: Array, high: Array, rng: np.random.Generator
    ) -> None:
        """Evolve whole generations at once, with no final gradient search unless asked for."""
        chosen = getattr(self.solver, "keywords", {})
        options: dict[str, Any] = {"polish": False}
        if "rng" not in chosen:
            options["seed"] = rng
        if self.size is not None:
            # SciPy refuses a population of fewer than five.
            options["init"] = rng.uniform(low, high, (max(self.size, 5), len(low)))
        options |= chosen | {"vectorized": True, "updating": "deferred"}
        self.solver(lambda x: fun(x.T), np.column_stack([low, high]), **options)
