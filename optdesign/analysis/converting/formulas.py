"""The terms of a statsmodels formula, whichever engine read it, and their text in our syntax.

The code of a variable is parsed and rewritten, never run. Its values come from our own compiler.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.columns import as_columns
from optdesign.analysis.estimating.runs import Runs
from optdesign.errors import InputError
from optdesign.symbolic import Model
from optdesign.symbolic.definition import scope
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.tokens import quote

_UNIT = "unit of the term"
_Q = re.compile(r"""\bQ\((?:"([^"`]+)"|'([^'`]+)')\)""")


@dataclass(frozen=True)
class Variable:
    """One multiplier in a term, with its levels if it is categorical."""

    code: str
    levels: Sequence[Any] | None


@dataclass(frozen=True)
class Term:
    """A product of variables, and the names of its coefficients."""

    variables: list[Variable]
    coefficients: list[str]


def read_terms(spec: Any) -> list[Term]:
    """Read patsy's `DesignInfo` or formulaic's `ModelSpec`."""
    if hasattr(spec, "factor_infos"):
        found = {f: Variable(f.name(), info.categories) for f, info in spec.factor_infos.items()}
    else:
        found = {
            factor: Variable(code, spec.encoder_state.get(code, (None, {}))[1].get("categories"))
            for term in spec.terms
            for factor in term.factors
            if (code := factor.expr) != "1"
        }
    return [
        Term([found[f] for f in term.factors if f in found], list(spec.column_names[columns]))
        for term, columns in spec.term_slices.items()
    ]


class Translator(ast.NodeTransformer):
    """Rewrites variables for a fit's data, with the numbers that they took from it put in."""

    def __init__(self, data: pd.DataFrame, scale_freedom: int) -> None:
        self._data = data
        self._scope = scope([name for name in data.columns if isinstance(name, str)], {})
        self._lost = {"standardize": 0, "scale": scale_freedom}

    def text(self, code: str) -> str:
        """Return a variable as an expression; for C(x, ...), the x."""
        if code in self._data.columns:
            return quote(code)
        try:
            python = re.sub("`([^`]+)`", lambda name: f"Q({name[1]!r})", code)
            text = _unparse(self.visit(ast.parse(python, mode="eval").body))
            self.factors(text)
        except (SyntaxError, InputError) as error:
            reason = str(error).splitlines()[0].partition(" at position")[0].rstrip(".:")
            raise InputError(
                f"Cannot convert the term {code}. {reason}. Write it with arithmetic and the usual "
                "functions, or make it a column of the data and fit again."
            ) from None
        return text

    def factors(self, text: str) -> list[str]:
        """Return the columns of the data that an expression uses."""
        names = list(parse(text, self._scope).names)
        for name in names:
            if name not in self._data.columns:
                raise InputError(f"{name!r} is not a column of the data.")
        return names

    def values(self, text: str, rows: pd.DataFrame) -> Any:
        """Evaluate an expression on rows of the data."""
        if not (names := self.factors(text)):
            raise InputError(f"The term {text} uses no column of the data.")
        points = as_columns(rows, "the data", names)
        if text == quote(names[0]):
            return points[names[0]]
        model = Model(f"`{_UNIT}` * ({text})", factors=names)
        return Runs.at(model, points, np.ones(len(rows))).mean(np.ones(1))[:, 0]

    def visit_Call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
        if name == "C" and node.args:
            return self.visit(node.args[0])
        self.generic_visit(node)
        arguments = [] if node.keywords else [ast.unparse(argument) for argument in node.args]
        match name, arguments:
            case "power" | "pow", [base, power]:
                text = f"({base}) ** ({power})"
            case "square", [base]:
                text = f"({base}) ** 2"
            case "mean", [_]:
                text = repr(float(self._whole_column(node.args[0]).mean()))
            case "center" | "standardize" | "scale", [inner]:
                values = self._whole_column(node.args[0])
                text = f"({inner}) - {float(values.mean())!r}"
                if name != "center":
                    text = f"({text}) / {float(values.std(ddof=self._lost[name]))!r}"
            case _:
                return node
        return ast.parse(text, mode="eval").body

    def _whole_column(self, node: ast.expr) -> Any:
        """The engines centre on all the data, before they drop incomplete rows."""
        text = _unparse(node)
        return self.values(text, self._data.dropna(subset=self.factors(text)))


def _unparse(node: ast.AST) -> str:
    return _Q.sub(lambda name: quote(name[1] or name[2]), ast.unparse(node))
