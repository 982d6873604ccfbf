import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.criteria import C
from tests.known import (
    LINE,
    LOGISTIC,
    MENTEN,
    QUADRATIC,
    information,
    logistic_rows,
    points,
    powers,
    problem,
)

SPAN = {"x": (-1, 1)}
LEVELS = np.array([-1, -0.7, -0.1, 0.2, 0.6, 0.8, 1.3])
ROWS = powers(LEVELS)
LOSSES = {
    "D": ("D", lambda v: np.linalg.slogdet(v)[1]),
    "A": ("A", lambda v: np.einsum("nii->n", v)),
    "I": ("I", lambda v: np.einsum("ki,nij,kj->nk", ROWS, v, ROWS).mean(1)),
    "c": (C("c"), lambda v: v[:, 2, 2]),
    "E": ("E", lambda v: np.linalg.eigvalsh(v)[:, -1]),
    "G": ("G", lambda v: np.einsum("ki,nij,kj->nk", ROWS, v, ROWS).max(1)),
}


def every_design(size, n, least=3):
    rows = np.array(list(itertools.combinations_with_replacement(range(size), n)))
    return rows[(np.diff(rows, axis=1) > 0).sum(1) + 1 >= least]


@pytest.fixture(params=["enumerated", "searched"])
def _either_way(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr("optdesign.search.exact.search.can_enumerate", lambda *_: False)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("n", [3, 4, 7])
@pytest.mark.parametrize("name", LOSSES)
def test_small_problems_equal_a_full_enumeration(name, n):
    criterion, loss = LOSSES[name]
    best = loss(np.linalg.inv(information(ROWS[every_design(7, n)], np.full(n, 1 / n)))).min()
    assert od.Problem(QUADRATIC, {"x": LEVELS}, criterion=criterion).solve(n).loss == pytest.approx(
        best
    )


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("n", [2, 3, 5])
def test_minimax_equals_a_full_enumeration(n):
    levels, a = np.linspace(-1, 4, 8), np.linspace(0, 2.5, 1001)
    rows = logistic_rows(levels, a, 3)[:, every_design(8, n, least=2)]
    best = (-np.linalg.slogdet(information(rows, np.full(n, 1 / n)))[1]).max(0).min()
    result = od.Problem(LOGISTIC, {"x": levels}, od.Minimax({"a": (0, 2.5), "b": 3})).solve(n)
    assert result.loss == pytest.approx(best, abs=1e-5)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(("cap", "gap"), [(1, 0), (2, 0), (None, 0.25), (2, 0.55)])
def test_restrictions_equal_a_full_enumeration_and_the_bound_knows_them(cap, gap):
    rows = every_design(7, 5)
    steps = np.diff(LEVELS[rows], axis=1)
    most = (rows[:, :, None] == rows[:, None]).sum(-1).max(1)
    rows = rows[(most <= (cap or 1)) & ((steps == 0) | (steps >= gap)).all(1)]
    best = -np.linalg.slogdet(information(ROWS[rows], np.full(5, 0.2)))[1].max()
    posed = od.Problem(QUADRATIC, {"x": LEVELS})
    result = posed.solve(5, max_replicates=cap, spacing={"x": gap})
    assert result.loss == pytest.approx(best)
    assert (
        posed.verify(result).certificate.efficiency_bound
        <= result.certificate.efficiency_bound
        <= 1
    )


def test_spaced_runs_pack_against_both_ends_of_a_line():
    result = od.Problem(LINE, SPAN).solve(6, spacing={"x": 0.15})
    assert points(result.design) == pytest.approx([-1, -0.85, -0.7, 0.7, 0.85, 1])
    assert 0.995 < result.certificate.efficiency_bound <= 1


def test_spaced_runs_move_as_a_block():
    """With two runs 0.4 apart, the middle of a quadratic's design is at ±0.2 by symmetry."""
    result = od.Problem(QUADRATIC, SPAN).solve(6, max_replicates=2, spacing={"x": 0.4})
    assert result.design.counts.tolist() == [2, 2, 2]
    spread = od.Problem(QUADRATIC, SPAN).solve(6, spacing={"x": 0.1})
    assert points(spread.design) == pytest.approx([-1, -0.9, -0.05, 0.05, 0.9, 1], abs=1e-4)


def test_max_replicates_holds_on_an_interval():
    result = od.Problem(LINE, SPAN).solve(8, max_replicates=2)
    assert result.design.counts.tolist() == [2, 2, 2, 2]
    assert "distinct" in result.summary()


def test_spacing_in_two_factors_and_from_existing_runs():
    plane = od.Model.glm("x1 + x2")
    made = od.Design({"x1": [1], "x2": [1]})
    posed = od.Problem(plane, {"x1": (-1, 1), "x2": (-1, 1)}, existing=made)
    x = np.vstack([posed.solve(8, spacing={"x1": 0.5, "x2": 0.5}).design.points, [1, 1]])
    assert (np.abs(x[:, None] - x).max(-1) + np.eye(9)).min() >= 0.5 - 1e-9


def test_existing_runs_are_completed():
    posed = od.Problem(QUADRATIC, SPAN, existing=od.Design({"x": [-1, 0]}, counts=[3, 2]))
    result = posed.solve(4)
    assert (points(result.design).round(6).tolist(), result.design.counts.tolist()) == (
        [0, 1],
        [1, 3],
    )
    assert result.loss == pytest.approx(np.log(27 / 4))
    assert result.certificate.efficiency_bound >= 0.9999
    assert posed.solve(1).design.points["x"].tolist() == [1]
    with pytest.raises(ValueError, match=r"solve\(n="):
        posed.solve()


def test_fewer_runs_than_the_approximate_support():
    posed = problem("logistic-minimax")
    result = posed.solve(2)
    a, half = np.linspace(0, 2.5, 501), np.linspace(0.5, 2, 1501)
    rows = logistic_rows(1.25 + half[:, None, None] * np.array([-1, 1]), a, 3)
    assert result.loss <= (-np.linalg.slogdet(information(rows, [0.5, 0.5]))[1]).max(1).min() + 1e-4


def test_a_singular_exact_design_estimates_its_target():
    posed = problem("compartment-c-auc")
    result = posed.solve(2)
    assert np.isfinite(result.loss)
    with pytest.raises(ValueError, match="smallest n that works is 2"):
        posed.solve(1)


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(3, 100_000), st.sampled_from("DAEI"))
def test_the_search_is_never_worse_than_rounding_or_better_than_the_optimum(n, criterion):
    posed = od.Problem(
        od.models.emax(), {"dose": (0, 150)}, {"e0": 0, "emax": 1, "ed50": 25}, criterion=criterion
    )
    best, exact = posed.solve(), posed.solve(n)
    assert exact.design.counts.sum() == n
    assert best.loss * (1 - 1e-6) <= exact.loss <= posed.loss(best.design.round(n)) * (1 + 1e-8)


@pytest.mark.parametrize("extent", [od.Levels([-1, 1]), (-1, 1)])
def test_twelve_runs_in_eleven_factors_are_orthogonal_as_plackett_and_burmans(extent):
    names = [f"x{i}" for i in range(11)]
    posed = od.Problem(od.Model.glm(" + ".join(names)), dict.fromkeys(names, extent))
    assert posed.solve(12).loss == pytest.approx(0, abs=1e-9)


def test_each_of_many_candidates_is_used_once():
    x = np.random.default_rng(0).normal(size=30_000)
    design = od.Problem(LINE, pd.DataFrame({"x": x})).solve(40, max_replicates=1).design
    order = np.sort(x)
    best = max(np.var(np.r_[order[:k], order[len(x) - 40 + k :]]) for k in range(41))
    assert np.var(points(design)) == pytest.approx(best)


@pytest.mark.parametrize("kind", [od.Regret, od.Bayes, lambda box: od.Hurwicz(box, 0.5)])
def test_two_runs_match_a_two_point_optimum_under_each_uncertainty(kind):
    posed = od.Problem(MENTEN, {"x": (0, 200)}, kind({"a": (50, 100), "b": (100, 150)}))
    assert posed.solve(2).loss == pytest.approx(posed.solve().loss, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 2}, "smallest n that works is 3"),
        ({"n": 0}, "smallest n that works is 3"),
        ({"n": -4}, "smallest n that works is 3"),
        ({"n": 4.5}, "smallest that works is 3; try n=5"),
        ({"n": "6"}, "whole number"),
        ({"n": True}, "whole number"),
        ({"n": float("nan")}, "whole number"),
        ({"n": 6, "spacing": {"x": 0.5}}, "largest n that works is 5"),
        ({"n": 10**6, "spacing": {"x": 0.5}}, "largest n that works is 5"),
        ({"n": 2, "spacing": {"x": 1.5}}, "No number of runs"),
        ({"n": 6, "spacing": {"xx": 0.5}}, "Did you mean 'x'"),
        ({"n": 6, "spacing": {"x": -1}}, "positive"),
        ({"n": 6, "max_replicates": 0}, "at least 1"),
        ({"spacing": {"x": 0.5}}, "Give n"),
    ],
)
def test_impossible_sizes_are_refused(options, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(QUADRATIC, SPAN).solve(**options)
