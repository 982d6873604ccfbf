"""From a file to named columns of cells, without its title, empty rows and row names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Index
from optdesign.errors import InputError, nearest
from optdesign.tables.atomic import FilePath, as_path, read_at_most
from optdesign.tables.cells import MAX_BYTES, Cells, Sheet
from optdesign.tables.header import clean_text, find_header, match_names, resemblance
from optdesign.tables.numbers import is_number
from optdesign.tables.text import read_text
from optdesign.tables.workbook import read_workbook

# The headings that R, readr and pandas give to a column of row names.
_ROW_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1|row\.?names", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Layout:
    """Where a table lies in a grid: its header, its rows and the position of each column."""

    grid: Sheet
    header: int
    rows: Index
    columns: dict[str, int]

    def cells(self, name: str) -> Cells:
        """Return the cells of one column."""
        return self.grid.column(self.columns[name], self.rows)

    def error(self, name: str, position: int, problem: str) -> InputError:
        """Return an error about one cell, which is named as a spreadsheet would show it."""
        row = self.rows[position] + 1
        return InputError(f"{self.grid.source}, row {row}, column {name!r}: {problem}")


def read_layout(
    path: FilePath,
    required: Sequence[str],
    text: Sequence[str],
    encoding: str | None,
    sheet: str | int | None,
) -> Layout:
    """Open a table. Columns that match a `required` or `text` name take its spelling."""
    expected = list(dict.fromkeys([*required, *text]))
    grid = _read_grid(path, expected, encoding, sheet)
    header = find_header(grid, expected)
    where = f"{grid.source}, row {header + 1}"
    filled = grid.cells[header + 1 :] != ""
    rows = np.flatnonzero(filled.any(axis=1)) + header + 1
    if not len(rows):
        raise InputError(f"{where}: there are no rows below the column names.")
    names = [clean_text(cell, grid) for cell in grid.cells[header].tolist()]
    matched = match_names(names, expected, where)
    used = [int(j) for j in np.flatnonzero(filled.any(axis=0) | (grid.cells[header] != ""))]
    if (
        len(used) > 1
        and used[0] not in matched
        and _are_row_names(names[used[0]], grid, rows, used)
    ):
        del used[0]
    columns: dict[str, int] = {}
    for j in used:
        name = matched.get(j, names[j])
        if not name:
            _check_margin(grid, rows, j)
        elif columns.setdefault(name, j) != j:
            raise InputError(
                f"{where}: columns {columns[name] + 1} and {j + 1} are both called {name!r}. "
                "Rename one, and keep a single row of column names."
            )
    _check_required(required, columns, where, grid)
    rows = rows[filled[:, list(columns.values())].any(axis=1)[rows - header - 1]]
    if not len(rows):
        raise InputError(f"{where}: there are no values below the column names.")
    layout = Layout(grid, header, rows, columns)
    _check_last_row(layout, text)
    return layout


def _read_grid(
    path: FilePath, expected: Sequence[str], encoding: str | None, sheet: str | int | None
) -> Sheet:
    data, source = _read_bytes(path), str(path)
    if data.startswith(_OLD_EXCEL):
        raise InputError(
            f"{source} is an old xls workbook or has a password. Save it as xlsx or CSV UTF-8."
        )
    if not data.startswith(_ZIP):
        if sheet is not None:
            raise InputError(f"{source} is a text file and has no sheets. Leave out sheet=.")
        return read_text(data, source, encoding)
    grids = read_workbook(data, source, sheet)
    ranks = {title: resemblance(grid, expected) for title, grid in grids.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and any(ranks[best[0]]):
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, best))}. "
            f"Choose one, as in sheet={best[0]!r}."
        )
    return grids[best[0]]


def _read_bytes(path: FilePath) -> bytes:
    try:
        data = read_at_most(as_path(path), MAX_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if data is None:
        raise InputError(
            f"{path} is larger than {MAX_BYTES / 1e6:,.0f} MB, which is the limit. "
            "Keep only the rows and columns that you need."
        )
    return data


def _are_row_names(heading: str, grid: Sheet, rows: Index, used: list[int]) -> bool:
    if not _ROW_NAMES.fullmatch(heading):
        return False
    cells = grid.column(used[0], rows[:1000]).tolist()
    return all(cell.isdigit() or not is_number(cell) for cell in cells)


def _check_margin(grid: Sheet, rows: Index, column: int) -> None:
    """Refuse a column without a name, except for remarks beside the table in a workbook."""
    for row in rows[grid.column(column, rows) != ""]:
        cell = grid.cells[row, column]
        if grid.separator is not None or is_number(cell):
            hint = " Put quotes around a cell that holds a comma." if grid.separator == "," else ""
            raise InputError(
                f"{grid.source}, row {row + 1}, column {column + 1}: {cell[:40]!r} has no column "
                f"name above it. Name the column, or remove the cell.{hint}"
            )


def _check_last_row(layout: Layout, text: Sequence[str]) -> None:
    """Refuse a row of totals, which would otherwise pass for one more run."""
    last = layout.grid.cells[layout.rows[-1]].tolist()
    column = next(j for j, cell in enumerate(last) if cell)
    label = last[column]
    name = next((name for name, j in layout.columns.items() if j == column), None)
    if not _SUMMARY.fullmatch(label) or name in text or not any(map(is_number, last)):
        return
    if (layout.grid.column(column, layout.rows) == label).sum() == 1:
        hint = f" If it is a level, pass text=[{name!r}]." if name else ""
        raise InputError(
            f"{layout.grid.source}, row {layout.rows[-1] + 1}, column {column + 1}: {label!r} "
            f"looks like a summary of the rows above. Delete the row.{hint}"
        )


def _check_required(
    required: Sequence[str], found: dict[str, int], where: str, grid: Sheet
) -> None:
    for name in required:
        if name not in found:
            spare = [other for other in found if other not in required]
            hint = nearest(name, spare)
            if grid.guessed_encoding and not name.isascii():
                hint = " The file is not UTF-8: give its code page as encoding=."
            listed = ", ".join(repr(other[:40]) for other in list(found)[:20])
            raise InputError(f"{where}: there is no column {name!r} among {listed}.{hint}")
