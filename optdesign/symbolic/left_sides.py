"""The left side of a formula, such as log(y) or cbind(dead, n - dead), as columns of data."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.definition import scope, symbols
from optdesign.symbolic.levels import encode
from optdesign.symbolic.model import Model, individual_of
from optdesign.symbolic.parse.parser import parse

_PAIR = re.compile(r"(cbind|Surv)\s*\((.*)\)", re.DOTALL)


class Part(NamedTuple):
    """One column, or an `expression` in several."""

    text: str
    columns: tuple[str, ...]
    expression: sp.Expr | None = None

    def values(self, columns: Mapping[str, Array]) -> Array:
        """They are not finite where the expression is undefined."""
        x = np.column_stack([columns[name] for name in self.columns]).astype(float)
        if self.expression is None:
            return x[:, 0]
        return Program([self.expression], symbols(self.columns), [])(x, np.empty((1, 0))).ravel()


class LeftSide(NamedTuple):
    """`pair` is "cbind" or "Surv" where there are two parts."""

    text: str
    parts: tuple[Part, ...]
    pair: str = ""

    @staticmethod
    def read(text: str, model: Model, headings: Collection[str] = ()) -> LeftSide:
        """Text that is one of the `headings`, or that is no expression, names one column."""
        found = None if text in headings else _PAIR.fullmatch(text)
        if found and len(halves := split_outside_brackets(found[2], ",")) == 2:
            return LeftSide(text, tuple(_part(h, model, headings) for h in halves), found[1])
        return LeftSide(text, (_part(text, model, headings),))

    @property
    def columns(self) -> list[str]:
        """Those that it reads."""
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))


def _part(text: str, model: Model, headings: Collection[str]) -> Part:
    name, typed = text.strip().strip("`"), str(individual_of(model)._declaration.arguments)
    if name.isidentifier() or name in headings or ("`" not in name and f"`{name}`" in typed):
        return Part(name, (name,))
    for spelling in (text, f"`{name}`", f"`{name}", f"{name}`"):  # a model strips the outer ones
        try:
            words = re.findall(r"[^\W\d][\w.]*(?![\w.]*\s*\()", spelling)
            own = [word for word in words if word not in model.constants and word != "pi"]
            formula = parse(spelling, scope(own, model.constants))
            if formula.names and not formula.expression.is_Symbol:
                return Part(spelling.strip(), formula.names, encode(formula.expression, {}))
        except InputError:
            continue
    return Part(name, (name,))


def split_outside_brackets(text: str, mark: str) -> list[str]:
    """Split at each `mark` that lies in no brackets and no backticks."""
    pieces, depth, quoted = [""], 0, False
    for letter in text:
        quoted ^= letter == "`"
        depth += 0 if quoted else (letter in "([") - (letter in ")]")
        if letter == mark and not (depth or quoted):
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def measured_columns(model: Model) -> tuple[str, ...]:
    """Those that a run sheet leaves empty for the results."""
    members = model._declaration.arguments.get("models")
    if members is not None:
        return tuple(dict.fromkeys(name for m in members.values() for name in measured_columns(m)))
    names = (name for text in model.responses for name in LeftSide.read(text, model).columns)
    return tuple(name for name in dict.fromkeys(names) if name not in model.factors)
