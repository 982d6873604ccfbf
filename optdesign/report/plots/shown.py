"""What a plot is given."""

from __future__ import annotations

from typing import NamedTuple

from optdesign.certificate.certificate import Curve
from optdesign.design import Design
from optdesign.report.facts import Facts
from optdesign.solve.compiled import CompiledProblem


class Shown(NamedTuple):
    """A design, with the problem whose model the plot evaluates and the facts for its captions."""

    compiled: CompiledProblem
    design: Design
    curve: Curve | None
    facts: Facts
