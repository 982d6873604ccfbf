"""How good a design is: its level, the lowest level possible, and the curve that shows it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdesign.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.certificate.measure import own_dual
from optdesign.search.bayes import BayesPlan
from optdesign.search.incumbent import examine, scout_for
from optdesign.search.plan import Plan


@dataclass(frozen=True)
class Verdict:
    """The evidence on one design."""

    level: float
    lowest: float
    """No design has a lower level, even allowing for every estimated error."""
    dual: Dual | None
    """The sensitivity function to show; None if the design cannot estimate the target."""
    worst: Array | None = None
    """The θ at which the design fares worst, if there is a set of them."""
    hope: Array | None = None
    """The θ at which it fares best, under the Hurwicz criterion."""
    borrowed: bool = False
    """Whether `lowest` comes from the optimum's dual rather than from the one shown."""

    def bound(self, error: float) -> float:
        """The efficiency bound, where an integral in the criterion has the relative `error`.

        That error changes the losses of two near designs alike, so it counts less near the optimum.
        """
        if self.level == np.inf:
            return 0.0
        gap = max(self.level - self.lowest, 0.0)
        return float(np.exp(-gap - 2 * error * min(1, 2 * np.sqrt(gap) + error)))


def verdict_on_optimum(plan: Plan) -> Verdict:
    """The verdict that the search reached on its own design."""
    found = plan.optimum()
    lowest = plan.lowest() - found.doubt
    dual = found.dual if found.level < np.inf else None
    return Verdict(found.level, lowest, dual, *plan.extreme_cases(), not plan.convex)


def verdict_on(plan: Plan, x: Array, w: Array, through_optimum: bool) -> Verdict:
    """Judge anybody's design by its own tangent and, where that falls short, by the optimum's."""
    if isinstance(plan, BayesPlan):  # first, since a poor design calls for a far finer rule
        plan.optimum()
    level, doubt = plan.judge(x, w)
    goal, cases = plan.goal, plan.extreme_cases()
    if level == np.inf:
        return Verdict(level, -np.inf, None, *cases)
    scout = scout_for(goal, plan.run)
    dual, _ = examine(own_dual(goal.objective, x, w, scout), scout, x, plan.run)
    verdict = Verdict(level, dual.lower - doubt, dual, *cases)
    if not plan.convex:
        return replace(verdict, lowest=plan.lowest() - doubt, borrowed=True)
    own_gap, local = level - dual.lower, goal.objective.scene.theta.shape[1] == 1
    if own_gap < 0.01 * plan.run.gap or (local and not goal.rough and not through_optimum):
        return verdict
    best = plan.optimum()
    if isinstance(plan, BayesPlan):  # the error of this design's own tangent no longer counts
        doubt = 2 * plan.error
    lowest = plan.lowest() - doubt - best.doubt
    if lowest <= verdict.lowest:
        return verdict
    # Near an optimum the design's own tangent is off by about the root of its loss. If it is off
    # by far more, as at a singular or creased optimum, it would mislead.
    if own_gap > 30 * np.sqrt(max(level - lowest, 0)):
        return replace(verdict, lowest=lowest, dual=best.dual)
    return replace(verdict, lowest=lowest, borrowed=True)
