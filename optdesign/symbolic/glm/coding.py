"""Coded units, in which a numeric factor of an R formula runs from −1 to 1."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic import checks
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.glm.variables import Variable

Ranges = Mapping[str, Any]
"""For some factors, the real values that become −1 and 1."""

AWAITED = (
    "With coded=True, the ranges of the factors are not known until the model is in a Problem. "
    "Use problem.model, or give the ranges, as in coded={'x': (150, 200)}."
)


def read_ranges(given: Any, what: str) -> bool | dict[str, list[float]]:
    """True, for the ranges of the region to come; or the ranges as plain data."""
    if given is True:
        return True
    found = {}
    for name, ends in given.items() if isinstance(given, Mapping) else [("", None)]:
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(
                f"{what} is True, or a (low, high) for each factor to code; got {given!r:.60}."
            )
        found[name] = [
            checks.finite_number(end, f"An end of the range of {name!r}") for end in ends
        ]
        if not found[name][0] < found[name][1]:
            raise InputError(f"The range of {name!r} in {what} is {ends}. Put the lower end first.")
    return found


def in_coded_units(variable: Variable, ranges: Ranges) -> Variable:
    """A polynomial is coded. Anything else, such as log(x) or an offset, keeps real units."""
    factors = list(map(sp.Symbol, variable.factors))
    if variable.is_offset or not all(c.is_polynomial(*factors) for _, c in variable.columns):
        return variable
    coded = {
        sp.Symbol(name): (sp.Symbol(name) - fn.number((low + high) / 2))
        / fn.number((high - low) / 2)
        for name, (low, high) in ranges.items()
    }
    return replace(variable, columns=tuple((n, c.xreplace(coded)) for n, c in variable.columns))
