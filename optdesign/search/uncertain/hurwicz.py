"""The Hurwicz criterion: convex once the optimistic θ is fixed, so that θ is searched for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.aggregators import ONE, Mean, Worst, mix
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import Objective
from optdesign.region.peaks import spread_out
from optdesign.region.space import Space
from optdesign.search.approximate.baseline import Baseline
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start, search
from optdesign.search.context import SearchContext
from optdesign.search.solver import Assessment, Solver, WorstCaseSolver
from optdesign.search.uncertain.worst_case import WorstCaseSet

_BEST_CASES = 3


class HurwiczSolver(WorstCaseSolver):
    """Alternate between the best design for a best case and the best best case for a design."""

    convex = False

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        context: SearchContext,
        domain: Space,
        optimism: float,
    ) -> None:
        super().__init__(on_region, criterion, context, domain, regret=False)
        self.optimism = optimism
        self.mean = Mean.of_two(optimism, criterion.degree is not None)
        self._optima = Baseline(on_region, ((1.0, criterion),), context)
        self._seeker = WorstCaseSet(
            on_region, criterion, domain, self._optima, context, loosely=True
        )
        self._lowest: float | None = None

    def assess(self, x: Array, w: Array, thorough: bool = True) -> Assessment:
        self.working_set.fix_best_case(
            self.working_set.extremes(x, w, -1, thorough)[0][0], self.mean
        )
        return Solver.assess(self, x, w, thorough)

    def lowest(self) -> float:
        """The mean of the bound on the worst case and of the least local optimum.

        For a short table it is instead the least of the bounds that each best case has by itself.
        """
        if self.working_set.whole:
            self.optimum()
        if self._lowest is None:
            # The peaks of (baseline − best log loss) are where the best log loss stands lowest.
            _, tops, error_bound = self._seeker.peaks(
                self.working_set.baseline.estimate, 1, thorough=True
            )
            brightest = -tops[0] - error_bound - 1e-6
            self._lowest = float(mix(self.mean, self._cautious.dual.lower, brightest))
        return self._lowest

    @cached_property
    def _cautious(self) -> Solution:
        """The minimax design."""
        self.working_set.fix_best_case(None, self.mean)
        return search(self.working_set, self.context)

    def _search(self, start: Start) -> Solution:
        working_set, context, cautious = self.working_set, self.context, self._cautious
        best_cases, floors = self._best_cases()
        tried: list[tuple[Solution, Array | None]] = []
        for row, best_case in enumerate(best_cases):
            if tried and (
                context.stopped or floors[row] > min(found.log_loss for found, _ in tried)
            ):
                continue
            working_set.fix_best_case(best_case, self.mean)
            found = search(
                working_set, context, (cautious.x, cautious.w), careful=working_set.whole
            )
            floors[row] = max(floors[row], found.dual.lower)
            tried.append((self._alternate(found, 1), working_set.best_case))
        if working_set.whole:
            self._lowest = float(floors.min())
        if start is not None:
            self.assess(*start, thorough=False)
            tried.append(
                (search(working_set, context, start, careful=False), working_set.best_case)
            )
        best, best_case = min(tried, key=lambda pair: pair[0].log_loss)
        working_set.fix_best_case(best_case, self.mean)
        best = self._alternate(best, 30)
        best = search(working_set, context, (best.x, best.w))
        log_loss, error_bound = self.assess(best.x, best.w)
        return replace(best, log_loss=log_loss, error_bound=error_bound)

    def _alternate(self, found: Solution, rounds: int) -> Solution:
        for _ in range(rounds):
            before = self.working_set.best_case
            gain = found.log_loss - self.assess(found.x, found.w, thorough=False).log_loss
            if self.context.stopped or not gain > 5e-4 * self.context.gap:
                self.working_set.fix_best_case(before, self.mean)
                break
            found = search(self.working_set, self.context, (found.x, found.w), careful=False)
        return found

    def _best_cases(self) -> tuple[Array, Array]:
        """Candidates for the optimistic θ, the likeliest first, and a lower bound under each."""
        working_set, cautious, theta = self.working_set, self._cautious, self._seeker.grid.points
        working_set.fix_best_case(None, self.mean)
        if len(theta) > 700:
            theta = theta[self.context.rng.permutation(len(theta))[:700]]
        if not working_set.whole:
            theta = np.vstack(
                [working_set.extremes(cautious.x, cautious.w, -1, False)[0][:3], theta]
            )
        offsets = working_set.baseline.bracket(theta)[1]
        floors = mix(
            self.mean, cautious.dual.lower, self._optima.bracket(theta, roughly=True)[0] - offsets
        )
        promise = self._promise(theta, offsets)
        rows = (
            np.argsort(promise)
            if working_set.whole
            else spread_out(working_set.grid, theta, -promise, _BEST_CASES, 0.25)
        )
        return theta[rows], floors[rows]

    def _promise(self, theta: Array, offsets: Array) -> Array:
        """For each best case, the best log loss among mixes of its optimum and the minimax design."""
        cautious, worst_weight = self._cautious, self.working_set.objective
        assert isinstance(worst_weight.aggregator, Worst)
        x, w = self._optima.designs(theta)
        x = np.hstack([x, np.broadcast_to(cautious.x, (len(x), *cautious.x.shape))])
        best_case = Objective(ScenarioLosses(self.on_region, self.criterion, theta[:, None]), ONE)
        near, far = best_case.losses.whitened.factors(x), worst_weight.losses.whitened.factors(x)
        log_losses = []
        for share in (0, 0.5 * self.optimism, self.optimism, np.sqrt(self.optimism)):
            mixed = np.hstack([share * w, np.tile((1 - share) * cautious.w, (len(w), 1))])
            worst, best = (
                worst_weight.rank(far, mixed, 1e-12),
                best_case.rank(near, mixed, 1e-12) - offsets,
            )
            log_losses.append(mix(self.mean, worst, best))
        return np.min(log_losses, axis=0)
