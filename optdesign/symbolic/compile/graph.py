"""A list of expressions as a graph of elementary steps, which `sympy.lambdify` makes a function of.

Each subexpression is one step, computed once. Sums and products gather their parameter-only parts
first, so those are not broadcast over the points. The steps are lambdify's `cse`, and the functions
and constants of an arithmetic are its `modules`, so one graph serves NumPy, mpmath and intervals.
The source holds only names made here (x0, p1, c2, t3), never a user's text or number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import sympy as sp

from optdesign.symbolic.compile import primitives as fn

# The bits that mark what a term depends on.
_ON_PARAMETERS, _ON_FACTORS = 1, 2
# How fast a term can grow as a factor approaches a finite value.
_BOUNDED, _LOGARITHMIC, _ALGEBRAIC = range(3)
_LOGARITHMS = (fn.Log, fn.Log1p, fn.Log1mExp, fn.Relative)
_SATURATING = (
    *(fn.Plogis, fn.Dlogis, fn.Pnorm, fn.Dnorm),
    *(fn.LogitWeight, fn.ProbitWeight, fn.CloglogWeight),
)
_CONDITIONS = (fn.Below, fn.AtMost, fn.Same)
_JUMPS = (*_CONDITIONS, fn.Floor, fn.Quotient, fn.Sign)
_LARGEST_WHOLE = 2**53  # beyond this, a double skips whole numbers
_OPERATORS = ("+", "-", "*")


@dataclass(frozen=True)
class Step:
    """An operator, or a function of the arithmetic, with the names of its operands."""

    operation: str
    operands: tuple[str, ...]

    def __str__(self) -> str:
        if self.operation in _OPERATORS:
            return f" {self.operation} ".join(self.operands)
        return f"{self.operation}({', '.join(self.operands)})"


class Graph:
    """The steps that lead from factors, parameters and constants to the `outputs`."""

    def __init__(
        self,
        outputs: Sequence[sp.Expr],
        factors: Sequence[sp.Symbol],
        parameters: Sequence[sp.Symbol],
    ) -> None:
        self.constants: dict[sp.Expr, str] = {}
        self.primitives: dict[str, type[fn.Primitive]] = {}
        self.steps: dict[Step, str] = {}
        """The name of each step's value, in the order in which they are computed."""
        self.inputs = (
            [f"x{i}" for i in range(len(factors))],
            [f"p{i}" for i in range(len(parameters))],
        )
        self._names: dict[sp.Expr, str] = dict(
            zip([*factors, *parameters], [*self.inputs[0], *self.inputs[1]], strict=True)
        )
        self._growths: dict[sp.Expr, int] = {}
        self._reach: dict[sp.Expr, int] = dict.fromkeys(parameters, _ON_PARAMETERS)
        self._reach |= dict.fromkeys(factors, _ON_FACTORS)
        self.outputs = [self._emit(output) for output in outputs]

    def lambdify(self, arithmetic: Mapping[str, Any]) -> Callable[[Any, Any], list[Any]]:
        """Return a function from the factors and the parameters to the outputs.

        `arithmetic` gives a value to each name in `constants` and `primitives`, and the functions
        divide, power, sqrt, fade and swamp.
        """
        steps, outputs = self._with_reused_names()
        return sp.lambdify(
            [list(map(sp.Symbol, names)) for names in self.inputs],
            outputs,
            modules=[dict(arithmetic)],
            printer=_spelt,
            cse=lambda outputs: (steps, outputs),
            use_imps=False,
            docstring_limit=0,
        )

    def _with_reused_names(self) -> tuple[list[tuple[sp.Symbol, Step]], list[sp.Symbol]]:
        """The steps and the outputs, where a value takes the name of one that is no longer needed.

        That frees its array, so a long formula works in a few arrays, which stay in the cache.
        """
        last_use = {operand: name for step, name in self.steps.items() for operand in step.operands}
        last_use |= dict.fromkeys(self.outputs, "")
        steps, renamed, free = [], dict[str, str](), list[str]()
        for step, name in self.steps.items():
            operands = tuple(renamed.get(each, each) for each in step.operands)
            free += [renamed.pop(o) for o in step.operands if o in renamed and last_use[o] == name]
            renamed[name] = free.pop() if free else name
            steps.append((sp.Symbol(renamed[name]), Step(step.operation, operands)))
        return steps, [sp.Symbol(renamed.get(name, name)) for name in self.outputs]

    def _step(self, operation: str, *operands: str) -> str:
        return self.steps.setdefault(Step(operation, operands), f"t{len(self.steps)}")

    def _depends(self, node: sp.Expr) -> int:
        if node not in self._reach:
            self._reach[node] = reduce(int.__or__, map(self._depends, node.args), 0)
        return self._reach[node]

    def _emit(self, node: sp.Expr) -> str:
        if node not in self._names:
            self._names[node] = self._translate(node)
        return self._names[node]

    def _translate(self, node: sp.Expr) -> str:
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
        emit = self._as_quotient if isinstance(node, _JUMPS) else self._emit
        return self._step(primitive.__name__, *map(emit, node.args))

    def _as_quotient(self, node: sp.Expr) -> str:
        """Divide last, for a function that jumps at an exact value of this argument.

        SymPy writes t / 49 as t × (1 / 49), which at t = 49 is below 1.
        """
        terms = sp.Add.make_args(node)
        numbers = [term.as_coeff_Mul()[0] for term in terms]
        divisor = math.lcm(*(n.q for n in numbers)) if all(n.is_Rational for n in numbers) else 1
        if not (self._depends(node) and 1 < divisor < _LARGEST_WHOLE):
            return self._emit(node)
        whole = sp.Add(*(divisor * term for term in terms))
        return self._step("divide", self._emit(whole), self._emit(sp.Integer(divisor)))

    def _sum(self, terms: Sequence[sp.Expr]) -> str:
        first, *rest = sorted(terms, key=lambda term: (self._depends(term), _is_negated(term)))
        total = self._emit(first)
        for term in rest:
            sign, size = ("-", -term) if _is_negated(term) else ("+", term)
            total = self._step(sign, total, self._emit(size))
        return total

    def _power(self, node: sp.Pow) -> str:
        base, exponent = node.args
        if _is_divisor(node):
            return self._product([node])
        if exponent in (2, 3, 4):
            return self._step("*", self._emit(base ** (exponent - 1)), self._emit(base))
        if exponent == sp.S.Half:
            return self._step("sqrt", self._emit(base))
        return self._step("power", self._emit(base), self._emit(exponent))

    def _product(self, parts: Sequence[sp.Expr]) -> str:
        total = None
        for part in sorted(parts, key=lambda part: (self._depends(part), _is_divisor(part))):
            if _is_divisor(part):
                divisor = self._emit(sp.Pow(part.base, -part.exp))
                total = self._step("divide", total or self._emit(sp.S.One), divisor)
            else:
                total = self._step("*", total, self._emit(part)) if total else self._emit(part)
        return total or self._emit(sp.S.One)

    def _guarded_product(self, parts: Sequence[sp.Expr]) -> str:
        """Multiply so that 0 × ∞ takes its limit wherever the form of the terms settles it.

        Whatever vanishes beats a logarithm, and an exponential tail beats a pole.
        """
        weak = [part for part in parts if self._growth(part) == _LOGARITHMIC]
        strong = [part for part in parts if part not in weak]
        if weak and any(self._depends(part) & _ON_FACTORS for part in strong):
            return self._step("fade", self._guarded_product(strong), self._product(weak))
        strong = [part for part in parts if self._has_exponential_tail(part)]
        weak = [part for part in parts if part not in strong]
        if strong and any(self._growth(part) == _ALGEBRAIC for part in weak):
            return self._step("swamp", self._product(strong), self._product(weak))
        return self._product(parts)

    def _has_exponential_tail(self, node: sp.Expr) -> bool:
        return isinstance(node, (fn.Exp, *_SATURATING)) and self._growth(node.args[0]) == _ALGEBRAIC

    def _growth(self, node: sp.Expr) -> int:
        if node not in self._growths:
            self._growths[node] = self._classify(node)
        return self._growths[node]

    def _classify(self, node: sp.Expr) -> int:
        if not self._depends(node) & _ON_FACTORS or isinstance(node, _SATURATING + _CONDITIONS):
            return _BOUNDED
        if isinstance(node, _LOGARITHMS):
            return _LOGARITHMIC
        inner = max(map(self._growth, node.args), default=_BOUNDED)
        if node.is_Pow and not (node.exp.is_Number and node.exp > 0):
            return _ALGEBRAIC if inner or self._depends(node.base) & _ON_FACTORS else _BOUNDED
        if node.is_Function and not isinstance(node, (fn.LogPlogis, fn.LogPnorm, fn.Choose)):
            return _ALGEBRAIC if inner else _BOUNDED
        return inner


def _is_negated(term: sp.Expr) -> bool:
    return term.is_Mul and term.args[0] is sp.S.NegativeOne


def _is_divisor(part: sp.Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Number and part.exp < 0 and not part.base.is_number)


def _spelt(part: Step | sp.Symbol) -> str:
    """The printer for lambdify."""
    return str(part) if isinstance(part, Step) else part.name
