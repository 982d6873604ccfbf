"""From a compiled problem and a design to the plain facts that summaries and reports read."""

from __future__ import annotations

from typing import Any

import pandas as pd

from optdesign.criteria import T
from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.spectral import E, Phi
from optdesign.design import Design
from optdesign.diagnostics.freedom import freedom
from optdesign.diagnostics.groups import foregone_choices
from optdesign.diagnostics.precision import efficiencies, estimates, rival_fits
from optdesign.diagnostics.subjects import shrinkage
from optdesign.region import Region
from optdesign.report.facts import ModelFacts, Precision, ProblemFacts, UnderEach
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.models import Member, Models
from optdesign.structure.kinds import form_of
from optdesign.structure.strata import Strata
from optdesign.symbolic.model import population_of


def problem_facts(compiled: CompiledProblem, region: Region, structure: Any) -> ProblemFacts:
    """The `region` and the `structure` are as the user gave them."""
    models, feasible, on_region = compiled.models, compiled.feasible, compiled.on_region
    uncertainty, (_, loss, purpose) = models.uncertainty, models.describe()
    loss = uncertainty.loss_meaning(loss, models.criterion.degree is not None)
    absorbed = [name for name in on_region.model.parameters if name not in on_region.wanted]
    if absorbed and isinstance(models.chosen, D | A | E | Phi):
        loss += f", without {', '.join(absorbed)}, which the blocks absorb"
    if feasible.has_budget:
        loss += ", for all the runs together"
    idle = "The answer does not depend on the values of the parameters."
    members = models.parts if models.chosen is None else {}
    return ProblemFacts(
        own=_model_facts(models),
        members={name: _model_facts(member) for name, member in members.items()},
        models={name: _model_facts(each.models) for name, each in compiled.each_model().items()},
        region=region,
        purpose=purpose,
        stance=uncertainty.stance if models.matters.any() else idle,
        loss_meaning=loss,
        existing=compiled.existing,
        prior=models.prior if isinstance(models, Member) else None,
        rules=feasible.allocation.rules if feasible.allocation else (),
        structure=structure
        if isinstance(structure, list | tuple)
        else [structure] * bool(structure),
        form=form_of(compiled.units.kind),
        block_columns=compiled.layout.headings if isinstance(compiled.layout, Strata) else (),
        is_allocated=feasible.allocation is not None,
        has_budget=feasible.has_budget,
        has_values=compiled.has_values,
        values_vary=uncertainty.varies,
        has_worst_cases=uncertainty.has_worst_cases,
    )


def _model_facts(models: Models) -> ModelFacts:
    leaves = () if models.chosen is None else models.chosen.leaves()
    rivals = tuple(leaf for leaf in leaves if isinstance(leaf, T))
    criterion, loss, _ = models.describe()
    return ModelFacts(models.single.model, *models.uncertainty.describe(), criterion, loss, rivals)


def precision_of(
    compiled: CompiledProblem, design: Design, sigma: float, runs: float | None
) -> Precision:
    """For so many new runs, or with None for each run."""
    names = list(compiled.on_region.model.parameters)
    counts = {name: freedom(each, design, runs) for name, each in compiled.each_model().items()}
    return Precision(
        sigma,
        runs,
        estimates(compiled, design, sigma, runs or 1),
        pd.DataFrame(compiled.covariance(design), names, names),
        {name: found for name, found in counts.items() if found is not None},
        shrinkage(compiled, design) if population_of(compiled.on_region.model) else None,
        foregone_choices(compiled, design),
    )


def under_each(compiled: CompiledProblem, design: Design) -> UnderEach:
    """It solves the problem of each member."""
    table = efficiencies(compiled, design) if compiled.models.parts else None
    return UnderEach(table, rival_fits(compiled, design))
