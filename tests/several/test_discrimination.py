"""T against closed forms, publications, and rivals that plain code fits."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import optdesign as od
from optdesign.criteria import Compound, T

UNIT = {"x": (-1, 1)}


def model(formula, **options):
    return od.Model(formula, factors=["x"], **options)


def polynomial(degree):
    rival = model(" + ".join(f"b{k} * x^{k}" for k in range(degree + 1)))
    return T(rival, dict.fromkeys(rival.parameters, (-10, 10)))


def arrays(design):
    return design.points["x"].to_numpy(float), design.weights


def lack_of_fit(x, w, y, degree):
    rows = np.vander(x, degree + 1)
    root = np.sqrt(w)
    return w @ (y - rows @ np.linalg.lstsq(rows * root[:, None], y * root)[0]) ** 2


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_a_power_is_told_from_lower_ones_at_the_chebyshev_points(degree):
    true = model(f"a * x^{degree}")
    result = od.Problem(true, UNIT, {"a": 1}, criterion=polynomial(degree - 1)).solve()
    assert np.exp(-result.loss) == pytest.approx(4.0 ** (1 - degree), rel=1e-6)
    assert result.certificate.proved


def test_the_example_of_atkinson_and_fedorov():
    true, theta = model("a + b*exp(x) + c*exp(-x)"), {"a": 4.5, "b": -1.5, "c": -2}
    x, w = arrays(od.Problem(true, UNIT, theta, criterion=polynomial(2)).solve().design)
    assert x == pytest.approx([-1, -0.669, 0.144, 0.957], abs=1e-3)
    assert w == pytest.approx([0.253, 0.428, 0.247, 0.072], abs=1e-3)


def test_the_gamma_example_of_lopez_fidalgo_tommasi_and_trandafir():
    rival = T(model("v*x/(k + x)", family="gamma"), {"v": (1e-4, 20), "k": (1e-4, 20)})
    true = model("v*x/(k + x) + f*x", family="gamma")
    problem = od.Problem(true, {"x": (0.1, 5)}, {"v": 1, "k": 1, "f": 1}, criterion=rival)
    x, w = arrays(problem.solve().design)
    assert [*x, *w] == pytest.approx([0.1, 1.569, 5, 0.287, 0.512, 0.201], abs=1e-3)


@pytest.mark.parametrize(
    ("family", "link", "divergence"),
    [
        ("poisson", "log", lambda a, b: special.kl_div(np.exp(a), np.exp(b))),
        ("exponential", None, lambda a, b: np.exp(b - a) - 1 - (b - a)),
        (
            "binomial",
            "logit",
            lambda a, b: sum(special.rel_entr(*special.expit([s * a, s * b])) for s in (1, -1)),
        ),
    ],
)
def test_other_families_use_their_divergence(family, link, divergence):
    options = {"family": family, "link": link}
    rival = T(model("a + b*x", **options), {"a": (-9, 9), "b": (-9, 9)})
    problem = od.Problem(model("c*x^2 + x", **options), UNIT, {"c": 1}, criterion=rival)
    x, w = arrays(design := od.Design({"x": [-1, 0.2, 0.5, 1]}))
    fit = optimize.minimize(lambda t: w @ divergence(x**2 + x, t[0] + t[1] * x), [0, 1], tol=1e-12)
    assert problem.loss(design) == pytest.approx(-np.log(fit.fun), abs=1e-6)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.integers(-10, 10), min_size=3, max_size=6, unique=True))
def test_the_bound_of_any_design_is_below_its_efficiency(tenths):
    problem = od.Problem(model("a * x^2"), UNIT, {"a": 1}, criterion=polynomial(1))
    x, w = arrays(design := od.Design({"x": np.array(tenths) / 10}))
    bound = problem.verify(design).certificate.efficiency_bound
    assert 0 < bound <= lack_of_fit(x, w, x**2, 1) / 0.25 + 1e-9


def test_the_best_of_many_local_fits_is_found():
    rival = T(model("b * sin(w*x)"), {"b": (0, 3), "w": (1, 40)})
    problem = od.Problem(model("sin(31*x) + a*x"), {"x": (0, 3)}, {"a": 0.1}, criterion=rival)
    x, w = arrays(design := od.Design({"x": [0.1, 0.45, 0.8, 1.3, 1.9, 2.2, 2.75, 3]}))
    y, waves = np.sin(31 * x) + 0.1 * x, np.sin(np.linspace(1, 40, 400_001)[:, None] * x)
    heights = np.clip(waves @ y / (waves**2).sum(1), 0, 3)
    least = ((y - heights[:, None] * waves) ** 2 @ w).min()
    assert np.exp(-problem.loss(design)) == pytest.approx(least, rel=1e-5)


def test_a_fit_stays_in_its_box():
    rival = T(model("b * x"), {"b": (0, 0.5)})
    result = od.Problem(model("a * x"), {"x": (0, 2)}, {"a": 2}, criterion=rival).solve()
    assert np.exp(-result.loss) == pytest.approx((1.5 * 2) ** 2)


@pytest.mark.parametrize("kind", [od.Bayes, od.Minimax])
def test_uncertain_values_of_the_true_model(kind):
    rates = [0.5, 1, 2.5]
    theta = kind(pd.DataFrame({"k": rates}))
    result = od.Problem(model("exp(k*x)"), UNIT, theta, criterion=polynomial(1)).solve()
    x, w = arrays(result.design)
    losses = [-np.log(lack_of_fit(x, w, np.exp(k * x), 1)) for k in rates]
    assert result.loss == pytest.approx((np.mean if kind is od.Bayes else max)(losses), abs=1e-7)
    assert result.certificate.efficiency_bound > 0.9999


def test_an_exact_design_is_the_best_of_all():
    x = np.array([-1, -0.6, -0.1, 0.3, 1])
    problem = od.Problem(model("exp(k*x)"), {"x": list(x)}, {"k": 2}, criterion=polynomial(1))
    runs = map(list, itertools.combinations_with_replacement(x, 5))
    best = max(lack_of_fit(np.array(r), np.full(5, 0.2), np.exp(2 * np.array(r)), 1) for r in runs)
    assert np.exp(-problem.solve(n=5).loss) == pytest.approx(best)


def test_an_exact_design_against_a_nonlinear_rival_is_the_best_of_all():
    levels, k = np.array([0, 0.15, 0.3, 0.5, 0.8, 1]), np.geomspace(0.01, 2, 2001)[:, None]

    def least(runs):
        x = np.array(runs)
        y, curve = np.cos(7.7 * x) + x**2, x / (k + x)
        y, curve = y - y.mean(), curve - curve.mean(1, keepdims=True)
        b = np.clip(curve @ y / np.maximum((curve**2).sum(1), 1e-300), -5, 5)
        return ((y - b[:, None] * curve) ** 2).mean(1).min()

    rival = T(model("a + b*x/(k + x)"), {"a": (-99, 99), "b": (-5, 5), "k": (0.01, 2)})
    problem = od.Problem(model("cos(f*x) + x^2"), {"x": list(levels)}, {"f": 7.7}, criterion=rival)
    best = max(map(least, itertools.combinations_with_replacement(levels, 5)))
    assert np.exp(-problem.solve(5).loss) == pytest.approx(best, rel=1e-5)


def test_responses_in_another_order_are_refused():
    rival = T(model(["v ~ e*x", "u ~ a + b*x"]), dict.fromkeys("abe", (-9, 9)))
    with pytest.raises(od.OptDesignError, match="same order"):
        od.Problem(model(["u ~ c*x^2", "v ~ d*x^3"]), UNIT, {"c": 1, "d": 2}, criterion=rival)


def test_a_compound_of_t_and_d():
    """With the weight w at each end, T = 2w(1 − 2w) and det M = 4w²(1 − 2w)."""
    both = Compound([(0.5, polynomial(1)), (0.5, "D")])
    problem = od.Problem(model("a + b*x + c*x^2"), UNIT, {"a": 0, "b": 0, "c": 1}, criterion=both)
    end = (1 + 2 / 3) / (2 + 2 / 3 + 1 / 3) / 2
    assert problem.solve().design.weights == pytest.approx([end, 1 - 2 * end, end], abs=1e-4)


def test_several_rivals_add_their_values():
    true = model("a * x^3 + x^2")
    parts = [
        (w, od.Problem(true, UNIT, {"a": 1}, criterion=polynomial(k))) for w, k in [(1, 1), (3, 2)]
    ]
    result = od.Problem.average(parts, standardize=False).solve()
    x, w = arrays(result.design)
    total = lack_of_fit(x, w, x**3 + x**2, 1) + 3 * lack_of_fit(x, w, x**3 + x**2, 2)
    assert result.loss == pytest.approx(-np.log(total), abs=1e-7)
    assert result.certificate.efficiency_bound > 0.9999


@pytest.mark.parametrize(
    ("rival", "box", "message"),
    [
        (model("a + b*x + c*x^2"), dict.fromkeys("abc", (-9, 9)), "match"),
        (model("a + b*x"), {"a": (-9, 9)}, r"\bb\b"),
        (model("a + b*x", family="poisson"), dict.fromkeys("ab", (-9, 9)), "family"),
        (od.Model("a * z", factors=["z"]), {"a": (0, 1)}, r"\bz\b"),
    ],
)
def test_a_rival_that_cannot_be_told_apart_is_refused(rival, box, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(model("k * x^2"), UNIT, {"k": 1}, criterion=T(rival, box)).solve()
