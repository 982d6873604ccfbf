"""Table 2 of Li and Coster (2022), their own rows of Table 4, and their stopping rule.

The swarms maximise the paper's fitness, 1 / (F + 0.01), and a run succeeds above 99.9.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import show
from benchmarks.swarms import scalable
from benchmarks.swarms.runs import Landscape
from optdesign._util.arrays import Array
from optdesign.swarm import PSO, ImprovedPSO
from optdesign.swarm.methods import MethodLike

RUNS = 50
# The paper states neither a dimension nor the coefficients of its traditional PSO.
DIMENSIONS = (2, 10)
TRADITIONAL = PSO(size=50, iterations=500, tolerance=None)
PATIENCES = (1, 10, 50, 100, 500)

# The function, its bound, and the printed results of the traditional and the improved PSO.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], float, str, str]] = {
    "Quadric": (scalable.quadric, 50, "82 / 85.37", "98 / 99.63"),
    "Tablet": (scalable.tablet, 50, "78 / 81.17", "100 / 99.84"),
    "Griewank": (scalable.griewank, 500, "74 / 78.05", "98 / 99.80"),
    "Rastrigin": (scalable.rastrigin, 5, "68 / 72.26", "96 / 99.14"),
    "Rosenbrock": (scalable.rosenbrock, 2, "", "98 / 99.41"),
    "Schaffer": (partial(scalable.schaffer, power=1), 100, "", "96 / 99.29"),
}


def measure(name: str, dimension: int, method: MethodLike, runs: int) -> tuple[float, float, float]:
    """Return the percentage of successes, the mean fitness and the median of the iterations."""
    fun, bound, *_ = FUNCTIONS[name]
    batch = Landscape(lambda x: -1 / (fun(x) + 0.01), dimension, -bound, bound).search(method, runs)
    return 100 * np.mean(-batch.fun > 99.9), -batch.fun.mean(), float(np.median(batch.nit))


def report(runs: int | None) -> None:
    """Print the comparison with a traditional PSO, then the effect of the patience."""
    runs = runs or RUNS

    def comparison(name: str) -> list[str]:
        cells = [name]
        for method, printed in zip((TRADITIONAL, ImprovedPSO()), FUNCTIONS[name][2:], strict=True):
            results = (measure(name, dimension, method, runs) for dimension in DIMENSIONS)
            cells += [printed, *(f"{rate:.0f} / {mean:.2f}" for rate, mean, _ in results)]
        return cells

    def stopping(name: str, dimension: int) -> list[object]:
        results = (measure(name, dimension, ImprovedPSO(patience=p), runs) for p in PATIENCES)
        return [name, dimension, *(f"{rate:.0f} / {nit:.0f}" for rate, _, nit in results)]

    sources = ["printed", *(f"n = {dimension}" for dimension in DIMENSIONS)]
    show(
        f"Li and Coster, Tables 2 and 4, {runs} runs: percentage of successes / mean fitness",
        ["Function", *(f"{kind}, {s}" for kind in ("Traditional", "Improved") for s in sources)],
        map(comparison, FUNCTIONS),
    )
    show(
        f"The stopping rule, {runs} runs: percentage of successes / median iterations",
        ["Function", "n", *(f"patience={patience}" for patience in PATIENCES)],
        (stopping(name, dimension) for dimension in DIMENSIONS for name in FUNCTIONS),
    )
