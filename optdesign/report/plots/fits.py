"""Plots of a fit to data: its curves, its residuals and its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from optdesign._util.arrays import Array
from optdesign.report.facts import Profile
from optdesign.report.plots.canvas import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    head,
    legend,
    panels,
    plain,
    set_axis,
    style,
)

_MOST_EFFECTS = 40


def plot_profiles(profiles: Sequence[Sequence[Profile]], note: str, ax: Axes | None) -> Axes:
    """A row of panels for each mean, and in it a panel for each factor."""
    across = len(profiles[0])
    axes = panels(
        ax, len(profiles) * across, columns=across if len(profiles) > 1 < across else None
    )
    for place, (panel, each) in enumerate(
        zip(axes, (p for row in profiles for p in row), strict=True)
    ):
        mean, low, high = each.curves
        set_axis(panel, "x", each.factor, each.x[[0, -1]], each.data[0], each.labels)
        panel.scatter(
            each.data[0], each.data[1], s=14, color=BLACK, alpha=0.6, linewidths=0, zorder=3
        )
        if each.labels:
            panel.errorbar(each.x + 0.12, mean, [mean - low, high - mean], fmt="o", color=BLUE)
        else:
            panel.fill_between(each.x, low, high, color=BLUE, alpha=0.2, linewidth=0)
            panel.plot(each.x, mean, color=BLUE)
        if place % across:
            panel.sharey(axes[place - place % across])
        panel.set_ylabel(plain(each.response))
    head(axes, "The fitted mean, with its 95% confidence band", note)
    return axes[0]


def plot_residuals(residuals: Mapping[str, Array], ax: Axes | None) -> Axes:
    """For each response: its fitted values, its standardised residuals and their rows (3, n)."""
    axes = panels(ax, 3, width=8.4)
    for index, (name, (fitted, values, rows)) in enumerate(residuals.items()):
        scores = ndtri((np.argsort(np.argsort(values)) + 0.625) / (len(values) + 0.25))  # Blom's
        look = {key: value for key, value in style(index).items() if key != "linestyle"}
        label = plain(name) if len(residuals) > 1 else None
        for panel, x in zip(axes, (fitted, scores, rows), strict=True):
            panel.scatter(x, values, s=16, alpha=0.75, linewidths=0, label=label, **look)
    spread = np.sqrt(np.mean(np.hstack([each[1] for each in residuals.values()]) ** 2))
    axes[1].axline((0, 0), slope=np.nan_to_num(spread), color=GREY, linewidth=0.8)
    for panel, name in zip(axes, ("fitted value", "normal score", "row of the data"), strict=True):
        panel.set_xlabel(name)
        panel.axhline(0, color=GREY, linewidth=0.8 * (panel is not axes[1]))
    axes[0].set_ylabel("residual / standard deviation")
    axes[2].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend(axes[0])
    head(axes, "Residuals", "They should show no pattern, and follow the line in the middle panel.")
    return axes[0]


def plot_effects(estimates: pd.DataFrame, ax: Axes | None) -> Axes:
    """The estimates and their intervals over their standard errors, the largest first."""
    table = estimates.drop(index="Intercept", errors="ignore") if len(estimates) > 1 else estimates
    scaled = table[["value", "low", "high"]].div(table["se"], axis=0)
    scaled = scaled.iloc[np.argsort(scaled["value"].abs().to_numpy())[-_MOST_EFFECTS:]]
    (panel,) = panels(ax, 1, height=max(1.0, 0.19 * len(scaled)))
    value, low, high = scaled.to_numpy().T
    colours, places = np.where(low * high > 0, BLUE, ORANGE).tolist(), np.arange(len(scaled))
    panel.hlines(places, low, high, colors=colours)
    panel.scatter(value, places, color=colours, zorder=3)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(places, [plain(name) for name in scaled.index])
    panel.set(xlabel="estimate / standard error", ylim=(-0.6, len(scaled) - 0.4))
    some = f" These are the largest {_MOST_EFFECTS}." * (len(table) > _MOST_EFFECTS)
    head([panel], "Effects", f"The lines are 95% intervals. Blue ones leave out 0.{some}")
    return panel
