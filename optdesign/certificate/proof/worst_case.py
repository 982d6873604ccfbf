"""A design's log loss in excess of the local optima, over a set of parameter values.

Without local optima this is the worst case of minimax. A local optimum is bounded from below, over
a cell of θ, by a dual that is a quadratic in θ, fitted to the tangents of some local designs in the
cell. Any dual gives a true bound. The error of this one falls as the cube of the cell's width,
except where a local design changes its number of points or meets the edge of the region.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.proof.design_loss import Cells, EnclosedModel, Parts, floor_of
from optdesign.certificate.proof.domain import OverSpace
from optdesign.certificate.proof.peaks import Goal, each_peak
from optdesign.certificate.proof.variances import POINTS, basis_for, call_work, step_work
from optdesign.criteria.base import PreparedCriterion
from optdesign.criteria.form import Part
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals import ranges
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds
from optdesign.intervals.interval import TINY, Interval
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import Monomials, monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import HUGE, TaylorModel, as_model
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region.space import Space

_NODE = 0.8  # in half-widths of a cell; near Chebyshev's nodes, for an even error of the quadratic
_ORDER = 4  # of the Taylor models of regret, which cost little beside the search over the region
# The share of a cell's room below the worst case that an inner search may use up. It is larger for
# the peak of a dual, where the room is known and the cell can still be cut.
_INNER_SHARE, _PEAK_SHARE = 0.3, 0.9
_IF_ABOVE = 4  # a cell that is too high must be cut anyway; its search may add so many times that
_MOST_TRIED = 8  # points of one batch, where the loss is itself a search
_LOCAL_WORK = 110  # of polishing a local design; solving for that at a centre counts as one more
_STEPS_OF_A_LOSS = 30  # the operations on Taylor models in one criterion
_EXTRA_AT_ONCE, _EXTRA_EARNED = 800_000, 4_000_000  # see `OverBox`


class Optima(Protocol):
    """The locally optimal designs of one criterion."""

    @property
    def difficulty(self) -> float:
        """The work of solving for one, in that for a smooth criterion and a small model."""

    def tangents(self, theta: Array) -> tuple[Array, tuple[Part, ...]]:
        """Their duals' sides (s, p, q), at parameter values (s, p)."""

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """Solve for them, and bracket their log losses."""

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """Their log losses, never too low."""


class EnclosedExcess(NamedTuple):
    """The log loss of the design `x`, `w`, if there is one, less a weighted sum of local optima."""

    model: EnclosedModel
    criterion: PreparedCriterion
    parts: Parts
    design: tuple[Array, Array] | None
    ridge: bool
    optima: Sequence[Optima]
    """Those of the whole criterion, or those of each of its `parts`, or none."""

    @property
    def searches(self) -> bool:
        """Whether a bound takes a search of its own, over the region or the predictions."""
        return bool(self.optima) or self._has_largest

    @property
    def _has_largest(self) -> bool:
        return any(criterion.is_largest for _, criterion in self.parts)

    def baseline(self) -> list[tuple[float, Optima, Parts]]:
        """The weight of each of the optima, and the criterion that they are optimal for."""
        if len(self.optima) <= 1:
            return [(1.0, optima, self.parts) for optima in self.optima]
        pairs = zip(self.parts, self.optima, strict=True)
        return [(weight, optima, [(1.0, part)]) for (weight, part), optima in pairs]

    def estimate(self, theta: Array) -> Array:
        """In plain numbers, and never too high."""
        total = np.zeros(len(theta))
        if self.design is not None:
            losses = ScenarioLosses(self.model.on_region, self.criterion, theta[None], quick=True)
            total = losses.log_losses(self.design[0][None], self.design[1][None])[0]
        for weight, optima, _ in self.baseline():
            total = total - weight * optima.estimate(theta, polished=False)
        return total

    def above(self, cells: Cells, goal: Goal, worst: float) -> tuple[TaylorModel, Array]:
        """An upper bound (cells,), sharp only near `worst`, and the blame (variables, cells)."""
        total, causes = as_model(cells.basis, np.zeros(len(cells.centres))), []
        duals = [_moving_sides(optima, cells, self.model.on_region) for optima in self.optima]
        if self.design is not None:
            rows, inner = self.model.design(*self.design, cells, self.ridge), goal
            if self._has_largest:
                lead = np.fmax(worst - self.estimate(cells.centres), 0)
                inner = _within(goal, _INNER_SHARE * lead)
            for weight, criterion in self.parts:
                total = total + weight * criterion.above(rows, cells, inner)[0]
            causes.append(rows)
        for (weight, _, parts), (sides, layout) in zip(self.baseline(), duals, strict=True):
            total = total - weight * floor_of(parts, sides, layout, cells)
            causes.append(sides)
        # The blame goes by the highest terms and the remainder. Where the bound is infinite, or
        # comes from the search of G, the rows tell what moves most.
        relative = (cause.variation() / (np.abs(cause.centre).max(0) + TINY) for cause in causes)
        moves = sum(each.max((1, 2)) for each in relative)
        counts = cells.basis.counts
        blame = total.variation(counts[-2] if duals and counts[1:] else 1 + cells.basis.variables)
        blame = np.where((total.radius < np.inf) & (not self._has_largest), blame, moves)
        if duals:  # their peaks come last, since the rest shows how closely they must be bounded
            lead = np.nan_to_num(worst - highest(total)[0]).clip(-HUGE, HUGE)
            share = _PEAK_SHARE if cells.basis.variables else _INNER_SHARE
            inner = _within(goal, np.where(lead > 0, share, -_IF_ABOVE) * lead)
            for (weight, _, _), (sides, _) in zip(self.baseline(), duals, strict=True):
                total = total + weight * Interval(self._log_peak(sides, cells, inner))
        return total, blame

    def _log_peak(self, sides: TaylorModel, cells: Cells, goal: Goal) -> Array:
        """An upper bound (cells,) on the height of a dual, over the region and the cell."""
        model, share = self.model, self.model.on_region.new_share
        constant = (Interval(model.constant(sides, cells)) / share).high
        known, meshes = np.full(len(constant), -np.log(share)), model.on_region.grid.meshes
        peak = each_peak(model.rows, cells.theta, sides, constant, known, meshes, goal)
        return (peak.upper + ranges.log(Interval(share))).high


def _within(goal: Goal, room: Array) -> Goal:
    """The goal of an inner search, which may use up some `room` in each cell."""
    room = room + _INNER_SHARE * goal.enough
    return goal._replace(enough=room, tight=room, persist=True)


def _moving_sides(
    optima: Optima, cells: Cells, on_region: ModelOnRegion
) -> tuple[TaylorModel, tuple[Part, ...]]:
    """Sides (p, q, cells) that interpolate the local designs' tangents by a quadratic."""
    centres, size = cells.centres, cells.basis.variables
    optima.bracket(centres, roughly=True)
    # A node for each monomial: the centre, two on each axis, and one in each plane of two axes.
    exponents = monomials(size, 2).exponents
    nodes, half_widths = _NODE * np.array([0, 1, -1])[exponents], np.zeros((size, *centres.shape))
    for column, each in enumerate(cells.theta):
        if isinstance(each, TaylorModel):
            half_widths[..., column] = each.coefficients[1:, 0]
    sides, layout = optima.tangents(np.concatenate(centres + np.tensordot(nodes, half_widths, 1)))
    layout = tuple(part.at(slice(len(centres))) for part in layout)
    if not size:
        return as_model(POINTS, np.moveaxis(sides, 0, -1)), layout
    # Only SSᵀ counts, so turn each S to lie nearest to the centre's (Procrustes).
    sides = sides.reshape(len(nodes), len(centres), *sides.shape[1:])
    rows = np.asarray(on_region.evaluate(on_region.reference, centres), float)
    images = np.nan_to_num(rows).reshape(len(centres), -1, sides.shape[2]) @ sides
    left, _, right = np.linalg.svd(images[1:].swapaxes(-1, -2) @ images[0])
    sides[1:] = sides[1:] @ left @ right
    fit = np.linalg.inv((nodes[:, None] ** exponents).prod(-1))
    coefficients = np.moveaxis(np.tensordot(fit, sides, 1), 1, -1)
    return TaylorModel.of(cells.basis, coefficients, np.zeros(coefficients.shape[1:])), layout


class OverBox(OverSpace):
    """An excess, for the branch and bound over θ.

    With `extra`, a problem that is likely to be proved in a second or two gets more work than its
    goal allows: a little at once, and the rest in proportion to the part of Θ that it has settled.
    """

    def __init__(
        self, excess: EnclosedExcess, space: Space, goal: Goal, known: float, extra: bool
    ) -> None:
        super().__init__(space, range(len(space.names)))
        self._excess, self._goal, self._worst = excess, goal, known
        size = len(self.domain.variables)
        self.basis = basis_for(size, _ORDER if excess.optima and size <= 3 else np.inf)
        self.work_per_call, self.work_per_box = work_of(excess, self.basis or POINTS)
        self.stateless = not excess.searches  # inner searches book work, and store local optima
        factors = len(excess.model.on_region.space.axes)
        self._earns = extra and size <= 2 and factors <= 1  # one more takes ten times as long
        goal.effort.left += self._earns * _EXTRA_AT_ONCE

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        # Inner searches see whole cells, so a case would not hold for them.
        plain = not self._excess.optima and not self._excess.criterion.searched
        cells = Cells(found.inputs, self.basis, cases if plain else None)
        total, blame = self._excess.above(cells, self._goal, self._worst)
        upper, place = highest(total, cases.limits)
        if self._earns:
            space, axes = self.domain.space, self.domain.variables
            volumes = ((boxes.high - boxes.low) / (space.high - space.low))[:, axes].prod(1)
            settled = volumes @ (upper <= self._worst + self._goal.enough) / len(self.owners)
            self._goal.effort.left += _EXTRA_EARNED * settled
        bounds = Bounds.of(boxes, upper, self.domain.blame(boxes, blame), cases)
        return bounds, self.domain.points(found, place)

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        values = np.full(len(points), -np.inf)
        tried = slice(_MOST_TRIED if self._excess.criterion.costly else None)
        values[tried] = self._excess.estimate(points[tried])
        self._worst = max(self._worst, float(np.nanmax(values)))
        return points, values


def work_of(excess: EnclosedExcess, basis: Monomials) -> tuple[float, float]:
    """The work of one call, and that for each cell; inner searches book their own."""
    rows = excess.model.rows
    steps, size = rows.formulas.total_cost, rows.size
    count = 0 if excess.design is None else len(excess.design[1])
    nodes = sum(part.moments.count for _, part in excess.parts if part.moments)
    count += 2 * nodes if excess.optima else nodes
    designs = 1 + math.comb(basis.variables + 2, 2)
    local = designs * sum(optima.difficulty for optima in excess.optima)
    entries = count * (steps + size * rows.count * (2 + size / 4)) + size**2 * _STEPS_OF_A_LOSS / 4
    return (
        call_work(steps + _STEPS_OF_A_LOSS * (len(excess.parts) + 6 * len(excess.optima))),
        step_work(basis) * entries + local * _LOCAL_WORK + 0.3 * (count + size**2),
    )
