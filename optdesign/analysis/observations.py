"""The columns of a user's data that a fit reads, from a file or from a table in memory."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Mask
from optdesign._util.columns import as_columns, is_number
from optdesign.errors import InputError, nearest, warn
from optdesign.region.conforming import as_truths, in_the_case_of, on_levels
from optdesign.symbolic import Model, likelihood_of, to_spec
from optdesign.symbolic.likelihoods.survival import Survival
from optdesign.symbolic.model import takes_truths, text_levels
from optdesign.tables.columns import Columns, Meaning
from optdesign.tables.doses import dose_rows, report_doses, without_doses
from optdesign.tables.layout import read_layout
from optdesign.tables.numbers import parse_number
from optdesign.tables.options import TableOptions, is_file
from optdesign.tables.words import TRUTHS, counts_runs, fold

_UNQUANTIFIED = re.compile(r"<?(blq|bql|bloq|blod|bdl)|<(l?loq|lod)|n\.?d\.?")
_BELOW = re.compile(r"(?:<=?|≤)(.+)")


class Below(float):
    """A response that is known only to lie below this value; −inf stands for the model's limit."""


def read_observations(
    model: Model,
    data: Any,
    responses: Sequence[str],
    more: Sequence[str],
    options: TableOptions,
    only: Mask | None = None,
) -> pd.DataFrame:
    """The factors, the `responses` and `more` columns of numbers, without gaps or doses.

    The index counts the rows as the user does, and some responses may be `Below` a value.
    With `only`, no other rows are read.
    """
    numbers = {name: partial(_meaning, model, place) for place, name in enumerate(responses)}
    read = _from_file if is_file(data, options) else _from_memory
    table = read(model, data, numbers | dict.fromkeys(more), options, only)
    for name in model.factors:
        column = table[name].to_numpy()
        is_text = column.dtype == object
        if is_text and takes_truths(model, name) and (truths := as_truths(column)) is not None:
            table[name] = truths
    return table


def _meaning(model: Model, place: int, word: str, mark: str) -> float | None:
    """The value of a word in the response column at this `place`."""
    word = fold(word)
    if word in TRUTHS:
        is_status = isinstance(likelihood_of(model), Survival) and place == 1
        return TRUTHS[word] if is_status or model.family == "binomial" else None
    bound = parse_number(found[1], mark) if (found := _BELOW.fullmatch(word)) else None
    if bound is None and not _UNQUANTIFIED.fullmatch(word):
        return None
    if to_spec(model).get("quantification_limit") is None:
        raise InputError(
            "marks a value below a limit of quantification, and the model has none. Declare the "
            "model with an sd and a quantification_limit, or put a number in the cell."
        )
    return Below(-np.inf if bound is None else bound)


def _from_file(
    model: Model,
    path: Any,
    numbers: Mapping[str, Meaning | None],
    options: TableOptions,
    only: Mask | None,
) -> pd.DataFrame:
    used = list(dict.fromkeys([*model.factors, *numbers]))
    layout = read_layout(path, used, options, whole=False)
    try:
        layout.require(used)
    except InputError as error:
        if isinstance(error, AdvisedError) or not all(n in layout.columns for n in model.factors):
            raise
        raise _no_response(str(error), [n for n in layout.columns if n not in used]) from None
    layout = layout if only is None else replace(layout, rows=layout.rows[only])
    table = Columns(without_doses(layout, used, list(numbers)), options, text_levels(model))
    table.check(used)
    _report_counts(table.amounts, (name for name in layout.columns if name not in used))
    columns = {name: table.used(name) for name in model.factors}
    columns |= {name: table.numbers(name, meaning) for name, meaning in numbers.items()}
    rows = table.layout.rows + 1
    return pd.DataFrame({name: pd.Series(v, rows, v.dtype) for name, v in columns.items()})


def _from_memory(
    model: Model,
    data: Any,
    numbers: Mapping[str, Meaning | None],
    options: TableOptions,
    only: Mask | None,
) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame | Mapping):
        raise InputError("data must be a DataFrame, a dict of columns or the name of a file.")
    used = list(dict.fromkeys([*model.factors, *numbers]))
    unused = [name for name in data if name not in used]
    for name, meaning in numbers.items():
        if name not in data and meaning is not None:
            fault = f"The data have no column {name!r} for the response.{nearest(name, unused)}"
            raise _no_response(fault, list(map(str, unused)))
    # This refuses a missing column, a repeated one and unequal lengths, whatever the cells hold.
    shapes = [np.zeros(np.shape(np.array(data[name], object))) for name in used if name in data]
    as_columns(dict(zip(filter(data.__contains__, used), shapes, strict=True)), "the data", used)
    rows = np.arange(1, shapes[0].size + 1)
    columns = {name: pd.Series(_flat(data[name]), rows) for name in used}
    beside = [name for name in unused if np.shape(np.array(data[name], object)) == rows.shape]
    if only is not None:
        columns = {name: column[only] for name, column in columns.items()}
    elif doses := dose_rows(data.__getitem__, beside, list(numbers)):
        report_doses("The data", *doses)
        columns = {name: column[~doses[0]] for name, column in columns.items()}
    _report_counts(lambda name: as_columns(data, "the data", [name])[name], map(str, beside))
    for name, column in columns.items():
        if len(missing := column.index[column.isna()]):
            raise InputError(
                f"The column {name!r} of the data has {len(missing):,} missing "
                f"value{'s' * (len(missing) > 1)}, first in row {missing[0]}. Fill the gaps, "
                f"or leave those runs out with data.dropna(subset={used})."
            )
    levels = text_levels(model)
    points = on_levels(as_columns(columns, "the data", model.factors), levels)
    table = pd.DataFrame(index=next(iter(columns.values())).index)
    for name, values in points.items():
        values = in_the_case_of(values, levels[name]) if name in levels else values
        table[name] = pd.Series(values, table.index, values.dtype)
    for name, meaning in numbers.items():
        table[name] = _as_values(name, columns[name], meaning)
    return table


def _flat(column: Any) -> Any:
    """A column without its own index."""
    return column.array if isinstance(column, pd.Series) else column


def _as_values(name: str, column: pd.Series, meaning: Meaning | None) -> pd.Series:
    """pandas leaves a column as text if one cell is a word such as BLQ."""
    values = column.tolist()
    for place, (row, word) in enumerate(column.items()):
        if isinstance(word, str) and meaning is not None:
            number = parse_number(word.strip(), ".")
            try:
                values[place] = meaning(word, ".") if number is None else number
            except InputError as error:
                raise InputError(f"Row {row} of the data: {word!r} {error}") from None
        if not is_number(values[place]):
            raise InputError(
                f"Column {name!r} of the data holds {word!r} in row {row}. Give numbers."
            )
    is_below = any(isinstance(value, Below) for value in values)
    is_text = column.dtype.kind not in "fiub"
    return pd.Series(values, column.index, object if is_below else float) if is_text else column


def _no_response(fault: str, spare: list[str]) -> InputError:
    return AdvisedError(
        f"{fault} The columns left are {spare}. Name the response on the left of the formula.",
        Advice("Or give it as in {}.", "response", next(iter(spare), "y")),
    )


def _report_counts(values: Callable[[str], Any], unused: Iterable[str]) -> None:
    for name in filter(counts_runs, unused):
        with suppress(InputError):
            if (column := values(name)).dtype != object and (column != 1).any():
                warn(
                    f"The column {name!r} of the data is ignored: each row counts as one run. If "
                    "it holds numbers of runs, give each run a row of its own or, for a binomial "
                    "model, name that column as the trials."
                )
