"""Code the comparisons of factors with named levels as comparisons of numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic.checks import finite_number, listed, named
from optdesign.symbolic.compile.primitives import Label, Same

Levels: TypeAlias = Mapping[str, Sequence[float | str]]


def is_text(levels: Sequence[float | str]) -> bool:
    """Whether a factor with these levels holds their indices and not their values."""
    return any(isinstance(level, str) for level in levels)


def is_logical(levels: Sequence[float | str]) -> bool:
    """Whether a factor with these levels is true or false."""
    return bool(levels) and all(isinstance(level, bool) for level in levels)


def as_named(levels: Sequence[float | str]) -> list[float | str]:
    """Return levels as coefficients name them: whole numbers as integers, as in C(lot)[T.2]."""
    if is_text(levels) or is_logical(levels) or not all(float(v).is_integer() for v in levels):
        return list(levels)
    return [int(level) for level in levels]


def _plain(level: Any, factor: str) -> float | str:
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, str):
        return level
    value = finite_number(level, f"A level of {factor!r} that is not text")
    return level if isinstance(level, int) else value


def read_levels(levels: Any, what: str) -> dict[str, list[float | str]]:
    """Return the levels of each factor as a list of distinct plain values."""
    plain = {}
    for name, values in named(levels, what).items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"The levels of {name!r} must be a list, such as ['a', 'b'].")
        plain[name] = [_plain(level, name) for level in values]
        if not plain[name] or len(set(plain[name])) < len(plain[name]):
            raise InputError(f"List each level of {name!r} once, not as {plain[name]}.")
    return plain


def encode(expression: sp.Expr, levels: Levels, declared: Levels | None = None) -> sp.Expr:
    """Replace each quoted level by its index; a `declared` level may be missing from `levels`."""
    coded = {}
    for test in expression.atoms(Same):
        factor, label = sorted(test.args, key=lambda arg: isinstance(arg, Label))
        if not isinstance(label, Label):
            sides = [levels.get(arg.name, ()) if arg.is_Symbol else () for arg in test.args]
            if all(map(is_text, sides)):
                coded[test] = _agreement(*test.args, *sides)
            continue
        known = [str(level) for level in levels.get(factor.name, ())]
        if not is_text(levels.get(factor.name, ())):
            raise InputError(
                f"{factor.name!r} is compared with {label.name!r}, so it must be a factor with "
                f"named levels, such as {{{factor.name!r}: [{label.name!r}, ...]}}."
            )
        if label.name in known:
            coded[test] = Same(factor, known.index(label.name))
        elif label.name in (declared or {}).get(factor.name, ()):
            coded[test] = sp.S.Zero
        else:
            raise InputError(
                f"{label.name!r} is not a level of {factor.name!r}.{nearest(label.name, known)} "
                f"Its levels are {listed(known)}."
            )
    rest = expression.xreplace({test: sp.Dummy() for test in coded})
    for name, values in levels.items():
        if is_text(values) and rest.has(sp.Symbol(name)):
            raise InputError(
                f"The factor {name!r} has named levels, so no arithmetic can be done with it. "
                f"""Compare it, as in ifelse({name} == "{values[0]}", b1, b2), or write """
                f"C({name}) in Model.glm."
            )
    return expression.xreplace(coded)


def is_number_in(expression: sp.Expr, factor: str) -> bool:
    """Whether an expression does more with a factor than to compare it with a name or a factor."""
    equalities = expression.atoms(Same)
    tests = [e for e in equalities if e.has(Label) or all(side.is_Symbol for side in e.args)]
    return bool(expression.xreplace({test: sp.Dummy() for test in tests}).has(sp.Symbol(factor)))


def _agreement(
    one: sp.Symbol, other: sp.Symbol, levels: Sequence[float | str], others: Sequence[float | str]
) -> sp.Expr:
    """Whether two factors with named levels hold the same name."""
    shared = [(i, others.index(level)) for i, level in enumerate(levels) if level in others]
    return sp.Add(*(Same(one, i) * Same(other, j) for i, j in shared))
