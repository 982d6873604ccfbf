"""Every model solves from its example, to the known D-optimal design where there is one."""

import itertools
from math import e, exp, log, sqrt

import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre
from scipy.optimize import brentq, minimize_scalar

from optdesign import models

NAMES = [name for name in models.__all__ if name not in ("candidate", "catalogue", "example")]


def half_saturating(km, top):
    """The lower point of the Michaelis-Menten design on [0, top]."""
    return km * top / (2 * km + top)


def legendre_points(degree):
    """Guest (1958): the ends, and the turning points of the Legendre polynomial."""
    return [-1, *Legendre.basis(degree).deriv().roots(), 1]


def centroids(components, largest):
    """Equal blends of up to `largest` components."""
    blends = itertools.product([0, 1], repeat=components)
    return [np.divide(blend, sum(blend)) for blend in blends if 1 <= sum(blend) <= largest]


def far_point(weight, end):
    """With one point at `end`, the determinant of a weighted line is weight(x) (x - end)²."""
    return minimize_scalar(
        lambda x: -weight(x) * (x - end) ** 2, bounds=(-1, 1) if end else (0, 1), method="bounded"
    ).x


def events(x):
    return 30 * exp(-2.2 - 2.6 * x)


LOGIT = brentq(lambda z: z * np.tanh(z / 2) - 1, 1, 2)
CUBIC = (1 - 1 / sqrt(5)) / 2
SQUARE = list(itertools.product([-1, 0, 1], repeat=2))

# name, options, points and, unless they are equal, weights
KNOWN = [
    ("michaelis_menten", {}, [half_saturating(125, 200), 200]),
    ("noncompetitive_inhibition", {}, [(half_saturating(4.4, 30), 0), (30, 0), (30, 2.6)]),
    # With s at its upper end, the third point maximises i / (km + s + c i)².
    (
        "uncompetitive_inhibition",
        {},
        [(half_saturating(4.4, 30), 0), (30, 0), (30, 2.6 * (4.4 + 30) / 30)],
    ),
    ("bisubstrate", {}, [(half_saturating(1, 10), 10), (10, half_saturating(2, 10)), (10, 10)]),
    ("linear", {}, [0, 150]),
    ("quadratic", {}, [0, 75, 150]),
    ("linear_interpolation", {"doses": [1, 2, 8]}, [0, 1, 2, 8]),
    ("log_linear", {"offset": 2}, [0, 150]),
    # The next three: Dette, Kiss, Bevanda and Bretz, Biometrika 97 (2010).
    ("log_linear", {}, [0, 151 * log(151) / 150 - 1, 150]),
    ("emax", {}, [0, half_saturating(25, 150), 150]),
    ("exponential", {}, [0, 150 / (1 - e ** (-150 / 85)) - 85, 150]),
    ("logistic", {}, [-LOGIT, LOGIT]),
    ("power_logistic", {"power": 1}, [-LOGIT, LOGIT]),
    # The next two: Ford, Torsney and Wu, JRSS B 54 (1992).
    ("probit", {}, [-1.1381, 1.1381]),
    ("cloglog", {}, [-1.3377, 0.9796]),
    # Russell, Woods, Lewis and Eccleston (2009): the best corner, and a step of 2 / b from it.
    ("poisson", {}, [0, 1]),
    ("poisson", {"factors": 3}, [(1, 1, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)]),
    (
        "negative_binomial",
        {"factors": 1},
        [far_point(lambda x: 1 / (exp(-0.5 - 2 * x) + 0.2), 1), 1],
    ),
    ("exponential_type1_censoring", {}, [0, far_point(lambda x: 1 - exp(-events(x)), 0)]),
    (
        "exponential_random_censoring",
        {},
        [0, far_point(lambda x: 1 - (1 - exp(-events(x))) / events(x), 0)],
    ),
    ("one_compartment_bolus", {}, [0, 1 / 0.2]),
    # Atkinson, Chaloner, Herzberg and Juritz, Biometrics 49 (1993).
    ("one_compartment_oral", {}, [0.2288, 1.3886, 18.417]),
    ("exponential_decay", {}, [0, 1 / 0.25]),
    ("exponential_decay", {"plateau": True}, [0, 4 - 20 / (e**5 - 1), 20]),
    ("arrhenius", {}, [1 / (1 / 422 + 1 / 1500), 422]),
    # Box and Lucas, Biometrika 46 (1959).
    ("consecutive_reactions", {}, [1.23, 6.86]),
    *(("polynomial", {"degree": degree}, legendre_points(degree)) for degree in (1, 2, 3, 6)),
    # Kiefer (1961): the weights of the centre, of an edge's midpoint and of a corner.
    ("response_surface", {}, SQUARE, [(0.0962, 0.0802, 0.1458)[x * x + y * y] for x, y in SQUARE]),
    ("response_surface", {"factors": 3, "powers": False}, [*itertools.product([-1, 1], repeat=3)]),
    ("scheffe", {"components": 4, "degree": 1}, centroids(4, 1)),
    ("scheffe", {}, centroids(3, 2)),
    ("scheffe", {"degree": 3, "special": True}, centroids(3, 3)),
    (
        "scheffe",
        {"degree": 3},
        [*centroids(3, 1), (1 / 3,) * 3, *itertools.permutations([0, CUBIC, 1 - CUBIC])],
    ),
]


@pytest.mark.parametrize("name", NAMES)
def test_example_is_certified(name):
    assert models.example(name).solve().certificate.efficiency_bound >= 0.9999


@pytest.mark.parametrize(
    "case", KNOWN, ids=lambda case: "-".join([case[0], *map(str, case[1].values())])
)
def test_example_has_the_known_design(case):
    name, options, points, *weights = case
    points = np.reshape(points, (len(points), -1))
    design = models.example(name, **options).solve().design
    assert design.points.shape == points.shape
    gaps = np.abs(points[:, None] - design.points.to_numpy()) / np.ptp(points, axis=0)
    distances = gaps.max(axis=2)
    assert distances.min(axis=1).max() < 2e-3
    expected = weights[0] if weights else [1 / len(points)] * len(points)
    assert design.weights[distances.argmin(axis=1)] == pytest.approx(expected, abs=1e-3)
