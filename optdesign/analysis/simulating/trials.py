"""Whole studies, simulated run by run: draw the results, learn from them, and plan the next stage.

Each goes through the same fit and the same `Lesson` as a user's data would.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import Columns
from optdesign._util.parallel import ignoring
from optdesign._util.schedules import scheduled
from optdesign.analysis.estimating.data import STAND_IN, Data, joined
from optdesign.analysis.estimating.families import exponential_family, is_normal, link_of
from optdesign.analysis.estimating.solution import NoEstimate
from optdesign.analysis.estimating.structured import Dependence
from optdesign.analysis.inference.targets import Target, evaluated
from optdesign.analysis.planning.lesson import Lesson
from optdesign.analysis.planning.members import kind_of, members_of, runs_like
from optdesign.analysis.simulating.groups import rows_of_groups, with_choices
from optdesign.analysis.simulating.replication import LEVEL, Outcomes, draw, draw_each_run
from optdesign.combinations import Feature, present, refuse
from optdesign.design import Design, columns_of
from optdesign.errors import InputError
from optdesign.problem import Problem
from optdesign.search.options import Options
from optdesign.solve.compiled import compiled_of
from optdesign.solve.given_tables import existing_for
from optdesign.solve.groups import GroupSpace
from optdesign.solve.run import design_alone
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.structure.kinds import Correlated, blocks_of, headings_of


class Truth(NamedTuple):
    """What makes the data: the model of a problem, at these values."""

    problem: Problem
    theta: Array
    sigma: float


@dataclass(frozen=True)
class Study:
    """A study begins with the `first` design, and goes on for `later` stages of so many runs.

    In the end, the models that have `targets` are fitted, from any `start`.
    """

    problem: Problem
    first: Design
    later: Sequence[int]
    truth: Truth
    targets: Mapping[str, Mapping[str, Target]]
    bounds: Any
    start: Any

    def __post_init__(self) -> None:
        model, kind = self.truth.problem.model, kind_of(self.problem)
        random = any(each.variance_ratio for each in blocks_of(kind))
        random |= isinstance(kind, Sequences) and kind._has_random_effects
        has_mean, normal = exponential_family(model), is_normal(model)
        kinds = present(
            VECTORS_IN_RANDOM_BLOCKS=random and not has_mean,
            CORRELATED_COUNTS=isinstance(kind, Correlated) and not normal,
        )
        refuse({Feature.SIMULATE}, kinds)
        if random and model.link == "identity" and not normal:
            raise InputError(
                "The effects of random blocks could take this mean out of its range. Declare the "
                "model with a link=, on whose scale simulate draws them."
            )

    def repeated(self, count: int, rng: np.random.Generator) -> Outcomes:
        """Carry out the study so many times."""
        fits: dict[str, list[Any]] = {name: [] for name in self.targets}
        allocation, failed_stages = Counter[tuple[Any, ...]](), 0
        for _ in range(count):
            with ignoring():  # nobody reads the warnings of one simulated study
                lesson, designs, failed = self._once(rng)
                for name, found in fits.items():
                    found.append(self._read(lesson, name))
            failed_stages += failed
            for design in designs:
                allocation.update(allocation_of(design, self.problem.model.factors))
        stacked = {
            name: tuple(map(np.array, zip(*rows, strict=True))) for name, rows in fits.items()
        }
        return Outcomes(stacked, allocation, failed_stages)  # type: ignore[arg-type]

    def _once(self, rng: np.random.Generator) -> tuple[Lesson, list[Design], int]:
        """What all the data teach, the design of each stage, and how many taught nothing."""
        problem, designs, failed = self.problem, [self.first], 0
        made = [] if problem.existing is None else [self._rows(problem.existing, [], rng)]
        first = joined([*made, self._rows(self.first, made, rng)])
        data, scores = self._drawn(None, first, np.empty(0), rng)
        for n in self.later:
            lesson = self._lesson(data, problem, None)
            try:
                design = stage(following := lesson.following(), n)
                failed += lesson.has_failed
            except InputError:  # as where the estimated curve never reaches the target dose
                design = stage(following := problem._replace(existing=lesson.existing), n)
                failed += 1
            problem, designs = following, [*designs, design]
            data, scores = self._drawn(data, self._rows(design, [data], rng), scores, rng)
        return self._lesson(data, problem, self.start), designs, failed

    def _lesson(self, data: Data, latest: Problem, start: Any) -> Lesson:
        each = {name: data.of(member.model) for name, member in members_of(self.problem).items()}
        return Lesson(self.problem, latest, each, self.bounds, start, lambda _: None)

    def _read(self, lesson: Lesson, name: str) -> tuple[Array, Array, Array, bool]:
        """The estimates, their standard errors and half-widths, and whether the data separated."""
        targets, fit = self.targets[name], lesson.fit(name)
        if isinstance(fit, NoEstimate):
            nothing = np.full(
                len(members_of(self.problem)[name].model.parameters) + len(targets), np.nan
            )
            return nothing, nothing, nothing, fit.separated
        values, gradients = evaluated(targets.values(), fit.runs.model, fit.theta)
        gradients = np.hstack([np.eye(len(fit.theta)), gradients])
        errors, freedom = fit.errors(gradients), fit.freedom(np.nan_to_num(gradients))
        return np.r_[fit.theta, values], errors, errors * stdtrit(freedom, (1 + LEVEL) / 2), False

    def _rows(self, design: Design, before: Sequence[Data], rng: np.random.Generator) -> Data:
        """A row for each run or sample of a design, with no results yet."""
        problem, model = self.problem, self.truth.problem.model
        if isinstance(units := compiled_of(problem).units, GroupSpace):
            return rows_of_groups(units, design, model, before, rng)
        headings = headings_of(kind_of(problem))
        design = existing_for(problem.model, problem.region, design, headings)
        assert design.counts is not None
        columns = {name: v.repeat(design.counts) for name, v in columns_of(design).items()}
        observed = np.ones((int(design.counts.sum()), len(model.responses)), dtype=bool)
        if time := scheduled(columns):
            columns, observed = _samples(columns, time, model.responses)
        columns = compiled_of(problem).on_region.single_runs.completed(columns)
        points = {name: columns[name] for name in problem.model.factors}
        blocks = {
            name: 1.0 * v if v.dtype != object else v
            for name, v in columns.items()
            if name in headings
        }
        y, ones, batches = STAND_IN * observed, np.ones(len(observed)), design if time else None
        return Data(model.responses, points, y, ones, observed, blocks, batches=batches)

    def _drawn(
        self, before: Data | None, new: Data, scores: Array, rng: np.random.Generator
    ) -> tuple[Data, Array]:
        """Add the results of `new` rows. Correlated errors go on from the `scores` of the earlier.

        Fixed effects are drawn as 0.
        """
        (problem, theta, sigma), kind = self.truth, kind_of(self.problem)
        like = runs_like(problem)
        if isinstance(kind, ChoiceSets):
            new = with_choices(new, like, theta, rng)
            return joined([before, new]) if before else new, scores
        runs = like.at_other(new.of(problem.model, like).points, new.counts)
        mean, link = runs.mean(theta), link_of(runs.model)
        if isinstance(kind, Correlated):
            dependence = Dependence.of(kind, joined([before, new]) if before else new)
            assert dependence is not None
            scores = np.r_[scores, rng.standard_normal(mean.size)]
            lower = np.linalg.cholesky(np.asarray(dependence.correlation))
            errors = lower @ scores.reshape(-1, mean.shape[1])
            y = mean + sigma * np.sqrt(runs.variance(theta)) * errors[-len(mean) :]
        elif exponential_family(runs.model) is None:
            y = draw_each_run(runs, theta, mean, rng).average
        else:
            dependence = Dependence.of(kind, new)
            for each in dependence.random if dependence else ():
                marks, spread = each.marks, sigma * np.sqrt(each.ratio or 0)
                effects = rng.normal(0, spread, (marks.shape[1], mean.shape[1]))
                mean = link.inverse(link(mean) + marks @ effects)
            y = draw(runs, mean, runs.weights(theta) / sigma**2, rng).average
        new = replace(new, y=y if new.observed.all() else np.where(new.observed, y, STAND_IN))
        return joined([before, new]) if before else new, scores


def stage(problem: Problem, n: int) -> Design:
    """The best n runs. In blocks, those are as many of the problem's as they fill."""
    compiled = compiled_of(problem._in_blocks_for(n))
    return design_alone(compiled, Options(n, prove=False, progress=False))


def allocation_of(design: Design, factors: Sequence[str]) -> Counter[tuple[Any, ...]]:
    """The runs at each setting, whatever its block."""
    columns, found = columns_of(design), Counter[tuple[Any, ...]]()
    cells = [columns[name].tolist() for name in factors if name in columns]
    for setting, count in zip(
        zip(*cells, strict=True), np.asarray(design.counts).tolist(), strict=True
    ):
        found[tuple(float(f"{v:.6g}") if isinstance(v, float) else v for v in setting)] += count
    return found


def _samples(batches: Columns, time: str, responses: Sequence[str]) -> tuple[Columns, Mask]:
    rows = [
        (batch, t, [name in ("", each) for each in responses])
        for batch, cell in enumerate(batches[time])
        for name, times in (cell.items() if isinstance(cell, Mapping) else [("", cell)])
        for t in times
    ]
    batch, times, observed = map(np.array, zip(*rows, strict=True))
    return {name: times if name == time else v[batch] for name, v in batches.items()}, observed
