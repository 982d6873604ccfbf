"""Print the tables on exact designs of docs/reference/benchmarks.md."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np

import optdesign as od
from benchmarks.exact.drivers import drivers
from benchmarks.exact.problems import categorical, nested_table, polynomial, problem_of, rows_of
from benchmarks.exact.textbook import CLASSICS
from benchmarks.harness import figure, machine, run_job, show, timed

SIGNS = od.Levels([-1, 1])
_SAME = 1e-7

# The optimum of the first is the face-centred composite design, and the next four are orthogonal.
# The last three losses are those of Barba's bound and of a full enumeration.
KNOWN: dict[str, tuple[Callable[[], od.Problem], int, float]] = {
    "A, quadratic in 3 factors": (lambda: polynomial(3, "quadratic", (-1, 1), "A"), 14, 32.2),
    "D, 15 two-level factors": (lambda: polynomial(15, "main", SIGNS), 16, 0),
    "D, 19 two-level factors": (lambda: polynomial(19, "main", SIGNS), 20, 0),
    "D, 21 two-level factors": (lambda: polynomial(21, "main", SIGNS), 24, 0),
    "D, 30 two-level factors": (lambda: polynomial(30, "main", SIGNS), 36, 0),
    "D, 12 two-level factors": (lambda: polynomial(12, "main", SIGNS), 13, 0.306586025),
    "A, interactions of 4 factors": (
        lambda: polynomial(4, "interactions", SIGNS, "A"),
        14,
        329 / 24,
    ),
    "D, quadratic on 3³ points": (lambda: polynomial(3, "quadratic", [-1, 0, 1]), 14, 7.699315948),
}
LARGE: dict[str, Callable[[], od.Problem]] = {
    "Four categories and their interactions, on 756 candidates": nested_table,
    "Main effects of 11 categories": lambda: categorical([20] * 10 + [10], 1),
    "19 two-level factors and their interactions": lambda: polynomial(19, "interactions", SIGNS),
    "A full quadratic in 18 factors": lambda: polynomial(18, "quadratic", (-1, 1)),
}


def known() -> None:
    """Ten seeds on each problem whose optimum is known."""

    def rows() -> Iterator[list[object]]:
        for title, (declare, n, best) in KNOWN.items():
            calls = [timed(lambda s=s, f=declare, n=n: f().solve(n, seed=s)) for s in range(10)]  # type: ignore[misc]
            reached = sum(result.loss < best + _SAME for result, _ in calls)
            proved = sum(result.certificate.exact_bound == 1 for result, _ in calls)
            times = [seconds for _, seconds in calls]
            yield [title, n, reached, proved, figure(median(times)), figure(max(times))]

    columns = ["Problem", "Runs", "Seeds at the optimum", "Proved best", "Median s", "Longest s"]
    show("Known optima", columns, rows())


def textbook() -> None:
    """The efficiency of each classical design against ours, under D, A and I."""

    def rows() -> Iterator[list[object]]:
        for classic in CLASSICS:
            cells, times = [], []
            for criterion in "DAI":
                result, seconds = timed(problem_of(classic, criterion).solve, len(classic.x))
                theirs, ours = (
                    classic.loss(criterion, x) for x in (classic.x, rows_of(result.design))
                )
                size = classic.rows(classic.x).shape[1]
                ratio = np.exp((ours - theirs) / size) if criterion == "D" else ours / theirs
                cells.append(f"{ratio:.3f}" + " (better than ours)" * int(ratio > 1 + _SAME))
                times.append(figure(seconds))
            yield [classic.name, len(classic.x), *cells, ", ".join(times)]

    show("Efficiency against ours", ["Design", "Runs", "D", "A", "I", "Our seconds"], rows())


def solve_large(title: str, time_limit: float | None) -> list[object]:
    """Run in a fresh process, for its peak memory."""
    problem = LARGE[title]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", od.ConvergenceWarning)
        result, seconds = timed(problem.solve, 1000, time_limit=time_limit)
    bound = f"{result.certificate.efficiency_bound:.4f}"
    return [
        len(problem.model.parameters),
        time_limit or "none",
        figure(seconds),
        f"{result.loss:.3f}",
        bound,
    ]


def large() -> None:
    """Designs of 1,000 runs."""

    def rows() -> Iterator[list[object]]:
        for title in LARGE:
            for limit in (2, 10, None):
                job = run_job(
                    "benchmarks.exact.__main__:solve_large", title=title, time_limit=limit
                )
                yield [title, *job.value, f"{job.peak_mb:.0f}"]

    columns = ["Model", "Parameters", "`time_limit`", "Seconds", "Loss", "Bound", "Peak MB"]
    show("1,000 runs", columns, rows())


PARTS = {"known": known, "textbook": textbook, "large": large, "drivers": drivers}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.exact", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="by default all")
    chosen = parser.parse_args().part
    print(machine())
    for part in [chosen] if chosen else PARTS:
        PARTS[part]()
