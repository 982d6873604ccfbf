"""Shares, caps, budgets and efficiency constraints, against enumerations and closed forms."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.errors import InputError

LINE, QUADRATIC = od.Model.glm("x"), od.Model.glm("x + I(x^2)")
GRIDS = st.sets(st.integers(0, 6), min_size=4, max_size=5).map(sorted).map(np.array)


def log_losses(levels, amounts, criterion):
    """On the scale where a difference is the logarithm of an efficiency."""
    rows = levels[:, None] ** np.arange(3.0)
    values = np.linalg.eigvalsh(np.einsum("...i,ij,ik->...jk", amounts, rows, rows)).clip(1e-14)
    return -np.log(values).mean(-1) if criterion == "D" else np.log((1 / values).sum(-1))


def on(levels, design, amounts):
    placed = (design.points["x"].to_numpy() == levels[:, None]) @ amounts
    assert placed.sum() == pytest.approx(amounts.sum())
    return placed


def check(result, found, best):
    assert found == pytest.approx(best, abs=1e-9)
    assert result.certificate.efficiency_bound <= np.exp(best - found) + 1e-9


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    levels=GRIDS,
    n=st.integers(5, 9),
    least=st.sampled_from([0.1, 0.25, 0.4, 0.5]),
    most=st.sampled_from([0.2, 0.3, 0.6]),
    cap=st.sampled_from([0.3, 0.4, 1]),
    criterion=st.sampled_from("DA"),
)
def test_shares_and_caps_match_an_enumeration(levels, n, least, most, cap, criterion):
    def kept(w, slack=1e-12):
        low = w[..., :2].sum(-1) >= least - slack
        return low & (w[..., -1] <= most + slack) & (w.max(-1) <= cap + slack)

    rules = [
        od.Share(f"x <= {levels[1]}", at_least=least),
        od.Share(f"x == {levels[-1]}", at_most=most),
        od.Cap(cap),
    ]
    problem = od.Problem(QUADRATIC, {"x": od.Levels(levels)}, criterion=criterion, allocation=rules)
    counts = np.array(list(itertools.product(range(n + 1), repeat=len(levels))))
    every = counts[counts.sum(1) == n] / n
    every = every[kept(every)]
    if not len(every):
        with pytest.raises(InputError):
            problem.solve(n)
        return
    best = log_losses(levels, every, criterion).min()
    result, ideal = problem.solve(n), problem.solve()
    found, weights = (on(levels, r.design, r.design.weights) for r in (result, ideal))
    assert kept(found)
    assert kept(weights, slack=1e-9)
    check(result, log_losses(levels, found, criterion), best)
    assert ideal.certificate.efficiency_bound > 0.9999
    assert log_losses(levels, weights, criterion) <= best + 1e-6
    if (every[:, weights == 0] == 0).all(1).any():  # some exact design has no other points
        rounded = ideal.design.round(n)
        assert kept(on(levels, rounded, rounded.weights))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    levels=GRIDS,
    total=st.integers(30, 44),
    runs=st.sampled_from([4, 6, 20]),
    criterion=st.sampled_from("DA"),
)
@pytest.mark.slow
def test_budgets_match_an_enumeration(levels, total, runs, criterion):
    def kept(counts):
        return (counts @ (4 + levels) <= total) & (counts.sum(-1) <= runs)

    rules = [od.Budget("4 + x", total), od.Budget(1, runs)]
    problem = od.Problem(QUADRATIC, {"x": od.Levels(levels)}, criterion=criterion, allocation=rules)
    result = problem.solve(n="auto")
    found = on(levels, result.design, result.design.counts)
    assert kept(found)
    every = np.array(list(itertools.product(*map(range, total // (4 + levels) + 1))))
    best = log_losses(levels, every[kept(every)], criterion).min()
    check(result, log_losses(levels, found, criterion), best)


@pytest.mark.parametrize("condition", ["x == 0", "x in [0]", "abs(x) <= 0.0"])
def test_a_share_at_one_point_of_an_interval(condition):
    problem = od.Problem(LINE, {"x": (-1, 1)}, allocation=od.Share(condition, at_least=0.2))
    result = problem.solve()
    assert result.loss == pytest.approx(-np.log(0.8))
    assert result.certificate.efficiency_bound > 0.9999
    assert problem.solve(n=10).design.runs()["x"].eq(0).sum() == 2


def test_a_share_of_part_of_an_interval_sits_on_its_edge():
    result = od.Problem(LINE, {"x": (-1, 1)}, allocation=od.Share("x > 0.5", at_most=0.1)).solve()
    x, w = result.design.points["x"].to_numpy(), result.design.weights
    assert w[x > 0.5].sum() <= 0.1 + 1e-9
    share = np.linspace(0, 0.9, 90_001)  # at -1, with 0.1 at 1 and the rest at 0.5
    variance = share + 0.1 + (0.9 - share) / 4 - (0.1 - share + (0.9 - share) / 2) ** 2
    assert result.loss == pytest.approx(-np.log(variance.max()), abs=1e-6)


def test_a_cap_picks_the_outer_rows_of_a_table():
    x = np.linspace(-1, 1, 201)
    result = od.Problem(LINE, pd.DataFrame({"x": x}), allocation=od.Cap(1 / 20)).solve(n=20)
    assert sorted(result.design.points["x"]) == pytest.approx([*x[:10], *x[-10:]])


def test_an_efficiency_constraint_binds_where_the_closed_form_says():
    # With w at each end, the square's variance is 1 / (2w(1 - 2w)) and det M is 4w²(1 - 2w).
    criterion = od.criteria.Constrained(od.criteria.C([0, 0, 1]), [("D", 0.99)])
    result = od.Problem(QUADRATIC, {"x": (-1, 1)}, criterion=criterion).solve()
    w = np.sort(np.roots([-8, 4, 0, -(0.99**3) * 4 / 27]))[1]
    assert result.loss == pytest.approx(1 / (2 * w * (1 - 2 * w)), rel=1e-5)
    assert od.Problem(QUADRATIC, {"x": (-1, 1)}).loss(result.design) <= np.log(27 / 4 / 0.99**3)


def test_a_conflict_names_only_the_rules_that_cause_it():
    rules = [
        od.Share("x == 0", at_least=0.6),
        od.Share("x == 2", at_most=0.9),
        od.Share("x == 1", at_least=0.6),
    ]
    with pytest.raises(InputError, match=r"x == 0.*x == 1") as caught:
        od.Problem(LINE, {"x": [0, 1, 2]}, allocation=rules).solve()
    assert "x == 2" not in str(caught.value)


def test_a_cost_must_be_positive():
    with pytest.raises(InputError, match="more than 0"):
        od.Problem(LINE, {"x": [0, 1, 2]}, allocation=od.Budget("x", 10)).solve()


def test_an_allocation_is_saved_with_its_rules(tmp_path):
    rule = od.Share("x == 1", at_least=0.25)
    od.Problem(LINE, {"x": [0, 1, 2]}, allocation=rule).solve().save(tmp_path / "trial.json")
    loaded = od.load(tmp_path / "trial.json")
    assert loaded.problem.solve(n=8).design.counts.tolist() == [3, 2, 3]
    assert loaded.design.round(9).runs()["x"].eq(1).sum() == 3


def test_a_quarter_on_placebo_reaches_the_optimum_of_a_convex_program():
    model = od.Model("plogis(a + b*dose)", factors=["dose"], family="binomial")
    doses, rule = [0, 10, 25, 50, 75, 100, 150], od.Share("dose == 0", at_least=0.25)
    result = od.Problem(model, {"dose": doses}, {"a": -3, "b": 0.05}, allocation=[rule]).solve()
    assert result.loss == pytest.approx(-2.8042862, abs=1e-5)
    assert result.certificate.efficiency_bound > 0.9999


def test_the_budget_of_the_manual_of_od_rc():
    """That of the R package OptimalDesign, with replicates and fractions of runs."""
    model, levels = od.Model.glm("a*b + I(a^2) + I(b^2)"), list(range(11))
    budget = od.Budget("5 + a + 2*b", 1000)
    result = od.Problem(model, {"a": levels, "b": levels}, allocation=[budget]).solve()
    assert result.loss == pytest.approx(-46.1274844, abs=1e-5)


def test_points_whose_hashes_collide_keep_their_own_caps(monkeypatch):
    from optdesign.allocation import caps

    keys = caps._keys
    monkeypatch.setattr(caps, "_keys", lambda x, salt: keys(x, salt) * np.uint64(salt > 0))
    problem = od.Problem(od.Model.glm("x"), {"x": [-2, -1, 0, 1, 2]}, allocation=[od.Cap(0.25)])
    assert problem.solve().design.points["x"].tolist() == [-2, -1, 1, 2]


@pytest.mark.parametrize(
    ("cost", "cheap"),
    [
        ("ifelse(x == 0.7, 1, 10)", 0.7),
        ("1 + 9*(abs(x - 0.7) > 0.0001)", 0.7001),
        ("10 - 9*exp(-((x - 0.7)/0.0001)^2)", 0.7),
    ],
)
def test_a_budget_finds_one_cheap_setting(cost, cheap):
    """One slope is best estimated where x² over the cost is highest."""
    model = od.Model("b*x", factors=["x"])
    result = od.Problem(model, {"x": (0, 1)}, allocation=[od.Budget(cost, 100)]).solve()
    assert result.loss == pytest.approx(-np.log(100 * cheap**2), abs=1e-5)


def test_a_cost_of_zero_at_one_point_is_refused():
    budget = od.Budget("ifelse(x == 0.3, 0, 1)", 10)
    with pytest.raises(InputError, match=r"is 0 at x = 0\.3"):
        od.Problem(od.Model.glm("x"), {"x": (0, 1)}, allocation=[budget])


def test_rounding_within_the_rules_keeps_every_point():
    model = od.Model("e0 + em*x/(ed + x)", factors=["x"])
    theta, rule = {"e0": 0, "em": 1, "ed": 25}, od.Share("x == 0", at_least=0.8)
    problem = od.Problem(
        model, {"x": [0, 10, 25, 50, 100]}, theta, criterion="A", allocation=[rule]
    )
    assert problem.solve().design.round(11).counts.tolist() == [9, 1, 1]


def test_rules_that_leave_too_few_points_are_refused():
    rule = od.Share("x == 0", at_most=0)
    with pytest.raises(InputError, match="keeps these rules can estimate"):
        od.Problem(od.Model.glm("x + I(x^2)"), {"x": [-1, 0, 1]}, allocation=[rule]).solve()


def test_an_exact_design_is_rounded_to_another_size_within_the_rules():
    problem = od.Problem(LINE, {"x": [-1, 0, 1]}, allocation=od.Share("x == 0", at_least=0.2))
    for exact in (problem.solve(n=10).design, problem.solve().design.round(10)):
        assert exact.counts.tolist() == [4, 2, 4]
        assert exact.round(6).counts.tolist() == [2, 2, 2]  # a fifth of 6 runs takes 2


def test_a_share_whose_condition_is_undefined_on_a_stretch_is_refused():
    with pytest.raises(InputError, match="undefined at x = -"):
        od.Problem(LINE, {"x": (-3, 1)}, allocation=od.Share("sqrt(x) > 0.5", at_least=0.2))


@pytest.mark.parametrize("condition", ["x > 0 and sqrt(x) > 0.5", "x^2 / x > 0.25"])
def test_a_share_may_be_guarded_or_undefined_at_one_point(condition):
    problem = od.Problem(LINE, {"x": (-1, 1)}, allocation=od.Share(condition, at_least=0.7))
    assert problem.solve().loss == pytest.approx(-np.log(4 * 0.3 * 0.7))
    # Halving the distance between the two points halves the efficiency.
    half = problem.verify(od.Design({"x": [0, 1]}, [0.3, 0.7]))
    assert 0.499 < half.certificate.efficiency_bound <= 0.5


def test_a_guarded_jump_in_a_cost_leaves_out_no_part_of_the_region():
    budget = od.Budget("1 + ifelse(x > 0, 1 * (sqrt(x) > 0.5), 0)", 10)
    problem = od.Problem(QUADRATIC, {"x": (-3, 1)}, allocation=budget)
    # A third of the budget goes to each of -3, -1 and 1, whose Vandermonde determinant is 16.
    best = -np.log((10 / 3) ** 3 / 2 * 16**2)
    for result in problem.solve(), problem.verify(od.Design({"x": [-3, -0.9, 1]}, [2, 2, 1])):
        assert 0.9 < result.certificate.efficiency_bound <= np.exp((best - result.loss) / 3)


def test_a_share_may_be_a_fraction():
    assert od.Share("x > 0", at_least=Fraction(1, 4)).limits == (0.25, 1)


@pytest.mark.parametrize("region", [(0, 10), [0, 2, 5, 7, 10]])
@pytest.mark.parametrize(
    "rule",
    [od.Share("x <= 5", at_least=1), od.Share("x > 5", at_most=0), od.Share("x <= 5", exactly=1)],
)
def test_a_rule_that_bars_a_part_of_the_region_is_certified(rule, region):
    problem = od.Problem(od.Model.glm("x"), {"x": region}, allocation=rule)
    result = problem.solve()
    assert result.converged
    assert result.loss == pytest.approx(-np.log(2.5**2))  # half of the runs at 0, and half at 5
    # With a quarter of them at 5 the determinant is 3/4 as large.
    bound = problem.verify(od.Design({"x": [0, 5]}, [0.75, 0.25])).certificate.efficiency_bound
    assert 0.99 * 0.75**0.5 < bound <= 0.75**0.5


@pytest.mark.parametrize("dear", ["a", "d"])
def test_a_dear_level_gets_runs_although_each_of_its_points_earns_a_fraction_of_one(dear):
    sizes = {"x1": 4, "x2": 2, "x3": 7, "x4": 8}
    region = {name: od.Levels(list("abcdefgh"[:size])) for name, size in sizes.items()}
    budget = od.Budget(f"ifelse(x1 == '{dear}', 3, 1)", 180)
    model = od.Model.glm("x1 + x2 + x3 + x4 + x1:x2")
    runs = od.Problem(model, region, allocation=[budget]).solve("auto").design.runs()
    assert np.where(runs["x1"] == dear, 3, 1).sum() <= 180
    # With the other factors balanced, det M is proportional to (few × many³)² × (all runs)¹³.
    few = np.arange(1, 60)
    many = (180 - 3 * few) / 3
    best = few[np.argmax(2 * np.log(few * many**3) + 13 * np.log(few + 3 * many))]
    assert abs((runs["x1"] == dear).sum() - best) <= 1


def test_few_points_under_a_share_match_a_scan():
    """Half of the runs lie at or below 0.2, which leaves three points and two free weights."""
    rule = od.Share("x <= 0.2", at_least=0.5)
    cubic = od.Problem(od.Model.glm("x + I(x^2) + I(x^3)"), {"x": (0, 1)}, allocation=rule)
    assert len(cubic.solve().design.weights) > 4
    result = cubic.solve(support=4)
    # On four points the determinant is that of Vandermonde squared, times the weights' product.
    points = np.array(list(itertools.combinations(np.linspace(0, 1, 51), 4)))
    gaps = [points[:, j] - points[:, i] for i, j in itertools.combinations(range(4), 2)]
    inside = (points <= 0.2 + 1e-12).sum(1)
    weights = np.select([inside == 1, inside > 1], [0.5 / 6**3, 1 / 4**4])
    best = -np.log((np.prod(gaps, axis=0) ** 2 * weights).max())
    assert best - 0.01 < result.loss <= best + 1e-6
    assert result.design.weights[result.design.points["x"] <= 0.2].sum() >= 0.5 - 1e-9


def test_a_share_on_one_of_a_subjects_times_counts_them_in_order():
    decay = od.Model("v * exp(-k * t)", factors=["t"]).population({"k": 0.1}, error={"additive": 1})
    rule = od.Share("t_2 > 3", at_most=0.25)
    posed = od.Problem(decay, {"t": od.Samples(2, (0, 24))}, {"v": 20, "k": 0.1}, allocation=rule)
    design = posed.solve().design
    late = np.array([max(times) > 3 for times in design.points["t"]])
    assert design.weights[late].sum() == pytest.approx(0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_that_barely_pays_for_a_cubic_gets_a_design(seed):
    """Runs at 0, 0.05, 0.1 and 0.15 cost 4.9, so a design exists."""
    cubic, money = od.Model.glm("x + I(x^2) + I(x^3)"), od.Budget("1 + 3*x", 5.01)
    problem = od.Problem(cubic, {"x": (0, 1)}, allocation=money)
    x = problem.solve("auto", prove=False, seed=seed).design.runs()["x"].to_numpy(float)
    assert (1 + 3 * x).sum() <= 5.01 + 1e-9
    assert np.linalg.det(np.vander(x)) ** 2 > np.linalg.det(np.vander([0, 0.05, 0.1, 0.15])) ** 2


@pytest.mark.slow
def test_a_saturated_support_meets_a_least_efficiency():
    sizes = {"a": 3, "b": 3, "c": 10, "d": 4}
    region = {name: od.Levels(list("klmnopqrst"[:size])) for name, size in sizes.items()}
    criterion = od.criteria.Constrained(od.criteria.C("d[T.m]"), [("D", 0.5)])
    design = (
        od.Problem(od.Model.glm("a + b + c + d"), region, criterion=criterion)
        .solve(support=17)
        .design
    )

    def log_det(points, weights):
        rows = np.c_[np.ones(len(points)), pd.get_dummies(points.astype(str), drop_first=True)]
        assert rows.shape[1] == 17
        return np.linalg.slogdet(rows.T * weights @ rows)[1]

    every = pd.DataFrame(itertools.product(*("klmnopqrst"[:size] for size in sizes.values())))
    best = log_det(every, 1 / len(every))  # the full factorial is D-optimal for main effects
    assert len(design.points) == 17
    assert np.exp((log_det(design.points, np.asarray(design.weights)) - best) / 17) >= 0.5 - 1e-9
