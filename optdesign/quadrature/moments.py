"""Moving a sample of normal scores until its low moments are exact.

Taken with their opposites, the points then integrate every polynomial of degree five (Glasserman,
Monte Carlo Methods in Financial Engineering, sections 4.2 and 4.5).
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from optdesign._util.arrays import Array

_FREEDOM = 5  # coordinates for each moment; with fewer, the points would move too far
_MOST_NUMBERS = 8e6  # in the Jacobian
_MOST_STEPS = 8
_MATCHED = 1e-5


def matched(scores: Array) -> Array:
    """Match the second moments of `scores (n, d)`, and if it can be afforded the fourth too.

    Each step is the shortest that does so to first order, as in the Gauss-Newton method.
    """
    count, size = scores.shape
    monomials: list[tuple[int, ...]] = []
    for degree in (2, 4):
        total = len(monomials) + math.comb(size + degree - 1, degree)
        if _FREEDOM * total <= scores.size <= _MOST_NUMBERS / total:
            monomials += itertools.combinations_with_replacement(range(size), degree)
    exact = np.array([_normal_moment(each) for each in monomials])
    for _ in range(_MOST_STEPS if monomials else 0):
        misses = np.array([scores[:, each].prod(1).mean() for each in monomials]) - exact
        if np.abs(misses).max() < _MATCHED:
            break
        slopes = np.zeros((len(monomials), size, count))
        for row, each in enumerate(monomials):
            for place, axis in enumerate(each):
                slopes[row, axis] += scores[:, each[:place] + each[place + 1 :]].prod(1) / count
        jacobian = slopes.reshape(len(monomials), -1)
        step = np.linalg.solve(jacobian @ jacobian.T, misses) @ jacobian
        scores = scores - step.reshape(size, count).T
    return scores


def _normal_moment(axes: tuple[int, ...]) -> int:
    """The mean of a product of independent standard scores."""
    powers = [axes.count(axis) for axis in set(axes)]
    return math.prod(0 if power % 2 else math.prod(range(power - 1, 0, -2)) for power in powers)
