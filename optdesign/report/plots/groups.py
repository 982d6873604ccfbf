"""Sequences by periods, and choice sets by alternatives, as grids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from optdesign.design import Design
from optdesign.report.plots import canvas
from optdesign.report.plots.shown import Shown
from optdesign.report.text.verdict import with_bound
from optdesign.tables.long_form import LongForm

_MOST_ROWS, _MOST_FACTORS = 40, 8  # that are drawn
_LETTERS_AN_INCH = 13  # of the values in the cells
_INCHES_A_ROW, _WIDTH = 0.24, 6.8
_TINT = 0.45  # of a level's colour, so that black text can be read on it


def plot_groups(results: Mapping[str, Shown], ax: Axes | None = None) -> Axes:
    """A panel for each factor of each design, with a row for each sequence or choice set."""
    first = next(iter(results.values()))
    form, factors = first.facts.problem.form, first.compiled.units.factors[:_MOST_FACTORS]
    assert form is not None
    designs = [_heaviest(each.design, form) for each in results.values()]
    across = len(factors) if form.is_choice or len(factors) * len(form.labels) <= 24 else 1
    height = 0.7 + _INCHES_A_ROW * max(3, *(len(labels) for _, labels in designs))
    count, width = len(designs) * len(factors), max(_WIDTH, 0.45 * across * len(form.labels))
    axes = canvas.panels(ax, count, height if count > 1 else height / 1.4, across, min(width, 14))
    room, captions = _LETTERS_AN_INCH * (min(width, 14) - 1) / across / len(form.labels), []
    for place, panel in enumerate(axes):
        (design, factor), name = divmod(place, len(factors)), factors[place % len(factors)]
        values, labels = designs[design]
        _grid(
            panel, values[name], np.concatenate([each[name].ravel() for each, _ in designs]), room
        )
        panel.set_yticks(range(len(labels)), labels if not place % across else [""] * len(labels))
        step = -(-max(len(str(each)) + 1 for each in form.labels) // max(room, 0.5))
        ticks = range(0, len(form.labels), int(step))
        panel.set_xticks(ticks, [canvas.plain(form.labels[tick], 12) for tick in ticks])
        panel.set(xlabel=canvas.plain(form.member))
        title = canvas.plain(list(results)[design], 48) * (not factor)
        captions.append(f"{title}\n{canvas.plain(name, 20)}".strip())
    exact = first.design.counts is not None
    row, units = ("choice set", "questions") if form.is_choice else ("sequence", f"{form.noun}s")
    note = f"Each row is a {row}, with its {'number of' if exact else 'share of the'} {units}."
    if any(len(each.design.weights) > _MOST_ROWS for each in results.values()):
        note += f" Only the {_MOST_ROWS} most frequent are drawn."
    if len(first.compiled.units.factors) > _MOST_FACTORS:
        note += f" Only the first {_MOST_FACTORS} factors are drawn."
    heading = with_bound("The design", first.facts) if len(results) == 1 else "The designs"
    canvas.head(axes, heading, note, captions)
    return axes[0]


def _heaviest(design: Design, form: LongForm) -> tuple[dict[str, Any], list[str]]:
    """The values (rows, places) of each factor, and the amount of each row."""
    rows = np.sort(np.argsort(-design.weights, kind="stable")[:_MOST_ROWS])
    columns = design._typed()
    values = {name: v.reshape(len(rows), -1) for name, v in form.rows(columns, rows).items()}
    if design.counts is None:
        return values, [f"{weight:.3f}" for weight in design.weights[rows]]
    return values, [f"{count:,} ×" for count in design.counts[rows]]


def _grid(ax: Axes, values: Any, every: Any, room: float) -> None:
    """Named levels have colours, and numbers have shades. A value is written if there is room."""
    if every.dtype == object:
        codes = pd.Index(sorted({*every})).get_indexer(values.ravel()).reshape(values.shape)
        palette = np.array([to_rgb(colour) for colour in canvas.COLOURS])
        colours = 1 - _TINT * (1 - palette[codes % len(palette)])
    else:
        numbers = every.astype(float)
        depth = (values.astype(float) - numbers.min()) / (np.ptp(numbers) or 1)
        colours = canvas.BLUES_UP(0.06 + 0.4 * depth)
    rows, places = values.shape
    edges = np.arange(places + 1) - 0.5, np.arange(rows + 1) - 0.5
    ax.pcolormesh(*edges, colours, edgecolors="white", linewidth=1.5)
    for (row, place), value in np.ndenumerate(values if room >= 1 else values[:0]):
        text = (
            f"{value:.3g}" if isinstance(value, float) else canvas.plain(value, max(int(room), 5))
        )
        ax.text(place, row, text, ha="center", va="center", fontsize=8, clip_on=True)
    ax.set(ylim=(rows - 0.5, -0.5))
    ax.tick_params(length=0, labelsize=8.5)
    ax.spines[:].set_visible(False)
