"""ED and TD against the closed forms of their doses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import optdesign as od
from optdesign import models
from optdesign.criteria import ED, TD, C

DOSES = {"dose": (0, 150)}
EMAX = {"e0": 0.1, "emax": 1, "ed50": 25}
SPREAD = od.Design({"dose": [0, 10, 25, 60, 100, 150]})
QUADRATIC = {"e0": 1, "b1": 0.02, "b2": -1e-4}


def loss(model, theta, criterion, region=DOSES, design=SPREAD):
    return od.Problem(model, region, theta, criterion=criterion).loss(design)


@pytest.mark.parametrize(
    ("model", "theta", "target", "formula"),
    [
        (models.emax(), EMAX, TD(0.4), "0.4 * ed50 / (emax - 0.4)"),
        (models.emax(), EMAX | {"emax": -1}, TD(-0.4), "0.4 * ed50 / (-emax - 0.4)"),
        (models.emax(), EMAX, ED(0.9), "0.9 * 150 * ed50 / (ed50 + 0.1 * 150)"),
        (models.emax(), EMAX | {"emax": -3}, ED(0.9), "0.9 * 150 * ed50 / (ed50 + 0.1 * 150)"),
        (models.sigmoid_emax(), EMAX | {"h": 3}, TD(0.3), "ed50 * (0.3 / (emax - 0.3))^(1/h)"),
        (models.quadratic(), QUADRATIC, ED(0.5), "-b1 / (2*b2) * (1 - sqrt(0.5))"),
        (models.quadratic(), QUADRATIC, TD(0.9), "(sqrt(b1^2 + 3.6*b2) - b1) / (2*b2)"),
        (
            od.Model("a + b*dose", factors=["dose"], family="binomial", link="logit"),
            {"a": -2, "b": 0.03},
            TD(0.3),
            "(-log(1 / (0.3 + 1 / (1 + exp(-a))) - 1) - a) / b",
        ),
    ],
)
def test_a_target_dose_has_the_variance_of_its_closed_form(model, theta, target, formula):
    assert loss(model, theta, target) == pytest.approx(loss(model, theta, C(formula)), rel=1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.3, 3), st.floats(0.6, 3), st.floats(0.1, 0.95))
def test_the_beta_curve_agrees_with_differences_of_its_dose(first, second, share):
    def mean(dose, e0, emax, a, b):
        return (
            e0 + emax * (a + b) ** (a + b) / a**a / b**b * (dose / 180) ** a * (1 - dose / 180) ** b
        )

    def dose(e0, emax, a, b):
        peak = 180 * a / (a + b)
        return optimize.brentq(lambda d: mean(d, 0, 1, a, b) - share, 0, peak, xtol=1e-14)

    theta, x = np.array([0, 0.4, first, second]), SPREAD.points["dose"].to_numpy()
    steps = 1e-5 * np.eye(4)
    slope = np.array([dose(*(theta + h)) - dose(*(theta - h)) for h in steps]) / 2e-5
    rows = np.array([mean(x, *(theta + h)) - mean(x, *(theta - h)) for h in steps]) / 2e-5
    problem = models.candidate(
        "beta", (0, 150), max_effect=0.4, delta1=first, delta2=second, criterion=ED(share)
    )
    expected = slope @ np.linalg.solve(rows @ rows.T / 6, slope)
    assert problem.loss(SPREAD) == pytest.approx(expected, rel=1e-4)


def test_the_optimum_for_an_ed_of_the_emax_curve_is_the_published_one():
    """Dette, Kiss, Bevanda and Bretz (Biometrika 97, 513-518, 2010), Theorem 4."""
    result = od.Problem(models.emax(), DOSES, EMAX, criterion=ED(0.7)).solve()
    assert result.design.points["dose"].tolist() == pytest.approx([0, 18.75, 150], abs=1e-3)
    assert result.design.weights == pytest.approx([0.25, 0.5, 0.25], abs=1e-4)


def test_a_target_dose_under_a_prior_is_that_of_its_closed_form():
    prior = od.Bayes(EMAX | {"ed50": (10, 50), "emax": (0.8, 1.2)})
    expected = loss(models.emax(), prior, C("0.4 * ed50 / (emax - 0.4)"))
    assert loss(models.emax(), prior, TD(0.4)) == pytest.approx(expected, rel=1e-6)


def test_other_factors_are_fixed_by_at():
    model = od.Model("e0 + (emax + g*male) * dose / (ed50 + dose)", factors=["dose", "male"])
    where = {"region": DOSES | {"male": od.Levels([0, 1])}}
    where["design"] = od.Design({"dose": [0, 20, 150, 20, 150], "male": [0, 0, 0, 1, 1]})
    theta = EMAX | {"g": 0.5}
    found = loss(model, theta, TD(0.4, "dose", {"male": 1}), **where)
    assert found == pytest.approx(loss(model, theta, C("0.4*ed50 / (emax + g - 0.4)"), **where))
    with pytest.raises(od.OptDesignError, match="Say which factor is the dose"):
        loss(model, theta, TD(0.4), **where)
    with pytest.raises(od.OptDesignError, match="at="):
        loss(model, theta, TD(0.4, "dose"), **where)


@pytest.mark.parametrize(
    ("theta", "effect", "message"),
    [
        (EMAX, 0.9, r"never reaches TD\(0.9\).* is 0.857143"),
        (EMAX, -0.2, "goes the other way"),
        (od.Minimax(EMAX | {"emax": (0.3, 1)}), 0.5, "never reaches"),
    ],
)
def test_a_target_out_of_reach_is_refused(theta, effect, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(models.emax(), DOSES, theta, criterion=TD(effect)).solve()


@pytest.mark.parametrize("top", [100, 150, 1000])
def test_the_highest_dose_is_that_which_the_constraints_leave(top):
    model = od.Model("e0 + c*z + emax * dose / (ed50 + dose)", factors=["dose", "z"])
    where = {
        "region": od.Region({"dose": (0, top), "z": (0, 1)}, ["dose + z <= 100"]),
        "design": od.Design({"dose": [0, 20, 90, 0], "z": [0, 0, 0, 1]}),
    }
    expected = loss(model, EMAX | {"c": 1}, C("90 * ed50 / (ed50 + 10)"), **where)
    assert loss(model, EMAX | {"c": 1}, ED(0.9, "dose"), **where) == pytest.approx(expected)


def test_the_sample_size_for_a_target_dose():
    """Half on placebo and half at the dose itself give the variance 4σ² / (n f′²)."""
    problem = od.Problem(models.emax(), DOSES, EMAX, criterion=TD(0.5))
    slope = 25 / 50**2
    assert problem.sample_size(TD(0.5), 10.01, sigma=0.5).n == round(4 * 0.25 / (10 * slope) ** 2)


@pytest.mark.parametrize(
    ("name", "shape", "expected"),
    [
        ("linear", {}, [0, 0.00266666667]),
        ("emax", {"ed50": 25}, [0, 0.466666667, 25]),
        ("exponential", {"delta": 85}, [0, 0.0826471126, 85]),
        ("linlog", {"offset": 1}, [0, 0.0797244748]),
        ("logistic", {"ed50": 50, "delta": 10.8811}, [-0.00404080507, 0.404082029, 50, 10.8811]),
    ],
)
def test_candidates_have_the_parameters_that_dosefinding_gives(name, shape, expected):
    theta = models.candidate(name, [0, 10, 25, 50, 100, 150], max_effect=0.4, **shape).theta
    assert list(theta.values()) == pytest.approx(expected, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("effect", [0.4, -2])
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("quadratic", {"peak": 100}),
        ("quadratic", {"peak": 400}),
        ("sigEmax", {"ed50": 30, "h": 3}),
        ("five_parameter_logistic", {"c": 50, "delta": 10, "g": 2}),
        ("betaMod", {"delta1": 0.33, "delta2": 2.31}),
    ],
)
def test_a_candidate_runs_from_placebo_to_its_largest_effect(name, shape, effect):
    problem = models.candidate(name, (0, 150), placebo=3, max_effect=effect, **shape)
    change = problem.model.lambdify("mean")(np.linspace(0, 150, 30_001), **problem.theta) - 3
    assert [change[0], change[np.abs(change).argmax()]] == pytest.approx([0, effect], abs=1e-7)
