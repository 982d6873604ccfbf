"""The functions that formulas are made of, as SymPy functions.

SymPy's own functions rewrite themselves: exp(x − 1000.5) becomes a constant below the range of a
float times exp(x), abs() differentiates into real and imaginary parts, and gamma(10⁹) never
returns. These stay as written. Each knows its derivative, its value in NumPy and in mpmath, and its
form in standard SymPy, which is what users see.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from scipy import special

from optdesign.symbolic.compile import numerics

#: A private mpmath context, with digits to spare for the cancellation in a limit.
MP = mpmath.mp.clone()
MP.dps = 300


def number(value: float) -> sp.Expr:
    """Return `value` as a SymPy number: an integer if it is a small one."""
    return sp.Integer(int(value)) if abs(value) < 1e9 and value == int(value) else sp.Float(value)


class Primitive(sp.Function):
    """A function that is evaluated only when all its arguments are numbers."""

    fast: Callable[..., Any]
    precise: Callable[..., Any]
    standard: Callable[..., sp.Expr]
    slopes: Callable[..., Any] | None

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if not all(arg.is_number for arg in args):
            return None
        if not all(arg.is_extended_real for arg in args):
            return sp.nan
        with np.errstate(all="ignore"):
            return number(float(cls.fast(*(np.float64(arg) for arg in args))))


class Choose(Primitive):
    """R's ifelse(condition, yes, no)."""

    fast = staticmethod(numerics.choose)
    precise = staticmethod(lambda condition, yes, no: (yes if condition else no) + 0 * condition)
    standard = staticmethod(lambda test, yes, no: sp.Piecewise((yes, _truth(test)), (no, True)))

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        condition, yes, no = args
        if yes == no or condition.is_number:
            return no if condition.is_zero else yes
        return None


class Label(sp.Symbol):
    """A level in quotes, as in lot == "a"."""


def _define(
    name: str,
    fast: Callable[..., Any],
    precise: Callable[..., Any],
    standard: Callable[..., sp.Expr] | None = None,
    slopes: Callable[..., Any] | None = None,
) -> Any:
    members = {"fast": fast, "precise": precise, "standard": standard, "slopes": slopes}
    static = {key: member and staticmethod(member) for key, member in members.items()}
    return type(name, (Primitive,), {"__module__": __name__, **static})


def _elementary(name: str, fast: Callable[..., Any], slope: Callable[..., Any] | None) -> Any:
    """Define a function that mpmath and SymPy know by the same name."""
    return _define(name, fast, getattr(MP, name.lower()), getattr(sp, name.lower()), slope)


def _indicator(relation: Any) -> sp.Expr:
    return sp.Piecewise((1, relation), (0, True))


def _comparison(name: str, fast: Callable[..., Any], holds: Callable, relation: Callable) -> Any:
    """Define a comparison, which `holds` tests in mpmath and `relation` shows in SymPy."""

    def shown(a: sp.Expr, b: sp.Expr) -> sp.Expr:
        # Piecewise can swap two compound sides for ever, so put those on one side.
        return _indicator(relation(a, b) if a.is_Atom or b.is_Atom else relation(a - b, 0))

    return _define(name, fast, lambda a, b: MP.mpf(holds(a, b)), shown)


def _truth(value: sp.Expr) -> Any:
    if isinstance(value, sp.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
        return value.args[0].cond
    return sp.Ne(value, 0)


def _exp(u: Any) -> Any:
    """mpmath's exp, which would otherwise work without end on a tower of exponentials."""
    return MP.exp(u * MP.inf if abs(u) > 1e15 else u)


def _expm1(u: Any) -> Any:
    return MP.expm1(u) if abs(u) < 1 else _exp(u) - 1


def _plogis(z: Any) -> Any:
    return 1 / (1 + _exp(-z))


def _pnorm(z: Any) -> Any:
    return MP.ncdf(z) if abs(z) < 1e7 else (1 + MP.sign(z)) / 2


def _dnorm(z: Any) -> Any:
    return _exp(-z * z / 2) / MP.sqrt(2 * MP.pi)


def _exp_slope(u: Any, v: Any) -> Any:
    return _exp(u) if u == v else (_exp(u) - _exp(v)) / (u - v)


def _exp_twist(u: sp.Expr, v: sp.Expr) -> sp.Expr:
    return (ExpSlope(u, v) - 2 * ExpCurve(u, v)) / (v - u)


Exp: Any = _define("Exp", np.exp, _exp, sp.exp, lambda u: Exp(u))
Expm1 = _define("Expm1", np.expm1, _expm1, lambda u: sp.exp(u) - 1, Exp)
Log = _elementary("Log", np.log, lambda u: 1 / u)
Log1p = _define("Log1p", np.log1p, MP.log1p, lambda u: sp.log(1 + u), lambda u: 1 / (1 + u))
Sign = _elementary("Sign", np.sign, None)
Magnitude = _define("Magnitude", np.abs, abs, sp.Abs, Sign)
Floor = _elementary("Floor", np.floor, None)
# Not floor(a / b): SymPy would multiply by 1 / b, and 49 * (1 / 49) is below 1.
Quotient = _define(
    "Quotient",
    lambda a, b: np.floor(a / b),
    lambda a, b: MP.floor(a / b),
    lambda a, b: sp.floor(a / b),
)
Sin = _elementary("Sin", np.sin, lambda u: Cos(u))
Cos: Any = _elementary("Cos", np.cos, lambda u: -Sin(u))
Tan = _elementary("Tan", np.tan, lambda u: Cos(u) ** -2)
Asin = _elementary("Asin", np.arcsin, lambda u: 1 / sp.sqrt(1 - u**2))
Acos = _elementary("Acos", np.arccos, lambda u: -1 / sp.sqrt(1 - u**2))
Atan = _elementary("Atan", np.arctan, lambda u: 1 / (1 + u**2))
Sinh = _elementary("Sinh", np.sinh, lambda u: Cosh(u))
Cosh: Any = _elementary("Cosh", np.cosh, Sinh)
Tanh = _elementary("Tanh", np.tanh, lambda u: 4 * Dlogis(2 * u))
Asinh = _elementary("Asinh", np.arcsinh, lambda u: 1 / sp.sqrt(u**2 + 1))
Acosh = _elementary("Acosh", np.arccosh, lambda u: 1 / sp.sqrt(u**2 - 1))
Atanh = _elementary("Atanh", np.arctanh, lambda u: 1 / (1 - u**2))
Erf = _elementary("Erf", special.erf, lambda u: 2 * Exp(-(u**2)) / sp.sqrt(sp.pi))
Erfc = _elementary("Erfc", special.erfc, lambda u: -Erf.slopes(u))
# Hurwitz's zeta function, of a constant order: the derivatives of the digamma function.
Zeta: Any = _define("Zeta", numerics.zeta, MP.zeta, sp.zeta, lambda s, u: (0, -s * Zeta(s + 1, u)))
Digamma = _elementary("Digamma", special.digamma, lambda u: Zeta(2, u))
Gamma: Any = _elementary("Gamma", special.gamma, lambda u: Gamma(u) * Digamma(u))
LogGamma = _elementary("LogGamma", special.gammaln, Digamma)

Dlogis: Any = _define("Dlogis", numerics.dlogis, lambda z: _plogis(z) * _plogis(-z))
Plogis = _define("Plogis", special.expit, _plogis, lambda z: 1 / (1 + sp.exp(-z)), Dlogis)
LogPlogis = _define(
    "LogPlogis",
    special.log_expit,
    lambda z: -MP.log1p(_exp(-z)),
    lambda z: -sp.log(1 + sp.exp(-z)),
    lambda z: Plogis(-z),
)
Dnorm: Any = _define(
    "Dnorm",
    numerics.dnorm,
    _dnorm,
    lambda z: sp.exp(-(z**2) / 2) / sp.sqrt(2 * sp.pi),
    lambda z: -z * Dnorm(z),
)
Pnorm = _define("Pnorm", special.ndtr, _pnorm, lambda z: (1 + sp.erf(z / sp.sqrt(2))) / 2, Dnorm)
Qnorm: Any = _define(
    "Qnorm",
    special.ndtri,
    lambda u: MP.mpf(special.ndtri(float(u))),
    lambda u: sp.sqrt(2) * sp.erfinv(2 * u - 1),
    lambda u: 1 / Dnorm(Qnorm(u)),
)

# Conditions are numbers, 0 or 1, as in R.
Below = _comparison("Below", lambda a, b: np.heaviside(b - a, 0.0), operator.lt, sp.Lt)
AtMost = _comparison("AtMost", lambda a, b: np.heaviside(b - a, 1.0), operator.le, sp.Le)
Same = _comparison("Same", lambda a, b: (a == b) * 1.0, operator.eq, sp.Eq)
Both = _define(
    "Both",
    lambda a, b: abs(np.sign(a * b)),
    lambda a, b: abs(MP.sign(a * b)),
    lambda a, b: _indicator(_truth(a) & _truth(b)),
)
Either = _define(
    "Either",
    lambda a, b: np.sign(abs(a) + abs(b)),
    lambda a, b: MP.sign(abs(a) + abs(b)),
    lambda a, b: _indicator(_truth(a) | _truth(b)),
)
CONDITIONS = (Below, AtMost, Same, Both, Either)
Smaller = _define("Smaller", np.minimum, min, sp.Min, lambda a, b: (AtMost(a, b), Below(b, a)))
Larger = _define("Larger", np.maximum, max, sp.Max, lambda a, b: (Below(b, a), AtMost(a, b)))

# These arise only inside a kernel or a likelihood, and no formula can name them.
ExpSlope: Any = _define(
    "ExpSlope", numerics.exp_slope, _exp_slope, None, lambda u, v: (ExpCurve(u, v), ExpCurve(v, u))
)
ExpCurve: Any = _define(
    "ExpCurve",
    numerics.exp_curve,
    lambda u, v: _exp(u) / 2 if u == v else (_exp(u) - _exp_slope(u, v)) / (u - v),
    lambda u, v: (sp.exp(u) - (sp.exp(u) - sp.exp(v)) / (u - v)) / (u - v),
    lambda u, v: (ExpCurve(u, v) - _exp_twist(u, v), _exp_twist(u, v)),
)
LogPnorm: Any = _define(
    "LogPnorm",
    special.log_ndtr,
    lambda z: MP.log(_pnorm(z)) if z < 0 else MP.log1p(-_pnorm(-z)),
    lambda z: sp.log(Pnorm.standard(z)),
    lambda z: Exp(-(z**2) / 2 - LogPnorm(z)) / sp.sqrt(2 * sp.pi),
)
Log1mExp = _define(
    "Log1mExp",
    numerics.log1mexp,
    lambda u: MP.log1p(-_exp(u)) if u < -1 else MP.log(-_expm1(u)),
    lambda u: sp.log(1 - sp.exp(u)),
    lambda u: Exp(u) / Expm1(u),
)
Ratio = _define("Ratio", numerics.ratio, lambda a, b: a / b if a or b else a)
Relative = _define("Relative", numerics.relative, lambda a, b: a / b, lambda a, b: a / b)
Chain = _define("Chain", numerics.swamp, lambda a, b: a * b if a else a, lambda a, b: a * b)
LogitWeight = _define(
    "LogitWeight",
    numerics.logit_weight,
    lambda z: MP.sqrt(Dlogis.precise(z)),
    lambda z: sp.exp(-z / 2) / (1 + sp.exp(-z)),
)
ProbitWeight = _define(
    "ProbitWeight",
    numerics.probit_weight,
    lambda z: Ratio.precise(_dnorm(z), MP.sqrt(_pnorm(z) * _pnorm(-z))),
)
CloglogWeight = _define(
    "CloglogWeight",
    numerics.cloglog_weight,
    lambda z: Ratio.precise(_exp(z - _exp(z) / 2), MP.sqrt(-_expm1(-_exp(z)))),
)
DevianceRoot = _define(
    "DevianceRoot",
    numerics.deviance_root,
    lambda t: t * MP.sqrt(ExpCurve.precise(0 * t, t)),
    None,
    lambda t: ExpSlope(0, t) / (2 * sp.sqrt(ExpCurve(0, t))),
)


def _gumbel_moment(end: sp.Expr, power: int) -> sp.Expr:
    z = sp.Symbol("z_")
    total = sp.Integral(z**power * sp.exp(z - sp.exp(z)), (z, -sp.oo, end))
    return total / (1 - sp.exp(-sp.exp(end)))


GumbelMean = _define(
    "GumbelMean",
    numerics.gumbel_mean,
    lambda end: MP.mpf(float(numerics.gumbel_mean(np.array(float(end))))),
    lambda end: _gumbel_moment(end, 1),
)
GumbelVariance = _define(
    "GumbelVariance",
    numerics.gumbel_variance,
    lambda end: MP.mpf(float(numerics.gumbel_variance(np.array(float(end))))),
    lambda end: _gumbel_moment(end, 2) - _gumbel_moment(end, 1) ** 2,
)
NUMERICAL = (GumbelMean, GumbelVariance)
"""Sums of series, for which there is neither an enclosure nor extended precision."""


def standard(expression: sp.Expr) -> sp.Expr:
    """Rewrite `expression` with SymPy's own functions."""
    if isinstance(expression, Label):
        return sp.Symbol(f'"{expression.name}"')
    if not expression.args:
        return expression
    args = [standard(arg) for arg in expression.args]
    if isinstance(expression, Dlogis):
        return sp.exp(-args[0]) / (1 + sp.exp(-args[0])) ** 2
    return (expression.standard if isinstance(expression, Primitive) else expression.func)(*args)
