"""Rewrite a mean so that it and its derivatives neither overflow nor cancel."""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp

from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import symbols_in

#: Cancelling two polynomials is slow unless they are short.
_MAX_OPERATIONS = 20
#: Of a divisor that is cleared from a sum; a higher one could overflow.
_HIGHEST_POWER = 12
_POSITIVE = (fn.Exp, fn.ExpSlope, fn.Cosh, fn.Plogis, fn.Pnorm, fn.Dnorm)


def stabilise(node: sp.Expr, factors: Collection[sp.Symbol] = ()) -> sp.Expr:
    """Return the same function, with logistic curves and differences of exponentials named.

    The `factors` are the symbols that may well be zero.
    """

    def inside(outer: sp.Expr) -> sp.Expr:
        # A product must see its divisors as they were written.
        args = tuple(
            inside(arg) if outer.is_Mul and arg.is_Pow else stabilise(arg, factors)
            for arg in outer.args
        )
        return outer if args == outer.args else outer.func(*args)

    node = inside(node)
    if node.is_Mul or node.is_Pow:
        return _divided_differences(_plain_fractions(_logistic_curves(node), factors))
    if node.is_Add:
        return _near_one(node)
    if isinstance(node, fn.Log):
        return logarithm(node.args[0])
    return node


def logarithm(node: sp.Expr) -> sp.Expr:
    """Return log(node) in a form that is accurate where `node` is close to 1."""
    if isinstance(node, fn.Plogis):
        return fn.LogPlogis(*node.args)
    if isinstance(node, fn.Pnorm):
        return fn.LogPnorm(*node.args)
    if isinstance(-node, fn.Expm1):
        return fn.Log1mExp(*(-node).args)
    if node.is_Add and node.as_coeff_Add()[0] == 1:
        exponent = _exponent(node - 1)
        return fn.Log1p(node - 1) if exponent is None else -fn.LogPlogis(-exponent)
    return fn.Log(node)


def _plain_fractions(node: sp.Expr, factors: Collection[sp.Symbol]) -> sp.Expr:
    """Write 1 / (1 + k / c) as c / (c + k), which is defined where the factors make c zero."""
    for part in sp.Mul.make_args(node):
        if not (part.is_Pow and part.base.is_Add and part.exp.is_Integer and part.exp < 0):
            continue
        powers: dict[sp.Expr, sp.Expr] = {}
        for term in part.base.args:
            for base, power in (piece.as_base_exp() for piece in sp.Mul.make_args(term)):
                if _is_divisor(power) and _may_vanish(base, factors):
                    known = powers.get(base, -power)
                    powers[base] = -power if (known + power).is_negative else known
        if powers:
            common = sp.Mul(*(base**power for base, power in powers.items()))
            total = sp.Add(*(_divided_differences(term * common) for term in part.base.args))
            node = node / part * (total / common) ** part.exp
    return node


def _is_divisor(power: sp.Expr) -> bool:
    return power.could_extract_minus_sign() and not (power.is_number and power < -_HIGHEST_POWER)


def _may_vanish(divisor: sp.Expr, factors: Collection[sp.Symbol]) -> bool:
    return not isinstance(divisor, _POSITIVE) and not symbols_in(divisor).isdisjoint(factors)


def _exponent(node: sp.Expr) -> sp.Expr | None:
    """Return log(node) if `node` is a product of exponentials, powers and positive numbers."""
    terms = []
    for part in sp.Mul.make_args(node):
        base, power = part.as_base_exp()
        if isinstance(base, fn.Exp):
            terms.append(power * base.args[0])
        elif part.is_number and part.is_positive:
            terms.append(fn.Log(part))
        elif not power.is_number or (power.is_Float and base.is_Mul):
            terms.append(power * logarithm(base))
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
        logs = [log for log in map(_exponent, base.args) if log is not None]
        if len(logs) < 2:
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
        gap = pair[0] - pair[1]
        for divisor in (p.base for p in sp.Mul.make_args(node) if p.is_Pow and p.exp == -1):
            if (quotient := _quotient(gap, divisor)) is not None:
                return node / part * divisor * quotient * fn.ExpSlope(*pair)
    return node


def _quotient(gap: sp.Expr, divisor: sp.Expr) -> sp.Expr | None:
    """Return gap / divisor if the divisor cancels."""
    both = sp.Tuple(gap, divisor)
    powers = [power for power in both.atoms(sp.Pow) if power.exp != -1]
    opaque = {part: sp.Dummy() for part in (*both.atoms(sp.Float, sp.Function), *powers)}
    if not gap.free_symbols & divisor.free_symbols or sp.count_ops(both) > _MAX_OPERATIONS:
        return None
    gap, divisor = both.xreplace(opaque)
    quotient = sp.cancel(gap / divisor)
    below = sp.denom(quotient)
    if below.is_Add or below.has(divisor):
        return None
    return quotient.xreplace({stand_in: part for part, stand_in in opaque.items()})


def _near_one(node: sp.Expr) -> sp.Expr:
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
    if sign > 0 and isinstance(term, fn.Expm1):
        return constant * fn.Exp(*term.args)
    if sign < 0 and isinstance(term, fn.Exp):
        return -constant * fn.Expm1(*term.args)
    return node
