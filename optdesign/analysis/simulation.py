"""Simulating an experiment many times, to see whether it delivers what the theory predicts."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, is_number
from optdesign._util.memory import require_memory
from optdesign._util.parallel import check_jobs, numerics, spread
from optdesign.analysis.families import exponential_family, require_likelihood, vector_likelihood
from optdesign.analysis.pilot import check_seed, critical_value, whole
from optdesign.analysis.population import METHOD, replicate_trial
from optdesign.analysis.replication import Replicates, replicate
from optdesign.analysis.runs import Runs
from optdesign.analysis.structured import Dependent
from optdesign.analysis.targets import Target, delta_method, gradients_of, targets_of
from optdesign.combinations import Feature, present, refuse
from optdesign.design import Design
from optdesign.diagnostics.power import check_sigma
from optdesign.diagnostics.subjects import measurements
from optdesign.errors import ConvergenceWarning, InputError, warn
from optdesign.information.covariance import covariance
from optdesign.problem import Problem
from optdesign.report.text.summary import Summary
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.solve.subjects import SubjectSpace, schedule_kernel
from optdesign.symbolic import Model, bind, likelihood_of
from optdesign.symbolic.model import has_scale, population_of
from optdesign.uncertainty.base import finite

_CHUNK = 100  # replicates with one random stream, so that workers make no difference
_IN_A_CHUNK = 30_000_000  # runs × parameters; fewer replicates of a huge experiment make a chunk
_BYTES = 40  # for each parameter of a run that is drawn and fitted, or of a replicate
_MOST_REPLICATES = 1_000_000
_LEVEL = 0.95
_WALD = "Coverage is that of 95% Wald intervals, and power that of 5% Wald tests against 0."


class _Experiment(NamedTuple):
    """What is simulated, be it of runs or of subjects."""

    model: Model
    truth: Array
    root: Array
    """Of the predicted covariance of the estimates."""
    targets: dict[str, Target]
    replicate: Callable[[int, np.random.Generator], Replicates]
    critical: list[float] | float
    """The half-width of the interval of each parameter and target, in standard errors."""
    title: str
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `optdesign.simulate` returns.

    Attributes
    ----------
    table : DataFrame
        For each parameter and each function that the criterion targets, over the fits that
        converged: `bias`, `predicted_se`, `empirical_se`, the `coverage` of the 95% Wald interval,
        and the `power` of the 5% Wald test against 0. Of several models, a row is named as in
        ``"emax: ed50"``.
    theta : dict
        The true values.
    estimates : DataFrame
        One row a replicate, which is empty where the fit failed or separated.
    failed, separated : int
        The replicates whose fit did not converge, and those whose data were separated. Of
        several models, they are added up.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, {"a": 0, "b": 1})
    >>> od.simulate(problem, problem.solve(n=16), replicates=20).failed
    0
    """

    table: pd.DataFrame
    theta: dict[str, float]
    estimates: pd.DataFrame
    failed: int
    separated: int
    _values: Array
    _title: str
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Show the table, the true values, and what became of the fits.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> od.simulate(problem, problem.solve(n=16), replicates=20).summary().splitlines()[0]
        '20 simulated experiments of 16 runs, with sigma = 1'
        """
        values = pd.Series(self._values, self.table.index, name="value")
        shown = pd.concat([values, self.table], axis=1)
        shown = shown.rename(lambda name: name.replace(")·θ", ") * theta"))
        table = shown.to_string(float_format="{:.4g}".format)
        notes = "\n".join(textwrap.fill(note, 88) for note in self._notes)
        return Summary("\n\n".join([self._title, table, notes]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def simulate(
    problem: Problem,
    design: Design | Result,
    *,
    replicates: int = 1000,
    sigma: float = 1.0,
    seed: int | None = 0,
    theta: Mapping[str, float] | pd.Series | None = None,
    n_jobs: int = 1,
) -> Simulation:
    """Draw the responses of an experiment and fit them, many times over.

    Parameters
    ----------
    problem : Problem
        Its existing runs are part of each experiment. An average or a maximin is simulated under
        each of its models, which both makes the data and is fitted to them.
    design : Design or Result
        An exact design.
    replicates : int
        The number of experiments.
    sigma : float
        The standard deviation of a Gaussian response, or the root of the dispersion of a gamma or
        inverse Gaussian one.
    seed : int, optional
        The same seed gives the same table, whatever `n_jobs` is.
    theta : dict, optional
        The true values. By default the problem's own, or the centre of its uncertainty. Of several
        models, give any that differ from those, by names such as ``"emax: ed50"``.
    n_jobs : int
        Workers for a long simulation; -1 is all cores.

    Returns
    -------
    Simulation
        With `.table`, `.estimates`, and the counts `.failed` and `.separated`.

    Warns
    -----
    ConvergenceWarning
        If any fit failed or separated, because the table then describes only the others.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, {"a": 0, "b": 1})
    >>> table = od.simulate(problem, problem.solve(n=16), replicates=100, sigma=2).table
    >>> table["predicted_se"].round(6).tolist()
    [0.5, 0.5]
    """
    replicates, n_jobs = whole(replicates, "replicates", 2, _MOST_REPLICATES), check_jobs(n_jobs)
    design = _checked(problem, design)
    compiled = compiled_of(problem._with_blocks_of(design)).admitting(design)
    refuse({Feature.SIMULATE}, compiled.features & {Feature.PRIOR})
    size = len(problem.model.parameters)
    require_memory(_BYTES * replicates * size, f"{replicates:,} replicates", "Ask for fewer.")
    run = partial(_simulated, design=design, replicates=replicates, seed=seed, n_jobs=n_jobs)
    if compiled.models.chosen is None:
        found = _under_each(compiled, run, sigma, theta)
    else:
        found = run(compiled, sigma, theta)
    if found.failed or found.separated:
        warn(found._notes[0], ConvergenceWarning)
    return found


def _simulated(
    compiled: CompiledProblem,
    sigma: float,
    theta: Any,
    *,
    design: Design,
    replicates: int,
    seed: int | None,
    n_jobs: int,
) -> Simulation:
    """Under one model."""
    sizes = np.diff([*range(0, replicates, _chunk(compiled, design)), replicates]).tolist()
    seeds = np.random.SeedSequence(check_seed(seed)).spawn(len(sizes))
    prepare = _of_subjects if population_of(compiled.models.single.model) else _of_runs
    experiment = prepare(compiled, design, sigma, theta)
    chunks = spread(partial(_replicated, experiment), list(zip(sizes, seeds, strict=True)), n_jobs)
    return _summarised(experiment, *map(np.concatenate, zip(*chunks, strict=True)))


def _under_each(
    compiled: CompiledProblem, run: Callable[..., Simulation], sigma: float, theta: Any
) -> Simulation:
    """Each model is simulated as it would be alone. `sigma` is for those that have one."""
    whole, found = compiled.on_region.model, {}
    if not isinstance(theta, Mapping | pd.Series | None):
        raise InputError(f"theta must be a dict with names such as {whole.parameters[0]!r}.")
    given = {} if theta is None else dict(theta.items())
    check_names({*whole.parameters, *given}, whole.parameters, "theta", "parameter")
    for name, each in compiled.each_model().items():
        model = each.models.single.model
        central = dict(zip(model.parameters, each.models.central.tolist(), strict=True))
        own = {p: given[f"{name}: {p}"] for p in central if f"{name}: {p}" in given}
        spread = sigma if has_scale(model) or not has_scale(whole) else 1.0
        try:
            found[name] = run(each, spread, central | own if own else None)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    parts = found.values()
    failed, separated = sum(s.failed for s in parts), sum(s.separated for s in parts)
    titles = {each._title for each in parts}
    title = "\n".join(f"{name}: {each._title}" for name, each in found.items())
    shared = [note for note in next(iter(parts))._notes[1:] if all(note in s._notes for s in parts)]
    notes = [
        " ".join(f"{name}: {each._notes[0]}" for name, each in found.items()),
        "Each model makes its own data, and is fitted to them.",
        *shared,
        *(f"{name}: {n}" for name, s in found.items() for n in s._notes[1:] if n not in shared),
    ]
    return Simulation(
        pd.concat([s.table.rename(f"{name}: ".__add__) for name, s in found.items()]),
        {f"{name}: {p}": value for name, s in found.items() for p, value in s.theta.items()},
        pd.concat([s.estimates.add_prefix(f"{name}: ") for name, s in found.items()], axis=1),
        failed,
        separated,
        np.concatenate([each._values for each in parts]),
        f"{titles.pop()}, under each model" if len(titles) == 1 else title,
        tuple(notes),
    )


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
    require_memory(_BYTES * runs * numbers, f"Simulating {runs:,} runs one by one", mend)
    return int(np.clip(_IN_A_CHUNK // (runs * numbers), 1, _CHUNK))


def _of_runs(compiled: CompiledProblem, design: Design, sigma: float, theta: Any) -> _Experiment:
    runs = _runs(compiled, design)
    _check_noise(compiled, runs, sigma)
    truth = compiled.models.central if theta is None else runs.vector(theta, "theta")
    with numerics():
        runs.require_defined(truth, "the true parameter values (theta=)")
        dependent = Dependent.of(runs, compiled)
        factors = runs.information(truth) if dependent is None else dependent.rows(truth)[:, None]
        if (root := runs.root(factors)) is None:
            _require_a_possible_truth(compiled, runs, truth)
            raise InputError(
                f"This design cannot estimate {runs.confounded(factors)}, so the model cannot be "
                "fitted to its data. Add a few runs at other points."
            )
        _ = runs.linear  # once here, and not in every worker
        targets = targets_of(compiled, runs.model)
    job = partial(replicate, runs, truth, float(sigma))
    spare = np.full(len(truth) + len(targets), runs.spare)
    notes = _assumptions(compiled, runs, theta is not None)
    if dependent is not None:
        job, notes = partial(dependent.replicate, truth, float(sigma)), [dependent.method, *notes]
        spare = dependent.degrees_of_freedom(gradients_of(targets.values(), runs.model, truth))
    scaled = likelihood_of(runs.model).scaled
    critical = [critical_value(_LEVEL, each if scaled and each else None) for each in spare]
    title = f"experiments of {runs.counts.sum():,.0f} runs"
    if isinstance(compiled.units, SubjectSpace):
        batches = int(np.asarray(design.counts).sum()) + compiled.existing_runs
        title = f"experiments of {batches:,} batches"
    title += " (with the existing ones)" * (compiled.existing is not None)
    title += f", with sigma = {sigma:.5g}" * scaled
    return _Experiment(runs.model, truth, sigma * root, targets, job, critical, title, notes)


def _of_subjects(
    compiled: CompiledProblem, design: Design, sigma: float, theta: Any
) -> _Experiment:
    model = compiled.models.single.model
    check_sigma(compiled, sigma)
    kernel, names = schedule_kernel(compiled.models.single), list(model.parameters)
    x, w, n = compiled.encode(design, inside=False)
    refuse({Feature.SIMULATE}, present(CENSORED_POPULATION=kernel.subjects.limits is not None))
    assert n is not None
    points, counts = compiled.with_existing(x, n * w)
    values = dict(zip(names, compiled.models.central.tolist(), strict=True))
    if theta is not None:
        check_names({*names, *(given := dict(theta.items()))}, names, "theta", "parameter")
        values |= {name: finite(name, value) for name, value in given.items()}
    truth, targets = np.array(list(values.values())), targets_of(compiled, model)
    with numerics():
        alone = compiled.models.single.afresh().adding(round(n))
        matrix = covariance(alone, x, w, truth) / counts.sum()
        if lost := [name for name, v in zip(names, np.diag(matrix), strict=True) if v == np.inf]:
            raise InputError(
                f"This design cannot estimate {', '.join(lost)}. Add samples, or groups."
            )
        root = np.linalg.cholesky(matrix)
        groups = [(kernel.layout.of_one(a), round(b)) for a, b in zip(points, counts, strict=True)]
    job, critical = partial(replicate_trial, kernel, groups, truth), critical_value(_LEVEL, None)
    title = f"trials of {counts.sum():,.0f} subjects"
    return _Experiment(model, truth, root, targets, job, critical, title, [METHOD, _WALD])


def _replicated(
    experiment: _Experiment, count: int, seed: np.random.SeedSequence
) -> tuple[Array, Array, Mask]:
    """The estimates and standard errors (count, p + q), and which data were separated."""
    theta, roots, separated = experiment.replicate(count, np.random.default_rng(seed))
    return *delta_method(experiment.targets.values(), experiment.model, theta, roots), separated


def _summarised(
    experiment: _Experiment, estimates: Array, errors: Array, apart: Mask
) -> Simulation:
    """Compare the replicates with the truth and the prediction. `apart` marks separated ones."""
    model, truth, targets = experiment.model, experiment.truth, experiment.targets
    with numerics():
        [values], [predicted] = delta_method(
            targets.values(), model, truth[None], experiment.root[None]
        )
    frame = pd.DataFrame(estimates, columns=[*model.parameters, *targets])
    table = _tabulate(frame, values, errors * experiment.critical, predicted)
    count, separated = len(frame), int(apart.sum())
    failed = int(np.isnan(estimates[:, 0]).sum()) - separated
    outcome = f"Of {count:,} fits, {failed:,} failed and {separated:,} were separated."
    if failed or separated:
        outcome += f" The table describes only the other {count - failed - separated:,}."
    title = f"{count:,} simulated {experiment.title}"
    notes = (outcome, *_on_targets(frame, list(targets)), *experiment.notes)
    theta = dict(zip(model.parameters, truth.tolist(), strict=True))
    return Simulation(table, theta, frame, failed, separated, values, title, notes)


def _checked(problem: Problem, design: Design | Result) -> Design:
    if not isinstance(problem, Problem):
        raise InputError(
            f"simulate takes an od.Problem and then a design; got a {type(problem).__name__} "
            "first. For a result, write od.simulate(result.problem, result)."
        )
    design = design_of(design)
    if not isinstance(design, Design):
        raise InputError(f"simulate takes an od.Design or a result; got a {type(design).__name__}.")
    if design.counts is None:
        raise InputError(
            "An approximate design has shares, not runs, so it cannot be simulated. "
            "Use design.round(n), or problem.solve(n=...)."
        )
    return design


def _runs(compiled: CompiledProblem, design: Design) -> Runs:
    on_region = compiled.models.single
    require_likelihood(on_region.model, "simulated")
    x, observed = compiled.encode(design, inside=False)[0], None
    counts = np.asarray(design.counts if compiled.layout is None else [1] * len(x), dtype=float)
    x, counts = compiled.with_existing(x, counts)
    if isinstance(compiled.units, SubjectSpace):
        x, counts, observed = _of_batches(compiled, x, counts)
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
    x = measurements(compiled, x).runs if isinstance(compiled.units, SubjectSpace) else x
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


def _tabulate(
    estimates: pd.DataFrame, truth: Array, reach: Array, predicted: Array
) -> pd.DataFrame:
    """`reach` is the half-width of each replicate's intervals."""
    fitted = estimates.notna().any(axis=1)
    return pd.DataFrame(
        {
            "bias": estimates.mean() - truth,
            "predicted_se": predicted,
            "empirical_se": estimates.std(),
            "coverage": ((estimates - truth).abs() <= reach)[fitted].mean(),
            "power": (estimates.abs() > reach)[fitted].mean(),
        }
    ).astype(float)


def _on_targets(estimates: pd.DataFrame, targets: list[str]) -> list[str]:
    undefined = estimates.dropna(how="all")[targets].isna().sum()
    return ["The standard errors of a target come from the delta method."] * bool(targets) + [
        f"{name} is undefined in {count:,} fits, which count against its coverage and power."
        for name, count in undefined.items()
        if count
    ]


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
