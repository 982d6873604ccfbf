"""Cells that would pass for data: rows that summarise others, and halves of decimal numbers."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.tables.cells import SAMPLE_ROWS, Cells
from optdesign.tables.layout import Layout
from optdesign.tables.numbers import is_missing, is_number, parse_any_number
from optdesign.tables.words import SUMMARY, letters

_MOST_SUSPECTS = 50  # rows that are examined for each kind of fault
_AGREEMENT = 5e-3  # between a mean or a sum and its cell, which may show three digits
_MEAN_OR_SUM = re.compile(r"total|sum|mean|average|avg|gesamt|mittel|moyenne", re.IGNORECASE)
_REMARKS = re.compile(r"notes?|comments?|remarks?|bemerkung(en)?")
_WHOLE, _DIGITS = re.compile(r"[-+−]?\d+"), re.compile(r"\d+")


def check_summaries(
    layout: Layout, text: Collection[str], levels: Mapping[str, Sequence[str]]
) -> None:
    """Refuse a row of means, totals or the like, unless its label is `text` or a known level."""
    for place, (name, column) in enumerate(layout.columns.items()):
        cells = layout.cells(name)
        if name in text:
            continue
        labelled = _has_a_summary_label(cells, levels.get(name, ()))
        for row in np.flatnonzero(labelled)[-_MOST_SUSPECTS:]:
            if _is_summary(layout, name, cells, labelled, int(row)):
                raise AdvisedError(
                    f"{layout.grid.source}, row {layout.rows[row] + 1}, column {column + 1}: "
                    f"{cells[row]!r} looks like a summary of the rows above. Delete the row.",
                    Advice("If it is a level, give {}.", "text", [name]),
                )
        unlabelled = not place and not cells[-1] and (cells[:-1] != "").all()
        if unlabelled and _sums_up(layout, name, 0, len(cells) - 1, -1):
            raise InputError(
                f"{layout.grid.source}, row {layout.rows[-1] + 1} has no {name!r}, and holds the "
                "means or the sums of the rows above. Delete the row, or fill in that cell."
            )


def _has_a_summary_label(cells: Cells, levels: Sequence[str]) -> Mask:
    """Which cells read like 'mean' or 'SD'. For speed, only those that start so are matched."""
    first = cells.astype("U1")
    labelled = np.strings.isalpha(first) | (first == "%")
    words = cells[labelled].tolist()
    found = {word for word in set(words) - set(levels) if SUMMARY.fullmatch(word)}
    labelled[labelled] = [word in found for word in words] if found else False
    return np.asarray(labelled)


def _is_summary(layout: Layout, name: str, cells: Cells, labelled: Mask, row: int) -> bool:
    """Words such as 'mean' and 'SD' may also be levels or remarks, so look at the row."""
    whole = layout.grid.cells[layout.rows[row]].tolist()
    if not any(map(is_number, whole)):
        return False
    leads = not any(whole[: layout.columns[name]])
    others = cells[~labelled][:SAMPLE_ROWS].tolist()
    if leads and others and all(is_missing(cell) or is_number(cell) for cell in others):
        return True
    if not _MEAN_OR_SUM.search(cells[row]):
        return False
    if leads and labelled[row:].all() and (cells == cells[row]).sum() == 1:
        return True
    data = np.flatnonzero(~labelled[:row])
    if not len(data):
        return False
    since = np.flatnonzero(labelled[: data[-1]]).max(initial=-1) + 1  # the last summary before it
    return _sums_up(layout, name, since, data[-1] + 1, row)


def _sums_up(layout: Layout, label: str, start: int, end: int, row: int) -> bool:
    """Whether a row's numbers after its `label` are the means, or the sums, of some rows."""
    above, own = [], []
    for name in (name for name, j in layout.columns.items() if j > layout.columns[label]):
        cells = layout.cells(name)
        if is_number(cells[row]) and not np.isnan(values := _numbers(cells[start:end])).any():
            above.append(values)
            own.append(_numbers(cells[row:][:1])[0])
    if not np.size(above) or not np.ptp(above, axis=1).any():
        return False
    return any(np.allclose(own, f(above, axis=1), rtol=_AGREEMENT) for f in (np.mean, np.sum))


def _numbers(cells: Cells) -> Array:
    return np.array(list(map(parse_any_number, cells.tolist())), dtype=float)


def check_decimal_commas(layout: Layout, used: Collection[str] | None) -> str | None:
    """Between commas, a number such as 4,5 takes two cells, and moves the rest of its row along.

    The row is then longer than the others, or a number lands in a column that seldom holds one.
    A clear case is refused, and for a doubtful one a warning is returned.
    """
    grid, names = layout.grid, list(layout.columns)
    if grid.separator != "," or grid.lengths is None:
        return None
    lengths = grid.lengths[layout.rows]
    longer = (lengths > grid.lengths[layout.header]) & (lengths > lengths.min())
    for row in np.flatnonzero(longer)[:_MOST_SUSPECTS]:
        if message := _split_number(layout, int(row), names, used):
            raise InputError(message)
    for place, name in enumerate(names[1:], 1):
        if used is not None and name in used:
            continue
        cells, remarks = layout.cells(name), _REMARKS.fullmatch(letters(name))
        numeric = np.strings.isdigit(np.strings.lstrip(cells, "-+").astype("U1"))
        # Remarks hold no numbers, unless they are marks or codes that stand in every row.
        clear = remarks and _has_decimals(layout, names[:place], used)
        if (numeric.all() and clear) or (2 * numeric.sum() >= len(cells) and not remarks):
            continue
        for row in np.flatnonzero(numeric)[:_MOST_SUSPECTS]:
            message = _split_number(layout, int(row), names[: place + 1], used)
            if message and is_number(cells[row]):
                if clear:
                    raise InputError(message)
                return f"{message} They are read as two."
    return None


def _split_number(
    layout: Layout, row: int, names: list[str], used: Collection[str] | None
) -> str | None:
    """Describe the last two neighbours, of which the first is used, that may be one number."""
    cells = layout.grid.cells[layout.rows[row]].tolist()
    for name in reversed(names[:-1]):
        left, right = cells[layout.columns[name] :][:2]
        if (used is None or name in used) and _WHOLE.fullmatch(left) and _DIGITS.fullmatch(right):
            return (
                f"{layout.grid.source}, row {layout.rows[row] + 1}, column {name!r}: {left} and "
                f"the {right} beside it may be one number, {left},{right}, that the comma has "
                f"split. If so, write {left}.{right}. If not, save the table as xlsx."
            )
    return None


def _has_decimals(layout: Layout, names: list[str], used: Collection[str] | None) -> bool:
    columns = (layout.cells(name) for name in names if used is None or name in used)
    return any((np.strings.find(cells, ".") >= 0).any() for cells in columns)
