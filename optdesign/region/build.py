"""From a user's region to a space in numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import as_columns, check_names, holds_truths
from optdesign._util.memory import require_memory
from optdesign.errors import InputError
from optdesign.region.constraints.boundary import Boundary
from optdesign.region.constraints.cutting import cut
from optdesign.region.constraints.statements import Constraints
from optdesign.region.declare import Region
from optdesign.region.extents import Categories, Levels
from optdesign.region.space import Space, codes_of

MOST_COMBINATIONS = 10**300
_FEW_LEVELS = 200  # a numeric factor with more is not treated as having levels
_SPARE_COLUMNS = 3  # copies of one column of a table, while it is checked and coded


def known_levels(region: Region, names: Sequence[str]) -> dict[str, tuple[Any, ...]]:
    """Return the levels of each text factor, and of each numeric one that has few."""
    found: dict[str, tuple[Any, ...]] = {}
    if isinstance(region.factors, pd.DataFrame):
        for name in names:
            column = region.factors.get(name)
            if isinstance(column, pd.Series) and (
                not pd.api.types.is_numeric_dtype(column) or column[:5000].nunique() <= _FEW_LEVELS
            ):
                distinct = column.drop_duplicates()
                if ordered := isinstance(column.dtype, pd.CategoricalDtype):
                    distinct = distinct.sort_values()
                if column.isna().any():  # so that the error has the row
                    as_columns(region.factors, "the candidates", [name])
                values = as_columns({name: distinct}, "the candidates")[name].tolist()
                values = list(map(bool, values)) if holds_truths(distinct) else values
                found[name] = tuple(values if ordered else sorted(values))
    else:
        found = {n: v.values for n, v in region.factors.items() if isinstance(v, Levels)}
    return {n: v for n, v in found.items() if isinstance(v[0], str) or len(v) <= _FEW_LEVELS}


def categorical_columns(region: Region) -> list[str]:
    """Return the factors that were given as a pandas Categorical, which orders their levels."""
    if not isinstance(region.factors, pd.DataFrame):
        return [name for name, extent in region.factors.items() if isinstance(extent, Categories)]
    kinds = region.factors.dtypes.items()
    return [str(name) for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)]


def build_space(
    region: Region,
    names: Sequence[str],
    levels: Mapping[str, tuple[Any, ...]],
    what: str,
    spelt: Mapping[str, tuple[Any, ...]] | None = None,
) -> Space:
    """Put a region into numbers, with coordinates in the order of `names`.

    `what` names it in errors. Its constraints may name the levels in `spelt`, or else `levels`.
    """
    labels = {name: values for name, values in levels.items() if isinstance(values[0], str)}
    if isinstance(region.factors, pd.DataFrame):
        as_columns(region.factors.head(1), "the candidates", names)
        rows = len(region.factors)
        size = 8 * rows * (len(names) + _SPARE_COLUMNS)
        require_memory(size, f"A table of {rows:,} candidates", "Thin it, or give intervals.")
        table = np.empty((len(names), len(region.factors))).T
        for axis, name in enumerate(names):
            column = as_columns(region.factors, "the candidates", [name])[name]
            table[:, axis] = codes_of(column, name, labels.get(name), what)
        space = Space.of_table(names, table, labels=labels)
    else:
        check_names(region.factors, names, what, "factor")
        space = _product_space(region.factors, names, labels, what)
    return _cut(space, region.constraints, spelt or levels) if region.constraints else space


def _cut(space: Space, texts: Sequence[str], spelt: Mapping[str, tuple[Any, ...]]) -> Space:
    """Apply constraints. The box shrinks around what they leave, as if it had been typed so."""
    axes, names = space.axes, space.names
    intervals = {names[axis]: (space.low[axis], space.high[axis]) for axis in axes}
    constraints = Constraints(texts, names, intervals, space.labels, spelt)
    space = replace(space, constraints=constraints)
    if len(constraints.on_levels) == len(constraints.conditions):
        return space
    pieces = cut(constraints, space.low, space.high, space.levels)
    lower, upper = pieces.lower[:, : len(axes)], pieces.upper[:, : len(axes)]
    low, high, levels = space.low.copy(), space.high.copy(), list(space.levels)
    if (discrete := (lower == upper).all(0)).any():  # as under x %in% c(0, 5, 10)
        for axis, values in zip(axes[discrete], lower.T[discrete], strict=True):
            levels[axis], low[axis], high[axis] = np.unique(values), values.min(), values.max()
        return _cut(replace(space, low=low, high=high, levels=tuple(levels)), texts, spelt)
    low[axes], high[axes] = lower.min(0), upper.max(0)
    is_box = len(lower) == 1 and not pieces.forms and pieces.allowed.all()
    boundary = None if is_box else Boundary(pieces, names, axes, low, high)
    return replace(space, low=low, high=high, boundary=boundary)


def without_unused_levels(region: Region, space: Space) -> Region | None:
    """The region without the levels that its constraints never allow; None if there are none."""
    if not space.is_cut or (used := _levels_in_use(space)) is None:
        return None
    if isinstance(region.factors, pd.DataFrame):
        assert space.table is not None
        kept = space.feasible(space.table)
        return Region(region.factors[kept], region.constraints) if not kept.all() else None
    factors = dict(region.factors)
    for name, extent in region.factors.items():
        if isinstance(extent, Levels):
            codes = _level_codes(extent, name, space.labels.get(name), "the region")
            factors[name] = type(extent)(compress(extent.values, np.isin(codes, used[name])))
    return Region(factors, region.constraints) if factors != dict(region.factors) else None


def _levels_in_use(space: Space) -> dict[str, Array] | None:
    """The levels that some allowed point has; None if there is no such point, or too many."""
    settings = space if space.table is not None else replace(space, levels=space.levels_or_low)
    if not settings.enumerable:
        return None
    used = [np.empty(0)] * len(space.names)
    for block in replace(settings, boundary=None).blocks():
        if space.boundary is not None:
            block = block[space.boundary.pieces.allowed_at(block).any(1)]
        used = [np.union1d(seen, column) for seen, column in zip(used, block.T, strict=True)]
    return dict(zip(space.names, used, strict=True)) if len(used[0]) else None


def _level_codes(levels: Levels, name: str, labels: Sequence[str] | None, what: str) -> Array:
    values = np.array(levels.values, object if isinstance(levels.values[0], str) else float)
    return codes_of(values, name, labels, what)


def _product_space(
    factors: Mapping[str, Any],
    names: Sequence[str],
    labels: Mapping[str, tuple[str, ...]],
    what: str,
) -> Space:
    levels: list[Array | None] = []
    ends = []
    for name in names:
        extent = factors[name]
        if isinstance(extent, Levels):
            codes = np.sort(_level_codes(extent, name, labels.get(name), what))
            levels.append(codes)
            ends.append((codes[0], codes[-1]))
        elif not isinstance(extent, tuple):
            raise InputError(
                f"In {what}, {name!r} has od.Samples. They are only for the design region. Give "
                "an interval or a list of times."
            )
        elif name in labels:
            raise InputError(f"Factor {name!r} has text levels, so it cannot be an interval.")
        else:
            levels.append(None)
            ends.append(extent)
    low, high = np.array(ends, dtype=float).T
    space = Space(tuple(names), low, high, tuple(levels), labels=labels)
    if space.combinations > MOST_COMBINATIONS:
        raise InputError(
            f"The levels of {what} make more than {MOST_COMBINATIONS:.0e} candidates, which is the "
            "limit. Give the finely divided factors as intervals (low, high)."
        )
    return space
