"""The largest determinant that n runs of two-level factors can give.

If p columns have their entries between −1 and 1, det XᵀX is at most nᵖ (Hadamard). Unless 4 divides
n, no three columns of signs are mutually orthogonal, and the limit is lower: Barba's holds for
odd n, that of Ehlich and Wojtas where n is 2 modulo 4, and Ehlich's where it is 3. Galil and Kiefer
(Annals of Statistics 8, 1293-1306, 1980) state them for any p up to n.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from optdesign.errors import InputError
from optdesign.objective.base import Objective

_NO_EFFECT = 1e-11  # a whitened effect below this is rounding


def lowest_by_determinant(objective: Objective, n: int) -> float:
    """No design of n runs has a lower log loss; −∞ unless that is D for a model of signs.

    Such a model has as many effects as parameters, so each row is a fixed image of their signs.
    """
    form, terms, size = objective.plain_form(), objective.on_region.terms, objective.size
    if form is None or len(form.targets) or form.in_hand.any() or terms is None or n < size:
        return -np.inf
    levels = terms.extremes()
    if levels is None or max(map(len, levels)) > 2:
        return -np.inf
    parts = None
    with suppress(InputError):  # the model need not be defined at corners outside the region
        parts = terms.decompose(lambda x: objective.factors(x)[0, 0, :, 0], levels)
    if parts is None:
        return -np.inf
    rows = parts.effects().rows
    rows = rows[np.abs(rows).max(1) > _NO_EFFECT]
    if len(rows) != size:
        return -np.inf
    most = 2 * np.linalg.slogdet(rows)[1] + log_largest_determinant(n, size) - size * np.log(n)
    return float(form.constants[0] - most / size)


def log_largest_determinant(n: int, p: int) -> float:
    """The logarithm of a bound on det XᵀX, for n ≥ p rows of p entries between −1 and 1."""
    if n % 4 == 0 or n <= 2 or p == 1:
        return float(p * np.log(n))
    if n % 4 == 1 or n == 3:
        return float((p - 1) * np.log(n - 1) + np.log(n - 1 + p))
    if n % 4 == 2:
        halves = np.array([p // 2, p - p // 2])
        return float((p - 2) * np.log(n - 2) + np.log(n - 2 + 2 * halves).sum())
    # XᵀX is at best made of nearly equal blocks, with 3 within a block and −1 between two.
    found = []
    for blocks in range(1, p + 1):
        sizes = p // blocks + (np.arange(blocks) < p % blocks)
        roots = n - 3 + 4 * sizes
        rest = (p - blocks) * np.log(n - 3) + np.log(roots).sum()
        found.append(rest + np.log(1 - (sizes / roots).sum()))
    return float(max(found))
