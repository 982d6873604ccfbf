"""The best exact design that keeps the rules of an allocation.

An integer program rounds the approximate optimum within the rules. Exchanges on a pool improve
that, and on a continuous region ever closer neighbours then join the pool.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdesign._util.apportion import SLACK, Undecided, apportion_within, round_in_turn
from optdesign._util.arrays import Array
from optdesign.allocation.compiled import conflict, smallest_conflict
from optdesign.allocation.rules import Rule, Share
from optdesign.certificate.bound import ExactBound
from optdesign.certificate.priced import PricedDual
from optdesign.region.peaks import spread_out
from optdesign.search.approximate.pool import flanks
from optdesign.search.exact.allocated_pool import AllocatedPool
from optdesign.search.exact.bounds import can_branch, on_a_pool
from optdesign.search.exact.explore import explore
from optdesign.search.exact.rules import Rules, Runs, TooFewRuns
from optdesign.search.solver import Solver

_ALL_AT_ONCE, _RIVALS = 600, 150  # points of a pool: a whole region, or those beside the support
_MANY = 150  # points of a design that gets one descent, and no tabu search
_MOST_SLOTS = 50  # times the runs of the approximate optimum
_DISTANCES = 0.08 * 0.3 ** np.arange(8)  # of the neighbours, in local lengths
_MOST_GENERATIONS = 4
_ELITE = 6
_EFFORT = 1.0
_NO_SURPRISE = 1e-6  # a true log loss this near the believed one ends the search
_POOR = 0.02  # a rounding that adds so much to the log loss is compared with another
_LEAST_APPEAL = 0.02  # so that no point is out of the question


class AllocatedSearch:
    """Of n runs, or of as many as the budgets allow if n is None.

    Under a limit on the support, it rounds `few`, an approximate design that keeps that limit.
    """

    def __init__(
        self, solver: Solver, rules: Rules, n: int | None, few: tuple[Array, Array] | None = None
    ) -> None:
        assert solver.restrictions is not None
        self._solver, self._restrictions, self._n = solver, solver.restrictions, n
        self._allocation, self._optimum = solver.restrictions.allocation, solver.optimum()
        self.best: Runs | None = None
        self.log_loss, self._whole = np.inf, False
        self._start = few or (self._optimum.x, self._optimum.w)
        self._points = np.vstack([self._candidates(), self._start[0]])
        self._slots, self._enough_slots = n or 0, True
        if n is None:
            most = math.floor(1 / self._allocation.costs(self._points).min(0).max() + SLACK)
            self._slots = max(min(most, math.ceil(_MOST_SLOTS * (self._optimum.w.sum() + 1))), 1)
            self._enough_slots = self._slots == most
        # A pool heeds the room at its points only under a rule on replicates.
        capped = self._allocation.caps is not None
        self._rules = replace(rules, cap=min(rules.cap, self._slots)) if capped else rules

    def amounts(self, design: Runs) -> Array:
        """The weights at which a design's loss is taken."""
        return design.counts if self._allocation.budgets else design.w

    def run(self, given: Runs | None = None) -> Runs:
        """Search, also from a `given` design; raise an error if no design will do."""
        context, elite = self._solver.context, [self._rounded()]
        self._offer(elite[0])
        if given is not None and self._offer(given) <= self.log_loss < np.inf:
            elite.insert(0, given)
        with context.interruptible():
            for _ in range(_MOST_GENERATIONS):
                pool = self._pool(np.vstack([self._points, *(design.x for design in elite)]))
                if len(elite[0].counts) > _MANY:
                    elite = [pool.runs(pool.exchange(pool.counts(elite), context)[0][0])]
                else:
                    elite = (
                        explore(pool, elite, self._appeal(pool), _EFFORT, context, _ELITE) or elite
                    )
                self._offer(elite[0])
                elite = self._moved(elite)
                believed = pool.objective.log_loss(elite[0].x[None], self.amounts(elite[0])[None])[
                    0
                ]
                found = min(map(self._offer, elite[:3]))
                context.record("exact", self.log_loss, len(elite[0].counts))
                if found < believed + _NO_SURPRISE:
                    break
        if (
            self.best is None
            or self._restrictions.excess(self.best.x, self.amounts(self.best), True).any()
        ):
            raise TooFewRuns(self._failure())
        return self.best

    def bound(self, prove: bool | str) -> ExactBound | None:
        """By branch and bound, which may change `best`."""
        solver, best = self._solver, self.best
        if best is None or not (
            self._whole and self._enough_slots and can_branch(solver, self._rules, prove)
        ):
            return None
        if self._restrictions.efficiencies:  # whose limits are known only to within a gap
            return None
        pool = self._pool(self._points)

        def offer(design: Runs) -> float:
            self._offer(design)
            return self.log_loss + pool.offset

        found = on_a_pool(solver, pool, best, self.log_loss + pool.offset, offer, prove)
        return found._replace(lowest=found.lowest - pool.offset)

    def _pool(self, points: Array, support: int | None = None) -> AllocatedPool:
        dual, objective = self._optimum.dual, self._solver.working_set.objective
        assert isinstance(dual, PricedDual)
        rules = replace(self._rules, support=support or self._rules.support)
        return AllocatedPool(
            objective, rules, points, self._slots, self._restrictions, dual, self._n is None
        )

    def _candidates(self) -> Array:
        """The optimum's points, and others that its sensitivity favours, in every cell."""
        on_region, optimum, allocation = self._solver.on_region, self._optimum, self._allocation
        grid, dual, rng = on_region.grid, optimum.dual, self._solver.context.rng
        assert isinstance(dual, PricedDual)
        if grid.complete and len(grid.points) <= _ALL_AT_ONCE:
            self._whole = True
            return grid.points
        parts = [optimum.x, on_region.start, allocation.examples[0]]
        if allocation.caps is not None:
            listed = allocation.caps.points[dual.cells.shortlist]
            return np.vstack(
                [*parts, listed[np.argsort(-dual(listed))[: len(optimum.w) + _RIVALS]]]
            )
        for each in dual.cells.grids or [grid]:
            values = dual(each.points) * rng.uniform(0.5, 1, len(each.points))
            radius = 0.5 * _RIVALS ** (-1 / len(grid.space.names))
            count = max(_RIVALS // max(len(dual.cells.grids), 1), 10)
            parts.append(
                each.space.settled(
                    each.points[spread_out(each, each.points, values, count, radius)]
                )
            )
        if allocation.budgets:
            for each in [grid, *dual.cells.grids]:  # a share may call for runs in a dear cell
                cells, costs = allocation.cells_of(each.points), allocation.costs(each.points)
                for cell in np.unique(cells):
                    parts.append(each.points[cells == cell][costs[cells == cell].argmin(0)])
        return on_region.space.settled(np.vstack(parts))

    def _appeal(self, pool: AllocatedPool) -> Array:
        optimum = self._optimum
        appeal = np.zeros(len(pool.points))
        appeal[: pool.real] = (optimum.dual(pool.points[: pool.real]) / optimum.dual.height).clip(
            0, 1
        ) ** 4 + _LEAST_APPEAL
        appeal += np.maximum(self._target(pool), 0) * appeal.sum() / self._slots
        if pool.real < len(appeal):
            appeal[-1] = appeal[:-1].sum() * max(self._slots / optimum.w.sum() - 1, _LEAST_APPEAL)
        return appeal

    def _target(self, pool: AllocatedPool) -> Array:
        """The fractional runs of the approximate optimum, at the points of a pool."""
        x, w = self._start
        return pool.counts([Runs(x, w if self._n is None else w / w.sum() * self._n)])[0]

    def _rounded(self) -> Runs:
        pool = self._pool(self._points)
        points, amounts = pool.points[: pool.real], self._target(pool)[: pool.real].clip(0)
        room = self._rules.room(points)
        if self._rules.support is not None:
            room = np.where(amounts == 0, 0, room)
        try:
            counts = apportion_within(amounts, pool.quotas, self._n, room)
        except Undecided:
            raise TooFewRuns(self._failure()) from None
        if counts is None:
            raise TooFewRuns(self._conflict(points, amounts) or self._failure())
        nearest = Runs.of(points, counts)
        if not self._allocation.budgets or self._offer(nearest) < self._optimum.log_loss + _POOR:
            return nearest
        # Dear points may all have rounded to 0, and no exchange of single runs can pay for one.
        in_turn = round_in_turn(amounts, pool.quotas.costs)
        with suppress(Undecided):
            if (counts := apportion_within(in_turn, pool.quotas, self._n, room)) is not None:
                return min(nearest, Runs.of(points, counts), key=self._offer)
        return nearest

    def _conflict(self, points: Array, amounts: Array) -> str | None:
        """Name rules that no design of this size can keep together, if that is certain."""
        whole, n = self._whole, self._n
        room = self._rules.room(points) if whole else None

        def is_possible(rules: list[Rule]) -> bool:
            # The points hold one of every cell, which settles shares. Costs and caps need them all.
            certain = rules if whole else [rule for rule in rules if isinstance(rule, Share)]
            quotas = self._allocation.only(certain).quotas(points)
            with suppress(Undecided):
                return apportion_within(amounts, quotas, n, room) is not None
            return True

        if is_possible(list(self._allocation.rules)):
            return None
        rules = smallest_conflict(self._allocation.rules, is_possible)
        where = "in whole runs" if n is None else f"of {n} runs"
        if whole and self._rules.cap < self._slots:
            where += " and within max_replicates"
        return conflict(rules, where).removesuffix(".") + ", or change the number of runs."

    def _moved(self, elite: list[Runs]) -> list[Runs]:
        """Exchange runs, singly and all those of a point, with ever closer neighbours."""
        on_region, context = self._solver.on_region, self._solver.context
        if not len(on_region.space.axes):
            return elite
        moved = []
        for design in elite[:3]:
            for distance in np.repeat(_DISTANCES, 2):
                near = on_region.space.settled(flanks(on_region, design.x, distance))
                pool = self._pool(np.vstack([design.x, near]), len(design.counts))
                counts, log_losses = pool.exchange(pool.counts([design]), context)
                design = pool.runs(counts[0])
            moved.append((log_losses[0], design))
        return [design for _, design in sorted(moved, key=lambda pair: pair[0])]

    def _offer(self, design: Runs) -> float:
        x, w = design.x, self.amounts(design)
        if (
            not len(w)
            or not self._rules.allow(design)
            or self._allocation.breach(x, design.counts, SLACK)
        ):
            return np.inf
        if self._restrictions.excess(x, w, thorough=False).any():
            return np.inf
        log_loss = self._solver.assess(x, w, thorough=False).log_loss
        if log_loss < self.log_loss:
            self.best, self.log_loss = design, log_loss
            self._solver.seen.append((log_loss, x, w))
        return log_loss

    def _failure(self) -> str:
        size = "within the budget" if self._n is None else f"of {self._n} runs"
        rules = "; ".join(map(str, [*self._allocation.rules, *self._restrictions.efficiencies]))
        if self._rules.support is not None:
            size += " on so few points"
        stopped = self._solver.context.stopped
        mend = (
            f"The search ended early: {stopped}."
            if stopped
            else "Allow more runs, or loosen a rule."
        )
        return (
            f"No design {size} was found that can estimate the target and keeps these rules: "
            f"{rules}. {mend}"
        )
