"""The solver for a diagonal plus a matrix of low rank, against arithmetic with 60 digits."""

import mpmath
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.search.approximate.algebra import factorize_low_rank


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([1, 1e-12]))
def test_a_newton_step_is_accurate_however_weak_the_barrier(seed, rank, barrier):
    rng = np.random.default_rng(seed)
    diagonals = barrier * 10 ** rng.uniform(-1, 1, (2, 20))
    roots = rng.normal(size=(2, 20, rank)) * 10 ** rng.uniform(-10, 0, (2, 20, 1))
    sides = (roots @ rng.normal(size=rank)) + barrier * rng.normal(size=(2, 20))
    steps = factorize_low_rank(diagonals, roots)(sides)
    for diagonal, root, side, step in zip(diagonals, roots, sides, steps, strict=True):
        with mpmath.workdps(60):
            thin = mpmath.matrix(root.tolist())
            matrix = thin * thin.T + mpmath.diag(diagonal.tolist())
            true = mpmath.lu_solve(matrix, side.tolist())
            error = mpmath.matrix(step.tolist()) - true
            # A step is judged in the norm of its matrix, in which the loss is a square.
            assert (error.T * matrix * error)[0] < 1e-14 * (true.T * matrix * true)[0]
