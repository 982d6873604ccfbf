"""Polynomial maps from the unit cube onto a region, which keep a polynomial a polynomial."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.certificate.proof.domain import Domain
from optdesign.certificate.proof.variances import centres_of, exact
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.formulas import Formulas
from optdesign.intervals.interval import ONE, Interval
from optdesign.intervals.monomials import monomials
from optdesign.intervals.taylor import Enclosure

_REDUNDANT = 1e-9  # of a range: an upper limit that cuts off no more is left out


class Chart:
    """A box, which needs only scaling. The `axes` of the boxes stand for those of the cube."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.roots, self.axes = domain, domain.roots, domain.variables
        self._origin = domain.space.low[self.axes]
        self._length = (Interval(domain.space.high[self.axes]) - self._origin).high

    def degrees(self, formulas: Formulas) -> list[float]:
        """Those of the formulas in each variable of the cube."""
        return [max(formulas.degrees([axis])) for axis in self.axes]

    def in_cube(self, boxes: Boxes) -> Interval:
        """Parts (n, axes) of the cube that cover the boxes."""
        sides = Interval(boxes.low[:, self.axes], boxes.high[:, self.axes])
        return ((sides - self._origin) / self._length).within(0, 1)

    def inputs(self, u: Array, base: Array) -> list[Enclosure]:
        """The factors at points (n, axes) of the cube; the levels are those of `base` (n, k)."""
        x, places = exact(base), Interval(u) * self._length + self._origin
        for column, axis in enumerate(self.axes):
            x[axis] = places[None, :, column]
        return x

    def points(self, boxes: Boxes, place: Array) -> tuple[Array, Mask]:
        """The points at a `place` (n, axes) from −1 to 1 in each box, and which boxes are empty."""
        found = self.domain.coordinates(boxes, monomials(len(self.axes), 1))
        return self.domain.points(found, place.T), found.empty


class Simplex(Chart):
    """A mixture, by stick breaking: each part in turn takes a share of what is left."""

    def __init__(self, domain: Domain, low: Array, reach: list[Interval]) -> None:
        super().__init__(domain)
        self.axes, self._low, self._reach = domain.variables[:-1], low, reach
        self._origin, self._length = np.zeros(len(self.axes)), np.ones(len(self.axes))
        self.roots = Boxes.roots(domain.roots.low.copy(), domain.roots.high.copy())
        self.roots.low[:, domain.variables] = self.roots.high[:, domain.variables] = 0
        self.roots.high[:, self.axes] = 1

    def degrees(self, formulas: Formulas) -> list[float]:
        return [max(formulas.degrees(self.domain.variables[i:])) for i in range(len(self.axes))]

    def inputs(self, u: Array, base: Array) -> list[Enclosure]:
        x, left = exact(base), ONE
        for column, axis in enumerate(self.domain.variables):
            share = Interval(u[None, :, column]) if column < len(self.axes) else ONE
            x[axis] = left * share * self._reach[column] + self._low[column]
            left = left * (1 - share)
        return x

    def points(self, boxes: Boxes, place: Array) -> tuple[Array, Mask]:
        middle, half = self.in_cube(boxes).ball()
        x = self.inputs((middle + half * place).clip(0, 1), boxes.low)
        return centres_of(x), np.zeros(len(place), bool)


def chart_of(domain: Domain) -> Chart | None:
    """One for a region without limits, or for a mixture with none but lower limits."""
    space, boundary = domain.space, domain.space.boundary
    if boundary is None:
        return Chart(domain) if domain.variables else None
    axes, formulas = space.axes.tolist(), boundary.forms.formulas
    one_limit = len(boundary) == len(boundary.pieces.forms) == 1
    continuous = len(axes) > 1 and domain.variables == axes and formulas.used <= set(axes)
    if not (one_limit and continuous and boundary.tied.all() and boundary.forms.linear.all()):
        return None
    low, high = boundary.low[0], boundary.high[0]
    corners = np.tile(space.low, (1 + len(axes), 1))
    corners[:, axes] = np.vstack([low, np.where(np.eye(len(axes)), high, low)])
    values = formulas(exact(corners))[0].range[0]
    # How far each factor goes while all the others are at their lower limits.
    shares = (boundary.pieces.lower[0, -1] - values[0]) / (values[1:] - values[0])
    if not ((shares.low > 0) & (shares.high < 1 + _REDUNDANT)).all():
        return None
    reach = shares * (Interval(high) - low)
    return Simplex(domain, low, [reach[i] for i in range(len(axes))])
