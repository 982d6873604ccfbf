"""From the parts that a user gives to the record of a problem, with every check on the way."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.allocation.compiled import Allocation
from optdesign.allocation.rules import Rule
from optdesign.combinations import Feature, present, refuse
from optdesign.criteria import ED, TD
from optdesign.criteria.base import Criterion
from optdesign.design import Design
from optdesign.errors import InputError, NotEstimable, UnknownName
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region import Region
from optdesign.region.schedules import sampled_factor
from optdesign.solve.binding import (
    bound_structure,
    factors_to_set,
    features_of_structure,
    require_its_structure,
    whole_region,
    without_blocks,
)
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.feasible import Feasible, features_of_rules
from optdesign.solve.groups import GroupSpace
from optdesign.solve.models import Placement, features_of
from optdesign.solve.several import under_criterion
from optdesign.solve.subjects import SubjectSpace
from optdesign.solve.units import UnitSpace, require_no_theta
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.structure.kinds import Kind
from optdesign.symbolic import Model
from optdesign.symbolic.model import in_first_dialect
from optdesign.uncertainty import Bayes
from optdesign.uncertainty.base import Uncertainty
from optdesign.uncertainty.reaching import Reaching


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
    """Check the parts of a problem against one another.

    If they do not fit, two other readings are tried. The first leaves out the levels that no run
    may have. The second names the coefficients of an R formula as version 0.1 did.
    """
    features = features_of(model, uncertainty, chosen, prior) | features_of_rules(rules)
    features |= present(BATCHES=Feature.POPULATION not in features and sampled_factor(region))
    refuse(features | features_of_structure(kind))
    require_its_structure(model, kind)
    in_blocks, existing = existing, without_blocks(existing, kind)

    def on(units: UnitSpace, model: Model) -> CompiledProblem:
        single, known = units.place(model, uncertainty, existing, prior)
        if (reaching := _reaching(single, known, chosen)) is not known:
            single, known = units.place_again(single, reaching, existing, prior), reaching
        layout = None
        if kind is not None and units.kind is None:
            layout = bound_structure(kind, single, region, in_blocks)
        placement = Placement(units, existing, single.earlier)
        models = under_criterion(placement, single, known, chosen, prior)
        if Feature.T not in features:
            if known.given is None:
                require_no_theta(single.model, models.matters)
            # This refuses a target that no design can estimate.
            ScenarioLosses(single.adding(1), models.criterion, single.anchors[None])
        return with_allocation(CompiledProblem(units, models, existing, layout=layout), rules)

    if features & {Feature.POPULATION, Feature.BATCHES}:
        return on(SubjectSpace.sampled(region, model, existing), model)
    if isinstance(kind, Sequences | ChoiceSets):
        if not (factors := tuple(factors_to_set(model, kind))):
            raise InputError("The formula has no factor but time, so there is nothing to choose.")
        return on(GroupSpace.grouped(region, factors, kind, existing), model)
    units = UnitSpace.of(whole_region(region, model, kind), model.factors, existing)
    try:
        return on(units, model)
    except InputError as error:
        failure = error
    try:
        if (fewer := units.without_unused_levels(existing)) is not None:
            return on(fewer, model)
    except InputError as error:
        failure = error if isinstance(error, NotEstimable) else failure
    if isinstance(failure, UnknownName):
        with suppress(InputError):
            return on(units, in_first_dialect(model))
    raise failure


def _reaching(single: ModelOnRegion, uncertainty: Uncertainty, chosen: Criterion) -> Uncertainty:
    """Under a prior, a target dose is averaged over the curves that reach it."""
    leaves = [leaf for leaf in chosen.leaves() if isinstance(leaf, ED | TD)]
    if not (leaves and isinstance(uncertainty, Bayes)):
        return uncertainty
    doses = dict(dose for leaf in leaves for dose in leaf.prepare(single).doses)

    def reaches(theta: Array) -> Mask:
        return np.isfinite(sum(dose(theta)[0][:, 0] for dose in doses.values()))

    return Reaching.of(uncertainty, single.model.parameters, reaches, " or ".join(doses))


def with_allocation(compiled: CompiledProblem, rules: Sequence[Rule]) -> CompiledProblem:
    """Take on rules on the weights and any limits on efficiencies, and check them."""
    if not (rules or compiled.models.criterion.limits):
        return compiled
    if (units := compiled.units.under(rules)) is not compiled.units:
        compiled = replace(compiled, units=units)
    limited = compiled.features & {Feature.CONSTRAINED}
    interval = present(INTERVAL=len(units.space.axes))
    refuse(features_of_rules(rules) | limited, compiled.features | interval)
    existing = compiled.on_region.existing
    allocation = Allocation(rules, units.region, units.space, units.levels, existing)
    allocation.check()
    return replace(compiled, feasible=Feasible(allocation))
