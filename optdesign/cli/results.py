"""The commands that read the results of an experiment."""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from typing import Any

import optdesign
from optdesign.cli.commands import given_of, plan
from optdesign.cli.console import say
from optdesign.errors import InputError
from optdesign.files.outputs import KINDS, check_outputs, write_figure
from optdesign.files.problem_files import ProblemFile, read_problem_file
from optdesign.problem import Problem
from optdesign.tables.atomic import as_path
from optdesign.tables.options import OPTIONS
from optdesign.tables.writer import write_table


def fit(arguments: argparse.Namespace) -> None:
    """Fit the model to the results, under the problem's structure."""
    file, outputs = _opened(arguments), given_of(arguments, "prior", "report", "plot")
    if arguments.kind and not arguments.plot:
        raise InputError("--kind goes with --plot. Name a file for that.")
    goals = _goals(arguments)
    named = (
        next((name for name, _ in goals if name), None) if all(name for name, _ in goals) else None
    )
    found = _fitted(file.problem, arguments, named)
    if isinstance(found, dict):
        if outputs or goals:
            raise InputError(
                "The file has several models, and files and best settings come from one. Give a "
                "problem file with the model that you choose."
            )
        return say("\n\n".join(f"{name}:\n{each.summary()}" for name, each in found.items()))
    say(found.summary())
    if len(table := found.anova()):
        say(f"\n{table.to_string(float_format='{:.5g}'.format)}")
    _advise(file.problem, arguments, {named or "": found})
    for kind, name in outputs.items():
        if kind == "prior":
            write_table(found.prior(), name)
        elif kind == "report":
            found.report(name)
        else:
            write_figure(found.plot(**given_of(arguments, "kind")).figure, name)
        say(f"Wrote {name}", sys.stderr)
    return None


def next_(arguments: argparse.Namespace) -> None:
    """Learn from the results, and plan the next runs."""
    file = _opened(arguments)
    _advise(file.problem, arguments, {})
    following = file.problem.after(arguments.data, **_reading(arguments))
    plan(replace(file, problem=following), arguments)


def _opened(arguments: argparse.Namespace) -> ProblemFile:
    """The problem, once it is sure that no output would replace it or the data."""
    file = read_problem_file(arguments.problem)
    check_outputs(
        given_of(arguments, "prior", *KINDS), [*file.inputs, *map(as_path, arguments.data)]
    )
    return file


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    return given_of(arguments, "response", "trials", *OPTIONS) | {"bounds": dict(arguments.bound)}


def _goals(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    return [(n, "max") for n in arguments.maximize] + [(n, "min") for n in arguments.minimize]


def _fitted(problem: Problem, arguments: argparse.Namespace, response: str | None) -> Any:
    """A goal may name another column than the model's response, which is then fitted alike."""
    options = _reading(arguments)
    if response and len(problem.model.responses) == 1:
        options["response"] = response
    return problem.fit(arguments.data, **options)


def _advise(problem: Problem, arguments: argparse.Namespace, fits: dict[str, Any]) -> None:
    """Print the best settings, if any goals were given."""
    goals, several = [], len(problem.model.responses) > 1
    for name, goal in _goals(arguments):
        key = next(iter(fits), "") if several else name
        if key not in fits:
            fits[key] = _fitted(problem, arguments, name)
        goals.append((fits[key], {name: goal} if several and name else goal))
    if goals:
        say(f"\n{optdesign.best_settings(problem.region, goals).summary()}\n")
