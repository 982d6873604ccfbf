"""Structures and allocations as plain data, in problem files and saved results alike."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from optdesign.allocation import Budget, Cap, Share
from optdesign.errors import InputError
from optdesign.files.plain_data import check_keys
from optdesign.structure import Blocks, Correlated, Units

#: Each kind by the key that marks it, which stands for the first argument of its class.
_RULES: dict[str, Callable[..., Any]] = {"share": Share, "cap": Cap, "cost": Budget}
_STRUCTURES: dict[str, Callable[..., Any]] = {
    "blocks": Blocks,
    "correlated": Correlated,
    "units": Units,
}


def read_allocation(data: Any) -> list[Any]:
    """Read a table for each rule."""
    return [_read(each, _RULES, "[[allocation]]") for each in _listed(data)]


def read_structure(data: Any, read_units: Callable[[Any], pd.DataFrame]) -> Any:
    """Read one table, or one for each stratum."""
    tables = [
        each | {"units": read_units(each["units"])}
        if isinstance(each, dict) and "units" in each
        else each
        for each in _listed(data)
    ]
    parts = [_read(each, _STRUCTURES, "[structure]") for each in tables]
    return parts[0] if len(parts) == 1 else parts or None


def dump_plan(value: Any, dump_units: Callable[[pd.DataFrame], Any]) -> Any:
    """Write a structure, a rule or a list of them, as the readers take it."""
    if value is None or isinstance(value, list | tuple):
        return value and [dump_plan(each, dump_units) for each in value]
    mark = next(key for key, kind in (_RULES | _STRUCTURES).items() if type(value) is kind)
    (_, first), *others = vars(value).items()
    return {mark: dump_units(first) if mark == "units" else first} | {
        k: v for k, v in others if v is not None
    }


def _listed(data: Any) -> list[Any]:
    return [] if data is None else data if isinstance(data, list) else [data]


def _read(data: Any, kinds: dict[str, Callable[..., Any]], where: str) -> Any:
    arguments = {}
    for mark, kind in kinds.items():
        _, *rest = inspect.signature(kind).parameters.values()
        arguments[mark] = [argument for argument in rest if argument.kind != argument.VAR_KEYWORD]
    every = [*kinds, *(argument.name for some in arguments.values() for argument in some)]
    if len(marks := [key for key in check_keys(data, where, every) if key in kinds]) != 1:
        raise InputError(f"{where} needs just one of these keys: {', '.join(kinds)}.")
    mark, others = marks[0], arguments[marks[0]]
    required = [argument.name for argument in others if argument.default is argument.empty]
    given = dict(
        check_keys(data, f"{where} with {mark}", [mark, *(a.name for a in others)], required)
    )
    return kinds[mark](given.pop(mark), **given)
