"""The equivalence theorem as a picture: which view suits a region, and the curves among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from optdesign._util.arrays import Array, Mask
from optdesign._util.parallel import numerics
from optdesign.certificate.certificate import stated
from optdesign.design import Design
from optdesign.diagnostics.precision import best_fit, rivalries
from optdesign.information.rivalry import Rivalry
from optdesign.report.plots import canvas
from optdesign.report.plots.designs import plot_designs, plot_layout
from optdesign.report.plots.groups import plot_groups
from optdesign.report.plots.maps import draw_maps
from optdesign.report.plots.schedules import plot_schedules
from optdesign.report.plots.sensitivity_grid import SensitivityGrid
from optdesign.report.plots.shown import Shown
from optdesign.report.plots.views import Slices, arrange
from optdesign.solve.compiled import CompiledProblem

_MOST_STEMS = 60
_MOST_RIVALS = 8
"""That get a panel each."""


def plot_sensitivity(result: Shown, ax: Axes | None = None) -> Axes:
    """See `Result.plot`."""
    if result.compiled.layout is not None:
        return plot_layout(result, ax)
    if result.facts.problem.form is not None:
        return plot_groups({"": result}, ax)
    if result.facts.problem.unit != "run":
        return plot_schedules(result, ax)
    if result.facts.origin == "evaluate":
        return plot_designs({"": result}, ax)
    surface = SensitivityGrid(result)
    drawn, split = arrange(surface)
    with numerics():
        if drawn:
            axes, captions = _slices(result, surface, drawn, split, ax)
        else:
            axes, captions = _profiles(surface, ax), []
    bound = stated(result.facts.certificate)
    note = reading(result, profiled=not drawn and len(axes) > 1)
    canvas.head(axes, f"Sensitivity function: efficiency ≥ {bound}", note, captions)
    return axes[0]


def reading(result: Shown, profiled: bool = False) -> str:
    """Say how to read the plot of this result."""
    exact, uncertainty = result.design.counts is not None, result.compiled.models.uncertainty
    marks = f"Dots mark the design, with its {'runs' if exact else 'weights'}."
    if result.curve is None:
        return f"This design cannot estimate the target, so it has no sensitivity function. {marks}"
    sentences = [marks]
    if profiled:
        sentences.append("Each profile is the maximum over the other factors.")
    if result.curve.prices is not None:
        sentences.append(
            "The function is adjusted for the rules, so it shows only gains that they allow."
        )
    sentences += filter(None, [uncertainty.sensitivity_meaning()])
    if uncertainty.has_worst_cases and uncertainty.convex and _is_lifted(result):
        sentences.append(
            "That also weights cases milder than this design's worst, which lifts the whole "
            "function and its dots."
        )
    if exact:
        sentences.append("Runs are whole, so even the best exact design may rise above 0.")
    elif uncertainty.convex:
        sentences.append("An optimal design never rises above 0.")
    return " ".join(sentences)


def _is_lifted(result: Shown) -> bool:
    """Whether the function visibly averages above 0 over the design; a local one averages 0."""
    surface = SensitivityGrid(result)
    with numerics():
        return bool(np.average(surface.on_support, weights=surface.amounts) > 1e-3 * surface.unit)


def _slices(
    result: Shown, surface: SensitivityGrid, drawn: list[int], split: list[int], ax: Axes | None
) -> tuple[list[Axes], list[str]]:
    """Draw a curve or a map for each combination of the levels of `split`."""
    space, (levels, members, labels) = surface.space, Slices.of(surface, split)
    one_curve = len(drawn) == 1 and not split
    window = _close_up(surface, drawn[0]) if one_curve else None
    rivals = [*rivalries(result.compiled).items()][:_MOST_RIVALS] if one_curve else []
    count = len(members) + (window is not None) + len(rivals)
    axes = canvas.panels(ax, count, 2.3 if len(drawn) == 1 else 2.9)
    if len(drawn) > 1:
        draw_maps(axes, surface, drawn, split, members)
    else:
        view, nodes = [*split, *drawn], [*levels, surface.nodes(drawn[0], 1500)]
        if space.enumerable:
            heights = surface.highest([view], dict(zip(view, nodes, strict=True)))[0]
        else:
            heights = surface.at(surface.lattice(view, nodes).reshape(-1, len(space.names)))
        curves, limits = heights.reshape(len(members), -1), _limits(surface, [heights])
        for panel, curve, member in zip(axes, curves, members, strict=False):
            _curve(panel, surface, drawn[0], nodes[-1], curve, member, limits)
        captions = ["sensitivity"] if rivals else []
        if window is not None:
            near = surface.at(surface.lattice(drawn, [window]))
            _curve(axes[1], surface, drawn[0], window, near, members[0], limits)
            captions = ["the whole region", "around the support"]
        for panel, (name, part) in zip(axes[len(captions) :], rivals, strict=False):
            x = surface.lattice(drawn, nodes)
            _draw_rival(panel, surface, part, result.design, drawn[0], x)
            captions.append(canvas.plain(name, 26) or "the rival's best fit")
        if captions:
            return axes, captions
    return axes, labels


def _close_up(surface: SensitivityGrid, axis: int) -> Array | None:
    """The nodes of a second panel, where no scale of the whole interval parts the support."""
    low, high, x = surface.space.low[axis], surface.space.high[axis], surface.support[:, axis]
    width = np.ptp(x)
    crowded = 0 < width < (high - low) / 25 and canvas.scale_for(low, high, x)[0] == "linear"
    if not crowded or surface.levels[axis] is not None:
        return None
    return np.linspace(max(low, x.min() - 1.5 * width), min(high, x.max() + 1.5 * width), 401)


def _profiles(surface: SensitivityGrid, ax: Axes | None) -> list[Axes]:
    varying = surface.varying
    most = 400 if surface.space.enumerable else int(np.clip(300 // len(varying), 20, 100))
    nodes = {axis: surface.nodes(axis, most) for axis in varying}
    profiles = surface.profiles(nodes)
    axes = canvas.panels(ax, len(varying), 2.1)
    everyone = np.ones(len(surface.support), dtype=bool)
    for panel, axis, heights in zip(axes, varying, profiles, strict=True):
        _curve(panel, surface, axis, nodes[axis], heights, everyone, _limits(surface, profiles))
    return axes


def _limits(surface: SensitivityGrid, heights: Sequence[Array]) -> tuple[float, float]:
    """One vertical range for all panels, wide enough that rounding errors look flat."""
    values = np.concatenate([[0], surface.on_support, *(each.ravel() for each in heights)])
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low < 1e-3 * surface.unit:
        low = high - 0.1 * surface.unit
    return low - 0.1 * (high - low), high + 0.18 * (high - low)


def _curve(
    ax: Axes,
    surface: SensitivityGrid,
    axis: int,
    nodes: Array,
    heights: Array,
    member: Mask,
    limits: tuple[float, float],
) -> None:
    """Draw heights along one factor, and the points of the support that are `member`s."""
    name, levels = surface.space.names[axis], surface.levels[axis]
    x, y = surface.support[member, axis], surface.on_support[member]
    if levels is None:
        ax.plot(nodes, heights, color=canvas.BLUE, label="sensitivity")
    else:
        few = len(nodes) <= _MOST_STEMS
        ax.plot(nodes, heights, "o", color=canvas.BLUE, ms=4 if few else 1.5, label="sensitivity")
        if few:
            ax.vlines(nodes, 0, np.nan_to_num(heights), color=canvas.BLUE, linewidth=0.8)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.plot(x, y, "o", color=canvas.VERMILLION, mec="white", ms=7, zorder=5, label="support")
    labels = surface.space.labels.get(name, ())
    canvas.set_axis(ax, "x", name, nodes, surface.support[:, axis], labels)
    if levels is not None and len(levels) <= 3 and not labels:
        ax.set_xticks(levels)
    ax.set(ylabel="sensitivity", ylim=limits)
    if not len(x):
        return
    groups, _, amounts = canvas.spots(ax, x, surface.amounts[member])
    if len(amounts) <= 12:
        tops = [np.argmax(np.where(groups == group, y, -np.inf)) for group in range(len(amounts))]
        canvas.label_points(ax, np.column_stack([x, y])[tops], amounts, surface.exact)


def _draw_rival(
    ax: Axes, surface: SensitivityGrid, part: CompiledProblem, design: Design, axis: int, x: Array
) -> None:
    """Draw both curves at the points `x (n, k)`, and their gap at each point of the design."""
    assert isinstance(part.on_region, Rivalry)
    theta, kernel, space = best_fit(part, design)[None], part.on_region.kernel, surface.space
    inside = np.where(space.feasible(x), 1, np.nan)[:, None]
    true, rival = (each[0] * inside for each in kernel.means(x, theta))
    name, marker = space.names[axis], "" if surface.levels[axis] is None else "."
    lines = ax.plot(x[:, axis], true, color=canvas.BLUE, marker=marker)
    lines += ax.plot(x[:, axis], rival, color=canvas.ORANGE, marker=marker, linestyle="--")
    ours, theirs = (each[0].ravel() for each in kernel.means(surface.support, theta))
    places = surface.support[:, axis].repeat(true.shape[1])
    ax.vlines(places, ours, theirs, color=canvas.VERMILLION, linewidth=1.5)
    ax.plot(places, ours, "o", color=canvas.VERMILLION, mec="white", ms=6, zorder=5)
    canvas.set_axis(ax, "x", name, x[:, axis], surface.support[:, axis], space.labels.get(name, ()))
    ax.set(ylabel="mean")
    ax.legend(lines, ["model", "rival"], frameon=False, fontsize="small")
