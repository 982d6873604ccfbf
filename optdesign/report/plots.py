"""The kinds of plot, for one result or for several together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from optdesign.errors import InputError, nearest
from optdesign.report.aliases import plot_aliases
from optdesign.report.designs import plot_designs
from optdesign.report.fitted import plot_fractions, plot_response, plot_variance
from optdesign.report.sensitivity import plot_sensitivity
from optdesign.result import Result
from optdesign.result.power import check_sigma
from optdesign.solve.compiled import compiled_of

KINDS = ("sensitivity", "response", "design", "variance", "fds", "aliases")
_OF_THE_FIT = {"response": plot_response, "variance": plot_variance, "fds": plot_fractions}


def plot(results: Mapping[str, Result], kind: Any, ax: Axes | None, sigma: float, n: Any) -> Axes:
    """See `Result.plot`. A result that is not compared has no name."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"There is no plot of the kind {kind!r}.{nearest(str(kind), KINDS)} Choose from "
            f"{', '.join(KINDS)}."
        )
    first = next(iter(results.values()))
    check_sigma(compiled_of(first.problem), sigma)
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
    return plot_sensitivity(first._verified(), ax)
