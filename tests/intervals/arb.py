"""Formulas in Arb's ball arithmetic, from python-flint: the reference for every enclosure."""

import numpy as np
import sympy as sp
from flint import arb, ctx

from optdesign.intervals.interval import Interval
from optdesign.intervals.monomials import monomials
from optdesign.intervals.taylor import TaylorModel
from optdesign.symbolic.compile.program import Program

ctx.prec = 1500
X, Y = sp.symbols("x y")


def plogis(z):
    return 1 / (1 + (-z).exp())


def pnorm(z):
    return (-z / arb(2).sqrt()).erfc() / 2


def dnorm(z):
    return (-z * z / 2).exp() / (2 * arb.pi()).sqrt()


def exp_slope(u, v):
    return u.exp() if u == v else (u.exp() - v.exp()) / (u - v)


def truth(holds, fails):
    return arb(1) if holds else arb(0) if fails else arb("nan")


METHODS = "Exp Expm1 Log Log1p Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh Asinh Acosh Atanh Erf Erfc"
FUNCTIONS = {
    **{
        name: getattr(arb, name.lower()) for name in [*METHODS.split(), "Gamma", "Digamma", "Floor"]
    },
    "LogGamma": arb.lgamma,
    "Zeta": arb.zeta,
    "Sign": arb.sgn,
    "Magnitude": abs,
    "Smaller": arb.min,
    "Larger": arb.max,
    "Quotient": lambda a, b: (a / b).floor(),
    "Plogis": plogis,
    "Dlogis": lambda z: plogis(z) * plogis(-z),
    "LogPlogis": lambda z: -(-z).exp().log1p(),
    "Pnorm": pnorm,
    "Dnorm": dnorm,
    "LogPnorm": lambda z: pnorm(z).log() if z < 0 else (-pnorm(-z)).log1p(),
    "Qnorm": lambda u: -arb(2).sqrt() * (2 * u).erfcinv(),
    "Log1mExp": lambda u: (-u.exp()).log1p(),
    "ExpSlope": exp_slope,
    "ExpCurve": lambda u, v: u.exp() / 2 if u == v else (u.exp() - exp_slope(u, v)) / (u - v),
    "LogitWeight": lambda z: (plogis(z) * plogis(-z)).sqrt(),
    "ProbitWeight": lambda z: dnorm(z) / (pnorm(z) * pnorm(-z)).sqrt(),
    "CloglogWeight": lambda z: (z - z.exp() / 2).exp() / (-(-z.exp()).expm1()).sqrt(),
    "Ratio": lambda a, b: a / b,
    "Relative": lambda a, b: a / b,
    "Chain": lambda a, b: a * b,
    "Below": lambda a, b: truth(a < b, a >= b),
    "AtMost": lambda a, b: truth(a <= b, a > b),
    "Same": lambda a, b: truth(a == b, a != b),
    "Both": lambda a, b: abs((a * b).sgn()),
    "Either": lambda a, b: (abs(a) + abs(b)).sgn(),
    "Choose": lambda test, yes, no: yes if test != 0 else no if test == 0 else arb("nan"),
}


def value(node, at):
    """Evaluate a SymPy expression, with its constants as doubles."""
    if node.is_number:
        return arb(float(node))
    if node.is_Symbol:
        return at[node]
    args = [value(arg, at) for arg in node.args]
    if node.is_Add:
        return sum(args)
    if node.is_Mul:
        return np.prod(args)
    if node.is_Pow:
        return args[0] ** (int(node.exp) if node.exp.is_Integer else args[1])
    return FUNCTIONS[type(node).__name__](*args)


def enclose(expression, boxes, order=3, cases=None):
    """The enclosure of an expression in x and y on one box [(low, high), (low, high)]."""
    basis = monomials(len(boxes), order)
    inputs = [
        TaylorModel.variable(basis, i, Interval([[low]], [[high]]))
        for i, (low, high) in enumerate(boxes)
    ]
    with np.errstate(all="ignore"):
        return Program([expression], [X, Y][: len(boxes)], []).formulas(inputs, cases)[0], inputs


def holds(enclosure, inputs, point, true):
    """Whether a Taylor model and its range can hold the value at a point."""
    span = enclosure.range
    if true < span.low.item() or true > span.high.item():
        return False
    if isinstance(enclosure, Interval):
        return True
    place = [
        (arb(x) - each.centre.item()) / (each.coefficients[1:].sum().item() or 1)
        for x, each in zip(point, inputs, strict=True)
    ]
    terms = zip(enclosure.coefficients.ravel(), enclosure.basis.exponents, strict=False)
    polynomial = sum(
        arb(c) * np.prod([s ** int(e) for s, e in zip(place, powers, strict=True)])
        for c, powers in terms
    )
    return not abs(true - polynomial) > enclosure.radius.item()
