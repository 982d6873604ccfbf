"""Solve one case, and try to catch its bound above the truth.

Four things are checked against the oracle: the loss, by a dense scan of Θ and by climbs under G;
the peak of the sensitivity function, by a dense scan of the region; the bound, against rival
designs; and the bound that `verify` gives to a random design.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.robustness.generate import Case, declare
from benchmarks.robustness.oracle import Oracle
from benchmarks.robustness.outcome import Fault, Outcome, refusal

QUICK = 2.0
"""A case solved within so many seconds also has a random design verified."""

Points = tuple[np.ndarray, np.ndarray]


def run(case: Case) -> Outcome:
    """Solve with default settings, and check."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", od.ConvergenceWarning)
            problem = declare(case)
            began = time.process_time()
            result = problem.solve(case.n, seed=case.seed)
    except od.OptDesignError as error:
        return refusal(case, error, Oracle(case).identified)
    seconds = time.process_time() - began
    with np.errstate(all="ignore"):
        fault = _fault(case, problem, result, seconds < QUICK)
    status = "certified" if result.converged else "uncertified"
    status, detail = fault or (status, f"bound {result.certificate.efficiency_bound:.7f}")
    return Outcome(str(case), status, seconds, detail)


def _natural(case: Case, design: od.Design) -> Points:
    return design.points[case.factors].to_numpy() / case.x_units, design.weights


def _fault(case: Case, problem: od.Problem, result: od.Result, verify: bool) -> Fault | None:
    oracle, certificate = Oracle(case), result.certificate
    design = _natural(case, result.design)
    if case.criterion == "G":
        worst = certificate.worst_cases.nlargest(2, "weight")[case.parameters].to_numpy()
        for theta in worst / case.theta_units:
            oracle.climb_variance(*design, theta)
    judge = _judge(case, oracle, result)
    ours = judge(design)
    # What the oracle's own quadrature and scans can resolve.
    slack = 2e-3 if case.criterion == "I" and case.region not in ("table", "levels") else 2e-6
    slack += 1e-3 * (case.uncertainty == "bayes" and case.criterion in ("E", "G"))
    slack += 2e-5 * (case.uncertainty == "bayes")
    if not (case.criterion == "Compound" and case.uncertainty in ("bayes", "draws", "local")):
        logged = case.uncertainty == "regret" or oracle.degree
        claimed = result.loss / (oracle.degree or 1) if logged else np.log(result.loss)
        scanned = case.criterion == "G" or case.uncertainty in ("minimax", "regret", "hurwicz")
        if ours > claimed + slack or ours < claimed - (5e-3 if scanned else 0) - slack:
            return "wrong loss", f"the level is {ours:.8f}, not {claimed:.8f}"
    table = pd.DataFrame(oracle.points * case.x_units, columns=case.factors)
    curve = result.sensitivity(
        table[:: 1 + len(table) * len(certificate.worst_cases) // 20_000_000]
    )
    scale = oracle.degree or (1 if case.uncertainty == "regret" else result.loss)
    if curve.max() > certificate.max_sensitivity + 1e-6 * (scale + certificate.max_sensitivity):
        return (
            "false bound",
            f"the sensitivity reaches {curve.max():.3g}, not {certificate.max_sensitivity:.3g}",
        )
    resolution = slack + 2e-3 * (case.criterion == "G" or case.uncertainty == "hurwicz")
    for rival in _rivals(case, oracle, design, curve):
        if np.log(certificate.efficiency_bound) > judge(rival) - ours + resolution:
            truth = np.exp(judge(rival) - ours)
            return "false bound", f"the bound {certificate.efficiency_bound} is above {truth}"
    if not verify:
        return None
    rng = np.random.default_rng(case.seed)
    rows = rng.integers(len(table), size=2 * len(case.theta))
    poor = od.Design(table.iloc[rows], rng.random(len(rows)))
    bound = problem.verify(poor).certificate.efficiency_bound
    truth = np.exp(ours - judge(_natural(case, poor)))
    if bound > truth * (1 + 5e-3) + 1e-9:
        return "false bound", f"a random design's bound {bound} is above {truth}"
    return None


def _judge(case: Case, oracle: Oracle, result: od.Result) -> Callable[[Points], float]:
    """The level of any design under the case's uncertainty."""
    theta, weights = oracle.scenarios()
    if case.uncertainty in ("bayes", "draws", "local"):
        if oracle.degree:
            return lambda design: oracle.levels(*design, theta) @ weights
        return lambda design: np.log(np.exp(oracle.levels(*design, theta)) @ weights)
    certificate = result.certificate
    named = certificate.worst_cases.nlargest(6, "weight")[case.parameters].to_numpy()
    named = np.vstack(
        [named, *([list(certificate.best_case.values())] if certificate.best_case else [])]
    )
    theta, offsets = np.vstack([named / case.theta_units, theta]), 0.0
    if case.uncertainty == "regret" or case.criterion == "Compound":
        # Any design stands above the local optimum, so these offsets can only understate a regret.
        theta = theta[np.unique(np.r_[: len(named), np.linspace(0, len(theta) - 1, 3).astype(int)])]
        parts = {case.criterion: 1} if case.uncertainty == "regret" else {"D": 0.6, "c": 0.4}
        offsets = sum(
            w * np.array([_local(case, oracle, t, c) for t in theta]) for c, w in parts.items()
        )

    def judge(design: Points) -> float:
        levels = oracle.levels(*design, theta) - offsets
        if case.uncertainty != "hurwicz":
            return levels.max()
        shares, ends = (
            np.array([1 - case.optimism, case.optimism]),
            np.array([levels.max(), levels.min()]),
        )
        return shares @ ends if oracle.degree else np.log(shares @ np.exp(ends))

    return judge


def _local(case: Case, oracle: Oracle, theta: np.ndarray, criterion: str) -> float:
    local = replace(case, theta=theta, criterion=criterion, uncertainty="local", rows=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = declare(local).solve(prove=False).design
    return oracle.levels(*_natural(case, design), theta[None], criterion)[0]


def _rivals(case: Case, oracle: Oracle, design: Points, curve: np.ndarray) -> list[Points]:
    """The design with some weight moved to the scan's peak, and toward a multiplicative optimum."""
    x, w = design
    top = oracle.points[:: len(oracle.points) // len(curve)][[np.argmax(curve)]]
    rivals = [(np.vstack([x, top]), np.r_[(1 - share) * w, share]) for share in (1e-3, 0.03)]
    points = np.vstack([x, oracle.points[:: 1 + len(oracle.points) // 1500]])
    factors = oracle.factors(points, case.theta[None])[0]
    shares = np.full(len(points), 1 / len(points))
    wanted = (oracle.basis.T * case.theta_units) @ (
        case.targets.T if case.criterion in ("c", "L", "Ds") else np.eye(len(case.theta))
    )
    for _ in range(300):
        solved = np.linalg.lstsq(factors.T * shares @ factors, factors.T, rcond=1e-14)[0].T
        determinant = case.criterion in ("D", "G", "I", "Compound")
        gains = (
            (solved * factors).sum(1) if determinant else np.linalg.norm(solved @ wanted, axis=1)
        )
        shares = shares * gains / (shares @ gains)
    start = np.r_[w, np.zeros(len(points) - len(w))]
    kept = (shares > 1e-7) | (start > 0)
    mixes = [((1 - share) * start + share * shares)[kept] for share in (0.02, 1.0)]
    return rivals + [(points[kept], mix / mix.sum()) for mix in mixes if mix.sum() > 0]
