"""The picture of a population design: each group's curve, with its band and its samples."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import numerics
from optdesign.design import Design, columns_of
from optdesign.diagnostics.subjects import schedules_of
from optdesign.report.plots import canvas
from optdesign.report.plots.shown import Shown
from optdesign.report.text.verdict import with_bound
from optdesign.solve.subjects import schedule_kernel
from optdesign.symbolic.population.moments import Moments, Observations

READING = (
    "The line is a typical subject, and the band holds 90% of the responses, to first order. Dots "
    "mark the samples; a number counts replicates."
)
_MOST_PANELS, _NODES, _Z90 = 12, 600, 1.645


def plot_schedules(result: Shown, ax: Axes | None = None) -> Axes:
    """See `Result.plot`."""
    compiled, design = result.compiled, result.design
    kernel, schedules = schedule_kernel(compiled.on_region), schedules_of(compiled, "That plot")
    x, responses = compiled.encode(design, inside=False)[0], schedules.responses
    runs = compiled.on_region.single_runs
    largest = np.argsort(-design.weights, kind="stable")[: max(_MOST_PANELS // len(responses), 1)]
    axes, captions = canvas.panels(ax, len(largest) * len(responses)), []
    views = itertools.product(sorted(largest), range(len(responses)))
    for panel, (group, response) in zip(axes, views, strict=True):
        seen = kernel.layout.of_one(x[group])
        own = seen.runs[0, 0, seen.response == response, kernel.layout.time]
        sampled, replicates = np.unique(own.round(9), return_counts=True)
        last = sampled.max(initial=runs.high[kernel.layout.time])
        times = np.union1d(np.linspace(0, 1.03 * last, _NODES), sampled)
        points = kernel.layout.runs(x[group].reshape(1, 1, -1), times[None, None])
        curve = Observations(
            points, np.arange(len(times)), np.full(len(times), response), (times >= 0)[None, None]
        )
        with numerics():
            moments = Moments(kernel.subjects, curve, compiled.models.central[None])
        mean, reach = moments.mean.ravel(), _Z90 * moments.spread.ravel()
        floor = 0 if (mean >= 0).all() else -np.inf
        low = (mean - reach).clip(floor)
        panel.fill_between(times, low, mean + reach, color=canvas.BLUE, alpha=0.15, lw=0)
        panel.plot(times, mean, color=canvas.BLUE)
        heights = mean[np.searchsorted(times, sampled)]
        panel.plot(sampled, heights, "o", color=canvas.VERMILLION, ms=6, zorder=3)
        _count(panel, sampled, replicates, heights)
        panel.set(xlabel=canvas.plain(schedules.time), ylabel=canvas.plain(responses[response]))
        captions.append(_caption(design, group, schedules.time))
    note = READING
    if len(largest) < len(x):
        note += f" Only the {len(largest)} largest groups are shown."
    title = with_bound("The samples", result.facts)
    canvas.head(axes, title, note, captions)
    return axes[0]


def _count(ax: Axes, times: Array, replicates: Index, heights: Array | int) -> None:
    for time, count, height in np.broadcast(times, replicates, heights):
        if count > 1:
            ax.annotate(f"×{count}", (time, height), (5, 5), textcoords="offset points", size=8.5)


def _caption(design: Design, group: int, time: str) -> str:
    counts = design.counts
    size = f"{design.weights[group]:.0%}" if counts is None else f"n = {counts[group]}"
    varying = {n: v[group] for n, v in columns_of(design).items() if n != time and len({*v}) > 1}
    values = [canvas.setting(name, value) for name, value in varying.items()]
    return canvas.plain(", ".join([f"group {group + 1}: {size}", *values]))


def plot_times(results: Mapping[str, Shown], ax: Axes | None = None) -> Axes:
    """The designs of a comparison: a row for each group."""
    (panel,), labels = canvas.panels(ax, 1), list[str]()
    for index, (name, result) in enumerate(results.items()):
        time = schedules_of(result.compiled, "That plot").time
        for group, cell in enumerate(columns_of(result.design)[time]):
            times = np.concatenate(list(cell.values())) if isinstance(cell, Mapping) else cell
            style = canvas.style(index)
            style["linestyle"] = ""
            panel.plot(times, [len(labels)] * len(times), **style)
            _count(panel, *np.unique(np.round(times, 9), return_counts=True), len(labels))
            caption = _caption(result.design, group, time)
            labels.append(f"{canvas.plain(name, 16)}, {caption}" if name else caption)
    panel.set_yticks(range(len(labels)), labels, fontsize=8.5)
    panel.set(xlabel=canvas.plain(time), ylim=(len(labels) - 0.5, -0.5))
    panel.grid(axis="y", color="#DDDDDD")
    title = "The designs side by side" if any(results) else "The design"
    canvas.head([panel], title, "Each row holds the samples of one group.")
    return panel
