"""The peak of a sensitivity function that is a sum over several models."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.dual import Dual
from optdesign.certificate.proof.domain import OverSpace
from optdesign.certificate.proof.peaks import Goal, maximize_over
from optdesign.certificate.proof.prover import Prover
from optdesign.certificate.proof.variances import POINTS, Summand, basis_for, bounds_of, exact
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals import ranges
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds
from optdesign.intervals.interval import Interval
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import Enclosure, TaylorModel
from optdesign.objective.base import Minorant
from optdesign.region.space import Space

_BLOCK = 2000  # points of a finite region that are enclosed at once
_WORK_OF_A_POINT = 0.1  # relative to that of a box
_WORK_OF_A_VALUE = 0.5  # in plain numbers, for each scenario


class Mixed(OverSpace):
    """The logarithm of a dual's function, which is a weighted sum of summands."""

    def __init__(self, space: Space, parts: Sequence[tuple[float, Summand]], dual: Dual) -> None:
        super().__init__(space, {i for _, part in parts for i in part.formulas.used})
        self._parts, self._dual = parts, dual
        variables = self.domain.variables
        degree = max(max(part.formulas.degrees(variables)) for _, part in parts)
        self.basis = basis_for(len(variables), degree if degree > 2 else np.inf)
        self.work_per_call = sum(part.work_per_call for _, part in parts)
        self.work_per_box = sum(part.work_per_box for _, part in parts)
        constants = reduce(add, (Interval(weight) * part.constant for weight, part in parts))
        self.constant = float(constants.high)

    def total(self, x: Sequence[Enclosure], basis: Monomials, cases: Cases | None) -> TaylorModel:
        """The sum without its constant."""
        return reduce(add, (part.total(x, basis, cases) * weight for weight, part in self._parts))

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        total = self.total(found.inputs, self.basis, cases)
        return bounds_of(self.domain, found, cases, total, self.constant)

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        points, inside = self.domain.admitted(points)
        values = np.zeros(len(points))
        if inside.any():
            values[inside] = self._dual(points[inside])
        return points, np.log(values)


class MixedProver(Prover):
    """A prover that knows the function of a dual only through its `summands`."""

    def log_peak(self, dual: Dual, allowed: AllowedWeights | None = None) -> Interval:
        on_region, known = self.on_region, float(np.log(dual.height))
        if allowed is not None:
            return Interval(known, np.inf)
        space, grid = on_region.space, on_region.grid
        function = Mixed(space, self.summands(dual), dual)
        if space.table is not None or grid.complete:
            return Interval(known, max(self._listed(function), known))
        maxima = maximize_over(function, grid.meshes, np.array([known]), self.goal)
        work = _WORK_OF_A_VALUE * len(dual.theta)
        return self._refuted(maxima, known, lambda x: np.log(dual(x)), grid, work, dual.surfaces())

    def _listed(self, function: Mixed) -> float:
        """An upper bound from every point of a finite region; infinite if the work runs out."""
        top = 0.0
        for block in self.on_region.space.blocks(_BLOCK):
            work = function.work_per_call + _WORK_OF_A_POINT * function.work_per_box * len(block)
            if not self.goal.effort.allows(work):
                return np.inf
            values = function.total(exact(block), POINTS, None).range.high
            top = max(top, float(np.fmin(values, np.inf).max()))
        return float(ranges.log(Interval(top) + function.constant).high)


class SeveralProver(MixedProver):
    """Holds a prover for each model, with the parameter values at which its rules are checked."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        goal: Goal,
        climbing: float,
        members: Sequence[tuple[Prover, Array | None]],
    ) -> None:
        super().__init__(on_region, criterion, goal, climbing)
        self.members, self._listed_values = [p for p, _ in members], [v for _, v in members]
        for member in self.members:
            member.found = self.found

    @property
    def knows_criterion(self) -> bool:
        return all(member.knows_criterion for member in self.members)

    def summands(self, dual: Minorant) -> list[tuple[float, Summand]]:
        return [
            (share * weight, part)
            for prover, (share, own) in zip(self.members, dual.members, strict=True)
            for weight, part in prover.summands(own)
        ]

    def rule_error(self, theta: Array | None) -> float:
        pairs = zip(self.members, self._listed_values, strict=True)
        return max(member.rule_error(values) for member, values in pairs)
