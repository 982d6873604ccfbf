"""Raising the orders of a product rule, each axis only as far as it needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from optdesign._util.arrays import Array, product

T = TypeVar("T")
Rungs = tuple[int, ...]
"""The level of refinement on each axis, counted from 0."""


def tensor(rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Multiply rules (nodes, weights) of one axis each."""
    return product([nodes for nodes, _ in rules]), product([w for _, w in rules]).prod(1)


def climb_rungs(
    rungs: Rungs,
    value: Callable[[Rungs], T],
    distance: Callable[[T, T], float],
    affordable: Callable[[Rungs], bool],
    tolerance: float,
) -> tuple[Rungs, float]:
    """Raise an axis while that moves the value; return the rungs and the error that remains."""
    here = value(rungs)
    errors = np.full(len(rungs), np.inf)
    stuck = np.zeros(len(rungs), dtype=bool)
    while not stuck.all():
        axis = int(np.argmax(np.where(stuck, -1, errors)))
        higher = (*rungs[:axis], rungs[axis] + 1, *rungs[axis + 1 :])
        if not affordable(higher):
            stuck[axis] = True
            if errors[axis] == np.inf:
                lower = (*rungs[:axis], rungs[axis] - 1, *rungs[axis + 1 :])
                errors[axis] = distance(value(lower), here) if rungs[axis] else 0
            continue
        there = value(higher)
        errors[axis] = distance(here, there)
        if errors[axis] > tolerance / len(rungs):
            rungs, here = higher, there
        else:
            stuck[axis] = True
    return rungs, float(errors.sum())
