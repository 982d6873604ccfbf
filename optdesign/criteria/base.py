"""What a criterion must provide.

The search sees every criterion as a *log loss* ℓ(M), scaled so that ℓ(cM) = ℓ(M) − log c: minus
the log of an information function (Pukelsheim, Optimal Design of Experiments, chapter 5). Then the
efficiency of a design is exp(the least log loss − its own), whatever the criterion. A user's
`Criterion` becomes a `PreparedCriterion` once it meets a model and a region, and a
`CriterionFunction` once it meets parameter values.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask, triangle
from optdesign.criteria.earlier_names import EarlierNames
from optdesign.criteria.form import Form, Part
from optdesign.information.directions import Directions
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel

_FULL_RANK = 1e-7  # the least singular value, relative to the largest, of a target of full rank


class Expansion(NamedTuple):
    """A log loss to second order around M, in the basis T in which M is the identity."""

    value: Array
    """(b, s): the log loss, smoothed."""
    floor: Array
    """(b, s): every M′ has ℓ(M′) ≥ floor − log trace(rootᵀ Tᵀ M′ T root)."""
    root: Array
    """(b, s, p, q): the gradient of the log loss is −root rootᵀ, whose trace is 1."""
    curvature: Callable[[Directions, Array], Array]
    """From directions and a measure on the scenarios to the Hessian (b, m, m)."""
    thin: Callable[[Directions], Array] | None = None
    """Where the Hessian has a low rank: from directions to its root (b, s, m, p)."""
    parts: tuple[Part, ...] = ()
    """What a proof must know of `root`, where the criterion is G or has several parts."""


class CriterionFunction(EarlierNames, ABC):
    """A criterion at a stack of parameter values. `root` is always T, with T Tᵀ = M⁻."""

    needs: Array | None = None
    """Unit vectors (·, ·, p, q) that must be estimable; None if all parameters must be."""
    nonsmooth = False
    """Whether the log loss holds a maximum, which `expand` softens."""

    @property
    def degenerate(self) -> bool:
        """Whether the optimum may be singular or lie on a kink."""
        return self.needs is not None or self.nonsmooth

    @abstractmethod
    def expand(self, root: Array, temperature: float) -> Expansion:
        """Expand the log loss, with its maxima softened by the temperature."""

    def log_loss(self, root: Array) -> Array:
        """The exact log loss (b, s)."""
        return self.expand(root, 1.0).value

    def quick_log_loss(self, root: Array) -> Array:
        """The log loss, leaving out any search that `log_loss` makes; for ranking many designs."""
        return self.log_loss(root)

    def look_at(self, x: Array) -> None:
        """Let the next searches start from the points (b, n, k) of the designs as well."""

    def refine(self, root: Array) -> float:
        """Let `expand` see what `log_loss` sees at this design; return how much it had missed."""
        return 0.0

    def adopt(self, other: CriterionFunction, sources: Index) -> None:
        """Take over what `refine` has taught the scenarios `sources` of another target."""

    def swaps(self, root: Array, old: Array, new: Array) -> Array | None:
        """The log losses (b, s, n, c) when one of the rows `old` gives way to one of `new`.

        The rows are (b, s, ·, p), in the basis `root`. None if no low-rank formula is known.
        """
        return None

    def swaps_of_several_rows(self, root: Array, old: Array, new: Array) -> Array | None:
        """The same for runs of several rows, which are shaped as `of_several_rows` takes them."""
        return None


@dataclass(frozen=True)
class PreparedCriterion:
    """A criterion prepared for a model and a region."""

    bind: Callable[[WhitenedModel], CriterionFunction]
    degree: float | None = None
    """The loss is degree × log loss; or exp(log loss) if this is None."""
    varies: Mask | bool = False
    """The parameters on which the criterion depends other than through the information."""
    error: float = 0.0
    """The relative error of an integral inside the criterion."""
    searched: bool = False
    """Whether the criterion holds a maximum over a continuous region."""
    costly: bool = False
    """Whether it is slow to bind or to evaluate at new parameter values."""
    parts: tuple[tuple[float, PreparedCriterion], ...] = ()
    """The weighted criteria against whose own optima a compound criterion is measured."""
    form: Form | None = None
    """What a proof knows of it. Without this, its losses are taken as they are computed."""
    limits: tuple[tuple[PreparedCriterion, float, str], ...] = ()
    """Other criteria, each with the efficiency that a design must have, and that rule in words."""
    doses: tuple[tuple[str, Callable[[Array], tuple[Array, Array]]], ...] = ()
    """The target doses that it names. Each maps θ (s, p) to values and gradients."""
    like_d: bool = False
    """Whether its locally optimal designs are those of D, with the loss p × the variance."""
    wider: ModelOnRegion | None = None
    """Where the local optima of a regret lie, if a search keeps to a part of that region."""

    @property
    def integrates(self) -> bool:
        """Whether it holds an integral over a continuous region, however exact that may seem."""
        forms = [self.form, *(part.form for _, part in self.parts)]
        return self.error > 0 or any(f and f.rule and f.rule.degree < np.inf for f in forms)

    def loss(self, log_loss: float) -> float:
        """Put a log loss on the scale that users see."""
        return float(np.exp(log_loss) if self.degree is None else self.degree * log_loss)


class Criterion(ABC):
    """The base of all design criteria; see the page on the architecture to add one."""

    @abstractmethod
    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        """Check the criterion against the model, and compile it."""

    @abstractmethod
    def describe(self) -> tuple[str, str, str]:
        """Return a short name, what the loss is, and the purpose in plain words."""

    def leaves(self) -> list[Criterion]:
        """The criteria of which it is made; itself, unless it holds others."""
        return [self]

    def functions(self) -> list[str]:
        """The parameters, and functions of them, that the criterion names."""
        return []


# The names under which version 0.1 released these classes.
Aim, Target = PreparedCriterion, CriterionFunction


def directions_of(matrix: Array, noise: float) -> Array | None:
    """A function's `needs`, for the columns of `matrix`, which have the relative `noise`."""
    basis, spectrum, _ = np.linalg.svd(matrix, full_matrices=False)
    spectrum = spectrum / spectrum[..., :1]
    if spectrum.shape[-1] == matrix.shape[-2] and (spectrum > _FULL_RANK).all():
        return None
    # A faint direction counts in full, unless it is so faint that rounding may have made it.
    return basis * np.minimum(1, spectrum * min(1e5, 1e-10 / noise + 1))[..., None, :]


def compress(root: Array) -> Array:
    """Return a matrix with the same root rootᵀ and no more columns than rows."""
    if root.shape[-1] <= root.shape[-2]:
        return root
    return triangle(root.swapaxes(-1, -2)).swapaxes(-1, -2)
