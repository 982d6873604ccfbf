"""Fitting any model to pilot data."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Unpack

import numpy as np
import pandas as pd

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import as_columns, as_numbers, distinct_rows, holds_truths, is_number
from optdesign._util.frames import as_pandas
from optdesign._util.parallel import ignoring, numerics
from optdesign.analysis.bounds import Bounds
from optdesign.analysis.estimation import estimate
from optdesign.analysis.families import exponential_family, require_likelihood, vector_likelihood
from optdesign.analysis.maximum_likelihood import maximize_likelihood
from optdesign.analysis.observations import Below, read_observations
from optdesign.analysis.pilot import Estimates, Fit, whole
from optdesign.analysis.runs import Estimate, Responses, Runs
from optdesign.analysis.sheets import BatchSheet
from optdesign.analysis.vector_fits import first_guess
from optdesign.combinations import Feature, present, refuse
from optdesign.design import Design, of_subjects
from optdesign.errors import InputError
from optdesign.symbolic import Model, kernel_of, likelihood_of
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.survival import Survival
from optdesign.symbolic.model import population_of
from optdesign.symbolic.population.events import Subject
from optdesign.tables.options import TableOptions

SEPARATED = (
    "The data are separated: the fit improves for ever as it takes some outcomes to be certain, "
    "so there is no estimate. Add runs where the outcome is in doubt, or fit fewer parameters."
)
_PAIR = r"\(\s*`?([^,`]+?)`?\s*,\s*`?([^,`]+?)`?\s*\)"
_CBIND, _SURV = re.compile("cbind" + _PAIR), re.compile("Surv" + _PAIR)


def fit(
    model: Model,
    data: pd.DataFrame | Mapping[str, Any] | str | PathLike[str],
    start: Mapping[str, float] | pd.Series | None = None,
    *,
    response: str | Sequence[str] | None = None,
    trials: str | int | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Unpack[TableOptions],
) -> Fit:
    """Fit a model to pilot data by maximum likelihood, or by least squares with its weights.

    Parameters
    ----------
    model : Model
    data : DataFrame, dict or path-like
        One row a run, with a column for each factor and each response. Rows that NONMEM's
        columns mark as doses are left out. A response may be yes or no under the binomial family,
        and ``<0.25`` or ``BLQ`` under a limit of quantification. The run sheet of batches has a
        row for each response of each sample, which its column ``of`` names.
    start : dict, optional
        A guess for each parameter. A generalized linear model needs none.
    response : str or list of str, optional
        The column of each response. By default it is the left side of the formula. Categories
        are numbered from 1, or a ``pd.Categorical``. Survival times are ``"Surv(time, status)"``,
        or one column in which a time at the model's `censor` is censored. In the run sheet of
        batches, one column may hold the values of all the responses.
    trials : str or int, optional
        For a binomial model whose response counts successes, the column of trials, or their
        number in every row. A response ``cbind(successes, failures)`` needs none.
    bounds : dict, optional
        ``(low, high)`` for some parameters, with None for no bound, as in ``{"km": (0, None)}``.
        The estimates, `.box()` and `.prior()` keep within them.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Returns
    -------
    Fit
        With `.model`, `.theta`, `.covariance`, `.sigma`, `.design`, `.box()` and `.prior()`.

    Raises
    ------
    OptDesignError
        If a value is missing, the data are separated, or the fit does not converge.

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
    require_likelihood(model, "fitted")
    refuse({Feature.FIT}, present(POPULATION=population_of(model)))
    data = as_pandas(data)
    sheet = BatchSheet.of(model, data, options)
    in_one_column = sheet is not None and isinstance(response, str)
    names = _response_names(model, [response] * len(model.responses) if in_one_column else response)
    if isinstance(likelihood_of(model), Survival) and (pair := _SURV.fullmatch(names[0])):
        names = list(pair.groups())
    numbered = _numbered(model, data, names[0])
    read: Callable[..., pd.DataFrame] = partial(read_observations, model, numbered, options=options)
    read = read if sheet is None else partial(sheet.read, numbered)
    table, names, column = _with_trials(model, read, names, trials)
    observed = None
    if sheet is not None and len(model.responses) > 1:
        names, observed = list(model.responses), sheet.observed(table)
    points = as_columns(table, "the data", model.factors)
    ordered = _ordered_levels(model, data, table)
    with numerics():
        table = _at_the_limits(model, table, names, points, ordered)
    y, counts = _observations(model, table, names, column)
    with numerics():
        runs, responses = summarise(model, points, y, counts, ordered, observed)
        within = Bounds.read(bounds, runs.model.parameters)
        found = _estimate(runs, _completed(runs, responses, table[names[0]]), start, within)
    assert found.root is not None
    parameters = list(runs.model.parameters)
    design = Design(points, counts=counts)
    if sheet is not None and column is None:  # a row with trials is several samples
        design = of_subjects(
            sheet.design(table), Subject(runs.model, found.theta[None], is_batch=True)
        )
    return Fit(
        model=runs.model,
        theta=Estimates(zip(parameters, found.theta.tolist(), strict=True)),
        covariance=pd.DataFrame(found.scale * found.root @ found.root.T, parameters, parameters),
        sigma=float(np.sqrt(found.scale)),
        design=design,
        _runs=runs,
        _freedom=runs.spare if likelihood_of(model).scaled else None,
        _spare=runs.spare,
        _bounds=within,
    )


def summarise(
    model: Model,
    points: dict[str, Any],
    y: Array,
    counts: Array,
    ordered: Levels | None = None,
    observed: Mask | None = None,
) -> tuple[Runs, Responses]:
    """Gather the rows at each distinct point; `y` (rows, r) averages `counts` runs a row.

    Rows that have `observed` different responses stay apart.
    """
    patterns = np.empty((0, len(y))) if observed is None else observed.T
    first, group = distinct_rows(
        points | {f"observed {i}": 1.0 * p for i, p in enumerate(patterns)}
    )
    totals = np.bincount(group, counts).astype(float)
    distinct = {name: column[first] for name, column in points.items()}
    runs = Runs.at(model, distinct, totals, ordered)
    if observed is not None:
        runs = replace(runs, observed=observed[first])
    return runs, Responses.of(group, y, counts)


def _response_names(model: Model, response: Any) -> list[str]:
    names = [response] if isinstance(response, str) else response
    names = model.responses if names is None else names
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or len(names) != len(model.responses):
        raise InputError(f"response must name a column for each of {', '.join(model.responses)}.")
    if shared := set(names) & set(model.factors):
        advice = Advice("Name the response's own column, as in {}.", "response", "y")
        raise AdvisedError(f"{shared.pop()!r} is a factor.", advice)
    return list(names)


def _numbered(model: Model, data: Any, name: str) -> Any:
    """The data with a ``pd.Categorical`` response as the numbers of its categories."""
    column = data.get(name) if isinstance(data, pd.DataFrame | Mapping) else None
    has_categories = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    if not (has_categories and isinstance(likelihood_of(model), Categorical)):
        return data
    codes = pd.Categorical(column).codes
    return pd.DataFrame(data).assign(**{name: np.where(codes < 0, np.nan, codes + 1)})


def _completed(runs: Runs, responses: Responses, column: pd.Series) -> Responses:
    """Check categories against the model, and give times without a status theirs."""
    assert responses.single is not None
    likelihood, (point, y), name = likelihood_of(runs.model), responses.single, column.name
    if not isinstance(likelihood, Categorical | Survival):
        return responses
    values = runs.values(np.ones((1, len(runs.model.parameters))))[0, point, 0]
    if isinstance(likelihood, Categorical) and y.max() > values.shape[1] + 1:
        raise InputError(
            f"Row {column.idxmax()} of the data has {name} = {y.max():g}, but the model's "
            f"categories are 1 to {values.shape[1] + 1}. K categories need K - 1 formulas."
        )
    if isinstance(likelihood, Categorical) or y.shape[1] > 1:
        return responses
    if likelihood.ends > 1:
        raise AdvisedError(
            "Say which times are censored, in a column that is 1 for an event and else 0.",
            Advice("Name it as in {}.", "response", f"Surv({name}, status)"),
        )
    seen = y[:, 0] < (values[:, -1] if likelihood.ends else np.inf)
    return Responses.of(point, np.column_stack([y, seen]), np.ones(len(y)))


def _ordered_levels(model: Model, data: Any, table: pd.DataFrame) -> Levels:
    """The levels that occur in each ``pd.Categorical`` or logical column, in its own order."""
    found: dict[str, Any] = {}
    for name in model.factors:
        given = data[name] if isinstance(data, pd.DataFrame | Mapping) else table[name]
        if holds_truths(given) or holds_truths(table[name]):
            found[name] = (False, True)
        elif isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            order = pd.Categorical(given).codes[table.index - 1].argsort()
            found[name] = pd.unique(table[name].to_numpy()[order]).tolist()
    return found


def _with_trials(
    model: Model, read: Callable[..., pd.DataFrame], names: list[str], trials: Any
) -> tuple[pd.DataFrame, list[str], str | None]:
    """Return the table, its columns of responses, and its column of trials if it has one."""
    pair = _CBIND.fullmatch(names[0]) if len(names) == 1 else None
    if pair and (model.family != "binomial" or trials is not None):
        raise InputError(f"{names[0]} is for a binomial model, and takes the place of trials.")
    if pair:
        table = read([pair[1]], [pair[2]])
        total = as_numbers(table, "the data", pair.groups()).sum(1)
        column = " + ".join(pair.groups())
        return table.assign(**{column: total}), [pair[1]], column
    if trials is None:
        return read(names, []), names, None
    if model.family != "binomial" or not (isinstance(trials, str) or is_number(trials)):
        raise InputError(
            "trials names a column of the data or gives one number, and only for a binomial model."
        )
    if isinstance(trials, str):
        return read(names, [trials]), names, trials
    column = f"trials={whole(trials, 'trials', 1, 10**15)}"
    return read(names, []).assign(**{column: trials}), names, column


def _at_the_limits(
    model: Model, table: pd.DataFrame, names: list[str], points: dict[str, Any], ordered: Levels
) -> pd.DataFrame:
    """Put a response that lies `Below` a value at the model's limit, which stands for all such."""
    for place, name in enumerate(names):
        if table[name].dtype != object:
            continue
        below = np.array([isinstance(value, Below) for value in table[name]])
        values = table[name].to_numpy(float)
        if below.any():
            runs = Runs.at(model, points, np.ones(len(table)), ordered)
            limits = runs.values(np.ones((1, len(runs.model.parameters))))[0, :, place, -1]
            for row in np.flatnonzero(below & (values > limits) & ~np.isclose(values, limits))[:1]:
                raise InputError(
                    f"Row {table.index[row]} of the data has {name} below {values[row]:g}, but the "
                    f"model's limit of quantification is {limits[row]:g}. Make them agree."
                )
            values = np.where(below, limits, values)
        table = table.assign(**{name: values})
    return table


def _observations(
    model: Model, table: pd.DataFrame, names: list[str], trials: str | None
) -> tuple[Array, Array]:
    """Return the average response of each row, and the runs that the row stands for."""

    def require(fine: Mask, name: str, wanted: str) -> None:
        if not fine.all():
            row = int(np.argmin(fine))
            value = table[name].iloc[row]
            raise InputError(
                f"Row {table.index[row]} of the data has {name} = {value:g}, but {wanted}."
            )

    y, family = as_numbers(table, "the data", names), likelihood_of(model)
    if trials is None:
        if isinstance(family, Survival) and len(names) > 1:
            require(np.isin(y[:, 1], (0, 1)), names[1], "a status is 1 for an event, or else 0")
        for name, column in zip(names[: len(model.responses)], y.T, strict=False):
            require(family.admits(column), name, f"{model.family} responses are {family.responses}")
        return y, np.ones(len(y))
    counts = as_numbers(table, "the data", [trials])[:, 0]
    require((counts >= 1) & (counts % 1 == 0), trials, "trials are whole numbers of at least 1")
    for name, column in zip(names, y.T, strict=True):
        fine = (column >= 0) & (column <= counts) & (column % 1 == 0)
        require(fine, name, f"successes are whole numbers from 0 to {trials}")
    return y / counts[:, None], counts


def _estimate(runs: Runs, responses: Responses, start: Any, bounds: Bounds) -> Estimate:
    """Return the estimate, or say why there is none."""
    parameters = runs.model.parameters
    if runs.spare < likelihood_of(runs.model).scaled:
        raise InputError(
            f"{runs.counts.sum():.0f} runs are too few to estimate {len(parameters)} parameters "
            "and their errors. Add runs, or make some of the parameters constants."
        )
    theta = None
    if start is not None:
        theta = runs.vector(start, "start")
        if not bounds.hold(theta):
            name = parameters[np.argmax(theta != theta.clip(*bounds))]
            raise InputError(f"The start of {name!r} lies outside its bounds. Change one of them.")
        kernel_of(runs.model).calibrate(runs.x, theta[None])
        runs.require_defined(theta, "the values in start")
    elif vector_likelihood(runs.model) is not None:
        with ignoring():  # the fit judges where this ends
            theta = first_guess(runs, responses)
    elif exponential_family(runs.model) is None:
        raise InputError(f"This family needs start, a guess for {', '.join(parameters)}.")
    if theta is None and runs.linear is None:
        raise InputError(f"A nonlinear model needs start, a guess for {', '.join(parameters)}.")
    if runs.linear is not None and (bad := ~np.isfinite(runs.linear[0]).all(1)).any():
        runs.require_defined(np.ones(len(parameters)), f"any values, in {bad.sum()} of the points,")
    if runs.linear is not None and runs.root(runs.linear[0]) is None:
        raise InputError(
            f"These runs cannot determine {runs.confounded(runs.linear[0])}. "
            "Add runs at other points, or drop a term."
        )
    found = estimate(runs, responses, theta)
    if found.status != "converged" and theta is not None and runs.linear is not None:
        found = estimate(runs, responses, None)
    if np.isfinite(bounds).any() and not (found.status == "converged" and bounds.hold(found.theta)):
        starts = [each.clip(*bounds) for each in (theta, found.theta) if each is not None]
        starts = [each for each in starts if np.isfinite(each).all()]
        fits = (maximize_likelihood(runs, responses, each, bounds) for each in starts)
        failure = found if found.status != "converged" else Estimate("failed", found.theta)
        found = next((each for each in fits if each.status == "converged"), failure)
    if found.status == "converged":
        return found
    if found.status == "separated":
        raise InputError(SEPARATED)
    end = ", ".join(f"{n} = {v:.5g}" for n, v in zip(parameters, found.theta, strict=True))
    where = f" It ended at {end}." if np.isfinite(found.theta).all() else ""
    if found.status == "singular":
        where += (
            f" There the data cannot determine {runs.confounded(runs.information(found.theta))}."
        )
    raise InputError(
        f"The fit did not converge.{where} Try other values in start. If none help, the data do "
        "not hold enough to estimate every parameter: add points, or make one a constant."
    )
