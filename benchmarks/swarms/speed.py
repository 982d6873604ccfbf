"""The time for each evaluation, beside pyswarms and SciPy's vectorized differential evolution.

Every optimizer moves 100 particles on the sphere function, with its stopping rule off. The
objective costs next to nothing, so this is the optimizer's own time.
"""

from __future__ import annotations

import importlib.util
import logging
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.harness import show
from optdesign._util.arrays import Array
from optdesign.swarm import CSO, METHODS, ImprovedPSO, minimize

DIMENSIONS = (10, 100, 1000)
SIZE = 100
EVALUATIONS = 20_000
RUNS = 5
BOUND = 100.0

Runner = Callable[[Callable[[Array], Array], int, int], object]


def ours(name: str, fun: Callable[[Array], Array], dimension: int, seed: int) -> None:
    """Run one of our methods through `minimize`."""
    method = METHODS[name]
    options: dict[str, Any] = {"size": SIZE}
    if not isinstance(method, CSO):
        options["tolerance"] = 0 if isinstance(method, ImprovedPSO) else None
    minimize(
        fun,
        [(-BOUND, BOUND)] * dimension,
        method=replace(method, **options),
        seed=seed,
        max_evaluations=EVALUATIONS,
        vectorized=True,
    )


def scipy_evolution(fun: Callable[[Array], Array], dimension: int, seed: int) -> None:
    """Run SciPy's differential evolution directly."""
    differential_evolution(
        lambda x: fun(x.T),
        [(-BOUND, BOUND)] * dimension,
        init=np.random.default_rng(seed).uniform(-BOUND, BOUND, (SIZE, dimension)),
        maxiter=EVALUATIONS // SIZE - 1,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=seed,
    )


def pyswarms_best(fun: Callable[[Array], Array], dimension: int, seed: int) -> None:
    """Run pyswarms' global-best swarm with the coefficients of "pso-ci"."""
    from pyswarms.single import GlobalBestPSO

    np.random.seed(seed)  # noqa: NPY002 (pyswarms draws from the global generator)
    limits = np.full(dimension, BOUND)
    swarm = GlobalBestPSO(SIZE, dimension, {"w": 0.6, "c1": 2, "c2": 2}, bounds=(-limits, limits))
    swarm.optimize(fun, iters=EVALUATIONS // SIZE, verbose=False)


def microseconds(runner: Runner, dimension: int, seed: int) -> float:
    """Return the processor time of one run for each point that it evaluated."""
    count = 0

    def sphere(x: Array) -> Array:
        nonlocal count
        count += len(x)
        return np.einsum("nd,nd->n", x, x)

    start = time.process_time()
    runner(sphere, dimension, seed)
    return 1e6 * (time.process_time() - start) / count


def report(runs: int | None) -> None:
    """Print the best time of several runs, which the optimizers take in turn."""
    runs = runs or RUNS
    peers: dict[str, Runner] = {"SciPy": scipy_evolution}
    if importlib.util.find_spec("pyswarms"):
        peers["pyswarms"] = pyswarms_best
    else:
        print("pyswarms is not installed, so it is left out.")
    runners = peers | {name: partial(ours, name) for name in METHODS}
    # pyswarms writes report.log into the working directory.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        times = np.min(
            [
                [[microseconds(run, d, seed) for d in DIMENSIONS] for run in runners.values()]
                for seed in range(runs)
            ],
            axis=0,
        )
        logging.shutdown()
    ratios = times / times[: len(peers)].min(axis=0)
    show(
        f"Microseconds for each evaluation (ratio to the faster peer), best of {runs} runs",
        ["Optimizer", *(f"{d:,} variables" for d in DIMENSIONS)],
        [
            [name, *(f"{t:.2f} ({ratio:.2f})" for t, ratio in zip(*row, strict=True))]
            for name, *row in zip(runners, times, ratios, strict=True)
        ],
    )
