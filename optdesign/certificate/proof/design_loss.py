"""An upper bound on a design's log loss, and lower bounds on floors, for cells of θ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.proof.losses import (
    Information,
    floor_below,
    gradients,
    loss_above,
    targets,
)
from optdesign.certificate.proof.moments import Moments
from optdesign.certificate.proof.peaks import Goal, each_peak
from optdesign.certificate.proof.variances import Rows, centres_of
from optdesign.criteria.form import Form, Part
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.intervals import ranges
from optdesign.intervals.branching import Maxima
from optdesign.intervals.interval import EVERYTHING, Interval
from optdesign.intervals.matrices import identity, inner, spectrum, squared_norm, times
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import Enclosure, TaylorModel, as_model, concatenated

RIDGE = 1e-9
"""The share of a design that spans every parameter, which is added to a singular one."""

_LEAST_SHARE = 1e-14  # a prediction point with less of the measure is left out of a floor


@dataclass(frozen=True)
class Cells:
    """Parameter values, or boxes of them: an input (1, cells) for each parameter."""

    theta: Sequence[Enclosure]
    basis: Monomials
    cases: Cases | None = None

    @property
    def centres(self) -> Array:
        """(cells, p)."""
        return centres_of(self.theta)


class EnclosedModel:
    """A model in closed form, on its region."""

    def __init__(self, on_region: ModelOnRegion) -> None:
        formulas = on_region.kernel.formulas()
        assert formulas is not None
        self.on_region, self.rows = on_region, Rows(on_region, formulas, on_region.space)

    def existing(self, cells: Cells) -> list[TaylorModel]:
        """The rows of the information in hand, for each run of all."""
        on_region, parts = self.on_region, []
        if on_region.existing is not None:
            x, counts = on_region.existing
            shares = counts / counts.sum() * (1 - on_region.new_share)
            parts.append(self.rows.at(x, cells.theta, shares, cells.basis, cells.cases))
        if on_region.prior is not None:
            rows = on_region.prior / np.sqrt(on_region.all_runs)
            parts.append(as_model(cells.basis, np.repeat(rows[..., None], len(cells.centres), -1)))
        return [concatenated(parts)] if parts else []

    def design(self, x: Array, w: Array, cells: Cells, ridge: bool = False) -> TaylorModel:
        """Rows A with AᵀA the information of a design (n, k), or of one (n, k, cells) for each."""
        shares = w / w.sum(0) * self.on_region.new_share
        new = self.rows.at(x, cells.theta, shares, cells.basis, cells.cases)
        parts = [new, *self.existing(cells)]
        if ridge:
            matrix = WhitenedModel(self.on_region, cells.centres[None]).matrix[0].astype(float)
            spanning = np.moveaxis(np.linalg.inv(matrix), 0, -1)
            parts.append(as_model(cells.basis, np.sqrt(RIDGE) * spanning))
        return concatenated(parts)

    def constant(self, sides: TaylorModel, cells: Cells) -> Array:
        """An upper bound (cells,) on what the runs already made add to a sensitivity function."""
        made = self.existing(cells)
        return squared_norm(times(made[0], sides)).range.high if made else np.zeros(sides.shape[-1])


class EnclosedCriterion:
    """One criterion of such a model."""

    def __init__(self, model: EnclosedModel, form: Form) -> None:
        self.form, self._model = form, model
        self.is_largest = form.prediction is not None and form.rule is None
        """Whether it is G."""

    @cached_property
    def predictions(self) -> Rows:
        """The gradient of the mean, on the prediction region."""
        on_region = self._model.on_region
        formulas = on_region.kernel.formulas(gradient=True)
        assert formulas is not None
        assert self.form.prediction is not None
        return Rows(on_region, formulas, self.form.prediction.space, on_region.kernel.gradient)

    @cached_property
    def moments(self) -> Moments | None:
        """Those of I."""
        return None if self.form.rule is None else Moments(self.predictions, self.form.rule)

    def _matrix(self, cells: Cells, above: bool) -> TaylorModel:
        if self.moments is None:
            return targets(self.form, cells.theta, cells.basis)
        return self.moments.root(cells.theta, cells.basis, above)

    def above(
        self, rows: TaylorModel, cells: Cells, goal: Goal
    ) -> tuple[TaylorModel, Maxima | None]:
        """The log loss of the design with these `rows`; under G, also its prediction points."""
        information = Information.of(rows)
        if not self.is_largest:
            return loss_above(self.form, information, self._matrix(cells, above=True)), None
        # With any S, M⁻¹ is at most SSᵀ over the least eigenvalue of SᵀMS.
        sides = as_model(cells.basis, information.triangle)
        if cells.basis.variables:
            unit = identity(rows.shape[1])
            change = information.whitened - unit
            sides = times(sides, unit - 0.5 * change + 0.375 * inner(change, change))
            sides = TaylorModel.of(cells.basis, sides.coefficients, np.zeros(sides.shape))
        images = times(rows, sides)
        least = Interval(spectrum(inner(images, images)).low)
        upper, found = np.full(least.low.shape, np.inf), None
        if (fine := np.flatnonzero(least.low > 0)).size:
            theta = [each[:, fine] for each in cells.theta]
            found = self._largest(theta, sides[:, :, fine], goal.at(fine))
            upper[fine] = (found.upper - ranges.log(least[fine])).high
            best = np.full(len(upper), -np.inf)
            best[fine] = found.best
            found = found._replace(best=best)
        value = Interval(upper).where(upper < np.inf, EVERYTHING)
        return TaylorModel.constant(cells.basis, value), found

    def _largest(self, theta: Sequence[Enclosure], sides: TaylorModel, goal: Goal) -> Maxima:
        assert self.form.prediction is not None
        grid, rows = self._model.on_region.with_witnesses(self.form.prediction), self.predictions
        centres, plain = centres_of(theta), np.moveaxis(sides.centre, -1, 0)
        some = grid.points[:: 1 + len(grid.points) * len(centres) // 20_000]
        known = np.log(np.nan_to_num(rows.numbers(some, centres, plain, False)).max(1) + 1e-300)
        return each_peak(rows, theta, sides, np.zeros(len(known)), known, grid.meshes, goal)

    def below(self, sides: TaylorModel, part: Part, cells: Cells) -> TaylorModel:
        """The floor of `sides` (p, q, cells)."""
        if part.points is None or part.shares is None:
            return floor_below(self.form, sides, self._matrix(cells, above=False))
        count = int((part.shares > _LEAST_SHARE).sum(1).max())
        high = np.argsort(-part.shares, axis=1)[:, :count]
        x = np.moveaxis(np.take_along_axis(part.points, high[..., None], 1), 0, -1)
        shares = np.take_along_axis(part.shares, high, 1).T
        matrix = gradients(self.predictions, x, shares, cells.theta, cells.basis)
        return floor_below(self.form, sides, matrix)


Parts: TypeAlias = Sequence[tuple[float, EnclosedCriterion]]
"""A weighted mean of criteria; a plain criterion is its own only part."""


def floor_of(parts: Parts, sides: TaylorModel, layout: Sequence[Part], cells: Cells) -> TaylorModel:
    """The floor of such a mean, by Jensen's inequality. Each part has its columns of `sides`."""
    total, first = as_model(cells.basis, np.zeros(sides.shape[-1])), 0
    for (weight, criterion), part in zip(parts, layout, strict=True):
        floor = criterion.below(sides[:, first : first + part.columns], part, cells)
        total, first = total + weight * (floor - ranges.log(Interval(weight))), first + part.columns
    return total
