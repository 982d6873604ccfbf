"""The linear pieces of a region as simplices, and Gauss rules on them.

Lengths are measured in units of each factor's range. Pieces that overlap are first cut apart along
one another's facets, so that each point counts once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linprog
from scipy.special import roots_jacobi

from optdesign._util.arrays import Array, Index, product
from optdesign.quadrature.refine import tensor
from optdesign.region.space import Space

_MOST_SETTINGS = 256  # of the levels
_MOST_PROGRAMS = 5000  # linear programs, to find the slices and to cut them apart
_HIGHEST_DIMENSION = 11
_THIN = 1e-9  # a polytope that holds no larger ball has no volume
_PARALLEL = 1e-12


class Simplices(NamedTuple):
    """Simplices that fill the linear limits of the pieces of the highest dimension."""

    corners: Array
    """(n, dimension + 1, k)."""
    volumes: Array
    pieces: Index
    """The piece that each belongs to."""
    disjoint: bool
    """Whether they fill the region exactly once; if not, they leave out its curved limits."""


class _TooIntricate(Exception):
    pass


class _Polytope(NamedTuple):
    """The points origin + plane @ y with rows @ y ≤ limits, in the unit cube, at some levels."""

    base: Array
    piece: int
    origin: Array
    plane: Array
    rows: Array
    limits: Array

    def cut(self, rows: Array, limits: Array) -> _Polytope:
        return self._replace(rows=np.vstack([self.rows, rows]), limits=np.r_[self.limits, limits])

    def centre(self) -> Array | None:
        """Chebyshev's centre, of the largest ball inside; None if there is no volume."""
        dimension, lengths = self.plane.shape[1], np.linalg.norm(self.rows, axis=1)
        if (self.limits[lengths < _PARALLEL] < -_PARALLEL).any():
            return None
        if not dimension:
            return np.empty(0)
        rows = np.column_stack([self.rows, lengths])[lengths >= _PARALLEL]
        cost = np.r_[np.zeros(dimension), -1]
        ball = linprog(cost, rows, self.limits[lengths >= _PARALLEL], bounds=(None, None))
        return ball.x[:-1] if ball.success and ball.x[-1] >= _THIN else None


def triangulate(space: Space) -> Simplices | None:
    """Return None if the region is too intricate, or has no volume."""
    from scipy.spatial import QhullError

    boundary = space.boundary
    assert boundary is not None
    if space.combinations > _MOST_SETTINGS:
        return None
    bases = product([space.low[[a]] if v is None else v for a, v in enumerate(space.levels)])
    bases = bases[space.levels_allowed(bases)]
    options = np.argwhere(boundary.pieces.allowed[boundary.pieces.settings.numbers(bases)])
    if len(options) > _MOST_PROGRAMS:
        return None
    slices = [found for row, piece in options if (found := _slice(space, bases[row], piece))]
    dimension = max((each.plane.shape[1] for each in slices), default=None)
    slices = [each for each in slices if each.plane.shape[1] == dimension]
    disjoint = bool(boundary.forms.linear.all())
    try:
        slices = _apart(slices) if disjoint else slices
    except _TooIntricate:
        disjoint = False
    try:
        parts = [(*_simplices(space, each), each.piece) for each in slices]
    except (QhullError, _TooIntricate):
        return None
    if not parts:
        return None
    corners, volumes, pieces = zip(*parts, strict=True)
    owners = np.repeat(pieces, list(map(len, volumes)))
    return Simplices(np.concatenate(corners), np.concatenate(volumes), owners, disjoint)


def _slice(space: Space, base: Array, piece: int) -> _Polytope | None:
    """The linear limits of a piece at one setting of the levels, if they leave any volume."""
    boundary = space.boundary
    assert boundary is not None
    linear, span = boundary.forms.linear, (space.high - space.low)[space.axes]
    values, sizes, slopes = (part[0, linear] for part in boundary.forms.expand(base[None]))
    lengths = np.linalg.norm(slopes * span, axis=1)
    units = np.where(lengths > 0, lengths, np.maximum(sizes, 1e-300))
    normals = slopes * span / units[:, None]
    lower, upper = (
        (limits[piece, linear] - values) / units
        for limits in (boundary.pieces.lower, boundary.pieces.upper)
    )
    for side, strict in zip((lower, upper), boundary.pieces.strict, strict=True):
        if (strict[piece, linear] & (lengths == 0) & (np.abs(side) <= _PARALLEL)).any():
            return None
    equal = (lower == upper) & (lengths > 0)
    origin, plane = np.zeros(len(span)), np.eye(len(span))
    if equal.any():
        origin = np.linalg.lstsq(normals[equal], upper[equal], rcond=None)[0]
        if np.abs(normals[equal] @ origin - upper[equal]).max() > _THIN:
            return None
        plane = scipy.linalg.null_space(normals[equal])
    rows, limits = np.vstack([-normals, normals]), np.r_[-lower, upper]
    used = np.isfinite(limits) & ~np.tile(equal, 2)
    rows, limits = rows[used], limits[used]
    found = _Polytope(base, piece, origin, plane, rows @ plane, limits - rows @ origin)
    return None if found.centre() is None else found


def _apart(polytopes: list[_Polytope]) -> list[_Polytope]:
    """Take from each polytope what the earlier ones in its plane hold."""
    earlier: dict[bytes, list[_Polytope]] = {}
    found, programs = [], 0
    for polytope in polytopes:
        place = np.r_[polytope.origin, (polytope.plane @ polytope.plane.T).ravel()].round(9) + 0.0
        others, parts = (
            earlier.setdefault(polytope.base.tobytes() + place.tobytes(), []),
            [polytope],
        )
        for other in others:
            programs += len(parts)
            if programs > _MOST_PROGRAMS:
                raise _TooIntricate
            parts = [rest for part in parts for rest in _without(part, other)]
        others.append(polytope)
        found += parts
    return found


def _without(polytope: _Polytope, other: _Polytope) -> Iterator[_Polytope]:
    rows = other.rows @ (other.plane.T @ polytope.plane)
    if polytope.cut(rows, other.limits).centre() is None:
        yield polytope
        return
    for row, limit in zip(rows, other.limits, strict=True):
        beyond = polytope.cut(-row, np.array([-limit]))
        if np.linalg.norm(row) >= _PARALLEL and beyond.centre() is not None:
            yield beyond
            polytope = polytope.cut(row, np.array([limit]))


def _simplices(space: Space, polytope: _Polytope) -> tuple[Array, Array]:
    """The corners and the volumes of a triangulation."""
    from scipy.spatial import Delaunay, HalfspaceIntersection

    facets = np.linalg.norm(polytope.rows, axis=1) >= _PARALLEL
    rows, limits, dimension = (
        polytope.rows[facets],
        polytope.limits[facets],
        polytope.plane.shape[1],
    )
    if dimension > _HIGHEST_DIMENSION:
        raise _TooIntricate
    if dimension == 0:
        vertices = np.empty((1, 0))
    elif dimension == 1:
        ends = limits / rows[:, 0]
        vertices = np.array([[ends[rows[:, 0] < 0].max()], [ends[rows[:, 0] > 0].min()]])
    else:
        halfspaces = np.column_stack([rows, -limits])
        found = HalfspaceIntersection(halfspaces, polytope.centre()).intersections
        vertices = found[np.unique(found.round(9) + 0.0, axis=0, return_index=True)[1]]
    if len(vertices) == dimension + 1:
        corners = vertices[None]
    elif dimension > 5 and len(vertices) > 70:
        raise _TooIntricate
    else:
        corners = vertices[Delaunay(vertices, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    solid = volumes > 1e-12 * volumes.max()
    steps = np.diag(space.high - space.low)[space.axes]
    x = polytope.base + (polytope.origin + corners[solid] @ polytope.plane.T) @ steps
    boundary, axes = space.boundary, space.axes
    assert boundary is not None
    x[..., axes] = x[..., axes].clip(boundary.low[polytope.piece], boundary.high[polytope.piece])
    return x, volumes[solid]


def simplex_rule(simplices: Simplices, order: int) -> tuple[Array, Array]:
    """Stroud's conical product rule, exact to degree 2 × order − 1, on each simplex."""
    corners, volumes = simplices.corners, simplices.volumes
    dimension = corners.shape[1] - 1
    if not dimension:
        return corners[:, 0], volumes
    u, weights = tensor([roots_jacobi(order, dimension - 1 - j, 0) for j in range(dimension)])
    u = (u + 1) / 2
    shares = u * np.cumprod(np.column_stack([np.ones(len(u)), 1 - u[:, :-1]]), axis=1)
    nodes = corners[:, :1] + shares @ (corners[:, 1:] - corners[:, :1])
    return nodes.reshape(-1, corners.shape[2]), np.outer(volumes, weights).ravel()
