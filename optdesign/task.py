"""A problem in numbers: what `Problem` compiles once and every search reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from optdesign.arrays import Array, Mask
from optdesign.columns import Columns
from optdesign.criteria.base import Aim, Criterion
from optdesign.design import Design, columns_of
from optdesign.errors import InputError
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.region import Region
from optdesign.region.space import build_space, categorical_columns, known_levels
from optdesign.search.bayes import BayesPlan
from optdesign.search.hurwicz import HurwiczPlan
from optdesign.search.plan import Plan, WorstPlan
from optdesign.search.run import Run
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.uncertainty import Bayes, Hurwicz, Regret
from optdesign.uncertainty.base import Known, Uncertainty
from optdesign.uncertainty.boxes import OverBox


@dataclass(frozen=True)
class Task:
    """The setting, the aim and the uncertainty of a problem."""

    setting: Setting
    aim: Aim
    uncertainty: Uncertainty

    @staticmethod
    def compile(
        model: Model,
        region: Region,
        uncertainty: Uncertainty,
        criterion: Criterion,
        existing: Design | None,
    ) -> Task:
        """Check the parts of a problem against one another."""
        levels = known_levels(region, model.factors)
        if existing is not None:
            for name, column in columns_of(existing).items():
                if name in levels and isinstance(levels[name][0], str) == (column.dtype == object):
                    levels[name] = tuple(dict.fromkeys([*levels[name], *column.tolist()]))
        space = build_space(region, model.factors, levels, "the region")
        model = bind(model, levels, categorical_columns(region))
        made = None
        if existing is not None and (counts := existing.counts) is not None:
            made = space.encode(columns_of(existing), "the existing runs"), counts.astype(float)
        unknown = isinstance(uncertainty, Known) and uncertainty.values is None
        if unknown:
            _require_no_theta(model, np.array(kernel_of(model).needs))
        anchors = uncertainty.anchors(model.parameters)
        scenarios = 200 if isinstance(uncertainty, Bayes) and len(anchors) > 1 else len(anchors)
        setting = Setting(model, space, levels, anchors, made, scenarios)
        task = Task(setting, criterion.prepare(setting), uncertainty)
        if unknown:
            _require_no_theta(model, task.matters)
        Scene(setting.adding(1), task.aim, anchors[None])
        return task

    @property
    def matters(self) -> Mask:
        """The parameters whose values can change a loss."""
        return np.array(self.setting.kernel.needs) | self.aim.varies

    def plan(self, run: Run, runs: int | None = None) -> Plan:
        """Begin a search; `runs` is the number of new runs, if some were already made."""
        setting = self.setting.afresh().adding(runs or 1)
        aim, uncertainty = self.aim, self.uncertainty
        parameters = setting.model.parameters
        if isinstance(uncertainty, Bayes):
            return BayesPlan(setting, aim, run, uncertainty.measure(parameters, self.matters))
        if isinstance(uncertainty, OverBox):
            domain = uncertainty.space(parameters, self.matters)
            if isinstance(uncertainty, Hurwicz) and uncertainty.optimism > 0:
                return HurwiczPlan(setting, aim, run, domain, uncertainty.optimism)
            return WorstPlan(setting, aim, run, domain, isinstance(uncertainty, Regret))
        return Plan(setting, aim, run)

    def encode(self, design: Any, inside: bool = True) -> tuple[Array, Array, int | None]:
        """A user's design as points, weights and its number of runs, if it is exact."""
        if not isinstance(design, Design):
            raise InputError(
                f"Expected an od.Design or a result, got {type(design).__name__}. "
                "Wrap the points with od.Design(points, weights), or use od.Design.read(path)."
            )
        space, counts = self.setting.space, design.counts
        x = space.encode(self._completed(columns_of(design)), "the design")
        if inside and (outside := space.outside(x)).any():
            raise InputError(
                f"The design's point {space.describe(x[np.argmax(outside)])} lies outside the "
                "region. Move the point, or widen the region."
            )
        if counts is None and self.setting.made is not None:
            raise InputError(
                "With existing runs, a design must say how many new runs it has. "
                "Give it counts, or use design.round(n)."
            )
        return x, design.weights, None if counts is None else int(counts.sum())

    def _completed(self, columns: Columns) -> Columns:
        """Fill in the factors that the region fixes, and explain a stray column of shares."""
        space, rows = self.setting.space, len(next(iter(columns.values())))
        for name in columns:
            if name not in space.names and name.lower() in ("weight", "count", "n", "run"):
                raise InputError(
                    f"The design has a column {name!r}, which is not a factor. Give only factors "
                    "as its points, and the rest as od.Design(points, weights) or counts=."
                )
        whole = space.decode(np.tile(space.low, (rows, 1)))
        fixed = [n for n, a, b in zip(space.names, space.low, space.high, strict=True) if a == b]
        return {name: whole[name] for name in fixed} | columns

    def decode(self, x: Array, w: Array | None = None, counts: Array | None = None) -> Design:
        """Points as a design, sorted by the categorical factors and then by the others."""
        space = self.setting.space
        last = sorted(range(x.shape[1]), key=lambda axis: space.names[axis] not in space.labels)[
            ::-1
        ]
        order = np.lexsort(self.setting.atlas.unit(x).round(5).T[last])
        columns = space.decode(x[order])
        if counts is not None:
            return Design(columns, counts=counts[order])
        assert w is not None
        return Design(columns, w[order])


def _require_no_theta(model: Model, matters: Mask) -> None:
    if matters.any():
        names = ", ".join(np.array(model.parameters)[matters])
        example = ", ".join(f"{name!r}: ..." for name in model.parameters[:4])
        raise InputError(
            f"The best design depends on the value of {names}, so theta is needed. Give a guess "
            f"for each parameter, theta={{{example}{', ...' * (len(model.parameters) > 4)}}}, or "
            "use od.Minimax, od.Regret, od.Hurwicz or od.Bayes."
        )
