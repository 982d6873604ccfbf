"""The scenarios that the search loop sees, and the assessment of a design against all."""

from __future__ import annotations

from optdesign._util.arrays import Array
from optdesign.certificate.dual import Dual
from optdesign.objective.base import Objective
from optdesign.region.peaks import PeakFinder


class WorkingSet:
    """Scenarios that never change: a local design, or one quadrature rule of a prior."""

    enumerated = True
    """Whether every parameter value that counts is examined."""
    error_bound = 0.0
    """How much the last assessed log loss may be too low."""
    rugged = False
    """Whether a loss has shown so many peaks over the parameter values that one may be missed."""
    pool: Array | None = None
    """The points that steadied the last search's dual, with which the next one begins."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @property
    def degenerate(self) -> bool:
        """Whether a design's own tangent may fail to certify it although it is optimal."""
        return self.objective.degenerate

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        """The true log loss of a design. What the objective had missed, it sees from now on."""
        return self.objective.assess(x, w)

    def note_weighing(self, points: int) -> None:
        """Hear that the search has solved for the weights of so many points."""

    def own_dual(self, x: Array, w: Array, finder: PeakFinder) -> Dual:
        """The tangent at a design that was just assessed; its peak is not yet searched for."""
        return Dual.at_design(self.objective, x, w)
