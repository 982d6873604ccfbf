"""previous(x): the value that a factor had one period earlier, which is a factor of the model.

The first period has no earlier one. There a category has a further level, which no coefficient
belongs to, and a number is 0 in the units of the formula. An R formula that computes with such a
number is told of the first period, and sets those columns to 0 itself.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from optdesign.symbolic.levels import is_logical, is_text

_NO_LEVEL = "(none)"


def lag_of(factor: str) -> str:
    """The name of its earlier value."""
    return f"previous({factor})"


def lags_among(names: Iterable[str]) -> dict[str, str]:
    """For each name that is an earlier value, the factor whose value it is."""
    found = (re.fullmatch(r"previous\((.+)\)", name) for name in names)
    return {match[0]: match[1] for match in found if match}


def no_level(levels: Sequence[Any]) -> Any:
    """What stands for none of these levels: a value of their type that is not among them."""
    if is_text(levels):
        return _NO_LEVEL
    return False if is_logical(levels) else min(levels) - 1.0 if 0 in levels else 0.0
