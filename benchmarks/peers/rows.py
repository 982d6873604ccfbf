"""The rows of the benchmark: a problem, a peer with its settings, and what we must reach."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from benchmarks.peers import cases
from benchmarks.peers.cases import Case

REX_BOUND = 0.999999  # where REX stops by default


@dataclass(frozen=True)
class Peer:
    """A package, the settings that its driver takes, and the fewest seeds that it is given."""

    package: str
    label: str
    settings: dict[str, Any]
    seeds: int = 1


@dataclass(frozen=True)
class Row:
    """One comparison.

    `speed` is the least ratio of the peer's time to ours. `loss` must be reached, to the digits
    written, on nine seeds in ten. An approximate design must be certified at `efficiency`.
    We are given at least `seeds` seeds.
    """

    name: str
    case: Case
    peer: Peer
    speed: float | None
    loss: str | None = None
    efficiency: float = 0.9999
    seeds: int = 1


def _icaod_local(information: str, k: int) -> Peer:
    """Give it the right number of points, and stop it once its own bound reaches 0.999."""
    control = {"stop_rule": "equivalence", "stoptol": 0.999, "checkfreq": 20}
    settings = {"information": information, "k": k, "iter": 2000, "control": control}
    return Peer("ICAOD", "ICAOD, to 0.999", settings)


def _icaod_box(iterations: int) -> Peer:
    """Use the tuning of its own logistic example."""
    settings = {"information": "FIM_logistic", "k": 6, "maxeval": 200, "control": {"ncount": 60}}
    return Peer("ICAOD", f"ICAOD, {iterations} iterations", settings | {"iter": iterations})


def _icaod_bayes(iterations: int) -> Peer:
    """Use its default cubature, and the right number of points."""
    settings = {"information": "FIM_logistic", "k": 4, "iter": iterations, "control": {}}
    return Peer("ICAOD", f"ICAOD, {iterations} iterations", settings)


def _nloed(mean: str, *start: float) -> Peer:
    return Peer("nloed", "NLoed", {"mean": mean, "start": start})


def _optimal_design(label: str, levels: int, seeds: int = 1, **settings: float) -> Peer:
    return Peer("OptimalDesign", f"OptimalDesign {label}", {"levels": levels, **settings}, seeds)


def _pyoptex(tries: int) -> Peer:
    return Peer("pyoptex", f"pyoptex, {tries} tries", {"tries": tries}, seeds=3)


_PYDEX = Peer("pydex", "pydex, 1,001 points", {"mean": "emax", "levels": 1001})
_REX = _optimal_design("REX", 101)

ROWS = (
    Row("P1a", cases.LOGISTIC, _icaod_local("FIM_logistic", 2), 10),
    Row("P1b", cases.LOGISTIC, _nloed("logistic", -2, 2), 1),
    Row("P2a", cases.EMAX, _icaod_local("FIM_sig_emax", 4), 20),
    Row("P2b", cases.EMAX, _optimal_design("REX, 10,001 points", 10_001), 3, None, REX_BOUND),
    Row("P2c", cases.EMAX, _nloed("emax", 10, 70, 150, 900), 1),
    Row("P2d", cases.EMAX, _PYDEX, None),
    Row("P3", cases.MINIMAX, _icaod_box(170), 100, "4.2254"),
    Row("P4", cases.REGRET, _icaod_box(95), 50, "1.2320"),
    Row("P5", cases.BAYES, _icaod_bayes(200), 100),
    Row("P6a", cases.COUNTS_D, _optimal_design("REX, 21⁵ grid", 21, seeds=3), 20, "-13.7685"),
    Row("P6b", cases.COUNTS_C, _optimal_design("LP, 11⁵ grid", 11), 5, "0.27906"),
    Row(
        "P7", cases.SIX_RUNS, _optimal_design("KL, 201² grid, 20 s", 201, seconds=20), 20, "16.2646"
    ),
    Row("P8a", cases.SURFACE_D, _REX, 5, efficiency=REX_BOUND),
    Row("P8b", cases.SURFACE_A, _REX, 5, efficiency=REX_BOUND),
    Row("P8c", cases.SURFACE_I, _REX, 5, efficiency=REX_BOUND),
    Row("P9a", cases.SURFACE_14, _pyoptex(100), 10, "7.699316", seeds=10),
    Row("P9b", cases.SURFACE_20, _pyoptex(10), 1, "7.674241", seeds=10),
)
