"""A bound never exceeds the true efficiency."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.criteria import C, Ds, Phi
from tests.known import LINE, QUADRATIC, information, points, powers, problem

SPAN = {"x": (-1, 1)}
DENSE = powers(np.linspace(-1, 1, 2001))
MOMENTS = np.array([[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1 / 5]])
EFFICIENCIES = {  # from the covariance V, against the optima in closed form
    "D": ("D", lambda v: (27 / 4 / np.linalg.det(v)) ** (1 / 3)),
    "A": ("A", lambda v: 8 / np.trace(v)),
    "E": ("E", lambda v: 5 / np.linalg.eigvalsh(v)[-1]),
    "I": ("I", lambda v: 32 / 15 / np.trace(v @ MOMENTS)),
    "G": ("G", lambda v: 3 / ((DENSE @ v) * DENSE).sum(1).max()),
    "c": (C("b"), lambda v: 1 / v[1, 1]),
    "Ds": (Ds(["b", "c"]), lambda v: (27 / 4 / np.linalg.det(v[1:, 1:])) ** (1 / 2)),
    "Phi": (Phi(1), lambda v: 8 / np.trace(v)),
}


@st.composite
def designs(draw, low=-1, high=1):
    steps = draw(st.lists(st.integers(0, 40), min_size=3, max_size=6, unique=True))
    shares = draw(st.lists(st.integers(1, 30), min_size=len(steps), max_size=len(steps)))
    x = {"x": low + (high - low) * np.array(steps) / 40}
    return od.Design(x, counts=shares) if draw(st.booleans()) else od.Design(x, shares)


@pytest.mark.parametrize("name", EFFICIENCIES)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(design=designs())
def test_bound_is_positive_and_at_most_the_efficiency(name, design):
    criterion, efficiency = EFFICIENCIES[name]
    truth = efficiency(np.linalg.inv(information(powers(points(design)), design.weights)))
    bound = (
        od.Problem(QUADRATIC, SPAN, criterion=criterion).verify(design).certificate.efficiency_bound
    )
    assert 0 < bound <= truth
    if design.counts is not None:  # an exact design is measured against the approximate optimum
        assert bound == pytest.approx(truth, rel=1e-4)


def test_the_classical_bounds_are_used():
    design = od.Design({"x": [-1, -0.2, 0.6]}, [0.2, 0.5, 0.3])
    inverse = np.linalg.inv(information(powers(points(design)), design.weights))
    d = od.Problem(QUADRATIC, SPAN).verify(design).certificate
    peak = ((DENSE @ inverse) * DENSE).sum(1).max()
    assert (d.efficiency_bound, d.max_sensitivity) == pytest.approx((3 / peak, peak - 3))
    a = od.Problem(QUADRATIC, SPAN, criterion="A").verify(design).certificate
    peak = np.square(DENSE @ inverse).sum(1).max()
    assert a.efficiency_bound == pytest.approx(np.trace(inverse) / peak)
    assert a.max_sensitivity == pytest.approx(peak - np.trace(inverse))


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-7])
def test_a_narrow_peak_is_not_missed(width):
    """Two runs see a bump's flanks, where it is e^-2; its top has e^4 times the information."""
    bump = od.Model("a*exp(-((x - 0.3137)/w)^2/2)", factors=["x"], constants={"w": width})
    flanks = od.Design({"x": [0.3137 - 2 * width, 0.3137 + 2 * width]}, [1, 1])
    bound = od.Problem(bump, {"x": (0, 1)}).verify(flanks).certificate.efficiency_bound
    assert bound == pytest.approx(np.exp(-4), rel=1e-6)


def test_a_narrow_window_and_a_narrow_spot_are_not_missed():
    window = od.Model("a*(1 + (1 + sign(x - 0.613))*(1 + sign(0.6135 - x)))", factors=["x"])
    assert od.Problem(window, SPAN).solve().loss == pytest.approx(-np.log(25))
    spot = od.Model("a*(1 + 4*exp(-((x - 0.37)^2 + (z - 0.61)^2)/0.001^2))", factors=["x", "z"])
    assert od.Problem(spot, {"x": (0, 1), "z": (0, 1)}).solve().loss == pytest.approx(-np.log(25))


def test_a_peak_on_a_kink_is_climbed_to_its_top():
    tent = od.Model("a*(1 - abs(x - 1/pi)) * (2 - abs(z - 1/7))", factors=["x", "z"])
    result = od.Problem(tent, {"x": (0, 1), "z": (0, 1)}).verify(
        od.Design({"x": [0], "z": [0]}, [1])
    )
    truth = ((1 - 1 / np.pi) * (2 - 1 / 7) / 2) ** 2
    assert truth * (1 - 1e-6) < result.certificate.efficiency_bound <= truth


def test_a_design_that_cannot_estimate_has_no_efficiency():
    result = od.Problem(QUADRATIC, SPAN).verify(od.Design({"x": [-1, 1]}))
    assert (result.loss, result.certificate.efficiency_bound, result.converged) == (
        np.inf,
        0,
        False,
    )
    assert "cannot estimate" in result.summary()


def test_runs_of_very_unequal_information_still_have_a_finite_loss():
    decay = od.Model("a*exp(-b*x)", factors=["x"])
    loss = od.Problem(decay, {"x": (0, 60)}, {"a": 1, "b": 1}).loss(od.Design({"x": [0, 50]}))
    assert loss == pytest.approx(100 - 2 * np.log(50) + np.log(4))


def test_the_basis_says_whether_every_point_was_examined():
    assert od.Problem(LINE, {"x": [0, 1, 2]}).solve().certificate.basis == "enumeration"
    assert od.Problem(LINE, SPAN).solve().certificate.basis == "search"
    assert (
        od.Problem(LINE, {"x": [0, 1, 2]}, criterion=od.criteria.G(SPAN)).solve().certificate.basis
        == "search"
    )


def test_the_sensitivity_of_a_singular_optimum_stays_below_zero():
    result = problem("compartment-c-auc").solve()
    assert result.sensitivity({"t": np.geomspace(1e-4, 48, 5000)}).max() < 1e-5 * result.loss
