"""Checks of the names and numbers in a declaration."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import sympy as sp

from optdesign.errors import InputError, UnknownName, nearest

MAX_PARAMETERS = 500


def listed(names: Iterable[object]) -> str:
    """Return names for a message: 'a', 'b'."""
    return ", ".join(map(repr, names))


def finite_number(value: Any, what: str) -> float:
    """Return `value` as a float."""
    try:
        if isinstance(value, (numbers.Real, sp.Expr)) and math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{what} must be a finite number, not {str(value)[:40]!r}.")


def name_of(name: Any, what: str) -> str:
    """Return a name that was given as text or as a SymPy symbol."""
    text = name.name if isinstance(name, sp.Symbol) else name
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{what} must hold names, such as 'x', not {name!r}.")
    return str(text)


def name_list(names: Any, what: str) -> tuple[str, ...]:
    """Return one name or several as a tuple without repeats."""
    if isinstance(names, (str, sp.Symbol)):
        names = [names]
    if not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, such as ['x'], not {names!r}.")
    found = tuple(name_of(name, what) for name in names)
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"{what} lists {listed(repeated)} more than once.")
    unordered = isinstance(names, (set, frozenset))
    return tuple(sorted(found)) if unordered else found


def named(values: Any, what: str) -> dict[str, Any]:
    """Return a mapping from names, or nothing, as a dict."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise InputError(f"{what} must be a dict keyed by name, not {type(values).__name__}.")
    return {name_of(name, what): value for name, value in values.items()}


def distinct_roles(roles: Mapping[str, Collection[str]]) -> None:
    """Refuse a name that is declared in two roles."""
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if seen.setdefault(name, role) != role:
                raise InputError(f"{name!r} is both a {seen[name]} and a {role}. Keep one role.")


def only_known(names: Iterable[str], known: Collection[str], where: str, mend: str) -> None:
    """Refuse the first of `names` that is not `known`."""
    for name in names:
        if name not in known:
            raise UnknownName(f"Unknown name {name!r} in {where}.{nearest(name, known)} {mend}")


def check_count(parameters: int) -> None:
    """Refuse a model with no parameters, or with too many."""
    if not parameters:
        raise InputError(
            "The model has no parameters to estimate. Write them into the formula, as in "
            "'a + b * x', or use Model.glm for an R model formula."
        )
    if parameters > MAX_PARAMETERS:
        raise InputError(
            f"The model has too many parameters: {parameters:,}, and the limit is {MAX_PARAMETERS}."
        )
