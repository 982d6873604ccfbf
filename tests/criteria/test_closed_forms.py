"""Optima of quadratic regression on [-1, 1], as in Pukelsheim's Optimal Design of Experiments."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import optdesign as od
from optdesign.criteria import C, Compound, Ds, G, I, L, Phi
from tests.known import LINE, QUADRATIC, information, points, powers

SPAN = {"x": (-1, 1)}


@pytest.mark.parametrize(
    ("criterion", "end", "loss"),
    [
        ("D", 1 / 3, np.log(27 / 4)),
        ("A", 1 / 4, 8),
        ("E", 1 / 5, 5),
        ("G", 1 / 3, 3),
        ("I", 1 / 4, 32 / 15),
        (C("c"), 1 / 4, 4),
        (C([0, 0, 2]), 1 / 4, 16),
        (Ds(["c"]), 1 / 4, np.log(4)),
        (Ds(["b", "c"]), 1 / 3, np.log(27 / 4)),
        (Ds(["a", "2*b", "c"]), 1 / 3, np.log(27)),
        (L(["a", "b", "c"]), 1 / 4, 8),
        (Phi(0), 1 / 3, (27 / 4) ** (1 / 3)),
        (Phi(1), 1 / 4, 8 / 3),
        (Phi(np.inf), 1 / 5, 5),
    ],
)
def test_three_point_optima(criterion, end, loss):
    result = od.Problem(QUADRATIC, SPAN, criterion=criterion).solve()
    assert points(result.design) == pytest.approx([-1, 0, 1], abs=1e-4)
    assert result.design.weights == pytest.approx([end, 1 - 2 * end, end], abs=1e-4)
    assert result.loss == pytest.approx(loss, rel=1e-6)
    assert result.certificate.efficiency_bound >= 0.9999


@pytest.mark.parametrize("p", [0.5, 3, 100])
def test_phi_agrees_with_a_search_over_the_end_weight(p):
    def phi(end):
        values = np.linalg.eigvalsh(information(powers([-1, 0, 1]), [end, 1 - 2 * end, end]))
        return np.mean(values**-p) ** (1 / p)

    best = minimize_scalar(phi, bounds=(0.1, 0.4), options={"xatol": 1e-10})
    assert od.Problem(QUADRATIC, SPAN, criterion=Phi(p)).solve().loss == pytest.approx(best.fun)


@pytest.mark.parametrize(
    ("criterion", "support", "loss"),
    [
        (C("b"), [-1, 1], 1),
        (C("a + 0.3*b + 0.09*c"), [0.3], 1),
        (Ds(["b"]), [-1, 1], 0),
        (Ds(["a + b + c", "a"]), [0, 1], np.log(4)),
        (L(["a + b + c", "2*a"]), [0, 1], 9),
        (I(pd.DataFrame({"x": [0.5]})), [0.5], 1),
        (G({"x": od.Levels([-0.5, 0.5])}), [-0.5, 0.5], 2),
    ],
)
def test_singular_optima_are_found_and_certified(criterion, support, loss):
    problem = od.Problem(QUADRATIC, SPAN, criterion=criterion)
    result = problem.solve()
    assert result.loss <= loss + 1e-6
    assert result.certificate.efficiency_bound >= 0.9999
    if result.loss > loss - 1e-6:
        assert points(result.design) == pytest.approx(support, abs=1e-4)
        checked = problem.verify(od.Design({"x": support}, result.design.weights))
        assert 0.9999 <= checked.certificate.efficiency_bound <= 1


def test_a_repeated_eigenvalue_is_certified():
    plane = od.Model("a + b*x1 + c*x2", factors=["x1", "x2"])
    result = od.Problem(plane, {"x1": (-1, 1), "x2": (-1, 1)}, criterion="E").solve()
    assert result.loss == pytest.approx(1)
    assert result.certificate.efficiency_bound >= 0.9999


def test_extrapolation_has_the_variance_of_hoel_and_levine():
    result = od.Problem(QUADRATIC, SPAN, criterion=G({"x": (1, 2)})).solve()
    assert result.loss == pytest.approx((2 * 2**2 - 1) ** 2, rel=1e-6)  # Chebyshev's T2(2) squared


def test_compound_is_a_weighted_mean_of_log_efficiencies():
    def loss(end):
        matrix = information(powers([-1, 0, 1]), [end, 1 - 2 * end, end])
        d = (-np.linalg.slogdet(matrix)[1] - np.log(27 / 4)) / 3
        return 0.25 * d + 0.75 * np.log(np.linalg.inv(matrix)[2, 2] / 4)

    best = minimize_scalar(loss, bounds=(0.1, 0.4), options={"xatol": 1e-10})
    problem = od.Problem(QUADRATIC, SPAN, criterion=Compound([(1, "D"), (3, C("c"))]))
    assert problem.solve().loss == pytest.approx(best.fun, abs=1e-8)
    assert problem.loss(od.Design({"x": [-1, 0, 1]})) == pytest.approx(loss(1 / 3), abs=1e-8)


def test_an_estimable_target_of_an_unidentified_model_is_solved():
    problem = od.Problem(QUADRATIC, {"x": od.Levels([-1, 1])}, criterion=C("b"))
    assert problem.solve().loss == pytest.approx(1)


def test_responses_add_their_information():
    both = od.Model(["a + b*x", "b*x"], factors=["x"])
    design = od.Design({"x": [0, 1]})
    expected = np.array([[1, 0.5], [0.5, 1]])
    assert od.Problem(both, SPAN).loss(design) == pytest.approx(-np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "Z", "not a criterion"),
        (lambda: "c", r"criteria\.C"),
        (lambda: C([1, 0, 0]), "3 coefficients"),
        (lambda: C([0, 0]), "does not depend"),
        (lambda: C("bb"), "Did you mean 'b'"),
        (lambda: Ds(["a", "2*a"]), "repeat one another"),
        (lambda: L([]), "one or more"),
        (lambda: Phi(-1), "at least 0"),
        (lambda: Compound([("D", 0.5)]), r"\(weight, criterion\)"),
        (lambda: I({"z": (0, 1)}), "not a factor"),
    ],
)
def test_bad_criteria_are_refused(make, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(LINE, SPAN, criterion=make())
