"""A region with linear constraints as simplices, and Gauss rules on them."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.optimize import linprog
from scipy.special import roots_jacobi

from optdesign.arrays import Array
from optdesign.integration.refine import tensor
from optdesign.region.space import Space, product


def triangulate(space: Space) -> tuple[Array, Array] | None:
    """Return the corners (n, d + 1, k) and volumes of simplices that fill the linear constraints.

    Curved constraints are left out. None if the polytope is too intricate, or has no volume.
    """
    from scipy.spatial import QhullError

    if space.combinations > 256:
        return None
    bases = product([space.low[[a]] if v is None else v for a, v in enumerate(space.levels)])
    try:
        pieces = [piece for base in bases if (piece := _slice(space, base)) is not None]
    except QhullError:
        return None
    if not pieces:
        return None
    return np.concatenate([c for c, _ in pieces]), np.concatenate([v for _, v in pieces])


def _slice(space: Space, base: Array) -> tuple[Array, Array] | None:
    """Triangulate the continuous axes, scaled to the unit cube, at one set of levels."""
    from scipy.spatial import Delaunay, HalfspaceIntersection, QhullError

    boundary, axes = space.boundary, space.axes
    assert boundary is not None
    steps = np.diag(space.high - space.low)[axes]
    offsets = boundary.values(base)
    normals = (boundary.values(base + steps) - offsets).T
    count, eye = boundary.count, np.eye(len(axes))
    origin: Array = np.zeros(len(axes))
    plane = eye
    if boundary.equalities:
        origin = np.linalg.lstsq(normals[count:], -offsets[count:], rcond=None)[0]
        if np.abs(normals[count:] @ origin + offsets[count:]).max() > 1e-9:
            return None
        plane = scipy.linalg.null_space(normals[count:])
    used = count if boundary.constraints.linear else 0
    rows = np.vstack([normals[:used], -eye, eye])
    limits = -np.r_[offsets[:used], np.zeros(len(axes)), -np.ones(len(axes))] - rows @ origin
    rows, dimension = rows @ plane, plane.shape[1]
    lengths = np.linalg.norm(rows, axis=1)
    if dimension == 0 or (limits[lengths < 1e-12] < -1e-12).any():
        return None
    rows, limits, lengths = (v[lengths >= 1e-12] for v in (rows, limits, lengths))
    cost = np.r_[np.zeros(dimension), -1]
    ball = linprog(cost, np.column_stack([rows, lengths]), limits, bounds=(None, None))
    if not ball.success or ball.x[-1] < 1e-9:
        return None
    if dimension > 11:
        raise QhullError
    if dimension == 1:
        ends = limits / rows[:, 0]
        vertices = np.array([[ends[rows[:, 0] < 0].max()], [ends[rows[:, 0] > 0].min()]])
    else:
        found = HalfspaceIntersection(np.column_stack([rows, -limits]), ball.x[:-1]).intersections
        vertices = found[np.unique(found.round(9) + 0.0, axis=0, return_index=True)[1]]
    if len(vertices) == dimension + 1:
        corners = vertices[None]
    elif dimension > 5 and len(vertices) > 70:
        raise QhullError
    else:
        corners = vertices[Delaunay(vertices, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    solid = volumes > 1e-12 * volumes.max()
    return base + (origin + corners[solid] @ plane.T) @ steps, volumes[solid]


def simplex_rule(corners: Array, volumes: Array, order: int) -> tuple[Array, Array]:
    """Stroud's conical product rule, exact to degree 2 × order − 1, on each simplex."""
    dimension = corners.shape[1] - 1
    u, weights = tensor([roots_jacobi(order, dimension - 1 - j, 0) for j in range(dimension)])
    u = (u + 1) / 2
    shares = u * np.cumprod(np.column_stack([np.ones(len(u)), 1 - u[:, :-1]]), axis=1)
    nodes = corners[:, :1] + shares @ (corners[:, 1:] - corners[:, :1])
    return nodes.reshape(-1, corners.shape[2]), np.outer(volumes, weights).ravel()
