"""A probability and its complement, each accurate in its own tail."""

from __future__ import annotations

import sympy as sp

from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.stable import logarithm

#: Splitting a probability doubles it for each term that saturates, so stop at a few.
_MAX_SPLITS = 3


def _saturating(node: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr] | None:
    """Write `node` as low Q + high P with P + Q = 1; return low, high, P and Q."""
    zero, one = sp.S.Zero, sp.S.One
    if isinstance(node, (fn.Plogis, fn.Pnorm)):
        return zero, one, node, node.func(-node.args[0])
    if isinstance(node, (fn.Erf, fn.Erfc)):
        z = sp.sqrt(2) * node.args[0]
        low, high = (-one, one) if isinstance(node, fn.Erf) else (2 * one, zero)
        return low, high, fn.Pnorm(z), fn.Pnorm(-z)
    if isinstance(node, fn.Tanh):
        return -one, one, fn.Plogis(2 * node.args[0]), fn.Plogis(-2 * node.args[0])
    if isinstance(node, fn.Expm1):
        return -one, zero, fn.Exp(*node.args), -node
    if isinstance(node, fn.Exp):
        return zero, one, node, -fn.Expm1(*node.args)
    if node.is_Pow and (not node.exp.is_number or isinstance(node.base, (fn.Plogis, fn.Pnorm))):
        complement = -fn.Expm1(node.exp * logarithm(node.base))
        return zero, one, node, fn.Choose(node.exp, complement, zero)
    return None


def _linear_parts(node: sp.Expr) -> list[sp.Expr]:
    """The parts of `node` that are reached through sums and products alone."""
    if node.is_Add or node.is_Mul:
        return [part for arg in node.args for part in _linear_parts(arg)]
    return [node]


def tails(mean: sp.Expr, splits: int = _MAX_SPLITS) -> tuple[sp.Expr, sp.Expr]:
    """Return μ and 1 − μ, each in a form that is accurate when it is tiny.

    A probability that is linear in a saturating term P is a mixture, μ = a (1 − P) + b P, and then
    1 − μ = (1 − a)(1 − P) + (1 − b) P. Nothing cancels in either, given an accurate 1 − P.
    """
    if mean.is_Float and abs(mean - 1) < 1e-15:
        return sp.S.One, sp.S.Zero
    if isinstance(mean, fn.Choose):
        condition, *branches = mean.args
        yes, no = (tails(branch, splits) for branch in branches)
        return fn.Choose(condition, yes[0], no[0]), fn.Choose(condition, yes[1], no[1])
    for part in _linear_parts(mean) if splits else ():
        mixture = _saturating(part)
        if mixture is None:
            continue
        stand_in = sp.Dummy()
        line = mean.xreplace({part: stand_in})
        if derivative(line, stand_in).has(stand_in):
            continue
        *ends, p, q = mixture
        low, high = (tails(line.xreplace({stand_in: end}), splits - 1) for end in ends)
        mixed = [a * q + b * p for a, b in zip(low, high, strict=True)]
        if isinstance(p, (fn.Plogis, fn.Pnorm)) or {*low, *high} <= {0, 1}:
            return mixed[0], mixed[1]
        # An exponential or a power may exceed 1, and then it is the mixture that cancels.
        inside = fn.AtMost(p, 1)
        return fn.Choose(inside, mixed[0], mean), fn.Choose(inside, mixed[1], 1 - mean)
    numerator, denominator = sp.fraction(mean, exact=True)
    return mean, (denominator - numerator) / denominator
