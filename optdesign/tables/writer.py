"""Writing a table as CSV, TSV or xlsx, so that text stays text and numbers keep every digit."""

from __future__ import annotations

import io
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.tables.atomic import FilePath, as_path, write_atomically
from optdesign.tables.columns import SPREADSHEET_ERROR
from optdesign.tables.numbers import format_number, is_number, parse_number
from optdesign.tables.words import MISSING_TEXT, SUMMARY, fold

T = TypeVar("T")
_BLOCK_ROWS = 100_000
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
# A lone + or - is a usual level and no formula. Leading apostrophes are matched so that the
# reader, which drops one, restores them.
_FORMULA = re.compile(r"'+[=+\-@]|[=@]|[+\-].", re.DOTALL)
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table, without its index, in the format that the extension names.

    Text that a spreadsheet would run as a formula, such as ``=A1``, is stored as text in xlsx
    and gets a leading apostrophe in CSV and TSV, which `read_table` takes off again.

    Parameters
    ----------
    frame : DataFrame
        The table, for instance a run sheet.
    path : str or path-like
        A name that ends in ``.csv``, ``.tsv`` or ``.xlsx``. The file is replaced whole or not
        at all.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> runs = pd.DataFrame({"x": [-1.0, 0.25], "lot": ["=A1", "b"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_table(runs, f"{folder}/runs.csv")
    ...     pathlib.Path(folder, "runs.csv").read_text().splitlines()
    ['x,lot', "-1,'=A1", '0.25,b']
    """
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a DataFrame to write, not a {type(frame).__name__}. "
            "For a design, pass design.runs() or design.to_frame()."
        )
    write_marked(frame, path, ())


def write_marked(frame: pd.DataFrame, path: FilePath, factors: Collection[str]) -> None:
    """As `write_table`, but mark the levels of the `factors` as text if they could be misread."""
    suffix = as_path(path).suffix.lower()
    if suffix == ".xlsx":
        write_atomically(path, _workbook(frame, factors))
    elif suffix in _SEPARATORS:
        write_atomically(path, delimited(frame, _SEPARATORS[suffix], factors))
    else:
        raise InputError(f"Cannot write {path}: end the name with .csv, .tsv or .xlsx.")


class _Cell(NamedTuple):
    text: str
    kind: str
    """As a workbook has it: "n" for a number, "b" for a truth value, and "s" for text."""
    marked: bool = False


def _blocks(
    frame: pd.DataFrame, factors: Collection[str], convert: Callable[[_Cell], T]
) -> Iterator[Iterable[Sequence[T]]]:
    """Yield the header and then blocks of rows, with each distinct cell converted once."""
    yield [[convert(_Cell(str(name).strip(), "s")) for name in frame.columns]]
    marked = [name in factors and _would_be_misread(column) for name, column in frame.items()]
    for start in range(0, len(frame), _BLOCK_ROWS):
        block, columns = frame[start : start + _BLOCK_ROWS], []
        for (_, column), mark in zip(block.items(), marked, strict=True):
            codes, values = np.arange(len(column)), column.array
            if column.dtype != object:  # whose cells may not be hashable, or equal across types
                codes, values = pd.factorize(column, use_na_sentinel=False)
            cells = [convert(_cell(value, mark)) for value in values]
            columns.append(map(cells.__getitem__, codes.tolist()))
        yield zip(*columns, strict=True)


def _would_be_misread(column: pd.Series) -> bool:
    """Whether a reader could take some text for a number, a gap, a summary or a misspelling."""
    levels = [level for level in column.unique() if isinstance(level, str)]
    return len({fold(level).rstrip(".") for level in levels}) < len(levels) or any(
        is_number(level)
        or level in MISSING_TEXT
        or fold(level) in ("true", "false")
        or SUMMARY.fullmatch(level)
        or SPREADSHEET_ERROR.fullmatch(level)
        for level in levels
    )


def _cell(value: Any, marked: bool) -> _Cell:
    if pd.isna(value) is True:
        return _Cell("", "s")
    if isinstance(value, bool | np.bool_):
        return _Cell(str(value), "b")
    if not isinstance(value, numbers.Real):
        return _Cell(str(value).strip(), "s", marked)
    if isinstance(value, numbers.Integral):
        return _Cell(str(value), "n")
    return _Cell(format_number(float(value)), "n" if math.isfinite(value) else "s")


def delimited(frame: pd.DataFrame, separator: str, factors: Collection[str] = ()) -> bytes:
    """The bytes of a CSV or TSV file."""
    special, lone = re.compile(f'[{separator}"\r\n]'), frame.shape[1] == 1

    def written(cell: _Cell) -> str:
        if cell.kind != "s":
            return cell.text
        text = _escape(cell.text)
        quoted = cell.marked or special.search(text) or (lone and not text)
        return '"{}"'.format(text.replace('"', '""')) if quoted else text

    text = "".join(
        "".join([f"{separator.join(row)}\r\n" for row in rows])
        for rows in _blocks(frame, factors, written)
    )
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _escape(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and parse_number(text, ".") is None else text


def _workbook(frame: pd.DataFrame, factors: Collection[str]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    _check_fits_a_sheet(frame)
    book = openpyxl.Workbook(write_only=True)  # which holds one row at a time
    sheet = book.create_sheet("Sheet")
    sheet.freeze_panes = "A2"
    for place, name in enumerate(frame.columns, 1):
        sheet.column_dimensions[get_column_letter(place)].width = max(12, len(str(name)) + 2)

    def stored(given: _Cell, bold: bool) -> Any:
        # Numbers go in as text too, because openpyxl would round them to 16 digits.
        cell = WriteOnlyCell(sheet, given.text == "True" if given.kind == "b" else given.text)
        cell.data_type = given.kind
        if given.marked or (given.kind == "s" and _FORMULA.match(given.text)):
            cell.quotePrefix = True
        if bold:
            cell.font = Font(name=cell.font.name, size=cell.font.size, bold=True)
        return cell

    for block, rows in enumerate(_blocks(frame, factors, lambda cell: cell)):
        for row in rows:
            sheet.append([stored(cell, not block) if cell.text else None for cell in row])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _check_fits_a_sheet(frame: pd.DataFrame) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"A table of shape {frame.shape} does not fit a sheet. Write it as CSV.")
    for name, column in frame.items():
        cells = [] if pd.api.types.is_numeric_dtype(column) else column.tolist()
        for row, text in enumerate((str(cell).strip() for cell in (name, *cells)), 1):
            if ILLEGAL_CHARACTERS_RE.search(text) or len(text) > _CELL_CHARACTERS:
                raise InputError(
                    f"Row {row}, column {name!r}: xlsx cannot hold {text[:40]!r}, which has a "
                    "control character or is too long. Change it, or write CSV."
                )
