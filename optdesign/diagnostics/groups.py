"""What sequences and choice sets can show: degrees of freedom, and answers that are foregone."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.diagnostics.freedom import UNKNOWN_VARIANCE, one_or_none
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.groups import observed_periods
from optdesign.structure.groups import Sequences
from optdesign.symbolic.kernels.choice import ChoiceKernel
from optdesign.symbolic.kernels.sequence import SequenceKernel
from optdesign.symbolic.model import has_scale

NEARLY_CERTAIN = 0.9
"""A choice this likely says little. The most informative pair has chances of 0.82 and 0.18."""


def freedom_of_sequences(
    compiled: CompiledProblem, design: Design, runs: float, gradients: Array
) -> Array:
    """Satterthwaite's degrees of freedom for estimates with the `gradients` (p, q).

    The variances are estimated by REML from the means of the periods, and are taken at their true
    values (Giesbrecht and Burns, Biometrics 41, 477-486, 1985). A parallel trial of n clusters so
    gets n − 2. Without random effects every observation counts.
    """
    single = compiled.models.single.afresh()
    kernel, scaled = single.kernel, has_scale(single.model)
    assert isinstance(kernel, SequenceKernel)
    x, w, _ = compiled.encode(design, inside=False)
    seen = np.tile(kernel.periods.seen, (len(x), 1))
    if compiled.existing is not None:
        assert isinstance(compiled.units.kind, Sequences)
        # A period that was missed in the middle counts here as one that was lost at the end.
        earlier = observed_periods(compiled.existing, compiled.units.kind)
        seen = np.vstack([seen, -np.sort(-earlier)])
    x, counts = compiled.with_existing(x, runs * w)
    with numerics():
        (rows,), parts = kernel.by_period(x, compiled.models.central[None])
    whole, each = (parts[0] + parts[1] + parts[2])[0], rows.shape[1] // seen.shape[1]
    rows = rows / (units := np.abs(rows).max((0, 1)).clip(1e-300))
    if not (random := [part[0] for part in parts[1:] if part.any()]):
        observations = counts @ seen.sum(1) * each * kernel.periods.size
        spare = observations - np.linalg.matrix_rank(np.concatenate(rows))
        return np.full(gradients.shape[1], spare if scaled else np.inf)
    free = np.array([*[parts[0] + 0 * whole] * scaled, *random])
    totals = [np.zeros(())] * 4
    for last, share in enumerate(-np.diff(seen, append=0).T, 1):  # who leave after each period
        if share.any():
            kept, weights = slice(last * each), share * counts
            found = _sums(rows[:, kept], whole[:, kept, kept], free[..., kept, kept], weights)
            totals = [a + b for a, b in zip(totals, found, strict=True)]
    information, first, second, traces = totals
    covariance = np.linalg.pinv(information, hermitian=True)
    slopes = covariance @ first
    about = traces - 2 * np.einsum("klpq,qp->kl", second, covariance)
    values, axes = np.linalg.eigh((about + np.einsum("kpq,lqp->kl", slopes, slopes)) / 2)
    gradients = gradients / units[:, None]
    sides = covariance @ gradients
    changes = axes.T @ np.einsum("pi,kpq,qi->ki", sides, first, sides)
    doubt = (changes**2 / values.clip(UNKNOWN_VARIANCE)[:, None]).sum(0)
    return one_or_none(2 * (gradients * sides).sum(0) ** 2 / doubt.clip(1e-300))


def _sums(rows: Array, covariance: Array, parts: Array, counts: Array) -> list[Array]:
    """Over the runs, with W = V⁻¹ and the `parts` A of V: FᵀWF, FᵀWAWF, FᵀWAWAWF and tr WAWA."""
    weighted, shares = np.linalg.solve(covariance, rows), np.linalg.solve(covariance, parts)
    once, counted = parts @ weighted, counts[:, None, None] * weighted
    return [
        np.einsum("nip,niq->pq", counted, rows),
        np.einsum("nip,kniq->kpq", counted, once),
        np.einsum("n,knip,lniq->klpq", counts, once, shares @ weighted, optimize=True),
        np.einsum("n,knij,lnji->kl", counts, shares, shares),
    ]


def foregone_choices(compiled: CompiledProblem, design: Design) -> dict[int, float]:
    """The rows of a design, from 1, whose likeliest alternative is nearly certain, and its chance.

    That is at the central values, under any of the models.
    """
    largest = np.zeros(len(design.weights))
    for each in compiled.each_model().values():
        if isinstance(kernel := each.models.single.afresh().kernel, ChoiceKernel):
            with numerics():
                chances = kernel.chances(each.encode(design, False)[0], each.models.central[None])
            largest = np.maximum(largest, chances.max((0, 1)))
    return {
        row: chance for row, chance in enumerate(largest.tolist(), 1) if chance > NEARLY_CERTAIN
    }
