"""Power and degrees of freedom, against textbook formulas and simulated tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import FTestAnovaPower

import optdesign as od

LOTS = {"lot": ["a", "b", "c"]}
MEANS = {"Intercept": 5, "lot[T.b]": 1, "lot[T.c]": -0.5}
ANOVA = od.Problem(od.Model.glm("lot"), LOTS, MEANS)


def f_power(shift, count, spare, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, count, spare), count, spare, shift)


@pytest.mark.parametrize("target", ["lot", "C(lot)", ["lot[T.b]", "lot[T.c] - lot[T.b]"]])
def test_a_term_has_the_power_of_the_analysis_of_variance(target):
    effect = np.std([0, 1, -0.5]) / 1.5
    expected = FTestAnovaPower().power(effect, 24, 0.01, 3)
    assert ANOVA.solve(24).power(target, alpha=0.01, sigma=1.5) == pytest.approx(expected)


def test_the_size_for_a_term_is_that_of_the_analysis_of_variance():
    effect = np.std([0, 1, -0.5])
    size = ANOVA.sample_size("lot", power=0.9, design=ANOVA.solve())
    assert size.n == pytest.approx(
        FTestAnovaPower().solve_power(effect, None, 0.05, 0.9, 3), abs=1.5
    )
    assert size.result.power("lot") >= 0.9 > ANOVA.solve(size.n - 3).power("lot")


def test_the_power_of_an_interaction_is_the_share_of_simulated_f_tests_that_reject():
    model = od.Model.glm("x * lot")
    theta = dict(
        zip(
            od.Problem(model, {"x": (0, 2)} | LOTS).model.parameters,
            [1, 0, 1, 0, 1.2, -0.4],
            strict=True,
        )
    )
    runs = pd.DataFrame({"x": [0, 0, 1, 2, 2] * 2 + [0, 2, 2], "lot": [*"aaaaabbbbbccc"]})
    result = od.Problem(model, {"x": (0, 2)} | LOTS, theta).verify(od.Design(runs))
    marks = pd.get_dummies(runs["lot"]).to_numpy(float)
    small, large = np.c_[marks, runs["x"]], np.c_[marks, marks * runs[["x"]].to_numpy()]
    mean = result.problem.model.predict(runs, theta).to_numpy()
    y = mean[:, None] + 0.7 * np.random.default_rng(0).normal(size=(13, 40_000))
    rss = [np.linalg.lstsq(x, y)[1] for x in (small, large)]
    rejected = ((rss[0] - rss[1]) / 2 / (rss[1] / 7) > stats.f.isf(0.05, 2, 7)).mean()
    for spelling in ("x:lot", "lot : x"):
        assert result.power(spelling, sigma=0.7) == pytest.approx(rejected, abs=0.01)
    assert result.power(sigma=0.7)["x:lot"] == result.power("x:lot", sigma=0.7)


def test_walds_power_is_near_that_of_a_simulated_trial():
    problem = od.Problem(
        od.Model.glm("dose", "binomial"),
        {"dose": od.Levels([0, 1])},
        {"Intercept": -0.5, "dose": 0.18},
    )
    rng, chances = np.random.default_rng(0), 1 / (1 + np.exp([0.5, 0.32]))
    events = rng.binomial(1500, chances, (40_000, 2))
    z = np.diff(np.log(events / (1500 - events)))[:, 0] / np.sqrt(
        (1 / events + 1 / (1500 - events)).sum(1)
    )
    assert problem.solve(3000).power("dose") == pytest.approx((abs(z) > 1.96).mean(), abs=0.015)


@pytest.mark.parametrize("sigma", [1, 7])
def test_without_values_a_term_moves_the_mean_by_two_sigma(sigma):
    region = {"x": (150, 200)} | LOTS
    found = od.Problem(od.Model.glm("x + lot"), region).solve(12).power(sigma=sigma)
    # A slope of 1 on −1 to 1; and levels at −1, 0 and 1, with 4 runs each.
    assert found.to_dict() == pytest.approx({"lot": f_power(8, 2, 8), "x": f_power(12, 1, 8)})


def test_a_split_plot_tests_each_term_in_its_own_stratum():
    structure = od.Blocks([3] * 6, variance_ratio=2, hard_to_change=["oven"])
    region = {"oven": od.Levels([-1, 1])} | LOTS
    problem = od.Problem(
        od.Model.glm("oven + lot"), region, MEANS | {"oven": 1.5}, structure=structure
    )
    runs = {"block": np.repeat(range(6), 3), "oven": np.repeat([-1, 1], 9), "lot": [*"abc"] * 6}
    result = problem.verify(od.Design(runs))
    assert result.power("oven") == pytest.approx(f_power(1.5**2 * 6 / (2 + 1 / 3), 1, 4))
    assert result.power("lot") == pytest.approx(f_power(18 * np.var([0, 1, -0.5]), 2, 10))
    assert "14 residual (4 between blocks), 8 for pure error, 2 for lack of fit" in result.summary()


def test_fixed_blocks_take_their_degrees_of_freedom():
    result = od.Problem(ANOVA.model, LOTS, MEANS, structure=od.Blocks([3] * 4)).solve()
    assert result.power("lot") == pytest.approx(f_power(12 * np.var([0, 1, -0.5]), 2, 6))
    assert "6 residual, 6 for pure error, 0 for lack of fit" in result.summary()


@pytest.mark.parametrize(
    ("x", "counted", "caution"),
    [
        ([0, 0, 1, 2, 2], "3 residual, 2 for pure error, 1 for lack of fit", None),
        ([0, 0, 2], "1 residual, 1 for pure error, 0 for lack of fit", "only as many distinct"),
        ([0, 1, 2], "1 residual, 0 for pure error, 1 for lack of fit", "no repeated runs"),
        ([0, 2], "0 residual", "No run is left"),
    ],
)
def test_a_summary_says_what_a_design_can_check(x, counted, caution):
    result = od.Problem(od.Model.glm("x"), {"x": (0, 2)}).verify(od.Design({"x": x}))
    text = " ".join(result.summary().split())
    assert counted in text
    assert caution in text if caution else "cannot detect" not in text


def test_no_test_has_no_power():
    problem = od.Problem(od.Model.glm("x"), {"x": (0, 2)}, {"Intercept": 0, "x": 9})
    assert problem.solve(2).power("x") == problem.verify(od.Design({"x": [1] * 5})).power("x") == 0


def test_among_several_models_a_target_names_its_own():
    line = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (0, 1)}, {"a": 0, "b": 1})
    curve = od.Problem(
        od.Model("a + b*x/(c + x)", factors=["x"]), {"x": (0, 1)}, {"a": 0, "b": 1, "c": 0.3}
    )
    result = od.Problem.maximin({"line": line, "curve": curve}).solve(30)
    assert result.power("line: b") == line.verify(result).power("b") == result.power()["line: b"]
    with pytest.raises(od.OptDesignError, match="as in 'line: b'"):
        result.power("b")


@pytest.mark.parametrize(
    ("aim", "prior", "n"),
    [
        ({"standard_error": 0.5}, None, 0),
        ({"standard_error": 0.49}, None, 1),
        ({"standard_error": 0.34}, {"b": 5}, 0),
        ({"standard_error": 0.33}, {"b": 5}, 1),
        ({"power": 0.8}, None, 0),
    ],
)
def test_no_new_run_is_asked_for_where_the_existing_ones_suffice(aim, prior, n):
    made = od.Design({"x": [-1, 1]}, counts=[2, 2])
    line = od.Model("a + b*x", factors=["x"])
    problem = od.Problem(
        line, {"x": (-1, 1)}, {"a": 0, "b": 9}, existing=made, prior_information=prior
    )
    size = problem.sample_size("b", **aim)
    assert (size.n, size.result is None) == (n, n == 0)
    assert n or size.standard_error == pytest.approx(1 / 3 if prior else 0.5)


def test_a_summary_takes_sigma_and_n():
    line = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, {"a": 4, "b": 1})
    lines = line.solve().summary(sigma=2, n=16).splitlines()
    assert ["b", "1", "0.5", "50"] in [line.split() for line in lines]


def test_an_effect_is_the_change_of_the_mean_between_two_settings():
    result = od.Problem(od.Model.glm("x + z"), {"x": (0, 10), "z": (-1, 1)}).solve(n=12)
    # The slope of x is 5 / 10, and its variance 3² / (12 × 5²).
    expected = f_power(0.5**2 * 12 * 25 / 9, 1, 9)
    assert result.power("x", sigma=3, effect=5) == pytest.approx(expected)
    assert result.power(sigma=3, effect=5)[["x", "z"]].tolist() == pytest.approx([expected] * 2)
    assert result.power("x", sigma=2.5) == pytest.approx(result.power("x", effect=2))
    with pytest.raises(od.OptDesignError, match="no term"):
        result.power("2 * x", effect=5)


def test_there_is_no_power_where_a_variance_cannot_be_estimated():
    enzyme = od.Model("vmax * s / (km + s)", factors=["s"])
    assert od.Problem(enzyme, {"s": (0, 9)}, {"vmax": 9, "km": 1}).solve(2).power("vmax") == 0
    plots = od.Blocks([4, 4], variance_ratio=1, hard_to_change=["a"])
    guess = {"Intercept": 0, "a": 20, "b": 1}
    problem = od.Problem(
        od.Model.glm("a + b"), {"a": (-1, 1), "b": (-1, 1)}, guess, structure=plots
    )
    with pytest.warns(UserWarning, match="no degrees"):
        result = problem.solve()
    assert result.power("a") == 0
    assert result.power("b") == pytest.approx(f_power(8, 1, 5), abs=1e-6)


def test_degrees_of_freedom_are_those_of_the_run_sheet():
    enzyme, guess = od.Model("vmax * s / (km + s)", factors=["s"]), {"vmax": 100, "km": 125}
    made = od.Design({"s": [56, 200]}, counts=[2, 2])
    result = od.Problem(enzyme, {"s": (0, 200)}, guess, existing=made).solve(4)
    assert set(result.design.runs()["s"]) == {56, 200}
    assert "6 residual, 6 for pure error, 0 for lack of fit" in result.summary()
    days = od.Blocks([2, 2, 2], variance_ratio=1)
    assert (
        "(2 between blocks)"
        in od.Problem(enzyme, {"s": (0, 200)}, guess, structure=days).solve().summary()
    )
    far = od.Problem(od.Model.glm("x + I(x^2)"), {"x": (1e6, 1e6 + 1)}).solve(9)
    assert "6 residual, 6 for pure error, 0 for lack of fit" in far.summary()
