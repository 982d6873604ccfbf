"""A result in plain text, laid out as R lays out a fitted model."""

from __future__ import annotations

import html
import textwrap

import numpy as np
import pandas as pd

from optdesign.notes import paragraphs
from optdesign.report.facts import Facts, Precision, ProblemFacts, UnderEach
from optdesign.report.text.verdict import key_figures, title
from optdesign.report.text.wording import (
    assumed,
    caution_on_choices,
    caution_on_freedom,
    nearest_rivals,
    plan_of,
    values_of_each,
)

_SINGULAR = (
    "This design is singular: the whole model cannot be fitted to its data, and it may estimate "
    "the target only at these exact points and parameter values. For a design to run, add some "
    "weight on D with criteria.Compound, or state the uncertainty in theta."
)
_WIDTH = 88
_MOST_CORRELATIONS = 10  # parameters whose whole triangle fits into that width


class Summary(str):
    """Text that shows itself without quotes at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def problem_lines(problem: ProblemFacts) -> list[str]:
    """The model, the region, the parameter values and the criterion, one field each."""
    values = "\n".join(map(": ".join, values_of_each(problem))) or problem.own.values
    lines = [
        _field("Model", str(problem.own.model)),
        _field("Region", str(problem.region)),
        _field("Parameters", values),
        _field("Criterion", f"{problem.own.criterion} ({problem.loss_meaning})"),
    ]
    if problem.existing_runs:
        one, many = (problem.unit, problem.units) if problem.form else ("run", "runs")
        made = f"{problem.existing_runs} {one if problem.existing_runs == 1 else many}"
        lines.append(_field("Existing", f"{made}, counted in the information"))
    lines += [_field(*pair) for pair in plan_of(problem)]
    if problem.prior is not None:
        lines.append(_field("In hand", f"prior information, counted in M: {problem.prior}"))
    return lines


def in_brief(facts: Facts) -> Summary:
    """Only the design and its bound."""
    figures = [f"{name + ':':<19}{value}" for name, value, _ in _figures(facts)]
    return Summary("\n".join([title(facts), repr(facts.design), *figures]))


def summarise(facts: Facts, precision: Precision, each: UnderEach) -> Summary:
    """The whole summary."""
    problem, certificate, lines = facts.problem, facts.certificate, _figures(facts)
    if not np.isnan(certificate.max_sensitivity):
        peak = f"{round(certificate.max_sensitivity, 6):.3g}"
        lines.append(("Max sensitivity", peak, "0 if no shift of the weights can gain"))
    blocks = [title(facts), "\n".join(problem_lines(problem)), repr(facts.design)]
    blocks.append("\n".join(_figure(*line) for line in lines))
    blocks += [textwrap.fill(paragraph, _WIDTH) for paragraph in paragraphs(facts.notes)]
    if each.efficiencies is not None:
        part = "model" if problem.members else "criterion"
        blocks.append(f"Under each {part}:\n{_table(each.efficiencies.rename_axis(None))}")
    if fits := nearest_rivals(each):
        blocks.append("\n".join(textwrap.fill(": ".join(line), _WIDTH) for line in fits))
    if problem.has_worst_cases:
        table = _table(certificate.worst_cases.head(20), index=False)
        blocks.append(f"Least favourable parameter values:\n{table}")
    return Summary("\n\n".join([*blocks, *_errors(facts, precision), *_checks(problem, precision)]))


def _figures(facts: Facts) -> list[tuple[str, str, str]]:
    runs = [("Runs", f"{facts.n:.6g}", "")] if facts.problem.has_budget else []
    return [*runs, *key_figures(facts)]


def _figure(name: str, value: str, meaning: str) -> str:
    line = f"{name + ':':<19}{value}"
    gap = f"\n{'':19}" if len(line) + len(meaning) > _WIDTH - 4 else "  "
    return f"{line}{gap}[{meaning}]" if meaning else line


def _checks(problem: ProblemFacts, precision: Precision) -> list[str]:
    """The degrees of freedom under the largest model, and what they leave unchecked."""
    if precision.foregone:
        return [textwrap.fill(caution_on_choices(precision.foregone), _WIDTH)]
    if precision.shrinkage is not None:
        heading = "Shrinkage of a subject's estimates (shares lost as variance and sd; their se)"
        return [f"{heading}:\n{_table(precision.shrinkage)}"]
    name = max(problem.models, key=lambda name: len(problem.models[name].model.parameters))
    if problem.has_rival or (found := precision.freedom.get(name)) is None:
        return []
    text = f"{found.lack_of_fit} for lack of fit"
    if found.residual is not None:
        between = "" if found.between is None else f" ({found.between} between blocks)"
        text = f"{found.residual} residual{between}, {found.pure_error} for pure error, {text}"
    lines = [f"Degrees of freedom under {name}: {text}" if name else f"Degrees of freedom: {text}"]
    lines += filter(None, [caution_on_freedom(found, problem.models[name].model)])
    return ["\n".join(textwrap.fill(line, _WIDTH) for line in lines)]


def _errors(facts: Facts, precision: Precision) -> list[str]:
    problem, matrix, runs = facts.problem, precision.covariance, precision.runs
    table = precision.estimates.set_axis(["Value", "Std. Error", "In percent"], axis=1)
    table = table.replace({"In percent": {np.inf: np.nan}})
    table = (table if runs else table.drop(columns="In percent")).dropna(axis=1, how="all")
    heading = (
        f"Standard errors {assumed(problem, [runs] if runs else None, precision.sigma, 'sigma')}"
    )
    if problem.values_vary:
        heading += ", at central values"
    if problem.prior is not None:
        heading += ", with the prior information"
    if not runs:
        heading += " (divide by sqrt(N) for N runs)"
    blocks, errors = [f"{heading}:\n{_table(table)}"], np.sqrt(np.diag(matrix))
    known = np.isfinite(errors)
    if not known.all():
        blocks[0] += "\nAn infinite standard error marks what this design cannot estimate."
        if facts.loss < np.inf and not problem.has_rival:
            blocks.append(textwrap.fill(_SINGULAR, _WIDTH))
    if known.sum() > 1 and not problem.members:
        blocks.append(_correlations((matrix / errors / errors[:, None]).loc[known, known]))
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
