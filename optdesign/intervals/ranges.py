"""The range of each smooth function over an interval, from where it rises and falls.

The values at the ends come from NumPy and SciPy, and are widened by far more than their errors
against Arb. An interval is first cut to the function's domain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from optdesign._util.arrays import Array
from optdesign.intervals.interval import EVERYTHING, LIBRARY, TINY, Interval

Range: TypeAlias = Callable[[Interval], Interval]

SPECIAL = 1e-11
"""The relative error allowed to SciPy's special functions; erfc reaches 4e-13 in its tail."""

_FEW_STEPS = 8 * LIBRARY  # for a formula of a few elementary functions that do not cancel
_BESIDE_A_TURN = 1e-6  # within which the place of a peak is known
_TURNS = 1e-9  # a share of a period that covers the rounding of an angle
_LARGEST_ANGLE = 1e5  # up to which that holds
_LINE = (-np.inf, np.inf)
_SERIES_TERMS = 20  # enough for 19 digits where the argument is at most 1


def rising(
    function: Callable[[Array], Array],
    error: float = LIBRARY,
    domain: tuple[float, float] = _LINE,
    values: tuple[float, float] = _LINE,
    slack: float = TINY,
) -> Range:
    """The range of an increasing function. One that passes through 0 keeps the sign."""
    with np.errstate(all="ignore"):
        through_zero = domain[0] < 0 and function(np.zeros(1))[0] == 0

    def enclose(u: Interval) -> Interval:
        inside = u if domain is _LINE else u.within(*domain)
        result = Interval.outward(function(inside.low), function(inside.high), error, slack)
        low, high = values
        if through_zero:
            return result.within(np.where(u.low < 0, low, 0), np.where(u.high > 0, high, 0))
        result = result if values is _LINE else result.within(low, high)
        if domain is _LINE:
            return result
        return result.where((u.high >= domain[0]) & (u.low <= domain[1]), EVERYTHING)

    return enclose


def _mirrored(enclose: Range) -> Range:
    """The range of f(−u), from that of f. It turns a rising function into a falling one."""
    return lambda u: enclose(-u)


def _peaked(function: Callable[[Array], Array], place: float, error: float) -> Range:
    """The range of a positive function that rises to one smooth peak, and then falls."""
    top = float(function(np.full(1, place))[0]) * (1 + (place != 0) * _BESIDE_A_TURN)

    def enclose(u: Interval) -> Interval:
        first, last = function(u.low), function(u.high)
        over = (u.low <= place + _BESIDE_A_TURN) & (u.high >= place - _BESIDE_A_TURN)
        high = np.where(over, top, np.maximum(first, last))
        return Interval.outward(np.minimum(first, last), high, error, TINY).within(0)

    return enclose


def _wave(function: Callable[[Array], Array], crest: float) -> Range:
    """The range of the sine or the cosine, which has a crest at that share of its period."""

    def enclose(u: Interval) -> Interval:
        first, last = function(u.low), function(u.high)
        ends = Interval.outward(np.minimum(first, last), np.maximum(first, last), LIBRARY)
        start, end = u.low / math.tau - crest - _TURNS, u.high / math.tau - crest + _TURNS
        wild = ~(u.magnitude < _LARGEST_ANGLE) & (u.low != u.high)
        high = np.where((np.floor(end) >= start) | wild, 1, ends.high)
        low = np.where((np.floor(end - 0.5) >= start - 0.5) | wild, -1, ends.low)
        return Interval(low, high).within(-1, 1)

    return enclose


def _logit_weight(z: Array) -> Array:
    half = np.exp(-0.5 * np.abs(z))
    return half / (1 + half * half)


def _probit_weight(z: Array) -> Array:
    z = np.minimum(np.abs(z), 60.0)
    return np.exp(-0.5 * (z * z + math.log(math.tau) + special.log_ndtr(z) + special.log_ndtr(-z)))


def _cloglog_weight(z: Array) -> Array:
    z = np.clip(z, -1400.0, 8.0)
    rate = np.maximum(np.exp(z), TINY)
    return np.exp(0.5 * (z - rate)) * np.sqrt(-rate / np.expm1(-rate))


def _log1mexp(u: Array) -> Array:
    return np.where(u < -1, np.log1p(-np.exp(u)), np.log(-np.expm1(u)))


exp = rising(np.exp, values=(0, np.inf))
expm1 = rising(np.expm1, values=(-1, np.inf))
log = rising(np.log, domain=(0, np.inf))
log1p = rising(np.log1p, domain=(-1, np.inf))
sin, cos = _wave(np.sin, 0.25), _wave(np.cos, 0.0)
asin = rising(np.arcsin, domain=(-1, 1))
atan = rising(np.arctan)
sinh = rising(np.sinh)
tanh = rising(np.tanh, values=(-1, 1))
asinh = rising(np.arcsinh)
acosh = rising(np.arccosh, domain=(1, np.inf), values=(0, np.inf))
atanh = rising(np.arctanh, domain=(-1, 1))
erf = rising(special.erf, SPECIAL, values=(-1, 1))
plogis = rising(special.expit, _FEW_STEPS, values=(0, 1))
log_plogis = rising(special.log_expit, _FEW_STEPS, values=(-np.inf, 0))
pnorm = rising(special.ndtr, SPECIAL, values=(0, 1))
log_pnorm = rising(special.log_ndtr, SPECIAL, values=(-np.inf, 0))
qnorm = rising(special.ndtri, SPECIAL, domain=(0, 1))
dlogis = _peaked(lambda z: _logit_weight(z) ** 2, 0, _FEW_STEPS)
dnorm = _peaked(lambda z: np.exp(-0.5 * z * z) / math.sqrt(math.tau), 0, SPECIAL)
logit_weight = _peaked(_logit_weight, 0, _FEW_STEPS)
probit_weight = _peaked(_probit_weight, 0, SPECIAL)
cloglog_weight = _peaked(_cloglog_weight, 0.4660108, SPECIAL)
acos = _mirrored(rising(lambda u: np.arccos(-u), domain=(-1, 1), values=(0, np.inf)))
erfc = _mirrored(rising(lambda u: special.erfc(-u), SPECIAL, values=(0, 2)))
log1mexp = _mirrored(rising(lambda u: _log1mexp(-u), _FEW_STEPS, (0, np.inf), (-np.inf, 0)))

_cosh_of_size = rising(np.cosh, values=(1, np.inf))
_digamma = rising(special.digamma, SPECIAL, slack=SPECIAL)
_LEAST_GAMMA = 1.4616321  # where the gamma function turns


def cosh(u: Interval) -> Interval:
    return _cosh_of_size(abs(u))


def digamma(u: Interval) -> Interval:
    """Like the others of its family, it is enclosed for positive arguments only."""
    return _digamma(u).where(u.low > 0, EVERYTHING)


def zeta(order: Array | float, u: Interval) -> Interval:
    """SciPy takes |u| steps at a negative u, so it is not asked where the answer goes unused."""
    positive = u.low > 0
    low, high = (special.zeta(order, np.where(positive, end, 1)) for end in (u.high, u.low))
    return Interval.outward(low, high, SPECIAL, TINY).where(positive, EVERYTHING)


def log_gamma(u: Interval) -> Interval:
    high = np.maximum(special.gammaln(u.low), special.gammaln(u.high))
    low = special.gammaln(np.clip(_LEAST_GAMMA, u.low, u.high))
    return Interval.outward(low, high, SPECIAL, SPECIAL).where(u.low > 0, EVERYTHING)


def exp_moment(order: int, u: Interval) -> Interval:
    """The integral of sᵒʳᵈᵉʳ exp(s u) over s from 0 to 1, which rises with u."""
    ends = np.stack(np.broadcast_arrays(u.low, u.high))
    near, far = np.clip(ends, -1, 1), np.maximum(-ends, 1)
    terms = [1 / (math.factorial(n) * (n + order + 1)) for n in range(_SERIES_TERMS)]
    series = np.polynomial.polynomial.polyval(near, terms)
    tail = math.factorial(order) * special.gammainc(order + 1, far) / far ** (order + 1)
    low, high = np.where(ends < -1, tail, series)
    high = np.where(ends[1] > 1, np.exp(ends[1]) / (order + 1), high)
    return Interval.outward(low, high, SPECIAL, TINY).within(0)
