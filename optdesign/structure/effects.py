"""The effects that runs share through their blocks, and the information that is left beside them.

With loadings U, the responses in their own standard deviations have the covariance
V = I + Σ ratio × (UUᵀ within each block), and the information is FᵀV⁻¹F (Goos, The Optimal Design
of Blocked and Split-Plot Experiments, 2002). For a response that is not normal this is the
linearised covariance of marginal quasi-likelihood. A fixed effect has an infinite ratio.

V is never formed. The effects are columns of a least-squares problem, with a further row of prior
information for each random one (Bates, Mächler, Bolker and Walker, Journal of Statistical Software
67, 1, 2015). Householder's reflections take them out, all the blocks of a stratum at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.structure.base import Evaluated, indicators

_TINY = 1e-12  # of the precision of a run given the others, or of an entry of W
_UNDERFLOW = 1e-300
_ROUNDING = 1e-13  # of a projected row, relative to the largest before the projection
_DEPENDENT = 1e-20  # the share of its sum of squares that rounding leaves of a spanned column


class _Reflection(NamedTuple):
    """Takes one column out of each group of runs. Arrays are (b, s, runs or groups, rows, ·)."""

    group: Index
    starts: Index
    column: Array
    length: Array
    prior: Array

    def sums(self, values: Array) -> Array:
        """Over the runs of each group."""
        return np.add.reduceat(values, self.starts, axis=2)

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """Each group's row of the triangular factor, and the rows that remain."""
        top = self.sums((self.column * rows).sum(3, keepdims=True)) / self.length
        return top, rows - self.column * (top / (self.length + self.prior))[:, :, self.group]


class _Factored:
    """The effects at some loadings (b, s, n, r, e), with the runs in the order of their groups."""

    def __init__(self, effects: Effects, loadings: Array) -> None:
        self._template, self._shifts = effects.template, loadings.shape[-1]
        self._is_fixed = np.repeat(effects.is_fixed, self._shifts)
        given = rest = self._columns(self._template, loadings)
        self.steps: list[_Reflection] = []
        self._later: list[Array] = []
        for place, fixed in enumerate(self._is_fixed):
            group, starts = effects.partitions[place // self._shifts]
            column, rest = rest[..., :1], rest[..., 1:]
            squares, before = (
                np.add.reduceat(np.square(v).sum(3, keepdims=True), starts, axis=2)
                for v in (column, given[..., place, None])
            )
            spanned = fixed & (squares <= _DEPENDENT * before)
            prior = 1.0 * (spanned | ~fixed)
            length = np.sqrt(prior + squares * ~spanned)
            step = _Reflection(group, starts, column * ~spanned[:, :, group], length, prior)
            top, rest = step(rest)
            self.steps.append(step)
            self._later.append(top)

    @staticmethod
    def _columns(template: Array, loadings: Array) -> Array:
        columns = template[:, None, :, None] * loadings[..., None, :]
        return columns.reshape(*columns.shape[:-2], -1)

    def reflected(self, rows: Array) -> tuple[list[Array], Array]:
        """The rows of the triangular factor from each step, and the rows that remain."""
        tops = []
        for step in self.steps:
            top, rows = step(rows)
            tops.append(top)
        return tops, rows

    def _weights(self, template: Array) -> list[Array]:
        """A run's sum of effects is estimated by these (b, s, n, e, 1) times its groups' tops."""
        rest, found = self._columns(template, np.eye(self._shifts))[None, None], list[Array]()
        for step, later in zip(self.steps, self._later, strict=True):
            found.append(rest[..., :1] / step.length[:, :, step.group])
            rest = rest[..., 1:] - found[-1] * later[:, :, step.group]
        return found

    @cached_property
    def of_each_run(self) -> list[Array]:
        """The weights that estimate what each run gets from all its blocks."""
        return self._weights(self._template)

    @cached_property
    def of_the_total(self) -> list[Array]:
        """Those (b, s, groups, e, 1) that estimate the sum of the fixed effects over the runs."""
        each = self._weights(self._template * self._is_fixed[:: self._shifts])
        return [step.sums(weights) for step, weights in zip(self.steps, each, strict=True)]

    def total(self, tops: list[Array]) -> tuple[Array, Array]:
        """That estimate (b, s, 1, e, p) from the information factors, and its variance."""
        pairs = list(zip(self.of_the_total, tops, strict=True))
        mean = sum((weights * top).sum(2, keepdims=True) for weights, top in pairs)
        variance = sum((weights * weights.mT).sum(2, keepdims=True) for weights, _ in pairs)
        return np.asarray(mean), np.asarray(variance)

    @cached_property
    def emptied(self) -> Array:
        """Orthonormal columns (b, s, n, r, e), in which the fixed effects leave nothing."""
        fixed = [step.column for step in compress(self.steps, self._is_fixed)]
        found = np.concatenate([sum(fixed[k :: self._shifts]) for k in range(self._shifts)], -1)
        lengths = np.sqrt(np.square(found).sum((2, 3), keepdims=True))
        return found / np.where(lengths > 0, lengths, 1)


class Effects:
    """Each stratum has the block (n,) of every run, and a variance ratio or None if it is fixed.

    The blocks of any `earlier` runs are others. They matter only where the fixed effects are
    centred, which means that they sum to 0 over all the runs.
    """

    def __init__(
        self,
        blocks: Sequence[Index],
        ratios: Sequence[float | None],
        earlier: Effects | None = None,
    ) -> None:
        self.blocks, self.ratios, self.earlier = list(blocks), list(ratios), earlier
        pairs = list(zip(self.ratios, self.blocks, strict=True))
        self.fixed = [block for ratio, block in pairs if ratio is None]
        self.random = [(ratio, block) for ratio, block in pairs if ratio is not None]
        nested, crossed = list[int](), list[int]()
        for depth in sorted(range(len(blocks)), key=lambda depth: (-blocks[depth].max(), -depth)):
            holds = not nested or lies_within(blocks[nested[-1]], blocks[depth])
            (nested if holds else crossed).append(depth)
        self._order = np.lexsort([blocks[depth] for depth in nested])
        self._back, n = np.argsort(self._order), len(self._order)
        # A nested stratum is one column, split by its blocks. Any other has a column for each.
        parts = [(np.ones(n), blocks[depth][self._order], ratios[depth]) for depth in nested]
        for depth in crossed:
            marks = indicators(blocks[depth][self._order]).T
            parts += [(column, np.zeros(n, int), ratios[depth]) for column in marks]
        self.is_fixed = np.array([ratio is None for _, _, ratio in parts])
        self.template = np.column_stack([v * (1 if r is None else r**0.5) for v, _, r in parts])
        changes = [np.diff(group, prepend=-1) != 0 for _, group, _ in parts]
        self.partitions = [(new.cumsum() - 1, np.flatnonzero(new)) for new in changes]
        self._for_constant: dict[bytes, _Factored] = {}

    def decorrelated(self, runs: Evaluated) -> Array:
        """See `Structure.decorrelated`. The centring is one more observation, which is exact."""
        factored = self._factored(runs.loadings)
        tops, rows = factored.reflected(runs.factors[:, :, self._order])
        if self.fixed:  # a row that the blocks absorb must not pass for a faint one
            noise = _ROUNDING * np.abs(runs.factors).max((2, 4), keepdims=True)
            rows = np.where(np.abs(rows).max(-1, keepdims=True) < noise, 0, rows)
            if np.any(runs.centred):
                mean, root = self._centring(runs, factored, tops)
                rows = rows + factored.emptied @ (root @ mean)
        return rows[:, :, self._back]

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        """The other runs give a mean and a variance for the effects that a run shares with them."""
        factored, places = self._factored(runs.loadings), self._back[window]
        tops = factored.reflected(runs.factors[:, :, self._order])[0]
        own = np.concatenate([each[:, :, places] for each in factored.of_each_run], -1)

        def at_the_window(of_groups: list[Array], axis: int) -> Array:
            pairs = zip(factored.steps, of_groups, strict=True)
            return np.concatenate([v[:, :, step.group[places]] for step, v in pairs], axis)

        mean, variance = own @ at_the_window(tops, -2), own @ own.mT
        if self.fixed and np.any(runs.centred):
            total, root = self._centring(runs, factored, tops)
            link = own @ (root @ at_the_window(factored.of_the_total, -1)).mT
            mean, variance = mean - link @ root @ total, variance - link @ link.mT
        # Those hold given all the runs, so the run's own part is taken out of them.
        taken = runs.loadings[:, :, window]
        root = _inverse_root(np.eye(taken.shape[3]) - taken @ variance @ taken.mT)
        old, link = root @ (runs.factors[:, :, window] - taken @ mean), variance @ taken.mT @ root
        mean, variance = (v[:, :, :, None] for v in (mean - link @ old, variance + link @ link.mT))
        taken = moved.loadings
        root = _inverse_root(np.eye(taken.shape[4]) + _times(_times(taken, variance), taken.mT))
        return old, _times(root, moved.factors - _times(taken, mean))

    def precision(self, runs: Evaluated) -> tuple[Array, Array] | None:
        """See `Structure.precision`."""
        earlier, n = runs.earlier, len(self._order)
        if np.ptp(runs.loadings) or (earlier is not None and np.ptp(earlier.loadings)):
            return None
        loading, shift = runs.loadings.flat[0], np.zeros((1, 1, 1))
        if earlier is not None and np.any(runs.centred):
            shift = loading / n * self._total_of_earlier(earlier)[0][0, :, 0]
            earlier = earlier._replace(factors=np.zeros((1, 1, *earlier.factors.shape[2:4], 1)))
        units = np.eye(n)[None, None, :, None], np.full((1, 1, n, 1, 1), loading)
        identity = Evaluated(runs.x, *units, np.any(runs.centred), earlier)
        root = self.decorrelated(identity)[0, 0, :, 0]
        return np.where(np.abs(found := root.T @ root) > _TINY, found, 0), shift

    def taken_out(self, rows: Array, loadings: Array) -> Array:
        """What remains of rows (n, r, p) beside the effects, and their loadings (n, r, e)."""
        rest = self._factored(loadings[None, None]).reflected(rows[None, None, self._order])[1]
        return rest[0, 0, self._back]

    def _centring(
        self, runs: Evaluated, factored: _Factored, tops: list[Array]
    ) -> tuple[Array, Array]:
        """The estimated sum of the fixed effects, and a root of its precision if it must be 0."""
        mean, variance = factored.total(tops)
        if runs.earlier is not None:
            more, wider = self._total_of_earlier(runs.earlier)
            mean, variance = mean + more, variance + wider
        return mean, _inverse_root(variance, _UNDERFLOW) * np.reshape(runs.centred, (-1, 1, 1, 1))

    def _total_of_earlier(self, runs: Evaluated) -> tuple[Array, Array]:
        assert self.earlier is not None
        factored = self.earlier._factored(runs.loadings)
        return factored.total(factored.reflected(runs.factors[:, :, self.earlier._order])[0])

    def _factored(self, loadings: Array) -> _Factored:
        if not (loadings == (first := loadings[:1, :1, :1])).all():
            return _Factored(self, np.nan_to_num(loadings[:, :, self._order]))
        if (key := first.tobytes() + bytes(first.shape)) not in self._for_constant:
            self._for_constant = {key: _Factored(self, first.repeat(len(self._order), 2))}
        return self._for_constant[key]


def lies_within(inner: Index, outer: Index) -> bool:
    """Whether each block of one stratum lies in one block of another."""
    return len(np.unique(inner * (outer.max() + 1) + outer)) == len(np.unique(inner))


def _times(left: Array, right: Array) -> Array:
    """The matrix product. For a stack of single numbers, NumPy's own is ten times as slow."""
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_root(matrices: Array, least: float = _TINY) -> Array:
    """The symmetric one, which leaves a row of padding where it is."""
    if matrices.shape[-1] == 1:
        return 1 / np.sqrt(np.maximum(matrices, least))
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.sqrt(np.maximum(values, least))[..., None, :] @ vectors.mT
