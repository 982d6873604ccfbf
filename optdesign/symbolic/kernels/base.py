"""What the searches and the certificate ask of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.intervals.formulas import Formulas
from optdesign.notes import Note


class Factored(NamedTuple):
    """A row of the form weight(η) × slopes, where η is the predictor, as in a GLM."""

    weight: Formulas
    predictor: Formulas
    slopes: Formulas


class Kernel(ABC):
    """A model in numbers: the information of one run, at many points and parameter values.

    Points `x` have the shape (n, k), or (s, n, k) to pair them with the s scenarios of `theta`,
    which is (s, p). A factor with named levels holds the index of its level. Where the model is
    undefined the values are not finite.

    Attributes
    ----------
    factors, parameters : tuple of str
        The names of the k factors and of the p parameters.
    noise : float
        The relative accuracy of the information factors, for which the bound allows.
    costly : bool
        Whether values are so slow that the search should use a coarser grid.
    landmarks : tuple of float
        Values of a factor at which a kink or a narrow peak may sit.

    Examples
    --------
    >>> import numpy as np
    >>> import optdesign as od
    >>> from optdesign.extend import Kernel, model_from
    >>> class Line(Kernel):
    ...     factors, parameters = ("x",), ("a", "b")
    ...     def information(self, x, theta):
    ...         (x,), _ = self.columns(x, theta)
    ...         return np.stack([np.ones_like(x), x], axis=-1)[:, :, None]
    >>> problem = od.Problem(model_from(Line()), {"x": (0, 1)}, {"a": 0, "b": 1})
    >>> problem.solve().design.points["x"].tolist()
    [0.0, 1.0]
    """

    factors: tuple[str, ...]
    parameters: tuple[str, ...]
    noise = 1e-14
    costly = False
    landmarks: tuple[float, ...] = ()
    extensible = False
    """Whether `DoubleDouble` points give values with as many digits."""
    smooth_error = False
    """Whether the error is a smooth function of the point, so that differences do not see it."""
    patience = 1.0
    """By this an exact search is made longer, where it meets unusually many local optima."""
    numerical = False
    """Whether it has a numerical method for `calibrate` to tune."""
    accuracy = ""
    """What limits the accuracy, as the end of a sentence, if that is more than rounding."""
    source_of_noise = "rounding error; centre or rescale the factors in the formula"
    """Why the noise may keep a bound down, and the mend."""

    @abstractmethod
    def information(self, x: Array, theta: Array) -> Array:
        """Return F, of the shape (s, n, rows, p), such that FᵀF is the information of one run."""

    @staticmethod
    def columns(x: Array, theta: Array) -> tuple[list[Array], list[Array]]:
        """Return an array (s, n) for each factor, and one for each parameter."""
        arrays = np.broadcast_arrays(*np.moveaxis(x, -1, 0), *theta.T[:, :, None])
        return list(arrays[: x.shape[-1]]), list(arrays[x.shape[-1] :])

    @property
    def needs(self) -> tuple[bool, ...]:
        """For each parameter, whether the information depends on it."""
        return (True,) * len(self.parameters)

    def mean(self, x: Array, theta: Array) -> Array:
        """Return the mean, of the shape (s, n, responses)."""
        raise self._lacks("mean", "predict")

    def gradient(self, x: Array, theta: Array) -> Array:
        """Return the gradient of the mean, of the shape (s, n, responses, p)."""
        raise self._lacks("gradient", "the criteria I and G")

    def variance(self, x: Array, theta: Array) -> Array:
        """Return the variance of a response for σ = 1, of the shape (s, n, responses)."""
        raise self._lacks("variance", "fit")

    def loadings(self, x: Array, theta: Array) -> Array:
        """Return the columns (s, n, rows, ·) of F for what a block adds to the predictors."""
        raise self._lacks("loadings", "blocks")

    def shape_of_mean(self, x: Array, theta: Array) -> Array:
        """The mean if there is one, else no responses; grids follow it where it is steep."""
        if type(self).mean is Kernel.mean:
            return np.empty((len(theta), x.shape[-2], 0))
        return self.mean(x, theta)

    def explain(self, x: Array, theta: Array) -> str:
        """Say why the information is not finite at one point and one θ, and how to mend it."""
        return "its information is not finite; narrow the region or change the parameter values"

    def fresh(self) -> Kernel:
        """Return the same kernel with no memory of earlier calls, which can move last digits."""
        return self

    def fork(self) -> Kernel:
        """Return a kernel that remembers the calls so far, and shares no later ones."""
        return self.fresh()

    def with_levels(self, levels: Mapping[str, Sequence[Any]]) -> Kernel:
        """Return the kernel for a region whose factors have these named levels."""
        return self

    def calibrate(self, x: Array, theta: Array) -> None:  # noqa: B027
        """Tune any numerical method to typical points (n, k) and scenarios, and set `noise`."""

    def noise_at(self, x: Array, theta: Array) -> float:
        """The relative error at these very points (n, k), where it can be measured."""
        return self.noise

    def formulas(self, gradient: bool = False) -> Formulas | None:
        """The entries of `information` or of `gradient` in closed form, which a proof needs."""
        return None

    def factored(self, gradient: bool = False) -> Factored | None:
        """The same in factors, if they have that form."""
        return None

    def switches(self, x: Array, theta: Array) -> Array | None:
        """Quantities (s, n, m) at whose zeros the model has a kink or a jump, if it has any."""
        return None

    def constant_variance(self) -> float | None:
        """The variance, if there is one normal response and it is the same at every point and θ."""
        return None

    def only_rescales(self, parameter: int) -> bool:
        """Whether a parameter is known to do no more than scale columns of the information."""
        return False

    def notes(self) -> list[Note]:
        """For a summary: what the bound allows for."""
        return []

    def _lacks(self, method: str, user: str) -> InputError:
        name = type(self).__name__
        return InputError(f"{name} has no method {method}(x, theta). Add one, for {user}.")
