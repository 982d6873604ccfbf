"""Structures and allocations as plain data, in problem files and saved results alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from optdesign.allocation import Budget, Cap, Share
from optdesign.errors import InputError
from optdesign.files.plain_data import arguments_of, check_keys
from optdesign.structure import Blocks, ChoiceSets, Correlated, Crossed, Sequences, Units

#: Each kind by the key that marks it, which stands for the first argument of its class.
_RULES: dict[str, Callable[..., Any]] = {"share": Share, "cap": Cap, "cost": Budget}
_STRUCTURES: dict[str, Callable[..., Any]] = {
    "blocks": Blocks,
    "crossed": lambda crossed, cells=None: Crossed(*_sides(crossed), cells),
    "correlated": Correlated,
    "units": Units,
    "sequences": Sequences,
    "choice_sets": ChoiceSets,
}


def read_allocation(data: Any) -> list[Any]:
    """Read a table for each rule."""
    return [_read(each, _RULES, "[[allocation]]") for each in _listed(data)]


def read_structure(data: Any, read_units: Callable[[Any], pd.DataFrame]) -> Any:
    """Read one table, or one for each stratum."""
    parts = []
    for table in _listed(data):
        if isinstance(table, dict) and "units" in table:
            table = table | {"units": read_units(table["units"])}
        parts.append(_read(table, _STRUCTURES, "[structure]"))
    return parts[0] if len(parts) == 1 else parts or None


def dump_plan(value: Any, dump_units: Callable[[pd.DataFrame], Any]) -> Any:
    """Write a structure, a rule or a list of them, as the readers take it."""
    if value is None or isinstance(value, list | tuple):
        return value and [dump_plan(each, dump_units) for each in value]
    if isinstance(value, Crossed):
        sides = {"crossed": dump_plan([value.rows, value.columns], dump_units)}
        return sides if value.cells is None else sides | {"cells": value.cells}
    mark = next(key for key, kind in (_RULES | _STRUCTURES).items() if type(value) is kind)
    (_, first), *others = vars(value).items()
    given = {key: each for key, each in others if each is not None}
    return {mark: dump_units(first) if mark == "units" else first} | given


def _sides(data: Any) -> tuple[Blocks, Blocks]:
    if not isinstance(data, list) or len(data) != 2:
        raise InputError(
            "crossed takes two tables, such as "
            '[{blocks = [2, 2, 2], name = "row"}, {blocks = [3, 3], name = "column"}].'
        )
    rows, columns = (_read(side, {"blocks": Blocks}, "a side of crossed") for side in data)
    return rows, columns


def _listed(data: Any) -> list[Any]:
    return [] if data is None else data if isinstance(data, list) else [data]


def _read(data: Any, kinds: dict[str, Callable[..., Any]], where: str) -> Any:
    every = [*kinds, *(key for kind in kinds.values() for key in arguments_of(kind)[0][1:])]
    if len(marks := [key for key in check_keys(data, where, every) if key in kinds]) != 1:
        raise InputError(f"{where} needs just one of these keys: {', '.join(kinds)}.")
    mark = marks[0]
    keys, required = arguments_of(kinds[mark])
    given = dict(check_keys(data, f"{where} with {mark}", [mark, *keys[1:]], required[1:]))
    return kinds[mark](given.pop(mark), **given)
