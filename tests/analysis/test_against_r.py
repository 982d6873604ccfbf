"""Fits, tests and intervals against R's, which `answers_of_r.json` holds with their calls."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import optdesign as od

R = json.loads((Path(__file__).parent / "answers_of_r.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:The column 'n'")
CLOSE = 2e-4  # R's own optimizers stop at about this


def data_of(case):
    before = list(R)[1 : list(R).index(case) + 1]
    return pd.DataFrame(next(R[name]["data"] for name in before[::-1] if "data" in R[name]))


def random(name=None):
    return od.Blocks([4], variance_ratio=1, name=name)


def as_in_r(name):
    """Our name of a coefficient or a term, with its parts in one order."""
    name = name.replace("[T.", "").replace("]", "").replace("Intercept", "(Intercept)")
    return ":".join(sorted(name.replace("factor(block)", "block").split(":")))


def assert_estimates(fit, case, columns, skipped=()):
    ours = fit.estimates().rename(as_in_r).drop(index=list(skipped))
    names = [":".join(sorted(name.split(":"))) for name in R[case]["names"]]
    for column in columns:
        theirs = pd.Series(R[case][column], names)[ours.index]
        assert ours[column].to_numpy() == pytest.approx(theirs.to_numpy(), rel=CLOSE, abs=1e-9), (
            column
        )
    assert fit.residuals.iloc[:4].to_numpy() == pytest.approx(R[case]["residuals"], abs=CLOSE)


MIXED = {
    "split": ("y ~ water * seed", random(), {"block": "block"}),
    "nested": (
        "y ~ a + b + c",
        [random("day"), random("tray")],
        {"day": "day", "tray": "day:tray"},
    ),
    "crossed": (
        "y ~ x + w",
        od.Crossed(od.Blocks([1], 1, name="row"), od.Blocks([1], 1, name="column")),
        {"row": "row", "column": "column"},
    ),
}


@pytest.mark.parametrize("case", MIXED)
def test_random_blocks_are_fitted_as_lmer_fits_them(case):
    formula, structure, strata = MIXED[case]
    fit, theirs = od.fit(od.Model.glm(formula), data_of(case), structure=structure), R[case]
    assert_estimates(fit, case, ["value", "se", "df"])
    variances = {name: theirs["variances"][key] for name, key in strata.items()}
    assert fit.variances == pytest.approx(
        variances | {"residual": theirs["variances"]["Residual"]}, CLOSE
    )
    assert fit.aic == pytest.approx(theirs["aic"], abs=1e-5)
    table = fit.anova().rename(as_in_r).loc[list(map(as_in_r, theirs["terms"]))]
    assert table["F"].to_numpy() == pytest.approx(theirs["F"], rel=CLOSE)
    assert table["p"].iloc[-1] == pytest.approx(theirs["last_p"], rel=10 * CLOSE)


def test_fixed_rows_may_cross_random_columns():
    plate = od.Crossed(od.Blocks([1], name="row"), od.Blocks([1], 1, name="column"))
    fit = od.fit(od.Model.glm("y ~ x + w"), data_of("half"), structure=plate)
    assert_estimates(fit, "half", ["value", "se", "df"], skipped=["(Intercept)"])
    assert fit.anova()["p"]["row"] == pytest.approx(R["half"]["last_p"], rel=10 * CLOSE)


@pytest.mark.parametrize("case", ["split", "nested", "crossed"])
def test_a_mixed_model_of_statsmodels_is_converted(case):
    data, formula = data_of(case).assign(whole=1), MIXED[case][0]
    keywords = {
        "split": {"groups": "block"},
        "nested": {"groups": "day", "re_formula": "1", "vc_formula": {"tray": "0 + C(tray)"}},
        "crossed": {"groups": "whole", "vc_formula": {n: f"0 + C({n})" for n in ("row", "column")}},
    }[case]
    theirs = smf.mixedlm(formula, data, **keywords).fit(method="powell", ftol=1e-12)
    converted, ours = (
        od.from_fit(theirs),
        od.fit(od.Model.glm(formula), data, structure=MIXED[case][1]),
    )
    assert converted.theta == pytest.approx(ours.theta, rel=1e-3)
    assert converted.variances == pytest.approx(ours.variances, rel=1e-3)
    assert converted.estimates()["df"].to_numpy() == pytest.approx(ours.estimates()["df"], rel=1e-2)
    assert converted.design.points[next(iter(ours.variances))].nunique() > 4


@pytest.mark.filterwarnings("ignore")  # statsmodels' own, on a variance near 0
def test_random_slopes_are_refused():
    theirs = smf.mixedlm("y ~ x", data_of("crossed"), groups="row", re_formula="~x")
    with pytest.raises(od.OptDesignError, match="random slopes"):
        od.from_fit(theirs.fit())


PLAIN = {
    "fixed": ("y ~ seed", {}, True),
    "binomial": ("cbind(dead, n - dead) ~ x * lot", {"family": "binomial"}, True),
    "logit": ("cbind(dead, n - dead) ~ x * lot", {"family": "binomial"}, False),
    "poisson": ("count ~ x * lot", {"family": "poisson"}, False),
    "gamma": ("time ~ x + lot", {"family": "gamma", "link": "log"}, False),
    "no_constant": ("time ~ 0 + x + n", {}, False),
}


@pytest.mark.parametrize("case", PLAIN)
def test_linear_and_generalized_linear_models(case):
    (formula, family, blocked), theirs = PLAIN[case], R[case]
    data = data_of(case).drop(columns=[] if blocked else "block")
    structure = od.Blocks([3, 3]) if blocked else None
    fit = od.fit(od.Model.glm(formula, **family), data, structure=structure)
    assert_estimates(fit, case, ["value", "se"], skipped=["(Intercept)"] * blocked)
    assert (fit.aic, fit.r_squared) == pytest.approx((theirs["aic"], theirs["r_squared"]), abs=1e-5)
    p = fit.anova()["p"].rename(as_in_r)[list(map(as_in_r, theirs["terms"]))].to_numpy()
    if case != "gamma":  # whose dispersion R's test takes as known
        assert p == pytest.approx(theirs["p"], rel=CLOSE, abs=1e-8)


def test_a_count_has_its_interval_on_the_scale_of_the_link():
    fit = od.fit(
        od.Model.glm("count ~ x * lot", "poisson"), data_of("poisson").drop(columns="block")
    )
    found = fit.predict({"x": 0.5, "lot": "b"}, "confidence")
    assert found.iloc[0].tolist() == pytest.approx(R["poisson"]["at"], rel=1e-6)
    assert fit.anova()["p"]["lack of fit"] == pytest.approx(R["poisson"]["lack_of_fit"], rel=1e-6)


def test_pure_error_is_what_the_blocks_leave():
    fit = od.fit(od.Model.glm("time ~ x + lot"), data_of("fixed_lof"), structure=od.Blocks([6]))
    assert fit.anova()["p"]["lack of fit"] == pytest.approx(R["fixed_lof"]["p"], rel=1e-6)


def assert_as_listed(fit, case, names):
    table = fit.estimates().loc[names]
    for column in {"value", "se"} & {*R[case]}:
        assert table[column].to_numpy() == pytest.approx(np.ravel(R[case][column]), rel=CLOSE)
    assert fit.aic == pytest.approx(R[case]["aic"], abs=1e-4)


def test_correlated_errors_in_any_order():
    data = data_of("series").sample(frac=1, random_state=0)
    fit = od.fit(od.Model.glm("y ~ t"), data, structure=od.Correlated("t", rate=0.8))
    assert_as_listed(fit, "series", ["Intercept", "t"])
    assert fit.sigma == pytest.approx(R["series"]["sigma"])


def test_a_curve_in_fixed_blocks():
    fit = od.fit(od.models.michaelis_menten(), data_of("curve"), structure=od.Blocks([5]))
    assert_as_listed(fit, "curve", ["vmax", "km"])


@pytest.mark.parametrize("by_terms", [True, False])
def test_survival_times_in_fixed_blocks(by_terms):
    options = {"family": "weibull", "censor": 2}
    if by_terms:
        model = od.Model.glm("Surv(time, status) ~ x", **options)
    else:
        model = od.Model("Surv(time, status) ~ a + slope * x", factors=["x"], **options)
    fit = od.fit(model, data_of("survival"), structure=od.Blocks([15]))
    assert_as_listed(fit, "survival", ["x" if by_terms else "slope"])
    assert fit.anova()["df"]["block"] == 2


def test_ordered_categories_in_fixed_blocks():
    model = od.Model(["a - b*x", "c - b*x"], factors=["x"], family="cumulative")
    fit = od.fit(model, data_of("ordinal"), response="grade", structure=od.Blocks([15]))
    assert_as_listed(fit, "ordinal", ["b"])
