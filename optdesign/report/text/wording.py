"""Phrases on a problem and on what a design can check, which summaries, reports and plots share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from optdesign.diagnostics.freedom import Freedom
from optdesign.report.facts import ProblemFacts, UnderEach
from optdesign.symbolic import Model
from optdesign.symbolic.model import has_scale

_MOST_LISTED = 8  # rules or choice sets in one line


def plan_of(problem: ProblemFacts) -> list[tuple[str, str]]:
    """The structure and the allocation, where there are any."""
    lines = {
        "Structure": "; within them, ".join(map(str, problem.structure)),
        "Allocation": "; ".join(_first_few(list(map(str, problem.rules)))),
    }
    return [(name, text) for name, text in lines.items() if text]


def _first_few(texts: list[str]) -> list[str]:
    return texts if len(texts) <= _MOST_LISTED else [*texts[:_MOST_LISTED], "..."]


def values_of_each(problem: ProblemFacts) -> list[tuple[str, str]]:
    """For each of several models, its parameter values and its criterion."""
    lines = []
    for name, each in problem.members.items():
        aim = f"{each.kind} {each.criterion}".removeprefix("locally").strip()
        meaning = "" if each.criterion in ("D", "A", "E") else f" ({each.loss})"
        lines.append((name, f"{each.values}; {aim}{meaning}"))
    return lines


def assumed(
    problem: ProblemFacts, sizes: Sequence[float] | None, sigma: float, name: str = "σ"
) -> str:
    """Such as "for 12 runs and σ = 1"; without `sizes`, the figures are per run."""
    text, joint = f"per {problem.unit}", ", for"
    if counts := [f"{size + problem.existing_runs:.6g}" for size in sizes or ()]:
        listed = counts[0] if len({*counts}) == 1 else " and ".join(counts)
        in_all = " in all" if problem.existing_runs else ""
        text, joint = f"for {listed} {problem.units}{in_all}", " and"
    return f"{text}{joint} {name} = {sigma:.5g}" if has_scale(problem.own.model) else text


def listed_values(values: Mapping[str, float]) -> str:
    """Such as "a = 1, b = 2.5"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def nearest_rivals(each: UnderEach) -> list[tuple[str, str]]:
    """For each rival, a heading and the values at which it comes nearest to the model."""
    return [
        (
            f"The rival's best fit ({name})" if name else "The rival's best fit",
            ", to ".join(listed_values(values) for values in fit if values is not None),
        )
        for name, fit in each.rival_fits.items()
    ]


def caution_on_guess(name: str = "") -> str:
    """For a singular design that estimates its target only at the guessed values."""
    return (
        f"{name or 'This design'} works only at the guess: it is singular, and at almost all other "
        "parameter values it cannot estimate the target."
    )


def caution_on_choices(foregone: Mapping[int, float]) -> str:
    """For the choice sets in which one alternative is nearly certain."""
    listed = _first_few([f"{row} ({chance:.0%})" for row, chance in foregone.items()])
    return (
        f"Warning: one alternative is nearly certain to be chosen in the set in row"
        f"{'s' * (len(listed) > 1)} {', '.join(listed)} of the design. Such a set tells little if "
        "the guess is right, and may seem pointless to respondents. Check the guess, state its "
        "uncertainty with od.Bayes, or rule out the extreme profiles."
    )


def caution_on_freedom(found: Freedom, model: Model) -> str | None:
    """What a design cannot check."""
    scaled = has_scale(model)
    if scaled and found.residual == 0:
        return (
            "No run is left over to estimate the error, so there will be no standard errors or "
            "tests, and the design cannot detect lack of fit. Add runs."
        )
    if not found.lack_of_fit:
        return (
            "This design cannot detect lack of fit: it has only as many distinct settings as the "
            "model needs, so the model will match their averages whether or not it is right. If "
            "you doubt the model, add a few runs at other settings, or design for a larger model."
        )
    if scaled and found.pure_error == 0:
        return (
            "This design cannot detect lack of fit by the usual test: no repeated runs tell it "
            "from noise. If you doubt the model, repeat a few runs."
        )
    return None
