"""Prove a bound. Where the proof refutes it instead, the search goes on with what it has missed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.certificate.proof.design_loss import RIDGE
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.prover import LAST_SUMS, Prover
from optdesign.errors import InputError
from optdesign.intervals.branching import Effort
from optdesign.intervals.interval import Interval
from optdesign.region.grid import Grid
from optdesign.region.peaks import distinct
from optdesign.region.space import Space
from optdesign.search.solver import Solver
from optdesign.search.verify import bound_on_optimum

MOST_ATTEMPTS = 12

# The work of prove="auto", in the units of `Effort`: a fixed part, or so much for each step that
# the search has made. The design's loss may take a share of it.
_LEAST_WORK, _WORK_PER_TICK, _SHARE_OF_THE_LOSS = 380_000, 400, 0.75
# A step takes twice as long with this product of parameters and factors, and grows as its square.
_TWICE_AS_SLOW, _MOST_SLOWING = 40, 35
_CLIMBING = 0.25  # so much more, relatively, goes to refuting what is left unproved
_INCONSISTENCY = 1e-6  # by which a loss may lie below the bound on all losses
_TIGHT = 1e-7  # to which a proof is sharpened where that is cheap
_ROUNDING = 1e-13  # of an enclosure, for each unit of the model's condition number
_ROOM = 0.9  # the share of the room below the wanted gap that the searches of a proof may use
_WITNESS_CELL = 0.004  # in unit coordinates; one point of each such cell goes to the search
_MOST_WITNESSES = 500

_AS_COMPUTED = (
    "The proof takes the values of the model and of the criterion as they are computed. Their "
    "error is estimated, and the bound allows for it."
)
_NO_FORMULA = (
    "The model's values come from a numerical method or from code, which cannot be enclosed."
)
_OWN_CRITERION = "The proof takes the criterion's own values as they are computed."
_RIDGED = (
    "A singular design estimates its target only to the digits of its points, so the proof adds "
    f"{RIDGE:g} of a design that estimates every parameter."
)
_MORE_WORK = "The work allowed for a proof ran out; prove=True, with a time_limit, allows more."
_OUT_OF_TIME = "The proof was stopped before it had finished."
_OUT_OF_REACH = "The enclosures of this problem are too wide for the proof to get further."
_INCONSISTENT = (
    "The search's loss lies below its own bound on every design, so it has missed something. Only "
    "what is certain is claimed."
)


class Candidate(NamedTuple):
    """A design, as it will be returned, and the search's bound on it."""

    x: Array
    w: Array
    bound: Bound


def check_prove(prove: Any) -> None:
    """Refuse anything but the three values."""
    if not (isinstance(prove, bool | np.bool_) or (isinstance(prove, str) and prove == "auto")):
        raise InputError(f"prove must be 'auto', True or False; got {prove!r}.")


def optimum_of(solver: Solver) -> Candidate:
    """The best approximate design."""
    found = solver.optimum()
    return Candidate(solver.on_region.space.settled(found.x), found.w, bound_on_optimum(solver))


def proved(
    solver: Solver,
    search: Callable[[], Candidate],
    prove: bool | str,
    attempts: int = MOST_ATTEMPTS,
) -> Candidate:
    """Repeat a `search` until its bound stands, and return its last design with the proof."""
    for attempt in range(attempts):
        candidate, last = search(), attempt == attempts - 1
        if not prove:
            return candidate._replace(bound=_consistent(candidate.bound, solver))
        # Bounded work comes first in any case, since it ends with an attempt at refuting.
        bound, witnesses = _examine(solver, candidate, "auto", last)
        if prove != "auto" and (last or not witnesses) and bound.proof and not bound.proof.complete:
            longer, witnesses = _examine(solver, candidate._replace(bound=bound), True, last)
            assert longer.proof is not None
            bound = (
                longer if witnesses or longer.proof.efficiency >= bound.proof.efficiency else bound
            )
        if not witnesses or last or solver.context.expired():
            break
        solver.learn(witnesses)
    return candidate._replace(bound=_consistent(bound, solver))


def true_log_loss(solver: Solver, x: Array, w: Array) -> float:
    """A design's log loss; where that is a maximum, enclosures look for a higher one."""
    for _ in range(MOST_ATTEMPTS):
        log_loss = solver.assess(x, w).log_loss
        is_maximum = solver.criterion.searched or solver.listed() is None
        if log_loss == np.inf or not is_maximum or solver.on_region.kernel.formulas() is None:
            break
        gap = solver.context.gap
        prover = _prover(solver, gap, gap, "auto", persist=False)
        bound = Bound(log_loss, -np.inf, None, *solver.extreme_cases())
        with np.errstate(all="ignore"):
            reached = float(solver.enclose_loss(prover, x, w, bound).low)
        if not reached > log_loss + _ROOM * gap / 4:
            break
        log_loss = reached
        solver.learn(_witnesses(prover))
    return log_loss


def _prover(
    solver: Solver, enough: float, tight: float, prove: bool | str, persist: bool
) -> Prover:
    size = len(solver.on_region.model.parameters) * len(solver.on_region.space.axes)
    per_tick = _WORK_PER_TICK * min(1 + (size / _TWICE_AS_SLOW) ** 2, _MOST_SLOWING)
    work = max(_LEAST_WORK, per_tick * solver.context.ticks)
    effort = Effort(
        work if prove == "auto" and not solver.enumerated else np.inf, solver.context.expired
    )
    goal = Goal(enough, tight, effort, persist)
    return Prover(solver.on_region, solver.criterion, goal, _CLIMBING * work)


@np.errstate(all="ignore")
def _examine(
    solver: Solver, candidate: Candidate, prove: bool | str, last: bool
) -> tuple[Bound, dict[Space, Array]]:
    """The bound with its proof, and the points that refute the search, if any do."""
    x, w, bound = candidate
    context, criterion = solver.context, solver.criterion
    estimate = bound.efficiency(criterion.error)
    if bound.dual is None or solver.on_region.kernel.formulas() is None:
        why = (_NO_FORMULA,) if bound.dual is not None else ()
        return replace(
            bound, proof=_or_enumeration(solver, estimate, Proof(0.0, False, (), why))
        ), {}
    room = context.gap + np.log(estimate)
    room = room if room > 0 else context.gap
    searches = (
        1 + (criterion.searched or solver.listed() is None or solver.regret) + (not solver.convex)
    )
    enough = _ROOM * room / searches
    tight = min(max(_TIGHT, _ROUNDING * solver.on_region.condition), enough)
    prover = _prover(solver, enough, tight, prove, persist=last)
    effort = prover.goal.effort
    ticks, whole = context.ticks, effort.left

    effort.left = _SHARE_OF_THE_LOSS * whole
    loss = solver.enclose_loss(prover, x, w, bound)
    effort.left = whole - effort.spent
    lowest = solver.enclose_lowest(prover, bound)
    missed = max(float(loss.low) - bound.log_loss, bound.lowest - float(lowest.high))
    refuted = missed > enough / 2
    if refuted:
        bound = _corrected(bound, loss, lowest)
        estimate = bound.efficiency(criterion.error)
    gap = float(np.maximum(loss.high, bound.log_loss) - lowest.low)
    gap += LAST_SUMS * (1 + abs(bound.log_loss))
    gap += prover.ridged * 2 * RIDGE / solver.on_region.new_share  # the weight that a ridge adds
    estimated = solver.integrals()
    if np.isfinite(gap) and (error := prover.rule_error(solver.listed())) < room:
        gap += error
    elif criterion.integrates:
        estimated = (*estimated, "the mean over the prediction region")
    context.ticks = ticks
    efficiency = min(float(np.exp(-max(gap, 0))), estimate) if np.isfinite(gap) else 0.0
    complete = efficiency > 0 and efficiency >= estimate * np.exp(-room)
    remarks: tuple[str, ...] = (_OWN_CRITERION,) * (not prover.knows_criterion) + (
        _RIDGED,
    ) * prover.ridged
    if not complete:
        remarks = (
            _OUT_OF_TIME if context.expired() else _MORE_WORK if effort.refused else _OUT_OF_REACH,
        )
    proof = Proof(efficiency, complete, estimated, remarks)
    proof = proof if refuted else _or_enumeration(solver, estimate, proof)
    return replace(bound, proof=proof), _witnesses(prover) if refuted else {}


def _or_enumeration(solver: Solver, estimate: float, proof: Proof) -> Proof:
    """Where every point was examined, the search is itself a proof, up to its rounding."""
    if (
        proof.complete
        or not solver.enumerated
        or solver.criterion.integrates
        or solver.context.stopped
    ):
        return proof
    return Proof(estimate, True, (), (_AS_COMPUTED,))


def _corrected(bound: Bound, loss: Interval, lowest: Interval) -> Bound:
    """Let the search's figures hold what the proof has found."""
    log_loss, least = max(bound.log_loss, float(loss.low)), min(bound.lowest, float(lowest.high))
    dual = bound.dual
    if dual is not None and bound.source is None and not bound.borrowed:
        dual = replace(dual, height=max(dual.height, float(np.exp(dual.floor - lowest.high))))
    return replace(bound, log_loss=log_loss, lowest=least, dual=dual)


def _consistent(bound: Bound, solver: Solver) -> Bound:
    """No design beats the bound on all designs. Under G that is Kiefer and Wolfowitz's limit p."""
    if not bound.log_loss < bound.lowest - _INCONSISTENCY:
        return bound
    proof = bound.proof or Proof(0.0, False)
    efficiency = 0.0 if proof.estimated or proof.efficiency == 1 else proof.efficiency
    with np.errstate(divide="ignore"):
        lowest = bound.log_loss + float(np.log(efficiency))
    return replace(bound, lowest=lowest, proof=Proof(efficiency, False, (), (_INCONSISTENT,)))


def _witnesses(prover: Prover) -> dict[Space, Array]:
    """The highest points of each space, spread out."""
    witnesses = {}
    for space, (points, values) in prover.found.items():
        points = points[np.argsort(-values, kind="stable")]
        if len(points):
            witnesses[space] = points[distinct(Grid(space), points, _WITNESS_CELL)][
                :_MOST_WITNESSES
            ]
    return witnesses
