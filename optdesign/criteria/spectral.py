"""Kiefer's Φp and its limit E: power means of the eigenvalues λ of M⁻¹.

In the eigenbasis the gradient is diagonal, with shares ν ∝ λᵖ, and the Hessian weighs each entry
of a direction by a divided difference of λᵖ⁺¹. E is smoothed as Φp with p = 1/temperature, so
that the shares split a repeated eigenvalue as the dual solution does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import is_number
from optdesign.criteria.base import Criterion, CriterionFunction, Expansion, PreparedCriterion
from optdesign.criteria.form import Form
from optdesign.criteria.soft_maximum import soft_maximum
from optdesign.errors import InputError
from optdesign.information.directions import Directions, gram
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel

_NO_VARIANCE = -1e4  # the log of a variance that counts for nothing
_NEARLY_E = 30  # a higher power bends so sharply that it is smoothed as E is
_NO_SHARE = 1e-10  # over the power; an eigenvalue with less is left out of the curvature


class PowerMean(CriterionFunction):
    """ℓ = log (mean of λᵖ)^(1/p)."""

    def __init__(self, whitened: WhitenedModel, power: float) -> None:
        wanted = np.isin(whitened.on_region.model.parameters, whitened.on_region.wanted)
        self._matrix, self._power = whitened.matrix.astype(float)[..., wanted, :], power
        self.nonsmooth = power > _NEARLY_E

    def log_loss(self, root: Array) -> Array:
        spectrum = np.linalg.svd(self._matrix @ root, compute_uv=False)
        return self._mean(_logs(spectrum), self._power)[0]

    def expand(self, root: Array, temperature: float) -> Expansion:
        power = min(self._power, 1 / temperature) if self.nonsmooth else self._power
        _, spectrum, rotation = np.linalg.svd(self._matrix @ root)
        logs, basis = _logs(spectrum), rotation.swapaxes(-1, -2)
        value, shares = self._mean(logs, power)
        wanted = logs.shape[-1]
        # The conjugate of the exact mean, at the shares of the smoothed one.
        entropy = (shares * np.log(shares * logs.shape[-1])).sum(-1)
        floor = (shares * logs).sum(-1) - (entropy / self._power if self._power else 0)
        if unwanted := basis.shape[-1] - wanted:  # whose variances count for nothing
            ends = (0, 0), (0, 0), (0, unwanted)
            logs, shares = np.pad(logs, ends, constant_values=_NO_VARIANCE), np.pad(shares, ends)

        def curvature(x: Directions, measure: Array) -> Array:
            gaps = -np.abs(logs[..., :, None] - logs[..., None, :]) - 1e-300
            larger = np.maximum(shares[..., :, None], shares[..., None, :])
            stiffness = larger * np.expm1((power + 1) * gaps) / np.expm1(gaps)
            np.einsum("bsii->bsi", stiffness)[...] = shares
            # Only the first columns have a share; their lower entries stand for the rows' too.
            count = max(int((shares * (1 + power) > _NO_SHARE).sum(-1).max()), 1)
            stiffness, leading = stiffness[..., :count], shares[:, :, None, :count]
            stiffness[..., count:, :] *= 2
            entries = x.within(basis).times(np.eye(basis.shape[-1])[:, :count])
            diagonal = np.einsum("bsmii->bsmi", entries[..., :count, :])
            centred = diagonal - (diagonal * leading).sum(-1, keepdims=True)
            spread = gram(centred * np.sqrt(leading), measure)
            return gram(entries * np.sqrt(stiffness)[:, :, None], measure) + power * spread

        return Expansion(value, floor, basis * np.sqrt(shares)[..., None, :], curvature)

    @staticmethod
    def _mean(logs: Array, power: float) -> tuple[Array, Array]:
        size = logs.shape[-1]
        if power == 0:
            return logs.mean(-1), np.full(logs.shape, 1 / size)
        if power == math.inf:
            return logs[..., 0], logs
        value, shares = soft_maximum(logs, 1 / power)
        return value - math.log(size) / power, shares


def _prepared(on_region: ModelOnRegion, power: float) -> PreparedCriterion:
    form = Form(power) if on_region.wanted == on_region.model.parameters else None
    return PreparedCriterion(lambda whitened: PowerMean(whitened, power), form=form)


def _logs(spectrum: Array) -> Array:
    return 2 * np.log(np.maximum(spectrum, 1e-300))


@dataclass(frozen=True)
class E(Criterion):
    """Minimise the largest eigenvalue of M⁻¹."""

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        return _prepared(on_region, math.inf)

    def describe(self) -> tuple[str, str, str]:
        return (
            "E",
            "1 / smallest eigenvalue of M",
            "estimate the worst-determined combination of the parameters as precisely as possible",
        )


@dataclass(frozen=True)
class Phi(Criterion):
    """Kiefer's criterion: minimise (trace(M⁻ᵖ) / number of parameters)^(1/p).

    Parameters
    ----------
    p : float
        At least 0. The designs for 0, 1 and infinity are those for D, A and E.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x + c*x^2", factors=["x"])
    >>> problem = od.Problem(model, {"x": (-1, 1)}, criterion=od.criteria.Phi(1))
    >>> problem.solve().design.weights.round(4)
    array([0.25, 0.5 , 0.25])
    """

    p: float

    def __post_init__(self) -> None:
        if not is_number(self.p) or not self.p >= 0:
            raise InputError(f"Phi needs a number p of at least 0, such as 2; got {self.p!r}.")

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        return _prepared(on_region, float(self.p))

    def describe(self) -> tuple[str, str, str]:
        return (
            f"Phi({self.p:g})",
            f"(trace(M^-{self.p:g}) / parameters)^(1/{self.p:g})",
            "make a power mean of the variances along the principal axes as small as possible",
        )
