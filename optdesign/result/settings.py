"""Rounding a design's settings to the digits that matter, within its rules."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index, Mask, product
from optdesign._util.digits import is_a_hair_off, rounded
from optdesign._util.parallel import numerics
from optdesign.design import Design, Dialled, columns_of, with_settings
from optdesign.errors import InputError
from optdesign.region.constraints.statements import ROUNDING
from optdesign.region.space import Space
from optdesign.search.context import SearchContext
from optdesign.search.exchange.rules import Rules, Runs
from optdesign.search.proving import true_log_loss
from optdesign.solve.compiled import CompiledProblem

KEPT = 0.9999
"""The least share of its efficiency that a design keeps."""
_DIGITS = range(2, 8)  # of a factor's range
_FINEST = 6  # further digits that a small value may have
_JUST_AFTER = 1e-3  # of a step; a value so little above one may be avoiding a jump, so try up too
_MOST_CHOICES = 10  # factors of one point that are rounded both up and down to meet a constraint


class Dial:
    """Rounds settings to what an instrument's dial could show; `options` may hold further rules."""

    def __init__(self, compiled: CompiledProblem, options: Mapping[str, Any]) -> None:
        self._compiled = compiled
        self._restricted = replace(compiled, feasible=compiled.feasible.under(options))
        self._done: dict[Design, Dialled] = {}

    def __call__(self, design: Design) -> Dialled:
        """The coarsest rounding that will do; if none does, the design as it is."""
        if design not in self._done:
            with numerics():
                self._done[design] = self._coarsest(design) or Dialled(design, 1.0)
        return self._done[design]

    def _coarsest(self, design: Design) -> Dialled | None:
        compiled, space = self._compiled, self._compiled.on_region.space
        axes, structure = space.axes, compiled.layout
        if structure is not None and not structure.strata:
            axes = axes[~structure.held[axes]]
        # A limit on an efficiency has no slack.
        if not len(axes) or compiled.models.criterion.limits:
            return None
        columns = compiled.units.flattened(columns_of(design), inside=False)
        x = space.encode(space.completed({n: columns[n] for n in space.names if n in columns}), "")
        solver, before = None, np.nan
        for dialled in _roundings(space, axes, x):
            if (dialled == x).all():
                return None
            other = with_settings(design, compiled.units.gathered(space.decode(dialled)))
            if (encoded := self._within_the_rules(other)) is None:
                continue
            if solver is None:
                solver = compiled.unrestricted_solver(SearchContext(), encoded[2])
                points, w, _ = compiled.encode(design, inside=False)
                before = true_log_loss(solver, points, compiled.amounts(points, w, design))
            if not np.isfinite(before):
                return None
            if np.exp(before - solver.assess(*encoded[:2], thorough=False).log_loss) < KEPT:
                continue
            if (kept := np.exp(before - true_log_loss(solver, *encoded[:2]))) >= KEPT:
                return Dialled(other, min(float(kept), 1.0))
        return None

    def _within_the_rules(self, design: Design) -> tuple[Array, Array, int | None] | None:
        """The points, their amounts and the number of runs, unless a rule is broken."""
        compiled = self._compiled
        try:
            x, w, runs = compiled.encode(design)
        except InputError:
            return None
        feasible, on_region = self._restricted.feasible, compiled.on_region
        if self._restricted.breach(x, design):
            return None
        if feasible.max_replicates and design.counts is not None:  # which has gaps of its own
            rules = Rules.read(on_region, feasible.max_replicates, feasible.spacing, x)
            counts = np.ones(len(x)) if compiled.layout else 1.0 * design.counts
            if not rules.allow(Runs(x, counts)):
                return None
        return x, compiled.amounts(x, w, design), runs


def _roundings(space: Space, axes: Index, x: Array) -> Iterator[Array]:
    """From coarse to fine: in steps that suit the range, and then in steps that suit each value."""
    values, low, high, seen = x[:, axes], space.low[axes], space.high[axes], set()
    whole = np.floor(np.log10(high - low)) + np.zeros_like(values)
    if space.boundary is not None:  # the shares of a mixture can add up only in one common step
        tied = space.boundary.tied_axes(x)[np.isin(space.axes, axes)]
        whole[:, tied] = whole[:, tied].min(initial=np.inf)
    own = np.floor(np.log10(np.abs(values))).clip(whole - _FINEST - 1, None) + 1
    hair, side = is_a_hair_off(values), np.sign(values - rounded(values, _DIGITS[-1]))
    held = ((values == low) | (values == high)) & ~hair
    for digits in _DIGITS:
        for powers in (whole - digits + 1, np.minimum(whole, own) - digits + 1):
            steps = values / 10**powers
            after = (steps > np.floor(steps) + ROUNDING * np.abs(steps)) & (steps % 1 < _JUST_AFTER)
            for shift in (0, after, np.where(hair, side, after)):
                found = _settled(space, axes, x, held, powers, np.rint(steps) + shift)
                if found is None or is_a_hair_off(found[:, axes]).any():
                    continue
                if (key := found.tobytes()) not in seen:
                    seen.add(key)
                    yield found


def _settled(
    space: Space, axes: Index, x: Array, held: Mask, powers: Array, steps: Array
) -> Array | None:
    """The points at so many steps of 10^powers, or a step beside that where a constraint asks.

    The settings that are `held`, at an end of their range, stay as they are.
    """
    low, high = space.low[axes], space.high[axes]

    def at(rows: Any, counts: Array) -> Array:
        scale, own = 10 ** np.abs(powers[rows]), x[rows][..., axes]
        decimals = np.where(powers[rows] < 0, counts / scale, counts * scale) + 0.0
        points = np.broadcast_to(x[rows], (*counts.shape[:-1], x.shape[1])).copy()
        points[..., axes] = np.where(held[rows], own, decimals.clip(low, high))
        return points

    found, constraints = at(slice(None), steps), space.constraints
    if constraints is None:
        return found
    for row in np.flatnonzero(~constraints.hold(found, ROUNDING)):
        misses = x[row, axes] / 10 ** powers[row] - steps[row]
        doubtful = np.argsort(-np.abs(misses), kind="stable")[:_MOST_CHOICES]
        shifts = np.zeros((2 ** len(doubtful), len(axes)))
        shifts[:, doubtful] = product([np.arange(2.0)] * len(doubtful)) * np.sign(misses[doubtful])
        trials = at(row, steps[row] + shifts[np.argsort(((shifts - misses) ** 2).sum(1))])
        if not (allowed := constraints.hold(trials, ROUNDING)).any():
            return None
        found[row] = trials[allowed.argmax()]
    return found
