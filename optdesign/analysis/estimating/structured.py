"""Fitting runs that share errors: in fixed or random blocks, or correlated in time.

The model is linearised on the scale of its link, where the blocks act, and the `LinearMixed` model
that results is fitted, until that settles (Schall, Biometrika 78, 719-727, 1991). For a normal
response this is generalised least squares with REML. For another it is maximum likelihood in fixed
blocks, and penalised quasi-likelihood in random ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from optdesign._util.arrays import Array, Index
from optdesign._util.least_squares import least_within
from optdesign.analysis.estimating.bounds import Bounds
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.families import exponential_family, is_normal, link_of
from optdesign.analysis.estimating.mixed import LinearMixed
from optdesign.analysis.estimating.runs import Estimate, Runs, where_integrable
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.solve.ranks import marks_of, rank, spanning_basis
from optdesign.structure.base import indicators
from optdesign.structure.effects import lies_within
from optdesign.structure.groups import Sequences
from optdesign.structure.kinds import Correlated, Crossed, Kind, blocks_of, headings_of
from optdesign.structure.strata import numbered

_MOST_STEPS = 100
_SETTLED = 1e-10  # the squared length of a step, in standard errors
_HALVINGS = 0.5 ** np.arange(20)[:, None]
_ROUNDING = 1e-12  # relative, of a sum of squares or of a step
_INSIDE = 1e-10  # a block in which every outcome is alike would take the mean to its edge
_SPANNED = 1e-7  # of a column; what is left of one that lies in the span of others


class Grouping(NamedTuple):
    """One stratum in the data. A fixed one has no planned `ratio`."""

    name: str
    block: Index
    ratio: float | None
    fading: sparse.csr_array | None = None
    """Where the effect of a block changes in time, the `marks` of its independent parts."""

    @property
    def marks(self) -> sparse.csr_array:
        """What each independent effect adds to each row."""
        return marks_of([self.block]).tocsr() if self.fading is None else self.fading


class Dependence(NamedTuple):
    """The blocks that the rows of some data share, or the correlation of their errors."""

    strata: list[Grouping]
    correlation: Array | None = None

    @staticmethod
    def of(kind: Kind | None, data: Data) -> Dependence | None:
        """None if they are independent. A stratum whose column the data lack is one block."""
        if isinstance(kind, Correlated):
            return Dependence([], _correlation(kind, data))
        if isinstance(kind, Sequences):
            return Dependence(strata) if (strata := _of_sequences(kind, data)) else None
        if not (names := headings_of(kind)):
            return None
        labels = [data.blocks.get(name, np.ones(len(data.y))) for name in names]
        blocks = zip(
            names, numbered(labels, isinstance(kind, Crossed)), blocks_of(kind), strict=True
        )
        return Dependence([Grouping(n, block, each.variance_ratio) for n, block, each in blocks])

    @property
    def random(self) -> list[Grouping]:
        """The strata whose effects have a variance."""
        return [each for each in self.strata if each.ratio is not None]

    def contrasts(self, rows: Index, centred: bool) -> dict[str, Array]:
        """For each fixed stratum, columns that span what it adds to the strata that hold it.

        Beside a model's constant, they are `centred` to sum to 0 over these rows.
        """
        found: dict[str, Array] = {}
        fixed = [each for each in self.strata if each.ratio is None]
        for depth, (name, block, *_) in enumerate(fixed):
            outer = [each.block for each in fixed[:depth] if lies_within(block, each.block)]
            marks, within = (
                indicators(np.unique(each[rows], return_inverse=True)[1])
                for each in (block, (outer or [0 * block])[-1])
            )
            if centred or depth:
                marks = marks - within @ (within.T @ marks / within.sum(0)[:, None])
            found[name] = spanning_basis(marks)[0] * np.sqrt(len(rows))
        return found


def _of_sequences(kind: Sequences, data: Data) -> list[Grouping]:
    """The effect of a subject or a cluster, and that of each of its periods; none that is 0."""
    (name, labels), count = next(iter(data.blocks.items())), len(kind.periods)
    unit = pd.factorize(labels)[0]
    cell = count * unit + pd.Index(kind.periods).get_indexer(data.points[kind.time])
    fading = None
    if kind.decay < 1:  # in each period, a part of the effect is new
        gaps = kind._times()[:, None] - kind._times()
        new = np.sqrt(np.r_[1, 1 - kind.decay ** (2 * gaps.diagonal(-1))])
        lower = np.tril(kind.decay ** np.abs(gaps)) * new
        fading = sparse.kron(sparse.eye_array(unit.max() + 1), lower, format="csr")[cell]
    lasting = Grouping(name, unit, kind.variance_ratio, fading)
    passing = Grouping(f"{name}:{kind.time}", pd.factorize(cell)[0], kind.period_ratio)
    return [each for each in (lasting, passing) if each.ratio]


def _correlation(kind: Correlated, data: Data) -> Array:
    numeric = [name for name, column in data.points.items() if column.dtype != object]
    if kind.factor not in numeric:
        raise UnknownName(
            f"{kind.factor!r} in Correlated is not a numeric factor.{nearest(kind.factor, numeric)}"
        )
    times = data.points[kind.factor]
    values, repeats = np.unique(times, return_counts=True)
    for time in values[repeats > 1][:1]:
        raise InputError(
            f"The data have {kind.factor} = {time:g} twice, but under Correlated two such runs "
            "would have the same error. Keep their mean, or fit them as independent runs."
        )
    return np.exp(-kind.rate * np.abs(times[:, None] - times))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model near some estimate. Its observations are those of one response after another."""

    runs: DependentRuns
    model: LinearMixed
    """For the step from the estimate, in which each error has the variance σ²."""
    whiten: _Whitener
    working: Array
    """The responses on the scale of the link, to first order."""
    fitted: Array
    """Their means, with the effects of the blocks."""

    def freedom(self, gradients: Array) -> Array:
        """See `LinearMixed.freedom`; these `gradients` (p, q) leave out the fixed blocks."""
        zeros = np.zeros((self.runs.fixed.shape[1], gradients.shape[1]))
        return self.model.freedom(np.vstack([zeros, gradients]))

    def squares(self, thetas: Array) -> Array:
        """The generalised sum of squares at each row of `thetas`, with the blocks fitted anew."""

        def of_some(some: Array) -> Array:
            residuals = self.whiten(self.working[:, None] - self.runs.predictors(some))
            return self.model.beside_the_blocks(residuals)[1]

        return where_integrable(of_some, thetas, np.inf)

    @property
    def ratios(self) -> dict[str, float]:
        """The variance ratios of the random strata, by name."""
        names = (each.name for each in self.runs.dependence.random)
        return dict(zip(names, self.model.ratios.tolist(), strict=True))


class _Whitener:
    """Takes values (observations, ·) on the scale of the link to independent standard ones."""

    def __init__(self, roots: Array, lower: Array | None) -> None:
        self.roots, self._lower = roots, lower

    def __call__(self, values: Array) -> Array:
        values = self.roots[:, None] * values
        if self._lower is None:
            return values
        return solve_triangular(self._lower, values, lower=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        """The log Jacobian of the transformation."""
        series = 0 if self._lower is None else np.log(self._lower.diagonal()).sum()
        return float(np.log(self.roots).sum() - series)


class DependentRuns:
    """The rows of `data` lie at the `point`s of `runs`, and their family has a mean."""

    def __init__(
        self, runs: Runs, point: Index, data: Data, dependence: Dependence, theta: Array
    ) -> None:
        self.runs, self.dependence, self._link = runs, dependence, link_of(runs.model)
        self._response, row = np.nonzero(data.observed.T)
        self._point, self._trials = point[row], data.counts[row]
        self._y = data.y[row, self._response]
        each = [np.flatnonzero(seen) for seen in data.observed.T if seen.any()]
        self._lower = None
        if (matrix := dependence.correlation) is not None:
            self._lower = block_diag(*(np.linalg.cholesky(matrix[np.ix_(r, r)]) for r in each))
        # Each response has effects of its own.
        marks = (stratum.marks for stratum in dependence.random)
        own = [sparse.block_diag([m[rows] for rows in each], format="csr") for m in marks]
        self._random = [sparse.csr_array(m[:, np.unique(m.indices)]) for m in own]
        slopes, parts = self.slopes(theta), dict[str, list[Array]]()
        for response, rows in zip(np.unique(self._response), each, strict=True):
            constant = spans(slopes, 1.0 * (self._response == response)[:, None])
            for name, columns in dependence.contrasts(rows, constant).items():
                parts.setdefault(name, []).append(columns)
        self.fixed = np.hstack([slopes[:, :0], *(block_diag(*some) for some in parts.values())])
        """The columns of the fixed blocks."""
        self.strata = np.array([n for n, some in parts.items() for c in some for _ in c.T], object)
        """The name of the stratum of each."""
        whose = self._response == np.arange(data.observed.shape[1])[:, None]
        self.average = whose @ self.fixed / np.maximum(whose.sum(1, keepdims=True), 1)
        """Their mean (r, columns) for each response; 0 if the model has its own constant."""
        if rank(self.fixed) < self.fixed.shape[1]:
            raise InputError(
                "The rows and columns fall into unconnected parts. Fit each by itself."
            )

    def observations(self, values: Array) -> Array:
        """Pick the value of each observation from values (points, r, ...)."""
        return values[self._point, self._response]

    def predictors(self, thetas: Array) -> Array:
        """The mean without blocks (observations, s), on the scale of the link."""
        means = self.runs.kernel.mean(self.runs.x, thetas)
        return np.asarray(self._link(self.observations(np.moveaxis(means, 0, -1))))

    def slopes(self, theta: Array) -> Array:
        """The gradient (observations, p) of those predictors."""
        mean, gradient = map(self.observations, (self.runs.mean(theta), self.runs.gradient(theta)))
        return np.asarray(self._link.deriv(mean)[:, None] * gradient)

    def near(
        self, theta: Array, effects: Array | float = 0.0, ratios: Any = None, settled: bool = False
    ) -> Linearised | None:
        """Linearise at θ and these `effects` of the blocks; None if that model cannot be fitted.

        The `ratios`, by default the planned ones, are a start or else are `settled`.
        """
        family = exponential_family(self.runs.model)
        assert family is not None
        predictor, (low, high) = self.predictors(theta[None])[:, 0], family.mean_range
        mean = np.clip(self._link.inverse(predictor + effects), low + _INSIDE, high - _INSIDE)
        weights = self._trials * self.observations(
            self.runs.weights(theta) / self.runs.counts[:, None]
        )
        stretch = self._link.deriv(mean)
        whiten = _Whitener(np.sqrt(weights / family.variance(mean)) / np.abs(stretch), self._lower)
        rest = effects + (self._y - mean) * stretch
        y = whiten(rest[:, None])[:, 0]
        columns, nuisance = whiten(self.slopes(theta)), whiten(self.fixed)
        if not np.isfinite(columns.sum() + y.sum()):
            return None
        basis = np.linalg.qr(nuisance)[0]
        left = columns - basis @ (basis.T @ columns)
        left = left * (np.abs(left).max(0) > _SPANNED * np.abs(columns).max(0))
        if self.runs.root(left) is None:
            if self.runs.linear is None or self.runs.root(columns) is None:
                return None
            raise InputError(
                "Beside the fixed blocks, these runs cannot determine "
                f"{self.runs.confounded(left)}. Drop a term, or give the blocks a variance_ratio."
            )
        random = [marks.multiply(whiten.roots[:, None]).tocsr() for marks in self._random]
        ratios = [each.ratio for each in self.dependence.random] if ratios is None else ratios
        model = LinearMixed(y, columns, nuisance, random, ratios, family.scaled, settled)
        return Linearised(self, model, whiten, predictor + rest, mean)

    def fit(
        self, theta: Array, bounds: Bounds, ratios: Sequence[float] | None = None
    ) -> tuple[Estimate, Linearised | None]:
        """Fit from the start `theta`. Variance `ratios` that are given are not estimated again."""
        effects, size, settled = 0 * self._y, len(theta), ratios is not None
        # Where nothing is approximated, the ratios of the first step are the last.
        is_exact = (
            self.runs.linear is not None and is_normal(self.runs.model) and not self.runs.weighted
        )
        for _ in range(_MOST_STEPS):
            if (found := self.near(theta, effects, ratios, settled)) is None:
                break
            model, roots = found.model, found.whiten.roots
            root = model.root()[-size:, -size:]
            step, length = _within(bounds, theta, model.coefficients[-size:], root)
            settled = settled or (
                is_exact and bool(bounds.hold(theta + model.coefficients[-size:]))
            )
            trials = np.vstack([(theta + _HALVINGS * step).clip(*bounds), theta])
            least = found.squares(theta[None])[0] * (1 + _ROUNDING)
            better = next(each for each in trials if found.squares(each[None])[0] <= least)
            residuals = found.whiten(found.working[:, None] - self.predictors(better[None]))
            shifts = model.beside_the_blocks(residuals)[0][:, 0]
            length += ((shifts - roots * effects) ** 2).sum()
            if length <= _SETTLED * model.scale + _ROUNDING**2 * (roots**2 @ found.working**2):
                return Estimate("converged", better, root, model.scale), found
            theta, effects, ratios = better, shifts / roots, model.ratios.tolist()
        return Estimate("failed", theta), None


def _within(bounds: Bounds, theta: Array, step: Array, root: Array) -> tuple[Array, float]:
    """The best step that keeps the bounds, and its squared length in standard errors for σ = 1."""
    units = np.linalg.norm(root, axis=1)
    inverse = solve_triangular(root / units[:, None], np.eye(len(theta)))
    if not bounds.hold(theta + step):
        precision, room = inverse.T @ inverse, [(end - theta) / units for end in bounds]
        found, free = least_within(precision, -precision @ (step / units), *room)
        step = found * units * np.where(free, 1, 1 + _ROUNDING)  # so that it ends on the bound
    return step, float(((inverse @ (step / units)) ** 2).sum())


def spans(columns: Array, others: Array) -> bool:
    """Whether the `others` lie in the span of some columns."""
    return rank(np.hstack([columns, others]), _SPANNED) == rank(columns, _SPANNED)
