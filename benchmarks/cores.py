"""The speed-up from a second worker: ``python -m benchmarks.cores``.

Each job runs in a fresh process, so the time includes starting the workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import optdesign as od
from benchmarks import scale
from benchmarks.exact.problems import categorical
from benchmarks.harness import figure, machine, run_job, show, timed


def study(n_jobs: int) -> list[float]:
    """A study of 60 minimax problems"""
    boxes = [{"a": (0, width), "b": (1, 3)} for width in np.linspace(1, 3, 60)]
    problems = [od.Problem(od.models.logistic(), {"x": (-1, 4)}, od.Minimax(b)) for b in boxes]
    return [result.loss for result in od.solve_all(problems, n_jobs=n_jobs)]


def simulation(n_jobs: int) -> list[float]:
    """20,000 simulated Emax experiments"""
    problem = od.models.example("emax")
    found = od.simulate(problem, problem.solve(60), replicates=20_000, sigma=0.05, n_jobs=n_jobs)
    return found.table["empirical_se"].tolist()


def regret(n_jobs: int) -> list[float]:
    """Regret over 8,000 scenarios, logistic in 3 factors"""
    (model, region, theta), _ = scale.box(4)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.uniform(*ends, 8000) for name, ends in theta.box.items()})
    return [od.Problem(model, region, od.Regret(table)).solve(n_jobs=n_jobs, prove=False).loss]


def corners(n_jobs: int) -> list[float]:
    """Regret over a box of 8 parameters"""
    return [od.Problem(*scale.regret(8)[0]).solve(n_jobs=n_jobs).loss]


def exact(n_jobs: int) -> list[float]:
    """An exact design of 1,000 runs and 200 parameters"""
    return [categorical([20] * 10 + [10], 1).solve(1000, n_jobs=n_jobs).loss]


def proof(n_jobs: int) -> list[float]:
    """Minimax over a box of 8 parameters, half of which is its proof"""
    return [od.Problem(*scale.box(8)[0]).solve(n_jobs=n_jobs).loss]


def small(n_jobs: int) -> list[float]:
    """An exact design of 13 runs and 3 parameters"""
    return [od.models.example("emax").solve(13, n_jobs=n_jobs).loss]


JOBS: dict[str, Callable[[int], list[float]]] = {
    job.__name__: job for job in (study, simulation, regret, corners, exact, proof, small)
}


def measure(name: str, n_jobs: int) -> tuple[list[float], float]:
    """A job's figures, and its seconds."""
    return timed(JOBS[name], n_jobs)


def _rows() -> Iterator[list[Any]]:
    for name, job in JOBS.items():
        runs = [run_job("benchmarks.cores:measure", name=name, n_jobs=n).value for n in (1, 2)]
        (alone, one), (together, two) = runs
        same = "yes" if alone == together else "**no**"
        yield [job.__doc__, figure(one), figure(two), f"{one / two:.2f}", same]


if __name__ == "__main__":
    show(machine(), ["Job", "1 worker, s", "2 workers, s", "Speed-up", "Same result"], _rows())
