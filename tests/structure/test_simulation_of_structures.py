"""Simulations of designs with a structure, against their theory."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optdesign as od

pytestmark = pytest.mark.filterwarnings("ignore:.*whole plots")

BOX = {"w": (-1, 1), "s": (-1, 1)}


@pytest.mark.slow
def test_a_balanced_split_plot_has_the_power_of_its_t_tests():
    plots = np.repeat(np.arange(4), 6)
    runs = pd.DataFrame({"block": plots + 1, "w": plots % 2 * 2 - 1, "s": [-1, 1] * 12})
    blocks = od.Blocks([6] * 4, variance_ratio=4, hard_to_change=["w"])
    problem = od.Problem(od.Model.glm("w + s"), BOX, structure=blocks)
    theta = {"Intercept": 0, "w": 3, "s": 0.4}
    table = od.simulate(problem, od.Design(runs), replicates=600, theta=theta).table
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
