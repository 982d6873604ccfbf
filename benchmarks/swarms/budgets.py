"""Every method on the 44 problems of Ali and Kaelo, with equal budgets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.harness import show
from benchmarks.swarms.ali_kaelo import TOLERANCE
from benchmarks.swarms.collection import PROBLEMS
from optdesign.swarm import METHODS

RUNS = 20
# Evaluations for each variable, and the number of particles (None for the method's default).
SETTINGS = ((250, 20), (2000, None))


def success_rate(name: str, effort: int, size: int | None, runs: int) -> str:
    """Return the percentage of successes over all the problems."""
    method = METHODS[name] if size is None else replace(METHODS[name], size=size)
    errors = [
        problem.search(method, runs, effort * problem.dimension).fun - problem.minimum
        for problem in PROBLEMS.values()
    ]
    return f"{100 * np.mean(np.less_equal(errors, TOLERANCE)):.0f}"


def report(runs: int | None) -> None:
    """Print one row for each method."""
    runs = runs or RUNS
    show(
        f"Percentage of successes on the 44 problems, {runs} runs of each",
        ["Method", *(f"{e:,} n evaluations, size {size or 'by default'}" for e, size in SETTINGS)],
        ([name, *(success_rate(name, e, size, runs) for e, size in SETTINGS)] for name in METHODS),
    )
