"""Tests of whole terms, each after all the terms that do not contain it, and of lack of fit.

These are the tests of type II (Fox and Weisberg, An R Companion to Applied Regression, 2019). In a
generalized linear model without random blocks they compare deviances. Otherwise they are Wald's,
which for a linear model is the same. Among random blocks the denominator's degrees of freedom are
those of Fai and Cornelius (Journal of Statistical Computation and Simulation 54, 363-378, 1996).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from optdesign._util.arrays import Array, Index, sums
from optdesign._util.columns import distinct_rows
from optdesign.analysis.estimating.estimation import by_statsmodels
from optdesign.analysis.estimating.families import exponential_family, is_normal
from optdesign.analysis.estimating.solution import Solution
from optdesign.analysis.estimating.structured import Linearised
from optdesign.analysis.inference.goodness import rows_of
from optdesign.diagnostics.freedom import joint_freedom
from optdesign.solve.ranks import spanning_basis
from optdesign.structure.base import indicators
from optdesign.structure.effects import lies_within
from optdesign.symbolic import to_spec
from optdesign.symbolic.left_sides import split_outside_brackets
from optdesign.symbolic.model import terms_of

LACK_OF_FIT = "lack of fit"
_ENOUGH_TRIALS = 5  # at the average setting; with fewer, a binomial deviance is far from χ²
_SPANNED = 1e-7  # what is left of a unit column that lies in the span of others


class Test(NamedTuple):
    """Where σ is known, `residual_df` is infinite and F is χ² over its degrees of freedom."""

    df: int
    residual_df: float
    F: float

    @property
    def p(self) -> float:
        """The chance of so large an F."""
        if self.residual_df == np.inf:
            return float(chdtrc(self.df, self.df * self.F))
        return float(fdtrc(self.df, self.residual_df, self.F))


def anova(fit: Solution) -> pd.DataFrame:
    """A row for each fixed stratum and each term, and one for lack of fit if that can be tested."""
    tests = _of_terms(fit)
    if (found := _lack_of_fit(fit)) is not None:
        tests[LACK_OF_FIT] = found
    table = pd.DataFrame(
        [(*each, each.p) for each in tests.values()], list(tests), [*Test._fields, "p"]
    )
    return table.astype({"residual_df": float})


def _of_terms(fit: Solution) -> dict[str, Test]:
    terms = {name: some for name, some in terms_of(fit.runs.model).items() if name != "Intercept"}
    parts = {name: {*split_outside_brackets(name, ":")} for name in terms}
    above = {name: [other for other in terms if parts[name] < parts[other]] for name in terms}
    if fit.in_blocks is not None:
        fit, strata = fit.in_blocks
        terms = {**{name: list(some) for name, some in strata.items()}, **terms}
    linearised, names = fit.linearised, list(fit.runs.model.parameters)
    fixed = [] if linearised is None else linearised.runs.strata.tolist()
    places = {name: [k for k, own in enumerate(fixed) if own == name] for name in fixed}
    if linearised is not None:
        blocks = {each.name: each.block for each in linearised.runs.dependence.strata}
        for name in places:
            above[name] = [n for n in places if n != name and lies_within(blocks[n], blocks[name])]
    places |= {name: [len(fixed) + names.index(p) for p in some] for name, some in terms.items()}
    freedom = fit.freedom if linearised is None else linearised.model.freedom
    found, matrix = {}, _model_matrix(fit)
    for name, own in places.items():
        higher = [place for other in above.get(name, ()) for place in places[other]]
        if matrix is not None:
            smaller, larger = (np.delete(matrix, some, axis=1) for some in (own + higher, higher))
            found[name] = _by_deviance(fit, smaller, larger, len(own))
        elif own:
            found[name] = _wald(*fit.with_fixed_blocks, own, higher, freedom)
    return found


def _model_matrix(fit: Solution) -> Array | None:
    """The model matrix of the rows, with any fixed blocks first; None where tests are Wald's."""
    runs, linearised = fit.runs, fit.linearised
    if runs.linear is None or is_normal(runs.model) or runs.weighted or fit.held:
        return None
    assert fit.responses.single is not None
    matrix = runs.linear[0][fit.responses.single[0]]
    if linearised is None:
        return matrix
    shared = linearised.ratios or linearised.runs.dependence.correlation is not None
    return None if shared else np.hstack([linearised.runs.fixed, matrix])


def _by_deviance(fit: Solution, smaller: Array, larger: Array, df: int) -> Test:
    assert fit.runs.linear is not None
    assert fit.responses.single is not None
    rows = fit.data.y[:, 0], fit.data.counts, fit.runs.linear[1][fit.responses.single[0]]
    more, less = (by_statsmodels(fit.runs, each, *rows).deviance for each in (smaller, larger))
    residual_df = fit.student if fit.scale == 1 else fit.spare
    return Test(df, residual_df, max(more - less, 0) / df / fit.scale)


def _wald(
    estimates: Array,
    covariance: Array,
    own: list[int],
    higher: list[int],
    freedom: Callable[[Array], Array],
) -> Test:
    """Test the `own` coefficients, as they would be estimated without the `higher` ones."""
    units = np.sqrt(covariance.diagonal())
    if not (units > 0).all():  # a perfect fit
        return Test(len(own), float(freedom(np.eye(len(units))[:, own]).min()), np.nan)
    correlation, contrasts = covariance / units / units[:, None], np.eye(len(units))[:, own]
    contrasts[higher] = -np.linalg.solve(
        correlation[np.ix_(higher, higher)], correlation[np.ix_(higher, own)]
    )
    values, among = contrasts.T @ (estimates / units), contrasts.T @ correlation @ contrasts
    apart = np.linalg.eigh(among * units[own] * units[own, None])[1] * units[own, None]
    residual_df = joint_freedom(freedom(contrasts / units[:, None] @ apart))
    return Test(len(own), residual_df, float(values @ np.linalg.solve(among, values)) / len(own))


def _lack_of_fit(fit: Solution) -> Test | None:
    """Test against a free mean for each response at each setting; None unless runs repeat."""
    if (family := exponential_family(fit.runs.model)) is None:
        return None
    unused, seen = to_spec(fit.runs.model).get("unused", ()), fit.data.observed.T
    response, row = np.nonzero(seen)
    used = {name: column[row] for name, column in fit.data.points.items() if name not in unused}
    cell = distinct_rows(used | {"": 1.0 * response})[1]
    used_up = len(fit.theta)
    if fit.runs.sets is not None:  # the shares of each set add up to 1
        assert fit.responses.single is not None
        cell, used_up = fit.responses.single[0], used_up + fit.runs.size[1]
    runs, cells = fit.runs.recorded.sum(), int(cell.max()) + 1
    few = family.name in ("binomial", "choice") and runs < _ENOUGH_TRIALS * cells
    if cells <= used_up or runs == cells or few:
        return None
    if fit.linearised is not None:
        return _beside_the_blocks(fit.linearised, cell)
    y, fitted, weights, _ = (each.T[seen] for each in rows_of(fit))
    means, df = (sums(cell, weights * y) / sums(cell, weights))[cell], cells - used_up
    excess = weights @ family.deviance(means, fitted) / df
    if not family.scaled:
        return Test(df, np.inf, float(excess))
    pure = weights @ ((y - means) ** 2 / family.variance(means)) / (runs - cells)
    return Test(df, runs - cells, float(excess / pure))


def _beside_the_blocks(linearised: Linearised, cell: Index) -> Test | None:
    """Lack of fit, with new variances (Goos and Gilmour, J. Qual. Technol. 49, 320, 2017)."""
    model, marks = linearised.model, linearised.whiten(indicators(cell))
    basis = spanning_basis(np.hstack([model.nuisance, model.columns]))[0]
    marks = marks / np.linalg.norm(marks, axis=0)
    left, spectrum, _ = np.linalg.svd(marks - basis @ (basis.T @ marks), full_matrices=False)
    if not 0 < (df := int((spectrum > _SPANNED).sum())) <= model.spare - model.scaled:
        return None
    whole = model.with_columns(left[:, :df])
    root = whole.root()
    own = list(range(len(root) - df, len(root)))
    return _wald(whole.coefficients, whole.scale * root @ root.T, own, [], whole.freedom)
