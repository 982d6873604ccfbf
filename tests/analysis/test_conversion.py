import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import optdesign as od
from optdesign.errors import InputError

links = sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param == "formulaic":
        pytest.skip("this statsmodels has only patsy")
    return request.param


@pytest.fixture
def data():
    rng, n = np.random.default_rng(1), 120
    frame = pd.DataFrame(
        {
            "x": rng.uniform(1, 3, n).round(1),
            "z": rng.uniform(1, 2, n).round(1),
            "g": rng.choice(["b", "a", "c"], n),
            "k": rng.choice([1, 2, 5], n),
            "flag": rng.random(n) < 0.5,
            "n": rng.integers(2, 9, n),
        }
    )
    frame["ordered"] = pd.Categorical(frame["g"], ["c", "a", "b"])
    frame["dose (mg)"] = frame["n"] / 2
    frame["y"] = rng.gamma(20, (1 + 0.3 * frame["x"]) / 20)
    frame["count"] = rng.negative_binomial(3, 3 / (3 + 2 * frame["x"]))
    frame["dead"] = (rng.random(n) < 0.2 * frame["x"]).astype(int)
    frame["s"] = rng.binomial(frame["n"], 0.2 * frame["x"])
    frame["f"] = frame["n"] - frame["s"]
    return frame


def predicted_covariance(pilot):
    """The inverse of our information on the pilot's runs, by the public route."""
    problem = od.Problem(pilot.model, pilot.design.points, pilot.theta)
    per_run = problem.verify(pilot.design).covariance()
    return per_run.to_numpy() * pilot.sigma**2 / pilot.design.counts.sum()


def assert_same_covariance(pilot, fit):
    np.testing.assert_allclose(predicted_covariance(pilot), fit.cov_params(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", sm.families.Gaussian()),
        ("y", sm.families.Gaussian(links.Log())),
        ("dead", sm.families.Binomial()),
        ("dead", sm.families.Binomial(links.Probit())),
        ("dead", sm.families.Binomial(links.CLogLog())),
        ("dead", sm.families.Binomial(links.LogLog())),
        ("dead", sm.families.Binomial(links.Cauchy())),
        ("count", sm.families.Poisson()),
        ("count", sm.families.Poisson(links.Sqrt())),
        ("count", sm.families.Poisson(links.Identity())),
        ("count", sm.families.NegativeBinomial(alpha=0.3)),
        ("y", sm.families.Gamma()),
        ("y", sm.families.Gamma(links.Log())),
        ("y", sm.families.InverseGaussian()),
    ],
    ids=lambda v: v if isinstance(v, str) else f"{type(v).__name__}-{type(v.link).__name__}",
)
def test_inverse_information_is_the_covariance_of_statsmodels(data, response, family):
    fit = smf.glm(f"{response} ~ x + g", data, family=family).fit(tol=1e-13)
    pilot = od.from_fit(fit)
    assert pilot.theta == fit.params.to_dict()
    assert_same_covariance(pilot, fit)
    ours = od.fit(pilot.model, data)
    assert ours.theta == pytest.approx(pilot.theta, abs=1e-4)
    np.testing.assert_allclose(ours.covariance, fit.cov_params(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        "x * g + I(x**2) + np.log(z)",
        "0 + ordered + C(k):x + flag",
        "I(x > 2) * np.sqrt(z)",
        'z + C(g, Treatment("b")) + C(k, Sum)',
        "C(g, Helmert) * center(x)",
        "C(k, Poly) + C(g, Diff) + standardize(z) + I(center(x)**2)",
        "np.power(x, 3) + scale(z) + Q('dose (mg)'):g",
    ],
)
@pytest.mark.slow
def test_terms_keep_their_names_and_their_information(data, engine, terms):
    data.loc[[3, 7], "y"] = np.nan
    fit = smf.ols(f"y ~ {terms}", data).fit()
    pilot = od.from_fit(fit)
    assert pilot.theta == fit.params.to_dict()
    assert pilot.design.counts.sum() == 118
    order = list(pilot.theta)
    expected = fit.cov_params().loc[order, order]
    np.testing.assert_allclose(predicted_covariance(pilot), expected, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(list(pilot.box(0.9).values()), fit.conf_int(0.1).loc[order])


def test_a_coefficient_is_renamed_only_where_a_factor_has_its_name(data):
    fit = smf.ols("y ~ z + center(x)", data).fit()
    assert od.from_fit(fit).model.parameters == ("Intercept", "coef(z)", "center(x)")


def test_a_column_may_be_called_pi(data):
    assert od.from_fit(smf.ols("y ~ pi", data.assign(pi=data["x"])).fit()).model.factors == ("pi",)


def test_rows_are_found_under_a_repeated_index(data):
    data.loc[5, "x"] = np.nan
    pilot = od.from_fit(smf.ols("y ~ x", data.set_axis([0, 1] * 60)).fit())
    assert pilot.design == od.Design(data[["x"]].dropna())


@pytest.mark.slow
def test_trials_and_frequency_weights_are_runs(data, engine):
    binomial = sm.families.Binomial()
    data["share"] = data["s"] / data["n"]
    fits = [
        smf.glm("s + f ~ x", data, family=binomial).fit(),
        smf.glm("share ~ x", data, family=binomial, var_weights=data["n"]).fit(),
        smf.glm("count ~ x", data, family=sm.families.Poisson(), freq_weights=data["n"]).fit(),
    ]
    for fit in fits:
        pilot = od.from_fit(fit)
        assert pilot.design == od.Design(data[["x"]], counts=data["n"])
        assert_same_covariance(pilot, fit)


def test_exposure_becomes_a_factor(data):
    fit = smf.glm("count ~ x", data, family=sm.families.Poisson(), exposure=data["z"]).fit()
    pilot = od.from_fit(fit)
    assert pilot.model.factors == ("x", "z")
    assert_same_covariance(pilot, fit)


def test_discrete_models(data, engine):
    fit = smf.negativebinomial("count ~ x + g", data).fit(disp=False, maxiter=200)
    pilot = od.from_fit(fit)
    assert pilot.model.dispersion == fit.params["alpha"]
    assert pilot.theta == fit.params.drop("alpha").to_dict()
    family = sm.families.NegativeBinomial(alpha=fit.params["alpha"])
    assert_same_covariance(pilot, smf.glm("count ~ x + g", data, family=family).fit(tol=1e-12))
    assert od.from_fit(smf.probit("dead ~ x", data).fit(disp=False)).model.link == "probit"
    assert od.from_fit(smf.logit("dead ~ x", data).fit(disp=False)).sigma == 1


def test_a_robust_covariance_is_kept(data):
    fit = smf.ols("y ~ x", data).fit(cov_type="HC3")
    np.testing.assert_allclose(list(od.from_fit(fit).box().values()), fit.conf_int())


def test_a_pilot_feeds_every_kind_of_problem(data):
    pilot = od.from_fit(smf.glm("count ~ x", data, family=sm.families.Poisson()).fit())
    for theta in (od.Minimax(pilot.box()), od.Regret(pilot.box()), od.Bayes(pilot.prior(50))):
        assert od.Problem(pilot.model, {"x": (1, 3)}, theta).solve().converged
    more = od.Problem(pilot.model, {"x": (1, 3)}, pilot.theta, existing=pilot.design).solve(n=6)
    assert set(more.design.points["x"]) <= {1, 3}


def shifted(x):
    return x + 1


POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()
REFUSALS = {
    "bs": lambda d: smf.ols("y ~ bs(x, df=4)", d).fit(),
    "shifted": lambda d: smf.ols("y ~ shifted(x)", d).fit(),
    "no factors": lambda d: smf.ols("y ~ 1", d).fit(),
    "WLS": lambda d: smf.wls("y ~ x", d, weights=d["z"]).fit(),
    "Tweedie": lambda d: smf.glm("y ~ x", d, family=sm.families.Tweedie(var_power=1.5)).fit(),
    "var_weights": lambda d: smf.glm("y ~ x", d, var_weights=d["z"]).fit(),
    "whole numbers": lambda d: smf.glm("count ~ x", d, family=POISSON, freq_weights=d["z"]).fit(),
    "offset": lambda d: smf.glm("y ~ x", d, offset=d["z"] ** 2).fit(),
    "nb1": lambda d: smf.negativebinomial("count ~ x", d, loglike_method="nb1").fit(disp=False),
    "no formula": lambda d: sm.OLS(d["y"], d[["x"]]).fit(),
    "fitted statsmodels": lambda d: smf.ols("y ~ x", d),
    "regularized": lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1),
    "constrain": lambda d: smf.glm("count ~ x + z", d, family=POISSON).fit_constrained("x = z"),
    r"determine x, I\(2 \* x\)": lambda d: smf.ols("y ~ x + I(2 * x)", d).fit(),
    "converge": lambda d: smf.glm("count ~ x", d, family=POISSON).fit(maxiter=1),
    "separated": lambda d: smf.glm("b ~ x", d.assign(b=1 * (d["x"] > 2)), family=BINOMIAL).fit(),
    "standard errors": lambda d: smf.ols("y ~ x", pd.DataFrame({"x": [0, 1], "y": [1, 3]})).fit(),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_what_cannot_be_converted_is_refused_by_name(data, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = REFUSALS[cause](data)
        with pytest.raises(InputError, match=cause):
            od.from_fit(fit)


def test_data_changed_after_the_fit_are_noticed(data):
    fit = smf.ols("y ~ x", data).fit()
    fit.model.data.frame["x"] = data["x"] * 2
    with pytest.raises(InputError, match="term x"):
        od.from_fit(fit)


GROUPED = pd.DataFrame({"x": range(6), "s": [5, 30, 20, 70, 55, 90]}).eval("f = 100 - s")


@pytest.mark.parametrize("response", ["s + f", "I(s / 100)"])
def test_a_quasi_binomial_fit_has_the_dispersion_that_r_gives(response):
    """From summary(glm(cbind(s, f) ~ x, quasibinomial)) in R 4.2.2."""
    weights = {} if "+" in response else {"var_weights": np.full(6, 100)}
    fit = smf.glm(f"{response} ~ x", GROUPED, family=sm.families.Binomial(), **weights)
    pilot = od.from_fit(fit.fit(scale="X2"))
    assert pilot.sigma == pytest.approx(3.3869, abs=1e-4)
    assert np.sqrt(pilot.covariance.loc["x", "x"]) == pytest.approx(0.2259941, abs=1e-5)
    assert "on 4 degrees of freedom" in pilot.summary()


def test_an_exposure_that_two_columns_fit_is_refused_unless_it_is_named():
    data = pd.DataFrame({"dose": [1.0, 2, 4, 8], "z": [0, 1, 0, 1], "y": [3, 5, 14, 20]})
    data["hours"] = data.dose
    with pytest.raises(ValueError, match="could be the column 'dose' or 'hours'"):
        od.from_fit(smf.poisson("y ~ z", data, exposure=data.hours).fit(disp=0))
    named = smf.glm("y ~ z", data, family=sm.families.Poisson(), exposure=data.hours).fit()
    assert od.from_fit(named).model.factors == ("z", "hours")


@pytest.mark.parametrize("family", ["Poisson", "Gaussian", "Gamma"])
def test_frequency_weights_give_the_aic_of_repeated_rows(family):
    data = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [1, 2, 2, 4, 5, 9], "n": [3, 1, 2, 5, 1, 4]})
    family, repeated = getattr(sm.families, family)(), data.loc[data.index.repeat(data["n"])]
    short = smf.glm("y ~ x", data, family=family, freq_weights=data["n"]).fit()
    long = smf.glm("y ~ x", repeated.reset_index(), family=family).fit()
    assert od.from_fit(short).aic == pytest.approx(od.from_fit(long).aic)
