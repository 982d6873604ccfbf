"""Best settings, against closed forms and fine grids."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.cli import main

SQUARE = {"a": (-1, 1), "b": (-1, 1)}
RUNS = pd.DataFrame([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)] * 2, columns=["a", "b"])
ERRORS = np.repeat([0.1, -0.1], 9)  # which cancel at each point
GRID = pd.DataFrame(
    np.dstack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2)).reshape(-1, 2), columns=["a", "b"]
)


def fitted(expression, name="y"):
    return od.fit(
        od.Model.glm(f"{name} ~ quad(a, b)"), RUNS.assign(**{name: RUNS.eval(expression) + ERRORS})
    )


HILL, SLOPE = fitted("5 - (a - 0.3)**2 - 2 * (b + 0.4)**2"), fitted("a - b", "cost")


@pytest.mark.parametrize("method", ["cso-ma", "de", "pso-c"])
def test_a_peak_and_its_confirming_run(method):
    best = od.best_settings(SQUARE, [(HILL, "max")], method=method)
    assert best.settings == pytest.approx({"a": 0.3, "b": -0.4}, abs=1e-5)
    expected = HILL.predict(best.settings, "prediction").to_numpy()
    assert best.predictions.loc[["y"]].to_numpy() == pytest.approx(expected)


def test_a_corner_is_reached_exactly():
    assert od.best_settings(SQUARE, [(HILL, "min")]).settings == {"a": -1, "b": 1}


@pytest.mark.parametrize("as_a_goal", [True, False])
def test_a_limit_is_kept_like_a_constraint(as_a_goal):
    region = SQUARE if as_a_goal else od.Region(SQUARE, ["a - b <= 0.1"])
    best = od.best_settings(region, [(HILL, "max"), *[(SLOPE, (None, 0.1))] * as_a_goal])
    # By Lagrange, a − 0.3 = −2 (b + 0.4) on the line a − b = 0.1.
    assert best.settings == pytest.approx({"a": -0.1, "b": -0.2}, abs=1e-3)
    assert best.settings["a"] - best.settings["b"] <= 0.1 + 1e-12


@settings(max_examples=6, deadline=None, derandomize=True)
@given(goal=st.one_of(st.sampled_from(["max", "min"]), st.floats(-1.5, 1.5)), swapped=st.booleans())
def test_no_point_of_a_grid_is_more_desirable(goal, swapped):
    def desirability(points):
        y, cost = points.eval("5 - (a - 0.3)**2 - 2 * (b + 0.4)**2"), points["a"] - points["b"]
        target = {"max": 2, "min": -2}.get(goal, goal)
        own = np.interp(cost, *zip(*sorted({-2: 0, 2: 0, target: 1}.items()), strict=True))
        return np.sqrt(own * ((y + 0.61) / 5.61).clip(0))

    goals = [(HILL, "max"), (SLOPE, goal)]
    best = od.best_settings(SQUARE, goals[:: -1 if swapped else 1])
    found = desirability(pd.DataFrame([best.settings]))[0]
    assert best.desirability == pytest.approx(found)
    assert found >= desirability(GRID).max() - 1e-6


def test_a_blend_with_a_category_and_a_factor_that_does_not_matter():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.vstack([np.eye(3), rng.dirichlet([1] * 3, 17)]), columns=["p", "q", "r"])
    data["lot"] = list("uv") * 10
    data["y"] = data.eval("p + q + 4*p*q") + (data["lot"] == "v") + 1e-8 * rng.normal(size=20)
    fit = od.fit(od.Model.glm("y ~ p * q + lot"), data)
    extents = dict.fromkeys("pqr", (0, 1)) | {"lot": ["u", "v"], "stir": (10, 30)}
    best = od.best_settings(
        od.Region(extents, ["p + q + r == 1", "r >= 0.2"]), [(fit, "max")]
    ).settings
    assert best == {
        "p": pytest.approx(0.4, abs=1e-4),
        "q": pytest.approx(0.4, abs=1e-4),
        "r": pytest.approx(0.2),
        "lot": "v",
        "stir": 20,
    }


def test_levels_are_enumerated_and_several_responses_are_named():
    model = od.Model(["A ~ u*a + v*b", "B ~ v*a"], factors=["a", "b"])
    data = RUNS.assign(A=RUNS.eval("a + 2*b") + ERRORS, B=2 * RUNS["a"] + ERRORS)
    fit, levels = od.fit(model, data, {"u": 1, "v": 1}), {name: [-1, 0, 1] for name in "ab"}
    assert od.best_settings(levels, [(fit, {"A": "max", "B": (None, 1)})]).settings == {
        "a": 0,
        "b": 1,
    }
    with pytest.raises(od.OptDesignError, match="several means"):
        od.best_settings(levels, [(fit, "max")])


def test_settings_far_from_the_data_draw_a_warning():
    with pytest.warns(UserWarning, match="best a, 3, lies far from the data"):
        od.best_settings(SQUARE | {"a": (-1, 3)}, [(SLOPE, "max")])
    diagonal = {"a": [-1, -1, 0, 1, 1], "b": [-1, -0.8, 0, 0.8, 1], "y": [0, -0.2, 0.01, 0.2, 0]}
    with pytest.warns(
        UserWarning, match="far from the data: the fitted y is .* times as uncertain"
    ):
        od.best_settings(SQUARE, [(od.fit(od.Model.glm("a + b"), diagonal), "max")])


@pytest.mark.parametrize(
    ("region", "goals", "cause"),
    [
        (SQUARE, [(HILL, (6, None))], "No settings .* y = 5, and not at least 6"),
        (SQUARE, [(HILL, "best")], "is no goal"),
        (SQUARE, [(HILL, (2, 1))], "is no goal"),
        (SQUARE, [], "list of pairs"),
        ({"a": (-1, 1)}, [(HILL, "max")], "lacks the factor 'b'"),
    ],
)
def test_what_cannot_be_had_is_refused(region, goals, cause):
    with pytest.raises(od.OptDesignError, match=cause):
        od.best_settings(region, goals)


def test_the_command_line_takes_a_limit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = '[model]\nformula = "y ~ x"\n[region]\nx = { interval = [0, 4] }\n'
    (tmp_path / "p.toml").write_text(problem)
    (tmp_path / "d.csv").write_text("x,y,cost\n0,0.9,0.1\n0,1.1,-0.1\n4,5.1,8.1\n4,4.9,7.9\n")
    assert main(["fit", "p.toml", "d.csv", "--maximize", "--limit", "cost=:3"]) == 0
    assert "Best settings: x = 1.5\n" in capsys.readouterr().out
    assert main(["fit", "p.toml", "d.csv", "--maximize", "cost<3"]) == 2
    assert "--limit" in capsys.readouterr().err
