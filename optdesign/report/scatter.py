"""The runs of designs in many factors, as a matrix of scatter plots."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from optdesign.report import canvas
from optdesign.report.sensitivity_grid import SensitivityGrid

_MOST_FACTORS = 8


def plot_pairs(designs: Sequence[SensitivityGrid], names: Sequence[str], ax: Axes | None) -> Axes:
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
        axes[side - 1].legend(
            *axes[0].get_legend_handles_labels(), fontsize=8.5, loc="upper right"
        ).set_in_layout(False)
    note = "Each panel shows two factors. A mark's area is its share of the runs."
    if len(designs[0].varying) > _MOST_FACTORS:
        note += f" Only the first {_MOST_FACTORS} factors are drawn."
    canvas.head(axes, "The design" if len(designs) == 1 else "The designs together", note)
    return axes[0]
