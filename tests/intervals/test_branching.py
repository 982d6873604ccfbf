"""Bounds on polynomials hold at every point, and branch and bound keeps few boxes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign._util.arrays import product
from optdesign.intervals import branching
from optdesign.intervals.bernstein import Bernstein, nodes, to_parts
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds, Effort, Function, maximize
from optdesign.intervals.interval import Interval
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import monomials
from optdesign.intervals.switches import Limit
from optdesign.intervals.taylor import TaylorModel

seeded = settings(max_examples=30, derandomize=True, deadline=None)


@pytest.fixture(autouse=True, scope="module")
def _quietly():
    with np.errstate(all="ignore"):
        yield


@seeded
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2))
def test_the_bound_on_a_model_holds_wherever_its_limits_do(seed, size, count):
    rng, basis = np.random.default_rng(seed), monomials(size, 3)
    coefficients = (
        rng.normal(size=(1 + count, basis.counts[-1], 40)) * 0.3 ** basis.degrees[:, None]
    )
    models = [TaylorModel.of(basis, each, np.zeros(40)) for each in coefficients]
    limits = [Limit(model, model.centre - 0.1, model.centre + 0.05) for model in models[1:]]
    places = np.vstack([rng.uniform(-1, 1, (3000, size)), product([np.array([-1.0, 1])] * size)])
    values = (places[:, None] ** basis.exponents).prod(-1) @ coefficients
    allowed = np.all(
        [(v >= each.low) & (v <= each.high) for v, each in zip(values[1:], limits, strict=True)],
        axis=0,
    )
    assert (highest(models[0], limits)[0] >= np.where(allowed, values[0], -np.inf).max(0)).all()


def test_the_peak_of_a_concave_quadratic_is_bounded_exactly():
    coefficients = np.array([0, 0.2, 0.1, -1, 0.1, -1])[:, None]  # 0.2x + 0.1y − x² + 0.1xy − y²
    bend = np.array([[2, -0.1], [-0.1, 2]])
    peak = 0.5 * np.array([0.2, 0.1]) @ np.linalg.solve(bend, [0.2, 0.1])
    bound = highest(TaylorModel.of(monomials(2, 2), coefficients, np.zeros(1)))[0].item()
    assert peak <= bound < peak + 1e-6


@seeded
@given(st.integers(0, 10**6), st.integers(0, 6), st.integers(1, 4))
def test_bernsteins_coefficients_enclose_a_polynomial_and_meet_it_at_the_corners(seed, m, n):
    rng = np.random.default_rng(seed)
    coefficients, (low, high) = rng.normal(size=(m + 1, n + 1)), np.sort(rng.random((2, 1, 2)), 0)

    def polynomial(x):
        return np.polynomial.polynomial.polyval2d(*x.T, coefficients)

    form = Bernstein(
        Interval.around(polynomial(product([nodes(m), nodes(n)]))[None], 1e-13), [m, n]
    )
    found, error = form.on(np.zeros(1, int), to_parts([m, n], Interval(low, high)))
    assert found.max() + error >= polynomial(rng.uniform(low, high, (500, 2))).max()
    assert found[0, [0, -1]] == pytest.approx(polynomial(np.vstack([low, high])), abs=error.item())


class Flat(Function):
    """0 everywhere, with a bound that is the width of the box."""

    owners, levels, work_per_call, work_per_box = np.zeros(1, int), [None, None], 50, 1

    def bound(self, boxes):
        widths = boxes.high - boxes.low
        return Bounds.of(boxes, widths.max(1), widths), boxes.low

    def values(self, points, roots):
        return points, np.zeros(len(points))


def test_many_boxes_are_never_held_at_once(monkeypatch):
    monkeypatch.setattr(branching, "MOST_NUMBERS", 22 * 1000)
    held, divide = [], branching._Search.divide

    def counting(search):
        held.append(sum(len(bounds.upper) for bounds in search.waiting))
        divide(search)

    monkeypatch.setattr(branching._Search, "divide", counting)
    square, effort = Boxes.roots(np.zeros((1, 2)), np.ones((1, 2))), Effort(np.inf)
    assert maximize(Flat(), square, np.zeros(1), 1 / 256, 1 / 256, effort).upper <= 1 / 256
    assert effort.spent > 256**2 > 10 * max(held)


def test_the_bound_is_true_when_the_work_runs_out_and_nan_is_never_dropped():
    class Unknown(Flat):
        def bound(self, boxes):
            bounds, points = super().bound(boxes)
            return Bounds.of(
                boxes, np.where(boxes.low.any(1), bounds.upper, np.nan), bounds.blame
            ), points

    square = Boxes.roots(np.zeros((1, 2)), np.ones((1, 2)))
    assert 1e-3 < maximize(Flat(), square, np.zeros(1), 1e-3, 1e-3, Effort(500)).upper < 1
    assert maximize(Unknown(), square, np.zeros(1), 0.1, 0.1, Effort(np.inf)).upper == np.inf
