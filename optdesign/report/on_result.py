"""The report on one result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from optdesign.certificate.certificate import rounded_down
from optdesign.design import Design
from optdesign.parallel import numerics
from optdesign.report import sections
from optdesign.report.document import Block, Facts, Heading, Text, tabulate
from optdesign.report.equations import model_section
from optdesign.report.notebook import key_figures
from optdesign.report.script import Script
from optdesign.report.sensitivity import reading
from optdesign.result import Result
from optdesign.search.run import Run
from optdesign.summary import title
from optdesign.uncertainty.base import Known
from optdesign.uncertainty.boxes import OverBox

_PATIENCE = 20.0  # seconds for finding the approximate optimum again


def result_document(result: Result, stem: str) -> Iterator[Block]:
    """Every block of the report; `stem` begins the names of the files that go with it."""
    problem = result.problem
    yield Heading(title(result), 1)
    yield Text(f"{result.design._title()}. {_verdict(result)}")
    yield from sections.question(problem)
    yield from _design(result)
    yield from model_section(problem.model)
    yield from _evidence(result)
    yield from _precision(result)
    yield from sections.robustness(problem, result.design)
    yield from _whole_runs(result)
    yield from _reproduction(result, stem)


def _verdict(result: Result) -> str:
    if result.loss == np.inf:
        return "It cannot estimate the target, however often it is repeated."
    bound = result.certificate.efficiency_bound
    text = f"Its efficiency is at least {rounded_down(bound)}"
    if bound < 0.01:
        return f"{text}, which leaves room for a far better design."
    extra = np.ceil(1e4 * (1 / bound - 1)) / 100
    return (
        f"{text}: with {max(extra, 0.01):g}% more runs in the same proportions it would do at "
        "least as well as any other design."
    )


def _design(result: Result) -> Iterator[Block]:
    design = result.design
    yield Heading("The design")
    yield from tabulate(design.to_frame(), rest="result.design.to_frame()")
    yield Heading("Run sheet", 3)
    if design.counts is not None:
        yield from sections.run_sheet(design, "result.design")
        return
    n = _sizes(design)[1]
    yield Text(
        "A weight is a share of the runs, so a run sheet needs their number. For instance, "
        f"result.design.round({n}).runs() rounds this design to {n} runs in random order, and "
        f"problem.solve(n={n}).design.runs() lists the best {n} runs that a search finds."
    )


def _evidence(result: Result) -> Iterator[Block]:
    certificate = result.certificate
    yield Heading("How good it is")
    peak = ("Highest sensitivity", f"{certificate.max_sensitivity:.3g}")
    yield Facts([*key_figures(result), peak, ("Basis", certificate.basis)])
    yield Text(
        "The sensitivity function tells how fast the loss would fall if a few runs were moved to "
        "a point. By the equivalence theorem, the height of its peak above 0 limits how much "
        "better any other design can be, and that gives the efficiency bound."
    )
    yield sections.picture("sensitivity", f"Sensitivity function. {reading(result)}", result.plot)
    yield from map(Text, result._notes)
    if isinstance(result.problem._task.uncertainty, OverBox):
        yield Heading("Least favourable parameter values", 3)
        yield from tabulate(certificate.worst_cases, 30, "result.certificate.worst_cases")
    if certificate.best_case is not None:
        values = ", ".join(f"{name} = {v:.6g}" for name, v in certificate.best_case.items())
        yield Text(f"The loss is smallest at {values}.")


def _precision(result: Result) -> Iterator[Block]:
    problem, counts = result.problem, result.design.counts
    setting = problem._task.setting
    errors = np.sqrt(np.diag(result.covariance()))
    table = pd.DataFrame({"parameter": problem.model.parameters})
    if problem.theta is not None:
        table["value"] = setting.anchors[0]
    table["standard error per run"] = errors
    if counts is not None:
        runs = int(counts.sum() + (0 if setting.made is None else setting.made[1].sum()))
        table[f"in {runs} runs"] = errors / np.sqrt(runs)
    text = "Divide a standard error per run by √N for N runs."
    if problem.model.family in ("gaussian", "gamma", "inverse_gaussian"):
        text += " Multiply it by σ, the standard deviation or the root of the dispersion."
    if not isinstance(problem._task.uncertainty, Known):
        text += " These hold at the central parameter values shown."
    if not np.isfinite(errors).all():
        text += " An infinite one marks what this design cannot estimate."
    yield Heading("Standard errors", 3)
    yield Text(text)
    yield from tabulate(table)


def _sizes(design: Design) -> list[int]:
    """A few numbers of runs, from the least to which a design can be rounded."""
    least = len(design.weights)
    ladder = (step * 10**power for power in range(1, 10) for step in (1, 2, 5))
    return [least, *[n for n in ladder if n > least][:3]]


def _whole_runs(result: Result) -> Iterator[Block]:
    """Set the design against its roundings if it is approximate, or else against the optimum."""
    task, design = result.problem._task, result.design
    runs = None if design.counts is None else int(design.counts.sum())
    yield Heading("Exact against approximate")
    yield Text(
        "An approximate design may give a point any share of the runs. An exact design has whole "
        "runs, which can cost some efficiency."
    )
    if result.loss == np.inf:
        yield Text("This design cannot estimate the target, so there is nothing to compare.")
        return
    run = Run(time_limit=_PATIENCE)
    with numerics():
        plan = task.plan(run, runs)
        if runs is None:
            base = plan.judge(*task.encode(design)[:2]).level
            first = "this design", len(design.weights)
            others = {f"rounded to {n} runs": design.round(n) for n in _sizes(design)}
        else:
            best = plan.optimum()
            base, others = best.level, {f"these {runs} runs": design}
            first = "best approximate design" + " found" * bool(run.stopped), len(best.w)
            if runs >= len(best.w):
                others[f"approximate design rounded to {runs} runs"] = task.decode(
                    best.x, best.w
                ).round(runs)
        rows = [(*first, plan.loss(base), 1.0)]
        for name, other in others.items():
            level = plan.judge(*task.encode(other)[:2]).level
            rows.append((name, len(other.weights), plan.loss(level), np.exp(base - level)))
    yield from tabulate(
        pd.DataFrame(rows, columns=["design", "points", "loss", "relative efficiency"])
    )


def _reproduction(result: Result, stem: str) -> Iterator[Block]:
    script, options, caveat = Script(result.problem, stem), result._options, ""
    if options is None:
        script.add(f"result = problem.verify({script.assign('design', result.design)})")
    else:
        script.add(f"result = {script.call('problem.solve', **options)}")
        if options.get("seed", 0) is None:
            caveat = "The search had no seed, so another run may end at another design."
        elif "time_limit" in options or not result.converged:
            caveat = "A search that is cut short may end at another design when it is run again."
    script.add("print(result.summary())")
    yield from sections.reproduction(script, caveat)
