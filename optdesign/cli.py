"""The command line: read a problem file, call the library, print the result and write files."""

from __future__ import annotations

import argparse
import errno
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

import optdesign
from optdesign.design import Design
from optdesign.errors import InputError, OptDesignError, nearest
from optdesign.files.outputs import KINDS, check_outputs, write_output
from optdesign.files.problem_files import ProblemFile, read_problem_file, text_factors
from optdesign.files.results import load
from optdesign.region.schedules import sampled_factor
from optdesign.solve.compiled import compiled_of
from optdesign.tables.atomic import as_path

_BAD_INPUT, _INTERRUPTED = 2, 130
_TABLE_OPTION = re.compile(r"""\b(sheet|decimal|encoding)=(['"][^'"]*['"])?""")
#: The reader's last sentence on which columns are factors, or text; the problem settles both.
_SETTLED = re.compile(r" If (?:(?! If ).)*, (?:pass text=\[.*\]|name it in factors=)\.$")
_OUTPUT_HELP = {
    "report": "write a report (.html or .md)",
    "plot": "draw the plot (.png, .svg or .pdf)",
    "save": "save the result with its problem (.json)",
    "runs": "write a randomised run sheet (.csv, .tsv or .xlsx); needs --n",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command ``optdesign``.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default, those of the process.

    Returns
    -------
    int
        The exit status: 0, or 2 for bad input.

    Examples
    --------
    >>> main(["models", "michaelis_menten"])  # doctest: +ELLIPSIS
    michaelis_menten (enzyme kinetics)
    ...
    0
    """
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            arguments = _parser().parse_args(argv)
            arguments.command(arguments)
        except SystemExit as stop:  # --help and --version
            return int(stop.code or 0)
        except (OptDesignError, OSError) as error:
            _say(f"optdesign: error: {error}", sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            _say("optdesign: interrupted", sys.stderr)
            return _INTERRUPTED
    return 0


def _solve(arguments: argparse.Namespace) -> None:
    file = read_problem_file(arguments.problem)
    options = file.options | _given(arguments, "n", "seed")
    in_hand = compiled_of(file.problem).in_hand
    sized = getattr(compiled_of(file.problem).structure, "n", None) is not None
    if "n" not in options and not sized and (arguments.runs is not None or in_hand):
        there = "There are existing runs" if file.problem.existing else f"There is {in_hand}"
        need = "--runs needs an exact design" if arguments.runs else there
        raise InputError(f"{need}: give the number of runs to plan with --n, or n in [solve].")
    check_outputs(_given(arguments, *KINDS), file.inputs)
    result = file.problem.solve(**options)
    _deliver(result.summary(), result, arguments, options.get("seed", 0))


def _verify(arguments: argparse.Namespace) -> None:
    file = read_problem_file(arguments.problem)
    (design,) = _read_designs([arguments.design], file, arguments)
    wanted = {key: file.options[key] for key in ("prove", "time_limit") if key in file.options}
    result = file.problem.verify(design, **wanted)
    _deliver(result.summary(), result, arguments)


def _compare(arguments: argparse.Namespace) -> None:
    file = read_problem_file(arguments.problem)
    paths = list(dict.fromkeys(arguments.designs))
    stems = [Path(path).stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else paths
    designs = _read_designs(paths, file, arguments)
    comparison = file.problem.compare(dict(zip(names, designs, strict=True)))
    _deliver(repr(comparison), comparison, arguments)


def _models(arguments: argparse.Namespace) -> None:
    table = optdesign.models.catalogue().set_index("name")
    if (name := arguments.name) is None:
        width = max(map(len, table.index)) + 4
        for field, rows in table.groupby("field", sort=False):
            _say(f"{field}:")
            for name, formula in rows["formula"].items():
                lines = textwrap.wrap(formula, 100 - width)
                _say(f"  {name}".ljust(width) + ("\n" + " " * width).join(lines))
        return
    if name not in table.index:
        raise InputError(f"The catalogue has no model {name!r}.{nearest(name, table.index)}")
    field, formula, theta, region = table.loc[name, ["field", "formula", "theta", "region"]]
    _say(f"{name} ({field})\n  {formula}\n  Example region: {region}")
    _say(f"  Example values: {theta or 'none are needed'}")


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = vars(arguments)
    return {name: values[name] for name in names if values.get(name) is not None}


def _read_designs(
    paths: list[str], file: ProblemFile, arguments: argparse.Namespace
) -> list[Design]:
    """Read tables and saved results, and check that no output would replace them."""
    model = file.problem.model
    options = _given(arguments, "sheet", "decimal", "encoding")
    structure = compiled_of(file.problem).structure
    added = structure.headings if structure is not None and structure.strata else ()
    options |= {
        "factors": (*added, *model.factors),
        "text": text_factors(file.problem.region, model),
    }
    options |= {"samples": time} if (time := sampled_factor(file.problem.region)) else {}
    try:
        designs = [
            load(path).design if path.lower().endswith(".json") else Design.read(path, **options)
            for path in paths
        ]
    except InputError as error:
        raise InputError(_TABLE_OPTION.sub(_as_flag, _SETTLED.sub("", str(error)))) from None
    check_outputs(_given(arguments, *KINDS), [*file.inputs, *map(as_path, paths)])
    return designs


def _as_flag(option: re.Match[str]) -> str:
    return f"--{option[1]} {option[2] or ''}".strip()


def _deliver(text: str, found: Any, arguments: argparse.Namespace, seed: int | None = 0) -> None:
    _say(text)
    for kind, name in _given(arguments, *KINDS).items():
        write_output(kind, name, found, seed)
        _say(f"Wrote {name}", sys.stderr)


def _say(text: str, stream: TextIO | None = None) -> None:
    """Print, whatever the console can show and whether or not anybody still reads."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # a closed pipe is EINVAL on Windows
            raise
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    _say(f"optdesign: warning: {' '.join(str(message).split())}", sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _runs(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"invalid int value: {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="optdesign", description="Optimal design of experiments.")
    parser.add_argument("--version", action="version", version=f"optdesign {optdesign.__version__}")
    commands = parser.add_subparsers(required=True, title="commands")

    def add(command: Any, purpose: str, *outputs: str) -> argparse.ArgumentParser:
        name = command.__name__.lstrip("_")
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(command=command)
        if outputs:
            sub.add_argument("problem", help="the problem file (TOML)")
        for kind in outputs:
            sub.add_argument(f"--{kind}", metavar="FILE", help=_OUTPUT_HELP[kind])
        return sub

    solve = add(_solve, "find the best design", "report", "plot", "save", "runs")
    solve.add_argument(
        "--n", type=_runs, help="the number of (new) runs of an exact design; with a budget, auto"
    )
    solve.add_argument("--seed", type=int, help="fixes the search and the order of the runs")
    verify = add(_verify, "bound the efficiency of a design", "report", "plot", "save")
    verify.add_argument("design", help="a table (CSV, TSV or xlsx) or a saved result (.json)")
    compare = add(_compare, "set designs side by side", "report", "plot")
    compare.add_argument("designs", nargs="+", metavar="design", help="tables or saved results")
    for sub in (verify, compare):
        sub.add_argument("--sheet", help="the name of the sheet that holds a design")
        sub.add_argument("--decimal", metavar="MARK", help="a design's decimal mark: . or ,")
        sub.add_argument("--encoding", help="a design's code page, such as cp1252")
    models = add(_models, "list the models of the catalogue")
    models.add_argument("name", nargs="?", help="show one model, with its example values")
    return parser
