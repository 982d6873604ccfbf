"""Coded units, against the same model written out by hand."""

import numpy as np
import pytest

import optdesign as od

REGION = {"temp": (150, 200), "time": [10, 20, 30], "lot": ["a", "b"], "hot": [False, True]}
BY_HAND = "I((temp - 175)/25) * I((time - 20)/10) + I(((temp - 175)/25)^2) + log(time) + lot + hot"
FORMULA = "temp * time + I(temp^2) + log(time) + lot + hot"


@pytest.mark.parametrize("coded", [True, {"temp": (150, 200), "time": (10, 30)}])
def test_the_loss_is_that_of_the_model_by_hand_and_survives_a_file(coded, tmp_path):
    result = od.Problem(od.Model.glm(FORMULA, coded=coded), REGION, criterion="A").solve(
        prove=False
    )
    by_hand = od.Problem(od.Model.glm(BY_HAND), REGION, criterion="A")
    assert by_hand.loss(result) == pytest.approx(result.loss)
    assert result.design.points["temp"].between(150, 200).all()
    result.save(tmp_path / "r.json")
    assert od.load(tmp_path / "r.json").problem.loss(result) == pytest.approx(result.loss)


def test_a_problems_model_keeps_its_ranges_and_a_bare_one_asks_for_them():
    model, theta = od.Model.glm("x", "poisson", coded=True), {"Intercept": 0, "x": 1}
    bound = od.Problem(model, {"x": (10, 30)}, theta).model
    assert bound.predict({"x": [10, 40]}, theta).tolist() == pytest.approx(np.exp([-1, 2]))
    assert od.Problem(bound, {"x": (0, 100)}, theta).model == bound == eval(f"od.{bound!r}")
    with pytest.raises(od.OptDesignError, match=r"Use problem\.model"):
        model.predict({"x": [10]}, theta)


def test_a_fit_is_coded_across_its_data():
    pilot = od.fit(od.Model.glm("y ~ x", coded=True), {"x": [2, 2, 6, 6], "y": [1, 3, 7, 9]})
    assert pilot.theta == pytest.approx({"Intercept": 5, "x": 3})
    assert "x from 2 to 6" in str(pilot.model)


@pytest.mark.parametrize(
    "coded", [1, None, {"x": (2, 1)}, {"z": (0, 1)}, {"x": 5}, {"x": (0, "a")}]
)
def test_bad_ranges_are_refused(coded):
    with pytest.raises(od.OptDesignError, match=r"coded|range"):
        od.Model.glm("x", coded=coded)
