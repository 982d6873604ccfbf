"""Designs side by side, and efficiency against the number of runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from optdesign._util.arrays import Array, sums
from optdesign.report import canvas
from optdesign.report.scatter import plot_pairs
from optdesign.report.schedules import plot_times
from optdesign.report.sensitivity_grid import SensitivityGrid
from optdesign.result import Result
from optdesign.symbolic.model import population_of

if TYPE_CHECKING:
    from optdesign.studies.comparison import Comparison
    from optdesign.studies.sizing import EfficiencyCurve

_MOST_LABELS = 12


def plot_comparison(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """See `Comparison.plot`."""
    if population_of(comparison.problem.model):
        return plot_times(comparison.results, ax)
    names = [
        f"{canvas.plain(name, 24)}\nefficiency {efficiency:.4f}"
        for name, efficiency in comparison.table["efficiency"].items()
    ]
    return _side_by_side(list(map(SensitivityGrid, comparison.results.values())), names, ax)


def plot_designs(results: Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Where the runs lie; in three factors or more, by pairs."""
    if population_of(next(iter(results.values())).problem.model):
        return plot_times(results, ax)
    designs = list(map(SensitivityGrid, results.values()))
    names = [canvas.plain(name, 24) for name in results]
    return (plot_pairs if len(designs[0].varying) > 2 else _side_by_side)(designs, names, ax)


def _side_by_side(designs: list[SensitivityGrid], names: list[str], ax: Axes | None) -> Axes:
    space, title = designs[0].space, "The designs side by side" if any(names) else "The design"
    note = "A dot's area is its share of the runs. Labels give weights, or repeated runs."
    marks = np.vstack([design.support for design in designs])
    varying = designs[0].varying
    if len(varying) == 2:
        axes = canvas.panels(ax, len(designs), 2.8)
        for index, (panel, design) in enumerate(zip(axes, designs, strict=True)):
            for which, axis in zip("xy", varying, strict=True):
                canvas.factor_axis(panel, which, space, axis, marks, 0.14)
            points, spot = np.unique(design.support[:, varying], axis=0, return_inverse=True)
            _dots(panel, points, sums(spot.ravel(), design.amounts), design.exact, index)
        canvas.head(axes, title, note, names)
        return axes[0]
    height = 0.5 + 0.55 * len(designs)
    axes = canvas.panels(ax, len(varying), height if len(varying) > 1 else height / 1.4)
    for panel, axis in zip(axes, varying, strict=True):
        canvas.factor_axis(panel, "x", space, axis, marks, 0.05 if len(axes) == 1 else 0.14)
        _strips(panel, axis, designs, names if panel in canvas.first_column(axes) else None)
    if len(varying) > 1:
        note += " Each panel adds up over the other factors."
    canvas.head(axes, title, note)
    return axes[0]


def _strips(ax: Axes, axis: int, designs: list[SensitivityGrid], names: list[str] | None) -> None:
    """One row a design, along one factor."""
    ax.set_yticks(range(len(designs)), names or [""] * len(designs), fontsize=8.5)
    ax.set(ylim=(len(designs) - 0.5, -0.7), ylabel="design" if names else "")
    ax.grid(axis="y", color="#DDDDDD")
    ax.set_axisbelow(True)
    for index, design in enumerate(designs):
        x = design.support[:, axis]
        groups = canvas.spots(ax, x)
        amounts = np.bincount(groups, design.amounts).astype(float)
        places = np.bincount(groups, design.amounts * x) / amounts
        _dots(
            ax, np.column_stack([places, np.full(len(places), index)]), amounts, design.exact, index
        )


def _dots(ax: Axes, points: Array, amounts: Array, exact: bool, index: int) -> None:
    areas = np.maximum(amounts * max(360 / amounts.sum(), 60 / amounts.max()), 8)
    colour = canvas.style(index)["color"]
    ax.scatter(points[:, 0], points[:, 1], s=areas, color=colour, edgecolors="white", zorder=3)
    labelled = amounts > (1 if exact else 0)
    if 0 < labelled.sum() <= _MOST_LABELS:
        gap = 6 + np.sqrt(areas.max()) / 2
        canvas.label_points(ax, points[labelled], amounts[labelled], exact, gap)


def plot_efficiency_by_n(curve: EfficiencyCurve, ax: Axes | None = None) -> Axes:
    """See `EfficiencyCurve.plot`."""
    [ax] = canvas.panels(ax, 1)
    table = curve.table
    for index, (column, label) in enumerate(
        [("exact", "exact search"), ("rounding", "rounded approximate design")]
    ):
        look = canvas.style(index)
        ax.plot(table.index, table[column], label=label, ms=5 + 3 * index, mfc="none", **look)
    ax.axhline(1, color=canvas.GREY, linewidth=0.6, zorder=1)
    bottom = min(ax.get_ylim()[0], 0.99)
    ax.set(xlabel="number of runs", ylabel="efficiency", ylim=(bottom, 1 + 0.05 * (1 - bottom)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize=8.5)
    canvas.head([ax], "Efficiency against the best approximate design")
    return ax
