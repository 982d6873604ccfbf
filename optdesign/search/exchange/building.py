"""The lattice on which a search roams, and the one around a design on which that descends."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from optdesign._util.arrays import Array, Mask, product
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import Grid
from optdesign.region.space import Space
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.lattice import Lattice, Product, Table
from optdesign.structure.base import FREE, GIVEN, UNTRADED, Structure

_MOST_LEVELS = 12  # of a numeric factor, that a run may be set to
_NODES = 3  # of an interval, where the model does not tell how many it needs
_MOST_COMBINATIONS = 800  # that are listed; with more, one factor at a time is quicker
_MOST_IN_A_LAYOUT = 100  # the same where runs trade their settings, which is a long move too
_MOST_HELD = 40  # settings of a whole plot, which are tried one at a time
_MOST_ENTRIES = 200_000  # in the table of a layout
_TIMES, _TIMES_A_RUN = 120, 3  # of correlated runs, which need room to pass one another
_NEAREST_ROWS = 24  # of a table of candidates, that count as the neighbours of a run
_FIRM = 1e-9  # the share of a projection that falls to a factor which should stay


def over_the_region(
    on_region: ModelOnRegion, admissible: Admissible, points: Array, known: Array
) -> Lattice:
    """A lattice with the `known` points of good designs, and with the likeliest of `points`."""
    space, layout, rules = on_region.space, admissible.layout, admissible.rules
    levels = coarse_levels(on_region)
    if space.table is None and not space.has_faces:
        free = math.prod(len(v) for v, held in zip(levels, layout.held, strict=True) if not held)
        every = math.prod(map(len, levels))
        many = every > _MOST_COMBINATIONS or (free > _MOST_IN_A_LAYOUT and not layout.exchangeable)
        simple = admissible.n and layout.given is None and not (rules.spaced or rules.support)
        polynomial = on_region.terms is not None and on_region.terms.nodes() is not None
        if many and simple and (polynomial or space.by_coordinates) and not admissible.has_caps:
            return Product(layout, _within_reach(levels, admissible))
        if every <= _MOST_COMBINATIONS:
            nodes = product(levels)
            ruled = admissible.allocation is not None or admissible.crowds
            enough = polynomial and not space.is_cut and layout.strata and not ruled
            points = np.vstack([nodes[space.feasible(nodes)], points[: 0 if enough else None]])
    points = np.vstack([known, points])
    if layout.exchangeable:
        points = np.unique(points + 0.0, axis=0)
        points = points if admissible.n else np.vstack([points, points[0] * np.nan])
        return Table(layout, points, np.ones(len(points), dtype=bool), [FREE])
    return _of_a_layout(on_region.grid, layout, points, admissible.runs)


def around(on_region: ModelOnRegion, layout: Structure, x: Array, steps: Array) -> Table:
    """Each slot may change one factor, to a coarse level or by a step in unit coordinates.

    So may each block. The first axis numbers the slots, and code 0 of any other changes nothing.
    """
    grid, space = on_region.grid, on_region.space
    roles = [*sorted(set(layout.roles[layout.roles >= 0].tolist())), FREE]
    table, levels = x, coarse_levels(on_region)
    for role in roles:
        moving = ~layout.held if role == FREE else layout.roles == role
        parts = [table[..., None, :]]
        if space.table is not None and role == FREE:
            count = min(_NEAREST_ROWS, len(space.table))
            rows = grid.nearest_rows(grid.unit(table), count).reshape(*table.shape[:-1], count, -1)
            parts.append(np.where(moving, rows, parts[0]))
        stepping = moving & (space.high > space.low) & (space.table is None)
        for axis in np.flatnonzero(stepping).tolist():
            values = _stepped(grid, axis, table[..., axis], steps, levels[axis])
            parts.append(np.where(np.arange(len(moving)) == axis, values[..., None], parts[0]))
        table = np.concatenate(parts, axis=-2)
        if role != FREE:  # every run of a block must come to the same setting
            lead = table[layout.strata[role].first][(slice(None), *[slice(1)] * (table.ndim - 3))]
            table = np.where(moving, _pulled_in(space, lead, moving | ~layout.held)[0], table)
    table, inside = _pulled_in(space, table, ~layout.held)
    stay: Any = (slice(None), *[0] * len(roles))
    table[stay], inside[stay] = x, True
    return Table(layout, table, inside, [GIVEN, *roles[:-1], UNTRADED])


def covers(lattice: Lattice, grid: Grid) -> bool:
    """Whether a lattice holds every point of a finite region."""
    space = grid.space
    if len(space.axes) or (space.table is not None and not lattice.layout.exchangeable):
        return False
    listed = isinstance(lattice, Table) and grid.complete and lattice.layout.exchangeable
    return math.prod(lattice.sizes.tolist()) >= (len(grid.points) if listed else space.combinations)


def coarse_levels(on_region: ModelOnRegion) -> list[Array]:
    """For each factor, the few values that matter most: its ends, and some between."""
    space, terms, found = on_region.space, on_region.terms, []
    nodes = terms.nodes() if terms is not None and not space.is_cut else None
    for axis, name in enumerate(space.names):
        ruler, finite = _ruler(on_region.grid, axis), axis not in space.axes
        if nodes is not None and not (finite and len(ruler) <= _NODES + 2):
            found.append(nodes[axis])
        else:
            count = len(ruler) if name in space.labels else _MOST_LEVELS if finite else _NODES
            found.append(_evenly(on_region.grid, axis, count))
    return found


def _within_reach(levels: list[Array], admissible: Admissible) -> list[Array]:
    """With a value from each cell of the rules. A layout has no rounded design to start from."""
    if admissible.allocation is None or admissible.layout.exchangeable:
        return levels
    ruled = np.concatenate([[], *admissible.allocation.reaches()])
    x = admissible.allocation.examples[0]
    return [np.union1d(v, x[:, axis]) if axis in ruled else v for axis, v in enumerate(levels)]


def _of_a_layout(grid: Grid, layout: Structure, points: Array, n: int) -> Table:
    """An axis for each role, and the free one last. The first `points` give their settings."""
    roles = [*sorted(set(layout.roles.tolist()) - {FREE}), FREE]
    table = points[0]
    for role in roles:
        own, settings = layout.roles == role, points
        most = max(_MOST_ENTRIES // table[..., 0].size, 2) if role == FREE else _MOST_HELD
        if role == GIVEN:
            assert layout.given is not None
            settings, most = layout.given, n
        elif role == UNTRADED:
            times = _evenly(grid, int(own.argmax()), max(_TIMES, _TIMES_A_RUN * n))
            settings = np.vstack([points[:n], times[:, None] * own])
            most = len(settings)
        firsts = np.sort(np.unique(settings * own + 0.0, axis=0, return_index=True)[1])
        table = np.where(own, settings[firsts[:most]], table[..., None, :])
    table, inside = _pulled_in(layout.space, table, layout.roles == FREE)
    # An entry that stays outside gives way to the nearest with the same held settings.
    entries, allowed = table.reshape(-1, *table.shape[-2:]), inside.reshape(-1, inside.shape[-1])
    for row in np.flatnonzero(allowed.any(1) & ~allowed.all(1)):
        u, kept = grid.unit(entries[row]), allowed[row]
        entries[row] = entries[row, kept][cdist(u, u[kept]).argmin(1)]
    possible = inside.any(-1, keepdims=True)
    if not (possible.all() if layout.given is not None else possible.any()):
        raise InputError(
            "No design was found that keeps both the structure and the constraints. Check that "
            "each unit, or each whole plot, has some run that the region allows."
        )
    table, inside = entries.reshape(table.shape), inside | possible
    return Table(layout, table, inside, roles)


def _pulled_in(space: Space, x: Array, free: Mask) -> tuple[Array, Mask]:
    """Move points into the region along their `free` factors; tell which are then inside."""
    if space.table is not None:
        alike = space.table[np.isin(space.table[:, 0], x[..., 0])]
        rows = {row.tobytes() for row in alike + 0.0}
        listed = [point.tobytes() in rows for point in (x + 0.0).reshape(-1, x.shape[-1])]
        return x, np.reshape(listed, x.shape[:-1]) & space.feasible(x)
    if space.boundary is not None:
        span = (np.where(free, 1, _FIRM) * (space.high - space.low))[space.axes]
        x = np.where(free, space.project(x, np.broadcast_to(span, (*x.shape[:-1], len(span)))), x)
    return x, space.feasible(x)


def _stepped(grid: Grid, axis: int, values: Array, steps: Array, levels: Array) -> Array:
    """The `levels`, and the values (..., c) that lie those steps below and above."""
    ruler = _ruler(grid, axis)
    places = np.arange(len(ruler))
    steps = steps[: 0 if len(levels) == len(ruler) else None] * places[-1]
    steps = steps if axis in grid.meshes else np.unique(np.ceil(steps))
    there = np.interp(values, ruler, places)[..., None] + np.r_[-steps, steps]
    there = np.interp(there if axis in grid.meshes else there.round(), places, ruler)
    return np.concatenate([there, np.broadcast_to(levels, (*values.shape, len(levels)))], axis=-1)


def _evenly(grid: Grid, axis: int, count: int) -> Array:
    """At most so many values of a factor, at equal steps along its ruler."""
    ruler = _ruler(grid, axis)
    places = np.linspace(0, len(ruler) - 1, count)
    places = places if axis in grid.meshes else np.unique(places.round())
    return np.interp(places, np.arange(len(ruler)), ruler)


def _ruler(grid: Grid, axis: int) -> Array:
    levels = grid.space.values_of(axis)
    return grid.meshes[axis] if levels is None else levels
