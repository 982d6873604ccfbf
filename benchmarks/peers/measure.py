"""Run one side of a row in a fresh process, and recompute the losses of its designs."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import JobError, Measurement, run_command, run_job
from benchmarks.peers.cases import Case
from benchmarks.peers.losses import loss
from benchmarks.peers.repeats import RULE, Call
from benchmarks.peers.rows import Row

R_PACKAGES = ("ICAOD", "OptimalDesign")
_QUICK, _FURTHER_TURNS = 0.2, 7  # seconds of a call
TIMEOUT = 1800
IMPORTS = {
    "ours": ["optdesign.problem"],  # all that a solve needs; the package alone loads nothing
    "libraries": ["numpy", "sympy", "pandas", "scipy.optimize"],
}
IMPORT_REPEATS = 9


@dataclass(frozen=True)
class Side:
    """The calls of one solver on one problem, each with its recomputed `loss`."""

    version: str
    calls: list[Call] = field(repr=False)
    peak_mb: float
    cpu_seconds: float
    import_seconds: float | None = None
    declaration_seconds: float | None = None

    def all(self, name: str) -> list[float]:
        """Return a figure from each call that has it."""
        return [call[name] for call in self.calls if call.get(name) is not None]

    @property
    def seconds(self) -> float:
        """The median time of a call."""
        return median(self.all("seconds"))


@dataclass(frozen=True)
class Absent:
    """Why a side has no figures."""

    reason: str
    error: str | None = None


@dataclass(frozen=True)
class Outcome:
    """Both sides of a row."""

    row: Row
    ours: Side | Absent
    peer: Side | Absent
    versions: tuple[float, float] | None = None
    """The seconds of this version of optdesign and of another."""


def run_ours(row: Row, checkout: Path | None = None) -> Side | Absent:
    """Solve a row's problem with optdesign: this version, or the one in a folder."""
    request: dict[str, Any] = {"case": row.case.statement(), "efficiency": row.efficiency}
    request["checkout"] = checkout and str(checkout.resolve())
    rule = RULE | {"least": row.seeds}
    try:
        job = run_job("benchmarks.peers.ours:solve", timeout=TIMEOUT, rule=rule, **request)
    except JobError as error:
        return Absent("failed", str(error))
    return _scored(row.case, job)


def both_versions(row: Row, ours: Side | Absent, checkout: Path) -> tuple[float, float] | None:
    """The median seconds of this version and another. A quick row has the least of a few in turn.

    All its calls fall within a second, and so a slow moment of the machine can spoil them all.
    """
    sides = [ours, run_ours(row, checkout)]
    if isinstance(ours, Side) and ours.seconds < _QUICK:
        sides += [run_ours(row, each) for each in (None, checkout) * _FURTHER_TURNS]
    seconds = [side.seconds for side in sides if isinstance(side, Side)]
    return (min(seconds[::2]), min(seconds[1::2])) if len(seconds) == len(sides) else None


def run_peer(row: Row, interpreters: Mapping[str, str]) -> Side | Absent:
    """Solve a row's problem with its peer. `interpreters` has "rscript" and each Python peer."""
    package = row.peer.package
    wanted = interpreters["rscript" if package in R_PACKAGES else package]
    found = shutil.which(wanted)
    if found is None:
        return Absent(f"{wanted} not found")
    program = str(Path(found).absolute())
    request: dict[str, Any] = {
        "package": package,
        "case": row.case.statement(),
        "settings": row.peer.settings,
        "rule": RULE | {"least": row.peer.seeds},
    }
    in_r = [program, str(Path(__file__).with_name("r_peers.R").resolve())]
    try:
        if package == "OptimalDesign":
            job = _on_a_grid(row.case, in_r, request)
        elif package in R_PACKAGES:
            job = run_command(in_r, request, TIMEOUT)
        else:
            driver = "benchmarks.peers.python_peers:solve"
            job = run_job(driver, python=program, timeout=TIMEOUT, **request)
    except JobError as error:
        return Absent("failed", str(error))
    return _scored(row.case, job) if job.value else Absent("not installed")


def warm_up() -> None:
    """Import optdesign once, so that no timed job compiles it or waits for the disk."""
    run_job("benchmarks.peers.ours:import_seconds", modules=IMPORTS["ours"])


def time_imports() -> dict[str, list[float]]:
    """Import optdesign and its libraries by turns, each time in a fresh process."""
    seconds: dict[str, list[float]] = {name: [] for name in IMPORTS}
    for _ in range(IMPORT_REPEATS):
        for name, modules in IMPORTS.items():
            job = run_job("benchmarks.peers.ours:import_seconds", modules=modules)
            seconds[name].append(job.value)
    return seconds


def _on_a_grid(case: Case, command: list[str], request: dict[str, Any]) -> Measurement:
    """Hand over the information factors of a grid, and turn the chosen rows into points."""
    grid = case.grid(request["settings"]["levels"])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "factors"
        factors = np.asfortranarray(case.factors(grid, case.values))
        factors.T.tofile(file)
        extra = {"file": str(file), "shape": factors.shape, "contrast": case.contrast}
        del factors
        job = run_command(command, request | {"settings": request["settings"] | extra}, TIMEOUT)
    for call in job.value["calls"] if job.value else []:
        call["points"] = grid[call.pop("support")].tolist()
    return job


def _scored(case: Case, job: Measurement) -> Side:
    for call in job.value["calls"]:
        call["loss"] = loss(case, call["points"], call["weights"])
    return Side(**job.value, peak_mb=job.peak_mb, cpu_seconds=job.cpu_seconds)
