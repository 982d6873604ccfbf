"""Moving points and weights by Newton steps."""

import numpy as np
import pytest

import optdesign as od
from optdesign.search.approximate.polish import Quadratic, polish
from optdesign.search.context import SearchContext
from tests.search.objectives import QUADRATIC, objective_of


def test_each_design_of_a_batch_reaches_the_roots_of_legendres_derivative():
    objective = objective_of(f"{QUADRATIC} + d*x^3", {"x": (-1, 1)})
    x = np.array([[-0.9, -0.2, 0.6, 0.8], [-1, -0.7, 0.1, 1]])[..., None]
    w = np.array([[0.1, 0.2, 0.3, 0.4], [0.25] * 4])
    x, w, _ = polish(objective, x, w, SearchContext())
    assert np.allclose(x[..., 0], [-1, -(5**-0.5), 5**-0.5, 1], atol=1e-6)
    assert np.allclose(w, 0.25, atol=1e-7)


def test_frozen_weights_stay():
    objective = objective_of("v * s / (k + s)", {"s": (0, 200)}, {"v": 1, "k": 125})
    start = np.array([[[20.0], [150]]]), np.array([[0.75, 0.25]])
    x, w, _ = polish(objective, *start, SearchContext(), frozen=True)
    assert x.ravel() == pytest.approx([200 * 125 / (200 + 2 * 125), 200], rel=1e-6)
    assert w.tolist() == [[0.75, 0.25]]


def test_a_kink_is_followed_down_to_a_low_temperature():
    objective = objective_of(QUADRATIC, {"x": (-1, 1)}, criterion="E")
    x, w, _ = polish(
        objective, np.array([[[-0.8], [0.2], [0.9]]]), np.full((1, 3), 1 / 3), SearchContext()
    )
    assert np.allclose([x.ravel(), w[0]], [[-1, 0, 1], [0.2, 0.6, 0.2]], atol=1e-5)


def test_points_slide_along_a_curved_constraint():
    disc = od.Region({"x": (-1, 1), "y": (-1, 1)}, constraints=["x^2 + y^2 <= 1"])
    objective = objective_of("a + b*x + c*y", disc)
    start = np.array([[[0.5, 0.1], [-0.1, 0.6], [-0.3, -0.4]]]), np.full((1, 3), 1 / 3)
    [x], [w], _ = polish(objective, *start, SearchContext(), steps=60)
    f = np.column_stack([np.ones(3), x])
    assert np.square(x).sum(1).max() <= 1 + 1e-12
    assert np.allclose(f.T * w @ f, np.diag([1, 0.5, 0.5]), atol=1e-5)


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_the_gradient_and_the_hessian_are_those_of_the_merit_function(criterion):
    objective = objective_of("a * exp(-k * t)", {"t": (0, 5)}, {"a": 1, "k": 1}, criterion)
    x, w = np.array([[[0.3], [1.0], [2.2]]]), np.array([[0.2, 0.5, 0.3]])
    model = Quadratic(objective, x, w, 1e-8, frozen=False)

    def merit(step):
        points, weights = model.moved(step[None])
        return objective.log_loss(points, weights)[0] + weights.sum()

    for direction in np.random.default_rng(0).normal(size=(4, model.size)):
        down, here, up = (merit(size * direction) for size in (-1e-4, 0, 1e-4))
        assert model.gradient()[0] @ direction == pytest.approx((up - down) / 2e-4, rel=1e-3)
        curvature = direction @ model.hessian()[0] @ direction
        assert curvature == pytest.approx((up - 2 * here + down) / 1e-8, rel=1e-3)
