"""Which kind of compiled problem a user's parts make."""

from __future__ import annotations

from collections.abc import Sequence

from optdesign.allocation.rules import Rule
from optdesign.criteria.base import Criterion
from optdesign.criteria.discrimination import T
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.information.prior import PriorInformation
from optdesign.region import Region
from optdesign.region.build import build_space
from optdesign.solve.across import Across
from optdesign.solve.compiled import CompiledProblem, all_levels, put_on_region
from optdesign.solve.population import Population
from optdesign.solve.several import with_a_rival
from optdesign.structure.kinds import Kind
from optdesign.symbolic import Model
from optdesign.symbolic.model import population_of
from optdesign.uncertainty.base import Uncertainty


def compile_problem(
    model: Model,
    region: Region,
    uncertainty: Uncertainty,
    chosen: Criterion,
    existing: Design | None,
    prior: PriorInformation | None,
    rules: Sequence[Rule],
    kind: Kind | None,
) -> CompiledProblem:
    """Check the parts of a problem against one another."""
    if population_of(model) is not None:
        if kind is not None:
            raise InputError(
                "A population model cannot be used with a structure. To fix the mix of a "
                "covariate, give it a few levels, and each level an od.Share."
            )
        return Population.of(model, region, uncertainty, chosen, existing, prior, rules)
    if not isinstance(chosen, Across) and not any(isinstance(c, T) for c in chosen.leaves()):
        return CompiledProblem.compile(
            model, region, uncertainty, chosen, existing, prior, rules, kind
        )
    for given, name in ((kind, "a structure"), (prior, "prior_information=")):
        if given is not None:
            what = "Several models" if isinstance(chosen, Across) else "The criterion T"
            raise InputError(f"{what} cannot be used with {name}. Leave one of them out.")
    if isinstance(chosen, Across):
        return chosen.compile(model.factors, existing).with_rules(rules, region)
    space = build_space(region, model.factors, all_levels(region, model, existing), "the region")
    truth, known = put_on_region(model, region, space, uncertainty, existing, None)
    return with_a_rival(truth, known, chosen).with_rules(rules, region)
