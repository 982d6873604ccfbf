"""Power, sizes and allocations, against closed forms, simulation and enumeration."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import optdesign as od
from optdesign.analysis.contrasts.largest_t import LargestT
from tests.analysis.contrasts.trials import DOSES, SHAPES, arms, curves, largest_t, standard_shapes

TEST = od.ContrastTest(curves())
HUMPED = {
    "emax": ("emax", {"ed50": 1}),
    "hump": ("beta", {"delta1": 0.8, "delta2": 2}),
    "late": ("exponential", {"delta": 2}),
}


def some_directions(rank):
    """Some of the five statistics are negatively correlated."""
    rows = np.random.default_rng(rank).normal(0.5, 1, (5, rank))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("df", [3, 40, np.inf])
def test_the_integrals_are_scipys(df):
    rows = some_directions(5)
    limit = LargestT(rows, df).critical_value(0.05)
    theirs = stats.multivariate_t(shape=rows @ rows.T, df=min(df, 1e9))
    assert theirs.cdf([limit] * 5, maxpts=200_000, random_state=0) == pytest.approx(0.95, abs=3e-4)


@pytest.mark.parametrize("df", [3, 40])
def test_singular_integrals_are_those_over_a_circle(df):
    """In two dimensions, half the squared radius has an F distribution."""
    rows, angles = some_directions(2), np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    limit = LargestT(rows, df).critical_value(0.05)
    reach = (rows @ [np.cos(angles), np.sin(angles)]).max(0).clip(1e-9)
    assert stats.f.sf((limit / reach) ** 2 / 2, 2, df).mean() == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("n", [2, 5, 60])
def test_on_two_doses_it_is_the_t_test(n):
    df, design = 2 * n - 2, arms([n, n], [0, 150])
    limit = stats.t.isf(0.025, df)
    assert TEST.critical_value(design) == pytest.approx(limit, abs=1e-3)
    expected = stats.nct.sf(limit, df, 0.4 / 0.3 * np.sqrt(n / 2))
    np.testing.assert_allclose(TEST.power(design, 0.3), expected, atol=1e-4)


def test_simulated_normal_trials_keep_the_level_and_reach_the_power():
    counts, rng, trials = np.array([9, 3, 4, 2, 5, 7]), np.random.default_rng(0), 200_000
    shapes, df = standard_shapes(DOSES), counts.sum() - 6
    stated = [0.025, *TEST.power(arms(counts), 0.3)]
    for truth, power in zip([0 * shapes[0], *0.4 * shapes], stated, strict=True):
        means = rng.normal(truth, 0.3 / np.sqrt(counts), (trials, 6))
        variances = 0.3**2 * rng.chisquare(df, (trials, 1)) / df / counts
        rate = (largest_t(means, variances, shapes) > TEST.critical_value(arms(counts))).mean()
        assert abs(rate - power) < 4 * np.sqrt(power * (1 - power) / trials)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 80), min_size=6, max_size=6), st.permutations(range(6)))
def test_invariants_of_a_plan(counts, order):
    design, counts = arms(counts), np.array(counts)
    contrasts, power = TEST.contrasts(design), TEST.power(design)
    np.testing.assert_allclose([contrasts.sum(), (contrasts**2).sum() - 1], 0, atol=1e-12)
    alone, bonferroni = stats.t.isf([0.025, 0.025 / 4], counts.sum() - 6)
    assert alone < TEST.critical_value(design) < bonferroni
    assert (power < TEST.power(arms(2 * counts))).all()
    assert power.equals(TEST.power(arms(counts[order], np.array(DOSES)[order])))


def test_spellings_of_one_test_agree():
    design, given = arms([30, 10, 10, 10, 20, 30]), curves()
    expected = TEST.power(design, 0.7)
    idle = {"hump": (0, od.models.candidate("quadratic", DOSES, peak=60))}
    for other in (
        dict(reversed(given.items())),
        given | {"again": given["emax"]},
        od.Problem.average(given),
        {name: (1, curve) for name, curve in given.items()} | idle,
        curves((0, 150)),
        curves(placebo=7, max_effect=-0.4),
    ):
        found = od.ContrastTest(other).power(design, 0.7)
        np.testing.assert_allclose(found[expected.index], expected, atol=2e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(TEST)).power(design, 0.7), expected)


def test_a_curve_of_your_own():
    model = od.Model("effect ~ a + b * mg / (k + mg)", factors=["mg"])
    own = od.Problem(model, {"mg": DOSES}, {"a": 0, "b": 0.4 * 175 / 150, "k": 25})
    theirs = od.ContrastTest([curves()["emax"]]).power(arms([20] * 6))
    found = od.ContrastTest(own).power(od.Design({"mg": DOSES}, counts=[20] * 6))
    assert found.item() == pytest.approx(theirs.item())


@pytest.mark.parametrize(
    ("summary", "rules", "support", "keeps"),
    [
        ("min", None, None, lambda c: True),
        ("mean", None, 2, lambda c: np.count_nonzero(c) <= 2),
        ("min", od.Cap(0.34), 3, lambda c: max(c) <= 4 and np.count_nonzero(c) <= 3),
        ("mean", od.Share("dose == 1", at_least=0.2), None, lambda c: c[1] >= 3),
        ("min", od.Budget("1 + dose", 36), None, lambda c: c @ [1, 2, 4, 9] <= 36),
    ],
)
def test_no_enumerated_allocation_has_more_power(summary, rules, support, keeps):
    test = od.ContrastTest(curves(doses := [0, 1, 3, 8], HUMPED, max_effect=2))
    found = test.solve(12, summary=summary, allocation=rules, support=support)
    counts = found.to_frame().set_index("dose")["count"].reindex(doses, fill_value=0).to_numpy()
    assert counts.sum() == 12
    assert keeps(counts)
    every = (np.array(c) for c in itertools.product(range(12), repeat=4) if sum(c) == 12)
    best = max(test.power(arms(c, doses)).agg(summary) for c in every if c[0] > 1 and keeps(c))
    assert test.power(found).agg(summary) > best - 2e-4


def test_an_allocation_says_what_it_costs():
    alone = TEST.solve(190, 0.7)
    assert alone == arms([95, 95], [0, 150])
    assert "cannot estimate emax, exponential, sigEmax" in repr(alone)
    assert "Power" not in repr(alone.round(20))
    rules = [od.Share(f"dose == {dose}", at_least=0.1) for dose in (25, 50)]
    both = TEST.solve(190, 0.7, allocation=rules)
    efficiency = curves()["emax"].compare({"both": both}).table["efficiency"].item()
    assert f"emax {efficiency:.3f}" in repr(both)
    assert "cannot" not in repr(both)
    assert TEST.solve(190, 0.7, allocation=od.Share("dose == 0", at_least=0.1), support=5) == alone


def test_the_rules_of_an_average_hold_on_an_interval():
    rule = od.Share("dose >= 31 and dose <= 33", at_least=0.25)
    found = od.ContrastTest(od.Problem.average(curves((0, 150)), allocation=rule)).solve(40)
    assert found.counts[found.points["dose"].between(31, 33)].sum() == 10


def test_the_size_is_the_least_that_suffices():
    rule = od.Share("dose == 25", at_least=0.25, at_most=0.25)
    size = TEST.sample_size(0.9, 0.7, allocation=rule)
    assert size.design.counts[size.design.points["dose"] == 25] * 4 == size.n
    assert size.power == TEST.power(size.design, 0.7).min() >= 0.9
    assert TEST.power(TEST.solve(size.n - 4, 0.7, allocation=rule), 0.7).min() < 0.9
    kept = TEST.sample_size(0.9, 0.7, od.Design({"dose": [0, 50, 150]}, [0.53, 0.2, 0.27]), "mean")
    np.testing.assert_allclose(kept.design.counts, kept.n * np.array([0.53, 0.2, 0.27]), atol=1)
    assert 0.9 <= kept.power < 0.905


def test_a_simple_ratio_is_kept_exactly():
    counts = TEST.sample_size(0.8, 0.7, arms([20, 10, 10, 10, 10, 10])).design.counts
    assert counts.tolist() == [2 * counts[1], *[counts[1]] * 5]
    assert TEST.power(arms(counts - [2, 1, 1, 1, 1, 1]), 0.7).min() < 0.8


def test_doses_beyond_the_region_are_pointed_out():
    with pytest.warns(UserWarning, match="dose = 500, 1500, which"):
        TEST.power(arms([9, 9, 9, 9], [0, 33, 500, 1500]))


def test_a_huge_and_a_tiny_effect():
    assert TEST.sample_size(sigma=1e-3).n == 3
    n = TEST.sample_size(sigma=100, design=arms([1, 1], [0, 150])).n
    assert n == pytest.approx(4 * (250 * stats.norm.isf([0.025, 0.2]).sum()) ** 2, rel=1e-4)


def test_the_run_sheet_has_a_column_for_the_response(tmp_path):
    TEST.solve(6).write_runs(tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text().splitlines()[0].endswith("dose,response")


def test_the_report_keeps_names_as_text(tmp_path):
    given = curves()
    given["<b>$x$"] = given.pop("emax")
    test, design = od.ContrastTest(given), arms([50, 25, 25, 25, 25, 40])
    test.report(design, tmp_path / "plan.html", 0.7)
    page = (tmp_path / "plan.html").read_text()
    assert "<b>$x$" not in page
    for text in ("&lt;b&gt;$x$", "2.219", "184 degrees", "82.5%", "-0.5578"):
        assert text in page


RANGE = od.Problem(
    od.models.emax(), {"dose": DOSES}, od.Regret({"e0": 0, "emax": 1, "ed50": (5, 50)})
)
CHANCES = curves(shapes={"line": SHAPES["linear"]}, placebo=0.2, family="binomial")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: od.ContrastTest(curves(), 0.95), "one-sided level"),
        (lambda: od.ContrastTest({}), "as a dict"),
        (lambda: od.ContrastTest([od.models.emax()]), "od.models.candidate"),
        (lambda: od.ContrastTest({"emax": {"ed50": 25}}), "od.models.candidate"),
        (lambda: od.ContrastTest(CHANCES).analyse({}, 20), "cannot change by 20"),
        (lambda: od.ContrastTest(curves() | CHANCES), "family of line differs"),
        (lambda: od.ContrastTest([RANGE]), "one value for each parameter"),
        (
            lambda: od.ContrastTest(curves() | {"down": curves(max_effect=-1)["emax"]}),
            "rises and down falls",
        ),
        (
            lambda: od.ContrastTest(od.Problem.average(curves(), existing=arms([1] * 6))),
            "takes no existing=",
        ),
        (lambda: TEST.power(od.Design({"dose": DOSES}, [1] * 6)), r"design.round\(n\)"),
        (lambda: TEST.power(arms([1] * 6)), "one patient in each arm"),
        (lambda: TEST.power(arms([9], [0])), "at least two"),
        (lambda: TEST.power([10, 10]), "Give an od.Design"),
        (lambda: TEST.power(od.Design({"mg": DOSES}, counts=[5] * 6)), "dose"),
        (lambda: TEST.power(arms([5] * 6), -1), "sigma must be"),
        (lambda: od.ContrastTest(CHANCES).power(arms([5] * 6), 0.3), "Leave out sigma"),
        (lambda: TEST.sample_size(80), "power must"),
        (lambda: TEST.sample_size(summary="max"), "'min' or 'mean'"),
        (lambda: TEST.sample_size(sigma=1e5), "so nearly flat"),
        (lambda: TEST.sample_size(design=arms([1] * 6), support=3), "Leave out support"),
        (
            lambda: TEST.sample_size(
                design=arms([1] * 6), allocation=od.Share("dose == 0", at_least=0.5)
            ),
            "breaks the allocation: it must have",
        ),
        (lambda: TEST.sample_size(allocation=od.Budget("1 + dose", 900)), "Budget"),
        (lambda: TEST.solve(2), "n must be"),
        (lambda: TEST.solve(30, allocation=od.Cap(0.3), support=3), "support=3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(od.OptDesignError, match=message):
        call()
