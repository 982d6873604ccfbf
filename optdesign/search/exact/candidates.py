"""The points among which runs are exchanged."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from optdesign._util.arrays import Array, product
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.priced import PricedDual
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.peaks import spread_out
from optdesign.region.vertices import extreme_vertices
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules
from optdesign.search.solver import Solver

_WHOLE_UNDER_RULES = 600  # points; rules are then certain to conflict if no rounding keeps them
_IN_A_CELL = 10  # points at the least, so that its runs have somewhere to go
_TIGHT = 2  # runs for each parameter; a budget that buys fewer may not pay for the optimum's points
_MOST_LATTICE = 3000
_FEWEST_CENTRES, _MOST_OFFSETS = 50, 400_000  # of a lattice, and the points around all of them
_MOST_TIED, _MOST_CORNERS = 750, 400  # more of either would slow every sweep
_TIED = 0.9999  # a sensitivity this near its peak would do for the approximate optimum
_LEAST_ODDS = 0.02  # so that no point is out of the question
_ROUNDING = 1e-11  # by which a lattice point may leave the region, relative to its size


def promising(solver: Solver, admissible: Admissible) -> Array:
    """A small region whole; else the optimum's points, and others that its sensitivity favours."""
    on_region, rules, rng = solver.on_region, admissible.rules, solver.context.rng
    grid, size = on_region.grid, on_region.anchors.shape[1]
    count = min(60 + 10 * size, 500) if len(on_region.space.names) > 1 else 60 + 5 * size
    needed = int(np.ceil(admissible.runs / rules.cap)) if not admissible.layout.gap else 0
    whole = max(3 * count, 3 * needed, _WHOLE_UNDER_RULES if admissible.allocation else 0)
    if grid.complete and len(grid.points) <= whole:
        return grid.points
    if (optimum := solver.found) is None:  # a layout needs none, and may have had no time for it
        return np.vstack([on_region.start, rng.permutation(grid.points)[:count]])
    if admissible.allocation is not None:
        return _in_every_cell(on_region, optimum, admissible.allocation, count, rng)
    points = grid.points
    if needed and on_region.space.enumerable and not grid.complete:
        blocks = on_region.space.blocks(1 << 18)
        points = np.vstack([_highest(optimum, block, 4 * needed) for block in blocks])
        points = np.vstack([points, grid.points])
    heavy = optimum.x[np.argsort(-optimum.w, kind="stable")[:count]]
    parts = [optimum.x, _corners(on_region, optimum), on_region.start]
    parts.append(_beside(on_region, heavy)[:count])
    if not len(on_region.space.axes):
        rows = 0 if on_region.space.table is None else 2 * count  # a table has no levels to step on
        parts.append(_highest(optimum, points, max(3 * needed, rows)))
    if rules.spaced and needed:
        parts.append(_lattice(on_region, optimum, rules, needed, points))
    odds = np.minimum(optimum.dual(points) / optimum.dual.height, 1) ** 2 + _LEAST_ODDS
    if len(on_region.space.names) > 2:  # points that would all do for the approximate optimum
        parts.append(points[optimum.dual(points) > _TIED * optimum.dual.height][:_MOST_TIED])
    # Of a sample drawn with these odds, each pick is the point furthest from those before it.
    chosen = np.argsort(np.log(rng.random(len(points))) / -odds)[: 8 * count]
    points, odds = points[chosen], odds[chosen]
    u = np.ascontiguousarray(grid.unit(points).T)
    distance = cdist(grid.unit(heavy), u.T, "sqeuclidean").min(0)
    for _ in range(min(count, len(points))):
        pick = np.argmax(distance * odds)
        parts.append(points[pick : pick + 1])
        distance = np.minimum(distance, np.square(u - u[:, pick, None]).sum(0))
    return np.vstack(parts)


def is_tight(on_region: ModelOnRegion, amounts: Array) -> bool:
    """Whether the runs that a budget buys are few beside the parameters."""
    return bool(amounts.sum() < _TIGHT * on_region.anchors.shape[1])


def _in_every_cell(
    on_region: ModelOnRegion,
    optimum: Solution,
    allocation: Allocation,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """The same under an allocation, whose rules may call for runs anywhere."""
    grid, dual = on_region.grid, optimum.dual
    assert isinstance(dual, PricedDual)
    parts = [optimum.x, on_region.start, allocation.examples[0]]
    if allocation.caps is not None:
        listed = allocation.caps.points[dual.cells.shortlist]
        return np.vstack([*parts, _highest(optimum, listed, len(optimum.w) + count)])
    radius = 0.5 * count ** (-1 / len(grid.space.names))
    for each in (grids := dual.cells.grids or [grid]):
        values = dual(each.points) * rng.uniform(0.5, 1, len(each.points))
        rows = spread_out(each, each.points, values, max(count // len(grids), _IN_A_CELL), radius)
        parts.append(each.space.settled(each.points[rows]))
    for each in [grid, *dual.cells.grids] if allocation.budgets else ():
        cells, costs = allocation.cells_of(each.points), allocation.costs(each.points)
        parts += [each.points[cells == c][costs[cells == c].argmin(0)] for c in np.unique(cells)]
    if allocation.budgets and is_tight(on_region, optimum.w):
        # The only designs that estimate the model may then crowd near the cheapest point.
        order = np.argsort(allocation.costs(grid.points).max(1), kind="stable")
        parts.append(grid.points[order[np.geomspace(1, len(order), count).astype(int) - 1]])
    return on_region.space.settled(np.vstack(parts))


def _beside(on_region: ModelOnRegion, x: Array) -> Array:
    """Points a twentieth of an axis from the support, where whole runs often do a little better."""
    space, grid = on_region.space, on_region.grid
    u = grid.unit(x)
    rows, axes = np.nonzero((u > 0) & (u < 1))
    moved = np.tile(x[rows], (2, 1, 1))
    for axis in np.unique(axes).tolist():
        ruler = grid.meshes.get(axis, space.levels[axis])
        if ruler is not None:
            here = np.searchsorted(ruler, x[rows[axes == axis], axis])
            there = here + np.array([[-1], [1]]) * max(1, len(ruler) // 20)
            moved[:, axes == axis, axis] = ruler[there.clip(0, len(ruler) - 1)]
    moved = space.project(moved.reshape(-1, x.shape[1]))
    return moved[space.feasible(moved)]


def _corners(on_region: ModelOnRegion, optimum: Solution) -> Array:
    """The extreme vertices of the pieces of a region, and the middles of their edges."""
    pieces = extreme_vertices(on_region.space)
    points = np.vstack([optimum.x[:0], *(piece.points for piece in pieces)])
    return _highest(optimum, points, _MOST_CORNERS)


def _highest(optimum: Solution, points: Array, count: int) -> Array:
    return points[np.argsort(-optimum.dual(points), kind="stable")[:count]]


def _lattice(
    on_region: ModelOnRegion, optimum: Solution, rules: Rules, needed: int, grid_points: Array
) -> Array:
    """Points a whole number of gaps from the support, from the runs made and from a corner."""
    space = on_region.space
    free = np.isin(rules.axes, space.axes)
    axes, gaps = rules.axes[free], rules.gaps[free]
    if not len(axes):
        order = np.lexsort(grid_points[:, rules.axes].T)
        return grid_points[order[:: 1 + len(grid_points) // _MOST_LATTICE]]
    heavy = np.argsort(-optimum.w, kind="stable")[: max(needed, _FEWEST_CENTRES)]
    centres = [(optimum.x[row], optimum.w[row] * needed + 1) for row in np.sort(heavy)]
    if rules.asked:
        corner = grid_points[np.lexsort(grid_points[:, axes].T)[0]].copy()
        spans = (space.high - space.low)[axes] / gaps + 1
        room = min(spans.max() ** len(axes), 4 * needed)
        centres.append((corner, needed if len(axes) == 1 else room))
        if rules.existing is not None:
            around_each = needed if len(axes) == 1 else 1
            centres += [(point, around_each) for point in rules.existing[0][:50]]
    parts = []
    for centre, count in centres:
        reach = int(np.ceil(count ** (1 / len(axes))))
        steps = np.arange(-reach, reach + 1.0)
        if len(steps) ** len(axes) <= min(20 * _MOST_LATTICE, _MOST_OFFSETS / len(centres)):
            offsets = product([steps] * len(axes))
        else:
            steps = np.arange(-np.ceil(count), np.ceil(count) + 1)
            offsets = (steps[:, None, None] * np.eye(len(axes))).reshape(-1, len(axes))
        points = np.tile(centre, (len(offsets), 1))
        points[:, axes] += offsets[np.argsort(np.abs(offsets).sum(1), kind="stable")] * gaps
        slack = _ROUNDING * (space.high - space.low)
        inside = ((points >= space.low - slack) & (points <= space.high + slack)).all(1)
        points = space.project(points[inside])
        parts.append(points[space.feasible(points)][: int(3 * count) + 8])
    found = np.vstack(parts)
    for axis, levels in enumerate(space.levels):
        found = found if levels is None else found[np.isin(found[:, axis], levels)]
    return found
