"""A model on the runs of one experiment, and its responses gathered by point."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import Columns, check_names, is_number
from optdesign.analysis.estimating.families import exponential_family, vector_likelihood
from optdesign.errors import InputError
from optdesign.region.conforming import on_levels
from optdesign.region.space import codes_of
from optdesign.symbolic import Model, bind, from_spec, kernel_of, to_spec
from optdesign.symbolic.aliases import meanings
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.choice import Shares
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.levels import Levels
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.model import numeric_categories, with_lags, with_ranges

ABOVE_NOISE = 1e3
"""What is less than so many times a kernel's noise is put down to rounding."""
_INVOLVED = 1e-4  # the least part that a parameter has in a direction without information


class Responses(NamedTuple):
    """For each distinct point and response, the average and the sum of squares around it."""

    average: Array
    squares: Array
    single: tuple[Index, Array] | None = None
    """The point and the responses (runs, r) of every run, for likelihoods that need them all."""

    @staticmethod
    def of(point: Index, y: Array, counts: Array) -> Responses:
        """Gather rows `y` (rows, r), each the average of `counts` runs at its `point`."""

        def sums(values: Array) -> Array:
            return np.column_stack([np.bincount(point, counts * column) for column in values.T])

        average = sums(y) / np.bincount(point, counts)[:, None]
        return Responses(average, sums((y - average[point]) ** 2), (point, y))

    @property
    def key(self) -> bytes:
        """Equal for responses that give the same fit."""
        parts = (self.average, self.squares) if self.single is None else self.single[1:]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()


@dataclass(frozen=True)
class Estimate:
    """Where a fit ended. Only one that converged has a `root` and a `scale`."""

    status: Literal["converged", "separated", "singular", "failed"]
    theta: Array
    root: Array | None = None
    """T, such that the covariance is scale × T Tᵀ."""
    scale: float = np.nan
    """Pearson's estimate of σ²; 1 for counts, and NaN with no residual degrees of freedom."""


@dataclass(frozen=True, eq=False)
class Runs:
    """Distinct points `x` (n, k), as the model's kernel takes them, and the runs at each."""

    model: Model
    x: Array
    counts: Array
    labels: Mapping[str, Sequence[Any]]
    """The text behind the codes of each categorical factor."""
    observed: Mask | None = None
    """Which responses (n, r) are measured at each point; None for all. The others count for 0."""
    sets: tuple[Index, Mask] | None = None
    """Of alternatives: the choice set of each, and whether it is offered, or else is an opt-out."""
    means: Array | None = None
    """Where the data hold only the means of clusters, the number of those at each point."""

    @staticmethod
    def at(model: Model, points: Columns, counts: Array, ordered: Levels | None = None) -> Runs:
        """Bind a model to the levels among the points; `ordered` factors are categorical."""
        if not model.factors:
            raise InputError("The formula has no factors. Write one such as 'y ~ x1 + x2'.")
        levels = {name: np.unique(column).tolist() for name, column in points.items()}
        levels |= {name: list(values) for name, values in (ordered or {}).items()}
        levels |= with_lags(model, {n: v for n, v in levels.items() if not lags_among([n])})
        labels = {name: levels[name] for name, column in points.items() if column.dtype == object}
        numeric = [name for name in points if name not in labels and name not in (ordered or ())]
        ranges = {name: (min(levels[name]), max(levels[name])) for name in numeric}
        bound = bind(with_ranges(model, ranges), levels, list(ordered or ()))
        return Runs(bound, np.empty((0, len(points))), counts, labels).at_other(points, counts)

    def at_other(self, points: Columns, counts: Array) -> Runs:
        """The same bound model at other points, which must have its levels."""
        points = on_levels(points, self.labels)
        for name, levels in numeric_categories(self.model).items():
            for value in points[name][~np.isin(points[name], levels)][:1]:
                raise InputError(
                    f"{value!r} is not a level of {name!r}, which is categorical. Its levels are "
                    f"{', '.join(map(str, levels[:20]))}."
                )
        factors = self.model.factors
        coded = [codes_of(points[n], n, self.labels.get(n), "the points") for n in factors]
        return Runs(self.model, np.column_stack(coded), counts, self.labels)

    @cached_property
    def kernel(self) -> Kernel:
        """The compiled model. For choices it knows the sets, so it serves only these points."""
        single = kernel_of(self.model)
        return single if self.sets is None else Shares(single, *self.sets)

    def afresh(self) -> Runs:
        """These runs with a kernel that no earlier call has changed."""
        other = copy.copy(self)
        vars(other)["kernel"] = self.kernel.fresh()
        return other

    @property
    def size(self) -> tuple[float, int]:
        """The runs and the distinct points; of choices, the answers and the distinct sets."""
        firsts = slice(None) if self.sets is None else np.unique(self.sets[0], True)[1]
        return float(self.counts[firsts].sum()), len(self.counts[firsts])

    @property
    def spare(self) -> int:
        """The residual degrees of freedom."""
        return int(self.recorded.sum()) - len(self.model.parameters)

    @cached_property
    def measured(self) -> Array:
        """How often (n, r) each response is measured at each point."""
        every = np.repeat(self.counts[:, None], len(self.model.responses), axis=1)
        return every if self.observed is None else every * self.observed

    @property
    def recorded(self) -> Array:
        """The values (n, r) whose scatter can estimate σ. The mean of a cluster is just one."""
        return self.measured if self.means is None else self.means[:, None] * (self.measured > 0)

    @cached_property
    def weighted(self) -> bool:
        """Whether the model has a variance function of its own."""
        return "variance" in to_spec(self.model)

    @cached_property
    def linear(self) -> tuple[Array, Array] | None:
        """The model matrix and the offset, if this is a generalized linear model."""
        if self.sets or (predictor := predictor_of(self.model)) is None or any(predictor.needs):
            return None
        zero = np.zeros((1, len(self.model.parameters)))
        return predictor.gradient(self.x, zero)[0, :, 0], predictor.mean(self.x, zero)[0, :, 0]

    @cached_property
    def model_matrices(self) -> tuple[Array, Array] | None:
        """The slopes (n, predictors, p) and offsets of a `VectorLikelihood`, if it is linear."""
        kernel = kernel_of(self.model)
        assert isinstance(kernel, FormulaKernel)
        return kernel.model_matrices(self.x) if self.model.link == "identity" else None

    def mean(self, theta: Array) -> Array:
        """The mean (n, r)."""
        return self.kernel.mean(self.x, theta[None])[0]

    def values(self, thetas: Array) -> Array:
        """What a `VectorLikelihood` depends on (s, n, r, values), for each row of `thetas`."""
        kernel = self.kernel
        assert isinstance(kernel, FormulaKernel)
        return kernel.values(self.x, thetas)

    def gradient(self, theta: Array) -> Array:
        """The gradient of the mean (n, r, p)."""
        return self.kernel.gradient(self.x, theta[None])[0]

    def variance(self, theta: Array) -> Array:
        """The variance (n, r) of one run, for σ = 1."""
        if isinstance(vector_likelihood(self.model), Normal):
            return self.values(theta[None])[0, ..., 1] ** 2
        return self.kernel.variance(self.x, theta[None])[0]

    def information(self, theta: Array) -> Array:
        """The information factors (n, r, p) of all the runs at each point."""
        return self._factors(theta[None])[0] * np.sqrt(self.counts)[:, None, None]

    def _factors(self, thetas: Array) -> Array:
        """The information factors (s, n, rows, p) of one run. Each response has as many rows."""
        factors = self.kernel.information(self.x, thetas)
        if self.observed is None:
            return factors
        kept = self.observed.repeat(factors.shape[2] // self.observed.shape[1], axis=1)
        return np.where(kept[..., None], factors, 0)

    def weights(self, theta: Array) -> Array:
        """The runs (n, r) at each point over the model's own variance function."""
        weights = self.measured
        if not self.weighted or (family := exponential_family(self.model)) is None:
            return weights
        usual = family.variance(self.mean(theta))
        variance = self.variance(theta)
        return np.where(variance > 0, weights * usual / variance, 0)

    def defined(self, thetas: Array) -> Mask:
        """At which points (s, n) the model is defined, for each row of `thetas`."""
        information, mean = self._factors(thetas), self.kernel.mean(self.x, thetas)
        return np.isfinite(information.sum((-1, -2)) + mean.sum(-1))

    def require_defined(self, theta: Array, values: str) -> None:
        """Refuse parameter values, called `values`, at which some run has no distribution."""
        if (defined := self.defined(theta[None])[0]).all():
            return
        point = self.x[np.argmin(defined)]
        where = ", ".join(
            f"{name} = {self.labels[name][int(v)] if name in self.labels else f'{v:.8g}'}"
            for name, v in zip(self.model.factors, point, strict=True)
        )
        why = self.kernel.explain(point, theta).partition(";")[0]
        raise InputError(f"With {values} the model fails at {where}: {why}. Give other values.")

    def vector(self, values: Any, what: str) -> Array:
        """Put a user's parameter values, called `what`, in the model's order."""
        parameters = self.model.parameters
        if not isinstance(values, Mapping | pd.Series):
            raise InputError(f"{what} must be a dict with a value for {', '.join(parameters)}.")
        meant = meanings(values.keys(), parameters)
        values = {meant.get(name, name): value for name, value in values.items()}
        check_names(values.keys(), parameters, what, "parameter")
        for name in parameters:
            if not is_number(values[name]) or not np.isfinite(values[name]):
                raise InputError(f"{name!r} in {what} must be one finite number.")
        return np.array([values[name] for name in parameters], dtype=float)

    def root(self, factors: Array) -> Array | None:
        """Return T, with T Tᵀ the inverse of the information; None if there is no inverse."""
        spectrum, basis, units = _decompose(factors)
        return basis.T / spectrum / units[:, None] if self._resolved(spectrum).all() else None

    def confounded(self, factors: Array) -> str:
        """Name the parameters that these information factors cannot determine."""
        spectrum, basis, _ = _decompose(factors)
        involved = np.abs(basis[~self._resolved(spectrum)]).max(0, initial=0) > _INVOLVED
        return ", ".join(np.array(self.model.parameters)[involved])

    def _resolved(self, spectrum: Array) -> Mask:
        return spectrum > ABOVE_NOISE * self.kernel.noise * spectrum[0]


@lru_cache(maxsize=64)
def predictor_of(model: Model) -> Kernel | None:
    """The formula before its link, as the mean of a normal response, if the model has just one."""
    spec = to_spec(model)
    if spec["kind"] not in ("mean", "glm") or len(model.responses) > 1 or vector_likelihood(model):
        return None
    plain = {"family": "gaussian", "link": "identity", "dispersion": None, "variance": None}
    return kernel_of(from_spec(spec | plain))


def where_integrable(fun: Callable[[Any], Any], batch: Any, otherwise: Any) -> NDArray[Any]:
    """Evaluate a batch of parameter values, of which those that raise an error get `otherwise`.

    Differential equations fail for a whole batch if they cannot be integrated for one of its rows,
    so the batch is halved until the rows at fault are alone.
    """
    try:
        return fun(batch)
    except InputError:
        if len(batch) == 1:
            return np.array([otherwise])
    halves = np.array_split(batch, 2)
    return np.concatenate([where_integrable(fun, half, otherwise) for half in halves])


def _decompose(factors: Array) -> tuple[Array, Array, Array]:
    """The singular values and vectors of the factors in units of their columns, and the units."""
    size = factors.shape[-1]
    rows = np.vstack([factors.reshape(-1, size), np.zeros((size, size))])
    units = np.abs(rows).max(0)
    units[units == 0] = 1
    _, spectrum, basis = np.linalg.svd(rows / units, full_matrices=False)
    return spectrum, basis, units
