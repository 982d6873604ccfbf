"""The search for an exact design, from the approximate optimum to the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from optdesign.arrays import Array
from optdesign.columns import is_number
from optdesign.design import apportion, whole_runs
from optdesign.errors import InputError
from optdesign.search.exact.candidates import promising
from optdesign.search.exact.exchange import RIDGE, Pool
from optdesign.search.exact.explore import can_enumerate, enumerate_designs, explore
from optdesign.search.exact.refine import ranked, refine
from optdesign.search.exact.restricted import restricted_lowest
from optdesign.search.exact.rules import Rules, Runs, TooFewRuns, TooManyRuns
from optdesign.search.plan import Plan
from optdesign.search.run import Run
from optdesign.search.tidy import snap
from optdesign.search.verdict import Verdict, verdict_on
from optdesign.search.whole_design import DesignSwarm, fewest_points, is_automatic, usual_support

if TYPE_CHECKING:
    from optdesign.solving import Options
    from optdesign.task import Task

SWARM = "cso-ma"
MOST_POINTS = 1500
"""The most distinct points that restrictions may call for."""
_ELITE = 24


@dataclass(frozen=True)
class Exact:
    """An exact design, its verdict, and sentences on how it was found."""

    plan: Plan
    runs: Runs
    verdict: Verdict
    notes: list[str]


def solve_exact(task: Task, run: Run, options: Options) -> Exact:
    """Find the best design of `options.n` runs."""
    asked = options.n
    whole = is_number(asked) and asked is not None and 1 <= asked < 1e10 and asked == int(asked)
    plan = task.plan(run, int(asked) if whole and asked else None)
    Rules.read(plan.setting, options.max_replicates, options.spacing, plan.setting.start)
    whole_runs(0 if is_number(asked) and np.isfinite(asked or 0) and not whole else asked, 1)
    rules = Rules.read(plan.setting, options.max_replicates, options.spacing, plan.optimum().x)
    least = fewest_points(plan)
    n = int(asked) if whole and asked else whole_runs(asked, _smallest(plan, rules, least))
    search = _Search(plan, rules, n) if n >= least else None
    runs = search and (
        search.by_default() if is_automatic(options.method) else search.by_swarm(options)
    )
    if search is None or runs is None:
        raise TooFewRuns(
            f"n={n} is too few: no such design can estimate all that the criterion asks for. "
            f"The smallest n that works is {_smallest(plan, rules, max(least, n + 1))}."
        )
    verdict, notes = verdict_on(plan, runs.x, runs.w, through_optimum=True), []
    if search.enumerated:
        notes.append("Every design of this size was examined, and this is the best.")
    if rules.any and plan.convex and verdict.level < np.inf:
        doubt = plan.judge(runs.x, runs.w, thorough=False).doubt + plan.optimum().doubt
        lowest = restricted_lowest(plan.goal.objective, rules, runs) - doubt
        heeded = lowest > verdict.lowest
        verdict = replace(verdict, lowest=max(verdict.lowest, lowest))
        notes.append(
            "The bound is against designs that keep the same restrictions."
            if heeded
            else "The bound is against unrestricted designs, so it includes what the restrictions cost."
        )
    if not rules.asked:
        space = plan.setting.space
        gaps = " or ".join(f"{rules.gaps[axis]:g} in {space.names[axis]}" for axis in space.axes)
        notes.append(f"Points count as distinct from {gaps} apart. Set spacing= for a wider gap.")
    return Exact(plan, runs, verdict, notes)


def _smallest(plan: Plan, rules: Rules, start: int) -> int:
    """The first size from `start` on at which a brief search finds a design that estimates."""
    for n in range(start, start + 3 * plan.goal.objective.scene.frame.size + 2):
        try:
            if _Search(plan, rules, n).by_default(effort=0.05) is not None:
                return n
        except TooManyRuns:
            break
    raise InputError(
        "No number of runs can estimate the target under these restrictions. "
        "Allow a smaller spacing, or widen the region."
    )


class _Search:
    def __init__(self, plan: Plan, rules: Rules, n: int) -> None:
        self.plan, self.rules, self.n, self.run = plan, rules, n, plan.run
        self.optimum = optimum = plan.optimum()
        self.best: Runs | None = None
        self.level, self.enumerated = np.inf, False
        self._require_room()
        self.points = promising(plan.setting, optimum, rules, n, self.run.rng)
        self.starts = self._first_designs()

    def _require_room(self) -> None:
        if self.n / self.rules.cap > MOST_POINTS:
            space, rules = self.plan.setting.space, self.rules
            spans = (space.high - space.low)[rules.axes] / rules.gaps * (1 + 1e-9)
            places = np.prod(np.floor(spans) + 1) if len(spans) and rules.asked else np.inf
            places = min(places, space.combinations if not len(space.axes) else np.inf)
            raise self._too_many(int(rules.cap * min(places, MOST_POINTS)))

    def _too_many(self, most: int) -> TooManyRuns:
        return TooManyRuns(
            f"n={self.n} runs do not fit under max_replicates and spacing. The largest n that "
            f"works is {most}, and the smallest is at least {fewest_points(self.plan)}. Ask for "
            "fewer runs, allow more replicates or a smaller spacing, or widen the region."
        )

    def _first_designs(self) -> list[Runs]:
        """The rounded optimum, or the nearest to it that the rules allow."""
        optimum, n = self.optimum, self.n
        if n >= len(optimum.w):
            rounded = Runs.of(optimum.x, apportion(optimum.w, n).astype(float))
        else:
            heaviest = np.argsort(-optimum.w, kind="stable")[:n]
            rounded = Runs.of(optimum.x[heaviest], np.ones(n))
        if self.rules.allow(rounded):
            return [rounded]
        pool = Pool(self.plan.sketch(), self.rules, self.points, n)
        empty = np.zeros((1, len(pool.points)))
        in_order = np.empty(len(pool.points))
        in_order[
            np.lexsort(pool.points[:, self.rules.axes].T if len(self.rules.axes) else pool.points.T)
        ] = -np.arange(len(in_order))
        filled = np.vstack(
            [pool.fill(empty, a, None) for a in (optimum.dual(pool.points), in_order)]
        )
        if (most := filled.sum(1).max()) < n:
            raise self._too_many(int(most))
        return [pool.runs(counts) for counts in filled if counts.sum() == n]

    def offer(self, design: Runs) -> float:
        """Judge a design, keep it if it is the best, and return its level."""
        level = self.plan.judge(design.x, design.w, thorough=False).level
        if self.best is not None and self.plan.goal.rough and self.plan.convex:
            again = self.plan.goal.objective.level(self.best.x[None], self.best.w[None])[0]
            self.level = max(self.level, again)
        fewer = self.best is not None and len(design.counts) < len(self.best.counts)
        if level < self.level + (1e-9 if fewer else -1e-10):
            self.best, self.level = design, level
        return level

    def by_default(self, effort: float = 1.0, more: Sequence[Runs] = ()) -> Runs | None:
        """Rounding, swarms, exchange and polish; None if no design estimates the target."""
        elite = [*self.starts, *more]
        for design in elite:
            self.offer(design)
        with self.run.interruptible():
            stale = 0
            for generation in range(8):
                if self.level < self.optimum.level + 1e-9 and self.plan.convex:
                    break
                before = self.level
                elite, missed = self._generation(elite, effort / min(2**generation, 4), generation)
                self.run.record("exact", self.level, len(self.best.counts) if self.best else 0)
                stale = 0 if self.level < before - 1e-7 and generation < 3 else stale + 1
                done = self.enumerated or stale >= 1 + (generation == 0) or effort < 1
                if done and not missed:
                    break
        if self.best is None and self.run.stopped and self.n >= len(self.plan.setting.start):
            spanning = self.plan.setting.start
            design = Runs.of(
                spanning, apportion(np.full(len(spanning), 1 / len(spanning)), self.n) * 1.0
            )
            if self.rules.allow(design):
                self.offer(design)
        if self.best is None:
            return None
        snapped = Runs.of(
            snap(self.plan.goal.objective, self.best.x, self.best.w), self.best.counts
        )
        return snapped if self.rules.allow(snapped) else self.best

    def _generation(self, elite: list[Runs], effort: float, number: int) -> tuple[list[Runs], bool]:
        """Return the new elite, and whether judging it showed scenarios that had been missed."""
        plan, rules, run = self.plan, self.rules, self.run
        sketch = plan.sketch()
        if number == 0:
            elite = elite + self._from_swarms()
        pool = Pool(sketch, rules, np.vstack([self.points, *(d.x for d in elite[:6])]), self.n)
        whole = plan.setting.atlas.complete and self.points is plan.setting.atlas.points
        if whole and sketch is plan.goal.objective and can_enumerate(pool):
            elite = enumerate_designs(pool, run, _ELITE) or elite
            believed = ranked(sketch, elite[:1])[1][0]
            missed = believed < 1e6 and self.offer(elite[0]) > believed + 1e-9
            self.enumerated = plan.convex and not missed
            return elite, bool(missed)
        appeal = (
            np.minimum(self.optimum.dual(pool.points) / self.optimum.dual.height, 1) ** 2 + 0.01
        )
        appeal *= 1 + pool.counts([Runs(self.optimum.x, self.optimum.w)])[0] * len(appeal) / 2
        cost = min(self.n, 2 * len(elite[0].counts)) ** 1.5 * np.sqrt(len(pool.factors))
        keep = int(np.clip(3000 / cost / (1 + 2 * sketch.scene.target.creased), 3, _ELITE))
        elite = explore(pool, elite[:6], appeal, effort, run, keep) or elite
        self.offer(elite[0])
        run.tick()
        elite = refine(sketch, rules, elite, run)
        missed = False
        for attempt in range(8):
            objective = plan.goal.objective
            if attempt or objective is not sketch:
                elite = refine(objective, rules, elite[: 2 if attempt else 6], run) + elite[2:]
            believed = ranked(objective, elite[:1])[1][0]
            surprise = self.offer(elite[0]) - believed
            missed |= 1e-4 < surprise < np.inf and number < 4
            if not 1e-7 < abs(surprise) < np.inf:
                break
        return elite, missed

    def _from_swarms(self) -> list[Runs]:
        """Brief swarms over whole designs, which owe nothing to the approximate optimum."""
        swarm, sketch = DesignSwarm(self.plan, self.n, self.n), self.plan.sketch()
        if (
            swarm.variables > 100
            or self.plan.setting.atlas.complete
            or self.plan.setting.kernel.costly
        ):
            return []

        def fitness(x: Array, w: Array) -> Array:
            return sketch.rank(sketch.scene.frame.factors(x), w, RIDGE)

        found = zip(*swarm.run(fitness, SWARM, 300, swarms=2, size=20), strict=True)
        designs = [Runs.of(x, (w * self.n).round()) for x, w in found]
        return [design for design in designs if self.rules.allow(design)]

    def by_swarm(self, options: Options) -> Runs | None:
        """A published swarm over whole designs, and then, unless told not to, the default search."""
        n, rules = self.n, self.rules
        usual = n if n <= 50 else max(usual_support(self.plan), int(np.ceil(2 * n / rules.cap)))
        points = min(n, options.support or usual)

        def penalty(x: Array, w: Array) -> Array:
            return 1e3 * rules.breaches(x, (w * n).round())

        swarm = DesignSwarm(self.plan, points, n)
        x, w = swarm.published(options.method, penalty if rules.any else None)
        design = Runs.of(x, (w * n).round())
        found = [design] if rules.allow(design) else []
        if options.polish and not self.run.stopped:
            best = self.by_default(more=found)
            if best is None or len(best.counts) <= (options.support or n):
                return best
            found += refine(self.plan.goal.objective, rules, found, self.run) if found else []
            self.best, self.level = None, np.inf
        for design in found[:8]:
            if len(design.counts) <= points:
                self.offer(design)
        if self.best is None and self.by_default(effort=0.05) is not None:
            raise InputError(
                f"The swarm found no design of {n} runs on {points} points that estimates the "
                "target and keeps the restrictions. Use method='auto', polish=True or more support."
            )
        return self.best
