"""The picture of a design of subjects or batches: each group's curves, with its samples."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import numerics
from optdesign.design import Design, columns_of
from optdesign.diagnostics.precision import best_fit, rivalries
from optdesign.diagnostics.subjects import schedules_of
from optdesign.information.rivalry import Rivalry
from optdesign.report.plots import canvas
from optdesign.report.plots.shown import Shown
from optdesign.report.text.verdict import with_bound
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic import to_spec
from optdesign.symbolic.model import outputs_of
from optdesign.symbolic.population.kernel import SampledKernel, ScheduleKernel
from optdesign.symbolic.population.moments import Moments, Observations

_MOST_PANELS, _MOST_MODELS, _NODES = 12, 6, 600
_Z90 = 1.645  # standard deviations either side of the mean that hold 90% of a normal response


class _Curves(NamedTuple):
    """One model at its central values, with each of its rivals at its best fit."""

    name: str
    kernel: SampledKernel
    theta: Array
    outputs: tuple[str, ...]
    per_response: int
    """The outputs of one response, which are several if it has categories."""
    rivals: list[tuple[Rivalry, Array]]

    @staticmethod
    def of(name: str, compiled: CompiledProblem, design: Design) -> _Curves:
        single, rivals = compiled.models.single.afresh(), []
        for part in rivalries(compiled).values():
            assert isinstance(part.on_region, Rivalry)
            rivals.append((part.on_region.afresh(), best_fit(part, design)[None]))
        assert isinstance(single.kernel, SampledKernel)
        outputs, theta = outputs_of(single.model), compiled.models.central[None]
        each = len(outputs) // len(single.model.responses)
        return _Curves(name, single.kernel, theta, outputs, each, rivals)


def plot_schedules(result: Shown, ax: Axes | None = None) -> Axes:
    """See `Result.plot`. Without a curve to draw, it shows the times alone."""
    design, problem = result.design, result.facts.problem
    compiled = result.compiled.admitting(design)
    kinds = {to_spec(each.model)["kind"] for each in problem.models.values()}
    if not problem.has_values or "kernel" in kinds:
        return plot_times({"": result}, ax)
    members = list(compiled.each_model().items())
    models = [_Curves.of(name, each, design) for name, each in members[:_MOST_MODELS]]
    x, time = compiled.encode(design, inside=False)[0], schedules_of(compiled, "That plot").time
    outputs = max((model.outputs for model in models), key=len)
    largest = np.argsort(-design.weights, kind="stable")[: max(_MOST_PANELS // len(outputs), 1)]
    axes, captions = canvas.panels(ax, len(largest) * len(outputs)), []
    runs, axis = compiled.on_region.single_runs, models[0].kernel.layout.time
    ends = runs.low[axis], runs.high[axis]
    views = itertools.product(sorted(largest), enumerate(outputs))
    for panel, (group, (place, output)) in zip(axes, views, strict=True):
        for index, model in enumerate(models):
            own = model.outputs.index(output) if output in model.outputs else place
            if output in model.outputs or {*model.outputs}.isdisjoint(outputs):
                with numerics():
                    _draw(panel, model, index, x[group], own, ends)
        panel.set(xlabel=canvas.plain(time), ylabel=canvas.plain(output))
        captions.append(_caption(design, group, time))
    if len(models) > 1:
        canvas.legend(axes[0])
    note = "The line is the mean of a batch."
    if problem.unit == "subject":
        note = (
            "The line is a typical subject, and the band holds 90% of the responses, to first "
            "order."
        )
    if len(models) > 1 and problem.unit == "subject":
        note = (
            "Each line is a model's typical curve. A population's band holds 90% of its "
            "responses, to first order."
        )
    if problem.has_rival:
        note += " The dashed line is the rival's best fit."
    note += " Dots mark the samples; a number counts replicates."
    if len(largest) < len(x):
        note += f" Only the {len(largest)} largest groups are shown."
    if len(models) < len(members):
        note += f" Only the first {len(models)} models are shown."
    canvas.head(axes, with_bound("The samples", result.facts), note, captions)
    return axes[0]


def _draw(
    ax: Axes, model: _Curves, index: int, point: Array, output: int, ends: tuple[float, float]
) -> None:
    """One output of the model with that `index`, for one group. Samples may lie between `ends`."""
    if output >= len(model.outputs):
        return
    kernel, layout, response = model.kernel, model.kernel.layout, output // model.per_response
    seen, colour = layout.of_one(point), canvas.style(index)["color"]
    own = seen.runs[0, 0, seen.response == response, layout.time]
    sampled, replicates = np.unique(own.round(9), return_counts=True)
    first, last = sampled.min(initial=ends[0]), sampled.max(initial=ends[1])
    start = 0 if isinstance(kernel, ScheduleKernel) else first  # a batch's curve may have a pole
    times = np.union1d(np.linspace(start, 1.03 * last, _NODES), sampled)
    runs = layout.runs(point, times)
    mean = kernel.mean(runs, model.theta)[0, :, output]
    if isinstance(kernel, ScheduleKernel):
        every = np.arange(len(times))
        curve = Observations(
            runs[None, None], every, 0 * every + response, (every >= 0)[None, None]
        )
        reach = _Z90 * Moments(kernel.subjects, curve, model.theta).spread.ravel()
        low = (mean - reach).clip(-np.inf if (mean < 0).any() else 0)
        ax.fill_between(times, low, mean + reach, color=colour, alpha=0.15, lw=0)
    ax.plot(times, mean, color=colour, label=canvas.plain(model.name, 24))
    for rivalry, theta in model.rivals:
        rival = rivalry.kernel.means(runs, theta)[1][0, :, output]
        ax.plot(times[times >= first], rival[times >= first], "--", color=colour)
    heights = mean[np.searchsorted(times, sampled)]
    dots = colour if model.name else canvas.VERMILLION
    ax.plot(sampled, heights, "o", color=dots, ms=6, zorder=3)
    if not index:
        _count(ax, sampled, replicates, heights)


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
    """The sampling times of one design or several, with a row for each group."""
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
