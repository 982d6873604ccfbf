"""From columns of cells to columns of numbers or text."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError, nearest, warn
from optdesign.tables import numbers
from optdesign.tables.cells import Cells
from optdesign.tables.header import clean_text
from optdesign.tables.layout import Layout
from optdesign.tables.options import TableOptions, as_names
from optdesign.tables.strays import check_decimal_commas, check_summaries
from optdesign.tables.text import CODE_PAGE
from optdesign.tables.words import MISSING_TEXT, SHORT_CODE, TRUTHS, as_levels, fold

SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|UNCALCULATED)")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-−+<>~(]? ?[.,]?\d")
_UNKNOWN_LETTERS = (
    "is not UTF-8, so its letters depend on the code page. Save the file as CSV UTF-8."
)
_MOST_DIGITS = 15  # that a float keeps

Meaning: TypeAlias = Callable[[str, str], float | None]
"""Gives the value of a word among numbers that have the given decimal mark, or None.

It may instead raise an `InputError` that says what is wrong with the word.
"""


class Columns:
    """The columns of a table, each converted when it is asked for.

    Parameters
    ----------
    levels
        The known levels of some columns. They are text, and take the spelling of those levels.
    """

    def __init__(
        self, layout: Layout, options: TableOptions, levels: Mapping[str, Sequence[str]] = {}
    ) -> None:
        if (decimal := options.get("decimal")) not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.layout, self._decimal, self._levels = layout, decimal, levels
        marked = filter(layout.is_marked, layout.columns)
        self.text = {*as_names(options.get("text")), *levels, *marked}
        """The columns that stay text, whatever they look like."""
        self._declared = self.text - set(levels) | set(as_names(options.get("text")))

    def check(self, used: Collection[str] | None) -> None:
        """Refuse summary rows, and split numbers in the `used` columns; None stands for all."""
        check_summaries(self.layout, self._declared, self._levels)
        if doubt := check_decimal_commas(self.layout, used):
            warn(doubt)

    def is_clean(self) -> bool:
        """Whether `check` has nothing to say, whichever columns are used."""
        with suppress(InputError):
            check_summaries(self.layout, self._declared, self._levels)
            return not check_decimal_commas(self.layout, None)
        return False

    def used(self, name: str, *, allow_missing: bool = False) -> Any:
        """Return a column as floats if it holds numbers, and else as text."""
        values = self._converted(name, warn)
        if not allow_missing:
            self._check_complete(name, values)
        return values

    def setting(self, name: str) -> Any:
        """As `used`, for a factor of a design, in which TRUE and FALSE are truth values."""
        values = self.used(name)
        if values.dtype != object or name in self.text:
            return values
        words = np.strings.lower(values.astype(str))
        return words == "true" if np.isin(words, ["true", "false"]).all() else values

    def unused(self, name: str, *, as_written: bool) -> tuple[Any, bool]:
        """Return a column whatever its faults, and whether `used` would give just the same.

        With `as_written`, labels such as 007 are not turned into numbers.
        """
        cells, doubts = self.layout.cells(name), list[str]()
        with suppress(InputError):
            values = self._converted(name, doubts.append)
            if not (as_written and values.dtype != object and _are_codes(cells)):
                sound = not (doubts or pd.isna(values).any() or name in self.layout.repeated)
                return values, sound
        codes, distinct = _distinct(cells)
        return np.array(self._cleaned(distinct, MISSING_TEXT), dtype=object)[codes], False

    def numbers(
        self, name: str, meaning: Meaning | None = None, *, allow_missing: bool = False
    ) -> Any:
        """Return a column that must hold numbers, or words that have a `meaning`."""
        values = self._numbers(name, self.layout.cells(name), certain=True, meaning=meaning)
        if not allow_missing:
            self._check_complete(name, values, may_be_text=False)
        return values

    def amounts(self, name: str) -> Array:
        """Return a column that must be full of numbers, in which 25% is 0.25."""
        cells = self.layout.cells(name)
        percent = np.strings.endswith(cells, "%")
        values = self._numbers(name, np.strings.strip(np.strings.rstrip(cells, "%")), certain=True)
        self._check_complete(name, values, may_be_text=False)
        return np.where(percent, values / 100, values)

    def check_heading(self, name: str) -> None:
        """Refuse a heading that nobody expected, if its letters are a guess."""
        layout = self.layout
        if layout.grid.guessed_encoding and not (name.isascii() or name in self.text):
            where = f"row {layout.header + 1}, column {layout.columns[name] + 1}"
            raise AdvisedError(
                f"{layout.grid.source}, {where}: {name!r} {_UNKNOWN_LETTERS}", CODE_PAGE
            )

    def _converted(self, name: str, warn: Callable[[str], None]) -> Any:
        cells = self.layout.cells(name)
        if name not in self.text and (values := self._numbers(name, cells)) is not None:
            return values
        codes, distinct = _distinct(cells)
        for k, cell in enumerate(distinct):
            if self.layout.grid.guessed_encoding and not cell.isascii():
                raise self._error(name, codes == k, _UNKNOWN_LETTERS, CODE_PAGE)
            if cell == numbers.UNCALCULATED or (
                name not in self._declared and SPREADSHEET_ERROR.fullmatch(cell)
            ):
                raise self._error(name, codes == k, _spreadsheet_fault(cell))
        known = self._levels.get(name, ())
        missing = {""} if name in self._declared else MISSING_TEXT - set(known)
        levels = self._cleaned(distinct, missing)
        if name not in self._declared:
            levels = self._spelt_alike(name, levels, codes, warn)
        return np.array(levels, dtype=object)[codes]

    def _cleaned(self, cells: list[str], missing: Collection[str]) -> list[Any]:
        return [np.nan if cell in missing else clean_text(cell, self.layout.grid) for cell in cells]

    def _spelt_alike(
        self, name: str, levels: list[Any], codes: Index, warn: Callable[[str], None]
    ) -> list[Any]:
        """Give known levels and truth values one spelling, and refuse two of any other level."""
        words = [level for level in levels if isinstance(level, str)]
        known = self._levels.get(name, ())
        if not known and all(fold(word) in TRUTHS for word in words):
            known = list({fold(word): word for word in reversed(words)}.values())
        respelt = as_levels(words, known)
        for word, level in respelt.items():
            if len(word) <= SHORT_CODE and fold(word) not in TRUTHS:
                warn(str(self._error(name, codes == levels.index(word), f"is read as {level!r}.")))
        levels = [respelt.get(level, level) for level in levels]
        spellings, allowed = {fold(level).rstrip("."): level for level in known}, set(known)
        for k, level in enumerate(levels):
            if not isinstance(level, str) or level in allowed:
                continue
            key = fold(level).rstrip(".")
            if (first := spellings.setdefault(key, level)) != level:
                fault = f"looks like another spelling of {first!r}. Spell them alike."
                if len(key) > SHORT_CODE:
                    advice = Advice("If they are different levels, give {}.", "text", [name])
                    raise self._error(name, codes == k, fault, advice)
                warn(f"{self._error(name, codes == k, fault)} They are read as two levels.")
            elif known:
                fault = "is none of the known levels, and is read as a new one."
                warn(str(self._error(name, codes == k, fault + nearest(level, known))))
        return levels

    def _numbers(
        self, name: str, cells: Cells, *, certain: bool = False, meaning: Meaning | None = None
    ) -> Any:
        """Return the numbers in a column, or None if it is text and need not be numbers."""
        stored = self._stored(name)
        mark, doubtful = self._decimal_mark(cells[~stored] if stored.any() else cells)
        if mark == "," and stored.any():
            cells = np.where(stored, np.strings.replace(cells, ".", ","), cells)
        values: Any = numbers.parse_plain_numbers(cells, mark)
        if values is None:
            codes, distinct = _distinct(cells)
            parsed = [
                np.nan if numbers.is_missing(c) else numbers.parse_number(c, mark) for c in distinct
            ]
            for k, cell in enumerate(distinct):
                try:
                    if meaning and parsed[k] is None:
                        parsed[k] = meaning(cell, mark)
                except InputError as error:
                    raise self._error(name, codes == k, str(error)) from None
            faulty = np.array([value is None for value in parsed])[codes]
            if faulty.any():
                if not certain and not _meant_as_numbers(distinct, codes):
                    return None
                raise self._fault(name, faulty, mark, certain)
            values = np.array(parsed, dtype=object if meaning else float)[codes]
        if doubtful is not None:
            readings = [numbers.parse_number(doubtful.rstrip("% "), m) for m in ".,"]
            raise self._error(
                name,
                (cells == doubtful) & ~stored,
                f"could be {readings[0]:g} or {readings[1]:g}. Say which mark is the decimal one.",
                Advice("For the first, give {}.", "decimal", "."),
                Advice("For the second, give {}.", "decimal", ","),
            )
        return values

    def _decimal_mark(self, cells: Cells) -> tuple[str, str | None]:
        """Return the decimal mark of a column, and a cell that leaves it in doubt if one does."""
        if self._decimal is not None:
            return self._decimal, None
        mark, doubtful = numbers.decimal_evidence(cells)
        if mark is not None or doubtful is None:
            return mark or ".", None
        elsewhere, semicolons = self._marks_in_use, self.layout.grid.separator == ";"
        if elsewhere == {"."} or ("." in doubtful and not elsewhere and not semicolons):
            return ".", None
        if elsewhere == {","} and ("," in doubtful or semicolons):
            return ",", None
        return ".", doubtful

    @cached_property
    def _marks_in_use(self) -> set[str]:
        names = [name for name in self.layout.columns if name not in self.text]
        typed = (self.layout.cells(name)[~self._stored(name)] for name in names)
        return {mark for mark, _ in map(numbers.decimal_evidence, typed) if mark is not None}

    def _stored(self, name: str) -> Any:
        layout = self.layout
        if layout.grid.stored_numbers is None:
            return np.zeros(len(layout.rows), dtype=bool)
        return layout.grid.stored_numbers[layout.rows, layout.columns[name]]

    def _fault(self, name: str, faulty: Any, mark: str, certain: bool) -> InputError:
        cell = self.layout.cells(name)[faulty.argmax()]
        if SPREADSHEET_ERROR.fullmatch(cell):
            return self._error(name, faulty, _spreadsheet_fault(cell))
        if numbers.is_number(cell):
            fault = f"is not a number with the decimal mark {mark!r}. Use one mark throughout."
            return self._error(name, faulty, fault)
        fault = "is not a finite number. Correct it"
        if faulty[0] and not any(map(str.isdigit, cell)):
            fault += ", or delete the row if it holds units or a second header"
        elif cell.startswith("(") or cell.endswith("-"):
            fault += " (a negative number starts with a minus sign)"
        advice = [] if certain else [Advice("If the column holds labels, give {}.", "text", [name])]
        return self._error(name, faulty, f"{fault}.", *advice)

    def _check_complete(self, name: str, values: Any, *, may_be_text: bool = True) -> None:
        missing = np.asarray(pd.isna(values))
        if missing.any():
            position = int(missing.argmax())
            cell = self.layout.cells(name)[position]
            level = Advice(f"If {cell!r} is a level, give {{}}.", "text", [name])
            advice = [level] if cell and may_be_text else []
            problem = "the value is missing. Fill it in, or delete the row."
            raise self.layout.error(name, position, problem, *advice)

    def _error(self, name: str, where: Any, problem: str, *advice: Advice) -> InputError:
        position = int(np.argmax(where))
        cell = self.layout.cells(name)[position]
        return self.layout.error(name, position, f"{cell[:40]!r} {problem}", *advice)


def _are_codes(cells: Cells) -> bool:
    """Whether some cell is a string of digits that would not survive as a number."""
    digits = cells[np.strings.isdigit(cells)]
    lengths = np.strings.str_len(digits)
    leading_zero = np.strings.startswith(digits, "0") & (lengths > 1)
    return bool((leading_zero | (lengths > _MOST_DIGITS)).any())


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
