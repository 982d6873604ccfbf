"""Two split-plot problems, solved by us and by pyoptex. The variance ratio is 1."""

from __future__ import annotations

import itertools
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import timed


class SplitPlot(NamedTuple):
    """All pairwise interactions, and the squares where there are three levels."""

    hard: tuple[str, ...]
    easy: tuple[str, ...]
    levels: tuple[int, ...]
    plots: int
    size: int

    @property
    def factors(self) -> tuple[str, ...]:
        """The hard-to-change ones first."""
        return self.hard + self.easy

    @property
    def plot_of_run(self) -> np.ndarray:
        """Counted from 0."""
        return np.repeat(np.arange(self.plots), self.size)

    def loss(self, runs: pd.DataFrame) -> float:
        """The D loss of generalised least squares, for runs in the order of their plots."""
        x, plot = runs[list(self.factors)].to_numpy(float).T, self.plot_of_run
        products = [u * v for u, v in itertools.combinations(x, 2)]
        squares = [u * u for u in x if 0 in self.levels]
        rows = np.column_stack([np.ones(len(plot)), *x, *products, *squares])
        covariance = np.eye(len(plot)) + (plot[:, None] == plot)
        return -np.linalg.slogdet(rows.T @ np.linalg.solve(covariance, rows) / len(plot))[1]


CASES = {
    "pairs": SplitPlot(("w",), ("s1", "s2", "s3", "s4"), (-1, 0, 1), 21, 2),
    "orthogonal": SplitPlot(("w1", "w2"), ("s1", "s2", "s3"), (-1, 1), 8, 4),
}


def ours(name: str, seed: int) -> tuple[float, float]:
    """The loss, and the seconds from `Problem(...)` to the result."""
    import optdesign as od

    case = CASES[name]
    squares = [f"I({factor}^2)" for factor in case.factors if 0 in case.levels]
    model = od.Model.glm(" + ".join([f"({' + '.join(case.factors)})^2", *squares]))
    region = dict.fromkeys(case.factors, od.Levels(case.levels))
    plots = od.Blocks([case.size] * case.plots, variance_ratio=1, hard_to_change=case.hard)
    result, seconds = timed(lambda: od.Problem(model, region, structure=plots).solve(seed=seed))
    return case.loss(result.design.runs().sort_values("block")), seconds


def pyoptex(name: str, tries: int, seed: int) -> tuple[float, float] | None:
    """The same, after one untimed try that compiles the code; None if it is not installed."""
    if find_spec("pyoptex") is None:
        return None
    from pyoptex._seed import set_seed
    from pyoptex.doe import fixed_structure as doe
    from pyoptex.doe.fixed_structure.metric import Dopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    case = CASES[name]
    effect, levels = doe.RandomEffect(case.plot_of_run, ratio=1), np.array(case.levels, float)
    factors = [
        doe.Factor(each, effect if each in case.hard else None, levels=levels)
        for each in case.factors
    ]
    kinds = dict.fromkeys(case.factors, "quad" if 0 in case.levels else "tfi")
    functions = doe.default_fn(factors, Dopt(), model2Y2X(partial_rsm_names(kinds), factors))
    parameters = doe.create_parameters(factors, functions, case.plots * case.size)
    doe.create_fixed_structure_design(parameters, n_tries=1)
    set_seed(seed)
    (runs, _), seconds = timed(doe.create_fixed_structure_design, parameters, n_tries=tries)
    return case.loss(runs), seconds
