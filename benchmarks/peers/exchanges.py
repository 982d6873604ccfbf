"""Plain exchange algorithms in NumPy, as a statistician would write them, for D on categories."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_RIDGE, _LEAST_GAIN = 1e-6, 1e-9


def model_matrix(x: Array, sizes: Sequence[int], order: int) -> Array:
    """Indicators of all levels but the first, and their products in pairs if the order is 2."""
    parts = [x[:, [axis]] == np.arange(1, size) for axis, size in enumerate(sizes)]
    pairs = itertools.combinations(parts, 2) if order == 2 else ()
    products = [(a[:, :, None] & b[:, None]).reshape(len(x), -1) for a, b in pairs]
    return np.column_stack([np.ones(len(x)), *parts, *products])


def d_loss(rows: Array) -> float:
    """−log det M, with the information per run."""
    return float(-np.linalg.slogdet(rows.T @ rows / len(rows))[1])


def fedorov(candidates: Array, n: int, starts: int, rng: np.random.Generator) -> float:
    """From each random start, make the best exchange of all until none gains."""
    losses = []
    for _ in range(starts):
        chosen = rng.integers(len(candidates), size=n)
        while True:
            rows = candidates[chosen]
            images = candidates @ np.linalg.inv(rows.T @ rows + _RIDGE * np.eye(rows.shape[1]))
            variance = (images * candidates).sum(1)
            ratio = np.outer(1 - variance[chosen], 1 + variance) + (rows @ images.T) ** 2
            run, new = np.unravel_index(ratio.argmax(), ratio.shape)
            if ratio[run, new] < 1 + _LEAST_GAIN:
                break
            chosen[run] = new
        losses.append(d_loss(candidates[chosen]))
    return min(losses)


def coordinate(sizes: Sequence[int], n: int, starts: int, rng: np.random.Generator) -> float:
    """For main effects: set each factor of each run to its best level, until none gains."""
    losses = []
    for _ in range(starts):
        x = rng.integers(sizes, size=(n, len(sizes))).astype(float)
        rows, gained = model_matrix(x, sizes, 1), True
        while gained:
            gained = False
            for run, (axis, size) in itertools.product(range(n), enumerate(sizes)):
                inverse = np.linalg.inv(rows.T @ rows + _RIDGE * np.eye(rows.shape[1]))
                trials = np.tile(x[run], (size, 1))
                trials[:, axis] = np.arange(size)
                new, image = model_matrix(trials, sizes, 1), inverse @ rows[run]
                variance = (new @ inverse * new).sum(1)
                ratio = (1 - rows[run] @ image) * (1 + variance) + (new @ image) ** 2
                if ratio.max() > 1 + _LEAST_GAIN:
                    x[run], rows[run], gained = trials[ratio.argmax()], new[ratio.argmax()], True
        losses.append(d_loss(rows))
    return min(losses)
