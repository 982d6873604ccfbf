"""What keeps the runs of an exact design apart. Runs already made count too."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask, sums
from optdesign._util.columns import is_number
from optdesign.errors import InputError, nearest
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.structure.base import UNTRADED, Structure

_LEEWAY = 1 - 1e-10  # so that 0.3 − 0.2 counts as 0.1
_DISTINCT = 1e-3  # in local lengths, how far apart two points are unless the user says


class TooFewRuns(InputError):
    """No design of this size can estimate the target."""


class TooManyRuns(InputError):
    """This many runs do not fit under the restrictions."""


class Runs(NamedTuple):
    """An exact design: distinct points (m, k), and the runs (m,) at each."""

    x: Array
    counts: Array

    @property
    def w(self) -> Array:
        """The shares of the runs."""
        return self.counts / self.counts.sum()

    @property
    def rows(self) -> Array:
        """One row (n, k) for each run."""
        return np.repeat(self.x, self.counts.astype(int), axis=0)

    @staticmethod
    def of(x: Array, counts: Array) -> Runs:
        """Join repeated points, and drop those without a run."""
        points, where = np.unique(x[counts > 0], axis=0, return_inverse=True)
        return Runs(points, sums(where, counts[counts > 0]).round())


@dataclass(frozen=True)
class Rules:
    """At most `cap` runs at a point, and distinct points `gaps` apart on one of the `axes`."""

    cap: float
    axes: Index
    gaps: Array
    existing: tuple[Array, Array] | None
    asked: bool = True
    """False where the gaps only give a meaning to "another point" on a continuous axis."""
    support: int | None = None
    """The most distinct points that the new runs may have."""
    chosen: Mask | slice = field(default_factory=lambda: slice(None))
    """The factors that make a point: all but the covariates of given units."""
    own: tuple[int, float] | None = None
    """An axis on which any two runs must differ, whatever the others, and by how much."""
    in_order: Callable[[Array], Array] = np.asarray
    """Gives the one spelling of a point that has several."""

    @staticmethod
    def read(
        on_region: ModelOnRegion,
        cap: int | None,
        spacing: Mapping[str, float] | None,
        support: Array | None,
        chosen: Mask | slice = slice(None),
    ) -> Rules:
        """Check a user's restrictions. The runs' expected `support` sets the default gaps."""
        space = on_region.space
        if spacing is not None and not isinstance(spacing, Mapping):
            raise InputError(f"spacing must be a dict such as {{{space.names[0]!r}: 0.5}}.")
        for name, gap in (spacing or {}).items():
            if name not in space.names or name in space.labels:
                numeric = [factor for factor in space.names if factor not in space.labels]
                raise InputError(
                    f"{name!r} in spacing is not a numeric factor.{nearest(name, numeric)}"
                )
            if not is_number(gap) or not 0 <= gap < np.inf:
                raise InputError(f"The spacing of {name!r} must be a positive number; got {gap!r}.")
        rules = partial(Rules, existing=on_region.existing, chosen=chosen, in_order=space.in_order)
        asked = {space.names.index(name): gap for name, gap in (spacing or {}).items() if gap}
        if asked or cap is None or support is None or not len(space.axes):
            gaps = np.array(list(asked.values()), dtype=float)
            most = cap or (1 if asked else np.inf)
            return rules(most, np.array(list(asked), int), gaps)
        gaps = np.full(len(space.names), 1e-300)
        spans = (space.high - space.low)[space.axes]
        lengths = np.minimum(on_region.grid.scale(support).min(0), spans)
        gaps[space.axes] = 10 ** np.floor(np.log10(_DISTINCT * lengths))
        axes = np.arange(len(gaps))[chosen]
        return rules(cap, axes, gaps[axes], asked=False)

    def on_at_most(self, support: int | None, n: int | None) -> Rules:
        """The same with a limit on the points of a design of n runs."""
        if support is None or (n is not None and support >= n):
            return self
        if n is not None and support * self.cap < n:
            why = f"max_replicates={self.cap:g}" if self.cap > 1 or not self.spaced else "spacing"
            raise TooManyRuns(
                f"n={n} runs do not fit on support={support} points under {why}. The largest n "
                f"that works is {support * self.cap:g}. Allow more points, or more replicates with "
                "max_replicates=."
            )
        return replace(self, support=support)

    def in_layout(self, layout: Structure) -> Rules:
        """The same with a layout's own rule, if it lets no two runs share a time."""
        if not (gap := layout.gap):
            return self
        axis = int((layout.roles == UNTRADED).argmax())
        if self.spaced:
            return replace(self, cap=1, own=(axis, gap))
        return replace(self, cap=1, axes=np.array([axis]), gaps=np.array([gap]))

    @property
    def capped(self) -> bool:
        """Whether the runs at a point are limited, as they are under any spacing."""
        return self.cap < np.inf

    @property
    def spaced(self) -> bool:
        """Whether distinct points must lie apart."""
        return bool(len(self.axes))

    @property
    def any(self) -> bool:
        """Whether there is any restriction."""
        return self.capped or self.support is not None

    def clash(self, a: Array, b: Array) -> Mask:
        """Which pairs (..., n, m) of distinct points lie too close."""
        a, b = self.in_order(a), self.in_order(b)
        shape = np.broadcast_shapes(a[..., :1].shape, b[..., None, :, 0].shape)
        close = np.full(shape, bool(len(self.axes)))
        for axis, gap in zip(self.axes, self.gaps, strict=True):
            close &= np.abs(a[..., :, None, axis] - b[..., None, :, axis]) < gap * _LEEWAY
        if self.own is not None:
            axis, gap = self.own
            close |= np.abs(a[..., :, None, axis] - b[..., None, :, axis]) < gap
        return close & ~self._same(a, b) if len(self.axes) else close

    def room(self, points: Array) -> Array:
        """How many new runs each of `points (..., n, k)` may get, given those already made."""
        room = np.full(points.shape[:-1], float(self.cap))
        if self.existing is not None and self.capped:
            room -= self._same(points, self.existing[0]) @ self.existing[1]
            room[self.clash(points, self.existing[0]).any(-1)] = 0
        return np.maximum(room, 0)

    def breaches(self, x: Array, counts: Array, room: Array | None = None) -> Array:
        """How many times each design `x (..., n, k)`, `counts (..., n)` breaks the rules."""
        used = counts > 0
        same = self._same(x, x) & used[..., None, :]
        totals = (same * counts[..., None, :]).sum(-1)
        clashes = self.clash(x, x) & used[..., None, :]
        over = np.maximum(totals - (self.room(x) if room is None else room), 0)
        found = (used * (over + clashes.sum(-1))).sum(-1)
        if self.support is not None:
            distinct = (used & ~np.tril(same, -1).any(-1)).sum(-1)
            found = found + np.maximum(distinct - self.support, 0)
        return found

    def breaches_at(
        self, x: Array, lots: Array, window: Index, points: Array, room: Array
    ) -> Array:
        """The breaches (b, w, c) that some slots of designs would add, at `points (b, w, c, k)`."""
        made, lot = np.where(np.isnan(x[..., 0]), 0, lots), lots[:, window, None]
        others = (made[:, None] * (window[:, None] != np.arange(x.shape[1])))[..., None]
        there = (self._same(points, x[:, None]) @ others)[..., 0]
        found = (there + lot - room).clip(0) - (there - room).clip(0)
        if self.spaced:
            found += (self.clash(points, x[:, None]) @ np.sign(others))[..., 0]
        if self.support is not None:
            totals = (self._same(x, x)[:, None] @ others).clip(1)
            full = (others / totals).sum((2, 3)) > self.support - 0.5
            found += full[..., None] & (there == 0) & ~np.isnan(points[..., 0])
        return found * (lot > 0)

    def allow(self, runs: Runs) -> bool:
        """Whether a design keeps the rules."""
        if self.spaced or not self.any:
            return not self.any or not self.breaches(*runs)
        # Without a spacing no pairs need be compared, of which a large design has too many.
        x, counts = runs.x[runs.counts > 0], runs.counts[runs.counts > 0]
        points, same = np.unique(self.in_order(x)[:, self.chosen], axis=0, return_inverse=True)
        fits = (sums(same, counts)[same.ravel()] <= self.room(x)).all()
        return bool(fits) and len(points) <= (self.support or np.inf)

    def _same(self, a: Array, b: Array) -> Mask:
        a, b = self.in_order(a)[..., self.chosen], self.in_order(b)[..., self.chosen]
        same = a[..., :, None, 0] == b[..., None, :, 0]
        for axis in range(1, a.shape[-1]):
            same &= a[..., :, None, axis] == b[..., None, :, axis]
        return same
