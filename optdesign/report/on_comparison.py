"""The report on several designs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from optdesign.certificate.certificate import rounded_down
from optdesign.report import sections
from optdesign.report.benefits import checks, how_to_change, n_for, power_by_term
from optdesign.report.document import Block, Fold, Heading, Table, Text, cell
from optdesign.report.script import Script
from optdesign.result import Result
from optdesign.result.precision import assumed
from optdesign.result.verdict import percent
from optdesign.solve.compiled import compiled_of
from optdesign.studies.comparison import Comparison

_MOST_NAMED = 4  # designs in the opening
_NO_MORE = 0.05  # percent of further runs, below which two designs are as good as equal
_PLAINLY = {"support": "distinct settings", "extra_percent": "extra runs, %"}


def comparison_document(
    comparison: Comparison, sigma: float, n: int | None, sizes: Mapping[str, float], stem: str
) -> Iterator[Block]:
    """Every block of the report, with so many runs of each design; `stem` names its files."""
    problem, results = comparison.problem, comparison.results
    designs = {name: result.design for name, result in results.items()}
    yield Heading(f"A comparison of {len(results)} design{'s' * (len(results) > 1)}", 1)
    yield Text(_verdict(comparison.table))
    yield from _side_by_side(comparison)
    yield from _benefits(comparison, sigma, n, sizes)
    yield from sections.robustness(problem, designs)
    yield from sections.diagnostics(problem, comparison.plot, sigma, n)
    yield Heading("Each design")
    for number, (name, result) in enumerate(results.items(), 1):
        yield Fold(f"{name}: {result.design._title()}", list(_one(result, name, number)))
    yield from sections.question(problem)
    yield Heading("Appendix")
    yield from sections.models(problem)
    script = Script(problem, stem)
    script.add(f"comparison = problem.compare({script.assign('designs', designs)})")
    script.add("print(comparison)")
    yield from sections.folded(sections.reproduction(script))


def _one(result: Result, name: str, number: int) -> Iterator[Block]:
    expression = f"designs[{name!r}]"
    yield from sections.settings(result.design, expression)
    if result.design.counts is not None:
        yield from sections.run_sheet(result.design, expression, f"runs{number}")
    kind = "Sensitivity function" if result.problem.structure is None else "Settings"
    yield sections.picture(f"sensitivity{number}", f"{kind} of {name}", result.plot)
    yield from map(Text, result._notes)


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


def _benefits(
    comparison: Comparison, sigma: float, n: int | None, sizes: Mapping[str, float]
) -> Iterator[Block]:
    problem, results = comparison.problem, comparison.results
    errors = {
        name: result.estimates(sigma, n_for(result, sizes[name]))["se"]
        for name, result in results.items()
    }
    yield Heading("What they buy")
    if sections.has_response(problem):
        yield from sections.drawn(
            "response", partial(comparison.plot, kind="response", sigma=sigma, n=n)
        )
    basis = assumed(compiled_of(problem), [*sizes.values()], sigma)
    yield Text(
        f"These standard errors are {basis}.{how_to_change(next(iter(results.values())), sigma)}"
    )
    yield _by_design(pd.DataFrame(errors).T.map(partial(cell, digits=3)), "parameter")
    yield from power_by_term(results, sigma, sizes)
    yield from checks(results, sizes)


def _on_proofs(comparison: Comparison) -> str:
    results = comparison.results.items()
    names = [f"“{name}”" for name, r in results if not r.certificate.proved and r.loss < np.inf]
    return (
        f"The bound is an estimate for {', '.join(names)}." if names else "The bounds are proved."
    )


def _side_by_side(comparison: Comparison) -> Iterator[Block]:
    table = comparison.table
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
        if comparison.problem.structure is not None
        else "Efficiency is measured against the best approximate design, and the bound is a value "
        f"that it cannot be below. {_on_proofs(comparison)} The extra runs are what a design "
        "needs, in the same proportions, to match the best one here. An exact design has whole "
        "runs, so even the best of them can have an efficiency below 1."
    )
    if "worst_efficiency" in table:
        text += " The worst efficiency is the lowest against any of the locally optimal designs."
    yield Text(text)
    yield sections.picture("designs", "The designs side by side", comparison.plot)


def _by_design(cells: pd.DataFrame, corner: str) -> Table:
    """Turn a table so that each design has a column."""
    rows = [[str(name), *column] for name, column in cells.items()]
    return Table([corner, *map(str, cells.index)], rows, [False] + [True] * len(cells))
