import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import lambertw

import optdesign as od
from optdesign.criteria import C, Compound, Ds
from tests.known import (
    CASES,
    LOGISTIC,
    MENTEN,
    information,
    logistic_loss,
    menten_rows,
    points,
    problem,
)

BOX = {"a": (0, 2.5), "b": (1, 3)}
SPAN = {"x": (-1, 4)}
A, B = np.meshgrid(np.linspace(0, 2.5, 1001), np.linspace(1, 3, 41))
DOSES = {"x": (0, 200)}


@pytest.mark.parametrize("name", ["logistic-minimax", "logit-minimax-5point"])
def test_a_dense_scan_confirms_the_worst_case(name):
    result, box = problem(name).solve(), CASES[name]["theta"]
    scan = logistic_loss(
        result.design, *np.meshgrid(np.linspace(*box["a"], 3001), np.linspace(*box["b"], 31))
    )
    assert scan.max() == pytest.approx(result.loss, abs=1e-6)
    worst = result.certificate.worst_cases
    assert logistic_loss(result.design, worst["a"], worst["b"]) == pytest.approx(
        result.loss, abs=1e-5
    )
    assert worst["weight"].sum() == pytest.approx(1)


def test_two_of_the_four_worst_cases_lie_off_the_corners():
    worst = problem("logistic-minimax").solve().certificate.worst_cases
    assert len(worst) == 4
    assert worst["a"].between(0.1, 2.4).sum() == 2


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 20), min_size=2, max_size=5, unique=True), st.sampled_from([0, 0.5]))
def test_a_poor_design_gets_its_true_loss_and_a_true_bound(steps, optimism):
    design = od.Design({"x": np.array(steps) / 4 - 1}, np.arange(1, len(steps) + 1))
    scan = logistic_loss(design, A, B)
    loss = (1 - optimism) * scan.max() + optimism * scan.min()
    best = CASES["logistic-hurwicz-0.5" if optimism else "logistic-minimax"]["best_loss"]
    result = od.Problem(LOGISTIC, SPAN, od.Hurwicz(BOX, optimism)).verify(design)
    assert result.loss == pytest.approx(loss, abs=1e-3)
    assert 0 < result.certificate.efficiency_bound <= np.exp((best - loss) / 2 + 1e-4)


def test_regret_is_measured_against_the_local_optima_in_closed_form():
    """On [0, 200] the local optimum has half its runs at 200 and half at 200 b / (200 + 2 b)."""
    b = np.linspace(5, 300, 3000)
    result = od.Problem(MENTEN, DOSES, od.Regret({"a": (1, 2), "b": (5, 300)})).solve()
    local = np.stack([200 * b / (200 + 2 * b), np.full_like(b, 200)], axis=1)
    best = np.linalg.det(information(menten_rows(local, 1, b), [0.5, 0.5]))
    ours = np.linalg.det(
        information(menten_rows(points(result.design), 1, b), result.design.weights)
    )
    assert result.loss == pytest.approx(np.log(best / ours).max(), abs=1e-5)
    assert result.certificate.worst_efficiency == pytest.approx(
        np.sqrt(ours / best).min(), abs=1e-5
    )
    assert result.certificate.efficiency_bound >= 0.9999
    across = result.problem.efficiency_across(result, {"b": b[::500]})
    assert across.to_numpy() == pytest.approx(np.sqrt(ours / best)[::500])


def test_an_inner_worst_case_of_regret_is_found_under_a_singular_criterion():
    """By Elfving's theorem the least variance of b in a exp(−b x) is (b/u)², with u eᵘ = 1/e."""
    decay = od.Model("a*exp(-b*x)", factors=["x"])
    result = od.Problem(
        decay, {"x": (0, 20)}, od.Regret({"a": 1, "b": (0.3, 6)}), criterion=C("b")
    ).solve()
    b, x = np.geomspace(0.3, 6, 5000), points(result.design)
    rows = np.exp(-b[:, None] * x)[..., None] * np.column_stack([np.ones_like(x), -x])
    variances = np.linalg.inv(information(rows, result.design.weights))[:, 1, 1]
    regrets = np.log(variances * (lambertw(1 / np.e).real / b) ** 2)
    assert result.loss == pytest.approx(regrets.max(), abs=2e-6)
    assert result.certificate.worst_cases["b"].between(0.31, 5.9).any()
    assert result.certificate.efficiency_bound >= 0.9999


def test_a_design_that_cannot_estimate_has_an_infinite_regret():
    result = problem("mm-regret").verify(od.Design({"x": [100]}))
    assert (result.loss, result.certificate.worst_efficiency) == (np.inf, 0)


def test_regret_of_a_variance_is_the_log_of_a_ratio():
    """One run at x has the efficiency (b x exp(1 − b x))², alike for b = 1 and 2 at log 2."""
    decay = od.Model("exp(-b*x)", factors=["x"])
    result = od.Problem(decay, {"x": (0, 5)}, od.Regret({"b": (1, 2)}), criterion=C("b")).solve()
    assert points(result.design) == pytest.approx([np.log(2)], rel=1e-4)
    assert result.loss == pytest.approx(-2 * np.log(np.log(2) * np.e / 2), abs=1e-6)


@pytest.mark.parametrize(
    "kind", [od.Minimax, od.Regret, od.Bayes, lambda box: od.Hurwicz(box, 0.4)]
)
def test_a_box_of_one_point_gives_the_local_design(kind):
    result = od.Problem(MENTEN, DOSES, kind({"a": (75, 75), "b": 125})).solve()
    assert points(result.design) == pytest.approx([500 / 9, 200], rel=1e-6)
    assert result.certificate.efficiency_bound >= 0.9999


def test_no_optimism_is_minimax_and_full_optimism_is_the_best_local_design():
    box = {"a": (50, 100), "b": (100, 150)}
    gloomy, hopeful = (
        od.Problem(MENTEN, DOSES, od.Hurwicz(box, alpha)).solve() for alpha in (0, 1)
    )
    assert gloomy.loss == pytest.approx(CASES["mm-minimax"]["best_loss"], abs=1e-6)
    assert points(hopeful.design) == pytest.approx([50, 200], rel=1e-5)
    assert hopeful.certificate.best_case == {"a": 100, "b": 100}
    assert "not convex" in hopeful.summary()


@pytest.mark.parametrize(
    "criterion", ["A", "E", "I", "G", C("b"), Ds(["a"]), Compound([(1, "D"), (1, "A")])]
)
@pytest.mark.parametrize("kind", [od.Minimax, od.Regret, od.Bayes])
def test_every_criterion_certifies_under_every_uncertainty(kind, criterion):
    result = od.Problem(MENTEN, DOSES, kind({"a": 75, "b": (20, 150)}), criterion=criterion).solve()
    assert result.certificate.efficiency_bound >= 0.9999


@pytest.mark.slow
def test_a_tail_of_next_to_no_weight_does_not_spoil_the_bound():
    prior = {"ka": stats.lognorm(0.5, scale=1.5), "ke": stats.lognorm(0.3, scale=0.15), "v": 20}
    posed = od.Problem(od.models.one_compartment_oral(), {"t": (0, 24)}, od.Bayes(prior))
    result = posed.solve()
    assert result.certificate.efficiency_bound >= 0.9999
    assert result.design.weights.min() > 1e-3
    assert posed.verify(result).certificate.efficiency_bound >= 0.9999


@pytest.mark.slow
def test_a_design_that_is_singular_on_a_sliver_of_the_prior_has_no_efficiency():
    """For a knot beyond 7, only the run at 10 sees the slope and the knot."""
    hinge = od.Model("a + b*pmax(x - c, 0)", factors=["x"])
    posed = od.Problem(hinge, {"x": (0, 10)}, od.Bayes({"a": 0, "b": 1, "c": (2, 7.01)}))
    result = posed.verify(od.Design({"x": [1, 3, 4, 5, 6, 7, 10]}))
    assert (result.loss, result.certificate.efficiency_bound) == (np.inf, 0)


def test_a_box_that_crosses_a_degenerate_surface_is_refused():
    model = od.Model("lo + (hi - lo)*x/(c + x)", factors=["x"])
    box = od.Minimax({"lo": (0, 0.45), "hi": (0.33, 1), "c": 2})
    with pytest.raises(od.OptDesignError, match=r"when lo = (0\.\d{2})\d*, hi = \1"):
        od.Problem(model, {"x": (0, 10)}, box).solve()


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 300, 15_000])
def test_the_hurwicz_bound_holds_for_a_table_of_any_length(copies):
    """One run at x has the loss 2 b x − 2 log x, so the best design has x = 1 / (the mean b)."""
    table = pd.DataFrame({"b": np.linspace(1, 2, 2 * copies)})
    decay = od.Model("exp(-b*x)", factors=["x"])
    posed = od.Problem(decay, {"x": (0, 3)}, od.Hurwicz(table, 0.5))
    best = 2 + 2 * np.log(1.5)
    assert posed.solve().loss == pytest.approx(best, abs=1e-6)
    poor = posed.verify(od.Design({"x": [2]}, [1]))
    assert 0 < poor.certificate.efficiency_bound <= np.exp(best - (6 - 2 * np.log(2)))
    assert posed.loss(od.Design({"x": [0]})) == np.inf


def test_efficiency_is_found_far_from_the_guess():
    posed = od.Problem(LOGISTIC, {"x": (0, 1000)}, {"a": 500, "b": 2})
    best = posed.solve()
    truth = np.exp((logistic_loss(best.design, 500, 2) - logistic_loss(best.design, 400, 2)) / 2)
    assert posed.efficiency_across(best, {"a": [400]}).item() == pytest.approx(
        truth, rel=1e-5, abs=0
    )


def test_a_scale_parameter_is_left_out_of_the_worst_cases_of_regret():
    worst = problem("mm-regret").solve().certificate.worst_cases
    assert worst[["a", "b"]].to_numpy().tolist() == [[75, 100], [75, 150]]


def test_a_table_on_a_finite_region_is_enumerated():
    table = pd.DataFrame({"a": [0, 1, 2.5], "b": [3, 1, 2]})
    result = od.Problem(LOGISTIC, {"x": np.linspace(-1, 4, 11)}, od.Minimax(table)).solve()
    assert result.certificate.basis == "enumeration"
    assert result.loss == pytest.approx(logistic_loss(result.design, table["a"], table["b"]).max())


def test_many_weighted_draws_all_count():
    rng = np.random.default_rng(0)
    draws, weights = (
        pd.DataFrame({"a": rng.normal(1, 0.5, 3000), "b": rng.uniform(1, 3, 3000)}),
        rng.random(3000),
    )
    result = od.Problem(LOGISTIC, SPAN, od.Bayes(draws, weights=weights)).solve()
    losses = logistic_loss(result.design, draws["a"], draws["b"])
    assert result.loss == pytest.approx(np.average(losses, weights=weights))
    assert result.certificate.efficiency_bound >= 0.9999


def test_a_prior_is_integrated_finely_enough_to_show_every_support_point():
    result = od.Problem(LOGISTIC, SPAN, od.Bayes({"a": stats.uniform(0, 2.5), "b": (1, 3)})).solve()
    nodes, weights = np.polynomial.legendre.leggauss(40)
    losses = logistic_loss(result.design, *np.meshgrid(1.25 * (nodes + 1), nodes + 2))
    assert result.loss == pytest.approx(weights @ losses @ weights / 4, abs=1e-6)
    assert len(result.design.weights) == 4
    assert result.certificate.integration_error < 1e-5


@pytest.mark.parametrize("kind", [od.Minimax, od.Regret])
def test_the_sigmoid_emax_model_certifies_with_four_uncertain_parameters(kind):
    box = {"e0": (4, 8), "emax": (5, 9), "ed50": (100, 130), "h": (5, 9)}
    result = od.Problem(od.models.sigmoid_emax(), {"dose": (0, 1000)}, kind(box)).solve()
    assert result.certificate.efficiency_bound >= 0.9999


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (lambda: BOX, "Minimax.*Regret.*Hurwicz.*Bayes"),
        (lambda: od.Minimax({"a": (0, 1), "b": (-1, 2)}), r"cannot be estimated when .*b = 0\b"),
        (lambda: od.Regret({"a": (0, 1), "b": (0, 2)}), r"cannot be estimated when .*b = 0\b"),
        (lambda: od.Minimax({"a": (1, 0), "b": 1}), "reversed"),
        (lambda: od.Minimax({"a": (0, 1)}), "parameter 'b'"),
        (lambda: od.Minimax({"a": stats.norm(), "b": 1}), "od.Bayes"),
        (lambda: od.Hurwicz(BOX, 1.5), "from 0 to 1"),
        (lambda: od.Bayes({"a": stats.norm, "b": 1}), "frozen"),
        (lambda: od.Bayes({"a": stats.norm(0, -1), "b": 1}), "proper"),
        (lambda: od.Bayes(stats.multivariate_normal([0, 0, 0])), "3 dimensions"),
        (lambda: od.Bayes(pd.DataFrame({"a": [0, 1], "b": [1, 2]}), weights=[1]), "1 weights"),
    ],
)
def test_bad_uncertainties_are_refused(theta, message):
    with pytest.raises(ValueError, match=message):
        od.Problem(LOGISTIC, SPAN, theta()).solve()


@pytest.mark.parametrize(
    "theta", [od.Minimax({"a": 1, "b": (-5, 9)}), od.Bayes({"a": 1, "b": stats.norm(9, 4)})]
)
def test_a_value_at_which_the_model_is_undefined_is_named(theta):
    with pytest.raises(od.OptDesignError, match=r"when a = 1, b = (-|0)"):
        od.Problem(MENTEN, DOSES, theta).solve()
