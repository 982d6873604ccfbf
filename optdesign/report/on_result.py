"""The report on one result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdesign.certificate.certificate import rounded_down, stated
from optdesign.report import sections
from optdesign.report.document import Block, Code, Facts, Heading, Text, tabulate
from optdesign.report.fragility import caution, works_only_at_guess
from optdesign.report.notebook import key_figures
from optdesign.report.schedules import READING
from optdesign.report.script import Script
from optdesign.report.sensitivity import reading
from optdesign.report.whole_runs import sizes, whole_runs
from optdesign.result import Result
from optdesign.result.precision import rival_fits, standard_errors
from optdesign.result.summary import has_bound, title
from optdesign.solve.compiled import compiled_of
from optdesign.solve.several import Several, rivalries
from optdesign.symbolic.model import has_scale, population_of


def result_document(result: Result, stem: str) -> Iterator[Block]:
    """Every block of the report; `stem` begins the names of the files that go with it."""
    problem = result.problem
    yield Heading(title(result), 1)
    yield Text(f"{result.design._title()}. {_verdict(result)}")
    if works_only_at_guess(problem, result.design):
        yield Text(caution())
    yield from sections.question(problem)
    yield from _design(result)
    yield from _under_each(result)
    yield from sections.models(problem)
    yield from _evidence(result)
    yield from _precision(result)
    yield from sections.robustness(problem, result.design)
    if problem.structure is None and compiled_of(problem).allocation is None:
        yield from whole_runs(result)
    yield from _reproduction(result, stem)


def _verdict(result: Result) -> str:
    if result.loss == np.inf:
        return "It cannot estimate the target, however often it is repeated."
    if not has_bound(result):
        return "No bound on its efficiency is known."
    bound = result.certificate.efficiency_bound
    text = f"Its efficiency is at least {stated(result.certificate)}"
    if (
        compiled_of(result.problem).in_hand
        or compiled_of(result.problem).has_budget
        or result.problem.structure is not None
        or bound < 0.01
    ):
        return f"{text}."
    return f"{text}: no design can match it with under {rounded_down(100 * bound, 2)}% of the runs."


def _design(result: Result) -> Iterator[Block]:
    design = result.design
    yield Heading("The design")
    yield from tabulate(design._readable(), rest="result.design.to_frame()")
    yield from map(Text, design._legend())
    yield Heading("Run sheet", 3)
    if design.counts is not None:
        yield from sections.run_sheet(design, "result.design")
        return
    if compiled_of(result.problem).has_budget:
        yield Text(
            f"The budget buys {result.n:.4g} runs in these shares. For whole runs in random order:"
        )
        yield Code('problem.solve(n="auto").design.runs()', "text")
        return
    n = sizes(design)[2]
    yield Text(
        f"A weight is a share of the runs, so a run sheet needs their number. For {n} runs in "
        "random order, either round the weights or search for the best exact design:"
    )
    yield Code(f"result.design.round({n}).runs()\nproblem.solve(n={n}).design.runs()", "text")


def _under_each(result: Result) -> Iterator[Block]:
    compiled = compiled_of(result.problem)
    if isinstance(compiled, Several):
        each = "model" if compiled.truth is None else "criterion"
        yield Heading(f"Its efficiency under each {each}")
        yield Text(f"Each is against the design that would be best for that {each} alone.")
        yield from tabulate(
            result.efficiencies().reset_index(names=each), 200, "result.efficiencies()"
        )
    if fits := rival_fits(rivalries(compiled), result.design):
        yield Heading("How near a rival comes")
        yield Facts(fits)


def _evidence(result: Result) -> Iterator[Block]:
    certificate = result.certificate
    yield Heading("How good it is")
    if result.problem.structure is not None:
        yield Facts(key_figures(result))
        yield sections.picture("layout", "The settings of each run", result.plot)
    elif population_of(result.problem.model):
        yield Facts(key_figures(result))
        yield sections.picture("samples", READING, result.plot)
    else:
        yield from _sensitivity(result)
    yield from map(Text, result._notes)
    if compiled_of(result.problem).uncertainty.has_worst_cases:
        yield Heading("Least favourable parameter values", 3)
        yield from tabulate(certificate.worst_cases, 30, "result.certificate.worst_cases")
    if certificate.best_case is not None:
        values = ", ".join(f"{name} = {v:.6g}" for name, v in certificate.best_case.items())
        yield Text(f"The loss is smallest at {values}.")


def _sensitivity(result: Result) -> Iterator[Block]:
    certificate = result.certificate
    peak = ("Highest sensitivity", f"{certificate.max_sensitivity:.3g}")
    yield Facts([*key_figures(result), peak, ("Basis", certificate.basis)])
    yield Text(
        "The sensitivity function tells how fast the loss would fall if a few runs were moved to "
        "a point. By the equivalence theorem, the height of its peak above 0 limits how much "
        "better any other design can be, and that gives the efficiency bound."
    )
    yield sections.picture("sensitivity", f"Sensitivity function. {reading(result)}", result.plot)


def _precision(result: Result) -> Iterator[Block]:
    problem, counts = result.problem, result.design.counts
    compiled = compiled_of(problem)
    table = standard_errors(compiled, result.design).reset_index(names="parameter")
    errors, table = table.pop("error").to_numpy(), table.dropna(axis=1, how="all")
    table["standard error per run"] = errors
    if counts is not None:
        runs = int(counts.sum()) + compiled.runs_made
        table[f"in {runs} runs"] = errors / np.sqrt(runs)
    text = "Divide a standard error per run by √N for N runs."
    if problem.structure is not None:
        text = "A standard error holds for this structure and this number of runs."
    if has_scale(problem.model):
        text += " Multiply it by σ, the standard deviation or the root of the dispersion."
    if compiled.uncertainty.varies:
        text += " These hold at the central parameter values shown."
    if not np.isfinite(errors).all():
        text += " An infinite one marks what this design cannot estimate."
    yield Heading("Standard errors", 3)
    yield Text(text)
    if population_of(problem.model) and counts is not None:
        table["relative, %"] = result.estimates()["rse"].to_numpy()
    yield from tabulate(table)
    if population_of(problem.model):
        yield Heading("Shrinkage", 3)
        yield Text(
            "A subject's estimated random effects shrink towards 0 by these shares, as a variance "
            "and as a standard deviation. se is the standard error of such an estimate."
        )
        yield from tabulate(result.shrinkage().reset_index(), 100, "result.shrinkage()")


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
