"""The steps by which a search improves approximate designs, where any weights are allowed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask, sums
from optdesign.certificate.dual import Dual
from optdesign.objective.base import Objective, Tangent
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.approximate.merge import merge
from optdesign.search.approximate.polish import polish
from optdesign.search.approximate.pool import flanks
from optdesign.search.approximate.snap import snapped
from optdesign.search.approximate.thin import thin
from optdesign.search.approximate.tidy import HARMLESS, harm, significant, tidy, without_dust
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

UNSEEN = 0.1
"""A share of the precision that no decision can turn on."""

# The gap below which nothing is gained: a share of the wanted one, but clear of rounding.
_PRECISION_SHARE, _LEAST_PRECISION, _ABOVE_NOISE = 0.01, 1e-7, 30
_MOST_COLD_VARIABLES = 12  # a degenerate design with more is polished cold only at the end
_MOST_UNTHINNED = 60  # where the optimum is not unique, an interior solution spreads over more
_SALVAGE_SHARE, _SALVAGE_COLD = 1e-3, 1e-4  # for a design that was cut short; see `salvaged`
_MOST_FLANKS = 240  # points beside those of a design; each slows every step of the weights
_FLANK_WEIGHT = 0.03  # the least weight that earns flanks, relative to an equal share
_FLANK_DISTANCE = 0.3  # times the root of the temperature, so that d falls by about τ/10 there


class Weights(NamedTuple):
    """The best weights on the points `x`, by an interior method."""

    x: Array
    w: Array
    kept: Mask
    """Those that are more than the barrier's doing."""
    heights: Array
    """How nearly each point deserves a weight; −∞ at one that need not be kept in mind."""
    log_loss: float
    tangent: Tangent
    dual: Dual


class WeightSolver:
    """What the search loop and the search for few points ask of the weights."""

    restricted = False

    def __init__(self, working_set: WorkingSet, context: SearchContext) -> None:
        self.working_set, self.context = working_set, context
        least = _LEAST_PRECISION + _ABOVE_NOISE * self.objective.noise
        self.precision = min(max(_PRECISION_SHARE * context.gap, least), context.gap)
        """A difference of log losses that does not matter."""

    @property
    def objective(self) -> Objective:
        """It changes whenever the working set gains a scenario."""
        return self.working_set.objective

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        """The true log loss of a design, with its `penalty`."""
        return self.working_set.assess(x, w, thorough) + self.penalty(x, w, thorough)

    def penalty(self, x: Array, w: Array, thorough: bool = False) -> float:
        """What is added to the log loss of a design that breaks a rule."""
        return 0.0

    def first_pool(self) -> Array:
        """Points on which the weights can estimate the model and keep the rules."""
        return self.objective.on_region.reference

    def is_slow(self, x: Array) -> bool:
        """Whether a design on these points is slow to polish."""
        variables = len(x) * len(self.objective.on_region.space.axes)
        return self.objective.degenerate and variables > _MOST_COLD_VARIABLES

    def solve(
        self, x: Array, w: Array, others: Array, hot: float, cold: float, flanked: bool
    ) -> Weights:
        """The best weights on a design's points and `others`; if `flanked`, on neighbours too."""
        objective, lasting = self.objective, np.vstack([x, others])
        beside = self._flanks(x[(w > _FLANK_WEIGHT / len(w)) & flanked], cold)
        points, where = np.unique(np.vstack([lasting, beside]), axis=0, return_inverse=True)
        start, factors = sums(where.ravel()[: len(x)], w, len(points)), objective.factors(points)
        found, tangent = optimize_weights(objective, factors, start[None], hot, cold, self.context)
        heights, rows = np.full(len(points), -np.inf), where.ravel()[: len(lasting)]
        heights[rows] = tangent.sensitivity(factors)[0, rows]
        kept, total = significant(objective, tangent, factors, found)[0], found.sum()
        log_loss, dual = float(tangent.value[0] + np.log(total)), Dual.at(objective, tangent)
        return Weights(points, found[0] / total, kept, heights, log_loss, tangent, dual)

    def merged(self, found: Weights, radius: float) -> tuple[Array, Array, float]:
        """A design of the weights that matter, with its clusters joined, and what that costs."""
        objective, x = self.objective, found.x[found.kept]
        x, w = merge(objective.on_region, x, found.w[found.kept], radius, objective.factors(x)[0])
        if len(w) > _MOST_UNTHINNED:
            x, w = self._thinned(x, w, found.tangent)
        return x, w / w.sum(), harm(objective, x, w / w.sum(), found.log_loss)

    def drafts(
        self, objective: Objective, x: Array, w: Array, hot: float, cold: float, steps: int
    ) -> tuple[Array, Array, Array]:
        """Improve the designs `x (b, n, k)`, `w (b, n)` roughly; also return their log losses."""
        x, w, _ = polish(objective, x, w, self.context, hot=hot, cold=cold, steps=steps)
        w = w / w.sum(1, keepdims=True)
        # A draft that only nearly estimates its target is ranked as if the polish had finished.
        ridge = 0.1 * cold if objective.singular else EXCHANGE_RIDGE
        return x, w, objective.rank(objective.factors(x), w, ridge)

    def polished(self, x: Array, w: Array, hot: float) -> tuple[Array, Array, float, Dual]:
        """The best design near this one, on no more points, with its smoothed log loss and dual."""
        objective = self.objective
        points, weights, tangent = polish(objective, x[None], w[None], self.context, hot=hot)
        x, w, tangent = tidy(objective, points[0], weights[0], tangent, self.context)
        return x, w, float(tangent.value[0]), Dual.at(objective, tangent)

    def cleaned(self, x: Array, w: Array) -> tuple[Array, Array]:
        """A finished design, made easier to run where that costs nothing."""
        return snapped(self.objective, *without_dust(self.objective, x, w, self.context))

    def estimable(self, x: Array, w: Array, share: float) -> tuple[Array, Array]:
        """If a design only nearly estimates the target, give a share to points that span all."""
        if self.objective.quick_log_loss(self.objective.factors(x), w[None])[0] < np.inf:
            return x, w
        on_region = self.objective.on_region
        w = np.r_[(1 - share) * w, np.full(len(on_region.start), share / len(on_region.start))]
        return merge(on_region, np.vstack([x, on_region.start]), w, 0.0)

    def salvaged(self, x: Array, w: Array) -> tuple[Array, Array, Dual]:
        """After an early stop, a design on about these points that can be returned, and a dual."""
        objective, (x, w) = self.objective, self.estimable(x, w, _SALVAGE_SHARE)
        tangent = objective.tangent(objective.factors(x), w[None], _SALVAGE_COLD)
        return x, w, Dual.at(objective, tangent)

    def _thinned(self, x: Array, w: Array, tangent: Tangent) -> tuple[Array, Array]:
        """A degenerate objective sees only a part of the information, which fewer points give."""
        objective = self.objective
        factors = objective.factors(x)[0]
        if objective.degenerate:
            points, weights = thin(x, w, factors, tangent.root[0])
            fewer = len(weights) < len(w)
            if fewer and harm(objective, points, weights, harm(objective, x, w, 0.0)) < HARMLESS:
                return points, weights
        return thin(x, w, factors)

    def _flanks(self, x: Array, cold: float) -> Array:
        """Points just beside these, except across the end of an axis."""
        if not len(x):
            return x
        on_region = self.objective.on_region
        beside = flanks(on_region, x, _FLANK_DISTANCE * np.sqrt(cold))
        origin = np.repeat(x, 2 * len(on_region.space.axes), axis=0)
        ends = (origin == on_region.space.low) | (origin == on_region.space.high)
        return beside[((beside != origin) & ~ends).any(1)][:_MOST_FLANKS]
