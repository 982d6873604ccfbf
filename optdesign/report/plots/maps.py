"""A function over two factors, or over a mixture of three."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from optdesign._util.arrays import Array, Mask, product
from optdesign.report.plots import canvas
from optdesign.report.plots.sensitivity_grid import SensitivityGrid

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
_SIDE = 141  # nodes along each side of a map
_EXCLUDED = "#DDDDDD"


def is_mixture(surface: SensitivityGrid, axes: Sequence[int]) -> bool:
    """Whether these are three numeric factors with a constant sum."""
    space = surface.space
    if len(axes) != 3 or any(space.names[axis] in space.labels for axis in axes):
        return False
    if space.boundary is not None and (space.boundary.dimensions < 2).any():
        return False  # a map would not show the edges and points among its pieces
    finite = [surface.levels[axis] is not None for axis in axes]
    points = surface.grid.points[:, axes]
    spread = np.linalg.svd(points - points.mean(0), compute_uv=False)
    flat = len(spread) == 3 and spread[1] > 1e-6 * spread[0]
    uniform = space.enumerable or not any(finite)
    return bool(flat and uniform and np.ptp(points.sum(1)) < 1e-6 * np.ptp(points))


class _Plane:
    """Where the points of two factors, or of a mixture of three, lie on the page."""

    def __init__(self, surface: SensitivityGrid, drawn: list[int]) -> None:
        self.drawn, self.ternary = drawn, len(drawn) == 3
        self.low = surface.space.low[drawn]
        self.room = float((surface.grid.points[0, drawn] - self.low).sum())
        """How much of a mixture is left once each component has its least."""
        self.nodes = [surface.nodes(axis, _SIDE) for axis in drawn[:2]]
        if self.ternary and not surface.space.enumerable:
            self.nodes = [low + self.room * np.linspace(0, 1, _SIDE) for low in self.low[:2]]

    def complete(self, x: Array) -> Array:
        """Give the third component of a mixture what the other two leave."""
        if self.ternary:
            x[..., self.drawn[2]] = self.room + self.low.sum() - x[..., self.drawn[:2]].sum(-1)
        return x

    def place(self, x: Array) -> Array:
        """The coordinates (..., 2) on the page."""
        part = x[..., self.drawn]
        return (part - self.low) / self.room @ _CORNERS if self.ternary else part


def draw_maps(
    axes: Sequence[Axes],
    surface: SensitivityGrid,
    drawn: list[int],
    split: list[int],
    members: list[Mask],
    shades: Callable[[Array], dict[str, Any]] | None = None,
    label: str = "sensitivity",
) -> None:
    """Draw a map on each panel, all on one colour scale; by default, that of a sensitivity."""
    space, plane = surface.space, _Plane(surface, drawn)
    view = [*split, *drawn[:2]]
    nodes = [*(surface.nodes(axis, 0) for axis in split), *plane.nodes]
    shape = (len(axes), *map(len, plane.nodes))
    x = plane.complete(surface.lattice(view, nodes)).reshape(*shape, -1)
    smooth = all(surface.levels[axis] is None for axis in drawn)
    if space.enumerable:
        heights = surface.highest([view], dict(zip(view, nodes, strict=True)))[0].reshape(shape)
    else:
        heights = _up_to_the_edge(surface, x, smooth)
    colour_scale = shades or partial(_colours, unit=surface.unit)
    colours = colour_scale(np.r_[heights.ravel(), surface.on_support])
    for ax, points, values, member in zip(axes, x, heights, members, strict=True):
        across, up = np.moveaxis(plane.place(points), -1, 0)
        known = np.isfinite(values)
        if smooth and known.any():
            _contours(ax, across, up, values, colours, shades is None)
            _cover(ax, across, up, _excess(surface, points), plane.ternary)
        elif known.any():
            _dots(ax, across[known], up[known], values[known], colours, 30_000 / len(axes))
        _frame(ax, surface, plane)
        _support(ax, surface, plane.place(surface.support[member]), surface.amounts[member])
    if np.isfinite(heights).any():
        canvas.colour_bar(axes, ScalarMappable(**colours), label)


def _excess(surface: SensitivityGrid, x: Array) -> Array:
    """How far points lie outside the region: above 0 outside, and smooth across its edge."""
    space = surface.space
    span = (space.high - space.low)[space.axes]
    excess = (np.maximum(space.low - x, x - space.high)[..., space.axes] / span).max(-1)
    if space.boundary is not None:
        excess = np.maximum(excess, np.nan_to_num(space.boundary.excess(x), nan=1, posinf=1))
    return np.asarray(np.where(space.levels_allowed(x), excess, 1) - 1e-9)


def _up_to_the_edge(surface: SensitivityGrid, x: Array, smooth: bool) -> Array:
    """Evaluate on grids (panels, n, m, k); a node just outside takes the value at the edge."""
    wanted = _excess(surface, x) <= 0
    if smooth:
        padded = np.pad(wanted, ((0, 0), (1, 1), (1, 1)))
        rows, columns = wanted.shape[1:]
        shifts = product([np.arange(3.0)] * 2).astype(int)
        wanted = np.any([padded[:, i : i + rows, j : j + columns] for i, j in shifts], axis=0)
    heights = np.full(wanted.shape, np.nan)
    heights[wanted] = surface.at(surface.space.project(x[wanted]))
    return heights


def _colours(values: Array, unit: float) -> dict[str, Any]:
    """Blues up to 0 and oranges beyond it, each side in its own steps."""
    tolerance = 1e-4 * unit
    low, high = min(float(np.nanmin(values)), -100 * tolerance), float(np.nanmax(values))
    below = np.array(MaxNLocator(7).tick_values(low, 0), dtype=float)
    edges = np.r_[below[below < -tolerance], 0]
    shades = canvas.BLUES(np.linspace(0, 1, len(edges) - 1))
    if high > tolerance:
        above = np.array(MaxNLocator(3).tick_values(0, high), dtype=float)
        edges = np.r_[edges, above[above > 0]]
        shades = np.vstack([shades, canvas.ORANGES(np.linspace(0.2, 1, (above > 0).sum()))])
    return {"cmap": ListedColormap(shades), "norm": BoundaryNorm(edges, len(shades), clip=True)}


def _contours(
    ax: Axes, across: Array, up: Array, values: Array, colours: dict[str, Any], zero: bool
) -> None:
    edges = colours["norm"].boundaries
    ax.contourf(across, up, values.clip(edges[0], edges[-1]), edges, **colours)
    if zero and edges[-1] > 0 and np.nanmin(values) < 0 < np.nanmax(values):
        ax.contour(across, up, values, [0], colors=canvas.BLACK, linewidths=0.8, linestyles="--")


def _dots(
    ax: Axes, across: Array, up: Array, values: Array, colours: dict[str, Any], room: float
) -> None:
    """Draw the points of a finite region, the highest on top."""
    size, order = float(np.clip(room / len(values), 5, 130)), np.argsort(values)
    dots = ax.scatter(across[order], up[order], s=size, c=values[order], **colours)
    dots.set(edgecolor=canvas.GREY, linewidth=0.4 * (size > 30), rasterized=size < 30)


def _cover(ax: Axes, across: Array, up: Array, excess: Array, ternary: bool) -> None:
    """Grey out what the constraints exclude, and outline the rest."""
    if excess.min() < 0 < excess.max():
        cover = partial(ax.contourf, across, up, excess, [0, excess.max()], zorder=2)
        if ternary:  # the grid reaches beyond the triangle
            cover(colors="white")
            cover(colors=_EXCLUDED).set_clip_path(Polygon(_CORNERS, transform=ax.transData))
        else:
            cover(colors=_EXCLUDED)
        ax.contour(across, up, excess, [0], colors=canvas.GREY, linewidths=0.8, zorder=2)


def _frame(ax: Axes, surface: SensitivityGrid, plane: _Plane) -> None:
    names = [surface.space.names[axis] for axis in plane.drawn]
    if not plane.ternary:
        for which, axis, name, nodes in zip("xy", plane.drawn, names, plane.nodes, strict=True):
            labels = surface.space.labels.get(name, ())
            canvas.set_axis(ax, which, name, nodes, surface.support[:, axis], labels)
        return
    ax.plot(*_CORNERS[[0, 1, 2, 0]].T, color=canvas.GREY, linewidth=0.8, zorder=3)
    for share in np.arange(1, 5) / 5:
        for corner in range(3):
            ends = share * _CORNERS[corner] + (1 - share) * np.delete(_CORNERS, corner, axis=0)
            ax.plot(*ends.T, color=canvas.GREY, linewidth=0.4, alpha=0.35, zorder=3)
    for name, (across, up), low in zip(names, _CORNERS, plane.low, strict=True):
        text = f"{canvas.plain(name, 16)} = {low + plane.room:.4g}"
        side = {0: "left", 1: "right"}.get(across, "center")
        ax.text(across, up + (0.1 if up else -0.07), text, ha=side, va="center", size=9)
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.12, 1.02), xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal", anchor="NW")
    ax.set_xlabel(f"mixture of {', '.join(canvas.plain(name, 16) for name in names)}")


def _support(ax: Axes, surface: SensitivityGrid, places: Array, amounts: Array) -> None:
    ax.plot(*places.T, "o", color=canvas.BLACK, mec="white", ms=7, zorder=5, label="support")
    if 0 < len(places) <= 20:
        canvas.label_points(ax, places, amounts, surface.exact)
