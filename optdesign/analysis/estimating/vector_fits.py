"""Fitting responses whose distribution depends on several values: a start, and the likelihood.

Without a start, linear predictors get one from statsmodels where it has the model, and otherwise
from rough values. `maximum_likelihood` then finishes the fit, and judges it.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.families import vector_likelihood
from optdesign.analysis.estimating.runs import Responses, Runs, where_integrable
from optdesign.symbolic.likelihoods.categorical import Continuation, Cumulative, Multinomial
from optdesign.symbolic.likelihoods.survival import Exponential
from optdesign.symbolic.likelihoods.vector import VectorLikelihood


def first_guess(runs: Runs, responses: Responses) -> Array | None:
    """A start for linear predictors, with 1 for any parameter of the family; else None."""
    likelihood = _likelihood(runs)
    assert responses.single is not None
    if (linear := runs.model_matrices) is None:
        return None
    point, y = responses.single
    matrices, offsets = linear[0][point], linear[1][point]
    with suppress(ValueError, np.linalg.LinAlgError):
        found = _by_statsmodels(likelihood, matrices, offsets, y)
        if found is not None and runs.defined(found[None]).all():
            return found
    rough = likelihood.crude(y, offsets.shape[1]) - offsets
    measured = (runs.measured[point] > 0).repeat(rough.shape[1] // len(runs.model.responses), 1)
    theta = np.linalg.lstsq(matrices[measured], rough[measured])[0]
    return np.where(matrices.any((0, 1)), theta, 1.0)


def is_separated(runs: Runs, responses: Responses) -> bool:
    """Test linear predictors by a linear program (Konis, DPhil thesis, Oxford, 2007)."""
    assert responses.single is not None
    likelihood, (point, y) = vector_likelihood(runs.model), responses.single
    if likelihood is None or len(runs.model.responses) > 1 or runs.model_matrices is None:
        return False
    matrices = runs.model_matrices[0]
    if (gains := likelihood.gains(y, matrices.shape[1])) is None:
        return False
    rows = np.unique(np.concatenate(gains @ matrices[point]), axis=0)
    rows = rows / np.maximum(np.abs(rows).max(0), np.finfo(float).tiny)
    limits = np.repeat([0.0, 1.0], len(rows))
    found = linprog(-rows.sum(0), np.vstack([-rows, rows]), limits, bounds=(None, None))
    return bool(found.success and found.fun < -0.5)


def _by_statsmodels(
    likelihood: VectorLikelihood, matrices: Array, offsets: Array, y: Array
) -> Array | None:
    """Estimate from the model matrices (runs, predictors, p); None for a model that it lacks."""
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    count, category = offsets.shape[1], y[:, :1] - 1
    if isinstance(likelihood, Exponential):  # the events are Poisson counts over their times
        exposure = offsets[:, 0] + np.log(y[:, 0])
        return sm.GLM(y[:, 1], matrices[:, 0], sm.families.Poisson(), exposure).fit().params
    if isinstance(likelihood, Continuation):  # a logistic regression on each step that is reached
        reached, stopped = category >= np.arange(count), 1.0 * (category == np.arange(count))
        family = sm.families.Binomial()
        return sm.GLM(stopped[reached], matrices[reached], family, offsets[reached]).fit().params
    if offsets.any() or len(np.unique(category)) != count + 1:
        return None
    if isinstance(likelihood, Multinomial):
        terms = matrices[:, 0, matrices[:, 0].any(0)]
        layout = block_diag(*[terms] * count)
        fit = sm.MNLogit((category[:, 0] + 1) % (count + 1), terms).fit(disp=False)
        logits = terms @ fit.params
    elif isinstance(likelihood, Cumulative):
        terms = matrices[:, 0, (matrices == matrices[:, :1]).all((0, 1))]
        layout = np.hstack([np.eye(count).repeat(len(y), 0), np.tile(terms, (count, 1))])
        model = OrderedModel(category[:, 0], terms, distr="logit")
        found = model.fit(method="bfgs", disp=False).params
        cuts = model.transform_threshold_params(found)[1:-1]
        logits = cuts - (terms @ found[: terms.shape[1]])[:, None]
    else:
        return None
    ours = np.concatenate(matrices.swapaxes(0, 1))
    same = np.linalg.matrix_rank(np.hstack([layout, ours])) == layout.shape[1] == ours.shape[1]
    return np.linalg.lstsq(ours, logits.T.ravel())[0] if same else None


def log_likelihoods(runs: Runs, responses: Responses, thetas: Array) -> Array:
    """The log-likelihood at each row of `thetas`; −inf where the model is undefined."""
    assert responses.single is not None
    likelihood, (point, y) = _likelihood(runs), responses.single

    def totals(some: Array) -> Array:
        values = runs.values(some)[:, point]
        parts = [
            likelihood.log_likelihood(np.tile(own, (len(some), 1)), np.concatenate(values[:, :, i]))
            for i, own in enumerate(np.hsplit(y, len(runs.model.responses)))
        ]
        measured = np.tile(runs.measured[point].T > 0, len(some))
        return np.where(measured, parts, 0).sum(0).reshape(len(some), -1).sum(1)

    return np.fmax(where_integrable(totals, thetas, -np.inf), -np.inf)


def _likelihood(runs: Runs) -> VectorLikelihood:
    likelihood = vector_likelihood(runs.model)
    assert likelihood is not None
    return likelihood
