"""Drawing and fitting responses whose distribution depends on several values.

Without a start, linear predictors get one from statsmodels where it has the model, and otherwise
from rough values. Fisher scoring with step halving then finishes the fit, and judges it.
Survival data bring their own censoring, so their fits use the observed information.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from optdesign._util.arrays import Array, Index
from optdesign.analysis.families import vector_likelihood
from optdesign.analysis.runs import Estimate, Responses, Runs
from optdesign.errors import OptDesignError
from optdesign.symbolic.likelihoods.categorical import Continuation, Cumulative, Multinomial
from optdesign.symbolic.likelihoods.survival import Exponential, Survival
from optdesign.symbolic.likelihoods.vector import VectorLikelihood

_MOST_STEPS, _MOST_HALVINGS = 300, 30
_SETTLED = 1e-10  # the squared length of a scoring step, in standard errors
_NEARLY_SETTLED = 1e-6  # the same, once no step gains
_DIFFERENCE = 1e-4  # in standard errors
_PROBE = 0.01  # in standard errors, for the curvature
_LEAST_CURVATURE = 1e-8  # of the expected one
_FLAT = 0.02  # of the usual fall of the log-likelihood over that distance


def draw_each_run(runs: Runs, truth: Array, rng: np.random.Generator) -> Responses:
    """Draw one experiment; the responses' columns stand side by side."""
    likelihood = _likelihood(runs)
    point = np.repeat(np.arange(len(runs.x)), runs.counts.astype(int))
    values = runs.values(truth[None])[0, point].swapaxes(0, 1)
    y = np.hstack([likelihood.draw(rng, each) for each in values])
    return Responses.of(point, y, np.ones(len(y)))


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
    theta = np.linalg.lstsq(np.concatenate(matrices), rough.ravel())[0]
    return np.where(matrices.any((0, 1)), theta, 1.0)


def _separated(runs: Runs, point: Index, y: Array) -> bool:
    """For linear predictors, by a linear program (Konis, DPhil thesis, Oxford, 2007)."""
    if len(runs.model.responses) > 1 or (linear := runs.model_matrices) is None:
        return False
    matrices = linear[0]
    if (gains := _likelihood(runs).gains(y, matrices.shape[1])) is None:
        return False
    rows = np.unique(np.concatenate(gains @ matrices[point]), axis=0)
    rows = rows / np.maximum(np.abs(rows).max(0), np.finfo(float).tiny)
    limits = np.repeat([0.0, 1.0], len(rows))
    found = linprog(-rows.sum(0), np.vstack([-rows, rows]), limits, bounds=(None, None))
    return bool(found.success and found.fun < -0.5)


def _observed(totals: Callable[[Array], Array], theta: Array, root: Array) -> Array:
    """The root of the inverse of the observed information, from that of the expected one."""
    steps, size = _PROBE * root.T, len(theta)
    shifts = np.stack([steps[:, None] + steps, steps[:, None] - steps]).reshape(-1, size)
    both, apart = (totals(theta + shifts) + totals(theta - shifts)).reshape(2, size, size)
    if not np.isfinite(curvature := (apart - both) / (4 * _PROBE**2)).all():
        return root
    values, vectors = np.linalg.eigh(curvature)
    return root @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


def _by_statsmodels(
    likelihood: VectorLikelihood, matrices: Array, offsets: Array, y: Array
) -> Array | None:
    """Its estimate from the model matrices (runs, predictors, p); None if it lacks the model."""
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
    """That of all the runs at each row of `thetas`; −inf where the model is undefined."""
    assert responses.single is not None
    likelihood, (point, y) = _likelihood(runs), responses.single
    try:
        values = runs.values(thetas)[:, point]
    except OptDesignError:  # the differential equations could not be integrated
        return np.full(len(thetas), -np.inf)
    parts = [
        likelihood.log_likelihood(np.tile(own, (len(thetas), 1)), np.concatenate(values[:, :, i]))
        for i, own in enumerate(np.hsplit(y, len(runs.model.responses)))
    ]
    return np.fmax(np.sum(parts, axis=0).reshape(len(thetas), -1).sum(1), -np.inf)


def score_to_the_top(runs: Runs, responses: Responses, theta: Array) -> Estimate:
    """Fit the model from the start `theta`."""
    assert responses.single is not None
    likelihood, (point, y) = _likelihood(runs), responses.single
    size, totals = len(theta), partial(log_likelihoods, runs, responses)
    if _separated(runs, point, y):
        return Estimate("separated", theta)
    value, halvings = totals(theta[None])[0], 0.5 ** np.arange(_MOST_HALVINGS)[:, None]
    for _ in range(_MOST_STEPS):
        if not np.isfinite(value + (factors := runs.information(theta)).sum()):
            break
        if (root := runs.root(factors)) is None:
            return Estimate("singular", theta)
        if isinstance(likelihood, Survival):
            root = _observed(totals, theta, root)
        around = totals(theta + _DIFFERENCE * np.vstack([root.T, -root.T]))
        step = (around[:size] - around[size:]) / (2 * _DIFFERENCE)
        if not np.isfinite(length := step @ step):
            break
        trials = theta + halvings * (root @ step)
        found = totals(trials[:3])
        found = found if found.max() > value else totals(trials)
        if length > _SETTLED and found.max() > value:
            theta, value = trials[found.argmax()], found.max()
            continue
        if length > _NEARLY_SETTLED:
            break
        # Under separation the likelihood goes on rising, however little, beyond the last step.
        beyond = totals(theta[None] + _PROBE * root @ step / max(np.sqrt(length), 1e-300))[0]
        if length and beyond > value - _FLAT * _PROBE**2 / 2:
            return Estimate("separated", theta)
        return Estimate("converged", theta, root, 1.0)
    return Estimate("failed", theta)


def _likelihood(runs: Runs) -> VectorLikelihood:
    likelihood = vector_likelihood(runs.model)
    assert likelihood is not None
    return likelihood
