"""Numbers as people write them: decimal commas, grouped thousands and missing values."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.tables.cells import Cells

#: Stands for a formula whose value the workbook does not hold.
UNCALCULATED = "#UNCALCULATED"

_OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_MINUS_SIGNS = str.maketrans("−–‐", "---")
_EVIDENCE_CELLS = 2_000
_LONGEST_NUMBER = 400


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{_OTHER_MARK[mark]} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}(?:[{mark}]\d*)?)", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in _OTHER_MARK}


def parse_number(cell: str, mark: str) -> float | None:
    """Return the finite number that `cell` spells with this decimal mark, if there is one."""
    if not cell.isascii():
        # Only spaces and full-width forms are folded: NFKC would turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c
            for c in cell.translate(_MINUS_SIGNS)
        )
    match = _NUMBER[mark].fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    value = float(cell.replace(match["gap"] or " ", "").replace(",", "."))
    return value if math.isfinite(value) else None


def parse_plain_numbers(cells: Cells, mark: str) -> Array | None:
    """Convert a clean column in bulk; return None if some cell needs a closer look."""
    # float() takes 1_000, which is a label here, and takes any point for the decimal mark.
    if any(_contain(cells, odd).any() for odd in ("_" if mark == "." else "_.")):
        return None
    filled = (cells != "") & (cells != "NA")
    if mark == ",":
        cells = np.strings.replace(cells, ",", ".")
    values = np.full(len(cells), np.nan)
    try:
        with np.errstate(over="ignore"):
            values[filled] = cells[filled].astype(float)
    except ValueError:
        return None
    return values if np.isfinite(values[filled]).all() else None


def format_number(value: float) -> str:
    """Return the shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


def parse_any_number(cell: str) -> float | None:
    """Return the number that `cell` spells with a decimal point, or else with a decimal comma."""
    value = parse_number(cell, ".")
    return parse_number(cell, ",") if value is None else value


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return parse_any_number(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether `cell`, among numbers, stands for a missing one."""
    return cell.casefold() in _MISSING


def decimal_evidence(cells: Cells) -> tuple[str | None, str | None]:
    """Return the decimal mark that a column shows, and a cell such as 1,234 that shows none."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in itertools.islice(_with_marks(cells), _EVIDENCE_CELLS):
        fits = [mark for mark in _NUMBER if parse_number(cell.rstrip("% "), mark) is not None]
        if len(fits) == 1:
            votes.update(fits)
        elif fits:
            doubtful = doubtful or cell
    return (votes.most_common(1)[0][0] if votes else None), doubtful


def _with_marks(cells: Cells) -> Iterator[str]:
    for start in range(0, len(cells), _EVIDENCE_CELLS):
        block = cells[start : start + _EVIDENCE_CELLS]
        yield from block[_contain(block, ".") | _contain(block, ",")].tolist()


def _contain(cells: Cells, character: str) -> Mask:
    return np.strings.find(cells, character) >= 0
