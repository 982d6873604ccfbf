"""Efficiency across parameter values: a curve, a map, profiles, or points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import RectBivariateSpline

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.combinations import Feature, refuse
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.report.plots import canvas
from optdesign.report.plots.sweep import MANY, Sweep
from optdesign.report.text.wording import caution_on_guess
from optdesign.solve.compiled import CompiledProblem

_TITLE = "Efficiency against the locally optimal design"
_MOST_WITH_CORNERS = 4
_FINE = 145  # nodes along each side of a map, after interpolation


def plot_efficiency(
    compiled: CompiledProblem, designs: Mapping[str, Design], over: Any, ax: Axes | None
) -> Axes:
    """See `Problem.plot_efficiency`. A lone design has no name."""
    refuse({Feature.EFFICIENCY_ACROSS}, compiled.features)
    if not designs:
        raise InputError("Give a design, a result, or a dict of them such as {'ours': design}.")
    for design in designs.values():  # before anything is computed
        compiled.encode(design)
    with numerics():
        sweep = Sweep(compiled, designs, over)
        varying, shown = sweep.order, sweep.influential()
        idle = [sweep.parameters[axis] for axis in varying if axis not in shown]
        if not shown and (over is None or not varying):
            axes, note, captions = _constant(sweep, ax)
        elif sweep.extent.rows is not None:
            axes, note, captions = _scenarios(sweep, shown or varying[:1], ax)
        elif len(shown) == 2:
            axes, note, captions = _maps(sweep, shown, ax)
        else:
            axes, note, captions = _profiles(sweep, shown or varying[:1], ax)
    if idle:
        verb = "makes" if len(idle) == 1 else "make"
        note += f" {canvas.plain(', '.join(idle), 60)} {verb} no difference."
    for name, fragile in zip(sweep.designs, sweep.fragile, strict=True):
        note += f" {caution_on_guess(canvas.plain(name, 24))}" if fragile else ""
    canvas.head(axes, _TITLE, note.strip(), captions)
    return axes[0]


_Drawing = tuple[list[Axes], str, list[str]]
"""The panels, a note for all of them and a caption for each."""


def _constant(sweep: Sweep, ax: Axes | None) -> _Drawing:
    """One bar a design, where there is nothing to vary."""
    values = sweep.at(sweep.extent.centre[None])[:, 0]
    [ax] = canvas.panels(ax, 1, 0.6 + 0.3 * len(values))
    places = range(len(values))
    colours = [canvas.style(index)["color"] for index in places]
    ax.bar_label(ax.barh(places, values, 0.5, color=colours), fmt="%.4f", padding=3)
    ax.set_yticks(places, [canvas.plain(name, 24) for name in sweep.designs])
    ax.set(xlabel="efficiency", ylabel="design", xlim=(0, 1.15), ylim=(len(values) - 0.5, -0.5))
    return [ax], "It is the same for all the parameter values considered.", []


def _scenarios(sweep: Sweep, shown: Sequence[int], ax: Axes | None) -> _Drawing:
    rows, total = sweep.extent.rows, sweep.extent.total
    assert rows is not None
    values = sweep.at(rows)
    axes = canvas.panels(ax, len(shown), 2.2)
    for panel, axis in zip(axes, shown, strict=True):
        for index, heights in enumerate(values):
            [dots] = panel.plot(rows[:, axis], heights, **canvas.style(index))
            dots.set(linestyle="", markersize=6 if len(rows) < 40 else 3)
    _finish(sweep, axes, shown, float(values.min()))
    some = "" if len(rows) == total else f"{len(rows)} of the "
    return axes, f"One point for each of {some or 'the '}{total:,} scenarios.", []


def _profiles(sweep: Sweep, shown: Sequence[int], ax: Axes | None) -> _Drawing:
    extent, alone = sweep.extent, len(shown) == 1
    count = (21 if alone else 9) if sweep.costly else (61 if alone else 17)
    count = 3 if sweep.costly and len(shown) > MANY else count
    with_corners = 1 < len(shown) <= _MOST_WITH_CORNERS - sweep.costly
    curves: list[tuple[Array, Array, Array]] = []
    for axis in shown:
        nodes = extent.nodes(axis, count)
        central = worst = sweep.at(extent.grid({axis: nodes}))
        if with_corners:
            others = extent.corners([other for other in shown if other != axis])
            corners = sweep.at(extent.grid({axis: nodes} | others))
            worst = np.minimum(central, corners.reshape(*central.shape, -1).min(-1))
        curves.append((nodes, central, worst))
    axes = canvas.panels(ax, len(shown), 2.2)
    for panel, (nodes, central, worst) in zip(axes, curves, strict=True):
        for index, (line, floor) in enumerate(zip(central, worst, strict=True)):
            look = canvas.style(index)
            if sweep.fragile[index] and _is_spiky(line):
                panel.scatter(nodes[line > 0], line[line > 0], color=look["color"], zorder=3)
                line, floor = np.zeros((2, count))
            panel.plot(nodes, line, **look, ms=4 * (count < 7))
            if with_corners:
                panel.fill_between(nodes, floor, line, color=look["color"], alpha=0.15, lw=0)
    _finish(sweep, axes, shown, min(float(worst.min()) for _, _, worst in curves))
    note = "" if alone else "Along each line the other parameters stay at their central values."
    if with_corners:
        note += " The shading reaches down to the worst combination of their extremes."
    return axes, note, []


def _is_spiky(heights: Array) -> bool:
    """Whether no cell of a grid has an efficiency above 0 at all its corners."""
    cells = np.lib.stride_tricks.sliding_window_view(heights, (2,) * heights.ndim)
    return not cells.reshape(-1, 2**heights.ndim).all(1).any()


def _finish(sweep: Sweep, axes: Sequence[Axes], shown: Sequence[int], lowest: float) -> None:
    """Give the panels their labels, one vertical range, and a legend."""
    lines = list(axes[0].lines)[-len(sweep.designs) :]
    depth = max(1 - lowest, 0.01)
    for ax, axis in zip(axes, shown, strict=True):
        ax.axhline(1, color=canvas.GREY, linewidth=0.6, zorder=1)
        ax.set_yticks(_levels(1 - depth, 5))
        ax.set(ylabel="efficiency", ylim=(1 - 1.08 * depth, 1 + 0.05 * depth))
        _parameter_axis(sweep, ax, "x", axis)
    if list(sweep.designs) != [""]:
        names = [canvas.plain(name, 24) for name in sweep.designs]
        # Only a figure that lays itself out makes room beside the panels.
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if axes[0].figure.get_constrained_layout() else {}
        canvas.first_row(axes)[-1].legend(lines, names, fontsize=8.5, **place)


def _levels(lowest: float, most: int) -> Array:
    """Round efficiencies, from `lowest` or just below it up to exactly 1."""
    ticks = np.round(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(lowest, 1), 12)
    return np.asarray(ticks[(ticks >= 0) & (ticks <= 1)], dtype=float)


def _parameter_axis(sweep: Sweep, ax: Axes, which: str, axis: int) -> None:
    ax.set(**{f"{which}label": canvas.plain(sweep.parameters[axis])})
    if sweep.extent.spans_decades(axis):
        ax.set(**{f"{which}scale": "log"})


def _maps(sweep: Sweep, shown: Sequence[int], ax: Axes | None) -> _Drawing:
    nodes = {axis: sweep.extent.nodes(axis, 7 if sweep.costly else 19) for axis in shown}
    across, up = nodes.values()
    values = sweep.at(sweep.extent.grid(nodes)).reshape(-1, len(across), len(up))
    edges = _levels(min(float(values.min()), 0.99), 10)
    fine = [sweep.extent.nodes(axis, _FINE) for axis in shown]
    axes = canvas.panels(ax, len(values), 2.7)
    spiky = [f and _is_spiky(heights) for f, heights in zip(sweep.fragile, values, strict=True)]
    for panel, heights, isolated in zip(axes, values, spiky, strict=True):
        surface = _smoothed(np.zeros_like(heights) if isolated else heights)
        filled = panel.contourf(*fine, surface.T, edges, cmap=canvas.BLUES)
        if isolated:
            rows, columns = heights.nonzero()
            shades = filled.to_rgba(heights[rows, columns])
            panel.scatter(across[rows], up[columns], c=shades, edgecolors=canvas.BLACK)
        else:
            row, column = np.unravel_index(heights.argmin(), heights.shape)
            panel.plot(across[row], up[column], "X", color=canvas.VERMILLION, mec="white", ms=10)
        panel.use_sticky_edges = False
        panel.margins(0.05)
        for which, axis in zip("xy", shown, strict=True):
            _parameter_axis(sweep, panel, which, axis)
    canvas.colour_bar(axes, filled, "efficiency")
    captions = [
        f"{canvas.plain(name, 20)}: lowest {heights.min():.3f}".removeprefix(": ")
        for name, heights in zip(sweep.designs, values, strict=True)
    ]
    note = "" if all(spiky) else "A cross marks the lowest efficiency on the grid."
    return axes, f"{note} Dots mark where the grid is not 0." if any(spiky) else note, captions


def _smoothed(heights: Array) -> Array:
    """Interpolate a grid for drawing, without leaving the range of the computed values."""
    across, up = (np.linspace(0, 1, size) for size in heights.shape)
    fine = np.linspace(0, 1, _FINE)
    values = RectBivariateSpline(across, up, heights)(fine, fine)
    return np.asarray(values.clip(heights.min(), heights.max()))
