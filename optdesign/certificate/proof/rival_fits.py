"""What the bound of the criterion T rests on: that no fit of the rival has been missed.

Each term of a divergence is convex in its gap, so it lies above its tangent at any gap. On a box of
the rival's parameters, the tangents are taken at the best fit within it. Their sum then has no
slope into the box, and its Taylor model bounds the misfit from below to second order, however
strongly the parameters are correlated. For a linear rival, one box is enough.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.proof.domain import OverSpace
from optdesign.certificate.proof.mixed import MixedProver
from optdesign.certificate.proof.prover import LAST_SUMS
from optdesign.certificate.proof.variances import (
    POINTS,
    Summand,
    basis_for,
    call_work,
    exact,
    step_work,
)
from optdesign.information.rival_fits import fitted, misfits
from optdesign.information.rivalry import Rivalry
from optdesign.intervals import functions, ranges
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds, maximize
from optdesign.intervals.interval import Interval
from optdesign.intervals.matrices import whole_squared_norm
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.switches import Cases
from optdesign.intervals.taylor import Enclosure, TaylorModel, stack
from optdesign.objective.base import Minorant
from optdesign.objective.discrimination import all_runs

_STEPS = 3  # of the fit within a box
_FIXED_STEPS = 10  # what the rest of a call takes, in steps
# The slopes of exp(gap) − 1 − gap between which its tangent stays finite.
_LEAST_SLOPE, _MOST_SLOPE = -1 + 1e-9, 1e100
_EXACT = 1e300  # stands for the log loss of a fit that is exact


class _Terms:
    """The terms of the divergence over boxes, and the work that each entry takes."""

    def __init__(self, on_region: Rivalry, varying: Sequence[int]) -> None:
        formulas = on_region.kernel.terms()
        assert formulas is not None
        self.formulas, self.squared = formulas, on_region.kernel.squared
        self.steps = formulas.cost(varying) + _FIXED_STEPS

    def __call__(
        self, inputs: Sequence[Enclosure], basis: Monomials, cases: Cases | None
    ) -> tuple[TaylorModel, TaylorModel]:
        """The weights and the gaps (terms, m, boxes), from inputs that broadcast to (m, boxes)."""
        shape = np.broadcast_shapes(*(each.range.low.shape for each in inputs))
        both = stack(basis, self.formulas(inputs, cases), shape)
        return both[: len(self.squared)], both[len(self.squared) :]


class _Divergences:
    """Σₛ weightₛ × the divergence at θₛ, as a function of the point."""

    def __init__(self, on_region: Rivalry, dual: Minorant) -> None:
        self._terms, self._theta = _Terms(on_region, range(len(on_region.space.names))), dual.theta
        self._weights = Interval(dual.sides[:, :1, 0]).square()
        self.formulas, self.constant = self._terms.formulas, 0.0
        basis = basis_for(len(on_region.space.axes)) or POINTS
        self.work_per_call = call_work(self._terms.steps)
        self.work_per_box = step_work(basis) * self._terms.steps * len(dual.theta)
        if on_region.existing is not None:
            x, counts = on_region.existing
            shares = counts / counts.sum() * (1 - on_region.new_share) / on_region.new_share
            self.constant = float((self.total(exact(x), POINTS, None).range * shares).sum(0).high)

    def total(self, x: Sequence[Enclosure], basis: Monomials, cases: Cases | None) -> TaylorModel:
        """The sum over boxes given as inputs (1, n)."""
        theta = [Interval(column[:, None]) for column in self._theta.T]
        weights, gaps = self._terms([*x, *theta], basis, cases)
        weights, squared = weights * self._weights, self._terms.squared
        parts = []
        if squared.any():
            roots = functions.power(weights[squared], Interval(0.5))
            parts.append(whole_squared_norm(roots * gaps[squared]))
        if not squared.all():
            gap = gaps[~squared]
            parts.append((weights[~squared] * (functions.exp(gap) - 1 - gap)).sum(0).sum(0))
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]


class _Closeness(OverSpace):
    """−log of the misfit on one design, over the rival's box, for each of the true `scenarios`."""

    def __init__(self, on_region: Rivalry, x: Array, w: Array, scenarios: Array) -> None:
        free = on_region.kernel.free
        super().__init__(on_region.box, range(len(free)), len(scenarios))
        self._kernel, self._x, self._w, self._scenarios = on_region.kernel, x, w, scenarios
        self._terms = _Terms(on_region, (x.shape[1] + free).tolist())
        self.basis = basis_for(len(free), 2)
        self.work_per_call = 2 * call_work(self._terms.steps)
        self.work_per_box = step_work(self.basis or POINTS) * self._terms.steps * len(x)

    def _whole(self, points: Array, roots: Index) -> Array:
        theta = self._scenarios[self.owners[roots]]
        theta[:, self._kernel.free] = points
        return theta

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        assert self.basis is not None
        kernel, ends = self._kernel, (boxes.low, boxes.high)
        starts = self._scenarios[self.owners[boxes.root]][:, kernel.free].clip(*ends)
        # A nonlinear fit starts between the best known one and the middle of the box.
        starts = starts if kernel.linear else (starts + boxes.low + boxes.high) / 3
        starts = self._whole(starts, boxes.root)
        theta = fitted(kernel, self._x, self._w, starts, ends, _STEPS).theta
        found, cases = self.domain.coordinates(boxes, self.basis), Cases(boxes.slots, boxes.values)
        inputs = exact(theta)
        for column, entry in zip(found.inputs, kernel.free, strict=True):
            inputs[entry] = column
        points = [Interval(column[:, None]) for column in self._x.T]
        weights, gaps = self._terms([*points, *inputs], self.basis, cases)
        weights, squared = weights * self._w[:, None], kernel.squared[:, None, None]
        # The tangents of gap², or of exp(gap) − 1 − gap. Each intercept follows from its slope, so
        # the rounding of a slope does no harm.
        at = np.nan_to_num(kernel.gaps(self._x, theta).swapaxes(1, 2), posinf=0, neginf=0)
        slope = np.where(squared, 2 * at, np.expm1(at).clip(_LEAST_SLOPE, _MOST_SLOPE))
        rise = Interval(np.where(squared, 0, slope)) + 1
        of_squares = Interval(slope).square() * -0.25
        intercept = of_squares.where(squared, slope - rise * ranges.log(rise))
        total = (weights * (gaps * slope + intercept)).sum(0).sum(0)
        # Far from any fit, the least gaps by themselves may show more.
        nearest = Interval(np.clip(0, gaps.range.low, gaps.range.high))
        each = nearest.square().where(squared, ranges.exp(nearest) - 1 - nearest)
        plain = (Interval(weights.range.low.clip(0)) * Interval(each.low.clip(0))).sum(0).sum(0).low
        least = np.fmax(np.fmax(-highest(-total, cases.limits)[0], plain), 0)
        blame = self.domain.blame(boxes, total.variation(1 + len(kernel.free)))
        upper = -ranges.log(Interval(least)).low
        return Bounds.of(boxes, upper, blame * (not kernel.linear), cases), theta[:, kernel.free]

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        return points, -np.log(misfits(self._kernel, self._x, self._w, self._whole(points, roots)))


class RivalProver(MixedProver):
    """The parts of a proof under the criterion T."""

    on_region: Rivalry

    @property
    def knows_criterion(self) -> bool:
        return True

    def least_misfits(self, x: Array, w: Array, fits: Array, known: Array) -> Interval:
        """−log of the least misfit under each true scenario, whose `fits` reach `known`."""
        on_region = self.on_region
        function = _Closeness(on_region, *all_runs(on_region, x, w / w.sum()), fits)
        if function.basis is None:
            return Interval(known, np.full(len(known), np.inf))
        finite = np.isfinite(known)
        maxima = maximize(function, function.roots, np.where(finite, known, _EXACT), *self.goal)
        self._note(on_region.box, maxima)
        return Interval(maxima.best, maxima.upper).where(finite, Interval(known, np.inf))

    def floor(self, dual: Minorant) -> float:
        return dual.floor + dual.cost - LAST_SUMS * (1 + abs(dual.floor))

    def summands(self, dual: Minorant) -> list[tuple[float, Summand]]:
        return [(1.0, _Divergences(self.on_region, dual))]

    def rule_error(self, theta: Array | None) -> float:
        return 0.0
