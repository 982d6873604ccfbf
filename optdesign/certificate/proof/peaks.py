"""An upper bound on a sum of squares of a model's rows, over a whole space, by the best method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.proof.domain import MOST_ROOTS, OverSpace
from optdesign.certificate.proof.polynomial import polynomial_form
from optdesign.certificate.proof.variances import OfEach, Rows, Summed, exact, step_work
from optdesign.intervals import ranges
from optdesign.intervals.branching import Effort, Maxima, maximize
from optdesign.intervals.interval import Interval
from optdesign.intervals.matrices import inner, transposed, whole_squared_norm
from optdesign.intervals.maxima import highest
from optdesign.intervals.taylor import Enclosure, TaylorModel
from optdesign.region.space import Space

_BLOCK = 100_000  # entries of the rows of a finite space that are held at once
_MOST_FOR_ALL_CELLS = 2000  # points of a finite space; with more, each θ is taken by itself
_LISTED = 16 * MOST_ROOTS  # a finite space with more points is first tried by branch and bound
_FIRST_BOXES = 10  # for each cell of θ; wider boxes of x hardly ever settle anything


class Goal(NamedTuple):
    """How closely a logarithm is to be bounded, and with how much work; see `maximize`."""

    enough: Array | float
    tight: Array | float
    effort: Effort
    persist: bool = True

    def at(self, rows: Any) -> Goal:
        """The same for some of the functions."""
        limits = np.asarray(self.enough), np.asarray(self.tight)
        enough, tight = (limit[rows] if limit.ndim else limit for limit in limits)
        return self._replace(enough=enough, tight=tight)


def maximize_over(
    function: OverSpace, meshes: Mapping[int, Array], known: Array, goal: Goal, first: int = 0
) -> Maxima:
    """Branch and bound, from boxes that follow the meshes of a grid: about `first`, or more."""
    if function.basis is None:
        return Maxima.unbounded(known, len(function.levels))
    boxes = function.domain.first_boxes(function.roots, meshes, max(function.cheap, first))
    return maximize(function, boxes, known, *goal)


def summed_peak(
    rows: Rows,
    theta: Array,
    sides: Array,
    constant: float,
    known: float,
    meshes: Mapping[int, Array],
    goal: Goal,
) -> Maxima:
    """Bound log(Σₛ |rows(x, θₛ) sideₛ|² + constant), which is `known` to reach a value."""
    function = Summed(_at_the_ends(rows), theta, sides, constant)
    space, best, effort = function.rows.space, np.array([known]), goal.effort
    found = Maxima.unbounded(best, len(space.names))
    listing = space.combinations * function.work_per_point if space.enumerable else np.inf
    if not _is_listed(space):
        if space.enumerable:  # branch and bound gets half the work that a listing would take
            goal = goal._replace(effort=replace(effort, left=min(effort.left, listing / 2)))
        if (polynomial := polynomial_form(function, goal.effort)) is not None:
            found = maximize(polynomial, polynomial.roots, best, *goal)
        else:
            found = maximize_over(function, meshes, best, goal)
    if space.enumerable and found.upper > found.best + goal.tight and effort.allows(listing):
        return _listed(function, known, effort)
    return found


def _is_listed(space: Space) -> bool:
    return space.enumerable and (space.table is not None or space.combinations <= _LISTED)


def _at_the_ends(rows: Rows) -> Rows:
    """A sum of squares is convex in a factor in which the rows are linear, so its ends suffice."""
    space = rows.space
    if space.is_cut or space.table is not None:
        return rows
    levels = tuple(
        np.unique([space.low[axis], space.high[axis]])
        if max(rows.formulas.degrees([axis])) <= 1
        else values
        for axis, values in enumerate(space.levels)
    )
    ends = replace(space, levels=levels)
    affordable = ends.combinations <= max(MOST_ROOTS, space.combinations)
    return replace(rows, space=ends) if affordable else rows


def _listed(function: Summed, known: float, effort: Effort) -> Maxima:
    """Examine every point of a finite space."""
    rows = function.rows
    top, point = Interval(0.0), rows.space.low
    entries = len(function.theta) * len(rows.formulas.outputs)
    for block in rows.space.blocks(max(_BLOCK // entries, 64)):
        if effort.stopped():
            return Maxima.unbounded(np.array([known]), len(point))
        values = function.at_points(exact(block))
        if values.low.max() > top.low:
            point = block[values.low.argmax()]
        top = Interval(max(top.low, values.low.max()), max(top.high, values.high.max()))
    logs = ranges.log(top[None])
    upper, best = np.maximum(logs.high, known), np.maximum(logs.low, known)
    return Maxima(upper, best, point[None], logs.low - known)


def each_peak(
    rows: Rows,
    theta: Sequence[Enclosure],
    sides: TaylorModel,
    constant: Array,
    known: Array,
    meshes: Mapping[int, Array],
    goal: Goal,
) -> Maxima:
    """The same for each of some cells of θ by itself; see `OfEach`. At points, sides are exact."""
    is_long = rows.space.enumerable and rows.space.combinations > _MOST_FOR_ALL_CELLS
    if not sides.basis.variables and (len(known) == 1 or is_long):
        values = np.vstack([each.range.low for each in theta]).T
        plain = np.moveaxis(sides.centre, -1, 0)
        found = [
            summed_peak(rows, values[[i]], plain[[i]], constant[i], known[i], meshes, goal.at(i))
            for i in range(len(known))
        ]
        *columns, _ = zip(*found, strict=True)  # without the unsettled boxes
        tops, best, points, heights = map(np.concatenate, columns)
        return Maxima(tops, best, points, heights)
    rows = _at_the_ends(rows)
    if not _is_listed(rows.space):
        function = OfEach(rows, theta, sides, constant)
        return maximize_over(function, meshes, known, goal, _FIRST_BOXES * len(known))
    upper = _each_listed(rows, theta, sides, constant, goal.effort)
    return Maxima.unbounded(known, len(rows.space.names))._replace(upper=np.maximum(upper, known))


def _each_listed(
    rows: Rows, theta: Sequence[Enclosure], sides: TaylorModel, constant: Array, effort: Effort
) -> Array:
    cells, basis = len(constant), sides.basis
    upper, entries = np.zeros(cells), len(rows.formulas.outputs) * basis.counts[-1] ** 2
    steps = rows.formulas.total_cost + sides.radius[..., 0].size
    for block in rows.space.blocks(max(_BLOCK // (cells * entries), 1)):
        if basis.variables and not effort.allows(step_work(basis) * steps * len(block) * cells):
            return np.full(cells, np.inf)
        cell, x = np.repeat(np.arange(cells), len(block)), np.tile(block, (cells, 1))
        values = rows(exact(x), [each[:, cell] for each in theta], basis)
        total = whole_squared_norm(inner(transposed(values), sides[:, :, cell]))
        upper = np.maximum(upper, highest(total)[0].reshape(cells, -1).max(1))
    return ranges.log(Interval(0.0, upper) + constant).high
