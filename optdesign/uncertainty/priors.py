"""Uncertainty as a prior distribution."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import as_numbers, check_names, is_number
from optdesign._util.frames import as_pandas
from optdesign.design import as_shares
from optdesign.errors import InputError, UnknownName, warn
from optdesign.quadrature.prior import Marginal, Normal, Prior, Product, Sample
from optdesign.region.extents import interval
from optdesign.tables.deferred import with_columns
from optdesign.tables.options import TableOptions, is_file
from optdesign.tables.words import counts_runs, letters
from optdesign.uncertainty.base import (
    S,
    SolverMenu,
    Spread,
    Uncertainty,
    as_scenarios,
    finite,
    spread_rows,
)

_USUAL_NODES = 200  # of a quadrature rule
_BULK = (0.02, 0.98)  # the quantiles between which a prior is shown
_LIKE_WEIGHTS = re.compile(r"w|wts?|(prior|posterior|importance)?(weights?|probs?|probabilit\w+)")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Bayes(Uncertainty):
    """Minimise the mean loss under a prior.

    Parameters
    ----------
    prior : dict, frozen multivariate normal, DataFrame or path-like
        A dict gives each parameter a frozen SciPy distribution, a fixed number, or
        ``(low, high)`` for a uniform one; a tuple of names may share a multivariate normal.
        A multivariate normal alone covers all parameters, in the model's order.
        A table holds one draw a row.
    weights : array_like or str, optional
        The weights of the draws, or the column that holds them.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> from scipy import stats
    >>> model = od.Model("a * exp(-b * t)", factors=["t"])
    >>> prior = od.Bayes({"a": 1, "b": stats.gamma(20, scale=0.025)})
    >>> od.Problem(model, {"t": (0, 10)}, prior).solve().design.points.round(3)
         t
    0  0.0
    1  2.0
    """

    _prior: dict[Any, Any] | pd.DataFrame
    _weights: Array | None

    stance = "The parameters are uncertain, so a design is judged by its mean loss under a prior."

    def __init__(
        self, prior: Any, weights: ArrayLike | str | None = None, **options: Unpack[TableOptions]
    ) -> None:
        prior, shares = as_pandas(prior), None
        if is_file(prior, options) or isinstance(prior, pd.DataFrame):
            prior = as_scenarios(prior, "The table of draws", options)
            if isinstance(weights, str):
                weights = as_numbers(with_columns(prior, [weights]), "the draws", [weights])[:, 0]
            shares = None if weights is None else as_shares(weights, len(prior), "weights")
        elif weights is not None:
            raise InputError("weights belong to a DataFrame of draws. Leave them out here.")
        elif isinstance(prior, Mapping | pd.Series):
            prior = {name: _checked(name, value) for name, value in prior.items()}
        elif is_joint_normal(prior):
            prior = {(): prior}
        else:
            raise InputError(
                "Bayes takes a dict such as {'a': scipy.stats.norm(0, 1), 'b': 2}, a frozen "
                f"multivariate normal, or a DataFrame of draws; got {prior!r}."
            )
        object.__setattr__(self, "_prior", prior)
        object.__setattr__(self, "_weights", shares)

    @property
    def prior(self) -> dict[Any, Any] | pd.DataFrame:
        """The distributions and fixed values, or the table of draws."""
        return self._prior.copy()

    @property
    def weights(self) -> Array | None:
        """The weights of the draws, if any were given."""
        return None if self._weights is None else self._weights.copy()

    def naming(self, parameters: Sequence[str]) -> Uncertainty:
        if not isinstance(self._prior, pd.DataFrame):
            return self
        read = with_columns(self._prior, parameters)
        return self if read is self._prior else Bayes(read, self._weights)

    def measure(self, parameters: Sequence[str], matters: Mask | bool = True) -> Prior:
        """The prior in numbers; a parameter that does not matter is held at its median."""
        if isinstance(self._prior, pd.DataFrame):
            return self._draws(self._prior, parameters)
        groups = {
            (key or tuple(parameters) if isinstance(key, tuple) else (key,)): value
            for key, value in self._prior.items()
        }
        named = [name for names in groups for name in names]
        check_names(named, parameters, "the prior", "parameter")
        if len(named) > len(parameters):
            raise InputError("The prior names a parameter twice. Give each one distribution.")
        centre, parts = np.zeros(len(parameters)), []
        matters = np.broadcast_to(matters, centre.shape)
        for names, value in groups.items():
            columns = np.array([parameters.index(name) for name in names])
            if is_number(value):
                centre[columns] = value
                continue
            joint = is_joint_normal(value)
            if joint and len(value.mean) != len(names):
                raise UnknownName(
                    f"The multivariate normal has {len(value.mean)} dimensions, but it stands for "
                    f"{len(names)} parameters: {', '.join(names)}."
                )
            centre[columns] = value.mean if joint else Marginal(value).median()
            if (used := matters[columns]).any():
                pairs = np.ix_(used, used)
                part = Normal(value.mean[used], value.cov[pairs]) if joint else Marginal(value)
                parts.append((columns[used], part))
        return Product(centre, parts)

    def _draws(self, table: pd.DataFrame, parameters: Sequence[str]) -> Prior:
        weights = self._weights
        headings = {str(name).strip().casefold(): name for name in table if name not in parameters}
        named = [headings[key] for key in ("weight", "weights", "prob") if key in headings]
        if weights is None and named:
            weights = as_shares(table[named[0]], len(table), "weights")
        for key, name in headings.items():
            if weights is None and (counts_runs(key) or _LIKE_WEIGHTS.fullmatch(letters(key))):
                warn(
                    f"The column {name!r} of the draws is ignored, so they count alike. "
                    "If it holds their weights, call it 'weight'."
                )
        weights = np.ones(len(table)) if weights is None else weights / weights.max()
        rows = as_numbers(table, "the draws", parameters)
        return Sample(rows[weights > 0], weights[weights > 0] / weights.sum())

    def anchors(self, parameters: Sequence[str]) -> Array:
        rows = self.measure(parameters).sample()
        if isinstance(self._prior, pd.DataFrame) or len(rows) == 1:
            return spread_rows(rows, 24)
        return np.vstack([rows[:1], spread_rows(rows[1:], 23)])

    def solver(self, menu: SolverMenu[S], parameters: Sequence[str], matters: Mask) -> S:
        return menu.mean(self.measure(parameters, matters))

    def scenarios_at_once(self, anchors: int) -> int:
        return _USUAL_NODES if anchors > 1 else anchors

    def spread(self, parameters: Sequence[str]) -> Spread:
        sample = self.measure(parameters).sample()
        if isinstance(self._prior, pd.DataFrame):
            return Spread.of_rows(sample)
        low, high = np.quantile(sample, _BULK, axis=0)
        return Spread(low, high, strict=False)

    def arguments(self) -> dict[str, Any]:
        weights = {} if self._weights is None else {"weights": self.weights}
        return {"prior": self.prior, **weights}

    def loss_meaning(self, loss: str, logarithmic: bool) -> str:
        return f"{loss}, averaged over the prior"

    def sensitivity_meaning(self) -> str:
        return "The function is averaged over the prior."

    def describe(self) -> tuple[str, str]:
        if isinstance(self._prior, pd.DataFrame):
            weighted = "" if self._weights is None else "weighted "
            return "Bayesian", f"{len(self._prior):,} {weighted}draws"
        return "Bayesian", ", ".join(_describe(key, value) for key, value in self._prior.items())


def is_joint_normal(value: Any) -> bool:
    """Whether `value` is a frozen multivariate normal."""
    return type(value).__name__ == "multivariate_normal_frozen"


def _checked(name: Any, value: Any) -> Any:
    if is_joint_normal(value):
        return value
    if isinstance(name, tuple):
        raise InputError(f"{name} can share only a scipy.stats.multivariate_normal(mean, cov).")
    if is_number(value):
        return finite(name, value)
    if isinstance(value, tuple | list):
        from scipy.stats import uniform

        low, high = interval(name, value)
        return low if low == high else uniform(low, high - low)
    frozen = hasattr(value, "dist") or hasattr(value, "icdf")
    if not frozen and not (hasattr(value, "ppf") and type(value).__name__.startswith("rv_")):
        raise InputError(
            f"The prior of {name!r} must be a frozen distribution such as scipy.stats.norm(0, 1), "
            f"a number or (low, high); got {value!r}."
        )
    median = Marginal(value).median()
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(
            f"The prior of {name!r} is not one proper distribution. Check its arguments: "
            "each is one number, and a scale is positive."
        )
    return value


def _describe(key: Any, value: Any) -> str:
    if is_number(value):
        return f"{key} = {value:.6g}"
    if is_joint_normal(value):
        names = ", ".join(key) if isinstance(key, tuple) else key
        return f"({names or 'all'}) ~ multivariate normal"
    if hasattr(value, "icdf"):
        return f"{key} ~ {value}"
    family = getattr(value, "dist", value)
    if hasattr(family, "xk"):
        return "{} ~ {} values from {:.6g} to {:.6g}".format(key, len(family.xk), *value.support())
    if family is value or family.name == "Distribution":  # SciPy's name for one that has none
        return "{} ~ a distribution on [{:.6g}, {:.6g}]".format(key, *value.support())
    if value.dist.name == "uniform":
        return "{} ~ uniform on [{:.6g}, {:.6g}]".format(key, *value.support())
    arguments = [f"{v:.6g}" for v in value.args] + [f"{k}={v:.6g}" for k, v in value.kwds.items()]
    return f"{key} ~ {value.dist.name}({', '.join(arguments)})"
