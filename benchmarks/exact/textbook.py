"""Designs from the textbooks, with their losses in plain NumPy. Nothing here comes from optdesign.

The generators are those of Box, Hunter and Hunter (Statistics for Experimenters, 2005), Plackett
and Burman (Biometrika 33, 1946), Box and Behnken (Technometrics 2, 1960), Xiao, Lin and Bai
(Journal of Quality Technology 44, 2012) and Cornell (Experiments with Mixtures, 2002).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Classic:
    """A design with its model: `main`, `interactions`, `squares`, `quadratic` or `categories`.

    A `mixture` has Scheffé's quadratic model. Other numeric factors lie on [−1, 1].
    """

    name: str
    model: str
    x: Array

    @property
    def names(self) -> list[str]:
        return [f"x{i}" for i in range(1, self.x.shape[1] + 1)]

    @property
    def formula(self) -> str:
        main, squares = " + ".join(self.names), " + ".join(f"I({x}^2)" for x in self.names)
        return {
            "interactions": f"({main})^2",
            "squares": f"{main} + {squares}",
            "quadratic": f"({main})^2 + {squares}",
            "mixture": f"({main})^2 - 1",
        }.get(self.model, main)

    def _powers(self) -> Array:
        eye = np.eye(self.x.shape[1])
        pairs = [a + b for a, b in itertools.combinations(eye, 2)]
        return np.array(
            [0 * eye[0]] * (self.model != "mixture")
            + list(eye)
            + pairs * (self.model in ("interactions", "quadratic", "mixture"))
            + list(2 * eye) * (self.model in ("squares", "quadratic"))
        )

    def rows(self, x: Array) -> Array:
        """The model matrix; the first level of a category is its reference."""
        if self.model != "categories":
            return np.prod(x[:, None] ** self._powers(), axis=2)
        levels = [np.arange(1, top + 1) for top in self.x.max(0)]
        columns = [column[:, None] == some for column, some in zip(x.T, levels, strict=True)]
        return np.column_stack([np.ones(len(x)), *columns])

    def moments(self) -> Array:
        """The mean of ffᵀ over the region."""
        if self.model == "categories":
            tops = self.x.max(0).astype(int)
            factor = np.r_[-1, np.repeat(np.arange(len(tops)), tops)]
            means = np.r_[1, np.repeat(1 / (tops + 1), tops)]
            return np.where(factor[:, None] == factor, np.diag(means), np.outer(means, means))
        powers = self._powers()[:, None] + self._powers()
        if self.model != "mixture":
            return np.prod((powers % 2 == 0) / (powers + 1), axis=2)
        factorial, q = np.vectorize(lambda v: math.factorial(int(v))), self.x.shape[1]
        return factorial(powers).prod(2) * math.factorial(q - 1) / factorial(powers.sum(2) + q - 1)

    def loss(self, criterion: str, x: Array) -> float:
        """D, A or I for the runs x, with the information per run."""
        information = self.rows(x).T @ self.rows(x) / len(x)
        if criterion == "D":
            return float(-np.linalg.slogdet(information)[1])
        weights = self.moments() if criterion == "I" else np.eye(len(information))
        return float(np.trace(np.linalg.solve(information, weights)))


def _full(*levels: list[int]) -> Array:
    return np.array(list(itertools.product(*levels)), dtype=float)


def _fraction(base: int, *words: str) -> Array:
    cube = _full(*[[-1, 1]] * base)
    return np.column_stack([cube, *(cube[:, [int(d) - 1 for d in w]].prod(1) for w in words)])


def _cyclic(signs: str) -> Array:
    row = np.array([1.0 if sign == "+" else -1.0 for sign in signs])
    return np.array([*(np.roll(row, shift) for shift in range(len(row))), -np.ones(len(row))])


def _composite(cube: Array, centres: int) -> Array:
    eye = np.eye(cube.shape[1])
    return np.vstack([cube, eye, -eye, np.zeros((centres, len(eye)))])


def _box_behnken(k: int, centres: int) -> Array:
    runs = np.zeros((2 * k * (k - 1) + centres, k))
    for block, pair in enumerate(itertools.combinations(range(k), 2)):
        runs[4 * block : 4 * block + 4, pair] = _fraction(2)
    return runs


def _screening(prime: int) -> Array:
    """A definitive screening design, from Paley's conference matrix."""
    residues = {i * i % prime for i in range(1, prime)}
    signs = np.array([0, *(1 if i in residues else -1 for i in range(1, prime))])
    matrix = np.ones((prime + 1, prime + 1)) - np.eye(prime + 1)
    matrix[1:, 1:] = signs[np.arange(prime)[:, None] - np.arange(prime)]
    return np.vstack([matrix, -matrix, np.zeros(prime + 1)])


def _squares(prime: int, count: int) -> Array:
    """Rows, columns, and so many orthogonal Latin squares."""
    row, column = _full(*[list(range(prime))] * 2).T
    return np.column_stack([row, column, *((row + (i + 1) * column) % prime for i in range(count))])


def _lattice(q: int, degree: int) -> Array:
    points = _full(*[list(range(degree + 1))] * q)
    return points[points.sum(1) == degree] / degree


def _centroids(q: int) -> Array:
    points = _full(*[[0, 1]] * q)[1:]
    return points / points.sum(1, keepdims=True)


_LATIN_6 = np.array([(i, j, (i + j) % 6) for i in range(6) for j in range(6)], dtype=float)

CLASSICS = (
    Classic("2^3 factorial", "interactions", _fraction(3)),
    Classic("2^(5-1) fraction", "interactions", _fraction(4, "1234")),
    Classic("2^(6-1) fraction", "interactions", _fraction(5, "12345")),
    Classic("2^(8-2) fraction", "interactions", _fraction(6, "1234", "1256")),
    Classic("2^(7-4) fraction", "main", _fraction(3, "12", "13", "23", "123")),
    Classic("2^(8-4) fraction", "main", _fraction(4, "234", "134", "123", "124")),
    Classic("Plackett-Burman, 12 runs", "main", _cyclic("++-+++---+-")),
    Classic("Plackett-Burman, 20 runs", "main", _cyclic("++--++++-+-+----++-")),
    Classic("Plackett-Burman, 24 runs", "main", _cyclic("+++++-+-++--++--+-+----")),
    Classic("3^2 factorial", "quadratic", _full(*[[-1, 0, 1]] * 2)),
    Classic("3^3 factorial", "quadratic", _full(*[[-1, 0, 1]] * 3)),
    Classic("Composite, 2 factors", "quadratic", _composite(_fraction(2), 5)),
    Classic("Composite, 3 factors", "quadratic", _composite(_fraction(3), 0)),
    Classic("Composite, 3 factors, centred", "quadratic", _composite(_fraction(3), 2)),
    Classic("Composite, 4 factors", "quadratic", _composite(_fraction(4), 2)),
    Classic("Composite, 5 factors", "quadratic", _composite(_fraction(4, "1234"), 1)),
    Classic("Composite, 6 factors", "quadratic", _composite(_fraction(5, "12345"), 2)),
    Classic("Box-Behnken, 3 factors", "quadratic", _box_behnken(3, 3)),
    Classic("Box-Behnken, 4 factors", "quadratic", _box_behnken(4, 3)),
    Classic("Box-Behnken, 5 factors", "quadratic", _box_behnken(5, 6)),
    Classic("Definitive screening, 6 factors", "squares", _screening(5)),
    Classic("Definitive screening, 8 factors", "squares", _screening(7)),
    Classic("Definitive screening, 12 factors", "squares", _screening(11)),
    Classic("Orthogonal array, 3^4 in 9 runs", "categories", _squares(3, 2)),
    Classic("Orthogonal array, 5^6 in 25 runs", "categories", _squares(5, 4)),
    Classic("Orthogonal array, 7^8 in 49 runs", "categories", _squares(7, 6)),
    Classic("Latin square of order 6", "categories", _LATIN_6),
    Classic("Simplex lattice {3, 2}", "mixture", _lattice(3, 2)),
    Classic("Simplex lattice {4, 3}", "mixture", _lattice(4, 3)),
    Classic("Simplex lattice {5, 2}", "mixture", _lattice(5, 2)),
    Classic("Simplex centroid, 3 parts", "mixture", _centroids(3)),
    Classic("Simplex centroid, 4 parts", "mixture", _centroids(4)),
)
