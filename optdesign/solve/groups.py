"""Units that are groups of single runs: a subject or a cluster in its periods, or a choice set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns, as_column, is_finite_number, respelt
from optdesign.allocation.rules import Budget, Rule, Share
from optdesign.design import Design, columns_of, in_long_form, read_points
from optdesign.errors import InputError, UnknownName, nearest, warn
from optdesign.information.groups import GroupsOnRegion, ModelsOnGroups
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.information.several import ModelsOnRegion
from optdesign.region import Levels, Region
from optdesign.region.build import build_space, categorical_columns
from optdesign.region.conforming import on_levels
from optdesign.region.extents import ends_of
from optdesign.region.groups import Groups
from optdesign.region.space import Space, codes_of
from optdesign.solve.units import (
    UnitSpace,
    all_levels,
    named_as_in,
    require_no_theta,
    sorting_order,
)
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.choice import ChoiceKernel
from optdesign.symbolic.kernels.groups import Places
from optdesign.symbolic.kernels.sequence import SequenceKernel
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.model import before_the_first, with_lags, with_opt_out, with_ranges
from optdesign.tables.long_form import OBSERVED, varying
from optdesign.uncertainty.base import Known, Uncertainty


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupSpace(UnitSpace):
    """Its region and its space are the flat ones of `groups`."""

    groups: Groups
    kind: Sequences | ChoiceSets = field()

    @classmethod
    def grouped(
        cls,
        region: Region,
        factors: tuple[str, ...],
        kind: Sequences | ChoiceSets,
        existing: Design | None,
    ) -> Self:
        """The sequences or the choice sets of a user's region, which sets these `factors`."""
        form, changing, rising = kind._form(), factors, tuple[str, ...]()
        if isinstance(kind, Sequences):
            _check_names(kind, region, factors)
            changing, rising = kind.varying, kind.rising
        if existing is not None and existing.counts is not None:
            form = replace(form, first=int(existing.counts.sum()) + 1)
            own = {name: v for name, v in columns_of(existing).items() if name in factors}
            existing = Design(form.rows(own, np.arange(len(existing.counts)))) if own else None
        levels = all_levels(region, factors, existing)
        return cls._of(Groups(region, factors, levels, form, changing, rising), kind)

    @classmethod
    def _of(cls, groups: Groups, kind: Sequences | ChoiceSets) -> Self:
        return cls(*groups.flat(), groups.factors, groups.flat_levels, groups=groups, kind=kind)

    def under(self, rules: Sequence[Rule]) -> Self:
        """A rule that names an alternative's place makes the order of a set count."""
        texts = [rule.condition for rule in rules if isinstance(rule, Share)]
        texts += [rule.cost for rule in rules if isinstance(rule, Budget)]
        groups = replace(self.groups, rules=tuple(texts))
        groups.check_rules()
        return (
            self._of(groups, self.kind) if groups.is_unordered < self.groups.is_unordered else self
        )

    def source_of(self, coordinate: str) -> str:
        return self.groups.sources[coordinate]

    def place(
        self,
        model: Model,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> tuple[ModelOnRegion, Uncertainty]:
        kind, ordered = self.kind, categorical_columns(self.groups.region)
        model = with_opt_out(model, isinstance(kind, ChoiceSets) and kind.opt_out)
        for lag, name in lags_among(model.factors).items():
            if name not in (*self.groups.varying, self.groups.form.member):
                warn(f"{name!r} never changes, so {lag} repeats it. Did you mean varying={name!r}?")
        plain, levels = self._single_runs(model, lags=False)
        ranges = {name: ends for name, ends in plain.ranges(levels).items() if name not in ordered}
        model = bind(with_ranges(model, ranges), levels, ordered)
        runs, levels = self._single_runs(model)
        single, names, places = kernel_of(model), self.space.names, self._places(model, runs)
        kernel: Kernel
        if isinstance(kind, Sequences):
            kernel = SequenceKernel(single, names, places, kind._covariance())
        else:
            kernel = ChoiceKernel(single, names, places, kind.opt_out)
            if uncertainty.given is None and not any(single.needs):  # no alternative is preferred
                uncertainty = Known(dict.fromkeys(model.parameters, 0.0))
        uncertainty = named_as_in(model, uncertainty)
        if uncertainty.given is None:
            require_no_theta(model, np.array(kernel.needs))
        known = self._known(model, uncertainty, existing, prior)
        on_region = GroupsOnRegion(
            runs, self.groups.sources, model, self.space, levels | self.levels, *known, kernel
        )
        if isinstance(kind, Sequences) and existing and OBSERVED in columns_of(existing):
            # The kernel has weighted each period by the planned chance of observing it.
            ratios = observed_periods(existing, kind) / kind._covariance().seen
            on_region.observed = ratios.repeat(on_region.rows // len(kind.periods), axis=1)
        return on_region, uncertainty

    def joined(self, model: Model, members: Mapping[str, ModelOnRegion]) -> ModelsOnRegion:
        runs = next(iter(members.values())).single_runs
        return ModelsOnGroups(runs, self.groups.sources, model, members)

    def _single_runs(self, model: Model, lags: bool = True) -> tuple[Space, dict[str, Any]]:
        """Where the mean is predicted: in any period, and after any earlier value."""
        groups, form = self.groups, self.groups.form
        given, levels = groups.region.factors, dict(groups.levels)
        more: dict[str, Any] = {}
        if not form.is_choice:
            more[form.member], levels[form.member] = Levels(form.labels), form.labels
        earlier = lags_among(model.factors)
        for lag, name in earlier.items() if lags else ():
            own = more.get(name) or given[name]
            own = Levels(own.unique()) if isinstance(own, pd.Series) else own
            first = before_the_first(model, lag, levels.get(name) or ends_of(own))
            if isinstance(own, Levels):
                more[lag] = Levels([*own.values, first])
            else:
                more[lag] = min(own[0], first), max(own[1], first)
        if isinstance(given, pd.DataFrame):
            for name, extent in more.items():
                given = given.merge(pd.DataFrame({name: extent.values}), how="cross")
        else:
            given = {**given, **more}
        names = [name for name in model.factors if lags or name not in earlier]
        levels = with_lags(model, levels) if lags else levels
        region = Region(given, groups.of_single_runs())
        return build_space(region, names, levels, "the region"), levels

    def _places(self, model: Model, runs: Space) -> Places:
        form, lags = self.groups.form, lags_among(model.factors)
        source = np.full((len(form.labels), len(model.factors)), -1)
        fixed = np.zeros(source.shape)
        for axis, name in enumerate(model.factors):
            factor, labels = lags.get(name, name), runs.labels.get(name)
            if factor == form.member:
                fixed[:, axis] = codes_of(as_column(form.labels, ""), name, labels, "the periods")
            else:
                source[:, axis] = [self.space.names.index(n) for n in self.groups.places(factor)]
            if name in lags:
                ends = (each[runs.names.index(factor)] for each in (runs.low, runs.high))
                known = form.labels if factor == form.member else self.levels.get(factor)
                first = as_column([before_the_first(model, name, known or tuple(ends))], "")
                source[:, axis] = np.r_[-1, source[:-1, axis]]
                fixed[:, axis] = np.r_[codes_of(first, name, labels, ""), fixed[:-1, axis]]
        return Places(source, fixed)

    def spelt(self, design: Design) -> Design:
        require_tuples(design, self.kind)
        return super().spelt(design)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        names = respelt(columns, self.factors)
        columns = {names.get(name, name): column for name, column in columns.items()}
        held = self.space.completed({"": next(iter(columns.values()))})
        columns = {self.source_of(name): v for name, v in held.items() if name} | columns
        flat = on_levels(self.groups.flattened(columns), self.levels)
        if inside and (row := self.groups.repeated_profile(columns)) is not None:
            raise InputError(
                f"Choice set {row + 1} of the design holds a profile twice. Change it."
            )
        return self.space.decode(self.space.in_order(self.space.encode(flat, "the design")))

    def gathered(self, columns: Columns) -> Columns:
        return self.groups.gathered(columns)

    def encode(self, columns: Columns, what: str) -> Array:
        return self.space.encode(self.flattened(columns, inside=False), what)

    def read(self, table: Any) -> Columns:
        return read_points(table)

    def decode(self, on_region: ModelOnRegion, x: Array) -> tuple[Columns, Index]:
        x = self.space.in_order(self.space.settled(x))
        return self.gathered(self.space.decode(x)), sorting_order(on_region.grid.unit(x))

    def attached(self, design: Design, on_region: ModelOnRegion) -> Design:
        """It has a tuple for each factor that may vary, and each choice set in its one order."""
        columns = self.gathered(self.flattened(given := columns_of(design), inside=False))
        columns |= {name: column for name, column in given.items() if name == OBSERVED}
        weights = design.weights if design.counts is None else None
        form = replace(self.groups.form, shuffled=self.groups.is_unordered)
        return in_long_form(Design(columns, weights, counts=design.counts), form)


def observed_periods(design: Design, kind: Sequences) -> Array:
    """The chance (points, periods) that each period has a result: as recorded, or as planned."""
    planned = kind._covariance().seen
    if (column := columns_of(design).get(OBSERVED)) is None:
        return np.tile(planned, (len(design.weights), 1))
    for cell in column:
        whole = isinstance(cell, tuple) and len(cell) == len(planned)
        if not (whole and all(is_finite_number(each) and 0 <= each <= 1 for each in cell)):
            raise InputError(
                f"{OBSERVED!r} needs a tuple with 1 or 0 for each of the {len(planned)} periods; "
                f"got {cell!r:.60}."
            )
    return np.array(column.tolist(), dtype=float)


def require_tuples(design: Design, kind: Sequences | ChoiceSets) -> None:
    """Catch a design in long form, each of whose rows would pass for a whole group."""
    form, columns = kind._form(), columns_of(design)
    mend = (
        f"Write a tuple of {len(form.labels)} values where a factor varies, or read a whole run "
        "sheet with od.Design.read."
    )
    if form.member in columns and form.member not in varying(columns):
        raise InputError(f"The design has a row for each {form.member}, not {form.noun}. {mend}")
    if design._form is None and not varying(columns):
        if isinstance(kind, ChoiceSets):
            raise InputError(f"Each row of the design is one profile, not a choice set. {mend}")
        if kind.varying:
            warn(f"Each row of the design is taken for a {form.noun} that never changes. {mend}")


def _check_names(kind: Sequences, region: Region, factors: Sequence[str]) -> None:
    if not isinstance(region.factors, pd.DataFrame) and kind.time in region.factors:
        raise InputError(
            f"The periods of Sequences give {kind.time!r} its values. Take it out of the region."
        )
    for name in kind.varying:
        if name not in factors:
            raise UnknownName(
                f"{name!r} in Sequences is not one of the factors that are set, which are "
                f"{', '.join(factors)}.{nearest(name, factors)}"
            )
