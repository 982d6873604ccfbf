"""Print a SymPy expression as text that the parser reads back."""

from __future__ import annotations

import numbers
from typing import Any

import sympy as sp
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from optdesign.errors import InputError
from optdesign.symbolic.checks import finite_number
from optdesign.symbolic.parse.tokens import check_text, quote

_RENAMED = {"Abs": "abs", "Min": "pmin", "Max": "pmax", "loggamma": "lgamma"}


class _Printer(StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return quote(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, value: sp.Float) -> str:
        return repr(finite_number(value, "A constant"))

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_NumberSymbol(self, value: sp.Expr) -> str:
        return repr(float(value))

    _print_EulerGamma = _print_GoldenRatio = _print_Catalan = _print_NumberSymbol

    def _print_Function(self, call: sp.Expr) -> str:
        name = type(call).__name__
        return f"{_RENAMED.get(name, name)}({self.stringify(call.args, ', ')})"

    _print_LatticeOp = _print_Function

    def _print_polygamma(self, call: sp.Expr) -> str:
        name = {0: "digamma", 1: "trigamma"}.get(call.args[0])
        return f"{name}({self._print(call.args[1])})" if name else self._print_Function(call)

    def _print_zeta(self, call: sp.Expr) -> str:
        if call.args[:-1] == (2,):
            return f"trigamma({self._print(call.args[1])})"
        return self._print_Function(call)

    def _print_Heaviside(self, step: sp.Expr) -> str:
        return self._print(step.rewrite(sp.Piecewise))

    def _print_Piecewise(self, pieces: sp.Piecewise) -> str:
        *cases, (last, otherwise) = pieces.args
        if otherwise is not sp.true:
            raise InputError("End the Piecewise with a case for everything else: (value, True).")
        text = self._print(last)
        for value, condition in reversed(cases):
            text = f"ifelse({self._print(condition)}, {self._print(value)}, {text})"
        return text

    def _print_Relational(self, relation: sp.Rel) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_Not(self, negation: sp.Not) -> str:
        return f"!{self.parenthesize(negation.args[0], precedence(negation))}"


def as_text(formula: Any) -> str:
    """Return a formula that was given as text, a number or a SymPy expression as text."""
    if isinstance(formula, (sp.Expr, sp.logic.boolalg.Boolean)):
        if formula.has(sp.I, sp.oo, -sp.oo, sp.zoo, sp.nan):
            raise InputError(f"The expression {formula} holds a complex or infinite constant.")
        return check_text(_Printer().doprint(formula))
    if isinstance(formula, numbers.Real):
        return repr(finite_number(formula, "A constant")).removesuffix(".0")
    if not isinstance(formula, str):
        raise InputError(
            f"A formula must be text or a SymPy expression, not {type(formula).__name__}."
        )
    return check_text(str(formula))


def as_texts(formulas: Any) -> list[str]:
    """Return one formula or several as a list of texts."""
    several = isinstance(formulas, (list, tuple, sp.MatrixBase, sp.Tuple))
    return [as_text(formula) for formula in (formulas if several else [formulas])]
