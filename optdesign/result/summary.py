"""A result in plain text, laid out as R lays out a fitted model."""

from __future__ import annotations

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.spectral import E, Phi
from optdesign.result.freedom import caution, freedom, in_words
from optdesign.result.precision import assumed, rival_fits
from optdesign.result.subjects import shrinkage
from optdesign.result.verdict import has_bound, key_figures
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.solve.population import Population
from optdesign.solve.several import Several, models_of, rivalries
from optdesign.symbolic.model import has_scale

if TYPE_CHECKING:
    from optdesign.problem import Problem
    from optdesign.result import Result

_SINGULAR = (
    "This design is singular: the whole model cannot be fitted to its data, and it may estimate "
    "the target only at these exact points and parameter values. For a design to run, add some "
    "weight on D with criteria.Compound, or state the uncertainty in theta."
)
_WIDTH = 88
_MOST_RULES = 8
_MOST_CORRELATIONS = 10


class Summary(str):
    """Text that shows itself without quotes at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def title(result: Result) -> str:
    """Such as "Locally D-optimal design"; a design is called optimal only once it is certified."""
    compiled = compiled_of(result.problem)
    kind, name = compiled.uncertainty.describe()[0], compiled.chosen.describe()[0]
    text = f"{kind} {name}-optimal".strip()
    optimality = text.replace("locally", "local") + "ity"
    if result._evaluated:
        text = f"a given design, evaluated for {optimality}"
    elif result._options is None:
        text = f"a design checked for {optimality}"
    elif not result.converged:
        text = f"best design found for {optimality} (not certified)"
    elif not has_bound(result):
        text = f"best design found for {optimality}"
    else:
        text += " design" if result.design.counts is None else " exact design"
    return text if text.startswith("c-") else text[0].upper() + text[1:]


def plan_of(problem: Problem) -> list[tuple[str, str]]:
    """The structure and the allocation, where there are any."""
    lines = []
    if (structure := problem.structure) is not None:
        strata = structure if isinstance(structure, list) else [structure]
        lines.append(("Structure", "; within them, ".join(map(str, strata))))
    if rules := problem.allocation:
        listed = "; ".join(map(str, rules[:_MOST_RULES]))
        lines.append(("Allocation", listed + "; ..." * (len(rules) > _MOST_RULES)))
    return lines


def loss_meaning(problem: Problem) -> str:
    """What the loss is, such as "largest -log det M over the parameter values"."""
    compiled = compiled_of(problem)
    logarithmic = compiled.criterion.degree is not None
    meaning = compiled.uncertainty.loss_meaning(compiled.chosen.describe()[1], logarithmic)
    on_region = compiled.on_region
    absorbed = [name for name in on_region.model.parameters if name not in on_region.wanted]
    if absorbed and isinstance(compiled.chosen, D | A | E | Phi):
        meaning += f", without {', '.join(absorbed)}, which the blocks absorb"
    return meaning + ", for all the runs together" * compiled.has_budget


def values_of_each(across: Across) -> list[tuple[str, str]]:
    """For each of several models, its parameter values and its criterion."""
    lines = []
    for name, _, problem in across.candidates:
        kind, values = compiled_of(problem).uncertainty.describe()
        criterion, loss, _ = compiled_of(problem).chosen.describe()
        plain = criterion in ("D", "A", "E")
        aim = f"{kind} {criterion}".removeprefix("locally").strip() + f" ({loss})" * (not plain)
        lines.append((name, f"{values}; {aim}"))
    return lines


def problem_lines(problem: Problem) -> list[str]:
    """The model, the region, the parameter values and the criterion, one field each."""
    compiled = compiled_of(problem)
    values = compiled.uncertainty.describe()[1]
    if isinstance(problem.criterion, Across):
        values = "\n".join(map(": ".join, values_of_each(problem.criterion)))
    lines = [
        _field("Model", str(problem.model)),
        _field("Region", str(problem.region)),
        _field("Parameters", values),
        _field("Criterion", f"{compiled.chosen.describe()[0]} ({loss_meaning(problem)})"),
    ]
    if problem.existing is not None and (counts := problem.existing.counts) is not None:
        lines.append(_field("Existing", f"{counts.sum()} runs, counted in the information"))
    lines += [_field(*pair) for pair in plan_of(problem)]
    if problem._prior is not None:
        lines.append(_field("In hand", f"prior information, counted in M: {problem._prior}"))
    return lines


def summarise(
    result: Result, sigma: float = 1.0, n: int | None = None, brief: bool = False
) -> Summary:
    """Write the whole summary, or only the design and its bound."""
    problem, certificate = result.problem, result.certificate
    lines = [("Runs", f"{result.n:.6g}", "")] if compiled_of(problem).has_budget else []
    lines += key_figures(result)
    if brief:
        figures = [f"{name + ':':<19}{value}" for name, value, _ in lines]
        return Summary("\n".join([title(result), repr(result.design), *figures]))
    if problem.structure is None and not result._evaluated:
        peak = f"{round(certificate.max_sensitivity, 6):.3g}"
        lines.append(("Max sensitivity", peak, "0 if no shift of the weights can gain"))
    figures = [_figure(*line) for line in lines]
    blocks = [title(result), "\n".join(problem_lines(problem)), repr(result.design)]
    blocks += ["\n".join(figures), *(textwrap.fill(note, _WIDTH) for note in result._notes)]
    if isinstance(compiled_of(problem), Several):
        each = "model" if isinstance(problem.criterion, Across) else "criterion"
        blocks.append(f"Under each {each}:\n{_table(result.efficiencies().rename_axis(None))}")
    if fits := rival_fits(rivalries(compiled_of(problem)), result.design):
        blocks.append("\n".join(textwrap.fill(": ".join(line), _WIDTH) for line in fits))
    if compiled_of(problem).uncertainty.has_worst_cases:
        table = _table(certificate.worst_cases.head(20), index=False)
        blocks.append(f"Least favourable parameter values:\n{table}")
    blocks += _precision(result, sigma, n)
    return Summary("\n\n".join([*blocks, *_checks(result, n)]))


def _figure(name: str, value: str, meaning: str) -> str:
    line = f"{name + ':':<19}{value}"
    gap = f"\n{'':19}" if len(line) + len(meaning) > _WIDTH - 4 else "  "
    return f"{line}{gap}[{meaning}]" if meaning else line


def _checks(result: Result, n: int | None) -> list[str]:
    """The degrees of freedom under the largest model, and what they leave unchecked."""
    compiled = compiled_of(result.problem)
    if isinstance(compiled, Population):
        heading = "Shrinkage of a subject's estimates (shares lost as variance and sd; their se)"
        return [f"{heading}:\n{_table(shrinkage(compiled, result.design))}"]
    name, each = max(models_of(compiled).items(), key=lambda pair: len(pair[1].central))
    if rivalries(compiled) or (found := freedom(each, result.design, n or result.n)) is None:
        return []
    lines = [f"Degrees of freedom{f' under {name}' * bool(name)}: {in_words(found)}"]
    lines += filter(None, [caution(found, has_scale(each.single.model))])
    return ["\n".join(textwrap.fill(line, _WIDTH) for line in lines)]


def _precision(result: Result, sigma: float, n: int | None) -> list[str]:
    problem, compiled = result.problem, compiled_of(result.problem)
    matrix, runs = result.covariance(), n or result.n
    errors = np.sqrt(np.diag(matrix))
    table = result.estimates(sigma, 1 if n is None and runs is None else n)
    table = table.set_axis(["Value", "Std. Error", "In percent"], axis=1).replace(
        {"In percent": {np.inf: np.nan}}
    )
    table = (table if runs else table.drop(columns="In percent")).dropna(axis=1, how="all")
    heading = f"Standard errors {assumed(compiled, [runs] if runs else None, sigma, 'sigma')}"
    heading += ", at central values" * compiled.uncertainty.varies
    heading += ", with the prior information" * (problem._prior is not None)
    heading += " (divide by sqrt(N) for N runs)" * (not runs)
    blocks = [f"{heading}:\n{_table(table)}"]
    known = np.isfinite(errors)
    if not known.all():
        blocks[0] += "\nAn infinite standard error marks what this design cannot estimate."
        if result.loss < np.inf and not rivalries(compiled):
            blocks.append(textwrap.fill(_SINGULAR, _WIDTH))
    if known.sum() > 1 and not isinstance(problem.criterion, Across):
        correlation = (matrix / errors / errors[:, None]).loc[known, known]
        blocks.append(_correlations(correlation))
    return blocks


def _correlations(correlation: pd.DataFrame) -> str:
    lower = np.tri(len(correlation), k=-1, dtype=bool)
    if len(correlation) <= _MOST_CORRELATIONS:
        shown = (correlation.round(2) + 0.0).where(lower).iloc[1:, :-1]
        text = shown.to_string(float_format="{:.2f}".format, na_rep="")
        return "Correlation of the estimates:\n" + "\n".join(map(str.rstrip, text.splitlines()))
    pairs = correlation.where(lower).stack().dropna()
    strongest = pairs.loc[pairs.abs().nlargest(5).index]
    lines = [f"  {a} and {b}: {value:.2f}" for (a, b), value in strongest.items()]
    return "\n".join(["Strongest correlations of the estimates (all: covariance()):", *lines])


def _table(frame: pd.DataFrame, index: bool = True) -> str:
    return frame.to_string(index=index, float_format="{:.5g}".format, na_rep="")


def _field(name: str, text: str) -> str:
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, _WIDTH - 12)]
    return f"{name + ':':<12}" + "\n            ".join(lines)
