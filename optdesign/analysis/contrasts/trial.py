"""The test on a trial's results: a mean for each arm, and the contrasts of those means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import betaln, stdtrit, xlogy

from optdesign._util.arrays import Array, Index
from optdesign.analysis.contrasts.covariates import as_formula
from optdesign.analysis.contrasts.curves import FLAT, Curves
from optdesign.analysis.contrasts.largest_t import LargestT
from optdesign.analysis.contrasts.power import ALL_FLAT, defined, directions, distinct
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.solution import NoEstimate, Solution
from optdesign.analysis.fitting import fit_of
from optdesign.analysis.inference.goodness import rows_of
from optdesign.errors import InputError
from optdesign.symbolic import Model, to_spec
from optdesign.symbolic.likelihoods.exponential import ExponentialFamily
from optdesign.symbolic.parse.tokens import quote

_DISPERSIONS = np.log([1e-6, 1e4])  # from Poisson counts to nearly all of them 0
_SETTLED, _MOST_ROUNDS = 1e-4, 20  # a relative change of the dispersion that moves no t


def off_the_edges(family: ExponentialFamily, y: Array, counts: Array, arm: Index) -> Array:
    """If an arm has only one outcome, add half of each outcome to every arm.

    Its logit or logarithm would otherwise be infinite (Firth, Biometrika 80, 27-38, 1993).
    `y` (rows, 1) averages `counts` patients.
    """
    sizes = np.bincount(arm, counts)
    if not np.isin(np.bincount(arm, counts * y[:, 0]) / sizes, family.edges).any():
        return y
    return np.asarray((y * sizes[arm, None] + 0.5) / (sizes[arm, None] + len(family.edges) - 1))


class Trial:
    """The `data`, with the `solution` of a model that has a mean for each of the `doses`."""

    def __init__(self, curves: Curves, data: Data, terms: Mapping[str, str], alpha: float) -> None:
        self.curves, self.alpha = curves, alpha
        self.doses, arm = np.unique(data.points[curves.factor], return_inverse=True)
        if len(self.doses) < 2:
            raise InputError("All the patients have one dose. A contrast needs at least two.")
        self._sizes = np.bincount(arm, data.counts)
        y = off_the_edges(curves.family, data.y, data.counts, arm)
        self.is_corrected, self.data = y is not data.y, replace(data, y=y, ordered={})
        formula = f"0 + C({quote(curves.factor)}){as_formula(list(terms.values()))}"
        self.family, self.solution = self._with_its_dispersion(formula, data.y[:, 0])
        size, self.df = len(self.doses), self.solution.student
        self._means = self.solution.theta[:size]
        self._covariance = self.solution.covariance[:size, :size]
        if not np.sqrt(self._covariance.diagonal().min()) > FLAT * np.abs(self._means).max():
            raise InputError("The responses do not vary within the arms, so nothing can be tested.")
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance))
        shapes = curves.predictors(self.doses)[curves.tested]
        self._directions = self._directions_of(shapes)
        if not len(rows := defined(self._directions_of(distinct(shapes)))):
            raise InputError(ALL_FLAT)
        self._largest = LargestT(rows, self.df)

    def _with_its_dispersion(self, formula: str, y: Array) -> tuple[dict[str, Any], Solution]:
        """The family and the fit. The means and any dispersion are estimated in turn."""
        spec = to_spec(self.curves.model)
        family = {key: v for key, v in spec.items() if key in ("family", "link", "dispersion")}
        solution = self._fitted(Model.glm(formula, **family))
        for _ in range(_MOST_ROUNDS if "dispersion" in family else 0):
            found = _dispersion(y, rows_of(solution).fitted[:, 0])
            if abs(found / family["dispersion"] - 1) < _SETTLED:
                break
            family["dispersion"] = found
            solution = self._fitted(Model.glm(formula, **family))
        return family, solution

    def _fitted(self, model: Model) -> Solution:
        try:
            return fit_of(model, self.data.of(model), None, None, None)._solution
        except NoEstimate:
            raise InputError(
                "The means of the arms cannot be estimated with their errors. There may be too few "
                "patients, or a covariate may repeat the dose or another covariate, or foretell "
                "the outcome exactly. If so, leave it out."
            ) from None

    def _directions_of(self, shapes: Array) -> Array:
        return directions(shapes @ self._whiten.T, self._whiten.sum(1))

    @cached_property
    def critical_value(self) -> float:
        """The critical value for the variances that the arms have shown."""
        return self._largest.critical_value(self.alpha)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """By curve, the t statistic and its adjusted p-value."""
        t = self._directions @ self._whiten @ self._means
        names = pd.Index(list(self.curves.members))[self.curves.tested]
        return pd.DataFrame({"t": t, "p": [self._largest.adjusted(each) for each in t]}, names)

    @cached_property
    def arms(self) -> pd.DataFrame:
        """By dose, the patients, and the mean of the average one with its 95% interval."""
        half = stdtrit(self.df, 0.975) * np.sqrt(self._covariance.diagonal())
        inverse = self.curves.link.inverse
        low, high = np.sort([inverse(self._means - half), inverse(self._means + half)], axis=0)
        columns = {
            "n": self._sizes.astype(int),
            "mean": inverse(self._means),
            "low": low,
            "high": high,
        }
        return pd.DataFrame(columns, pd.Index(self.doses, name=self.curves.factor))


def _dispersion(y: Array, means: Array) -> float:
    """The dispersion of negative binomial counts with these means, by maximum likelihood."""

    def loss(log_dispersion: float) -> float:
        size = np.exp(-log_dispersion)
        ways = -betaln(size, y + 1) - np.log(size + y)
        return -float(
            np.sum(ways + xlogy(y, means / (means + size)) - size * np.log1p(means / size))
        )

    return float(np.exp(minimize_scalar(loss, bounds=_DISPERSIONS, options={"xatol": 1e-7}).x))
