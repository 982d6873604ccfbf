"""Every kind of exact design gets the same search, with the extension or without it."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import polynomial, rows_of
from optdesign.search.exact.constructions import two_level

TWO = od.Levels([-1, 1])


@pytest.fixture(params=["compiled", "NumPy"])
def _either_path(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr("optdesign.search.exchange.compiled.Chain", None)


def words(x, length):
    """The generalised count of the words of one length in a design of two levels."""
    sets = itertools.combinations(range(x.shape[1]), length)
    return sum(x[:, some].prod(1).mean() ** 2 for some in map(list, sets))


@pytest.mark.usefixtures("_either_path")
def test_a_blend_that_is_hard_to_change_goes_to_the_pure_blends():
    region = od.Region({**dict.fromkeys("abc", (0, 1)), "T": (-1, 1)}, ["a + b + c == 1"])
    batches = od.Blocks([2] * 6, variance_ratio=1, hard_to_change=["a", "b", "c"])
    found = od.Problem(od.Model.glm("a + b + c + T - 1"), region, structure=batches).solve()
    # Each blend has 4 of the 12 runs at a third of the precision, and T has all of it.
    assert found.loss == pytest.approx(3 * np.log(9))
    assert (found.design.runs().groupby("block")[["a", "b", "c"]].nunique() == 1).all(axis=None)


@pytest.mark.usefixtures("_either_path")
def test_seven_treatments_in_blocks_of_three_form_a_balanced_design():
    problem = od.Problem(od.Model.glm("t"), {"t": list("abcdefg")}, structure=od.Blocks([3] * 7))
    runs = problem.solve().design.runs()
    incidence = pd.crosstab(runs["t"], runs["block"]).to_numpy()
    np.testing.assert_array_equal(incidence @ incidence.T, 2 * np.eye(7) + 1)


@pytest.mark.usefixtures("_either_path")
def test_a_budget_is_spent_as_an_enumeration_would():
    levels, model = np.arange(5.0), od.Model.glm("x + I(x^2)")
    problem = od.Problem(model, {"x": od.Levels(levels)}, allocation=od.Budget("2 + x", 31))
    counts = np.array(list(itertools.product(range(8), repeat=5)))
    counts, f = counts[counts @ (2 + levels) <= 31], levels[:, None] ** np.arange(3)
    best = np.linalg.det(np.einsum("dm,mi,mj->dij", counts, f, f)).max()
    assert problem.solve("auto", prove=False).loss == pytest.approx(-np.log(best))


@pytest.mark.parametrize("share", [{"at_most": 0.99}, {"at_least": 0.5}, {"exactly": 0.5}])
def test_a_share_that_an_orthogonal_screen_keeps_costs_nothing(share):
    plain = polynomial(19, "main", TWO)
    problem = od.Problem(plain.model, plain.region, allocation=od.Share("x1 > 0", **share))
    x = rows_of(problem.solve(20).design)
    np.testing.assert_array_equal(x.T @ x, 20 * np.eye(19))


@pytest.mark.parametrize("structure", [None, od.Blocks([5] * 5, 1, ["x1"])])
def test_a_seed_gives_one_design_on_any_number_of_cores(structure):
    plain = polynomial(5, "quadratic", od.Levels([-1, 0, 1]))
    problem = od.Problem(plain.model, plain.region, structure=structure)
    one, two = (problem.solve(25, seed=3, n_jobs=jobs, prove=False) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.design.to_frame(), two.design.to_frame())


@pytest.mark.parametrize("method", ["cso", "pso-s", "de"])
def test_a_named_swarm_can_drive_the_exchange(method):
    result = polynomial(3, "quadratic", od.Levels([-1, 0, 1])).solve(14, method=method)
    assert result.loss == pytest.approx(7.699316)  # proved best, in test_exact_bounds.py
    assert "swarm" in set(result.history["stage"])


@pytest.mark.parametrize(
    ("factors", "n", "three", "four"),
    [(4, 8, 0, 1), (5, 16, 0, 0), (6, 16, 0, 3), (7, 16, 0, 7), (8, 16, 0, 14), (9, 32, 0, 6)],
)
def test_a_screen_has_the_least_aberration(factors, n, three, four):
    """The counts are those of Chen, Sun and Wu, Int. Statist. Review 61, 131-145, 1993."""
    x = rows_of(polynomial(factors, "main", TWO).solve(n).design)
    assert (words(x, 3), words(x, 4)) <= (three, four)


@pytest.mark.parametrize(
    ("factors", "n", "three", "four"),
    [(9, 16, 4, 14), (12, 16, 16, 39), (7, 32, 0, 1), (10, 32, 0, 10), (12, 32, 0, 38)],
)
def test_the_regular_fractions_match_that_catalogue(factors, n, three, four):
    x = 2 * list(two_level(factors, n, n))[-1] - 1
    assert (len(x), words(x, 3), words(x, 4)) == (n, three, four)


def test_a_screen_of_24_runs_is_folded_over():
    assert words(rows_of(polynomial(10, "main", (-1, 1)).solve(24).design), 3) == 0


def test_the_summary_names_the_terms_that_are_fully_aliased():
    problem = polynomial(3, "main", TWO)
    assert "aliased" not in problem.solve(8).summary()
    half = " ".join(problem.solve(4).summary().split())
    assert "x1 = x2:x3; x2 = x1:x3; x3 = x1:x2" in half
    assert "aliased" not in polynomial(11, "main", TWO).solve(12).summary()  # only partly so


def test_many_correlated_runs_each_get_their_own_time():
    model = od.Model("a*x/(b + x)", factors=["x"])
    problem = od.Problem(model, {"x": (0, 50)}, {"a": 1, "b": 5}, structure=od.Correlated("x", 1))
    with pytest.warns(od.ConvergenceWarning):
        result = problem.solve(300, time_limit=0)
    assert result.design.runs()["x"].nunique() == 300


def test_single_runs_on_a_long_table_go_to_its_ends():
    values = np.random.default_rng(0).normal(size=30_000)
    problem = od.Problem(od.Model.glm("x"), pd.DataFrame({"x": values}))
    result, values = problem.solve(200, max_replicates=1), np.sort(values)
    best = max(np.var(np.r_[values[:low], values[low - 200 :]]) for low in range(1, 200))
    assert result.design.counts.max() == 1
    assert result.loss == pytest.approx(-np.log(best))
    assert result.certificate.efficiency_bound > 0.999


def test_many_disjoint_shares_are_all_kept():
    rules = [od.Share(f"x >= {i} and x < {i + 1}", at_least=0.05) for i in range(14)]
    model = od.Model("a*x/(b + x)", factors=["x"])
    found = od.Problem(model, {"x": (0, 14)}, {"a": 1, "b": 5}, allocation=rules).solve(20)
    assert set(np.floor(found.design.runs()["x"])) >= set(range(14))
