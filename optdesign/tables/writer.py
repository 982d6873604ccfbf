"""Writing a table as CSV, TSV or xlsx, so that text stays text and numbers keep every digit."""

from __future__ import annotations

import csv
import io
import math
import numbers
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.tables.atomic import FilePath, as_path, write_atomically
from optdesign.tables.numbers import format_number, parse_number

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
    suffix = as_path(path).suffix.lower()
    if suffix == ".xlsx":
        write_atomically(path, _workbook(frame))
    elif suffix in _SEPARATORS:
        write_atomically(path, delimited(frame, _SEPARATORS[suffix]))
    else:
        raise InputError(f"Cannot write {path}: end the name with .csv, .tsv or .xlsx.")


def _rows(frame: pd.DataFrame) -> Iterator[list[tuple[str, bool]]]:
    """Yield the header and the rows, each cell as its text and whether that is a number."""
    yield [(str(name).strip(), False) for name in frame.columns]
    for row in frame.itertuples(index=False, name=None):
        yield [_cell(value) for value in row]


def _cell(value: Any) -> tuple[str, bool]:
    if pd.isna(value) is True:
        return "", False
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value).strip(), False
    if isinstance(value, numbers.Integral):
        return str(value), True
    return format_number(float(value)), math.isfinite(value)


def delimited(frame: pd.DataFrame, separator: str) -> bytes:
    """The bytes of a CSV or TSV file."""
    stream = io.StringIO()
    rows = ([text if number else _escape(text) for text, number in row] for row in _rows(frame))
    csv.writer(stream, delimiter=separator).writerows(rows)
    text = stream.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _escape(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and parse_number(text, ".") is None else text


def _workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"A table of shape {frame.shape} does not fit a sheet. Write it as CSV.")
    book = openpyxl.Workbook()
    sheet = book.active
    for i, row in enumerate(_rows(frame), start=1):
        for j, (text, number) in enumerate(row, start=1):
            if ILLEGAL_CHARACTERS_RE.search(text) or len(text) > _CELL_CHARACTERS:
                raise InputError(
                    f"Row {i}, column {frame.columns[j - 1]!r}: xlsx cannot hold {text[:40]!r}, "
                    "which has a control character or is too long. Change it, or write CSV."
                )
            if text:
                # Numbers go in as text too, because openpyxl would round them to 16 digits.
                cell = sheet.cell(i, j, text)
                cell.data_type = "n" if number else "s"
                if not number and _FORMULA.match(text):
                    cell.quotePrefix = True
    for cell in sheet[1]:
        cell.font = Font(name=cell.font.name, size=cell.font.size, bold=True)
        sheet.column_dimensions[cell.column_letter].width = max(12, len(cell.value or "") + 2)
    sheet.freeze_panes = "A2"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
