"""A mean loss that is infinite is refused, and one that is finite is not."""

import numpy as np
import pytest
from scipy import stats

import optdesign as od
from tests.known import LINE, LOGISTIC, MENTEN

ROOT = od.criteria.C("a / b")  # whose variance grows as 1 / b⁴, or as 1 / b² where a = 0


def solve(model, prior, criterion):
    return od.Problem(model, {"x": (-1, 1)}, od.Bayes(prior), criterion=criterion).solve()


@pytest.mark.parametrize(
    "slope",
    [
        stats.norm(1, 0.3),
        stats.norm(1, 0.2),
        (-0.5, 2),
        (0, 2),
        stats.gamma(2),
        stats.Normal(mu=2, sigma=1),
    ],
)
def test_a_prior_that_reaches_a_pole_is_refused(slope):
    with pytest.raises(od.OptDesignError, match=r"mean loss under this prior is infinite.*b = 0"):
        solve(LINE, {"a": 0, "b": slope}, ROOT)


def test_so_is_a_correlated_normal_and_a_heavy_tail():
    with pytest.raises(od.OptDesignError, match="is infinite"):
        solve(LOGISTIC, stats.multivariate_normal([0, 1], [[0.1, 0.05], [0.05, 0.1]]), "A")
    with pytest.raises(od.OptDesignError, match="is infinite"):
        solve(LINE, {"a": stats.t(2), "b": 1}, ROOT)
    with pytest.raises(od.OptDesignError, match="is infinite"):
        solve(LOGISTIC, {"a": stats.cauchy(0, 0.1), "b": 1}, "D")


@pytest.mark.parametrize(
    ("slope", "mean"),  # of 1 / b², which is the loss of a design with its mean at 0
    [
        (stats.gamma(6), 1 / 20),
        (stats.lognorm(0.5), np.exp(0.5)),
        ((0.1, 2), 5),
        (stats.norm(1, 0.05), 1.0076),
    ],
)
def test_a_prior_that_fades_in_time_has_its_mean(slope, mean):
    assert solve(LINE, {"a": 0, "b": slope}, ROOT).loss == pytest.approx(mean, rel=1e-3)


def test_a_design_that_is_singular_inside_the_prior_has_an_infinite_loss():
    model = od.Model("sin(b * x)", factors=["x"])
    posed = od.Problem(model, {"x": (0, 1)}, od.Bayes({"b": (1, 2)}), criterion="A")
    assert posed.loss(od.Design({"x": [1]})) == np.inf
    assert posed.loss(od.Design({"x": [0.5]})) == pytest.approx(8 * (np.tan(1) - np.tan(0.5)))


@pytest.mark.filterwarnings("ignore::optdesign.errors.ConvergenceWarning")
def test_a_high_power_of_a_log_normal_parameter_has_a_mean():
    prior = od.Bayes({"a": 1, "b": stats.lognorm(1, scale=2)})
    result = od.Problem(MENTEN, {"x": (0, 20)}, prior, criterion="A").solve(prove=False)
    assert 1e5 < result.loss < 2e6  # Gauss and Hermite's rule gives 1.82e6 for the points 5 and 20
