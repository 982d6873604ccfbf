"""The speed-up from a second worker: ``python -m benchmarks.cores``.

Each job runs in a fresh process, so the time includes starting the workers. With ``--dask`` it also
runs on a local Dask cluster of two workers, which is started beforehand.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks import scale
from benchmarks.exact.problems import categorical, polynomial
from benchmarks.harness import figure, machine, run_job, show, timed
from benchmarks.peers.populations import repeated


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


def chains(n_jobs: int) -> list[float]:
    """An exact design of 80 runs for a full quadratic in 10 factors of three levels"""
    return [polynomial(10, "quadratic", od.Levels([-1, 0, 1])).solve(80, n_jobs=n_jobs).loss]


def proof(n_jobs: int) -> list[float]:
    """A full quadratic in 6 factors and a constraint, with `prove=True`"""
    cube = polynomial(6, "quadratic", (-1, 1))
    problem = od.Problem(cube.model, od.Region(cube.region.factors, ["x1 + x2 <= 1"]))
    result = problem.solve(prove=True, n_jobs=n_jobs)
    return [result.loss, result.certificate.proved_bound]


def population(n_jobs: int) -> list[float]:
    """A population study of 20 samples after 50 doses"""
    return [od.Problem(*repeated(od.Samples(20, (0, 1200)), 50)).solve(n_jobs=n_jobs).loss]


def small(n_jobs: int) -> list[float]:
    """An exact design of 13 runs and 3 parameters"""
    return [od.models.example("emax").solve(13, n_jobs=n_jobs).loss]


JOBS: dict[str, Callable[[int], list[float]]] = {
    job.__name__: job
    for job in (study, simulation, regret, corners, proof, population, chains, exact, small)
}


def measure(name: str, n_jobs: int) -> tuple[list[float], float]:
    """A job's figures, and its seconds."""
    return timed(JOBS[name], n_jobs)


def measure_on_dask(name: str) -> tuple[list[float], float]:
    """The same on a cluster whose workers have imported the package."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(lambda: od.__version__)
        with joblib.parallel_config(backend="dask"):
            return measure(name, -1)


def _rows(names: list[str], dask: bool) -> Iterator[list[Any]]:
    for name in names:
        runs = [run_job("benchmarks.cores:measure", name=name, n_jobs=n).value for n in (1, 2)]
        if dask:
            runs.append(run_job("benchmarks.cores:measure_on_dask", name=name).value)
        (alone, one), (_, two), *_ = runs
        same = "yes" if all(figures == alone for figures, _ in runs) else "**no**"
        yield [
            JOBS[name].__doc__,
            *(figure(seconds) for _, seconds in runs),
            f"{one / two:.2f}",
            same,
        ]


def main() -> None:
    """Time the jobs named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"{', '.join(JOBS)}; by default all")
    parser.add_argument("--dask", action="store_true", help="time a Dask cluster too")
    options = parser.parse_args()
    for name in set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {name!r}. The jobs are {', '.join(JOBS)}.")
    times = ["1 worker, s", "2 workers, s", *["Dask, s"] * options.dask]
    rows = _rows(options.jobs or list(JOBS), options.dask)
    show(machine(), ["Job", *times, "Speed-up of 2 workers", "Same result"], rows)


if __name__ == "__main__":
    main()
