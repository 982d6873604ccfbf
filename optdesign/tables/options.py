"""The options that every reader of a file takes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from typing import Any, TypedDict

from optdesign.errors import InputError, nearest


class TableOptions(TypedDict, total=False):
    """See `read_table`."""

    text: Collection[str]
    encoding: str | None
    decimal: str | None
    sheet: str | int | None


OPTIONS = tuple(TableOptions.__annotations__)


def is_file(table: Any, options: Mapping[str, Any]) -> bool:
    """Whether a user's table is the path of a file. The `options` are for files alone."""
    for name in options:
        if name not in OPTIONS:
            raise InputError(
                f"There is no option {name!r}.{nearest(name, OPTIONS)} A file is read with the "
                f"options {', '.join(OPTIONS)}."
            )
    if options and not isinstance(table, str | PathLike):
        raise InputError(f"The option {next(iter(options))} is for reading a file. Leave it out.")
    return isinstance(table, str | PathLike)


def as_names(names: Iterable[str] | None) -> list[str]:
    """Return column names as a list; a lone string is one name."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else [str(name) for name in names]
