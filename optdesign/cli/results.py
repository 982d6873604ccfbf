"""The commands that read the results of an experiment."""

from __future__ import annotations

import argparse
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

import optdesign
from optdesign._util.parallel import ignoring
from optdesign.analysis.pilot import Fit
from optdesign.analysis.planning.members import members_of
from optdesign.cli.commands import given_of, plan, write_outputs
from optdesign.cli.console import say
from optdesign.errors import InputError
from optdesign.files.outputs import KINDS, check_outputs, write_figure
from optdesign.files.problem_files import ProblemFile, read_problem_file
from optdesign.problem import Problem
from optdesign.structure import Units
from optdesign.structure.units import covariates_of, with_covariates
from optdesign.symbolic.model import has_scale, outputs_of
from optdesign.tables.atomic import as_path
from optdesign.tables.options import OPTIONS
from optdesign.tables.writer import write_table


def fit(arguments: argparse.Namespace) -> None:
    """Fit the model to the results, under the problem's structure."""
    file, outputs = opened(arguments), given_of(arguments, "prior", "report", "plot")
    if arguments.kind and not arguments.plot:
        raise InputError("--kind goes with --plot. Name a file for that.")
    goals = _goals(arguments)
    # The fit that is shown is that of the model's response, unless every goal names another column.
    columns = [name for name, _ in goals]
    first = columns[0] if columns and all(columns) and not _has_several_means(file.problem) else ""
    found = _fitted(file.problem, arguments, first)
    if isinstance(found, dict):
        if outputs or goals:
            raise InputError(
                "The file has several models, and files and best settings come from one. Give a "
                "problem file with the model that you choose."
            )
        say("\n\n".join(f"{name}:\n{each.summary()}" for name, each in found.items()))
        return
    say(found.summary())
    if len(table := found.anova()):
        say("\nTests of whole terms, each after all the terms that do not contain it:")
        say(table.to_string(float_format="{:.5g}".format))
    write_outputs(
        arguments,
        prior=lambda name: write_table(found.prior(), name),
        report=found.report,
        plot=lambda name: write_figure(found.plot(**given_of(arguments, "kind")).figure, name),
    )
    _advise(file.problem, arguments, {first: found})


def next_(arguments: argparse.Namespace) -> None:
    """Learn from the results, and plan the next runs."""
    file = opened(arguments)
    following, fits = file.problem.after(arguments.data, **reading(arguments)), {}
    with suppress(InputError), ignoring():  # `after` has given any warnings; this fit is optional
        if isinstance(found := _fitted(file.problem, arguments, ""), Fit):
            fits[""] = found
    if fits and arguments.sigma is None and has_scale(file.problem.model):
        arguments.sigma = float(f"{found.sigma:.4g}") or None
    _advise(file.problem, arguments, fits)
    plan(replace(file, problem=following), arguments)


def opened(arguments: argparse.Namespace) -> ProblemFile:
    """The problem, once it is sure that no output would replace it or the data."""
    file = read_problem_file(arguments.problem)
    check_outputs(given_of(arguments, *KINDS), [*file.inputs, *map(as_path, arguments.data)])
    return file


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options with which the data are read and fitted."""
    return given_of(arguments, "response", "trials", *OPTIONS) | {"bounds": dict(arguments.bound)}


def _goals(arguments: argparse.Namespace) -> list[tuple[str, Any]]:
    goals = [(n, "max") for n in arguments.maximize] + [(n, "min") for n in arguments.minimize]
    for name, _ in goals:
        if {*name} & {*"<>"}:
            raise InputError(f"{name!r} is a condition. Write a limit as in --limit hardness=:10.")
    return [*goals, *arguments.limit]


def _has_several_means(problem: Problem) -> bool:
    return "" in members_of(problem) and len(outputs_of(problem.model)) > 1


def _fitted(problem: Problem, arguments: argparse.Namespace, response: str) -> Any:
    """A goal may name another column than the model's response, which is then fitted alike."""
    options = reading(arguments)
    if response:
        options["response"] = response
    return problem.fit(arguments.data, **options)


def _advise(problem: Problem, arguments: argparse.Namespace, fits: dict[str, Any]) -> None:
    """Print the best settings, if any goals were given. Given units stand at a typical one."""
    goals, several = [], _has_several_means(problem)
    for name, goal in _goals(arguments):
        if several and not name:
            raise InputError(
                f"Name the goal's mean, one of {', '.join(outputs_of(problem.model))}."
            )
        if (key := "" if several else name) not in fits:
            fits[key] = _fitted(problem, arguments, key)
        goals.append((fits[key], {name: goal} if several else goal))
    if not goals:
        return
    region = problem.region
    if isinstance(problem.structure, Units):
        given = covariates_of(problem.structure, region, problem.model.factors)
        typical = {n: [v.sort_values().iloc[len(v) // 2]] for n, v in given.items()}
        region = with_covariates(region, pd.DataFrame(typical))
    say(f"\n{optdesign.best_settings(region, goals).summary()}\n")
