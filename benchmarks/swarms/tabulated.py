"""Test functions built on tables of constants, each taking points along the last axis.

The constants are those of Ali, Khompatraporn and Zabinsky (2005).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy import cos, exp, pi

from benchmarks.swarms.scalable import sphere
from optdesign._util.arrays import Array

HARTMAN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [
            [0.3689, 0.117, 0.2673],
            [0.4699, 0.4387, 0.747],
            [0.1091, 0.8732, 0.5547],
            [0.03815, 0.5743, 0.8828],
        ],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
            [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
            [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.665],
            [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
        ],
    ),
}
LANGERMAN_CENTRES = [
    [9.681, 0.667, 4.783, 9.095, 3.517, 9.325, 6.544, 0.211, 5.122, 2.02],
    [9.4, 2.041, 3.788, 7.931, 2.882, 2.672, 3.568, 1.284, 7.033, 7.374],
    [8.025, 9.152, 5.114, 7.621, 4.564, 4.711, 2.996, 6.126, 0.734, 4.982],
    [2.196, 0.415, 5.649, 6.979, 9.51, 9.166, 6.304, 6.054, 9.377, 1.426],
    [8.074, 8.777, 3.467, 1.867, 6.708, 6.349, 4.534, 0.276, 7.633, 1.567],
]
SHEKEL_CENTRES = [
    [4, 4, 4, 4],
    [1, 1, 1, 1],
    [8, 8, 8, 8],
    [6, 6, 6, 6],
    [3, 7, 3, 7],
    [2, 9, 2, 9],
    [5, 5, 3, 3],
    [8, 1, 8, 1],
    [6, 2, 6, 2],
    [7, 3.6, 7, 3.6],
]
SHEKEL_WIDTHS = [0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5]


def _squared_distances(x: Array, centres: Sequence[object]) -> Array:
    return sphere(x[..., None, :] - np.asarray(centres))


def _columns(x: Array) -> Array:
    """Split the variables, each ready to broadcast against a row of data."""
    return np.moveaxis(x, -1, 0)[..., None]


def gulf(x: Array) -> Array:
    a, b, c = _columns(x)
    levels = np.arange(1, 100) / 100
    u = 25 + (-50 * np.log(levels)) ** (2 / 3)
    return sphere(exp(-((u - b) ** c) / a) - levels)


def hartman(x: Array) -> Array:
    steepness, centres = map(np.array, HARTMAN[x.shape[-1]])
    return -exp(-(steepness * (x[..., None, :] - centres) ** 2).sum(-1)) @ [1, 1.2, 3, 3.2]


def kowalik(x: Array) -> Array:
    a, b, c, d = _columns(x)
    t = np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    y = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    return sphere(a * (1 + b * t) / (1 + c * t + d * t**2) - y)


def langerman(x: Array) -> Array:
    d = _squared_distances(x, LANGERMAN_CENTRES)
    return -(exp(-d / pi) * cos(pi * d)) @ [0.806, 0.517, 0.1, 0.908, 0.965]


def meyer_roth(x: Array) -> Array:
    a, b, c = _columns(x)
    t, v = np.array([[1, 2, 1, 2, 0.1], [1, 1, 2, 2, 0]])
    return sphere(a * c * t / (1 + a * t + b * v) - [0.126, 0.219, 0.076, 0.126, 0.186])


def multi_gaussian(x: Array) -> Array:
    d = _squared_distances(x, [[0, 0], [1, 0], [0, -0.5], [-0.5, 0], [0, 1]])
    return -exp(-d / np.square([0.1, 0.5, 0.5, 0.5, 0.5])) @ [0.5, 1.2, 1, 1, 1.2]


def neumaier_2(x: Array) -> Array:
    squares = x**2
    sums = np.stack([x, squares, squares * x, squares**2], axis=-2).sum(-1)
    return sphere(sums - [8, 18, 44, 114])


def shekel(x: Array, wells: int) -> Array:
    return -(1 / (_squared_distances(x, SHEKEL_CENTRES[:wells]) + SHEKEL_WIDTHS[:wells])).sum(-1)
