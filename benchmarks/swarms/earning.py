"""What swarms add to the default search, on the jobs that are not convex.

Each job is run alone, with a swarm whose particles are polished, and with random points in the
place of that swarm's moves. The last two polish as many particles, so they take about equal time.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import show, timed
from optdesign._util.arrays import Array
from optdesign.search.context import SearchContext
from optdesign.solve.compiled import compiled_of
from optdesign.swarm import CSO
from optdesign.swarm.competitive import CompetingSwarms
from optdesign.swarm.state import Start, Swarms

_SAME = 1e-5  # in log efficiency


class _Restarting(CompetingSwarms):
    def propose(self) -> Array:
        return self.rng.random(super().propose().shape)


@dataclass(frozen=True, kw_only=True)
class Restarts(CSO):
    """Draws afresh each particle that the competitive swarm would move."""

    def _launch(self, start: Start) -> Swarms:
        return _Restarting(start, self)


Job = Callable[[int, CSO | None], float]
"""From a seed and a swarm to a log loss."""
_SIDES = {"Alone": None, "With `cso-ma`": CSO(), "With random points": Restarts()}


def _cube(k: int) -> dict[str, tuple[int, int]]:
    return {f"x{i}": (-1, 1) for i in range(1, k + 1)}


def _glm(k: int, family: str, squares: bool, criterion: str, seed: int) -> od.Problem:
    terms = [f"({' + '.join(_cube(k))})^2", *(f"I({name}^2)" for name in _cube(k) if squares)]
    model = od.Model.glm(" + ".join(terms), family=family)
    values = np.random.default_rng(seed).uniform(-2, 2, len(model.parameters)).round(1)
    theta = None if family == "gaussian" else dict(zip(model.parameters, values, strict=True))
    return od.Problem(model, _cube(k), theta, criterion=criterion)


def _hard() -> list[tuple[od.Problem, int]]:
    """Problems with many local optima, each with a number of points."""
    logistic = od.Model("1/(1 + exp(-b*(x - a)))", factors=["x"], family="binomial")
    waves = od.Model("a*sin(b*x) + c*exp(-d*x)", factors=["x"])
    ripple = od.Model("a*sin(b*x + c*z) + d*x*z", factors=["x", "z"])
    spot = od.Model("h*exp(-((x - a)^2 + (z - b)^2)/0.18)", factors=["x", "z"])
    square = {"x": (-1, 1), "z": (-1, 1)}
    rng = np.random.default_rng(0)

    def draws(count: int, **box: tuple[float, float]) -> pd.DataFrame:
        return pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in box.items()})

    spots = draws(12, h=(1, 1), a=(-0.8, 0.8), b=(-0.8, 0.8))
    ripples = draws(8, a=(1, 1), b=(3, 9), c=(3, 9), d=(1, 1))
    frequencies = draws(10, a=(1, 1), b=(2, 6), c=(1, 1), d=(0.1, 0.5))
    return [
        (od.Problem(logistic, {"x": (-9, 9)}, od.Minimax(draws(25, a=(-7, 7), b=(1, 4)))), 7),
        (od.Problem(waves, {"x": (0, 10)}, od.Minimax(frequencies)), 5),
        (od.Problem(waves, {"x": (0, 10)}, od.Bayes(frequencies), criterion="A"), 5),
        (od.Problem(spot, square, od.Bayes(spots)), 8),
        (od.Problem(spot, square, od.Minimax(spots)), 8),
        (od.Problem(ripple, square, od.Bayes(ripples), criterion="A"), 6),
        (od.Problem(ripple, square, od.Minimax(ripples)), 6),
        (_glm(2, "gaussian", True, "G", 0), 7),
        (_glm(3, "gaussian", True, "I", 0), 12),
        (_glm(3, "binomial", True, "E", 2), 11),
    ]


def _log_loss(problem: od.Problem, loss: float) -> float:
    degree = compiled_of(problem).models.criterion.degree
    return float(loss / degree if degree else np.log(loss))


def _solving(problem: od.Problem, **options: Any) -> Job:
    def job(seed: int, swarm: CSO | None) -> float:
        with patch("optdesign.search.support.SWARM", None):
            result = problem.solve(seed=seed, method=swarm or "auto", prove=False, **options)
        return _log_loss(problem, result.loss)

    return job


def _limited() -> list[Job]:
    return [_solving(problem, support=size) for problem, size in _hard()]


def _worst_cases() -> list[Job]:
    """A given design for a sum of waves, whose highest loss over the box is the best answer."""

    def waves(count: int, runs: int) -> Job:
        mean = " + ".join(f"sin(b{i}*x + c{i})" for i in range(count))
        box = {f"b{i}": (1 + 2 * i, 2.5 + 2 * i) for i in range(count)}
        box |= {f"c{i}": (0, 3) for i in range(count)}
        problem = od.Problem(od.Model(mean, factors=["x"]), {"x": (0, 10)}, od.Minimax(box))
        x = np.random.default_rng(count).uniform(0, 10, (runs, 1))

        def job(seed: int, swarm: CSO | None) -> float:
            context = SearchContext(seed)
            context.swarm = swarm
            solver = compiled_of(problem).solver(context)
            return -solver.assess(x, np.full(runs, 1 / runs)).log_loss

        return job

    return [waves(3, 14), waves(4, 20), waves(5, 25)]


def _compared(title: str, problems: list[Job], runs: int) -> Iterator[list[str]]:
    found, seconds = {}, {}
    for side, swarm in _SIDES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", od.ConvergenceWarning)
            calls = [[timed(job, seed, swarm) for seed in range(runs)] for job in problems]
        found[side], seconds[side] = np.moveaxis(np.array(calls), -1, 0)
    best = np.min(list(found.values()), axis=(0, 2))[:, None]
    for side, values in found.items():
        gaps = values - best
        hits, mean = f"{(gaps < _SAME).sum()} of {gaps.size}", -np.expm1(-gaps).mean()
        yield [title, side, hits, f"{mean:.3%}", f"{seconds[side].mean():.1f}"]


JOBS = {"limited-support": _limited, "worst-case": _worst_cases}


def report(job: str, runs: int | None) -> None:
    """How often each side finds the best answer that any has found."""
    columns = ["Job", "Search", "At the best", "Mean shortfall", "Seconds"]
    show(
        "The default search with and without swarms",
        columns,
        _compared(job, JOBS[job](), runs or 2),
    )
