"""Time and memory at a usual size and at a large one: ``python -m benchmarks.scale [NAME ...]``.

Each job runs in a fresh process on one thread. The time runs from ``Problem(...)`` to the result,
and the memory is the peak of the whole process, the user's own table included.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import figure, machine, run_job, show

Job = tuple[tuple[Any, ...], dict[str, Any]]
"""The arguments of `Problem`, and the options of `solve` beside any `allocation`."""

_DEFAULT = {"prove": "auto"}
PK = {"ka": 4.298, "ke": 0.05884, "c0": 21.8}


def _surface(factors: int) -> tuple[od.Model, dict[str, Any]]:
    model = od.models.response_surface(factors=factors)
    return model, dict.fromkeys(model.factors, (-1, 1))


def _logistic(factors: int, formula: str) -> tuple[od.Model, dict[str, Any], dict[str, float]]:
    """Coefficients are drawn once from the uniform distribution on [−1, 1]."""
    names = [f"x{i + 1}" for i in range(factors)]
    model = od.Model.glm(formula.format(" + ".join(names)), family="binomial")
    values = np.random.default_rng(0).uniform(-1, 1, len(model.parameters))
    return model, dict.fromkeys(names, (-1, 1)), dict(zip(model.parameters, values, strict=True))


def candidates(rows: int) -> Job:
    """A table of random candidates for a full quadratic in 3 factors (10 parameters)."""
    model, _ = _surface(3)
    table = np.random.default_rng(0).uniform(-1, 1, (rows, 3))
    return (model, pd.DataFrame(table, columns=model.factors, copy=False)), {}


def interactions(factors: int) -> Job:
    """Continuous factors of a logistic model with all pairwise interactions, to 0.999."""
    return _logistic(factors, "({})^2"), {"efficiency": 0.999}


def draws(count: int) -> Job:
    """Prior draws for the sigmoid Emax model."""
    rng = np.random.default_rng(0)
    values = rng.uniform([4, 5, 100, 5], [8, 9, 130, 9], (count, 4))
    prior = od.Bayes(pd.DataFrame(values, columns=["e0", "emax", "ed50", "h"]))
    return (od.models.sigmoid_emax(), {"dose": (0, 1000)}, prior), {}


def box(parameters: int, kind: Callable[..., Any] = od.Minimax) -> Job:
    """Uncertain parameters (each ±0.25) of a first-order logistic model, minimax."""
    model, region, theta = _logistic(parameters - 1, "{}")
    return (model, region, kind({n: (v - 0.25, v + 0.25) for n, v in theta.items()})), {}


def regret(parameters: int) -> Job:
    """The same box under regret, with default settings."""
    return box(parameters, od.Regret)[0], _DEFAULT


def prior(parameters: int) -> Job:
    """The same model under normal priors with standard deviation 0.25, with default settings."""
    return box(
        parameters, lambda box: od.Bayes({n: stats.norm(np.mean(v), 0.25) for n, v in box.items()})
    )[0], _DEFAULT


def wide(reach: int) -> Job:
    """Minimax, by default, for a logistic curve of slope 1 to 3 centred up to so far from 0."""
    ranges = od.Minimax({"a": (-reach, reach), "b": (1, 3)})
    return (od.models.logistic(), {"x": (-reach - 10, reach + 10)}, ranges), _DEFAULT


def exact(runs: int) -> Job:
    """Runs of an exact design for a full quadratic in 6 factors (28 parameters)."""
    return _surface(6), {"n": runs}


def replicates(runs: int) -> Job:
    """Runs of an exact design for a full quadratic in 2 factors."""
    return _surface(2), {"n": runs}


def subsample(rows: int) -> Job:
    """Rows of normal covariates, of which 1,000 are chosen for 20 parameters."""
    values = np.random.default_rng(0).normal(size=(rows, 19))
    table = pd.DataFrame(values, columns=[f"x{i}" for i in range(19)], copy=False)
    return (od.Model.glm(" + ".join(table)), table), {"n": 1000, "allocation": od.Cap(0.001)}


def emax(kind: str) -> Job:
    """The sigmoid Emax model with all four parameters uncertain."""
    ranges = {"e0": (4, 8), "emax": (5, 9), "ed50": (100, 130), "h": (5, 9)}
    return (od.models.sigmoid_emax(), {"dose": (0, 1000)}, getattr(od, kind)(ranges)), {}


def compartment(form: str) -> Job:
    """The oral one-compartment model, in closed form and as differential equations."""
    model = od.Model("c0 * (exp(-ke*t) - exp(-ka*t))", factors=["t"])
    if form == "ode":
        rates = {"gut": "-ka*gut", "c": "ka*gut - ke*c"}
        initial = {"gut": "c0 * (ka - ke) / ka", "c": 0}
        model = od.Model.ode(states=rates, initial=initial, observe="c", time="t", factors=["t"])
    return (model, {"t": (0, 48)}, PK), {}


JOBS: dict[Callable[[Any], Job], tuple[Any, ...]] = {
    candidates: (1_000_000, 10_000_000),
    interactions: (5, 10),
    draws: (1_000, 10_000),
    box: (4, 8),
    regret: (4, 8),
    prior: (4, 8),
    wide: (5, 30),
    exact: (30, 200),
    replicates: (100, 100_000),
    subsample: (100_000, 1_000_000),
    emax: ("Minimax", "Regret"),
    compartment: ("closed", "ode"),
}
_BY_NAME = {job.__name__: job for job in JOBS}


def measure(name: str, size: Any) -> dict[str, Any]:
    """Solve one job; a quick one is repeated on newly declared models, for the median."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < 2:
        arguments, options = _BY_NAME[name](size)
        began = time.perf_counter()
        problem = od.Problem(*arguments, allocation=options.pop("allocation", None))
        result = problem.solve(**{"prove": False} | options)
        times.append(time.perf_counter() - began)
        del arguments, problem
    return {
        "seconds": float(np.median(times)),
        "loss": result.loss,
        "bound": np.floor(result.certificate.efficiency_bound * 1e6) / 1e6,
        "support": len(result.design.weights),
        "converged": result.converged,
    }


def _rows(names: list[str]):
    for name in names:
        job = _BY_NAME[name]
        for size in JOBS[job]:
            done = run_job("benchmarks.scale:measure", name=name, size=size)
            found = done.value
            yield (
                job.__doc__.rstrip(".") if size == JOBS[job][0] else "",
                f"{size:,}" if isinstance(size, int) else size,
                figure(found["seconds"]),
                f"{done.peak_mb:,.0f}",
                found["support"],
                f"{found['loss']:.6f}",
                f"{found['bound']:.6f}" + ("" if found["converged"] else " (not converged)"),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(_BY_NAME))
    header = "Problem", "Size", "Seconds", "Peak MB", "Points", "Loss", "Bound"
    show(machine(), header, _rows(parser.parse_args().names or list(_BY_NAME)))
