"""The part of a report on what a design buys: precision, power, and checks of the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from optdesign.diagnostics.power import USUAL_EFFECT
from optdesign.report.facts import DesignReport, ProblemFacts
from optdesign.report.formats.blocks import Block, Heading, Notice, Text, tabulate
from optdesign.report.text.wording import assumed, caution_on_freedom
from optdesign.symbolic import to_spec
from optdesign.symbolic.model import has_scale

_DIGITS = 3
_MOST_NAMED = 4
_POOLED = "That takes the prior information as earlier data, which the test will pool with these."


def opening(report: DesignReport, prediction_errors: Sequence[float], own_tests: bool) -> str:
    """One sentence on the figure that the criterion is about; the user's `own_tests` follow it."""
    problem, (sigma, runs, table, *_) = report.facts.problem, report.precision
    if problem.has_rival or report.facts.loss == np.inf:
        return ""
    basis = assumed(problem, [runs or 1], sigma, "a standard deviation of σ")
    lead = basis.replace("for", "With", 1)
    if len(targets := table.drop(_parameters(problem), errors="ignore")) > _MOST_NAMED:
        errors = _span(targets["se"], ".3g", "")
        return f"{lead}, expect standard errors of {errors} for the targets."
    if len(targets) and problem.has_values:
        each = (f"{name} = {row.value:.3g} ± {row.se:.3g}" for name, row in targets.iterrows())
        return f"{lead}, expect {'; '.join(each)} (estimate ± standard error)."
    if len(targets):
        each = (f"{se:.3g} for {name}" for name, se in targets["se"].items())
        return f"{lead}, expect a standard error of {' and '.join(each)}."
    if prediction_errors:
        mean, *largest = prediction_errors
        at_most = f", and {largest[0]:.3g} at most" if largest else ""
        return (
            f"{lead}, a prediction has a standard error of {mean:.2g} on average over the "
            f"region{at_most}."
        )
    if report.power is not None and report.power.any() and not own_tests:
        usual = f"that moves the mean by {USUAL_EFFECT:g}σ"
        size = "of the size given" if problem.has_values else usual
        span = _span(np.floor(100 * report.power), ".0f")
        text = f"{lead}, the power to detect a term {size} is {span}."
        return f"{text} {_POOLED}" if problem.prior else text
    if len(relative := table["rse"][np.isfinite(table["rse"])]):
        return f"{lead}, expect standard errors of {_span(relative, '.2g')} of the values."
    return ""


def _parameters(problem: ProblemFacts) -> list[str]:
    """The rows of `estimates` that are no targets."""
    models = problem.models.items()
    return [f"{m}: {p}" if m else p for m, each in models for p in each.model.parameters]


def benefits(report: DesignReport) -> Iterator[Block]:
    """The whole section."""
    problem, precision = report.facts.problem, report.precision
    table = precision.estimates.replace({"rse": {np.inf: np.nan}})
    text = f"These standard errors are {assumed(problem, [precision.runs or 1], precision.sigma)}"
    text += ", at the central parameter values." if problem.values_vary else "."
    if np.inf in table["se"].to_numpy():
        text += " An infinite one marks what this design cannot estimate."
    if "coded" in to_spec(next(iter(problem.models.values())).model):
        text += " They are in coded units, in which each coded factor runs from −1 to 1."
    table = table.iloc[np.argsort(table.index.isin(_parameters(problem)), kind="stable")]
    yield Heading("What it buys")
    yield Text(text + how_to_change(report))
    table = table.set_axis(["value", "standard error", "in % of the value"], axis=1)
    table = table.dropna(axis=1, how="all").reset_index(names="parameter")
    yield from tabulate(table, digits=_DIGITS)
    yield from power_by_term({"power": report})
    yield from checks({"": report})
    if precision.shrinkage is not None:
        yield Heading("Shrinkage", 3)
        yield Text(
            "With few samples, a subject's own estimates are pulled towards the typical values. "
            "The table gives the share that is lost, as a variance and as a standard deviation "
            "(sd), and the standard error (se) of a subject's random effect."
        )
        yield from tabulate(precision.shrinkage.reset_index(), 100, "result.shrinkage()", _DIGITS)


def how_to_change(report: DesignReport) -> str:
    """Tell the reader of what was assumed for want of an argument."""
    problem, text = report.facts.problem, ""
    if has_scale(problem.own.model):
        one = "observation" if problem.form else "run" if problem.unit == "run" else "sample"
        text = f" σ is the standard deviation of one {one}"
        text += " within a block" if problem.block_columns else ""
        text += "; report(path, sigma=...) takes yours." if report.precision.sigma == 1 else "."
    if report.facts.n is None:
        text += " For another number of runs, give report(path, n=...)."
    return text


def power_by_term(designs: Mapping[str, DesignReport]) -> Iterator[Block]:
    """A column for each design."""
    first = next(iter(designs.values()))
    if first.power is None or not len(first.power):
        return
    problem, table = first.facts.problem, pd.DataFrame({n: d.power for n, d in designs.items()})
    text = "The chance that a test at the 5% level detects each term, "
    if problem.has_values:
        text += "if the parameters have the values given."
    else:
        text += (
            f"if it moves the mean by {USUAL_EFFECT:g}σ between two settings, in the way that is "
            "hardest to detect. result.power(effect=...) takes another size."
        )
    if problem.prior is not None:
        text += f" {_POOLED}"
    if first.off_centre:
        text += (
            " In real units, the test of a factor that is also in a square or an interaction is "
            "about its slope at 0. Model.glm(..., coded=True) moves that to the middle of the "
            "region."
        )
    if any(":" in name and "[T." in name for name in problem.own.model.parameters):
        text += (
            " A term that is also in an interaction with a category is tested at that category's "
            "first level. Write the category as C(name, Sum) to test the average over its levels."
        )
    yield Heading("Power", 3)
    yield Text(text)
    yield from tabulate(table.round(_DIGITS).reset_index(names=" term"), rest="result.power()")


def checks(designs: Mapping[str, DesignReport]) -> Iterator[Block]:
    """The degrees of freedom of each design under each model, and what they leave unchecked."""
    rows, cautions = {}, []
    for name, report in designs.items():
        problem = report.facts.problem
        for model, found in report.precision.freedom.items():
            rows[label := ", ".join(filter(None, [name, model]))] = found._asdict()
            text = caution_on_freedom(found, problem.models[model].model)
            if text and not problem.has_rival:
                cautions.append((label, text))
    if not rows:
        return
    names = {
        "residual": "residual",
        "between": "between blocks",
        "pure_error": "pure error",
        "lack_of_fit": "lack of fit",
    }
    table = pd.DataFrame(rows, dtype=float).T[list(names)]
    table = table.rename(columns=names).dropna(axis=1, how="all")
    yield Heading("Checking the model", 3)
    text = (
        "These are the degrees of freedom that are left after the fit. Repeated runs measure the "
        "pure error, and further settings can show a lack of fit."
    )
    if "between blocks" in table:
        text += " Those between blocks are part of the residual, and add up over all the strata."
    yield Text(text)
    yield from tabulate(table if list(rows) == [""] else table.reset_index(names=""))
    for text in dict.fromkeys(text for _, text in cautions):
        whose = "; ".join(label for label, its in cautions if its == text)
        yield Notice(f"{whose}: {text}" if whose else text)


def _span(values: pd.Series, form: str, unit: str = "%") -> str:
    ends = (f"{float(f'{value:{form}}'):g}{unit}" for value in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))
