"""The standard errors of a design, and how it fares under each of several models."""

from __future__ import annotations

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.information.rivalry import Rivalry
from optdesign.search.context import SearchContext
from optdesign.search.proving import true_log_loss
from optdesign.search.several.models import Blend
from optdesign.search.several.rivals import RivalSolver
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic import compile_functions


def estimates(compiled: CompiledProblem, design: Design, sigma: float, runs: float) -> pd.DataFrame:
    """See `Result.estimates`."""
    table = _standard_errors(compiled, design)
    table["se"] = sigma * table.pop("error") / np.sqrt(runs + compiled.existing_runs)
    return table.assign(rse=100 * table["se"] / table["value"].abs())


def _standard_errors(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """The `value` and the `error` per run of each parameter and of each target."""
    if (chosen := compiled.models.chosen) is None:
        members = compiled.each_member().items()
        tables = {name: _standard_errors(each, design) for name, each in members}
        return pd.concat([t.rename(f"{name}: ".__add__) for name, t in tables.items()])
    model, theta = compiled.on_region.model, compiled.models.central[None]
    texts = [text for text in chosen.functions() if text not in model.parameters]
    doses = dict(compiled.models.criterion.doses)
    with numerics():
        parts = [compile_functions(texts, model)(theta)] if texts else []
        parts += [dose(theta) for dose in doses.values()]
    values, errors = [theta[0]], [np.diag(compiled.covariance(design))]
    for value, gradients in parts:
        values.append(value[0])
        errors.append(np.diag(compiled.covariance(design, gradients[0])))
    known = 1.0 if compiled.models.uncertainty.given is not None else np.nan
    columns = {"value": known * np.concatenate(values), "error": np.sqrt(np.concatenate(errors))}
    return pd.DataFrame(columns, index=[*model.parameters, *texts, *doses])


def usual_sizes(design: Design) -> list[int]:
    """The two least numbers of runs to which a design can be rounded, and two round ones."""
    least = len(design.weights)
    ladder = (step * 10**power for power in range(1, 10) for step in (1, 2, 5))
    return [least, least + 1, *[n for n in ladder if n > least + 1][:2]]


def usual_size(design: Design) -> int:
    """The number of runs for which an approximate design is shown, unless the user gives one."""
    return usual_sizes(design)[-1]


def efficiencies(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """The loss of a design under each member, and its efficiency against the member's best."""
    x, w, runs = compiled.encode(design, inside=False)
    w, rows, blend = compiled.amounts(x, w, design), {}, compiled.models.criterion
    with numerics():
        for name, member in compiled.each_member().items():
            solver = member.reference_solver(SearchContext(), runs)
            best, ours = solver.optimum().log_loss, true_log_loss(solver, x, w)
            rows[name] = solver.loss(ours), float(np.exp(min(best - ours, 0)))
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"), ["loss", "efficiency"])
    if isinstance(blend, Blend) and blend.how != "least":
        weights = dict(zip(blend.places, blend.weights, strict=True))
        table.insert(0, "weight", [weights.get(place, 0.0) for place in range(len(table))])
    return table


def rivalries(compiled: CompiledProblem) -> dict[str, CompiledProblem]:
    """The parts of a problem that have the criterion T, by name; a lone one has none."""
    if isinstance(compiled.on_region, Rivalry):
        return {"": compiled}
    return {
        f"{name}, {inner}".removesuffix(", "): found
        for name, member in compiled.each_member().items()
        for inner, found in rivalries(member).items()
    }


def best_fit(part: CompiledProblem, design: Design) -> Array:
    """The scenario (P,) of a rival's best fit, to the central true values or the worst."""
    x, w, runs = part.encode(design, inside=False)
    assert isinstance(part.on_region, Rivalry)
    with numerics():
        if part.models.uncertainty.has_worst_cases:
            w = part.amounts(x, w, design)
            solver = part.unrestricted_solver(SearchContext(), runs)
        else:
            on_region = part.on_region.adding(runs or part.bought(x, design))
            solver = RivalSolver(on_region, part.models.criterion, SearchContext())
        assert isinstance(solver, RivalSolver)
        solver.assess(x, w)
    return solver.working_set.best[solver.working_set.log_losses.argmax()]


def rival_fits(
    compiled: CompiledProblem, design: Design
) -> dict[str, tuple[dict[str, float], dict[str, float] | None]]:
    """Each rival's best values, and the true ones that it fits if those vary."""
    fits = {}
    for name, part in rivalries(compiled).items():
        pairs = list(part.on_region.named(best_fit(part, design)).items())
        size = len(part.models.central)
        rival = {key.removesuffix(" (rival)"): value for key, value in pairs[size:]}
        fits[name] = rival, dict(pairs[:size]) if part.models.uncertainty.varies else None
    return fits
