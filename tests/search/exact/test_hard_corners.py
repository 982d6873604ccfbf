"""Exact searches with no time, with holes in the region, and with scenarios that hide."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import polynomial


def test_an_enumeration_counts_every_scenario():
    pairs = [(1.0, 0.83 + j / 1000) for j in range(65)]
    pairs += itertools.product(np.geomspace(20, 500, 8), np.linspace(0.41, 2.2, 12))
    pairs += [(50.0, np.pi / 2)]
    b, c = np.array(pairs).T[:, :, None]

    def worst(x):
        rows = np.stack(np.broadcast_arrays(1.0, np.sin(c * x), b * x * np.cos(c * x)), axis=-1)
        return -np.linalg.slogdet(rows.mT @ rows / 3)[1].min()

    spaced = [x for x in itertools.combinations(range(9), 3) if min(np.diff(x)) >= 2]
    table = od.Minimax(pd.DataFrame(pairs, columns=["b", "c"]).assign(a=1.0))
    wave = od.Problem(od.Model("a + b*sin(c*x)", factors=["x"]), {"x": od.Levels(range(9))}, table)
    result = wave.solve(n=3, spacing={"x": 2})
    found = worst(result.design.points["x"].to_numpy(float))
    assert found == pytest.approx(min(worst(np.array(x)) for x in spaced))


@pytest.mark.filterwarnings("ignore::optdesign.ConvergenceWarning")
def test_no_time_still_gives_a_design_that_estimates_the_model():
    runs = polynomial(9, "interactions", od.Levels([-1, 1])).solve(50, time_limit=0).design.runs()
    x = runs.filter(like="x").to_numpy(float).T
    columns = [np.ones(50), *x, *(u * v for u, v in itertools.combinations(x, 2))]
    assert np.linalg.matrix_rank(columns) == 46


def test_a_table_is_not_completed_to_a_factorial():
    table = pd.DataFrame({"a": [0, 1, 1], "b": [1, 0, 1]})  # the mean is undefined at (0, 0)
    problem = od.Problem(od.Model.glm("0 + a + b", family="gamma"), table, {"a": 1, "b": 2})
    points = problem.solve(n=5).design.points
    assert (points["a"] + points["b"] > 0).all()
