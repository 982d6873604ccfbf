"""Write straight-line Python for a list of expressions.

The source holds only names made here (x0, p1, c2, t3), never a user's text or number. Each
subexpression is computed once. Sums and products gather their parameter-only parts first, so those
are not broadcast over the points. The same source runs in NumPy and in mpmath.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import sympy as sp

from optdesign.symbolic.compile import primitives as fn

# How fast a term can grow as a factor approaches a finite value.
_BOUNDED, _LOGARITHMIC, _ALGEBRAIC = range(3)
_LOGARITHMS = (fn.Log, fn.Log1p, fn.Log1mExp, fn.Relative)
_SATURATING = (
    *(fn.Plogis, fn.Dlogis, fn.Pnorm, fn.Dnorm),
    *(fn.LogitWeight, fn.ProbitWeight, fn.CloglogWeight),
)
_CONDITIONS = (fn.Below, fn.AtMost, fn.Same)


class Source:
    """The text of `run(x, p, out)`, which sets out[i] to the i-th expression."""

    def __init__(
        self,
        outputs: Sequence[sp.Expr],
        factors: Sequence[sp.Symbol],
        parameters: Sequence[sp.Symbol],
    ) -> None:
        self.constants: dict[sp.Expr, str] = {}
        self.primitives: dict[str, type[fn.Primitive]] = {}
        self._lines: dict[str, str] = {}
        self._names: dict[sp.Expr, str] = {}
        self._growths: dict[sp.Expr, int] = {}
        # Bit 1 marks a dependence on the parameters, and bit 2 on the factors.
        self._reach: dict[sp.Expr, int] = dict.fromkeys(parameters, 1) | dict.fromkeys(factors, 2)
        self._inputs = {symbol: f"x[{i}]" for i, symbol in enumerate(factors)}
        self._inputs |= {symbol: f"p[{i}]" for i, symbol in enumerate(parameters)}
        results = [f"out[{i}] = {self._emit(output)}" for i, output in enumerate(outputs)]
        body = [f"{name} = {code}" for code, name in self._lines.items()] + results
        self.text = "\n    ".join(["def run(x, p, out):", *body, "return out"])

    def _line(self, code: str) -> str:
        return self._lines.setdefault(code, f"t{len(self._lines)}")

    def _depends(self, node: sp.Expr) -> int:
        if node not in self._reach:
            self._reach[node] = reduce(int.__or__, map(self._depends, node.args), 0)
        return self._reach[node]

    def _emit(self, node: sp.Expr) -> str:
        if node not in self._names:
            self._names[node] = self._translate(node)
        return self._names[node]

    def _translate(self, node: sp.Expr) -> str:
        if node.is_Symbol:
            return self._line(self._inputs[node])
        if not self._depends(node):
            return self.constants.setdefault(node, f"c{len(self.constants)}")
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._guarded_product(node.args)
        if node.is_Pow:
            return self._power(node)
        primitive = type(node)
        self.primitives[primitive.__name__] = primitive
        return self._line(f"{primitive.__name__}({', '.join(map(self._emit, node.args))})")

    def _sum(self, terms: Sequence[sp.Expr]) -> str:
        first, *rest = sorted(terms, key=lambda term: (self._depends(term), _is_negated(term)))
        total = self._emit(first)
        for term in rest:
            step = f"- {self._emit(-term)}" if _is_negated(term) else f"+ {self._emit(term)}"
            total = self._line(f"{total} {step}")
        return total

    def _power(self, node: sp.Pow) -> str:
        base, exponent = node.args
        if _is_divisor(node):
            return self._product([node])
        if exponent in (2, 3, 4):
            return self._line(f"{self._emit(base ** (exponent - 1))} * {self._emit(base)}")
        if exponent == sp.S.Half:
            return self._line(f"sqrt({self._emit(base)})")
        return self._line(f"power({self._emit(base)}, {self._emit(exponent)})")

    def _product(self, parts: Sequence[sp.Expr]) -> str:
        total = None
        for part in sorted(parts, key=lambda part: (self._depends(part), _is_divisor(part))):
            if _is_divisor(part):
                divisor = self._emit(sp.Pow(part.base, -part.exp))
                total = self._line(f"divide({total or self._emit(sp.S.One)}, {divisor})")
            else:
                total = self._line(f"{total} * {self._emit(part)}") if total else self._emit(part)
        return total or self._emit(sp.S.One)

    def _guarded_product(self, parts: Sequence[sp.Expr]) -> str:
        """Multiply so that 0 × ∞ takes its limit wherever the form of the terms settles it.

        Whatever vanishes beats a logarithm, and an exponential tail beats a pole.
        """
        weak = [part for part in parts if self._growth(part) == _LOGARITHMIC]
        strong = [part for part in parts if part not in weak]
        if weak and any(self._depends(part) & 2 for part in strong):
            return self._line(f"fade({self._guarded_product(strong)}, {self._product(weak)})")
        strong = [part for part in parts if self._has_exponential_tail(part)]
        weak = [part for part in parts if part not in strong]
        if strong and any(self._growth(part) == _ALGEBRAIC for part in weak):
            return self._line(f"swamp({self._product(strong)}, {self._product(weak)})")
        return self._product(parts)

    def _has_exponential_tail(self, node: sp.Expr) -> bool:
        return isinstance(node, (fn.Exp, *_SATURATING)) and self._growth(node.args[0]) == _ALGEBRAIC

    def _growth(self, node: sp.Expr) -> int:
        if node not in self._growths:
            self._growths[node] = self._classify(node)
        return self._growths[node]

    def _classify(self, node: sp.Expr) -> int:
        if not self._depends(node) & 2 or isinstance(node, _SATURATING + _CONDITIONS):
            return _BOUNDED
        if isinstance(node, _LOGARITHMS):
            return _LOGARITHMIC
        inner = max(map(self._growth, node.args), default=_BOUNDED)
        if node.is_Pow and not (node.exp.is_Number and node.exp > 0):
            return _ALGEBRAIC if inner or self._depends(node.base) & 2 else _BOUNDED
        if node.is_Function and not isinstance(node, (fn.LogPlogis, fn.LogPnorm, fn.Choose)):
            return _ALGEBRAIC if inner else _BOUNDED
        return inner


def _is_negated(term: sp.Expr) -> bool:
    return term.is_Mul and term.args[0] is sp.S.NegativeOne


def _is_divisor(part: sp.Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Number and part.exp < 0 and not part.base.is_number)
