"""How good a design is: its log loss, the lowest one possible, and the curve that shows it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.allowed import AllowedWeights
from optdesign.certificate.dual import Dual

TIED = 1e-9
"""An exact design counts as the best if no other can beat its log loss by more."""

_ROUNDING = 1e-12  # of the sums behind an exact bound
_NEARLY_BEST = 1 - 1e-6  # the most that is claimed of a design whose loss rests on a search


class Proof(NamedTuple):
    """The outcome of an attempt to prove a bound."""

    efficiency: float
    """What was proved, given everything in `estimated`."""
    complete: bool
    """Whether that is as near to the search's bound as was asked."""
    estimated: tuple[str, ...] = ()
    """The integrals that only have an estimated error. With any, nothing counts as proved."""
    remarks: tuple[str, ...] = ()
    """Sentences on what the proof takes as given, or on why it fell short."""


class ExactBound(NamedTuple):
    """What is known of all the designs of the same size that keep the same rules."""

    lowest: float
    """None of them has a lower log loss."""
    certain: bool
    """Whether only rounding stands between that and a proof: no search, and no integral."""
    reason: str
    """How it is known, as the end of a sentence."""
    unfinished: bool = False
    """Whether more work would raise it."""


@dataclass(frozen=True)
class Bound:
    """The evidence on one design."""

    log_loss: float
    lowest: float
    """No design has a lower log loss, even allowing for every estimated error."""
    dual: Dual | None
    """The sensitivity function to show; None if the design cannot estimate the target."""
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
    proof: Proof | None = None
    exact: ExactBound | None = None

    def efficiency(self, error: float) -> float:
        """The efficiency bound, where an integral in the criterion has the relative `error`.

        That error changes the losses of two near designs alike, so it counts less near the optimum.
        """
        if self.log_loss == np.inf:
            return 0.0
        gap = max(self.log_loss - self.lowest, 0.0)
        return float(np.exp(-gap - 2 * error * min(1, 2 * np.sqrt(gap) + error)))

    def exact_efficiency(self, error: float) -> float:
        """The same against the designs of `exact`; 0 if nothing is known of them."""
        if self.exact is None or self.log_loss == np.inf:
            return 0.0
        if not self.exact.certain:
            return min(replace(self, lowest=self.exact.lowest).efficiency(error), _NEARLY_BEST)
        gap = self.log_loss - self.exact.lowest
        return 1.0 if gap <= TIED else float(np.exp(-gap - _ROUNDING))
