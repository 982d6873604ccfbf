"""Solve one study, and check its time, its rules, its loss and its bounds against the oracle."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.robustness.check import Outcome
from benchmarks.robustness.studies import rivals
from benchmarks.robustness.studies.declare import alone, declare
from benchmarks.robustness.studies.generate import STRUCTURES, Study
from benchmarks.robustness.studies.oracle import Member, Oracle

_GRACE = 1.5  # seconds past a time limit: the one that the manual allows, and a fifth of it
_RESOLUTION = 1e-5  # of the oracle's levels
_FITS_RESOLUTION = 1e-4  # the same, where a grid stands for a rival model's best fit


def run(study: Study) -> Outcome:
    """Solve with default settings, and check."""
    with np.errstate(all="ignore"):
        oracle = Oracle(study)
    began = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", od.ConvergenceWarning)
            problem = declare(study, oracle.given)
            began = time.process_time()
            result = problem.solve(study.n, seed=study.seed, **study.options)
    except od.OptDesignError as error:
        status = "refused" if oracle.well_posed else "unidentified"
        return Outcome(str(study), status, time.process_time() - began, str(error))
    seconds = time.process_time() - began
    if seconds > study.options.get("time_limit", np.inf) + _GRACE:
        return Outcome(str(study), "overran", seconds)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fault = next(_faults(oracle, result), "")
    status = "wrong" if fault else "certified" if result.converged else "honest"
    bound = f"bound {result.certificate.efficiency_bound:.7f}"
    return Outcome(str(study), status, seconds, fault or bound)


def _level_alone(oracle: Oracle, member: Member) -> float:
    """That of the library's best design for one model, by the oracle's own measure."""
    design = alone(oracle.study, member.model).solve().design
    moments = np.tensordot(design.weights, member.moments(design.points), 1)
    return float(member.levels(moments[None]).max())


def _faults(oracle: Oracle, result: od.Result) -> Iterator[str]:
    study, design, certificate = oracle.study, result.design, result.certificate
    points, exact, factors = design.points, design.counts is not None, list(study.model.extents)
    amounts = design.counts if exact else design.weights * (result.n if study.budget else 1)
    if study.across:
        oracle.offsets = np.array([_level_alone(oracle, member) for member in oracle.members])
    if study.least_efficiency:
        oracle.limit = _level_alone(oracle, oracle.guard) - np.log(study.least_efficiency)
    slack = _FITS_RESOLUTION if study.rival == "emax" else _RESOLUTION
    if study.plan in STRUCTURES:
        points = points.loc[points.index.repeat(amounts)]
        yield from oracle.breaches(points, np.ones(len(points)))
        ours = rivals.level_of_runs(oracle, points)
    else:
        points = points[factors]
        yield from oracle.breaches(points, amounts)
        shares = amounts / (1 if study.budget else amounts.sum())
        levels, excess = rivals.Pool(oracle, points).levels(shares[None])
        ours = levels.max()
        if (excess > slack).any():
            yield f"the least efficiency is missed by {excess.max():.3g}"
    if exact:
        sheet = _sheet(study, design)
        for text in oracle.breaches(sheet, np.ones(len(sheet))):
            yield f"on the run sheet, {text}"
    degree = 1 if study.across else oracle.members[0].degree
    claimed = result.loss / degree if degree else np.log(result.loss)
    if claimed > ours + slack and study.criterion in ("c", "Ds") and study.plan not in STRUCTURES:
        ours = rivals.Pool(oracle, points).faint_level(shares)
    # An average that was cut short says that its members' optima, and so its loss, are rough.
    if abs(claimed - ours) > slack and "some model is not certified" not in result.summary():
        yield f"the level is {ours:.8f}, not {claimed:.8f}"
    against = {}
    if study.plan in STRUCTURES and study.plan != "correlated":
        against["exact_bound"] = rivals.best_structured(oracle, points)
    elif study.plan not in STRUCTURES:
        against["efficiency_bound"] = rivals.best_approximate(oracle, points, shares)
        if exact:
            against["exact_bound"] = rivals.best_exact(oracle, points, amounts)
    for name, level in against.items():
        if (bound := getattr(certificate, name)) > np.exp(level - ours + slack):
            yield f"the {name} {bound} is above {np.exp(level - ours)}"


def _sheet(study: Study, design: od.Design) -> pd.DataFrame:
    """The run sheet, with a row for each run or subject."""
    sheet = design.runs()
    if study.model.population:
        samples = sheet[sheet["event"] == "sample"]
        sheet = samples.groupby("subject").agg({"t": tuple, "dose": "first"})
    return sheet[[*study.model.extents, *["block"] * bool(study.blocks)]]
