"""The figures of R's DoseFinding, and those that its own tests take from other programs."""

import numpy as np
import pytest

import optdesign as od
from tests.analysis.contrasts.trials import ANSWERS, arms, curves

FOUR = ANSWERS["four_curves"]
SIX = {
    "linear": ("linear", {}),
    "emax": ("emax", {"ed50": 25}),
    "logistic": ("logistic", {"ed50": 50, "delta": 10.88111}),
    "exponential": ("exponential", {"delta": 85}),
    "beta1": ("betaMod", {"delta1": 0.33, "delta2": 2.31, "scale": 200}),
    "beta2": ("betaMod", {"delta1": 1.39, "delta2": 1.39, "scale": 200}),
}
BINARY_DOSES = [0, 0.5, 1.5, 2.5, 4]
BINARY = {
    "emax1": ("emax", {"ed50": 0.25}),
    "emax2": ("emax", {"ed50": 1}),
    "sigEmax1": ("sigEmax", {"ed50": 1, "h": 3}),
    "sigEmax2": ("sigEmax", {"ed50": 2.5, "h": 4}),
    "beta": ("betaMod", {"delta1": 1.1, "delta2": 1.1}),
}
WITH_COVARIATES = {
    "linear": ("linear", {}),
    "emax": ("emax", {"ed50": 0.2}),
    "logistic": ("logistic", {"ed50": 0.4, "delta": 0.1}),
    "quadratic": ("quadratic", {"peak": 1 / 1.4}),
    "betaMod": ("betaMod", {"delta1": 1, "delta2": 1}),
    "linlog": ("linlog", {}),
}


def close(ours, theirs, tolerance):
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


def test_the_plan_of_four_curves():
    test, design = od.ContrastTest(curves()), arms(FOUR["counts"])
    close(test.contrasts(design).T, FOUR["contrasts"], 1e-7)
    close(test.critical_value(design), FOUR["critical_value"], 1e-3)
    close(test.power(design, 0.7), FOUR["power"], 1e-3)
    size = test.sample_size(0.8, 0.7, arms([1] * 6))
    assert size.design.counts.tolist() == [FOUR["equal_arms_for_least_power_80"]] * 6


def test_the_analysis_of_four_curves():
    found = od.ContrastTest(curves()).analyse(FOUR["data"], FOUR["effect"])
    close(found.tests["t"], FOUR["t"], 1e-6)
    close(found.tests["p"], FOUR["adjusted_p"], 1e-4)
    for ours, theirs in {"aic": "aic", "weight": "weights", "target_dose": "target_dose"}.items():
        assert found.models[ours].to_dict() == pytest.approx(FOUR[theirs], rel=1e-4)


def test_as_many_curves_as_doses():
    test, design, theirs = od.ContrastTest(curves(shapes=SIX)), arms([50] * 6), ANSWERS["six"]
    close(test.critical_value(design), theirs["crit"], 1e-3)
    close(test.power(design), theirs["power"], 2e-4)
    assert test.sample_size(design=design).n == 6 * theirs["min"]
    size = test.sample_size(design=design, summary="mean")
    close([size.n, size.power], [6 * 75, theirs["mean_power_of_75"]], 2e-4)


def test_its_own_case_of_more_curves_than_doses():
    shapes = {
        "emax": ("emax", {"ed50": 45}),
        "sigEmax": ("sigEmax", {"ed50": 100, "h": 3}),
        "logistic": ("logistic", {"ed50": 45, "delta": 15}),
        "exponential": ("exponential", {"delta": 60}),
        "quadratic": ("quadratic", {"peak": 1 / 0.0044}),
    }
    test = od.ContrastTest(curves(doses := [0, 25, 100, 300], shapes, max_effect=1))
    # Its test allows these figures 0.01.
    close(test.power(arms([100] * 4, doses), 3), [0.672, 0.754, 0.817, 0.757, 0.635], 0.005)


def test_binary_responses():
    chances = curves(BINARY_DOSES, BINARY, placebo=0.1, max_effect=0.25, family="binomial")
    close(od.ContrastTest(chances).power(arms([30] * 5, BINARY_DOSES)), ANSWERS["binary"], 2e-4)
    its_own = [0.6792, 0.7365, 0.825, 0.8007, 0.7139]
    close(od.ContrastTest(chances, 0.1).power(arms([20] * 5, BINARY_DOSES)), its_own, 1e-3)


def test_its_own_case_of_falling_negative_binomial_counts():
    shapes = {f"emax {ed50}": ("emax", {"ed50": ed50}) for ed50 in (0.1, 0.5, 1, 2)}
    shapes |= {f"sigEmax {ed50}": ("sigEmax", {"ed50": ed50, "h": 3}) for ed50 in (1, 3)}
    shapes["beta"] = "betaMod", {"delta1": 0.37, "delta2": 0.74}
    family = {"family": "negative_binomial", "dispersion": 1 / 1.25}
    counts = curves(doses := [0, 0.5, 2, 4, 8], shapes, placebo=0.6, max_effect=-0.3, **family)
    found = od.ContrastTest(counts).power(arms([100, 50, 50, 100, 100], doses))
    close(found, [0.9035, 0.8816, 0.8691, 0.8518, 0.9264, 0.8518, 0.7913], 1e-3)


def analysed(response, covariates, effect=None, **options):
    test = od.ContrastTest(curves([0, 0.05, 0.2, 0.6, 1], WITH_COVARIATES, **options))
    found = test.analyse(ANSWERS["data"], effect, response=response, covariates=covariates)
    theirs = ANSWERS[options.get("family", "normal")]
    close(found.tests["t"], theirs["t"], 1e-4)
    close(found.tests["p"], theirs["p"], 1e-4)
    return found, theirs


@pytest.mark.parametrize(
    ("covariates", "effect"), [(["age", "sex"], 0.4), ("~ C(sex) + age", -0.4)]
)
def test_a_falling_response_with_covariates(covariates, effect):
    found, theirs = analysed("response", covariates, effect, max_effect=-1)
    for column in ("aic", "weight", "target_dose"):
        assert found.models[column].to_dict() == pytest.approx(theirs[column], rel=1e-4)


def test_chances_with_a_covariate():
    found, _ = analysed("cured", ["age"], placebo=0.2, family="binomial")
    assert (len(found.models), len(found.curve), found.fits) == (0, 0, {})
    assert "do not show" in found.summary()


def test_the_dispersion_of_counts_is_estimated():
    family = {"family": "negative_binomial", "dispersion": 2}
    found, theirs = analysed("attacks", "sex", placebo=5, max_effect=-3, **family)
    assert "dispersion is" in found.summary()
    assert found.fits["betaMod"].model.dispersion == pytest.approx(1 / theirs["theta"], rel=1e-3)
