"""Prove a bound. Where the proof refutes it instead, the search goes on with what it has missed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.bound import Bound, Proof
from optdesign.errors import ConvergenceWarning, InputError, warn
from optdesign.notes import OnProof, Remark
from optdesign.search.attempt import Witnesses, try_to_prove, try_to_raise
from optdesign.search.failures import surviving_failure
from optdesign.search.solver import Solver
from optdesign.search.verify import bound_on_optimum

_MOST_ATTEMPTS = 12  # times that a search is sent back to work; each adds the points it missed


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
        bound, witnesses = _with_proof(solver, Candidate(x, w, bound), prove, last)
        if not witnesses or last or solver.context.expired():
            break
        solver.learn(witnesses)
    return Candidate(x, w, bound.retracted() if bound.is_refuted_by(bound.log_loss) else bound)


def _with_proof(
    solver: Solver, candidate: Candidate, prove: bool | str, last: bool
) -> tuple[Bound, Witnesses]:
    """A design's bound with its proof, and the witnesses of any miss of the search."""
    x, w, bound = candidate
    with surviving_failure():
        # Bounded work comes first in any case, since it ends with an attempt at refuting.
        bound, proof, witnesses = try_to_prove(solver, x, w, bound, bounded=True, persist=last)
        if prove != "auto" and not proof.complete and (last or not witnesses):
            bound, longer, witnesses = try_to_prove(
                solver, x, w, bound, bounded=False, persist=last
            )
            proof = longer._replace(efficiency=max(longer.efficiency, proof.efficiency))
        return replace(bound, proof=proof), witnesses
    return replace(bound, proof=Proof(0.0, False, (), (OnProof.FAILED(),))), {}


def true_log_loss(solver: Solver, x: Array, w: Array) -> float:
    """A design's log loss; where that is a maximum, enclosures look for a higher one.

    It warns if the maximum is one of very many peaks, and no enclosure shows it to be the highest.
    """
    for _ in range(_MOST_ATTEMPTS):
        log_loss, witnesses, settled = solver.assess(x, w).log_loss, Witnesses(), False
        with surviving_failure():
            log_loss, witnesses, settled = try_to_raise(solver, x, w, log_loss)
        if not witnesses:
            break
        solver.learn(witnesses)
    if solver.rugged and not settled and log_loss < np.inf:
        warn(str(Remark.RUGGED()), ConvergenceWarning)
    return log_loss
