"""The benchmarks' test functions, at the minimisers published with them."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.swarms import ali_kaelo, scalable
from benchmarks.swarms.__main__ import main
from benchmarks.swarms.collection import PROBLEMS

# From Ali, Khompatraporn and Zabinsky (2005); the other minimisers are at the origin.
MINIMISERS = {
    "AP": (-1.046681, 0),
    "BL": 5,
    "BR": (np.pi, 2.275),
    "CB6": (0.089842, -0.712656),
    "DA": (0, 14.945112),
    "EP": np.pi,
    "GP": (0, -1),
    "GRP": (50, 25, 1.5),
    "H3": (0.114614, 0.555649, 0.852547),
    "H6": (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301),
    "HSK": (4, 2),
    "HV": (1, 0, 0),
    "KL": (0.192833, 0.190836, 0.123117, 0.135766),
    "LM1": -1,
    "LM2": 1,
    "MC": (-0.547198, -1.547198),
    "MCP": (0, 1, 1, 1),
    "MGP": -0.013541,
    "ML": (8.074, 8.777, 3.467, 1.867, 6.708, 6.349, 4.534, 0.276, 7.633, 1.567),
    "MR": (3.518556, 10, 0.57116),
    "MRP": 1,
    "NF2": (1, 2, 2, 3),
    "NF3": (10, 18, 24, 28, 30, 30, 28, 24, 18, 10),
    "PP": 9.350266,
    "RB": 1,
    "S5": (4.000037, 4.000133, 4.000037, 4.000133),
    "S7": (4.000573, 4.000689, 3.99949, 3.999606),
    "S10": (4.000747, 4.000593, 3.999663, 3.99951),
    "SBT": (-7.083506, 4.858057),
    "SIN": 120,
    "SWF": 420.968746,
    "WP": 1,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_stated_minimum_is_reached_and_not_undercut(name):
    problem = PROBLEMS[name]
    minimiser = np.ones(problem.dimension) * MINIMISERS.get(name, 0)
    assert problem.fun(minimiser) == pytest.approx(problem.minimum, rel=1e-8, abs=1e-8)
    x = np.random.default_rng(0).uniform(problem.low, problem.high, (3, 500, problem.dimension))
    values = problem.fun(x)
    assert values.min() > problem.minimum
    assert values[2, 7] == pytest.approx(problem.fun(x[2, 7]))


@pytest.mark.parametrize(
    ("fun", "x", "expected"),
    [
        (scalable.rastrigin, [0.5, 1], 20 + 0.25 + 10 + 1 - 10),
        (scalable.quadric, [1, 2, 3], 1 + 5 + 14),
        (scalable.tablet, [1, 2, 3], 1e6 + 13),
        (scalable.rosenbrock, [2, 1, 0], 901 + 100),
        (scalable.gramacy_lee, [0.548563444] * 2, 2 * -0.869011135),
    ],
)
def test_values_worked_by_hand(fun, x, expected):
    assert fun(np.array(x, dtype=float)) == pytest.approx(expected)


def test_the_printed_successes_add_up_to_the_printed_totals():
    table = pd.read_csv(ali_kaelo.TABLE_5, comment="#", index_col=0)
    assert set(table.index) == set(PROBLEMS)
    assert table.filter(like=" sr").sum().tolist() == [4057, 3701, 3702, 3688, 3731]


def test_the_command_suggests_a_misspelt_part(capsys):
    with pytest.raises(SystemExit):
        main(["sped"])
    assert "Did you mean 'speed'" in capsys.readouterr().err
