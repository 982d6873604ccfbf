"""The one search loop for approximate designs, under any criterion and uncertainty.

The method is column generation, as in Yang, Biedermann and Tang (Journal of the American
Statistical Association 108, 1411-1420, 2013). Each round moves the points and weights of a design,
looks for the peaks of its sensitivity function, and solves for the best weights on its points and
those peaks. A smooth design is certified by its own tangent. Otherwise the best design and the best
dual are kept apart, since any dual bounds every design, and the interior solutions for the weights
supply good duals.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, sums
from optdesign.certificate.dual import Dual
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.incumbent import Incumbent, Solution, peak_finder_for
from optdesign.search.approximate.merge import RADIUS, merge
from optdesign.search.approximate.polish import polish
from optdesign.search.approximate.pool import flanks, pool_of
from optdesign.search.approximate.stopping import StoppingRule
from optdesign.search.approximate.thin import thin
from optdesign.search.approximate.tidy import harm, significant, tidy
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

Start = tuple[Array, Array] | None

_MOST_ROUNDS = 200
_STALLS_BEFORE_DUALS = 2  # then the design's own tangent is no longer relied on
_MOST_COLD_VARIABLES = 12  # a degenerate design with more is polished cold only at the end
_DRAFT_STEPS = 16  # of Newton's method, until then

# The gap below which nothing is gained: a share of the wanted one, but clear of rounding.
_PRECISION_SHARE, _LEAST_PRECISION, _ABOVE_NOISE = 0.01, 1e-7, 30

# Temperatures follow the gap, since smoothing by τ hides gains of about τ. Each is a share of the
# gap, its least value and its largest.
_DRAFT_COLD = (0.03, 1e-6, 1e-3)
_POLISH_HOT = (0.01, 1e-5, 1e-3)
_WEIGHTS_HOT = {False: (1.0, 1e-4, 0.3), True: (1.0, 1e-2, 0.3)}  # by whether duals are sought
_WEIGHTS_COLD = (1e-3, 0.0, 1e-4)
_SLACK = (1e-3, 0.0, 1e-4)  # the same for what a quick climb may leave
_SALVAGE_COLD = 1e-4
_UNSEEN = 0.1  # a share of the precision that no decision can turn on

_PROMISING = 0.9  # a peak this high may earn a weight once the others have moved
_MOST_GROWTH = 2  # of the pool, in its usual size
_MOST_UNTHINNED = 60  # where the optimum is not unique, an interior solution spreads over more
_HARMLESS, _MOST_HARM = 0.02, 0.1  # what merging may cost, and the most that polish is told of
_SHRINK = 4.0  # of the radius of merging, each time that it does harm
_DISTRUSTED_RADIUS = RADIUS / 100  # then even the lightest points are kept
_SALVAGE_SHARE = 1e-3  # of the weight, to make a design that was cut short estimable

_MOST_FLANKS = 240
_FLANK_GAP = 0.01  # the gap below which points are given flanks
_FLANK_WEIGHT = 0.03  # the least weight for that, relative to an equal share
_FLANK_DISTANCE = 0.3  # times the root of the temperature, so that d falls by about τ/10 there


def search(
    working_set: WorkingSet, context: SearchContext, start: Start = None, careful: bool = True
) -> Solution:
    """Find the best approximate design; if stopped early, the best so far with its true bound.

    Unless `careful`, the last thorough examination is left out, and the bound is only an estimate.
    """
    return Loop(working_set, context, start).run(from_scratch=start is None, careful=careful)


class Loop:
    """A working design, a pool of further points, and the best design and dual so far."""

    def __init__(self, working_set: WorkingSet, context: SearchContext, start: Start) -> None:
        self.working_set, self.context = working_set, context
        self.on_region = on_region = self.objective.on_region
        least = _LEAST_PRECISION + _ABOVE_NOISE * self.objective.noise
        self.precision = min(max(_PRECISION_SHARE * context.gap, least), context.gap)
        self.finder = peak_finder_for(working_set, context)
        self.best = Incumbent(working_set, self.precision)
        self.rule = StoppingRule(context.gap, self.precision)
        self.separate_duals = working_set.degenerate
        """Whether duals are sought apart from designs; also true once own tangents have failed."""
        size = len(on_region.start)
        self.x: Array = start[0] if start else on_region.start
        self.w: Array = start[1] if start else np.full(size, 1 / size)
        self.pool = on_region.reference if self.separate_duals else self.x[:0]
        if start and self.separate_duals and working_set.pool is not None:
            self.pool = working_set.pool
        self.missed = self.x[:0]
        """The peaks of the last thorough examination, from which quick searches start too."""
        self.unmerged = np.inf
        """The log loss that the last weights reached, before their clusters were merged."""
        self.draft = np.inf
        """The true log loss of those weights, while no clean design is being made of them."""
        self.merged = self.x, self.w
        self.radius, self.harm = RADIUS, 0.0
        """How close points must be to merge, and what the last merging cost."""

    @property
    def objective(self) -> Objective:
        """It changes whenever the working set gains a scenario."""
        return self.working_set.objective

    @property
    def log_loss(self) -> float:
        return min(self.best.log_loss, self.draft)

    @property
    def gap(self) -> float:
        return self.log_loss - self.best.lower

    @property
    def drafting(self) -> bool:
        """Whether the design is so slow to polish without smoothing that this waits for the end."""
        variables = len(self.w) * len(self.on_region.space.axes)
        return self.objective.degenerate and variables > _MOST_COLD_VARIABLES

    def run(self, from_scratch: bool, careful: bool) -> Solution:
        """See `search`."""
        with self.context.interruptible():
            self.iterate(from_scratch, careful)
        if self.context.stopped or self.best.log_loss == np.inf:
            self.salvage()
        if careful and not self.best.examined:
            self.examine()
        found, self.working_set.pool = self.solution(), self.pool
        self.context.record("approximate", found.log_loss, len(found.w))
        return found

    def solution(self) -> Solution:
        """What has been found."""
        return self.best.solution()

    def iterate(self, from_scratch: bool, careful: bool) -> None:
        """Move the points, stop if the design is certified, solve for the weights, and repeat."""
        rule = self.rule
        if from_scratch and (self.separate_duals or len(self.on_region.anchors) > 1):
            self.solve_weights(self.pool)
        for _ in range(_MOST_ROUNDS):
            out_of_rounds = rule.out_of_rounds(slow=self.drafting)
            if self.drafting and self.gap > self.precision and not out_of_rounds:
                candidates = self.move_roughly()
            else:
                candidates = self.move_and_assess()
                if rule.seems_done(before := self.gap, out_of_rounds):
                    if careful:
                        self.missed = self.examine()
                        candidates = np.vstack([candidates, self.missed])
                    if rule.is_done(before, self.gap, out_of_rounds):
                        return
                    rule.resume()
            self.context.record("approximate", self.log_loss, len(self.w), self.gap)
            self.solve_weights(candidates)
            rule.count(self.gap)
            self.separate_duals |= rule.stalled >= _STALLS_BEFORE_DUALS

    def move_roughly(self) -> Array:
        """Move the support points, with the maximum still smoothed; return their old places."""
        before, cold = self.x, self._temperature(*_DRAFT_COLD)
        x, w, _ = polish(
            self.objective, self.x[None], self.w[None], self.context,
            hot=max(10 * cold, self.harm), cold=cold, steps=_DRAFT_STEPS,
        )  # fmt: skip
        self.x, self.w = x[w > 0], w[w > 0]
        return before

    def move_and_assess(self) -> Array:
        """Polish the working design and offer it as the best; return the points to try next."""
        objective, context = self.objective, self.context
        hot = max(self._temperature(*_POLISH_HOT), self.harm)
        x, w, tangent = polish(objective, self.x[None], self.w[None], context, hot=hot)
        self.x, self.w, tangent = tidy(objective, x[0], w[0], tangent, context)
        if tangent.value[0] > self.unmerged + self.precision:  # polish did not undo the harm
            self.radius /= _SHRINK
        context.draft = self.x, self.w
        dual, peaks = self.find_peaks(tangent)
        x, w = self._estimable(self.x, self.w, _UNSEEN * self.precision)
        log_loss, self.draft = self.working_set.assess(x, w, thorough=False), np.inf
        if self.separate_duals:
            self.best.offer_design(x, w, log_loss)
            self.best.offer_dual(dual)
        else:
            self.best.offer_pair(x, w, log_loss, dual)
        return peaks

    def examine(self) -> Array:
        """Search the best design's worst cases and the best dual's peaks thoroughly."""
        return self.best.certify(self.finder, self.context)

    def find_peaks(self, tangent: Tangent) -> tuple[Dual, Array]:
        """Return a tangent as a dual with its height, and the peaks that could earn a weight."""
        dual = Dual.at(self.objective, tangent)
        climbs = self.separate_duals and len(self.on_region.space.axes) > 1
        slack = climbs * self._temperature(*_SLACK)
        seeds = np.vstack([self.x, self.missed[: self.finder.starts]])
        dual, points, heights = dual.searched(self.finder, seeds, False, slack)
        high = heights >= min(heights[0], _PROMISING)
        return dual, points[high][: 2 * self.finder.starts + len(self.x)]

    def solve_weights(self, candidates: Array) -> None:
        """Solve for the weights on the working design, the candidates and the pool."""
        objective = self.objective
        hot = self._temperature(*_WEIGHTS_HOT[self.separate_duals])
        cold = max(_UNSEEN * self.precision, self._temperature(*_WEIGHTS_COLD))
        lasting = np.vstack([self.x, candidates, self.pool])
        points, where = np.unique(
            np.vstack([lasting, self._flanks(cold)]), axis=0, return_inverse=True
        )
        w = sums(where.ravel()[: len(self.x)], self.w, len(points))
        factors = objective.factors(points)
        weights, tangent = optimize_weights(objective, factors, w[None], hot, cold, self.context)
        self._merge_clusters(points, factors, weights, tangent, cold)
        self.working_set.note_weighing(len(points))
        if not self.separate_duals:
            return
        rows = np.unique(where.ravel()[: len(lasting)])
        self._renew_pool(points[rows], tangent.sensitivity(factors)[0, rows], 10 + 3 * len(self.w))
        if self.best.dual is not None or self.drafting:
            dual, peaks = self.find_peaks(tangent)
            self.best.offer_dual(dual)
            self.pool = np.vstack([self.pool, peaks])
        if self.drafting:
            self.draft = self.working_set.assess(points, weights[0] / weights.sum(), thorough=False)

    def salvage(self) -> None:
        """After an early stop, offer the last merged design as it stands."""
        x, w = self._estimable(*self.merged, _SALVAGE_SHARE)
        self.best.offer_design(x, w, self.working_set.assess(x, w, thorough=False))
        tangent = self.objective.tangent(self.objective.factors(x), w[None], _SALVAGE_COLD)
        self.best.offer_dual(self.find_peaks(tangent)[0])

    def _temperature(self, share: float, least: float, most: float) -> float:
        return float(np.clip(share * self.gap, least, most))

    def _renew_pool(self, points: Array, heights: Array, highest: int) -> None:
        """A stalled search keeps more, since its dual may swing back to the points it let go."""
        times, apart = 1 + min(self.rule.stalled, _MOST_GROWTH), 40 + 8 * self.objective.size
        self.pool = pool_of(self.on_region.grid, points, heights, times * highest, times * apart)

    def _merge_clusters(
        self, points: Array, factors: Array, w: Array, tangent: Tangent, cold: float
    ) -> None:
        """Make the working design of the weights that matter, merging as far as is harmless."""
        objective, on_region = self.objective, self.on_region
        kept = significant(objective, tangent, factors, w)[0]
        if self.radius < _DISTRUSTED_RADIUS:
            kept |= w[0] > cold * self.radius / RADIUS
        self.unmerged = float(tangent.value[0] + np.log(w.sum()))
        for radius in self.radius / _SHRINK ** np.arange(3):
            x, shares = merge(on_region, points[kept], w[0, kept], radius, factors[0][:, kept])
            if len(shares) > _MOST_UNTHINNED:
                x, shares = self._thinned(x, shares, tangent)
            self.merged = self.x, self.w = self.context.draft = x, shares / shares.sum()
            self.harm = min(harm(objective, self.x, self.w, self.unmerged), _MOST_HARM)
            if self.harm < _HARMLESS:
                break

    def _thinned(self, x: Array, w: Array, tangent: Tangent) -> tuple[Array, Array]:
        """A degenerate objective sees only a part of the information, which fewer points give."""
        objective = self.objective
        factors = objective.factors(x)[0]
        if objective.degenerate:
            points, weights = thin(x, w, factors, tangent.root[0])
            fewer = len(weights) < len(w)
            if fewer and harm(objective, points, weights, harm(objective, x, w, 0.0)) < _HARMLESS:
                return points, weights
        return thin(x, w, factors)

    def _flanks(self, cold: float) -> Array:
        """Near the end, points just beside the heavier ones, except across the end of an axis."""
        wanted = self.working_set.degenerate and self.gap < _FLANK_GAP
        x = self.x[(self.w > _FLANK_WEIGHT / len(self.w)) & wanted]
        if not len(x):
            return x
        space = self.on_region.space
        beside = flanks(self.on_region, x, _FLANK_DISTANCE * np.sqrt(cold))
        origin = np.repeat(x, 2 * len(space.axes), axis=0)
        ends = (origin == space.low) | (origin == space.high)
        return beside[((beside != origin) & ~ends).any(1)][:_MOST_FLANKS]

    def _estimable(self, x: Array, w: Array, share: float) -> tuple[Array, Array]:
        """If a design only nearly estimates the target, give a share to points that span all."""
        if self.objective.log_loss(x[None], w[None])[0] < np.inf:
            return x, w
        spanning = self.on_region.start
        w = np.r_[(1 - share) * w, np.full(len(spanning), share / len(spanning))]
        return merge(self.on_region, np.vstack([x, spanning]), w, 0.0)
