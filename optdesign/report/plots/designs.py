"""Where the runs of designs lie, and their efficiency against the number of runs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from optdesign._util.arrays import Array, sums
from optdesign.report.plots import canvas
from optdesign.report.plots.groups import plot_groups
from optdesign.report.plots.schedules import plot_times
from optdesign.report.plots.sensitivity_grid import SensitivityGrid
from optdesign.report.plots.shown import Shown
from optdesign.report.text.verdict import with_bound
from optdesign.structure.kinds import Crossed

_MOST_LABELS = 12
_MOST_FACTORS = 8
_SHADE = "#EEEEEE"


def plot_comparison(results: Mapping[str, Shown], efficiencies: pd.Series, ax: Axes | None) -> Axes:
    """See `Comparison.plot`."""
    if (problem := next(iter(results.values())).facts.problem).form is not None:
        named = (
            f"{canvas.plain(n, 24)} ({value:.2%} efficient)" for n, value in efficiencies.items()
        )
        return plot_groups(dict(zip(named, results.values(), strict=True)), ax)
    if problem.unit != "run":
        return plot_times(results, ax)
    names = [
        f"{canvas.plain(name, 24)}\nefficiency {efficiency:.4f}"
        for name, efficiency in efficiencies.items()
    ]
    return _side_by_side(list(map(SensitivityGrid, results.values())), names, ax)


def plot_designs(results: Mapping[str, Shown], ax: Axes | None = None) -> Axes:
    """Where the runs lie; in three factors or more, by pairs."""
    if (problem := next(iter(results.values())).facts.problem).unit != "run":
        return (plot_times if problem.form is None else plot_groups)(results, ax)
    designs = list(map(SensitivityGrid, results.values()))
    names = [canvas.plain(name, 24) for name in results]
    return (_by_pairs if len(designs[0].varying) > 2 else _side_by_side)(designs, names, ax)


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
        _, places, amounts = canvas.spots(ax, design.support[:, axis], design.amounts)
        points = np.column_stack([places, np.full(len(places), index)])
        _dots(ax, points, amounts, design.exact, index)


def _dots(ax: Axes, points: Array, amounts: Array, exact: bool, index: int) -> None:
    areas = np.maximum(amounts * max(360 / amounts.sum(), 60 / amounts.max()), 8)
    colour = canvas.style(index)["color"]
    ax.scatter(points[:, 0], points[:, 1], s=areas, color=colour, edgecolors="white", zorder=3)
    labelled = amounts > (1 if exact else 0)
    if 0 < labelled.sum() <= _MOST_LABELS:
        gap = 6 + np.sqrt(areas.max()) / 2
        canvas.label_points(ax, points[labelled], amounts[labelled], exact, gap)


def plot_efficiency_by_n(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """See `EfficiencyCurve.plot`."""
    [ax] = canvas.panels(ax, 1)
    labels = {"exact": "exact search", "rounding": "rounded approximate design"}
    for index, (column, label) in enumerate(labels.items()):
        look = canvas.style(index)
        ax.plot(table.index, table[column], label=label, ms=5 + 3 * index, mfc="none", **look)
    ax.axhline(1, color=canvas.GREY, linewidth=0.6, zorder=1)
    bottom = min(ax.get_ylim()[0], 0.99)
    ax.set(xlabel="number of runs", ylabel="efficiency", ylim=(bottom, 1 + 0.05 * (1 - bottom)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize=8.5)
    canvas.head([ax], "Efficiency against the best approximate design")
    return ax


def _by_pairs(designs: Sequence[SensitivityGrid], names: Sequence[str], ax: Axes | None) -> Axes:
    """A panel for each pair of factors, on which the designs lie over one another."""
    space, varying = designs[0].space, designs[0].varying[:_MOST_FACTORS]
    side, marks = len(varying) - 1, np.vstack([design.support for design in designs])
    axes = canvas.panels(ax, side**2, 5.8 / side, columns=side, width=6.8)
    for panel, (row, column) in zip(axes, itertools.product(range(side), repeat=2), strict=True):
        if column > row:
            panel.set_axis_off()
            continue
        pair = [varying[column], varying[row + 1]]
        for which, axis in zip("xy", pair, strict=True):
            canvas.factor_axis(panel, which, space, axis, marks, 0.2)
        for index, (name, design) in enumerate(zip(names, designs, strict=True)):
            points, spot = np.unique(design.support[:, pair], axis=0, return_inverse=True)
            shares = np.bincount(spot.ravel(), design.amounts) / design.amounts.sum()
            look = canvas.style(index)
            filled = look["color"] if len(designs) == 1 else "none"
            panel.scatter(
                points[:, 0], points[:, 1], s=np.maximum(1400 * shares / side, 6),
                marker=look["marker"], facecolors=filled, edgecolors=look["color"], label=name,
            )  # fmt: skip
        panel.tick_params(labelsize=7, labelbottom=row == side - 1, labelleft=not column)
        panel.set(
            xlabel=panel.get_xlabel() * (row == side - 1), ylabel=panel.get_ylabel() * (not column)
        )
    if len(designs) > 1:
        handles = axes[0].get_legend_handles_labels()
        axes[side - 1].legend(*handles, fontsize=8.5, loc="upper right").set_in_layout(False)
    note = "Each panel shows two factors. A mark's area is its share of the runs."
    if len(designs[0].varying) > _MOST_FACTORS:
        note += f" Only the first {_MOST_FACTORS} factors are drawn."
    canvas.head(axes, "The design" if len(designs) == 1 else "The designs together", note)
    return axes[0]


def plot_layout(result: Shown, ax: Axes | None = None) -> Axes:
    """See `Result.plot`."""
    compiled = result.compiled
    space, structure = compiled.on_region.space, compiled.layout
    assert structure is not None
    x = compiled.encode(result.design, inside=False)[0]
    runs, varying = np.arange(1, len(x) + 1), canvas.varying(space)
    axes = canvas.panels(ax, len(varying), 2.1)
    for panel, axis in zip(axes, varying, strict=True):
        colour = canvas.VERMILLION if structure.held[axis] else canvas.BLUE
        block = structure.strata[0].block if structure.strata else 0 * runs
        for shaded in (runs[block == each] for each in range(1, block.max() + 1, 2)):
            panel.axvspan(shaded[0] - 0.5, shaded[-1] + 0.5, color=_SHADE, linewidth=0, zorder=0)
        panel.plot(runs, x[:, axis], "o", color=colour, ms=5 if len(x) < 60 else 2.5)
        canvas.factor_axis(panel, "y", space, axis, x, 0.1)
        label = "run, before randomising" if structure.strata else "run"
        panel.set(xlabel=label, xlim=(0.5, len(x) + 0.5))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    note = "Bands mark the blocks. " if structure.strata else ""
    if isinstance(structure.kind, Crossed):
        note = "Each band is one {}, in the order of its {}. ".format(*structure.headings)
    if structure.held.any():
        note += f"Orange factors are {'hard to change' if structure.strata else 'given'}."
    title = with_bound("The runs", result.facts)
    canvas.head(axes, title, note.strip())
    return axes[0]
