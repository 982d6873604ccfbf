"""The filled run sheet of batches, in which each row measures the response in its column `of`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Mask
from optdesign.analysis.observations import read_observations
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.symbolic import Model
from optdesign.tables.layout import read_layout
from optdesign.tables.options import TableOptions, is_file

_BATCH, _EVENT, _OF = _OWN = ("batch", "event", "of")
_STAND_IN = 1.0
"""Takes the place of a response that a row does not measure. Every family admits it."""


class BatchSheet:
    """The `headings` of the data, and the cells of the sheet's `own` columns."""

    def __init__(
        self, model: Model, options: TableOptions, headings: list[Any], own: pd.DataFrame
    ) -> None:
        self._model, self._options, self._headings = model, options, headings
        self._own = own
        self._is_sample = own[_EVENT] != "dose"
        named = own[_OF][self._is_sample]
        if len(model.responses) == 1 and named.nunique() == 1:  # whatever it is called
            self._own = own.assign(**{_OF: model.responses[0]})
        elif len(strange := named[~named.isin(model.responses)]):
            raise InputError(
                f"Row {strange.index[0]} of the data is a sample of {strange.iloc[0]!r}, which the "
                f"model lacks. Its responses are {', '.join(model.responses)}. Mend the column "
                "'of', or leave those rows out."
            )

    @staticmethod
    def of(model: Model, data: Any, options: TableOptions) -> BatchSheet | None:
        """None unless the data have the columns of such a sheet."""
        column: Callable[[Any], Any]
        if is_file(data, options):
            layout = read_layout(data, model.factors, options, whole=False)
            headings, column, rows = list(layout.columns), layout.cells, layout.rows + 1
        elif isinstance(data, pd.DataFrame | Mapping):
            headings, column, rows = list(data), data.__getitem__, None
        else:
            return None
        if not {*_OWN} <= {*headings} - {*model.factors}:
            return None
        own = {name: np.array(column(name), dtype=object, ndmin=1).astype(str) for name in _OWN}
        if len({len(cells) for cells in own.values()}) > 1:
            raise InputError(f"The columns {', '.join(_OWN)} of the data differ in length.")
        rows = np.arange(1, len(own[_OF]) + 1) if rows is None else rows
        return BatchSheet(model, options, headings, pd.DataFrame(own, rows))

    def read(self, data: Any, responses: Sequence[str], more: Sequence[str]) -> pd.DataFrame:
        """As `read_observations`. Several responses may name one column, and get their own."""
        model, parts = self._model, []
        for place, response in enumerate(model.responses):
            if (rows := (self._is_sample & (self._own[_OF] == response)).to_numpy()).any():
                own = responses if len(model.responses) == 1 else [responses[place]]
                part = read_observations(model, data, own, more, self._options, rows)
                if len(model.responses) > 1:
                    values = part.pop(own[0])
                    part = part.assign(
                        **dict.fromkeys(model.responses, _STAND_IN) | {response: values}
                    )
                parts.append(part)
        if not parts:
            raise InputError("The data have no row whose event is a sample.")
        return pd.concat(parts).sort_index()

    def observed(self, table: pd.DataFrame) -> Mask:
        """Which response (rows, r) each row of a table that was `read` has measured."""
        return np.asarray(self._own[_OF][table.index].to_numpy()[:, None] == self._model.responses)

    def design(self, table: pd.DataFrame) -> Design:
        """The batches, each with the samples that are in the table."""
        factors, own = self._model.factors, self._own.loc[table.index]
        batches = table[list(factors)].groupby(own[_BATCH], sort=False)
        varying = [name for name in factors if batches[name].nunique().max() > 1]
        if len(varying) > 1:
            raise InputError(
                f"Within a batch only the time may change, but {' and '.join(varying)} do. Give "
                "each batch its own value in the column 'batch'."
            )
        # Where every batch has one time, it is the first factor in the sheet.
        time = [*varying, *(name for name in self._headings if name in factors), *factors][0]
        cells = [
            {name: tuple(times[own[_OF] == name]) for name in self._model.responses}
            for _, times in batches[time]
        ]
        together = all(len({tuple(sorted(t)) for t in cell.values()}) == 1 for cell in cells)
        schedules = [next(iter(cell.values())) for cell in cells] if together else cells
        firsts = batches.head(1)
        return Design({name: schedules if name == time else firsts[name] for name in factors})
