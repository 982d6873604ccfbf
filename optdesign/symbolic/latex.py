"""A model's equations in LaTeX, for a notebook."""

from __future__ import annotations

import re

import sympy as sp
from sympy.printing.latex import LatexPrinter

from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.primitives import standard
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.display import left_sides

_ESCAPES = {"_": r"\_", "^": r"\hat{}", "<": r"\lt ", ">": r"\gt "}


def _text(words: str) -> str:
    """Set a user's words upright; nothing in them can act as LaTeX or HTML."""
    pieces = re.findall(r"[_^<>]|[^_^<>]+", re.sub(r"""[^\w .,:()\[\]*+/='"^<>-]""", "?", words))
    return "".join(_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces)


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if not symbol.name.isalnum():
            return _text(symbol.name)
        typeset = super()._print_Symbol(symbol, style)
        return rf"\mathit{{{typeset}}}" if len(typeset) > 1 and typeset.isalpha() else typeset

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        if [case.expr for case in cases.args] == [1, 0]:
            return rf"\left[{self._print(cases.args[0].cond)}\right]"
        return super()._print_Piecewise(cases)


def _show(expression: sp.Expr | str) -> str:
    shown = sp.Symbol(expression) if isinstance(expression, str) else standard(expression)
    return _Printer({"mul_symbol": r"\,"}).doprint(shown)


def _linear_predictor(definition: Definition) -> str:
    """List the terms in the order of their coefficients, and then any offset."""
    (predictor,) = definition.predictors
    terms = []
    for index, coefficient in enumerate(definition.coefficients):
        column = derivative(predictor, coefficient)
        if column == 0:  # a parameter of the family
            continue
        shown = "" if column == 1 else _show(column)
        if column.is_Add or shown.startswith("-"):
            shown = rf"\left({shown}\right)"
        terms.append(rf"\beta_{{{index}}}\,{shown}")
    offset = predictor.xreplace(dict.fromkeys(definition.coefficients, sp.S.Zero))
    return " + ".join(terms + [_show(offset)] * (offset != 0))


def latex(definition: Definition) -> str:
    """Return the differential equations, if there are any, and then the mean of each response."""
    equations = zip(definition.states, definition.rates, definition.initial, strict=True)
    lines = [
        rf"\frac{{d {_show(state)}}}{{d {_show(definition.time)}}} &= {_show(rate)},"
        rf"\quad {_show(state)}(0) = {_show(start)}"
        for state, rate, start in equations
    ]
    sides = left_sides(definition, len(definition.predictors))
    for response, predictor in zip(sides, definition.predictors, strict=True):
        left = rf"\operatorname{{E}}[{_show(response)}]"
        if response not in definition.responses:
            left = _text(response.replace(" | ", " given "))
        if definition.family.link != "identity":
            left = rf"{_text(definition.family.link)}\left({left}\right)"
        right = _linear_predictor(definition) if definition.linear else _show(predictor)
        lines.append(f"{left} &= {right}")
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"
