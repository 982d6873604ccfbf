"""Hand a study to the library, as a user would."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd
from scipy import stats

import optdesign as od
from benchmarks.robustness.studies.generate import Study
from benchmarks.robustness.studies.models import Model, Schedule
from benchmarks.robustness.studies.oracle import HALF_EFFECT, PRECISION, RIVALS

_WIDE = -1e4, 1e4


def declare(study: Study, given: pd.DataFrame) -> od.Problem:
    """`given` holds the existing runs, or the units."""
    first, condition = next(iter(study.model.extents)), study.model.condition.text
    allocation: list[Any] = [od.Share(condition, **study.share)] if study.share else []
    allocation += [od.Cap(study.cap)] if study.cap else []
    allocation += [od.Budget(study.model.cost.text, study.budget)] if study.budget else []
    rules: dict[str, Any] = {"allocation": allocation} if allocation else {}
    if study.plan == "existing":
        rules["existing"] = od.Design(given.to_dict("list"), counts=[1] * len(given))
    if study.across == "average":
        return od.Problem.average([(1, alone(study, model)) for model in study.models], **rules)
    if study.across:
        return od.Problem.maximin([alone(study, model) for model in study.models], **rules)
    if study.blocks:
        ratio = None if study.plan == "fixed blocks" else study.ratio
        hard = [first] * (study.plan == "split plot")
        rules["structure"] = od.Blocks(study.blocks, variance_ratio=ratio, hard_to_change=hard)
    elif study.plan == "units":
        rules["structure"] = od.Units(given[[first]].reset_index(drop=True))
    elif study.plan == "correlated":
        rules["structure"] = od.Correlated(first, rate=study.ratio)
    elif study.plan == "prior information":
        rules["prior_information"] = {study.targets[0]: PRECISION}
    region = _region(study, without=first * (study.plan == "units"))
    theta = _theta(study, study.model)
    return od.Problem(_model(study.model), region, theta, criterion=_criterion(study), **rules)


def alone(study: Study, model: Model) -> od.Problem:
    """The D-optimal problem of one model, without any rules on the weights."""
    return od.Problem(_model(model), _region(study), _theta(study, model))


def _model(model: Model) -> od.Model:
    arguments = dict(model.arguments)
    if model.call == "ode":
        found = od.Model.ode(**arguments | {"doses": [od.Dose(**d) for d in arguments["doses"]]})
        return found.population(**model.population) if model.population else found
    if model.call == "glm":
        return od.Model.glm(arguments["formula"])
    return od.Model(arguments.pop("mean"), **arguments)


def _region(study: Study, without: str = "") -> od.Region:
    def extent(value: Any) -> Any:
        if isinstance(value, Schedule):
            return od.Samples(value.size, value.times, spacing=value.spacing)
        return od.Levels(value) if isinstance(value, list) else value

    extents = {name: extent(v) for name, v in study.model.extents.items() if name != without}
    return od.Region(extents, [study.constraint.text] if study.constraint else [])


def _theta(study: Study, model: Model) -> Any:
    if model.call == "glm":
        return None
    if not study.atoms or model is not study.model:
        return model.theta
    if study.uncertainty == "discrete prior":
        priors = {name: stats.rv_discrete(values=atoms)() for name, atoms in study.atoms.items()}
        return od.Bayes(model.theta | priors)
    values = [study.atoms.get(name, [[value]])[0] for name, value in model.theta.items()]
    return od.Minimax(pd.DataFrame(itertools.product(*values), columns=list(model.theta)))


def _criterion(study: Study) -> Any:
    criteria = od.criteria
    if study.criterion == "T":
        box = {"r0": _WIDE, "r1": _WIDE} | ({"r2": HALF_EFFECT} if study.rival == "emax" else {})
        return criteria.T(od.Model(RIVALS[study.rival], factors=["x1"]), box)
    chosen = {"c": criteria.C(study.targets[0]), "Ds": criteria.Ds(study.targets)}.get(
        study.criterion, study.criterion
    )
    if study.least_efficiency:
        return criteria.Constrained(chosen, [("D", study.least_efficiency)])
    return chosen
