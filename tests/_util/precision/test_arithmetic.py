"""Double-doubles and wide exponents against mpmath, and the models that need them."""

import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from optdesign._util.precision import DoubleDouble, Wide
from optdesign._util.precision.double_double import EPSILON

MP = mpmath.mp.clone()
MP.dps = 80
FUNCTIONS = [
    (np.exp, MP.exp),
    (lambda x: np.expm1(x / 1e7), lambda x: MP.expm1(x / 10**7)),
    (np.log, MP.log),
    (lambda x: np.log1p(x / 1e7), lambda x: MP.log1p(x / 10**7)),
    (np.sqrt, MP.sqrt),
    (np.cosh, MP.cosh),
    (np.sinh, MP.sinh),
    (special.expit, lambda x: 1 / (1 + MP.exp(-x))),
    (lambda x: special.log_expit(-x), lambda x: -MP.log1p(MP.exp(x))),
    (lambda x: np.power(x, 7.0) / (x + 2), lambda x: x**7 / (x + 2)),
    (lambda x: np.power(x, -1.25), lambda x: x**-1.25),
    (lambda x: np.maximum(abs(1 - x), 0.5), lambda x: max(abs(1 - x), 0.5)),
]
SEEDED = settings(derandomize=True, deadline=None, max_examples=40)


def exactly(number):
    first, second = float(number.first), float(number.second)
    return MP.ldexp(first, int(second)) if isinstance(number, Wide) else MP.mpf(first) + second


@SEEDED
@given(st.floats(0.01, 90))
def test_double_doubles_keep_their_digits(value):
    x = DoubleDouble.of(value) / 3
    for ours, theirs in [*FUNCTIONS, (np.sin, MP.sin), (np.cos, MP.cos), (np.tanh, MP.tanh)]:
        right = theirs(MP.mpf(value) / 3)
        assert abs(exactly(ours(x)) - right) <= EPSILON * abs(right) + 1e-30


@SEEDED
@given(st.floats(0.01, 5000), st.sampled_from([0, 3000, -3000]))
@np.errstate(all="ignore")
def test_wide_numbers_neither_overflow_nor_underflow(value, twos):
    x = Wide.of(value) * Wide(0.5, twos + 1.0)
    for ours, theirs in FUNCTIONS[2:5] + FUNCTIONS[9:] if twos > 0 else FUNCTIONS:
        right = theirs(exactly(x))
        assert abs(exactly(ours(x)) - right) <= 1e-11 * abs(right)


def test_a_product_of_matrices_survives_cancellation():
    years = np.linspace(1990, 2020, 7)
    powers = np.array([[int(year) ** i for i in range(6)] for year in years])
    rows = DoubleDouble(powers.astype(float), (powers - powers.astype(float).astype(int)) * 1.0)
    binomial = np.array([[math.comb(5, i) * (-2048.0) ** (5 - i)] for i in range(6)])
    assert np.asarray(rows @ binomial)[:, 0] == pytest.approx((years - 2048) ** 5, rel=1e-11)


ON_WINDOWS = """
import numpy as np
np.longdouble = np.float64
import optdesign as od
from optdesign.symbolic import kernel_of

kernel = kernel_of(od.Model("a / (1 + b * exp(-k * x))", factors=["x"]))
print(kernel.gradient(np.array([[-400.0]]), np.array([[1.0, 2.0, 1.0]]))[0, 0, 0, 1])
result = od.Problem(od.Model.glm("poly(x, 5, raw=TRUE)"), {"x": (1990, 2020)}).solve()
print(result.loss, result.certificate.efficiency_bound)
"""


@pytest.mark.slow
def test_nothing_needs_a_long_double():
    """The points for a quintic are the ends and the turning points of P5 (Guest, 1958)."""
    output = subprocess.run([sys.executable, "-c", ON_WINDOWS], capture_output=True, check=True)
    slope, loss, bound = map(float, output.stdout.split())
    assert slope == pytest.approx(-math.exp(-400) / 4, rel=1e-12, abs=0)
    x = np.r_[-1, np.polynomial.Legendre.basis(5).deriv().roots(), 1]
    best = -2 * np.linalg.slogdet(np.vander(15 * x))[1] + 6 * math.log(6)
    assert loss == pytest.approx(best, abs=1e-6)
    assert 0.9999 < bound < math.exp((best - loss) / 6) + 1e-6
