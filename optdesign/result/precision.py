"""The standard errors of a design, as tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.discrimination import Discrimination
from optdesign.solve.several import Several
from optdesign.symbolic import compile_functions
from optdesign.symbolic.model import has_scale, population_of


def standard_errors(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """The `value` and the `error` per run of each parameter and of each target."""
    if isinstance(compiled, Several) and compiled.truth is None:
        tables = {name: standard_errors(each, design) for name, each in compiled.members.items()}
        return pd.concat([t.rename(f"{name}: ".__add__) for name, t in tables.items()])
    model, theta = compiled.on_region.model, compiled.central[None]
    texts = [text for text in compiled.chosen.functions() if text not in model.parameters]
    doses = dict(compiled.criterion.doses)
    with numerics():
        parts = [compile_functions(texts, model)(theta)] if texts else []
        parts += [dose(theta) for dose in doses.values()]
    values, errors = [theta[0]], [np.diag(compiled.covariance(design))]
    for value, gradients in parts:
        values.append(value[0])
        errors.append(np.diag(compiled.covariance(design, gradients[0])))
    known = 1.0 if compiled.uncertainty.given is not None else np.nan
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


def assumed(
    compiled: CompiledProblem, sizes: Sequence[float] | None, sigma: float, name: str = "σ"
) -> str:
    """Such as "for 12 runs and σ = 1"; without `sizes`, the figures are per run."""
    model = compiled.single.model
    unit = "subject" if population_of(model) else "run"
    counts = [f"{size + compiled.runs_made:.6g}" for size in sizes or ()]
    if counts:
        listed = counts[0] if len({*counts}) == 1 else " and ".join(counts)
        text, joint = f"for {listed} {unit}s" + " in all" * bool(compiled.runs_made), " and"
    else:
        text, joint = f"per {unit}", ", for"
    return f"{text}{joint} {name} = {sigma:.5g}" if has_scale(model) else text


def rival_fits(rivalries: dict[str, Discrimination], design: Design) -> list[tuple[str, str]]:
    """For each rival, a heading and the values at which it comes nearest to the model."""
    lines = []
    for name, part in rivalries.items():
        fit, true = part.best_fit(design), len(part.central)
        pairs = list(part.on_region.named(fit).items())
        text = ", ".join(f"{key.removesuffix(' (rival)')} = {v:.6g}" for key, v in pairs[true:])
        if part.uncertainty.varies:
            text += ", to " + ", ".join(f"{key} = {value:.6g}" for key, value in pairs[:true])
        lines.append((f"The rival's best fit{f' ({name})' * bool(name)}", text))
    return lines
