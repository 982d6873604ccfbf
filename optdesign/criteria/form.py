"""A criterion in the one form that proofs know."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.taylor import Enclosure
from optdesign.quadrature.region import Rule
from optdesign.region.grid import Grid


@dataclass(frozen=True)
class Form:
    """The log loss as a function of the eigenvalues λ of KᵀM⁻K.

    It is log (mean of λ^power)^(1/power), which under the power 0 is the mean of log λ. With
    `summed` the power is 1, and the eigenvalues are added.
    """

    power: float = 1.0
    summed: bool = False
    targets: Callable[[Sequence[Enclosure]], list[Enclosure]] | None = None
    """From the parameters to the entries of K, row by row. By default K is the identity."""
    prediction: Grid | None = None
    """Where K is the gradient of the mean: its mean square under `rule`, or else its worst."""
    rule: Rule | None = None


class Part(NamedTuple):
    """The columns of a tangent's root that belong to one criterion."""

    columns: int
    points: Array | None = None
    shares: Array | None = None
    """Under G, the prediction points (scenarios, n, k) and the measure (scenarios, n) on them."""

    def at(self, scenarios: Index | Mask | slice) -> Part:
        """The same for some of the scenarios."""
        if self.points is None or self.shares is None:
            return self
        return Part(self.columns, self.points[scenarios], self.shares[scenarios])
