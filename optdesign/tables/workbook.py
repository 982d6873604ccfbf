"""From the bytes of an xlsx workbook to the cells of its sheets."""

from __future__ import annotations

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from optdesign.errors import InputError, nearest
from optdesign.tables.cells import MAX_CELLS, MAX_WORKBOOK_BYTES, Sheet, check_size, stack
from optdesign.tables.numbers import UNCALCULATED, format_number


def read_workbook(data: bytes, source: str, sheet: str | int | None) -> dict[str, Sheet]:
    """Return the cells of the sheet that is asked for, or else of every visible sheet."""
    import openpyxl

    with _reporting_damage(source):
        _check_unpacked_size(data, source)
        values, formulas = (
            openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
            )
            for data_only in (True, False)
        )
        titles = _titles(values.worksheets, sheet, source)
        several = len(values.worksheets) > 1
        return {
            title: _read_sheet(
                values[title], formulas[title], f"{source}, sheet {title!r}" if several else source
            )
            for title in titles
        }


@contextlib.contextmanager
def _reporting_damage(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile or the XML parser raises
        raise InputError(
            f"{source} is damaged or is not an xlsx workbook ({error!s:.100}). "
            "Open it in a spreadsheet and save it again as xlsx or CSV UTF-8."
        ) from error


def _check_unpacked_size(data: bytes, source: str) -> None:
    # zipfile never unpacks more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES / 1e6:,.0f} MB. Save the table as CSV UTF-8."
        )


def _titles(sheets: list[Any], wanted: str | int | None, source: str) -> list[str]:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        return [sheet.title for sheet in sheets if sheet.sheet_state == "visible"] or [titles[0]]
    if isinstance(wanted, int) and 0 <= wanted < len(titles):
        return [titles[wanted]]
    for title in titles:
        if isinstance(wanted, str) and title.strip().casefold() == wanted.strip().casefold():
            return [title]
    raise InputError(
        f"{source} has no sheet {wanted!r}.{nearest(wanted, titles)} "
        f"Its sheets, counted from 0, are {', '.join(map(repr, titles))}."
    )


def _read_sheet(values: Any, formulas: Any, source: str) -> Sheet:
    rows: list[list[Any]] = []
    blanks: set[tuple[int, int]] = set()
    prefixed: list[tuple[int, int]] = []
    width = scanned = 0
    values.reset_dimensions()  # the size that a sheet declares is often wrong
    for i, cells in enumerate(values.iter_rows()):
        row = [cell.value for cell in cells]
        blanks.update((i, j) for j, cell in enumerate(cells) if _may_be_uncalculated(cell))
        prefixed += [(i, j) for j, cell in enumerate(cells) if _has_an_apostrophe(cell)]
        while row and row[-1] is None:
            row.pop()
        width, scanned = max(width, len(row)), scanned + len(cells)
        check_size(source, i + 1, width)
        if scanned > MAX_CELLS:
            raise InputError(
                f"{source} has more than {MAX_CELLS:,} cells, counting formatted empty ones, "
                "which is the limit. Copy the table to a new workbook."
            )
        rows.append(row)
    if blanks:
        _mark_uncalculated(rows, blanks, formulas)
    text = stack(([_as_text(value) for value in row] for row in rows), source)
    stored_numbers = np.zeros(text.shape, dtype=bool)
    for i, row in enumerate(rows):
        stored_numbers[i, : len(row)] = [type(value) in (int, float) for value in row]
    marked = np.zeros(text.shape, dtype=bool)
    for place in prefixed:
        marked[place] = True
    return Sheet(source, text, stored_numbers=stored_numbers, marked=marked)


def _has_an_apostrophe(cell: Any) -> bool:
    return isinstance(cell.value, str) and bool(cell.style_array.quotePrefix)


def _may_be_uncalculated(cell: Any) -> bool:
    # Cells that the file does not list have no position; a formula that gave "" has type "str".
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _mark_uncalculated(rows: list[list[Any]], blanks: set[tuple[int, int]], formulas: Any) -> None:
    """Tell empty cells from formulas that a program wrote and no spreadsheet has calculated."""
    formulas.reset_dimensions()
    for i, cells in enumerate(formulas.iter_rows()):
        for j, cell in enumerate(cells):
            if cell.data_type == "f" and (i, j) in blanks:
                rows[i] += [None] * (j + 1 - len(rows[i]))
                rows[i][j] = UNCALCULATED


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return format_number(value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
