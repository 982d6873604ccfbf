"""Keep the numbers in a formula, and the formula itself, to a size that can be worked with."""

from __future__ import annotations

import math
from functools import lru_cache

import sympy as sp

MAX_SIZE = 20_000
MAX_EXPONENT = 10_000


def inexact(expression: sp.Expr) -> sp.Expr:
    """Make large exact numbers floats, so that no power of them can take long."""
    large = [n for n in expression.atoms(sp.Rational) if max(abs(n.p), n.q) > MAX_EXPONENT]
    return expression.xreplace({n: sp.Float(n) for n in large})


@lru_cache(maxsize=MAX_SIZE)
def _size(node: sp.Expr) -> int:
    return 1 + sum(map(_size, node.args))


def fault(value: sp.Expr) -> tuple[str, str] | None:
    """Return what is wrong with the outermost layer of `value`, and the mend, if anything is."""
    if _size(value) > MAX_SIZE:
        mend = f"Written out, it may have {MAX_SIZE:,} names, numbers and operations."
        return "The formula is too large", mend
    if value.has(sp.nan, sp.zoo, sp.I) or (value.is_number and not value.is_extended_real):
        mend = "Look for a division by 0, or a root or logarithm of a negative number."
        return "An undefined constant", mend
    for term in sp.Add.make_args(value):
        for part in sp.Mul.make_args(term):
            if part.is_number and part != 0 and not 0 < abs(float(part)) < math.inf:
                mend = "Constants must be finite, from 1e-308 to 1e308 in size."
                return "A constant is too large or too small", mend
            if part.is_Pow and part.exp.is_number and abs(part.exp) > MAX_EXPONENT:
                return "An exponent is too large", f"The limit is {MAX_EXPONENT:,}."
    return None
