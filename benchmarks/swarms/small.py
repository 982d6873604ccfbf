"""Test functions of two to four variables, each taking points along the last axis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import cos, exp, pi, sin

from optdesign._util.arrays import Array


def by_coordinate(formula: Callable[..., Array]) -> Callable[[Array], Array]:
    """Let a formula name its variables."""
    return lambda x: formula(*np.moveaxis(x, -1, 0))


@by_coordinate
def aluffi_pentini(x: Array, y: Array) -> Array:
    return x**4 / 4 - x**2 / 2 + x / 10 + y**2 / 2


@by_coordinate
def becker_lago(x: Array, y: Array) -> Array:
    return (abs(x) - 5) ** 2 + (abs(y) - 5) ** 2


@by_coordinate
def bohachevsky_1(x: Array, y: Array) -> Array:
    return x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x) - 0.4 * cos(4 * pi * y) + 0.7


@by_coordinate
def bohachevsky_2(x: Array, y: Array) -> Array:
    return x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x) * cos(4 * pi * y) + 0.3


@by_coordinate
def branin(x: Array, y: Array) -> Array:
    valley = y - 5.1 * x**2 / (4 * pi**2) + 5 * x / pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x) + 10


@by_coordinate
def camel_3(x: Array, y: Array) -> Array:
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2


@by_coordinate
def camel_6(x: Array, y: Array) -> Array:
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


@by_coordinate
def dekkers_aarts(x: Array, y: Array) -> Array:
    s = x**2 + y**2
    return 1e5 * x**2 + y**2 - s**2 + s**4 / 1e5


@by_coordinate
def easom(x: Array, y: Array) -> Array:
    return -cos(x) * cos(y) * exp(-((x - pi) ** 2) - (y - pi) ** 2)


@by_coordinate
def goldstein_price(x: Array, y: Array) -> Array:
    u = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    v = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * u) * (30 + (2 * x - 3 * y) ** 2 * v)


@by_coordinate
def helical_valley(x: Array, y: Array, z: Array) -> Array:
    """As the collection has it, with y in the first square where Fletcher and Powell have z."""
    turn = np.arctan(y / x) / (2 * pi) + (x < 0) / 2
    return 100 * ((y - 10 * turn) ** 2 + (np.hypot(x, y) - 1) ** 2) + z**2


@by_coordinate
def hosaki(x: Array, y: Array) -> Array:
    return (1 - 8 * x + 7 * x**2 - 7 * x**3 / 3 + x**4 / 4) * y**2 * exp(-y)


@by_coordinate
def mccormick(x: Array, y: Array) -> Array:
    return sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1


@by_coordinate
def miele_cantrell(a: Array, b: Array, c: Array, d: Array) -> Array:
    return (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + np.tan(c - d) ** 4 + a**8


@by_coordinate
def modified_rosenbrock(x: Array, y: Array) -> Array:
    return 100 * (y - x**2) ** 2 + (6.4 * (y - 0.5) ** 2 - x - 0.6) ** 2


@by_coordinate
def periodic(x: Array, y: Array) -> Array:
    return 1 + sin(x) ** 2 + sin(y) ** 2 - 0.1 * exp(-(x**2) - y**2)


@by_coordinate
def powell(a: Array, b: Array, c: Array, d: Array) -> Array:
    """As the collection has it, with a + 10a in the first square where Powell has a + 10b."""
    return (11 * a) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


@by_coordinate
def schaffer_1(x: Array, y: Array) -> Array:
    s = x**2 + y**2
    return 0.5 + (sin(np.sqrt(s)) ** 2 - 0.5) / (1 + s / 1000) ** 2


@by_coordinate
def wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
