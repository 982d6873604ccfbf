"""What a result has to say beside its figures: a code, the facts, and the sentence that shows them.

Code asks only for a note's code and facts, so a sentence can be reworded freely. A saved result
holds sentences, and `_SAVED_AS` lists every wording of the few that must be recognised in it.
"""

from __future__ import annotations

import itertools
import string
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any

from optdesign._util.digits import rounded_down


class Code(Enum):
    """Its value is the template of a sentence. Calling it with the facts makes a `Note`."""

    def __call__(self, **facts: Any) -> Note:
        return Note(self, tuple(facts.items()))

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return getattr, (type(self), self.name)


@dataclass(frozen=True)
class Note:
    """A code with its facts, which are numbers, names or other notes."""

    code: Code
    facts: tuple[tuple[str, Any], ...]

    def __str__(self) -> str:
        return _Wording().format(self.code.value, **dict(self.facts))


class _Wording(string.Formatter):
    """Beside the usual formats: `down` for a bound, `#noun` for a count, `+text` for a list."""

    def format_field(self, value: Any, spec: str) -> str:
        if spec == "down":
            return rounded_down(value)
        if spec.startswith("#"):
            count = f"{value:,}" if value else "no"
            return f"{count} {spec[1:]}" if value == 1 else f"{count} {spec[1:]}s"
        if spec.startswith("+"):
            return spec[1:].join(map(str, value))
        return format(value, spec)


def paragraphs(notes: Iterable[Note]) -> list[str]:
    """The sentences. A remark stands alone, and other neighbours on one topic are joined."""
    found = []
    for topic, group in itertools.groupby(notes, lambda note: type(note.code)):
        sentences = list(map(str, group))
        found += sentences if topic is Remark else [" ".join(sentences)]
    return found


class Remark(Code):
    """A paragraph by itself."""

    TEXT = "{text}"  # from a saved result, or from a kernel of the user's own
    UNVERIFIED = (
        "The time limit ran out before this design could be verified, so nothing is claimed of its "
        "efficiency. problem.verify(result) gives its loss and its bound."
    )
    ROUGH_LOSS = (
        "The loss is taken at the parameter values and predictions that the search had come to, "
        "so the true loss may be higher."
    )
    ALIASED = (
        "Some terms are fully aliased with interactions that the model leaves out: {pairs}. If "
        "such an interaction is real, the data cannot tell it from the term."
    )
    NOT_SOUGHT = (
        "No bound was sought, so nothing is claimed of this design's efficiency. "
        "problem.verify(design) finds one, for a design that keeps the problem's rules."
    )
    NOT_CONVERGED = "The search did not converge: {reason}."
    INESTIMABLE = "This design cannot estimate the target, so its loss is infinite."
    PERHAPS_ROUNDED = (
        "This design cannot estimate the target{where}, so its loss is infinite and its "
        "efficiency is 0. If it is a singular optimum copied with rounded points, it estimates "
        "the target only nearly: give more digits, or add a few runs at other points."
    )
    RUGGED = (
        "The loss has very many peaks over the parameter values. The highest that a large sample "
        "has found is reported, but a narrow one may be higher still. A smaller box has fewer."
    )
    STRICT_INEQUALITY = (
        "Some runs lie a hair inside the strict inequality in {constraint!r}, closer than the "
        "digits above can show. To keep them away from it, write the limit that you mean with "
        "<= or >=."
    )
    NOT_CONVEX = (
        "The Hurwicz criterion is not convex. A sensitivity function that stays below 0 is "
        "only a necessary condition: it shows that no design is better while the best case "
        "stays where it is. The efficiency bound is true but loose; it combines the bound for "
        "the worst case with the best loss attainable anywhere among the parameter values."
    )
    WHOLE_RUNS = (
        "The bound compares these runs with the best approximate design, whose shares need not "
        "be whole runs. So even the best exact design can have a bound below 1 and a "
        "sensitivity above 0."
    )
    BY_THE_OPTIMUM = (
        "The bound comes from the optimal design's dual, which is tighter than the plot."
    )
    FEW_POINTS = (
        "This is the best design that was found on at most {most} points. The bound is against "
        "the {optimum}, which has {points}, so it includes what the limit costs."
    )
    SHARED_TIMES = (
        "This is the best design that was found with the same times for all. The bound is against "
        "designs in which each group may have its own, so it includes what sharing costs."
    )
    INTEGRATED = (
        "The prior is integrated on {nodes:,} {rule}. Other rules put the error of the loss at "
        "{error:.1g}, and the bound allows for their disagreement."
    )
    UNCERTIFIED_MODEL = (
        "The best design of some model is not certified, so the loss may be up to {error:.2g} too "
        "low. That does not affect the bound."
    )
    DIFFERENCES = (
        "The function is differentiated numerically, with a relative error of about {error:.0e}, "
        "and the bound allows for that."
    )
    SUBJECTS = (
        "A run is one subject. Its information is the {kind} one, to first order in the random "
        "effects; od.simulate shows how well that holds."
    )
    BATCHES = "A run is one batch. The errors of its samples are independent."
    FIRST_ORDER = (
        "The information is that of a first-order approximation around random effects of 0. With "
        "large variances or few events, check the standard errors with od.simulate."
    )
    TYPICAL_CURVES = (
        "A run is one subject. Its lack of fit is that between the two typical curves, weighted by "
        "the inverse of the first-order covariance of its samples under the true model."
    )
    LINEARISED_BLOCKS = (
        "The block effects act on the scale of the link. The response is not normal, so the "
        "information comes from its linearised covariance, which holds best where those effects "
        "are small."
    )
    FEW_BLOCKS = (
        "The model leaves {degrees:#degree} of freedom for the variance between the {count} "
        "{blocks} (column {column!r}), so the data will {outcome}. The standard errors take the "
        "variance ratio as known. For tests, use more {blocks}."
    )


class OnProof(Code):
    """Whether the bound is proved or estimated, and how."""

    PROVED = "The bound is proved, from the equivalence theorem and by {method}{scenarios:+}."
    ESTIMATED = (
        "The bound is an estimate. It rests on the equivalence theorem and {method}{scenarios:+}."
    )
    SCOPE = "It holds for this model and these parameter values."
    INTEGRALS = "The error of {integrals:+ and of } is estimated."
    IF_EXACT = "If that quadrature is exact, at least {level:down} is certain."
    REACHED = "A proof has reached {level:down}."
    AS_COMPUTED = (
        "The proof takes the values of the model and of the criterion as they are computed. Their "
        "error is estimated, and the bound allows for it."
    )
    OWN_CRITERION = "The proof takes the criterion's own values as they are computed."
    RIDGED = (
        "A singular design estimates its target only to the digits of its points, so the proof "
        "adds {ridge:g} of a design that estimates every parameter."
    )
    NO_FORMULA = (
        "The model's values come from a numerical method or from code, which cannot be enclosed."
    )
    RESTRICTED = "Under rules on the weights, a bound is proved only on a finite region."
    MORE_WORK = "The work allowed for a proof ran out; prove=True, with a time_limit, allows more."
    STOPPED = "The proof was stopped before it had finished."
    TOO_WIDE = "The enclosures of this problem are too wide for the proof to get further."
    FAILED = "The proof failed with an unexpected error, so the bound rests on the search alone."
    REFUTED = (
        "A loss that the search has seen lies below its own bound on every design, so it has "
        "missed something. Only what is certain is claimed."
    )


class OnSize(Code):
    """What is known of the other designs with as many runs."""

    BEST = "No design of {n} runs is better under your rules. That is proved {method}."
    AT_LEAST = (
        "Against the best design of {n} runs under your rules, its efficiency is at least "
        "{bound:down}, {method}."
    )
    UNFINISHED = (
        "The proof that no other {n} runs under your rules are better is unfinished, with a gap of "
        "{gap:.2%} left; prove=True, with a time_limit, allows more work."
    )
    NO_TIME = "The time limit left no room for a bound; problem.verify(result) gives one."
    ROUGH_OPTIMUM = (
        "For a model this large the best approximate design is found only roughly, so the bound "
        "may be up to {slack:.2%} lower than it need be."
    )


class Against(Code):
    """The designs with which the bound compares this one."""

    BEST_FOUND = "This is the best design found."
    NOTHING = "No bound on its efficiency is known for correlated runs."
    NOTHING_BESIDE_EARLIER = "No bound on its efficiency is known beside earlier fixed blocks."
    INDEPENDENT_RUNS = (
        "The bound is against the best approximate design of independent runs, so it includes all "
        "that the structure costs, and may lie far below 1."
    )
    WHOLE_BLOCKS = (
        "The bound is against the best approximate design in which each point is a whole block, by "
        "the equivalence theorem. Whole numbers of blocks can seldom reach that."
    )
    SAME_UNITS = "The bound is against the best approximate design on the same units."
    RESTRICTED = "The bound is against designs that keep the same restrictions."
    ANY_SUPPORT = (
        "The bound is against designs that keep the same restrictions, on any number of points."
    )
    UNRESTRICTED = (
        "The bound is against unrestricted designs, so it includes what the restrictions cost."
    )
    DISTINCT = "Points count as distinct from {gaps:+ or } apart; set spacing= for a wider gap."


class OnRules(Code):
    """What an allocation costs."""

    SAME_RULES = "The bound is against designs that keep the same rules."
    IDLE = "None of them binds."
    COST = "The rule of {rule} costs {cost} in efficiency."
    JOINT_COST = "The {count} rules that bind cost {cost} in efficiency."
    PRICE = (
        "Adding 1% to {budget} would add about {price:.2g}% to the efficiency of the best "
        "approximate design."
    )


class Why(Code):
    """Why a search has not converged."""

    TIME_LIMIT = "the time limit was reached"
    INTERRUPTED = "it was interrupted"
    TOO_WIDE = (
        "the parameter values spread so widely that hundreds of points and worst cases count. "
        "Narrow them, or give a time_limit to search for longer"
    )
    FEW_POINTS = (
        "{bound} stayed below {wanted:g}; more support points, polish=True or method='auto' may "
        "reach it"
    )
    ALLOWANCES = (
        "{bound} stayed below {wanted:g} for the error of an integral or of local optima; give a "
        "lower efficiency="
    )
    PRIOR = (
        "{bound} stayed below {wanted:g} because the mean over the prior does not settle. If the "
        "prior reaches values at which the loss is huge, such as a slope of 0, truncate it; "
        "otherwise give draws, or a lower efficiency="
    )
    NOISE = "{bound} stayed below {wanted:g} because of {source}"
    UNKNOWN = "{bound} stayed below {wanted:g}; try another seed, or ask for a lower efficiency"


class Phrase(Code):
    """A part of another note."""

    THE_BOUND = "the bound"
    OPTIMUMS_BOUND = "the approximate optimum's bound"
    FREE_OPTIMUM = "unrestricted optimum"
    RULED_OPTIMUM = "optimum within the rules"
    EVERY_POINT = "an examination of every point of the region"
    SEARCH = "a global search of the region for the peak of the sensitivity function"
    ENCLOSURE = "enclosing the sensitivity function over the whole region"
    ALL_VALUES = " and over all the parameter values"
    EVERY_SCENARIO = ", with every scenario examined"
    WORST_CASES = ", with a search for the worst cases"
    RIVALS_FIT = ", with a swarm for the rival's best fit"
    OVER_THE_PRIOR = "the mean over the prior"
    OVER_THE_REGION = "the mean over the prediction region"
    BY_DETERMINANT = "by the largest determinant that two levels can give"
    BY_THE_OPTIMUM = "since no approximate design does better"
    BY_ENUMERATION = "by an examination of every such design"
    BY_BRANCHING = "by branch and bound on {nodes:#node}"
    GAP = "{gap:g} in {factor}"
    PERCENT = "{share:.1%}"
    NEXT_TO_NOTHING = "next to nothing"
    POORLY = "estimate it poorly"
    NOT_AT_ALL = "not estimate it"


_SAVED_AS: dict[str, Code] = {
    "The time limit ran out before this design could be verified": Remark.UNVERIFIED,
    "No bound was sought": Remark.NOT_SOUGHT,
    "The bound is against the best approximate design of independent": Against.INDEPENDENT_RUNS,
}
"""How the notes that change what a result does have begun. Add to it; never change an entry."""


def as_note(note: Note | str) -> Note:
    """A sentence gets its code if that matters, and is otherwise kept as it is."""
    if isinstance(note, Note):
        return note
    code = next((code for opening, code in _SAVED_AS.items() if note.startswith(opening)), None)
    return Remark.TEXT(text=note) if code is None else code()
