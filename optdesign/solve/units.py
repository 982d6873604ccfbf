"""What one run is. A design is a measure over such units, each of which is a point of a space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import Columns, as_columns
from optdesign._util.schedules import onto_doses
from optdesign.allocation.rules import Rule
from optdesign.design import Design, columns_of, spelt_as
from optdesign.errors import InputError, NoGuess
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.information.several import ModelsOnRegion
from optdesign.region import Region
from optdesign.region.build import (
    build_space,
    categorical_columns,
    known_levels,
    without_unused_levels,
)
from optdesign.region.conforming import on_levels
from optdesign.region.space import Space
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.symbolic.aliases import respaced
from optdesign.symbolic.levels import is_logical
from optdesign.symbolic.model import with_ranges
from optdesign.tables.long_form import varying
from optdesign.uncertainty.base import Uncertainty, revised

_SAME_INFORMATION = 1e-8  # relative; well above the error of the differential equations
_SORTED_DIGITS = 5  # of a factor's range; settings that agree in them are sorted as equal

Levels = dict[str, tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class UnitSpace:
    """Single runs. Its subclasses make one unit of a subject, a batch or a whole block."""

    region: Region
    """It has a factor for each coordinate of the `space`."""
    space: Space
    factors: tuple[str, ...]
    """Those of the model, which are the columns of a design."""
    levels: Levels
    declared: Space | None = None
    """The region with all its levels, if `space` leaves out those that no run may have."""

    kind: Sequences | ChoiceSets | None = None
    """The structure that makes a unit, if one does."""

    keeps_criterion: ClassVar[bool] = False
    """Whether a criterion that was prepared for single runs serves for these units too."""

    @staticmethod
    def of(region: Region, factors: tuple[str, ...], existing: Design | None) -> UnitSpace:
        """The runs of a user's region."""
        levels = all_levels(region, factors, existing)
        space = build_space(region, factors, levels, "the region")
        return UnitSpace(region, space, factors, levels)

    def without_unused_levels(self, existing: Design | None) -> UnitSpace | None:
        """The same without the levels that no run may have; None if there are no such levels."""
        if (fewer := without_unused_levels(self.region, self.space)) is None:
            return None
        used = all_levels(fewer, self.factors, existing)
        space = build_space(fewer, self.factors, used, "the region", self.levels)
        return UnitSpace(fewer, space, self.factors, used, declared=self.space)

    @property
    def shared_times(self) -> int:
        """The number of first coordinates in which all the units of a design must agree."""
        return 0

    def under(self, rules: Sequence[Rule]) -> Self:
        """These units, as some rules on the weights tell them apart."""
        return self

    def source_of(self, coordinate: str) -> str:
        """The factor whose value a coordinate of the space is."""
        return coordinate

    def admitting(self, design: Design) -> Self:
        """These units, with any unusual ones of a design that lies outside the region."""
        return self

    def place(
        self,
        model: Model,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> tuple[ModelOnRegion, Uncertainty]:
        """A model on these units, and the uncertainty with its names matched to the model's."""
        space, levels, ordered = self.space, self.levels, categorical_columns(self.region)
        ranges = {name: ends for name, ends in space.ranges(levels).items() if name not in ordered}
        model = bind(with_ranges(model, ranges), levels, ordered)
        uncertainty = named_as_in(model, uncertainty)
        if uncertainty.given is None:
            require_no_theta(model, np.array(kernel_of(model).needs))
        known = self._known(model, uncertainty, existing, prior)
        return ModelOnRegion(model, space, levels, *known), uncertainty

    def _known(
        self,
        model: Model,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> tuple[Array, tuple[Array, Array] | None, int, Array | None]:
        """The parameter values and the information in hand, as `ModelOnRegion` takes them."""
        runs, anchors = self._encoded(existing), uncertainty.anchors(model.parameters)
        root = None if prior is None else prior.root(model.parameters)
        return anchors, runs, uncertainty.scenarios_at_once(len(anchors)), root

    def place_again(
        self,
        before: ModelOnRegion,
        uncertainty: Uncertainty,
        existing: Design | None,
        prior: PriorInformation | None,
    ) -> ModelOnRegion:
        """The same for a model that has been placed on other units, or beside other runs."""
        return self.place(before.model, uncertainty, existing, prior)[0]

    def joined(self, model: Model, members: Mapping[str, ModelOnRegion]) -> ModelsOnRegion:
        """Several models that have been placed on these units, as one."""
        return ModelsOnRegion(model, members)

    def _encoded(self, existing: Design | None) -> tuple[Array, Array] | None:
        if existing is None or existing.counts is None:
            return None
        return self.encode(columns_of(existing), "the existing runs"), 1.0 * existing.counts

    def spelt(self, design: Design) -> Design:
        """A design whose columns have the names of the factors that they stand for."""
        return spelt_as(design, self.factors)

    def flattened(self, columns: Columns, inside: bool) -> Columns:
        """A design's columns as the coordinates of the space."""
        if varying(columns):
            raise InputError(
                "The design has tuples, which are for schedules in a region with od.Samples, and "
                "for od.Sequences and od.ChoiceSets. Give one value of each factor for each point."
            )
        return columns

    def gathered(self, columns: Columns) -> Columns:
        """The coordinates of the space as a design's columns."""
        return columns

    def encode(self, columns: Columns, what: str) -> Array:
        """The points (n, k) of any columns, which `what` names in a message."""
        return self.space.encode(columns, what)

    def read(self, table: Any) -> Columns:
        """A user's table of points."""
        return on_levels(as_columns(table, "the points", self.space.names), self.levels)

    def decode(self, on_region: ModelOnRegion, x: Array) -> tuple[Columns, Index]:
        """Points as a design's columns, and their order: by categories, and then by the rest."""
        space, x = self.space, settled(on_region, x)
        axes = sorted(range(x.shape[1]), key=lambda axis: space.names[axis] not in space.labels)
        return space.decode(x), sorting_order(on_region.grid.unit(x)[:, axes])

    def attached(self, design: Design, on_region: ModelOnRegion) -> Design:
        """A design that knows what else belongs on the run sheet of a unit."""
        return design


def sorting_order(u: Array) -> Index:
    """The order of points in unit coordinates: by the first coordinate, then the second, and on."""
    return np.lexsort(u.round(_SORTED_DIGITS).T[::-1])  # which sorts by its last key first


def all_levels(region: Region, factors: Sequence[str], existing: Design | None) -> Levels:
    """The levels of the region, and any more that the existing runs have."""
    levels = known_levels(region, factors)
    for name, column in columns_of(existing).items() if existing else ():
        if name in levels and isinstance(levels[name][0], str) == (column.dtype == object):
            more = column.astype(bool) if is_logical(levels[name]) else column
            levels[name] = tuple(dict.fromkeys([*levels[name], *more.tolist()]))
    return levels


def settled(on_region: ModelOnRegion, x: Array) -> Array:
    """Points that meet the constraints to the last digit, and lie plainly beside any dose.

    A time that passes a dose only by rounding counts as before it, so it is put on the dose. It
    stays where that would change its information in any scenario, or under any of several models.
    """
    space, axes = on_region.space, on_region.space.axes
    if on_region.kernel.formulas() is not None:
        return space.settled(x)
    x, times = x.copy(), onto_doses(x[:, axes])
    rows, columns = np.nonzero((times != x[:, axes]) & (times >= space.low[axes]))
    if len(rows):  # one at a time, since a subject may have samples on both sides of a dose
        kernel, moved = on_region.afresh().kernel, x[rows]
        moved[np.arange(len(rows)), axes[columns]] = times[rows, columns]
        old, new = (kernel.information(each, on_region.anchors) for each in (x, moved))
        old, new = (factors.swapaxes(2, 3) @ factors for factors in (old, new))
        slack = _SAME_INFORMATION * np.abs(old).max(1, keepdims=True)
        same = np.isclose(old[:, rows], new, atol=slack).all((0, 2, 3))
        x[rows[same], axes[columns[same]]] = times[rows, columns][same]
    return space.settled(x)


def named_as_in(model: Model, uncertainty: Uncertainty) -> Uncertainty:
    """With the model's own spelling of its parameters, in the headings of a file too."""
    uncertainty = uncertainty.naming(model.parameters)
    if not any("(" in name for name in model.parameters) or (given := uncertainty.given) is None:
        return uncertainty
    if not isinstance(given, dict):
        given = next(iter(uncertainty.arguments().values()))
    names = list(given) if isinstance(given, dict | pd.DataFrame) else []
    if not (meant := respaced(names, model.parameters)) or {*meant.values()} & {*names}:
        return uncertainty
    return revised(uncertainty, lambda entries: {meant.get(n, n): v for n, v in entries.items()})


def require_no_theta(model: Model, matters: Mask) -> None:
    """Refuse a problem without parameter values if some of them `matter`."""
    if matters.any():
        names = ", ".join(np.array(model.parameters)[matters])
        example = [f"{name!r}: ..." for name in model.parameters[:4]]
        example += ["..."] if len(model.parameters) > 4 else []
        raise NoGuess(
            f"The best design depends on the value of {names}, so theta is needed. Give a guess "
            f"for each parameter, theta={{{', '.join(example)}}}, or use od.Minimax, od.Regret, "
            "od.Hurwicz or od.Bayes."
        )
