import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from tests.known import LINE, MENTEN, QUADRATIC, information, menten_rows, points

SPAN = {"x": (-1, 1)}
THETA = {"a": 75, "b": 125}


def test_a_problem_is_immutable_and_keeps_its_own_copy():
    theta, table = dict(THETA), pd.DataFrame({"x": [10.0, 50, 200]})
    problem = od.Problem(MENTEN, table, theta)
    theta["b"], table.loc[1, "x"] = 1, 1
    problem.theta["b"] = 2
    assert points(problem.solve().design).tolist() == [50, 200]
    with pytest.raises(AttributeError):
        problem.criterion = "A"


def test_problems_and_results_pickle():
    result = od.Problem(
        MENTEN, {"x": (0, 200)}, pd.Series(THETA), criterion=od.criteria.C("b")
    ).solve()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert copy.problem.solve().design == result.design


def test_the_summary_gives_standard_errors_and_correlations_per_run():
    result = od.Problem(MENTEN, {"x": (0, 200)}, THETA).solve()
    expected = np.linalg.inv(
        information(menten_rows(np.array([500 / 9, 200]), 75, 125), [0.5, 0.5])
    )
    errors = np.sqrt(np.diag(expected))
    assert result.covariance().to_numpy() == pytest.approx(expected)
    text = result.summary()
    for part in ("Locally D-optimal", "a*x/(b + x)", "55.5556", "0.999999", "The bound is proved"):
        assert part in text
    assert all(f"{error:.5g}" in text for error in errors)
    assert f"{expected[0, 1] / errors.prod():.2f}" in text


def test_what_a_singular_design_cannot_estimate_has_an_infinite_variance():
    result = od.Problem(QUADRATIC, SPAN, criterion=od.criteria.C("b")).solve()
    assert np.diag(result.covariance()) == pytest.approx([np.inf, 1, np.inf])


def test_the_summary_gives_the_standard_error_of_a_target_and_warns_of_a_singular_design():
    """All runs at x = 1 measure a + b + c with the variance 1."""
    posed = od.Problem(QUADRATIC, SPAN, criterion=od.criteria.C("a + b + c"))
    text = posed.solve(4).summary()
    assert re.search(r"a \+ b \+ c +0\.5\n", text)
    assert "This design is singular" in text


def test_a_fixed_factor_may_be_left_out_of_a_design():
    posed = od.Problem(od.Model("a + b*x*z", factors=["x", "z"]), {"x": (-1, 1), "z": 2})
    assert posed.loss(od.Design({"x": [-1, 1]})) == pytest.approx(-np.log(4))


def test_the_history_ends_at_the_loss():
    result = od.Problem(QUADRATIC, SPAN).solve(4)
    assert result.history["loss"].iloc[-1] == pytest.approx(result.loss)


@pytest.mark.parametrize(
    ("mean", "options", "theta", "message"),
    [
        ("a*x/(b + x)", {}, None, "theta is needed"),
        ("a*x/(km + x)", {}, {"a": 1, "kn": 1}, "Did you mean 'km'"),
        ("a*x/(b + x)", {}, {"a": 1}, "parameter 'b'"),
        ("a*x/(b + x)", {}, {"a": 1, "b": np.nan}, "finite"),
        ("a*x/(b + x)", {}, {"a": 0, "b": 1}, "'b' cannot be estimated when a = 0"),
        ("c + a*b*x", {}, {"a": 1, "b": 2, "c": 3}, "parameters 'a' and 'b' cannot be told apart"),
        ("a/(x - b)", {}, {"a": 1, "b": 0.3}, r"x = 0\.3\b"),
        ("a/(x^2 - b)", {}, {"a": 1, "b": 0.3}, r"x = 0\.5477"),
        ("a + b*log(x)", {}, None, r"x = 0\b"),
        ("a + b*x", {"family": "binomial"}, {"a": 0.5, "b": 1}, r"x = 0\.5"),
    ],
)
def test_bad_problems_name_the_cause(mean, options, theta, message):
    with pytest.raises(od.OptDesignError, match=message) as caught:
        od.Problem(od.Model(mean, factors=["x"], **options), {"x": (0, 1)}, theta)
    assert isinstance(caught.value, ValueError)


def test_a_pole_at_one_point_of_a_square_is_found():
    spike = od.Model("a + b/((x1 - 0.3141)^2 + (x2 - 0.2718)^2)", factors=["x1", "x2"])
    with pytest.raises(od.OptDesignError, match=r"x1 = 0\.314\d*, x2 = 0\.27"):
        od.Problem(spike, {"x1": (0, 1), "x2": (0, 1)}).solve()


def test_a_model_may_be_undefined_outside_its_constraints():
    cap = od.Model("a + b*sqrt(1 - x1^2 - x2^2)", factors=["x1", "x2"])
    disc = od.Region({"x1": (-1, 1), "x2": (-1, 1)}, ["x1^2 + x2^2 <= 1"])
    assert od.Problem(cap, disc).solve().loss == pytest.approx(np.log(4), abs=1e-5)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (od.Design({"x": [0, 2]}), "x = 2 lies outside"),
        (od.Design({"z": [0, 1]}), "'z' in the design is not a factor"),
        (od.Design({"x": ["a", "b"]}), "is a number"),
        ({"x": [0, 1]}, r"od\.Design"),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(ValueError, match=message):
        od.Problem(LINE, SPAN).verify(design)


@pytest.mark.parametrize(
    "options",
    [{"efficiency": 99}, {"seed": -1}, {"time_limit": "1"}, {"n_jobs": 0}, {"progress": "yes"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        od.Problem(LINE, SPAN).solve(**options)


def test_solving_loads_nothing_from_the_edge():
    code = """if True:
        import sys, optdesign as od
        od.Problem(od.Model("a*x", factors=["x"]), {"x": (0, 1)}).solve()
        edge = "matplotlib", "statsmodels", "scipy.stats", "joblib", "optdesign.report.documents"
        print([name for name in edge if name in sys.modules])
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
