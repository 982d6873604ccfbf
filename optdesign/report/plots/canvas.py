"""What all plots share: panels in the place of one Axes, headings, scales and labels."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from optdesign._util.arrays import Array, Index, sums
from optdesign.errors import InputError
from optdesign.region.space import Space
from optdesign.swarm.plots import COLOURS, LINES, MARKERS

BLUE, ORANGE, _, VERMILLION, _, SKY, BLACK = COLOURS
GREY = "#555555"
BLUES = LinearSegmentedColormap.from_list("blues", [BLUE, SKY, "#F0F8FD"])
BLUES_UP = LinearSegmentedColormap.from_list("rising", ["#FFFFFF", SKY, BLUE, "#003A5C"])
ORANGES = LinearSegmentedColormap.from_list("oranges", ["#F8DDA0", ORANGE, VERMILLION])
_LINE = 11.5  # points from one line of small text to the next


class Sheet(Figure):
    """A figure outside pyplot, which takes its size from the panels drawn on it."""

    def __init__(self) -> None:
        super().__init__(layout="constrained")


def plain(text: object, most: int = 40) -> str:
    """Keep a user's text short, on one line and out of Matplotlib's mathematics."""
    line = " ".join(str(text).split())
    return _without_mathematics(line if len(line) <= most else line[: most - 1] + "…")


def setting(name: str, value: Any, digits: int = 4) -> str:
    """Such as "dose = 12.5" or "lot = a"."""
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.{digits}g}"


def _without_mathematics(text: str) -> str:
    """Escape each dollar sign that is not escaped yet."""
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def style(index: int) -> dict[str, Any]:
    """The colour, line and marker of one of several designs."""
    cycles = {"color": COLOURS, "linestyle": LINES, "marker": MARKERS}
    return {key: values[index % len(values)] for key, values in cycles.items()}


def panels(
    ax: Axes | None,
    count: int,
    height: float = 2.5,
    columns: int | None = None,
    width: float | None = None,
) -> list[Axes]:
    """Make `count` panels in the place of `ax`, which becomes the first, or on a new figure."""
    columns = columns or _columns(count)
    rows = math.ceil(count / columns)
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, as from plt.subplots(); got {ax!r:.60}.")
    size = (width or max(6.8, 2.7 * columns), 1.0 + height * (rows if count > 1 else 1.4))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    elif isinstance(ax.figure, Sheet):
        ax.figure.set_size_inches(size)
    if count == 1:
        return [ax]
    figure, slot = ax.figure, ax.get_subplotspec()
    if slot is None:
        box = ax.get_position()
        ends = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        slot = figure.add_gridspec(1, 1, **ends)[0]
    gaps: dict[str, Any] = {} if figure.get_constrained_layout() else {"wspace": 0.4, "hspace": 0.6}
    grid = slot.subgridspec(rows, columns, **gaps)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[index]) for index in range(1, count))]


def first_row(axes: Sequence[Axes]) -> list[Axes]:
    """The panels at the top."""
    return list(axes[: _across(axes)])


def first_column(axes: Sequence[Axes]) -> list[Axes]:
    """The panels on the left."""
    return list(axes[:: _across(axes)])


def _across(axes: Sequence[Axes]) -> int:
    slot = axes[0].get_subplotspec()
    return 1 if slot is None else slot.get_gridspec().ncols


def legend(ax: Axes) -> None:
    """Name the lines of a panel, if any has a name."""
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize=8.5)


def _columns(count: int) -> int:
    return count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4


def colour_bar(axes: Sequence[Axes], colours: ScalarMappable, label: str) -> None:
    """Put the key to the colours of all the panels beside the last one at the top."""
    place = first_row(axes)[-1].inset_axes((1.06, 0, 0.045, 1))
    axes[0].figure.colorbar(colours, place, format="%.4g", label=label)


def head(axes: Sequence[Axes], title: str, note: str = "", captions: Sequence[str] = ()) -> None:
    """Write a title and a note above all the panels, and a caption above each."""
    first = axes[0]
    share = first_row(axes)[-1].get_position(True).x1 - first.get_position(True).x0
    inches = share * first.figure.bbox.width / first.figure.dpi
    lines = textwrap.wrap(note, max(30, int(16 * inches)))
    for ax, caption in zip(axes, captions, strict=False):
        _above(ax, caption, 4, BLACK)
    heights = [caption.count("\n") + 1.3 for caption in captions if caption]
    lift = 6 + _LINE * max(heights, default=0)
    if lines:
        _above(first, "\n".join(lines), lift, GREY)
    wrapped = textwrap.fill(title, max(24, int(13 * inches)))
    pad = lift + _LINE * len(lines) + 2
    first.set_title(_without_mathematics(wrapped), x=0, ha="left", fontsize=11, pad=pad)
    _make_room(first, pad + 14 * (wrapped.count("\n") + 1))


def _make_room(ax: Axes, points: float) -> None:
    """Widen the top margin of a figure that does not lay itself out, if a heading would be cut."""
    figure = ax.figure
    excess = ax.get_position(True).y1 + points / 72 * figure.dpi / figure.bbox.height - 1
    if 0 < excess < 0.3 and ax.get_subplotspec() and not figure.get_constrained_layout():
        figure.subplots_adjust(top=figure.subplotpars.top - excess)


def _above(ax: Axes, text: str, lift: float, colour: str) -> None:
    text = _without_mathematics(text)
    label = ax.annotate(
        text, (0, 1), (0, lift), "axes fraction", "offset points", size=8.5, color=colour
    )
    label.set(verticalalignment="bottom", in_layout=colour == BLACK)


def set_axis(
    ax: Axes,
    which: str,
    name: str,
    ends: Array,
    marks: Array,
    labels: Sequence[str] = (),
    margin: float = 0.07,
) -> None:
    """Label the "x" or "y" axis, and give it the scale on which `marks` can be told apart."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_label_text(plain(name))
    if labels:
        shown = range(0, len(labels), math.ceil(len(labels) / 24))
        texts = [plain(labels[index], 16) for index in shown]
        crowded = which == "x" and sum(map(len, texts)) > 24
        axis.set_ticks(shown, texts, rotation=60 * crowded)
        ax.set(**{f"{which}lim": (-0.5, len(labels) - 0.5)})
        return
    # The runs of a given design may lie outside the region.
    ends = np.array([np.min(marks, initial=ends[0]), np.max(marks, initial=ends[-1])])
    scale, options = scale_for(float(ends[0]), float(ends[-1]), marks)
    if scale == "linear":
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    else:
        getattr(ax, f"set_{which}scale")(scale, **options)
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−")))
        axis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    if ends[0] < ends[-1]:
        transform = axis.get_transform()
        low, high = transform.transform(np.array([ends[0], ends[-1]], dtype=float))
        margin *= high - low
        limits = transform.inverted().transform(np.array([low - margin, high + margin]))
        ax.set(**{f"{which}lim": tuple(limits)})


def varying(space: Space) -> list[int]:
    """The factors that a space does not fix; the first, if it fixes them all."""
    return np.flatnonzero(space.low < space.high).tolist() or [0]


def factor_axis(ax: Axes, which: str, space: Space, axis: int, marks: Array, margin: float) -> None:
    """As `set_axis`, for a factor of a space, with the points `marks` (n, k)."""
    name, ends = space.names[axis], np.array([space.low[axis], space.high[axis]])
    set_axis(ax, which, name, ends, marks[:, axis], space.labels.get(name, ()), margin)
    if (levels := space.levels[axis]) is not None and len(levels) <= 3 and name not in space.labels:
        ax.set(**{f"{which}ticks": np.union1d(levels, marks[:, axis])})


def scale_for(low: float, high: float, marks: Array) -> tuple[str, dict[str, float]]:
    """Choose a log or symlog scale where the marks would crowd near 0 on a linear one."""
    span = high - low
    sizes = np.abs(marks[np.abs(marks) > 1e-12 * span])
    small = sizes[sizes < span / 100]
    if not len(small) or high <= 0:
        return "linear", {}
    if low > 0:
        return ("log", {}) if high >= 100 * low else ("linear", {})
    if low < 0 and sizes.max() > span / 20:
        return "linear", {}
    return "symlog", {"linthresh": 10 ** math.floor(math.log10(small.min())), "linscale": 0.6}


def label_points(ax: Axes, points: Array, amounts: Array, exact: bool, gap: float = 10) -> None:
    """Write the runs or the weight above each of `points (n, 2)`, or below if that is taken."""
    texts = [f"{a:.0f}" if exact else f"{a:.2f}" if a >= 0.01 else f"{a:.1g}" for a in amounts]
    taken: list[tuple[float, float, float]] = []
    ax.get_ylim()  # settles the limits, on which the transform depends
    places = ax.transData.transform(points) * 72 / ax.figure.dpi
    for point, (across, up), text in zip(points, places, texts, strict=True):
        reach = 2.6 * len(text) + 1
        for lift in (gap, -gap - 1):
            if all(abs(across - a) > reach + r or abs(up + lift - u) > 9 for a, u, r in taken):
                taken.append((across, up + lift, reach))
                backing = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.75, "lw": 0}
                label = ax.annotate(text, point, (0, lift), textcoords="offset points", size=8)
                label.set(ha="center", va="center", bbox=backing, in_layout=False, zorder=6)
                break


def spots(ax: Axes, x: Array, amounts: Array) -> tuple[Index, Array, Array]:
    """Merge the values `x` that fall on one spot of the x axis.

    Returns the spot of each value, and each spot's mean value and total amount.
    """
    scale = ax.xaxis.get_transform()
    width = np.ptp(scale.transform(np.array(ax.get_xlim())))
    places = np.ravel(scale.transform(x)) / width
    order = np.argsort(places)
    groups = np.empty(len(x), dtype=np.intp)
    groups[order] = np.cumsum(np.diff(places[order], prepend=places.min()) > 0.004)
    totals = sums(groups, amounts)
    return groups, sums(groups, amounts * x) / totals, totals
