"""Points that cover a space: a grid on each piece where that is affordable, else a scatter."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, product
from optdesign.errors import InputError
from optdesign.region.constraints.cutting import EMPTY
from optdesign.region.mesh import part_of

if TYPE_CHECKING:
    from optdesign.region.grid import Grid

WHOLE = 20_000
"""A finite space up to this size is listed whole."""

FEW_SETTINGS = 64
"""With up to so many combinations of levels, a single interval has its whole mesh at each."""
_FEWEST_NODES = 5  # on an axis of a grid
_MOST_BUDGETS = 4  # the grids of all the pieces together hold at most so many times the budget
_POINTS_A_PIECE = 8  # at the least, in a scatter
_CROWD = 300  # with more nodes than this inside a piece, those from outside are thinned more
_TRIES = (2000, 50_000)  # further draws, where few points meet the constraints


class GridPoints(NamedTuple):
    """Points (n, k) of a space."""

    points: Array
    neighbours: Index | None = None
    """On a grid, the points (axes, 2, n) before and after each along each axis; −1 for none."""


def grid_points(grid: Grid) -> GridPoints:
    """Cover the space, or raise an error if no point of it is found."""
    space, boundary = grid.space, grid.space.boundary
    found = GridPoints(np.empty((0, len(space.names))))
    # Conditions on samples from a list may leave too little of a coarse grid to span the model.
    thinned = space.alike and space.is_cut and boundary is None
    if grid.complete:
        found = GridPoints(np.vstack([found.points, *space.blocks()]))
    elif space.table is None and not thinned:
        found = _grids(grid) or found
    if not len(found.points) and not grid.complete:
        count = max(grid.budget, _POINTS_A_PIECE * len(boundary or ()))
        points = scatter(grid, np.random.default_rng(0), count)
        if space.table is not None:
            extremes = space.table[np.r_[space.table.argmin(0), space.table.argmax(0)]]
            points = np.vstack([points, extremes[space.feasible(extremes)]])
        if not len(points) and space.enumerable:
            points = next(space.blocks(), points)
        found = GridPoints(points)
    if not len(found.points):
        raise InputError(EMPTY)
    return found


def scatter(grid: Grid, rng: np.random.Generator, count: int) -> Array:
    """Draw up to `count` points of the space, from its inside, faces, edges and corners."""
    space = grid.space
    found = np.empty((0, len(space.names)))
    for tries in (count, *_TRIES):
        if space.table is not None:
            x = space.table[rng.integers(len(space.table), size=tries)]
        else:
            u = rng.random((tries, len(space.names)))
            if tries == _TRIES[-1]:  # "at most two of twenty" needs most factors at one end
                u **= np.exp(rng.uniform(-4, 4, (tries, 1)))
            pinned = rng.random(u.shape) < np.linspace(-0.3, 1.2, tries)[:, None]
            u = rng.permutation(np.where(pinned, u.round(), u))
            for axes in space.rising:
                u[:, axes] = np.sort(u[:, axes], axis=1)
            x = grid.place(u) if space.boundary is None else _in_pieces(grid, u, rng)
        found = np.vstack([found, x[space.feasible(x)]])
        if 4 * len(found) >= count:
            break
    return found[:count]


def _in_pieces(grid: Grid, u: Array, rng: np.random.Generator) -> Array:
    """Deal points of the unit cube out to the pieces, each at levels that its piece allows."""
    space, boundary = grid.space, grid.space.boundary
    assert boundary is not None
    piece = np.resize(rng.permutation(len(boundary)), len(u))
    low, high = (_in_units(grid, ends)[piece] for ends in (boundary.low, boundary.high))
    u[:, space.axes] = low + u[:, space.axes] * (high - low)
    x, settings = grid.place(u), boundary.pieces.settings
    choices, allowed = settings.points(space.low)[:, settings.axes], boundary.pieces.allowed
    for each in np.unique(piece) if len(settings.axes) else ():
        rows = np.flatnonzero(piece == each)
        x[rows[:, None], settings.axes] = rng.choice(choices[allowed[:, each]], len(rows))
    x = x[kept := space.levels_allowed(x)]
    return boundary.into(x, piece[kept])


def _in_units(grid: Grid, values: Array) -> Array:
    """The unit coordinates of values (n, axes) of the continuous factors."""
    x = np.tile(grid.space.low, (len(values), 1))
    x[:, grid.space.axes] = values
    return grid.unit(x)[:, grid.space.axes]


def _grids(grid: Grid) -> GridPoints | None:
    """A grid on the box of each piece, pulled into the piece; None if any would be too sparse."""
    space, boundary = grid.space, grid.space.boundary
    boxes = [(space.low[space.axes], space.high[space.axes])]
    if boundary is not None:
        boxes = list(zip(boundary.low, boundary.high, strict=True))
    budget = grid.budget * min(1, _MOST_BUDGETS / len(boxes))
    grids = [lines for box in boxes if (lines := _axis_nodes(grid, *box, budget))]
    if len(grids) < len(boxes):
        return None
    points, neighbours, count = [], [], 0
    for piece, lines in enumerate(grids):
        shape, nodes = tuple(map(len, lines)), product(lines)
        cells: Index = np.arange(len(nodes))
        if space.is_cut:
            nodes, cells = _pulled_in(grid, nodes, shape, piece)
        rows = np.full(math.prod(shape), -1)
        rows[cells] = count + np.arange(len(cells))
        points.append(nodes)
        neighbours.append(_neighbours(rows.reshape(shape), space.axes)[..., cells])
        count += len(cells)
    return GridPoints(np.vstack(points) if len(points) > 1 else points[0], np.dstack(neighbours))


def _axis_nodes(grid: Grid, low: Array, high: Array, budget: float) -> list[Array] | None:
    """The nodes of a grid along each coordinate, within a box of the continuous ones."""
    space = grid.space
    lines = [np.empty(0) if levels is None else levels for levels in space.levels]
    for (axis, mesh), first, last in zip(grid.meshes.items(), low, high, strict=True):
        lines[axis] = mesh if (first, last) == (mesh[0], mesh[-1]) else part_of(mesh, first, last)
    fine = [axis for axis in grid.meshes if len(lines[axis]) > 1]
    if not grid.meshes:
        fine = [axis for axis, line in enumerate(lines) if len(line) > _FEWEST_NODES]
    coarse = math.prod(len(line) for axis, line in enumerate(lines) if axis not in fine)
    if len(grid.meshes) == 1 and space.combinations <= FEW_SETTINGS and budget == grid.budget:
        return lines
    if not (fine or grid.meshes) or coarse * _FEWEST_NODES ** len(fine) > budget:
        return None
    side = int((budget / coarse) ** (1 / max(len(fine), 1)) + 1e-9)
    side -= 1 - side % 2  # an odd number includes the centre
    for axis in fine:
        picks = np.linspace(0, len(lines[axis]) - 1, side).round().astype(int)
        lines[axis] = lines[axis][np.unique(picks)]
    return lines


def _neighbours(rows: Index, axes: Index) -> Index:
    found = np.full((len(axes), 2, *rows.shape), -1)
    for (before, after), axis in zip(found, axes, strict=True):
        np.moveaxis(before, axis, 0)[1:] = np.moveaxis(rows, axis, 0)[:-1]
        np.moveaxis(after, axis, 0)[:-1] = np.moveaxis(rows, axis, 0)[1:]
    return found.reshape(len(axes), 2, rows.size)


def _pulled_in(grid: Grid, nodes: Array, shape: tuple[int, ...], piece: int) -> tuple[Array, Index]:
    """Project a grid into its piece; return the points and the cells that they came from.

    A node from far outside is kept only if it lands apart from all others. A crowd of them on
    one spot of the boundary would pass for many summits, and leave no climbs for the rest.
    """
    space, boundary = grid.space, grid.space.boundary
    cells = np.flatnonzero(space.levels_allowed(nodes))
    if boundary is None:
        return nodes[cells], cells
    cells = cells[boundary.pieces.allowed[boundary.pieces.settings.numbers(nodes[cells]), piece]]
    if not boundary.pieces.forms:
        return nodes[cells], cells
    points = boundary.into(nodes[cells], np.full(len(cells), piece))
    inside = boundary.admits(points)
    points, cells = points[inside], cells[inside]
    extent = np.ptp(grid.unit(nodes[[0, -1]]), axis=0)
    per_unit = (np.array(shape) - 1) / np.where(extent > 0, extent, 1)
    landed = grid.unit(points) * per_unit
    travel = np.abs(landed - grid.unit(nodes[cells]) * per_unit).max(1, initial=0)
    order = np.argsort(travel, kind="stable")
    spots = np.round(landed[order] * (1 if (travel <= 1).sum() > _CROWD else 8))
    apart = order[np.unique(spots, axis=0, return_index=True)[1]]
    kept = np.union1d(apart, np.flatnonzero(travel <= 1))
    return points[kept], cells[kept]
