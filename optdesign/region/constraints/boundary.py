"""The pieces of a region in numbers: testing points, pulling them in, and sliding along an edge.

A point moves within one piece at a time. It is pulled in by Gauss-Newton steps onto the limits
that it breaks, and slides by gradient projection (Rosen, J. SIAM 8, 1960).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.region.constraints.cutting import MARGIN, Pieces
from optdesign.region.constraints.forces import forces
from optdesign.region.constraints.forms import Forms

_ROUNDING = 0.2 * MARGIN  # of the size of a form: by this much it may miss a limit
_TOUCH = 1e-9  # a point this near a limit, in local lengths, lies on it
_PARALLEL = 1 - 1e-8  # the cosine between two limits that touch and do not cross
_INACTIVE = 1e-10  # a direction with a smaller squared part in the active normals is free
_INSET = 4e-16  # aim this far inside: a model may be undefined a rounding error beyond a limit
_ARRIVED = 1e-11  # a step this short ends a projection; it also pads the normal equations
_ON_AN_END = 1e-15  # a coordinate this near the end of its range is put there
_FAR = 1e3  # the distance to a limit that no continuous move can reach
_MOST_STEPS = 30
_MOST_PIECES_TRIED = 4  # for one point, the nearest first
_MOST_PIECES_COMPARED = 12  # of those that meet at a point, for the steepest way up
_BLOCK = 4_000_000  # pairs of a point and a piece that are held at once


class Hold(NamedTuple):
    """The active set of each point: the piece and the limits on which it stays while it moves."""

    piece: Index
    """(n,), in the order of the points."""
    sides: Index
    """(n, forms): 1 where an upper limit is active, −1 for a lower one, else 0."""


class Tangent(NamedTuple):
    """The directions in which points can climb without leaving the region."""

    projector: Array
    """(..., axes, axes): onto those directions."""
    curvature: Array
    """(..., axes, axes): what the curvature of the active limits adds to a descent's Hessian."""
    hold: Hold | None


class Boundary:
    """A union of pieces within the box from `low` to `high`, whose `axes` are continuous."""

    def __init__(
        self, pieces: Pieces, names: Sequence[str], axes: Index, low: Array, high: Array
    ) -> None:
        self.pieces, self.axes, size = pieces, axes, len(axes)
        self.forms = Forms(pieces.forms, names, axes, low, high)
        self.low, self.high = pieces.lower[:, :size], pieces.upper[:, :size]
        """The box (pieces, axes) of each piece."""
        self._span = (high - low)[axes]
        self._equal = (pieces.lower == pieces.upper) & self.forms.movable
        self.tied = self._equal[:, size:].any(1)
        """Which pieces have an equality that ties continuous factors together."""
        self.dimensions = np.maximum(size - self._equal.sum(1), 0)
        self._strict = [flags & (np.arange(flags.shape[1]) >= size) for flags in pieces.strict]
        # Pieces share most of their limits, so each distinct limit is tested once.
        limits = np.array([pieces.lower, pieces.upper])
        side, piece, form = np.nonzero(np.isfinite(limits))
        strict = np.array(self._strict)[side, piece, form]
        rows = [form, 2 * side - 1, limits[side, piece, form], strict]
        self._limits, which = np.unique(np.array(rows), axis=1, return_inverse=True)
        self._members = np.zeros((self._limits.shape[1], len(self.low)), dtype=np.float32)
        self._members[which.ravel(), piece] = 1
        tied = (limits[0] == limits[1]) | ~self.forms.movable
        self._of_a_face = np.isin(np.arange(len(self._members)), which.ravel()[tied[piece, form]])

    def __len__(self) -> int:
        return len(self.low)

    @property
    def has_faces(self) -> bool:
        """Whether a piece has no volume, so that a random point never falls into it."""
        return bool(self._equal.any())

    def tied_axes(self, x: Array) -> Mask:
        """Which continuous factors enter an equality with others, at the points `x (n, k)`."""
        equalities = self._equal.any(0) & (np.arange(self._equal.shape[1]) >= len(self.axes))
        return np.asarray(self.forms.expand(x)[2][:, equalities].any((0, 1)))

    def members(self, x: Array, strictly: bool = False) -> Mask:
        """Which pieces (n, pieces) hold each of `x (n, k)`.

        A point within rounding of an edge is inside, unless `strictly`.
        """
        values, sizes, _ = self.forms.expand(x)
        allowance = self._rounding(sizes) * (np.where(self._of_a_face, 1, -1) if strictly else 1)
        broken = ~(self._excesses(values, sizes) <= allowance)
        return (broken.astype(np.float32) @ self._members == 0) & self.pieces.allowed_at(x)

    def admits(self, x: Array, strictly: bool = False) -> Mask:
        """Which of `x (..., k)` lie in a piece."""
        flat = x.reshape(-1, x.shape[-1])
        inside = np.zeros(len(flat), dtype=bool)
        for block in self._blocks(len(flat)):
            inside[block] = self.members(flat[block], strictly).any(1)
        return inside.reshape(x.shape[:-1])

    def excess(self, x: Array) -> Array:
        """A continuous function of `x (..., k)` that is above 0 outside; equalities aside."""
        values, least = self.forms.values(x), np.full(x.shape[:-1], np.inf)
        units = np.r_[self._span, np.ones(values.shape[-1] - len(self.axes))]
        for piece, allowed in enumerate(np.moveaxis(self.pieces.allowed_at(x), -1, 0)):
            gaps = np.maximum(self.pieces.lower[piece] - values, values - self.pieces.upper[piece])
            limited = np.isfinite(self.pieces.lower[piece]) | np.isfinite(self.pieces.upper[piece])
            worst = (gaps / units)[..., limited & ~self._equal[piece]].max(-1, initial=-1)
            least = np.fmin(least, np.where(allowed, worst, np.inf))
        return least

    def nearest(self, x: Array, scale: Array | None = None, count: int = 1) -> Index:
        """The `count` pieces that seem nearest to each of `x (n, k)`, by their broken limits."""
        order = np.zeros((len(x), min(count, len(self))), dtype=int)
        lengths = np.broadcast_to(self._span if scale is None else scale, (len(x), len(self.axes)))
        for block in self._blocks(len(x) * (len(self) > 1)):
            values, sizes, slopes = self.forms.expand(x[block])
            norms = np.linalg.norm(slopes * lengths[block, None], axis=-1)
            excess = self._excesses(values, sizes)
            distance = np.fmin(excess / norms[:, self._limits[0].astype(int)], _FAR)
            distance = np.where(excess <= self._rounding(sizes), 0, distance)
            cost = distance**2 @ self._members
            if len(self.pieces.settings.axes):
                cost[~self.pieces.allowed_at(x[block])] = np.inf
            for rank in order[block].T:
                rank[:] = cost.argmin(1)
                cost[np.arange(len(cost)), rank] = np.inf
        return order

    @np.errstate(all="ignore")
    def project(self, x: Array, scale: Array | None, hold: Hold | None) -> Array:
        """Move each point into the piece that it is held to, or else into a near one.

        Each row of `hold` may serve several trials that follow one another. A point that finds no
        way in comes back still outside: test it with `admits`.
        """
        shape, size = x.shape, len(self.axes)
        x = x.reshape(-1, shape[-1])
        lengths = np.broadcast_to(self._span if scale is None else scale, (*shape[:-1], size))
        lengths = lengths.reshape(len(x), size)
        if hold is not None:
            repeats = len(x) // max(hold.piece.size, 1)
            piece, sides = (np.repeat(part, repeats, axis=0) for part in hold)
            return self.into(x, piece, lengths, sides).reshape(shape)
        order = self.nearest(x, lengths, _MOST_PIECES_TRIED if self.pieces.forms else 1)
        moved, left = self.into(x, order[:, 0], lengths), np.arange(len(x))
        for piece in order.T[1:]:
            if not len(left := left[~self.admits(moved[left])]):
                break
            moved[left] = self.into(x[left], piece[left], lengths[left])
        return moved.reshape(shape)

    @np.errstate(all="ignore")
    def into(
        self, x: Array, piece: Index, scale: Array | None = None, sides: Index | None = None
    ) -> Array:
        """Move each of `x (n, k)` into its `piece`, and onto the limits on its `sides`."""
        axes, low, high = self.axes, self.low[piece], self.high[piece]
        lengths = np.broadcast_to(self._span if scale is None else scale, low.shape)
        equal, x = self._equal[piece], x.copy()
        x[:, axes] = x[:, axes].clip(low, high)
        rows = np.arange(len(x) if self.pieces.forms or sides is not None else 0)
        sides = np.where(equal, 1, 0 if sides is None else sides)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            below, above, normals, _ = self._linearise(x[rows], piece[rows], lengths[rows])
            side = sides[rows] = np.where(above > 0, 1, np.where(below > 0, -1, sides[rows]))
            inset = _INSET * (~equal[rows] & (np.arange(side.shape[1]) >= len(axes)))
            distance = side * (np.where(side > 0, above, below) + inset)
            normals = normals * (side != 0)[..., None]
            gram = normals.swapaxes(1, 2) @ normals + _ARRIVED * np.eye(len(axes))
            pull = normals.swapaxes(1, 2) @ distance[..., None]
            step = np.linalg.solve(gram, pull)[..., 0].clip(-0.5, 0.5)
            x[rows[:, None], axes] -= step * lengths[rows]
            rows = rows[np.abs(step).max(1) > _ARRIVED]
        part = np.where(x[:, axes] - low < _ON_AN_END * lengths, low, x[:, axes])
        x[:, axes] = np.where(high - part < _ON_AN_END * lengths, high, part)
        return x

    @np.errstate(all="ignore")
    def inward(self, x: Array, depth: float) -> Array:
        """Move points on an edge this share of the ranges away from its inequalities."""
        piece, size = self.nearest(x)[:, 0], len(self.axes)
        below, above, normals, _ = self._linearise(x, piece, np.tile(self._span, (len(x), 1)))
        general = np.arange(above.shape[1]) >= size
        wanted = depth * general * ((below > -_TOUCH) * 1.0 - (above > -_TOUCH))
        held = (wanted != 0) | self._equal[piece]
        step = (np.linalg.pinv(normals * held[..., None]) @ wanted[..., None])[..., 0]
        x, moved = x.copy(), x[:, self.axes] + step * self._span
        x[:, self.axes] = moved.clip(self.low[piece], self.high[piece])
        return x

    @np.errstate(all="ignore")
    def tangent(self, x: Array, scale: Array, ascent: Array) -> Tangent:
        """Find how each of `x (n, k)` can best follow `ascent (n, axes)`.

        Where several pieces meet, the point takes the one in which it rises most steeply.
        """
        point, piece = self._holding_pieces(x, ascent)
        found = self._tangent_within(x[point], piece, scale[point], ascent[point])
        assert found.hold is not None
        rise = np.einsum("ni,nij,nj->n", ascent[point], found.projector, ascent[point])
        order = np.lexsort((-rise, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        hold = Hold(piece[best], found.hold.sides[best])
        return Tangent(found.projector[best], found.curvature[best], hold)

    def _holding_pieces(self, x: Array, ascent: Array) -> tuple[Index, Index]:
        """Pairs of a point and a piece that holds it."""
        if len(self) == 1:
            return np.arange(len(x)), np.zeros(len(x), dtype=int)
        members = self.members(x)
        lost = np.flatnonzero(~members.any(1))
        members[lost, self.nearest(x[lost])[:, 0]] = True
        point, piece = np.nonzero(members)
        here, slope = x[point][:, self.axes], ascent[point]
        free = np.where(slope > 0, here < self.high[piece], here > self.low[piece])
        order = np.lexsort((-(free * slope**2).sum(1), point))
        kept = order[np.arange(len(point)) - np.searchsorted(point, point) < _MOST_PIECES_COMPARED]
        return point[kept], piece[kept]

    def _tangent_within(self, x: Array, piece: Index, scale: Array, ascent: Array) -> Tangent:
        size, equal = len(self.axes), self._equal[piece]
        below, above, normals, norms = self._linearise(x, piece, scale)
        cone = np.concatenate([-normals, normals], axis=1)
        touching = np.hstack([(below > -_TOUCH) | equal, (above > -_TOUCH) | equal])
        touching &= cone.any(-1)
        hessians = None if self.forms.linear.all() else self.forms.hessians(x, scale)
        if hessians is not None:
            touching &= ~_tangential(cone, touching, hessians, equal)
        force = np.maximum((cone @ ascent[..., None])[..., 0], 0) * touching
        # Limits at right angles share nothing; the others share the ascent by least squares.
        oblique = touching.reshape(len(x), 2, equal.shape[1])[..., size:].any((1, 2))
        net = force[:, equal.shape[1] :] - force[:, : equal.shape[1]]
        if (rows := oblique & (touching.sum(1) > 1)).any():
            lower, upper = np.hsplit(touching[rows], 2)
            net[rows] = forces(normals[rows], lower, upper, ascent[rows])
        sides = np.where(equal, 1, np.sign(net)).astype(int)
        active = normals * (sides != 0)[..., None]
        spectrum, basis = np.linalg.eigh(active.swapaxes(1, 2) @ active)
        free = basis * (spectrum < _INACTIVE)[:, None, :] * (self.low < self.high)[piece, :, None]
        curvature = np.zeros((len(x), size, size))
        if hessians is not None:
            curvature = np.einsum("nc,cnij->nij", net / norms, hessians)
        return Tangent(free @ free.swapaxes(1, 2), curvature, Hold(piece, sides))

    def _linearise(self, x: Array, piece: Index, scale: Array) -> tuple[Array, Array, Array, Array]:
        """How far points lie below and above their limits; unit normals, and gradient norms."""
        values, sizes, slopes = self.forms.expand(x)
        slopes = slopes * (scale * (self.low < self.high)[piece])[:, None]
        norms = np.linalg.norm(slopes, axis=-1)
        usable = (norms > 0) & ~np.isnan(values)
        norms = np.where(usable, norms, 1)
        gaps = self.pieces.lower[piece] - values, values - self.pieces.upper[piece]
        below, above = (
            np.where(usable, np.fmax((gap + MARGIN * sizes * strict[piece]) / norms, -_FAR), -1)
            for gap, strict in zip(gaps, self._strict, strict=True)
        )
        normals = slopes / norms[..., None] * usable[..., None]
        return below.clip(max=_FAR), above.clip(max=_FAR), normals, norms

    @np.errstate(all="ignore")
    def _excesses(self, values: Array, sizes: Array) -> Array:
        """By how much each distinct limit is broken."""
        form, side, limit, strict = self._limits
        column = form.astype(int)
        margin = strict * (MARGIN * sizes[:, column] + np.finfo(float).tiny)
        return side * (values[:, column] - limit) + margin

    def _rounding(self, sizes: Array) -> Array:
        return _ROUNDING * sizes[:, self._limits[0].astype(int)]

    def _blocks(self, count: int) -> list[slice]:
        step = max(1, _BLOCK // (len(self) + self.pieces.lower.shape[1] * len(self.axes)))
        return [slice(start, start + step) for start in range(0, count, step)]


def _tangential(cone: Array, touching: Mask, hessians: Array, equal: Mask) -> Mask:
    """The flat limits to which a curved limit is tangent, as a disc is to the sides of its box.

    Such a limit is left inactive, because a point held to both could not move at all.
    """
    curvature = np.einsum("cnii->nc", hessians)
    inward, flat = np.hstack([curvature < 0, curvature > 0]), np.tile((curvature == 0) & ~equal, 2)
    parallel = cone @ cone.swapaxes(1, 2) > _PARALLEL
    return flat & (parallel & (touching & inward)[:, None]).any(-1)
