"""The report on one result: what to do, what that buys, and then the evidence."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from optdesign._util.digits import counted
from optdesign.design import columns_of
from optdesign.diagnostics.whole_runs import Row, WholeRuns
from optdesign.notes import paragraphs
from optdesign.report.documents import sections
from optdesign.report.documents.benefits import benefits, opening
from optdesign.report.facts import (
    DesignReport,
    Facts,
    Figures,
    ProblemFacts,
    Reproduction,
    UnderEach,
)
from optdesign.report.formats.blocks import (
    Block,
    Code,
    Fields,
    Fold,
    Heading,
    Notice,
    Text,
    tabulate,
)
from optdesign.report.text.verdict import key_figures, percent, title, verdict
from optdesign.report.text.wording import (
    caution_on_choices,
    caution_on_guess,
    listed_values,
    nearest_rivals,
)
from optdesign.structure.kinds import Blocks, Crossed, name_of_blocks
from optdesign.tables.long_form import varying


def result_document(
    report: DesignReport,
    each: UnderEach,
    prediction_errors: Sequence[float],
    whole_runs: WholeRuns | None,
    figures: Figures,
    code: Reproduction,
    heading: str | None,
    powers: Mapping[str, float],
) -> Iterator[Block]:
    """Every block of the report."""
    facts, problem = report.facts, report.facts.problem
    design, kept = facts.design._dialled()
    yield Heading(heading or title(facts), 1)
    yield Text(
        f"{design._title()}{_in_blocks(problem)}. The aim is to {problem.purpose}. "
        f"{opening(report, prediction_errors, bool(powers))}"
    )
    if powers:
        yield Text("The power of a two-sided test at the 5% level, for the values given:")
        yield Fields([(str(name), percent(power, 0)) for name, power in powers.items()])
    yield Text(verdict(facts, kept) + _least_of(each.efficiencies, facts))
    if report.fragile:
        yield Notice(caution_on_guess())
    if report.precision.foregone:
        yield Notice(caution_on_choices(report.precision.foregone))
    yield from _instructions(facts, report.precision.runs)
    yield from sections.pictures(figures, "response")
    yield from benefits(report)
    yield from _under_each(problem, each)
    yield from _evidence(facts, figures)
    yield from sections.robustness({"": report}, figures)
    yield from sections.diagnostics(figures)
    yield from sections.question(problem)
    yield Heading("Appendix")
    yield from sections.models(problem)
    if whole_runs is not None:
        yield Fold("Exact against approximate", list(_exact_designs(whole_runs, facts)))
    yield Fold("Reproducing it", list(sections.reproduction(code)))


def _in_blocks(problem: ProblemFacts) -> str:
    kinds, link = problem.structure, ", which hold "
    if kinds and isinstance(kinds[0], Crossed):
        kinds, link = (kinds[0].rows, kinds[0].columns), ", crossed with "
    groups = [
        f"{len(kind.sizes)} {name_of_blocks(kind)} (column {name!r})"
        for kind, name in zip(kinds, problem.block_columns, strict=False)
        if isinstance(kind, Blocks)
    ]
    return f", in {link.join(groups)}" if groups else ""


def _instructions(facts: Facts, runs: float | None) -> Iterator[Block]:
    design = facts.design
    yield Heading("What to do")
    if (form := facts.problem.form) is not None:
        row = "a choice set" if form.is_choice else f"a group of {facts.problem.units}"
        tuples = f" Brackets hold a value for each {form.member}, in order."
        yield Text(f"Each row is {row}.{tuples if varying(columns_of(design)) else ''}")
    elif facts.problem.unit != "run":
        yield Text(
            f"Each row is a group of {facts.problem.units}, with the times at which to sample each "
            "of them."
        )
    elif design.counts is not None and design.counts.max() > 1:
        yield Text("The count is the number of runs, such as patients or batches, at each setting.")
    yield from sections.settings(design, "result.design")
    if design.counts is not None:
        yield from sections.run_sheet(design, "result.design", "runs")
    elif facts.problem.has_budget:
        yield Text(
            f"A weight is a share of the runs, and the budget buys {facts.n:.4g} of them. For a "
            "sheet of whole runs in random order:"
        )
        yield Code(f"{_solving('auto', facts)}.design.runs()", "text")
    else:
        yield Text(
            f"A weight is a share of the runs. For a sheet of {runs:.0f} whole runs in random "
            "order:"
        )
        yield Code(f"{_solving(round(runs or 1), facts)}.design.runs()", "text")


def _solving(n: int | str, facts: Facts) -> str:
    """The call that finds an exact design under the same restrictions."""
    given = {"n": n, **facts.restrictions}
    arguments = (f"{name}={json.dumps(value, default=float)}" for name, value in given.items())
    return f"problem.solve({', '.join(arguments)})"


def _exact_designs(found: WholeRuns, facts: Facts) -> Iterator[Block]:
    keeping = f" with the same {' and '.join(facts.restrictions)}" if facts.restrictions else ""
    yield Text(
        "An approximate design may give a point any share of the runs. An exact design has whole "
        "runs, which can cost some efficiency. Rounding keeps the approximate design's points. The "
        f"search of problem.solve(n){keeping} may also move them, and so can do better."
    )
    rows = [
        (_named(row, facts), row.points or "many", row.loss, row.efficiency) for row in found.rows
    ]
    yield from tabulate(
        pd.DataFrame(rows, None, ["design", "points", "loss", "relative efficiency"])
    )
    rounded = [row.runs for row in found.rows if row.origin == "rounded"]
    for n in sorted({row.runs or 0 for row in found.rows} - {0, *rounded}):
        is_too_few = n < (found.rows[0].points or math.inf)
        why = "the approximate design has too many points" if is_too_few else "it may break a rule"
        yield Text(f"No rounding to {_sizes([n])} is shown, because {why}.")
    if found.not_searched:
        only = "was only rounded" if {*found.not_searched} <= {*rounded} else "was not searched"
        yield Text(
            f"For {_sizes(found.not_searched)} the design {only}, since a search of this problem "
            f"is slow. {_solving(found.not_searched[-1], facts)} makes one."
        )
    for reason in dict.fromkeys(found.refusals):
        yield Text(f"A search gave no design. {reason}")


def _named(row: Row, facts: Facts) -> str:
    if row.runs is None:
        name = "this design" if row.origin == "given" else "best approximate design"
    elif row.origin == "given":
        name = "this design" + f", searched for {_sizes([row.runs])}" * (facts.origin == "solve")
    else:
        name = f"{'rounded to' if row.origin == 'rounded' else 'searched for'} {_sizes([row.runs])}"
    return name if row.finished else f"{name} (from an unfinished search)"


def _sizes(sizes: Sequence[int]) -> str:
    """Such as "3 or 10 runs"."""
    return " or ".join([*map(str, sizes[:-1]), counted(sizes[-1], "run")])


def _least_of(efficiencies: pd.DataFrame | None, facts: Facts) -> str:
    if efficiencies is None or facts.certificate.worst_efficiency is not None:
        return ""
    name, least = efficiencies["efficiency"].idxmin(), efficiencies["efficiency"].min()
    return f" Against the best design for “{name}” alone, it is {percent(least, 1)}."


def _under_each(problem: ProblemFacts, each: UnderEach) -> Iterator[Block]:
    if each.efficiencies is not None:
        part = "model" if problem.members else "criterion"
        yield Heading(f"Its efficiency under each {part}", 3)
        yield Text(f"Each is against the design that would be best for that {part} alone.")
        table = each.efficiencies.drop(columns="loss").reset_index(names=part)
        yield from tabulate(table, 200, "result.efficiencies()", digits=3)
    if fits := nearest_rivals(each):
        yield Heading("How near a rival comes", 3)
        yield Fields(fits)


def _evidence(facts: Facts, figures: Figures) -> Iterator[Block]:
    certificate, lines = facts.certificate, key_figures(facts)
    yield Heading("How good it is")
    yield Fields([(name, f"{value}\n{meaning}".strip()) for name, value, meaning in lines])
    yield from map(Text, paragraphs(facts.notes))
    if "evidence" in figures and not facts.problem.structure:
        yield Text(
            "The plot below is the evidence. Its sensitivity function tells how much the design "
            "would gain if a few runs were moved to a setting. Where it stays at or below 0, "
            "nothing can be gained, and the height of its peak limits how much better any design "
            "can be. This is known as the equivalence theorem."
        )
    yield from sections.pictures(figures, "evidence")
    if facts.problem.has_worst_cases:
        cases = tabulate(certificate.worst_cases, 30, "result.certificate.worst_cases", digits=4)
        text = Text("The design is tuned to these cases. A weight says how much each one counts.")
        text = Text("The loss is largest here.") if facts.origin == "evaluate" else text
        yield Fold("Least favourable parameter values", [text, *cases])
    if certificate.best_case is not None:
        yield Text(f"The loss is smallest at {listed_values(certificate.best_case)}.")
