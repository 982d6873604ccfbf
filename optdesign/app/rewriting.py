"""Putting changed data into a problem file, whose comments and order stay as they are."""

from __future__ import annotations

from typing import Any

import tomlkit

from optdesign.files.problem_parts import UNCERTAINTIES


def rewritten(text: str, data: dict[str, Any]) -> str:
    """The file with these data in place of its own."""
    _update(document := tomlkit.parse(text), data, 0)
    return tomlkit.dumps(document)


def _update(written: Any, data: dict[str, Any], depth: int) -> None:
    """Leave alone what is right already. Sections have headings, and other tables are inline."""
    for key in [key for key in written if key not in data]:
        del written[key]
    for key, value in data.items():
        old, is_stance = written.unwrap().get(key), len(data) == 1 and key in UNCERTAINTIES
        if not (isinstance(value, dict) and key != "criterion" and (depth == 0 or is_stance)):
            if old != value or type(old) is not type(value):
                written[key] = _inline(value)
        elif isinstance(old, dict) and (depth or old.keys() & value.keys()):
            _update(written[key], value, depth + 1)
        elif old != value:
            written.pop(key, None)
            _update(section := tomlkit.table(), value, 1)
            written[key] = section


def _inline(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(each) for key, each in value.items()})
    return table
