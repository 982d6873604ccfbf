"""Differentiate SymPy expressions.

`Expr.diff` visits every term for every parameter, at a dozen stack frames a level. These rules pass
over whatever lacks the symbol, which keeps models with many parameters quick to declare.
"""

from __future__ import annotations

from functools import lru_cache

import sympy as sp

from optdesign.symbolic.compile import primitives as fn


@lru_cache(maxsize=20_000)
def symbols_in(node: sp.Expr) -> frozenset[sp.Symbol]:
    """Return the free symbols, visiting a shared subexpression only once."""
    return frozenset([node]) if node.is_Symbol else frozenset().union(*map(symbols_in, node.args))


def derivative(node: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the derivative of `node` with respect to `symbol`."""
    if node == symbol:
        return sp.S.One
    args = node.args
    inner = {i: derivative(arg, symbol) for i, arg in enumerate(args) if symbol in symbols_in(arg)}
    if not inner:
        return sp.S.Zero
    if node.is_Add:
        return sp.Add(*inner.values())
    if node.is_Mul:
        return sp.Add(*(sp.Mul(*args[:i], slope, *args[i + 1 :]) for i, slope in inner.items()))
    if isinstance(node, fn.Choose):
        return fn.Choose(args[0], inner.get(1, 0), inner.get(2, 0))
    if isinstance(node, fn.Log):
        return _relative_slope(args[0], symbol)
    if node.is_Pow:
        base, exponent = args
        terms = [node * fn.Log(base) * inner[1]] if 1 in inner else []
        if 0 in inner and base.is_Mul:
            terms.append(exponent * node * _relative_slope(base, symbol))
        elif 0 in inner:
            outer = base ** (exponent - 1)
            plain = exponent.is_Integer or exponent.is_negative or not inner[0].args
            terms.append(exponent * (outer * inner[0] if plain else fn.Chain(inner[0], outer)))
        return sp.Add(*terms)
    if node.slopes is None:
        return sp.S.Zero
    slopes = node.slopes(*args) if len(args) > 1 else [node.slopes(*args)]
    return sp.Add(*(slopes[i] * slope for i, slope in inner.items()))


def _relative_slope(node: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the derivative of log(node), in a form that stays finite where a factor makes it 0.

    In (x / e)^h the x must cancel, or the derivative in e would be ∞ × 0 at x = 0.
    """
    if symbol not in symbols_in(node):
        return sp.S.Zero
    if node.is_Mul:
        return sp.Add(*(_relative_slope(part, symbol) for part in node.args))
    if node.is_Pow and symbol not in symbols_in(node.exp):
        return node.exp * _relative_slope(node.base, symbol)
    slope = derivative(node, symbol)
    return slope / node if slope.is_number or isinstance(node, fn.Exp) else fn.Relative(slope, node)


def turning_quantities(node: sp.Expr) -> list[sp.Expr]:
    """The continuous quantities at whose zeros `node` has a kink or a jump."""
    compared = node.atoms(fn.Below, fn.AtMost, fn.Smaller, fn.Larger)
    found = {each.args[0] - each.args[1] for each in compared}
    found |= {each.args[0] for each in node.atoms(fn.Sign, fn.Magnitude)}
    found |= {fn.Sin(sp.pi * each.args[0]) for each in node.atoms(fn.Floor)}
    found |= {fn.Sin(sp.pi * a / b) for a, b in (each.args for each in node.atoms(fn.Quotient))}
    distinct = {-each if each.could_extract_minus_sign() else each for each in found}
    return sorted(distinct, key=sp.default_sort_key)
