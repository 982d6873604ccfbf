"""Reading a design from a table of weights, a table of counts or a run sheet."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from optdesign.arrays import Array
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.files.atomic import FilePath
from optdesign.files.table_columns import Columns
from optdesign.files.table_header import fold
from optdesign.files.table_layout import Layout, read_layout
from optdesign.files.table_numbers import parse_number
from optdesign.files.tables import as_names

_WEIGHT = ("weight", "weights", "proportion", "proportions", "prop", "percent", "percentage", "%")
_COUNT = ("count", "counts", "replicates", "replications", "reps", "runs")
_RUN = ("run", "runorder", "runno", "runnumber")
# These are as likely to name a factor, so they give way to the longer spellings.
_SHORT_WEIGHT, _SHORT_COUNT = "w", "n"
# In a run sheet these may as well be the response.
_COUNT_OR_RESPONSE = ("count", "counts", "n")
_OWN = "design_"
_MOST_ROUNDING = 0.05


def read_design(
    path: FilePath,
    *,
    factors: Sequence[str] | None = None,
    text: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Design:
    """Read a design from a CSV, TSV or xlsx file.

    A column of weights gives an approximate design and a column of counts an exact one. With
    neither, each row is one run.

    Parameters
    ----------
    path : str or path-like
        The file.
    factors : sequence of str, optional
        The factors; other columns, such as a response or notes, are then ignored. By default
        every column is a factor, except the weights, the counts and the run numbers.
    text, encoding, decimal, sheet : optional
        As for `optdesign.files.tables.read_table`.

    Returns
    -------
    Design

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "design.csv")
    ...     _ = file.write_text("Dose;Weight\\n0,5;25%\\n12;75%\\n")
    ...     read_design(file, factors=["dose"]).weights.tolist()
    [0.25, 0.75]
    """
    names, text = as_names(factors), as_names(text)
    layout = read_layout(path, names, text, encoding, sheet)
    table = Columns(layout, names, text, decimal)
    # A design with a factor called "weight" writes its own column as "design_weight".
    taken = {*names, *text, *(name for name in layout.columns if _OWN + name in layout.columns)}
    spare = [name for name in layout.columns if name not in taken]
    run = _find(layout, spare, _RUN)
    if run is not None and not _are_labels(layout.cells(run).tolist()):
        run = None
    weight, count = _find_allocation(layout, table, spare, is_run_sheet=run is not None)
    names = names or [name for name in layout.columns if name not in (run, weight, count)]
    if not names:
        raise InputError(
            f"{layout.grid.source} has no column for a factor. If {spare[0]!r} is one, "
            f"pass factors=[{spare[0]!r}]."
        )
    points = table.frame(names, allow_missing=False)
    if count is None:
        return Design(points, None if weight is None else _weights(layout, table, weight))
    counts = _counts(layout, table, count)
    if weight is not None:
        _check_agreement(layout, _weights(layout, table, weight), counts, weight, count)
    return Design(points, counts=counts)


def _role(name: str) -> str:
    """Return a heading without case, punctuation and a percent sign: 'Weight (%)' is 'weight'."""
    name = name.replace(_OWN, "")
    return "".join(filter(str.isalnum, fold(name))) or fold(name).strip("()[]")


def _find(layout: Layout, names: list[str], spellings: Sequence[str]) -> str | None:
    found = [name for name in names if _role(name) in spellings]
    found = [name for name in found if name.replace(_OWN, "") == spellings[0]] or found
    if len(found) > 1:
        raise InputError(
            f"{layout.grid.source}: the columns {found[0]!r} and {found[1]!r} could both be the "
            f"{spellings[0]}. Delete one. If it is a factor, name it in factors=."
        )
    return found[0] if found else None


def _are_labels(cells: list[str]) -> bool:
    """Whether the cells could number runs, as 7 or R7 can and -0.5 cannot."""
    values = [parse_number(cell, ".") or parse_number(cell, ",") or 0.0 for cell in cells]
    return all(value >= 0 and value.is_integer() for value in values)


def _find_allocation(
    layout: Layout, table: Columns, spare: list[str], *, is_run_sheet: bool
) -> tuple[str | None, str | None]:
    """Return the names of the column of weights and of the column of counts."""
    spare = [name for name in spare if (layout.cells(name) != "").any() or not is_run_sheet]
    weight, count = _find(layout, spare, _WEIGHT), _find(layout, spare, _COUNT)
    if weight is None and count is None:
        weight, count = _find(layout, spare, [_SHORT_WEIGHT]), _find(layout, spare, [_SHORT_COUNT])
    elif weight is not None and count is None:
        short = _find(layout, spare, [_SHORT_COUNT])
        count = short if short and _proportional(table, weight, short) else None
    if is_run_sheet and weight is not None and not _are_shares(table, weight):
        weight = None
    if is_run_sheet and weight is None and count and _role(count) in _COUNT_OR_RESPONSE:
        raise InputError(
            f"{layout.grid.source}: beside run numbers, the column {count!r} could be a number of "
            "replicates, a response or a factor. Call it 'replicates', or give it another name. "
            "If it is a factor, name it in factors=."
        )
    return weight, count


def _are_shares(table: Columns, name: str) -> bool:
    try:
        values = table.amounts(name)
    except InputError:
        return False
    return bool((values >= 0).all()) and (_sums_to_one(values) or _sums_to_one(values / 100))


def _proportional(table: Columns, weight: str, count: str) -> bool:
    try:
        weights, counts = table.amounts(weight), table.amounts(count)
    except InputError:
        return False
    return _whole(counts) and not _disagreement(weights, counts).any()


def _whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _rounding(values: Array) -> float:
    """Return the most by which a value can be off, given the decimals that are written."""
    exact = (d for d in range(1, 4) if np.allclose(values, values.round(d), rtol=0, atol=1e-12))
    return 0.5 * 10.0 ** -next(exact, 4) + 1e-12


def _sums_to_one(values: Array) -> bool:
    slack = np.clip(len(values) * _rounding(values), 0.011, _MOST_ROUNDING)
    return bool(abs(values.sum() - 1) <= slack)


def _amounts(layout: Layout, table: Columns, name: str) -> Array:
    values = table.amounts(name)
    faulty = (values < 0) | (values > 1e15)
    if faulty.any():
        value = values[faulty.argmax()]
        raise layout.error(name, int(faulty.argmax()), f"{value:g} is not between 0 and 1e15.")
    if not values.any():
        raise InputError(f"{layout.grid.source}, column {name!r}: every value is 0.")
    return values


def _weights(layout: Layout, table: Columns, name: str) -> Array:
    values = _amounts(layout, table, name)
    signed = bool(np.strings.endswith(layout.cells(name), "%").any())
    ratios = _whole(values) and "%" not in name and not _role(name).startswith("percent")
    if _sums_to_one(values) or (not signed and (ratios or _sums_to_one(values / 100))):
        return values / values.sum()
    total = f"{100 * values.sum():g}%, not 100%" if signed else f"{values.sum():g}, not 1 or 100"
    raise InputError(
        f"{layout.grid.source}, column {name!r}: the weights sum to {total}. Look for a missing "
        "row or a row of totals. If the column is a response, give it another name. "
        "If it is a factor, name it in factors=."
    )


def _counts(layout: Layout, table: Columns, name: str) -> Array:
    values = _amounts(layout, table, name)
    if not _whole(values):
        position = int(np.argmax(values != np.round(values)))
        raise layout.error(
            name,
            position,
            f"{values[position]:g} is not a whole number of runs. Call the column 'weight' if it "
            "holds proportions. If it is a factor, name it in factors=.",
        )
    return values


def _disagreement(weights: Array, counts: Array) -> Array:
    """Return by how much each weight misses its count's share, beyond rounding."""
    with np.errstate(all="ignore"):
        gap = np.abs(weights / weights.sum() - counts / counts.sum())
    return np.maximum(gap - 0.01, 0)


def _check_agreement(
    layout: Layout, weights: Array, counts: Array, weight: str, count: str
) -> None:
    gap = _disagreement(weights, counts)
    if gap.any():
        i = int(gap.argmax())
        raise layout.error(
            weight,
            i,
            f"the weight {weights[i]:.3g} disagrees with {counts[i]:g} runs of {counts.sum():g} "
            f"in the column {count!r}. Delete the column that is not meant. "
            "If it is a factor, name it in factors=.",
        )
