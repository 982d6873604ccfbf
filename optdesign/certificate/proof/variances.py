"""Sums of squares of a model's rows, over a space: sensitivity functions and prediction variances.

Both classes give the logarithm of such a sum to the branch and bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.proof.domain import Coordinates, Domain, OverSpace
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.quadratic import squared_images
from optdesign.intervals import ranges
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds
from optdesign.intervals.formulas import Formulas
from optdesign.intervals.interval import Interval
from optdesign.intervals.matrices import (
    each_times,
    inner,
    squares_at_points,
    transposed,
    whole_squared_norm,
)
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import Monomials, monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import Enclosure, TaylorModel, stack
from optdesign.region.space import Space

POINTS = monomials(0, 0)
"""The basis of enclosures at single points."""

_MOST_CUBIC, _MOST_CUBIC_WITH_CELLS = 3, 5  # variables; with more, Taylor models are quadratic
_MOST_ORDER = 4  # that a polynomial is given so as to be exact
_MOST_MONOMIALS = 700  # of a Taylor model
_WORK_OF_A_STEP = 90  # in one call, whatever its number of boxes
_WORK_AT_A_POINT = 0.02  # of one step
_FIXED_STEPS = 16  # what the rest of a call takes, in steps
# A box of x is cut until its error is this share of that due to the cell of θ. The share is small,
# since cutting the cell instead means a new search over the whole region.
_BESIDE_A_CELL = 0.3


def basis_for(variables: int, degree: float = np.inf) -> Monomials | None:
    """The monomials for a function of that `degree`; None if there are too many variables."""
    order = int(max(degree, 2)) if degree <= _MOST_ORDER else 2 + (variables <= _MOST_CUBIC)
    count = int(np.prod([(variables + d) / d for d in range(1, order + 1)]))
    if count > _MOST_MONOMIALS and degree > 1:
        return basis_for(variables, 2) if order > 2 else None
    return monomials(variables, order) if variables**2 < 4 * _MOST_MONOMIALS else None


def step_work(basis: Monomials) -> float:
    """The work of one product of Taylor models, for each entry."""
    count = basis.counts[-1]
    return 0.06 + 0.01 * basis.variables + 0.002 * count * (1 + 2.0**basis.order / 2)


def call_work(steps: float) -> float:
    """The work of a call with so many steps and no boxes."""
    return _WORK_OF_A_STEP * (steps + _FIXED_STEPS)


@dataclass(frozen=True)
class Rows:
    """The information factors of a model, or the gradient of its mean, on a space."""

    on_region: ModelOnRegion
    formulas: Formulas
    """From the factors and the parameters to the entries, a row after another."""
    space: Space
    plain: Callable[..., Array] | None = None
    """The kernel's method for the same, unless that is the information."""

    def __call__(
        self,
        x: Sequence[Enclosure],
        theta: Sequence[Enclosure],
        basis: Monomials,
        cases: Cases | None = None,
    ) -> TaylorModel:
        """From inputs that broadcast to (m, boxes), the rows (r × m, p, boxes); m runs fastest."""
        shape = np.broadcast_shapes(*(each.range.low.shape for each in (*x, *theta)))
        entries = stack(basis, self.formulas([*x, *theta], cases), shape)

        def arrange(values: Array) -> Array:
            values = values.reshape(len(values), -1, len(theta), *shape)
            return values.swapaxes(2, 3).reshape(len(values), -1, len(theta), shape[1])

        return entries.map(arrange)

    def at(
        self,
        x: Array,
        theta: Sequence[Enclosure],
        weights: Array,
        basis: Monomials,
        cases: Cases | None = None,
    ) -> TaylorModel:
        """The rows at points (n, k), or (n, k, boxes), times the roots of their `weights`."""
        columns = [Interval(column.reshape(len(x), -1)) for column in x.swapaxes(0, 1)]
        rows = self(columns, theta, basis, cases)
        weights = np.tile(weights.reshape(len(x), 1, -1), (self.count, 1, 1))
        return rows * Interval(weights) ** 0.5

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.formulas.inputs) - len(self.space.names)

    @property
    def count(self) -> int:
        """The number of rows at one point."""
        return len(self.formulas.outputs) // self.size

    def numbers(self, x: Array, theta: Array, sides: Array, summed: bool) -> Array:
        """The sums of squares in plain numbers, as `squared_images` gives them."""
        return squared_images(self.on_region, x, theta, sides, self.plain, self.space, summed)


def exact(theta: Array) -> list[Enclosure]:
    """Points or parameter values (n, k), as k inputs (1, n) with no width."""
    return [Interval(column[None]) for column in theta.T]


def centres_of(inputs: Sequence[Enclosure]) -> Array:
    """The points (n, k) in the middle of k inputs (1, n)."""
    return np.column_stack([each.range.ball()[0][0] for each in inputs])


class Summand(Protocol):
    """A part of a sensitivity function, whose `constant` is kept apart."""

    constant: float
    formulas: Formulas
    work_per_call: float
    work_per_box: float

    def total(self, x: Sequence[Enclosure], basis: Monomials, cases: Cases | None) -> TaylorModel:
        """Over boxes given as inputs (1, n), without the constant."""


class Summed(OverSpace):
    """log(Σₛ |rows(x, θₛ) sideₛ|² + constant), with `theta` (s, p) and `sides` (s, p, q)."""

    def __init__(self, rows: Rows, theta: Array, sides: Array, constant: float) -> None:
        super().__init__(rows.space, rows.formulas.used)
        self.rows, self.theta, self.sides, self.constant = rows, theta, sides, constant
        self.formulas, variables = rows.formulas, self.domain.variables
        self.basis = basis_for(len(variables), max(rows.formulas.degrees(variables)))
        steps, basis = rows.formulas.cost(range(len(self.levels))), self.basis or POINTS
        images, count = rows.count * sides.shape[0] * sides.shape[2], basis.counts[-1]
        limits = self.domain.cost
        self.work_per_call = call_work(rows.formulas.total_cost + limits)
        self.work_per_box = (
            step_work(basis) * (steps * len(theta) + images + _FIXED_STEPS + limits / 2)
            + 1e-4 * images * count * (count + rows.size) + 0.004 * count**2
        )  # fmt: skip

    @property
    def work_per_point(self) -> float:
        """That of `at_points`."""
        steps = self.rows.formulas.cost(range(len(self.levels))) + len(self.rows.formulas.outputs)
        return _WORK_AT_A_POINT * steps * len(self.theta)

    def _rows(
        self, x: Sequence[Enclosure], basis: Monomials, cases: Cases | None
    ) -> tuple[TaylorModel, Array]:
        """The rows of all scenarios, and the sides of each."""
        # A parameter that all scenarios share is given once, and so is what depends on it alone.
        columns = (column if np.ptp(column) else column[:1] for column in self.theta.T)
        theta = [Interval(column[:, None]) for column in columns]
        theta[0] = Interval(self.theta[:, :1])
        return self.rows(x, theta, basis, cases), np.tile(self.sides, (self.rows.count, 1, 1))

    def at_points(self, x: Sequence[Enclosure]) -> Interval:
        """The sum, with the constant, at points given as inputs (1, n)."""
        return squares_at_points(*self._rows(x, POINTS, None)) + self.constant

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        total = self.total(found.inputs, self.basis, cases)
        return bounds_of(self.domain, found, cases, total, self.constant)

    def total(self, x: Sequence[Enclosure], basis: Monomials, cases: Cases | None) -> TaylorModel:
        """The sum without the constant, over boxes given as inputs (1, n)."""
        return whole_squared_norm(each_times(*self._rows(x, basis, cases)))

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        points, inside = self.domain.admitted(points)
        values = np.zeros(len(points))
        if inside.any():
            squares = self.rows.numbers(points[inside], self.theta, self.sides, summed=True)
            values[inside] = squares + self.constant
        return points, np.log(values)


class OfEach(OverSpace):
    """log(|rows(x, θ) side|² + constant) for each of some cells of θ, over x and the cell.

    `theta` holds inputs (1, cells), `sides` is (p, q, cells), and `constant` (cells,).
    """

    def __init__(
        self, rows: Rows, theta: Sequence[Enclosure], sides: TaylorModel, constant: Array
    ) -> None:
        super().__init__(rows.space, rows.formulas.used, len(constant))
        self._rows, self._constant = rows, constant
        size = len(self.domain.variables) + sides.basis.variables
        cubic = sides.basis.variables and size <= _MOST_CUBIC_WITH_CELLS
        self.basis = basis = basis_for(size, 3 if cubic else np.inf)
        self._centres = centres_of(theta)
        self._central_sides = np.moveaxis(sides.centre, -1, 0)
        if basis is None:
            return
        self._sides = sides.embedded(basis)
        self._theta = [
            each.embedded(basis) if isinstance(each, TaylorModel) else each for each in theta
        ]
        steps = rows.formulas.total_cost
        self.work_per_call = call_work(steps)
        work = steps + sides.radius[..., 0].size * rows.count + _FIXED_STEPS
        self.work_per_box = step_work(basis) * work + 0.004 * basis.counts[-1] ** 2

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        cell = self.owners[boxes.root]
        rows = self._rows(found.inputs, [each[:, cell] for each in self._theta], self.basis, cases)
        total = whole_squared_norm(inner(transposed(rows), self._sides[:, :, cell]))
        return bounds_of(self.domain, found, cases, total, self._constant[cell])

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        points, inside = self.domain.admitted(points)
        cell, values = self.owners[roots[inside]], np.zeros(len(points))
        if inside.any():
            theta, sides = self._centres[cell], self._central_sides[cell]
            squares = self._rows.numbers(points[inside, None], theta, sides, summed=False)
            values[inside] = squares[:, 0] + self._constant[cell]
        return points, np.log(values)


def bounds_of(
    domain: Domain, found: Coordinates, cases: Cases, total: TaylorModel, constant: Array | float
) -> tuple[Bounds, Array]:
    upper, place = highest(total, [*found.limits, *cases.limits])
    upper = ranges.log(Interval(0.0, np.maximum(upper, 0)) + constant).high
    size, count = total.basis.variables, len(domain.variables)
    nonlinear = total.variation(1 + size)[:count]
    blame = domain.blame(found.boxes, nonlinear)
    if size > count:  # cutting x is in vain once the cell of θ is by far the greater cause of error
        errors = total.variation(total.basis.counts[2])  # the quadratic part is bounded closely
        in_vain = errors[:count].sum(0) <= _BESIDE_A_CELL * errors[count:].sum(0)
        in_vain &= nonlinear.sum(0) <= total.variation()[count:].sum(0)
        blame[in_vain & (upper < np.inf)] = 0
    bounds = Bounds.of(found.boxes, np.where(found.empty, -np.inf, upper), blame, cases)
    return bounds, domain.points(found, place)
