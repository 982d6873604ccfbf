"""Restarts, annealing and the swarm, each with the same exchange and for the same time.

All three start from random designs on one lattice, with no classical design and no polish.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np

import optdesign as od
from benchmarks.exact.problems import categorical, polynomial, squares
from benchmarks.harness import figure, show, timed
from optdesign.search.context import SearchContext
from optdesign.search.exact.candidates import promising
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.annealing import Exchange
from optdesign.search.exchange.building import over_the_region
from optdesign.search.exchange.losses import LatticeLosses
from optdesign.search.exchange.rules import Rules
from optdesign.search.exchange.swarm import Swarm
from optdesign.solve.compiled import compiled_of

TWO, THREE = od.Levels([-1, 1]), od.Levels([-1, 0, 1])
_SEEDS, _EFFORT, _TRIAL_SWEEPS = 5, 0.5, 20


def _in_blocks(plain: od.Problem, sizes: list[int], hard: list[str]) -> od.Problem:
    return od.Problem(plain.model, plain.region, structure=od.Blocks(sizes, 1, hard))


PROBLEMS: dict[str, tuple[Callable[[], od.Problem], int]] = {
    "D, 20 two-level factors": (lambda: polynomial(20, "main", TWO), 22),
    "D, interactions of 10 factors": (lambda: polynomial(10, "interactions", TWO), 64),
    "D, quadratic in 6 factors": (lambda: polynomial(6, "quadratic", THREE), 35),
    "A, quadratic in 5 factors": (lambda: polynomial(5, "quadratic", THREE, "A"), 26),
    "I, quadratic in 12 factors": (lambda: polynomial(12, "quadratic", THREE, "I"), 110),
    "I, squares of 12 factors": (lambda: squares(12, THREE, "I"), 25),
    "D, 5 categories with interactions": (lambda: categorical((3, 2, 3, 10, 3), 2), 180),
    "D, 7 categories": (lambda: categorical((4, 5, 15, 20, 2, 3, 3), 1), 60),
    "D, 21 plots of 2": (
        lambda: _in_blocks(polynomial(5, "quadratic", THREE), [2] * 21, ["x1"]),
        42,
    ),
    "D, 12 plots of 5": (
        lambda: _in_blocks(polynomial(8, "quadratic", THREE), [5] * 12, ["x1", "x2"]),
        60,
    ),
}


def _posed(problem: od.Problem, n: int) -> LatticeLosses:
    compiled = compiled_of(problem)
    solver = compiled.solver(SearchContext(), n)
    rules = Rules.read(solver.on_region, None, None, None)
    admissible = Admissible(solver, rules, n, compiled.layout)
    points = promising(solver, admissible)
    lattice = over_the_region(solver.on_region, admissible, points, points[:0])
    return LatticeLosses(solver.sketch(), admissible, lattice, n)


def _trial(losses: LatticeLosses, seed: int) -> tuple[float, float, float, float]:
    """The seconds of the swarm, and the log losses of the three drivers in that time."""
    context, lattice, lots = (
        SearchContext(seed),
        losses.lattice,
        np.ones((1, losses.admissible.runs)),
    )
    swarm, exchange = Swarm(losses, context), Exchange(losses, context)

    def from_a_random_design(sweeps: int) -> float:
        codes = context.rng.integers(lattice.sizes, size=(lots.size, len(lattice.sizes)))
        found = exchange.improve(lattice.conforming(codes)[None], lots, swarm.hot, sweeps)
        return float(losses.log_losses(found, lots)[0])

    found, seconds = timed(swarm.search, [], _EFFORT, lambda *_: -np.inf)
    swarmed = losses.log_losses(lattice.nearest(found[0].rows)[None], lots)[0]
    end, restarted = time.perf_counter() + seconds, np.inf
    while time.perf_counter() < end:
        restarted = min(restarted, from_a_random_design(0))
    sweeps = _TRIAL_SWEEPS
    while (spent := timed(from_a_random_design, sweeps)[1]) < seconds / 6:
        sweeps *= 3
    return seconds, restarted, from_a_random_design(int(sweeps * seconds / spent)), swarmed


def drivers() -> None:
    """The median efficiency of each, against the best design that any has found."""

    def rows() -> Iterator[list[object]]:
        for title, (declare, n) in PROBLEMS.items():
            losses = _posed(declare(), n)
            seconds, *found = np.array([_trial(losses, seed) for seed in range(_SEEDS)]).T
            cells = [f"{np.exp(np.min(found) - median(each)):.2%}" for each in found]
            yield [title, n, figure(median(seconds)), *cells]

    show("Drivers", ["Problem", "Runs", "Seconds", "Restarts", "Annealing", "Swarm"], rows())
