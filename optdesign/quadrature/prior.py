"""Quadrature rules for a prior: Gauss rules in few dimensions, and Sobol points in more."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
from scipy.special import ndtr, ndtri, roots_hermitenorm

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.quadrature.moments import matched
from optdesign.quadrature.panels import normal_panels
from optdesign.quadrature.refine import Rungs, tensor
from optdesign.quadrature.region import sobol

_ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_GAUSS_AXES = 6
_NEGLIGIBLE = 1e-11  # lighter nodes are left out: they lie where no prior is meant literally
_LOST_MASS = 1e-8  # the most that a rule may lack of the whole probability
_FARTHEST = 5.3  # the normal score of the last quantile of a bounded prior
_SUBSAMPLE = 200  # draws with which a search begins, if there are over twice as many
_MOST_ATOMS = 10_000  # a discrete prior with more values is integrated as a continuous one


class Line(NamedTuple):
    """One continuous parameter of a prior, with the others at their medians."""

    at: Callable[[Array], Array]
    """From its probabilities (s,) to θ (s, p)."""
    bounded: tuple[bool, bool]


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
        """The nodes and the weights of a rule."""

    def sample(self) -> Array:
        """Some values that spread over the prior; of distributions, the medians first."""

    def ends(self) -> Array:
        """Values just inside each end of a bounded support, the other parameters being central."""

    def lines(self) -> list[Line]:
        """A line through the medians along each continuous parameter."""


class Sample:
    """Weighted draws. The rule (0,) is a subsample of them, and (1,) is all of them."""

    exact, sampled, name = True, False, "draws"

    def __init__(self, rows: Array, weights: Array) -> None:
        self._rows, self._weights = rows, weights

    def first(self) -> Rungs:
        return (int(len(self._rows) <= 2 * _SUBSAMPLE),)

    def size(self, rungs: Rungs) -> float:
        return (_SUBSAMPLE, len(self._rows), np.inf)[min(rungs[0], 2)]

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        whole = self._rows, self._weights
        return whole if rungs[0] else thinned(*whole, _SUBSAMPLE)

    def sample(self) -> Array:
        return self._rows

    def ends(self) -> Array:
        return self._rows[:0]

    def lines(self) -> list[Line]:
        return []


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
        """The values and probabilities of a discrete distribution, unless they are too many."""
        distribution = self._distribution
        family = getattr(distribution, "dist", distribution)
        if hasattr(family, "xk"):
            return family.xk - family.xk[0] + distribution.support()[0], family.pk
        if not _is_discrete(family):
            return None
        unshifted, shift = _without_shift(distribution)
        centre, (first, last) = round(self.median() - shift), unshifted.support()
        for reach in _MOST_ATOMS // 4 ** np.arange(4, -1, -1):
            values = np.arange(max(first, centre - reach), min(last, centre + reach) + 1.0)
            masses = unshifted.pmf(values)
            tails = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
            kept = tails > _NEGLIGIBLE
            ended = (values[0] == first or not kept[0]) and (values[-1] == last or not kept[-1])
            if ended and masses.sum() > 1 - _LOST_MASS and kept.sum() <= _MOST_ATOMS:
                return values[kept] + shift, masses[kept]
        if masses[np.abs(values - centre) <= _MOST_ATOMS / 100].sum() > 0.9 and kept.sum() > 1000:
            raise InputError(
                f"A discrete prior has more than {_MOST_ATOMS:,} values in its tail. Truncate it, "
                "as in scipy.stats.rv_discrete(values=...), or give draws."
            )
        return None

    def gauss(self, order: int) -> tuple[Array, Array]:
        """Its own Gauss rule on a bounded support, and else Gauss-Hermite in normal scores."""
        nodes, weights = self.atoms or self._continuous_rule(order)
        if not (np.isfinite(nodes).all() and abs(weights.sum() - 1) <= _LOST_MASS):
            raise InputError(
                f"A prior cannot be integrated: SciPy gives finite values for only "
                f"{weights[np.isfinite(nodes)].sum():.10g} of its probability. Check its "
                "arguments, truncate it, or give draws."
            )
        return nodes, weights

    def _continuous_rule(self, order: int) -> tuple[Array, Array]:
        low, high = self._distribution.support()
        if getattr(getattr(self._distribution, "dist", None), "name", "") == "uniform":
            roots, lengths = np.polynomial.legendre.leggauss(order)
            return low + (high - low) * (roots + 1) / 2, lengths / 2
        if np.isfinite(high - low):
            nodes, weights = _lanczos(*self._discretised, order)
            return low + (high - low) * nodes.clip(0, 1), weights
        scores, weights = _hermite(order)
        return self._at_scores(scores), weights

    def _at_scores(self, scores: Array) -> Array:
        """The quantiles that match normal scores, each from its own tail."""
        below = scores < 0
        return np.r_[self._lower(ndtr(scores[below])), self._upper(ndtr(-scores[~below]))]

    @cached_property
    def _discretised(self) -> tuple[Array, Array]:
        """A fine rule on the support, scaled to [0, 1]."""
        low, high = self._distribution.support()

        def quantiles(scores: Array) -> Array:
            # Further out SciPy may warn that it cannot find a quantile.
            order = np.argsort(scores, axis=None)
            values = np.empty(scores.size)
            values[order] = self._at_scores(scores.ravel()[order].clip(-_FARTHEST, _FARTHEST))
            return ((values - low) / (high - low)).reshape(scores.shape)

        return normal_panels(quantiles, -ndtri(0.1 * _NEGLIGIBLE))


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
        self.axes = len(self._axes)
        self._gauss = len(self._axes) <= _MOST_GAUSS_AXES
        self._gauss = self._gauss and self.size(self.first()) <= 20_000
        self.exact = self._gauss and all(part.atoms is not None for part in self._axes)
        self.sampled = not self._gauss
        self.name = "Gauss nodes" if self._gauss else "scrambled Sobol points"

    def first(self) -> Rungs:
        if not self._gauss:
            return (8,)
        rung = (3, 3, 3, 2, 1, 0, 0)[len(self._axes)]  # lower with more axes, to limit the nodes
        return (rung,) * len(self._axes)

    def size(self, rungs: Rungs) -> float:
        if not self._gauss:
            return 2 ** rungs[0]
        if max(rungs, default=0) >= len(_ORDERS):
            return np.inf
        pairs = zip(self._axes, rungs, strict=True)
        return math.prod(len(part.atoms[0]) if part.atoms else _ORDERS[r] for part, r in pairs)

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        if not self._axes:
            return self._centre[None], np.ones(1)
        if not self._gauss:
            count = 2 ** rungs[0]
            return self.at(self._sampled(count)), np.full(count, 1 / count)
        pairs = zip(self._axes, rungs, strict=True)
        values, weights = tensor([part.gauss(_ORDERS[rung]) for part, rung in pairs])
        kept = weights > _NEGLIGIBLE * min(1, 100 * weights.max())
        return self._fill(values[kept]), weights[kept] / weights[kept].sum()

    def _sampled(self, count: int) -> Array:
        """Sobol points cover long tails poorly; with any, take opposite pairs and match moments."""
        size = len(self._axes)
        tailed = [p.atoms is None and not np.isfinite(p.support()).all() for p in self._axes]
        if not any(tailed):
            return sobol(size, count)
        u = sobol(size, count // 2)
        u[:, tailed] = ndtr(matched(ndtri(u[:, tailed])).clip(-_FARTHEST, _FARTHEST))
        return np.vstack([u, 1 - u])

    def sample(self) -> Array:
        size = len(self._axes)
        u = np.random.default_rng(0).uniform(0.003, 0.997, (99, size))
        return self.at(np.vstack([np.full(size, 0.5), u])) if size else self._centre[None]

    def ends(self) -> Array:
        rows = [
            np.where(np.arange(len(self._axes)) == axis, share, 0.5)
            for axis, part in enumerate(self._axes)
            for share in (1e-6, 1 - 1e-6)
            if np.isfinite(part.support()).all()
        ]
        return self.at(np.array(rows)) if rows else self._centre[None][:0]

    def lines(self) -> list[Line]:
        def along(axis: int) -> Callable[[Array], Array]:
            return lambda u: self.at(np.where(np.arange(len(self._axes)) == axis, u[:, None], 0.5))

        return [
            Line(along(axis), tuple(np.isfinite(part.support())))
            for axis, part in enumerate(self._axes)
            if part.atoms is None
        ]

    def at(self, u: Array) -> Array:
        """θ (s, p) at the probabilities (s, axes)."""
        columns = [part.quantiles(column) for part, column in zip(self._axes, u.T, strict=True)]
        return self._fill(np.column_stack(columns))

    def _fill(self, values: Array) -> Array:
        theta, start = np.tile(self._centre, (len(values), 1)), 0
        for columns, part in self._parts:
            theta[:, columns] = part.place(values[:, start : start + part.axes])
            start += part.axes
        return theta


def _is_discrete(family: Any) -> bool:
    """In SciPy's newer interface every distribution has both a pdf and a pmf."""
    kinds = {kind.__name__ for kind in type(family).__mro__}
    return not kinds.isdisjoint({"rv_discrete", "DiscreteDistribution"})


def _without_shift(distribution: Any) -> tuple[Any, float]:
    """Split off `loc`: SciPy's pmf(k) is 0 unless k − loc is whole, and 1.4 − 0.4 is not."""
    if not hasattr(distribution, "dist"):
        return distribution, 0.0
    family, keywords = distribution.dist, dict(distribution.kwds)
    shapes, rest = distribution.args[: family.numargs], distribution.args[family.numargs :]
    shift = rest[0] if rest else keywords.pop("loc", 0.0)
    return family(*shapes, **keywords), float(shift)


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
