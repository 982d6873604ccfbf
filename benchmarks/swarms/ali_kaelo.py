"""Tables 5 and 6 of Ali and Kaelo (2008): success rates, and evaluations of the successes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import show
from benchmarks.swarms.collection import PROBLEMS
from benchmarks.swarms.runs import Landscape
from benchmarks.swarms.scalable import ackley
from optdesign.swarm import HybridPSO
from optdesign.swarm.methods import MethodLike

TOLERANCE = 0.001
TABLE_5 = Path(__file__).with_name("ali_kaelo_table5.csv")
TABLE_5_RUNS = 50
# The printed columns, in their order, then two that the table lacks.
TABLE_5_METHODS: dict[str, MethodLike] = {
    **{name: name for name in ("de", "pso-rpb", "pso-hs", "pso-c", "pso-div", "pso-civ")},
    "pso-hs, no selection": HybridPSO(selection=False),
}
# Of PSO-CIV the paper prints only the totals, in its Table 3.
PSO_CIV_TOTAL = (3699, 3147039)
TABLE_6_RUNS = 10
TABLE_6_METHODS = ("pso-civ", "pso-rpb", "pso-hs", "de")
# Every printed success rate is 100.
TABLE_6_EVALUATIONS = {
    "ACK": (365160, 335040, 462940, 257960),
    "GW": (244770, 193950, 103350, 244000),
    "SIN": (232740, 201300, 96840, 158275),
}
LEGEND = "percentage of successes / their mean evaluations (printed figures in brackets)"


def measure(problem: Landscape, method: MethodLike, runs: int) -> tuple[float, float]:
    """Return the percentage of successes and their mean evaluations, NaN without any."""
    batch = problem.search(method, runs)
    success = batch.fun - problem.minimum <= TOLERANCE
    return 100 * success.mean(), batch.nfev[success].mean().round() if success.any() else np.nan


def cell(ours: tuple[float, float], printed: tuple[float, float] | None) -> str:
    """Write our success rate and evaluations, then the printed ones if there are any."""
    text = f"{ours[0]:,.0f} / {ours[1]:,.0f}".replace("nan", "–")
    return text if printed is None else f"{text} ({cell(printed, None)})"


def table_5(runs: int | None) -> None:
    """Print the 44 problems, with the totals."""
    runs = runs or TABLE_5_RUNS
    title = f"Ali and Kaelo, Table 5, {runs} runs: {LEGEND}"
    show(title, ["Problem", "n", *TABLE_5_METHODS], _table_5_rows(runs))


def _table_5_rows(runs: int) -> Iterator[list[object]]:
    def results(problem: Landscape) -> list[tuple[float, float]]:
        return [measure(problem, method, runs) for method in TABLE_5_METHODS.values()]

    def cells(ours: Iterable[Any], printed: Iterable[Any] = ()) -> list[str]:
        return [cell(*pairs) for pairs in zip_longest(ours, printed)]

    table = pd.read_csv(TABLE_5, comment="#", index_col=0).loc[list(PROBLEMS)]
    theirs = np.stack([table.filter(like=" sr"), table.filter(like=" fe")], axis=-1)
    ours = np.empty((len(PROBLEMS), len(TABLE_5_METHODS), 2))
    for i, (name, problem) in enumerate(PROBLEMS.items()):
        ours[i] = results(problem)
        yield [name, problem.dimension, *cells(ours[i], theirs[i])]
    yield ["Total", "", *cells(np.nansum(ours, axis=0), [*theirs.sum(axis=0), PSO_CIV_TOTAL])]
    # Totals of evaluations are comparable only over problems that every method solved.
    solved = (ours[..., 0] > 0).all(axis=1)
    label = f"The {solved.sum()} that all solved"
    yield [label, "", *cells(ours[solved].sum(axis=0), theirs[solved].sum(axis=0))]
    flat = replace(PROBLEMS["ACK"], fun=partial(ackley, decay=0.02))
    yield ["ACK with decay 0.02", flat.dimension, *cells(results(flat))]


def table_6(runs: int | None) -> None:
    """Print three of the problems in 30 dimensions."""
    runs = runs or TABLE_6_RUNS

    def row(name: str) -> list[str]:
        problem = replace(PROBLEMS[name], dimension=30)
        counts = zip(TABLE_6_METHODS, TABLE_6_EVALUATIONS[name], strict=True)
        return [name, *(cell(measure(problem, m, runs), (100, count)) for m, count in counts)]

    title = f"Ali and Kaelo, Table 6, {runs} runs: {LEGEND}"
    show(title, ["Problem", *TABLE_6_METHODS], map(row, TABLE_6_EVALUATIONS))
