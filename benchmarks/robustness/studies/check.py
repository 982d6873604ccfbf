"""Solve one study, and check its time, its rules, its loss and its bounds against the oracle.

Some of the quick studies are solved again as a twin. Each of the two designs is then a rival to
the other, and must not refute its bound.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.robustness.outcome import Fault, Outcome, refusal
from benchmarks.robustness.studies import rivals, twins
from benchmarks.robustness.studies.declare import alone, declare, existing_runs, solve_options
from benchmarks.robustness.studies.generate import Study
from benchmarks.robustness.studies.models import Array, Places, Schedule
from benchmarks.robustness.studies.oracle import Member, Oracle
from benchmarks.robustness.studies.twins import Twin
from optdesign.errors import FewBlocks

_GRACE = 1.5  # seconds past a time limit: the one that the manual allows, and a fifth of it
_RESOLUTION = 1e-5  # of the oracle's levels
_FITS_RESOLUTION = 1e-4  # the same, where a grid or a least-squares fit gives parameter values
_SHEET = 2e-4  # the efficiency that the manual lets the rounding of a run sheet cost, twice over
_NOTABLE = 0.01  # a difference between twins that is listed even if their bounds allow it
_TWINS = 0.4  # the share of the quick studies that have a twin
_QUICK = 0.8  # seconds, beyond which a study has none


@dataclass
class Answer:
    """A result in the study's own names. Under a structure it has a row for each run."""

    result: od.Result
    twin: Twin
    seconds: float
    points: pd.DataFrame
    amounts: Array
    """Runs; or the shares of an approximate design without a budget."""
    level: float = np.nan

    @property
    def bound(self) -> float:
        """Against designs of its own kind."""
        exact, certificate = self.result.design.counts is not None, self.result.certificate
        return certificate.exact_bound if exact else certificate.efficiency_bound


def run(study: Study, twin: str | None = None) -> Outcome:
    """Solve with default settings, and check. By default the seed says which twin follows."""
    with np.errstate(all="ignore"):
        oracle = Oracle(study)
    try:
        first = solve(oracle, Twin())
    except od.OptDesignError as error:
        return refusal(study, error, oracle.well_posed)
    limit, rng = study.options.get("time_limit"), np.random.default_rng([study.seed, 2])
    if twin is None and rng.random() < _TWINS and first.seconds < _QUICK and not limit:
        twin = str(rng.choice(["renaming", "idle feature"]))
    status = "certified" if first.result.converged else "cut short" if limit else "uncertified"
    fault = next(faults(oracle, first), None)
    if not fault and limit and first.seconds > limit + _GRACE:
        fault = "overran", f"the limit was {limit}"
    if not fault and twin:
        fault = next(_faults_of_twin(oracle, first, twin), None)
    status, detail = fault or (status, f"bound {first.result.certificate.efficiency_bound:.7f}")
    return Outcome(str(study), status, first.seconds, detail, twin or "")


def solve(oracle: Oracle, twin: Twin) -> Answer:
    """Any warning is an error, but for those of an unfinished search and of few blocks."""
    study = oracle.study
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", od.ConvergenceWarning)
        warnings.simplefilter("ignore", FewBlocks)
        problem = declare(oracle, twin)
        began = time.process_time()
        result = problem.solve(**solve_options(study, twin))
    seconds, design = time.process_time() - began, result.design
    points, amounts = twin.restored(design.points)[study.columns], design.counts
    if amounts is None:
        amounts = design.weights * (result.n if study.budget else 1)
    if study.structure:
        points, amounts = points.loc[points.index.repeat(amounts)], np.ones(amounts.sum())
    return Answer(result, twin, seconds, points.reset_index(drop=True), amounts)


def faults(oracle: Oracle, answer: Answer) -> Iterator[Fault]:
    """Those of its rules and its loss, and then those of its bounds."""
    study, certificate = oracle.study, answer.result.certificate
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if study.across:
            oracle.offsets = np.array([_level_alone(oracle, member) for member in oracle.members])
        if study.least_efficiency:
            oracle.limit = _level_alone(oracle, oracle.guard) - np.log(study.least_efficiency)
        found, against = [*_faults_of_design(oracle, answer)], {}
        points, amounts = answer.points, answer.amounts
        if not found and study.structure not in ("", "correlated"):
            against["exact_bound"] = rivals.best_structured(oracle, points)
        elif not found and not study.structure:
            shares = amounts / (1 if study.budget else amounts.sum())
            against["efficiency_bound"] = rivals.best_approximate(oracle, points, shares)
            if (
                answer.result.design.counts is not None
                and answer.bound > certificate.efficiency_bound
            ):
                against["exact_bound"] = rivals.best_exact(oracle, points, amounts)
    yield from found
    for name, level in against.items():
        truth = np.exp(level - answer.level)
        if (bound := getattr(certificate, name)) > truth * np.exp(_slack(study)):
            yield "false bound", f"the {name} {bound} is above {truth}"


def _slack(study: Study) -> float:
    return _FITS_RESOLUTION if study.rival == "emax" or study.has("after") else _RESOLUTION


def _level_alone(oracle: Oracle, member: Member) -> float:
    """That of the library's best design for one model, by the oracle's own measure.

    It has the same budget and the same existing runs. A budget of n runs makes it approximate.
    """
    study, (share, base) = oracle.study, oracle.in_hand(member)
    rules = existing_runs(oracle, Twin())
    if study.budget:
        rules["allocation"] = od.Budget(study.model.cost.text, study.budget)
    elif rules:
        rules["allocation"] = od.Budget(1, study.n)
    best = alone(study, member.model, Twin(), **rules).solve(prove=False)
    amounts = best.design.weights * (best.n if study.budget else share)
    moments = base + np.tensordot(amounts, member.moments(best.design.points), 1)
    return float(member.levels(moments[None]).max())


def _level(oracle: Oracle, points: pd.DataFrame, amounts: Array, faint: bool = False) -> float:
    if oracle.study.structure:
        return rivals.level_of_runs(oracle, points)
    pool, shares = (
        rivals.Pool(oracle, points),
        amounts / (1 if oracle.study.budget else amounts.sum()),
    )
    return pool.faint_level(shares) if faint else pool.level(shares)


def _faults_of_design(oracle: Oracle, answer: Answer) -> Iterator[Fault]:
    """This also sets the answer's level."""
    study, result, slack = oracle.study, answer.result, _slack(oracle.study)
    points, amounts = answer.points, answer.amounts
    yield from (("broken rule", text) for text in oracle.breaches(points, amounts))
    answer.level = plain = _level(oracle, points, amounts)
    if study.least_efficiency:
        excess = rivals.Pool(oracle, points).levels(amounts[None] / amounts.sum())[1].max()
        if excess > slack:
            yield "broken rule", f"the least efficiency is missed by {excess:.3g}"
    if result.design.counts is not None:
        sheet = _sheet(study, answer.twin.restored(result.design.runs()))
        for text in oracle.breaches(sheet, np.ones(len(sheet))):
            yield "broken rule", f"on the run sheet, {text}"
        if (lost := _level(oracle, sheet, np.ones(len(sheet))) - plain) > _SHEET:
            yield "wrong loss", f"the run sheet's level is {lost:.3g} above the design's"
    degree = 1 if study.across else oracle.members[0].degree
    claimed = result.loss / degree if degree else np.log(result.loss)
    if answer.twin.idle == "budget" and not study.budget:  # the loss is then that of all the runs
        claimed += np.log(amounts.sum() + len(oracle.existing))
    if claimed > plain + slack and study.criterion in ("c", "Ds"):
        answer.level = _level(oracle, points, amounts, faint=True)
    if not abs(claimed - answer.level) <= slack and not _owns_to_a_rough_loss(result):
        yield "wrong loss", f"the level is {answer.level:.8f}, not {claimed:.8f}"


def _owns_to_a_rough_loss(result: od.Result) -> bool:
    """A result that was cut short may say that its members' optima, or its worst case, are open."""
    text = " ".join(result.summary().split())
    return "some model is not certified" in text or "the true loss may be higher" in text


def _faults_of_twin(oracle: Oracle, first: Answer, kind: str) -> Iterator[Fault]:
    study, rng = oracle.study, np.random.default_rng([oracle.study.seed, 3])
    if kind == "renaming":
        twin = twins.renamed(study, rng)
    else:
        twin = twins.idle(study, first.points, first.amounts, rng)
    try:
        second = solve(oracle, twin)
    except od.OptDesignError as error:
        yield kind, f"{twin}, it is refused: {error}"
        return
    with np.errstate(all="ignore"):
        found = [*_faults_of_design(oracle, second)]
    for status, text in found:
        yield kind if status == "wrong loss" else status, f"{twin}, {text}"
    ratio = np.exp(first.level - second.level)
    text = f"{twin}, the efficiency is {ratio:.6f}; the bounds are {first.bound}, {second.bound}"
    if max(first.bound * ratio, second.bound / ratio) > np.exp(_slack(study)):
        yield kind, text
    if abs(np.log(ratio)) > _NOTABLE:
        yield "twin differs", text


def _sheet(study: Study, sheet: pd.DataFrame) -> pd.DataFrame:
    """The run sheet, with a row for each run, subject, cluster, batch or choice set."""
    extents = study.model.extents
    if "event" in sheet:
        sheet = sheet[sheet["event"] == "sample"]
        sheet = sheet[sheet["of"] == sheet["of"].iloc[0]] if "of" in sheet else sheet
    if unit := [name for name in ("subject", "cluster", "batch", "set") if name in sheet]:
        several = {name for name, e in extents.items() if isinstance(e, Schedule | Places)}
        joined = {name: tuple if name in several else "first" for name in extents}
        sheet = sheet.dropna(subset=list(extents)).groupby(unit).agg(joined)
    return sheet[study.columns].reset_index(drop=True)
