"""Print the table on population designs of docs/benchmarks.md.

The studies are those of PopED's examples. Each row has the best log determinant that is known.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import numpy as np

import optdesign as od
from benchmarks.harness import figure, machine, run_job, show, timed

_REACHED = 1e-4
_WARFARIN = {"cl": 0.15, "v": 8, "ka": 1}
_SPARSE = [0.5, 1, 2, 4, 6, 8, 12, 24, 36, 48, 72, 96, 120]


def _warfarin(samples: od.Samples, **error: float) -> od.Problem:
    curve = od.Model("70*ka/(v*ka - cl) * (exp(-cl/v*t) - exp(-ka*t))", factors=["t"])
    model = curve.population({"cl": 0.07, "v": 0.02, "ka": 0.6}, {"proportional": 0.01} | error)
    return od.Problem(model, {"t": samples}, _WARFARIN)


def _repeated(samples: od.Samples, count: int) -> od.Problem:
    states = {"gut": "-ka*gut", "body": "ka*gut - cl/v*body"}
    doses = od.Dose("gut", "0.9*dose", every=24, count=count)
    curve = od.Model.ode(
        states, dict.fromkeys(states, 0), "body/v", factors=["t", "dose"], doses=doses
    )
    error = {"proportional": 0.04, "additive": 5e-6}
    model = curve.population({"v": 0.09, "ka": 0.09, "cl": 0.0625}, error, known=list(error))
    dose = (1e-5, 200) if samples.shared else 200
    return od.Problem(model, {"t": samples, "dose": dose}, {"v": 72.8, "ka": 0.25, "cl": 3.75})


def _two_compartments() -> od.Problem:
    states = {"a": "-ka*a", "b": "ka*a + c*q/v2 - b*(cl + q)/v1", "c": "b*q/v1 - c*q/v2"}
    doses = od.Dose("a", 100, every=24, count=7)
    model = od.Model.ode(states, dict.fromkeys(states, 0), "b/v1", doses=doses).population(
        {"cl": 0.0225, "ka": 0.0625}, {"proportional": 0.01, "additive": 0.0025}
    )
    theta = {"cl": 10, "v1": 100, "ka": 1, "q": 3, "v2": 40}
    return od.Problem(model, {"t": od.Samples(8, range(145))}, theta)


_WINDOWS = od.Samples(windows=[(1e-5, 10)] * 3 + [(240, 248)] * 2, shared=True)
STUDIES: dict[str, tuple[Callable[[], od.Problem], int, dict[str, Any], float]] = {
    "Warfarin, 8 samples on an interval": (
        lambda: _warfarin(od.Samples(8, (1e-5, 120)), additive=0.25),
        32,
        {"n": 32, "support": 1},
        56.7172,
    ),
    "Daily doses, 5 shared times and the dose": (
        lambda: _repeated(_WINDOWS, 11),
        40,
        {"n": 40, "support": 2},
        30.4968,
    ),
    "Two compartments, 8 of 145 times": (_two_compartments, 20, {"n": 20, "support": 1}, 42.4613),
    "Warfarin, 3 of 13 times, 4 groups": (
        lambda: _warfarin(od.Samples(3, _SPARSE)),
        32,
        {"n": 32, "support": 4},
        48.5335,
    ),
    "Warfarin, 3 distinct of 13 times, shares": (
        lambda: _warfarin(od.Samples(3, _SPARSE, spacing=0.1)),
        32,
        {},
        48.5156,
    ),
}


def _rows(seeds: int) -> Iterator[list[object]]:
    for name, (make, subjects, options, best) in STUDIES.items():
        runs = [timed(lambda s=s, m=make, o=options: m().solve(seed=s, **o)) for s in range(seeds)]
        found = [len(r.problem.model.parameters) * np.log(subjects) - r.loss for r, _ in runs]
        reached = sum(value > best - _REACHED for value in found)
        bound = min(result.certificate.efficiency_bound for result, _ in runs)
        seconds = figure(median(seconds for _, seconds in runs))
        yield [name, best, f"{reached} of {seeds}", f"{np.floor(1e4 * bound) / 1e4:.4f}", seconds]


def large(seconds: float) -> float:
    """The bound for 30 samples after 100 doses, in a process of its own."""
    problem = _repeated(od.Samples(30, (0, 2400)), 100)
    return problem.solve(time_limit=seconds).certificate.efficiency_bound


def main() -> None:
    """Run the studies, and then the large one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    print(machine())
    columns = ["Study", "Best log det", "Seeds that reach it", "Bound", "Median s"]
    show("Population designs", columns, _rows(parser.parse_args().seeds))
    print("30 samples and 100 doses:", run_job("benchmarks.populations:large", seconds=30))


if __name__ == "__main__":
    main()
