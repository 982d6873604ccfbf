"""A proved bound is never above the truth, and a bound is called proved only when it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optdesign as od
from benchmarks.proofs import hidden
from optdesign.criteria import Compound, Phi
from tests.known import (
    CASES,
    LOGISTIC,
    MENTEN,
    QUADRATIC,
    logistic_loss,
    logistic_rows,
    points,
    problem,
)

LAG = od.Model("y0 + K*(1 - exp(-r*pmax(t - l0*exp(-q*T), 0)))", factors=["t", "T"])
LAG_PROBLEM = LAG, {"t": (0, 200), "T": (5, 35)}, {"y0": 0, "K": 1, "r": 0.5, "l0": 80, "q": 0.1}
BOX = {"a": (0, 1), "b": (1, 2)}
DRAWS = pd.DataFrame(np.random.default_rng(0).uniform([0, 1], [1, 2], (4, 2)), columns=["a", "b"])
CRITERIA = ["D", "A", "E", "G", Phi(2), Phi(0.5), od.criteria.C("a / b"), od.criteria.Ds(["a"])]
CRITERIA += [Compound([(1, "D"), (2, "A")])]


def assert_proved(result, least=0.9999):
    certificate = result.certificate
    assert certificate.proved
    assert least <= certificate.proved_bound == certificate.efficiency_bound <= 1
    assert "(proved)" in result.summary()


def assert_estimated(result, why):
    assert not result.certificate.proved
    assert result.certificate.proved_bound <= result.certificate.efficiency_bound
    assert "proved" not in result.summary()
    assert why in " ".join(result.summary().split())


@pytest.mark.parametrize("name", od.models.catalogue().iloc[:, 0])
def test_each_model_of_the_catalogue_in_closed_form(name):
    result = od.models.example(name).solve()
    if name == "michaelis_menten_elimination":
        assert_estimated(result, "numerical method")
    else:
        assert_proved(result)


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize(
    "theta",
    [{"a": 0.5, "b": 1.5}, od.Bayes(DRAWS), od.Minimax(DRAWS)],
    ids=["local", "draws", "table"],
)
def test_each_criterion(criterion, theta):
    assert_proved(od.Problem(LOGISTIC, {"x": (-3, 4)}, theta, criterion=criterion).solve())


@pytest.mark.parametrize("criterion", ["D", "A", "E", Phi(2), od.criteria.C("b")], ids=str)
def test_each_worst_case_over_a_box(criterion):
    assert_proved(
        od.Problem(LOGISTIC, {"x": (-3, 4)}, od.Minimax(BOX), criterion=criterion).solve()
    )


@pytest.mark.parametrize(
    "name",
    [
        "mm-regret",
        "logistic-regret",
        "loglinear-regret",
        "bisubstrate-Ds-singular",
        "arrhenius-I",
        "moon-D",
        "negbin5-D-1",
    ],
)
def test_published_problems(name):
    result = problem(name).solve()
    assert_proved(result)
    assert result.loss == pytest.approx(CASES[name]["best_loss"], rel=1e-4, abs=1e-4)


def test_regret_over_two_parameters_is_proved_by_default():
    result = od.Problem(LOGISTIC, {"x": (-5, 6)}, od.Regret(BOX)).solve()
    assert_proved(result)
    # The local optimum has η = ±1.5434 (Ford, Torsney and Wu, 1992), whatever a and b are.
    a, b = np.meshgrid(np.linspace(0, 1, 41), np.linspace(1, 2, 41))
    best = -2 * np.log(1.5434046 / (2 + 2 * np.cosh(1.5434046)))
    assert result.loss == pytest.approx((logistic_loss(result.design, a, b) - best).max(), abs=1e-4)


@pytest.mark.parametrize(
    ("mean", "region", "theta"),
    [
        ("a * x^h / (k^h + x^h)", {"x": (0, 100)}, {"a": 1, "k": 20, "h": 0.4}),
        ("a * sin(b * x) / (b * x)", {"x": (-3, 5)}, {"a": 1, "b": 2}),
        (
            "a + b * x + c * pmax(x - k, 0) + d * (2 * x > 2 * k) * x^2",
            {"x": (0, 1)},
            dict.fromkeys("abcd", 1) | {"k": 0.4},
        ),
        ("a * exp(-k * (t %% 12)) + b * (t %/% 12)", {"t": (0, 40)}, {"a": 1, "b": 1, "k": 0.3}),
        (
            "a + b * abs(x - c * z) + d * z",
            {"x": (-1, 1), "z": (-1, 1)},
            dict.fromkeys("abcd", 0.5),
        ),
        ('a + b * x + c * x^2 * (g == "u")', {"x": (0, 1), "g": ["u", "v"]}, None),
        (
            "a*x + b*y + c*z + d*x*y",
            od.Region(dict.fromkeys("xyz", (0, 1)), ["x + y + z == 1"]),
            None,
        ),
        (
            "a + b*x + c*y + d*x*y",
            od.Region(dict.fromkeys("xy", (0, 1)), ["x + y <= 0.6 | x*y >= 0.8"]),
            None,
        ),
    ],
)
def test_singularities_kinks_jumps_levels_and_constraints(mean, region, theta):
    factors = list(region if isinstance(region, dict) else region.factors)
    assert_proved(od.Problem(od.Model(mean, factors=factors), region, theta).solve())


@pytest.mark.parametrize("seed", range(4))
def test_a_poor_designs_proved_bound_is_the_one_that_numpy_gives(seed):
    rng = np.random.default_rng(seed)
    design = od.Design({"x": rng.uniform(-3, 4, 3)}, rng.uniform(0.2, 1, 3))
    result = od.Problem(LOGISTIC, {"x": (-3, 4)}, {"a": 0.5, "b": 1.5}).verify(design)
    rows, grid = (logistic_rows(x, 0.5, 1.5) for x in (points(design), np.linspace(-3, 4, 200_001)))
    inverse = np.linalg.inv(rows.T @ (design.weights[:, None] * rows))
    kiefer = 2 / np.einsum("ni,ij,nj->n", grid, inverse, grid).max()
    assert_proved(result, kiefer * (1 - 1e-4))
    assert result.certificate.proved_bound <= kiefer


@pytest.mark.parametrize("prove", ["auto", False])
@pytest.mark.parametrize("criterion", ["D", "G"])
def test_the_peak_on_a_moving_lag_is_found(criterion, prove):
    result = od.Problem(*LAG_PROBLEM, criterion=criterion).solve(prove=prove)
    # An independent search on a grid along the lag reaches 1.98114; G's least is p = 5.
    assert (1.9811 < result.loss < 1.98114) if criterion == "D" else (5 <= result.loss < 5.0005)
    assert len(result.design.weights) == 7


@pytest.mark.slow
def test_a_failed_proof_improves_the_design_on_a_narrow_ridge():
    model = od.Model("A*exp(-(t - t0*(1 + k*exp(-S*phi)))^2/(2*w^2))", factors=["t", "phi"])
    theta = {"A": 1, "k": 100, "S": 6, "w": 0.05, "t0": 1.5}
    result = od.Problem(model, {"t": (0, 60), "phi": (0.2, 0.8)}, theta).solve()
    assert result.loss < -14.3075  # an independent search on a grid along the ridge
    assert_estimated(result, "prove=True")


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(s, marks=pytest.mark.slow) for s in range(5, 50))]
)
def test_a_hidden_peak_never_leaves_a_bound_above_the_truth(seed):
    assert hidden.run(seed).fault is None


def test_every_call_that_reports_a_worst_case_finds_a_narrow_one():
    model = od.Model("b*x + c - 0.0001 * erf((c - 0.4321) / 0.0002) * sqrt(pi) / 2", factors=["x"])
    posed = od.Problem(model, {"x": (-1, 1)}, od.Minimax({"b": 1, "c": (0, 1)}))
    design = od.Design({"x": [-1, 1]})
    losses = (
        posed.loss(design),
        posed.verify(design).loss,
        posed.compare({"a": design}).table["loss"].item(),
    )
    assert losses == pytest.approx([-2 * np.log(0.5)] * 3)


def test_exact_designs_with_rules_and_existing_runs():
    finite, made = {"x": od.Levels(np.linspace(-1, 1, 11))}, od.Design({"x": [0.0]}, counts=[3])
    assert_proved(od.Problem(QUADRATIC, finite).solve(6, max_replicates=1), 0.9)
    assert_proved(od.Problem(QUADRATIC, {"x": (-1, 1)}).solve(6, spacing={"x": 0.2}), 0.9)
    assert_proved(od.Problem(QUADRATIC, {"x": (-1, 1)}, existing=made).solve(6))


def test_a_singular_design_says_what_its_proof_adds():
    result = od.Problem(QUADRATIC, {"x": (-1, 1)}, criterion=od.criteria.C("b")).solve()
    assert_proved(result)
    assert "singular design estimates" in " ".join(result.summary().split())


def test_what_rests_on_an_estimate_says_so():
    local = od.Problem(MENTEN, {"x": (0, 10)}, {"a": 1, "b": 1})
    assert_estimated(local.solve(prove=False), "The bound is an estimate")
    prior = od.Problem(MENTEN, {"x": (0, 10)}, od.Bayes({"a": 1, "b": stats.uniform(1, 2)}))
    assert_estimated(result := prior.solve(), "If that quadrature is exact, at least 0.9999")
    assert result.certificate.proved_bound == 0
    with pytest.warns(od.ConvergenceWarning, match="not proved"):
        prior.solve(prove=True)


def test_a_python_function_is_proved_only_by_enumeration():
    model = od.Model.function(lambda x, a, b: a * x / (b + x), factors=["x"])
    assert_estimated(od.Problem(model, {"x": (0, 10)}, {"a": 1, "b": 1}).solve(), "from code")
    assert_proved(od.Problem(model, {"x": [0, 1, 5, 10]}, {"a": 1, "b": 1}).solve())


def test_a_proof_ends_at_the_time_limit_and_leaves_the_design_certified():
    model = od.Model("a * (1 - cos(b * x * z)) / (x * z)^2 + c * z", factors=["x", "z"])
    posed = od.Problem(model, {"x": (1e-9, 3), "z": (1, 2)}, {"a": 1, "b": 1, "c": 1})
    design = od.Design({"x": [0.1, 0.1, 2], "z": [1, 2, 1]})
    with pytest.warns(od.ConvergenceWarning, match="not proved"):
        assert_estimated(posed.verify(design, prove=True, time_limit=0), "stopped")


def test_a_seed_fixes_an_unfinished_proof():
    model = od.Model("exp(-a*t) + exp(-b*t) + exp(-c*t)", factors=["t"])
    box = od.Regret({"a": (0.1, 0.2), "b": (0.6, 1), "c": (3, 5)})
    posed = od.Problem(model, {"t": (0, 24)}, box)
    first, second = (posed.solve().certificate for _ in range(2))
    assert 0 < first.proved_bound == second.proved_bound < 0.9999


def test_a_saved_result_keeps_its_proof(tmp_path):
    result = od.Problem(QUADRATIC, {"x": (-1, 1)}).solve(prove=True)
    result.save(tmp_path / "result.json")
    loaded = od.load(tmp_path / "result.json")
    assert_proved(loaded)
    assert loaded.certificate.proved_bound == result.certificate.proved_bound
    assert "(proved)" in " ".join(
        text.get_text() for text in loaded.plot().figure.findobj(lambda o: hasattr(o, "get_text"))
    )


@pytest.mark.parametrize("prove", ["yes", 1, None])
def test_other_values_of_prove_are_refused(prove):
    with pytest.raises(od.OptDesignError, match="prove must be"):
        od.Problem(QUADRATIC, {"x": (-1, 1)}).solve(prove=prove)


SPIKE = "exp(-1e10 * (x^3 + x - 0.3446)^2)"  # at x = 0.3137, which no constant betrays


@pytest.mark.parametrize("exponent", ["(k + 1)", "ifelse(x > 0.3137, 2, 3)"])
def test_a_negative_base_counts_under_a_computed_whole_exponent(exponent):
    region = {"x": (0.1, 1)} | ({"k": od.Levels([1, 2])} if "k" in exponent else {})
    model = od.Model(f"b * (x - 10 * {SPIKE})^{exponent}", factors=list(region))
    certificate = (
        od.Problem(model, region).verify(od.Design({name: [1] for name in region})).certificate
    )
    assert certificate.efficiency_bound < 1 / 9.68**4


def test_a_parameter_that_only_seems_idle_is_not_enumerated():
    def mean(x, a, b):
        return a + b * x + 50 * (1 - x**2) * np.clip(b - 0.1, 0, 0.001)

    posed = od.Problem(
        od.Model.function(mean, factors=["x"]), {"x": [-1, 0, 1]}, od.Regret({"a": 1, "b": (0, 1)})
    )
    assert posed.solve().certificate.proved_bound == 0


@pytest.mark.parametrize(
    ("mean", "theta", "prediction"),
    [
        (
            f"exp(a*x) + 3000 * exp(-5*a) * {SPIKE}",
            od.Minimax(pd.DataFrame({"a": [0.2, 2]})),
            (-10, 1),
        ),
        ("a + b * (x + 1000 * exp(-1e10 * (x*x - 0.6274*x + 0.09840769)))", None, (-1, 1)),
    ],
)
def test_a_spike_that_the_quadrature_of_i_misses_leaves_the_bound_unproved(mean, theta, prediction):
    region, criterion = {"x": (prediction[0], 0)}, od.criteria.I({"x": prediction})
    result = od.Problem(od.Model(mean, factors=["x"]), region, theta, criterion=criterion).solve()
    assert_estimated(result, "the mean over the prediction region")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("mixture", [False, True])
def test_bernsteins_bound_on_a_poor_design_is_the_one_that_numpy_gives(family, mixture):
    rng, names = np.random.default_rng(1), list("abcd")
    model = od.Model.glm("0 + a + b + c + d + a:b + c:d", family=family)
    theta = rng.uniform(-1, 1, 6)
    region = od.Region(dict.fromkeys(names, (0.1, 1)), ["a + b + c + 2*d == 1.2"] * mixture)

    def draw(count):
        if mixture:
            return 0.1 + 0.7 * rng.dirichlet([0.15] * 4, count) / [1, 1, 1, 2]
        return rng.uniform(-0.5, 1.6, (count, 4)).clip(0.1, 1)

    def rows(x):
        terms = np.c_[x, x[:, 0] * x[:, 1], x[:, 2] * x[:, 3]]
        return terms / (2 * np.cosh(terms @ theta / 2))[:, None] if family == "binomial" else terms

    x, grid = draw(30), rows(draw(200_000))
    posed = od.Problem(model, region, dict(zip(model.parameters, theta, strict=True)))
    result = posed.verify(od.Design(dict(zip(names, x.T, strict=True)), np.ones(30)))
    kiefer = 6 / np.einsum("ni,ij,nj->n", grid, np.linalg.inv(rows(x).T @ rows(x) / 30), grid).max()
    assert_proved(result, 0.995 * kiefer)
    assert result.certificate.proved_bound <= kiefer


@pytest.mark.parametrize("criterion", ["I", "G"])
def test_a_long_list_of_prediction_points_is_enclosed(criterion):
    grid, design = np.linspace(-3, 4, 5001), od.Design({"x": [-3, 0.5, 4]}, [1, 2, 1])
    posed = od.Problem(QUADRATIC, {"x": od.Levels(grid)}, criterion=criterion)
    result, best = posed.verify(design), posed.solve()
    assert_proved(best)
    assert_proved(result, 0.5)
    assert "as they are computed" not in " ".join(result.summary().split())
    rows, own = np.vander(grid, 3), np.vander([-3, 0.5, 4], 3)
    variances = np.einsum("ni,ij,nj->n", rows, np.linalg.inv(own.T * design.weights @ own), rows)
    assert result.certificate.proved_bound <= best.loss / {"I": np.mean, "G": np.max}[criterion](
        variances
    )
