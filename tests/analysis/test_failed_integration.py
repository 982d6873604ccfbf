"""c' = k c² with c(0) = 1 has the solution 1 / (1 − k t), which does not exist beyond t = 1 / k."""

import numpy as np
import pandas as pd
import pytest

import optdesign as od

T = np.repeat([0.2, 0.5, 0.8, 1.0], 2)
DATA = {"t": T, "c": 1 / (1 - 0.98 * T) + np.random.default_rng(0).normal(0, 0.1, 8)}


def equation(**options):
    return od.Model.ode({"c": "k * c^2"}, {"c": 1}, "c", **options)


def solution(**options):
    return od.Model("c ~ 1 / (1 - k * t)", factors=["t"], **options)


@pytest.mark.parametrize("options", [{}, {"sd": "0.1"}])
def test_a_step_too_far_is_shortened(options):
    expected = od.fit(solution(**options), DATA, {"k": 0.98}).theta
    assert od.fit(equation(**options), DATA, {"k": 0.5}).theta == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_step_too_far_is_shortened_among_blocks():
    """Within the blocks c rises far more than between them, so the first step is a long one."""
    data = {"t": [0, 0.2, 0.9, 1] * 2, "c": [2, 2.2, -20, 10, 2.1, 2.3, -20.1, 10.2]}
    data["block"], blocks = np.arange(8) // 2, od.Blocks([2] * 4)
    expected = od.fit(solution(), data, {"k": 0.97}, structure=blocks).theta
    found = od.fit(equation(), data, {"k": 0.5}, structure=blocks).theta
    assert found == pytest.approx(expected, rel=1e-5)


def test_draws_that_cannot_be_integrated_are_drawn_again():
    fit = od.fit(equation(), {"t": [1, 1, 1], "c": [-10, 4, 21]}, {"k": 0.7})
    assert fit.theta["k"] + np.sqrt(fit.covariance.iloc[0, 0]) > 1
    assert fit.prior(8)["k"].max() < 1


def test_such_draws_of_a_prior_get_no_weight():
    prior = od.Bayes(pd.DataFrame({"k": [0.5, 0.98, 1.5]}))
    problem = od.Problem(equation(sd="0.1"), {"t": (0, 0.5)}, prior)
    assert problem.after(DATA).theta.prior["k"].tolist() == [0.98]
