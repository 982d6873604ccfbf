"""A subject's responses to first order, and their information.

Around random effects of 0, the responses are taken to be N(f, V) with V = LΩLᵀ + R (Mentré, Mallet
and Baccar, Biometrika 84, 429-442, 1997). Their information is JᵀV⁻¹J + ½ tr(V⁻¹ ∂V V⁻¹ ∂V). The
reduced one leaves out that V depends on the fixed effects. With V = CCᵀ, its factors are C⁻¹J and
the entries of C⁻¹ ∂V C⁻ᵀ / √2.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import distinct_rows
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.population.declaration import PopulationDeclaration

_MANY = 64  # matrices
_STEP, _STEP_OF_AN_INTEGRATOR = 2e-5, 3e-4  # relative, for the slopes of L in the fixed effects


class Observations(NamedTuple):
    """Those of n subjects: each of m is a response at one of the subject's runs."""

    runs: Array
    """(1 or s, n, runs, k), as the individual model takes them."""
    run: Index
    response: Index
    made: Mask
    """(1 or s, n, m): which of them each subject has."""


class Subjects:
    """A population model in numbers. A scenario holds the estimated parameters."""

    def __init__(self, declaration: PopulationDeclaration, kernel: FormulaKernel) -> None:
        self.kernel, self.variability = kernel, declaration.variability
        self.parameters, self._fixed = declaration.parameters, declaration.fixed
        self.full = declaration.arguments.get("information") == "full"
        limits = declaration.arguments.get("quantification_limit")
        self.limits = limits and np.array([-np.inf if v == "none" else v for v in limits])
        self._own = own = declaration.individual.parameters
        self.fixed_effects = [own.index(name) for name in self.parameters if name in own]
        """The places of those that are estimated, among the parameters of `kernel`."""
        self.variances = self.parameters[len(self.fixed_effects) :]
        further = iter(range(len(own), len(kernel.parameters)))
        effects = self.variability.effects
        self.carriers = [
            own.index(e.parameter) if e.occasion is None else next(further) for e in effects
        ]
        """The parameter of `kernel` on which each random effect acts."""
        self.relative = np.array([e.lognormal and e.occasion is None for e in effects], dtype=bool)
        self.step = _STEP if kernel.closed_form else _STEP_OF_AN_INTEGRATOR

    def named(self, theta: Array) -> dict[str, Array]:
        """The values (s,) of every parameter, known or not."""
        known = {name: np.full(len(theta), value) for name, value in self._fixed.items()}
        return known | dict(zip(self.parameters, theta.T, strict=True))

    def typical(self, theta: Array) -> Array:
        """The parameters of `kernel` for a subject whose random effects are 0."""
        values, found = self.named(theta), np.zeros((len(theta), len(self.kernel.parameters)))
        found[:, : len(self._own)] = np.transpose([values[name] for name in self._own])
        return found

    def residual(self, theta: Array, response: Index, kind: str) -> Array:
        """The additive or the proportional variance (s, 1, m) of each observation."""
        values, found = self.named(theta), np.zeros((len(theta), 1, len(response)))
        for name, (owner, own_kind) in self.variability.errors.items():
            if own_kind == kind:
                found[..., response == owner] = values[name][:, None, None]
        return found

    def linearised(self, seen: Observations, typical: Array) -> tuple[Array, Array, Array]:
        """The means (s, n, m), and their slopes in the fixed and in the random effects."""
        runs = seen.runs.reshape(len(seen.runs), -1, seen.runs.shape[-1])
        places: Index = np.arange(runs.shape[1])
        if len(runs) == 1 and not self.kernel.closed_form:  # schedules share most of their runs
            first, places = distinct_rows(dict(zip(self.kernel.factors, runs[0].T, strict=True)))
            runs = runs[:, first]
        mean, gradient = self.kernel.mean_and_gradient(runs[0] if len(runs) == 1 else runs, typical)
        places = places.reshape(seen.runs.shape[1:3])[:, seen.run]
        mean, gradient = mean[:, places, seen.response], gradient[:, places, seen.response]
        scale = np.where(self.relative, typical[:, self.carriers], 1)[:, None, None]
        return mean, gradient[..., self.fixed_effects], gradient[..., self.carriers] * scale


class Moments:
    """Those of some observations. Each is divided by its residual standard deviation.

    An observation whose residual variance is 0, such as a placebo's concentration under a
    proportional error, is dropped.
    """

    def __init__(self, subjects: Subjects, seen: Observations, theta: Array) -> None:
        self._subjects, self._seen, self._theta = subjects, seen, theta
        self.mean, slopes, loadings = subjects.linearised(seen, subjects.typical(theta))
        self._proportional = subjects.residual(theta, seen.response, "proportional")
        additive = subjects.residual(theta, seen.response, "additive")
        self.deviation = np.hypot(np.sqrt(additive), np.sqrt(self._proportional) * self.mean)
        self.omega = subjects.variability.covariance(subjects.named(theta))[:, None]
        self.undefined = ~np.isfinite(self.deviation + slopes.sum(-1) + loadings.sum(-1)).all(-1)
        self.undefined |= self._impossible()[:, None]
        self.counted = (
            seen.made & (self.deviation > np.finfo(float).tiny) & ~self.undefined[..., None]
        )
        self.slopes, self.loadings = self.scaled(slopes), self.scaled(loadings)

    def scaled(self, values: Array) -> Array:
        """Values (..., s, n, m, ·) in residual standard deviations; 0 for what is dropped."""
        return np.where(self.counted[..., None], values / self.deviation[..., None], 0)

    @property
    def spread(self) -> Array:
        """The standard deviation (s, n, m) of an observation over subjects."""
        between = ((self.loadings @ self.omega) * self.loadings).sum(-1)
        return self.deviation * np.sqrt(1 + between)

    def whitener(self, kept: Mask) -> Array:
        """C⁻¹ (s, n, m, m), with columns of zeros for the observations that are not kept."""
        loadings = self.loadings * kept[..., None]
        omega = np.where(self._impossible()[:, None, None, None], 0, self.omega)
        covariance = loadings @ omega @ loadings.swapaxes(-1, -2) + np.eye(kept.shape[-1])
        return _inverse(np.linalg.cholesky(covariance)) * kept[..., None, :]

    def factors(self, whitener: Array) -> tuple[Array, Array]:
        """Those of the mean in the fixed effects, and of V in all on which it may depend."""
        variability, (i, j) = self._subjects.variability, np.triu_indices(whitener.shape[-1])
        effects = np.moveaxis(whitener @ self.loadings, -1, 0)
        left, right = effects[..., i], effects[..., j]

        def of_residuals(diagonal: Array) -> Array:
            return ((whitener * diagonal[..., None, :]) @ whitener.swapaxes(-1, -2))[..., i, j]

        columns, sizes = [], self.scaled(np.stack([np.ones_like(self.mean), self.mean], -1))
        for k, change in enumerate(self._changes):
            moved = np.moveaxis(whitener @ change @ self.omega, -1, 0)
            own = 2 * self._proportional * sizes[..., 1] * self.slopes[..., k]
            columns.append(
                (moved[..., i] * right + left * moved[..., j]).sum(0) + of_residuals(own)
            )
        for name in self._subjects.variances:
            if name in variability.pairs:
                a, b = variability.pairs[name]
                columns.append(left[a] * right[b] + left[b] * right[a])
            elif name in variability.errors:
                response, kind = variability.errors[name]
                size = sizes[..., int(kind == "proportional")] * (self._seen.response == response)
                columns.append(of_residuals(size**2))
            else:
                its = [k for k, each in enumerate(variability.effects) if each.variance == name]
                columns.append(sum(left[k] * right[k] for k in its))
        found = np.moveaxis(
            np.reshape(columns, (len(columns), *self.mean.shape[:2], len(i))), 0, -1
        )
        return whitener @ self.slopes, found * np.where(i == j, np.sqrt(0.5), 1)[:, None]

    def patterns(self) -> list[tuple[Any, Mask]]:
        """The chance of each set of observations that may be quantifiable.

        Each observation has its own chance, and a subject's observations are taken to rise and fall
        together. So the sets are nested.
        """
        if (limits := self._subjects.limits) is None:
            return [(1.0, self.counted)]
        chances = ndtr((self.mean - limits[self._seen.response]) / self.spread)
        chances = np.where(self.counted, chances, 0)
        rank = np.argsort(np.argsort(-chances, -1, kind="stable"), -1)
        shares = np.diff(np.sort(chances, -1), prepend=0)[..., ::-1]
        return [
            (shares[..., k, None, None], self.counted & (rank <= k)) for k in range(rank.shape[-1])
        ]

    @cached_property
    def _changes(self) -> list[Array]:
        """For the full information, the slope of the loadings in each fixed effect."""
        subjects, found = self._subjects, []
        typical = subjects.typical(self._theta)
        for place in subjects.fixed_effects if subjects.full else ():
            step = np.zeros_like(typical)
            step[:, place] = subjects.step * np.where(typical[:, place], typical[:, place], 1)
            above, below = (subjects.linearised(self._seen, typical + s * step)[2] for s in (1, -1))
            found.append(self.scaled((above - below) / (2 * step[:, place, None, None, None])))
        return found

    def _impossible(self) -> Mask:
        variances = np.einsum("...ii->...i", self.omega[:, 0])
        wrong = ~(variances > 0).all(-1)
        if self._subjects.variability.pairs:
            wrong |= np.linalg.eigvalsh(self.omega[:, 0])[:, 0] <= 0
        return np.asarray(wrong)


def _inverse(lower: Array) -> Array:
    """Of many small triangles; substitution in all at once is quicker than LAPACK on each."""
    if lower[..., 0, 0].size < _MANY:
        return np.linalg.inv(lower)
    rows = np.ascontiguousarray(np.moveaxis(lower, (-2, -1), (0, 1)))
    found = np.zeros_like(rows)
    for i, row in enumerate(rows):
        found[i, i] = 1 / row[i]
        found[i, :i] = -np.einsum("k...,kj...->j...", row[:i], found[:i, :i]) * found[i, i]
    return np.moveaxis(found, (0, 1), (-2, -1))
