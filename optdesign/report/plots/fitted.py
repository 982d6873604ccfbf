"""What the fitted model will look like: its band, its variance, and how that is spread."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import MaxNLocator

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.diagnostics.power import number_of_runs
from optdesign.diagnostics.precision import usual_size
from optdesign.diagnostics.prediction import Prediction
from optdesign.quadrature.region import uniform_points
from optdesign.report.plots import canvas
from optdesign.report.plots.maps import draw_maps
from optdesign.report.plots.profiles import Profiles
from optdesign.report.plots.schedules import plot_schedules
from optdesign.report.plots.sensitivity_grid import SensitivityGrid
from optdesign.report.plots.shown import Shown
from optdesign.report.plots.views import MOST_PANELS, Slices, arrange
from optdesign.report.text.wording import assumed
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.model import outputs_of

_Z95 = 1.96
_SAMPLE = 4096  # points of the region
_MOST_CURVES = 6  # on one panel, for the levels of a category
_VARIANCE = "variance of the fitted mean"


class _Curve(NamedTuple):
    """One line of a panel. It goes `through` the middle of the region, or another point."""

    label: str
    prediction: Prediction
    through: Array | None = None


_Models = dict[str, dict[str, Prediction]]
"""By the name of the model, and then by that of the design."""


def plot_response(results: Mapping[str, Shown], ax: Axes | None, sigma: float, n: Any) -> Axes:
    """See `Result.plot`."""
    first = next(iter(results.values()))
    if (
        first.facts.problem.unit == "subject"
        and not first.facts.problem.form
        and list(results) == [""]
    ):
        return plot_schedules(first, ax)
    sized = [result.facts.n for result in results.values() if result.facts.n]
    models, note = _predictions(results, sigma, n, max(sized, default=usual_size(first.design)))
    known = first.facts.problem.has_values
    title = "The expected response" if known else "The error of the fitted mean"
    title = "The expected utility" if first.facts.problem.unit == "choice set" else title
    if known and first.facts.problem.values_vary:
        note += " It holds at the central parameter values."
    if maps := _maps(results, models):
        fields = {"mean": maps.mean} if known else {}
        fields["margin of error"] = lambda x: _Z95 * np.sqrt(maps.variance(x))
        note = f"Dots mark the design. The 95% margin of error is {note}"
        return _draw_maps(first, fields, ax, title, note)
    return _draw_profiles(models, ax, _band, title, f"The 95% confidence band is {note}")


def plot_guess(compiled: CompiledProblem, ax: Axes | None) -> Axes:
    """The mean of one model at its central parameter values, before there is any design."""
    on_region, theta = compiled.models.single.afresh(), compiled.models.central[None]
    profiles, outputs = Profiles(on_region), outputs_of(on_region.model)
    views = [(response, axis) for response in range(len(outputs)) for axis in profiles.varying]
    axes, no_marks = canvas.panels(ax, min(len(views), MOST_PANELS), 2.3), profiles.middle[None][:0]
    for panel, (response, axis) in zip(axes, views, strict=False):
        x = profiles.along(axis, no_marks[:, axis])
        with numerics():
            mean = on_region.kernel.mean(x, theta)[0, :, response]
        canvas.factor_axis(panel, "x", profiles.space, axis, no_marks, 0.04)
        mark = "s" if axis in profiles.categories else "-"
        panel.plot(x[:, axis], mean, mark, color=canvas.style(0)["color"])
        panel.set_ylabel(canvas.plain(outputs[response], 24))
    _share_heights(axes, [response for response, _ in views], from_zero=False)
    note = profiles.described() if len(profiles.varying) > 1 else ""
    canvas.head(axes, "The mean at the guessed values", note)
    return axes[0]


def plot_variance(results: Mapping[str, Shown], ax: Axes | None, sigma: float, n: Any) -> Axes:
    """See `Result.plot`."""
    models, note = _predictions(results, sigma, n, None)
    title, note = "Prediction variance", f"Lower is better. It is {note}"
    if maps := _maps(results, models):
        (result,) = results.values()
        return _draw_maps(result, {"variance": maps.variance}, ax, title, note)
    return _draw_profiles(models, ax, _variance, title, note)


def plot_fractions(results: Mapping[str, Shown], ax: Axes | None, sigma: float, n: Any) -> Axes:
    """The fraction of design space plot.

    See Zahran, Anderson-Cook and Myers (Journal of Quality Technology 35, 377-386, 2003).
    """
    models, note = _predictions(results, sigma, n, None)
    models = dict(list(models.items())[:MOST_PANELS])
    axes = canvas.panels(ax, len(models))
    for panel, designs in zip(axes, models.values(), strict=True):
        for index, (name, prediction) in enumerate(designs.items()):
            x = uniform_points(prediction.on_region.single_runs, _SAMPLE)
            values = np.sort(prediction.variance(x).sum(1))
            look = canvas.style(index)
            look.update(marker="", label=canvas.plain(name, 24))
            fractions = np.linspace(0, 1, len(values) + 1)
            panel.plot(fractions, np.r_[values[0], values], drawstyle="steps-pre", **look)
        panel.set(xlabel="fraction of the region", ylabel=_VARIANCE, xlim=(0, 1), ylim=(0, None))
        panel.grid(color="#E8E8E8")
    canvas.legend(axes[0])
    note = f"The variance is below the curve in that fraction of the region. It is {note}"
    canvas.head(axes, "Fraction of the design space", note, [canvas.plain(m, 26) for m in models])
    return axes[0]


def _predictions(
    results: Mapping[str, Shown], sigma: float, n: Any, usual: float | None
) -> tuple[_Models, str]:
    """Also what is assumed, in words. Without a `usual` size, shares count per run."""
    compiled = (first := next(iter(results.values()))).compiled
    per_run = n is None and usual is None and not all(result.facts.n for result in results.values())
    sizes = {
        name: 1.0 if per_run else number_of_runs(compiled, result.facts.n or usual, n)
        for name, result in results.items()
    }
    models = {
        model: {name: Prediction(each, r.design, sizes[name], sigma) for name, r in results.items()}
        for model, each in compiled.each_model().items()
    }
    return models, f"{assumed(first.facts.problem, None if per_run else [*sizes.values()], sigma)}."


def _maps(results: Mapping[str, Shown], models: _Models) -> Prediction | None:
    """The one prediction, if it has one response and its region can be drawn as maps."""
    (result, *others), (designs, *rest) = results.values(), models.values()
    if others or rest or result.facts.problem.unit != "run":
        return None
    surface, (prediction,) = SensitivityGrid(result), designs.values()
    drawn, split = arrange(surface)
    smooth = len(drawn) > 1 and all(surface.levels[axis] is None for axis in drawn)
    few = len(Slices.of(surface, split).members) <= 3
    one_response = len(outputs_of(result.facts.problem.own.model)) == 1
    return prediction if smooth and few and one_response else None


class _Field(SensitivityGrid):
    """Another function in the place of the sensitivity."""

    def __init__(self, result: Shown, function: Callable[[Array], Array]) -> None:
        super().__init__(result)
        self._function = function

    def at(self, x: Array) -> Array:
        return self._function(x)[:, 0]


def _shades(palette: Any, values: Array) -> dict[str, Any]:
    values = values[np.isfinite(values)]
    edges = MaxNLocator(9).tick_values(*((values.min(), values.max()) if len(values) else (0, 1)))
    return {"cmap": palette, "norm": BoundaryNorm(edges, palette.N, clip=True)}


def _draw_maps(
    result: Shown, fields: Mapping[str, Any], ax: Axes | None, title: str, note: str
) -> Axes:
    surface = SensitivityGrid(result)
    drawn, split = arrange(surface)
    slices = Slices.of(surface, split)
    count = len(slices.members)
    total, columns = count * len(fields), max(count, len(fields))
    axes = canvas.panels(ax, total, 2.9, columns, 8.4 if total > 1 else None)
    for index, (label, function) in enumerate(fields.items()):
        colours = partial(_shades, canvas.BLUES_UP if label == "mean" else canvas.ORANGES)
        own = axes[index * count :][:count]
        draw_maps(own, _Field(result, function), drawn, split, slices.members, colours, label)
    canvas.head(axes, title, note, slices.captions * len(fields))
    return axes[0]


def _draw_profiles(
    models: _Models, ax: Axes | None, draw: Callable[..., Array], title: str, note: str
) -> Axes:
    """A panel for each model, response and factor."""
    some = next(iter(next(iter(models.values())).values()))
    profiles = Profiles(some.on_region)
    space, varying, by = profiles.space, profiles.varying, None
    others = [axis for axis in varying if axis not in profiles.categories]
    if len(varying) == 2 and len(others) == 1 and len(next(iter(models.values()))) == 1:
        (category,) = profiles.categories
        if len(profiles.categories[category]) <= _MOST_CURVES:  # a curve for each of its levels
            varying, by = others, category
    views = [
        (model, response, name, axis)
        for model, designs in models.items()
        for response, name in enumerate(outputs_of(next(iter(designs.values())).on_region.model))
        for axis in varying
    ]
    axes = canvas.panels(ax, min(len(views), MOST_PANELS), 2.3)
    for panel, (model, response, name, axis) in zip(axes, views, strict=False):
        curves = _curves(profiles, models[model], by)
        supports = [_support(curve.prediction) for curve in curves]
        marks = np.vstack([x for x, _ in supports])
        canvas.factor_axis(panel, "x", space, axis, marks, 0.04)
        for index, (curve, (support, amounts)) in enumerate(zip(curves, supports, strict=True)):
            x = profiles.along(axis, marks[:, axis], curve.through)
            look = {"color": canvas.style(index)["color"], "label": curve.label}
            nudge = 0.1 * (index - (len(curves) - 1) / 2) if axis in profiles.categories else None
            heights = draw(panel, curve.prediction, x, axis, response, nudge, look)
            own = slice(None) if curve.through is None else support[:, by] == curve.through[by]
            runs = support[own, axis], amounts[own], curve.prediction.design.counts is not None
            on_curve = heights if len(varying) == 1 else None
            _runs(panel, x[:, axis], on_curve, *runs, index, len(curves))
        panel.set_ylabel(canvas.plain(name if draw is _band else "variance", 24))
    _share_heights(axes, [view[1] for view in views], draw is _variance)
    canvas.legend(axes[0])
    marked = "Dots mark the design." if len(varying) == 1 else "Triangles mark the settings used."
    note = f"{marked * (some.on_region.single_runs is some.on_region.space)} {note}".strip()
    note += f" {profiles.described()}" if len(varying) > 1 else ""
    note += f" Only the first {len(axes)} panels are drawn." if len(views) > len(axes) else ""
    canvas.head(axes, title, note, [canvas.plain(view[0], 26) for view in views])
    return axes[0]


def _curves(profiles: Profiles, designs: Mapping[str, Prediction], by: int | None) -> list[_Curve]:
    if by is None:
        return [_Curve(canvas.plain(name, 24), each) for name, each in designs.items()]
    (prediction,), name = designs.values(), profiles.space.names[by]
    points = np.tile(profiles.middle, (len(profiles.categories[by]), 1))
    points[:, by] = profiles.categories[by]
    texts = (canvas.setting(name, level, 6) for level in profiles.space.decode(points)[name])
    return [_Curve(canvas.plain(t, 24), prediction, x) for t, x in zip(texts, points, strict=True)]


def _support(prediction: Prediction) -> tuple[Array, Array]:
    """The design's points with their runs or weights; none where a point is a whole schedule."""
    on_region, design = prediction.on_region, prediction.design
    if on_region.single_runs is not on_region.space:
        return np.empty((0, len(on_region.single_runs.names))), np.empty(0)
    x = prediction.compiled.encode(design, inside=False)[0]
    if prediction.compiled.layout is not None:
        return x, np.ones(len(x))
    return x, design.weights if design.counts is None else 1.0 * design.counts


def _band(
    ax: Axes, prediction: Prediction, x: Array, axis: int, response: int, nudge: Any, look: Any
) -> Array:
    mean = prediction.mean(x)[:, response]
    reach = _Z95 * np.sqrt(prediction.variance(x)[:, response])
    limits: Any = likelihood_of(prediction.on_region.model).mean_range
    limits = limits if prediction.compiled.models.uncertainty.given is not None else (None, None)
    low, high = (np.clip(mean + sign * reach, *limits) for sign in (-1, 1))
    if nudge is not None:
        errors = [mean - low, high - mean]
        ax.errorbar(x[:, axis] + nudge, mean, errors, fmt="s", ms=4, capsize=3, **look)
        return mean
    ax.fill_between(x[:, axis], low, high, color=look["color"], alpha=0.16, linewidth=0)
    ax.plot(x[:, axis], np.array([low, high]).T, color=look["color"], linewidth=0.6)
    ax.plot(x[:, axis], mean, **look)
    return mean


def _variance(
    ax: Axes, prediction: Prediction, x: Array, axis: int, response: int, nudge: Any, look: Any
) -> Array:
    values = prediction.variance(x)[:, response]
    ax.plot(x[:, axis] + (nudge or 0), values, "-" if nudge is None else "s", ms=4, **look)
    return values


def _runs(
    ax: Axes,
    nodes: Array,
    heights: Array | None,
    x: Array,
    amounts: Array,
    exact: bool,
    index: int,
    curves: int,
) -> None:
    """Mark the design on its curve, or without `heights` along the foot of the panel."""
    colour = canvas.style(index)["color"] if curves > 1 else canvas.VERMILLION
    if not len(x):
        return
    if heights is None:
        foot = np.full(len(x), 0.02 + 0.035 * index)
        ax.plot(x, foot, "^", color=colour, ms=4, transform=ax.get_xaxis_transform())
        return
    _, places, totals = canvas.spots(ax, x, amounts)
    points = np.column_stack([places, np.interp(places, nodes, heights)])
    ax.plot(*points.T, canvas.style(index)["marker"], color=colour, mec="white", ms=7, zorder=4)
    if curves == 1 and len(points) <= 20 and np.isfinite(points).all():
        ax.margins(y=0.1)
        canvas.label_points(ax, points, totals, exact)


def _share_heights(axes: list[Axes], keys: list[Any], from_zero: bool) -> None:
    """Give the panels with one key the same vertical scale, with room for the marks at the foot."""
    for key in set(keys):
        own = [ax for ax, its in zip(axes, keys, strict=False) if its == key]
        limits = [end for ax in own for end in ax.get_ylim()]
        for ax in own:
            ax.set_ylim(0 if from_zero else min(limits) - 0.05 * np.ptp(limits), max(limits))
