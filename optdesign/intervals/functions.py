"""The smooth functions of formulas, on intervals and on Taylor models.

Most are given by a *series*: from an interval and a count n to enclosures of f, f′, f″/2, ... up
to f⁽ⁿ⁾/n!. The rest are made of those, and narrowed by their own range.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from optdesign.intervals import ranges
from optdesign.intervals.interval import LIBRARY, ONE, Interval
from optdesign.intervals.ranges import Range
from optdesign.intervals.taylor import Enclosure, TaylorModel, choose

Series: TypeAlias = Callable[[Interval, int], list[Interval]]

_U = Polynomial([0, 1])
_MOST_FACTORS = 64  # a whole power up to this is multiplied out


def _number(value: float) -> Interval:
    """A constant that was itself rounded."""
    return Interval.outward(value, value, LIBRARY)


def _horner(polynomial: Polynomial, u: Interval, divisor: int) -> Interval:
    """A polynomial with exact coefficients that is even or odd, over a whole `divisor`."""
    odd = polynomial.degree() % 2
    *lower, highest = np.array(polynomial.coef[odd::2], dtype=float) / divisor
    total, square = _number(highest), u.square() if lower else ONE
    for coefficient in reversed(lower):
        total = total * square + _number(coefficient)
    return total * u if odd else total


def _polynomials(step: Callable[[Polynomial, int], Polynomial]) -> Callable[[int], Polynomial]:
    """The sequence that starts at 1 and goes on by `step`. Its coefficients stay exact."""

    @cache
    def polynomial(n: int) -> Polynomial:
        return step(polynomial(n - 1), n - 1).trim() if n else Polynomial([1])

    return polynomial


def _cycle(*derivatives: Range) -> Series:
    def series(u: Interval, count: int) -> list[Interval]:
        values = [derivative(u) for derivative in derivatives[: count + 1]]
        terms = [values[n % len(derivatives)] for n in range(count + 1)]
        return [term / math.factorial(n) if n > 1 else term for n, term in enumerate(terms)]

    return series


def _integral(value: Range, slope: Series) -> Series:
    def series(u: Interval, count: int) -> list[Interval]:
        slopes = slope(u, count - 1) if count else []
        return [value(u), *(term / (n + 1) if n else term for n, term in enumerate(slopes))]

    return series


def _rescaled(inner: Series, height: float, stretch: float) -> Series:
    """That of height × f(stretch × u)."""
    return lambda u, count: [
        term * _number(height * stretch**n)
        for n, term in enumerate(inner(u * _number(stretch), count))
    ]


def _bell(value: Range, variable: Range, step: Callable[[Polynomial, int], Polynomial]) -> Series:
    """A function whose derivatives are itself times polynomials in another `variable`."""
    polynomial = _polynomials(step)

    def series(u: Interval, count: int) -> list[Interval]:
        f, t = value(u), variable(u) if count else ONE
        return [f, *(f * _horner(polynomial(n), t, math.factorial(n)) for n in range(1, count + 1))]

    return series


def _logistic_bell(value: Range, power: float) -> Series:
    """A power of the logistic density; the variable is tanh(u/2)."""
    return _bell(
        value,
        lambda u: ranges.tanh(0.5 * u),
        lambda p, _: p.deriv() * (1 - _U**2) / 2 - power * _U * p,
    )


def _quadratic_power(constant: int, sign: int, power: float) -> Series:
    """(constant + sign × u²)^power, the slope of the inverse circular and hyperbolic functions."""
    polynomial = _polynomials(
        lambda p, n: p.deriv() * (constant + sign * _U**2) + 2 * sign * (power - n) * _U * p
    )

    def series(u: Interval, count: int) -> list[Interval]:
        base = (constant + sign * u.square()).within(0)
        return [
            base ** (power - n) * _horner(polynomial(n), u, math.factorial(n))
            for n in range(count + 1)
        ]

    return series


def _power(exponent: Interval) -> Series:
    def series(u: Interval, count: int) -> list[Interval]:
        terms = [u**exponent]
        for n in range(count):
            terms.append(terms[-1] * ((exponent - n) / (n + 1)) / u)
        return terms

    return series


def _reciprocal(u: Interval, count: int) -> list[Interval]:
    terms = [1 / u]
    for _ in range(count):
        terms.append(-(terms[-1] * terms[0]))
    return terms


def _zeta(order: Any) -> Series:
    return lambda u, count: [
        ranges.zeta(order + n, u) * ((-1) ** n * math.comb(int(order) + n - 1, n))
        for n in range(count + 1)
    ]


_QUANTILE = _polynomials(lambda p, n: p.deriv() + (n + 1) * _U * p)


def _qnorm(u: Interval, count: int) -> list[Interval]:
    z = ranges.qnorm(u)
    density = ranges.dnorm(z)
    slopes = [
        _horner(_QUANTILE(n), z, math.factorial(n + 1)) / density ** (n + 1) for n in range(count)
    ]
    return [z, *slopes]


def _exp_moment(order: int) -> Series:
    return lambda u, count: [
        ranges.exp_moment(order + n, u) / math.factorial(n) for n in range(count + 1)
    ]


_EXP = _cycle(ranges.exp)
_DLOGIS = _logistic_bell(ranges.dlogis, 1)
_DNORM = _bell(ranges.dnorm, lambda u: u, lambda p, _: p.deriv() - _U * p)
_PLOGIS = _integral(ranges.plogis, _DLOGIS)
_DIGAMMA = _integral(ranges.digamma, _zeta(2))
_ARC = _quadratic_power(1, -1, -0.5)
_WAVE = (ranges.sin, ranges.cos, lambda u: -ranges.sin(u), lambda u: -ranges.cos(u))

SERIES: dict[str, Series] = {
    "Exp": _EXP,
    "Expm1": _integral(ranges.expm1, _EXP),
    "Log": _integral(ranges.log, _reciprocal),
    "Log1p": _integral(ranges.log1p, lambda u, count: _reciprocal(u + 1, count)),
    "sqrt": _power(Interval(0.5)),
    "Sin": _cycle(*_WAVE),
    "Cos": _cycle(*_WAVE[1:], _WAVE[0]),
    "Sinh": _cycle(ranges.sinh, ranges.cosh),
    "Cosh": _cycle(ranges.cosh, ranges.sinh),
    "Tanh": _integral(ranges.tanh, _rescaled(_DLOGIS, 4, 2)),
    "Asin": _integral(ranges.asin, _ARC),
    "Acos": _integral(ranges.acos, lambda u, count: [-term for term in _ARC(u, count)]),
    "Atan": _integral(ranges.atan, _quadratic_power(1, 1, -1)),
    "Asinh": _integral(ranges.asinh, _quadratic_power(1, 1, -0.5)),
    "Acosh": _integral(ranges.acosh, _quadratic_power(-1, 1, -0.5)),
    "Atanh": _integral(ranges.atanh, _quadratic_power(1, -1, -1)),
    "Erf": _integral(ranges.erf, _rescaled(_DNORM, math.sqrt(8), math.sqrt(2))),
    "Erfc": _integral(ranges.erfc, _rescaled(_DNORM, -math.sqrt(8), math.sqrt(2))),
    "Digamma": _DIGAMMA,
    "LogGamma": _integral(ranges.log_gamma, _DIGAMMA),
    "Dlogis": _DLOGIS,
    "Plogis": _PLOGIS,
    "LogPlogis": _integral(ranges.log_plogis, _rescaled(_PLOGIS, 1, -1)),
    "LogitWeight": _logistic_bell(ranges.logit_weight, 0.5),
    "Dnorm": _DNORM,
    "Pnorm": _integral(ranges.pnorm, _DNORM),
    "Qnorm": _qnorm,
}


def apply(series: Series, u: Any) -> Any:
    """A function of an interval or of a Taylor model."""
    return u.compose(series) if isinstance(u, TaylorModel) else series(u, 0)[0]


def exp(u: Any) -> Any:
    return apply(_EXP, u)


def log(u: Any) -> Any:
    return apply(SERIES["Log"], u)


def square(u: Any) -> Any:
    return u.square() if isinstance(u, Interval) else u * u


def divide(a: Any, b: Any) -> Any:
    if isinstance(a, Interval) and isinstance(b, Interval):
        return a / b
    return a * apply(_reciprocal, b)


def power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, TaylorModel):
        known = base.range**exponent.range
        smooth = exp(exponent * log(base)).within(known)
        rough = TaylorModel.constant(exponent.basis, known, [base])
        return choose(base.range.low > 0, smooth, rough)
    if isinstance(base, Interval):
        return base**exponent
    whole = float(exponent.low.flat[0])
    is_uniform = (exponent.magnitude == whole).all() and (exponent.low == whole).all()
    if is_uniform and 2 <= whole <= _MOST_FACTORS and whole % 1 == 0:
        half = square(power(base, Interval(whole // 2)) if whole > 3 else base)
        return (half * base if whole % 2 else half).within(base.range**exponent)
    shape = np.broadcast_shapes(base.shape, exponent.low.shape)
    spread = base.map(lambda values: np.broadcast_to(values, (len(values), *shape)))
    return spread.compose(_power(exponent))


def _narrowed(known: Range, formula: Callable[[Any], Any]) -> Callable[[Enclosure], Enclosure]:
    return lambda u: formula(u).within(known(u.range)) if isinstance(u, TaylorModel) else known(u)


def _of(name: str, u: Any) -> Any:
    return apply(SERIES[name], u)


def _probit_weight(z: TaylorModel) -> TaylorModel:
    tails = log(_of("Pnorm", z)) + log(_of("Pnorm", -z))
    return exp(-0.5 * (z * z + tails + _number(math.log(math.tau))))


def _cloglog_weight(z: TaylorModel) -> TaylorModel:
    rate = exp(z)
    return exp(0.5 * (z - rate - log(apply(_exp_moment(0), -rate))))


def _divided_exponential(moments: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """exp(the larger of u and v) times a function of their gap; it rises with both."""

    def formula(u: Any, v: Any, first: Any) -> Any:
        larger, gap = choose(first, u, v), choose(first, v - u, u - v)
        return exp(larger) * moments(gap, first)

    def enclose(u: Enclosure, v: Enclosure) -> Enclosure:
        a, b = u.range, v.range
        low = formula(Interval(a.low), Interval(b.low), a.low >= b.low)
        high = formula(Interval(a.high), Interval(b.high), a.high >= b.high)
        known = Interval(low.low, high.high).within(0)
        if isinstance(u, Interval) and isinstance(v, Interval):
            return known
        return formula(u, v, a.low + a.high >= b.low + b.high).within(known)

    return enclose


def _curve(gap: Any, first: Any) -> Any:
    second = apply(_exp_moment(1), gap)
    return choose(first, apply(_exp_moment(0), gap) - second, second)


_COMPOSITES: dict[str, Callable[..., Enclosure]] = {
    "power": power,
    "Tan": lambda u: divide(_of("Sin", u), _of("Cos", u)),
    "Gamma": lambda u: choose(u.range.low > 0, exp(_of("LogGamma", u)), _of("LogGamma", u)),
    "Zeta": lambda order, u: apply(_zeta(float(order.low)), u),
    "LogPnorm": _narrowed(ranges.log_pnorm, lambda z: log(_of("Pnorm", z))),
    "Log1mExp": _narrowed(ranges.log1mexp, lambda u: log(-_of("Expm1", u))),
    "ProbitWeight": _narrowed(ranges.probit_weight, _probit_weight),
    "CloglogWeight": _narrowed(ranges.cloglog_weight, _cloglog_weight),
    "ExpSlope": _divided_exponential(lambda gap, _: apply(_exp_moment(0), gap)),
    "ExpCurve": _divided_exponential(_curve),
}


def smooth(name: str, operands: Sequence[Enclosure]) -> Enclosure:
    """Apply the function of that name."""
    return _of(name, operands[0]) if name in SERIES else _COMPOSITES[name](*operands)
