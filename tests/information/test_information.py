"""Whitening, covariances, variance functions and directions, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.information.covariance import covariance
from optdesign.information.directions import Directions
from optdesign.information.quadratic import squared_images
from optdesign.information.whitened_model import WhitenedModel
from optdesign.information.whitening import whiten
from optdesign.solve.compiled import compiled_of

seeded = settings(max_examples=25, deadline=None, derandomize=True)
SEEDS = st.integers(0, 10**6)


def decay(existing=None):
    model = od.Model("a * exp(-k * t)", factors=["t"])
    problem = od.Problem(model, {"t": (0, 5)}, {"a": 2, "k": 1}, existing=existing)
    return compiled_of(problem).on_region


def gradient(t, a=2, k=1):
    return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t)], axis=-1)


@seeded
@given(SEEDS, st.integers(1, 6))
def test_whitening_gives_unit_information_whatever_the_units(seed, size):
    rng = np.random.default_rng(seed)
    plain, units = rng.normal(size=(3, 12, size)), 10.0 ** rng.integers(-60, 60, size)
    found = whiten(plain * units, 2e-16)
    white = plain * units @ found.matrix
    log_determinant = np.linalg.slogdet(plain.swapaxes(1, 2) @ plain)[1] / 2 + np.log(units).sum()
    assert found.null is None
    assert np.allclose(white.swapaxes(1, 2) @ white, np.eye(size), atol=1e-10)
    assert np.allclose(found.log_determinant, -log_determinant)


def test_whitening_names_the_direction_that_is_lost():
    rows = np.random.default_rng(0).normal(size=(1, 9, 3))
    rows[..., 2] = rows[..., 0]
    null = whiten(rows, 2e-16).null[0]
    [lost] = null[null.any(1)]
    assert lost / lost[0] == pytest.approx([1, 0, -1], abs=1e-12)


@seeded
@given(SEEDS, st.integers(1, 9))
def test_the_covariance_is_the_inverse_of_the_information_of_all_runs(seed, runs):
    rng = np.random.default_rng(seed)
    t, w = rng.uniform(0, 5, 3), rng.dirichlet(np.ones(3))
    on_region = decay(od.Design({"t": [0.5]}, counts=[4])).adding(runs)
    f, made = gradient(t), gradient(np.array([0.5]))
    information = (runs * f.T * w @ f + 4 * made.T @ made) / (runs + 4)
    found = covariance(on_region, t[:, None], w, np.array([2.0, 1]))
    assert np.allclose(found, np.linalg.inv(information), rtol=1e-7)


def test_a_singular_design_estimates_only_what_lies_in_its_range():
    x, w, theta = np.array([[1.0]]), np.ones(1), np.array([2.0, 1])
    wanted = np.column_stack([3 * gradient(np.array(1.0)), [1, 0]])
    with np.errstate(all="ignore"):
        assert np.diag(covariance(decay(), x, w, theta, wanted)) == pytest.approx([9, np.inf])


def test_shared_and_paired_scenarios_give_the_same_factors():
    theta, x = np.array([[2, 1], [1, 0.3], [5, 2.0]]), np.array([[0.1], [2.0]])
    shared, paired = WhitenedModel(decay(), theta[None]), WhitenedModel(decay(), theta[:, None])
    expected = np.array([gradient(x[:, 0], *row) for row in theta]) @ shared.matrix[0]
    assert np.allclose(shared.factors(x)[0, :, :, 0], expected)
    assert np.allclose(paired.factors(np.array([x] * 3))[:, 0, :, 0], expected)


def test_a_variance_function_is_the_same_across_its_blocks():
    rng = np.random.default_rng(0)
    t, theta, sides = rng.uniform(0, 5, 90_000), rng.uniform(1, 2, (3, 2)), rng.random((3, 2, 2))
    expected = np.square(np.array([gradient(t, *row) for row in theta]) @ sides).sum(-1)
    assert np.allclose(squared_images(decay(), t[:, None], theta, sides), expected)
    assert np.allclose(
        squared_images(decay(), t[:, None], theta, sides, summed=True), expected.sum(0)
    )


@seeded
@given(SEEDS, st.sampled_from([2, 13]), st.integers(1, 2), st.booleans())
def test_inner_products_of_directions_are_those_of_their_matrices(seed, size, rows, with_right):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 2, 3, 4, rows, size))
    weights, right = rng.random((2, 3)), rng.normal(size=(2, 3, size, size))
    dense = a.swapaxes(-1, -2) @ b + b.swapaxes(-1, -2) @ a
    dense = dense @ right[:, :, None] if with_right else dense
    expected = np.einsum("bs,bsmij,bsnij->bmn", weights, dense, dense)
    assert np.allclose(Directions(a, b).form(weights, right if with_right else None), expected)


def test_a_factor_near_the_largest_number_is_refused_and_does_not_overflow():
    with pytest.raises(od.OptDesignError, match="cannot be told apart"):
        od.Problem(od.Model("a + b*x + c*z", factors=["x", "z"]), {"x": 1e308, "z": [0, 1, 2]})


def test_rounding_off_an_equality_does_not_tell_parameters_apart():
    # On a line the denominator is a quadratic in s, so only three of the four parameters count.
    model = od.Model("vmax * s / (km * (1 + i / kic) + s * (1 + i / kiu))", factors=["s", "i"])
    line = od.Region({"s": (0, 30), "i": (0, 60)}, ["s / 30 + i / 60 == 1"])
    guess = {"vmax": 6.685, "km": 3.979, "kic": 2.428, "kiu": 5.004}
    with pytest.raises(od.OptDesignError, match="cannot be told apart"):
        od.Problem(model, line, guess)
    # The predictions are those of three parameters, whose least largest variance is 3.
    assert od.Problem(model, line, guess, criterion="G").solve(prove=False).loss == pytest.approx(
        3, rel=1e-4
    )
