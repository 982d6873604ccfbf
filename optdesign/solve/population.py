"""A problem whose points are the schedules and covariates of subjects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import Columns, is_number, respelt
from optdesign.allocation.rules import Rule
from optdesign.criteria import ED, TD, T
from optdesign.criteria.base import Criterion
from optdesign.design import Design, columns_of, of_subjects, read_points, with_time
from optdesign.errors import InputError
from optdesign.information.population import SchedulesOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region import Region
from optdesign.region.build import build_space
from optdesign.region.schedules import Schedules
from optdesign.solve.compiled import CompiledProblem, all_levels
from optdesign.symbolic import Model, bind
from optdesign.symbolic.model import individual_of, model_of, population_of
from optdesign.symbolic.population.events import Subject
from optdesign.symbolic.population.kernel import ScheduleKernel
from optdesign.symbolic.population.moments import Subjects
from optdesign.uncertainty.base import Known, Uncertainty

Entries = dict[Any, Any]


@dataclass(frozen=True, kw_only=True)
class Population(CompiledProblem):
    """Its space is the flat one of `schedules`."""

    schedules: Schedules
    given: tuple[Design | None, PriorInformation | None, Sequence[Rule]]
    """The existing subjects, the prior information and the allocation."""

    @staticmethod
    def of(
        model: Model,
        region: Region,
        uncertainty: Uncertainty,
        chosen: Criterion,
        existing: Design | None,
        prior: PriorInformation | None,
        rules: Sequence[Rule],
    ) -> Population:
        """Check the parts of a problem against one another."""
        if any(isinstance(leaf, ED | TD | T) for leaf in chosen.leaves()):
            raise InputError(
                "ED, TD and T cannot be used with a population model. For a function of its "
                "parameters, use od.criteria.C."
            )
        schedules = Schedules(region, model.factors, model.responses)
        runs = schedules.single_runs()
        levels = all_levels(Region({**runs.factors, schedules.time: (0, 1)}), model, existing)
        model, uncertainty = _with_known_values(bind(model, levels), uncertainty)
        declaration, flat = population_of(model), schedules.flat_region()
        assert declaration is not None
        space = build_space(flat, schedules.names, levels, "the region")
        space = schedules.marked(space)
        subjects = Subjects(declaration, declaration.subject(schedules.time))
        anchors, made = uncertainty.anchors(model.parameters), None
        if existing is not None and existing.counts is not None:
            columns = schedules.flattened(columns_of(existing), inside=False)
            made = (
                space.encode(space.completed(columns), "the existing runs"),
                1.0 * existing.counts,
            )
        on_region = SchedulesOnRegion(
            build_space(runs, model.factors, levels, "the region"),
            schedules.time,
            model,
            space,
            levels,
            anchors,
            made,
            uncertainty.scenarios_at_once(len(anchors)),
            None if prior is None else prior.root(model.parameters),
            ScheduleKernel(subjects, schedules.layout, schedules.names),
        )
        criterion, given = chosen.prepare(on_region), (existing, prior, rules)
        ScenarioLosses(on_region.adding(1), criterion, anchors[None])
        compiled = Population(
            on_region, criterion, chosen, uncertainty, schedules=schedules, given=given
        )
        return compiled.with_rules(rules, flat)

    @property
    def shares_times(self) -> bool:
        return bool(self.schedules.shared)

    @property
    def theta(self) -> Any:
        declaration = population_of(self.on_region.model)
        assert declaration is not None
        known = declaration.arguments.get("values", {})
        return _revised(self.uncertainty, lambda entries: entries | known).given

    def attached(self, design: Design) -> Design:
        return of_subjects(super().attached(design), self.subject)

    @property
    def subject(self) -> Subject:
        """The typical one."""
        model = individual_of(self.on_region.model)
        kernel = self.on_region.kernel
        assert isinstance(kernel, ScheduleKernel)
        values = kernel.subjects.typical(self.central[None])[:, : len(model.parameters)]
        return Subject(model, values)

    @property
    def kernel(self) -> ScheduleKernel:
        """A copy that no earlier call has changed."""
        kernel = self.on_region.afresh().kernel
        assert isinstance(kernel, ScheduleKernel)
        return kernel

    def spelt(self, design: Design) -> Design:
        return with_time(super().spelt(design), self.schedules.time)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        names = respelt(columns, self.on_region.model.factors)
        return self.schedules.flattened({names.get(k, k): v for k, v in columns.items()}, inside)

    def gathered(self, columns: Columns) -> Columns:
        return self.schedules.gathered(columns)

    def points(self, table: Any) -> Array:
        """Any schedules with their covariates, as points."""
        columns = self.on_region.space.completed(self.flattened(read_points(table), inside=False))
        return self.on_region.space.encode(columns, "the points")

    def decode(self, x: Array, w: Array | None = None, counts: Array | None = None) -> Design:
        space, schedules = self.on_region.space, self.schedules
        columns = schedules.gathered(space.decode(self.settled(x)))
        times = [
            [*cell.values()] if schedules.by_response else cell for cell in columns[schedules.time]
        ]
        covariates = x[:, schedules.layout.slots + 1 :].tolist()
        order = sorted(range(len(x)), key=lambda row: (covariates[row], times[row]))
        points = {name: columns[name][order] for name in self.on_region.model.factors}
        if counts is not None:
            return Design(points, counts=counts[order])
        assert w is not None
        return Design(points, w[order])


def _revised(uncertainty: Uncertainty, change: Callable[[Entries], Entries]) -> Uncertainty:
    """The same kind of uncertainty, with other entries for the parameters."""
    if isinstance(uncertainty, Known):
        return Known(change(uncertainty.given or {}))
    (key, given), *rest = uncertainty.arguments().items()
    entries: Any = change({name: given[name] for name in given})
    entries = pd.DataFrame(entries) if isinstance(given, pd.DataFrame) else entries
    return type(uncertainty)(**{key: entries}, **dict(rest))


def _with_known_values(model: Model, uncertainty: Uncertainty) -> tuple[Model, Uncertainty]:
    """Move the known values into the model, and the model's variances into `theta`."""
    declaration, values = population_of(model), {}
    assert declaration is not None
    own = tuple(name for name in model.parameters if name in declaration.individual.parameters)

    def complete(given: Entries) -> Entries:
        entries = {name or own: value for name, value in given.items()}
        for name in declaration.arguments.get("known", ()):
            if name in entries:
                values[name] = _one_value(name, entries.pop(name))
            elif name not in declaration.fixed:
                raise InputError(f"{name!r} is known, so give its value in theta.")
        named = {part for name in entries for part in (name if isinstance(name, tuple) else [name])}
        variances = declaration.variability.values.items()
        return entries | {n: v for n, v in variances if n in model.parameters and n not in named}

    whole = _revised(uncertainty, complete)
    return model_of(declaration.knowing(values)), whole


def _one_value(name: str, value: Any) -> float:
    value = value.iloc[0] if isinstance(value, pd.Series) and value.nunique() == 1 else value
    if not is_number(value):
        raise InputError(f"{name!r} is known, so it must have one value in theta.")
    return float(value)
