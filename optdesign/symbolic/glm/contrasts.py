"""Categorical terms of an R model formula, such as C(lot, Sum), and the columns that code them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic.checks import listed
from optdesign.symbolic.levels import read_levels
from optdesign.symbolic.parse.syntax import TRUTHS
from optdesign.symbolic.parse.tokens import Token, located, tokenize

_OF_PATSY = {"Treatment": "T", "Sum": "S", "Helmert": "H"}
_OF_R = {f"{prefix}{name.lower()}": k for name, k in _OF_PATSY.items() for prefix in ("contr.", "")}


class _Call(NamedTuple):
    name: str
    args: list[Any]
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Contrast:
    """Treatment ("T"), sum ("S") or Helmert ("H") contrasts."""

    kind: str
    reference: float | str | None = None
    """As patsy takes it: a level, or else a position counted from 0."""
    base: int | None = None
    """As R takes it: a position counted from 1."""
    count: int | None = None
    """The number of levels, which R's functions take first."""

    def columns(
        self, at: Sequence[sp.Expr], levels: Sequence[float | str], full: bool, term: str
    ) -> list[tuple[str, sp.Expr]]:
        """Code the `levels`, whose indicators are `at`; a `full` coding spans the intercept too."""
        base = self._position(levels, term)
        others = [i for i in range(len(levels)) if i != base]
        if self.kind == "H":
            steps = [(f"[H.{levels[i]}]", i * at[i] - sp.Add(*at[:i])) for i in range(1, len(at))]
            return [("[H.intercept]", sp.S.One)] * full + steps
        if self.kind == "S":
            effects = [(f"[S.{levels[i]}]", at[i] - at[base]) for i in others]
            return [("[mean]", sp.S.One)] * full + effects
        if full:
            return [(f"[{level}]", is_at) for level, is_at in zip(levels, at, strict=True)]
        return [(f"[T.{levels[i]}]", at[i]) for i in others]

    def _position(self, levels: Sequence[float | str], term: str) -> int:
        if self.count not in (None, len(levels)) or not 1 <= (self.base or 1) <= len(levels):
            raise InputError(
                f"In {term} the first number counts the levels, and base= is a position among "
                f"them. There are {len(levels)}: {listed(levels)}. To name the reference level, "
                f"write Treatment({levels[-1]!r})."
            )
        if self.base is not None:
            return self.base - 1
        if self.reference is None or self.kind == "H":
            return len(levels) - 1 if self.kind == "S" else 0
        if self.reference in levels:
            return list(levels).index(self.reference)
        if isinstance(self.reference, int) and -len(levels) <= self.reference < len(levels):
            return self.reference % len(levels)
        raise InputError(
            f"{self.reference!r} in {term} is not a level.{nearest(self.reference, levels)} "
            f"The levels are {listed(levels)}."
        )


def read_categorical(
    code: str, first_dialect: bool
) -> tuple[str, Contrast, Sequence[float | str] | None]:
    """Return the factor of a term such as C(lot, Sum), its contrasts, and any levels it lists."""
    call = _read_call(code)
    given = dict(zip(("data", "contrast", "levels"), call.args, strict=False)) | call.keywords
    factor = given.pop("data", None)
    contrast = given.pop("contrast", given.pop("contrasts", _Call("contr.treatment", [], {})))
    levels = given.pop("levels", None)
    if isinstance(factor, _Call) and factor.name == "Q" and len(factor.args) == 1:
        factor = _Call(str(factor.args[0]), [], {})
    if not isinstance(contrast, _Call) or contrast.name not in _OF_PATSY | _OF_R:
        raise InputError(
            f"Unknown contrasts in {code}. Choose from {', '.join([*_OF_PATSY, *_OF_R])}."
        )
    if "base" in given and contrast.name in _OF_R:  # R passes it on: C(g, base = 2)
        contrast.keywords["base"] = given.pop("base")
    if given or len(call.args) > 3 or not isinstance(factor, _Call) or any(factor[1:]):
        raise _misused(code, 0)
    if isinstance(levels, _Call):
        levels = levels.args if levels.name == "c" else None
        if levels is None:
            raise _misused(code, code.rfind("levels"))
    if levels is not None:
        levels = read_levels({factor.name: levels}, code)[factor.name]
    return factor.name, _contrast(contrast, code, first_dialect), levels


def _contrast(call: _Call, code: str, first_dialect: bool) -> Contrast:
    """R's functions take whole numbers as a count and a position; the first dialect did not."""
    kind, values = (_OF_PATSY | _OF_R)[call.name], [*call.args, *call.keywords.values()]
    numbers = dict(zip(("n", "base"), call.args, strict=False)) | call.keywords
    as_in_r = call.name in _OF_R and numbers.keys() <= ({"n", "base"} if kind == "T" else {"n"})
    if as_in_r and not first_dialect and all(isinstance(value, int) for value in values):
        if len(values) == len(numbers) and min(values, default=1) > 0:
            return Contrast(kind, base=numbers.get("base"), count=numbers.get("n"))
    elif len(values) <= 1 and call.keywords.keys() <= {"reference", "base", "omit"}:
        return Contrast(kind, *values)
    raise _misused(code, 0)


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
                if stack[-1].text in keywords:
                    raise _misused(code, stack[-1].start)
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
        if token.kind == "name" and token.text in TRUTHS and depth > 1:
            return token.text.upper() == "TRUE"
        if token.kind in ("name", "quoted") and depth < 3:
            return _Call(token.text, *(arguments(")", depth) if take("(") else ([], {})))
        if token.text in ("[", "(") and depth < 3:
            return arguments("]" if token.text == "[" else ")", depth)[0]
        raise _misused(code, token.start)

    call = value(0)
    if len(stack) > 1 or not isinstance(call, _Call):
        raise _misused(code, stack[-1].start)
    return call
