"""Given units, whose covariates are factors that the search may not change."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from optdesign._util.arrays import Array
from optdesign._util.columns import Columns, as_columns, respelt
from optdesign.errors import InputError
from optdesign.region import Levels, Region
from optdesign.region.extents import Categories
from optdesign.region.space import Space, codes_of
from optdesign.structure.base import GIVEN, Structure
from optdesign.structure.kinds import Units, require_size

_SAME = 1e-6  # relative to a covariate, or to its least size


def covariates_of(kind: Units, region: Region, factors: Sequence[str]) -> pd.DataFrame:
    """The columns of the units that the model reads."""
    table = kind.table.rename(columns=respelt(map(str, kind.table), factors))
    names = [name for name in factors if name in table]
    if both := [name for name in names if name in region.factors]:
        raise InputError(
            f"{both[0]!r} is given in the units and in the region. Take it out of one."
        )
    if not names:
        raise InputError(
            f"No column of the units is a factor of the model, which has {', '.join(factors)}. "
            "Add the covariates to it."
        )
    for row, column in np.argwhere(table[names].isna())[:1]:
        raise InputError(
            f"Column {table[names].columns[column]!r} of the units has no value in row {row + 1}. "
            "Fill it in, or leave that unit out."
        )
    as_columns(table, "the units", names)
    return table[names]


def with_covariates(region: Region, covariates: pd.DataFrame) -> Region:
    """The region in which each covariate has the values that occur."""
    if isinstance(region.factors, pd.DataFrame):
        pairs = region.factors.merge(covariates.drop_duplicates(), how="cross")
        return Region(pairs, region.constraints)
    extents = {
        name: Categories(column.sort_values())
        if isinstance(column.dtype, pd.CategoricalDtype)
        else Levels(sorted(column.tolist()))
        for name, column in covariates.items()
    }
    return Region({**region.factors, **extents}, region.constraints)


class GivenUnits(Structure):
    """Where two units have the same covariates, a column `unit` numbers them all."""

    shares_errors = False
    given: Array

    def __init__(self, space: Space, covariates: pd.DataFrame) -> None:
        super().__init__(space)
        self.kind = Units(covariates)
        self.n, self.roles[np.isin(space.names, list(covariates))] = len(covariates), GIVEN
        self.given = np.tile(space.low, (self.n, 1))
        for name, column in as_columns(covariates, "the units").items():
            codes = codes_of(column, name, space.labels.get(name), "the units")
            self.given[:, space.names.index(name)] = codes
        require_size(self.n, distinct := int((~covariates.duplicated()).sum()))
        if distinct < self.n and "unit" not in space.names:
            self.headings = ("unit",)

    def ordered(self, x: Array, columns: Columns) -> Array:
        if len(x) != self.n:
            raise InputError(
                f"The design has {len(x)} runs for {self.n} units. Give it one for each."
            )
        sizes = np.abs(np.where(self.given == 0, np.nan, self.given))
        span = np.nan_to_num(np.fmin.reduce(sizes), nan=1)
        ours, theirs = (np.arcsinh(each / span)[:, self.held] for each in (self.given, x))
        # Each run goes to the nearest units, and equal units keep the user's order.
        tree = KDTree(np.unique(ours, axis=0))
        (_, wanted), (gaps, found) = (tree.query(each, p=np.inf) for each in (ours, theirs))
        spare = pd.Series(found).groupby(found).cumcount() >= np.bincount(wanted)[found]
        for run in np.flatnonzero((gaps > _SAME) | spare)[:1]:
            raise InputError(
                f"The run at {self.space.describe(x[run])} breaks the structure: no unit with its "
                "covariates is left for it. Give the design one run for each unit."
            )
        return x[np.argsort(found, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]]

    def labelled(self, x: Array) -> tuple[Array, Columns]:
        return x, dict.fromkeys(self.headings, np.arange(1, len(x) + 1))
