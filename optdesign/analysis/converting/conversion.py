"""From a model that statsmodels has fitted to ours, with a check that the two agree."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from optdesign._util.columns import as_columns
from optdesign._util.parallel import numerics
from optdesign.analysis.converting.statsmodels_fits import Fitted, read_fit
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.estimation import examine
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.solution import SEPARATED, Limits, Solution
from optdesign.analysis.estimating.structured import Dependence, DependentRuns
from optdesign.analysis.pilot import Fit
from optdesign.errors import InputError
from optdesign.symbolic import Model

_SAME = 1e-6  # relative; for a column of the model matrix, and for a fitted value near 0
_SAME_MEAN = 1e-5  # relative to a fitted value
_SAME_COVARIANCE = 0.01  # of the product of two standard errors


def from_fit(fit: Any) -> Fit:
    """Take the model, the estimates and the runs from a fitted statsmodels formula model.

    Parameters
    ----------
    fit : statsmodels results
        Of ``ols``, ``glm``, ``negativebinomial``, ``logit``, ``probit``, ``poisson`` or
        ``mixedlm`` in `statsmodels.formula.api`. Of the last, the random effects must be those of
        blocks, and not slopes.

    Returns
    -------
    Fit
        As `fit` returns it.

    Raises
    ------
    OptDesignError
        If a part of the fit cannot be converted. The message names it.

    Examples
    --------
    >>> import optdesign as od
    >>> import pandas as pd
    >>> import statsmodels.formula.api as smf
    >>> data = pd.DataFrame({"x": [0, 0, 1, 2, 2], "y": [2, 3, 5, 9, 12]})
    >>> pilot = od.from_fit(smf.poisson("y ~ x", data).fit(disp=False))
    >>> pilot.model.parameters, pilot.design.counts
    (('Intercept', 'x'), array([2, 1, 2]))
    """
    with numerics():
        fitted = read_fit(fit)
        # The formula keeps statsmodels' names, but cannot express every term.
        model = None
        with suppress(InputError):
            model, names = _checked(fitted, *fitted.source.by_formula())
        if model is None:
            model, names = _checked(fitted, *fitted.source.by_columns())
        order = [names.index(name) for name in model.parameters]
        theta, covariance = fitted.theta[order], fitted.covariance[np.ix_(order, order)]
        data = _data(fitted, model)
        runs, responses = data.gathered(model)
        if examine(runs, responses, theta).status == "separated":
            raise InputError(SEPARATED)
        _check_precision(fitted, runs, theta, covariance)
        student, limits = fitted.freedom or np.inf, Limits.read(None, runs)
        parts = theta, covariance, fitted.scale, fitted.spare, student, limits
        found = Solution(data, runs, responses, *parts)
        if fitted.strata:
            assert responses.single is not None
            dependence = Dependence(fitted.strata)
            dependent = DependentRuns(runs, responses.single[0], data, dependence, theta)
            ratios = [each.ratio or 0.0 for each in fitted.strata]
            found = replace(found, linearised=dependent.fit(theta, limits.allowed, ratios)[1])
    return Fit._of(found)


def _data(fitted: Fitted, model: Model) -> Data:
    used = fitted.counts > 0
    points, y = (
        as_columns(fitted.source.rows[used], "the data", model.factors),
        fitted.y[used, None],
    )
    blocks = {each.name: each.block + 1.0 for each in fitted.strata}
    index = fitted.index[used]
    return Data(
        model.responses, points, y, fitted.counts[used], np.ones_like(y, bool), blocks, index=index
    )


def _checked(fitted: Fitted, model: Model, names: list[str]) -> tuple[Model, list[str]]:
    """Require the fit's own model matrix and fitted values of `model`, row by row."""
    source = fitted.source
    runs = Runs.at(model, as_columns(source.rows, "the data", model.factors), fitted.counts)
    parameters = runs.model.parameters
    if sorted(parameters) != sorted(names) or runs.linear is None:
        raise InputError(f"Cannot convert the coefficients {', '.join(names)}.")
    for name, (label, column) in zip(names, source.matrix.items(), strict=True):
        ours = runs.linear[0][:, parameters.index(name)]
        if not np.allclose(ours, column, rtol=_SAME, atol=_SAME * column.std(ddof=0)):
            raise InputError(
                f"Cannot convert the term {label}: its values here differ from those in the fit. "
                "If the data have changed since, fit again. Otherwise make the term a column of "
                "the data."
            )
    theta = fitted.theta[[names.index(name) for name in parameters]]
    slack = _SAME * np.abs(fitted.mean).max()
    if not np.allclose(runs.mean(theta)[:, 0], fitted.mean, rtol=_SAME_MEAN, atol=slack):
        raise InputError(
            "Cannot convert the fit: the converted model does not reproduce its fitted values. "
            "Declare the model with od.Model, and fit it with od.fit."
        )
    return runs.model, names


def _check_precision(fitted: Fitted, runs: Runs, theta: Any, covariance: Any) -> None:
    """Require estimates that mean something, and the fit's covariance of our information."""
    if not fitted.converged:
        raise InputError("The fit did not converge. Raise maxiter or simplify it, and fit again.")
    runs.require_defined(theta, "the fit's estimates")
    factors = runs.information(theta)
    if (root := runs.root(factors)) is None:
        raise InputError(
            f"The fit's data cannot determine {runs.confounded(factors)}. "
            "Drop a term or an unused level, and fit again."
        )
    if not np.isfinite(covariance).all() or (covariance.diagonal() < 0).any():
        raise InputError("The fit has no standard errors. Add runs or drop terms, and fit again.")
    ours = fitted.scale * root @ root.T
    spread = np.sqrt(np.outer(ours.diagonal(), ours.diagonal()))
    if fitted.expected and not (np.abs(ours - covariance) <= _SAME_COVARIANCE * spread).all():
        raise InputError(
            "Cannot convert the fit: its covariance is not the inverse of the information in its "
            "runs, as happens with constraints, a penalty or nearly collinear terms. Fit it anew."
        )
