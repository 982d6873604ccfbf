"""A Python function gives the designs of its formula, and a bound that holds for the formula."""

import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od

ORAL = "ka / (ka - ke) / v * (exp(-ke * t) - exp(-ka * t))"
THETA, DAY = {"ka": 2, "ke": 0.2, "v": 3}, {"t": (0, 24)}


def oral(t, ka, ke, v):
    return ka / (ka - ke) / v * (np.exp(-ke * t) - np.exp(-ka * t))


def solve(f, region=DAY, theta=THETA, **options):
    return od.Problem(od.Model.function(f, factors=list(region), **options), region, theta).solve()


def true_efficiency(exact, result):
    return np.exp((exact.solve().loss - exact.loss(result)) / len(exact.model.parameters))


TWINS = {
    "arrays": (oral, ORAL, DAY, THETA, {}),
    "numbers only": (lambda t, ka, ke, v: float(oral(t, ka, ke, v)), ORAL, DAY, THETA, {}),
    "wrong on arrays": (
        lambda t, a, k: a * np.exp(-k * t) * t / np.max([1e-300, np.max(t)]),
        "a * exp(-k * t)", {"t": (1, 9)}, {"a": 1, "k": 0.5}, {},
    ),
    "minimax": (oral, ORAL, DAY, od.Minimax({"ka": (1.5, 3), "ke": (0.1, 0.3), "v": 3}), {}),
    "prior": (oral, ORAL, DAY, od.Bayes({"ka": (1.5, 3), "ke": 0.2, "v": 3}), {}),
    "kink in a parameter": (
        lambda t, a, k, lag: a * (1 - np.exp(-k * np.maximum(t - lag, 0))),
        "a * (1 - exp(-k * pmax(t - lag, 0)))", DAY, {"a": 1, "k": 0.5, "lag": 3}, {},
    ),
    "narrow peak far from 0": (
        lambda x, h, m, s: h * np.exp(-((x - m) ** 2) / s**2),
        "h * exp(-(x - m)^2 / s^2)", {"x": (1900, 2100)}, {"h": 1, "m": 2003, "s": 0.5}, {},
    ),
    "parameter near 0": (
        lambda x, a, b, c: a + b * np.exp(c * x),
        "a + b * exp(c * x)", {"x": (0, 1)}, {"a": 1e-12, "b": 1, "c": 2}, {},
    ),
    "link": (
        lambda x, z, a, b, c: a + b * x + c * z,
        "a + b * x + c * z", {"x": (-3, 3), "z": (0, 1)}, {"a": 0, "b": 1, "c": 1},
        {"family": "binomial", "link": "logit"},
    ),
    "named levels and a constant": (
        lambda x, g, b, c, dose: dose * math.exp(-(b if g == "u" else c) * x),
        'dose * exp(-ifelse(g == "u", b, c) * x)', {"x": (0, 5), "g": ["v", "u"]},
        {"b": 1, "c": 2}, {"constants": {"dose": 5}},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", TWINS)
def test_a_function_and_its_formula_give_one_answer(name):
    f, text, region, theta, options = TWINS[name]
    result = solve(f, region, theta, **options)
    exact = od.Problem(od.Model(text, factors=list(region), **options), region, theta)
    assert result.loss == pytest.approx(exact.solve().loss, abs=1e-6)
    assert 0.9999 < result.certificate.efficiency_bound <= true_efficiency(exact, result) + 1e-9


def test_several_responses_with_a_variance():
    theta, variance = {"a": 1, "b": 0.3}, "0.1 + mu"
    result = solve(
        lambda t, a, b: (np.exp(-a * t), a * t * np.exp(-b * t)),
        theta=theta, responses=["p", "q"], variance=variance,
    )  # fmt: skip
    model = od.Model(["exp(-a * t)", "a * t * exp(-b * t)"], factors=["t"], variance=variance)
    assert result.loss == pytest.approx(od.Problem(model, DAY, theta).solve().loss, abs=1e-6)


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(7, 13), st.floats(1, 4), st.floats(0.1, 0.5))
def test_the_bound_allows_for_a_function_with_few_digits(digits, ka, ke):
    theta = {"ka": ka, "ke": ke, "v": 3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", od.ConvergenceWarning)
        result = solve(lambda t, ka, ke, v: np.round(oral(t, ka, ke, v), digits), theta=theta)
    exact = od.Problem(od.Model(ORAL, factors=["t"]), DAY, theta)
    assert 0.95 < result.certificate.efficiency_bound <= true_efficiency(exact, result)


def test_noise_that_keeps_the_bound_down_is_named():
    with pytest.warns(od.ConvergenceWarning, match="error of the numerical gradient"):
        result = solve(lambda t, ka, ke, v: np.round(oral(t, ka, ke, v), 7))
    assert "differentiated numerically" in " ".join(result.summary().split())


def test_a_jump_beside_the_guess_is_not_taken_for_information():
    """A solver that changes its steps leaves such jumps, whose place depends on the point."""
    result = solve(lambda t, ka, ke, v: oral(t, ka, ke, v) + 1e-4 * (ka * t > 6))
    exact = od.Problem(od.Model(ORAL, factors=["t"]), DAY, THETA)
    assert result.loss == pytest.approx(exact.solve().loss, abs=1e-6)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, a, b: a * math.log(t - b), r"at t = 0 when a = 1, b = 2: .* raised ValueError"),
        (lambda t, a, b: a * np.sqrt(11 * b - t), r"at t = 22\.\d+ when .* returned nan"),
        (lambda t, a, b: None, "returned None and not a number"),
        (lambda t, a, b: (a, b * t), "name several in responses="),
        (lambda t, a, b: a + b * t + np.random.default_rng().random(), "different values"),
        (lambda t, a, b: np.round(a * np.exp(-b * t), 2), "too rough"),
        (lambda t, a, b: a * t, "'b' cannot be estimated"),
        (lambda time, a, b: a, "no argument 't'"),
        ("a + b * t", "takes a Python function"),
    ],
)
def test_a_faulty_function_is_refused_with_the_cause(f, message):
    with pytest.raises(od.OptDesignError, match=message):
        solve(f, theta={"a": 1, "b": 2})


def test_a_failure_outside_the_region_does_no_harm():
    model = od.Model.function(
        lambda x, y, a, b: a * x + b * math.sqrt(1.5 - x - y), factors=["x", "y"]
    )
    region = od.Region({"x": (0, 1), "y": (0, 1)}, constraints=["x + y <= 1"])
    result = od.Problem(model, region, {"a": 1, "b": 1}).solve()
    assert result.loss == pytest.approx(-np.log(1.5 / 4), abs=1e-6)  # at (0, 0) and (1, 0)


def test_it_is_fitted_simulated_pickled_and_reported_but_never_saved(tmp_path):
    model = od.Model.function(oral, factors=["t"])
    problem = od.Problem(model, DAY, THETA)
    result = problem.solve(n=9)
    t = np.arange(1.0, 9)
    data = {"t": t, "y": oral(t, **THETA) + 1e-3 * np.cos(9 * t)}
    start = {"ka": 1.5, "ke": 0.3, "v": 2}
    expected = od.fit(od.Model(ORAL, factors=["t"]), data, start)
    assert od.fit(model, data, start).theta == pytest.approx(expected.theta, rel=1e-6)
    assert od.simulate(problem, result, replicates=10, sigma=0.005).failed == 0
    assert pickle.loads(pickle.dumps(problem)).loss(result) == problem.loss(result)
    result.report(tmp_path / "report.md")
    assert "put the Python function oral" in (tmp_path / "report.md").read_text(encoding="utf-8")
    with pytest.raises(od.OptDesignError, match=r"Cannot save .* the Python function oral"):
        result.save(tmp_path / "result.json")
    assert not (tmp_path / "result.json").exists()
    with pytest.raises(od.OptDesignError, match="no SymPy expressions"):
        _ = model.gradient
