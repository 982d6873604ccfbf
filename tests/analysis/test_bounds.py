"""Fits within bounds, and who is blamed for impossible parameter values."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import optdesign as od

INHIBITION = od.Model("v ~ Vmax*S/(Km*(1+I/Kic)+S*(1+I/Kiu))", factors=["S", "I"])
START, REGION = {"Vmax": 100, "Km": 5, "Kic": 5, "Kiu": 50}, {"S": (0, 50), "I": (0, 50)}
X = np.repeat([0.0, 1, 2, 4, 8], 4)


@pytest.fixture(scope="module")
def assay():
    data = pd.DataFrame(
        [(s, i) for s in (2, 5, 10, 20, 50) for i in (0, 5, 20)], columns=["S", "I"]
    )
    mean = 100 * data.S / (8 * (1 + data.I / 4) + data.S * (1 + data.I / 60))
    return data.assign(v=(mean + np.random.default_rng(3).normal(0, 3, len(data))).round(2))


def test_a_prior_that_reaches_a_pole_is_blamed_and_bounds_mend_it(assay):
    free = od.fit(INHIBITION, assay, START)
    with pytest.raises(od.OptDesignError, match=r"prior\. They change the sign of Kiu.*bounds="):
        od.Problem(INHIBITION, REGION, od.Bayes(free.prior())).solve()
    kept = od.fit(INHIBITION, assay, START, bounds=dict.fromkeys(START, (0, None)))
    assert kept.theta == free.theta
    assert free.box()["Kiu"][0] < 0 < min(low for low, _ in kept.box().values())
    assert (kept.prior() > 0).all(axis=None)
    assert od.Problem(INHIBITION, REGION, od.Bayes(kept.prior(40))).solve(prove=False).converged


def test_a_pole_of_the_region_is_not_blamed_on_the_prior():
    with pytest.raises(od.OptDesignError) as refusal:
        od.Problem(
            od.Model("a / x^b", factors=["x"]), {"x": (0, 1)}, od.Bayes({"a": 1, "b": (1, 2)})
        )
    assert "prior" not in str(refusal.value)


def test_least_squares_within_bounds():
    y = np.random.default_rng(1).normal(-0.3 + 5 * X / (2 + X), 0.2)
    model = od.Model("y ~ e0 + emax * x / (ed50 + x)", factors=["x"])
    bounds = {"e0": (0, None), "emax": (None, 4.5)}
    found = od.fit(model, {"x": X, "y": y}, {"e0": 1, "emax": 3, "ed50": 1}, bounds=bounds)
    best = optimize.least_squares(
        lambda p: p[0] + p[1] * X / (p[2] + X) - y,
        [1, 3, 1],
        bounds=([0, -99, -99], [99, 4.5, 99]),
        xtol=1e-14,
        ftol=1e-14,
    )
    assert list(found.theta.values()) == pytest.approx(best.x, abs=1e-5)
    assert found.sigma == pytest.approx(np.sqrt(2 * best.cost / 17))
    assert "At a bound" in found.summary()
    assert found.box()["e0"][0] == 0 <= found.prior()["e0"].min()
    assert found.box()["emax"][1] == 4.5 >= found.prior()["emax"].max()


@pytest.mark.parametrize("family", ["poisson", "exponential"])
def test_a_likelihood_within_bounds(family):
    rng = np.random.default_rng(2)
    rate = np.exp(1 - 0.2 * X)
    y = rng.poisson(rate) if family == "poisson" else rng.exponential(1 / rate)
    found = od.fit(od.Model.glm("y ~ x", family), {"x": X, "y": y}, bounds={"x": (0, None)})
    level = np.log(y.mean()) * (1 if family == "poisson" else -1)
    assert found.theta == pytest.approx({"Intercept": level, "x": 0}, abs=1e-5)


def test_a_box_is_the_middle_of_the_truncated_distribution():
    found = od.fit(
        od.Model.glm("y ~ x", "poisson"), {"x": [0, 1], "y": [10, 12]}, bounds={"x": (0, 9)}
    )
    slope, error = np.log(1.2), np.sqrt(1 / 10 + 1 / 12)
    expected = stats.truncnorm(-slope / error, (9 - slope) / error, slope, error).interval(0.9)
    assert found.box(0.9)["x"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"Kx": (0, 1)}, "not a parameter"),
        ({"Km": 0}, "low, high"),
        ({"Km": (3, 3)}, "constants"),
        ({"Km": (6, None)}, "start of 'Km'"),
        ([0, 1], "dict"),
    ],
)
def test_bad_bounds_are_refused(assay, bounds, words):
    with pytest.raises(od.OptDesignError, match=words):
        od.fit(INHIBITION, assay, START, bounds=bounds)


def test_simulating_no_effect_blames_the_values_and_not_the_design():
    doses = {"dose": [0, 10, 25, 50, 100, 150]}
    problem = od.Problem(od.models.emax(), doses, {"e0": 0, "emax": 0.5, "ed50": 25})
    with pytest.raises(od.OptDesignError, match=r"no design can estimate ed50.*constants"):
        od.simulate(problem, od.Design(doses), theta={"e0": 0, "emax": 0, "ed50": 25})
    with pytest.raises(od.OptDesignError, match="Add a few runs"):
        od.simulate(problem, od.Design({"dose": [0, 50]}), theta={"e0": 0, "emax": 1, "ed50": 25})


def test_a_survival_fit_on_a_bound_counts_only_the_events():
    """The observed information of a log hazard is the sum of the times, times the hazard."""
    rng = np.random.default_rng(1)
    times = rng.exponential(1, 200)
    data = pd.DataFrame({"x": np.tile([0.0, 1], 100), "t": times.clip(max=0.2), "e": times < 0.2})
    model = od.Model("a + b*x", factors=["x"], family="exponential")
    start, bounds = {"a": 0, "b": 2}, {"b": (1.5, None)}
    fit = od.fit(model, data, start, response="Surv(t, e)", bounds=bounds)
    rows = np.column_stack([np.ones(200), data.x])
    exposure = data.t.to_numpy() * np.exp(rows @ [fit.theta["a"], fit.theta["b"]])
    assert fit.theta["b"] == 1.5
    expected = np.linalg.inv(rows.T @ (exposure[:, None] * rows))
    assert fit.covariance.to_numpy() == pytest.approx(expected, rel=1e-3)
