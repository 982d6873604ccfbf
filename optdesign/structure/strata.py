"""Blocks, whole plots and nested strata.

With loadings u, the responses in their own standard deviations have the covariance
V = I + Σ ratio × (u uᵀ within each block), and the information is FᵀV⁻¹F (Goos, The Optimal Design
of Blocked and Split-Plot Experiments, 2002). For a response that is not normal this is the
linearised covariance of marginal quasi-likelihood. The effects of fixed blocks are projected out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import Columns
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.region.space import Space
from optdesign.structure.base import Evaluated, Stratum, Structure, indicators
from optdesign.structure.kinds import Blocks

_TINY = 1e-12  # of a loading, or of the precision of a run given the others
_ROUNDING = 1e-13  # of a projected row, relative to the largest before the projection


class Strata(Structure):
    """If `centred`, the model has its own constant, and fixed effects average 0 over the runs."""

    loaded = True

    def __init__(self, space: Space, kinds: Sequence[Blocks], centred: bool = False) -> None:
        super().__init__(space)
        self.kinds, self.centred, self.n = tuple(kinds), centred, sum(kinds[0].sizes)
        self.headings = tuple(f"block{depth + 1 if depth else ''}" for depth in range(len(kinds)))
        self.strata = tuple(self._stratum(kind) for kind in kinds)
        self._check_nesting()
        self._shared, self._fixed = np.zeros((self.n, self.n)), np.zeros((self.n, 0))
        for depth, (kind, (block, axes)) in enumerate(zip(kinds, self.strata, strict=True)):
            self.roles[axes] = depth
            if kind.variance_ratio is not None:
                self._shared += kind.variance_ratio * (block[:, None] == block)
            else:
                marks = indicators(block) / np.array(kind.sizes)
                self._fixed = marks[:, 1:] - marks[:, :1] if centred else marks
        self._for_constant: dict[float, Array] = {}

    @property
    def has_fixed(self) -> bool:
        """Whether any stratum has fixed effects."""
        return any(kind.variance_ratio is None for kind in self.kinds)

    def effects(self) -> tuple[Array, list[tuple[float, Index]]]:
        """The columns (n, ·) of the fixed effects; and each variance ratio with its blocks."""
        pairs = zip(self.kinds, self.strata, strict=True)
        random = [(k.variance_ratio, s.block) for k, s in pairs if k.variance_ratio is not None]
        return self._fixed, random

    def decorrelated(self, runs: Evaluated) -> Array:
        rows = np.moveaxis(runs.factors, 3, 2)
        found = self._root(np.moveaxis(runs.loadings, 3, 2)) @ rows
        if self._fixed.shape[1]:  # a row that the blocks absorb must not pass for a faint one
            noise = _ROUNDING * np.abs(rows).max((-1, -2), keepdims=True)
            found = np.where(np.abs(found).max(-1, keepdims=True) < noise, 0, found)
        return np.moveaxis(found, 2, 3)

    def given_the_others(
        self, runs: Evaluated, window: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        """The other runs give a mean and a variance for the effects that a run shares with them."""
        rows, loadings = np.moveaxis(runs.factors, 3, 2), np.moveaxis(runs.loadings, 3, 2)
        root = self._root(loadings)
        own = np.maximum(np.square(root[..., window]).sum(-2), _TINY)[..., None]
        scaled = root[..., window].swapaxes(-1, -2) @ (root @ rows)
        unit = np.where(np.abs(loadings) > _TINY, loadings, np.inf)[..., window, None]
        mean, variance = (rows[..., window, :] - scaled / own) / unit, (1 / own - 1) / unit**2
        mean, variance = (np.moveaxis(v, 2, 3)[:, :, :, None] for v in (mean, variance))
        taken = moved.loadings[..., None]
        new = (moved.factors - taken * mean) / np.sqrt(1 + taken**2 * variance)
        return np.moveaxis(scaled / np.sqrt(own), 2, 3), new

    def precision(self, loadings: Array) -> Array | None:
        if np.ptp(loadings):
            return None
        root = self._root(np.full(len(self._shared), loadings.flat[0]))
        return np.where(np.abs(found := root.T @ root) > _TINY, found, 0)

    def ordered(self, x: Array, columns: Columns) -> Array:
        if missing := [name for name in self.headings if name not in columns]:
            raise InputError(
                f"The design needs a column {missing[0]!r} that gives the block of each run."
            )
        if len(x) != self.n:
            raise InputError(
                f"The design has {len(x)} runs, and the blocks have {self.n}. Change one to fit "
                "the other."
            )
        labels = pd.DataFrame({name: columns[name] for name in self.headings})
        order = np.array(self._fitted(labels, 0, np.arange(self.n)))
        x, labels = x[order], labels.iloc[order]
        for (block, axes), name in zip(self.strata, self.headings, strict=True):
            first = np.searchsorted(block, block)
            for run, column in np.argwhere(x[:, axes] != x[first][:, axes])[:1]:
                raise InputError(
                    f"The run at {self.space.describe(x[run])} breaks the structure: "
                    f"{self.space.names[axes[column]]!r} is hard to change, and differs within "
                    f"{name} {_shown(labels[name].iloc[run])}. Give it one value in each {name}."
                )
        return x

    def resized(self, columns: Columns, counts: Index | None) -> list[Blocks] | None:
        """These strata with the sizes of a design's blocks; None if it has the same, or none."""
        if counts is None or not all(name in columns for name in self.headings):
            return None
        labels = [columns[name] for name in self.headings]
        runs = pd.Series(counts)
        kinds = [
            Blocks(runs.groupby(labels[:depth]).sum(), kind.variance_ratio, kind.hard_to_change)
            for depth, kind in enumerate(self.kinds, 1)
        ]
        return None if _nested_sizes(kinds) == _nested_sizes(self.kinds) else kinds

    def labelled(self, x: Array) -> tuple[Array, Columns]:
        order = np.lexsort([*x.T[::-1], self.strata[-1].block])
        pairs = zip(self.headings, self.strata, strict=True)
        return x[order], {name: stratum.block + 1 for name, stratum in pairs}

    def _root(self, loadings: Array) -> Array:
        """R (..., n, n), with RᵀR the precision of the runs, for loadings (..., n)."""
        first = float(loadings.flat[0])
        constant = bool((loadings == first).all())
        if constant and first in self._for_constant:
            return self._for_constant[first]
        u = np.nan_to_num(np.full(loadings.shape[-1], first) if constant else loadings)
        covariance = np.eye(u.shape[-1]) + u[..., None] * self._shared * u[..., None, :]
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        if self._fixed.shape[1]:
            basis = np.linalg.qr(root @ (u[..., None] * self._fixed))[0]
            root = root - basis @ (basis.swapaxes(-1, -2) @ root)
        if constant:
            self._for_constant = {first: root}
        return root

    def _stratum(self, kind: Blocks) -> Stratum:
        names = self.space.names
        for name in kind.hard_to_change:
            if name not in names:
                raise UnknownName(
                    f"{name!r} in hard_to_change is not a factor of the model."
                    f"{nearest(name, names)} The factors are {', '.join(names)}."
                )
        axes = np.array([names.index(name) for name in kind.hard_to_change], dtype=int)
        return Stratum(np.repeat(np.arange(len(kind.sizes)), kind.sizes), axes)

    def _check_nesting(self) -> None:
        if taken := [name for name in self.headings if name in self.space.names]:
            raise InputError(
                f"The design's column of blocks is called {taken[0]!r}. Rename the factor of that "
                "name."
            )
        for outer, inner in zip(self.kinds, self.kinds[1:], strict=False):
            aligned = {*np.cumsum(outer.sizes)} <= {*np.cumsum(inner.sizes)}
            if sum(inner.sizes) != self.n or not aligned:
                raise InputError(
                    f"The {inner} do not fit into the {outer}. List the largest blocks first, and "
                    "give the sizes of each stratum in runs, so that they add up to those above."
                )
            if inner.variance_ratio is None and (outer.variance_ratio is not None):
                raise InputError(
                    "Fixed blocks cannot lie within random ones. Give them a variance_ratio."
                )
        hard = [name for kind in self.kinds for name in kind.hard_to_change]
        if twice := [name for name in hard if hard.count(name) > 1]:
            raise InputError(
                f"{twice[0]!r} is hard to change in two strata. Name it in the larger alone."
            )

    def _fitted(self, labels: pd.DataFrame, depth: int, places: Index) -> list[int]:
        """The rows of `labels` in the order of some `places`, matching blocks by their shapes."""
        if depth == len(self.strata):
            return labels.index.tolist()
        name, block = self.headings[depth], self.strata[depth].block[places]
        wanted = [places[block == each] for each in np.unique(block)]
        order: dict[int, list[int]] = {}
        for label, rows in labels.groupby(name, sort=True):
            inner = list(self.headings[depth + 1 :])
            shape = sorted(rows.groupby(inner).size()) if inner else [len(rows)]
            fits = (
                i for i, own in enumerate(wanted) if i not in order and self._shape(own) == shape
            )
            if (slot := next(fits, None)) is None:
                raise InputError(
                    f"In the design, {name} {_shown(label)} has {len(rows)} "
                    f"run{'s' * (len(rows) > 1)}, which "
                    f"breaks the structure of {' and '.join(map(str, self.kinds))}. Change one to "
                    "fit the other."
                )
            order[slot] = self._fitted(rows, depth + 1, wanted[slot])
        return [row for slot in sorted(order) for row in order[slot]]

    def _shape(self, places: Index) -> list[int]:
        return sorted(np.unique(self.strata[-1].block[places], return_counts=True)[1].tolist())


def _nested_sizes(kinds: Sequence[Blocks]) -> list[tuple[int, ...]]:
    """For each of the largest blocks, the sizes of the smallest within it, whatever their order."""
    outer, inner = np.cumsum(kinds[0].sizes), np.array(kinds[-1].sizes)
    owner = np.searchsorted(outer, inner.cumsum())
    return sorted(tuple(sorted(inner[owner == each].tolist())) for each in range(len(outer)))


def _shown(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
