"""A model and its rival's best fit, drawn along one factor with the design."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from optdesign._util.arrays import Array
from optdesign.design import Design
from optdesign.report import canvas
from optdesign.report.sensitivity_grid import SensitivityGrid
from optdesign.solve.discrimination import Discrimination

MOST_RIVALS = 8
"""That get a panel each."""


def draw_rival(
    ax: Axes, surface: SensitivityGrid, part: Discrimination, design: Design, axis: int, x: Array
) -> None:
    """Draw both curves at the points `x (n, k)`, and their gap at each point of the design."""
    theta, kernel, space = part.best_fit(design)[None], part.on_region.kernel, surface.space
    inside = np.where(space.feasible(x), 1, np.nan)[:, None]
    true, rival = (each[0] * inside for each in kernel.means(x, theta))
    name, marker = space.names[axis], "" if surface.levels[axis] is None else "."
    lines = [
        ax.plot(x[:, axis], true, color=canvas.BLUE, marker=marker)[0],
        ax.plot(x[:, axis], rival, color=canvas.ORANGE, marker=marker, linestyle="--")[0],
    ]
    ours, theirs = (each[0].ravel() for each in kernel.means(surface.support, theta))
    places = surface.support[:, axis].repeat(true.shape[1])
    ax.vlines(places, ours, theirs, color=canvas.VERMILLION, linewidth=1.5)
    ax.plot(places, ours, "o", color=canvas.VERMILLION, mec="white", ms=6, zorder=5)
    canvas.set_axis(ax, "x", name, x[:, axis], surface.support[:, axis], space.labels.get(name, ()))
    ax.set(ylabel="mean")
    ax.legend(lines, ["model", "rival"], frameon=False, fontsize="small")
