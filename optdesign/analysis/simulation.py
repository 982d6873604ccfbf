"""Simulating an experiment many times, to see whether it delivers what the theory predicts."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import check_names, is_number
from optdesign._util.memory import require_memory
from optdesign._util.parallel import check_jobs, numerics, spread
from optdesign.analysis.families import exponential_family, require_likelihood, vector_likelihood
from optdesign.analysis.pilot import check_seed, critical_value, whole
from optdesign.analysis.population import METHOD, replicate_trial
from optdesign.analysis.replication import replicate
from optdesign.analysis.runs import Runs
from optdesign.analysis.structured import Dependent
from optdesign.analysis.targets import delta_method, gradients_of, targets_of
from optdesign.combinations import Feature, present, refuse
from optdesign.design import Design
from optdesign.diagnostics.power import check_sigma
from optdesign.errors import ConvergenceWarning, InputError
from optdesign.information.covariance import covariance
from optdesign.problem import Problem
from optdesign.report.text.summary import Summary
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.solve.subjects import SubjectSpace, schedule_kernel
from optdesign.structure.series import Series
from optdesign.structure.strata import Strata
from optdesign.symbolic import bind, likelihood_of
from optdesign.symbolic.model import population_of
from optdesign.uncertainty.base import finite

_CHUNK = 100  # replicates with one random stream, so that workers make no difference
_IN_A_CHUNK = 30_000_000  # runs × parameters; fewer replicates of a huge experiment make a chunk
_BYTES = 40  # for each parameter of a run that is drawn and fitted, or of a replicate
_MOST_REPLICATES = 1_000_000
_LEVEL = 0.95
_WALD = "Coverage is that of 95% Wald intervals, and power that of 5% Wald tests against 0."

Chunk = tuple[int, np.random.SeedSequence]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `optdesign.simulate` returns.

    Attributes
    ----------
    table : DataFrame
        For each parameter and each function that the criterion targets, over the fits that
        converged: `bias`, `predicted_se`, `empirical_se`, the `coverage` of the 95% Wald interval,
        and the `power` of the 5% Wald test against 0.
    theta : dict
        The true values.
    estimates : DataFrame
        One row a replicate, which is empty where the fit failed or separated.
    failed, separated : int
        The replicates whose fit did not converge, and those whose data were separated.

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
        shown = pd.concat(
            [pd.Series(self._values, self.table.index, name="value"), self.table], axis=1
        )
        notes = "\n".join(textwrap.fill(note, 88) for note in self._notes)
        shown = shown.rename(lambda name: name.replace(")·θ", ") * theta"))
        return Summary(
            "\n\n".join([self._title, shown.to_string(float_format="{:.4g}".format), notes])
        )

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
        Its existing runs are part of each experiment.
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
        The true values. By default the problem's own, or the centre of its uncertainty.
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
    problem = problem._with_blocks_of(design)
    sizes = np.diff([*range(0, replicates, _chunk(problem, design)), replicates]).tolist()
    size = len(problem.model.parameters)
    require_memory(_BYTES * replicates * size, f"{replicates:,} replicates", "Ask for fewer.")
    chunks = list(
        zip(sizes, np.random.SeedSequence(check_seed(seed)).spawn(len(sizes)), strict=True)
    )
    if population_of(problem.model):
        compiled = compiled_of(problem).admitting(design)
        check_sigma(compiled, sigma)
        found = _of_subjects(problem, compiled, design, chunks, theta, n_jobs)
    else:
        found = _of_runs(problem, design, chunks, sigma, theta, n_jobs)
    if found.failed or found.separated:
        warnings.warn(found._notes[0], ConvergenceWarning, stacklevel=2)
    return found


def _chunk(problem: Problem, design: Design) -> int:
    """How many replicates are drawn at once. A single one must fit into the memory."""
    compiled, model = compiled_of(problem), problem.model
    assert design.counts is not None
    runs, numbers = int(design.counts.sum()) + compiled.existing_runs, len(model.parameters)
    if isinstance(compiled.units, SubjectSpace):
        numbers += len(compiled.units.schedules.layout.slot)
    elif exponential_family(model) is not None:  # which draws the average of each point's runs
        return _CHUNK
    mend = "Simulate fewer in the same shares; standard errors fall as the root of their number."
    require_memory(_BYTES * runs * numbers, f"Simulating {runs:,} runs one by one", mend)
    return int(np.clip(_IN_A_CHUNK // (runs * numbers), 1, _CHUNK))


def _of_runs(
    problem: Problem, design: Design, chunks: list[Chunk], sigma: float, theta: Any, n_jobs: int
) -> Simulation:
    runs = _runs(problem, design)
    _check_noise(compiled_of(problem), runs, sigma)
    truth = compiled_of(problem).models.central if theta is None else runs.vector(theta, "theta")
    with numerics():
        runs.require_defined(truth, "the true parameter values (theta=)")
        structure = compiled_of(problem).layout
        dependent = Dependent(runs, structure) if isinstance(structure, Strata | Series) else None
        factors = runs.information(truth) if dependent is None else dependent.rows(truth)[:, None]
        if (root := runs.root(factors)) is None:
            _require_a_possible_truth(compiled_of(problem), runs, truth)
            raise InputError(
                f"This design cannot estimate {runs.confounded(factors)}, so the model cannot be "
                "fitted to its data. Add a few runs at other points."
            )
        _ = runs.linear  # once here, and not in every worker
        named = targets_of(compiled_of(problem), runs.model)
        targets = list(named.values())
        [values], [predicted] = delta_method(targets, runs.model, truth[None], sigma * root[None])
    job = partial(replicate, runs) if dependent is None else dependent.replicate
    jobs = [(truth, targets, float(sigma), *each) for each in chunks]
    estimates, errors, apart = map(np.concatenate, zip(*spread(job, jobs, n_jobs), strict=True))

    names, scaled = list(runs.model.parameters), likelihood_of(runs.model).scaled
    frame = pd.DataFrame(estimates, columns=[*names, *named])
    spare = np.full(len(values), runs.spare)
    if dependent is not None:
        spare = dependent.degrees_of_freedom(gradients_of(targets, runs.model, truth))
    reach = errors * [critical_value(_LEVEL, each if scaled and each else None) for each in spare]
    table = _tabulate(frame, values, reach, predicted)
    separated = int(apart.sum())
    failed = int(np.isnan(estimates[:, 0]).sum()) - separated
    outcome = _outcome(len(frame), failed, separated)
    title = f"{len(frame):,} simulated experiments of {runs.counts.sum():,.0f} runs"
    title += " (with the existing ones)" * (problem.existing is not None)
    title += f", with sigma = {sigma:.5g}" * scaled
    notes = (
        outcome,
        *_on_targets(frame, list(named)),
        *([] if dependent is None else [dependent.method]),
        *_assumptions(problem, runs, theta is not None),
    )
    true = dict(zip(names, truth.tolist(), strict=True))
    return Simulation(table, true, frame, failed, separated, values, title, notes)


def _of_subjects(
    problem: Problem,
    compiled: CompiledProblem,
    design: Design,
    chunks: list[Chunk],
    theta: Any,
    n_jobs: int,
) -> Simulation:
    kernel, model, names = (
        schedule_kernel(compiled.on_region),
        problem.model,
        list(problem.model.parameters),
    )
    x, w, n = compiled.encode(design, inside=False)
    refuse({Feature.SIMULATE}, present(CENSORED_POPULATION=kernel.subjects.limits is not None))
    assert n is not None
    points, counts = _with_existing(compiled, x, n * w)
    values = dict(zip(names, compiled.models.central.tolist(), strict=True))
    if theta is not None:
        check_names({*names, *(given := dict(theta.items()))}, names, "theta", "parameter")
        values |= {name: finite(name, value) for name, value in given.items()}
    truth, named = np.array(list(values.values())), targets_of(compiled, model)
    with numerics():
        alone = compiled.on_region.afresh().adding(round(n))
        matrix = covariance(alone, x, w, truth) / counts.sum()
        if lost := [name for name, v in zip(names, np.diag(matrix), strict=True) if v == np.inf]:
            raise InputError(
                f"This design cannot estimate {', '.join(lost)}. Add samples, or groups."
            )
        root = np.linalg.cholesky(matrix)
        [centre], [predicted] = delta_method(list(named.values()), model, truth[None], root[None])
        groups = [(kernel.layout.of_one(a), round(b)) for a, b in zip(points, counts, strict=True)]
    fits = spread(partial(replicate_trial, kernel, groups, truth), chunks, n_jobs)
    with numerics():
        estimates, errors = delta_method(
            list(named.values()), model, *map(np.concatenate, zip(*fits, strict=True))
        )
    frame = pd.DataFrame(estimates, columns=[*names, *named])
    table = _tabulate(frame, centre, errors * critical_value(_LEVEL, None), predicted)
    outcome = _outcome(len(frame), failed := int(np.isnan(estimates[:, 0]).sum()), 0)
    title = f"{len(frame):,} simulated trials of {counts.sum():,.0f} subjects"
    notes = (outcome, METHOD, *_on_targets(frame, list(named)), _WALD)
    return Simulation(table, values, frame, failed, 0, centre, title, notes)


def _outcome(replicates: int, failed: int, separated: int) -> str:
    """Say what became of the fits."""
    outcome = f"Of {replicates:,} fits, {failed:,} failed and {separated:,} were separated."
    if failed or separated:
        outcome += f" The table describes only the other {replicates - failed - separated:,}."
    return outcome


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
    refuse({Feature.SIMULATE}, present(PRIOR=problem.prior_information is not None))
    return design


def _runs(problem: Problem, design: Design) -> Runs:
    require_likelihood(problem.model, "simulated")
    compiled = compiled_of(problem)
    x, on_region = compiled.encode(design, inside=False)[0], compiled.on_region
    counts = np.asarray(design.counts if problem.structure is None else [1] * len(x), dtype=float)
    x, counts = _with_existing(compiled, x, counts)
    return Runs(bind(problem.model, on_region.levels), x, counts, dict(on_region.space.labels))


def _with_existing(compiled: CompiledProblem, x: Array, counts: Array) -> tuple[Array, Array]:
    """The new points and their runs, followed by any that were made before."""
    if (made := compiled.on_region.existing) is None:
        return x, counts
    return np.vstack([x, made[0]]), np.r_[counts, made[1]]


def _require_a_possible_truth(compiled: CompiledProblem, runs: Runs, truth: Array) -> None:
    """Refuse true values at which no runs anywhere would let the model be fitted."""
    x = np.vstack([runs.x, compiled.on_region.grid.points])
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


def _assumptions(problem: Problem, runs: Runs, given: bool) -> list[str]:
    notes = [_WALD]
    if not given and problem.theta is None:
        notes.append("The problem has no parameter values, so each is 1. For power, give theta=.")
    elif not given and not isinstance(problem.theta, dict):
        notes.append(
            "The true values are the central ones of the uncertainty. For others, give theta=."
        )
    if likelihood_of(runs.model).scaled and not runs.spare:
        notes.append("No run is left to estimate sigma, so the intervals take it as known.")
    return notes
