"""Plots of the results of `minimize`. Matplotlib loads with the first of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from optdesign.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, without the yellow that is faint on white.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
LINES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P")


def plot_convergence(
    results: OptimizeResult | Mapping[str, OptimizeResult], *, ax: Axes | None = None
) -> Axes:
    """Plot the best value against the number of evaluations.

    Parameters
    ----------
    results : OptimizeResult, or a mapping of labels to them
        From `minimize`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its scale is logarithmic where the values span decades and none is negative.

    Examples
    --------
    >>> from optdesign.swarm import minimize, plot_convergence
    >>> runs = {name: minimize(sum, [(0, 1)], method=name, seed=0) for name in ["de", "pso-hs"]}
    >>> plot_convergence(runs).get_ylabel()
    'Best value'
    """
    return _plot_history(results, "fun", "Best value", ax)


def plot_diameter(
    results: OptimizeResult | Mapping[str, OptimizeResult], *, ax: Axes | None = None
) -> Axes:
    """Plot the largest distance between two particles against the number of evaluations.

    Parameters
    ----------
    results : OptimizeResult, or a mapping of labels to them
        From ``minimize(..., diameter=True)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from optdesign.swarm import minimize, plot_diameter
    >>> plot_diameter(minimize(sum, [(0, 1)], method="de", seed=0, diameter=True)).get_ylabel()
    'Swarm diameter'
    """
    return _plot_history(results, "diameter", "Swarm diameter", ax)


def plot_particles(
    result: OptimizeResult,
    iterations: Sequence[int] | None = None,
    *,
    variables: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Plot the particles at chosen iterations, with the best point found.

    Parameters
    ----------
    result : OptimizeResult
        From ``minimize(..., snapshots=[...])``.
    iterations : sequence of int, optional
        Which snapshots to draw; by default all.
    variables : (int, int)
        The variables on the two axes. A single variable is drawn against the iteration.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from optdesign.swarm import minimize, plot_particles
    >>> result = minimize(sum, [(0, 1), (0, 1)], method="de", seed=0, snapshots=[0, 5, 20])
    >>> plot_particles(result).get_xlabel()
    'x[0]'
    """
    if not isinstance(result, OptimizeResult) or "snapshots" not in result:
        raise InputError("plot_particles needs the result of minimize(..., snapshots=[0, 10]).")
    recorded = result.snapshots.index.unique("nit").tolist()
    chosen = recorded if iterations is None else np.ravel(iterations).tolist()
    if not chosen or not set(chosen) <= set(recorded):
        raise InputError(
            f"The run took {result.nit} iterations and has snapshots of {recorded} only; "
            "choose among them, or ask minimize for others."
        )
    dimension = len(result.x)
    single = dimension == 1
    if not single and (np.shape(variables) != (2,) or not set(variables) <= set(range(dimension))):
        raise InputError(f"variables must be two of 0 to {dimension - 1}; got {variables!r}.")
    across, up = (0, 0) if single else variables

    # In a figure of its own there is room for the legend beside the particles.
    placing: dict[str, Any] = {} if ax else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax = _axes(ax)
    for nit, colour, marker in zip(chosen, cycle(COLOURS[:-1]), cycle(MARKERS)):
        x = result.snapshots.loc[nit].to_numpy()
        heights = np.full(len(x), nit) if single else x[:, up]
        label = f"Iteration {nit}"
        ax.scatter(x[:, across], heights, s=22, color=colour, marker=marker, alpha=0.8, label=label)
    if single:
        ax.axvline(result.x[0], color=COLOURS[-1], linewidth=1, label="Best point")
    else:
        ax.plot(*result.x[[across, up]], "+", color=COLOURS[-1], markersize=14, label="Best point")
    ax.set(xlabel=f"x[{across}]", ylabel="Iteration" if single else f"x[{up}]")
    ax.legend(**placing)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _plot_history(
    results: OptimizeResult | Mapping[str, OptimizeResult], column: str, label: str, ax: Axes | None
) -> Axes:
    single = isinstance(results, OptimizeResult) or not isinstance(results, Mapping)
    runs: Mapping[str, OptimizeResult] = {"": results} if single else results
    if not runs or not all(column in getattr(run, "history", ()) for run in runs.values()):
        call = "minimize(..., diameter=True)" if column == "diameter" else "minimize"
        raise InputError(f"This plot needs a result of {call}, or a dict of such results.")

    ax = _axes(ax)
    for (name, run), colour, line in zip(runs.items(), cycle(COLOURS), cycle(LINES)):
        ax.step(run.history["nfev"], run.history[column], line, where="post", c=colour, label=name)
    values = np.concatenate([run.history[column] for run in runs.values()])
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and values.min() >= 0 and positive.max() > 100 * positive.min():
        ax.set_yscale("log")
    ax.set(xlabel="Evaluations", ylabel=label)
    if not single:
        ax.legend()
    return ax
