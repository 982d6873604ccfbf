"""The limits that a point touches take up all of an ascent that would cross them, and no more."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from optdesign.region.constraints.forces import forces


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([3, 40]))
def test_the_forces_are_those_of_bounded_least_squares(seed, axes, count):
    rng = np.random.default_rng(seed)
    normals = np.hstack([np.tile(np.eye(axes), (count, 1, 1)), rng.normal(size=(count, 2, axes))])
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    lower, upper = rng.random((2, count, axes + 2)) < 0.4
    upper[:, -1] = True
    ascent = rng.normal(size=(count, axes)) * 10 ** rng.uniform(-6, 3, (count, 1))
    found = forces(normals, lower, upper, ascent)
    assert (found[~lower] >= 0).all()
    assert (found[~upper] <= 0).all()
    for n, down, up, push, ours in zip(normals, lower, upper, ascent, found, strict=True):
        some, size = down | up, np.abs(push).max()
        bounds = np.where(down, -np.inf, 0)[some], np.where(up, np.inf, 0)[some]
        best = lsq_linear(n[some].T, push / size, bounds, method="bvls").x
        np.testing.assert_allclose(ours @ n / size, best @ n[some], atol=1e-6)
