"""The rounded settings of run sheets keep the rules and the efficiency."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od

ENZYME = od.Model("vmax * s / (km + s)", factors=["s"])


def digits(values):
    return max(
        len(f"{value:.11e}".split("e")[0].replace(".", "").strip("-0"))
        for value in np.ravel(values)
    )


def log_det(rows):
    return np.linalg.slogdet(rows.T @ rows)[1] / rows.shape[1]


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(-6, 6), st.floats(-4, 0.5))
def test_a_few_digits_keep_the_efficiency_in_any_units(size, ratio):
    top, km = 2 * 10 ** round(size), 10 ** (size + ratio)
    result = od.Problem(ENZYME, {"s": (0, top)}, {"vmax": 1, "km": km}).solve(4, prove=False)
    s, best = result.design.runs()["s"].to_numpy(), np.repeat([top * km / (top + 2 * km), top], 2)
    found, most = (log_det(np.c_[x / (km + x), km * x / (km + x) ** 2]) for x in (s, best))
    assert np.exp(found - most) >= 0.9999 - 1e-7
    assert digits(s) <= 3
    assert s.max() == top


def test_every_way_to_a_run_sheet_rounds_and_write_does_not(tmp_path):
    problem = od.Problem(ENZYME, {"s": (0, 200)}, {"vmax": 75, "km": 125})
    result = problem.solve(4)
    result.save(tmp_path / "r.json")
    result.design.write_runs(tmp_path / "runs.csv")
    result.design.write(tmp_path / "design.csv")
    again = od.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result))
    for design in (*(r.design for r in again), problem.solve().design.round(4)):
        assert {*design.runs()["s"]} == {56, 200}
    assert {*od.Design.read(tmp_path / "runs.csv").points["s"]} == {56, 200}
    assert od.Design.read(tmp_path / "design.csv").points["s"][0] == pytest.approx(500 / 9)
    assert {*problem.verify(od.Design({"s": [55.5555, 200]})).design.runs()["s"]} == {55.5555, 200}


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("a + b + c == 1", lambda r: abs(r.a + r.b + r.c - 1) < 1e-12),
        ("a^2 + b^2 + c^2 <= 1", lambda r: r.a**2 + r.b**2 + r.c**2 <= 1 + 1e-12),
        ("3*a + 7*b + c < 2", lambda r: 3 * r.a + 7 * r.b + r.c < 2),
    ],
)
def test_rounded_runs_keep_the_constraints(rule, holds):
    region = od.Region(dict.fromkeys("abc", (0, 1)), [rule])
    problem = od.Problem(od.Model.glm("0 + a * b * c"), region)
    result = problem.solve(7, prove=False)
    runs = result.design.runs().drop(columns="run")
    assert holds(runs).all()
    assert digits(runs) <= 6
    assert problem.loss(od.Design(runs)) < result.loss + 7 * 1e-4


def test_rounded_runs_keep_their_spacing():
    problem = od.Problem(ENZYME, {"s": (0, 200)}, {"vmax": 75, "km": 125})
    s = problem.solve(6, spacing={"s": 1.04}).design.runs()["s"]
    assert min(abs(a - b) for a, b in itertools.combinations(s, 2)) >= 1.04 - 1e-9


def test_rounded_runs_keep_a_share_and_a_budget():
    rules = [od.Share("s <= 51.7", at_least=0.5), od.Budget("1 + s / 100", 18.1)]
    problem = od.Problem(ENZYME, {"s": (0, 200)}, {"vmax": 75, "km": 125}, allocation=rules)
    s = problem.solve("auto").design.runs()["s"]
    assert (s <= 51.7).mean() >= 0.5
    assert (1 + s / 100).sum() <= 18.1 + 1e-9


def test_given_covariates_are_not_rounded():
    ages = [31.123456, 44.5, 47.987654, 52.25, 58.111111, 75.3]
    model = od.Model("e * dose / (d + dose) + b * age", factors=["dose", "age"])
    problem = od.Problem(
        model, {"dose": (0, 100)}, {"e": 1, "d": 17, "b": 1}, structure=od.Units({"age": ages})
    )
    runs = problem.solve().design.runs()
    assert runs["age"].tolist() == ages
    assert digits(runs["dose"]) <= 3


def test_a_sample_just_after_a_dose_stays_after_it():
    curve = od.Model.ode(
        {"c": "-k * c"}, {"c": 0}, "c / v", doses=od.Dose("c", 100, every=12, count=2)
    )
    problem = od.Problem(curve, {"t": (0, 24)}, {"k": 0.1, "v": 5})
    result = problem.solve(2)
    t = result.design.runs()["t"]
    assert 0 < t.min() % 12 <= 0.01
    assert problem.loss(od.Design({"t": t})) < result.loss + 2e-4


def test_a_singular_design_keeps_its_digits():
    target = od.criteria.C("vmax * 77.77777 / (km + 77.77777)")
    result = od.Problem(ENZYME, {"s": (0, 200)}, {"vmax": 75, "km": 125}, criterion=target).solve(3)
    assert result.problem.loss(od.Design(result.design.runs()[["s"]])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("formula", "region", "rule", "holds"),
    [
        ("x * I(x > 5)", {"x": (0, 10)}, None, lambda x: (x > 5).sum() == 2),
        ("x * I(x >= 5)", {"x": (0, 10)}, None, lambda x: (x < 5).sum() == 2),
        ("x", od.Region({"x": (0, 10)}, ["x < 5"]), None, lambda x: (x < 5).all()),
        ("x", {"x": (0, 10)}, od.Share("x < 5", at_least=1), lambda x: (x < 5).all()),
        ("x + I(x^2) + I(x^3)", {"x": (1e6, 1e6 + 1)}, None, lambda x: len(set(x)) == 4),
    ],
)
def test_the_settings_keep_their_rules_as_the_report_prints_them(
    formula, region, rule, holds, tmp_path
):
    model = od.Model.glm(formula, coded="^" in formula)
    od.Problem(model, region, allocation=rule or []).solve(4).report(tmp_path / "plan.md")
    table = (tmp_path / "plan.md").read_text("utf-8").split("## What to do")[1].split("##")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("|")]
    assert holds(np.array(rows[2:], dtype=float))


def test_a_printed_design_marks_a_setting_that_is_a_hair_off_a_round_number():
    text = repr(od.Design({"x": [0.1 + 0.2, 5 - 5e-12, 5 + 1e-14]}))
    assert [line.split()[0] for line in text.splitlines()[2:5]] == ["0.3", "5-", "5+"]
    assert "a hair above or below" in text


def test_a_report_on_a_design_of_very_many_points_keeps_the_digits_of_its_settings(
    monkeypatch, tmp_path
):
    monkeypatch.setattr("optdesign.design._MOST_WRITTEN", 0)
    peak = od.Model("exp(-(x - a)^2)", factors=["x"])
    result = od.Problem(peak, {"x": (1e6, 1e6 + 3)}, {"a": 1e6}).solve(n=2)
    result.report(tmp_path / "peak.md")
    assert "| 1000000.71 |" in (tmp_path / "peak.md").read_text()  # a + 1 / sqrt(2)
