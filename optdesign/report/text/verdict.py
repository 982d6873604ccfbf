"""How good a design is, in the words and figures that its reader means."""

from __future__ import annotations

import numpy as np

from optdesign._util.digits import rounded_down
from optdesign.certificate.certificate import stated, stated_exactly
from optdesign.notes import Against
from optdesign.report.facts import Facts

_NEARLY_ALL = 0.999  # an efficiency bound that needs no excuse
_NEXT_TO_NONE = 0.01  # one too low to be put as a saving of runs


def title(facts: Facts) -> str:
    """Such as "Locally D-optimal design"; a design is called optimal only once it is certified."""
    text = f"{facts.problem.own.kind} {facts.problem.own.criterion}-optimal".strip()
    optimality = text.replace("locally", "local") + "ity"
    if facts.origin == "evaluate":
        text = f"a given design, evaluated for {optimality}"
    elif facts.origin == "verify":
        text = f"a design checked for {optimality}"
    elif not facts.converged:
        text = f"best design found for {optimality} (not certified)"
    elif not facts.has_bound:
        text = f"best design found for {optimality}"
    else:
        text += " design" if facts.design.counts is None else " exact design"
    return text if text.startswith("c-") else text[0].upper() + text[1:]


def with_bound(heading: str, facts: Facts) -> str:
    """The heading of a plot."""
    return f"{heading}: efficiency ≥ {stated(facts.certificate)}" if facts.has_bound else heading


def key_figures(facts: Facts) -> list[tuple[str, str, str]]:
    """Each with its name and its meaning, the one that matters most first."""
    certificate, found = facts.certificate, []
    against = "at least this, against the best design for this aim"
    if (worst := certificate.worst_efficiency) is not None:
        meaning = f"against the best design for the least favourable {_cases(facts)}"
        found.append(("Worst efficiency", rounded_down(worst, 4), meaning))
        against = "that worst case is at least this share of the best attainable"
    if facts.has_bound:
        found.append(("Efficiency bound", stated(certificate), against))
    else:
        found.append(("Efficiency bound", f"none {_why_no_bound(facts)}", ""))
    if exactly := stated_exactly(certificate):
        found.append(("Among its size", exactly, f"against any {facts.n:g} runs under your rules"))
    return [*found, ("Loss", f"{facts.loss:.8g}", "the criterion; lower is better")]


def verdict(facts: Facts, kept: float = 1.0) -> str:
    """A few sentences, on the design with settings that have `kept` so much of its efficiency."""
    certificate, problem = facts.certificate, facts.problem
    if facts.loss == np.inf:
        return "It cannot estimate the target, however often it is repeated."
    if not facts.has_bound:
        return f"No bound on its efficiency {_why_no_bound(facts)}."
    bound = kept * certificate.efficiency_bound
    basis = "proved" if certificate.proved else "estimated"
    rules = "structure" if problem.has_layout else "allocation" if problem.is_allocated else ""
    if (worst := certificate.worst_efficiency) is not None:
        freed, also = (
            (f" and had no {rules} to keep", f", and of the {rules}") if rules else ("", "")
        )
        return (
            f"Its efficiency is {percent(kept * worst, 1)} at worst, against the design that you "
            f"would choose if you knew the true {_cases(facts)}{freed}. That is the price of not "
            f"knowing{also}: no design serves every case fully, and this one reaches at least "
            f"{percent(bound)} of the best worst case that there can be ({basis})."
        )
    text = f"Its efficiency is at least {percent(bound)} ({basis})"
    is_a_compromise = bool(problem.members) or problem.values_vary
    if Against.INDEPENDENT_RUNS() in facts.notes and bound < _NEARLY_ALL:
        text += (
            ", against an ideal of independent runs that this structure rules out. Against designs "
            "with the same structure it may be far higher."
        )
    elif is_a_compromise:
        aim = "on average over the models" if problem.members else "over the uncertain values"
        text += f" of the best that one design can do {aim}. In any one case it may be lower."
    elif rules or problem.existing or problem.prior or bound < _NEXT_TO_NONE:
        text += ", against the best design under the same rules."
    else:
        saving = 100 - float(rounded_down(100 * bound, 2))
        text += f", so no other design could save more than {saving:.4g}% of the runs."
    if certificate.exact_bound != 1:
        return text
    rounding = ", but for the rounding of its settings" if kept < 1 else ""
    best = f"Under your rules no other design of {facts.n:,} runs is better{rounding}."
    return f"{best} {text}" if bound < _NEARLY_ALL or is_a_compromise else best


def percent(share: float, digits: int = 2) -> str:
    """Rounded down."""
    return f"{rounded_down(100 * share, digits)}%"


def _why_no_bound(facts: Facts) -> str:
    return "was sought" if facts.origin == "evaluate" else "is known"


def _cases(facts: Facts) -> str:
    return "model" if facts.problem.members else "parameter values"
