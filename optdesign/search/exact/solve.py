"""An exact design from end to end: the size is checked, and the design found and judged."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from optdesign.design import as_size, whole_runs
from optdesign.errors import InputError
from optdesign.search.bayes import BayesPlan
from optdesign.search.exact.restricted import restricted_lowest
from optdesign.search.exact.rules import Rules, Runs, TooFewRuns, TooManyRuns
from optdesign.search.exact.search import BRIEF, ExactSearch
from optdesign.search.plan import Plan
from optdesign.search.run import Run
from optdesign.search.verdict import Verdict, verdict_on
from optdesign.search.whole_design import fewest_points, is_automatic

if TYPE_CHECKING:
    from optdesign.solving import Options
    from optdesign.task import Task


@dataclass(frozen=True)
class Exact:
    """An exact design, its verdict, and sentences on how it was found."""

    plan: Plan
    runs: Runs
    verdict: Verdict
    notes: list[str]


def solve_exact(task: Task, run: Run, options: Options) -> Exact:
    """Find the best design of `options.n` runs."""
    size = as_size(options.n)
    plan = task.plan(run, max(int(size), 1))
    restrictions = plan.setting, options.max_replicates, options.spacing
    Rules.read(*restrictions, plan.setting.start)  # a mistake in them shows before any search
    rules, least = Rules.read(*restrictions, plan.optimum().x), fewest_points(plan)
    n = whole_runs(size, least if size.is_integer() else _smallest(plan, rules, least))
    runs = None
    if n >= least:
        search = ExactSearch(plan, rules, n)
        if is_automatic(options.method):
            runs = search.by_default()
        else:
            runs = search.by_swarm(options.method, options.support, options.polish)
    if runs is None:
        tails = isinstance(plan, BayesPlan) and not plan.prior.exact
        raise TooFewRuns(
            f"n={n} is too few: no such design can estimate all that the criterion asks for. "
            f"The smallest n that works is {_smallest(plan, rules, max(least, n + 1))}."
            + " The far tails of the prior count too; truncate them if they are not meant."
            * tails
        )
    verdict, notes = verdict_on(plan, runs.x, runs.w, through_optimum=True), []
    if search.enumerated:
        notes.append("Every design of this size was examined, and this is the best.")
    if rules.any:
        verdict, note = _heeding(plan, rules, runs, verdict)
        notes.append(note)
    return Exact(plan, runs, verdict, notes)


def _heeding(plan: Plan, rules: Rules, runs: Runs, verdict: Verdict) -> tuple[Verdict, str]:
    """Raise the bound by what the restrictions rule out, where that can be known."""
    if plan.convex and verdict.level < np.inf:
        doubt = plan.judge(runs.x, runs.w, thorough=False).doubt + plan.optimum().doubt
        lowest = restricted_lowest(plan.goal.objective, rules, runs) - doubt
        if lowest > verdict.lowest:
            note = "The bound is against designs that keep the same restrictions."
            return replace(verdict, lowest=lowest), note
    note = "The bound is against unrestricted designs, so it includes what the restrictions cost."
    if not rules.asked:
        space = plan.setting.space
        gaps = " or ".join(f"{rules.gaps[axis]:g} in {space.names[axis]}" for axis in space.axes)
        note += f" Points count as distinct from {gaps} apart; set spacing= for a wider gap."
    return verdict, note


def _smallest(plan: Plan, rules: Rules, start: int) -> int:
    """The first size from `start` on at which a brief search finds a design that estimates."""
    for n in range(start, start + 3 * plan.goal.objective.scene.frame.size + 2):
        try:
            if ExactSearch(plan, rules, n).by_default(BRIEF) is not None:
                return n
        except TooManyRuns:
            break
    if rules.any:
        raise InputError(
            "No number of runs can estimate the target under these restrictions. "
            "Allow a smaller spacing, or widen the region."
        )
    return len(plan.optimum().w)
