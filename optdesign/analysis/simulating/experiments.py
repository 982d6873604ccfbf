"""What a simulation repeats, and what theory expects of it.

One design of independent runs is drawn and fitted through the averages at its points, and one of
subjects through their moments. Anything else is a `Study`, which goes run by run.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, is_number
from optdesign._util.memory import require_memory
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.families import (
    exponential_family,
    is_normal,
    require_likelihood,
    vector_likelihood,
)
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.solution import Limits
from optdesign.analysis.inference.targets import (
    Target,
    delta_method,
    dose_of,
    evaluated,
    targets_of,
)
from optdesign.analysis.planning.members import joined_name, members_of, own_part, runs_like
from optdesign.analysis.simulating.population import METHOD, replicate_trial
from optdesign.analysis.simulating.replication import LEVEL, Outcomes, Replicates, replicate
from optdesign.analysis.simulating.trials import Study, Truth, allocation_of
from optdesign.combinations import Feature, present, refuse
from optdesign.criteria import ED, TD
from optdesign.design import Design, columns_of
from optdesign.diagnostics.power import check_sigma
from optdesign.diagnostics.subjects import measurements
from optdesign.errors import InputError
from optdesign.information.covariance import covariance
from optdesign.problem import Problem
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.solve.subjects import SubjectSpace, schedule_kernel
from optdesign.structure.groups import Sequences
from optdesign.structure.kinds import form_of
from optdesign.symbolic import Model, bind, likelihood_of
from optdesign.symbolic.display import brief_lines
from optdesign.symbolic.kernels.groups import GroupKernel, InPlaces
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.model import population_of
from optdesign.uncertainty.base import finite

BYTES = 40
"""The memory for each parameter of a run that is drawn and fitted, or of a replicate."""
_CHUNK = 100  # replicates with one random stream
_CHUNK_OF_STUDIES = 10  # which are slower, so that workers can still share them evenly
_IN_A_CHUNK = 30_000_000  # runs × parameters; fewer replicates of a huge experiment make a chunk
_WALD = "Coverage is that of 95% Wald intervals, and power that of 5% Wald tests against 0."
_MIXED = "Each fit is a mixed model, by REML, with Satterthwaite's degrees of freedom."
_GENERALISED = "Each fit is by generalised least squares, with any rate as given."


class Request(NamedTuple):
    """The arguments of `simulate`, with the first design and the sizes of any later stages."""

    problem: Problem
    design: Design
    later: Sequence[int]
    truth: Problem | None
    bounds: Any


class Expected(NamedTuple):
    """The true values and the predicted errors of one model's parameters, and then its targets."""

    names: list[str]
    targets: list[str]
    values: Array
    """NaN for those that have no meaning in the true model."""
    errors: Array | None
    """The standard errors, where the design and the model are known in advance."""

    @staticmethod
    def of(model: Model, targets: Mapping[str, Target], theta: Array, root: Array) -> Expected:
        """From a `root` of the covariance of the estimates."""
        with numerics():
            [values], [errors] = delta_method(targets.values(), model, theta[None], root[None])
        return Expected([*model.parameters, *targets], list(targets), values, errors)


class Experiment(NamedTuple):
    """`repeated` carries it out so many times, which are at most a `chunk`."""

    repeated: Callable[[int, np.random.Generator], Outcomes]
    chunk: int
    expected: dict[str, Expected]
    """By the name of each model that is fitted."""
    theta: dict[str, float]
    factors: list[str]
    later: int
    """The number of stages after the first."""
    title: str
    notes: list[str]


def experiment_of(request: Request, name: str, sigma: float, theta: Any) -> Experiment:
    """The data come from the request's truth, or else from the model of that `name`."""
    problem, design = request.problem, request.design
    whole = compiled_of(problem._with_blocks_of(design)).admitting(design)
    if request.truth is not None:
        return _under_another_truth(request, whole, sigma, theta)
    compiled, member = whole.each_model()[name], members_of(problem)[name]
    chunk, model = _chunk(compiled, design), compiled.models.single.model
    bounds = own_part(request.bounds, name, members_of(problem))
    if population_of(model):
        return _of_subjects(compiled, design, name, sigma, theta, chunk)
    runs = _runs(compiled, design)
    truth = _true_values(compiled, runs, sigma, theta)
    notes, limits = _assumptions(compiled, runs, theta is not None), Limits.read(bounds, runs)
    targets, values = targets_of(compiled, runs.model), _by_name(runs.model, truth)
    title = _title(request, compiled, runs.model, sigma)
    if request.later:
        expected = Expected.of(runs.model, targets, truth, np.eye(len(truth)))._replace(errors=None)
    else:
        expected = Expected.of(
            runs.model, targets, truth, sigma * _root(compiled, design, runs, truth)
        )
    shared = compiled.layout is not None and compiled.layout.shares_errors
    if request.later or shared or compiled.units.kind is not None:
        named = {joined_name(name, parameter): value for parameter, value in values.items()}
        start = None if request.later else named
        made = Truth(member, truth, float(sigma))
        study = Study(problem, design, request.later, made, {name: targets}, request.bounds, start)
        return _of_a_study(study, {name: expected}, title, notes)
    _ = runs.linear  # once here, and not in every worker
    freedom = runs.spare if likelihood_of(runs.model).scaled and runs.spare else np.inf
    fits = partial(replicate, runs, truth, float(sigma), limits)
    job = _OneDesign(fits, name, runs.model, targets, freedom, design)
    return Experiment(
        job, chunk, {name: expected}, values, _factors(design, model), 0, title, notes
    )


@dataclass(frozen=True)
class _OneDesign:
    """Estimates and roots of their covariances, as `Outcomes`."""

    replicate: Callable[[int, np.random.Generator], Replicates]
    name: str
    model: Model
    targets: Mapping[str, Target]
    freedom: float
    design: Design

    def __call__(self, count: int, rng: np.random.Generator) -> Outcomes:
        theta, roots, separated = self.replicate(count, rng)
        values, errors = delta_method(self.targets.values(), self.model, theta, roots)
        fits = values, errors, errors * stdtrit(self.freedom, (1 + LEVEL) / 2), separated
        runs = allocation_of(self.design, self.model.factors)
        return Outcomes({self.name: fits}, Counter({key: count * n for key, n in runs.items()}))


def _of_a_study(
    study: Study, expected: dict[str, Expected], title: str, notes: list[str]
) -> Experiment:
    problem, (true, theta, _) = study.problem, study.truth
    runs = int(np.asarray(study.first.counts).sum()) + sum(study.later)
    mend = "Simulate fewer; standard errors fall as the root of their number."
    require_memory(BYTES * runs * len(theta), f"Simulating {runs:,} runs one by one", mend)
    compiled = compiled_of(problem)
    if isinstance(kind := compiled.units.kind, Sequences) and kind._has_random_effects:
        notes = [_MIXED, *notes]
    elif compiled.layout is not None and compiled.layout.shares_errors:
        notes = [_MIXED if Feature.RANDOM_BLOCKS in compiled.features else _GENERALISED, *notes]
    if any(each.errors is None for each in expected.values()):
        notes = [*notes, "predicted_se is the median of the standard errors that the fits report."]
    parts = _by_name(true.model, theta), _factors(study.first, problem.model), len(study.later)
    return Experiment(study.repeated, _CHUNK_OF_STUDIES, expected, *parts, title, notes)


def _under_another_truth(
    request: Request, whole: CompiledProblem, sigma: float, theta: Any
) -> Experiment:
    """In another model than the true one, only a target dose has a true value."""
    problem, true = request.problem, request.truth
    assert true is not None
    require_likelihood(true.model, "simulated")
    x = compiled_of(true).models.single.single_runs.low[None]
    runs = replace(runs_like(true), x=x, counts=np.ones(1))
    truth, expected, targets = _true_values(compiled_of(true), runs, sigma, theta), {}, {}
    for name, compiled in whole.each_model().items():
        model = compiled.models.single.model
        _require_alike(model, true.model)
        targets[name] = own = targets_of(compiled, model)
        names, values = [*model.parameters, *own], dict[str, float]()
        with numerics():
            if model == true.model:
                values = dict(
                    zip(names, np.r_[truth, evaluated(own.values(), model, truth)[0]], strict=True)
                )
            for leaf in compiled.models.leaves():
                if isinstance(leaf, ED | TD):
                    dose = dose_of(leaf, runs, truth, problem.region)
                    values[leaf.label] = evaluated([dose], true.model, truth)[0][0]
        expected[name] = Expected(
            names, list(own), np.array([values.get(n, np.nan) for n in names]), None
        )
    made = Truth(true, truth, float(sigma))
    study = Study(problem, request.design, request.later, made, targets, request.bounds, None)
    notes = [f"The data come from {' '.join(brief_lines(str(true.model)))}.", _WALD]
    return _of_a_study(study, expected, _title(request, whole, true.model, sigma), notes)


def _require_alike(model: Model, true: Model) -> None:
    require_likelihood(model, "simulated")
    if strange := [n for n in true.factors if lags_among([n]).get(n, n) not in model.factors]:
        raise InputError(
            f"The truth has the factor {strange[0]!r}, which the design does not set. Make it one "
            "of the true model's constants."
        )
    ours, theirs = likelihood_of(model), likelihood_of(true)
    alike = ours.name == theirs.name or (
        exponential_family(model) and ours.responses == theirs.responses
    )
    if len(model.responses) != len(true.responses) or not (
        alike or (is_normal(model) and exponential_family(true))
    ):
        raise InputError(
            f"The truth makes {len(true.responses)} {true.family} responses, which a model of "
            f"{len(model.responses)} {model.family} ones cannot be fitted to. Make them agree."
        )


def _by_name(model: Model, theta: Array) -> dict[str, float]:
    return dict(zip(model.parameters, theta.tolist(), strict=True))


def _factors(design: Design, model: Model) -> list[str]:
    return [name for name in model.factors if name in columns_of(design)]


def _title(request: Request, compiled: CompiledProblem, true: Model, sigma: float) -> str:
    sizes = [int(np.asarray(request.design.counts).sum()) + compiled.existing_runs, *request.later]
    unit = "batches" if isinstance(compiled.units, SubjectSpace) else "runs"
    unit = f"{form.noun}s" if (form := form_of(compiled.units.kind)) else unit
    title = f"experiments of {' + '.join(f'{n:,}' for n in sizes)} {unit}"
    title += " (with the existing ones)" * (compiled.existing is not None)
    return title + f", with sigma = {sigma:.5g}" * likelihood_of(true).scaled


def _true_values(compiled: CompiledProblem, runs: Runs, sigma: float, theta: Any) -> Array:
    _check_noise(compiled, runs, sigma)
    truth = compiled.models.central if theta is None else runs.vector(theta, "theta")
    with numerics():
        runs.require_defined(truth, "the true parameter values (theta=)")
    return truth


def _root(compiled: CompiledProblem, design: Design, runs: Runs, truth: Array) -> Array:
    """A root of the covariance of the estimates that the design promises, for σ = 1."""
    with numerics():
        if (root := runs.root(factors := runs.information(truth))) is None:
            _require_a_possible_truth(compiled, runs, truth)
            raise InputError(
                f"This design cannot estimate {runs.confounded(factors)}, so the model cannot be "
                "fitted to its data. Add a few runs at other points."
            )
        plain = compiled.layout is None and compiled.units.kind is None
        return root if plain else _planned_root(compiled, design, truth)


def _planned_root(compiled: CompiledProblem, design: Design, truth: Array) -> Array:
    """That root from the problem's own information, which allows for blocks and subjects."""
    (x, w, n), single = compiled.encode(design, inside=False), compiled.models.single
    assert n is not None
    matrix = covariance(single.afresh().adding(n), x, w, truth) / (n + compiled.existing_runs)
    if lost := np.array(single.model.parameters)[np.diag(matrix) == np.inf].tolist():
        more = "samples, or groups" if population_of(single.model) else "runs, or larger blocks"
        raise InputError(f"This design cannot estimate {', '.join(lost)}. Add {more}.")
    return np.linalg.cholesky(matrix)


def _chunk(compiled: CompiledProblem, design: Design) -> int:
    """How many replicates are drawn at once. A single one must fit into the memory."""
    model = compiled.models.single.model
    assert design.counts is not None
    runs, numbers = int(design.counts.sum()) + compiled.existing_runs, len(model.parameters)
    if isinstance(compiled.units, SubjectSpace):
        numbers += len(compiled.units.schedules.layout.slot)
    elif exponential_family(model) is not None:  # which draws the average of each point's runs
        return _CHUNK
    mend = "Simulate fewer in the same shares; standard errors fall as the root of their number."
    require_memory(BYTES * runs * numbers, f"Simulating {runs:,} runs one by one", mend)
    return int(np.clip(_IN_A_CHUNK // (runs * numbers), 1, _CHUNK))


def _of_subjects(
    compiled: CompiledProblem, design: Design, name: str, sigma: float, theta: Any, chunk: int
) -> Experiment:
    model = compiled.models.single.model
    check_sigma(compiled, sigma)
    kernel, names = schedule_kernel(compiled.models.single), list(model.parameters)
    x, w, n = compiled.encode(design, inside=False)
    refuse({Feature.SIMULATE}, present(CENSORED_POPULATION=kernel.subjects.limits is not None))
    assert n is not None
    points, counts = compiled.with_existing(x, n * w)
    values = _by_name(model, compiled.models.central)
    if theta is not None:
        check_names({*names, *(given := dict(theta.items()))}, names, "theta", "parameter")
        values |= {key: finite(key, value) for key, value in given.items()}
    truth, targets = np.array(list(values.values())), targets_of(compiled, model)
    with numerics():
        expected = Expected.of(model, targets, truth, _planned_root(compiled, design, truth))
        groups = [(kernel.layout.of_one(a), round(b)) for a, b in zip(points, counts, strict=True)]
    fits = partial(replicate_trial, kernel, groups, truth)
    job, factors = _OneDesign(fits, name, model, targets, np.inf, design), _factors(design, model)
    title = f"trials of {counts.sum():,.0f} subjects"
    return Experiment(job, chunk, {name: expected}, values, factors, 0, title, [METHOD, _WALD])


def _runs(compiled: CompiledProblem, design: Design) -> Runs:
    on_region = compiled.models.single
    require_likelihood(on_region.model, "simulated")
    x, observed = compiled.encode(design, inside=False)[0], None
    counts = np.asarray(design.counts if compiled.layout is None else [1] * len(x), dtype=float)
    x, counts = compiled.with_existing(x, counts)
    if isinstance(compiled.units, SubjectSpace):
        x, counts, observed = _of_batches(compiled, x, counts)
    elif isinstance(on_region.kernel, InPlaces):
        members = on_region.kernel.members(x)[0]
        x, counts = np.concatenate(members), counts.repeat(members.shape[1])
    model = bind(on_region.model, on_region.levels)
    return Runs(model, x, counts, dict(on_region.single_runs.labels), observed)


def _of_batches(compiled: CompiledProblem, x: Array, counts: Array) -> tuple[Array, Array, Mask]:
    """A run for each response that is measured at each setting: the errors are independent."""
    points, response, group = measurements(compiled, x)
    rows = np.column_stack([points, response])
    _, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    every = np.arange(len(compiled.models.single.model.responses))
    totals = np.bincount(same, counts[group]).astype(float)
    return points[first], totals, response[first, None] == every


def _require_a_possible_truth(compiled: CompiledProblem, runs: Runs, truth: Array) -> None:
    """Refuse true values at which no runs anywhere would let the model be fitted."""
    x = compiled.on_region.grid.points
    if isinstance(kernel := compiled.models.single.kernel, GroupKernel):
        members, made = kernel.members(x)
        x = members[made]
    x = np.vstack([runs.x, x])
    factors = np.nan_to_num(runs.kernel.information(x, truth[None])[0])
    if runs.root(factors) is None and (truth != compiled.models.central).any():
        raise InputError(
            f"At these true values (theta=), no design can estimate {runs.confounded(factors)}, so "
            "the model cannot be fitted. An effect of 0 does that to the parameters of its shape. "
            "To simulate it, make those parameters constants of the model."
        )


def _check_noise(compiled: CompiledProblem, runs: Runs, sigma: float) -> None:
    if not is_number(sigma) or not 1e-100 < sigma < 1e100:
        raise InputError(f"sigma must be a positive number; got {sigma!r}.")
    if vector_likelihood(runs.model) is not None:
        check_sigma(compiled, sigma)
    elif not likelihood_of(runs.model).scaled and (sigma != 1 or runs.weighted):
        given = "a variance function" if runs.weighted else "sigma"
        hint = " For overdispersed counts, use family='negative_binomial'."
        raise InputError(
            f"The mean of a {runs.model.family} response fixes its variance, so it cannot be "
            f"simulated with {given}. Leave that out." + hint * (runs.model.family == "poisson")
        )


def _assumptions(compiled: CompiledProblem, runs: Runs, given: bool) -> list[str]:
    notes, theta = [_WALD], compiled.models.uncertainty.given
    if not given and theta is None:
        notes.append("The problem has no parameter values, so each is 1. For power, give theta=.")
    elif not given and not isinstance(theta, dict):
        notes.append(
            "The true values are the central ones of the uncertainty. For others, give theta=."
        )
    if likelihood_of(runs.model).scaled and not runs.spare:
        notes.append("No run is left to estimate sigma, so the intervals take it as known.")
    return notes
