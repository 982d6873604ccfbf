"""Updates of low rank against full computations, and simulations against their theory."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optdesign as od
from optdesign.search.context import SearchContext
from optdesign.search.structured.exchanges import Exchanges
from optdesign.solve.compiled import compiled_of

pytestmark = pytest.mark.filterwarnings("ignore:.*whole plots")

BOX = {"w": (-1, 1), "s": (-1, 1)}
THETA = {"a": 0.3, "b": 1, "c": -1, "d": 0.5}


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("ratio", [None, 2])
def test_a_move_of_several_runs_scores_as_least_squares_does(ratio, family, criterion):
    mean, link = "b*w + c*s + d*w*s", None if family == "gaussian" else "log"
    theta = {name: value for name, value in THETA.items() if name != "a"}
    model = od.Model(mean, factors=["w", "s"], family=family, link=link)
    blocks = od.Blocks([2, 3, 4], variance_ratio=ratio)
    compiled = compiled_of(od.Problem(model, BOX, theta, criterion=criterion, structure=blocks))
    solver, rng = compiled.solver(context := SearchContext(), 9), np.random.default_rng(0)
    x = rng.uniform(-1, 1, (9, 2))
    trials = np.repeat(x[None], 3, axis=0)
    for trial, moved in zip(trials, ([0, 1], [2, 3, 4], [1, 8]), strict=True):
        trial[moved] = rng.uniform(-1, 1, (len(moved), 2))
    scores = Exchanges(solver.sketch(), compiled.layout, context)._screened(x, trials)

    marks = 1.0 * (np.repeat([0, 1, 2], [2, 3, 4])[:, None] == np.arange(3))
    for trial, score in zip(trials, scores, strict=True):
        rows = np.column_stack([trial, trial.prod(1)])
        weights = np.exp(rows @ list(theta.values())) if link else np.ones(9)
        covariance = np.diag(1 / weights) + (ratio or 1e7) * marks @ marks.T
        values = np.linalg.eigvalsh(rows.T @ np.linalg.solve(covariance, rows) / 9)
        loss = {"D": -np.log(values).sum(), "A": (1 / values).sum(), "E": 1 / values[0]}
        assert solver.loss(score) == pytest.approx(loss[criterion], rel=1e-5)


@pytest.mark.slow
def test_a_balanced_split_plot_has_the_power_of_its_t_tests():
    plots = np.repeat(np.arange(4), 6)
    runs = pd.DataFrame({"block": plots + 1, "w": plots % 2 * 2 - 1, "s": [-1, 1] * 12})
    blocks = od.Blocks([6] * 4, variance_ratio=4, hard_to_change=["w"])
    problem = od.Problem(od.Model.glm("w + s"), BOX, structure=blocks)
    theta = {"Intercept": 0, "w": 3, "s": 0.4}
    table = od.simulate(problem, od.Design(runs), replicates=200, theta=theta).table
    for name, variance, freedom in (("w", 25 / 24, 2), ("s", 1 / 24, 19)):
        power = stats.nct.sf(stats.t.ppf(0.975, freedom), freedom, theta[name] / variance**0.5)
        assert table.loc[name, "predicted_se"] == pytest.approx(variance**0.5)
        assert table.loc[name, "power"] == pytest.approx(power, abs=0.1)
        assert table.loc[name, "coverage"] == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize("structure", [od.Correlated("s", rate=1), od.Blocks([4, 4])])
def test_simulated_errors_are_the_predicted_ones(structure):
    problem = od.Problem(od.Model.glm("s + I(s^2)"), {"s": (-1, 1)}, structure=structure)
    runs = {"s": np.linspace(-1, 1, 8)}
    runs |= {"block": [1, 1, 1, 2, 1, 2, 2, 2]} if isinstance(structure, od.Blocks) else {}
    table = od.simulate(problem, od.Design(runs), replicates=400).table
    np.testing.assert_allclose(table["empirical_se"], table["predicted_se"], rtol=0.12)
    np.testing.assert_allclose(table["coverage"], 0.95, atol=0.035)
