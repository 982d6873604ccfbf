"""From a user's sheets to `Data`: left sides are evaluated, and every response is checked."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import as_columns, holds_truths, is_number, whole
from optdesign._util.frames import as_pandas
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.data import STAND_IN, Data, joined
from optdesign.analysis.estimating.families import require_likelihood
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.sheets.batches import BatchSheet
from optdesign.analysis.sheets.groups import (
    in_choice_sets,
    in_sequences,
    label_columns,
    of_whole_clusters,
)
from optdesign.analysis.sheets.observations import Below, Sheet, Wanted, open_sheet
from optdesign.combinations import Feature, present, refuse
from optdesign.errors import InputError, warn
from optdesign.symbolic import Model, likelihood_of
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.left_sides import LeftSide, Part
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.survival import Survival
from optdesign.symbolic.model import population_of
from optdesign.tables.long_form import ALTERNATIVE, SET, LongForm
from optdesign.tables.options import TableOptions, is_file
from optdesign.tables.words import fold

_LARGEST = 1e100  # of a setting; sums of squares and products of larger ones overflow


def sources_of(given: Any) -> list[Any]:
    """A user's data as a list of tables and names of files."""
    if not (sources := list(map(as_pandas, given if isinstance(given, list | tuple) else [given]))):
        raise InputError("The list of data is empty. Give a table or the name of a file.")
    files = Counter(os.path.realpath(each) for each in sources if is_file(each, {}))
    for name in (name for name, count in files.items() if count > 1):
        raise InputError(f"{name} is given twice, so its runs would count double. Give it once.")
    return sources


def read_sheets(
    model: Model,
    sources: Sequence[Any],
    headings: Sequence[str] | None,
    response: Any,
    trials: Any,
    options: TableOptions,
    form: LongForm | None = None,
) -> list[Data]:
    """Read each sheet, with those `headings` of blocks that it has.

    None stands for independent runs, and draws a warning if a sheet has blocks. Sequences have a
    `form`, and so may choice sets.
    """
    require_likelihood(model, "fitted")
    refuse({Feature.FIT}, present(POPULATION=population_of(model)))
    if model.family == "choice":
        form = form or LongForm(SET, ALTERNATIVE, ())
    parts, labels = [], [*(headings or ()), *(form.headings if form else ())]
    for place, source in enumerate(sources, 1):
        name = "the data" if len(sources) == 1 else f"table {place} of the data"
        sheet = open_sheet(model, source, name, labels, options)
        parts.append(_Reader(model, sheet, response, trials).data(headings or (), form))
        if headings is None:
            _warn_of_blocks(model, sheet)
    return parts


def as_one(parts: Sequence[Data]) -> Data:
    """Join a user's sheets, with a warning if two of them have the same outermost block."""
    pooled = parts[-1].form is not None and parts[-1].form.is_choice
    for name in list(parts[-1].blocks)[: not pooled]:
        sheets = Counter(label for part in parts for label in {*part.blocks.get(name, ())})
        for label in sorted((each for each, count in sheets.items() if count > 1), key=str)[:1]:
            warn(
                f"Several sheets have {name} {label if isinstance(label, str) else f'{label:g}'}, "
                "which is taken for one and the same. If they mean different blocks, renumber them."
            )
    return joined(parts)


def _warn_of_blocks(model: Model, sheet: Sheet) -> None:
    for name in sheet.headings:
        if (
            fold(str(name)) == "block"
            and name not in model.factors
            and len({*sheet.cells(name)}) > 1
        ):
            warn(
                f"The column {name!r} of {sheet.name} is ignored, so the runs count as "
                "independent, and the standard errors may be wrong. To allow for the blocks, give "
                "structure=od.Blocks(...), or use the fit() of a problem that has them."
            )


class _Reader:
    """Holds the `table` of one sheet, whose index counts the rows as the user does."""

    def __init__(self, model: Model, sheet: Sheet, response: Any, trials: Any) -> None:
        self._model, self._sheet, self._trials = model, sheet, trials
        self._batches = BatchSheet.of(model, sheet)
        if self._batches is not None and isinstance(response, str):
            response = [response] * len(model.responses)
        self._sides = _left_sides(model, response, sheet.headings)
        self._check_pair(self._sides[0])

    def _check_pair(self, side: LeftSide) -> None:
        model, trials = self._model, self._trials
        if side.pair == "cbind" and (model.family != "binomial" or trials is not None):
            raise InputError(f"{side.text} is for a binomial model, and takes the place of trials.")
        if side.pair == "Surv" and not isinstance(likelihood_of(model), Survival):
            raise InputError(f"{side.text} is for the families 'exponential' and 'weibull'.")
        if len(self._sides) > 1 and any(each.pair for each in self._sides):
            raise InputError("cbind and Surv are for one response. Fit the responses one by one.")
        named = isinstance(trials, str) or is_number(trials)
        if trials is not None and (model.family != "binomial" or not named):
            raise InputError(
                "trials names a column of the data or gives one number, and only for a binomial "
                "model."
            )

    def data(self, headings: Sequence[str], form: LongForm | None) -> Data:
        model, sheet = self._model, self._sheet
        lags = lags_among(model.factors) if form else {}
        factors = [name for name in model.factors if name not in lags]
        own = [[n for n in side.columns if n not in model.factors] for side in self._sides]
        more = [self._trials] if isinstance(self._trials, str) else []
        labels = [name for name in headings if name in sheet.headings]
        labels = labels if form is None else label_columns(form, sheet, factors)
        status = self._sides[0].parts[1].columns if self._sides[0].pair == "Surv" else ()
        rows = None if self._batches is None else self._batches.measured
        wanted = Wanted(factors, own, more, labels, status, rows)
        if form is not None and form.is_choice:  # the row of an opt-out has no settings
            wanted = wanted._replace(measured=~sheet.blank(factors, wanted)[:, None])
        self.table, self._observed = sheet.read(wanted)
        self._points = as_columns(self.table, sheet.name, factors)
        for name, column in self._points.items():
            if column.dtype != object:
                mend = "that is too large to compute with. Correct it, or use larger units"
                self._require(~(np.abs(column) > _LARGEST), name, column, mend)
        self._ordered = _ordered_levels(factors, sheet.source, self.table)
        with numerics():
            y, counts = self._responses()
        blocks = as_columns(self.table, sheet.name, labels) if labels else {}
        names = model.responses if self._batches else tuple(side.text for side in self._sides)
        index = sheet.index(self.table.index)
        data = Data(
            names, self._points, y, counts, self._observed, blocks, self._ordered, None, index
        )
        if form is not None and form.is_choice:
            return in_choice_sets(data, self.table.index, sheet, wanted, form)
        if form is not None:
            data = in_sequences(data, self.table.index, sheet, wanted, form, lags).of(model)
            return of_whole_clusters(data, model.family, sheet.name)
        if self._batches is None or self._sides[0].pair == "cbind" or self._trials is not None:
            return data  # a row with trials is several samples
        return replace(data, batches=self._batches.design(data, self.table.index))

    def _require(self, fine: Mask, name: str, values: Any, wanted: str) -> None:
        for row in np.flatnonzero(~fine)[:1]:
            where = f"Row {self.table.index[row]} of {self._sheet.name}"
            raise InputError(f"{where} has {name} = {values[row]:g}, but {wanted}.")

    def _responses(self) -> tuple[Array, Array]:
        """The average response of each row, and the runs that the row stands for."""
        model, family, first = self._model, likelihood_of(self._model), self._sides[0]
        parts = [(place, part) for place, side in enumerate(self._sides) for part in side.parts]
        y = np.column_stack([self._values(place, part) for place, part in parts])
        if first.pair == "cbind":
            trials, counts, y = " + ".join(part.text for part in first.parts), y.sum(1), y[:, :1]
        elif isinstance(self._trials, str):
            trials, counts = self._trials, self.table[self._trials].to_numpy(float)
        elif self._trials is not None:
            size = whole(self._trials, "trials", 1, 10**15)
            trials, counts = f"trials={size}", np.full(len(y), float(size))
        else:
            for (_, part), column in zip(parts[: len(self._sides)], y.T, strict=False):
                wanted = f"{model.family} responses are {family.responses}"
                self._require(family.admits(column), part.text, column, wanted)
            return self._completed(y), np.ones(len(y))
        wanted = "trials are whole numbers of at least 1"
        self._require((counts >= 1) & (counts % 1 == 0), trials, counts, wanted)
        for (_, part), column in zip(parts, y.T, strict=False):
            fine = (column >= 0) & (column <= counts) & (column % 1 == 0)
            self._require(
                fine, part.text, column, f"successes are whole numbers from 0 to {trials}"
            )
        return y / counts[:, None], counts

    def _values(self, place: int, part: Part) -> Array:
        """Evaluate part of a left side. A value `Below` a limit is put at the model's own limit."""
        cells, seen = self.table[list(part.columns)], self._observed[:, place]
        for name in {*part.columns} & {*self._model.factors}:
            if self._points[name].dtype == object:
                raise InputError(f"The response {part.text} needs numbers, but {name!r} is text.")
        below, values = np.zeros(len(cells), bool), part.values(dict(cells.astype(float).items()))
        if (cells.dtypes == "object").any():
            below = seen & cells.map(lambda value: isinstance(value, Below)).any(axis=1).to_numpy()
        shown = cells.iloc[:, 0].to_numpy(float)
        wanted = f"{part.text} is undefined there. Correct it, or empty the cell"
        self._require(np.isfinite(values) | below | ~seen, part.columns[0], shown, wanted)
        if below.any():
            limits = self._model_values()[:, place, -1]
            for row in np.flatnonzero(below & (values > limits) & ~np.isclose(values, limits))[:1]:
                if np.isfinite(shown[row]):
                    raise InputError(
                        f"Row {self.table.index[row]} of {self._sheet.name} has {part.text} below "
                        f"{values[row]:g}, but the model's limit of quantification is "
                        f"{limits[row]:g}. Make them agree."
                    )
            values = np.where(below, limits, values)
        return np.where(seen, values, STAND_IN)

    def _model_values(self) -> Array:
        """The settings of a `VectorLikelihood` in each row; its parameters do not change them."""
        runs = Runs.at(self._model, self._points, np.ones(len(self.table)), self._ordered)
        return runs.values(np.ones((1, len(runs.model.parameters))))[0]

    def _completed(self, y: Array) -> Array:
        """Check categories against the model, and give times without a status theirs."""
        likelihood, parts = likelihood_of(self._model), self._sides[0].parts
        if isinstance(likelihood, Categorical):
            count = self._model_values().shape[2] + 1
            wanted = f"the model's categories are 1 to {count}. K categories need K - 1 formulas"
            self._require(y[:, 0] <= count, parts[0].text, y[:, 0], wanted)
        if not isinstance(likelihood, Survival):
            return y
        if len(parts) > 1:
            wanted = "a status is 1 for an event, or else 0"
            self._require(np.isin(y[:, 1], (0, 1)), parts[1].text, y[:, 1], wanted)
            return y
        if likelihood.ends > 1:
            raise AdvisedError(
                "Say which times are censored, in a column that is 1 for an event and else 0.",
                Advice("Name it as in {}.", "response", f"Surv({parts[0].text}, status)"),
            )
        ends = self._model_values()[:, 0, -1] if likelihood.ends else np.inf
        return np.column_stack([y, y[:, 0] < ends])


def _left_sides(model: Model, response: Any, headings: Sequence[str]) -> list[LeftSide]:
    """The model's own, or those that the user names. A column of log(y) that is y means log(y)."""
    names = [response] if isinstance(response, str) else response
    names = model.responses if names is None else names
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or len(names) != len(model.responses):
        raise InputError(f"response must name a column for each of {', '.join(model.responses)}.")
    sides = []
    for name, text in zip(names, model.responses, strict=True):
        side = LeftSide.read(name, model, headings)
        own = side if name == text else LeftSide.read(text, model)
        if own is not side and own.parts[0].expression is not None and not own.pair:
            if name in own.columns:
                side = own
            elif side.parts[0].expression is None:
                warn(
                    f"The column {name!r} is taken to hold {text} itself. If it has yet to be "
                    "transformed, write the whole expression as the response."
                )
        if {*side.columns} <= {*model.factors}:
            advice = Advice("Name the response's own column, as in {}.", "response", "y")
            raise AdvisedError(f"{side.columns[0]!r} is a factor.", advice)
        sides.append(side)
    return sides


def _ordered_levels(factors: Sequence[str], data: Any, table: pd.DataFrame) -> Levels:
    """The levels that occur in each ``pd.Categorical`` or logical column, in its own order."""
    found: dict[str, Any] = {}
    for name in factors:
        given = data[name] if isinstance(data, pd.DataFrame | Mapping) else table[name]
        if holds_truths(given) or holds_truths(table[name]):
            found[name] = (False, True)
        elif isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            order = pd.Categorical(given).codes[table.index - 1].argsort()
            found[name] = pd.unique(table[name].to_numpy()[order]).tolist()
    return found
