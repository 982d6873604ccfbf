"""The linear pieces of a region as polytopes, and their extreme vertices.

Lengths are measured in units of each factor's range.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linprog

from optdesign._util.arrays import Array, product
from optdesign.region.space import Space

MOST_PROGRAMS = 5000
"""The most linear programs that are solved to find the polytopes, or to cut them apart."""
HIGHEST_DIMENSION = 11
PARALLEL = 1e-12

_MOST_SETTINGS = 256  # of the levels
_THIN = 1e-9  # a polytope that holds no larger ball has no volume
_MOST_PIECES = 300  # whose vertices are listed
_MOST_VERTICES = 200  # of a piece whose edges are listed too


class Polytope(NamedTuple):
    """The points origin + plane @ y with rows @ y ≤ limits, in the unit cube, at some levels."""

    base: Array
    piece: int
    origin: Array
    plane: Array
    rows: Array
    limits: Array

    def cut(self, rows: Array, limits: Array) -> Polytope:
        return self._replace(rows=np.vstack([self.rows, rows]), limits=np.r_[self.limits, limits])

    def centre(self) -> Array | None:
        """Chebyshev's centre, of the largest ball inside; None if there is no volume."""
        dimension, lengths = self.dimension, np.linalg.norm(self.rows, axis=1)
        if (self.limits[lengths < PARALLEL] < -PARALLEL).any():
            return None
        if not dimension:
            return np.empty(0)
        rows = np.column_stack([self.rows, lengths])[lengths >= PARALLEL]
        cost = np.r_[np.zeros(dimension), -1]
        ball = linprog(cost, rows, self.limits[lengths >= PARALLEL], bounds=(None, None))
        return ball.x[:-1] if ball.success and ball.x[-1] >= _THIN else None

    @property
    def dimension(self) -> int:
        return self.plane.shape[1]

    def vertices(self) -> Array:
        """In the coordinates y."""
        from scipy.spatial import HalfspaceIntersection

        facets = np.linalg.norm(self.rows, axis=1) >= PARALLEL
        rows, limits = self.rows[facets], self.limits[facets]
        if self.dimension == 0:
            return np.empty((1, 0))
        if self.dimension == 1:
            ends = limits / rows[:, 0]
            return np.array([[ends[rows[:, 0] < 0].max()], [ends[rows[:, 0] > 0].min()]])
        found = HalfspaceIntersection(np.column_stack([rows, -limits]), self.centre()).intersections
        return found[np.unique(found.round(9) + 0.0, axis=0, return_index=True)[1]]

    def place(self, space: Space, y: Array) -> Array:
        """The points (..., k) of the space at the coordinates y."""
        boundary, axes = space.boundary, space.axes
        assert boundary is not None
        x = self.base + (self.origin + y @ self.plane.T) @ np.diag(space.high - space.low)[axes]
        x[..., axes] = x[..., axes].clip(boundary.low[self.piece], boundary.high[self.piece])
        return x


class Corners(NamedTuple):
    """The points of a piece that McLean and Anderson use (Technometrics 8, 447-454, 1966)."""

    vertices: Array
    points: Array
    """The vertices, the middles of the edges, and the centroid."""
    dimension: int


def polytopes_of(space: Space, most: int = MOST_PROGRAMS) -> list[Polytope] | None:
    """One for each piece at each setting of the levels; None if those are more than `most`."""
    boundary = space.boundary
    assert boundary is not None
    if space.combinations > _MOST_SETTINGS:
        return None
    bases = product(space.levels_or_low)
    bases = bases[space.levels_allowed(bases)]
    options = np.argwhere(boundary.pieces.allowed_at(bases))
    if len(options) > most:
        return None
    return [found for row, piece in options if (found := _slice(space, bases[row], piece))]


@lru_cache(maxsize=4)
def extreme_vertices(space: Space) -> list[Corners]:
    """Those of each piece of a region with linear limits; none where they are too many."""
    from scipy.spatial import QhullError

    if space.boundary is None or not space.boundary.forms.linear.all():
        return []
    found = []
    for polytope in polytopes_of(space, _MOST_PIECES) or ():
        if polytope.dimension > HIGHEST_DIMENSION:
            continue
        try:
            y = polytope.vertices()
        except QhullError:
            continue
        points = [y, _middles_of_edges(polytope, y), y.mean(0, keepdims=True)]
        x = _inside(space, polytope, np.vstack(points))
        kept = space.feasible(x)
        found.append(Corners(x[: len(y)][kept[: len(y)]], x[kept], polytope.dimension))
    return found


def _middles_of_edges(polytope: Polytope, y: Array) -> Array:
    """Two vertices have an edge if no third lies on all the facets that they share."""
    if len(y) > _MOST_VERTICES:
        return y[:0]
    on = np.abs(y @ polytope.rows.T - polytope.limits) < _THIN
    first, second = np.triu_indices(len(y), 1)
    edges = ((on[first] & on[second]).astype(float) @ ~on.T == 0).sum(1) == 2
    return (y[first[edges]] + y[second[edges]]) / 2


def _inside(space: Space, polytope: Polytope, y: Array) -> Array:
    """Place points, with what lies within rounding of an end of their piece put on it."""
    boundary, x = space.boundary, polytope.place(space, y)
    assert boundary is not None
    part, span = x[:, space.axes], (space.high - space.low)[space.axes]
    for end in (boundary.low[polytope.piece], boundary.high[polytope.piece]):
        part = np.where(np.abs(part - end) < PARALLEL * span, end, part)
    x[:, space.axes] = part
    return boundary.into(x, np.full(len(x), polytope.piece))


def _slice(space: Space, base: Array, piece: int) -> Polytope | None:
    """The linear limits of a piece at one setting of the levels, if they leave any volume."""
    boundary = space.boundary
    assert boundary is not None
    linear, span = boundary.forms.linear, (space.high - space.low)[space.axes]
    values, sizes, slopes = (part[0, linear] for part in boundary.forms.expand(base[None]))
    lengths = np.linalg.norm(slopes * span, axis=1)
    units = np.where(lengths > 0, lengths, np.maximum(sizes, 1e-300))
    normals = slopes * span / units[:, None]
    lower = (boundary.pieces.lower[piece, linear] - values) / units
    upper = (boundary.pieces.upper[piece, linear] - values) / units
    for side, strict in zip((lower, upper), boundary.pieces.strict, strict=True):
        if (strict[piece, linear] & (lengths == 0) & (np.abs(side) <= PARALLEL)).any():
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
    found = Polytope(base, piece, origin, plane, rows @ plane, limits - rows @ origin)
    return None if found.centre() is None else found
