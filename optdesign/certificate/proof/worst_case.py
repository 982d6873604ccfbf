"""A design's log loss in excess of the local optima, over a set of parameter values.

Without local optima this is the worst case of minimax. A local optimum is bounded from below, over
a cell of θ, by a dual that moves linearly with θ as the tangents of nearby local designs do. Any
dual gives a true bound, and this one is sharp to the second order in the width of the cell.
"""

from __future__ import annotations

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
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import TaylorModel, as_model
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region.space import Space

_NEARBY = 0.25  # how far from the centre of a cell, in half-widths, a further design is solved
_INNER_SHARE = 0.3  # of a cell's room below the worst case, which an inner search may use up
_MOST_TRIED = 8  # points of one batch, where the loss is itself a search
_LOCAL_WORK = 250  # of solving for one local design from its neighbour
_STEPS_OF_A_LOSS = 30


class Optima(Protocol):
    """The locally optimal designs of one criterion."""

    @property
    def difficulty(self) -> float:
        """The work of solving for one, in that for a smooth criterion and a small model."""

    def tangents(self, theta: Array) -> tuple[Array, tuple[Part, ...]]:
        """Their duals' sides (s, p, q), at parameter values (s, p)."""

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """Solve for them."""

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
        return bool(self.optima) or any(criterion.is_largest for _, criterion in self.parts)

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
        centres = cells.centres
        total, causes = as_model(cells.basis, np.zeros(len(centres))), []
        if searches := self.searches:
            tangents = [
                _moving_sides(optima, cells, self.model.on_region) for optima in self.optima
            ]
            room = _INNER_SHARE * (np.fmax(worst - self.estimate(centres), 0) + goal.enough)
            goal = goal._replace(enough=room, tight=room, persist=True)
            for (weight, _, parts), (sides, layout) in zip(self.baseline(), tangents, strict=True):
                floor = floor_of(parts, sides, layout, cells)
                total = total - weight * (floor - self._log_peak(sides, cells, goal))
                causes.append(sides)
        if self.design is not None:
            rows = self.model.design(*self.design, cells, self.ridge)
            for weight, criterion in self.parts:
                total = total + weight * criterion.above(rows, cells, goal)[0]
            causes.append(rows)
        # Where the bound is infinite, or an inner search makes it, the rows tell what moves most.
        relative = (cause.variation() / (np.abs(cause.centre).max(0) + TINY) for cause in causes)
        moves = sum(each.max((1, 2)) for each in relative)
        blame = total.variation(1 + cells.basis.variables)
        return total, np.where((total.radius < np.inf) & (not searches), blame, moves)

    def _log_peak(self, sides: TaylorModel, cells: Cells, goal: Goal) -> Array:
        """An upper bound (cells,) on the height of a dual, over the region and the cell."""
        model, share = self.model, self.model.on_region.new_share
        constant = (Interval(model.constant(sides, cells)) / share).high
        known, meshes = np.full(len(constant), -np.log(share)), model.on_region.grid.meshes
        peak = each_peak(model.rows, cells.theta, sides, constant, known, meshes, goal)
        return (peak.upper + ranges.log(Interval(share))).high


def _moving_sides(
    optima: Optima, cells: Cells, on_region: ModelOnRegion
) -> tuple[TaylorModel, tuple[Part, ...]]:
    """Sides (p, q, cells) that follow the local designs' tangents to the first order."""
    centres, size = cells.centres, cells.basis.variables
    optima.bracket(centres, roughly=True)
    sides, part = optima.tangents(centres)
    coefficients = [sides]
    if size:
        moves = np.zeros((size, *centres.shape))
        for column, each in enumerate(cells.theta):
            if isinstance(each, TaylorModel):
                moves[..., column] = _NEARBY * each.coefficients[1:, 0]
        nearby = optima.tangents((centres + moves).reshape(-1, centres.shape[1]))[0]
        if nearby.shape[1:] == sides.shape[1:]:
            # Only SSᵀ counts, so turn each S to lie nearest to the centre's (Procrustes).
            rows = np.asarray(on_region.evaluate(on_region.reference, centres), float)
            rows = np.nan_to_num(rows).reshape(len(sides), -1, sides.shape[1])
            nearby = nearby.reshape(size, *sides.shape)
            left, _, right = np.linalg.svd((rows @ nearby).swapaxes(-1, -2) @ (rows @ sides))
            coefficients += list((nearby @ left @ right - sides) / _NEARBY)
    stacked = np.moveaxis(np.array(coefficients), 1, -1)
    if not size:
        return as_model(POINTS, stacked[0]), part
    return TaylorModel.of(cells.basis, stacked, np.zeros(stacked.shape[1:])), part


class OverBox(OverSpace):
    """An excess, for the branch and bound over θ."""

    def __init__(self, excess: EnclosedExcess, space: Space, goal: Goal, known: float) -> None:
        super().__init__(space, range(len(space.names)))
        self._excess, self._goal, self._worst = excess, goal, known
        self.basis = basis_for(len(self.domain.variables))
        self.work_per_call, self.work_per_box = work_of(excess, self.basis or POINTS)
        self.stateless = not excess.searches  # inner searches book work, and store local optima

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        # Inner searches see whole cells, so a case would not hold for them.
        plain = not self._excess.optima and not self._excess.criterion.searched
        cells = Cells(found.inputs, self.basis, cases if plain else None)
        total, blame = self._excess.above(cells, self._goal, self._worst)
        upper, place = highest(total, cases.limits)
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
    local = sum(optima.difficulty for optima in excess.optima) * (1 + basis.variables)
    entries = count * (steps + size * rows.count * (2 + size / 4)) + size**2 * _STEPS_OF_A_LOSS / 4
    return (
        call_work(steps + _STEPS_OF_A_LOSS * (len(excess.parts) + 6 * len(excess.optima))),
        step_work(basis) * entries + local * _LOCAL_WORK + 0.3 * (count + size**2),
    )
