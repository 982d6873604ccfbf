"""The analysis of a trial: its level and power in simulation, awkward data, and the commands."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import optdesign as od
from optdesign.cli import main
from tests.analysis.contrasts.trials import ANSWERS, DOSES, arms, curves, largest_t, standard_shapes

FOUR = ANSWERS["four_curves"]
DATA, TEST = pd.DataFrame(FOUR["data"]), od.ContrastTest(curves())
EXAMPLE = str(Path(__file__).parents[3] / "examples" / "candidate_models.toml")
FAMILIES = {
    "binomial": {"placebo": 0.3, "max_effect": 0.25},
    "poisson": {"placebo": 2, "max_effect": -0.55},
    "negative_binomial": {"placebo": 2, "max_effect": -0.8, "dispersion": 0.7},
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_counts_keep_the_level_and_reach_the_power(family):
    given = curves(family=family, **FAMILIES[family])
    test, dose, trials = od.ContrastTest(given), np.repeat(DOSES, 60), 300
    rng, truth = np.random.default_rng(1), given["emax"]
    effective = truth.model.lambdify("mean")(dose, **truth.theta)
    draw = {
        "binomial": lambda mean: rng.binomial(1, mean),
        "poisson": rng.poisson,
        "negative_binomial": lambda mean: rng.poisson(rng.gamma(1 / 0.7, 0.7 * mean)),
    }[family]
    for mean, stated in (
        (effective[0] + 0 * dose, 0.025),
        (effective, test.power(arms([60] * 6))["emax"]),
    ):
        tests = (test.analyse({"dose": dose, "response": draw(mean)}).tests for _ in range(trials))
        rate = np.mean([each["p"].min() <= 0.025 for each in tests])
        assert abs(rate - stated) < 3 * np.sqrt(stated * (1 - stated) / trials)


def test_the_bootstrap_of_a_line_is_its_confidence_band():
    test = od.ContrastTest([curves()["linear"]])
    found = test.analyse(DATA, 0.2, draws=2000)
    band = od.fit(od.Model.glm("response ~ dose"), DATA).predict(
        {"dose": found.curve.index}, "confidence"
    )
    width = (band["high"] - band["low"]).to_numpy()[:, None]
    assert (np.abs(found.curve.to_numpy() - band.to_numpy()) < 0.06 * width).all()
    assert found.target_dose["value"] == pytest.approx(FOUR["target_dose"]["linear"])
    slope = found.fits["model 1"].estimates().loc["slope"]
    assert found.target_dose["low"] == pytest.approx(0.2 / slope["high"], rel=0.05)


def test_the_average_is_that_of_the_fits_and_repeats():
    found, again = (TEST.analyse(DATA, 0.2, draws=20) for _ in range(2))
    doses = {"dose": found.curve.index}
    means = [
        found.models["weight"][n] * fit.predict(doses)["mean"] for n, fit in found.fits.items()
    ]
    np.testing.assert_allclose(found.curve["mean"], sum(means), atol=1e-12)
    assert found.curve.equals(again.curve)


def test_a_second_guess_of_one_curve_shares_its_weight():
    more = curves() | {"steep": od.models.candidate("emax", DOSES, ed50=5)}
    weights = od.ContrastTest(more).analyse(DATA).models["weight"]
    assert (
        weights["emax"] == weights["steep"] == pytest.approx(FOUR["weights"]["emax"] / 2, rel=1e-4)
    )


def test_the_weights_of_the_curves_are_prior_odds():
    given = {name: (3 if name == "linear" else 1, curve) for name, curve in curves().items()}
    weights, theirs = od.ContrastTest(given).analyse(DATA).models["weight"], FOUR["weights"]
    assert weights["linear"] / weights["emax"] == pytest.approx(
        3 * theirs["linear"] / theirs["emax"], 1e-4
    )


def test_the_effect_is_that_of_the_criterion_and_bounds_are_kept():
    test = od.ContrastTest(curves(criterion=od.criteria.TD(0.2)))
    assert test.analyse(DATA).models["target_dose"].to_dict() == pytest.approx(
        FOUR["target_dose"], 1e-4
    )
    fits = test.analyse(DATA, bounds={"emax: ed50": (20, 90)}).fits
    assert (fits["emax"].theta["ed50"], fits["sigEmax"].theta["h"]) == (20, 0.5)


@pytest.mark.parametrize(
    "model", [od.Model.glm("y ~ dose"), od.Model("y ~ a + b*dose", factors=["dose"])]
)
def test_a_curve_of_your_own_takes_covariates(model):
    data = pd.DataFrame(ANSWERS["data"]).rename(columns={"response": "y", "age": "age in years"})
    data["sex"] = data["sex"].map({"f": "it's", "m": "<`m`>\t"})
    own = od.Problem(model, {"dose": (0, 1)}, dict(zip(model.parameters, (0, -1), strict=True)))
    found = od.ContrastTest(own).analyse(data, 0.4, covariates=["age in years", "sex"], draws=20)
    x = np.column_stack(
        [data["dose"] * 0 + 1, data["dose"], data["age in years"], data["sex"] != "it's"]
    )
    slope = np.linalg.lstsq(x, data["y"])[0][1]
    assert found.models["target_dose"].item() == pytest.approx(-0.4 / slope)
    assert found.target_dose["value"] == pytest.approx(-0.4 / slope)
    assert found.curve["mean"].iloc[0] + slope * data["dose"].mean() == pytest.approx(
        data["y"].mean(), 1e-5
    )


def test_an_arm_without_events_gets_half_of_one():
    events, test = (
        np.array([0, 2, 5, 6, 9, 12]),
        od.ContrastTest(curves(placebo=0.1, family="binomial")),
    )
    with pytest.warns(UserWarning, match="Half an event"):
        found = test.analyse({"dose": DOSES, "response": events}, 0.2, trials=20, draws=20)
    p = (events + 0.5) / 21
    expected = largest_t(logit(p)[None], 1 / (20 * p * (1 - p))[None], standard_shapes(DOSES))
    assert found.tests["t"].max() == pytest.approx(expected.item())
    np.testing.assert_allclose(found.arms["mean"], expit(logit(p)))
    assert found.target_dose["low"] < found.target_dose["value"] < found.target_dose["high"]


def test_a_curve_that_two_arms_cannot_fit_is_left_out():
    found = TEST.analyse(DATA[DATA["dose"].isin([0, 150])], 0.2)
    with pytest.warns(UserWarning, match="parameters of emax, exponential, sigEmax"):
        assert found.models["weight"].tolist() == [1, 0, 0, 0]
    assert list(found.fits) == ["linear"]


def test_without_a_placebo_arm_effects_are_still_measured_from_0():
    test = od.ContrastTest([od.models.candidate("linear", DOSES[1:])], 0.2)
    found, treated = test.analyse(DATA[DATA["dose"] > 0], 0.1, draws=20), DATA[DATA["dose"] > 0]
    expected = 0.1 / np.polyfit(treated["dose"], treated["response"], 1)[0]
    assert [found.models["target_dose"].item(), found.target_dose["value"]] == pytest.approx(
        [expected] * 2
    )
    assert "which no patient had" in " ".join(found.summary().split())


def test_lost_patients_and_stray_doses_are_pointed_out():
    with pytest.warns(UserWarning, match="dose = 15,"):
        TEST.analyse(DATA.replace({"dose": {150: 15}}))
    with pytest.warns(UserWarning, match="left out"):
        found = TEST.analyse(DATA.assign(response=DATA["response"].mask(DATA.index == 3)))
    assert found.arms["n"].sum() == len(DATA) - 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"effect": -0.2}, "direction of the curves"),
        (DATA, {"covariates": ["weight"]}, "weight"),
        (DATA, {"covariates": ["dose"]}, "cannot be a covariate"),
        (DATA.assign(site=1), {"covariates": "site"}, "only one value"),
        (DATA.assign(twice=2 * DATA["dose"]), {"covariates": "twice"}, "repeat the dose"),
        (DATA.assign(age=[".", *map(str, range(189))]), {"covariates": "age"}, "because of '.'"),
        (DATA.assign(age=range(190)), {"covariates": "Age"}, "misspelt as 'age'"),
        (DATA.assign(h=range(190)), {"covariates": "h"}, "Rename the column"),
        (DATA, {"bounds": {"ed90": (1, 2)}}, "none of the models"),
        (DATA[DATA["dose"] == 0], {}, "one dose"),
        (DATA.assign(response=DATA["dose"]), {}, "do not vary"),
        (DATA.assign(dose="high"), {}, "dose"),
    ],
)
def test_bad_data_are_named(data, options, message):
    with pytest.raises(od.OptDesignError, match=message):
        TEST.analyse(data, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_report_with_and_without_an_effect(sign, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = TEST.analyse(DATA.assign(response=sign * DATA["response"]), 0.2, draws=20)
        found.report(tmp_path / "trial.md")
    text = (tmp_path / "trial.md").read_text()
    assert ("do not show" in text) == ("56.617" not in text) == (sign < 0)


def test_the_commands(tmp_path, capsys):
    runs, sheet, report = (str(tmp_path / name) for name in ("runs.csv", "data.csv", "plan.md"))
    arms([1] * 6).write(tmp_path / "equal.csv")
    shared = ["--contrast-test", "--sigma", "0.7"]
    assert main(["size", EXAMPLE, *shared, "--design", str(tmp_path / "equal.csv")]) == 2
    assert "breaks the allocation" in capsys.readouterr().err
    assert main(["size", EXAMPLE, *shared, "--runs", runs, "--report", report]) == 0
    n = int(capsys.readouterr().out.split()[0])
    assert len(pd.read_csv(runs)) == n == pytest.approx(99, abs=2)
    assert f"{n} patients" in Path(report).read_text()
    assert main(["power", EXAMPLE, runs, *shared]) == 0
    assert "Critical value: 1.98" in capsys.readouterr().out
    DATA.to_csv(sheet, index=False)
    assert (
        main(
            ["fit", EXAMPLE, sheet, "--contrast-test", "--response", "response", "--alpha", "1e-5"]
        )
        == 0
    )
    assert "3.5245" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("size --summary min", "--summary goes with --contrast-test"),
        ("size e0 --contrast-test", "A target has no meaning"),
        ("size --contrast-test --standard-error 1", "--standard-error has no meaning"),
        ("fit data.csv --covariate age", "--covariate goes with"),
    ],
)
def test_no_flag_is_ignored(words, message, capsys):
    command, *rest = words.split()
    assert main([command, EXAMPLE, *rest]) == 2
    assert message in capsys.readouterr().err
