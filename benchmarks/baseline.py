"""Losses and times beside those of another checkout: ``python -m benchmarks.baseline FOLDER``.

The cases are our side of the rows against the peers, and the example problem files. The two
checkouts take turns at each case in processes of their own, and each keeps its quickest turn.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path

from benchmarks.harness import ROOT, THREAD_LIMITS, figure, machine, show, timed

_SECONDS_A_CASE = 2.0  # for each checkout; a quick case is repeated until they are used up
_LEAST_TURNS, _MOST_TURNS = 2, 25  # the machine is seldom slow in every turn

Case = Callable[[], tuple[float, float]]
"""Returns a loss and the seconds."""


@cache
def _cases() -> dict[str, Case]:
    import optdesign as od
    from benchmarks.peers.ours import posed
    from benchmarks.peers.rows import ROWS
    from benchmarks.peers.studies import CHECKOUT, STUDIES
    from optdesign.files.problem_files import read_problem_file

    def solved(pose: Callable[[], od.Problem], **options: object) -> tuple[float, float]:
        result, seconds = timed(lambda: pose().solve(**options))
        return result.loss, seconds

    def example(path: Path) -> tuple[float, float]:
        file = read_problem_file(path)
        return solved(lambda: file.problem, **file.options)

    rows = {row.name: row.case.statement() for row in ROWS}
    distinct = {str(case): name for name, case in reversed(rows.items())}
    return (
        {
            name: partial(solved, posed(case), n=case["n"], prove=False)
            for name, case in rows.items()
            if name in distinct.values()
        }
        | {
            name: partial(study.ours, 0)
            for name, study in STUDIES.items()
            if study.label != CHECKOUT
        }
        | {path.stem: partial(example, path) for path in sorted(ROOT.glob("examples/*.toml"))}
    )


def _use(checkout: str) -> None:
    """The package comes from the checkout, and the cases from this one."""
    sys.path.insert(0, checkout)
    import_module("optdesign.models")
    del sys.path[0]
    warnings.simplefilter("ignore")


def _names() -> list[str]:
    return list(_cases())


def _run(name: str) -> tuple[float, float]:
    return _cases()[name]()


def _rows(sides: list[Executor], names: list[str]) -> Iterator[list[str]]:
    for name in names:
        if error := sides[1].submit(_run, name).exception():  # it may lack what the case needs
            yield [name, "", f"fails with {type(error).__name__}", "", "", ""]
            continue
        turns: list[list[tuple[float, float]]] = []
        while len(turns) < _LEAST_TURNS or (
            len(turns) < _MOST_TURNS and sum(ours[1] for ours, _ in turns) < _SECONDS_A_CASE
        ):
            turns.append([side.submit(_run, name).result() for side in sides])
        ours, theirs = (min(seconds for _, seconds in side) for side in zip(*turns, strict=True))
        losses = (f"{loss:.7g}" for loss, _ in turns[0])
        yield [name, *losses, figure(ours), figure(theirs), f"{ours / theirs:.2f}"]


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.baseline", description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all")
    arguments = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    fresh = multiprocessing.get_context("spawn")
    sides: list[Executor] = [
        ProcessPoolExecutor(1, fresh, _use, (str(folder.resolve()),))
        for folder in (ROOT, arguments.checkout)
    ]
    names = arguments.cases or sides[0].submit(_names).result()
    header = ["Case", "Loss", "Its loss", "Seconds", "Its seconds", "Ratio"]
    show(machine(), header, _rows(sides, names))


if __name__ == "__main__":
    main()
