"""One attempt at proving a bound: how much work it gets, and what it comes to."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.certificate.proof.design_loss import RIDGE
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.prover import LAST_SUMS, Prover
from optdesign.intervals.branching import Effort
from optdesign.intervals.interval import Interval
from optdesign.notes import OnProof, Phrase
from optdesign.region.grid import Grid
from optdesign.region.peaks import distinct
from optdesign.region.space import Space
from optdesign.search.solver import Solver

Witnesses: TypeAlias = dict[Space, Array]
"""For each space, points that the search had missed, the most telling first."""

# Bounded work, in the units of `Effort`, is a fixed amount, or so much for each step that the
# search has made. A step takes twice as long at a certain product of parameters and factors, and
# grows as the square of that product.
_LEAST_WORK, _WORK_PER_TICK = 380_000, 400
_TWICE_AS_SLOW, _MOST_SLOWING = 40, 35
_FOR_A_ROUGH_OPTIMUM = 2  # times the least work; it only bounds exact designs, and loosely
_SHARE_OF_THE_LOSS = 0.75  # the rest is kept for the peak of the sensitivity function
_FOR_AN_ENUMERATION = 10  # times as much, since its enclosures are sure to come to an end
_CLIMBING = 0.25  # this share is added to the work, to look for points above an unproved maximum

_TIGHT = 1e-7  # to which a proof is sharpened where that is cheap
_ROUNDING = 1e-13  # of an enclosure, for each unit of the model's condition number
_ROOM = 0.9  # the share of the room below the wanted gap that branch and bound may use
_NOTICED = 1e-9  # if the search has missed more than this rounding, its figures are corrected
_REFUTING = 0.03  # a share of the wanted gap; for a smaller miss the search is not resumed
_WITNESS_CELL = 0.004  # in unit coordinates; one point of each such cell goes to the search
_MOST_WITNESSES = 500


@np.errstate(all="ignore")
def try_to_prove(
    solver: Solver, x: Array, w: Array, bound: Bound, *, bounded: bool, persist: bool
) -> tuple[Bound, Proof, Witnesses]:
    """The bound with whatever the search had missed, its proof, and any witnesses of a clear miss.

    Unless it is to `persist`, the attempt ends soon after such a miss.
    """
    context, error = solver.context, solver.criterion.error
    estimate = bound.efficiency(error)
    why = None if solver.encloses else OnProof.NO_FORMULA()
    why = why or (OnProof.RESTRICTED() if solver.restrictions is not None else None)
    if bound.dual is None or why:
        nothing = Proof(0.0, False, (), () if bound.dual is None or why is None else (why,))
        return bound, _or_enumeration(solver, estimate, nothing), {}
    # A certified design must stay so. Any other may lose as much as the wanted gap.
    room = context.gap + np.log(estimate)
    room = room if room > 0 else context.gap
    maxima = 1 + (_has_a_maximum(solver) or solver.regret) + (not solver.convex)
    prover = _prover(solver, _ROOM * room / maxima, bounded, persist)
    loss, lowest = _enclose(solver, prover, x, w, bound)
    missed = max(float(loss.low) - bound.log_loss, 0) + max(bound.lowest - float(lowest.high), 0)
    refuted = missed > max((1 - _ROOM) * room, _REFUTING * context.gap)
    if missed > _NOTICED:
        bound = _corrected(bound, loss, lowest)
    gap = float(np.maximum(loss.high, bound.log_loss) - lowest.low)
    gap += LAST_SUMS * (1 + abs(bound.log_loss))
    proof = _proof(solver, prover, gap, room, bound.efficiency(error))
    if refuted:
        return bound, proof, _witnesses(prover)
    return bound, _or_enumeration(solver, bound.efficiency(error), proof), {}


@np.errstate(all="ignore")
def try_to_raise(
    solver: Solver, x: Array, w: Array, log_loss: float
) -> tuple[float, Witnesses, bool]:
    """Look with bounded work for a worse case than the one behind a design's `log_loss`.

    Also tell whether the enclosures rule out any that is worse by more than the wanted gap.
    """
    encloses = solver.encloses and _is_per_run(solver, w)
    if not (log_loss < np.inf and _has_a_maximum(solver) and encloses):
        return log_loss, {}, False
    gap = solver.context.gap
    prover = _prover(solver, gap, bounded=True, persist=False)
    bound = Bound(log_loss, -np.inf, None, *solver.extreme_cases())
    enclosure = solver.enclose_loss(prover, x, w, bound)
    reached = float(enclosure.low)
    settled = bool(enclosure.high <= np.fmax(reached, log_loss) + gap)
    if not reached > log_loss + _NOTICED:
        return log_loss, {}, settled
    return reached, _witnesses(prover) if reached > log_loss + _REFUTING * gap else {}, settled


def _is_per_run(solver: Solver, w: Array) -> bool:
    """Whether the loss is per run, and the runs independent, as the enclosures take them to be."""
    return isinstance(w, np.ndarray) and solver.on_region.budgets is None


def _has_a_maximum(solver: Solver) -> bool:
    """Whether the loss holds one that has been searched for."""
    return solver.criterion.searched or solver.listed() is None


def _prover(solver: Solver, enough: float, bounded: bool, persist: bool) -> Prover:
    on_region = solver.on_region
    size = solver.working_set.objective.size * len(on_region.space.axes)
    per_tick = _WORK_PER_TICK * min(1 + (size / _TWICE_AS_SLOW) ** 2, _MOST_SLOWING)
    work = max(_LEAST_WORK, per_tick * solver.context.ticks)
    work = min(work, _FOR_A_ROUGH_OPTIMUM * _LEAST_WORK) if solver.rough else work
    allowed = work * (_FOR_AN_ENUMERATION if solver.enumerated else 1) if bounded else np.inf
    effort = Effort(allowed, solver.context.expired, n_jobs=solver.context.n_jobs)
    tight = min(max(_TIGHT, _ROUNDING * on_region.condition), enough)
    return solver.prover(Goal(enough, tight, effort, persist), _CLIMBING * work)


def _enclose(
    solver: Solver, prover: Prover, x: Array, w: Array, bound: Bound
) -> tuple[Interval, Interval]:
    """The design's log loss, and the bound on that of every design."""
    effort, ticks = prover.goal.effort, solver.context.ticks
    kept = (1 - _SHARE_OF_THE_LOSS) * effort.left
    effort.left *= _SHARE_OF_THE_LOSS
    loss = solver.enclose_loss(prover, x, w, bound)
    effort.left += kept
    lowest = solver.enclose_lowest(prover, bound)
    solver.context.ticks = ticks  # the local problems of a proof earn the next one no work
    return loss, lowest


def _proof(solver: Solver, prover: Prover, gap: float, room: float, estimate: float) -> Proof:
    """Add the last allowances to the `gap` between the two, and say what it comes to."""
    estimated, remarks = solver.integrals(), []
    if prover.ridged:
        gap += 2 * RIDGE / solver.on_region.new_share  # the weight that it adds
        remarks.append(OnProof.RIDGED(ridge=RIDGE))
    if not prover.knows_criterion:
        remarks.append(OnProof.OWN_CRITERION())
    if np.isfinite(gap) and (error := prover.rule_error(solver.listed())) < room:
        gap += error
    elif solver.criterion.integrates:
        estimated = (*estimated, Phrase.OVER_THE_REGION())
    efficiency = min(float(np.exp(-max(gap, 0))), estimate) if np.isfinite(gap) else 0.0
    wanted = float(np.exp(-solver.context.gap))
    if efficiency > 0 and efficiency >= (wanted if estimate >= wanted else estimate * wanted):
        return Proof(efficiency, True, estimated, tuple(remarks))
    why = OnProof.MORE_WORK() if prover.goal.effort.refused else OnProof.TOO_WIDE()
    why = OnProof.STOPPED() if solver.context.expired() else why
    return Proof(efficiency, False, estimated, (why,))


def _or_enumeration(solver: Solver, estimate: float, proof: Proof) -> Proof:
    """Where every point was examined, the search is itself a proof, up to its rounding."""
    examined = solver.enumerated and not (solver.criterion.integrates or solver.context.stopped)
    if examined and not proof.complete:
        return Proof(estimate, True, (), (OnProof.AS_COMPUTED(),))
    return proof


def _corrected(bound: Bound, loss: Interval, lowest: Interval) -> Bound:
    """Let the search's figures hold what the proof has found."""
    log_loss, least = max(bound.log_loss, float(loss.low)), min(bound.lowest, float(lowest.high))
    dual = bound.dual
    if dual is not None and bound.source is None and not bound.borrowed:
        dual = replace(dual, height=max(dual.height, float(np.exp(dual.floor - lowest.high))))
    return replace(bound, log_loss=log_loss, lowest=least, dual=dual)


def _witnesses(prover: Prover) -> Witnesses:
    """The highest points of each space, spread out."""
    witnesses = {}
    for space, (points, values) in prover.found.items():
        if len(points):
            points = points[np.argsort(-values, kind="stable")]
            rows = distinct(Grid(space), points, _WITNESS_CELL)
            witnesses[space] = points[rows[:_MOST_WITNESSES]]
    return witnesses
