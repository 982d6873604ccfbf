"""All that a result holds: the design, its certificate, and the notes on what that rests on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.digits import rounded_down
from optdesign.certificate.bound import Bound, Proof
from optdesign.certificate.certificate import Certificate, Curve
from optdesign.design import Design
from optdesign.notes import Note, OnProof, OnSize, Phrase, Remark, as_note
from optdesign.search.context import CERTIFIED
from optdesign.search.exact.aliasing import fully_aliased
from optdesign.search.solver import Solver
from optdesign.solve.certifying import certificate_of, checked, curve_of
from optdesign.solve.compiled import CompiledProblem

_MOST_PARTNERS = 3  # of an aliased term, that are named


class Found(NamedTuple):
    """What a search or a verification ends with."""

    solver: Solver
    design: Design
    bound: Bound
    notes: Sequence[Note] = ()
    shortfall: Note | None = None
    """Why a search has not converged, if it has not."""


class Outcome(NamedTuple):
    """All that a `Result` holds beside its problem, in the same order."""

    design: Design
    loss: float
    converged: bool
    certificate: Certificate
    history: pd.DataFrame
    curve: Curve | None
    notes: tuple[Note, ...]
    options: Mapping[str, Any] | None


def outcome_of(
    compiled: CompiledProblem, found: Found, options: Mapping[str, Any] | None = None
) -> Outcome:
    """Put the evidence on a design in the user's terms; `options` are those of any search."""
    solver, design, claimed, notes, shortfall = found
    bound = checked(compiled, solver, claimed)
    certificate = certificate_of(solver.on_region, design, (solver, bound))
    if options is None:
        converged = bound.efficiency(solver.criterion.error) >= CERTIFIED
    else:
        converged = shortfall is None and bound is claimed
    notes = [*_on_the_bound(compiled, solver, design, bound, certificate), *notes]
    if design.counts is not None and solver.on_region.terms is not None:
        notes += _on_aliasing(solver, compiled.encode(design, inside=False)[0])
    if shortfall is not None:
        notes.append(Remark.NOT_CONVERGED(reason=shortfall))
    return Outcome(
        compiled.attached(design),
        solver.loss(bound.log_loss),
        converged,
        certificate,
        history_of([] if options is None else solver.context.history, solver.loss),
        curve_of(solver, bound),
        tuple(notes),
        options,
    )


def history_of(
    rounds: Sequence[tuple[str, float, int]], loss: Callable[[float], float]
) -> pd.DataFrame:
    """Tabulate the stage, the log loss and the support size of each round."""
    columns = {
        "iteration": np.arange(1, len(rounds) + 1),
        "stage": np.array([stage for stage, _, _ in rounds], dtype=object),
        "loss": np.array([loss(log_loss) for _, log_loss, _ in rounds]),
        "support": np.array([size for _, _, size in rounds], dtype=int),
    }
    return pd.DataFrame(columns, copy=False)


def _on_aliasing(solver: Solver, x: Array) -> list[Note]:
    partners: dict[str, list[str]] = {}
    for term, other in fully_aliased(solver.on_region, x):
        partners.setdefault(term, []).append(other)
    chains = [
        " = ".join([term, *others[:_MOST_PARTNERS], *["…"][: len(others) > _MOST_PARTNERS]])
        for term, others in partners.items()
    ]
    return [Remark.ALIASED(pairs="; ".join(chains))] if chains else []


def _on_the_bound(
    compiled: CompiledProblem,
    solver: Solver,
    design: Design,
    bound: Bound,
    certificate: Certificate,
) -> Iterator[Note]:
    if bound.against is not None:
        yield bound.against
        yield from bound.proof.remarks if bound.proof else ()
        if bound.log_loss == np.inf:
            yield Remark.INESTIMABLE()
        return
    if bound.dual is None:
        where = "" if bound.worst is None else solver.on_region.at(bound.worst)
        yield Remark.PERHAPS_ROUNDED(where=where)
        return
    yield from _on_the_proof(solver, bound.proof or Proof(0.0, False), certificate)
    if solver.rugged and not certificate.proved:
        yield Remark.RUGGED()
    yield from solver.notes(certificate.integration_error)
    yield from map(as_note, solver.on_region.kernel.notes())
    constraints = compiled.units.space.constraints
    if constraints and (text := constraints.barely_met(compiled.encode(design, inside=False)[0])):
        yield Remark.STRICT_INEQUALITY(constraint=text)
    if not solver.convex:
        yield Remark.NOT_CONVEX()
    if design.counts is not None:
        if certificate.efficiency_bound < CERTIFIED:
            yield Remark.WHOLE_RUNS()
        yield from _on_its_size(solver, bound, certificate, int(design.counts.sum()))
    elif bound.borrowed and solver.convex:
        yield Remark.BY_THE_OPTIMUM()


def _on_its_size(solver: Solver, bound: Bound, certificate: Certificate, n: int) -> Iterator[Note]:
    exact, figure = bound.exact, certificate.exact_bound or 0.0
    if exact is not None and figure == 1:
        yield OnSize.BEST(n=n, method=exact.method)
        return
    if exact is not None and figure > certificate.efficiency_bound:
        yield OnSize.AT_LEAST(n=n, bound=figure, method=exact.method)
    if exact is not None and exact.unfinished:
        yield OnSize.UNFINISHED(n=n, gap=1 - figure)
    slack = solver.optimum().log_loss - solver.lowest() if solver.rough else 0.0
    if bound.lowest == -np.inf and slack == np.inf:
        yield OnSize.NO_TIME()
    elif slack > -np.log(CERTIFIED):
        yield OnSize.ROUGH_OPTIMUM(slack=float(-np.expm1(-slack)))


def _on_the_proof(solver: Solver, proof: Proof, certificate: Certificate) -> Iterator[Note]:
    finite = solver.on_region.space.enumerable
    if certificate.proved:
        method = Phrase.EVERY_POINT() if finite else Phrase.ENCLOSURE()
        scenarios = (Phrase.ALL_VALUES(),) if solver.listed() is None else ()
        yield OnProof.PROVED(method=method, scenarios=scenarios)
    else:
        method = Phrase.EVERY_POINT() if finite else Phrase.SEARCH()
        yield OnProof.ESTIMATED(method=method, scenarios=solver.basis)
    yield OnProof.SCOPE()
    if proof.estimated:
        yield OnProof.INTEGRALS(integrals=proof.estimated)
    if float(rounded_down(proof.efficiency)) and (proof.estimated or not proof.complete):
        yield (OnProof.IF_EXACT if proof.estimated else OnProof.REACHED)(level=proof.efficiency)
    yield from proof.remarks
