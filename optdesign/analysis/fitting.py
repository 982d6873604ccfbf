"""Fitting any model to the results of an experiment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.solution import Limits, solved
from optdesign.analysis.pilot import Fit
from optdesign.analysis.sheets.reading import as_one, read_sheets, sources_of
from optdesign.errors import InputError, warn
from optdesign.solve.binding import require_its_structure, with_its_factor
from optdesign.structure.groups import Sequences
from optdesign.structure.kinds import Correlated, Kind, as_kind, form_of, headings_of
from optdesign.symbolic import Model, kernel_of
from optdesign.tables.options import TableOptions


def fit(
    model: Model,
    data: Any,
    start: Mapping[str, float] | pd.Series | None = None,
    *,
    response: str | Sequence[str] | None = None,
    trials: str | int | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    structure: Any = None,
    **options: Unpack[TableOptions],
) -> Fit:
    """Fit a model to data by maximum likelihood, or by least squares with its weights.

    Parameters
    ----------
    model : Model
    data : DataFrame, dict, path-like, or a list of them
        One row a run, with a column for each factor and each response. A missing response is left
        out, with a warning that names its row, and so are the rows that NONMEM's columns mark as
        doses. A response may be yes or no under the binomial family, and ``<0.25`` or ``BLQ``
        under a limit of quantification. The run sheet of batches has a row for each response of
        each sample, which its column ``of`` names.
    start : dict, optional
        A guess for each parameter. A generalized linear model needs none, nor does one of the
        catalogue.
    response : str or list of str, optional
        The column of each response, or an expression in columns, such as ``"log(y)"``. By default
        it is the left side of the formula. Categories are numbered from 1, or a
        ``pd.Categorical``. Survival times are ``"Surv(time, status)"``, or one column in which a
        time at the model's `censor` is censored. In the run sheet of batches, one column may hold
        the values of all the responses.
    trials : str or int, optional
        For a binomial model whose response counts successes, the column of trials, or their
        number in every row. A response ``cbind(successes, failures)`` needs none.
    bounds : dict, optional
        ``(low, high)`` for some parameters, with None for no bound, as in ``{"km": (0, None)}``.
        The estimates, `.box()` and `.prior()` keep within them. In a model of the catalogue, rates
        and half-maximal doses are positive unless they are named here.
    structure : Blocks, list of Blocks, Crossed, Correlated, Sequences or ChoiceSets, optional
        Fixed blocks are terms, and the variances of random ones are estimated by REML. The data's
        own columns of blocks count, whatever the sizes given here. A rate is taken as given,
        and so is a decay. Sequences need a column `subject` or `cluster`. Choices need one called
        `set`, and have 1 for the chosen alternative and 0 for the others, or counts.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Returns
    -------
    Fit
        With the estimates, and `estimates()`, `anova()`, `predict()`, `plot()` and `report()`.

    Raises
    ------
    OptDesignError
        If a setting is missing, the data are separated, or the fit does not converge.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
    >>> data = {"s": [50, 50, 200, 200], "rate": [24, 26, 49, 51]}
    >>> pilot = od.fit(model, data, {"vmax": 50, "km": 50})
    >>> {name: round(value, 4) for name, value in pilot.theta.items()}
    {'vmax': 75.0, 'km': 100.0}
    """
    if not isinstance(model, Model):
        raise InputError(
            f"fit takes an od.Model first, not a {type(model).__name__}. "
            "For a model that statsmodels has fitted, use od.from_fit."
        )
    kind = None if structure is None else as_kind(structure)
    model = with_its_factor(model, kind) if isinstance(kind, Correlated | Sequences) else model
    if kind is not None and (form_of(kind) or model.family == "choice"):
        require_its_structure(model, kind)
    reading = response, trials, options, form_of(kind)
    sheets = read_sheets(model, sources_of(data), block_columns(kind), *reading)
    return fit_of(model, as_one(sheets), kind, start, bounds)


def block_columns(kind: Kind | None) -> tuple[str, ...] | None:
    """The columns of block labels that a structure needs; None if it needs none."""
    return headings_of(kind) or None


def fit_of(
    model: Model, data: Data, kind: Kind | None, start: Any, bounds: Any, guess: Array | None = None
) -> Fit:
    """The fit to data that have been read. A problem's `guess` serves in place of a `start`."""
    for name in headings_of(kind):
        if name not in data.blocks:
            raise InputError(
                f"The data have no column {name!r} that gives the block of each run. Add it, give "
                "its heading as Blocks(..., name=), or fit the runs without a structure."
            )
    with numerics():
        runs, responses = data.gathered(model)
        limits = Limits.read(bounds, runs)
        theta = None if start is None else _checked_start(runs, start, limits)
        if theta is None and guess is not None and runs.model.parameters == model.parameters:
            theta = guess.clip(*limits.given)
        found = Fit._of(solved(runs, responses, data, kind, theta, limits))
    for note in found._cautions():
        warn(note)
    return found


def _checked_start(runs: Runs, start: Any, limits: Limits) -> Array:
    theta = runs.vector(start, "start")
    if not limits.given.hold(theta):
        name = runs.model.parameters[np.argmax(theta != theta.clip(*limits.given))]
        raise InputError(f"The start of {name!r} lies outside its bounds. Change one of them.")
    kernel_of(runs.model).calibrate(runs.x, theta[None])
    runs.require_defined(theta, "the values in start")
    return theta
