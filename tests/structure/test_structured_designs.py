"""Designs with a structure, against generalised least squares in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import optdesign as od
from optdesign.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*whole plots")

LEVELS = [-1, 0, 1]
QUADRATIC = od.Model.glm("x + I(x^2)")
LOSSES = {
    "D": lambda values: -np.log(values).sum(-1),
    "A": lambda values: (1 / values).sum(-1),
    "E": lambda values: 1 / values[..., 0],
}


def labels(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def precision(sizes, ratio):
    same = 1.0 * (labels(sizes)[:, None] == labels(sizes))
    if ratio is None:
        return np.eye(len(same)) - same / same.sum(0)
    return np.linalg.inv(np.eye(len(same)) + ratio * same)


def loss(rows, inverse, criterion="D"):
    """Of the designs whose model matrices are stacked in `rows`."""
    values = np.linalg.eigvalsh(rows.mT @ inverse @ rows / rows.shape[-2])
    return LOSSES[criterion](np.maximum(values, 1e-15))


def runs_of(result):
    return result.design.points.loc[lambda table: table.index.repeat(result.design.counts)]


def check(result, found, best, criterion, size):
    """The loss is the stated one and the least, and no bound is above the truth."""
    assert result.loss == pytest.approx(found, rel=1e-7, abs=1e-9)
    assert found == pytest.approx(best, rel=1e-7, abs=1e-9)
    efficiency = np.exp((best - found) / size) if criterion == "D" else best / found
    assert not result.certificate.efficiency_bound > efficiency + 1e-9


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    sizes=st.sampled_from([(2, 2), (2, 2, 2), (3, 3), (2, 3), (1, 4), (3, 2, 2)]),
    ratio=st.sampled_from([None, 0.1, 1, 10]),
    criterion=st.sampled_from(list(LOSSES)),
    levels=st.sets(st.integers(-4, 4), min_size=3, max_size=4).map(sorted),
)
def test_blocks_match_an_enumeration(sizes, ratio, criterion, levels):
    def losses(x):
        return loss(x[..., None] ** np.arange(ratio is None, 3), precision(sizes, ratio), criterion)

    blocks = od.Blocks(sizes, variance_ratio=ratio)
    problem = od.Problem(QUADRATIC, {"x": od.Levels(levels)}, criterion=criterion, structure=blocks)
    result = problem.solve()
    runs = runs_of(result)
    assert runs["block"].tolist() == (labels(sizes) + 1).tolist()
    assert set(runs["x"]) <= set(levels)
    every = losses(np.array(list(itertools.product(levels, repeat=sum(sizes))), float))
    check(result, losses(runs["x"].to_numpy(float)), every.min(), criterion, 3 - (ratio is None))


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    sizes=st.sampled_from([(2, 2, 2), (1, 2, 3), (3, 3)]),
    ratio=st.sampled_from([0.2, 5]),
    criterion=st.sampled_from("DA"),
    limit=st.sampled_from([1, 2]),
)
def test_split_plots_keep_their_rules(sizes, ratio, criterion, limit):
    def losses(w, s):
        return loss(np.stack([w**0, w, s, w * s], -1), precision(sizes, ratio), criterion)

    region = od.Region({"w": LEVELS, "s": LEVELS}, constraints=[f"w + s <= {limit}"])
    plots = od.Blocks(sizes, variance_ratio=ratio, hard_to_change=["w"])
    result = od.Problem(od.Model.glm("w*s"), region, criterion=criterion, structure=plots).solve()
    runs = runs_of(result)
    assert (runs.groupby("block")["w"].nunique() == 1).all()
    assert (runs["w"] + runs["s"] <= limit).all()
    every = np.array(list(itertools.product(LEVELS, repeat=len(sizes) + 6)), float)
    w, s = every[:, labels(sizes)], every[:, len(sizes) :]
    best = losses(w, s)[(w + s <= limit).all(1)].min()
    check(result, losses(*runs[["w", "s"]].to_numpy(float).T), best, criterion, 4)


@pytest.mark.parametrize("kind", ["Minimax", "Bayes"])
def test_a_nonlinear_model_in_blocks_with_uncertain_parameters(kind):
    rates, times, sizes = np.array([0.3, 2.0]), [0, 0.5, 1, 3], (2, 2)

    def losses(t):
        curves = [np.exp(-k * t)[..., None] * np.stack([t**0, -t], -1) for k in rates]
        each = [loss(rows, precision(sizes, 2)) for rows in curves]
        return np.max(each, 0) if kind == "Minimax" else np.mean(each, 0)

    theta = getattr(od, kind)(pd.DataFrame({"a": 1.0, "k": rates}))
    decay, blocks = od.Model("a*exp(-k*t)", factors=["t"]), od.Blocks(sizes, variance_ratio=2)
    result = od.Problem(decay, {"t": times}, theta, structure=blocks).solve()
    best = losses(np.array(list(itertools.product(times, repeat=4)))).min()
    check(result, losses(runs_of(result)["t"].to_numpy(float)), best, "D", 2)


def test_a_logistic_model_uses_the_linearised_covariance():
    def losses(x):
        p, same = expit(0.5 + x), labels((2, 2))[:, None] == labels((2, 2))
        covariance = np.eye(4) / (p * (1 - p))[..., None] + 3 * same
        return loss(x[..., None] ** np.arange(2), np.linalg.inv(covariance))

    model, levels = od.Model.glm("x", family="binomial"), [-3, -2, 0, 1, 2]
    blocks = od.Blocks([2, 2], variance_ratio=3)
    theta = dict(zip(model.parameters, [0.5, 1], strict=True))
    result = od.Problem(model, {"x": levels}, theta, structure=blocks).solve()
    best = losses(np.array(list(itertools.product(levels, repeat=4)), float)).min()
    check(result, losses(runs_of(result)["x"].to_numpy(float)), best, "D", 2)


def test_nested_strata_add_their_variances():
    strata = [
        od.Blocks([4, 4], variance_ratio=2, hard_to_change=["a"]),
        od.Blocks([2] * 4, variance_ratio=0.5, hard_to_change=["b"]),
    ]
    cube = dict.fromkeys("abc", (-1, 1))
    result = od.Problem(od.Model.glm("a + b + c"), cube, structure=strata).solve()
    # The full factorial is optimal, and each contrast has the variance of its own stratum.
    assert result.loss == pytest.approx(2 * np.log(1 + 4 * 2 + 2 * 0.5) + np.log(1 + 2 * 0.5))
    assert (runs_of(result).groupby("block")["a"].nunique() == 1).all()


def test_seven_treatments_in_blocks_of_three_form_a_fano_plane():
    blocks = od.Blocks([3] * 7)
    result = od.Problem(od.Model.glm("t"), {"t": list("abcdefg")}, structure=blocks).solve()
    runs = runs_of(result)
    incidence = pd.crosstab(runs["t"].to_numpy(), runs["block"].to_numpy()).to_numpy()
    assert (incidence @ incidence.T == 1 + 2 * np.eye(7)).all()


def test_a_correlated_series_matches_an_enumeration_and_claims_no_bound():
    def losses(t):
        inverse = np.linalg.inv(np.exp(-0.4 * np.abs(t[..., None] - t[..., None, :])))
        return loss(t[..., None] ** np.arange(3), inverse)

    series = od.Correlated("x", rate=0.4)
    result = od.Problem(QUADRATIC, {"x": od.Levels(range(10))}, structure=series).solve(n=5)
    best = losses(np.array(list(itertools.combinations(range(10), 5)), float)).min()
    check(result, losses(runs_of(result)["x"].to_numpy(float)), best, "D", 3)
    assert "best design found" in str(result.summary())


def test_units_keep_their_covariates():
    age = np.array([31.0, 44, 47, 52, 58, 60, 73, 75])

    def losses(arm, age):
        return loss(np.stack(np.broadcast_arrays(1.0, arm, age), -1), np.eye(8))

    units = od.Units({"age": age})
    result = od.Problem(od.Model.glm("arm + age"), {"arm": (-1, 1)}, structure=units).solve()
    runs = runs_of(result)
    assert runs["age"].tolist() == age.tolist()
    best = losses(np.array(list(itertools.product([-1.0, 1], repeat=8))), age).min()
    check(result, losses(runs["arm"].to_numpy(float), age), best, "D", 3)


@pytest.fixture(scope="module")
def split():
    plots = od.Blocks([3] * 6, variance_ratio=1, hard_to_change=["w"])
    return od.Problem(od.Model.glm("w*s"), {"w": LEVELS, "s": LEVELS}, structure=plots).solve()


def test_a_run_sheet_keeps_each_block_together(split):
    orders = {tuple(split.design.runs(seed=seed)["block"]) for seed in range(5)}
    assert len(orders) > 1
    assert all(np.count_nonzero(np.diff(order)) == 5 for order in orders)


def test_verify_reads_a_run_sheet_and_names_a_run_that_breaks_it(split, tmp_path):
    sheet = split.design.runs(seed=1)
    sheet.to_csv(tmp_path / "runs.csv", index=False)
    assert split.problem.verify(od.Design.read(tmp_path / "runs.csv")).loss == pytest.approx(
        split.loss
    )
    sheet.loc[sheet.index[1], "w"] *= -1
    with pytest.raises(InputError, match=r"[Rr]un"):
        split.problem.verify(od.Design(sheet.reset_index(drop=True)))


def test_a_structure_is_saved_and_reported(split, tmp_path):
    split.save(tmp_path / "split.json")
    loaded = od.load(tmp_path / "split.json")
    assert loaded.design == split.design
    assert loaded.problem.loss(loaded.design) == pytest.approx(split.loss)
    loaded.report(tmp_path / "split.md")
    assert "w constant in each" in (tmp_path / "split.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("blocks", "n", "message"),
    [(od.Blocks([3, 3]), 7, "6"), (od.Blocks([3] * 4, 1, hard_to_change=["heat"]), 12, "heat")],
)
def test_a_structure_that_does_not_fit_is_refused(blocks, n, message):
    with pytest.raises(InputError, match=message):
        od.Problem(QUADRATIC, {"x": LEVELS}, structure=blocks).solve(n=n)


def test_a_mean_alone_needs_a_structure_that_names_a_factor():
    mean = od.Model.glm("1")
    with pytest.raises(InputError, match="no factors"):
        od.Problem(mean, {"t": (0, 1)})
    result = od.Problem(mean, {"t": (0, 1)}, structure=od.Correlated("t", rate=2)).solve(n=6)
    # Equal steps h are best, and each adds tanh(rate * h / 2) to the first run's information of 1.
    assert result.loss == pytest.approx(-np.log((1 + 5 * np.tanh(0.2)) / 6))


def test_one_row_of_a_table_can_keep_the_blocks_from_absorbing_a_constant():
    u = np.linspace(0, 1, 51)
    table = pd.DataFrame({"u": [*u, 0.3], "v": [*(1 - u), 0.3]})
    result = od.Problem(od.Model.glm("u + v - 1"), table, structure=od.Blocks([2, 2])).solve()
    rows = runs_of(result)[["u", "v"]].to_numpy()
    assert result.loss == pytest.approx(loss(rows, precision((2, 2), None)))
    assert result.loss == pytest.approx(5.991465)


def test_a_constant_that_is_absorbed_at_one_scenario_alone_is_still_wanted():
    model, blocks = od.Model("a*exp(b*x)", factors=["x"]), od.Blocks([2, 2])
    prior = od.Bayes(pd.DataFrame({"a": 1, "b": [-1, 0, 1]}))
    problem = od.Problem(model, {"x": [0, 1, 2]}, prior, structure=blocks)
    assert problem.loss(od.Design({"block": [1, 1, 2, 2], "x": [0, 2, 0, 2]})) == np.inf


def test_what_fixed_blocks_absorb_has_no_information():
    model, region = od.Model("b*x + c*z", factors=["x", "z"]), {"x": LEVELS, "z": LEVELS}
    problem = od.Problem(model, region, structure=od.Blocks([3, 3]))
    runs = {"block": [1, 1, 1, 2, 2, 2], "x": [-1, -1, -1, 1, 1, 1], "z": LEVELS * 2}
    assert problem.loss(od.Design(runs)) == np.inf
    shared = od.Model(["a + b*x", "a + e*x^2"], factors=["x"])
    with pytest.raises(InputError):
        od.Problem(shared, {"x": [0, 1, 2]}, structure=od.Blocks([3, 3])).solve()


def test_correlated_runs_can_have_a_regret_below_zero():
    model, rates = od.Model("exp(-b*x)", factors=["x"]), np.array([0.8, 1.2])
    series, theta = od.Correlated("x", rate=0.01), od.Regret(pd.DataFrame({"b": rates}))
    problem = od.Problem(model, {"x": [0, 1, 2, 3]}, theta, structure=series)
    best = np.max([(x * np.exp(-rates * x)) ** 2 for x in (1, 2, 3)], axis=0)
    ours = np.exp(-2 * rates) / -np.expm1(-0.02) / 2
    assert problem.verify(od.Design({"x": [0, 1]})).loss == pytest.approx(np.log(best / ours).max())


def test_one_huge_covariate_does_not_blur_the_others():
    units = od.Units(pd.DataFrame({"z": [0, 1, 2, 3, 1e7]}))
    problem = od.Problem(od.Model.glm("x + z"), {"x": LEVELS}, structure=units)
    with pytest.raises(InputError, match="no unit with its covariates"):
        problem.verify(od.Design({"x": [-1, 1, -1, 1, 0], "z": [0, 0, 3, 3, 1e7]}))


def test_blocks_stay_together_on_the_sheet_of_a_rounded_design():
    problem = od.Problem(od.Model.glm("x"), {"x": (0, 1)}, structure=od.Blocks([2, 2]))
    blocks = problem.solve().design.round(8).runs()["block"].tolist()
    assert blocks in ([1] * 4 + [2] * 4, [2] * 4 + [1] * 4)


@pytest.mark.parametrize("column", [["f", None, "m", "f"], [30, np.nan, 50, 60]])
def test_a_missing_covariate_is_refused(column):
    units = od.Units(pd.DataFrame({"z": column}))
    with pytest.raises(od.OptDesignError, match="'z' of the units has no value in row 2"):
        od.Problem(od.Model.glm("x + z"), {"x": LEVELS}, structure=units)
