"""Reading the results of statsmodels: all that depends on its attributes is here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from optdesign._util.arrays import Array
from optdesign._util.frames import as_pandas
from optdesign.analysis.converting.formulas import Translator, read_terms
from optdesign.analysis.converting.translation import Source, offset_text
from optdesign.analysis.estimating.families import statsmodels_family
from optdesign.analysis.estimating.structured import Grouping
from optdesign.errors import InputError
from optdesign.symbolic.likelihoods.family import Family

_FAMILIES = {
    "OLS": ("gaussian", "identity"),
    "MixedLM": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative_binomial", "log"),
    "NegativeBinomialP": ("negative_binomial", "log"),
}
_INSTEAD = "Declare the model with od.Model, and fit it with od.fit."
_NO_SLOPES = (
    "Cannot convert a mixed model with random slopes, only one whose random effects are those of "
    "blocks. To plan for subjects whose slopes vary, use Model.population."
)


@dataclass(frozen=True)
class Fitted:
    """A fit in plain terms. Each row has the average `y` of `counts` runs, and a fitted `mean`."""

    source: Source
    y: Array
    counts: Array
    mean: Array
    theta: Array
    covariance: Array
    scale: float
    spare: float
    """The degrees of freedom of the scale."""
    freedom: float | None
    converged: bool
    expected: bool
    """Whether the covariance claims to invert the expected information."""
    index: pd.Index
    strata: list[Grouping]


def read_fit(fit: Any) -> Fitted:
    """Read a fit, or say which part of it cannot be converted."""
    model = _supported_model(fit)
    kind, size = type(model).__name__, model.exog.shape[1]
    family, data = _family(fit), pd.DataFrame(as_pandas(model.data.frame))
    if type(family).__name__ == "Binomial" and ((model.endog < 0) | (model.endog > 1)).any():
        raise InputError(
            "The response of this binomial fit is outside [0, 1], so its estimates mean nothing. "
            "For numbers of successes, fit 'successes + failures ~ ...', or use od.fit with "
            "trials=."
        )
    spec = getattr(model.data, "model_spec", None) or model.data.design_info
    rows = _rows_used(model, data)
    offsets = []
    for what in ("offset", "exposure"):
        if (values := getattr(model, what, None)) is not None:
            column = getattr(model, f"_{what}_name", None)
            offsets.append(offset_text(np.asarray(values, dtype=float), rows, what, column))
    formula, by_patsy = model.formula, hasattr(spec, "factor_infos")
    if not by_patsy and "'" not in formula:  # formulaic names coefficients with single quotes
        formula = formula.replace('"', "'")
    source = Source(
        formula=formula,
        terms=read_terms(spec),
        rows=rows,
        matrix=pd.DataFrame(model.exog, columns=model.exog_names[:size], dtype=float),
        offsets=offsets,
        family=family,
        translator=Translator(data, scale_freedom=0 if by_patsy else 1),
    )
    try:
        covariance = np.asarray(fit.cov_params())[:size, :size]
    except ValueError:
        covariance = np.full((size, size), np.nan)
    counts, mixed = _counts(model, family), kind == "MixedLM"
    mean = model.exog @ np.asarray(fit.fe_params) if mixed else np.asarray(fit.predict())
    scale = _dispersion(fit, family, counts, mean)
    plain = getattr(fit, "cov_type", "") == "nonrobust"
    if plain and scale != fit.scale:
        covariance = covariance * scale / fit.scale
    ending = getattr(fit, "mle_retvals", None) or {"converged": getattr(fit, "converged", True)}
    by_scoring = kind in ("OLS", "Logit", "Poisson") or getattr(fit, "method", "") == "IRLS"
    return Fitted(
        source=source,
        y=np.asarray(model.endog, dtype=float),
        counts=counts,
        mean=mean,
        theta=np.asarray(fit.params)[:size],
        covariance=covariance,
        scale=scale,
        spare=float(fit.df_resid),
        freedom=float(getattr(fit, "df_resid_inference", fit.df_resid)) if fit.use_t else None,
        converged=bool(ending.get("converged", True)),
        expected=by_scoring and plain,
        index=pd.RangeIndex(len(rows))
        if (labels := model.data.row_labels) is None or len(labels) != len(rows)
        else labels,
        strata=_strata(fit) if mixed else [],
    )


def _strata(fit: Any) -> list[Grouping]:
    """The groups of a mixed model if they have an intercept, and then its variance components."""
    model, found = fit.model, []
    if model.k_re:
        if model.k_re > 1 or (np.asarray(model.exog_re) != 1).any():
            raise InputError(_NO_SLOPES)
        name = str(model.data.exog_re_names[0])
        group = pd.factorize(np.asarray(model.groups), sort=True)[0]
        ratio = float(np.ravel(fit.cov_re)[0] / fit.scale)
        found.append(Grouping("block" if name.startswith("Group") else name, group, ratio))
    for name, matrices, variance in zip(
        model.exog_vc.names, model.exog_vc.mats, fit.vcomp, strict=True
    ):
        block, taken = np.zeros(len(model.exog), dtype=int), 0
        for label, matrix in zip(model.group_labels, matrices, strict=True):
            marks = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            if not (np.isin(marks, (0, 1)).all() and (marks.sum(1) == 1).all()):
                raise InputError(_NO_SLOPES)
            block[model.row_indices[label]], taken = taken + marks.argmax(1), taken + marks.shape[1]
        found.append(Grouping(name, np.unique(block, return_inverse=True)[1], variance / fit.scale))
    return found


def _dispersion(fit: Any, family: Any, counts: Array, mean: Array) -> float:
    """The scale of the variance of one run.

    Pearson's estimate is made here, because statsmodels leaves the trials of a binomial response
    in two columns out of its own.
    """
    how = getattr(fit.model, "scaletype", None)
    if type(family).__name__ != "Binomial" or not isinstance(how, str) or how.lower() != "x2":
        return float(fit.scale)
    pearson = counts * (np.asarray(fit.model.endog) - mean) ** 2 / family.variance(mean)
    return float(pearson[counts > 0].sum() / fit.df_resid)


def _supported_model(fit: Any) -> Any:
    model, results = getattr(fit, "model", None), type(fit).__name__
    if not type(fit).__module__.startswith("statsmodels.") or model is None:
        raise InputError(
            f"from_fit takes a fitted statsmodels model, such as smf.glm(...).fit(); got {results}."
        )
    kind = type(model).__name__
    if kind not in ("GLM", *_FAMILIES):
        raise InputError(
            f"Cannot convert a fit of {kind}, only of GLM, {', '.join(_FAMILIES)}. {_INSTEAD}"
        )
    if results.startswith(("Regularized", "L1")) or getattr(fit, "constraints", None) is not None:
        raise InputError("Cannot convert a regularized or constrained fit. Fit it with .fit().")
    if not isinstance(getattr(model, "formula", None), str):
        raise InputError(
            "The fit has no formula, so its factors are unknown. Fit it with "
            "statsmodels.formula.api, as in smf.glm('y ~ x', data, family=...)."
        )
    frame = as_pandas(getattr(model.data, "frame", None))
    if model.exog is None or not isinstance(frame, pd.DataFrame | Mapping):
        raise InputError("The fit no longer holds its data. Fit it again from a DataFrame.")
    if np.ndim(model.endog) != 1:
        raise InputError(f"Cannot convert a fit with several responses. {_INSTEAD}")
    return model


def _family(fit: Any) -> Any:
    model = fit.model
    if type(model).__name__ == "GLM":
        try:
            known = Family.read(model.family, None, None)
        except InputError as error:
            raise InputError(f"Cannot convert the fit. {error}") from None
        return statsmodels_family(known)
    name, link = _FAMILIES[type(model).__name__]
    if name != "negative_binomial":
        return statsmodels_family(Family.read(name, link, None))
    form = getattr(model, "loglike_method", None) or f"nb{model.parameterization:g}"
    if form not in ("nb2", "geometric"):
        raise InputError(
            f"Cannot convert the negative binomial form {form}. Fit nb2, whose variance is "
            "mu + alpha * mu^2."
        )
    alpha = 1.0 if form == "geometric" else float(np.asarray(fit.params)[-1])
    if not alpha > 0:
        raise InputError(f"The fit's alpha is {alpha:g}: nothing is overdispersed. Fit a Poisson.")
    return statsmodels_family(Family.read(name, link, alpha))


def _rows_used(model: Any, data: pd.DataFrame) -> pd.DataFrame:
    size = len(model.exog)
    if len(data) != size:
        labels = model.data.row_labels
        if data.index.is_unique and labels is not None:
            data = data[data.index.isin(labels)]
        else:
            data = data.iloc[np.setdiff1d(np.arange(len(data)), model.data.missing_row_idx)]
    if len(data) != size:
        raise InputError("The data have changed since the fit was made. Fit it again.")
    return data.reset_index(drop=True)


def _counts(model: Any, family: Any) -> Array:
    """The runs that each row stands for: its trials times its frequency weight."""
    ones = np.ones(len(model.exog))
    weights = getattr(model, "var_weights", ones)
    if type(family).__name__ != "Binomial" and (weights != 1).any():
        raise InputError(
            "Cannot convert a fit with var_weights: the weight of a new run is unknown. Use "
            "freq_weights for repeated runs, or od.fit with a model that has variance=."
        )
    counts = ones * weights * getattr(model, "freq_weights", 1) * getattr(model, "n_trials", 1)
    if not np.allclose(counts, counts.round(), rtol=0, atol=1e-9) or (counts < 0).any():
        raise InputError(
            "Cannot convert the fit's freq_weights, var_weights or trials: they are not whole "
            "numbers of runs."
        )
    return counts.round()
