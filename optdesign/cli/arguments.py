"""The arguments of each command. Nothing heavy is imported here, so that help comes at once."""

from __future__ import annotations

import argparse
import shlex
from typing import Any, NamedTuple, NoReturn

from optdesign._util.version import __version__
from optdesign.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _Command(NamedTuple):
    """`action` names a function of this folder, and `arguments` lists those that it reads."""

    action: str
    arguments: str
    purpose: str = ""


def _runs(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"invalid int value: {text!r}") from None


def _trials(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _stages(text: str) -> list[int]:
    try:
        return [int(size) for size in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 12,6,6") from None


def _bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like km=0: or h=1:5") from None
    return name.strip(), (low, high)


_DESIGN = "a table (CSV, TSV or xlsx) or a saved result (.json)"
_PLOTS = ("sensitivity", "response", "design", "variance", "fds", "aliases")
_GOAL = {"nargs": "?", "const": "", "action": "append", "default": [], "metavar": "RESPONSE"}
#: A closing ? marks a second form of an argument, and is no part of its name.
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "problem": {"help": "the problem file (TOML)"},
    "problem?": {"nargs": "?", "help": "a problem file to begin with; by default an example"},
    "design": {"help": _DESIGN},
    "designs": {"nargs": "+", "metavar": "design", "help": "tables or saved results"},
    "design?": {"nargs": "?", "help": f"{_DESIGN}; with --stages, by default the best"},
    "data": {"nargs": "+", "help": "tables with a column for each factor and each response"},
    "target": {
        "nargs": "?",
        "help": "a parameter, a function or a term; by default the target dose",
    },
    "targets": {"nargs": "*", "metavar": "target", "help": "by default, each term"},
    "name": {"nargs": "?", "help": "show one model, with its example values"},
    "--report": {"metavar": "FILE", "help": "write a report (.html or .md)"},
    "--plot": {"metavar": "FILE", "help": "draw a plot (.png, .svg or .pdf)"},
    "--kind": {"choices": _PLOTS, "help": "which plot"},
    "--kind?": {"choices": ("response", "residuals", "effects"), "help": "which plot"},
    "--save": {"metavar": "FILE", "help": "save the result with its problem (.json)"},
    "--runs": {"metavar": "FILE", "help": "write a randomised run sheet (.csv, .tsv or .xlsx)"},
    "--layout": {"choices": ("plain", "nonmem"), "help": "the columns of a population's run sheet"},
    "--n": {"type": _runs, "help": "the number of (new) runs; to spend a budget, auto"},
    "--seed": {"type": int, "help": "fixes the search, the order of the runs, or the draws"},
    "--support": {"type": int, "help": "the most distinct settings, arms or groups"},
    "--prove": {"action": argparse.BooleanOptionalAction, "help": "finish the proof, or skip it"},
    "--no-bound": {"action": "store_true", "help": "give the loss and the standard errors alone"},
    "--sigma": {"type": float, "help": "the standard deviation of one run; 1 by default"},
    "--windows": {
        "type": float,
        "metavar": "D",
        "help": "the efficiency if samples are up to D off",
    },
    "--effect": {"type": float, "help": "by how much a term, or the target dose, moves the mean"},
    "--contrast-test": {"action": "store_true", "help": "take the models as the curves of MCP-Mod"},
    "--summary": {"choices": ("min", "mean"), "help": "which power over the curves counts"},
    "--covariate": {
        "action": "append",
        "dest": "covariates",
        "metavar": "COLUMN",
        "help": "once for each",
    },
    "--null": {"type": float, "help": "the value that a test is against; 0 by default"},
    "--alpha": {"type": float, "help": "the level; 0.05 by default, or 0.025 for a contrast test"},
    "--alternative": {"choices": ("two-sided", "greater", "less"), "help": "the side of a test"},
    "--power": {"type": float, "help": "the power to reach; 0.8 by default"},
    "--standard-error": {"type": float, "metavar": "SE", "help": "to reach, in place of a power"},
    "--design": {"metavar": "FILE", "help": f"keep the settings and shares of {_DESIGN}"},
    "--replicates": {"type": int, "help": "the number of experiments; 1000 by default"},
    "--bound": {
        "type": _bound,
        "action": "append",
        "default": [],
        "help": "such as km=0: or h=1:5",
    },
    "--stages": {"type": _stages, "metavar": "N,N,...", "help": "learn after each, as in 12,6,6"},
    "--truth": {"metavar": "FILE", "help": "a problem file whose model makes the data"},
    "--jobs": {"type": int, "dest": "n_jobs", "metavar": "N", "help": "workers; -1 is all cores"},
    "--maximize": _GOAL | {"help": "give the best settings; by default for the model's response"},
    "--minimize": _GOAL | {"help": "the same; both may be given several times"},
    "--limit": {
        "type": _bound,
        "action": "append",
        "default": [],
        "metavar": "RESPONSE=LOW:HIGH",
        "help": "keep a response within limits at the best settings, as in hardness=:10",
    },
    "--response": {"action": "append", "metavar": "COLUMN", "help": "once for each response"},
    "--trials": {"type": _trials, "help": "the column or the number of a binomial's trials"},
    "--prior": {"metavar": "FILE", "help": "write draws for [theta.bayes] (.csv, .tsv or .xlsx)"},
    "--port": {"type": int, "default": 0, "help": "of the page's address; by default a free one"},
    "--no-browser": {"action": "store_true", "help": "only print that address"},
    "--sheet": {"help": "the name of the sheet that holds the table"},
    "--decimal": {"metavar": "MARK", "help": "the table's decimal mark: . or ,"},
    "--encoding": {"help": "the table's code page, such as cp1252"},
}
_SHOWN, _READ = "--report --plot --kind --sigma", "--sheet --decimal --encoding"
_FOUND, _TEST = f"{_SHOWN} --save --runs --layout --seed --windows", "--null --alpha --alternative"
_FITTED = "--bound --response --trials --maximize --minimize --limit"
_COMMANDS = {
    "solve": _Command(
        "commands.solve", f"problem --n --support --prove {_FOUND}", "Find the best design."
    ),
    "verify": _Command(
        "commands.verify",
        f"problem design --n --prove --no-bound {_SHOWN} --save --windows {_READ}",
        "Bound the efficiency of a design.",
    ),
    "compare": _Command(
        "commands.compare", f"problem designs --n {_SHOWN} {_READ}", "Set designs side by side."
    ),
    "power": _Command(
        "commands.power",
        f"problem design targets --n --sigma --effect {_TEST} {_READ}",
        "Give the power of a design's tests.",
    ),
    "size": _Command(
        "commands.size",
        f"problem target --power --standard-error --effect --design {_TEST} {_FOUND} {_READ}",
        "Find the number of runs for a power or a standard error.",
    ),
    "simulate": _Command(
        "commands.simulate",
        f"problem design? --stages --truth --bound --replicates --sigma --seed --jobs {_READ}",
        "Draw and fit the experiment many times.",
    ),
    "fit": _Command(
        "results.fit",
        f"problem data {_FITTED} --prior --report --plot --kind? {_READ}",
        "Fit the model to the results, under the problem's structure.",
    ),
    "next": _Command(
        "results.next_",
        f"problem data --n --support --prove {_FITTED} {_FOUND} {_READ}",
        "Learn from the results, and plan the next runs.",
    ),
    "models": _Command("commands.models", "name", "List the models of the catalogue."),
    "app": _Command(
        "commands.app",
        "problem? --port --no-browser",
        "Open a page in the browser, on which to plan an experiment without code.",
    ),
}
#: What takes the place of a command under --contrast-test.
_CONTRAST_TESTS = {
    "power": _Command("contrasts.power", f"problem design --n --sigma --alpha --report {_READ}"),
    "size": _Command(
        "contrasts.size",
        "problem --power --design --summary --support --sigma --alpha --report --runs --seed "
        + _READ,
    ),
    "fit": _Command(
        "contrasts.fit",
        "problem data --effect --covariate --alpha --bound --response --trials --seed --report "
        f"--plot {_READ}",
    ),
}


def _names_of(command: str) -> list[str]:
    """All the arguments that it takes, with --contrast-test or without."""
    names = _COMMANDS[command].arguments.split()
    if command in _CONTRAST_TESTS:
        names += ["--contrast-test", *_CONTRAST_TESTS[command].arguments.split()]
    return list(dict.fromkeys(names))


def action_of(arguments: argparse.Namespace) -> str:
    """Name the function that carries out a command. Refuse an argument that it would ignore."""
    given = vars(arguments)
    is_test = given.get("contrast_test", False)
    action, read, _ = (_CONTRAST_TESTS if is_test else _COMMANDS)[arguments.command]
    for name in _names_of(arguments.command):
        key = _ARGUMENTS[name].get("dest", name.strip("-?").replace("-", "_"))
        if name not in (*read.split(), "--contrast-test") and given[key] not in (None, []):
            spelt = name.rstrip("?") if name.startswith("--") else "A target"
            if is_test:
                raise InputError(f"{spelt} has no meaning with --contrast-test. Leave it out.")
            raise InputError(f"{spelt} goes with --contrast-test here. Add that, or leave it out.")
    return action


def as_flag(arguments: argparse.Namespace, option: str, value: Any) -> str | None:
    """An option of the library as this command takes it; None if it has no such flag."""
    if f"--{option}" not in _names_of(arguments.command):
        return None
    return f"--{option} {shlex.quote(str(value))}"


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    whole = _Parser(prog="optdesign", description="Optimal design of experiments.")
    whole.add_argument("--version", action="version", version=f"optdesign {__version__}")
    parts = whole.add_subparsers(required=True, title="commands")
    for command, (_, _, purpose) in _COMMANDS.items():
        part = parts.add_parser(command, help=purpose, description=purpose, allow_abbrev=False)
        part.set_defaults(command=command)
        for name in _names_of(command):
            part.add_argument(name.rstrip("?"), **_ARGUMENTS[name])
    return whole
