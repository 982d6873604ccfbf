"""The library's answers as blocks of a document, in the words and pictures of its reports."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import optdesign as od
from optdesign.diagnostics.power import USUAL_EFFECT
from optdesign.diagnostics.precision import usual_size
from optdesign.notes import paragraphs
from optdesign.report.documents.equations import model_equations
from optdesign.report.documents.sections import settings
from optdesign.report.formats.blocks import Block, Fold, Heading, Text, tabulate
from optdesign.report.plots.fitted import plot_guess
from optdesign.report.text.verdict import title, verdict
from optdesign.report.text.wording import assumed
from optdesign.result.reporting import drawn
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic import to_spec
from optdesign.symbolic.model import has_scale

_DIGITS = 3


def model(problem: od.Problem) -> list[Block]:
    """Each model typeset, with its curve if its parameters have values."""
    blocks: list[Block] = []
    for name, each in compiled_of(problem).each_model().items():
        blocks += [Heading(name, 3)] * bool(name) + list(model_equations(each.on_region.model))
        if each.has_values:
            blocks.append(
                drawn("guess", "The mean at the guessed values", partial(plot_guess, each))
            )
    return blocks


def design(result: od.Result) -> list[Block]:
    """Its table, its bound in a sentence, and the evidence."""
    facts, (rounded, kept) = result._facts(), result.design._dialled()
    return [
        Text(f"{title(facts)}. {verdict(facts, kept)}"),
        Heading(rounded._title(), 3),
        *settings(result.design, ""),
        drawn("evidence", "The design and the evidence for its bound", result.plot),
        Fold("More on the bound", list(map(Text, paragraphs(facts.notes)))),
    ]


def scale_of(result: od.Result, sigma: float) -> float:
    """The user's σ, unless the model fixes its own errors."""
    return sigma if has_scale(result.problem.model) else 1.0


def precision(result: od.Result, sigma: float, n: int | None) -> Iterator[Block]:
    """Standard errors and power. A design that has only shares gets `n` runs."""
    problem, n = result._facts().problem, None if result.n else n or usual_size(result.design)
    sigma = scale_of(result, sigma)
    table = result.estimates(sigma, n).drop(columns="rse").dropna(axis=1, how="all")
    yield Heading(f"Standard errors {assumed(problem, [result.n or n or 1], sigma)}", 3)
    table = table.rename(columns={"se": "standard error"}).reset_index(names="parameter")
    yield from tabulate(table, digits=_DIGITS)
    if "coded" in to_spec(problem.own.model):
        yield Text("They are in coded units, in which each factor runs from −1 to 1.")
    with suppress(od.OptDesignError):  # not every aim has a test
        power = result.power(sigma=sigma, n=n).round(_DIGITS)
        size = (
            "has the value above" if problem.has_values else f"moves the mean by {USUAL_EFFECT:g}σ"
        )
        yield Heading("Power", 3)
        yield Text(f"The chance that a test at the 5% level tells a term from 0, if it {size}.")
        yield from tabulate(power.to_frame("power").reset_index(names=" term"))
