"""The variables of an R model formula: numbers, polynomials, offsets and categories."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic.checks import check_count
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.glm.contrasts import Contrast, read_categorical
from optdesign.symbolic.levels import is_text
from optdesign.symbolic.parse.parser import Formula, parse
from optdesign.symbolic.parse.syntax import TRUTHS, Node
from optdesign.symbolic.parse.tokens import arguments, tokenize

#: The end of a coefficient's name, and the expression that the coefficient multiplies.
Column: TypeAlias = tuple[str, sp.Expr]

_NEEDS_DATA = {
    **dict.fromkeys(("center", "scale", "standardize"), "Give the numbers, as in I((x - 5) / 2)."),
    **dict.fromkeys(("mean", "std", "sd", "median"), "Give the number instead."),
    **dict.fromkeys(
        ("bs", "ns", "cr", "cc", "te"), "Write the spline out, as in x + I(pmax(x - 2, 0)^3)."
    ),
    "poly": "Write poly(x, 2, raw=TRUE), x + I(x^2), or quad(a, b) for two factors.",
}


@dataclass(frozen=True)
class Variable:
    """One multiplier in a term. `contrast` is set if it was declared categorical."""

    name: str
    factors: tuple[str, ...]
    columns: tuple[Column, ...] = ()
    is_offset: bool = False
    is_bare: bool = False
    contrast: Contrast | None = None
    levels: Sequence[float | str] | None = None
    tree: Node | None = None
    """The syntax of a variable with one column; None in the first dialect."""

    def is_logical(self, logical_factors: Collection[str]) -> bool:
        """Whether it is true or false, which R and statsmodels code as a category."""
        if self.tree is not None:
            return self.tree.is_logical(logical_factors)
        value = self.columns[0][1] if self.columns else sp.S.Zero
        return isinstance(value, fn.CONDITIONS) or isinstance(1 - value, fn.Same)

    def coded(self, levels: Sequence[float | str], full: bool) -> list[Column]:
        """Return a column for each level if `full`, and otherwise the contrasts."""
        if self.contrast or self.is_bare:
            factor, text = sp.Symbol(self.factors[0]), is_text(levels)
            values = (fn.Label(str(v)) if text else fn.number(float(v)) for v in levels)
            at = [fn.Same(factor, value) for value in values]
        else:
            at = [1 - self.columns[0][1], self.columns[0][1]]
        return (self.contrast or Contrast("T")).columns(at, levels, full, self.name)


def read_variable(code: str, values: Mapping[str, sp.Expr], first_dialect: bool) -> Variable:
    """Read one variable, in which the names in `values` are constants."""
    found = tokenize(code)
    head = found[0].text if len(found) > 2 and found[1].text == "(" else None
    if head in ("C", "factor", "as.factor"):
        factor, contrast, levels = read_categorical(code, first_dialect)
        return Variable(code, (factor,), contrast=contrast, levels=levels)
    if head in ("poly", "polym"):
        return _polynomial(code, values)
    if head is None:
        values = {found[0].text: sp.Symbol(found[0].text), **values} if code in TRUTHS else values
    inner = code.removeprefix("offset") if head == "offset" else code
    value, names, _, tree = _parse(inner, values)
    return Variable(
        found[0].text if len(found) == 2 else code,
        names,
        (("", value),),
        is_offset=head == "offset",
        is_bare=head in (None, "Q") and value.is_Symbol,
        tree=None if first_dialect else tree,
    )


def _parse(code: str, values: Mapping[str, sp.Expr]) -> Formula:
    inner = re.sub(r"""\bQ\((?:"([^"`]+)"|'([^'`]+)')\)""", r"`\1\2`", code)
    for name in re.findall(r"(\w+)\(", inner):
        if name == "relevel":
            raise InputError(
                f'Cannot read {code}. To make "b" the reference level of g, write '
                'C(g, Treatment("b")).'
            )
        if name in _NEEDS_DATA:
            raise _needs_data(name, code)
    return parse(inner, values)


def _needs_data(name: str, code: str) -> InputError:
    return InputError(
        f"{name}() in {code} depends on data, which a design lacks. {_NEEDS_DATA[name]}"
    )


def _polynomial(code: str, values: Mapping[str, sp.Expr]) -> Variable:
    """poly(x, 2, raw=TRUE) or poly(a, b, degree=2, raw=TRUE), with R's columns and names."""
    texts, keywords = arguments(code)
    if keywords.pop("raw", None) not in ("TRUE", "True", "T"):
        raise _needs_data("poly", code)
    last_is_degree = "degree" not in keywords and len(texts) > 1 and texts[-1][0].isdigit()
    degree = texts.pop() if last_is_degree else keywords.pop("degree", "1")
    if keywords or not texts or not re.fullmatch("[1-9][0-9]?", degree):
        raise InputError(
            f"Cannot read {code}. Write poly(x, 2, raw=TRUE) or poly(a, b, degree=2, raw=TRUE)."
        )
    check_count(math.comb(len(texts) + int(degree), len(texts)) - 1)
    parts = [_parse(text, values) for text in texts]
    powers: list[tuple[int, ...]] = [()]
    for _ in parts:  # the first variable's power runs fastest
        powers = [(i, *rest) for rest in powers for i in range(int(degree) + 1 - sum(rest))]
    columns = []
    for row in powers[1:]:
        monomial = sp.Mul(*(part.expression**i for part, i in zip(parts, row, strict=True)))
        columns.append((f"[{'.'.join(map(str, row))}]", monomial))
    names = dict.fromkeys(name for part in parts for name in part.names)
    return Variable(code, tuple(names), tuple(columns))
