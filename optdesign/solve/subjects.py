"""Units with samples: a subject or a batch, with its schedule and its covariates, is one point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns, is_number, respelt
from optdesign.design import (
    Design,
    columns_of,
    of_subjects,
    read_points,
    with_time,
    with_times_in_order,
)
from optdesign.errors import InputError
from optdesign.information.groups import GroupsOnRegion, ModelsOnGroups
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.information.rivalry import Rivalry
from optdesign.information.several import ModelsOnRegion
from optdesign.region import Region
from optdesign.region.build import build_space, categorical_columns
from optdesign.region.schedules import Schedules
from optdesign.region.space import Space
from optdesign.solve.units import UnitSpace, all_levels, named_as_in, require_no_theta, settled
from optdesign.symbolic import Model, bind, kernel_of, to_spec
from optdesign.symbolic.model import individual_of, model_of, population_of, with_ranges
from optdesign.symbolic.population.batch import BatchKernel
from optdesign.symbolic.population.events import Subject
from optdesign.symbolic.population.kernel import SampledKernel, ScheduleKernel
from optdesign.symbolic.population.moments import Subjects
from optdesign.uncertainty.base import Entries, Uncertainty, as_uncertainty, revised


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectSpace(UnitSpace):
    """Its region and its space are the flat ones of `schedules`.

    A unit is a subject to a population model, and a batch to any other.
    """

    schedules: Schedules

    @classmethod
    def sampled(cls, region: Region, model: Model, existing: Design | None) -> Self:
        """The subjects or the batches of a user's region."""
        schedules = Schedules(region, model.factors, model.responses)
        hull = Region({**schedules.single_runs().factors, schedules.time: (0, 1)})
        levels, flat = all_levels(hull, model.factors, existing), schedules.flat_region()
        space = schedules.marked(build_space(flat, schedules.names, levels, "the region"))
        units = cls(flat, space, model.factors, levels, schedules=schedules)
        return units if existing is None else units.admitting(existing)

    @property
    def shared_times(self) -> int:
        return self.schedules.layout.slots + 1 if self.schedules.shared else 0

    def admitting(self, design: Design) -> Self:
        schedules = self.schedules.admitting(columns_of(self.spelt(design)))
        return self if schedules is self.schedules else replace(self, schedules=schedules)

    def place(
        self,
        model: Model,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> tuple[ModelOnRegion, Uncertainty]:
        schedules, runs = self.schedules, self._single_runs()
        layout = schedules.layout_for(model.responses)
        _require_numeric_time(model, schedules.time)
        if population_of(model):
            model, uncertainty = _with_known_values(bind(model, self.levels), uncertainty)
        else:
            ordered = categorical_columns(schedules.single_runs())
            ranges = {n: ends for n, ends in runs.ranges(self.levels).items() if n not in ordered}
            model = bind(with_ranges(model, ranges), self.levels, ordered)
            uncertainty = named_as_in(model, uncertainty)
        kernel: SampledKernel
        if declaration := population_of(model):
            kernel = ScheduleKernel(Subjects(declaration, schedules.time), layout, schedules.names)
        else:
            _require_rows_by_response(model)
            kernel = BatchKernel(kernel_of(model), len(model.responses), layout, schedules.names)
            if uncertainty.given is None:
                require_no_theta(model, np.array(kernel.needs))
        known = self._known(model, uncertainty, existing, prior)
        on_region = GroupsOnRegion(
            runs, schedules.sources, model, self.space, self.levels, *known, kernel
        )
        return on_region, uncertainty

    def joined(self, model: Model, members: Mapping[str, ModelOnRegion]) -> ModelsOnRegion:
        return ModelsOnGroups(self._single_runs(), self.schedules.sources, model, members)

    def _single_runs(self) -> Space:
        return build_space(self.schedules.single_runs(), self.factors, self.levels, "the region")

    def spelt(self, design: Design) -> Design:
        return with_time(super().spelt(design), self.schedules.time)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        names = respelt(columns, self.factors)
        return self.schedules.flattened({names.get(k, k): v for k, v in columns.items()}, inside)

    def gathered(self, columns: Columns) -> Columns:
        return self.schedules.gathered(columns)

    def encode(self, columns: Columns, what: str) -> Array:
        return self.space.encode(self.space.completed(self.flattened(columns, inside=False)), what)

    def read(self, table: Any) -> Columns:
        return read_points(table)

    def decode(self, on_region: ModelOnRegion, x: Array) -> tuple[Columns, Index]:
        schedules = self.schedules
        columns = schedules.gathered(self.space.decode(settled(on_region, x)))
        cells = columns[schedules.time]
        times = [[*cell.values()] if schedules.by_response else cell for cell in cells]
        covariates = x[:, schedules.layout.slots + 1 :].tolist()
        order = sorted(range(len(x)), key=lambda row: (covariates[row], times[row]))
        return {name: columns[name] for name in self.factors}, np.array(order)

    def attached(self, design: Design, on_region: ModelOnRegion) -> Design:
        return of_subjects(with_times_in_order(design), typical_subject(on_region))


def schedule_kernel(on_region: ModelOnRegion) -> ScheduleKernel:
    """The kernel of a population, in a copy that no earlier call has changed."""
    kernel = on_region.afresh().kernel
    assert isinstance(kernel, ScheduleKernel)
    return kernel


def typical_subject(on_region: ModelOnRegion) -> Subject:
    """The subject at the central values. Of several models, a population goes before a batch."""
    if isinstance(on_region, ModelsOnRegion):
        each = map(typical_subject, on_region.kernel.members)
        return min(each, key=lambda subject: subject.is_batch)
    if isinstance(on_region, Rivalry):
        return typical_subject(on_region.truth)
    if not population_of(on_region.model):
        return Subject(on_region.model, on_region.anchors[:1], is_batch=True)
    model = individual_of(on_region.model)
    values = schedule_kernel(on_region).subjects.typical(on_region.anchors[:1])
    return Subject(model, values[:, : len(model.parameters)])


def _require_numeric_time(model: Model, time: str) -> None:
    linear = individual_of(model)._declaration._linear
    if linear is not None and time in linear.categorical:
        raise InputError(
            f"The model treats {time!r} as categorical, but the times of od.Samples are numbers. "
            f"Give each time after the first a term of its own, such as I({time} == 2)."
        )


def _require_rows_by_response(model: Model) -> None:
    if len(model.responses) > 1 and to_spec(model)["kind"] == "kernel":
        raise InputError(
            "od.Samples cannot tell which rows of your kernel belong to which response. Give the "
            "kernel one response with all the rows, or use Model.function."
        )


def theta_as_given(model: Model, uncertainty: Uncertainty) -> Any:
    """What `Problem.theta` shows: with the known values that a population has taken in."""
    if (declaration := population_of(model)) is None:
        return uncertainty.given
    known = declaration.arguments.get("values", {})
    return revised(as_uncertainty(uncertainty.given), lambda entries: entries | known).given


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

    whole = revised(uncertainty, complete)
    return model_of(declaration.knowing(values)), whole


def _one_value(name: str, value: Any) -> float:
    value = value.iloc[0] if isinstance(value, pd.Series) and value.nunique() == 1 else value
    if not is_number(value):
        raise InputError(f"{name!r} is known, so it must have one value in theta.")
    return float(value)
