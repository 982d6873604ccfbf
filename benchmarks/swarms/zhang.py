"""The CSO and CSO-MA rows of Tables 1 to 3 of Zhang, Wong and Tan (2020).

Each run has 5000 evaluations for each variable.
"""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.harness import show
from benchmarks.swarms import scalable
from benchmarks.swarms.runs import Landscape
from optdesign.swarm import CSO

FUNCTIONS = {
    "f1 Schwefel 2.21": (scalable.largest_coordinate, -100, 100),
    "f2 Rosenbrock": (scalable.rosenbrock, -100, 100),
    "f3 sphere": (scalable.sphere, -100, 100),
    "f4 Rastrigin": (scalable.rastrigin, -5.12, 5.12),
    "f5 Schwefel": (scalable.schwefel, -500, 500),
    "f6 Gramacy and Lee": (scalable.gramacy_lee, 0.5, 2.5),
    "f7 Griewank": (scalable.griewank, -600, 600),
    "f8 Ackley": (scalable.ackley, -32, 32),
}
# By dimension: our runs, the paper's φ for these functions, and the printed means of 25 runs
# of CSO and of CSO-MA.
SETTINGS: dict[int, tuple[int, float, dict[str, tuple[float, float]]]] = {
    100: (
        5,
        0.0,
        {
            "f1 Schwefel 2.21": (13.7, 8.67e-3),
            "f2 Rosenbrock": (118, 90.5),
            "f3 sphere": (2.05e-72, 1.88e-33),
            "f4 Rastrigin": (52.9, 5.33e-6),
            "f5 Schwefel": (6300, 815),
            "f6 Gramacy and Lee": (-71.5, -86.9),
            "f7 Griewank": (2.22e-16, 2.22e-16),
            "f8 Ackley": (4.44e-15, 4.44e-15),
        },
    ),
    500: (1, 0.1, {"f3 sphere": (1.92e-66, 5.34e-3), "f5 Schwefel": (4.94e4, 2.10e4)}),
    1000: (1, 0.1, {"f2 Rosenbrock": (1450, 1190)}),
}


def report(dimension: int, runs: int | None) -> None:
    """Print the final values of both methods in one dimension."""
    default_runs, phi, printed = SETTINGS[dimension]
    runs = runs or default_runs

    def cells(name: str) -> Iterator[str]:
        fun, low, high = FUNCTIONS[name]
        problem = Landscape(fun, dimension, low, high)
        for mutations, mean in enumerate(printed[name]):
            values = problem.search(CSO(phi=phi, mutations=mutations), runs).fun
            spread = f" ({values.min():.3g} to {values.max():.3g})" if runs > 1 else ""
            yield from (f"{values.mean():.3g}{spread}", f"{mean:.3g}")

    show(
        f"Zhang, Wong and Tan, {dimension} variables, runs: {runs}. Mean final value (range)",
        ["Function", "cso", "printed", "cso-ma", "printed"],
        ([name, *cells(name)] for name in printed),
    )
