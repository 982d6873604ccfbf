import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

import optdesign as od
from optdesign.errors import InputError

ENZYME = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
START = {"vmax": 100, "km": 1}
# Treloar's treated puromycin runs, in Bates and Watts, Nonlinear Regression Analysis (1988).
PUROMYCIN = pd.DataFrame(
    {
        "s": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2),
        "rate": [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
    }
)


def test_the_published_fit_of_the_puromycin_data():
    pilot = od.fit(ENZYME, PUROMYCIN, START)
    assert pilot.theta == pytest.approx({"vmax": 212.7, "km": 0.06412}, rel=1e-4)
    assert np.sqrt(np.diag(pilot.covariance)) == pytest.approx([6.947, 0.008281], rel=1e-4)
    assert pilot.sigma == pytest.approx(10.93, abs=0.005)
    assert pilot.design.counts.tolist() == [2] * 6
    assert pilot.box()["vmax"] == pytest.approx(212.684 + 2.2281 * 6.947 * np.array([-1, 1]), 1e-4)
    assert "sigma = 10.934 on 10 degrees of freedom" in repr(pilot)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_units_make_no_difference(rate, s):
    data = PUROMYCIN * [10.0**s, 10.0**rate]
    pilot = od.fit(ENZYME, data, {"vmax": 100 * 10.0**rate, "km": 10.0**s})
    assert pilot.theta["vmax"] / 10.0**rate == pytest.approx(212.68, rel=1e-4)
    assert pilot.theta["km"] / 10.0**s == pytest.approx(0.06412, rel=1e-4)


def test_data_without_noise():
    s = np.array([0.0, 1, 2, 5, 10])
    pilot = od.fit(ENZYME, {"s": s, "rate": 7 * s / (3 + s)}, START)
    assert pilot.theta == pytest.approx({"vmax": 7, "km": 3}, rel=1e-9)


def test_a_file_gives_the_same_fit(tmp_path):
    file = tmp_path / "pilot.csv"
    text = PUROMYCIN.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    file.write_text(text, encoding="utf-16")
    assert od.fit(ENZYME, file, START).theta == od.fit(ENZYME, PUROMYCIN, START).theta


@pytest.mark.parametrize(
    ("name", "family", "draw"),
    [
        ("poisson", sm.families.Poisson, lambda rng, mu: rng.poisson(mu)),
        ("gamma", sm.families.Gamma, lambda rng, mu: rng.gamma(5, mu / 5)),
        ("inverse_gaussian", sm.families.InverseGaussian, lambda rng, mu: rng.wald(mu, 9)),
        ("binomial", sm.families.Binomial, lambda rng, mu: rng.binomial(1, mu / 5)),
        ("negative_binomial", sm.families.NegativeBinomial, lambda rng, mu: rng.poisson(mu)),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_a_nonlinear_form_has_the_estimates_of_its_linear_one(name, family, draw):
    data = pd.DataFrame({"x": np.tile(np.linspace(0, 2, 25), 4)})
    data["y"] = draw(np.random.default_rng(0), 3 * np.exp(-data["x"]))
    k = 0.4 if name == "negative_binomial" else None
    model = od.Model("y ~ a * exp(b * x)", factors=["x"], family=name, dispersion=k)
    pilot = od.fit(model, data, {"a": 0.5, "b": 0})
    family = family(sm.families.links.Log(), **({"alpha": k} if k else {}))
    fit = smf.glm("y ~ x", data, family=family).fit(start_params=[-1, 0], tol=1e-13)
    expected = {"a": np.exp(fit.params["Intercept"]), "b": fit.params["x"]}
    assert pilot.theta == pytest.approx(expected, rel=1e-5)
    assert pilot.covariance.loc["b", "b"] == pytest.approx(fit.bse["x"] ** 2, rel=1e-4)


def test_a_variance_function_is_a_weight():
    known = od.Model("rate ~ vmax * s / (km + s)", factors=["s"], variance="1 + 9 * s")
    s, rate = PUROMYCIN["s"], PUROMYCIN["rate"]
    theta, covariance = curve_fit(
        lambda s, v, k: v * s / (k + s), s, rate, [200, 0.1], np.sqrt(1 + 9 * s)
    )
    pilot = od.fit(known, PUROMYCIN, START)
    assert list(pilot.theta.values()) == pytest.approx(theta, rel=1e-4)
    np.testing.assert_allclose(pilot.covariance, covariance, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_a_variance_in_the_mean_is_iterated_to_the_gamma_estimate():
    model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"], variance="mu^2")
    fit = smf.glm("rate ~ I(1 / s)", PUROMYCIN, family=sm.families.Gamma()).fit(tol=1e-13)
    a, b = fit.params
    assert od.fit(model, PUROMYCIN, START).theta == pytest.approx(
        {"vmax": 1 / a, "km": b / a}, 1e-4
    )


def test_differential_equations_with_two_responses():
    model = od.Model.ode({"a": "-k * a", "b": "k * a"}, {"a": "a0", "b": 0}, ["a", "b"])
    t = np.repeat([0.5, 1, 2, 4], 2)

    def both(t, k, a0):
        return np.r_[a0 * np.exp(-k * t), a0 * -np.expm1(-k * t)]

    y = both(t, 0.7, 10) + np.random.default_rng(0).normal(0, 0.3, 16)
    theta, covariance = curve_fit(both, t, y, [1, 5])
    data = {"t": t, "left": y[:8], "made": y[8:]}
    pilot = od.fit(model, data, {"k": 1, "a0": 5}, response=["left", "made"])
    assert list(pilot.theta.values()) == pytest.approx(theta, rel=1e-5)
    np.testing.assert_allclose(pilot.covariance, covariance, rtol=1e-3)


def test_successes_among_trials():
    data = pd.DataFrame({"x": [0, 1], "dead": [5, 30], "n": [20, 40]})
    pilot = od.fit(od.Model.glm("dead ~ x", "binomial"), data, trials="n")
    assert pilot.theta == pytest.approx({"Intercept": -np.log(3), "x": np.log(9)})
    assert pilot.covariance.loc["x", "x"] == pytest.approx(1 / 5 + 1 / 15 + 1 / 30 + 1 / 10)
    assert pilot.design.counts.tolist() == [20, 40]


@pytest.mark.parametrize("start", [(30, 30), (-300, 0), (0, 900)])
def test_a_wild_start_is_never_taken_for_the_estimate(start):
    data = {"x": np.repeat([-1, 0, 1], 4), "y": [0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 1, 1]}
    guess = dict(zip(["Intercept", "x"], start, strict=True))
    pilot = od.fit(od.Model.glm("y ~ x", "binomial"), data, guess)
    assert pilot.theta == pytest.approx({"Intercept": 0, "x": np.log(3)}, abs=1e-6)


def test_the_prior_follows_the_estimates_and_the_seed():
    pilot = od.fit(ENZYME, PUROMYCIN, START)
    draws = pilot.prior(20_000)
    assert draws.mean().to_dict() == pytest.approx(pilot.theta, rel=0.005)
    np.testing.assert_allclose(draws.cov(), pilot.covariance, rtol=0.04)
    assert pilot.prior(5, seed=1).equals(pilot.prior(5, seed=1))
    assert not pilot.prior(5, seed=1).equals(pilot.prior(5, seed=2))


def test_the_prior_keeps_to_where_the_model_is_defined():
    data = {"x": [0, 0, 1, 1], "y": [0, 1, 5, 7]}
    draws = od.fit(od.Model.glm("y ~ x", "poisson", "identity"), data).prior()
    assert len(draws) == 500
    assert draws["Intercept"].min() > 0


LOGISTIC = od.Model.glm("y ~ x", "binomial")
DOSE = od.Model("y ~ plogis(b * (x - a))", factors=["x"], family="binomial")


@pytest.mark.parametrize(
    ("model", "data", "start", "cause"),
    [
        (ENZYME, PUROMYCIN.mask(PUROMYCIN == 0.06), START, "'s'.* 2 missing values.* row 3"),
        (ENZYME, PUROMYCIN.rename(columns={"rate": "v"}), START, "'rate'.*response="),
        (ENZYME, PUROMYCIN.rename(columns={"s": "conc"}), START, "no column 's'"),
        (ENZYME, PUROMYCIN, None, "needs start"),
        (ENZYME, PUROMYCIN, {"vmax": 1, "Km": 1}, "Did you mean 'km'"),
        (ENZYME, PUROMYCIN, {"vmax": 1, "km": -0.02}, "fails at s = 0.02"),
        (ENZYME, PUROMYCIN.iloc[[0, 5]], START, "too few"),
        (ENZYME, {"s": [1, 1, 1], "rate": [1, 2, 3]}, START, "cannot determine vmax, km"),
        (ENZYME, {"s": [1, 2, 3, 4], "rate": [1, 4, 9, 16]}, START, "did not converge"),
        (LOGISTIC, {"x": [1, 2, 3, 4], "y": [0, 0, 1, 1]}, None, "separated"),
        (LOGISTIC, {"x": [1, 2, 2, 4], "y": [0, 0, 1, 1]}, None, "separated"),
        (DOSE, {"x": [1, 2, 3, 4], "y": [0, 0, 1, 1]}, {"a": 2, "b": 1}, "separated"),
        (DOSE, {"x": [1, 2, 2, 4], "y": [0, 0, 1, 1]}, {"a": 2, "b": 1}, "separated"),
        (od.Model.glm("y ~ g", "poisson"), {"g": [*"aabb"], "y": [0, 0, 1, 4]}, None, "separated"),
        (LOGISTIC, {"x": [1, 2, 3], "y": [0, 3, 1]}, None, "Row 2.*trials="),
        (od.Model.glm("y ~ log(x)"), {"x": [0, 1, 2], "y": [1, 2, 3]}, None, "x = 0"),
    ],
)
def test_bad_data_get_an_error_that_names_the_cause(model, data, start, cause):
    with pytest.raises(InputError, match=cause):
        od.fit(model, data, start)
