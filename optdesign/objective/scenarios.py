"""The objective of any criterion under any uncertainty: the scenarios' log losses, aggregated.

A temperature τ smooths what is not smooth: a maximum becomes a soft maximum, and a singular
information matrix gains a small part of the reference design. Neither reaches a reported figure.
Losses come from `ScenarioLosses`, and the tangent taken at any τ is a true lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.criteria.base import Expansion, PreparedCriterion
from optdesign.criteria.determinant import Determinant
from optdesign.criteria.form import Part
from optdesign.criteria.linear import Trace
from optdesign.criteria.swaps import change_by_rows, paired, times
from optdesign.information.arrangement import weighted_rows
from optdesign.information.directions import Directions
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitening import cholesky_inverse
from optdesign.objective.aggregators import ONE, Aggregate, Aggregator, Mean, Worst
from optdesign.objective.base import Objective, SimpleLoss, Tangent
from optdesign.objective.scenario_losses import ScenarioLosses

EXCHANGE_RIDGE = 1e-9
"""Added to the information of exact designs, so that singular ones can be ranked and mended."""
FEW_ROWS = 4
"""Of a run. The formula for an exchange costs their cube, so with more a stand-in is quicker."""

_CHOLESKY_GUARD = 4e-15  # of the trace; keeps rounding from making the information indefinite
_NO_RIDGE = 1e-100  # only keeps a matrix of zeros invertible
_RIDGE_PER_TEMPERATURE = 0.1  # where the optimum may be singular
_RANK_TOLERANCE = 1e-7  # below which a direction of the target is taken for rounding
_MADE_RANK_TOLERANCE = 1e-10  # the same for the runs already made, relative to the largest
_LEVERAGE_SCENARIOS = 256  # at which the leverages of a design's points are taken
_KNOWN = 1e4  # information that makes a target as good as known, to four digits
_STAND_IN_TEMPERATURE = 0.05  # wide enough that a linear stand-in sees every near maximum


@dataclass(frozen=True)
class ScenarioTangent(Tangent):
    """A tangent, with the parts that its curvature needs."""

    inverse_root: Array
    """(b, s, p, p): T, with Tᵀ M T the identity."""
    expansion: Expansion
    aggregate: Aggregate

    @property
    def floor(self) -> Array:
        return (self.measure * self.expansion.floor).sum(1) - self.aggregate.cost

    @property
    def measure(self) -> Array:
        return self.aggregate.measure

    @property
    def cost(self) -> Array:
        return self.aggregate.cost

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.expansion.parts or super().parts


class ScenarioObjective(Objective):
    """A criterion at some scenarios, and the way in which their log losses become one."""

    def __init__(self, losses: ScenarioLosses, aggregator: Aggregator) -> None:
        super().__init__(losses.on_region, losses.theta)
        self.losses, self.aggregator = losses, aggregator
        self.whitened, self.function = losses.whitened, losses.function
        self.noise, self.rounding = self.whitened.noise, self.whitened.rounding
        self.singular = self.function.needs is not None
        self.nonsmooth_criterion = self.function.nonsmooth
        self.nonsmooth = self.function.nonsmooth or aggregator.nonsmooth

    def factors(self, x: Array) -> Array:
        return self.whitened.factors(x)

    def sides(self, tangent: Tangent) -> Array:
        return self.whitened.scaled[0] @ tangent.root[0]

    def log_losses(self, x: Array, w: Array) -> Array:
        if self.held is None:
            return self.losses.log_losses(x, w)
        return self.losses.log_losses(x, w / self.held) - np.log(self.held)

    def log_loss(self, x: Array, w: Array) -> Array:
        return self.aggregate(self.log_losses(x, w))

    def quick_log_loss(self, factors: Array, w: Array) -> Array:
        return self._from_covariance(*self._covariance_root(factors, w))

    def assess(self, x: Array, w: Array) -> float:
        root, estimable = self._covariance_root(self.factors(x), w[None])
        if self.nonsmooth_criterion:
            self.function.look_at(x[None])
            self.function.refine(root)
        return float(self._from_covariance(root, estimable)[0])

    def _covariance_root(self, factors: Array, w: Array) -> tuple[Array, Mask]:
        if self.held is None:
            return self.losses.covariance_root(factors, w)
        root, estimable = self.losses.covariance_root(factors, w / self.held)
        return root / np.sqrt(self.held), estimable

    def _from_covariance(self, root: Array, estimable: Mask) -> Array:
        return self.aggregate(np.where(estimable, self.function.quick_log_loss(root), np.inf))

    def rank(self, factors: Array, w: Array, ridge: float, search: bool = False) -> Array:
        log_loss = self.function.log_loss if search else self.function.quick_log_loss
        return self.aggregate(log_loss(self.inverse_root(factors, w, ridge)))

    @property
    def weights(self) -> Array:
        assert isinstance(self.aggregator, Mean)
        return self.aggregator.weights

    def aggregate(self, log_losses: Array) -> Array:
        return self.aggregator.exact(log_losses)

    def fewest_points(self) -> int:
        needs, made, rank = self.function.needs, self.whitened.existing, self.size
        if needs is not None:
            rank = int(np.linalg.matrix_rank(needs, _RANK_TOLERANCE).max())
        if made is not None:
            rank -= int(np.linalg.matrix_rank(made, rtol=_MADE_RANK_TOLERANCE).min())
        return max(1, -(-rank // self.on_region.rows))

    def inverse_root(self, factors: Array, w: Array, ridge: float) -> Array:
        """T with Tᵀ (M + ridge) T the identity, for the factors (b, s, n, r, p) and w (b, n)."""
        made = self.whitened.existing
        rows = weighted_rows(self.whitened, factors, w)
        information = rows.swapaxes(-1, -2) @ rows
        if made is not None:
            in_hand = made.swapaxes(-1, -2) @ made
            information = information + self.weight_in_hand(w)[:, None, None, None] * in_hand
        trace = np.einsum("bsii->bs", information)
        if not np.isfinite(trace.sum()):
            information[~np.isfinite(trace)] = 0
            trace = np.einsum("bsii->bs", information)
        np.einsum("bsii->bsi", information)[...] += (_CHOLESKY_GUARD * trace + ridge)[..., None]
        return cholesky_inverse(information)

    def tangent(self, factors: Array, w: Array, temperature: float) -> ScenarioTangent:
        ridge = _RIDGE_PER_TEMPERATURE * temperature if self.singular else _NO_RIDGE
        inverse_root = self.inverse_root(factors, w, ridge)
        expansion = self.function.expand(inverse_root, temperature)
        aggregate = self.aggregator.soft(expansion.value, temperature)
        root = inverse_root @ expansion.root * np.sqrt(aggregate.measure)[..., None, None]
        constant = np.zeros(len(w))
        if self.whitened.existing is not None:
            constant = np.square(self.whitened.existing @ root).sum((1, 2, 3)) * (self.held or 1)
        parts = aggregate.value, root, constant, inverse_root, expansion, aggregate
        return ScenarioTangent(*parts, held=self.held is not None)

    def hessian(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array:
        assert isinstance(tangent, ScenarioTangent)
        directions, expansion = self._directions(tangent, a, b, share), tangent.expansion
        hessian = expansion.curvature(directions, tangent.measure)
        if tangent.aggregate.curvature is not None:
            hessian += tangent.aggregate.curvature(directions.diagonal(expansion.root).sum(-1))
        return hessian

    def hessian_root(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array | None:
        assert isinstance(tangent, ScenarioTangent)
        thin, (_, scenarios, count, _, size) = tangent.expansion.thin, a.shape
        if thin is None or scenarios > 1 or count < 40 + 3 * size:
            return None
        return thin(self._directions(tangent, a, b, share))[:, 0]

    def _directions(self, tangent: ScenarioTangent, a: Array, b: Array, share: Array) -> Directions:
        made = self.whitened.existing
        extra = (
            None if made is None or self.held or not share.any() else made.swapaxes(-1, -2) @ made
        )
        return Directions(a, b, extra, share).within(tangent.inverse_root)

    def leverages(self, tangent: Tangent, factors: Array, w: Array) -> Array:
        assert isinstance(tangent, ScenarioTangent)
        if self.singular:
            return super().leverages(tangent, factors, w)
        some = slice(_LEVERAGE_SCENARIOS)
        images = factors[:, some] @ tangent.inverse_root[:, some, None]
        return w * np.square(images).sum((-1, -2)).max(1)

    def exchanges(self, factors: Array, w: Array, old: Array, new: Array) -> tuple[Array, bool]:
        """By the criterion's low-rank formula; failing that, by the trace that is its tangent."""
        root = self.inverse_root(factors, w, EXCHANGE_RIDGE)
        old, new = times(old, root), times(new, root)
        scores = paired(self.function.swaps, root, old, new) if old.shape[3] == 1 else None
        if 1 < old.shape[3] <= FEW_ROWS:
            scores = self.function.swaps_of_several_rows(root, old, new)
        exact = scores is not None
        if scores is None:
            here = self.function.expand(root, _STAND_IN_TEMPERATURE)
            change = change_by_rows(here.root, old, new)
            scores = here.value[..., None, None] + np.log(np.maximum(1 + change, EXCHANGE_RIDGE))
        return self.aggregate(np.moveaxis(scores, 1, -1)), exact

    def simple_loss(self) -> SimpleLoss | None:
        function, aggregator, made = self.function, self.aggregator, self.whitened.existing
        if type(function) not in (Determinant, Trace):
            return None
        count, size = self.theta.shape[1:]
        square, scenarios = np.zeros((count, size, size)), np.arange(count)
        in_hand = square if made is None else square + made[0].swapaxes(1, 2) @ made[0]
        in_hand = in_hand * (self.held or 1)
        constants = function.log_loss(square[None] + np.eye(size))[0]
        if isinstance(aggregator, Mean):
            weights, power = aggregator.weights, float(count > 1 and not aggregator.logarithmic)
        elif isinstance(aggregator, Worst):
            weights, power = np.ones(count), np.inf if count > 1 else 0.0
            constants = constants - aggregator.offsets
        else:
            return None
        if isinstance(function, Trace):
            targets = square + function.matrix[0] @ function.matrix[0].swapaxes(1, 2)
            constants = constants - np.log(np.einsum("sii->s", targets))
            return SimpleLoss(scenarios, in_hand, targets, weights, constants, power, 1)
        if function.needs is None:
            return SimpleLoss(scenarios, in_hand, square[:0], weights, constants, power, size)
        # log det KᵀM⁻¹K is, but for a constant, the limit of log det(M + λKKᵀ) − log det M.
        subset, signed = function.needs[0], np.r_[weights, -weights]
        in_hand = np.vstack([in_hand, in_hand + _KNOWN * subset @ subset.swapaxes(1, 2)])
        parts = np.tile(scenarios, 2), in_hand, square[:0], signed, 0 * signed
        return None if power else SimpleLoss(*parts, power, subset.shape[-1])


def objective_at(
    on_region: ModelOnRegion,
    criterion: PreparedCriterion,
    theta: Array,
    aggregator: Aggregator = ONE,
    quick: bool = False,
) -> ScenarioObjective:
    """The objective at `theta (b, s, p)`; see `ScenarioLosses`."""
    return ScenarioObjective(ScenarioLosses(on_region, criterion, theta, quick=quick), aggregator)
