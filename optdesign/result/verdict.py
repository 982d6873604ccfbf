"""How good a design is, in the words and figures that its reader means."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optdesign.certificate.certificate import rounded_down, stated, stated_exactly
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.solve.structured_bounds import INDEPENDENT

if TYPE_CHECKING:
    from optdesign.result import Result

_NEARLY_ALL = 0.999  # an efficiency bound that needs no excuse
_NEXT_TO_NONE = 0.01  # one too low to be put as a saving of runs


def has_bound(result: Result) -> bool:
    """Whether any bound is known for designs of its kind, and was sought."""
    structure = compiled_of(result.problem).structure
    return not result._evaluated and (structure is None or structure.below_independent)


def bound_of(result: Result) -> str:
    """The efficiency bound in words."""
    if has_bound(result):
        return stated(result.certificate)
    return "none was sought" if result._evaluated else "none is known"


def key_figures(result: Result) -> list[tuple[str, str, str]]:
    """Each with its name and its meaning, the one that matters most first."""
    certificate, found = result.certificate, []
    against = "at least this, against the best design for this aim" * has_bound(result)
    if (worst := certificate.worst_efficiency) is not None:
        meaning = f"against the best design for the least favourable {_cases(result)}"
        found.append(("Worst efficiency", rounded_down(worst, 4), meaning))
        against = "that worst case is at least this share of the best attainable" * bool(against)
    found.append(("Efficiency bound", bound_of(result), against))
    if exactly := stated_exactly(certificate):
        rivals = f"against any {result.n:g} runs under your rules"
        found.append(("Among its size", exactly, rivals))
    return [*found, ("Loss", f"{result.loss:.8g}", "the criterion; lower is better")]


def verdict(result: Result, kept: float = 1.0) -> str:
    """A few sentences, on the design with settings that have `kept` so much of its efficiency."""
    certificate, compiled = result.certificate, compiled_of(result.problem)
    if result.loss == np.inf:
        return "It cannot estimate the target, however often it is repeated."
    if not has_bound(result):
        return f"No bound on its efficiency {'was sought' if result._evaluated else 'is known'}."
    bound = kept * certificate.efficiency_bound
    basis = "proved" if certificate.proved else "estimated"
    if (worst := certificate.worst_efficiency) is not None:
        freed = also = ""
        if compiled.structure or compiled.allocation:
            rules = "structure" if compiled.structure else "allocation"
            freed, also = f" and had no {rules} to keep", f", and of the {rules}"
        return (
            f"Its efficiency is {percent(kept * worst, 1)} at worst, against the design that you "
            f"would choose if you knew the true {_cases(result)}{freed}. That is the price of not "
            f"knowing{also}: no design serves every case fully, and this one reaches at least "
            f"{percent(bound)} of the best worst case that there can be ({basis})."
        )
    if isinstance(result.problem.criterion, Across):
        aim = "on average over the models"
    else:
        aim = "over the uncertain values" * compiled.uncertainty.varies
    text = f"Its efficiency is at least {percent(bound)} ({basis})"
    if INDEPENDENT in result._notes and bound < _NEARLY_ALL:
        text += (
            ", against an ideal of independent runs that this structure rules out. Against designs "
            "with the same structure it may be far higher."
        )
    elif aim:
        text += f" of the best that one design can do {aim}. In any one case it may be lower."
    elif compiled.in_hand or compiled.allocation or compiled.structure or bound < _NEXT_TO_NONE:
        text += ", against the best design under the same rules."
    else:
        saving = 100 - float(rounded_down(100 * bound, 2))
        text += f", so no other design could save more than {saving:.4g}% of the runs."
    if certificate.exact_bound == 1:
        rounding = ", but for the rounding of its settings" * (kept < 1)
        best = f"Under your rules no other design of {result.n:,} runs is better{rounding}. "
        return best + text * bool(bound < _NEARLY_ALL or aim)
    return text


def percent(share: float, digits: int = 2) -> str:
    """Rounded down."""
    return f"{rounded_down(100 * share, digits)}%"


def _cases(result: Result) -> str:
    return "model" if isinstance(result.problem.criterion, Across) else "parameter values"
