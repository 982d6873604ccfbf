"""A design's efficiency against the locally optimal design, across parameter values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import as_numbers, check_names
from optdesign._util.frames import as_pandas
from optdesign._util.parallel import numerics
from optdesign.combinations import Feature, refuse
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.search.approximate.local_optima import LocalOptima, local_optima
from optdesign.search.context import SearchContext
from optdesign.search.uncertain.domain import log_losses_in, losses_at
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic.aliases import meanings


class Efficiencies:
    """Local efficiencies of any number of designs, which share the local optima that they need."""

    def __init__(self, compiled: CompiledProblem) -> None:
        refuse({Feature.EFFICIENCY_ACROSS}, compiled.features)
        self._compiled = compiled
        self._optima: dict[float, LocalOptima] = {}

    def at(self, design: Design, theta: Array) -> Array:
        """The efficiency at each of `theta (s, p)`."""
        compiled = self._compiled
        x, w, runs = compiled.encode(design)
        w, budgets = compiled.amounts(x, w, design), compiled.feasible.budgets
        on_region = compiled.on_region.adding(runs or 1, budgets.allocation if budgets else None)
        optima = self._optima.setdefault(
            on_region.all_runs, local_optima(on_region, compiled.models.criterion, SearchContext())
        )
        with numerics():
            log_losses = log_losses_in(losses_at(on_region, compiled.models.criterion, theta), x, w)
            excess = log_losses - optima.bracket(theta)[1]
        return np.exp(-np.maximum(excess, 0))


def efficiency_across(compiled: CompiledProblem, design: Design, values: Any) -> pd.Series:
    """See `Problem.efficiency_across`."""
    efficiencies, values = Efficiencies(compiled), as_pandas(values)
    if not isinstance(values, pd.DataFrame | Mapping):
        raise InputError(
            "Give the parameter values as a DataFrame or a dict such as {'b': [1, 2]}."
        )
    if isinstance(values, Mapping) and any(isinstance(v, tuple) for v in values.values()):
        raise InputError("Give each parameter a list of values. For intervals use plot_efficiency.")
    parameters, headings = compiled.on_region.model.parameters, list(values.keys())
    names = [meanings(headings, parameters).get(name, name) for name in headings]
    check_names(
        [*names, *(p for p in parameters if p not in names)], parameters, "the values", "parameter"
    )
    given = as_numbers(values, "the values", headings)
    theta = np.tile(compiled.models.central, (len(given), 1))
    theta[:, [parameters.index(name) for name in names]] = given
    index = values.index if isinstance(values, pd.DataFrame) else None
    return pd.Series(efficiencies.at(design, theta), index=index, name="efficiency")
