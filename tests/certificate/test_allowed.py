"""Sets of allowed weights, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.certificate.allowed import Capped, Spaced
from optdesign.certificate.restricted import restricted_dual
from tests.search.objectives import QUADRATIC, objective_of


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, 1.5, 2.5]))
def test_the_largest_mean_and_the_bound_agree_with_every_allowed_design(seed, more, cap, gap):
    x, n = np.arange(-3.0, 4), 3 + (more - 1) * (cap > 1)
    values = np.random.default_rng(seed).random(7)
    designs = np.array(
        [
            np.bincount(runs, minlength=7) / n
            for runs in itertools.combinations_with_replacement(range(7), n)
            if np.bincount(runs).max() <= cap and (np.diff(np.unique(runs)) >= gap).all()
        ]
    )
    points = x[:, None]
    allowed = Spaced(points, 0, gap, cap, n, False) if gap else Capped(points, np.full(7, cap), n)
    weights, mean = allowed.maximize(values)
    assert mean == pytest.approx((designs @ values).max())
    assert weights @ values == pytest.approx(mean)
    assert np.isclose(designs, weights).all(1).any()
    f = np.vander(x, 3)
    determinants = np.linalg.det(f.T * designs[:, None] @ f)
    objective, best = objective_of(QUADRATIC, {"x": x}), designs[determinants.argmax()]
    assert (
        restricted_dual(objective, allowed, points, best).lower <= -np.log(determinants.max()) / 3
    )
