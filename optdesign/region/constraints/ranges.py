"""Bounds on an expression over a box, by interval arithmetic (Moore, Interval Analysis, 1966).

The arithmetic is in exact fractions, so that a sum of terms that are never negative is seen to
start at exactly 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import TypeAlias

import numpy as np
import sympy as sp

from optdesign.symbolic.compile import primitives as fn

Range: TypeAlias = tuple[Fraction, Fraction]

_INCREASING = (fn.Exp, fn.Expm1, fn.Log, fn.Log1p, fn.Plogis, fn.Pnorm, fn.Atan, fn.Tanh)
_HIGHEST_EXACT_POWER = 16
_OUTWARD = 1e-9  # the relative widening of a bound that was computed in floating point
_LARGEST = 1e150  # a wider range says nothing, and would be slow to compute with


class Ranges:
    """The ranges of expressions whose symbols lie in `box`."""

    def __init__(self, box: Mapping[sp.Symbol, Range]) -> None:
        self._known: dict[sp.Expr, Range | None] = dict(box)

    def of(self, node: sp.Expr) -> Range | None:
        """Bounds on the whole box; None if they are unknown, or `node` may be undefined."""
        if node not in self._known:
            parts = [found for arg in node.args if (found := self.of(arg)) is not None]
            found = _combine(node, parts) if len(parts) == len(node.args) else None
            self._known[node] = found if found and max(map(abs, found)) < _LARGEST else None
        return self._known[node]


def _hull(values: Sequence[Fraction | int]) -> Range:
    return Fraction(min(values)), Fraction(max(values))


def _widened(values: Sequence[float]) -> Range | None:
    if not all(abs(value) < _LARGEST for value in values):
        return None
    return _hull([Fraction(v + side * _OUTWARD * abs(v)) for v in values for side in (-1, 1)])


def _product(a: Range, b: Range) -> Range:
    return _hull([u * v for u in a for v in b])


@np.errstate(all="ignore")
def _power(base: Range, exponent: Range) -> Range | None:
    power, through_zero = exponent[0], base[0] <= 0 <= base[1]
    if power == exponent[1] and power.denominator == 1 and abs(power) <= _HIGHEST_EXACT_POWER:
        if power < 0 and through_zero:
            return None
        return _hull([end ** int(power) for end in base] + [0] * through_zero)
    if base[0] < 0 or (through_zero and exponent[0] <= 0):
        return None
    return _widened([np.power(float(u), float(v)) for u in base for v in exponent])


@np.errstate(all="ignore")
def _combine(node: sp.Expr, parts: list[Range]) -> Range | None:
    if node.is_Rational:
        return _hull([Fraction(node.p, node.q)])
    if not parts:
        return _widened([float(node)]) if node.is_number and node.is_real else None
    if node.is_Add:
        return _hull([sum(ends, Fraction()) for ends in zip(*parts, strict=True)])
    if node.is_Mul:
        return reduce(_product, parts)
    if node.is_Pow:
        return _power(*parts)
    low, high = parts[0]
    if isinstance(node, fn.CONDITIONS):
        return _hull([0, 1])
    if isinstance(node, fn.Choose):
        return _hull([*parts[1], *parts[2]])
    if isinstance(node, (fn.Larger, fn.Smaller)):
        pick = max if isinstance(node, fn.Larger) else min
        return _hull([pick(ends) for ends in zip(*parts, strict=True)])
    if isinstance(node, fn.Magnitude):
        return _hull([abs(low), abs(high)] + [0] * (low <= 0 <= high))
    if isinstance(node, (fn.Sign, fn.Sin, fn.Cos)):
        return _hull([-1, 1])
    if isinstance(node, fn.Floor):
        return _hull([math.floor(low), math.floor(high)])
    if isinstance(node, _INCREASING):
        return _widened([node.fast(float(low)), node.fast(float(high))])
    return None
