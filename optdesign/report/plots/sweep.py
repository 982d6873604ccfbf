"""The parameter values across which an efficiency is drawn, and the efficiencies there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index, product
from optdesign._util.columns import as_numbers, check_names
from optdesign._util.frames import as_pandas
from optdesign.design import Design
from optdesign.diagnostics.fragility import works_only_at_guess
from optdesign.diagnostics.local_efficiency import Efficiencies
from optdesign.errors import InputError
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.solve.compiled import CompiledProblem
from optdesign.uncertainty import Minimax
from optdesign.uncertainty.base import Spread, spread_rows
from optdesign.uncertainty.boxes import OverBox

MANY = 8
"""Beyond this many parameters, even a few values of each take long."""
_MOST_SCENARIOS = 200
_FLAT = 2e-4  # a change in efficiency that is not worth a panel
_HALVINGS = 12  # of a range on which the model is undefined, before it is given up
_LARGEST_CHANGE = 4.0  # of a log loss; the guess's points are then under 2% as informative


@dataclass(frozen=True)
class Extent:
    """A box of parameter values around a centre; or the `rows` of a table, which it encloses."""

    centre: Array
    low: Array
    high: Array
    rows: Array | None = None
    total: int = 0
    """The number of scenarios, of which `rows` may be a part."""

    @property
    def varying(self) -> Index:
        """The parameters that are not fixed."""
        return np.flatnonzero(self.low < self.high)

    def nodes(self, axis: int, count: int) -> Array:
        """Values of one parameter from end to end, even on a log scale if they span decades."""
        spacing = np.geomspace if self.spans_decades(axis) else np.linspace
        return np.asarray(spacing(self.low[axis], self.high[axis], count), dtype=float)

    def spans_decades(self, axis: int) -> bool:
        """Whether a parameter is better shown on a log scale."""
        return bool(0 < 30 * self.low[axis] <= self.high[axis])

    def grid(self, nodes: Mapping[int, Array]) -> Array:
        """Every combination of the nodes, with the other parameters at the centre."""
        combinations = product(list(nodes.values()))
        theta = np.tile(self.centre, (len(combinations), 1))
        theta[:, list(nodes)] = combinations
        return theta

    def corners(self, axes: Sequence[int]) -> dict[int, Array]:
        """The two ends of each of these parameters."""
        return {axis: self.nodes(axis, 2) for axis in axes}

    def shrunk(self, low: Array | float, high: Array | float) -> Extent:
        """Keep these shares of the distances from the centre to the ends."""
        centre = self.centre
        ends = centre + low * (self.low - centre), centre + high * (self.high - centre)
        return replace(self, low=ends[0], high=ends[1])


class Sweep:
    """The efficiencies of named designs over an extent of parameter values."""

    def __init__(self, compiled: CompiledProblem, designs: Mapping[str, Design], over: Any) -> None:
        self.designs, self.parameters = designs, compiled.on_region.model.parameters
        over = over.box if isinstance(over, OverBox) else as_pandas(over)
        self.extent = _default(compiled) if over is None else _given(compiled, over)
        self.order = [axis for axis in _order(compiled, over) if axis in self.extent.varying]
        """The parameters that are not fixed, as the user's box or table lists them."""
        self.matters = np.broadcast_to(compiled.models.matters, self.extent.centre.shape)
        self.costly = _is_costly(compiled)
        self.fragile = [works_only_at_guess(compiled, design) for design in designs.values()]
        """For each design, whether its efficiency is 0 almost everywhere."""
        self._efficiencies = Efficiencies(_following(compiled, self.extent))

    def at(self, theta: Array) -> Array:
        """The efficiencies (designs, s) at `theta (s, p)`."""
        return np.array([self._efficiencies.at(design, theta) for design in self.designs.values()])

    def influential(self) -> list[int]:
        """The parameters that change some design's efficiency, at the centre or away from it."""
        extent = self.extent
        axes = [axis for axis in self.order if self.matters[axis]]
        if extent.rows is not None or not 0 < len(axes) <= MANY:
            return axes
        aside = extent.centre + 0.6 * (extent.high - extent.centre)
        lines = [
            base.grid({axis: extent.nodes(axis, 3)})
            for axis in axes
            for base in (extent, replace(extent, centre=aside))
        ]
        values = self.at(np.vstack(lines)).reshape(-1, len(axes), 2, 3)
        changes = np.ptp(values, axis=-1).max((0, 2))
        return [axis for axis, change in zip(axes, changes, strict=True) if change > _FLAT]


def _order(compiled: CompiledProblem, over: Any) -> list[int]:
    listed = compiled.models.uncertainty.listed() if over is None else over
    parameters = compiled.on_region.model.parameters
    names = dict.fromkeys([*listed, *parameters])
    return [parameters.index(name) for name in names if name in parameters]


def _is_costly(compiled: CompiledProblem) -> bool:
    """Whether each locally optimal design takes long enough that few should be asked for."""
    on_region = compiled.on_region
    slow = on_region.kernel.costly or compiled.models.criterion.searched
    return slow or len(on_region.space.axes) > 2 or on_region.anchors.shape[1] > MANY


def _following(compiled: CompiledProblem, extent: Extent) -> CompiledProblem:
    """The same problem, with a grid of the region that follows the model over the extent."""
    parameters = compiled.on_region.model.parameters
    if not len(extent.varying):
        return compiled
    box = dict(zip(parameters, zip(extent.low, extent.high, strict=True), strict=True))
    over = box if extent.rows is None else pd.DataFrame(extent.rows, columns=parameters)
    models = replace(compiled.models, uncertainty=Minimax(over))
    return replace(compiled, models=models.placed(models.placement))


def _given(compiled: CompiledProblem, over: Any) -> Extent:
    """A user's box or table; the parameters that it leaves out keep their central values."""
    parameters, centre = compiled.on_region.model.parameters, compiled.models.central
    if not isinstance(over, pd.DataFrame | Mapping):
        raise InputError(
            f"over must be a dict such as {{{parameters[0]!r}: (1, 2)}}, or a DataFrame with one "
            f"scenario a row; got {over!r:.60}."
        )
    central = dict(zip(parameters, centre.tolist(), strict=True))
    if isinstance(over, Mapping):
        return _extent_of(Minimax(central | dict(over)).spread(parameters))
    names = [name for name in over if name != "weight" or name in parameters]
    check_names(list(dict.fromkeys([*names, *parameters])), parameters, "over", "parameter")
    given = pd.DataFrame(as_numbers(over, "over", names), columns=names)
    missing = {name: value for name, value in central.items() if name not in names}
    return _extent_of(Minimax(given.assign(**missing)).spread(parameters))


def _extent_of(spread: Spread) -> Extent:
    low, high, rows, _ = spread
    if rows is None:
        return Extent((low + high) / 2, low, high)
    shown = rows if len(rows) <= _MOST_SCENARIOS else spread_rows(rows, _MOST_SCENARIOS)
    return Extent(spread_rows(rows, 1)[0], low, high, shown, len(rows))


def _default(compiled: CompiledProblem) -> Extent:
    centre = compiled.models.central
    spread = compiled.models.uncertainty.spread(compiled.on_region.model.parameters)
    if spread is not None:
        bulk = Extent(centre, spread.low, spread.high)
        return _extent_of(spread) if spread.strict else _defined(compiled, bulk)
    reach = np.where(centre == 0, 0.5, np.abs(centre) / 2) * compiled.models.matters
    return _defined(compiled, Extent(centre, centre - reach, centre + reach))


def _defined(compiled: CompiledProblem, extent: Extent) -> Extent:
    """Draw the ends in until the model is defined: each end alone, then all of them together."""
    axes = extent.varying.tolist()

    def outposts(box: Extent) -> Array:
        ends = [box.grid(box.corners([axis])) for axis in axes]
        return np.vstack([*ends, *([box.grid(box.corners(axes))] if len(axes) <= 4 else [])])

    if not axes or _usable(compiled, outposts(extent)):
        return extent
    shares = np.ones((2, len(extent.centre)))
    for axis, side in np.ndindex(len(extent.centre), 2):
        for _ in range(_HALVINGS):
            box = extent.shrunk(*shares)
            if _usable(compiled, box.grid(box.corners([axis]))[[side]]):
                break
            shares[side, axis] /= 2
        else:
            shares[side, axis] = 0
    for _ in range(_HALVINGS):
        if _usable(compiled, outposts(extent.shrunk(*shares))):
            return extent.shrunk(*shares)
        shares /= 2
    return extent.shrunk(0, 0)


def _usable(compiled: CompiledProblem, theta: Array) -> bool:
    """Whether the model and the criterion are defined on the whole region at these values.

    Around a local guess the model must also stay within sight of the points that suit the guess:
    half of a location parameter can be a thousand times the width of a response.
    """
    on_region, points = compiled.on_region.adding(1), compiled.on_region.reference
    try:
        on_region.checked(on_region.grid.points, theta)
        on_region.adapted_grid(on_region.space, theta)
        scenarios = np.vstack([on_region.anchors[:1], theta])
        losses = ScenarioLosses(on_region, compiled.models.criterion, scenarios[None])
        log_losses = losses.log_losses(points[None], np.full((1, len(points)), 1 / len(points)))[0]
    except InputError:
        return False
    out_of_sight = log_losses.max() > log_losses[0] + _LARGEST_CHANGE
    return compiled.models.uncertainty.varies or not out_of_sight
