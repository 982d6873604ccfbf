import pickle

import numpy as np
import pytest

from optdesign.errors import InputError
from optdesign.symbolic import check_syntax, compile_constraints

FACTORS, LEVELS = ["x", "y", "lot"], {"lot": ("a", "b")}
POINTS = np.random.default_rng(0).uniform(-2, 2, (4, 50, 3))
POINTS[..., 2] = POINTS[..., 2] > 0
X, Y, IS_B = np.moveaxis(POINTS, 2, 0)


@pytest.mark.parametrize(
    ("text", "feasible", "count", "linear"),
    [
        ("x + y <= 1", X + Y <= 1, 1, True),
        ("2 * (x - 1) > y / 3", 2 * (X - 1) > Y / 3, 1, True),
        ("-1 <= x + y < 1 & y >= 0", (abs(X + Y) <= 1) & (Y >= 0), 3, True),
        ("x^2 + y^2 >= 1", X**2 + Y**2 >= 1, 1, False),
        ("x < 0 | y < 0 & x < 1", (X < 0) | ((Y < 0) & (X < 1)), 1, False),
        ("!(x > 0 & y > 0)", (X < 0) | (Y < 0), 1, False),
        ("log(x) <= 0", (X > 0) & (X <= 1), 1, False),
        ('x <= ifelse(lot == "b", 1, 0)', X <= IS_B, 1, False),
        ('ifelse(lot == "b", x < 0, y < 0)', np.where(IS_B, X < 0, Y < 0), 1, False),
        ('lot != "b" | x < 0', (IS_B == 0) | (X < 0), 1, False),
        ('lot == "b"', IS_B == 1, 1, False),
    ],
)
def test_inequalities(text, feasible, count, linear):
    constraints = pickle.loads(pickle.dumps(compile_constraints([text], FACTORS, LEVELS)))
    assert (constraints.count, constraints.linear) == (count, linear)
    assert ((constraints.inequalities(POINTS) <= 0).all(axis=-1) == feasible).all()


def test_linear_equalities():
    constraints = compile_constraints(["x + y == 1", "x = 2 * (y - 3)"], FACTORS, LEVELS)
    assert constraints.matrix.tolist() == [[1, 1, 0], [1, -2, 0]]
    assert constraints.vector.tolist() == [1, -6]
    assert constraints.inequalities(POINTS).shape == (4, 50, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * y == 1", "not linear"),
        ("xx < 1", "Did you mean 'x'"),
        ("x + y", "not a comparison"),
        ("1 < 2", "does not depend"),
        ("lot < 1", "no arithmetic"),
        ("x ≤ 1", "Write <="),
    ],
)
def test_bad_constraints_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        compile_constraints([text], FACTORS, LEVELS)


def test_syntax_is_checked_before_the_names_are_known():
    check_syntax("anything + other = 1")
    with pytest.raises(InputError, match="position 2"):
        check_syntax("2x <= 1")
