"""Shares that count the existing runs too."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.errors import InputError
from optdesign.search.context import SearchContext
from optdesign.solve.compiled import compiled_of
from tests.allocation.budget_oracle import (
    EXISTING,
    LEVELS,
    MADE,
    MODEL,
    REGION,
    design_of,
    log_loss,
    runs_of,
)

GUESS, LINE = {"a": 2, "b": 1}, od.Model("a + b*x", factors=["x"])
THIRD = od.Share("x == 2", at_least=1 / 3, of="all")


def pose(*rules, existing=EXISTING):
    return od.Problem(MODEL, REGION, GUESS, existing=existing, allocation=rules)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    n=st.integers(2, 6),
    level=st.integers(0, 4),
    kind=st.sampled_from(["at_least", "at_most", "exactly"]),
    limit=st.sampled_from([0.25, 0.3, 0.5]),
)
def test_a_second_stage_matches_an_enumeration(n, level, kind, limit):
    every = np.array(list(itertools.product(range(n + 1), repeat=5)))
    every = every[every.sum(1) == n]
    excess = (every + MADE)[:, level] / (n + 4) - limit
    wrong = {"at_least": -excess, "at_most": excess, "exactly": abs(excess)}[kind] > 1e-9
    problem = pose(od.Share(f"x == {LEVELS[level]}", of="all", **{kind: limit}))
    if wrong.any():
        with pytest.raises(InputError, match="all the runs"):
            problem.verify(design_of(every[wrong][0]))
    if wrong.all():
        with pytest.raises(InputError, match=f"No design of {n} .*all the runs"):
            problem.solve(n)
        return
    kept, losses = every[~wrong], log_loss("D", every[~wrong] + MADE)
    found = runs_of(result := problem.solve(n)).round()
    assert (kept == found).all(1).any()
    assert log_loss("D", found + MADE) == pytest.approx(losses.min())
    assert result.certificate.exact_bound == 1
    poor = problem.verify(design_of(kept[losses.argmax()])).certificate
    assert poor.efficiency_bound <= np.exp(losses.min() - losses.max()) + 1e-9


def test_without_existing_runs_all_the_runs_are_new():
    rules = THIRD, od.Share("x == 2", at_least=1 / 3)
    ours, usual = (pose(rule, existing=None).solve(6) for rule in rules)
    assert runs_of(ours) == pytest.approx(runs_of(usual))


def test_a_solver_has_the_limits_of_its_own_number_of_runs():
    allocation = compiled_of(pose(THIRD)).solver(SearchContext(), 5).restrictions.allocation
    assert (allocation.low, allocation.high) == ([3 / 5], [1])
    x = np.array([[2.0], [5.0]])
    assert allocation.breach(x, np.array([0.6, 0.4]), 1e-9) is None
    assert "has 22.2222%" in allocation.breach(x, np.array([2, 3]), 1e-9)


def test_rounding_and_sample_sizes_keep_the_share():
    problem = pose(THIRD)
    design = problem.solve(8).design
    for n in (5, 6, 11, 20):
        assert 3 * design.round(n).runs()["x"].eq(2).sum() >= n + 4
    # The existing runs are precise enough by themselves, but have none at x = 2.
    assert problem.sample_size("b", standard_error=100).n == 2


def test_new_runs_stop_where_a_share_of_all_is_used_up():
    """At most 10% of the new runs lie at 0, and half of all: (8 + 0.1 n) / (8 + n) ≥ 0.5."""
    rules = [od.Share("x == 0", at_least=0.5, of="all"), od.Share("x == 0", at_most=0.1)]
    existing = od.Design({"x": [0]}, counts=[8])
    problem = od.Problem(
        LINE,
        {"x": od.Levels([0, 1])},
        existing=existing,
        allocation=[*rules, od.Budget("1 + x", 100)],
    )
    for result in (problem.solve(), problem.solve("auto")):
        assert result.n == pytest.approx(10)
        assert result.loss == pytest.approx(-np.log(81))
        assert result.certificate.efficiency_bound > 0.9999


@pytest.mark.slow
def test_a_budget_makes_up_a_share_at_the_cheap_end_of_an_interval():
    """Half of all the runs takes 10 new ones at x ≥ 0.5, which cost at least 15."""

    def posed(total):
        rules = [od.Share("x >= 0.5", at_least=0.5, of="all"), od.Budget("3 - 1.5*x", total)]
        made = od.Design({"x": [0]}, counts=[10])
        return od.Problem(LINE, {"x": (0, 1)}, existing=made, allocation=rules)

    result = posed(15.3).solve()
    assert result.loss == pytest.approx(-np.log(10 * 10.2), abs=1e-5)
    assert result.certificate.efficiency_bound > 0.9999
    with pytest.raises(InputError, match=r"together: at least 50%.*budget of 14.*0 in 10 have"):
        posed(14)


def test_impossible_shares_are_refused_with_their_cause():
    with pytest.raises(InputError, match=r"of 2 new runs.*number of runs.*3 in 4 have x == 3"):
        pose(od.Share("x == 3", at_most=0.25, of="all")).solve(2)
    with pytest.raises(InputError, match=r"in this region.*3 in 4 have x == 3"):
        pose(od.Share("x == 3", exactly=0, of="all"))
    with pytest.raises(InputError, match="of='all'"):
        od.Share("x == 3", at_most=0.5, of="existing")


def test_files_and_reports_name_all_and_leave_the_default_out(tmp_path):
    result = pose(THIRD, od.Share("x == 5", at_most=0.9, of="new")).solve(5)
    result.save(path := tmp_path / "saved.json")
    assert path.read_text().count('"of"') == 1
    assert od.load(path).problem.allocation == result.problem.allocation
    assert "of all the runs, existing and new," in " ".join(str(result.summary()).split())


@pytest.mark.slow
def test_efficiency_by_n_rounds_within_the_share():
    table = pose(THIRD).efficiency_by_n([1, 8]).table
    assert table.loc[1].isna().all()
    assert 0 < table.loc[8, "rounding"] <= table.loc[8, "exact"] + 1e-9


@pytest.mark.slow
def test_the_script_of_a_report_names_all(tmp_path):
    pose(THIRD, od.Share("x == 5", at_most=0.9)).solve(5).report(path := tmp_path / "report.md")
    assert path.read_text().count("of=") == 1
