"""The part of a report on what a design buys: precision, power, and checks of the model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from optdesign.criteria import G, I
from optdesign.quadrature.region import uniform_points
from optdesign.report.document import Block, Heading, Notice, Text, tabulate
from optdesign.result import Result
from optdesign.result.freedom import caution, freedom
from optdesign.result.power import USUAL_EFFECT
from optdesign.result.precision import assumed
from optdesign.result.prediction import Prediction
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.solve.several import has_values, models_of, rivalries
from optdesign.structure.strata import Strata
from optdesign.symbolic import to_spec
from optdesign.symbolic.model import has_scale, is_linear_formula, population_of, terms_of

_DIGITS = 3
_MOST_NAMED = 4
_POOLED = "That takes the prior information as earlier data, which the test will pool with these."
_SAMPLE = 1024  # points of the region


def has_terms(compiled: CompiledProblem) -> bool:
    """Whether a reader would test each term against 0."""
    return not rivalries(compiled) and all(
        is_linear_formula(each.single.model) or each.uncertainty.given is None
        for each in models_of(compiled).values()
    )


def in_brief(result: Result, sigma: float, runs: float) -> str:
    """One sentence for the opening, on the figure that the criterion is about."""
    compiled = compiled_of(result.problem)
    if rivalries(compiled) or result.loss == np.inf:
        return ""
    lead = assumed(compiled, [runs], sigma, "a standard deviation of σ").replace("for", "With", 1)
    table = result.estimates(sigma, n_for(result, runs))
    if len(targets := table.drop(_parameters(compiled), errors="ignore")) > _MOST_NAMED:
        errors = _span(targets["se"], ".3g", "")
        return f"{lead}, expect standard errors of {errors} for the targets."
    if len(targets) and has_values(compiled):
        each = (f"{name} = {row.value:.3g} ± {row.se:.3g}" for name, row in targets.iterrows())
        return f"{lead}, expect {'; '.join(each)} (estimate ± standard error)."
    if len(targets):
        each = (f"{se:.3g} for {name}" for name, se in targets["se"].items())
        return f"{lead}, expect a standard error of {' and '.join(each)}."
    if isinstance(compiled.chosen, I | G) and compiled.chosen.region is None:
        points = uniform_points(compiled.single.single_runs, _SAMPLE)
        variances = Prediction(compiled, result.design, runs, sigma).variance(points)
        text = f"{lead}, a prediction has a standard error of {np.nanmean(variances) ** 0.5:.2g}"
        text += " on average over the region"
        is_the_loss = variances.shape[1] == 1 and not compiled.uncertainty.varies
        if isinstance(compiled.chosen, G) and is_the_loss:
            per_run = result.loss * ((result.n or 1) if compiled.has_budget else 1)
            text += f", and {sigma * (per_run / (runs + compiled.runs_made)) ** 0.5:.3g} at most"
        return f"{text}."
    if has_terms(compiled) and (power := _power(result, sigma, runs)).any():
        size = (
            "of the size given"
            if has_values(compiled)
            else f"that moves the mean by {USUAL_EFFECT:g}σ"
        )
        pooled = f" {_POOLED}" * (compiled.single.prior is not None)
        return (
            f"{lead}, the power to detect a term {size} is {_span(np.floor(100 * power), '.0f')}."
            + pooled
        )
    if len(relative := table["rse"][np.isfinite(table["rse"])]):
        return f"{lead}, expect standard errors of {_span(relative, '.2g')} of the values."
    return ""


def _parameters(compiled: CompiledProblem) -> list[str]:
    """The rows of `estimates` that are no targets."""
    models = models_of(compiled).items()
    return [f"{m}: {p}" if m else p for m, each in models for p in each.single.model.parameters]


def benefits(result: Result, sigma: float, runs: float) -> Iterator[Block]:
    """The whole section."""
    compiled = compiled_of(result.problem)
    table = result.estimates(sigma, n_for(result, runs)).replace({"rse": {np.inf: np.nan}})
    text = f"These standard errors are {assumed(compiled, [runs], sigma)}"
    text += ", at the central parameter values." if compiled.uncertainty.varies else "."
    if np.inf in table["se"].to_numpy():
        text += " An infinite one marks what this design cannot estimate."
    if "coded" in to_spec(next(iter(models_of(compiled).values())).single.model):
        text += " They are in coded units, in which each factor runs from −1 to 1."
    table = table.iloc[np.argsort(table.index.isin(_parameters(compiled)), kind="stable")]
    yield Heading("What it buys")
    yield Text(text + how_to_change(result, sigma))
    table = table.set_axis(["value", "standard error", "in % of the value"], axis=1)
    yield from tabulate(
        table.dropna(axis=1, how="all").reset_index(names="parameter"), digits=_DIGITS
    )
    yield from power_by_term({"power": result}, sigma, {"power": runs})
    yield from checks({"": result}, {"": runs})
    if population_of(result.problem.model):
        yield Heading("Shrinkage", 3)
        yield Text(
            "With few samples, a subject's own estimates are pulled towards the typical values. "
            "The table gives the share that is lost, as a variance and as a standard deviation "
            "(sd), and the standard error (se) of a subject's random effect."
        )
        yield from tabulate(result.shrinkage().reset_index(), 100, "result.shrinkage()", _DIGITS)


def how_to_change(result: Result, sigma: float) -> str:
    """Tell the reader of what was assumed for want of an argument."""
    text = ""
    if has_scale(result.problem.model):
        within = " within a block" * isinstance(compiled_of(result.problem).structure, Strata)
        text = f" σ is the standard deviation of one run{within}"
        text += "; report(path, sigma=...) takes yours." if sigma == 1 else "."
    return text + " For another number of runs, give report(path, n=...)." * (result.n is None)


def power_by_term(
    results: Mapping[str, Result], sigma: float, runs: Mapping[str, float]
) -> Iterator[Block]:
    """A column for each design."""
    problem = next(iter(results.values())).problem
    if not has_terms(compiled_of(problem)):
        return
    table = pd.DataFrame({name: _power(r, sigma, runs[name]) for name, r in results.items()})
    if not len(table):
        return
    text = "The chance that a test at the 5% level detects each term, "
    if has_values(compiled_of(problem)):
        text += "if the parameters have the values given."
    else:
        text += (
            f"if it moves the mean by {USUAL_EFFECT:g}σ between two settings, in the way that is "
            "hardest to detect. result.power(effect=...) takes another size."
        )
    text += f" {_POOLED}" * (problem.prior_information is not None)
    if _is_off_centre(compiled_of(problem)):
        text += (
            " In real units, the test of a factor that is also in a square or an interaction is "
            "about its slope at 0. Model.glm(..., coded=True) moves that to the middle of the "
            "region."
        )
    if any(":" in name and "[T." in name for name in problem.model.parameters):
        text += (
            " A term that is also in an interaction with a category is tested at that category's "
            "first level. Write the category as C(name, Sum) to test the average over its levels."
        )
    yield Heading("Power", 3)
    yield Text(text)
    yield from tabulate(
        table.round(_DIGITS).rename_axis(" term").reset_index(), rest="result.power()"
    )


def checks(results: Mapping[str, Result], runs: Mapping[str, float]) -> Iterator[Block]:
    """The degrees of freedom of each design under each model, and what they leave unchecked."""
    rows, cautions = {}, []
    for name, result in results.items():
        compiled = compiled_of(result.problem)
        for model, each in models_of(compiled).items():
            if (found := freedom(each, result.design, runs[name])) is None:
                continue
            rows[label := ", ".join(filter(None, [name, model]))] = found._asdict()
            if not rivalries(compiled) and (text := caution(found, has_scale(each.single.model))):
                cautions.append((label, text))
    if not rows:
        return
    names = {
        "residual": "residual",
        "between": "between blocks",
        "pure_error": "pure error",
        "lack_of_fit": "lack of fit",
    }
    table = (
        pd.DataFrame(rows, dtype=float)
        .T[list(names)]
        .rename(columns=names)
        .dropna(axis=1, how="all")
    )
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


def _is_off_centre(compiled: CompiledProblem) -> bool:
    """Whether an R formula has products of numbers in real units, whose middle is not 0."""
    on_region, model = compiled.on_region, compiled.on_region.model
    if not is_linear_formula(model) or "coded" in to_spec(model) or on_region.space.has_faces:
        return False
    products = any(re.search(r":|\^|\*|poly", term) for term in terms_of(model))
    return products and any(map(sum, on_region.space.ranges(on_region.levels).values()))


def _power(result: Result, sigma: float, runs: float) -> pd.Series:
    """Nobody tests a constant, nor the terms that stand for it in a mixture."""
    found, model = result.power(sigma=sigma, n=n_for(result, runs)), result.problem.model
    is_mixture = compiled_of(result.problem).on_region.space.has_faces
    constants = model.factors if is_mixture and "Intercept" not in model.parameters else ()
    return found.drop(["Intercept", *constants], errors="ignore")


def n_for(result: Result, runs: float) -> int | None:
    """The `n` that asks a result for so many runs: None for its own, which need not be whole."""
    return None if runs == result.n else int(runs)


def _span(values: pd.Series, form: str, unit: str = "%") -> str:
    ends = (f"{float(f'{value:{form}}'):g}{unit}" for value in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))
