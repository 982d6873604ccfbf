"""Finding the header among titles and notes, and matching its names to those expected."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

from optdesign.errors import InputError
from optdesign.tables.cells import SAMPLE_ROWS, Sheet
from optdesign.tables.numbers import is_missing, is_number
from optdesign.tables.words import fold

_ESCAPED_FORMULA = re.compile(r"'+[=+\-@]")


def clean_text(cell: str, grid: Sheet) -> str:
    """Compose accents, and drop the apostrophe that keeps ``=A1`` from being a formula in CSV."""
    if grid.separator is not None and _ESCAPED_FORMULA.match(cell):
        cell = cell[1:]
    return unicodedata.normalize("NFC", cell).strip("\u200b\ufeff")


def _exact(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


def _as_r_name(name: str) -> str:
    """Return what R's make.names does to `name`, so that 'dose (mg)' meets 'dose..mg.'."""
    name = _exact(name)
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)|$", name) else "X"
    return fold(re.sub(r"[\W_]", ".", prefix + name))


_SPELLINGS: tuple[Callable[[str], str], ...] = (_exact, fold, _as_r_name)


def match_names(header: Sequence[str], expected: Sequence[str], where: str) -> dict[int, str]:
    """Return the expected name of each column that has one; closer spellings are served first."""
    matched: dict[int, str] = {}
    for spell in _SPELLINGS:
        columns: dict[str, list[int]] = {}
        for j, cell in enumerate(header):
            if cell and j not in matched:
                columns.setdefault(spell(cell), []).append(j)
        for name in [name for name in expected if name not in matched.values()]:
            found = columns.get(spell(name), [])
            if len(found) > 1:
                rivals = " and ".join(f"{j + 1} ({header[j]!r})" for j in found[:2])
                raise InputError(f"{where}: columns {rivals} could both be {name!r}. Rename one.")
            if found and found[0] in matched:
                raise InputError(
                    f"{where}: the column {header[found[0]]!r} could be {matched[found[0]]!r} "
                    f"or {name!r}. Spell it exactly."
                )
            if found:
                matched[found[0]] = name
    return matched


def resemblance(grid: Sheet, expected: Collection[str]) -> tuple[int, bool, bool]:
    """Rank the sheets of a workbook: expected names, then numbers, then anything at all."""
    rows = _sample(grid)
    names = _name_counts(rows, expected)
    return max(names.values(), default=0), bool(rows and _body(rows)[1]), bool(rows)


def find_header(grid: Sheet, expected: Collection[str]) -> int:
    """Return the index of the row that names the columns.

    It is the row with the most expected names or, failing those, the fullest row above the
    numbers. Of two such rows the first wins, unless a blank row sets the second apart.
    """
    rows = _sample(grid)
    if not rows:
        raise InputError(f"{grid.source} is empty. It needs a row of column names, then the rows.")
    used, numeric = _body(rows)
    names = _name_counts(rows, expected)
    data = (i for i in rows if sum(is_number(rows[i][j]) for j in numeric) > len(numeric) / 2)
    first_data = next(data, len(grid.cells))
    # The first column may hold row names, which have no heading.
    scores = {
        i: (names[i], sum(bool(row[j]) for j in used[1:] or used))
        for i, row in rows.items()
        if names[i] or i < first_data
    }
    if not scores:
        raise InputError(
            f"{grid.source}, row {first_data + 1}: the table starts with numbers. "
            "Add a row of column names above them."
        )
    top = max(scores.values())
    best = [i for i, score in scores.items() if score == top]
    set_apart = [
        i for i in best if i - 1 not in rows and numeric and not _is_value(rows[i][numeric[-1]])
    ]
    return set_apart[-1] if set_apart else best[0]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _sample(grid: Sheet) -> dict[int, list[str]]:
    filled = (grid.cells != "").any(axis=1).nonzero()[0][:SAMPLE_ROWS]
    return {int(i): [clean_text(cell, grid) for cell in grid.cells[i].tolist()] for i in filled}


def _body(rows: dict[int, list[str]]) -> tuple[list[int], list[int]]:
    """Return the columns that the later rows fill, and those that they fill with numbers."""
    later = list(rows.values())[len(rows) // 2 :]
    columns = list(enumerate(zip(*later, strict=True)))
    used = [j for j, cells in columns if 2 * sum(map(bool, cells)) >= len(later)]
    numeric = [j for j, cells in columns if 2 * sum(map(is_number, cells)) >= len(later)]
    return used, numeric


def _name_counts(rows: dict[int, list[str]], expected: Collection[str]) -> dict[int, int]:
    counts = dict.fromkeys(rows, 0)
    for spell in (fold, _as_r_name) if expected else ():
        wanted = set(map(spell, expected))
        for i, row in rows.items():
            counts[i] = max(counts[i], len(wanted.intersection(map(spell, row))))
    return counts
