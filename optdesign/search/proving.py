"""Prove a bound. Where the proof refutes it instead, the search goes on with what it has missed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.errors import InputError
from optdesign.search.attempt import try_to_prove, try_to_raise
from optdesign.search.solver import Solver
from optdesign.search.verify import bound_on_optimum

_MOST_ATTEMPTS = 12
_INCONSISTENCY = 1e-6  # by which a loss may lie below the bound on all losses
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
    attempts: int = _MOST_ATTEMPTS,
) -> Candidate:
    """Repeat a `search` until its bound stands, and return its last design with the proof."""
    for attempt in range(attempts):
        (x, w, bound), last = search(), attempt == attempts - 1
        if not prove:
            break
        # Bounded work comes first in any case, since it ends with an attempt at refuting.
        bound, proof, witnesses = try_to_prove(solver, x, w, bound, bounded=True, persist=last)
        if prove != "auto" and not proof.complete and (last or not witnesses):
            bound, longer, witnesses = try_to_prove(
                solver, x, w, bound, bounded=False, persist=last
            )
            proof = longer._replace(efficiency=max(longer.efficiency, proof.efficiency))
        bound = replace(bound, proof=proof)
        if not witnesses or last or solver.context.expired():
            break
        solver.learn(witnesses)
    return Candidate(x, w, _consistent(bound))


def true_log_loss(solver: Solver, x: Array, w: Array) -> float:
    """A design's log loss; where that is a maximum, enclosures look for a higher one."""
    for _ in range(_MOST_ATTEMPTS):
        log_loss, witnesses = try_to_raise(solver, x, w, solver.assess(x, w).log_loss)
        if not witnesses:
            break
        solver.learn(witnesses)
    return log_loss


def _consistent(bound: Bound) -> Bound:
    """No design beats the bound on all designs. Under G that is Kiefer and Wolfowitz's limit p."""
    if not bound.log_loss < bound.lowest - _INCONSISTENCY:
        return bound
    proof = bound.proof
    certain = 0.0 if proof is None or proof.estimated or proof.complete else proof.efficiency
    lowest = bound.log_loss + math.log(certain) if certain else -math.inf
    return replace(bound, lowest=lowest, proof=Proof(certain, False, (), (_INCONSISTENT,)))
