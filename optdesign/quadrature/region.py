"""The uniform measure on a region, as nodes and weights with an estimate of their error.

A finite region is summed. A box gets a product of Gauss rules, a polytope (a mixture too) a Gauss
rule on each simplex, and a curved region Gauss rules along chords whose ends are bisected. Of a
union, only the pieces of the highest dimension have any mass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.quadrature.polytope import Simplices, simplex_rule, triangulate
from optdesign.quadrature.refine import Rungs, climb_rungs, tensor
from optdesign.region.grid import Grid
from optdesign.region.space import Space


class Rule(NamedTuple):
    """A quadrature rule."""

    blocks: Callable[[], Iterable[tuple[Array, Array]]]
    """Yields nodes (n, k) and their weights, whose sum need not be 1."""
    degree: float = -1
    """It is exact for polynomials up to this degree; a sum over a finite region, for everything."""

    def in_blocks(self, rows: int) -> Iterator[tuple[Array, Array]]:
        """The same nodes and weights, at most so many `rows` at a time."""
        for nodes, weights in self.blocks():
            for start in range(0, len(nodes), rows):
                yield nodes[start : start + rows], weights[start : start + rows]


class Family(NamedTuple):
    """A ladder of rules: the first rungs, and the size, the nodes and the degree of each rule."""

    start: Rungs
    size: Callable[[Rungs], float]
    build: Callable[[Rungs], tuple[Array, Array]]
    degree: Callable[[Rungs], float] = lambda rungs: -1


_ORDERS = (2, 3, 4, 6, 8, 12)
_PANEL_ORDER = 4  # beyond those, an axis is cut into panels with this many nodes
_BLOCK = 8192
_SETTLED = 1e-9  # a relative change of the moments, at which a rule is fine enough
_POOR = 1e-4  # the error of a product rule, at which scattered points are tried too
_UNEVEN = 2.5  # the log of the ratio of the widest step of a mesh to its narrowest


def uniform_rule(grid: Grid, moments: Callable[[Rule], Array], budget: int) -> tuple[Rule, float]:
    """Refine a rule of up to `budget` nodes until its `moments` converge; give its error too."""
    space = grid.space
    if space.enumerable:
        return Rule(lambda: ((block, np.ones(len(block))) for block in space.blocks()), np.inf), 0.0
    rule, error = _refined(_family(grid, budget), moments, budget)
    # A kink or many axes can defeat a product rule.
    if error > _POOR and space.boundary is None:
        other = _refined(_scattered(space, budget), moments, budget)
        return min((rule, error), other, key=lambda pair: pair[1])
    return rule, error


def uniform_points(space: Space, count: int) -> Array:
    """Up to about `count` points, spread evenly over a space. `count` is a power of two."""
    if space.enumerable:
        rng, share = np.random.default_rng(0), count / space.combinations
        x = np.vstack([block[rng.random(len(block)) < share] for block in space.blocks()])
    elif space.has_faces and (simplices := triangulate(space)) is not None:
        x = _in_simplices(space, simplices, count)[0]
    else:
        family = _scattered(space, count)
        x = family.build(family.start)[0]
    if not len(x):
        raise InputError("The region is too thin to draw points from. List them in a table.")
    return x


def _refined(family: Family, moments: Callable[[Rule], Array], budget: int) -> tuple[Rule, float]:
    start, size, build, degree = family

    def rule(rungs: Rungs) -> Rule:
        made = [build(rungs)]
        if not made[0][1].sum() > 0:
            raise InputError(
                "The prediction region is too thin to average over. "
                "Give its points as a DataFrame: od.criteria.I(points)."
            )
        return Rule(lambda: made, degree(rungs))

    rungs, error = climb_rungs(
        start, lambda r: moments(rule(r)), _distance, lambda r: size(r) <= budget, _SETTLED
    )
    return rule(rungs), error


def _distance(one: Array, other: Array) -> float:
    return float((np.abs(one - other).max((-1, -2)) / (np.abs(other).max((-1, -2)) + 1e-300)).max())


def _family(grid: Grid, budget: int) -> Family:
    """Choose the kind of rule that suits the region."""
    space, boundary = grid.space, grid.space.boundary
    axes = len(space.axes)
    if boundary is None and axes and space.combinations * 3**axes <= budget:
        # An uneven mesh points to a narrow feature, which two low orders could agree in missing.
        uneven = [np.ptp(np.log(np.diff(mesh))) > _UNEVEN for mesh in grid.meshes.values()]
        first = tuple(len(_ORDERS) + 1 if axes == 1 or (u and axes < 4) else 1 for u in uneven)

        def size(rungs: Rungs) -> float:
            sizes = [panels * order for panels, order in map(_panels, rungs)]
            return space.combinations * math.prod(sizes) * (np.inf if max(sizes) > 4096 else 1)

        def degree(rungs: Rungs) -> float:
            return 2 * min(order for _, order in map(_panels, rungs)) - 1

        return Family(first, size, lambda rungs: _box_rule(grid, rungs), degree)
    if boundary is not None and (boundary.tied.any() or boundary.forms.linear.all()):
        simplices = triangulate(space)
        if simplices is not None:
            count, dimension = len(simplices.volumes), simplices.corners.shape[1] - 1
            if simplices.disjoint and count * 3**dimension <= budget:
                return Family(
                    (1,),
                    lambda r: count * (r[0] + 2) ** dimension * (np.inf if r[0] > 40 else 1),
                    lambda r: simplex_rule(simplices, r[0] + 2),
                    lambda r: 2 * (r[0] + 2) - 1,
                )
            return _sampled(budget, lambda n: _in_simplices(space, simplices, n))
        if boundary.tied[boundary.dimensions == boundary.dimensions.max()].any():
            raise InputError(
                "This region is too intricate to average over. "
                "Give the prediction points as a DataFrame: od.criteria.I(points)."
            )
    if boundary is not None and boundary.dimensions.max() == axes <= 3:
        top = int(np.log2(budget / 48))  # a line has 24 nodes on a chord, and may have two chords
        return Family(
            (top, top - 3),
            lambda r: np.inf if r[0] > top or r[1] > top - 2 else 0,
            lambda r: _chord_rule(space, 2 ** r[0], 2 ** (r[1] + max(0, 10 - top))),
        )
    return _scattered(space, budget)


def _scattered(space: Space, budget: int) -> Family:
    return _sampled(budget, lambda count: _in_pieces(space, count))


def _sampled(budget: int, build: Callable[[int], tuple[Array, Array]]) -> Family:
    """A quasi-random rule is taken at the largest size, and compared with half of it."""
    return Family((int(np.log2(budget)),), lambda r: 2 ** r[0], lambda r: build(2 ** r[0]))


def sobol(dimension: int, count: int) -> Array:
    """Scrambled Sobol points strictly inside the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, seed=0).random(count) + 2.0**-31


def _gauss(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + halves * (nodes + 1), halves * weights


def _panels(rung: int) -> tuple[int, int]:
    """How many panels an axis has at this rung, and how many nodes each of them has."""
    beyond = rung - len(_ORDERS)
    return (1, _ORDERS[rung]) if beyond < 0 else (4 * 2**beyond, _PANEL_ORDER)


def _box_rule(grid: Grid, rungs: Rungs) -> tuple[Array, Array]:
    rules = {a: (v, np.ones(len(v))) for a, v in enumerate(grid.space.levels) if v is not None}
    for (axis, mesh), rung in zip(grid.meshes.items(), rungs, strict=True):
        panels, order = _panels(rung)
        edges = np.interp(np.linspace(0, len(mesh) - 1, panels + 1), np.arange(len(mesh)), mesh)
        nodes, weights = _gauss(edges, order)
        rules[axis] = nodes.ravel(), weights.ravel() / weights.sum()
    nodes, weights = tensor([rules[axis] for axis in sorted(rules)])
    allowed = grid.space.levels_allowed(nodes)
    return (nodes, weights) if allowed.all() else (nodes[allowed], weights[allowed])


def _in_box(space: Space, u: Array) -> Array:
    x = space.low + u * (space.high - space.low)
    for axis, levels in enumerate(space.levels):
        if levels is not None:
            x[:, axis] = levels[(u[:, axis] * len(levels)).astype(int)]
    return x


def _in_simplices(space: Space, simplices: Simplices, count: int) -> tuple[Array, Array]:
    corners, volumes = simplices.corners, simplices.volumes
    u = sobol(corners.shape[1], count)
    which = _by_volume(volumes, u[:, 0])
    shares = np.diff(np.sort(u[:, 1:], axis=1), prepend=0, append=1)
    x = corners[which, 0] + np.einsum("nc,nck->nk", shares, corners[which] - corners[which, :1])
    if simplices.disjoint:
        return x, np.ones(count)
    return _counted_once(space, x, simplices.pieces[which])


def _in_pieces(space: Space, count: int) -> tuple[Array, Array]:
    """Sobol points in the box, or in the boxes of the pieces of the highest dimension."""
    if (boundary := space.boundary) is None:
        x = _in_box(space, sobol(len(space.names), count))
        return x[kept := space.feasible(x)], np.ones(kept.sum())
    widths = (boundary.high - boundary.low) / (space.high - space.low)[space.axes]
    largest = boundary.dimensions == boundary.dimensions.max()
    u = sobol(len(space.names) + (len(boundary) > 1), count)
    piece = _by_volume(np.where(widths > 0, widths, 1).prod(1) * largest, u[:, -1])
    x = _in_box(space, u[:, : len(space.names)])
    low, high = boundary.low[piece], boundary.high[piece]
    x[:, space.axes] = low + u[:, space.axes] * (high - low)
    return _counted_once(space, x, piece)


def _by_volume(volumes: Array, u: Array) -> Index:
    return np.searchsorted(np.cumsum(volumes) / volumes.sum(), u).clip(max=len(volumes) - 1)


def _counted_once(space: Space, x: Array, piece: Index) -> tuple[Array, Array]:
    """Keep the points that lie in their own piece, and in no earlier one of its dimension."""
    boundary, kept = space.boundary, space.levels_allowed(x)
    assert boundary is not None
    largest = boundary.dimensions == boundary.dimensions[piece].max()
    for start in range(0, len(x), _BLOCK):
        block = slice(start, start + _BLOCK)
        members = boundary.members(x[block]) & largest
        kept[block] &= members.any(1) & (members.argmax(1) == piece[block])
    return x[kept], np.ones(kept.sum())


def _chord_rule(space: Space, lines: int, cells: int) -> tuple[Array, Array]:
    """Find where lines along the last continuous axis enter and leave, and integrate between."""
    axis, size = space.axes[-1], len(space.names)
    u = (np.arange(lines)[:, None] + 0.5) / lines if size == 2 else sobol(max(size - 1, 1), lines)
    u = u[: lines if size > 1 else 1, : size - 1]
    base = _in_box(space, np.insert(u, axis, 0.0, axis=1))
    edges = np.linspace(space.low[axis], space.high[axis], cells * (16 if size == 1 else 1) + 1)

    boundary = space.boundary
    assert boundary is not None

    def at(rows: Index, positions: Array) -> Array:
        points = base[rows]
        points[:, axis] = positions
        return points

    inside = np.array([boundary.admits(at(np.arange(len(base)), edge), True) for edge in edges]).T
    change = np.diff(inside.astype(int), prepend=0, append=0)
    ends = []
    for step in (1, -1):
        rows, columns = np.nonzero(change == step)
        outer, inner = edges[(columns - 1).clip(0)], edges[columns.clip(max=len(edges) - 1)]
        outer, inner = (outer, inner) if step == 1 else (inner, outer)
        for _ in range(36):
            middle = (outer + inner) / 2
            good = boundary.admits(at(rows, middle), True)
            inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
        ends.append(inner)
    panels = 3 if size > 1 else lines // 16
    positions, weights = _gauss(np.linspace(ends[0], ends[1], panels + 1).T, 8)
    nodes = at(np.repeat(rows, 8 * panels), positions.ravel())
    kept = space.feasible(nodes)
    return nodes[kept], weights.ravel()[kept]
