"""Fits of categories, survival times and censored normal responses, against direct maximisation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import optdesign as od

X = np.tile([0, 0.5, 1, 2], 40)
LINES = ["y ~ a + b*x", "c + d*x"]


def maximiser(log_likelihood, start):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 10_000, "maxiter": 10_000}
    return optimize.minimize(
        lambda theta: -log_likelihood(*theta).sum(), start, method="Nelder-Mead", options=options
    ).x


def grades():
    latent = X + np.random.default_rng(1).logistic(size=len(X))
    return 1 + (latent > 0) + (latent > 1.5)


def times(end):
    time = np.exp(0.5 - 0.4 * X) * np.random.default_rng(2).weibull(1.5, len(X))
    return np.minimum(time, end), time < end


def values(fit, names):
    return [fit.theta[name] for name in names]


def test_a_multinomial_fit_is_that_of_statsmodels():
    expected = sm.MNLogit(grades() % 3, sm.add_constant(X)).fit(disp=False)
    fit = od.fit(od.Model(LINES, factors=["x"], family="multinomial"), {"x": X, "y": grades()})
    assert values(fit, "abcd") == pytest.approx(expected.params.T.ravel(), abs=1e-5)
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(expected.bse.T.ravel(), rel=1e-4)


@pytest.mark.parametrize("start", [None, {"a": -1, "b": 0, "c": 1}])
@pytest.mark.parametrize("named", [False, True])
def test_proportional_odds_maximise_the_likelihood(start, named):
    def log_likelihood(a, b, c):
        below = special.expit(np.array([-np.inf, a, c, np.inf]) - b * X[:, None])
        return np.log(np.diff(below)[np.arange(len(X)), grades() - 1])

    model = od.Model(["y ~ a - b*x", "c - b*x"], factors=["x"], family="cumulative")
    y = pd.Categorical.from_codes(grades() - 1, ["none", "mild", "bad"]) if named else grades()
    fit = od.fit(model, pd.DataFrame({"x": X, "y": y}), start)
    assert values(fit, "abc") == pytest.approx(maximiser(log_likelihood, [0, 1, 1.5]), abs=1e-5)


def test_a_continuation_ratio_is_one_logistic_regression_for_each_step():
    y, rows = grades(), sm.add_constant(X)
    steps = [sm.Logit(y[y >= j] == j, rows[y >= j]).fit(disp=False).params for j in (1, 2)]
    fit = od.fit(od.Model(LINES, factors=["x"], family="continuation"), {"x": X, "y": y})
    assert values(fit, "abcd") == pytest.approx(np.ravel(steps), abs=1e-5)


def test_the_hazard_of_a_group_is_its_events_over_its_time_at_risk():
    time, seen = times(1.2)
    data = {"x": X >= 1, "time": time, "status": seen}
    model = od.Model("time ~ a + b*x", factors=["x"], family="exponential", censor=1.2)
    low, high = (np.log(seen[group].sum() / time[group].sum()) for group in (X < 1, X >= 1))
    for response in (None, "Surv(time, status)"):
        fit = od.fit(model, data, response=response)
        assert values(fit, "ab") == pytest.approx([low, high - low], abs=1e-5)


@pytest.mark.parametrize("family", ["exponential", "weibull"])
def test_standard_errors_follow_the_censoring_of_the_data(family):
    time, seen = times(0.15)
    data = {"x": X, "t": time, "dead": seen}
    fit = od.fit(od.Model.glm("x", family), data, response="Surv(t, dead)")

    def log_likelihood(theta):
        line = theta[0] + theta[1] * X
        shape, scale = (1 / theta[2], np.exp(line)) if len(theta) > 2 else (1, np.exp(-line))
        law = stats.weibull_min(shape, scale=scale)
        return np.where(seen, law.logpdf(time), law.logsf(time)).sum()

    expected = np.linalg.inv(-approx_hess(np.array(list(fit.theta.values())), log_likelihood))
    assert seen.mean() < 0.15
    assert fit.covariance.to_numpy() == pytest.approx(expected, rel=2e-3)


def test_censored_weibull_times_maximise_the_likelihood():
    time, seen = times(1.2)

    def log_likelihood(a, b, scale):
        law = stats.weibull_min(1 / scale, scale=np.exp(a + b * X))
        return np.where(seen, law.logpdf(time), law.logsf(time))

    model = od.Model.glm("x", "weibull", censor=1.2)
    fit = od.fit(model, {"x": X, "t": time, "dead": seen}, response="Surv(t, dead)")
    expected = maximiser(log_likelihood, [0.5, -0.4, 0.7])
    assert values(fit, ["Intercept", "x", "scale"]) == pytest.approx(expected, abs=1e-5)


def test_responses_below_the_limit_count_as_censored():
    y = np.random.default_rng(3).normal(3 * np.exp(-X), 0.4)

    def log_likelihood(a, k, s):
        law = stats.norm(a * np.exp(-k * X), s)
        return np.where(y > 0.5, law.logpdf(y), law.logcdf(0.5))

    model = od.Model("y ~ a*exp(-k*x)", factors=["x"], sd="s", quantification_limit=0.5)
    expected = maximiser(log_likelihood, [3, 1, 0.4])
    for recorded in (y, np.where(y > 0.5, y, 0)):
        fit = od.fit(model, {"x": X, "y": recorded}, {"a": 2, "k": 0.5, "s": 1})
        assert values(fit, "aks") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("multinomial", 1 + (X > 0) + (X > 1), "separated"),
        ("cumulative", 1 + (X > 0) + (X > 1), "separated"),
        ("continuation", 1 + (X > 0) + (X > 1), "separated"),
        ("multinomial", grades() - 1, "from 1"),
        ("multinomial", grades() + 1, "categor"),
        ("multinomial", np.minimum(grades(), 2), "separated"),
    ],
)
def test_categories_that_give_no_estimate_are_refused(family, y, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.fit(od.Model(LINES, factors=["x"], family=family), {"x": X, "y": y})


@pytest.mark.parametrize(
    ("time", "status", "message"),
    [
        (X, X > 0, "positive times"),
        (X + 1, X > 1, "separated"),
        (X + 1, 3 * (X > 0), "status"),
    ],
)
def test_times_that_give_no_estimate_are_refused(time, status, message):
    model = od.Model("a + b*x", factors=["x"], family="exponential")
    with pytest.raises(od.OptDesignError, match=message):
        od.fit(model, {"x": X, "t": time, "status": status}, response="Surv(t, status)")
