import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from benchmarks.exact.problems import polynomial
from optdesign.region.effects import Decomposition

LEVELS = [np.array([0.0, 1, 3]), np.array([-1.0, 1]), np.arange(4.0), np.array([2.0, 5])]
TERMS = [(), (0,), (1,), (2,), (3,), (0, 2), (1, 2)]
POINTS = np.array(list(itertools.product(*LEVELS)))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_effects_agree_with_a_listing_of_the_product(seed):
    rng = np.random.default_rng(seed)
    mix, side = rng.normal(size=(5, 3)), rng.normal(size=(3, 2))

    def fun(x):
        a, b, c, d = x.T
        return np.column_stack([np.ones(len(x)), np.sin(a * c), b * c**2, d, a]) @ mix

    weights = [rng.dirichlet(np.ones(len(levels))) for levels in LEVELS]
    w = np.prod(list(itertools.product(*weights)), axis=1)
    effects, values = Decomposition(fun, TERMS, LEVELS).effects(weights), fun(POINTS)
    assert effects.rows.T @ effects.rows == pytest.approx(values.T * w @ values)
    assert effects.ceiling() >= np.square(values).sum(1).max()
    squares = np.square(values @ side).sum(1)
    for axis, excess in enumerate(effects.excess_by_level(side)):
        means = [np.average(squares, weights=w * (POINTS[:, axis] == v)) for v in LEVELS[axis]]
        assert excess == pytest.approx(means - w @ squares)


@pytest.mark.parametrize(("extent", "square"), [((-1, 1), 1 / 3), (od.Levels([-1, 1]), 1)])
def test_the_mean_variance_over_many_factors_is_exact(extent, square):
    problem = polynomial(25, "main", extent, "I")
    x = np.random.default_rng(0).choice([-1, 1], (60, 25))
    rows = np.column_stack([np.ones(60), x])
    variances = np.diag(np.linalg.inv(rows.T @ rows / 60))
    design = od.Design(dict(zip(problem.model.factors, x.T, strict=True)))
    assert problem.loss(design) == pytest.approx(
        variances[0] + square * variances[1:].sum(), rel=1e-12
    )
