"""What the searches and the losses ask of a structure.

The runs of a design are the rows of x (b, n, k), in the structure's order. Their information
factors are (b, s, n, r, p), and their *loadings* (b, s, n, r) say how much of a block effect each
response takes up, in standard deviations of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import Columns
from optdesign.errors import InputError
from optdesign.region.space import Space

_LEAST_PRECISION = 1e-9  # of a group that fills a fixed block, whose level the others do not know


class Evaluated(NamedTuple):
    """Runs, or with one more axis before k, r or p the rivals of each, and what they bring."""

    x: Array
    factors: Array
    loadings: Array


class Stratum(NamedTuple):
    """The block (n,) of each run, and the factors that the runs of a block share."""

    block: Index
    axes: Index


def indicators(groups: Index) -> Array:
    """A column for each group from 0 up, with 1 in the rows of its runs and 0 elsewhere."""
    return np.asarray(groups[:, None] == np.arange(groups.max() + 1), dtype=float)


class Structure(ABC):
    """Independent runs, unless a subclass says otherwise."""

    n: int | None = None
    """The number of runs, where the structure gives it."""
    strata: tuple[Stratum, ...] = ()
    headings: tuple[str, ...] = ()
    """The columns that it adds to a design."""
    loaded = False
    """Whether it reads the loadings."""
    shares_errors = True
    """Whether the information depends on which runs go together, or on their order."""
    below_independent = True
    """Whether no design has more information than its runs would have if they were independent."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.held = np.zeros(len(space.names), dtype=bool)
        """The factors that a run cannot change by itself."""

    def size(self, n: int | None) -> int:
        """The number of runs of a design, given the `n` that was asked for."""
        if n is None and self.n is None:
            raise InputError(
                "With a structure, a design is exact. Say how many runs it has: "
                "problem.solve(n=...)."
            )
        if n is not None and self.n is not None and n != self.n:
            raise InputError(
                f"The structure adds up to {self.n} runs, but n={n}. Leave n out, or change the "
                "structure."
            )
        return int(n or self.n or 0)

    def decorrelated(self, runs: Evaluated) -> Array:
        """Rows, shaped like the factors, whose squares add up to the total information."""
        return runs.factors

    def given_the_others(self, runs: Evaluated, rivals: Evaluated) -> tuple[Array, Array]:
        """What each run adds to the information of the others, and what each of its rivals would.

        For one response. These are rows (b, s, n, 1, p) and (b, s, n, c, p).
        """
        return runs.factors, rivals.factors[..., 0, :]

    def given_the_rest(
        self, runs: Evaluated, groups: Index, moved: Evaluated
    ) -> tuple[Array, Array]:
        """What groups (t, m) of one design's runs add to the others, and what they would if moved.

        For one response, and moves that change no time of a series. These are rows (t, s, m, p).
        The other runs give a mean and a covariance for the errors that a group shares with them.
        """
        n, own = runs.x.shape[1], np.eye(groups.shape[1])
        identity = np.broadcast_to(np.eye(n)[:, None], (*runs.loadings.shape, n))
        root = self.decorrelated(runs._replace(factors=identity))[0, :, :, 0]
        precision, rows = root.swapaxes(1, 2) @ root, runs.factors[0, :, :, 0]
        before = runs.loadings[0, :, :, 0][:, groups].swapaxes(0, 1)
        ratio = (moved.loadings[..., 0] / np.where(before != 0, before, np.inf))[..., None]
        within = precision[:, groups[..., None], groups[:, None]].swapaxes(0, 1)
        covariance = np.linalg.inv(within + _LEAST_PRECISION * own)
        residual = covariance @ (precision @ rows)[:, groups].swapaxes(0, 1)
        mean = rows[:, groups].swapaxes(0, 1) - residual
        after = own + ratio * (covariance - own) * ratio.swapaxes(-1, -2)
        return (
            np.linalg.inv(np.linalg.cholesky(covariance)) @ residual,
            np.linalg.inv(np.linalg.cholesky(after)) @ (moved.factors[..., 0, :] - ratio * mean),
        )

    def clashes(self, x: Array, rivals: Array) -> Mask:
        """Which rivals (b, n, c, k) another run of their design rules out."""
        return np.zeros(rivals.shape[:3], dtype=bool)

    def settings(self, points: Array, n: int, rng: np.random.Generator) -> Array:
        """Random values (n, k) for the held factors of a design, from some points of the region."""
        return points[rng.integers(len(points), size=n)]

    def parted(self, x: Array, rng: np.random.Generator) -> Array:
        """Move the runs of a random design (n, k) so that none clashes with another."""
        return x

    @abstractmethod
    def ordered(self, x: Array, columns: Columns) -> Array:
        """Put a user's runs (n, k) in order, or name one that breaks the structure."""

    @abstractmethod
    def labelled(self, x: Array) -> tuple[Array, Columns]:
        """The runs of a design in the order in which they are shown, and the added columns."""
