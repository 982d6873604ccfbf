"""The Hurwicz criterion, which is convex once the θ of the best case is fixed.

So the design and that θ are improved in turn, from a few promising values of θ. The criterion is
that of Li and Coster (Mathematics 10, 2310, 2022), after Hurwicz (1951).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.bound import Bound
from optdesign.certificate.proof.prover import Prover
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.intervals.interval import EVERYTHING, Interval
from optdesign.objective.aggregators import Mean, mix
from optdesign.objective.scenarios import objective_at
from optdesign.region.peaks import spread_out
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start
from optdesign.search.context import SearchContext
from optdesign.search.solver import Assessment, Fitness, Solver
from optdesign.search.uncertain.excess import Excess
from optdesign.search.uncertain.minimax import WorstCaseSolver
from optdesign.search.uncertain.nested import extreme_log_losses
from optdesign.search.uncertain.worst_case import WorstCaseSet

_BEST_CASES = 3  # values of θ from which the alternation starts
_APART = 0.25  # their least distance, in unit coordinates
_MOST_CANDIDATES = 700  # among which they are chosen
_MOST_ALTERNATIONS = 30  # for the best of them
_FOR_A_TRIAL = 100  # times the wanted gap, to which each of those is followed
_WORTH_A_TURN = 5e-4  # a gain, as a share of the wanted gap
_UNFINISHED_CLIMB = 1e-6  # allowed for in the least local optimum
_RIDGE = 1e-12  # keeps the loss of a singular mix finite


class HurwiczSolver(WorstCaseSolver):
    """Alternates between the design that is best for a θ, and the θ that is best for a design."""

    convex = False

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        context: SearchContext,
        domain: Space,
        optimism: float,
    ) -> None:
        self.optimism = optimism
        self.mean = Mean.of_two(optimism, criterion.degree is not None)
        super().__init__(on_region, criterion, context, domain, regret=False)

    def _begin(self) -> None:
        super()._begin()
        on_region, criterion, context = self.on_region, self.criterion, self.context
        self._optima = Baseline(on_region, ((1.0, criterion),), context)
        self._least_optimum = WorstCaseSet(
            on_region, criterion, self.domain, self._optima, context, loosely=True
        )
        self._lowest: float | None = None
        self._least = np.inf
        """The least local optimum that the search has met."""
        vars(self).pop("_minimax", None)

    def enclose_loss(self, prover: Prover, x: Array, w: Array, bound: Bound) -> Interval:
        assert bound.worst is not None
        assert bound.best_case is not None
        if self.criterion.parts:
            return EVERYTHING
        ends = prover.log_losses(x, w, np.array([bound.worst, bound.best_case]))
        worst = self._enclose_worst(prover, x, w, bound, float(ends.low[0]))
        low = mix(self.mean, worst.low, ends.low[1])
        return Interval(low, mix(self.mean, worst.high, ends.high[1]))

    def enclose_lowest(self, prover: Prover, bound: Bound) -> Interval:
        if self.criterion.parts:
            return EVERYTHING
        worst = self._enclose_dual(prover, self._minimax.dual, None, 0.0)
        theta = self._least_optimum.grid.points
        known = min(self._least, self._optima.estimate(theta, polished=False).min())
        least = -prover.worst(None, self.domain, self._optima.optima, -known)
        high = np.inf if self.working_set.whole else mix(self.mean, worst.high, least.high)
        return Interval(mix(self.mean, worst.low, least.low), high)

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        best_case = self.working_set.extremes(x, w, -1, thorough)[0][0]
        self.working_set.fix_best_case(best_case, self.mean)
        return Solver.assess(self, x, w, thorough)

    def lowest(self) -> float:
        """The mean of the bound on the worst case and of the least local optimum.

        For a short table it is instead the least of the bounds that each best case has by itself.
        """
        if self.working_set.whole:
            self.optimum()
        if self._lowest is None:
            # The least local optimum is the peak of its negative. Climbs want values of order 1.
            offsets = self.working_set.baseline.estimate
            first = self._least_optimum.theta[:1]
            usual = (self._optima.bracket(first, roughly=True)[1] - offsets(first))[0]
            negative = Excess(lambda theta: offsets(theta) + usual, self._optima, 1, self.context)
            _, tops, error_bound = self._least_optimum.peaks(negative, thorough=True)
            self._least = usual - tops[0]
            least = self._least - error_bound - _UNFINISHED_CLIMB
            self._lowest = float(mix(self.mean, self._minimax.dual.lower, least))
        return self._lowest

    def inner_swarms(self) -> Fitness:
        def fitness(x: Array, w: Array) -> Array:
            worst = extreme_log_losses(self.working_set, self.context, x, w, 1)
            best = extreme_log_losses(self.working_set, self.context, x, w, -1)
            return mix(self.mean, worst, best)

        return fitness

    @cached_property
    def _minimax(self) -> Solution:
        """The minimax design."""
        self.working_set.fix_best_case(None, self.mean)
        return self._loop()

    def _search(self, start: Start) -> Solution:
        working_set, context, minimax = self.working_set, self.context, self._minimax
        best_cases, floors = self._best_cases()
        tried: list[tuple[Solution, Array | None]] = []
        for row, best_case in enumerate(best_cases):
            if tried and (context.stopped or floors[row] > min(s.log_loss for s, _ in tried)):
                continue
            working_set.fix_best_case(best_case, self.mean)
            with context.coarser(1 if working_set.whole else _FOR_A_TRIAL):
                found = self._loop((minimax.x, minimax.w), careful=working_set.whole)
                floors[row] = max(floors[row], found.dual.lower)
                tried.append((self._alternate(found, 1), working_set.best_case))
        if working_set.whole:
            self._lowest = float(floors.min())
        if start is not None:
            self.assess(*start, thorough=False)
            tried.append((self._loop(start, careful=False), working_set.best_case))
        best, best_case = min(tried, key=lambda pair: pair[0].log_loss)
        working_set.fix_best_case(best_case, self.mean)
        best = self._alternate(best, _MOST_ALTERNATIONS)
        best = self._loop((best.x, best.w))
        log_loss, error_bound = self.assess(best.x, best.w)
        return replace(best, log_loss=log_loss, error_bound=error_bound)

    def _alternate(self, found: Solution, rounds: int) -> Solution:
        for _ in range(rounds):
            before = self.working_set.best_case
            gain = found.log_loss - self.assess(found.x, found.w, thorough=False).log_loss
            if self.context.stopped or not gain > _WORTH_A_TURN * self.context.gap:
                self.working_set.fix_best_case(before, self.mean)
                break
            found = self._loop((found.x, found.w), careful=False)
        return found

    def _best_cases(self) -> tuple[Array, Array]:
        """Candidates for the optimistic θ, the likeliest first, and a lower bound under each."""
        working_set, minimax = self.working_set, self._minimax
        theta = self._least_optimum.grid.points
        working_set.fix_best_case(None, self.mean)
        if len(theta) > _MOST_CANDIDATES:
            theta = theta[self.context.rng.permutation(len(theta))[:_MOST_CANDIDATES]]
        if not working_set.whole:
            theta = np.vstack([working_set.extremes(minimax.x, minimax.w, -1, False)[0][:3], theta])
        offsets = working_set.baseline.bracket(theta)[1]
        least = self._optima.bracket(theta, roughly=True)[0] - offsets
        floors = mix(self.mean, minimax.dual.lower, least)
        promise = self._promise(theta, offsets)
        rows: Index = np.argsort(promise)
        if not working_set.whole:
            rows = spread_out(working_set.grid, theta, -promise, _BEST_CASES, _APART)
        return theta[rows], floors[rows]

    def _promise(self, theta: Array, offsets: Array) -> Array:
        """For each θ, the least log loss among mixes of its optimum and the minimax design."""
        minimax, at_worst = self._minimax, self.working_set.objective
        x, w = self._optima.designs(theta)
        x = np.hstack([x, np.broadcast_to(minimax.x, (len(x), *minimax.x.shape))])
        at_best = objective_at(self.on_region, self.criterion, theta[:, None])
        near, far = at_best.factors(x), at_worst.factors(x)
        log_losses = []
        for share in (0, 0.5 * self.optimism, self.optimism, np.sqrt(self.optimism)):
            mixed = np.hstack([share * w, np.tile((1 - share) * minimax.w, (len(w), 1))])
            worst = at_worst.rank(far, mixed, _RIDGE)
            best = at_best.rank(near, mixed, _RIDGE) - offsets
            log_losses.append(mix(self.mean, worst, best))
        return np.min(log_losses, axis=0)
