"""Plots of a contrast test: its curves, contrasts and power, and a trial's results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from optdesign._util.arrays import Array
from optdesign.report.plots.canvas import BLACK, GREY, head, legend, panels, plain, style


def _lines(table: pd.DataFrame, ax: Axes | None, x: Any, y: str, **look: Any) -> Axes:
    """One for each column that has values, in a look that its place fixes."""
    (panel,) = panels(ax, 1, height=2.2)
    for place, (name, column) in enumerate(table.items()):
        if column.notna().any():
            panel.plot(column.index, column, label=plain(name), **style(place) | look)
    panel.set(xlabel=plain(x), ylabel=plain(y))
    return panel


def plot_candidates(curves: pd.DataFrame, doses: Array, response: str, ax: Axes | None) -> Axes:
    """The means by dose, over the doses of the arms."""
    panel = _lines(curves, ax, curves.index.name, response, marker="")
    for dose in doses:
        panel.axvline(dose, color=GREY, linewidth=0.6, alpha=0.4, zorder=0)
    legend(panel)
    head([panel], "The candidate curves", "The upright lines are the doses of the arms.")
    return panel


def plot_contrasts(contrasts: pd.DataFrame, ax: Axes | None) -> Axes:
    """Their coefficients by dose."""
    panel = _lines(contrasts, ax, contrasts.index.name, "coefficient", markersize=4)
    panel.axhline(0, color=GREY, linewidth=0.8)
    legend(panel)
    head([panel], "The contrasts", "A coefficient grows with the size of its arm.")
    return panel


def plot_powers(powers: pd.DataFrame, n: float, ax: Axes | None) -> Axes:
    """By the number of patients."""
    panel = _lines(powers, ax, "patients", "power", marker="")
    panel.axvline(n, color=GREY, linewidth=0.8)
    panel.set_ylim(0, 1)
    panel.grid(axis="y", alpha=0.3)
    legend(panel)
    head([panel], "Power under each curve", "The arms keep their shares. The line is the plan.")
    return panel


def plot_trial(
    arms: pd.DataFrame,
    fitted: pd.DataFrame,
    average: pd.DataFrame,
    target: pd.Series,
    response: str,
    ax: Axes | None,
) -> Axes:
    """The tables are indexed by dose. Without a significant curve, only `arms` has rows."""
    panel = _lines(fitted, ax, arms.index.name, response, marker="", linewidth=1)
    errors = [arms["mean"] - arms["low"], arms["high"] - arms["mean"]]
    panel.errorbar(arms.index, arms["mean"], errors, fmt="o", color=BLACK, linewidth=1, zorder=3)
    note = "The points are the means of the arms, with 95% intervals."
    if len(average):
        panel.fill_between(
            average.index, average["low"], average["high"], color=GREY, alpha=0.15, lw=0
        )
        panel.plot(average.index, average["mean"], color=BLACK, linewidth=2, label="average")
        note += " The band is that of the average."
    if np.isfinite(target["value"]):
        panel.axvline(target["value"], color=GREY, linestyle=":", label="target dose")
    legend(panel)
    head([panel], "The fitted curves" if len(average) else "No curve was fitted", note)
    return panel
