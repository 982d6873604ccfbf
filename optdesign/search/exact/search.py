"""The search for the best design of n runs.

Each generation explores a pool of points by exchange, takes its best designs off the pool, and
assesses the winner against all parameter values. The next pool holds the winners' points.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.certificate.bound import TIED
from optdesign.errors import InputError
from optdesign.search.approximate.snap import NO_COST, snap
from optdesign.search.exact.bounds import by_branching, by_enumeration, higher, known_bound
from optdesign.search.exact.candidates import appeal_of, promising
from optdesign.search.exact.chains import Chains
from optdesign.search.exact.classical import classical
from optdesign.search.exact.exchange import Pool
from optdesign.search.exact.explore import can_enumerate, enumerate_designs, explore
from optdesign.search.exact.refine import INESTIMABLE, ranked, refine
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.exact.starts import from_a_swarm, from_optimum, require_room
from optdesign.search.solver import Solver
from optdesign.search.swarms.whole_design import DesignSwarm, usual_support

BRIEF = 0.05
"""An effort that is enough to tell whether any design can estimate the target."""
_ELITE = 24  # designs that are kept from one generation to the next
_REFITTED = 1000  # designs that a linearised rival favours, to which the true one is fitted
_FEW_POINTS = 40  # on which branch and bound is usually quicker than a full search
_SIMPLER = 2e-10  # a design with fewer points may be this much worse
_BETTER = 1e-10  # any other must gain this much
_PROGRESS = 1e-7  # a gain that earns another generation
_SURPRISING = 1e-4  # so does a scenario that raises the winner's log loss by this
_NO_SURPRISE = 1e-7  # below this the winner is not refined again
_MOST_POLISHED = 4e8  # in the square of the runs times the factors, times the parameters
_MOST_BRED = 250  # coordinates of a particle that is polished
_MOMENT = 0.3  # seconds, for one descent after an early stop
_PENALTY = 1e3  # on the log loss in a swarm, for each breach of the rules


class ExactSearch:
    """Keeps the best design that has been judged."""

    def __init__(self, solver: Solver, rules: Rules, n: int) -> None:
        require_room(solver, rules, n)
        self.solver, self.rules, self.n, self.context = solver, rules, n, solver.context
        self.optimum = solver.optimum()
        self.points = promising(solver.on_region, self.optimum, rules, n, self.context.rng)
        self.starts = from_optimum(solver, rules, self.points, n)
        self.best: Runs | None = None
        self.log_loss = np.inf
        self.enumerated = False
        self.known = known_bound(solver, n)

    def by_default(self, effort: float = 1.0, more: Sequence[Runs] = ()) -> Runs | None:
        """Rounding, classical designs, exchange and polish; None if none estimates the target."""
        elite = [*self.starts, *more]
        for design in elite:
            self._offer(design)
        # Of a design that is one point, the search for few points has seen more than a pool holds.
        alone = self.rules.support == 1 and self.solver.on_region.space.searched
        with self.context.interruptible():
            if not alone or self.best is None:
                self._evolve(elite, effort)
        if self.context.stopped and (self.best is None or not self.solver.rough):
            self._make_do()
        return None if self.best is None else self._snapped(self.best)

    def by_branching(self) -> Runs | None:
        """On few points, a brief search and then branch and bound; None unless that finishes."""
        grid, objective = self.solver.on_region.grid, self.solver.working_set.objective
        if not grid.complete or len(grid.points) > _FEW_POINTS or objective.plain_form() is None:
            return None
        pool = Pool(objective, self.rules, self.points, self.n)
        with self.context.interruptible():
            appeal = appeal_of(self.optimum, pool.points)
            for design in [
                *self.starts,
                *explore(pool, self.starts, appeal, BRIEF, self.context, 1),
            ]:
                self._offer(design)
        if self.best is not None:
            self.bound(self.best, "auto")
        return self.best if self.log_loss <= self.known.lowest + TIED else None

    def by_swarm(self, method: Any, support: int | None, polished: bool) -> Runs | None:
        """A swarm over whole designs; if `polished`, the default search follows it."""
        n, rules, solver, swarm = self.n, self.rules, self.solver, self.context.swarm
        if swarm is not None and rules.support is not None:  # it has bred the starts
            return self.by_default()
        variables = n * len(solver.on_region.space.axes)
        if swarm is not None and not rules.any and 0 < variables <= _MOST_BRED:
            return self.by_default(more=from_a_swarm(solver, swarm, self.starts))
        usual = n if n <= 50 else max(usual_support(self.solver), int(np.ceil(2 * n / rules.cap)))
        points = min(n, support or usual)

        def penalty(x: Array, w: Array) -> Array:
            return _PENALTY * rules.breaches(x, (w * n).round())

        x, w = DesignSwarm(self.solver, points, n).published(method, penalty if rules.any else None)
        found = [design for design in [Runs.of(x, (w * n).round())] if rules.allow(design)]
        if polished:
            return self.by_default(more=found)
        for design in found:
            self._offer(design)
        if self.best is None and self.by_default(BRIEF) is not None and not self.context.stopped:
            raise InputError(
                f"The swarm found no design of {n} runs on {points} points that estimates the "
                "target and keeps the restrictions. Use method='auto', polish=True or more support."
            )
        return self.best

    def bound(self, design: Runs, prove: bool | str) -> Runs:
        """Raise `known`, the bound on all designs of this size, and return the best one."""
        solver, before = self.solver, self.log_loss

        def offer(design: Runs) -> float:
            self._offer(design)
            return self.log_loss

        if self.enumerated:
            self.known = by_enumeration(solver, before)
        elif before > self.known.lowest + TIED and not (self.known.unfinished and prove == "auto"):
            found = by_branching(solver, self.rules, design, before, offer, prove)
            self.known = higher(self.known, found)
        return design if self.best is None or self.log_loss == before else self.best

    @property
    def _goal(self) -> float:
        """A log loss at which there is nothing left to gain."""
        if not self.solver.convex:
            return -np.inf
        optimum = self.optimum.dual.lower if self.solver.rough else self.optimum.log_loss
        return max(optimum, self.known.lowest) + TIED

    def _snapped(self, design: Runs) -> Runs:
        """Make the moves that cost nothing, once more if judging them shows new scenarios."""
        solver = self.solver
        for _ in range(3):
            x = snap(solver.working_set.objective, design.x, design.w)
            if (x == design.x).all() or not self.rules.allow(moved := Runs.of(x, design.counts)):
                break
            log_loss = solver.assess(moved.x, moved.w, thorough=False).log_loss
            if (
                log_loss
                <= solver.assess(design.x, design.w, thorough=False).log_loss + 10 * NO_COST
            ):
                return moved
        return design

    def _offer(self, design: Runs) -> float:
        """Judge a design, keep it if it is the best, and return its log loss."""
        solver, best = self.solver, self.best
        if not self.rules.allow(design):
            return np.inf
        log_loss = solver.assess(design.x, design.w, thorough=False).log_loss
        # The assessment may have shown new scenarios, which raise the log loss of the best so far.
        if best is not None and solver.working_set.degenerate and solver.convex:
            self.log_loss = max(
                self.log_loss, solver.working_set.objective.log_loss(best.x[None], best.w[None])[0]
            )
        fewer = best is not None and len(design.counts) < len(best.counts)
        if log_loss < self.log_loss + (_SIMPLER if fewer else -_BETTER):
            self.best, self.log_loss = design, log_loss
            solver.seen.append((log_loss, design.x, design.w))
            self.context.keep(*design)
        return log_loss

    def _evolve(self, elite: list[Runs], effort: float) -> None:
        """Run generations while they gain, or while judging shows scenarios that were missed."""
        if self.log_loss > self._goal and effort > BRIEF:
            textbook = classical(self.solver.sketch(), self.rules, self.n, self.context)
            for design in textbook[:2]:
                self._offer(design)
            elite = ranked(self.solver.sketch(), elite + textbook)[0]
        for generation in range(1 if self.solver.rough else 8):
            if self.log_loss <= self._goal:
                return
            before = self.log_loss
            elite, surprise = self._generation(elite, effort / min(2**generation, 4))
            self.context.record("exact", self.log_loss, len((self.best or elite[0]).counts))
            gaining = generation == 0 or (generation < 3 and self.log_loss < before - _PROGRESS)
            surprised = generation < 4 and surprise > _SURPRISING
            if self.enumerated or not (surprised or (gaining and effort > BRIEF)):
                return

    def _generation(self, elite: list[Runs], effort: float) -> tuple[list[Runs], float]:
        """Return the new elite, and by how much its best was worse than the search believed."""
        solver, rules, context, sketch = self.solver, self.rules, self.context, self.solver.sketch()
        pool = Pool(sketch, rules, np.vstack([self.points, *(d.x for d in elite[:6])]), self.n)
        whole = solver.on_region.grid.complete and self.points is solver.on_region.grid.points
        if whole and sketch is solver.working_set.objective and can_enumerate(pool):
            return self._enumerate(pool, elite), 0.0
        cost = min(self.n, 2 * len(elite[0].counts)) ** 1.5 * np.sqrt(len(pool.factors))
        keep = int(np.clip(3000 / cost / (1 + 2 * sketch.nonsmooth_criterion), 3, _ELITE))
        chains = Chains(sketch, rules, self.n)
        if not chains.updating:
            appeal = appeal_of(self.optimum, pool.points)
            appeal *= 1 + pool.counts([Runs(self.optimum.x, self.optimum.w)])[0] * len(appeal) / 2
            elite = explore(pool, elite[:6], appeal, effort, context, keep) or elite
        if chains.updating or not whole:
            walked = chains.improve(elite, pool.points, effort, self._goal, context)
            elite = ranked(sketch, elite[:keep] + walked[:keep])[0][:keep]
        self._offer(elite[0])
        if self.log_loss <= self._goal:
            return elite, 0.0
        context.tick()
        variables = len(elite[0].counts) * pool.points.shape[1]
        if chains.updating and (chains.whole or variables**2 * sketch.size > _MOST_POLISHED):
            for design in chains.refine(elite[0], context):
                self._offer(design)
            return elite, 0.0
        elite, worst = refine(sketch, rules, elite, context), 0.0
        for attempt in range(8):
            objective = solver.working_set.objective
            if attempt or objective is not sketch:
                elite = refine(objective, rules, elite[: 2 if attempt else 6], context) + elite[2:]
            surprise = self._surprise(elite[0])
            worst = max(worst, surprise)
            if abs(surprise) < _NO_SURPRISE:
                break
        return elite, worst

    def _enumerate(self, pool: Pool, elite: list[Runs]) -> list[Runs]:
        """Examine every design, again and again while the winner reveals new scenarios."""
        for _ in range(20):
            keep = _REFITTED if pool.objective.linearised else _ELITE
            elite = enumerate_designs(pool, self.context, keep) or elite
            if pool.objective.linearised:
                elite = self._refitted(pool, elite)
            if self._surprise(elite[0]) < TIED:
                self.enumerated = self.solver.convex and not pool.objective.linearised
                break
            pool = Pool(self.solver.working_set.objective, self.rules, self.points, self.n)
        return elite

    def _refitted(self, pool: Pool, designs: list[Runs]) -> list[Runs]:
        """Rank designs by true fits of a rival, and judge those that may be the best."""
        x = np.array([design.rows for design in designs])
        values = pool.objective.log_loss(x, np.full(x.shape[:2], 1 / self.n))
        order = np.argsort(values, kind="stable")
        for row in order[: 4 * _ELITE]:
            if values[row] < self.log_loss:
                self._offer(designs[row])
        return [designs[row] for row in order[:_ELITE]]

    def _surprise(self, design: Runs) -> float:
        """Offer a design; return how far its true log loss lies above its log loss so far."""
        believed = ranked(self.solver.working_set.objective, [design])[1][0]
        log_loss = self._offer(design)
        return log_loss - believed if believed < INESTIMABLE / 2 else 0.0

    def _make_do(self) -> None:
        """After an early stop, spend a moment on one descent from each start."""
        spanning = self.solver.on_region.start
        points = np.vstack([self.points, spanning, *(design.x for design in self.starts)])
        pool = Pool(self.solver.sketch(), self.rules, points, self.n)
        # One run at each point that spans the model, and the rest wherever there is room.
        once = np.minimum(
            pool.counts([Runs.of(spanning[: self.n], np.ones(len(spanning))[: self.n])]), pool.room
        )
        filled = pool.runs(pool.fill(once, np.ones(len(pool.points)), self.context.rng)[0])
        starts = self.starts + [filled] * (
            filled.counts.sum() == self.n and self.rules.allow(filled)
        )
        for design in starts:
            self._offer(design)
        counts = pool.counts(starts)
        with clock.until(time.time() + _MOMENT):
            for each in pool.exchange(counts, self.context)[0]:
                self._offer(pool.runs(each))
