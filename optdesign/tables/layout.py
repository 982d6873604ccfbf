"""From a file to named columns of cells, without its title, empty rows and row names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Index
from optdesign.errors import InputError, nearest
from optdesign.tables.atomic import FilePath, as_path, read_at_most
from optdesign.tables.cells import MAX_BYTES, Cells, Sheet
from optdesign.tables.header import clean_text, find_header, match_names, resemblance
from optdesign.tables.numbers import is_number
from optdesign.tables.options import TableOptions, as_names
from optdesign.tables.text import CODE_PAGE, read_text
from optdesign.tables.workbook import read_workbook

# The headings that R, readr and pandas give to a column of row names.
_ROW_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1|row\.?names", re.IGNORECASE)
_NEEDS_QUOTES = re.compile(r'[,\t"\n]')
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Layout:
    """Where a table lies in a grid: its header, its rows and the position of each column."""

    grid: Sheet
    header: int
    rows: Index
    columns: dict[str, int]
    repeated: frozenset[str] = frozenset()
    """Headings that several columns have. The later ones are numbered, as in 'notes.1'."""

    def cells(self, name: str) -> Cells:
        """Return the cells of one column."""
        return self.grid.column(self.columns[name], self.rows)

    def is_empty(self, name: str) -> bool:
        """Whether a column has only its heading, as one for the results has in a new run sheet."""
        return not (self.cells(name) != "").any()

    def is_marked(self, name: str) -> bool:
        """Whether the file marks a column as text, unlike its heading and the numbers beside it."""
        marked, column = self.grid.marked, self.columns[name]
        if marked is None or marked[self.header, column] or not marked[self.rows, column].any():
            return False
        first = self.rows[0]
        beside = self.grid.cells[first][~marked[first]].tolist()
        unmarked = set(self.cells(name)[~marked[self.rows, column]].tolist()) - {""}
        # Quotes that a cell needs in any case are no mark.
        return any(map(is_number, beside)) and all(map(_NEEDS_QUOTES.search, unmarked))

    def error(self, name: str, position: int, problem: str, *advice: Advice) -> InputError:
        """Return an error about one cell, which is named as a spreadsheet would show it."""
        row, heading = self.rows[position] + 1, self.grid.cells[self.header, self.columns[name]]
        return AdvisedError(
            f"{self.grid.source}, row {row}, column {heading!r}: {problem}", *advice
        )

    def require(self, names: Sequence[str]) -> None:
        """Refuse a table that lacks one of these columns."""
        for name in names:
            if name in self.columns:
                continue
            listed = ", ".join(repr(other[:40]) for other in list(self.columns)[:20])
            fault = f"{self.grid.source}, row {self.header + 1}: there is no column {name!r}"
            if self.grid.guessed_encoding and not name.isascii():
                raise AdvisedError(
                    f"{fault} among {listed}. Save the file as CSV UTF-8.", CODE_PAGE
                )
            spare = [other for other in self.columns if other not in names]
            raise InputError(f"{fault} among {listed}.{nearest(name, spare)}")


def read_layout(
    path: FilePath, expected: Sequence[str], options: TableOptions, *, whole: bool
) -> Layout:
    """Open a table. Columns that match an `expected` name, or one in `text`, take its spelling.

    Unless the caller uses the `whole` table, other columns need no heading of their own.
    """
    expected = list(dict.fromkeys([*expected, *as_names(options.get("text"))]))
    grid = _read_grid(path, expected, options.get("encoding"), options.get("sheet"))
    header = find_header(grid, expected)
    where = f"{grid.source}, row {header + 1}"
    filled = grid.cells[header + 1 :] != ""
    rows = np.flatnonzero(filled.any(axis=1)) + header + 1
    if not len(rows):
        raise InputError(f"{where}: there are no rows below the column names.")
    names = [clean_text(cell, grid) for cell in grid.cells[header].tolist()]
    matched = match_names(names, expected, where)
    used = [int(j) for j in np.flatnonzero(filled.any(axis=0) | (grid.cells[header] != ""))]
    if len(used) > 1 and used[0] not in matched and _are_row_names(names, grid, rows, used[0]):
        del used[0]
    columns: dict[str, int] = {}
    repeated: set[str] = set()
    for j in used:
        if not (name := matched.get(j, names[j])):
            _check_margin(grid, rows, j, whole, last=not any(names[j:]))
        elif name not in columns:
            columns[name] = j
        elif whole:
            raise InputError(
                f"{where}: columns {columns[name] + 1} and {j + 1} are both called {name!r}. "
                "Rename one, and keep a single row of column names."
            )
        else:
            numbered = (f"{name}.{k}" for k in itertools.count(1))
            columns[next(n for n in numbered if n not in columns and n not in names)] = j
            repeated.add(name)
    rows = rows[filled[:, list(columns.values())].any(axis=1)[rows - header - 1]]
    if not len(rows):
        raise InputError(f"{where}: there are no values below the column names.")
    return Layout(grid, header, rows, columns, frozenset(repeated))


def _read_grid(
    path: FilePath, expected: Sequence[str], encoding: str | None, sheet: str | int | None
) -> Sheet:
    try:
        data, source = read_at_most(as_path(path), MAX_BYTES), str(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if data is None:
        raise InputError(
            f"{path} is larger than {MAX_BYTES / 1e6:,.0f} MB, which is the limit. "
            "Keep only the rows and columns that you need."
        )
    if data.startswith(_OLD_EXCEL):
        raise InputError(
            f"{source} is an old xls workbook or has a password. Save it as xlsx or CSV UTF-8."
        )
    if not data.startswith(_ZIP):
        if sheet is not None:
            raise AdvisedError(
                f"{source} is a text file and has no sheets.",
                Advice("Leave out {}.", "sheet", sheet),
            )
        return read_text(data, source, encoding)
    grids = read_workbook(data, source, sheet)
    ranks = {title: resemblance(grid, expected) for title, grid in grids.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and any(ranks[best[0]]):
        raise AdvisedError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, best))}.",
            Advice("Choose one, as in {}.", "sheet", best[0]),
        )
    return grids[best[0]]


def _are_row_names(names: list[str], grid: Sheet, rows: Index, column: int) -> bool:
    if not _ROW_NAMES.fullmatch(names[column]):
        return False
    cells = grid.column(column, rows[:1000]).tolist()
    return all(cell.isdigit() or not is_number(cell) for cell in cells)


def _check_margin(grid: Sheet, rows: Index, column: int, whole: bool, last: bool) -> None:
    """Refuse a column without a name that may hold data, or the end of a row that has slipped."""
    slipped = last and grid.separator is not None
    for row in rows[grid.column(column, rows) != ""] if whole or slipped else ():
        cell = grid.cells[row, column]
        remark = grid.separator is None if whole else grid.separator != ","
        if is_number(cell) or not remark:
            hint = " Put quotes around a cell that holds a comma." if grid.separator == "," else ""
            raise InputError(
                f"{grid.source}, row {row + 1}, column {column + 1}: {cell[:40]!r} has no column "
                f"name above it. Name the column, or remove the cell.{hint}"
            )
