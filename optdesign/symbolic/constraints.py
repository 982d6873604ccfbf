"""Constraints on a region: inequalities of any shape, and linear equalities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from optdesign.arrays import Array
from optdesign.errors import InputError
from optdesign.symbolic import checks
from optdesign.symbolic import primitives as fn
from optdesign.symbolic.calculus import derivative
from optdesign.symbolic.definition import scope, symbols
from optdesign.symbolic.levels import Levels, encode, is_text
from optdesign.symbolic.parser import parse
from optdesign.symbolic.printing import as_text
from optdesign.symbolic.program import Program

_NO_PARAMETERS = np.empty((1, 0))
_HOLDS, _FAILS = sp.Integer(-1), sp.Integer(1)


class Constraints:
    """Feasible points have ``inequalities(x) <= 0`` and ``matrix @ x == vector``.

    `count` is the number of inequalities, and `linear` tells whether they all are.
    """

    def __init__(
        self, excesses: Sequence[sp.Expr], equalities: Array, factors: Sequence[sp.Symbol]
    ) -> None:
        self.count = len(excesses)
        self.linear = all(_coefficients(excess, factors) is not None for excess in excesses)
        self.matrix, self.vector = equalities[:, :-1], -equalities[:, -1]
        self._program = Program(excesses, factors, [])

    def inequalities(self, x: Array) -> Array:
        """Return (..., count) excesses at points (..., k); one that is undefined is infinite."""
        values = self._program(x.reshape(-1, x.shape[-1]), _NO_PARAMETERS)[:, 0]
        return np.fmin(values, np.inf).T.reshape(*x.shape[:-1], self.count)


def check_syntax(text: str | sp.Basic) -> None:
    """Raise the errors in an expression or a constraint that show before its names are known."""
    parse(as_text(text), equations=True)


def compile_constraints(
    texts: Sequence[str | sp.Basic], factors: Sequence[str], levels: Levels
) -> Constraints:
    """Compile constraints on `factors`; those with named `levels` hold the index of their level."""
    variables = symbols(factors)
    named = symbols([name for name, values in levels.items() if is_text(values)])
    excesses, equalities = [], []
    for text in map(as_text, texts):
        formula = parse(text, scope(factors, {}), equations=True)
        mend = f"A constraint may use numbers and the factors: {checks.listed(factors)}."
        checks.only_known(formula.names, factors, f"the constraint {text!r}", mend)
        if formula.expression.is_number:
            raise InputError(f"The constraint {text!r} does not depend on any factor.")
        for part in _conjuncts(encode(formula.expression, levels)):
            if not isinstance(part, fn.Same) or (named and part.has(*named)):
                excesses.append(_excess(part, text))
                continue
            row = _coefficients(part.args[0] - part.args[1], variables)
            if row is None:
                raise InputError(
                    f"The equality {text!r} is not linear. Solve it for one factor and put that "
                    "into the model, or allow a band with two inequalities."
                )
            equalities.append(row)
    return Constraints(excesses, np.reshape(equalities, (-1, len(factors) + 1)), variables)


def _conjuncts(condition: sp.Expr) -> list[sp.Expr]:
    if isinstance(condition, fn.Both):
        return [part for arg in condition.args for part in _conjuncts(arg)]
    return [condition]


def _excess(condition: sp.Expr, text: str) -> sp.Expr:
    """Return an expression that is at most 0 where `condition` holds, or on its boundary."""
    if isinstance(condition, (fn.Below, fn.AtMost)):
        return condition.args[0] - condition.args[1]
    if isinstance(condition, (fn.Both, fn.Either)):
        join = fn.Larger if isinstance(condition, fn.Both) else fn.Smaller
        return join(*(_excess(arg, text) for arg in condition.args))
    if isinstance(condition, fn.Choose):
        test, yes, no = condition.args
        if (yes, no) == (0, 1):
            return -_excess(test, text)
        return fn.Choose(test, _excess(yes, text), _excess(no, text))
    if condition in (0, 1) or isinstance(condition, fn.Same) or isinstance(1 - condition, fn.Same):
        return fn.Choose(condition, _HOLDS, _FAILS)
    raise InputError(
        f"The constraint {text!r} is not a comparison. Write one such as 'x1 + x2 <= 1'."
    )


def _coefficients(expression: sp.Expr, factors: Sequence[sp.Symbol]) -> list[float] | None:
    """Return the slopes of a linear expression and then its constant; None if it is not linear."""
    if expression.has(fn.Primitive):
        return None
    row = [derivative(expression, factor) for factor in factors]
    if not all(slope.is_number for slope in row):
        return None
    return [*map(float, row), float(expression.xreplace(dict.fromkeys(factors, sp.S.Zero)))]
