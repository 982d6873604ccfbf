"""The one search loop for approximate designs, under any criterion, uncertainty and rules.

The method is column generation, as in Yang, Biedermann and Tang (Journal of the American
Statistical Association 108, 1411-1420, 2013). Each round moves the points and weights of a design,
looks for the peaks of its sensitivity function, and solves for the best weights on its points and
those peaks. A smooth design is certified by its own tangent. Otherwise the best design and the best
dual are kept apart, since any dual bounds every design, and the interior solutions for the weights
supply good duals.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.search.approximate.incumbent import Incumbent, Solution, peak_finder_for
from optdesign.search.approximate.merge import RADIUS
from optdesign.search.approximate.pool import pool_of
from optdesign.search.approximate.stopping import StoppingRule
from optdesign.search.approximate.tidy import HARMLESS
from optdesign.search.approximate.weight_solver import UNSEEN, WeightSolver
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

Start = tuple[Array, Array] | None

_MOST_ROUNDS = 200  # a safeguard; the `StoppingRule` ends a search long before
_FEW_CANDIDATES = 40  # so many are all weighed in the first polish, which saves a round or two
_STALLS_BEFORE_DUALS = 2  # then the design's own tangent is no longer relied on
_DRAFT_STEPS = 16  # of Newton's method, on a design that is slow to polish

# Temperatures follow the gap, since smoothing by τ hides gains of about τ. Each is a share of the
# gap, its least value and its largest.
_DRAFT_COLD = (0.03, 1e-6, 1e-3)
_POLISH_HOT = (0.01, 1e-5, 1e-3)
_WEIGHTS_HOT = {False: (1.0, 1e-4, 0.3), True: (1.0, 1e-2, 0.3)}  # by whether duals are sought
_WEIGHTS_COLD = (1e-3, 0.0, 1e-4)
_SLACK = (1e-3, 0.0, 1e-4)  # the same for what a quick climb may leave

_PROMISING = 0.9  # a peak this high may earn a weight once the others have moved
_MOST_GROWTH = 2  # of the pool, in its usual size
_MOST_SPARE = 400  # points of the pool beyond those of the design; each slows every step
_MOST_HARM = 0.1  # of merging, that polish is told of
_SHRINK = 4.0  # of the radius of merging, each time that it does harm
_DISTRUSTED_RADIUS = RADIUS / 100  # then even the lightest points are kept
_FLANK_GAP = 0.01  # the gap below which the points of a degenerate design get neighbours


def search(working_set: WorkingSet, context: SearchContext, start: Start = None) -> Solution:
    """The best approximate design, where no rule restricts the weights."""
    return Loop(WeightSolver(working_set, context), start).run()


class Loop:
    """A working design, a pool of further points, and the best design and dual so far."""

    def __init__(self, weights: WeightSolver, start: Start) -> None:
        self.weights, self.working_set = weights, weights.working_set
        self.context, self.precision = weights.context, weights.precision
        self.on_region = on_region = weights.objective.on_region
        self.finder = peak_finder_for(self.working_set, self.context)
        self.best = Incumbent(weights)
        self.rule = StoppingRule(self.context.gap, self.precision)
        self.separate_duals = self.working_set.degenerate or weights.restricted
        """Whether duals are sought apart from designs; also true once own tangents have failed."""
        x, grid = on_region.start, on_region.grid
        first: tuple[Array, Array] = start or (x, np.full(len(x), 1 / len(x)))
        self.x, self.w = first
        self.from_scratch = start is None or weights.restricted
        """Whether the first weights may be far from the best, or break a rule."""
        few = grid.complete and len(grid.points) <= _FEW_CANDIDATES
        if few and start is None and not self.separate_duals:
            spanning = (grid.points[:, None] == x).all(-1).any(1)
            self.x, self.w, self.from_scratch = grid.points, spanning / spanning.sum(), False
        self.pool = weights.first_pool() if self.separate_duals else self.x[:0]
        if start and self.separate_duals and self.working_set.pool is not None:
            self.pool = self.working_set.pool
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
    def log_loss(self) -> float:
        return min(self.best.log_loss, self.draft)

    @property
    def gap(self) -> float:
        return self.log_loss - self.best.lower

    @property
    def drafting(self) -> bool:
        """Whether a clean design is so slow to make that this waits for the end."""
        return self.weights.is_slow(self.x)

    def run(self, careful: bool = True) -> Solution:
        """Find the best design; if stopped early, the best so far with its true bound.

        Unless `careful`, the last thorough examination is left out, and the bound is an estimate.
        """
        with self.context.interruptible():
            self.iterate(careful)
        if self.context.stopped or self.best.log_loss == np.inf:
            x, w, dual = self.weights.salvaged(*self.merged)
            self.best.offer_design(x, w, self.weights.assess(x, w, thorough=False))
            self.best.offer_dual(self.find_peaks(dual)[0])
        if careful and not self.best.examined:
            self.best.certify(self.finder)
        found, self.working_set.pool = self.best.solution(), self.pool
        self.context.record("approximate", found.log_loss, len(found.w))
        return found

    def iterate(self, careful: bool) -> None:
        """Move the points, stop if the design is certified, solve for the weights, and repeat."""
        rule = self.rule
        if self.from_scratch and (self.separate_duals or len(self.on_region.anchors) > 1):
            self.solve_weights(self.pool)
        for _ in range(_MOST_ROUNDS):
            out_of_rounds = rule.out_of_rounds(slow=self.drafting)
            if self.drafting and self.gap > self.precision and not out_of_rounds:
                candidates = self.move_roughly()
            else:
                candidates = self.move_and_assess()
                if rule.seems_done(before := self.gap, out_of_rounds):
                    if careful:
                        self.missed = self.best.certify(self.finder)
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
        designs, hot = (self.x[None], self.w[None]), max(10 * cold, self.harm)
        x, w, _ = self.weights.drafts(self.weights.objective, *designs, hot, cold, _DRAFT_STEPS)
        self.x, self.w = x[w > 0], w[w > 0]
        return before

    def move_and_assess(self) -> Array:
        """Polish the working design and offer it as the best; return the points to try next."""
        hot = max(self._temperature(*_POLISH_HOT), self.harm)
        self.x, self.w, reached, dual = self.weights.polished(self.x, self.w, hot)
        if reached > self.unmerged + self.precision:  # polish did not undo the harm
            self.radius /= _SHRINK
        self.context.draft = self.x, self.w
        dual, peaks = self.find_peaks(dual)
        x, w = self.weights.estimable(self.x, self.w, UNSEEN * self.precision)
        log_loss, self.draft = self.weights.assess(x, w, thorough=False), np.inf
        if self.separate_duals:
            self.best.offer_design(x, w, log_loss)
            self.best.offer_dual(dual)
        else:
            self.best.offer_pair(x, w, log_loss, dual)
        return peaks

    def find_peaks(self, dual: Dual) -> tuple[Dual, Array]:
        """Return the dual with its height, and the peaks that could earn a weight."""
        climbs = self.separate_duals and len(self.on_region.space.axes) > 1
        slack = climbs * self._temperature(*_SLACK)
        seeds = np.vstack([self.x, self.missed[: self.finder.starts]])
        dual, points, heights = dual.searched(self.finder, seeds, False, slack)
        most = None if self.weights.restricted else 2 * self.finder.starts + len(self.x)
        return dual, points[heights >= min(heights[0], _PROMISING)][:most]

    def solve_weights(self, candidates: Array) -> None:
        """Solve for the weights on the working design, the candidates and the pool."""
        hot = self._temperature(*_WEIGHTS_HOT[self.separate_duals])
        cold = max(UNSEEN * self.precision, self._temperature(*_WEIGHTS_COLD))
        flanked = self.working_set.degenerate and self.gap < _FLANK_GAP
        others = np.vstack([candidates, self.pool])
        found = self.weights.solve(self.x, self.w, others, hot, cold, flanked)
        if self.radius < _DISTRUSTED_RADIUS:
            found.kept[found.w > cold * self.radius / RADIUS] = True
        for radius in self.radius / _SHRINK ** np.arange(3):
            self.x, self.w, harm = self.weights.merged(found, radius)
            if harm < HARMLESS:
                break
        self.merged = self.context.draft = self.x, self.w
        self.unmerged, self.harm = found.log_loss, min(harm, _MOST_HARM)
        self.working_set.note_weighing(len(found.x))
        if not self.separate_duals:
            return
        self._renew_pool(found.x[found.heights > -np.inf], found.heights[found.heights > -np.inf])
        if self.best.dual is not None or self.drafting or self.weights.restricted:
            dual, peaks = self.find_peaks(found.dual)
            self.best.offer_dual(dual)
            self.pool = np.vstack([self.pool, peaks])
        if self.drafting:
            self.draft = self.weights.assess(found.x, found.w, thorough=False)

    def _temperature(self, share: float, least: float, most: float) -> float:
        return float(np.clip(share * self.gap, least, most))

    def _renew_pool(self, points: Array, heights: Array) -> None:
        """A stalled search keeps more, since its dual may swing back to the points it let go."""
        times, size = 1 + min(self.rule.stalled, _MOST_GROWTH), len(self.w)
        highest = 10 + size + min(2 * size, _MOST_SPARE)
        apart = 40 + 8 * self.weights.objective.size
        self.pool = pool_of(self.on_region.grid, points, heights, times * highest, times * apart)
