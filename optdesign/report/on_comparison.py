"""The report on several designs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from optdesign.certificate.certificate import rounded_down
from optdesign.report import sections
from optdesign.report.document import Block, Heading, Table, Text, cell, tabulate
from optdesign.report.script import Script
from optdesign.studies.comparison import Comparison


def comparison_document(comparison: Comparison, stem: str) -> Iterator[Block]:
    """Every block of the report; `stem` begins the names of the files that go with it."""
    problem, results = comparison.problem, comparison.results
    designs = {name: result.design for name, result in results.items()}
    yield Heading(f"A comparison of {len(results)} design{'s' * (len(results) > 1)}", 1)
    yield Text(_verdict(comparison.table))
    yield from sections.question(problem)
    yield from _side_by_side(comparison)
    yield from sections.models(problem)
    yield from sections.robustness(problem, designs)
    for number, (name, result) in enumerate(results.items(), 1):
        expression = f"designs[{name!r}]"
        yield Heading(f"Design {number}: {name}")
        yield Text(f"{result.design._title()}.")
        yield from tabulate(result.design.to_frame(), rest=f"{expression}.to_frame()")
        description = (
            f"{'Sensitivity function' if problem.structure is None else 'Settings'} of {name}"
        )
        yield sections.picture(f"sensitivity{number}", description, result.plot)
        yield from map(Text, result._notes)
        if result.design.counts is not None:
            yield Heading("Run sheet", 3)
            yield from sections.run_sheet(result.design, expression)
    script = Script(problem, stem)
    script.add(f"comparison = problem.compare({script.assign('designs', designs)})")
    script.add("print(comparison)")
    yield from sections.reproduction(script)


def _verdict(table: pd.DataFrame) -> str:
    if not np.isfinite(table["loss"]).any():
        return "No design here can estimate the target."
    best = int(np.argmax(table["efficiency"]))
    bound = rounded_down(table["efficiency_bound"].iloc[best])
    name = table.index[best]
    return f"Run for run, none does better than “{name}”, whose efficiency is at least {bound}."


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
    shown = figures.map(cell).assign(efficiency_bound=table["efficiency_bound"].map(rounded_down))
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
    yield Heading("Standard errors per run", 3)
    yield Text("Divide by √N for N runs. They hold at the central parameter values, for σ = 1.")
    yield _by_design(errors.map(cell).rename(columns=lambda column: column[3:-1]), "parameter")


def _by_design(cells: pd.DataFrame, corner: str) -> Table:
    """Turn a table so that each design has a column."""
    rows = [[str(name), *column] for name, column in cells.items()]
    return Table([corner, *map(str, cells.index)], rows, [False] + [True] * len(cells))
