"""How good a design is: its log loss, the lowest one possible, and the curve that shows it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.dual import Dual
from optdesign.notes import Note, OnProof

TIED = 1e-9
"""An exact design counts as the best if no other can beat its log loss by more."""

_CONTRADICTION = 1e-6  # of a log loss; far above the rounding in a bound
_ROUNDING = 1e-12  # of the sums behind an exact bound
_NEARLY_BEST = 1 - 1e-6  # the most that is claimed of a design whose loss rests on a search


class Proof(NamedTuple):
    """The outcome of an attempt to prove a bound."""

    efficiency: float
    """What was proved, given everything in `estimated`."""
    complete: bool
    """Whether that is as near to the search's bound as was asked."""
    estimated: tuple[Note, ...] = ()
    """The integrals that only have an estimated error. With any, nothing counts as proved."""
    remarks: tuple[Note, ...] = ()
    """What the proof takes as given, or why it fell short."""


class ExactBound(NamedTuple):
    """What is known of all the designs of the same size that keep the same rules."""

    lowest: float
    """None of them has a lower log loss."""
    certain: bool
    """Whether only rounding stands between that and a proof: no search, and no integral."""
    method: Note | None = None
    """How it is known, if anything is."""
    unfinished: bool = False
    """Whether more work would raise it."""


@dataclass(frozen=True)
class Bound:
    """The evidence on one design."""

    log_loss: float
    lowest: float
    """No design has a lower log loss, even allowing for every estimated error."""
    dual: Dual | None
    """The sensitivity function to show; None if the loss is infinite, or there is none."""
    worst: Array | None = None
    """The θ at which the design fares worst, if there is a set of them."""
    best_case: Array | None = None
    """The θ at which it fares best, under the Hurwicz criterion."""
    borrowed: bool = False
    """Whether `lowest` comes from the optimum's dual rather than from the one shown."""
    source: Dual | None = None
    """The dual that gives `lowest`, unless that is the one shown."""
    allowed: AllowedWeights | None = None
    """The weights for which `lowest` holds, unless it holds for all."""
    against: Note | None = None
    """Under a structure or without a search: the designs for which `lowest` holds, if any."""
    proof: Proof | None = None
    exact: ExactBound | None = None

    def efficiency(self, error: float) -> float:
        """The efficiency bound, where an integral in the criterion has the relative `error`.

        That error changes the losses of two near designs alike, so it counts less near the optimum.
        """
        if not self.log_loss < np.inf:
            return 0.0
        gap = max(self.log_loss - self.lowest, 0.0)
        return float(np.exp(-gap - 2 * error * min(1, 2 * np.sqrt(gap) + error)))

    def is_refuted_by(self, log_loss: float, exact: bool = False) -> bool:
        """Whether a design that the bound covers, or with `exact` one of this size, beats it."""
        lowest = max(self.lowest, self.exact.lowest) if exact and self.exact else self.lowest
        return bool(log_loss < lowest - _CONTRADICTION)

    def retracted(self) -> Bound:
        """What is left of a refuted bound: only the level that an unfinished proof has reached."""
        proof = self.proof
        certain = 0.0 if proof is None or proof.estimated or proof.complete else proof.efficiency
        lowest = self.log_loss + math.log(certain) if certain else -math.inf
        proof = Proof(certain, False, (), (OnProof.REFUTED(),))
        return replace(self, lowest=lowest, proof=proof, exact=None)

    def exact_efficiency(self, error: float) -> float:
        """The same against the designs of `exact`; 0 if nothing is known of them."""
        if self.exact is None or self.log_loss == np.inf:
            return 0.0
        if not self.exact.certain:
            return min(replace(self, lowest=self.exact.lowest).efficiency(error), _NEARLY_BEST)
        gap = self.log_loss - self.exact.lowest
        return 1.0 if gap <= TIED else float(np.exp(-gap - _ROUNDING))
