"""Simulating an experiment many times, to see whether it delivers what the theory predicts."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, check_seed, whole
from optdesign._util.memory import require_memory
from optdesign._util.parallel import check_jobs, effective_jobs, numerics, spread
from optdesign._util.progress import ProgressLine, check_progress
from optdesign.analysis.planning.members import members_of
from optdesign.analysis.simulating.experiments import (
    BYTES,
    Expected,
    Experiment,
    Request,
    experiment_of,
)
from optdesign.analysis.simulating.replication import Outcomes
from optdesign.analysis.simulating.trials import stage
from optdesign.combinations import Feature, present, refuse
from optdesign.design import MOST_RUNS, Design
from optdesign.errors import ConvergenceWarning, InputError, warn
from optdesign.problem import Problem
from optdesign.report.text.summary import Summary
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic.model import has_scale

_MOST_REPLICATES = 1_000_000
_ROUNDS = 20  # of jobs, at the most; the progress is shown after each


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
    failed_stages : int
        The stages that were planned from the earlier values, because a fit had failed.
    allocation : Series
        The mean number of new runs at each setting.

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
    failed_stages: int
    allocation: pd.Series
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
    design: Design | Result | None = None,
    *,
    stages: Sequence[int] | None = None,
    truth: Problem | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    replicates: int = 1000,
    sigma: float = 1.0,
    seed: int | None = 0,
    theta: Mapping[str, float] | pd.Series | None = None,
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> Simulation:
    """Draw the responses of an experiment and fit them, many times over.

    Parameters
    ----------
    problem : Problem
        Its existing runs are part of each experiment. An average or a maximin is simulated under
        each of its models, which both makes the data and is fitted to them.
    design : Design or Result, optional
        An exact design. With `stages` it is the first of them, and by default the best one.
    stages : list of int, optional
        The runs of each stage, such as ``[12, 6, 6]``. Each later one is the best design of
        `Problem.after` on all the results so far.
    truth : Problem, optional
        Its model and its values make the data, and the models of `problem` are fitted to them.
    bounds : dict, optional
        As for `fit`.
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
    progress : bool or "auto"
        ``"auto"`` shows a bar during a long simulation, on a terminal or in a notebook.

    Returns
    -------
    Simulation
        With `.table`, `.estimates`, `.allocation`, and the counts of the fits that failed.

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
    >>> od.simulate(problem, stages=[4, 2], replicates=10).allocation.to_dict()
    {-1.0: 3.0, 1.0: 3.0}
    """
    replicates, n_jobs = whole(replicates, "replicates", 2, _MOST_REPLICATES), check_jobs(n_jobs)
    seed, progress = check_seed(seed), check_progress(progress)
    request = _checked(problem, design, stages, truth, bounds)
    if not isinstance(theta, Mapping | pd.Series | None):
        example = (truth or problem).model.parameters[0]
        raise InputError(f"theta must be a dict with names such as {example!r}.")
    size = len(problem.model.parameters)
    require_memory(BYTES * replicates * size, f"{replicates:,} replicates", "Ask for fewer.")
    run = partial(_simulated, replicates=replicates, seed=seed, n_jobs=n_jobs, progress=progress)
    if truth is not None or "" in (members := members_of(problem)):
        found = run(experiment_of(request, "", sigma, theta))
        remark = "The same data are fitted by each model."
    else:
        found, remark = {}, "Each model makes its own data, and is fitted to them."
        for name, own in _true_values(problem, members, theta).items():
            scaled = has_scale(members[name].model) or not has_scale(problem.model)
            try:
                found |= run(experiment_of(request, name, sigma if scaled else 1.0, own))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    simulation = found[""] if "" in found else _side_by_side(found, remark, truth is None)
    if simulation.failed or simulation.separated:
        warn(simulation._notes[0], ConvergenceWarning)
    return simulation


def _checked(problem: Any, design: Any, stages: Any, truth: Any, bounds: Any) -> Request:
    if not isinstance(problem, Problem):
        raise InputError(
            f"simulate takes an od.Problem and then a design; got a {type(problem).__name__} "
            "first. For a result, write od.simulate(result.problem, result)."
        )
    if truth is not None and not (isinstance(truth, Problem) and "" in members_of(truth)):
        raise InputError(
            "truth is an od.Problem of one model, with the true values as its theta. For other "
            "values in the same model, theta= is enough."
        )
    features = compiled_of(problem).features | (compiled_of(truth).features if truth else set())
    asked = present(SIMULATE=True, STAGES=stages is not None or truth or bounds)
    refuse(asked, features & {Feature.PRIOR, Feature.POPULATION})
    if not isinstance(stages, list | tuple | np.ndarray | None) or (
        stages is not None and not len(stages)
    ):
        raise InputError(f"stages lists the runs of each, such as [12, 6, 6]; got {stages!r:.60}.")
    sizes = [
        whole(n, "Each of the stages", 1, MOST_RUNS) for n in (() if stages is None else stages)
    ]
    if design is None and not sizes:
        raise InputError("Give an exact design to simulate, or the sizes of some stages=.")
    design = stage(problem, sizes[0]) if design is None else design_of(design)
    if not isinstance(design, Design):
        raise InputError(f"simulate takes an od.Design or a result; got a {type(design).__name__}.")
    if design.counts is None:
        raise InputError(
            "An approximate design has shares, not runs, so it cannot be simulated. "
            "Use design.round(n), or problem.solve(n=...)."
        )
    if sizes and design.counts.sum() != sizes[0]:
        raise InputError(
            f"The design is the first stage, and has {design.counts.sum()} runs. Write "
            f"stages={[int(design.counts.sum()), *sizes]} to go on from it."
        )
    return Request(problem, design, sizes[1:], truth, bounds)


def _true_values(problem: Problem, members: Mapping[str, Problem], theta: Any) -> dict[str, Any]:
    """The true values of each of several models; None where it keeps its own."""
    names = problem.model.parameters
    given, found = {} if theta is None else dict(theta.items()), {}
    check_names({*names, *given}, names, "theta", "parameter")
    for name, member in members.items():
        values = compiled_of(member).models.central.tolist()
        central = dict(zip(member.model.parameters, values, strict=True))
        own = {p: given[f"{name}: {p}"] for p in central if f"{name}: {p}" in given}
        found[name] = central | own if own else None
    return found


def _simulated(
    experiment: Experiment, *, replicates: int, seed: int | None, n_jobs: int, progress: bool | str
) -> dict[str, Simulation]:
    """A simulation for each fitted model. Each chunk has its own seed, whichever worker runs it."""
    sizes = np.diff([*range(0, replicates, experiment.chunk), replicates]).tolist()
    seeds = np.random.SeedSequence(seed).spawn(len(sizes))
    jobs = [(size, np.random.default_rng(each)) for size, each in zip(sizes, seeds, strict=True)]
    chunks, line = list[Outcomes](), ProgressLine(progress)
    at_once = max(-(-len(jobs) // _ROUNDS), 1 if n_jobs == 1 else 4 * effective_jobs(n_jobs))
    with numerics(), line:
        while (done := len(chunks)) < len(jobs):
            line.count(sum(sizes[:done]), replicates, "simulated")
            chunks += spread(experiment.repeated, jobs[done : done + at_once], n_jobs)
    runs = sum((each.allocation for each in chunks), Counter())
    index = pd.MultiIndex.from_tuples(list(runs), names=experiment.factors)
    index = index if index.nlevels > 1 else index.get_level_values(0)
    allocation = pd.Series(list(runs.values()), index, name="runs") / replicates
    with suppress(TypeError):  # schedules by response have no order
        allocation = allocation.sort_index()
    failed_stages, found = sum(each.failed_stages for each in chunks), {}
    for name, expected in experiment.expected.items():
        parts = map(np.concatenate, zip(*(each.fits[name] for each in chunks), strict=True))
        found[name] = _summarised(experiment, expected, failed_stages, allocation, *parts)
    return found


def _summarised(
    experiment: Experiment,
    expected: Expected,
    failed_stages: int,
    allocation: pd.Series,
    estimates: Array,
    errors: Array,
    reach: Array,
    apart: Mask,
) -> Simulation:
    """Compare the replicates with the truth and the prediction. `apart` marks separated ones."""
    frame, truth = pd.DataFrame(estimates, columns=expected.names), expected.values
    fitted = frame.notna().any(axis=1)
    table = pd.DataFrame(
        {
            "bias": frame.mean() - truth,
            "predicted_se": pd.DataFrame(errors).median().to_numpy()
            if expected.errors is None
            else expected.errors,
            "empirical_se": frame.std(),
            "coverage": ((frame - truth).abs() <= reach)[fitted].mean().where(~np.isnan(truth)),
            "power": (frame.abs() > reach)[fitted].mean(),
        }
    ).astype(float)
    count, separated = len(frame), int(apart.sum())
    failed = int((~fitted).sum()) - separated
    outcome = f"Of {count:,} fits, {failed:,} failed and {separated:,} were separated."
    if failed or separated:
        outcome += f" The table describes only the other {count - failed - separated:,}."
    notes = [outcome, *_on_targets(frame[fitted], expected.targets), *experiment.notes]
    if experiment.later:
        stages = f"{failed_stages:,} of {count * experiment.later:,} later stages"
        notes.insert(1, f"For want of a fit, {stages} were planned from the earlier values.")
    title = f"{count:,} simulated {experiment.title}"
    counts = failed, separated, failed_stages
    return Simulation(
        table, experiment.theta, frame, *counts, allocation, truth, title, tuple(notes)
    )


def _on_targets(estimates: pd.DataFrame, targets: Sequence[str]) -> list[str]:
    undefined = estimates[list(targets)].isna().sum()
    return ["The standard errors of a target come from the delta method."] * bool(targets) + [
        f"{name} is undefined in {count:,} fits, which count against its coverage and power."
        for name, count in undefined.items()
        if count
    ]


def _side_by_side(found: Mapping[str, Simulation], remark: str, apart: bool) -> Simulation:
    """Join the simulations of several models. If they are `apart`, each had its own data."""
    parts, first = list(found.values()), next(iter(found.values()))
    shared = [note for note in first._notes[1:] if all(note in s._notes for s in parts)]
    notes = [
        " ".join(f"{name}: {each._notes[0]}" for name, each in found.items()),
        remark,
        *shared,
        *(f"{name}: {n}" for name, s in found.items() for n in s._notes[1:] if n not in shared),
    ]
    title = "\n".join(f"{name}: {each._title}" for name, each in found.items())
    if all(each._title == first._title for each in parts):
        title = first._title + ", under each model" * apart
    theta = {f"{name}: {p}": value for name, s in found.items() for p, value in s.theta.items()}
    allocations = pd.concat([each.allocation for each in parts], axis=1)
    return Simulation(
        pd.concat([s.table.rename(f"{name}: ".__add__) for name, s in found.items()]),
        theta if apart else first.theta,
        pd.concat([s.estimates.add_prefix(f"{name}: ") for name, s in found.items()], axis=1),
        sum(each.failed for each in parts),
        sum(each.separated for each in parts),
        sum(each.failed_stages for each in parts) if apart else first.failed_stages,
        allocations.fillna(0).mean(axis=1).rename("runs"),
        np.concatenate([each._values for each in parts]),
        title,
        tuple(notes),
    )
