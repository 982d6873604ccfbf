"""The linear pieces of a region as simplices, and Gauss rules on them.

Lengths are measured in units of each factor's range. Pieces that overlap are first cut apart along
one another's facets, so that each point counts once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from optdesign._util.arrays import Array, Index
from optdesign.quadrature.refine import tensor
from optdesign.region.space import Space
from optdesign.region.vertices import (
    HIGHEST_DIMENSION,
    MOST_PROGRAMS,
    PARALLEL,
    Polytope,
    polytopes_of,
)

_FLAT = 1e-12  # of the largest volume; a smaller simplex is left out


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
    """The region would take too many linear programs or simplices."""


def triangulate(space: Space) -> Simplices | None:
    """Return None if the region is too intricate, or has no volume."""
    from scipy.spatial import QhullError

    boundary = space.boundary
    assert boundary is not None
    if (slices := polytopes_of(space)) is None:
        return None
    dimension = max((each.dimension for each in slices), default=None)
    slices = [each for each in slices if each.dimension == dimension]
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


def _apart(polytopes: list[Polytope]) -> list[Polytope]:
    """Take from each polytope what the earlier ones in its plane hold."""
    earlier: dict[bytes, list[Polytope]] = {}
    found, programs = [], 0
    for polytope in polytopes:
        place = np.r_[polytope.origin, (polytope.plane @ polytope.plane.T).ravel()].round(9) + 0.0
        others = earlier.setdefault(polytope.base.tobytes() + place.tobytes(), [])
        parts = [polytope]
        for other in others:
            programs += len(parts)
            if programs > MOST_PROGRAMS:
                raise _TooIntricate
            parts = [rest for part in parts for rest in _without(part, other)]
        others.append(polytope)
        found += parts
    return found


def _without(polytope: Polytope, other: Polytope) -> Iterator[Polytope]:
    rows = other.rows @ (other.plane.T @ polytope.plane)
    if polytope.cut(rows, other.limits).centre() is None:
        yield polytope
        return
    for row, limit in zip(rows, other.limits, strict=True):
        beyond = polytope.cut(-row, np.array([-limit]))
        if np.linalg.norm(row) >= PARALLEL and beyond.centre() is not None:
            yield beyond
            polytope = polytope.cut(row, np.array([limit]))


def _simplices(space: Space, polytope: Polytope) -> tuple[Array, Array]:
    """The corners and the volumes of a triangulation."""
    from scipy.spatial import Delaunay

    if (dimension := polytope.dimension) > HIGHEST_DIMENSION:
        raise _TooIntricate
    vertices = polytope.vertices()
    if len(vertices) == dimension + 1:
        corners = vertices[None]
    elif dimension > 5 and len(vertices) > 70:
        raise _TooIntricate
    else:
        corners = vertices[Delaunay(vertices, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    solid = volumes > _FLAT * volumes.max()
    return polytope.place(space, corners[solid]), volumes[solid]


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
