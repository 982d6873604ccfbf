"""Functions of the estimates, starts and bounds of the catalogue, intervals, plots and reports."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit

import optdesign as od

DOSES = np.repeat([0.0, 10, 25, 50, 100], 4)
NOISE = 0.05 * np.tile([1, -1, 0.5, -0.5], 5)
TRIAL = {"dose": DOSES, "response": 0.1 + 0.8 * DOSES / (20 + DOSES) + NOISE}


def test_a_target_dose_has_the_error_of_the_model_that_holds_it_as_a_parameter():
    def curve(dose, e0, emax, target):  # an effect of 0.3 at the target
        return e0 + emax * dose / (target * (emax / 0.3 - 1) + dose)

    values, covariance = curve_fit(curve, *TRIAL.values(), [0, 1, 10])
    fit = od.fit(od.models.emax(), TRIAL)
    table = fit.estimates([od.criteria.TD(0.3), "0.3 * ed50 / (emax - 0.3)", od.criteria.TD(5)])
    reach = stats.t.ppf(0.975, 17) * covariance[2, 2] ** 0.5
    for row in range(2):
        assert table.iloc[row][["low", "high"]].tolist() == pytest.approx(
            values[2] + [-reach, reach], 1e-5
        )
    assert table.loc["TD(5)", ["value", "se", "low"]].isna().all()
    # Half of the effect at the highest dose, 100, is reached at 100 ed50 / (100 + 2 ed50).
    assert fit.estimates({"half": od.criteria.ED(0.5)})["value"]["half"] == pytest.approx(
        2000 / 140, 1e-5
    )


def nonlinear_entries():
    table = od.models.catalogue()
    names = table.loc[table["theta"] != "", "name"]
    names = names[~names.str.endswith("censoring")]  # whose tests have survival times
    return [pytest.param(n, marks=[pytest.mark.slow] * n.endswith("elimination")) for n in names]


@pytest.mark.parametrize("name", nonlinear_entries())
def test_each_model_of_the_catalogue_finds_its_own_start(name):
    problem, rng = od.models.example(name), np.random.default_rng(0)
    model, theta, best = problem.model, problem.theta, problem.solve(prove=False).design.points
    spread = pd.DataFrame({n: rng.uniform(*ends, 30) for n, ends in problem.region.factors.items()})
    data, options = pd.concat([best, best, spread], ignore_index=True), {}
    mean = model.predict(data, theta).to_numpy()
    if model.family == "binomial":
        y, options = np.round(1e6 * mean), {"trials": 10**6}
    else:
        y = np.abs(mean + 1e-7 * np.abs(mean).max() * rng.normal(size=len(mean)))
        y = y * np.sign(mean + 1e-300)
    fit = od.fit(model, data.assign(**{model.responses[0]: y}), **options)
    assert fit.theta == pytest.approx(theta, rel=5e-3, abs=1e-3)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1e4), (1e5, 1e-6)])
def test_the_start_follows_the_units(x_unit, y_unit):
    plain = od.fit(od.models.sigmoid_emax(), TRIAL).theta
    other = od.fit(
        od.models.sigmoid_emax(), {"dose": DOSES * x_unit, "response": TRIAL["response"] * y_unit}
    )
    assert list(other.theta.values()) == pytest.approx(
        np.array([y_unit, y_unit, x_unit, 1]) * list(plain.values()), 1e-4
    )


def test_a_catalogue_model_keeps_to_its_natural_bounds(tmp_path):
    data = {"dose": DOSES, "response": (DOSES / 100) ** 2 + NOISE}  # the free ed50 is negative
    start = {"e0": 0, "emax": -1, "ed50": -200}
    typed = od.Model("response ~ e0 + emax * dose / (ed50 + dose)", factors=["dose"])
    assert od.fit(typed, data, start).theta["ed50"] < 0
    assert od.fit(od.models.emax(), data, start, bounds={"ed50": (None, None)}).theta["ed50"] < 0
    od.models.example("emax").solve().save(tmp_path / "saved.json")
    for model in (od.models.emax(), od.load(tmp_path / "saved.json").problem.model):
        fit = od.fit(model, data)
        assert fit.theta["ed50"] == 150
        assert "At a bound" in fit.summary()
        assert min(fit.box()["ed50"][0], fit.prior()["ed50"].min()) > 0


def test_a_new_count_has_the_quantiles_of_its_distribution():
    data = {"x": np.repeat([0, 1], 5000), "y": np.repeat([4, 20], 5000)}
    found = od.fit(od.Model.glm("x", "poisson"), data).predict({"x": [0, 1]}, "prediction", 0.9)
    assert found[["low", "high"]].to_numpy() == pytest.approx(
        stats.poisson.ppf([0.05, 0.95], [[4], [20]])
    )


@pytest.mark.slow
def test_intervals_in_a_split_plot_cover_as_they_claim():
    rng, block = np.random.default_rng(0), np.repeat(np.arange(8), 3)[1:]
    data = pd.DataFrame({"block": block, "w": block % 2, "s": rng.uniform(size=23)})
    problem = od.Problem(
        od.Model.glm("w + s"), {"w": (0, 1), "s": (0, 1)}, structure=od.Blocks([3] * 8, 1)
    )
    hits = []
    for _ in range(600):
        fit = problem.fit(data.assign(y=rng.normal(0, 2, 8)[block] + rng.normal(size=23)))
        new = fit.predict({"w": 1, "s": 0.5}, "prediction").iloc[0]
        p = fit.anova()["p"]
        hits.append(
            [new["low"] < rng.normal(0, 5**0.5) < new["high"], p["w"] > 0.05, p["s"] > 0.05]
        )
    assert np.mean(hits, 0) == pytest.approx(0.95, abs=0.027)  # three standard errors


ORDINAL = od.Model(["a - b*x", "c - b*x"], factors=["x"], family="cumulative")
X = np.tile([0.0, 1, 2], 8)
FITS = {
    "curve": lambda: od.fit(od.models.emax(), TRIAL),
    "lots": lambda: od.fit(
        od.Model.glm("C(x) + `$lot<b>`"),
        {"x": X, "$lot<b>": list("ab") * 12, "y": np.sin(X + np.arange(24))},
    ),
    "chance": lambda: od.fit(
        od.Model.glm("x", "binomial"), {"x": X, "y": np.arange(24) % 5 < X + 1}
    ),
    "grades": lambda: od.fit(ORDINAL, {"x": X, "y": 1 + np.arange(24) % 7 % 3}),
    "spread": lambda: od.fit(
        od.Model("a + b*x", factors=["x"], sd="s"),
        {"x": X, "y": np.sin(np.arange(24))},
        dict.fromkeys("abs", 1),
    ),
    "times": lambda: od.fit(od.Model.glm("x", "exponential"), {"x": X, "y": 1.0 + np.arange(24)}),
}


@pytest.mark.parametrize("name", FITS)
def test_the_plot_shows_the_prediction_and_the_report_keeps_text_as_text(name, tmp_path):
    fit = FITS[name]()
    ax, factor = fit.plot(), fit.model.factors[0]
    assert ax.get_xlabel() == factor
    if name != "lots":
        x, y = ax.lines[0].get_data()
        assert y == pytest.approx(fit.predict({factor: x}).iloc[:, 0].to_numpy())
    plt.close("all")
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.count("<img") == (2 if name in ("grades", "times") else 3)
    assert "lot<b>" not in page


@pytest.mark.parametrize("sd", [None, "sigma"])
def test_without_a_constant_a_prediction_holds_the_common_shift_of_fixed_blocks(sd):
    data = pd.DataFrame({"x": np.tile([1.0, 2, 4], 3), "block": np.repeat([1, 2, 3], 3)})
    data["y"] = 2 * data["x"] + 5 * data["block"] + np.sin(np.arange(9))
    model = od.Model("b * x", factors=["x"], sd=sd)
    fit = od.fit(model, data, dict.fromkeys(model.parameters, 1), structure=od.Blocks([3]))
    found = fit.predict({"x": data["x"].mean()}, "confidence").iloc[0]
    # At the mean of x that is the mean of all nine runs.
    error = fit.theta["sigma"] * stats.norm.ppf(0.975) if sd else fit.sigma * stats.t.ppf(0.975, 5)
    assert [found["mean"], found["high"]] == pytest.approx(
        data["y"].mean() + np.array([0, error / 3])
    )
    best = od.best_settings({"x": (1, 4)}, [(fit, data["y"].mean())])
    assert best.settings["x"] == pytest.approx(data["x"].mean(), abs=1e-4)


def test_a_modelled_deviation_sets_the_width_for_a_new_run():
    data = {
        "x": np.repeat([1.0, 3], 2000),
        "y": np.repeat([1.0, 3], 2000) * np.tile([0.9, 1.1], 2000),
    }
    fit = od.fit(od.Model("b * x", factors=["x"], sd="cv * mu"), data, {"b": 1, "cv": 0.2})
    found = fit.predict({"x": [1, 3]}, "prediction")
    assert found["high"].tolist() == pytest.approx([1.196, 3 * 1.196], rel=1e-3)


def test_a_whole_plot_term_with_one_degree_of_freedom_for_error_has_its_exact_test():
    rng, plot = np.random.default_rng(3), np.arange(12) // 3
    y = rng.normal(0, 3, 4)[plot] + rng.normal(size=12)
    data = {"block": plot, "a": np.repeat(list("pqrr"), 3), "x": [-1, 0, 1] * 4, "y": y}
    fit = od.fit(od.Model.glm("y ~ a + x"), data, structure=od.Blocks([3] * 4, variance_ratio=1))
    means = y.reshape(4, 3).mean(1)
    exact = stats.f_oneway(means[:1], means[1:2], means[2:])
    assert fit.anova().loc["a", ["F", "p"]].tolist() == pytest.approx(list(exact), rel=1e-3)
