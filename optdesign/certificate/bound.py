"""How good a design is: its log loss, the lowest one possible, and the curve that shows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual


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

    def efficiency(self, error: float) -> float:
        """The efficiency bound, where an integral in the criterion has the relative `error`.

        That error changes the losses of two near designs alike, so it counts less near the optimum.
        """
        if self.log_loss == np.inf:
            return 0.0
        gap = max(self.log_loss - self.lowest, 0.0)
        return float(np.exp(-gap - 2 * error * min(1, 2 * np.sqrt(gap) + error)))
