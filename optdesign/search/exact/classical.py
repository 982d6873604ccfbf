"""The classical designs that fit a region, brought to the number of runs that is wanted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.region.grid import Grid
from optdesign.region.space import Space
from optdesign.region.vertices import extreme_vertices
from optdesign.search.context import SearchContext
from optdesign.search.exact import constructions
from optdesign.search.exact.aliasing import least_aliased
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Runs
from optdesign.symbolic.model import numeric_categories

_FEWEST_FACTORS = 3  # with fewer, exchanges find every classical design
_MOST_RUNS = 2000  # of one copy of a design
_SURPLUS = 4  # runs that a design may have beyond those wanted
_MOST_TRIED = 8  # choices of columns from a design that has more than are needed
_BLUR = 1e-2  # the temperature of the tangent by which runs are added
_MOST_KEPT = 4


def classical(objective: Objective, admissible: Admissible, context: SearchContext) -> list[Runs]:
    """The best few, the best first. Of those that tie, the one with the least aliasing is kept."""
    on_region, n = objective.on_region, admissible.runs
    grouped = on_region.single_runs is not on_region.space  # its coordinates are no factors
    if len(on_region.space.names) < _FEWEST_FACTORS or on_region.kernel.costly or grouped:
        return []
    found: dict[float, list[Runs]] = {}
    for x in _placed(objective, min(n, _MOST_RUNS), context.rng):
        context.tick()
        for design in filter(admissible.allows, _resized(objective, x, n)):
            log_loss = objective.rank(objective.factors(design.x), design.w[None], EXCHANGE_RIDGE)
            found.setdefault(round(float(log_loss[0]), 9), []).append(design)
    ties = [found[log_loss] for log_loss in sorted(found)[:_MOST_KEPT]]
    return [tied[0] if rank else least_aliased(objective, tied) for rank, tied in enumerate(ties)]


def _placed(objective: Objective, n: int, rng: np.random.Generator) -> Iterator[Array]:
    """Designs (runs, k) in the region. Runs beyond a constraint are pulled in, or left out."""
    space, most = objective.on_region.space, n + _SURPLUS
    if space.boundary is not None and space.boundary.tied.any():
        designs = _of_a_mixture(space, most)
    else:
        designs = _of_a_box(objective, n, rng)
    for x in designs:
        x = space.project(x)
        x = x[space.feasible(x)]
        if objective.fewest_points() <= len(x) + _SURPLUS and 0 < len(x) <= most:
            yield x


def _of_a_mixture(space: Space, most: int) -> Iterator[Array]:
    pieces = extreme_vertices(space)
    for piece in pieces if len(pieces) == 1 else ():
        if len(piece.vertices) == piece.dimension + 1 > 1:
            lattices = constructions.simplex_lattices(len(piece.vertices), most)
            yield from (shares @ piece.vertices for shares in lattices)
    if pieces:
        yield np.vstack([piece.vertices for piece in pieces])
        yield np.vstack([piece.points for piece in pieces])


def _of_a_box(objective: Objective, n: int, rng: np.random.Generator) -> Iterator[Array]:
    on_region, most = objective.on_region, n + _SURPLUS
    space, terms = on_region.space, on_region.terms
    moving = np.flatnonzero(space.high > space.low)
    if (k := len(moving)) < _FEWEST_FACTORS or _is_scattered(on_region):
        return
    nodes = terms.nodes() if terms is not None else None
    named = {*space.labels, *numeric_categories(on_region.model)}
    counts = [
        len(on_region.levels[name]) if name in named else 3 if nodes is None else len(nodes[axis])
        for axis, name in enumerate(space.names)
        if axis in moving
    ]
    designs = list(constructions.orthogonal_arrays(counts, most))
    if nodes is None or max(counts) == 2:
        designs += constructions.two_level(k, n, most)
    if max(counts) == 3 and not named.issuperset(space.names):
        designs += constructions.three_level(k, n, most)
    grid, interacting = _even(on_region), terms is None or max(map(len, terms.terms)) > 1
    for coded in designs:
        for attempt in range(_MOST_TRIED if interacting and coded.shape[1] > k else 1):
            u = np.zeros((len(coded), len(space.names)))
            u[:, moving] = (rng.permutation(coded, axis=1) if attempt else coded)[:, :k]
            yield grid.place(u)


def _is_scattered(on_region: ModelOnRegion) -> bool:
    """Whether it is a table of measurements and not of levels, which holds no classical design."""
    if on_region.space.table is None:
        return False
    columns = on_region.grid.points.T
    return any(2 * len(np.unique(column)) > len(column) for column in columns)


def _even(on_region: ModelOnRegion) -> Grid:
    """A grid whose unit coordinates run evenly through the region, whatever the model."""
    return Grid(on_region.space) if len(on_region.space.axes) else on_region.grid


def _resized(objective: Objective, x: Array, n: int) -> Iterator[Runs]:
    """Repeat a design; the runs left over go to the centre, or where they tell the most."""
    copies = max(n // len(x), 1)
    counts, missing = np.full(len(x), float(copies)), n - copies * len(x)
    if missing > 0:
        space = objective.on_region.space
        centre = space.project(_even(objective.on_region).place(np.full((1, x.shape[1]), 0.5)))
        if space.feasible(centre).all():
            yield Runs.of(np.vstack([x, centre]), np.r_[counts, missing])
    factors = objective.factors(x)
    while missing:
        lot = max(1, abs(missing) // _SURPLUS)
        tangent = objective.tangent(factors, counts[None] / counts.sum() + EXCHANGE_RIDGE, _BLUR)
        gains = np.where((counts > 0) | (missing > 0), tangent.sensitivity(factors)[0], np.inf)
        counts[np.argsort(-np.sign(missing) * gains, kind="stable")[:lot]] += np.sign(missing)
        missing = n - int(counts.sum())
    yield Runs.of(x, counts)
