"""From columns of cells to columns of numbers or text."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.tables import numbers as numbers
from optdesign.tables.cells import Cells
from optdesign.tables.header import clean_text, fold
from optdesign.tables.layout import Layout

# Fewer than among numbers, because "Na" and "null" are plausible levels.
_MISSING_TEXT = {"", "NA", "N/A", "#N/A", "<NA>", "NaN"}
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|UNCALCULATED)")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-−+<>~(]? ?[.,]?\d")
_UNKNOWN_LETTERS = (
    "is not UTF-8, so its letters depend on the code page. Save the file as CSV UTF-8, or name "
    "the code page, as in encoding='cp1252' (Western Windows)."
)


class Columns:
    """The columns of a table, each converted when it is asked for.

    `text` names the columns that stay text. `expected` names those that the caller will use:
    if there are any, a doubtful code page does not matter in the others.
    """

    def __init__(
        self, layout: Layout, expected: Collection[str], text: Collection[str], decimal: str | None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        self._layout = layout
        self._expected = expected
        self._text = text
        self._decimal = decimal

    def frame(self, names: Sequence[str], *, allow_missing: bool) -> pd.DataFrame:
        """Return these columns, as floats where they hold numbers and else as text."""
        frame = pd.DataFrame({name: self._convert(name) for name in names})
        if not allow_missing:
            for name in names:
                if self._matters(name):
                    self._check_complete(name, frame[name])
        return frame

    def amounts(self, name: str) -> Array:
        """Return a column that must be full of numbers, in which 25% is 0.25."""
        cells = self._layout.cells(name)
        percent = np.strings.endswith(cells, "%")
        values = self._numbers(name, np.strings.strip(np.strings.rstrip(cells, "%")), certain=True)
        assert values is not None
        self._check_complete(name, values, may_be_text=False)
        return np.where(percent, values / 100, values)

    def _convert(self, name: str) -> Any:
        grid = self._layout.grid
        if grid.guessed_encoding and not (name.isascii() or self._expected or name in self._text):
            where = f"row {self._layout.header + 1}, column {self._layout.columns[name] + 1}"
            raise InputError(f"{grid.source}, {where}: {name!r} {_UNKNOWN_LETTERS}")
        cells = self._layout.cells(name)
        values = None if name in self._text else self._numbers(name, cells, certain=False)
        return self._levels(name, cells) if values is None else values

    def _levels(self, name: str, cells: Cells) -> Any:
        codes, distinct = _distinct(cells)
        missing = {""} if name in self._text else _MISSING_TEXT
        for k, cell in enumerate(distinct if self._matters(name) else ()):
            if self._layout.grid.guessed_encoding and not cell.isascii():
                raise self._error(name, codes == k, _UNKNOWN_LETTERS)
            if cell == numbers.UNCALCULATED or (
                name not in self._text and _SPREADSHEET_ERROR.fullmatch(cell)
            ):
                raise self._error(name, codes == k, _spreadsheet_fault(cell))
        levels = [np.nan if c in missing else clean_text(c, self._layout.grid) for c in distinct]
        if self._matters(name) and name not in self._text:
            self._check_spellings(name, levels, codes)
        return np.array(levels, dtype=object)[codes]

    def _check_spellings(self, name: str, levels: list[Any], codes: Index) -> None:
        """Refuse 'Treated' beside 'treated'. Short codes such as Aa and aa do differ by case."""
        spellings: dict[str, str] = {}
        for k, level in enumerate(levels):
            key = fold(level).rstrip(".") if isinstance(level, str) else ""
            if len(key) > 2 and (first := spellings.setdefault(key, level)) != level:
                raise self._error(
                    name,
                    codes == k,
                    f"looks like another spelling of {first!r}. Spell them alike. "
                    f"If they are different levels, pass text=[{name!r}].",
                )

    def _numbers(self, name: str, cells: Cells, *, certain: bool) -> Array | None:
        """Return the numbers in a column, or None if it is text and need not be numbers."""
        stored = self._stored(name)
        mark, doubtful = self._decimal_mark(cells[~stored] if stored.any() else cells)
        if mark == "," and stored.any():
            cells = np.where(stored, np.strings.replace(cells, ".", ","), cells)
        values = numbers.parse_plain_numbers(cells, mark)
        if values is None:
            codes, distinct = _distinct(cells)
            parsed = [
                np.nan if numbers.is_missing(c) else numbers.parse_number(c, mark) for c in distinct
            ]
            faulty = np.array([value is None for value in parsed])[codes]
            if faulty.any():
                if not certain and not _meant_as_numbers(distinct, codes):
                    return None
                raise self._error(name, faulty, self._fault(name, faulty, mark, certain))
            values = np.array(parsed, dtype=float)[codes]
        if doubtful is not None:
            readings = [numbers.parse_number(doubtful.rstrip("% "), m) for m in ".,"]
            raise self._error(
                name,
                (cells == doubtful) & ~stored,
                f"could be {readings[0]:g} or {readings[1]:g}. Say which mark is the decimal "
                "one: decimal='.' gives the first and decimal=',' the second.",
            )
        return values

    def _decimal_mark(self, cells: Cells) -> tuple[str, str | None]:
        """Return the decimal mark of a column, and a cell that leaves it in doubt if one does."""
        if self._decimal is not None:
            return self._decimal, None
        mark, doubtful = numbers.decimal_evidence(cells)
        if mark is not None or doubtful is None:
            return mark or ".", None
        elsewhere, semicolons = self._marks_in_use, self._layout.grid.separator == ";"
        if elsewhere == {"."} or ("." in doubtful and not elsewhere and not semicolons):
            return ".", None
        if elsewhere == {","} and ("," in doubtful or semicolons):
            return ",", None
        return ".", doubtful

    @cached_property
    def _marks_in_use(self) -> set[str]:
        names = [name for name in self._layout.columns if name not in self._text]
        typed = (self._layout.cells(name)[~self._stored(name)] for name in names)
        return {mark for mark, _ in map(numbers.decimal_evidence, typed) if mark is not None}

    def _stored(self, name: str) -> Any:
        layout = self._layout
        if layout.grid.stored_numbers is None:
            return np.zeros(len(layout.rows), dtype=bool)
        return layout.grid.stored_numbers[layout.rows, layout.columns[name]]

    def _matters(self, name: str) -> bool:
        return not self._expected or name in self._expected

    def _fault(self, name: str, faulty: Any, mark: str, certain: bool) -> str:
        cell = self._layout.cells(name)[faulty.argmax()]
        if _SPREADSHEET_ERROR.fullmatch(cell):
            return _spreadsheet_fault(cell)
        if numbers.is_number(cell):
            return f"is not a number with the decimal mark {mark!r}. Use one mark throughout."
        advice = "is not a finite number. Correct it"
        if faulty[0] and not any(map(str.isdigit, cell)):
            advice += ", or delete the row if it holds units or a second header"
        elif cell.startswith("(") or cell.endswith("-"):
            advice += " (a negative number starts with a minus sign)"
        return advice + ("." if certain else f". If the column holds labels, pass text=[{name!r}].")

    def _check_complete(self, name: str, values: Any, *, may_be_text: bool = True) -> None:
        missing = np.asarray(pd.isna(values))
        if missing.any():
            position = int(missing.argmax())
            cell = self._layout.cells(name)[position]
            problem = "the value is missing. Fill it in, or delete the row."
            if cell and may_be_text:
                problem += f" If {cell!r} is a level, pass text=[{name!r}]."
            raise self._layout.error(name, position, problem)

    def _error(self, name: str, where: Any, problem: str) -> InputError:
        position = int(np.argmax(where))
        cell = self._layout.cells(name)[position]
        return self._layout.error(name, position, f"{cell[:40]!r} {problem}")


def _distinct(cells: Cells) -> tuple[Index, list[str]]:
    codes, distinct = pd.factorize(cells.astype(object))
    return codes, distinct.tolist()


def _meant_as_numbers(distinct: list[str], codes: Index) -> bool:
    """Whether there is a number, and at least half of the filled cells start like one."""
    repeats = np.bincount(codes)
    filled = repeats[[not numbers.is_missing(cell) for cell in distinct]].sum()
    alike = repeats[[bool(_STARTS_LIKE_A_NUMBER.match(cell)) for cell in distinct]].sum()
    return bool(2 * alike >= filled) and any(map(numbers.is_number, distinct))


def _spreadsheet_fault(cell: str) -> str:
    if cell == numbers.UNCALCULATED:
        return "stands for a formula without a value. Open the file in a spreadsheet and save it."
    return "is a spreadsheet error. Mend the formula and save the file again."
