"""A linear model beside blocks: its variances by REML, and Satterthwaite's degrees of freedom.

The restricted likelihood comes from one Cholesky factor of the cross-products of the random
effects and the columns (Bates, Mächler, Bolker and Walker, Journal of Statistical Software 67, 1,
2015). The degrees of freedom use its curvature, as R's lmerTest does (Kuznetsova, Brockhoff and
Christensen, the same journal, 82, 13, 2017). statsmodels' MixedLM has neither those, nor a known
scale, nor weights, all of which the linearised fits of other models need.

Effects that share no observations do not meet in that factor. In a suitable order its part for the
effects is therefore a band, and the work grows only in proportion to the number of blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky_banded, solve_triangular
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optdesign._util.arrays import Array, Index
from optdesign._util.memory import require_memory

_LARGEST = 1e8  # of a block's variance over that of its mean error, as for a planned ratio
_FLAT = 1e-7  # a change of the deviance, between ratios of 0 and 1, that is only rounding
_DIFFERENCE = 2e-3  # relative; errors of rounding and of truncation are then both near 1e-6
_EXACT = 1e-28  # of the sum of squares; a perfect fit still needs a logarithm


class _Solved(NamedTuple):
    """At some ratios, the factor [[band, 0], [crossᵀ, corner]], for the effects and the columns."""

    band: Array
    cross: Array
    corner: Array
    roots: Array
    """The square root of the variance ratio of each effect."""
    projected: Array
    """The response, on the columns."""
    squares: float

    @property
    def log_determinant(self) -> float:
        """The logarithm of the factor's determinant."""
        return float(np.log(self.band[0]).sum() + np.log(self.corner.diagonal()).sum())


class LinearMixed:
    """y = N α + X β + Σ Z b + e, where e has the variance σ², and each b has ratio × σ².

    The columns N of fixed blocks are `nuisance`. Unless σ is `scaled`, it is known to be 1.
    The `ratios` are where the search for them starts; if they are `settled`, there is none.
    """

    def __init__(
        self,
        y: Array,
        columns: Array,
        nuisance: Array,
        random: Sequence[sparse.csr_array],
        ratios: Sequence[float],
        scaled: bool,
        settled: bool = False,
    ) -> None:
        self.y, self.columns, self.nuisance, self.random = y, columns, nuisance, list(random)
        self.scaled, self.spare = scaled, len(y) - columns.shape[1] - nuisance.shape[1]
        self._counts = [each.shape[1] for each in random]
        self._basis, self._upper = np.linalg.qr(np.hstack([nuisance, columns]))
        marks = sparse.hstack([sparse.csr_array((len(y), 0)), *random], "csr")
        order, self._band = _in_a_band(marks.T @ marks)
        self._marks = marks[:, order]
        self._stratum = np.repeat(np.arange(len(random)), self._counts)[order]
        self._ordinary = self._basis.T @ y  # taking it out first keeps the digits of the residuals
        rest = y - self._basis @ self._ordinary
        self._mixed, self._total = self._marks.T @ np.c_[self._basis, rest], rest @ rest
        self._sizes = np.array([each.power(2).sum() / each.shape[1] for each in random])
        self.ratios = np.array(ratios, dtype=float)
        self.is_free = np.array([self._matters(k) for k in range(len(random))], dtype=bool)
        """Whether the data say anything of each ratio. If not, it stays as it was given."""
        if self.is_free.any() and not settled:
            self.ratios = self._most_likely()
        self._solved = self._at(self.ratios)
        self.squares = self._solved.squares
        self.scale = self._scale(self.squares)

    def with_columns(self, more: Array) -> LinearMixed:
        """The fit of a larger model."""
        blocks = self.nuisance, self.random, self.ratios.tolist()
        return LinearMixed(self.y, np.hstack([self.columns, more]), *blocks, self.scaled)

    def _at(self, ratios: Array) -> _Solved:
        roots, (width, count) = np.sqrt(ratios)[self._stratum], self._band.shape
        below = np.minimum(np.arange(width)[:, None] + np.arange(count), count - 1)
        band = self._band * roots * roots[below]
        band[0] += 1
        band = cholesky_banded(band, lower=True, check_finite=False) if count else band
        cross, right = np.hsplit(_divided(band, roots[:, None] * self._mixed), [-1])
        corner = np.linalg.cholesky(np.eye(cross.shape[1]) - cross.T @ cross)
        projected = solve_triangular(corner, -cross.T @ right[:, 0], lower=True, check_finite=False)
        squares = self._total - (right**2).sum() - projected @ projected
        squares = max(squares, _EXACT * (self.y @ self.y), 1e-300)
        return _Solved(band, cross, corner, roots, projected, float(squares))

    def _scale(self, squares: float) -> float:
        return squares / self.spare if self.scaled and self.spare else 1.0

    def _deviance(self, ratios: Array, scale: float | None = None) -> float:
        """−2 × the restricted log-likelihood, but for a constant; by default at the best scale."""
        solved = self._at(ratios)
        scale = scale or self._scale(solved.squares)
        determinant = 2 * solved.log_determinant
        return float(determinant + self.spare * np.log(2 * np.pi * scale) + solved.squares / scale)

    def _matters(self, stratum: int) -> bool:
        """Whether the restricted likelihood depends on that stratum's variance at all."""
        with_it = np.eye(len(self._counts))[stratum] / self._sizes
        return abs(self._deviance(with_it) - self._deviance(0 * with_it)) > _FLAT

    def _most_likely(self) -> Array:
        """The search is in log(1 + ratio × the size of a block), which is smooth at 0."""
        free, sizes = self.is_free, self._sizes[self.is_free]

        def ratios_at(place: Array) -> Array:
            ratios = self.ratios.copy()
            ratios[free] = np.expm1(place) / sizes
            return ratios

        def deviance(place: Array) -> float:
            return self._deviance(ratios_at(place))

        starts = [np.log1p(self.ratios[free] * sizes), *(0 * sizes + u for u in (0, 1, 3, 7))]
        limits, stops = [(0, np.log(_LARGEST))] * len(sizes), {"ftol": 1e-13, "gtol": 1e-6}
        found = minimize(
            deviance, min(starts, key=deviance), jac="3-point", bounds=limits, options=stops
        )
        return ratios_at(found.x)

    @cached_property
    def coefficients(self) -> Array:
        """α and then β."""
        solved = self._solved
        more = solve_triangular(solved.corner.T, solved.projected)
        return solve_triangular(self._upper, self._ordinary + more)

    def root(self, ratios: Array | None = None) -> Array:
        """T, such that the covariance of the coefficients is σ² T Tᵀ."""
        upper = (self._solved if ratios is None else self._at(ratios)).corner.T @ self._upper
        return solve_triangular(upper, np.eye(len(upper)))

    def beside_the_blocks(self, residuals: Array) -> tuple[Array, Array]:
        """For columns (n, m) of y − X β: the best effects of the blocks, and the squares left.

        Those include the penalties on the random effects.
        """
        (band, cross, corner, roots, _, _), size = self._solved, self.nuisance.shape[1]
        fixed, cross, roots = self._basis[:, :size], cross[:, :size], roots[:, None]
        halfway = _divided(band, roots * (self._marks.T @ residuals))
        shifts = fixed.T @ residuals - cross.T @ halfway
        shifts = cho_solve((corner[:size, :size], True), shifts, False, False) if size else shifts
        best = _divided(band, halfway - cross @ shifts, "T")
        effects = self._marks @ (roots * best) + fixed @ shifts
        return effects, ((residuals - effects) ** 2).sum(0) + (best**2).sum(0)

    def log_likelihood(self, restricted: bool) -> float:
        """The restricted or the full one, at the REML ratios and at the σ that maximises it."""
        if restricted:
            return -self._deviance(self.ratios) / 2 - np.log(np.abs(self._upper.diagonal())).sum()
        n, blocks = len(self.y), np.log(self._solved.band[0]).sum()
        return float(-n / 2 * (np.log(2 * np.pi * self.squares / n) + 1) - blocks)

    def freedom(
        self, gradients: Array, errors: Array | float = 0.0, blocks: Array | float = 0.0
    ) -> Array:
        """Satterthwaite's degrees of freedom for estimates with the `gradients` (coefficients, q).

        A new observation adds `errors` × σ² to the variance, and `blocks` × that of its blocks.
        """
        if not self.is_free.any():
            return np.full(gradients.shape[1], self.spare if self.scaled else np.inf)
        spread, neighbours = self._uncertainty

        def variance(ratios: Array, scale: float, root: Array) -> Array:
            return scale * (((gradients.T @ root) ** 2).sum(1) + errors + blocks * ratios.sum())

        centre, *around = (variance(*each) for each in neighbours)
        slopes = np.subtract(around[::2], around[1::2]) / 2
        doubt = ((spread @ slopes) * slopes).sum(0)
        return np.maximum(2 * centre**2 / np.maximum(doubt, 1e-12 * centre**2 + 1e-300), 1)

    @cached_property
    def _uncertainty(self) -> tuple[Array, list[tuple[Array, float, Array]]]:
        """The covariance of σ and the roots of the free ratios, and the fits a small step away.

        The covariance is in units of those steps. In the roots, the likelihood is stationary even
        where a ratio is estimated as 0.
        """
        free, count = self.is_free, int(self.is_free.sum())
        centre = np.sqrt(np.r_[self.ratios[free], [self.scale] * self.scaled])
        steps = _DIFFERENCE * np.hypot(centre, np.r_[self._sizes[free] ** -0.5, [0] * self.scaled])

        def variances(place: Array) -> tuple[Array, float]:
            ratios = self.ratios.copy()
            ratios[free] = place[:count] ** 2
            return ratios, float(place[-1] ** 2) if self.scaled else 1.0

        curvature = _second_differences(lambda at: self._deviance(*variances(at)), centre, steps)
        values, vectors = np.linalg.eigh(curvature)
        spread = 2 * vectors / np.maximum(values, 1e-12 * values.max()) @ vectors.T
        places = [centre, *(centre + side * step for step in np.diag(steps) for side in (1, -1))]
        fits = [(ratios, scale, self.root(ratios)) for ratios, scale in map(variances, places)]
        return spread, fits


def _in_a_band(products: sparse.sparray) -> tuple[Index, Array]:
    """The order of Cuthill and McKee (1969), and in that order the diagonal and those below it."""
    count, matrix = products.shape[0], sparse.csr_array(products)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True) if count else np.arange(0)
    lower = sparse.tril(matrix[order][:, order], format="coo")
    width = (lower.row - lower.col).max(initial=0) + 1
    require_memory(32 * int(width) * count, f"{count:,} random blocks", "Fit a part.")
    band = np.zeros((width, count))
    band[lower.row - lower.col, lower.col] = lower.data
    return order, band


def _divided(band: Array, values: Array, transposed: str = "N") -> Array:
    """Solve with a lower triangular band, or under "T" with its transpose."""
    return dtbtrs(band, values, "L", transposed)[0] if values.size else values


def _second_differences(fun: Callable[[Array], float], centre: Array, steps: Array) -> Array:
    """The curvature in units of the steps, which keeps its eigenvalues comparable."""
    moves, found = np.diag(steps) / 2, np.empty((len(steps), len(steps)))
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        both, apart = moves[i] + moves[j], moves[i] - moves[j]
        rise = fun(centre + both) + fun(centre - both) - fun(centre + apart) - fun(centre - apart)
        found[i, j] = found[j, i] = rise
    return found
