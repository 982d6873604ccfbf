"""Designs on a limited number of points, against scans in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import polynomial
from tests.known import LOGISTIC, QUADRATIC, information, logistic_rows, points

SCENARIOS = pd.DataFrame({"a": [-2.0, 0.3, 1, 3], "b": [2.0, 1, 3, 2]})
LEVELS = np.arange(-4, 5.0)
ROWS = logistic_rows(LEVELS, SCENARIOS["a"], SCENARIOS["b"])


def losses(weights):
    """For each design on LEVELS, −log det M in each scenario."""
    return -np.linalg.slogdet(np.einsum("nk,ski,skj->nsij", weights, ROWS, ROWS))[1]


def on_three_points(n):
    shares = [(i, j, n - i - j) for i in range(1, n) for j in range(1, n - i + 1)]
    chosen = np.eye(9)[list(itertools.combinations(range(9), 3))]
    return (np.array(shares) @ chosen).reshape(-1, 9) / n


# In each scenario the best design on these levels has no more than three points.
LOCAL = losses(on_three_points(60)).min(0)
UNCERTAINTIES = {
    "minimax": (od.Minimax(SCENARIOS), lambda each: each.max(1)),
    "regret": (od.Regret(SCENARIOS), lambda each: (each - LOCAL).max(1)),
    "bayes": (od.Bayes(SCENARIOS), lambda each: each.mean(1)),
    "hurwicz": (od.Hurwicz(SCENARIOS, 0.25), lambda each: 0.75 * each.max(1) + 0.25 * each.min(1)),
}


@pytest.mark.parametrize("name", UNCERTAINTIES)
@pytest.mark.slow
def test_three_points_under_each_uncertainty(name):
    uncertainty, aggregate = UNCERTAINTIES[name]
    problem = od.Problem(LOGISTIC, {"x": LEVELS}, uncertainty)
    best, shares, runs = problem.solve(), problem.solve(support=3), problem.solve(11, support=3)
    assert len(best.design.weights) > 3 >= max(len(r.design.weights) for r in (shares, runs))
    assert shares.loss <= aggregate(losses(on_three_points(60))).min() + 1e-3 * (name == "regret")
    assert runs.loss == pytest.approx(
        aggregate(losses(on_three_points(11))).min(), abs=1e-3 if name == "regret" else 1e-9
    )
    assert shares.converged
    assert shares.certificate.efficiency_bound <= np.exp((best.loss - shares.loss) / 2)
    assert "unrestricted" in shares.summary()
    assert "unrestricted" in runs.summary()


@pytest.mark.parametrize("method", ["auto", pytest.param("cso-ma", marks=pytest.mark.slow)])
def test_two_points_on_an_interval_against_a_box(method):
    problem = od.Problem(LOGISTIC, {"x": (-1, 4)}, od.Minimax({"a": (0, 2.5), "b": 3}))
    a, half = np.linspace(0, 2.5, 501), np.linspace(0.5, 2, 1501)
    rows = logistic_rows(1.25 + half[:, None, None] * np.array([-1, 1]), a, 3)
    scanned = (-np.linalg.slogdet(information(rows, [0.5, 0.5]))[1]).max(1).min()
    with pytest.warns(od.ConvergenceWarning) if method != "auto" else np.errstate():
        result = problem.solve(support=2, method=method)
    assert result.loss == pytest.approx(scanned, abs=2e-3)
    assert points(result.design).mean() == pytest.approx(1.25, abs=1e-3)


@pytest.mark.slow
def test_four_arms_are_no_worse_than_four_runs():
    box = {"e0": 0, "emax": 1, "ed50": (10, 100), "h": (1, 4)}
    problem = od.Problem(od.models.sigmoid_emax(), {"dose": (0, 150)}, od.Regret(box))
    assert problem.solve(support=4).loss <= problem.solve(4).loss + 1e-6


def test_a_saturated_support_is_as_good_as_the_best_saturated_design():
    """Equal weights are best there, and the largest determinant of order 10 is 73,728."""
    result = polynomial(9, "main", od.Levels([-1, 1])).solve(support=10)
    assert result.loss == pytest.approx(10 * np.log(10) - 2 * np.log(73728))


def test_a_limit_that_does_not_bind_changes_nothing():
    problem = od.Problem(QUADRATIC, {"x": (-1, 1)})
    result = problem.solve(support=5)
    assert points(result.design) == pytest.approx([-1, 0, 1])
    assert result.certificate.efficiency_bound > 0.9999
    assert "unrestricted" not in result.summary()


def test_support_joins_spacing_and_a_cap():
    problem = od.Problem(QUADRATIC, {"x": (-1, 1)})
    design = problem.solve(10, support=4, max_replicates=3, spacing={"x": 0.3}).design
    assert (len(design.counts), design.counts.sum(), design.counts.max()) == (4, 10, 3)
    assert np.diff(points(design)).min() >= 0.3 - 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": 2}, "smallest support that can work is 3"),
        ({"n": 9, "support": 2}, "smallest support that can work is 3"),
        ({"n": 9, "support": 4, "max_replicates": 2}, "largest n that works is 8"),
        ({"n": 9, "support": 4, "spacing": {"x": 0.1}}, "under spacing"),
        ({"support": 2.5}, "whole number"),
    ],
)
def test_impossible_supports_are_refused(options, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(QUADRATIC, {"x": (-1, 1)}).solve(**options)


def test_a_target_that_no_single_point_estimates_is_refused():
    problem = od.Problem(QUADRATIC, {"x": (-1, 1)}, criterion=od.criteria.C("c"))
    for n in (None, 6):
        with pytest.raises(od.OptDesignError, match="No design on 1 point"):
            problem.solve(n, support=1)
