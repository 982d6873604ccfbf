"""The report on several designs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from optdesign._util.digits import counted, rounded_down
from optdesign.notes import paragraphs
from optdesign.report.documents import sections
from optdesign.report.documents.benefits import checks, how_to_change, power_by_term
from optdesign.report.facts import DesignReport, Figures, ProblemFacts, Reproduction
from optdesign.report.formats.blocks import Block, Fold, Heading, Table, Text, cell
from optdesign.report.text.verdict import percent
from optdesign.report.text.wording import assumed

_MOST_NAMED = 4  # designs in the opening
_NO_MORE = 0.05  # percent of further runs, below which two designs are as good as equal
_PLAINLY = {"support": "distinct settings", "extra_percent": "extra runs, %"}


def comparison_document(
    designs: Mapping[str, DesignReport], table: pd.DataFrame, figures: Figures, code: Reproduction
) -> Iterator[Block]:
    """Every block of the report; `table` is that of the comparison."""
    problem = next(iter(designs.values())).facts.problem
    yield Heading(f"A comparison of {counted(len(designs), 'design')}", 1)
    yield Text(_verdict(table))
    yield from _side_by_side(designs, table, problem)
    yield figures["designs"]
    yield from _benefits(designs, figures)
    yield from sections.robustness(designs, figures)
    yield from sections.diagnostics(figures)
    yield Heading("Each design")
    for number, (name, report) in enumerate(designs.items(), 1):
        design, expression = report.facts.design, f"designs[{name!r}]"
        blocks = list(sections.settings(design, expression))
        if design.counts is not None:
            blocks += sections.run_sheet(design, expression, f"runs{number}")
        blocks += [figures[f"sensitivity{number}"], *map(Text, paragraphs(report.facts.notes))]
        yield Fold(f"{name}: {design._title()}", blocks)
    yield from sections.question(problem)
    yield Heading("Appendix")
    yield from sections.models(problem)
    yield Fold("Reproducing it", list(sections.reproduction(code)))


def _verdict(table: pd.DataFrame) -> str:
    if not np.isfinite(table["loss"]).any():
        return "No design here can estimate the target."
    best = int(np.argmax(table["efficiency"]))
    row = table.iloc[best]
    sentences = [f"Run for run, none does better than “{row.name}”."]
    for name, extra in table["extra_percent"].drop(table.index[best])[:_MOST_NAMED].items():
        need = f"needs {extra:.3g}% more runs to match it" if extra >= _NO_MORE else "matches it"
        sentences.append(f"“{name}” {need if extra < np.inf else 'cannot match it'}.")
    if "worst_efficiency" in table:
        sentences.append(
            f"At the least favourable parameter values, “{row.name}” has an efficiency of "
            f"{percent(row['worst_efficiency'], 1)}."
        )
    if row["efficiency_bound"] > 0:
        sentences.append(
            f"“{row.name}” reaches at least {percent(row['efficiency_bound'])} of the best that "
            "any design can do under your rules."
        )
    return " ".join(sentences)


def _benefits(designs: Mapping[str, DesignReport], figures: Figures) -> Iterator[Block]:
    first = next(iter(designs.values()))
    errors = pd.DataFrame({name: d.precision.estimates["se"] for name, d in designs.items()})
    sizes = [design.precision.runs or 1 for design in designs.values()]
    basis = assumed(first.facts.problem, sizes, first.precision.sigma)
    yield Heading("What they buy")
    yield from sections.pictures(figures, "response")
    yield Text(f"These standard errors are {basis}.{how_to_change(first)}")
    yield _by_design(errors.T.map(partial(cell, digits=3)), "parameter")
    yield from power_by_term(designs)
    yield from checks(designs)


def _on_proofs(designs: Mapping[str, DesignReport]) -> str:
    results = ((name, design.facts) for name, design in designs.items())
    names = [f"“{name}”" for name, r in results if not r.certificate.proved and r.loss < np.inf]
    if not names:
        return "The bounds are proved."
    return f"The bound is an estimate for {', '.join(names)}."


def _side_by_side(
    designs: Mapping[str, DesignReport], table: pd.DataFrame, problem: ProblemFacts
) -> Iterator[Block]:
    errors = table[[column for column in table if column.startswith("se(")]]
    figures = table.drop(columns=errors.columns).dropna(axis=1, how="all").astype(float)
    bounds = table["efficiency_bound"].map(partial(rounded_down, digits=4))
    shown = figures.map(partial(cell, digits=4)).assign(efficiency_bound=bounds)
    shown = shown.rename(columns=_PLAINLY).assign(loss=figures["loss"].map(cell))
    yield Heading("The designs side by side")
    yield _by_design(shown.rename(columns=lambda column: column.replace("_", " ")), "")
    text = (
        "Efficiency is measured against the best design here, and the bound against the best "
        "that there can be."
        if problem.has_layout
        else "Efficiency is measured against the best approximate design, and the bound is a value "
        f"that it cannot be below. {_on_proofs(designs)} The extra runs are what a design "
        "needs, in the same proportions, to match the best one here. An exact design has whole "
        "runs, so even the best of them can have an efficiency below 1."
    )
    if "worst_efficiency" in table:
        text += " The worst efficiency is the lowest against any of the locally optimal designs."
    yield Text(text)


def _by_design(cells: pd.DataFrame, corner: str) -> Table:
    """Turn a table so that each design has a column."""
    rows = [[str(name), *column] for name, column in cells.items()]
    return Table([corner, *map(str, cells.index)], rows, [False] + [True] * len(cells))
