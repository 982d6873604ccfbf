"""Quadrature rules for a prior: Gauss rules in few dimensions, and Sobol points in more."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from scipy.special import ndtr, ndtri, roots_hermitenorm

from optdesign.arrays import Array, Index
from optdesign.integration.refine import Rungs, tensor
from optdesign.integration.region import sobol

_ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_GAUSS_AXES = 6
_NEGLIGIBLE = 1e-11  # lighter nodes are left out: they lie where no prior is meant literally


class Prior(Protocol):
    """A ladder of rules, each with nodes (s, p) and weights (s,) that sum to 1."""

    exact: bool
    """Whether some rule has no error."""
    sampled: bool
    """Whether the rules are quasi-random, and so converge slowly."""
    name: str

    def first(self) -> Rungs:
        """A rule to begin with."""

    def size(self, rungs: Rungs) -> float:
        """The number of nodes of a rule; inf if there is no such rule."""

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        """Build a rule."""

    def sample(self) -> Array:
        """Some values that spread over the prior; of distributions, the medians first."""

    def ends(self) -> Array:
        """Values just inside each end of a bounded support, the other parameters being central."""


class Sample:
    """Weighted draws. The rule (0,) is a subsample, and (1,) is all of them."""

    exact, sampled, name = True, False, "draws"

    def __init__(self, rows: Array, weights: Array) -> None:
        self._rows, self._weights = rows, weights

    def first(self) -> Rungs:
        return (int(len(self._rows) <= 400),)

    def size(self, rungs: Rungs) -> float:
        return (200, len(self._rows), np.inf)[min(rungs[0], 2)]

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        return (self._rows, self._weights) if rungs[0] else thinned(self._rows, self._weights, 200)

    def sample(self) -> Array:
        return self._rows

    def ends(self) -> Array:
        return self._rows[:0]


def thinned(rows: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Resample a rule systematically to at most `count` nodes."""
    order = np.random.default_rng(0).permutation(len(rows))
    picks = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)]
    picks, times = np.unique(picks, return_counts=True)
    return rows[picks], times / count


class Marginal:
    """One frozen SciPy distribution, as a function of its own value."""

    axes = 1

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        modern = hasattr(distribution, "icdf")
        self._lower = distribution.icdf if modern else distribution.ppf
        self._upper = distribution.iccdf if modern else distribution.isf

    def median(self) -> Any:
        return self._lower(0.5)

    def support(self) -> tuple[float, float]:
        return self._distribution.support()

    def place(self, values: Array) -> Array:
        return values

    def quantiles(self, u: Array) -> Array:
        return np.asarray(self._lower(u), dtype=float)

    @cached_property
    def atoms(self) -> tuple[Array, Array] | None:
        """The values and probabilities of a discrete distribution."""
        distribution = self._distribution
        family = getattr(distribution, "dist", distribution)
        if not hasattr(family, "pmf") or (
            hasattr(family, "pdf") and distribution.pmf(self.median()) == 0
        ):
            return None
        low, high = self._lower(_NEGLIGIBLE), self._upper(_NEGLIGIBLE)
        if hasattr(family, "xk"):
            return family.xk - family.xk[0] + distribution.support()[0], family.pk
        if high - low > 10_000:
            return None
        values = np.arange(low, high + 1)
        return values, distribution.pmf(values)

    def gauss(self, order: int) -> tuple[Array, Array]:
        """Its own Gauss rule on a bounded support; else Gauss and Hermite's, in normal scores."""
        if self.atoms is not None:
            return self.atoms
        low, high = self._distribution.support()
        if getattr(getattr(self._distribution, "dist", None), "name", "") == "uniform":
            roots, lengths = np.polynomial.legendre.leggauss(order)
            return low + (high - low) * (roots + 1) / 2, lengths / 2
        if np.isfinite(high - low):
            nodes, weights = _lanczos(*self._discretised, order)
            return low + (high - low) * nodes.clip(0, 1), weights
        scores, weights = _hermite(order)
        tails = ndtr(-np.abs(scores))
        return np.where(scores < 0, self._lower(tails), self._upper(tails)), weights

    @cached_property
    def _discretised(self) -> tuple[Array, Array]:
        """A fine rule on the support, scaled to [0, 1]."""
        low, high = self._distribution.support()
        scores = np.linspace(-7.5, 7.5, 1501)
        with warnings.catch_warnings():  # SciPy frets over the last digits of extreme quantiles
            warnings.simplefilter("ignore", RuntimeWarning)
            values = (self.quantiles(ndtr(scores)) - low) / (high - low)
        weights = np.exp(-(scores**2) / 2)
        return values, weights / weights.sum()


class Normal:
    """A multivariate normal, as a function of independent standard scores."""

    atoms = None

    def __init__(self, mean: Array, covariance: Array) -> None:
        deviations = np.sqrt(np.diag(covariance))
        units = np.where(deviations > 0, deviations, 1)
        spectrum, basis = np.linalg.eigh(covariance / units / units[:, None])
        kept = np.flatnonzero(spectrum > 1e-12)[::-1]
        self._mean, self._root = mean, units[:, None] * basis[:, kept] * np.sqrt(spectrum[kept])
        self.axes = len(kept)

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def place(self, scores: Array) -> Array:
        return self._mean + scores @ self._root.T

    def quantiles(self, u: Array) -> Array:
        return ndtri(u)

    def gauss(self, order: int) -> tuple[Array, Array]:
        return _hermite(order)


class Product:
    """Independent parts, each filling some columns of θ; the rest stay at `centre`."""

    def __init__(self, centre: Array, parts: Sequence[tuple[Index, Marginal | Normal]]) -> None:
        self._centre, self._parts = centre, parts
        self._axes = [part for _, part in parts for _ in range(part.axes)]
        self._gauss = len(self._axes) <= _MOST_GAUSS_AXES
        self._gauss = self._gauss and self.size(self.first()) <= 20_000
        self.exact = self._gauss and all(part.atoms is not None for part in self._axes)
        self.sampled = not self._gauss
        self.name = "Gauss nodes" if self._gauss else "scrambled Sobol points"

    def first(self) -> Rungs:
        if not self._gauss:
            return (8,)
        return ((3, 3, 3, 2, 1, 0, 0)[len(self._axes)],) * len(self._axes)

    def size(self, rungs: Rungs) -> float:
        if not self._gauss:
            return 2 ** rungs[0]
        if max(rungs, default=0) >= len(_ORDERS):
            return np.inf
        pairs = zip(self._axes, rungs, strict=True)
        return math.prod(
            _ORDERS[r] if part.atoms is None else len(part.atoms[0]) for part, r in pairs
        )

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        if not self._axes:
            return self._centre[None], np.ones(1)
        if not self._gauss:
            count = 2 ** rungs[0]
            return self._at(sobol(len(self._axes), count)), np.full(count, 1 / count)
        pairs = zip(self._axes, rungs, strict=True)
        values, weights = tensor([part.gauss(_ORDERS[rung]) for part, rung in pairs])
        kept = weights > _NEGLIGIBLE * min(1, 100 * weights.max())
        return self._fill(values[kept]), weights[kept] / weights[kept].sum()

    def sample(self) -> Array:
        size = len(self._axes)
        u = np.vstack(
            [np.full(size, 0.5), np.random.default_rng(0).uniform(0.003, 0.997, (99, size))]
        )
        return self._at(u) if size else self._centre[None]

    def ends(self) -> Array:
        rows = [
            np.where(np.arange(len(self._axes)) == axis, share, 0.5)
            for axis, part in enumerate(self._axes)
            for share in (1e-6, 1 - 1e-6)
            if np.isfinite(part.support()).all()
        ]
        return self._at(np.array(rows)) if rows else self._centre[None][:0]

    def _at(self, u: Array) -> Array:
        return self._fill(
            np.column_stack([p.quantiles(v) for p, v in zip(self._axes, u.T, strict=True)])
        )

    def _fill(self, values: Array) -> Array:
        theta, start = np.tile(self._centre, (len(values), 1)), 0
        for columns, part in self._parts:
            theta[:, columns] = part.place(values[:, start : start + part.axes])
            start += part.axes
        return theta


def _hermite(order: int) -> tuple[Array, Array]:
    scores, weights = roots_hermitenorm(order)
    kept = weights > 0.1 * _NEGLIGIBLE
    return scores[kept], weights[kept] / weights[kept].sum()


def _lanczos(values: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, from its Jacobi matrix (Golub and Welsch)."""
    basis, diagonal = [np.sqrt(weights)], []
    beside: list[Any] = []
    while True:
        image = values * basis[-1]
        diagonal.append(image @ basis[-1])
        for _ in range(2):
            image = image - np.array(basis).T @ (np.array(basis) @ image)
        norm = np.linalg.norm(image)
        if len(diagonal) == order or norm < 1e-13:
            nodes, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
            return nodes, vectors[0] ** 2
        beside.append(norm)
        basis.append(image / norm)
