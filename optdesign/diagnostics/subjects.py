"""What a design of subjects or batches does for single ones, and how it bears inexact times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import is_finite_number
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.region.schedules import Schedules
from optdesign.search.context import SearchContext
from optdesign.search.options import Options
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.ranks import rank
from optdesign.solve.subjects import SubjectSpace, schedule_kernel, typical_subject
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.model import population_of
from optdesign.symbolic.population.events import doses
from optdesign.symbolic.population.kernel import SampledKernel
from optdesign.symbolic.population.moments import Moments

_TRIALS = 200  # so that ten lie beyond each outer quantile
_MOST_SUBJECTS = 100  # that are given times of their own in one trial
_SAME_SETTING = 1e-6  # of a factor's range; a search leaves replicates no further apart
_QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}


def schedules_of(compiled: CompiledProblem, what: str) -> Schedules:
    """The schedules of a problem of subjects or batches; any other problem is refused."""
    if not isinstance(compiled.units, SubjectSpace):
        raise InputError(f"{what} is for a region with od.Samples, of batches or of a population.")
    return compiled.units.schedules


class Measurements(NamedTuple):
    """Each response of each sample of some groups, one a row."""

    runs: Array
    response: Index
    group: Index


def measurements(compiled: CompiledProblem, x: Array) -> Measurements:
    """The measurements of one model at the points `x`."""
    kernel = compiled.models.single.kernel
    assert isinstance(kernel, SampledKernel)
    groups = [kernel.layout.of_one(point) for point in x]
    return Measurements(
        np.vstack([seen.runs[0, 0, seen.run] for seen in groups]),
        np.concatenate([seen.response for seen in groups]),
        np.repeat(np.arange(len(x)), [len(seen.run) for seen in groups]),
    )


def freedom_of_batches(
    compiled: CompiledProblem, design: Design, runs: float | None
) -> tuple[int, ...] | None:
    """The degrees of freedom of lack of fit, and with `runs` of the residuals and of pure error."""
    compiled = compiled.admitting(design := design._dialled().design)
    on_region, (x, w, _) = compiled.models.single.afresh(), compiled.encode(design, inside=False)
    batches = w * (runs or 0)
    if (made := on_region.existing) is not None:
        x, batches = np.vstack([x, made[0]]), np.r_[batches, made[1]]
    points, response, group = measurements(compiled, x)
    space = on_region.single_runs
    widths = _SAME_SETTING * np.where(space.high > space.low, space.high - space.low, 1)
    cells = np.column_stack([np.round((points - space.low) / widths), response])
    distinct = np.unique(cells, axis=0, return_index=True)[1]
    try:
        with numerics():
            slopes = on_region.kernel.gradient(points[distinct], compiled.models.central[None])[0]
    except InputError:  # a kernel of the user's own need not have a mean
        return None
    slopes = slopes.reshape(len(distinct), len(on_region.model.responses), -1, slopes.shape[-1])
    each = slopes.shape[2] - isinstance(likelihood_of(on_region.model), Categorical)
    slopes = slopes[np.arange(len(distinct)), response[distinct], :each]
    settings, fitted = each * len(distinct), int(rank(np.nan_to_num(np.concatenate(slopes))))
    if runs is None:
        return (settings - fitted,)
    total = each * round(batches[group].sum())
    residual = max(total - fitted, 0)
    return min(settings - fitted, residual), residual, max(total - settings, 0)


def shrinkage(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """See `Result.shrinkage`. Among several models, that of each population."""
    tables = {
        name: _shrinkage(each.admitting(design), design)
        for name, each in compiled.each_model().items()
        if population_of(each.models.single.model)
    }
    if not tables:
        raise InputError("shrinkage() is for a model from model.population(...).")
    return tables[""] if compiled.models.chosen is not None else pd.concat(tables, names=["model"])


def _shrinkage(compiled: CompiledProblem, design: Design) -> pd.DataFrame:
    """From the Bayesian information (Combes et al., Pharm. Research 30, 2355-2367, 2013)."""
    kernel, rows = schedule_kernel(compiled.models.single), {}
    theta = compiled.models.central[None]
    omega = kernel.subjects.omega(theta)[0]
    for group, point in enumerate(compiled.encode(design, inside=False)[0], 1):
        with numerics():
            moments = Moments(kernel.subjects, kernel.layout.of_one(point), theta)
            kept = sum(chance * some for chance, some in moments.quantified())
            attended = moments.attended()
        loadings = moments.loadings[..., 0, 0]
        left = omega * (1 - sum(chance for chance, _ in attended))  # of those who give no sample
        for chance, made in attended:
            information = loadings * np.ravel(kept * made) @ loadings.T
            left += chance * np.linalg.inv(information + np.linalg.inv(omega))
        for i, effect in enumerate(kernel.subjects.variability.effects):
            name = effect.parameter
            if effect.occasion is not None:
                name += f", occasion {effect.occasion + 1}"
            share = left[i, i] / omega[i, i]
            rows[group, name] = share, 1 - np.sqrt(max(1 - share, 0)), np.sqrt(left[i, i])
    index = pd.MultiIndex.from_tuples(list(rows), names=["group", "effect"])
    return pd.DataFrame(list(rows.values()), index, ["variance", "sd", "se"])


def _windows(
    compiled: CompiledProblem, schedules: Schedules, x: Array, width: float
) -> tuple[Array, Array]:
    """The ends (groups, slots) of each sample's window: within the region, and between doses."""
    space = compiled.units.space
    slots, columns = schedules.layout.slots, space.decode(x)
    times, earliest, latest = x[:, :slots], space.low[:slots].min(), space.high[:slots].max()
    first = np.maximum(times - width, np.minimum(times, earliest))
    last = np.minimum(times + width, np.maximum(times, latest))
    subject = typical_subject(compiled.on_region)
    for group, own in enumerate(times):
        covariates = {name: columns[name][group] for name in schedules.covariates}
        given = doses(subject, "time", covariates, earliest, latest + width)
        edges = np.sort([-np.inf, *(dose["time"] for dose in given), np.inf])
        following = np.searchsorted(edges, own)
        first[group] = np.maximum(first[group], edges[following - 1])
        last[group] = np.minimum(last[group], edges[following])
    return first, last


def efficiency_in_windows(
    compiled: CompiledProblem, design: Design, width: float, seed: int | None
) -> pd.Series:
    """See `Result.efficiency_in_windows`."""
    schedules = schedules_of(compiled, "efficiency_in_windows()")
    if not is_finite_number(width) or width < 0:
        raise InputError(f"The distance from a sample's time is a number from 0 up; got {width!r}.")
    x, w, runs = compiled.encode(design, inside=False)
    if (x[:, 0] < 0).any():
        raise InputError(
            "efficiency_in_windows() needs schedules that fit the region's od.Samples, or are "
            "shorter. Give the region as many samples as the design has."
        )
    each = np.ceil(w * min(runs or _MOST_SUBJECTS, _MOST_SUBJECTS) - 1e-9).astype(int)
    rng, slots = np.random.default_rng(Options(seed=seed).seed), schedules.layout.slots
    subjects, shares = x.repeat(each, axis=0), (w / each).repeat(each)
    trials = np.repeat(subjects[None], _TRIALS, axis=0)
    first, last = (ends.repeat(each, axis=0) for ends in _windows(compiled, schedules, x, width))
    trials[..., :slots] = rng.uniform(first, last, (_TRIALS, *first.shape))
    with numerics():
        solver = compiled.unrestricted_solver(SearchContext(), runs)
        planned = solver.assess(x, w).log_loss
        log_losses = [solver.assess(trial, shares, thorough=False).log_loss for trial in trials]
        found = np.exp(planned - np.array(log_losses))
    spread = {name: np.quantile(found, share) for name, share in _QUANTILES.items()}
    return pd.Series({"mean": found.mean(), "least": found.min(), **spread}, name="efficiency")
