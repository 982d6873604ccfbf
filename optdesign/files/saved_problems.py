"""A problem in a saved result: the arguments of its public constructors, and nothing derived."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from optdesign.criteria import Compound
from optdesign.criteria.base import Criterion
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.files.plain_data import CRITERIA, Readers, arguments_of, read_criterion
from optdesign.files.plans import dump_plan, read_allocation, read_structure
from optdesign.files.saved_priors import dump_theta, read_theta
from optdesign.files.saved_values import (
    dump_number,
    dump_pairs,
    dump_table,
    expect,
    plain,
    read_pairs,
    read_table,
)
from optdesign.problem import Problem
from optdesign.region import Levels, Region, Samples
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic import Model, from_spec, to_spec
from optdesign.symbolic.declaration import FROM_STRUCTURE
from optdesign.symbolic.model import foreign_parts

#: The arguments of a model that map names to something.
_BY_NAME = ("states", "initial", "constants", "levels")


def dump_problem(problem: Problem) -> dict[str, Any]:
    """Write a problem."""
    shared = {
        "existing": None if problem.existing is None else dump_design(problem.existing),
        "structure": dump_plan(problem.structure, lambda table: dump_table(table, "the units")),
        "allocation": dump_plan(list(problem.allocation), dict),
    }
    if isinstance(criterion := problem.criterion, Across):
        listed = criterion.candidates
        models = [{"name": n, "weight": w, "problem": dump_problem(each)} for n, w, each in listed]
        how = {"maximin": criterion.maximin, "standardize": criterion.standardize}
        return {"models": models} | how | shared
    prior = problem._options()["prior_information"]
    return {
        "model": _dump_model(problem.model),
        "parameters": problem.model.parameters,
        "region": _dump_region(problem.region),
        "theta": dump_theta(problem.theta),
        "criterion": criterion if isinstance(criterion, str) else _dump_criterion(criterion),
        "prior_information": None if prior is None else dump_pairs(prior),
    } | shared


def _dump_model(model: Model) -> dict[str, Any]:
    if foreign := foreign_parts(model):
        raise InputError(
            f"Cannot save a model that holds {foreign[0]}, because a saved result never holds "
            "code. Keep the design with result.design.write(path), and check it again later with "
            "problem.verify(od.Design.read(path))."
        )
    # The region, the structure and the parameters tell these again.
    told = ("region_levels", "dialect", *FROM_STRUCTURE)
    spec = {key: value for key, value in to_spec(model).items() if key not in told}
    return _convert_mappings(spec, dump_pairs)


def _convert_mappings(spec: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Write or read the mappings of a model, whose order is that of the parameters."""
    spec = {key: convert(value) if key in _BY_NAME else value for key, value in spec.items()}
    if population := spec.get("population"):
        varying = {
            "random": convert(population["random"]),
            "error": list(map(convert, population["error"])),
        }
        if occasions := population.get("occasions"):
            varying["occasions"] = occasions | {"random": convert(occasions["random"])}
        spec["population"] = population | varying
    return spec


def read_problem(data: Any) -> Problem:
    """Read what `dump_problem` wrote, with the model that it was solved for.

    Version 0.1 read some formulas otherwise, and let runs through some constraints. Where today's
    reading has other parameters than the file lists, that version's is taken.
    """
    shared: dict[str, Any] = {
        "existing": None if data["existing"] is None else read_design(data["existing"]),
        "structure": read_structure(data.get("structure"), read_table),
        "allocation": read_allocation(data.get("allocation")),
    }
    if "models" in data:
        models = {m["name"]: (m["weight"], read_problem(m["problem"])) for m in data["models"]}
        if expect(data["maximin"], bool):
            return Problem.maximin({name: each for name, (_, each) in models.items()}, **shared)
        return Problem.average(models, standardize=data["standardize"], **shared)
    spec = _convert_mappings(data["model"], read_pairs)
    region, theta = _read_region(data["region"]), read_theta(data["theta"])
    prior = data.get("prior_information")
    rest: dict[str, Any] = {
        "criterion": _read_criterion(data["criterion"]),
        "prior_information": None if prior is None else read_pairs(prior),
    }
    failures = []
    for where in [region, *([Region(region.factors)] if region.constraints else [])]:
        for dialect in ({}, {"dialect": 1}):
            try:
                problem = Problem(from_spec(spec | dialect), where, theta, **shared, **rest)
            except InputError as error:
                failures.append(error)
                continue
            if list(problem.model.parameters) == data["parameters"]:
                return problem if where is region else _to_look_at(problem, region)
    raise failures[0] if failures else InputError("The parameters are not those of the model.")


def _to_look_at(problem: Problem, region: Region) -> Problem:
    """Give a problem back the constraints under which its model can no longer be solved."""
    refusal = (
        "This result was saved by a version that did not keep to the constraints of its region, "
        "and under them its problem cannot be solved as it stands. Declare it again: "
        "od.Problem(result.problem.model, result.problem.region, ...)."
    )
    object.__setattr__(problem, "region", region)
    object.__setattr__(problem, "_compiled", replace(compiled_of(problem), refusal=refusal))
    return problem


def dump_design(design: Design) -> dict[str, Any]:
    """Write a design."""
    points = dump_pairs(design.points.to_dict("list"))
    if (counts := design.counts) is None:
        return {"points": points, "weights": design.weights.tolist()}
    return {"points": points, "counts": counts.tolist()}


def read_design(data: Any) -> Design:
    """Read what `dump_design` wrote."""
    points = read_pairs(data["points"])
    if "counts" in data:
        return Design(points, counts=expect(data["counts"], list))
    return Design(points, expect(data["weights"], list))


def _dump_region(region: Region) -> dict[str, Any]:
    data = {"constraints": region.constraints}
    if isinstance(region.factors, pd.DataFrame):
        return {"candidates": dump_table(region.factors, "the candidates")} | data
    factors = {name: _dump_extent(extent) for name, extent in region.factors.items()}
    return {"factors": dump_pairs(factors)} | data


def _dump_extent(extent: Any) -> dict[str, Any]:
    if isinstance(extent, dict):
        return {"responses": dump_pairs({name: _dump_extent(v) for name, v in extent.items()})}
    if not isinstance(extent, Samples):
        return {"levels": extent.values} if isinstance(extent, Levels) else {"interval": extent}
    given = extent._arguments()
    if "times" in given:
        return {"samples": given | {"times": _dump_extent(given["times"])}}
    return {"samples": given | {"windows": list(map(_dump_extent, given["windows"]))}}


def _read_extent(data: Any) -> Any:
    if "responses" in data:
        return {name: _read_extent(v) for name, v in read_pairs(data["responses"]).items()}
    if "samples" not in data:
        return Levels(data["levels"]) if "levels" in data else tuple(data["interval"])
    if "times" in (given := data["samples"]):
        return Samples(**given | {"times": _read_extent(given["times"])})
    return Samples(**given | {"windows": list(map(_read_extent, given["windows"]))})


def _read_region(data: Any) -> Region:
    if "candidates" in data:
        return Region(read_table(data["candidates"]), data["constraints"])
    factors = {name: _read_extent(extent) for name, extent in read_pairs(data["factors"]).items()}
    return Region(factors, data["constraints"])


def _dump_criterion(criterion: Criterion) -> dict[str, Any]:
    name = type(criterion).__name__
    if CRITERIA.get(name) is not type(criterion):
        raise InputError(f"Cannot save the criterion {name}: it is not built in.")
    writers: dict[str, Callable[[Any], Any]] = {
        "region": _dump_region,
        "rival": _dump_model,
        "box": dump_pairs,
        "p": dump_number,
        "at": lambda values: {key: plain(value, "at=") for key, value in values.items()},
        "criterion": _dump_criterion,
        "parts": lambda parts: [{"weight": w} | _dump_criterion(part) for w, part in parts],
        "efficiencies": lambda limits: [{"at_least": e} | _dump_criterion(c) for c, e in limits],
    }
    data = {"name": name}
    for key in arguments_of(type(criterion))[0]:
        if (value := getattr(criterion, key)) is not None:
            data[key] = writers[key](value) if key in writers else value
    return data


def _read_criterion(data: Any) -> str | Criterion:
    if isinstance(data, str):
        return data
    readers: Readers = {
        "region": _read_region,
        "rival": lambda model: from_spec(_convert_mappings(model, read_pairs)),
        "box": read_pairs,
        "p": lambda p: math.inf if p == "inf" else p,
    }
    criterion = read_criterion(data, readers)
    if isinstance(criterion, Compound):
        # Scaling the weights to sum to 1 a second time could move their last digits.
        weights = [float(part["weight"]) for part in data["parts"]]
        if len(weights) != len(criterion.parts) or not math.isclose(sum(weights), 1):
            raise InputError("The weights of the compound criterion do not sum to 1.")
        parts = zip(weights, (part for _, part in criterion.parts), strict=True)
        object.__setattr__(criterion, "parts", tuple(parts))
    return criterion
