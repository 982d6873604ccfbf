"""The commands: each reads a problem file, calls the library, prints and writes files."""

from __future__ import annotations

import argparse
import importlib.util
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import optdesign
from optdesign.cli.console import say
from optdesign.criteria import ED, TD
from optdesign.design import Design
from optdesign.diagnostics.power import check_sigma
from optdesign.diagnostics.subjects import schedules_of
from optdesign.errors import InputError, nearest
from optdesign.files.outputs import KINDS, check_outputs, write_figure
from optdesign.files.problem_files import ProblemFile, read_design_for, read_problem_file
from optdesign.files.results import load
from optdesign.problem import Problem
from optdesign.result import Result
from optdesign.solve.compiled import compiled_of
from optdesign.tables.atomic import as_path
from optdesign.tables.options import OPTIONS


def solve(arguments: argparse.Namespace) -> None:
    """Find the best design."""
    plan(read_problem_file(arguments.problem), arguments)


def plan(file: ProblemFile, arguments: argparse.Namespace) -> None:
    """Solve the problem of a file, and deliver the result."""
    options = file.options | given_of(arguments, "n", "seed", "support", "prove")
    compiled = compiled_of(file.problem)
    in_hand = "" if compiled.feasible.has_budget else compiled.earlier_information
    sized = getattr(compiled.layout, "n", None) is not None
    if "n" not in options and not sized and (arguments.runs is not None or in_hand):
        there = "There are existing runs" if file.problem.existing else f"There is {in_hand}"
        need = "--runs needs an exact design" if arguments.runs else there
        raise InputError(f"{need}: give the number of runs to plan with --n, or n in [solve].")
    _check(arguments, file)
    result = file.problem.solve(**options)
    _deliver(_summary(result, arguments), result, arguments, options.get("seed", 0))


def verify(arguments: argparse.Namespace) -> None:
    """Bound the efficiency of a design."""
    file = read_problem_file(arguments.problem)
    (design,) = read_designs([arguments.design], file, arguments)
    if arguments.no_bound and arguments.prove is not None:
        raise InputError("--no-bound seeks no bound, so there is none to prove. Give one of them.")
    wanted = {key: file.options[key] for key in ("prove", "time_limit") if key in file.options}
    if arguments.no_bound:
        result = file.problem.evaluate(design)
    else:
        result = file.problem.verify(design, **wanted | given_of(arguments, "prove"))
    _deliver(_summary(result, arguments), result, arguments)


def compare(arguments: argparse.Namespace) -> None:
    """Set designs side by side."""
    file = read_problem_file(arguments.problem)
    paths = list(dict.fromkeys(arguments.designs))
    stems = [Path(path).stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else paths
    designs = read_designs(paths, file, arguments)
    comparison = file.problem.compare(dict(zip(names, designs, strict=True)))
    _deliver(repr(comparison), comparison, arguments)


def power(arguments: argparse.Namespace) -> None:
    """Give the power of a design's tests."""
    file = read_problem_file(arguments.problem)
    (design,) = read_designs([arguments.design], file, arguments)
    result = file.problem.evaluate(design)
    options = given_of(arguments, "null", "alpha", "alternative", "sigma", "n", "effect")
    found = {target: result.power(target, **options) for target in arguments.targets}
    table = pd.Series(found) if found else result.power(**options)
    say(table.to_frame("power").to_string(float_format="{:.4f}".format))


def size(arguments: argparse.Namespace) -> None:
    """Find the number of runs for a power or a standard error."""
    file = read_problem_file(arguments.problem)
    options = {key: value for key, value in file.options.items() if key != "n"}
    options |= given_of(arguments, "standard_error", "power", "sigma", "seed")
    options |= given_of(arguments, "null", "alpha", "alternative", "effect")
    if arguments.design is not None:
        (options["design"],) = read_designs([arguments.design], file, arguments)
    _check(arguments, file)
    found = file.problem.sample_size(arguments.target or _target_dose(file.problem), **options)
    if (result := found._found) is None:  # which, for a given design, has no bound
        say(f"The existing runs suffice: their standard error is {found.standard_error:.6g}.")
        return
    power = "" if found.power is None else f" and a power of {found.power:.4f}"
    text = f"{found.n} runs reach a standard error of {found.standard_error:.6g}{power}.\n\n"
    _deliver(text + _summary(result, arguments), result, arguments, options.get("seed", 0))


def simulate(arguments: argparse.Namespace) -> None:
    """Draw and fit the experiment many times."""
    file = read_problem_file(arguments.problem)
    options = given_of(arguments, "stages", "replicates", "sigma", "seed", "n_jobs")
    if arguments.design is not None:
        (options["design"],) = read_designs([arguments.design], file, arguments)
    if arguments.truth is not None:
        options["truth"] = read_problem_file(arguments.truth).problem
    say(optdesign.simulate(file.problem, bounds=dict(arguments.bound) or None, **options).summary())


def models(arguments: argparse.Namespace) -> None:
    """List the models of the catalogue."""
    table = optdesign.models.catalogue().set_index("name")
    if (name := arguments.name) is None:
        width = max(map(len, table.index)) + 4
        for field, rows in table.groupby("field", sort=False):
            say(f"{field}:")
            for name, formula in rows["formula"].items():
                lines = textwrap.wrap(formula, 100 - width)
                say(f"  {name}".ljust(width) + ("\n" + " " * width).join(lines))
        return
    if name not in table.index:
        raise InputError(f"The catalogue has no model {name!r}.{nearest(name, table.index)}")
    field, formula, theta, region = table.loc[name, ["field", "formula", "theta", "region"]]
    say(f"{name} ({field})\n  {formula}\n  Example region: {region}")
    say(f"  Example values: {theta or 'none are needed'}")


def app(arguments: argparse.Namespace) -> None:
    """Open a page in the browser, on which to plan an experiment without code."""
    if not all(map(importlib.util.find_spec, ("shiny", "tomlkit"))):
        raise InputError(
            "The page needs Shiny and TOML Kit. In a checkout of optdesign, add them with: "
            "pip install '.[app]'"
        )
    from optdesign.app.serving import serve

    serve(arguments.problem, arguments.port, not arguments.no_browser, say)


def _check(arguments: argparse.Namespace, file: ProblemFile, *designs: str) -> None:
    """Refuse before the search what would fail after it, and options that would be ignored."""
    compiled, given = compiled_of(file.problem), vars(arguments)
    check_outputs(given_of(arguments, *KINDS), [*file.inputs, *map(as_path, designs)])
    check_sigma(compiled, given_of(arguments, "sigma").get("sigma", 1.0))
    for option, output in (("kind", "plot"), ("layout", "runs")):
        if given.get(option) and not given.get(output):
            raise InputError(f"--{option} goes with --{output}. Name a file for that.")
    for option, usual in (("windows", None), ("layout", "plain")):
        if given.get(option) not in (None, usual):
            schedules_of(compiled, f"--{option} {given[option]}")


def _target_dose(problem: Problem) -> ED | TD:
    """The criterion's own dose, which is the target of `size` when none is named."""
    leaves = compiled_of(problem).models.leaves()
    if (found := next((leaf for leaf in leaves if isinstance(leaf, ED | TD)), None)) is None:
        raise InputError("Name the parameter, the function or the term that the size is for.")
    return found


def _assumptions(arguments: argparse.Namespace) -> dict[str, Any]:
    """For standard errors. A search has given its result its own number of runs."""
    searched = arguments.command in ("solve", "next")
    return given_of(arguments, "sigma") if searched else given_of(arguments, "sigma", "n")


def _summary(result: Result, arguments: argparse.Namespace) -> str:
    text = str(result.summary(**_assumptions(arguments)))
    if (distance := vars(arguments).get("windows")) is not None:
        spread = result.efficiency_in_windows(distance).to_string(float_format="{:.4f}".format)
        heading = f"Efficiency with each sample anywhere within {distance:g} of its time"
        text += f"\n\n{heading}:\n{spread}"
    return text


def given_of(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the command line has."""
    values = vars(arguments)
    return {name: values[name] for name in names if values.get(name) is not None}


def read_designs(
    paths: list[str], file: ProblemFile, arguments: argparse.Namespace
) -> list[Design]:
    """Read tables and saved results, and check that no output would replace them."""
    problem = file.problem
    options: Any = given_of(arguments, *OPTIONS)
    designs = [
        load(path).design
        if path.lower().endswith(".json")
        else read_design_for(path, problem.model, problem.region, options, problem.structure)
        for path in paths
    ]
    _check(arguments, file, *paths)
    return designs


def _deliver(text: str, found: Any, arguments: argparse.Namespace, seed: int | None = 0) -> None:
    """Print the text, and write the files that were asked for of a result or a comparison."""
    say(text)
    assumed = _assumptions(arguments)
    has_errors = arguments.kind in ("response", "variance", "fds")
    view = given_of(arguments, "kind") | (assumed if has_errors else {})
    write_outputs(
        arguments,
        save=lambda name: found.save(name),
        runs=lambda name: found.design.write_runs(name, seed, **given_of(arguments, "layout")),
        plot=lambda name: write_figure(found.plot(**view).figure, name),
        report=lambda name: found.report(name, **assumed),
    )


def write_outputs(arguments: argparse.Namespace, **writers: Callable[[str], Any]) -> None:
    """Call, in their order, the writers of those files that the command line names."""
    for kind, name in given_of(arguments, *writers).items():
        writers[kind](name)
        say(f"Wrote {name}", sys.stderr)
