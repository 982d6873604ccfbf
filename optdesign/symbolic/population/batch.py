"""The information of a batch: one run, of which several samples are taken.

The errors of the samples are those of the model, and independent. So the information of a batch is
the sum of theirs, and its factors are their factors, one beneath the other.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index
from optdesign.intervals.formulas import Formulas
from optdesign.notes import Note, Remark
from optdesign.symbolic.compile.primitives import Below
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.kernels.groups import OfSingleRuns
from optdesign.symbolic.population.kernel import Layout, SampledKernel
from optdesign.symbolic.population.moments import Observations

# The boxes of a proof grow in number with every further time, and beyond this it seldom ends.
_MOST_PROVED_SAMPLES = 3


def stacked(seen: Observations, values: Array, owner: Index) -> Array:
    """The rows (s, n, rows, ·) of some schedules, from those (s, n × samples, r, ·) of their runs.

    `owner` (r,) is the response to which each row of a run belongs.
    """
    values = values.reshape(len(values), *seen.runs.shape[1:3], *values.shape[2:])
    observation, row = np.nonzero(seen.response[:, None] == owner)
    return np.where(seen.made[..., observation, None], values[:, :, seen.run[observation], row], 0)


class BatchKernel(OfSingleRuns, SampledKernel):
    """`single` is the kernel of one sample, which measures so many `responses`."""

    def __init__(
        self, single: Kernel, responses: int, layout: Layout, factors: tuple[str, ...]
    ) -> None:
        super().__init__(single, factors)
        self._responses, self.layout = responses, layout

    def only_rescales(self, parameter: int) -> bool:
        return self.single.only_rescales(parameter)

    def information(self, x: Array, theta: Array) -> Array:
        """Every point has equally many rows, so a schedule that does not fit gives a triangle."""
        rows = self.layout.rows(self._factors, x, theta, shorten=True)
        missing = len(self.parameters) - rows.shape[2] if self.layout.others else 0
        return np.pad(rows, [(0, 0), (0, 0), (0, missing), (0, 0)]) if missing > 0 else rows

    def _factors(self, seen: Observations, theta: Array) -> Array:
        values = self.single.information(seen.single_runs, theta)
        return stacked(seen, values, self._owner(values.shape[2]))

    def _owner(self, rows: int) -> Index:
        """The responses have one family, and so equally many rows."""
        return np.arange(rows) * self._responses // rows

    def formulas(self, gradient: bool = False) -> Formulas | None:
        return self.single.formulas(gradient=True) if gradient else self._formulas

    @cached_property
    def _formulas(self) -> Formulas | None:
        """A schedule that does not fit the slots has no point at which a formula could hold."""
        single, layout = self.single, self.layout
        if not isinstance(single, FormulaKernel) or single.formulas() is None:
            return None
        if layout.others or layout.slots > _MOST_PROVED_SAMPLES:
            return None
        covariates = single.input_symbols()
        time, times = covariates.pop(layout.time), [sp.Dummy() for _ in range(layout.slots)]
        count, owner = sp.Dummy(), self._owner(len(single.entries))
        entries = [
            entry.xreplace({time: times[slot]}) * Below(sp.Integer(slot), count)
            for slot, response in zip(layout.slot.tolist(), layout.response, strict=True)
            for row in np.flatnonzero(owner == response)
            for entry in single.entries[row]
        ]
        return Program(entries, [*times, count, *covariates], single.coefficients).formulas

    def notes(self) -> list[Note]:
        return [Remark.BATCHES(), *self.single.notes()]
