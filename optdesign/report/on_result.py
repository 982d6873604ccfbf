"""The report on one result: what to do, what that buys, and then the evidence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from optdesign.report import sections
from optdesign.report.benefits import benefits, in_brief, n_for
from optdesign.report.document import Block, Code, Facts, Fold, Heading, Notice, Text, tabulate
from optdesign.report.fragility import caution, works_only_at_guess
from optdesign.report.script import Script
from optdesign.report.sensitivity import reading
from optdesign.report.whole_runs import whole_runs
from optdesign.result import Result
from optdesign.result.precision import rival_fits
from optdesign.result.summary import title
from optdesign.result.verdict import key_figures, percent, verdict
from optdesign.solve.compiled import compiled_of
from optdesign.solve.several import Several, rivalries
from optdesign.structure.base import Structure
from optdesign.structure.kinds import name_of_blocks
from optdesign.structure.strata import Strata
from optdesign.symbolic.model import population_of


def result_document(
    result: Result,
    sigma: float,
    runs: float,
    heading: str | None,
    powers: Mapping[str, float],
    stem: str,
) -> Iterator[Block]:
    """Every block of the report on so many `runs`; `stem` begins the names of its files."""
    problem, compiled = result.problem, compiled_of(result.problem)
    design, kept = result.design._dialled()
    n = n_for(result, runs)
    yield Heading(heading or title(result), 1)
    yield Text(
        f"{design._title()}{_in_blocks(compiled.structure)}. The aim is to "
        f"{compiled.chosen.describe()[2]}. {in_brief(result, sigma, runs)}"
    )
    if powers:
        yield Text("The power of a two-sided test at the 5% level, for the values given:")
        yield Facts([(str(name), percent(power, 0)) for name, power in powers.items()])
    each = result.efficiencies() if isinstance(compiled, Several) else None
    yield Text(verdict(result, kept) + _least_of(each, result))
    if works_only_at_guess(problem, result.design):
        yield Notice(caution())
    yield from _instructions(result, runs)
    if sections.has_response(problem):
        given: dict[str, Any] = {} if population_of(problem.model) else {"sigma": sigma, "n": n}
        yield from sections.drawn("response", partial(result.plot, kind="response", **given))
    yield from benefits(result, sigma, runs)
    yield from _under_each(result, each)
    yield from _evidence(result)
    yield from sections.robustness(problem, result.design)
    yield from sections.diagnostics(problem, result.plot, sigma, n)
    yield from sections.question(problem)
    yield Heading("Appendix")
    yield from sections.models(problem)
    free = problem.structure is None and compiled.allocation is None and not compiled.shares_times
    if free and not result._evaluated:
        yield from sections.folded(whole_runs(result))
    yield from sections.folded(_reproduction(result, stem))


def _in_blocks(structure: Structure | None) -> str:
    if not isinstance(structure, Strata):
        return ""
    groups = (
        f"{len(kind.sizes)} {name_of_blocks(kind)} (column {name!r})"
        for kind, name in zip(structure.kinds, structure.headings, strict=True)
    )
    return f", in {', which hold '.join(groups)}"


def _instructions(result: Result, runs: float) -> Iterator[Block]:
    design = result.design
    yield Heading("What to do")
    if population_of(result.problem.model):
        yield Text(
            "Each row is a group of subjects, with the times at which to sample each of them."
        )
    elif design.counts is not None and design.counts.max() > 1:
        yield Text("The count is the number of runs, such as patients or batches, at each setting.")
    yield from sections.settings(design, "result.design")
    if design.counts is not None:
        yield from sections.run_sheet(design, "result.design", "runs")
    elif compiled_of(result.problem).has_budget:
        yield Text(
            f"A weight is a share of the runs, and the budget buys {result.n:.4g} of them. For a "
            "sheet of whole runs in random order:"
        )
        yield Code('problem.solve(n="auto").design.runs()', "text")
    else:
        yield Text(
            f"A weight is a share of the runs. For a sheet of {runs:.0f} whole runs in random "
            "order:"
        )
        yield Code(f"problem.solve(n={runs:.0f}).design.runs()", "text")


def _least_of(efficiencies: pd.DataFrame | None, result: Result) -> str:
    if efficiencies is None or result.certificate.worst_efficiency is not None:
        return ""
    least = efficiencies["efficiency"]
    return (
        f" Against the best design for “{least.idxmin()}” alone, it is {percent(least.min(), 1)}."
    )


def _under_each(result: Result, efficiencies: pd.DataFrame | None) -> Iterator[Block]:
    compiled = compiled_of(result.problem)
    if efficiencies is not None:
        each = "model" if compiled.truth is None else "criterion"
        yield Heading(f"Its efficiency under each {each}", 3)
        yield Text(f"Each is against the design that would be best for that {each} alone.")
        table = efficiencies.drop(columns="loss").reset_index(names=each)
        yield from tabulate(table, 200, "result.efficiencies()", digits=3)
    if fits := rival_fits(rivalries(compiled), result.design):
        yield Heading("How near a rival comes", 3)
        yield Facts(fits)


def _evidence(result: Result) -> Iterator[Block]:
    certificate, problem = result.certificate, result.problem
    yield Heading("How good it is")
    yield Facts(
        [(name, f"{value}\n{meaning}".strip()) for name, value, meaning in key_figures(result)]
    )
    yield from map(Text, result._notes)
    if problem.structure is not None:
        yield sections.picture("layout", "The settings of each run", result.plot)
    elif not (population_of(problem.model) or result._evaluated):
        yield Text(
            "The plot below is the evidence. Its sensitivity function tells how much the design "
            "would gain if a few runs were moved to a setting. Where it stays at or below 0, "
            "nothing can be gained, and the height of its peak limits how much better any design "
            "can be. This is known as the equivalence theorem."
        )
        yield sections.picture(
            "sensitivity", f"Sensitivity function. {reading(result)}", result.plot
        )
    if compiled_of(problem).uncertainty.has_worst_cases:
        cases = tabulate(certificate.worst_cases, 30, "result.certificate.worst_cases", digits=4)
        text = Text("The design is tuned to these cases. A weight says how much each one counts.")
        text = Text("The loss is largest here.") if result._evaluated else text
        yield Fold("Least favourable parameter values", [text, *cases])
    if certificate.best_case is not None:
        values = ", ".join(f"{name} = {v:.6g}" for name, v in certificate.best_case.items())
        yield Text(f"The loss is smallest at {values}.")


def _reproduction(result: Result, stem: str) -> Iterator[Block]:
    script, options, caveat = Script(result.problem, stem), result._options, ""
    if options is None:
        method = "evaluate" if result._evaluated else "verify"
        script.add(f"result = problem.{method}({script.assign('design', result.design)})")
    else:
        script.add(f"result = {script.call('problem.solve', **options)}")
        if options.get("seed", 0) is None:
            caveat = "The search had no seed, so another run may end at another design."
        elif "time_limit" in options or not result.converged:
            caveat = "A search that is cut short may end at another design when it is run again."
    script.add("print(result.summary())")
    yield from sections.reproduction(script, caveat)
