"""A region in numbers: a point is a row of floats, and a text level is its index."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optdesign.arrays import Array, Index, Mask
from optdesign.columns import Columns, as_columns, check_names
from optdesign.errors import InputError, nearest
from optdesign.region.boundary import Boundary, Tangent
from optdesign.region.declare import MOST_CANDIDATES, Categories, Levels, Region
from optdesign.symbolic import compile_constraints

MOST_COMBINATIONS = 10**10


@dataclass(frozen=True, eq=False)
class Space:
    """A product of intervals and levels, or a table of points, cut by a boundary.

    It serves for the design region, a prediction region and the set of parameter values.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    levels: tuple[Array | None, ...]
    """For each coordinate its sorted levels, or None where it is an interval or in a table."""
    table: Array | None = None
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The text behind the codes of each categorical factor."""
    boundary: Boundary | None = None

    @staticmethod
    def of_table(names: Sequence[str], table: Array, **rest: Any) -> Space:
        """Make the space whose points are the rows of `table`."""
        return Space(tuple(names), table.min(0), table.max(0), (None,) * len(names), table, **rest)

    @cached_property
    def axes(self) -> Index:
        """The continuous coordinates."""
        free = [levels is None and self.table is None for levels in self.levels]
        return np.flatnonzero(free)

    @cached_property
    def combinations(self) -> int:
        """The number of combinations of the discrete coordinates, before any constraint."""
        if self.table is not None:
            return len(self.table)
        return math.prod(len(levels) for levels in self.levels if levels is not None)

    @property
    def enumerable(self) -> bool:
        """Whether every point can be examined."""
        return not len(self.axes) and self.combinations <= MOST_CANDIDATES

    def blocks(self, rows: int = 16384) -> Iterator[Array]:
        """Yield every point of an enumerable space, a block at a time."""
        pieces: Iterator[Array]
        if self.table is not None:
            pieces = (self.table[i : i + rows] for i in range(0, len(self.table), rows))
        else:
            pieces = _product_blocks([v for v in self.levels if v is not None], rows)
        for block in pieces:
            kept = block if self.boundary is None else block[self.feasible(block)]
            if len(kept):
                yield kept

    def feasible(self, x: Array) -> Mask:
        """Which points of the box meet the constraints, up to rounding."""
        if self.boundary is None:
            return np.ones(x.shape[:-1], dtype=bool)
        return self.boundary.admits(x)

    def project(self, x: Array, scale: Array | None = None, hold: Mask | None = None) -> Array:
        """Move points into the space along its continuous axes; see `Boundary.project`."""
        x = np.minimum(np.maximum(x, self.low), self.high)
        if self.boundary is None or not len(self.axes):
            return x
        return self.boundary.project(x, scale, hold)

    def tangent(self, x: Array, scale: Array, ascent: Array) -> Tangent:
        """The directions in which `x (..., k)` can follow `ascent` and stay in the space."""
        size = len(self.axes)
        if self.boundary is None or not size:
            part, low, high = x[..., self.axes], self.low[self.axes], self.high[self.axes]
            free = ((part > low) | (ascent > 0)) & ((part < high) | (ascent < 0))
            return Tangent(free[..., None] * np.eye(size), np.zeros(1), None)
        flat = (values.reshape(-1, values.shape[-1]) for values in (x, scale, ascent))
        projector, curvature, hold = self.boundary.tangent(*flat)
        square = (*x.shape[:-1], size, size)
        assert hold is not None
        return Tangent(
            projector.reshape(square), curvature.reshape(square), hold.reshape(*x.shape[:-1], -1)
        )

    def encode(self, columns: Columns, what: str) -> Array:
        """Turn named columns into points."""
        check_names(columns, self.names, what, "factor")
        coded = [_codes(columns[name], name, self.labels.get(name), what) for name in self.names]
        return np.stack(coded).T

    def decode(self, x: Array) -> Columns:
        """Turn points into named columns."""
        return {
            name: np.array(self.labels[name], dtype=object)[column.astype(int)]
            if name in self.labels
            else column
            for name, column in zip(self.names, x.T, strict=True)
        }

    def describe(self, point: Array) -> str:
        """Write one point as ``x = 1, lot = a``."""
        pairs = ((name, column[0]) for name, column in self.decode(point[None]).items())
        return ", ".join(f"{n} = {v}" if isinstance(v, str) else f"{n} = {v:.8g}" for n, v in pairs)

    def outside(self, x: Array) -> Mask:
        """Which of a user's points lie outside, allowing for the digits that people keep."""
        slack = 1e-6 * (self.high - self.low) + 1e-14 * np.abs(self.high)
        out = np.maximum(self.low - slack - x, x - self.high - slack).max(1) > 0
        for axis, levels in enumerate(self.levels):
            if levels is not None:
                out |= np.array([np.abs(levels - v).min() > slack[axis] for v in x[:, axis]])
        if self.table is not None:
            for row, point in enumerate(x):
                near = self.table[np.abs(self.table[:, 0] - point[0]) <= slack[0]]
                out[row] |= not (np.abs(near - point) <= slack).all(1).any()
        if self.boundary is not None:
            out |= ~self.boundary.admits(x, slack=2e-3 if len(self.axes) else 1e-6)
        return out


def known_levels(region: Region, names: Sequence[str]) -> dict[str, tuple[Any, ...]]:
    """Return the levels of each text factor, and of each numeric one that has few."""
    found: dict[str, tuple[Any, ...]] = {}
    if isinstance(region.factors, pd.DataFrame):
        for name in names:
            column = region.factors.get(name)
            if isinstance(column, pd.Series) and (
                not pd.api.types.is_numeric_dtype(column) or column[:5000].nunique() <= 200
            ):
                distinct = column.drop_duplicates()
                if isinstance(column.dtype, pd.CategoricalDtype):
                    distinct = distinct.sort_values()
                values = as_columns({name: distinct}, "the candidates")[name].tolist()
                ordered = isinstance(column.dtype, pd.CategoricalDtype)
                found[name] = tuple(values if ordered else sorted(values))
    else:
        found = {n: v.values for n, v in region.factors.items() if isinstance(v, Levels)}
    return {n: v for n, v in found.items() if isinstance(v[0], str) or len(v) <= 200}


def categorical_columns(region: Region) -> list[str]:
    """Return the factors that were given as a pandas Categorical, which orders their levels."""
    if not isinstance(region.factors, pd.DataFrame):
        return [name for name, extent in region.factors.items() if isinstance(extent, Categories)]
    kinds = region.factors.dtypes.items()
    return [str(name) for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)]


def build_space(
    region: Region, names: Sequence[str], levels: Mapping[str, tuple[Any, ...]], what: str
) -> Space:
    """Put a region into numbers, with coordinates in the order of `names`."""
    labels = {name: values for name, values in levels.items() if isinstance(values[0], str)}
    if isinstance(region.factors, pd.DataFrame):
        as_columns(region.factors.head(1), "the candidates", names)
        table = np.empty((len(names), len(region.factors))).T
        for axis, name in enumerate(names):
            column = as_columns(region.factors, "the candidates", [name])[name]
            table[:, axis] = _codes(column, name, labels.get(name), what)
        space = Space.of_table(names, table, labels=labels)
    else:
        check_names(region.factors, names, what, "factor")
        space = _product_space(region.factors, names, labels, what)
    if not region.constraints:
        return space
    constraints = compile_constraints(region.constraints, names, levels)
    boundary = Boundary(constraints, space.low, space.high, space.axes)
    return Space(space.names, space.low, space.high, space.levels, space.table, labels, boundary)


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
            column = np.array(extent.values, object if isinstance(extent.values[0], str) else float)
            codes = np.sort(_codes(column, name, labels.get(name), what))
            levels.append(codes)
            ends.append((codes[0], codes[-1]))
        elif name in labels:
            raise InputError(f"Factor {name!r} has text levels, so it cannot be an interval.")
        else:
            levels.append(None)
            ends.append(extent)
    low, high = np.array(ends, dtype=float).T
    space = Space(tuple(names), low, high, tuple(levels), labels=labels)
    if space.combinations > MOST_COMBINATIONS:
        raise InputError(
            f"The levels of {what} make {space.combinations:.3g} candidates, beyond the limit of "
            f"{MOST_COMBINATIONS:.0e}. Give the finely divided factors as intervals (low, high)."
        )
    return space


def _codes(column: Any, name: str, labels: Sequence[str] | None, what: str) -> Array:
    if labels is None:
        if column.dtype == object:
            raise InputError(f"Factor {name!r} is a number, but {what} gives it {column[0]!r}.")
        return np.asarray(column, dtype=float)
    codes = pd.Index(labels, dtype=object).get_indexer(column)
    if (codes < 0).any():
        level = column.tolist()[np.argmin(codes)]
        raise InputError(
            f"{level!r} in {what} is not a level of {name!r}.{nearest(level, labels)} "
            f"Its levels are {', '.join(map(repr, labels[:20]))}."
        )
    return codes.astype(float)


def product(levels: Sequence[Array]) -> Array:
    """Return every combination of the levels as rows, the last coordinate running fastest."""
    shape = [len(values) for values in levels]
    grid = np.empty((len(levels), *shape))
    for axis, values in enumerate(levels):
        grid[axis] = values.reshape([-1] + [1] * (len(levels) - 1 - axis))
    return grid.reshape(len(levels), -1).T


def _product_blocks(levels: list[Array], rows: int) -> Iterator[Array]:
    rest = math.prod(len(values) for values in levels[1:])
    if rest <= rows:
        step = rows // rest
        for start in range(0, len(levels[0]), step):
            yield product([levels[0][start : start + step], *levels[1:]])
        return
    for value in levels[0]:
        for block in _product_blocks(levels[1:], rows):
            yield np.vstack([np.full(len(block), value), block.T]).T
