"""NumPy functions that stay accurate where the textbook formula overflows or cancels."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from optdesign._util.arrays import Array

_ROOT_2PI = math.sqrt(2 * math.pi)
_UNDERFLOW = 1e-290  # a smaller number may be what rounding has left of 0
_NEVER_CENSORED = 3.8  # a smallest extreme value lies above this with a chance of 4e-20
_GUMBEL_TERMS = 125  # of a Poisson distribution with the mean exp(_NEVER_CENSORED)


def fade(strong: Array, weak: Array) -> Array:
    """Multiply, taking 0 × ∞ as 0 because `strong` vanishes faster than `weak` grows."""
    return strong * np.where(np.isinf(weak) & (strong == 0), 0.0, weak)


def swamp(tail: Array, rest: Array) -> Array:
    """Multiply, taking the product as 0 wherever `tail` is: an exponential, or an inner slope."""
    return tail * np.where(tail == 0, 0.0, rest)


def zeta(order: float, u: Array) -> Array:
    """Hurwitz's function of a whole order. A negative u is reflected, since SciPy takes |u| steps.

    The sum over all whole steps from u has the period 1, and the steps below u are taken off it.
    """
    negative, part, sign = u < 0, u - np.floor(u), (-1.0) ** order
    near = special.zeta(order, np.where(negative, part, u))
    if not np.any(negative):
        return np.asarray(near)
    below = special.zeta(order, 1 - part) - special.zeta(order, 1 + np.abs(u))
    return np.where(negative, near + sign * below, near)


def ratio(gradient: Array, deviation: Array) -> Array:
    """Divide, taking 0/0 as 0: a count that cannot vary says nothing about the parameters."""
    return gradient / np.where((deviation == 0) & (abs(gradient) < _UNDERFLOW), 1.0, deviation)


def relative(slope: Array, value: Array) -> Array:
    """Divide a slope by its value, for `fade`.

    Where both vanish the quotient grows no faster than a logarithm, and stands as ∞. A pole, which
    no vanishing factor is sure to beat, is NaN.
    """
    return np.where(value == 0, np.where(slope == 0, np.inf, np.nan), slope / value)


def choose(condition: Array, yes: Array, no: Array) -> Array:
    """R's ifelse, which is undefined where its condition is."""
    return np.where(condition, yes, no) + 0 * condition


def dlogis(z: Array) -> Array:
    """The logistic density."""
    tail = special.expit(-abs(z))
    return tail - tail * tail


def dnorm(z: Array) -> Array:
    """The standard normal density."""
    return np.exp(-0.5 * z * z) / _ROOT_2PI


def log1mexp(u: Array) -> Array:
    """log(1 − exp(u))."""
    return np.where(u < -1, np.log1p(-np.exp(u)), np.log(-np.expm1(u)))


def logit_weight(z: Array) -> Array:
    """μ′ / √(μ(1 − μ)) for μ = plogis(z)."""
    half = np.exp(-0.5 * abs(z))
    return half / (1 + half * half)


def probit_weight(z: Array) -> Array:
    """μ′ / √(μ(1 − μ)) for μ = pnorm(z)."""
    z = np.minimum(abs(np.asarray(z, dtype=float)), 60.0)  # the weight has underflowed by then
    root = np.exp(-0.25 * z * z)
    scaled = special.erfcx(z * math.sqrt(0.5))
    return root / np.sqrt(math.pi * scaled * (1 - 0.5 * scaled * root * root))


def cloglog_weight(z: Array) -> Array:
    """μ′ / √(μ(1 − μ)) for μ = 1 − exp(−exp(z))."""
    z = np.minimum(z, 12.0)  # the weight has underflowed by then
    rate = np.exp(z)
    return np.exp(0.5 * (z - rate)) / np.sqrt(_exprel(-rate))


def _exprel(negative: Array) -> Array:
    negative = np.minimum(negative, -1e-300)
    return np.expm1(negative) / negative


def exp_slope(u: Array, v: Array) -> Array:
    """The divided difference (exp(u) − exp(v)) / (u − v)."""
    return np.exp(np.maximum(u, v)) * _exprel(-abs(u - v))


def exp_curve(u: Array, v: Array) -> Array:
    """The derivative of `exp_slope` in `u`."""
    gap, height = np.asarray(v - u), np.exp(u)
    near = abs(gap) < 0.25  # further apart, the plain difference loses less than a digit
    series = np.zeros(gap.shape)
    series[near] = special.hyp1f1(1.0, 3.0, gap[near].astype(float))
    return np.where(near, 0.5 * height * series, (exp_slope(u, v) - height) / gap)


def deviance_root(t: Array) -> Array:
    """The root of exp(t) − 1 − t, with the sign of t."""
    return t * np.sqrt(exp_curve(0 * t, t))


def gumbel_mean(end: Array) -> Array:
    """The mean of a smallest extreme value Z, given Z < `end`."""
    return _gumbel_moments(end)[0]


def gumbel_variance(end: Array) -> Array:
    """Its variance."""
    return _gumbel_moments(end)[1]


def _gumbel_moments(end: Array) -> tuple[Array, Array]:
    """`end` − Z is the largest of N standard exponentials, for a Poisson N of at least 1."""
    end = np.minimum(np.asarray(end, dtype=float), _NEVER_CENSORED)
    rate, chance = np.exp(end), np.ones_like(end)
    total, first, second = (np.zeros_like(end) for _ in range(3))
    mean = variance = 0.0  # of the largest of n
    for n in range(1, _GUMBEL_TERMS + 1):
        mean, variance = mean + 1 / n, variance + 1 / n**2
        total, first = total + chance, first + chance * mean
        second, chance = second + chance * (variance + mean**2), chance * rate / (n + 1)
    return end - first / total, second / total - (first / total) ** 2
