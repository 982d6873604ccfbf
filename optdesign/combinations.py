"""What does not combine, and why. This table gives both the errors and the list in the manual."""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

from optdesign.errors import InputError


class Feature(Enum):
    """Its value names it in a sentence."""

    POPULATION = "a population model"
    BATCHES = "batches with od.Samples"
    VECTOR_RESPONSE = "categories, survival times, sd= or quantification_limit="
    MODELLED_SD = "sd= or quantification_limit="
    CENSORED_POPULATION = "a population's quantification_limit="
    INTERVAL = "a factor on an interval"
    SEVERAL_MODELS = "several models"
    T = "the criterion T"
    CONSTRAINED = "Constrained"
    REGRET = "od.Regret"
    HURWICZ = "od.Hurwicz"
    PRIOR = "prior_information="
    ALLOCATION = "allocation="
    BUDGET = "a Budget"
    CAP = "a Cap"
    STRUCTURE = "blocks, correlated errors or given units"
    SHARED_ERRORS = "blocks and correlated errors"
    RANDOM_BLOCKS = "random blocks"
    VECTORS_IN_RANDOM_BLOCKS = "categories or survival times in random blocks or sequences"
    CORRELATED_COUNTS = "correlated errors of a response that is not normal"
    CORRELATED = "correlated errors"
    UNITS = "given units"
    SEQUENCES = "od.Sequences"
    CHOICES = "od.ChoiceSets"
    SUPPORT = "support="
    SPACING = "spacing="
    MAX_REPLICATES = "max_replicates="
    REPLICATES_ON_INTERVAL = "max_replicates= on an interval"
    SAMPLE_SIZE = "sample_size"
    REPEATED_DESIGN = "sample_size(design=)"
    EFFICIENCY_BY_N = "efficiency_by_n"
    EFFICIENCY_ACROSS = "efficiency across parameter values"
    SENSITIVITY = "sensitivity()"
    FIT = "od.fit"
    SIMULATE = "od.simulate"
    STAGES = "stages=, truth= or bounds= in od.simulate"


class Refusal(NamedTuple):
    """None of `these` goes with any of `those`."""

    these: tuple[Feature, ...]
    those: tuple[Feature, ...]
    why: str
    mend: str = "Leave one of them out."


F = Feature
REFUSALS = (
    Refusal(
        (F.T,),
        (F.SHARED_ERRORS, F.SEQUENCES, F.CHOICES),
        "a lack of fit is a sum over observations only if those are independent",
        "Nest the rival in a larger model, and use od.criteria.Ds on the further parameters.",
    ),
    Refusal(
        (F.BUDGET,),
        (F.STRUCTURE,),
        "a budget is shared out among runs whose number is free, and the information of a "
        "structure is defined for one number of runs",
        "To limit the dear runs, use an od.Share.",
    ),
    Refusal(
        (F.SUPPORT, F.REPEATED_DESIGN),
        (F.CORRELATED,),
        "two runs at one time would have the same error, so no point can be repeated",
    ),
    Refusal(
        (F.POPULATION, F.BATCHES),
        (F.STRUCTURE,),
        "the unit of information is then a whole schedule of samples, and a structure is defined "
        "on single observations",
        "To fix the mix of a covariate, give it a few levels, and each level an od.Share.",
    ),
    Refusal(
        (F.POPULATION, F.BATCHES),
        (F.SEQUENCES, F.CHOICES),
        "each says what one run is",
        "For fixed visits in a population, write od.Samples(windows=[], fixed=[...]).",
    ),
    Refusal(
        (F.CORRELATED,),
        (F.VECTOR_RESPONSE,),
        "such a response is not a mean plus an error, so a correlation does not define it",
        "Group the runs that are near in time as od.Blocks.",
    ),
    Refusal(
        (F.RANDOM_BLOCKS, F.SEQUENCES),
        (F.MODELLED_SD,),
        "a variance ratio needs one variance within the blocks, and such a model has many",
        "Use fixed blocks, or give the shape of the variance with variance=.",
    ),
    Refusal(
        (F.SENSITIVITY,),
        (F.STRUCTURE,),
        "no single run has a sensitivity of its own",
        "plot() shows the runs.",
    ),
    Refusal(
        (F.SPACING, F.MAX_REPLICATES),
        (F.POPULATION, F.BATCHES),
        "they would keep subjects or batches apart, and not samples",
        "To keep the samples apart, write od.Samples(..., spacing=1).",
    ),
    Refusal(
        (F.SPACING,),
        (F.SEQUENCES, F.CHOICES),
        "it would keep whole sequences or sets apart, and not their periods or alternatives",
        "Write a constraint, such as abs(dose_1 - dose_2) >= 1.",
    ),
    Refusal(
        (F.SEVERAL_MODELS,),
        (F.CONSTRAINED,),
        "an average or a maximin joins losses, and has no place for a member's limits",
    ),
    Refusal(
        (F.SEVERAL_MODELS, F.CONSTRAINED),
        (F.HURWICZ,),
        "their bound needs a loss that is convex in the weights",
        "Use od.Minimax or od.Bayes.",
    ),
    Refusal(
        (F.T,),
        (F.REGRET, F.HURWICZ),
        "they need the best case, and at values where the rival fits exactly the best lack of fit "
        "is 0, so that no design has an efficiency",
        "Use od.Minimax or od.Bayes, or od.Problem.maximin over a problem for each scenario.",
    ),
    Refusal((F.T,), (F.PRIOR,), "a lack of fit has no information matrix to add it to"),
    Refusal(
        (F.SPACING, F.REPLICATES_ON_INTERVAL),
        (F.ALLOCATION, F.CONSTRAINED),
        "the search within rules solves for weights on given points, and cannot keep those apart",
    ),
    Refusal(
        (F.CAP,),
        (F.INTERVAL,),
        "a second point could lie as near to a full one as it liked",
        "Give the intervals as od.Levels.between(low, high, step=...), or a table of candidates.",
    ),
    Refusal(
        (F.SAMPLE_SIZE, F.EFFICIENCY_BY_N),
        (F.UNITS, F.BUDGET),
        "they vary the number of runs, which is then not free",
        "Solve the problem for each size that you consider.",
    ),
    Refusal(
        (F.REPEATED_DESIGN,),
        (F.CONSTRAINED,),
        "rounding a design to another size need not keep limits on its efficiencies",
        "Leave design= out, so that each size is searched within the limits.",
    ),
    Refusal(
        (F.EFFICIENCY_BY_N,),
        (F.SHARED_ERRORS,),
        "it measures against an approximate design, which has no blocks and no order",
        "Use sample_size, or solve the problem for each size that you consider.",
    ),
    Refusal(
        (F.EFFICIENCY_ACROSS,),
        (F.SEVERAL_MODELS, F.T),
        "it varies the parameters of one model",
        "Solve a problem for each set of values, or use od.Problem.maximin.",
    ),
    Refusal(
        (F.FIT, F.STAGES),
        (F.POPULATION,),
        "fitting nonlinear mixed effects is the job of NONMEM, Monolix or nlmixr2",
        "Write their data set with write_runs(layout='nonmem'), and give their estimates to "
        "model.population and theta.",
    ),
    Refusal(
        (F.FIT, F.SIMULATE),
        (F.VECTORS_IN_RANDOM_BLOCKS,),
        "their likelihood is an integral over the blocks, with no one mean to linearise",
        "Take the blocks as fixed, or use R's ordinal or coxme.",
    ),
    Refusal(
        (F.SIMULATE,),
        (F.CORRELATED_COUNTS,),
        "a correlation does not determine their joint distribution",
        "Simulate random blocks of runs that are near in time.",
    ),
    Refusal(
        (F.SIMULATE,),
        (F.PRIOR, F.CENSORED_POPULATION),
        "it fits each experiment by itself, and to all of its samples",
        "Simulate the design under the same problem without it.",
    ),
)


def refusal(new: Collection[Feature], given: Collection[Feature] = ()) -> str | None:
    """Why a `new` feature does not go with another, or with a `given` one; None if they all do."""
    present = {*new, *given}
    for these, those, why, mend in REFUSALS:
        for one in filter(present.__contains__, these):
            for other in filter((present if one in new else new).__contains__, those):
                word, _, rest = one.value.partition(" ")  # names in code keep their letter case
                name = (
                    f"{word[0].upper()}{word[1:]} {rest}".strip() if word.isalpha() else one.value
                )
                return f"{name} cannot be used with {other.value}: {why}. {mend}"
    return None


def refuse(new: Collection[Feature], given: Collection[Feature] = ()) -> None:
    """Raise any such `refusal`."""
    if message := refusal(new, given):
        raise InputError(message)


def present(**features: object) -> frozenset[Feature]:
    """Those of the named features whose values are true."""
    return frozenset(Feature[name] for name, value in features.items() if value)
