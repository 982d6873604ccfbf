"""The variables of an R model formula: numbers, offsets, and categories with their contrasts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic import primitives as fn
from optdesign.symbolic.checks import listed
from optdesign.symbolic.levels import is_text, read_levels
from optdesign.symbolic.parser import parse
from optdesign.symbolic.tokens import Token, located, tokenize

#: The end of a coefficient's name, and the expression that the coefficient multiplies.
Column: TypeAlias = tuple[str, sp.Expr]

_CONTRASTS = {"Treatment": "T", "contr.treatment": "T", "Sum": "S", "contr.sum": "S"}
_CONTRASTS |= {"Helmert": "H", "contr.helmert": "H"}
_CONDITIONS = (fn.Below, fn.AtMost, fn.Same, fn.Both, fn.Either)
_NEEDS_DATA = {
    **dict.fromkeys(("center", "scale", "standardize"), "Give the numbers, as in I((x - 5) / 2)."),
    **dict.fromkeys(("mean", "std", "sd", "median"), "Give the number instead."),
    **dict.fromkeys(
        ("bs", "ns", "cr", "cc", "te"), "Write the spline out, as in x + I(pmax(x - 2, 0)^3)."
    ),
    "poly": "Write poly(x, 2, raw=TRUE), or x + I(x^2).",
}


class _Call(NamedTuple):
    name: str
    args: list[Any]
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Variable:
    """One multiplier in a term. `contrast` is set if it was declared categorical."""

    name: str
    factors: tuple[str, ...]
    columns: tuple[Column, ...] = ()
    is_offset: bool = False
    is_bare: bool = False
    contrast: str | None = None
    reference: float | str | None = None
    levels: Sequence[float | str] | None = None

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false, which statsmodels codes as a category."""
        value = self.columns[0][1] if self.columns else sp.S.Zero
        return isinstance(value, _CONDITIONS) or isinstance(1 - value, fn.Same)

    def coded(self, levels: Sequence[float | str], full: bool) -> list[Column]:
        """Return a column for each level if `full`, and otherwise the contrasts."""
        if self.is_condition:
            value = self.columns[0][1]
            return [("[False]", 1 - value), ("[True]", value)] if full else [("[T.True]", value)]
        factor = sp.Symbol(self.factors[0])
        at = [
            fn.Same(factor, fn.Label(str(level)) if is_text(levels) else fn.number(float(level)))
            for level in levels
        ]
        if self.contrast == "H":
            steps = [(f"[H.{levels[i]}]", i * at[i] - sp.Add(*at[:i])) for i in range(1, len(at))]
            return [("[H.intercept]", sp.S.One)] * full + steps
        base = self._reference(levels)
        others = [i for i in range(len(levels)) if i != base]
        if self.contrast == "S":
            effects = [(f"[S.{levels[i]}]", at[i] - at[base]) for i in others]
            return [("[mean]", sp.S.One)] * full + effects
        if full:
            return [(f"[{level}]", is_at) for level, is_at in zip(levels, at, strict=True)]
        return [(f"[T.{levels[i]}]", at[i]) for i in others]

    def _reference(self, levels: Sequence[float | str]) -> int:
        if self.reference is None:
            return len(levels) - 1 if self.contrast == "S" else 0
        if self.reference in levels:
            return list(levels).index(self.reference)
        if isinstance(self.reference, int) and -len(levels) <= self.reference < len(levels):
            return self.reference % len(levels)
        raise InputError(
            f"{self.reference!r} in {self.name} is not a level of {self.factors[0]!r}."
            f"{nearest(self.reference, levels)} Its levels are {listed(levels)}."
        )


def read_variable(code: str, values: Mapping[str, sp.Expr]) -> Variable:
    """Read one variable, in which the names in `values` are constants."""
    found = tokenize(code)
    head = found[0].text if len(found) > 2 and found[1].text == "(" else None
    if head in ("C", "factor", "as.factor"):
        return _categorical(code, _read_call(code))
    raw = re.fullmatch(r"poly\((.+), (?:degree=)?([1-9][0-9]?), raw=(?:TRUE|True|T)\)", code)
    inner = raw[1] if raw else code.removeprefix("offset") if head == "offset" else code
    inner = re.sub(r"""\bQ\((?:"([^"`]+)"|'([^'`]+)')\)""", r"`\1\2`", inner)
    for name in re.findall(r"(\w+)\(", inner):
        if name == "relevel":
            raise InputError(
                f'Cannot read {code}. To make "b" the reference level of g, write '
                'C(g, Treatment("b")).'
            )
        if name in _NEEDS_DATA:
            raise InputError(
                f"{name}() in {code} depends on data, which a design lacks. {_NEEDS_DATA[name]}"
            )
    value, names, _ = parse(inner, values)
    if raw:
        powers = tuple((f"[{i}]", value**i) for i in range(1, int(raw[2]) + 1))
        return Variable(code, names, powers)
    is_bare = head in (None, "Q") and value.is_Symbol
    name = found[0].text if len(found) == 2 else code
    return Variable(name, names, (("", value),), is_offset=head == "offset", is_bare=is_bare)


def _categorical(code: str, call: _Call) -> Variable:
    given = dict(zip(("data", "contrast", "levels"), call.args, strict=False)) | call.keywords
    factor = given.pop("data", None)
    contrast = given.pop("contrast", given.pop("contrasts", _Call("Treatment", [], {})))
    levels = given.pop("levels", None)
    if isinstance(factor, _Call) and factor.name == "Q" and len(factor.args) == 1:
        factor = _Call(str(factor.args[0]), [], {})
    if given or len(call.args) > 3 or not isinstance(factor, _Call) or any(factor[1:]):
        raise _misused(code, 0)
    if not isinstance(contrast, _Call) or contrast.name not in _CONTRASTS:
        raise InputError(f"Unknown contrasts in {code}. Choose from {', '.join(_CONTRASTS)}.")
    reference, *extra = [*contrast.args, *contrast.keywords.values()] or [None]
    if extra or not contrast.keywords.keys() <= {"reference", "base", "omit"}:
        raise _misused(code, 0)
    if isinstance(levels, _Call):
        levels = levels.args if levels.name == "c" else None
        if levels is None:
            raise _misused(code, code.rfind("levels"))
    return Variable(
        code,
        (factor.name,),
        contrast=_CONTRASTS[contrast.name],
        reference=reference,
        levels=None if levels is None else read_levels({factor.name: levels}, code)[factor.name],
    )


def _misused(code: str, position: int) -> InputError:
    mend = 'Write C(lot), C(lot, Sum), C(lot, Treatment("b")) or C(lot, levels=["b", "a"]).'
    return located(code, max(position, 0), "Cannot read this categorical term", mend)


def _read_call(code: str) -> _Call:
    """Read a call whose arguments are names, numbers, strings, lists and such calls."""
    stack: list[Token] = tokenize(code)[::-1]

    def take(operator: str) -> bool:
        return stack[-1][:2] == ("operator", operator) and bool(stack.pop())

    def arguments(closing: str, depth: int) -> tuple[list[Any], dict[str, Any]]:
        args, keywords = [], {}
        while not take(closing):
            if stack[-1].kind == "name" and stack[-2].text == "=":
                keyword = stack.pop().text
                stack.pop()
                keywords[keyword] = value(depth + 1)
            else:
                args.append(value(depth + 1))
            if not take(",") and stack[-1].text != closing:
                raise _misused(code, stack[-1].start)
        return args, keywords

    def value(depth: int) -> Any:
        sign = -1 if take("-") else 1
        token = stack.pop()
        if token.kind == "number" and len(token.text) < 100:
            return sign * (int(token.text) if token.text.isdigit() else float(token.text))
        if token.kind == "string":
            return token.text
        if token.kind in ("name", "quoted") and depth < 3:
            return _Call(token.text, *(arguments(")", depth) if take("(") else ([], {})))
        if token.text in ("[", "(") and depth < 3:
            return arguments("]" if token.text == "[" else ")", depth)[0]
        raise _misused(code, token.start)

    call = value(0)
    if len(stack) > 1 or not isinstance(call, _Call):
        raise _misused(code, stack[-1].start)
    return call
