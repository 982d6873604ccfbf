"""The map of aliases: how far the terms of a model, and those left out of it, are confounded."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.report.plots import canvas
from optdesign.report.plots.shown import Shown
from optdesign.report.plots.views import MOST_PANELS
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.ranks import spanning_basis
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.model import is_linear_formula

_MOST_COLUMNS, _MOST_LABELS = 150, 45
_SPANNED = 1e-8  # of a column's length, what the model may leave of it
_OF_COLUMNS = (
    "Each cell is the absolute correlation of two columns of the model over the runs. Dark cells "
    "off the diagonal are effects that the design can hardly tell apart."
)
_OF_ESTIMATES = (
    "Each cell is the absolute correlation of two estimates; grey if one cannot be made."
)


def plot_aliases(results: Mapping[str, Shown], ax: Axes | None) -> Axes:
    """See `Result.plot`."""
    models = next(iter(results.values())).compiled.each_model()
    views = list(itertools.product(results.items(), models.items()))[:MOST_PANELS]
    columns, beyond = min(len(views), 2), False
    axes = canvas.panels(ax, len(views), 3.4, columns=columns)
    for panel, ((_, result), (_, compiled)) in zip(axes, views, strict=True):
        table, own = correlations(compiled, result.design)
        shades = canvas.BLUES_UP.with_extremes(bad="#DDDDDD")
        image = panel.imshow(table.abs(), cmap=shades, vmin=0, vmax=1, interpolation="none")
        shown = range(0, len(table), 1 + len(table) * columns // _MOST_LABELS)
        names = [canvas.plain(table.index[place], 18) for place in shown]
        size = 8.5 if len(names) * columns < 20 else 6.5
        panel.set_xticks(shown, names, rotation=90, fontsize=size)
        panel.set_yticks(shown, names, fontsize=size)
        panel.set_anchor("NW")
        if own < len(table):
            beyond = True
            for line in (panel.axhline, panel.axvline):
                line(own - 0.5, color=canvas.VERMILLION, linewidth=1)
    canvas.colour_bar(axes[:2], image, "absolute correlation")
    linear = all(map(_has_model_matrix, models.values()))
    note = _OF_COLUMNS if linear else _OF_ESTIMATES
    if beyond:
        note += " Beyond the orange lines are interactions that the model leaves out."
    captions = [canvas.plain(", ".join(filter(None, [a, b])), 30) for (a, _), (b, _) in views]
    canvas.head(axes, "Aliases", note, captions)
    return axes[0]


def correlations(compiled: CompiledProblem, design: Design) -> tuple[pd.DataFrame, int]:
    """A labelled matrix, and how many of its columns are the model's own."""
    on_region = compiled.models.single
    names = list(on_region.model.parameters)
    if not _has_model_matrix(compiled):
        return _scaled(compiled.covariance(design), names), min(len(names), _MOST_COLUMNS)
    x = compiled.encode(design, inside=False)[0]
    w: Array = np.ones(len(x))
    if compiled.layout is None:
        w = compiled.amounts(x, design.weights, design)
        w = w if design.counts is None else 1.0 * design.counts
    x, w = compiled.with_existing(x, w)
    points = np.vstack([x, on_region.grid.points[:: 1 + len(on_region.grid.points) // 2000]])
    columns = _model_matrix(compiled, points)
    varying = np.flatnonzero(np.ptp(columns, axis=0) > _SPANNED * np.abs(columns).max(0))
    left_out = _interactions(compiled, points, columns)
    every = np.column_stack([columns[:, varying], *left_out.values()])[: len(x)]
    centred = every - np.average(every, axis=0, weights=w)
    centred[:, np.ptp(every, axis=0) <= _SPANNED * np.abs(every).max(0)] = 0
    labels = [*(names[place] for place in varying), *left_out]
    return _scaled(centred.T * w @ centred, labels), min(len(varying), _MOST_COLUMNS)


def _has_model_matrix(compiled: CompiledProblem) -> bool:
    """Whether it is an R formula's, with a row for each point."""
    single = compiled.models.single
    return is_linear_formula(single.model) and isinstance(single.kernel, FormulaKernel)


def _model_matrix(compiled: CompiledProblem, points: Array) -> Array:
    """The slopes of the linear predictor."""
    kernel, theta = compiled.models.single.kernel, compiled.models.central[None]
    assert isinstance(kernel, FormulaKernel)
    with numerics():
        if isinstance(likelihood_of(compiled.models.single.model), VectorLikelihood):
            linear = kernel.model_matrices(points)
            found = kernel.gradient(points, theta)[0] if linear is None else linear[0]
        else:
            loadings = kernel.loadings(points, theta)[0].sum(-1, keepdims=True)
            found = kernel.information(points, theta)[0] / loadings
    return np.nan_to_num(found[:, 0], posinf=0, neginf=0)


def _scaled(matrix: Array, names: list[str]) -> pd.DataFrame:
    with numerics():
        sizes = np.sqrt(matrix.diagonal())
        table = pd.DataFrame(matrix / sizes / sizes[:, None], names, names)
    return table.iloc[:_MOST_COLUMNS, :_MOST_COLUMNS]


def _interactions(compiled: CompiledProblem, points: Array, columns: Array) -> dict[str, Array]:
    """Products of two numeric or two-level factors, on −1 to 1, that the model does not span."""
    space, found = compiled.models.single.space, dict[str, Array]()
    span = space.high - space.low
    axes = [a for a in np.flatnonzero(span) if len(space.labels.get(space.names[a], ())) <= 2]
    coded = 2 * (points - space.low) / np.where(span > 0, span, 1) - 1
    basis = spanning_basis(np.column_stack([np.ones(len(points)), columns]))[0]
    for a, b in itertools.islice(itertools.combinations(axes, 2), _MOST_COLUMNS):
        both = coded[:, a] * coded[:, b]
        if np.linalg.norm(both - basis @ (basis.T @ both)) > _SPANNED * np.linalg.norm(both):
            found[f"{space.names[a]}:{space.names[b]}"] = both
    return found
