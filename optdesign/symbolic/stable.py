"""Rewrite a mean so that it and its derivatives neither overflow nor cancel."""

from __future__ import annotations

import sympy as sp

from optdesign.symbolic import primitives as fn

#: Splitting a probability doubles it for each term that saturates, so stop at a few.
_MAX_SPLITS = 3


def stabilise(node: sp.Expr) -> sp.Expr:
    """Return the same function, with logistic curves and differences of exponentials named."""
    if not node.args:
        return node
    args = tuple(stabilise(arg) for arg in node.args)
    if args != node.args:
        node = node.func(*args)
    if node.is_Mul or node.is_Pow:
        return _divided_differences(_logistic_curves(node))
    if node.is_Add:
        return _near_one(node)
    if isinstance(node, fn.Log):
        return _logarithm(node.args[0])
    return node


def _logarithm(node: sp.Expr) -> sp.Expr:
    if isinstance(node, fn.Plogis):
        return fn.LogPlogis(*node.args)
    if node.is_Add and node.as_coeff_Add()[0] == 1:
        exponent = _exponent(node - 1)
        return fn.Log1p(node - 1) if exponent is None else -fn.LogPlogis(-exponent)
    return fn.Log(node)


def _exponent(node: sp.Expr) -> sp.Expr | None:
    """Return log(node) if `node` is a product of exponentials, powers and positive numbers."""
    terms = []
    for part in sp.Mul.make_args(node):
        base, power = part.as_base_exp()
        if isinstance(base, fn.Exp):
            terms.append(power * base.args[0])
        elif part.is_number and part.is_positive:
            terms.append(fn.Log(part))
        elif not power.is_number:
            terms.append(power * _logarithm(base))
        else:
            return None
    return sp.Add(*terms)


def _logistic_curves(node: sp.Expr) -> sp.Expr:
    """Write u / (u + v) as plogis(log u − log v), and its powers through the logarithm."""
    for part in sp.Mul.make_args(node):
        base, power = part.as_base_exp()
        if isinstance(base, fn.Plogis) and not power.is_Integer:
            node = node / part * fn.Exp(power * fn.LogPlogis(*base.args))
        if not (base.is_Add and len(base.args) == 2) or (power.is_Number and power > 0):
            continue
        logs = [_exponent(term) for term in base.args]
        if None in logs:
            continue
        rest = node / part
        shared = [
            i
            for i, term in enumerate(base.args)
            if all(p.is_number or p in sp.Mul.make_args(rest) for p in sp.Mul.make_args(term))
        ]
        if shared:
            i = max(shared, key=lambda i: not base.args[i].is_number)
            z = _collected(logs[i] - logs[1 - i])
            curve = fn.Plogis(z) ** -power if power.is_Integer else fn.Exp(-power * fn.LogPlogis(z))
            node = rest * base.args[i] ** power * curve
    return node


def _collected(z: sp.Expr) -> sp.Expr:
    """Write h log x − h log e as h (log x − log e)."""
    return sp.factor_terms(z) if z.is_Add and len(z.args) == 2 else z


def _difference(node: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """Return u and v if `node` is exp(u) − exp(v)."""
    if isinstance(node, fn.Expm1):
        return node.args[0], sp.S.Zero
    if node.is_Add and len(node.args) == 2:
        for plus, minus in (node.args, node.args[::-1]):
            if isinstance(plus, fn.Exp) and isinstance(-minus, fn.Exp):
                return plus.args[0], (-minus).args[0]
    return None


def _divided_differences(node: sp.Expr) -> sp.Expr:
    """Cancel the divisor in (exp(−ke t) − exp(−ka t)) / (ka − ke) and the like."""
    for part in sp.Mul.make_args(node):
        pair = _difference(part)
        if pair is None or part.has(fn.Log, fn.Log1p, fn.LogPlogis):
            continue
        gap = sp.factor_terms(pair[0] - pair[1])
        divisors = [p.base for p in sp.Mul.make_args(node) if p.is_Pow and p.exp == -1]
        for divisor in divisors:
            for sign in (1, -1):
                if sign * divisor in sp.Mul.make_args(gap):
                    rest = node / part * divisor
                    return sp.Mul(rest, sign, gap / (sign * divisor), fn.ExpSlope(*pair))
    return node


def _near_one(node: sp.Add) -> sp.Expr:
    """Rewrite c − c exp(u), c + c erf(u) and their kin, which cancel in one tail."""
    constant, rest = node.as_coeff_Add()
    scale, term = rest.as_coeff_Mul()
    if not constant or float(abs(scale)) != float(abs(constant)):
        return node
    sign = 1 if scale * constant > 0 else -1
    if isinstance(term, fn.Erf):
        return 2 * constant * fn.Pnorm(sign * sp.sqrt(2) * term.args[0])
    if isinstance(term, fn.Tanh):
        return 2 * constant * fn.Plogis(2 * sign * term.args[0])
    if sign < 0 and isinstance(term, (fn.Plogis, fn.Pnorm)):
        return constant * term.func(-term.args[0])
    if sign < 0 and isinstance(term, fn.Exp):
        return -constant * fn.Expm1(*term.args)
    return node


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
        base = node.base
        near_one = isinstance(base, (fn.Pnorm, fn.Expm1)) or isinstance(-base, fn.Expm1)
        log = fn.Log1p(-tails(base)[1]) if near_one else _logarithm(base)
        return zero, one, node, fn.Choose(node.exp, -fn.Expm1(node.exp * log), zero)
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
        if line.diff(stand_in).has(stand_in):
            continue
        *ends, p, q = mixture
        low, high = (tails(line.xreplace({stand_in: end}), splits - 1) for end in ends)
        mixed = [a * q + b * p for a, b in zip(low, high, strict=True)]
        if isinstance(p, (fn.Plogis, fn.Pnorm)) or {*low, *high} <= {0, 1}:
            return mixed[0], mixed[1]
        # An exponential or a power may exceed 1, and then it is the mixture that cancels.
        inside = fn.AtMost(p, 1)
        return fn.Choose(inside, mixed[0], mean), fn.Choose(inside, mixed[1], 1 - mean)
    numerator, denominator = mean.as_numer_denom() if not mean.is_Add else (mean, sp.S.One)
    return mean, (denominator - numerator) / denominator
