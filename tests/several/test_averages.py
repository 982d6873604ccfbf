"""Averages and maximin over models, against DoseFinding, closed forms and enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import optdesign as od
from optdesign import models
from optdesign.criteria import TD, Compound

DOSES = [0, 10, 25, 50, 100, 150]
SHAPES = {
    "linear": {},
    "emax": {"ed50": 25},
    "exponential": {"delta": 85},
    "linlog": {"offset": 1},
    "logistic": {"ed50": 50, "delta": 10.8811},
}
GRID = np.linspace(-1, 1, 5)


def candidates(doses=DOSES, criterion="D"):
    return {
        name: models.candidate(name, doses, max_effect=0.4, criterion=criterion, **shape)
        for name, shape in SHAPES.items()
    }


def polynomial(degree, region=(-1, 1), criterion="D"):
    return od.Problem(models.polynomial(degree=degree), {"x": region}, criterion=criterion)


def log_root_det(x, w, degree):
    rows = np.vander(np.asarray(x, float), degree + 1)
    determinant = np.linalg.det(rows.T * w @ rows)
    return np.log(determinant) / (degree + 1) if determinant > 1e-13 else -np.inf


def efficiencies(x, w):
    """Of a line and a quadratic on [−1, 1], whose best determinants are 1 and 4/27."""
    return np.exp([log_root_det(x, w, 1), log_root_det(x, w, 2) - np.log(4 / 27) / 3])


@pytest.mark.parametrize(
    ("criterion", "weights"),
    [
        ("D", [0.33487, 0.14628, 0.11980, 0.08950, 0.30955]),
        (Compound([(0.5, "D"), (0.5, TD(0.2))]), [0.36785, 0.09816, 0.19244, 0.11205, 0.22950]),
    ],
)
def test_the_weights_are_those_of_dosefinding(criterion, weights):
    parts = [(0.2, each) for each in candidates(criterion=criterion).values()]
    result = od.Problem.average(parts).solve()
    assert result.design.points["dose"].tolist() == [0, 25, 50, 100, 150]
    assert result.design.weights == pytest.approx(weights, abs=1e-4)


def three_curves(criterion):
    """Each with its probability and its number of parameters."""
    shapes = {"emax": {"ed50": 25}, "linear": {}, "logistic": {"ed50": 50, "delta": 11}}
    for (name, shape), chance, k in zip(shapes.items(), (0.5, 0.2, 0.3), (3, 2, 4), strict=True):
        yield (
            chance,
            k,
            models.candidate(name, DOSES, max_effect=0.4, criterion=criterion(k), **shape),
        )


@pytest.mark.parametrize(
    ("criterion", "scale", "standardize", "weights"),
    [
        (lambda k: "D", lambda k: 1, False, [0.2945, 0.2417, 0.1516, 0.3122]),
        (lambda k: TD(0.2), lambda k: 1, True, [0.3605, 0.1906, 0.2673, 0.1815]),
        (
            lambda k: Compound([(k, "D"), (1, TD(0.2))]),
            lambda k: k + 1,
            True,
            [0.3145, 0.2258, 0.1890, 0.2708],
        ),
    ],
    ids=["Dopt", "TD", "Dopt&TD"],
)
def test_what_stands_for_standdopt_false(criterion, scale, standardize, weights):
    """The weights are those of DoseFinding's optDesign."""
    parts = [(chance * scale(k), each) for chance, k, each in three_curves(criterion)]
    design = od.Problem.average(parts, standardize=standardize).solve().design
    assert design.points["dose"].tolist() == [0, 25, 50, 150]
    assert design.weights == pytest.approx(weights, abs=2e-4)


def test_max_effect_of_a_curve_that_peaks_past_the_top_dose():
    """DoseFinding's Mods(quadratic = -0.002, maxEff = 0.4) has these coefficients."""
    r = 150 / 250
    curve = models.candidate("quadratic", DOSES, max_effect=0.4 * r * (2 - r), peak=250)
    assert list(curve.theta.values()) == pytest.approx([0, 3.2e-3, -6.4e-6], abs=1e-12)


def test_the_maximin_of_a_line_and_a_quadratic():
    end = optimize.brentq(
        lambda w: np.diff(efficiencies([-1, 0, 1], [w, 1 - 2 * w, w]))[0], 0.34, 0.49
    )
    result = od.Problem.maximin({"line": polynomial(1), "curve": polynomial(2)}).solve()
    assert result.design.weights == pytest.approx([end, 1 - 2 * end, end], abs=1e-4)
    table = result.efficiencies()
    assert list(table.index) == ["line", "curve"]
    assert table["efficiency"].tolist() == pytest.approx([np.sqrt(2 * end)] * 2, abs=1e-4)


def test_spellings_give_one_answer():
    line, curve = polynomial(1), polynomial(2)
    spellings = [
        [(1, line), (3, curve)],
        [(0.75, curve), (0.25, line)],
        {"a": (2, line), "b": (3, curve), "c": (3, curve)},
        [(1, od.Problem(od.Model.glm("x"), {"x": (-1, 1)})), (3, curve)],
    ]
    losses = [od.Problem.average(each).solve().loss for each in spellings]
    assert losses == pytest.approx([losses[0]] * 4, abs=1e-7)


@pytest.mark.parametrize(
    "smaller",
    [
        lambda: od.Model("a + b*x + 0*z", factors=["x", "z"]),
        lambda: od.Model.glm("x + offset(0*z)"),
    ],
)
def test_a_model_may_ignore_a_factor(smaller):
    region = {"x": (-1, 1), "z": (-1, 1)}
    problems = [od.Problem(model, region) for model in (smaller(), od.Model.glm("x + z"))]
    assert od.Problem.maximin(problems).solve().loss == pytest.approx(0, abs=1e-5)


def test_raw_losses_are_added_with_their_weights():
    parts = [(2, polynomial(1, criterion="A")), (5, polynomial(2, criterion="A"))]
    rows = np.vander(GRID, 3)
    variances = [np.trace(np.linalg.inv(r.T @ r / 5)) for r in (rows[:, 1:], rows)]
    loss = od.Problem.average(parts, standardize=False).loss(od.Design({"x": GRID}))
    assert loss == pytest.approx(np.dot([2, 5], variances))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(3, 7), st.floats(0.05, 0.95), st.booleans())
def test_exact_designs_are_the_best_of_all_and_their_bounds_hold(n, share, least):
    line, curve = polynomial(1, list(GRID)), polynomial(2, list(GRID))
    problem = od.Problem.average([(share, line), (1 - share, curve)])
    problem = od.Problem.maximin([line, curve]) if least else problem

    def merit(runs):
        first, second = efficiencies(runs, np.full(n, 1 / n))
        return min(first, second) if least else first**share * second ** (1 - share)

    best = max(map(merit, itertools.combinations_with_replacement(GRID, n)))
    assert np.exp(-problem.solve(n).loss) == pytest.approx(best, rel=1e-6)
    poor = np.resize(GRID[1:], n)
    assert problem.verify(od.Design({"x": poor})).certificate.efficiency_bound <= merit(poor) / best


def test_each_model_keeps_its_own_uncertainty():
    decay, region = od.Model("exp(-k*x)", factors=["x"]), {"x": (0, 5)}
    robust = od.Problem(decay, region, od.Regret({"k": (0.5, 2)}))
    local = od.Problem(decay, region, {"k": 4})
    result = od.Problem.maximin([robust, local]).solve()
    x, w = result.design.points["x"].to_numpy(), result.design.weights

    def efficiency(k):
        return w @ (k * x * np.exp(1 - k * x)) ** 2

    worst = (
        min(map(efficiency, np.linspace(0.5, 2, 301))) / robust.solve().certificate.worst_efficiency
    )
    assert result.efficiencies()["efficiency"].tolist() == pytest.approx(
        [worst, efficiency(4)], abs=1e-3
    )
    assert result.certificate.efficiency_bound > 0.9999


@pytest.mark.parametrize("n", [None, 50])
def test_arms_and_shares_are_kept(n):
    rules = [od.Share("dose == 0", at_least=0.4), od.Share("dose > 100", at_most=0.2)]
    parts = [(1, each) for each in candidates().values()]
    design = od.Problem.average(parts, allocation=rules).solve(n, support=4).design
    dose, w = design.points["dose"].to_numpy(), design.weights
    assert len(dose) <= 4
    assert set(dose) <= set(DOSES)
    assert w[dose == 0].sum() >= 0.4 - 1e-9
    assert w[dose > 100].sum() <= 0.2 + 1e-9


def test_few_points_under_a_share_are_the_best_few():
    x, share = np.linspace(0, 1, 6), od.Share("x == 0.4", at_least=0.5)
    result = od.Problem(models.polynomial(degree=2), {"x": list(x)}, allocation=share).solve(
        support=3
    )
    pairs = itertools.combinations(np.delete(x, 2), 2)
    best = max(log_root_det([0.4, *pair], [0.5, 0.25, 0.25], 2) for pair in pairs)
    assert result.loss == pytest.approx(-3 * best, abs=1e-6)


def test_runs_in_hand_count_under_every_model():
    made = od.Design({"x": [-1, 1]}, counts=[3, 3])
    problem = od.Problem.average([(1, polynomial(1)), (9, polynomial(2))], existing=made)
    assert problem.solve(2).design.points["x"].tolist() == pytest.approx([0], abs=1e-4)


@pytest.mark.slow
def test_the_sample_size_serves_the_worst_model():
    found = od.Problem.average([(1, polynomial(1)), (1, polynomial(2))]).sample_size("b0", 0.25)
    runs = np.repeat(found.result.design.points["x"], found.result.design.counts)
    rows = np.vander(runs, 3)
    assert found.standard_error == pytest.approx(np.sqrt(np.linalg.inv(rows.T @ rows)[2, 2]))
    assert found.standard_error <= 0.25


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: od.Problem.average([polynomial(1), (2, polynomial(2))]), "weight"),
        (lambda: od.Problem.average([(-1, polynomial(1)), (2, polynomial(2))]), "weight"),
        (lambda: od.Problem.maximin([polynomial(1), polynomial(2, (0, 1))]), "region"),
        (lambda: od.Problem.maximin([]), "[Pp]roblem"),
        (
            lambda: od.Problem.average(
                [(1, polynomial(1)), (1, polynomial(2, criterion="A"))], standardize=False
            ),
            "standardize",
        ),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(od.OptDesignError, match=message):
        make().solve()


def test_problems_without_weights_count_alike():
    pair = [polynomial(1), polynomial(2)]
    # The weight w at each end maximises log(2w) / 2 + log(4w² (1 − 2w)) / 3.
    for problems in (pair, dict(zip("ab", pair, strict=True))):
        weights = od.Problem.average(problems).solve().design.weights
        assert weights == pytest.approx([7 / 18, 4 / 18, 7 / 18], abs=1e-5)


def test_a_binomial_candidate_has_the_chances_that_were_given():
    problem = models.candidate(
        "emax", DOSES, placebo=0.15, max_effect=0.3, ed50=25, family="binomial", criterion=TD(0.2)
    )
    assert problem.model.predict({"dose": [0, 150]}, problem.theta).tolist() == pytest.approx(
        [0.15, 0.45]
    )
    result = problem.solve(n=200)
    value, error = result.estimates().loc["TD(0.2)", ["value", "se"]]
    assert problem.model.predict({"dose": [value]}, problem.theta).item() == pytest.approx(0.35)
    assert result.power("TD(0.2)", null=value + 1.959964 * error) == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(od.OptDesignError, match="below 1"):
        models.candidate("linear", DOSES, placebo=0.8, max_effect=0.3, family="binomial")


def test_a_maximin_that_is_cut_short_says_that_its_loss_may_be_too_low():
    curves = [
        od.models.candidate("emax", (0, 150), max_effect=0.4, ed50=25),
        od.models.candidate("sigmoid_emax", (0, 150), max_effect=0.4, ed50=50, h=3),
    ]
    with pytest.warns(od.ConvergenceWarning):
        result = od.Problem.maximin(curves).solve(time_limit=0)
    words = " ".join(str(result.summary()).split())
    assert "too low" in words or "the true loss may be higher" in words


@pytest.mark.parametrize("order", [1, -1])
def test_a_point_just_beyond_a_jump_stays_there_whichever_model_comes_first(order):
    smooth = od.Model("y ~ a + b*log(x + c)", factors=["x"])
    jumping = od.Model("y ~ a + b*ifelse(x > 0.5, exp(-c*x), d*x)", factors=["x"])
    members = [
        od.Problem(smooth, {"x": (0, 1)}, {"a": 0, "b": 1, "c": 0.3}),
        od.Problem(jumping, {"x": (0, 1)}, {"a": 0, "b": 1, "c": 1.3, "d": 0.3}),
    ]
    x = od.Problem.average(members[::order]).solve().design.points["x"]
    # The curve beyond the jump has two parameters of its own, so it needs two settings.
    assert (x > 0.5).sum() >= 2
