"""Hand a study, or a twin of it, to the library, as a user would."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd
from scipy import stats

import optdesign as od
from benchmarks.robustness.studies.generate import Study
from benchmarks.robustness.studies.models import Model, Schedule, values_of
from benchmarks.robustness.studies.oracle import HALF_EFFECT, PRECISION, RIVALS, Oracle
from benchmarks.robustness.studies.twins import Twin

_WIDE = -1e4, 1e4
_GUESS = 1.04  # times the values that the first stage's results give


def solve_options(study: Study, twin: Twin) -> dict[str, Any]:
    """The arguments of `solve`."""
    idle = {"support": twin.value} if twin.idle == "support" else {}
    return {"n": study.n, "seed": study.seed, **study.options, **idle}


def declare(oracle: Oracle, twin: Twin) -> od.Problem:
    """The oracle holds the study, with its existing runs and their results, or its units."""
    study = oracle.study
    rules = {"allocation": _allocation(study, twin), **existing_runs(oracle, twin)}
    if study.structure:
        rules["structure"] = _structure(oracle, twin)
    if study.across:
        members = twin.ordered([alone(study, model, twin) for model in study.models])
        return getattr(od.Problem, study.across)(members, **rules)
    if study.has("prior information"):
        rules["prior_information"] = twin.renamed({study.targets[0]: PRECISION})
    problem = alone(study, study.model, twin, criterion=_criterion(study, twin), **rules)
    if study.has("after"):
        results = twin.ordered(oracle.existing.to_dict("list")) | {"y": oracle.results()}
        return problem.after(results, response="y")
    return problem


def existing_runs(oracle: Oracle, twin: Twin) -> dict[str, Any]:
    """As an argument of `Problem`, if there are any."""
    if not oracle.study.has("existing"):
        return {}
    columns = twin.ordered(oracle.existing.to_dict("list"))
    return {"existing": od.Design(columns, counts=[1] * len(oracle.existing))}


def alone(study: Study, model: Model, twin: Twin, **arguments: Any) -> od.Problem:
    """The problem of one model; by default under D, and without any rules on the weights."""
    if unit := twin.renamed(model.unit):
        arguments["structure"] = (
            od.Sequences(**unit) if "periods" in unit else od.ChoiceSets(unit.pop("size"), **unit)
        )
    region, theta = _region(study, twin), _theta(study, model, twin)
    return od.Problem(_model(model, twin), region, theta, **arguments)


def _allocation(study: Study, twin: Twin) -> list[Any]:
    condition, cost = twin.renamed([study.model.condition.text, study.model.cost.text])
    of = "all" if study.share_of_all else "new"
    rules: list[Any] = [od.Share(condition, **study.share, of=of)] if study.share else []
    rules += [od.Cap(study.cap)] if study.cap else []
    rules += [od.Budget(cost, study.budget)] if study.budget else []
    if twin.idle == "share":
        rules.append(od.Share(condition, **twin.value))
    elif twin.idle == "cap":
        rules.append(od.Cap(twin.value))
    elif twin.idle == "budget":
        rules.append(od.Budget(1 if study.budget else cost, twin.value))
    return rules


def _structure(oracle: Oracle, twin: Twin) -> Any:
    study, first = oracle.study, next(iter(oracle.study.model.extents))
    if study.structure == "units":
        return od.Units(twin.renamed({first: oracle.units[first].tolist()}))
    if study.structure == "correlated":
        return od.Correlated(twin.renamed(first), rate=study.rate)
    strata = [
        od.Blocks(s.sizes, variance_ratio=s.ratio, hard_to_change=twin.renamed(s.hard), name=s.name)
        for s in study.strata
    ]
    if study.structure == "crossed":
        return od.Crossed(*strata, cells=study.cells)
    return strata if strata[1:] else strata[0]


def _model(model: Model, twin: Twin) -> od.Model:
    arguments = twin.renamed(model.arguments)
    if model.call == "glm":
        terms = arguments.pop("formula").split(" + ")
        return od.Model.glm(" + ".join(terms[::-1] if twin.names else terms), **arguments)
    arguments["factors"] = twin.ordered(model.arguments["factors"])
    if twin.names:
        own = [name for name in [*model.theta, *model.known] if name in {*twin.names, "scale"}]
        arguments["parameters"] = twin.ordered(own)
    if model.call == "ode":
        arguments |= {
            "doses": [od.Dose(**d) for d in arguments["doses"]],
            "time": twin.renamed("t"),
        }
        found = od.Model.ode(**arguments)
        return found.population(**twin.renamed(model.population)) if model.population else found
    return od.Model(arguments.pop("mean"), **arguments)


def _region(study: Study, twin: Twin) -> od.Region:
    def extent(given: Any) -> Any:
        if isinstance(given, Schedule):
            return od.Samples(given.size, given.times, spacing=given.spacing)
        return od.Levels(values) if isinstance(values := values_of(given), list) else values

    free = [*study.model.extents.items()][study.structure == "units" :]
    constraints = [study.constraint.text] if study.constraint else []
    constraints += [twin.value] * (twin.idle == "constraint")
    return od.Region(twin.ordered({n: extent(v) for n, v in free}), twin.ordered(constraints))


def _theta(study: Study, model: Model, twin: Twin) -> Any:
    if not model.uncertain:
        return None
    scale = _GUESS if study.has("after") else 1
    theta = twin.ordered({name: scale * v for name, v in model.theta.items()} | model.known)
    if twin.idle in ("prior", "scenario"):
        return (od.Bayes if twin.idle == "prior" else od.Minimax)(pd.DataFrame([theta]))
    if not study.atoms or model is not study.model:
        return theta
    atoms = twin.renamed(study.atoms)
    if study.uncertainty == "discrete prior":
        return od.Bayes(theta | {name: stats.rv_discrete(values=v)() for name, v in atoms.items()})
    values = [atoms.get(name, [[value]])[0] for name, value in theta.items()]
    return od.Minimax(pd.DataFrame(itertools.product(*values), columns=list(theta)))


def _criterion(study: Study, twin: Twin) -> Any:
    criteria, targets = od.criteria, twin.ordered(study.targets)
    if study.criterion == "T":
        box = {"r0": _WIDE, "r1": _WIDE} | ({"r2": HALF_EFFECT} if study.rival == "emax" else {})
        rival = od.Model(twin.renamed(RIVALS[study.rival]), factors=twin.renamed(["x1"]))
        return criteria.T(rival, twin.ordered(box))
    chosen = {"c": criteria.C(targets[0]), "Ds": criteria.Ds(targets)}.get(
        study.criterion, study.criterion
    )
    if study.least_efficiency:
        return criteria.Constrained(chosen, [("D", study.least_efficiency)])
    return chosen
