"""The kinds of plot, for one result or for several together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from optdesign.diagnostics.power import check_sigma
from optdesign.errors import InputError, nearest
from optdesign.report.plots.aliases import plot_aliases
from optdesign.report.plots.designs import plot_designs
from optdesign.report.plots.fitted import plot_fractions, plot_response, plot_variance
from optdesign.report.plots.sensitivity import plot_sensitivity
from optdesign.report.plots.shown import Shown

KINDS = ("sensitivity", "response", "design", "variance", "fds", "aliases")
_OF_THE_FIT = {"response": plot_response, "variance": plot_variance, "fds": plot_fractions}


def plot(
    results: Mapping[str, Shown], kind: Any, ax: Axes | None, sigma: float = 1.0, n: Any = None
) -> Axes:
    """See `Result.plot`. A result that is not compared has no name."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"There is no plot of the kind {kind!r}.{nearest(str(kind), KINDS)} Choose from "
            f"{', '.join(KINDS)}."
        )
    first = next(iter(results.values()))
    check_sigma(first.compiled, sigma)
    if kind in _OF_THE_FIT:
        return _OF_THE_FIT[kind](results, ax, sigma, n)
    if sigma != 1 or n is not None:
        raise InputError(f"sigma and n are for the kinds {', '.join(_OF_THE_FIT)}. Leave them out.")
    if kind != "sensitivity":
        return (plot_designs if kind == "design" else plot_aliases)(results, ax)
    if len(results) > 1:
        raise InputError(
            "Each design has its own sensitivity: use comparison.results[name].plot()."
        )
    return plot_sensitivity(first, ax)
