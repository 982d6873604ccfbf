"""The search for the best exact design, whatever its rules and its layout.

In each generation a swarm explores a lattice, its best designs are taken off the lattice, and the
winner is assessed against all parameter values. The next lattice holds the winners' points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.certificate.bound import TIED, ExactBound
from optdesign.errors import InputError
from optdesign.notes import Why
from optdesign.objective.base import Objective
from optdesign.search.approximate.snap import NO_COST, snap
from optdesign.search.context import SearchContext
from optdesign.search.exact.aliasing import aliasing, least_aliased
from optdesign.search.exact.allocated import rounded_within
from optdesign.search.exact.bounds import by_branching, by_enumeration, higher, known_bound
from optdesign.search.exact.candidates import promising
from optdesign.search.exact.classical import classical
from optdesign.search.exact.pool import Pool, can_enumerate, enumerate_designs
from optdesign.search.exact.refine import INESTIMABLE, quick_log_losses, ranked, refine
from optdesign.search.exact.starts import from_optimum, require_room
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.building import covers, over_the_region
from optdesign.search.exchange.lattice import Lattice, Table
from optdesign.search.exchange.losses import LatticeLosses
from optdesign.search.exchange.rules import Runs, TooFewRuns
from optdesign.search.exchange.swarm import Swarm
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.search.swarms.whole_design import DesignSwarm, is_automatic, usual_support

BRIEF = 0.05
"""An effort that is enough to tell whether any design can estimate the target."""
_ELITE = 12  # designs that are kept from one generation to the next, if they are small
_REFITTED = 1000  # designs that a linearised rival favours, to which the true one is fitted
_FEW_POINTS = 40  # on which branch and bound is usually quicker than a full search
_TIE = 2e-10  # log losses this close differ by rounding
_MOST_TIES = 8  # designs of one generation whose aliasing is compared
_GENERATIONS = 5  # at the most; each has half the effort of the one before, down to a quarter
_PROGRESS = 1e-7  # a gain that earns another generation
_SURPRISING = 1e-4  # so does a missed scenario that raises the winner's log loss by this
_NO_SURPRISE = 1e-7  # below this the winner is not refined again
_TICKS = 200  # a proof gets work for each step of the search, and for at most so many of these
_MOMENT = 0.2  # seconds, for one brief search after an early stop
_MOST_REFINEMENTS, _MOST_ENUMERATIONS = 8, 20  # each follows the discovery of a worse scenario
_MOST_SINGLE = 50  # runs that a swarm moves one by one; with more, it moves points with weights
_PENALTY = 1e3  # on the log loss in a swarm, for each breach of the rules


class ExactSearch:
    """Keeps the best design that has been judged."""

    def __init__(self, solver: Solver, admissible: Admissible) -> None:
        self.solver, self.admissible, self.context = solver, admissible, solver.context
        self.best: Runs | None = None
        self.log_loss, self.enumerated = np.inf, False
        self.known, self.starts = ExactBound(-np.inf, False), list[Runs]()
        self.goal = -np.inf
        """A log loss at which there is nothing left to gain."""
        self.sharpen: Callable[[Array], float] | None = None
        """Is shown the points of a good design once, and returns a higher goal."""
        self.keep: Callable[[Array, Array], None] = self.context.keep
        """Is shown each design that should be returned if the work is cut off."""
        self._plain = admissible.layout.exchangeable and admissible.allocation is None
        if self._plain:
            require_room(solver, admissible.rules, admissible.runs)
        optimum = solver.optimum() if admissible.layout.exchangeable else None
        self.points = promising(solver, admissible)
        if optimum is None:
            return
        self.starts = from_optimum(solver, admissible, self.points)
        self.known = known_bound(solver, admissible.runs)
        if solver.convex:
            unreachable = optimum.dual.lower if solver.rough else optimum.log_loss
            self.goal = max(unreachable, self.known.lowest)

    def by_default(self, effort: float = 1.0, more: Sequence[Runs] = ()) -> Runs | None:
        """Rounding, classical designs, exchange and polish; None if none estimates the target."""
        elite, context, ticks = [*self.starts, *more], self.context, self.context.ticks
        for design in elite:
            self._offer(design)
        # If the design is one schedule, `on_few_points` has searched beyond any lattice.
        alone = self.admissible.rules.support == 1 and self.solver.on_region.space.searched
        with context.interruptible():
            if not alone or self.best is None:
                self._evolve(elite, effort)
        context.ticks = min(context.ticks, ticks + _TICKS)
        if context.hurried:
            context.stopped = context.stopped or Why.TIME_LIMIT()
        if context.stopped and self.best is None:
            with clock.running(clock.starting(_MOMENT)._replace(cutoff=clock.current().cutoff)):
                self._explore(self.solver.sketch(), elite, BRIEF, SearchContext())
        return self.best and self._snapped(self.best)

    def _by_branching(self, more: Sequence[Runs]) -> Runs | None:
        """On few points, a brief search and then branch and bound; None unless that finishes."""
        grid, objective = self.solver.on_region.grid, self.solver.working_set.objective
        if not grid.complete or len(grid.points) > _FEW_POINTS or objective.plain_form() is None:
            return None
        if self.by_default(BRIEF, more) is not None:
            self.bound("auto")
        return self.best if self.log_loss <= self.known.lowest + TIED else None

    def by_method(self, options: Options, more: Sequence[Runs] = ()) -> Runs | None:
        """By the search that the user has chosen. A swarm that is polished drives the exchange."""
        if self.context.swarm is not None:
            best = self.by_default(more=more)
        elif not is_automatic(options.method):
            best = self._by_swarm(options.method, options.support, options.polish)
        else:
            branching = options.prove and self.admissible.layout.exchangeable
            best = (self._by_branching(more) if branching else None) or self.by_default(more=more)
        if best is None and clock.is_past_limit():  # so it does not show that there is none
            raise clock.OutOfTime
        return best

    def _by_swarm(self, method: Any, support: int | None, polished: bool) -> Runs | None:
        """A swarm that moves the runs by itself; if `polished`, the default search follows it."""
        admissible, solver = self.admissible, self.solver
        n, rules = admissible.runs, admissible.rules
        usual = max(usual_support(solver), int(np.ceil(2 * n / rules.cap)))
        layout = None if admissible.layout.exchangeable else admissible.layout
        points = (
            n if layout else min(n, support or (n if admissible.n and n <= _MOST_SINGLE else usual))
        )
        unit = 1 if admissible.has_budget else n  # the runs for which a weight of 1 stands

        def penalty(x: Array, w: Array) -> Array:
            outside = ~solver.on_region.space.feasible(x) if layout else 0 * w
            return _PENALTY * (rules.breaches(x, (w * unit).round()) + outside.sum(1))

        swarm = DesignSwarm(solver, points, admissible.n, whole=True, layout=layout)
        x, w = swarm.published(method, penalty if rules.any or layout else None)
        found = list(filter(admissible.allows, [admissible.design(x, (w * unit).round())]))
        if not found and admissible.allocation is not None and layout is None:
            with suppress(TooFewRuns):
                found = rounded_within(solver, admissible, self.points, (x, w))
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

    def bound(self, prove: bool | str) -> Runs:
        """Raise `known`, the bound on all designs of this size, and return the best one."""
        assert self.best is not None

        def offer(design: Runs) -> float:
            self._offer(design)
            return self.log_loss

        tried = self.known.unfinished and prove == "auto"
        if self.enumerated:
            self.known = by_enumeration(self.solver, self.log_loss)
        elif self.log_loss > self.known.lowest + TIED and not tried:
            given = self.solver, self.admissible, self.best, self.log_loss
            self.known = higher(self.known, by_branching(*given, offer, prove))
        return self.best

    @property
    def _is_done(self) -> bool:
        return self.log_loss <= self.goal + TIED

    def _snapped(self, design: Runs) -> Runs:
        """Make the moves that cost nothing, once more if judging them shows new scenarios."""
        solver, admissible = self.solver, self.admissible
        for _ in range(3 if self._plain else 0):
            x = snap(solver.working_set.objective, design.x, design.w)
            moved = Runs.of(x, design.counts)
            if (x == design.x).all() or not admissible.allows(moved):
                break
            after, before = (solver.assess(d.x, d.w, False).log_loss for d in (moved, design))
            if after <= before + 10 * NO_COST:
                self.best = admissible.settled(moved)
                return self.best
        return design

    def _offer(self, design: Runs) -> float:
        """Judge a design, keep it if it is the best, and return its log loss."""
        solver, admissible, best = self.solver, self.admissible, self.best
        if not admissible.allows(design):
            return np.inf
        design = admissible.settled(design)
        x, w = design.x, admissible.weights(design)
        if admissible.lacks_efficiency(design, thorough=False):
            return np.inf
        if best is None:  # the time may run out while it is assessed
            self.keep(*design)
        log_loss = solver.assess(x, w, thorough=False).log_loss
        objective = solver.working_set.objective
        # The assessment may have shown new scenarios, which raise the log loss of the best so far.
        if best is not None and solver.working_set.degenerate and solver.convex:
            again = objective.log_loss(best.x[None], admissible.weights(best)[None])[0]
            self.log_loss = max(self.log_loss, again)
        better = log_loss < self.log_loss
        if best is not None and abs(log_loss - self.log_loss) < _TIE:
            ours, theirs = ((aliasing(objective, each), len(each.x)) for each in (design, best))
            better = ours < theirs
        if better:
            self.best, self.log_loss = design, log_loss
            solver.seen.append((log_loss, x, w))
            self.keep(*design)
            if solver.rough:  # its bound is in hand, so nothing slow follows the search
                clock.adjust(cutoff=np.inf)
        return log_loss

    def _evolve(self, elite: list[Runs], effort: float) -> None:
        """Run generations while they gain, or while judging shows scenarios that were missed."""
        solver, admissible = self.solver, self.admissible
        if admissible.n and admissible.layout.exchangeable:
            textbook = classical(solver.sketch(), admissible, self.context)
            for design in textbook[:2]:
                self._offer(design)
            elite = ranked(solver.sketch(), admissible, elite + textbook)
        for generation in range(_GENERATIONS):
            if self._is_done:
                return
            before = self.log_loss
            elite, surprise, new = self._generation(elite, effort / min(2**generation, 4))
            self.context.record("exact", self.log_loss, len(self.best.x) if self.best else 0)
            gained = not generation or self.log_loss < before - _PROGRESS
            gaining = new and effort > BRIEF and gained
            if self.enumerated or not (surprise > _SURPRISING or gaining):
                return

    def _generation(self, elite: list[Runs], effort: float) -> tuple[list[Runs], float, bool]:
        """Return the new elite, and by how much its best was worse than the search believed.

        Also tell whether that design has points which the next lattice can take in.
        """
        solver, admissible, sketch = self.solver, self.admissible, self.solver.sketch()
        grid = solver.on_region.grid
        whole = self._plain and grid.complete and self.points is grid.points
        exact = sketch is solver.working_set.objective
        if whole and exact and can_enumerate(sketch, len(self.points), admissible.runs):
            return self._enumerate(elite), 0.0, False
        elite, lattice = self._explore(sketch, elite, effort, self.context)
        if self._is_done or not elite:
            return elite, 0.0, False
        self.context.tick()
        explored, worst = elite[0], 0.0
        for attempt in range(_MOST_REFINEMENTS):
            objective = solver.working_set.objective if attempt or exact else sketch
            if attempt or not covers(lattice, grid):
                some = 2 if attempt else len(elite)
                elite = refine(objective, admissible, elite[:some], self.context) + elite[some:]
            if not elite:  # refining keeps only the designs that are within the rules
                return elite, worst, False
            surprise = self._surprise(elite[0])
            worst = max(worst, surprise)
            if abs(surprise) < _NO_SURPRISE and (attempt or exact):
                break
        return elite, worst, elite[0] is not explored and isinstance(lattice, Table)

    def _explore(
        self, objective: Objective, elite: list[Runs], effort: float, context: SearchContext
    ) -> tuple[list[Runs], Lattice]:
        """The best designs on a lattice, and the lattice."""
        on_region, admissible = self.solver.on_region, self.admissible
        known = np.vstack([self.points[:0], *(design.x for design in elite[: _ELITE // 2])])
        lattice = over_the_region(on_region, admissible, self.points, known)
        runs = self.best.counts.sum() if self.best else admissible.runs
        losses, found = LatticeLosses(objective, admissible, lattice, runs), list[Runs]()
        # Under a limited support, points move first with all their runs, and then trade runs.
        limited = admissible.rules.support and admissible.layout.exchangeable
        for whole in (turns := [True, False] if limited else [False]):
            swarm = Swarm(losses, context, whole)
            found = swarm.search(found[:_ELITE] or elite, effort / len(turns), self._goal_after)
            elite = ranked(objective, admissible, [*elite, *found[: 2 * _ELITE]])
        values = quick_log_losses(objective, admissible, found[:_MOST_TIES])
        tied = [d for d, v in zip(found, values, strict=False) if v < values[0] + _TIE]
        if elite:
            self._offer(elite[0])
        if tied:
            self._offer(least_aliased(objective, tied))
        # Fewer designs are kept where refining one takes long.
        cost = len(elite[0].x) ** 1.5 * np.sqrt(objective.theta.shape[1]) if elite else 1
        keep = int(np.clip(1000 / cost / (1 + 2 * objective.nonsmooth_criterion), 1, _ELITE))
        return elite[:keep], lattice

    def _goal_after(self, design: Runs, log_loss: float) -> float:
        """The goal, now that a swarm has found this design."""
        if self.sharpen is not None and log_loss > self.goal + TIED:
            sharpen, self.sharpen = self.sharpen, None
            self.goal = sharpen(design.x)
        return self.goal

    def _enumerate(self, elite: list[Runs]) -> list[Runs]:
        """Examine every design, again and again while the winner reveals new scenarios."""
        for _ in range(_MOST_ENUMERATIONS):
            pool = Pool(self.solver.working_set.objective, self.admissible, self.points)
            keep = _REFITTED if pool.objective.linearised else _MOST_TIES
            elite = enumerate_designs(pool, self.context, keep) or elite
            if pool.objective.linearised:
                elite = self._refitted(pool, elite)
            if self._surprise(elite[0]) < TIED:
                self.enumerated = self.solver.convex and not pool.objective.linearised
                break
        values = quick_log_losses(pool.objective, self.admissible, elite)
        for row in np.flatnonzero(values < self.log_loss + _TIE)[1:]:
            self._offer(elite[row])
        return elite

    def _refitted(self, pool: Pool, designs: list[Runs]) -> list[Runs]:
        """Rank designs by true fits of a rival, and judge those that may be the best."""
        x = np.array([design.rows for design in designs])
        values = pool.objective.log_loss(x, np.full(x.shape[:2], 1 / pool.n))
        order = np.argsort(values, kind="stable")
        for row in order[: 8 * _ELITE]:
            if values[row] < self.log_loss:
                self._offer(designs[row])
        return [designs[row] for row in order[:_ELITE]]

    def _surprise(self, design: Runs) -> float:
        """Offer a design; return how far its true log loss lies above its log loss so far."""
        believed = quick_log_losses(self.solver.working_set.objective, self.admissible, [design])[0]
        log_loss = self._offer(design)
        return log_loss - believed if believed < INESTIMABLE / 2 else 0.0
