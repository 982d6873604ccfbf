"""The rows on exact designs and studies. Each side maps a seed to a loss and a time."""

from __future__ import annotations

import itertools
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import figure, run_command, run_job, show, timed
from benchmarks.peers import candidate_curves, choices, exchanges, populations, split_plots

Call = tuple[float, float] | None
"""The loss and the seconds; None if the solver is not installed."""
Side = Callable[[int], Call]

CHECKOUT = "another checkout"
"""The peer of the rows that choose a version of optdesign by themselves."""
_MIXED, _WIDE = (3, 2, 3, 10, 3), (4, 5, 15, 20, 2, 3, 3)
_SCIP_SECONDS, _RC_SECONDS, _POPED_SECONDS = 31, 18, 225


@dataclass(frozen=True)
class Study:
    """A problem, and a peer that gets so many seeds."""

    title: str
    ours: Side
    label: str
    peer: Side
    seeds: int = 3
    our_seeds: int = 10


def _categories(sizes: Sequence[int], order: int, n: int) -> Side:
    def ours(seed: int) -> Call:
        from benchmarks.exact.problems import categorical, rows_of

        result, seconds = timed(lambda: categorical(sizes, order).solve(n, seed=seed))
        rows = exchanges.model_matrix(rows_of(result.design), sizes, order)
        return exchanges.d_loss(rows), seconds

    return ours


_QUADRATIC = """
import sys, time, optdesign.problem, optdesign as od
names = [f"x{i}" for i in range(12)]
terms = [f"({' + '.join(names)})^2" if sys.argv[1] == "110" else " + ".join(names)]
model = od.Model.glm(" + ".join(terms + [f"I({name}^2)" for name in names]))
began = time.perf_counter()
problem = od.Problem(model, dict.fromkeys(names, (-1, 1)), criterion="I")
print(problem.solve(int(sys.argv[1]), seed=int(sys.argv[2])).loss, time.perf_counter() - began)
"""

_NEXT_RUNS = """
import statistics, sys, time, optdesign as od
doses, model = {"dose": [0, 10, 25, 50, 75, 100, 150]}, od.models.sigmoid_emax()
theta, first = {"e0": 0, "emax": 0.4, "ed50": 50, "h": 3}, od.Design(doses, counts=[4] * 7)
seconds = []
for _ in range(30):
    began = time.perf_counter()
    result = od.Problem(model, doses, theta, existing=first).solve(6, seed=int(sys.argv[1]))
    seconds.append(time.perf_counter() - began)
print(result.loss, statistics.median(seconds))
"""


def _against_a_checkout(title: str, script: str, *arguments: str, seeds: int = 1) -> Study:
    """The peer is another checkout of optdesign, in the folder that OPTDESIGN_PEER names."""

    def solve(folder: str | Path | None, seed: int) -> Call:
        if folder is None:
            return None
        command = [sys.executable, "-c", script, *arguments, str(seed)]
        loss, seconds = map(float, subprocess.check_output(command, cwd=folder).split())
        return loss, seconds

    ours, peer = Path(__file__).parents[2], os.environ.get("OPTDESIGN_PEER")
    return Study(title, partial(solve, ours), CHECKOUT, partial(solve, peer), seeds, 3)


def _mixed_candidates() -> exchanges.Array:
    points = np.array(list(itertools.product(*map(range, _MIXED))))
    return exchanges.model_matrix(points, _MIXED, 2)


def _fedorov(seed: int) -> Call:
    return timed(exchanges.fedorov, _mixed_candidates(), 180, 10, np.random.default_rng(seed))


def _coordinate(seed: int) -> Call:
    return timed(exchanges.coordinate, _WIDE, 60, 8, np.random.default_rng(seed))


def in_r(driver: str, file: str = "studies.R", **request: Any) -> Any:
    """The reply of a driver in that file; None if R or the package is missing."""
    if (program := shutil.which(os.environ.get("RSCRIPT", "Rscript"))) is None:
        return None
    script = str(Path(__file__).with_name(file).resolve())
    return run_command([program, script], {"driver": driver, **request}).value


def _opt_federov(seed: int) -> Call:
    candidates = _mixed_candidates()
    reply = in_r("opt_federov", candidates=candidates, n=180, starts=10, seed=seed)
    return reply and (exchanges.d_loss(candidates[reply["rows"]]), reply["seconds"])


def _interactions() -> exchanges.Array:
    x = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))
    return np.column_stack([np.ones(16), x, *(a * b for a, b in itertools.combinations(x.T, 2))])


def _proved_a(seed: int) -> Call:
    import optdesign as od
    from benchmarks.exact.problems import polynomial

    signs = od.Levels([-1, 1])
    result, seconds = timed(lambda: polynomial(4, "interactions", signs, "A").solve(14, seed=seed))
    return (result.loss if result.certificate.exact_bound == 1 else math.inf), seconds


def _scip(seed: int) -> Call:
    """The cone program of Sagnol and Harman (Annals of Statistics 43, 2198-2224, 2015)."""
    if find_spec("pyscipopt") is None:
        return None
    from pyscipopt import Model, quicksum

    rows, program = _interactions(), Model()
    program.hideOutput()
    program.setParams({"limits/time": _SCIP_SECONDS, "randomization/randomseedshift": seed})
    counts = [program.addVar(vtype="I", ub=14) for _ in rows]
    parts = [program.addVar() for _ in rows]
    y = [[program.addVar(lb=None) for _ in row] for row in rows]
    program.addCons(quicksum(counts) == 14)
    for i, j in itertools.product(range(rows.shape[1]), repeat=2):
        program.addCons(quicksum(r[i] * v[j] for r, v in zip(rows, y, strict=True)) == int(i == j))
    for count, part, some in zip(counts, parts, y, strict=True):
        program.addCons(quicksum(v * v for v in some) <= count * part)
    program.setObjective(quicksum(parts))
    seconds = timed(program.optimize)[1]
    if not program.getNSols():
        return math.inf, seconds
    w = np.round([program.getVal(count) for count in counts]) / 14
    return float(np.trace(np.linalg.inv(rows.T * w @ rows))), seconds


def _pyoptex(name: str, tries: int, seed: int) -> Call:
    job, python = "benchmarks.peers.split_plots:pyoptex", os.environ.get("PYOPTEX_PYTHON")
    return run_job(job, python=python, name=name, tries=tries, seed=seed).value


def _split_plot(title: str, name: str, tries: int) -> Study:
    ours, peer = partial(split_plots.ours, name), partial(_pyoptex, name, tries)
    return Study(title, ours, f"pyoptex, {tries} tries", peer)


def _surface(x: exchanges.Array) -> exchanges.Array:
    return np.column_stack([np.ones(len(x)), x, x**2, x.prod(1)])


def _total_loss(x: exchanges.Array) -> float:
    return float(-np.linalg.slogdet(_surface(x).T @ _surface(x))[1])


def _within_budget(seed: int) -> Call:
    import optdesign as od

    model, money = od.Model.glm("x1*x2 + I(x1^2) + I(x2^2)"), od.Budget("5 + x1 + 2*x2", 1000)
    grid = dict.fromkeys(model.factors, od.Levels(range(11)))
    result, seconds = timed(
        lambda: od.Problem(model, grid, allocation=money).solve("auto", max_replicates=1, seed=seed)
    )
    return _total_loss(result.design.points.to_numpy(float)), seconds


def _od_rc(seed: int) -> Call:
    x = np.array(list(itertools.product(range(11), repeat=2)), float)
    given = {"costs": 5 + x @ [1, 2], "total": 1000, "seconds": _RC_SECONDS, "seed": seed}
    reply = in_r("od_rc", candidates=_surface(x), **given)
    return reply and (_total_loss(x[reply["rows"]]), reply["seconds"])


def _weights_in_r(driver: str, loss: Callable[..., float], seed: int, **settings: str) -> Call:
    given = {"doses": candidate_curves.DOSES, "effect": candidate_curves.EFFECT, "seed": seed}
    reply = in_r(driver, **given, **settings)
    return reply and (loss(np.array(reply["x"], float), np.array(reply["w"])), reply["seconds"])


def _discrimination(title: str, prove: bool | str) -> Study:
    peer = partial(_weights_in_r, "tpopt", candidate_curves.discrimination_loss)
    return Study(title, partial(candidate_curves.discrimination, prove=prove), "rodd", peer)


def _average(title: str, optimizer: str, prove: bool | str) -> Study:
    ours = partial(candidate_curves.average, prove=prove)
    peer = partial(_weights_in_r, "opt_design", candidate_curves.average_loss, optimizer=optimizer)
    return Study(title, ours, f"DoseFinding, {optimizer}", peer)


def _samp_size(seed: int) -> Call:
    reply = in_r("samp_size", doses=candidate_curves.DOSES, sigma=candidate_curves.SIGMA, seed=seed)
    return reply and (reply["n"], reply["seconds"])


def _cea(seed: int) -> Call:
    reply = in_r("cea", draws=choices.DRAWS, sets=choices.SETS, seed=seed)
    return reply and (choices.loss(np.array(reply["rows"], float)), reply["seconds"])


def _population_in_r(driver: str, study: str, seed: int) -> Call:
    given = {"study": study, "times": populations.SPARSE, "seconds": _POPED_SECONDS, "seed": seed}
    reply = in_r(driver, "populations.R", **given)
    return reply and (reply["loss"], reply["seconds"])


def _population(title: str, study: str, label: str, driver: str = "optimize") -> Study:
    ours = populations.evaluated if driver == "evaluate" else populations.optimized
    return Study(title, partial(ours, study), label, partial(_population_in_r, driver, study), 1)


_P19 = "exact D, 5 categories with interactions, 180 runs"
STUDIES = {
    "P10a": _population("warfarin, 8 samples on an interval", "warfarin", "PopED"),
    "P10b": _population("daily doses, 5 shared times and the dose", "daily", "PopED"),
    "P11": _population("two compartments, 8 of 145 times", "two_compartments", "PopED, stopped"),
    "P12": _population("shares of 3 distinct of 13 times", "distinct", "PFIM", "fedorov_wynn"),
    "P13a": _population(
        "one evaluation, two compartments", "two_compartments", "PopED", "evaluate"
    ),
    "P13b": _population("one evaluation, two occasions", "occasions", "PopED", "evaluate"),
    "P14a": _split_plot("split plot, quadratic in 5 factors, 21 plots of 2", "pairs", 50),
    "P14b": _split_plot("split plot, 5 two-level factors, 8 plots of 4", "orthogonal", 10),
    "P15": Study(
        "exact D within a budget, 11² grid", _within_budget, "OptimalDesign RC, 18 s", _od_rc, 2
    ),
    "P16a": _discrimination("T, six pairs of four dose-response curves", prove=False),
    "P16b": _discrimination("the same, with our proof", prove="auto"),
    "P17a": _average("D and TD, averaged over five curves", "solnp", prove=False),
    "P17b": _average("the same, with our proof", "solnp", prove="auto"),
    "P17c": _average("the same, without it", "nlminb", prove=False),
    "P18": Study("exact A, 14 runs, proved best", _proved_a, "SCIP, stopped at 31 s", _scip, 1),
    "P19a": Study(_P19, _categories(_MIXED, 2, 180), "Fedorov in NumPy, 10 starts", _fedorov),
    "P19b": Study(_P19, _categories(_MIXED, 2, 180), "AlgDesign, 10 starts", _opt_federov),
    "P19c": Study(
        "exact D, main effects of 7 categories, 60 runs",
        _categories(_WIDE, 1, 60),
        "coordinate exchange in NumPy, 8 starts",
        _coordinate,
    ),
    "P20": _against_a_checkout("exact I, quadratic in 12 factors, 110 runs", _QUADRATIC, "110"),
    "P21": _against_a_checkout(
        "exact I, main effects and squares of 12 factors, 25 runs", _QUADRATIC, "25"
    ),
    "P22a": _population("one evaluation, warfarin", "warfarin", "PopED", "evaluate"),
    "P22b": _population(
        "one evaluation, target-mediated disposition", "target_mediated", "PopED", "evaluate"
    ),
    "P23": _against_a_checkout("the next 6 runs on 7 doses", _NEXT_RUNS, seeds=3),
    "P24": Study(
        "patients for a contrast test of five curves",
        candidate_curves.sample_size,
        "DoseFinding",
        _samp_size,
    ),
    "P25": Study("Bayesian choice design, 18 sets of 3", choices.ours, "idefix, CEA", _cea, 2, 5),
}


def calls(name: str, side: str, seeds: int) -> list[Call]:
    """One side of a row, in a process of its own. No timed call has to import optdesign."""
    if side == "ours":
        import_module("optdesign.problem")
    return [getattr(STUDIES[name], side)(seed) for seed in range(seeds)]


def show_studies(names: Sequence[str], ours_only: bool) -> None:
    """Print the median times, and the range of the losses."""

    def side(name: str, which: str, seeds: int) -> tuple[float, str]:
        found = run_job(f"{__name__}:calls", name=name, side=which, seeds=seeds).value
        if not found or not all(found):
            return math.nan, "not installed" if seeds else "skipped"
        losses, times = zip(*found, strict=True)
        return median(times), "–".join(dict.fromkeys(f"{f(losses):.4f}" for f in (min, max)))

    def rows() -> Iterator[list[str]]:
        for name in names:
            study = STUDIES[name]
            ours, our_loss = side(name, "ours", study.our_seeds)
            peer, peer_loss = side(name, "peer", 0 if ours_only else study.seeds)
            times = ["" if math.isnan(v) else figure(v) for v in (ours, peer, peer / ours)]
            yield [name, study.title, study.label, *times, our_loss, peer_loss]

    columns = ["Row", "Problem", "Peer", "Our s", "Peer s", "Ratio", "Our loss", "Peer loss"]
    show("Exact designs and studies", columns, rows())
