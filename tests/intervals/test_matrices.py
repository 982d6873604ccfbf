"""Bounds on determinants, inverses and maxima hold at every point of a box, and are sharp."""

import numpy as np
import pytest

from optdesign.intervals.matrices import inverse_above, log_det
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import monomials
from optdesign.intervals.taylor import TaylorModel, as_model

BASIS = monomials(2, 4)
PLACES = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), -1).reshape(-1, 2)
POWERS = (PLACES[:, None] ** BASIS.exponents).prod(-1)


def at_places(coefficients):
    return np.tensordot(POWERS[:, : len(coefficients)], coefficients, 1)


@np.errstate(all="ignore")
@pytest.mark.parametrize(("size", "slack"), [(0.005, 1e-6), (0.1, np.inf)])
def test_the_determinant_and_the_inverse_of_a_moving_matrix(size, slack):
    rng = np.random.default_rng(0)
    coefficients = size * rng.uniform(-0.5, 0.5, (3, 3, 3, 50))
    coefficients += coefficients.swapaxes(1, 2)
    coefficients[0] += np.eye(3)[..., None]
    matrix = TaylorModel.of(BASIS, coefficients, np.zeros((3, 3, 50)))
    values = np.moveaxis(at_places(coefficients), -1, 1)
    first_column = as_model(BASIS, np.tile(np.eye(3)[:, :1, None], 50))
    for model, sign, truth in (
        (log_det(matrix, above=True), 1, np.linalg.slogdet(values)[1]),
        (log_det(matrix, above=False), -1, np.linalg.slogdet(values)[1]),
        (inverse_above(matrix, first_column)[0, 0], 1, np.linalg.inv(values)[..., 0, 0]),
    ):
        margin = sign * (at_places(model.coefficients) - truth) + model.radius
        assert 0 <= margin.min() <= margin.max() < slack


@np.errstate(all="ignore")
def test_a_peak_on_a_face_is_bounded_without_the_mixed_terms():
    # (s − 1)(3 + t) is 0 all along s = 1, and lower elsewhere.
    coefficients = np.array([-3.0, 3, -1, 0, 1, 0])[:, None]
    bound, place = highest(TaylorModel.of(BASIS, coefficients, np.zeros(1)))
    assert 0 <= bound.item() < 1e-12
    assert place[0].item() == 1


@np.errstate(all="ignore")
def test_the_bound_holds_on_polynomials_that_may_be_monotone():
    coefficients = np.random.default_rng(0).normal(size=(BASIS.counts[-1], 3000))
    coefficients[1:3] *= 12
    bound = highest(TaylorModel.of(BASIS, coefficients, np.zeros(3000)))[0]
    assert (bound >= at_places(coefficients).max(0)).all()
