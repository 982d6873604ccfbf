"""The columns of a user's data that a fit reads, from a file or from a table in memory."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Index, Mask
from optdesign._util.columns import as_columns, is_number
from optdesign.errors import InputError, nearest, warn
from optdesign.region.conforming import as_truths, in_the_case_of, on_levels
from optdesign.symbolic import Model, likelihood_of, to_spec
from optdesign.symbolic.left_sides import measured_columns
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.model import takes_truths, text_levels
from optdesign.tables.columns import Columns, Meaning
from optdesign.tables.doses import dose_rows, report_doses
from optdesign.tables.layout import Layout, read_layout
from optdesign.tables.numbers import is_missing, parse_number
from optdesign.tables.options import TableOptions, is_file
from optdesign.tables.words import TRUTHS, counts_runs, fold

_UNQUANTIFIED = re.compile(r"<?(blq|bql|bloq|blod|bdl)|<(l?loq|lod)|n\.?d\.?")
_BELOW = re.compile(r"(?:<=?|≤)(.+)")
_MOST_NAMED = 20  # spans of rows in one warning

Meanings = Mapping[str, Meaning | None]


class Below(float):
    """A response that is known only to lie below this value; −inf stands for the model's limit."""


class Wanted(NamedTuple):
    """The columns to read."""

    factors: Sequence[str]
    responses: Sequence[Sequence[str]]
    """The columns of each response, which is missing from a row where any of them is."""
    more: Sequence[str]
    """Further columns of numbers."""
    labels: Sequence[str]
    statuses: Sequence[str]
    """The columns that tell whether an event was seen."""
    measured: Mask | None
    """Which responses (rows, r) each row is meant to hold; None for all."""

    @property
    def results(self) -> list[str]:
        """The columns of all the responses."""
        return list(dict.fromkeys(name for names in self.responses for name in names))

    @property
    def columns(self) -> list[str]:
        """All the columns to read."""
        return [*self.factors, *self.results, *self.more, *self.labels]


class Sheet(ABC):
    """A user's table. Its `name` is for messages, and `headings` are those of all its columns."""

    headings: list[Any]

    def __init__(self, model: Model, source: Any, name: str) -> None:
        self._model, self.source, self.name = model, source, name

    @abstractmethod
    def cells(self, name: Any) -> Any:
        """The cells of one column, as they were given."""

    @abstractmethod
    def rows(self, count: int) -> Index:
        """The numbers by which the user knows the rows, of which there are so many."""

    def index(self, rows: pd.Index) -> pd.Index:
        """The labels of those rows, for results that belong beside them."""
        return rows

    @abstractmethod
    def _open(self, used: list[str], wanted: Wanted) -> None:
        """Refuse a sheet that lacks a column."""

    @abstractmethod
    def _gaps(self, name: str) -> Mask:
        """The rows in which a column has no value."""

    @abstractmethod
    def _table(self, kept: Mask, wanted: Wanted, meanings: Meanings) -> pd.DataFrame:
        """The `kept` rows, in which only the results may have gaps."""

    def read(self, wanted: Wanted) -> tuple[pd.DataFrame, Mask]:
        """The rows that hold a response, and which responses (rows, r) they hold.

        The index counts the rows as the user does, and some values may be `Below` a limit.
        """
        model, results = self._model, wanted.results
        self._open(used := wanted.columns, wanted)
        gaps = {name: self._gaps(name) for name in results}
        lost = np.column_stack([np.any([gaps[n] for n in names], 0) for names in wanted.responses])
        if (measured := wanted.measured) is None:
            measured, beside = np.ones_like(lost), self._beside(used, len(lost))
            if doses := dose_rows(self.cells, beside, [*results, *wanted.more]):
                report_doses(f"In {self.name}", *doses)
                measured[doses[0]] = False
        self._report_losses(measured & lost, measured & ~lost, wanted)
        kept, meanings = (measured & ~lost).any(1), dict[str, Meaning | None]()
        for name in results:
            meanings[name] = partial(_meaning, model, name in wanted.statuses)
        table = self._table(kept, wanted, dict.fromkeys(wanted.more) | meanings)
        return self._with_truths(table, wanted), (measured & ~lost)[kept]

    def blank(self, names: Sequence[str], wanted: Wanted) -> Mask:
        """The rows in which all of these columns are empty."""
        self._open(wanted.columns, wanted)
        return np.asarray(np.all([self._gaps(name) for name in names], axis=0))

    def settings(self, wanted: Wanted) -> pd.DataFrame:
        """The factors and the labels of all the rows that have them, with a response or not."""
        gaps = np.any([self.blank([name], wanted) for name in (*wanted.factors, *wanted.labels)], 0)
        return self._with_truths(self._table(~gaps, wanted._replace(more=[]), {}), wanted)

    def _with_truths(self, table: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
        for name in wanted.factors:
            column = table[name].to_numpy()
            may_be = column.dtype == object and takes_truths(self._model, name)
            if may_be and (truths := as_truths(column)) is not None:
                table[name] = truths
        return table

    def _beside(self, used: list[str], count: int) -> list[Any]:
        """The unused columns that have a cell for each row. No fault in them raises an error."""
        others = (name for name in self.headings if name not in used)
        return [name for name in others if np.shape(np.array(self.cells(name), object)) == (count,)]

    def _report_losses(self, lost: Mask, observed: Mask, wanted: Wanted) -> None:
        if not observed.any():
            raise InputError(
                f"No row of {self.name} has a value of {' and '.join(wanted.results)}. Fill in the "
                "results first."
            )
        rows, whole = self.rows(len(lost)), np.asarray(lost.any(1) & ~observed.any(1))
        if whole.any():
            warn(f"There is no response in {_listed(rows[whole])} of {self.name}: left out.")
        for names, some in zip(wanted.responses, (lost & ~whole[:, None]).T, strict=True):
            if some.any():
                warn(
                    f"There is no {' or '.join(names)} in {_listed(rows[some])} of {self.name}. "
                    "The other responses there are used."
                )


def open_sheet(
    model: Model, source: Any, name: str, labels: Sequence[str], options: TableOptions
) -> Sheet:
    """A file has its own name. Its headings take the spelling of the factors and the `labels`."""
    if is_file(source, options):
        return _File(model, source, labels, options)
    if not isinstance(source, pd.DataFrame | Mapping):
        raise InputError("data must be a DataFrame, a dict of columns or the name of a file.")
    return _InMemory(model, source, name)


def _listed(rows: Index) -> str:
    """Such as "rows 3, 7 to 9 and 12"."""
    spans = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    texts = [f"{s[0]} to {s[-1]}" if len(s) > 2 else ", ".join(map(str, s)) for s in spans]
    more = f" and others, {len(rows):,} in all" if len(texts) > _MOST_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(texts[:_MOST_NAMED])}{more}"


def _meaning(model: Model, is_status: bool, word: str, mark: str) -> float | None:
    """The value of a word in a column of results."""
    word = fold(word)
    if word in TRUTHS:
        return TRUTHS[word] if is_status or model.family in ("binomial", "choice") else None
    bound = parse_number(found[1], mark) if (found := _BELOW.fullmatch(word)) else None
    if bound is None and not _UNQUANTIFIED.fullmatch(word):
        return None
    if to_spec(model).get("quantification_limit") is None:
        raise InputError(
            "marks a value below a limit of quantification, and the model has none. Declare the "
            "model with an sd and a quantification_limit, or put a number in the cell."
        )
    return Below(-np.inf if bound is None else bound)


class _File(Sheet):
    def __init__(self, model: Model, path: Any, labels: Sequence[str], options: TableOptions):
        self._options, expected = options, [*model.factors, *labels, *measured_columns(model)]
        self._use(read_layout(path, expected, options, whole=False))
        super().__init__(model, path, self._layout.grid.source)

    def _use(self, layout: Layout) -> None:
        self._layout, self.headings = layout, list(layout.columns)

    def cells(self, name: Any) -> Any:
        return self._layout.cells(name)

    def rows(self, count: int) -> Index:
        return self._layout.rows + 1

    def _open(self, used: list[str], wanted: Wanted) -> None:
        if not {*used} <= {*self.headings}:  # they may be spelt in another way
            self._use(read_layout(self.source, used, self._options, whole=False))
        try:
            self._layout.require(used)
        except InputError as error:
            if isinstance(error, AdvisedError) or not {*wanted.factors} <= {*self.headings}:
                raise
            raise _no_response(str(error), [n for n in self.headings if n not in used]) from None

    def _gaps(self, name: str) -> Mask:
        codes, cells = pd.factorize(self.cells(name).astype(object))
        return np.array([is_missing(cell) for cell in cells])[codes]

    def _table(self, kept: Mask, wanted: Wanted, meanings: Meanings) -> pd.DataFrame:
        model, layout = self._model, replace(self._layout, rows=self._layout.rows[kept])
        table = Columns(layout, self._options, text_levels(model))
        table.check([*wanted.factors, *wanted.labels, *meanings])
        columns = {name: table.used(name) for name in (*wanted.factors, *wanted.labels)}
        if meanings and wanted.factors:
            _report_counts(table.amounts, (n for n in layout.columns if n not in wanted.columns))
        for name, meaning in meanings.items():
            columns[name] = table.numbers(name, meaning, allow_missing=name in wanted.results)
        rows = layout.rows + 1
        return pd.DataFrame({name: pd.Series(v, rows, v.dtype) for name, v in columns.items()})


class _InMemory(Sheet):
    def __init__(self, model: Model, source: Any, name: str) -> None:
        super().__init__(model, source, name)
        self.headings, self._columns = list(source), dict[str, pd.Series]()

    def cells(self, name: Any) -> Any:
        return self.source[name]

    def rows(self, count: int) -> Index:
        return np.arange(1, count + 1)

    def index(self, rows: pd.Index) -> pd.Index:
        return self.source.index[rows - 1] if isinstance(self.source, pd.DataFrame) else rows - 1

    def _open(self, used: list[str], wanted: Wanted) -> None:
        if used == list(self._columns):
            return
        data, unused = self.source, [name for name in self.headings if name not in used]
        for name in wanted.results:
            if name not in data:
                fault = f"There is no column {name!r} in {self.name}.{nearest(name, unused)}"
                raise _no_response(fault, list(map(str, unused)))
        # This refuses a missing or repeated column and unequal lengths, whatever the cells hold.
        shapes = {n: np.zeros(np.shape(np.array(data[n], object))) for n in used if n in data}
        shapes |= dict.fromkeys(unused if len(shapes) < len(used) else (), np.zeros(1))
        rows = self.rows(len(as_columns(shapes, self.name, used)[used[0]]))
        self._columns = {name: pd.Series(_flat(data[name]), rows) for name in used}
        others = map(str, self._beside([*used, *self._model.factors], len(rows)))
        _report_counts(lambda name: as_columns(data, self.name, [name])[name], others)

    def _gaps(self, name: str) -> Mask:
        column = self._columns[name]
        if column.dtype.kind not in "fiub":  # pandas leaves NA as text beside words such as BLQ
            column = column.mask([isinstance(v, str) and is_missing(v.strip()) for v in column])
        self._columns[name] = column
        return column.isna().to_numpy()

    def _table(self, kept: Mask, wanted: Wanted, meanings: Meanings) -> pd.DataFrame:
        model, columns = self._model, {name: v[kept] for name, v in self._columns.items()}
        for name, column in columns.items():
            if name not in wanted.results and len(missing := column.index[column.isna()]):
                raise InputError(
                    f"The column {name!r} of {self.name} has {len(missing):,} missing "
                    f"value{'s' * (len(missing) > 1)}, first in row {missing[0]}. Fill the gaps, "
                    f"or leave those runs out with data.dropna(subset={[name]})."
                )
        for name in wanted.labels:  # a day is a natural label
            if isinstance(columns[name].iloc[0], date):
                columns[name] = columns[name].astype(str)
        levels = text_levels(model)
        points = on_levels(
            as_columns(columns, self.name, [*wanted.factors, *wanted.labels]), levels
        )
        table = pd.DataFrame(index=next(iter(columns.values())).index)
        for name, values in points.items():
            values = in_the_case_of(values, levels[name]) if name in levels else values
            table[name] = pd.Series(values, table.index, values.dtype)
        for name, meaning in meanings.items():
            table[name] = self._as_values(name, columns[name], meaning)
        return table

    def _as_values(self, name: str, column: pd.Series, meaning: Meaning | None) -> pd.Series:
        """pandas leaves a column as text if one cell is a word such as BLQ."""
        if column.dtype == "category" and isinstance(likelihood_of(self._model), Categorical):
            return (column.cat.codes + 1).where(column.notna())
        if column.dtype.kind in "fiub":
            return column.astype(float)
        values = column.astype(object).where(column.notna(), np.nan).tolist()
        for place, (row, word) in enumerate(zip(column.index, values.copy(), strict=True)):
            if isinstance(word, str) and meaning is not None:
                number = parse_number(word.strip(), ".")
                try:
                    values[place] = meaning(word, ".") if number is None else number
                except InputError as error:
                    raise InputError(f"Row {row} of {self.name}: {word!r} {error}") from None
            if not is_number(values[place]):
                raise InputError(
                    f"Column {name!r} of {self.name} holds {word!r} in row {row}. Give numbers."
                )
        is_below = any(isinstance(value, Below) for value in values)
        return pd.Series(values, column.index, object if is_below else float)


def _flat(column: Any) -> Any:
    """A column without its own index."""
    return column.array if isinstance(column, pd.Series) else column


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
