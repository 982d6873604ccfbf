"""The best weights on fixed points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.context import SearchContext
from tests.search.objectives import QUADRATIC, objective_of


def best_weights(criterion, x, starts):
    objective = objective_of(QUADRATIC, {"x": (-1, 1)}, criterion=criterion)
    factors = np.repeat(objective.factors(x[:, None]), len(starts), axis=0)
    return optimize_weights(objective, factors, starts, 0.1, 1e-9, SearchContext())[0]


@pytest.mark.parametrize(
    ("criterion", "middle"),
    [
        ("D", 1 / 3),
        ("A", 1 / 2),
        ("E", 3 / 5),
        (od.criteria.C("c"), 1 / 2),
        (od.criteria.C("b"), 0),
    ],
)
def test_the_textbook_weights_of_a_quadratic_are_found_from_any_start(criterion, middle):
    """Pukelsheim, Optimal Design of Experiments, chapter 9; the last optimum is singular."""
    starts = np.array([[1.0, 1, 1, 1, 1], [0, 1, 0, 0, 0], [5, 0, 0, 3, 1]])
    found = best_weights(criterion, np.linspace(-1, 1, 5), starts)
    end = (1 - middle) / 2
    assert np.allclose(found, [end, 0, middle, 0, end], atol=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([4, 9, 80]))
def test_d_optimal_weights_meet_the_equivalence_theorem(seed, count):
    x = np.random.default_rng(seed).uniform(-1, 1, count)
    [w] = best_weights("D", x, np.ones((1, count)))
    f = np.vander(x, 3)
    variance = np.einsum("ni,ij,nj->n", f, np.linalg.inv(f.T * w @ f), f)
    assert w.min() > 0
    assert w.sum() == pytest.approx(1, abs=1e-6)
    assert variance.max() == pytest.approx(3, abs=1e-5)
