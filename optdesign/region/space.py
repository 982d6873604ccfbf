"""A region in numbers: a point is a row of floats, and a text level is its index."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index, Mask, product
from optdesign._util.columns import Columns, check_names
from optdesign.errors import InputError, OptDesignError, nearest
from optdesign.region.constraints.boundary import Boundary, Hold, Tangent
from optdesign.region.constraints.statements import FEW_DIGITS, ROUNDING, Constraints
from optdesign.region.extents import MOST_CANDIDATES

_END_SLACK = 1e-6  # of a factor's range
_LAST_DIGITS = 1e-14  # of its high end, so that a fixed factor has some slack too


@dataclass(frozen=True, eq=False)
class Space:
    """A product of intervals and levels, or a table of points, cut by constraints.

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
    constraints: Constraints | None = None
    boundary: Boundary | None = None
    """The pieces that the constraints leave of the intervals, unless that is just the box."""
    searched: bool = False
    """Whether its points are too expensive to enumerate, even if they are finite in number."""
    alike: tuple[Index, ...] = ()
    """Sets of coordinates whose order makes no difference."""
    in_use: int | None = None
    """A coordinate that says how many of those before it are in use, as in a range of samples."""
    alternatives: Index | None = None
    """The coordinates (m, k) of the m alternatives of a choice set, if any order will do."""
    apart: Index | None = None
    """The coordinates (m, k) of alternatives that must differ; quicker than a constraint."""
    rising: tuple[Index, ...] = ()
    """Sets of coordinates that the constraints keep in order, so that they are drawn in order."""
    by_coordinates: bool = False
    """Whether an exchange changes one coordinate at a time, whatever the model."""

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

    def marked_as(self, whole: Space) -> Space:
        """Return this space with the search hints of the `whole` space of which it is a part."""
        marks = ("searched", "alike", "in_use", "alternatives", "apart", "rising", "by_coordinates")
        return replace(self, **{name: getattr(whole, name) for name in marks})

    def values_of(self, axis: int) -> Array | None:
        """The sorted values that a coordinate takes, in a table too; None for an interval."""
        return self.levels[axis] if self.table is None else np.unique(self.table[:, axis])

    @property
    def levels_or_low(self) -> tuple[Array, ...]:
        """The levels of each coordinate; one that has none is held at its low end."""
        return tuple(self.low[[axis]] if v is None else v for axis, v in enumerate(self.levels))

    @property
    def stepped(self) -> bool:
        """Whether some numeric coordinate moves in steps: in a table, or on over two levels."""
        pairs = zip(self.names, self.levels, strict=True)
        counts = [len(v) for name, v in pairs if v is not None and name not in self.labels]
        return self.table is not None or max(counts, default=0) > 2

    @property
    def enumerable(self) -> bool:
        """Whether every point can be examined."""
        return not (len(self.axes) or self.searched) and self.combinations <= MOST_CANDIDATES

    def blocks(self, rows: int = 16384) -> Iterator[Array]:
        """Yield every point of an enumerable space, a block at a time."""
        pieces: Iterator[Array]
        if self.table is not None:
            pieces = (self.table[i : i + rows] for i in range(0, len(self.table), rows))
        else:
            pieces = _product_blocks([v for v in self.levels if v is not None], rows)
        for block in pieces:
            kept = block if self.constraints is None else block[self.feasible(block)]
            if len(kept):
                yield kept

    @property
    def is_cut(self) -> bool:
        """Whether the constraints rule out any of the box and its levels."""
        on_levels = self.apart is not None or bool(self.constraints and self.constraints.on_levels)
        return self.boundary is not None or on_levels

    @property
    def has_faces(self) -> bool:
        """Whether a part of the space has no volume, so that points must be projected onto it."""
        return self.boundary is not None and self.boundary.has_faces

    def levels_allowed(self, x: Array) -> Mask:
        """Which of `x (..., k)` meet the conditions that hold no continuous factor."""
        allowed = np.ones(x.shape[:-1], dtype=bool) if self.apart is None else self.repeats(x) == 0
        if self.constraints is None:
            return allowed
        return allowed & self.constraints.hold(x, 0, self.constraints.on_levels)

    def repeats(self, x: Array) -> Array:
        """How many pairs of the parts that must stay `apart` are equal, in each point (..., k)."""
        if self.apart is None:
            return np.zeros(x.shape[:-1])
        parts = x[..., self.apart]
        same = (parts[..., None, :] == parts[..., None, :, :]).all(-1)
        return np.asarray(same.sum((-1, -2)) - len(self.apart)) / 2

    def feasible(self, x: Array, strictly: bool = False) -> Mask:
        """Which points of the box meet the constraints; if `strictly`, whatever the rounding."""
        allowed = self.levels_allowed(x)
        return allowed if self.boundary is None else allowed & self.boundary.admits(x, strictly)

    def holds(self, x: Array) -> Mask:
        """Which points (..., k), in the box or not, belong to the space. Not for a table."""
        inside = ((x >= self.low) & (x <= self.high)).all(-1)
        for axis, levels in enumerate(self.levels):
            inside &= levels is None or np.isin(x[..., axis], levels)
        return inside & self.feasible(np.clip(x, self.low, self.high))

    def project(self, x: Array, scale: Array | None = None, hold: Hold | None = None) -> Array:
        """Move points into the space along its continuous axes; see `Boundary.project`."""
        x = np.minimum(np.maximum(x, self.low), self.high)
        return x if self.boundary is None else self.boundary.project(x, scale, hold)

    def ranges(self, levels: Mapping[str, Sequence[Any]]) -> dict[str, tuple[float, float]]:
        """The ends of each factor whose `levels` are neither text nor truth values."""
        return {
            name: (low, high)
            for name, low, high in zip(self.names, self.low, self.high, strict=True)
            if name not in self.labels and not isinstance(levels.get(name, [0])[0], bool | np.bool_)
        }

    def completed(self, columns: Columns) -> Columns:
        """Add a column for each fixed factor that `columns` lacks."""
        whole = self.decode(np.tile(self.low, (len(next(iter(columns.values()))), 1)))
        fixed = [n for n, a, b in zip(self.names, self.low, self.high, strict=True) if a == b]
        return {name: whole[name] for name in fixed} | columns

    def in_order(self, x: Array) -> Array:
        """Put points (..., k) in canonical form, by sorting their interchangeable coordinates."""
        x = x.copy() if self.alike or self.in_use or self.alternatives is not None else x
        if count := self.in_use:  # the unused ones stay last, and then take their least value
            unused = np.arange(count) >= x[..., [count]]
            x[..., :count][unused] = np.inf
        for axes in self.alike:
            x[..., axes] = np.sort(x[..., axes], axis=-1)
        if count:
            x[..., :count] = np.where(unused, self.low[:count], x[..., :count])
        if self.alternatives is not None:
            parts = x[..., self.alternatives]
            order = np.lexsort(np.moveaxis(parts, -1, 0)[::-1])  # which sorts by its last key first
            x[..., self.alternatives] = np.take_along_axis(parts, order[..., None], axis=-2)
        return x

    def settled(self, x: Array) -> Array:
        """Make a search's points (n, k) meet the constraints as they were typed, to the last digit.

        Raises an error if that takes more than rounding, so that no forbidden run is ever returned.
        """
        if self.repeats(x).any():
            raise OptDesignError(
                "The search ended at a choice set that holds a profile twice, so no design is "
                "returned. This is a fault in optdesign."
            )
        if self.constraints is None:
            return x
        if self.boundary and (off := self.feasible(x) & ~self.constraints.hold(x, 0)).any():
            x, piece = x.copy(), self.boundary.nearest(x[off])[:, 0]
            part, low, high = x[off][:, self.axes], self.boundary.low, self.boundary.high
            room = np.minimum(np.abs(part), np.minimum(part - low[piece], high[piece] - part))
            x[off] = self.boundary.into(x[off], piece, np.maximum(room, 0))
        x = self.constraints.settle(x)
        if breach := self.constraints.first_breach(x, ROUNDING):
            raise OptDesignError(
                f"The search ended at {self.describe(x[breach[0]])}, which breaks the constraint "
                f"{breach[1]!r}, so no design is returned. This is a fault in optdesign. Write the "
                "constraint in another way, or list the allowed runs in a table."
            )
        return x

    def tangent(self, x: Array, scale: Array, ascent: Array) -> Tangent:
        """The directions in which `x (..., k)` can follow `ascent` and stay in the space."""
        size = len(self.axes)
        if self.boundary is None:
            part, low, high = x[..., self.axes], self.low[self.axes], self.high[self.axes]
            free = ((part > low) | (ascent > 0)) & ((part < high) | (ascent < 0))
            return Tangent(free[..., None] * np.eye(size), np.zeros(1), None)
        flat = (values.reshape(-1, values.shape[-1]) for values in (x, scale, ascent))
        projector, curvature, hold = self.boundary.tangent(*flat)
        square = (*x.shape[:-1], size, size)
        return Tangent(projector.reshape(square), curvature.reshape(square), hold)

    def encode(self, columns: Columns, what: str) -> Array:
        """Turn named columns into points."""
        check_names(columns, self.names, what, "factor")
        coded = [codes_of(columns[name], name, self.labels.get(name), what) for name in self.names]
        return np.stack(coded).T

    def decode(self, x: Array) -> Columns:
        """Turn points into named columns."""
        columns = dict(zip(self.names, x.T, strict=True))
        for name in columns.keys() & self.labels.keys():
            columns[name] = np.array(self.labels[name], dtype=object)[columns[name].astype(int)]
        return columns

    def describe(self, point: Array) -> str:
        """Write one point as ``x = 1, lot = a``."""
        pairs = ((name, column[0]) for name, column in self.decode(point[None]).items())
        return ", ".join(f"{n} = {v}" if isinstance(v, str) else f"{n} = {v:.8g}" for n, v in pairs)

    @property
    def slack(self) -> Array:
        """For each factor, how near a user's value must be to an end or a level to be on it."""
        return _END_SLACK * (self.high - self.low) + _LAST_DIGITS * np.abs(self.high)

    def fault(self, columns: Columns) -> str | None:
        """Name a user's point that lies outside, allowing for the digits that people keep."""
        x, slack = self.encode(columns, "the design"), self.slack
        meant = self.nearest_levels(x)
        out = (np.abs(meant - x) > slack).any(1)
        out |= np.maximum(self.low - slack - x, x - self.high - slack).max(1) > 0
        if self.constraints is not None:
            breach = self.constraints.first_breach(np.where(out[:, None], x, meant), FEW_DIGITS)
            if breach is not None:
                return (
                    f"{self.describe(x[breach[0]])} lies outside the region: it breaks the "
                    f"constraint {breach[1]!r}"
                )
        return f"{self.describe(x[np.argmax(out)])} lies outside the region" if out.any() else None

    def nearest_levels(self, x: Array) -> Array:
        """Put each point on the nearest levels, or on the nearest row of the table."""
        meant, span = x.copy(), np.maximum(self.high - self.low, 1e-300)
        for axis, levels in enumerate(self.levels):
            if levels is not None:
                meant[:, axis] = nearest_level(levels, x[:, axis])
        if self.table is not None:
            for row, point in enumerate(x):
                gaps = np.abs(self.table[:, 0] - point[0])
                near = self.table[gaps <= gaps.min() + _END_SLACK * span[0]]
                meant[row] = near[(np.abs(near - point) / span).max(1).argmin()]
        return meant


def nearest_level(levels: Array, values: Array) -> Array:
    """The one of the sorted `levels` that is nearest to each value."""
    return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]


def codes_of(column: Any, name: str, labels: Sequence[str] | None, what: str) -> Array:
    """A factor's column as a coordinate: its numbers, or the places of its text in `labels`."""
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
