"""Test functions of any dimension. Each takes points along the last axis."""

from __future__ import annotations

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from optdesign._util.arrays import Array


def _ranks(x: Array) -> Array:
    return np.arange(1.0, x.shape[-1] + 1)


def sphere(x: Array) -> Array:
    return np.einsum("...d,...d->...", x, x)


def ackley(x: Array, decay: float = 0.2) -> Array:
    radius = sqrt(sphere(x) / x.shape[-1])
    return 20 - 20 * exp(-decay * radius) + np.e - exp(cos(2 * pi * x).mean(-1))


def cosine_mixture(x: Array) -> Array:
    return sphere(x) - 0.1 * cos(5 * pi * x).sum(-1)


def exponential(x: Array) -> Array:
    return -exp(-sphere(x) / 2)


def gramacy_lee(x: Array) -> Array:
    return (sin(10 * pi * x) / (2 * x)).sum(-1) + sphere((x - 1) ** 2)


def griewank(x: Array) -> Array:
    return 1 + sphere(x) / 4000 - cos(x / sqrt(_ranks(x))).prod(-1)


def largest_coordinate(x: Array) -> Array:
    """Schwefel's problem 2.21."""
    return abs(x).max(-1)


def levy_montalvo_1(x: Array) -> Array:
    y = (x + 1) / 4
    waves = 10 * sin(pi * y) ** 2
    chain = (y[..., :-1] ** 2 * (1 + waves[..., 1:])).sum(-1)
    return pi / x.shape[-1] * (waves[..., 0] + chain + y[..., -1] ** 2)


def levy_montalvo_2(x: Array) -> Array:
    waves, last = sin(3 * pi * x) ** 2, x[..., -1]
    chain = ((x[..., :-1] - 1) ** 2 * (1 + waves[..., 1:])).sum(-1)
    return 0.1 * (waves[..., 0] + chain + (last - 1) ** 2 * (1 + sin(2 * pi * last) ** 2))


def neumaier_3(x: Array) -> Array:
    return sphere(x - 1) - np.einsum("...d,...d->...", x[..., 1:], x[..., :-1])


def paviani(x: Array) -> Array:
    return sphere(np.log(x - 2)) + sphere(np.log(10 - x)) - x.prod(-1) ** 0.2


def quadric(x: Array) -> Array:
    """As Li and Coster print it, with the square inside the inner sum."""
    return x**2 @ _ranks(x)[::-1]


def rastrigin(x: Array) -> Array:
    return sphere(x) + 20 * sphere(sin(pi * x))


def rosenbrock(x: Array) -> Array:
    return 100 * sphere(x[..., 1:] - x[..., :-1] ** 2) + sphere(x[..., :-1] - 1)


def schaffer(x: Array, power: int = 2) -> Array:
    """Schaffer's second function; Li and Coster print it with the sine to the power 1."""
    s = x[..., :-1] ** 2 + x[..., 1:] ** 2
    return (s**0.25 * (sin(50 * s**0.1) ** power + 1)).sum(-1)


def schwefel(x: Array) -> Array:
    """Schwefel's function, raised so that its minimum is 0."""
    return 418.9828872724338 * x.shape[-1] - (x * sin(sqrt(abs(x)))).sum(-1)


def shubert(x: Array) -> Array:
    j = np.arange(1.0, 6)
    return (cos((j + 1) * x[..., None] + j) @ j).prod(-1)


def sinusoidal(x: Array) -> Array:
    angle = np.radians(x - 30)
    return -2.5 * sin(angle).prod(-1) - sin(5 * angle).prod(-1)


def tablet(x: Array) -> Array:
    return 1e6 * x[..., 0] ** 2 + sphere(x[..., 1:])
