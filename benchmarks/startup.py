"""Whole processes: the command's help, and the README's solve without its report.

Run ``python -m benchmarks.startup [--against FOLDER]``, where the folder holds another version.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks.harness import ROOT, figure, machine, run_command, show

_SOLVE = ["solve", str(ROOT / "examples" / "michaelis_menten.toml"), "--n", "12"]
_REPLY = "open('reply.json', 'w').write('null')"  # which the harness expects of every process


def _python(code: str, *arguments: str) -> list[str]:
    return [sys.executable, "-c", f"{_REPLY}; {code}", *arguments]


def _command(checkout: Path, arguments: Sequence[str]) -> list[str]:
    """What the installed script `optdesign` does, with the package from this folder."""
    first = f"import sys; sys.path.insert(0, {str(checkout.resolve())!r})"
    return _python(f"{first}; from optdesign.cli import main; sys.exit(main())", *arguments)


def _medians(commands: Sequence[list[str]], turns: int) -> list[tuple[float, float]]:
    """The seconds by the clock and of the processor. An untimed turn writes the bytecode."""
    runs = [[run_command(command, {}) for command in commands] for _ in range(1 + turns)][1:]
    return [
        (median(run.seconds for run in own), median(run.cpu_seconds for run in own))
        for own in zip(*runs, strict=True)
    ]


def _row(name: str, ours: list[str], label: str, other: list[str] | None, turns: int) -> list[str]:
    own, *others = _medians([ours, other] if other else [ours], turns)
    if not others:
        return [name, figure(own[0]), "", "", "", ""]
    ratios = (figure(theirs / mine) for mine, theirs in zip(own, others[0], strict=True))
    return [name, figure(own[0]), label, figure(others[0][0]), *ratios]


def main() -> None:
    """Print the median times of processes that take turns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout")
    parser.add_argument("--turns", type=int, default=9, help="timed runs of each process")
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "optdesign").is_dir():
        parser.error(f"{arguments.against} holds no folder optdesign")
    other = arguments.against and _command(arguments.against, _SOLVE)
    rows = [
        ("`optdesign --help`", _command(ROOT, ["--help"]), "NumPy", _python("import numpy")),
        ("`optdesign solve ... --n 12`", _command(ROOT, _SOLVE), "another checkout", other),
    ]
    print(machine())
    header = ["Process", "Our s", "Against", "Its s", "Ratio", "Ratio of processor time"]
    show("Whole processes (P26)", header, (_row(*row, arguments.turns) for row in rows))


if __name__ == "__main__":
    main()
