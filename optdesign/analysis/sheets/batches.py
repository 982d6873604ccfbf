"""The filled run sheet of batches, in which each row measures the response in its column `of`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from optdesign.analysis.estimating.data import Data, as_batches
from optdesign.analysis.sheets.observations import Sheet
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.symbolic import Model

_BATCH, _EVENT, _OF = _OWN = ("batch", "event", "of")


class BatchSheet:
    """`measured` tells which response (rows, r) each row is meant to hold; a dose has none."""

    def __init__(self, model: Model, sheet: Sheet) -> None:
        own = {
            name: np.array(sheet.cells(name), dtype=object, ndmin=1).astype(str) for name in _OWN
        }
        if len({len(cells) for cells in own.values()}) > 1:
            raise InputError(f"The columns {', '.join(_OWN)} of {sheet.name} differ in length.")
        table = pd.DataFrame(own, sheet.rows(len(own[_OF])))
        named = table[_OF].where(table[_EVENT] != "dose")
        if named.isna().all():
            raise InputError(f"No row of {sheet.name} has the event 'sample'.")
        if len(model.responses) == 1 and named.nunique() == 1:  # whatever it is called
            named = named.mask(named.notna(), model.responses[0])
        elif len(strange := named[named.notna() & ~named.isin(model.responses)]):
            raise InputError(
                f"Row {strange.index[0]} of {sheet.name} is a sample of {strange.iloc[0]!r}, which "
                f"the model lacks. Its responses are {', '.join(model.responses)}. Mend the column "
                "'of', or leave those rows out."
            )
        self.measured = np.column_stack([named == name for name in model.responses])
        self._model, self._headings, self._batch = model, sheet.headings, table[_BATCH]

    @staticmethod
    def of(model: Model, sheet: Sheet) -> BatchSheet | None:
        """None unless the data have the columns of such a sheet."""
        return BatchSheet(model, sheet) if {*_OWN} <= {*sheet.headings} - {*model.factors} else None

    def design(self, data: Data, rows: pd.Index) -> Design:
        """The batches, each with the samples that were read from these rows."""
        factors, batch = self._model.factors, pd.factorize(self._batch[rows])[0]
        kinds = pd.DataFrame(data.points).groupby(batch).nunique().max()
        if len(varying := [name for name in factors if kinds[name] > 1]) > 1:
            raise InputError(
                f"Within a batch only the time may change, but {' and '.join(varying)} do. Give "
                "each batch its own value in the column 'batch'."
            )
        # Where every batch has one time, it is the first factor in the sheet.
        time = [*varying, *(name for name in self._headings if name in factors), *factors][0]
        return as_batches(data, batch, time, self._model.responses)
