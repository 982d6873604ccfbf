"""The commands `power`, `size` and `fit`, as they are with --contrast-test."""

from __future__ import annotations

import argparse

from optdesign.analysis import ContrastTest
from optdesign.cli.commands import given_of, read_designs, write_outputs
from optdesign.cli.console import say
from optdesign.cli.results import opened, reading
from optdesign.design import Design
from optdesign.files.outputs import KINDS, check_outputs, write_figure
from optdesign.files.problem_files import ProblemFile, read_problem_file


def power(arguments: argparse.Namespace) -> None:
    """Give the contrasts of a design, and their power under each curve."""
    file = read_problem_file(arguments.problem)
    (design,), test = read_designs([arguments.design], file, arguments), _test(file, arguments)
    design = design if arguments.n is None else design.round(arguments.n)
    powers = test.power(design, **given_of(arguments, "sigma"))
    say(f"Contrasts:\n{test.contrasts(design).to_string(float_format='{:.4f}'.format)}\n")
    say(f"Critical value: {test.critical_value(design):.3f}\n")
    say(powers.to_frame().to_string(float_format="{:.4f}".format))
    _write_plan(test, design, arguments)


def size(arguments: argparse.Namespace) -> None:
    """Find the number of patients for a power."""
    file = read_problem_file(arguments.problem)
    options = given_of(arguments, "power", "sigma", "summary", "support")
    if arguments.design is not None:
        (options["design"],) = read_designs([arguments.design], file, arguments)
    else:
        options = {"support": file.options.get("support")} | options
        check_outputs(given_of(arguments, *KINDS), file.inputs)
    found = (test := _test(file, arguments)).sample_size(**options)
    say(repr(found))
    _write_plan(test, found.design, arguments)


def fit(arguments: argparse.Namespace) -> None:
    """Test the results, and fit the significant curves."""
    options = reading(arguments) | given_of(arguments, "effect", "covariates", "seed")
    found = _test(opened(arguments), arguments).analyse(arguments.data, **options)
    say(found.summary())
    write_outputs(
        arguments, report=found.report, plot=lambda name: write_figure(found.plot().figure, name)
    )


def _test(file: ProblemFile, arguments: argparse.Namespace) -> ContrastTest:
    return ContrastTest(file.problem, **given_of(arguments, "alpha"))


def _write_plan(test: ContrastTest, design: Design, arguments: argparse.Namespace) -> None:
    write_outputs(
        arguments,
        report=lambda name: test.report(design, name, **given_of(arguments, "sigma")),
        runs=lambda name: design.write_runs(name, **given_of(arguments, "seed")),
    )
