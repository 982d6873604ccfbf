import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from optdesign.errors import InputError
from optdesign.swarm.box import Box


@pytest.mark.parametrize("high", [[3, 3], [3, 50]])
def test_reflection_mirrors_the_position_and_reverses_the_velocity(high):
    x = np.array([[3.5, 2], [0.25, 2], [3, 2], [8.5, 2], [-2, 2]])
    velocities = np.ones_like(x)
    Box([1, 1], high).reflect(x, velocities)
    assert_allclose(x.T, [[2.5, 1.75, 3, 1.5, 2], [2] * 5])
    assert_allclose(velocities.T, [[-1, -1, 1, -1, -1], [1] * 5])


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (2, 3)], Bounds([0, 2], [1, 3]), np.arange(4).reshape(2, 2)]
)
def test_spellings_of_bounds(bounds):
    assert Box.from_bounds(bounds).pairs.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1)], r"bounds\[1\] is \(2, 1\).*order"),
        ([(0, np.inf)], "finite"),
        ([(None, 1)], "finite"),
        ([(np.nan, 1)], "finite"),
        ([(-1e308, 1e308)], "at most 1e150"),
        (Bounds(), "finite"),
        ((0, 1), r"as in \[\(0, 1\)\]"),
        ([], "pair"),
        ([(0, 1), (2,)], "pair"),
        ([(0, 1, 2), (3, 4, 5)], "pair"),
        ({"x": (0, 1)}, "pair"),
        ([("a", "b")], "pair"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(InputError, match=message):
        Box.from_bounds(bounds)
