"""The guarantees of the loop, for every method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from optdesign.swarm import DE
from optdesign.swarm.loop import minimize_batch

pytestmark = pytest.mark.filterwarnings("error")
INTERVALS = st.tuples(st.floats(-1e6, 1e6), st.sampled_from([0, 1e-9, 0.1, 1, 1e7]))


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    intervals=st.lists(INTERVALS, min_size=1, max_size=4),
    swarms=st.integers(1, 3),
    size=st.integers(4, 11),
    budget=st.integers(1, 300),
    bad=st.sampled_from([np.nan, np.inf, -np.inf]),
)
def test_bounds_budget_and_best_point(method, intervals, swarms, size, budget, bad):
    low, width = np.transpose(intervals)
    high = low + width
    seen = [[] for _ in range(swarms)]

    def value(x, bad):
        total = x.sum(axis=-1)
        return np.where(np.sin(1e3 * total) > 0.3, bad, np.cos(total))

    def fun(x, which):
        assert ((low <= x) & (x <= high)).all()
        for points, swarm in zip(x, which, strict=True):
            seen[swarm].extend(points.copy())
        return value(x, bad)

    rng = np.random.default_rng(0)
    batch = minimize_batch(
        fun, low, high, method=method, swarms=swarms, rng=rng, max_evaluations=budget, size=size
    )
    assert batch.nfev.tolist() == [len(points) for points in seen]
    assert batch.nfev.max() <= budget
    assert_array_equal(batch.fun, [value(np.array(points), np.inf).min() for points in seen])
    assert_array_equal(batch.fun, value(batch.x, np.inf))
    assert batch.positions.shape == (swarms, size, len(low))
    finite = np.isfinite(batch.values)
    assert_array_equal(batch.values[finite], value(batch.positions, np.inf)[finite])


def test_each_swarm_solves_its_own_problem(method):
    centres = np.array([-0.7, 0.1, 0.8, 0.4])
    steepness = np.array([1, 1e6, 30, 1e3])

    def fun(x, which):
        return steepness[which, None] * (x[..., 0] - centres[which, None]) ** 2

    rng = np.random.default_rng(0)
    batch = minimize_batch(
        fun, [-1], [1], method=method, swarms=4, rng=rng, max_evaluations=3000, size=20
    )
    assert_allclose(batch.x[:, 0], centres, atol=0.01)


def test_a_swarm_that_has_converged_is_not_evaluated_again():
    calls = []

    def fun(x, which):
        calls.append(which.tolist())
        return which[:, None] * x[..., 0]

    rng = np.random.default_rng(0)
    batch = minimize_batch(
        fun, [0], [1], method=DE(iterations=3), swarms=2, rng=rng, max_evaluations=None
    )
    assert calls == [[0, 1], [0, 1], [1], [1]]
    assert batch.nfev.tolist() == [20, 40]
