"""Describes a search to the compiled kernel, which serves determinants and traces.

The kernel builds the row of a point as a sum of *entries*, one for each *term*. A table has one
term. A product of levels has one for each set of factors that meet in the model or in a rule.
"""

from __future__ import annotations

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from optdesign._util import clock
from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import effective_jobs
from optdesign.errors import InputError
from optdesign.region.effects import Decomposition
from optdesign.search.context import SearchContext
from optdesign.search.exchange.lattice import Product, Table
from optdesign.search.exchange.losses import FORBIDDING, LatticeLosses, Slopes
from optdesign.structure.base import Evaluated

try:
    from optdesign.search.exchange._kernel import Chain
except ImportError:  # it was installed without a compiler
    Chain = None

_RIDGE = 1e-6  # lets a singular design be mended, and leaves the updates ten digits
_ZERO = 1e-10  # an entry this small, relative to the largest, is rounding
_MOST_ENTRIES = 2e7  # numbers in the tables of all the terms
_DENSE = 0.2  # the share of values other than 0, above which whole columns are quicker
_WORTH_A_THREAD = 1e-3  # seconds of work; starting threads takes a tenth of that


class Arrays(NamedTuple):
    """What all the chains of a search read. The loss has several parts, such as scenarios."""

    sizes: Index
    roles: Index
    moves: Index
    groups: Index
    members: Index
    trading: bool
    """These six are the lattice's."""
    offsets: Index
    strides: Index
    """(axes, terms): a point's entries are offsets + codes @ strides."""
    terms_of: Index
    """For each axis, the number of terms that hold it, and then those terms."""
    starts: Index
    columns: Index
    values: Array
    """(parts, ·): the entries, as compressed sparse rows."""
    listed: bool
    """Whether it pays to keep each entry's square under the metrics up to date."""
    dense: Array
    """(parts, columns, entries): listed entries in full, unless most of their values are 0."""
    own: Array
    link_starts: Index
    links: Index
    link_weights: Array
    """The diagonal of W for a lot of one run, and the rest of W as compressed sparse rows."""
    loads: Array
    limits: Array
    places: Index
    room: Array
    """Entries with one place are one point, which has room for so many runs."""
    forbidding: float
    in_hand: Array
    targets: Array
    weights: Array
    constants: Array
    power: float
    degree: float
    """These six are those of `SimpleLoss`."""

    @staticmethod
    def of(losses: LatticeLosses) -> Arrays | None:
        """None where the kernel is not installed, or does not serve."""
        lattice, admissible, objective = losses.lattice, losses.admissible, losses.objectives[0]
        rules = admissible.rules
        if Chain is None or rules.spaced or rules.support or losses.ceilings.size:
            return None
        form = objective.simple_loss() if objective.on_region.rows == 1 else None
        if form is None or (found := _entries(losses)) is None:
            return None
        offsets, strides, rows, loads, runs = found
        if (linear := admissible.layout.precision(runs)) is None:
            return None
        precision, shift = linear
        rows = rows + shift * (np.arange(len(loads)) < np.r_[offsets, len(loads)][1])[:, None]
        basis = _sparse_basis(losses)
        rows = (rows @ basis)[form.scenarios]
        sizes = np.abs(rows).max(0)
        entries, columns = np.nonzero(sizes > _ZERO * sizes.max())
        precision = precision / admissible.runs
        links = sparse.csr_array(precision - np.diag(precision.diagonal()))
        places, room = np.zeros(len(loads), np.intp), np.full(1, np.inf)
        if admissible.crowds and isinstance(lattice, Table):
            settings = lattice.listed[:, rules.chosen] + 0.0
            places = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
            room = np.full(places.max() + 1, np.inf)
            np.minimum.at(room, places, admissible.room(lattice.listed, losses.runs))
        holding = [np.flatnonzero(each) for each in strides]
        terms_of = np.zeros((len(strides), 1 + max(map(len, holding))), np.intp)
        for axis, terms in enumerate(holding):
            terms_of[axis, : len(terms) + 1] = len(terms), *terms
        # Keeping the squares costs a pass through the entries for each move that is made.
        listed = len(offsets) == 1 and len(loads) ** 2 < len(lattice.moves) * 2 * len(columns)
        listed = listed and all(strides[lattice.moves[:, 0], 0] == 1)  # the moves lie side by side
        dense = rows[:, : None if listed and len(columns) > _DENSE * sizes.size else 0]
        limits = losses.limits[: len(losses.limits) * loads.any()]
        parts: Any = (
            lattice.sizes, lattice.roles, lattice.moves, lattice.groups, lattice.members,
            lattice.trading, offsets, strides, terms_of,
            np.searchsorted(entries, np.arange(len(loads) + 1)), columns,
            rows[:, entries, columns], listed, dense.swapaxes(1, 2), precision.diagonal(),
            links.indptr.astype(np.intp), links.indices.astype(np.intp), links.data, loads, limits,
            places, room, FORBIDDING,
            basis.T @ (form.in_hand + _RIDGE * np.eye(len(basis))) @ basis,
            basis.T @ form.targets @ basis, form.weights, form.constants, form.power, form.degree,
        )  # fmt: skip
        return Arrays._make(np.ascontiguousarray(v) if np.ndim(v) else v for v in parts)

    def seconds(self, slots: int) -> float:
        """The time of one chain's sweep, from a formula that was fitted to the benchmarks."""
        size, metrics = self.in_hand.shape[1], 2 if len(self.targets) else 1
        filled = len(self.columns) / len(self.loads)
        changed = filled * self.terms_of[:, 0].mean()
        parts = len(self.weights)
        move = metrics * (3 + 0.55 * filled if self.listed else 12 + 10 * changed + changed**2)
        move += (2 if self.listed else 10) + 25 * (parts > 1)
        move += 10 * (len(self.limits) + (len(self.room) > 1))
        updates = metrics * (1 + 3 * metrics * (self.trading + 2 * len(self.groups) / slots))
        return 9e-10 * slots * parts * (len(self.moves) * move + 0.6 * updates * (size + 12) ** 2)


class CompiledChains:
    """See `annealing.Chains`. Each has its own random numbers, so threads change no result."""

    def __init__(self, arrays: Arrays, codes: Index, lots: Array, context: SearchContext) -> None:
        self.best, self._context, slots = codes.copy(), context, codes.shape[1]
        self._seconds = arrays.seconds(slots) * len(codes)
        if len(arrays.own) == 1:  # the runs are independent
            own, starts = np.repeat(arrays.own, slots), np.zeros(slots + 1, np.intp)
            arrays = arrays._replace(own=own, link_starts=starts)
        seeds = context.rng.integers(2**63, size=len(codes)).tolist()
        designs = zip(codes.copy(), self.best, lots, seeds, strict=True)
        self.chains = [Chain(arrays, *design) for design in designs]

    def sweep(self, temperature: float, times: int, slopes: Slopes) -> int:
        """See `annealing.Chains`."""

        def swept(chain: Any) -> int:
            late = chain is not self.chains[0] and clock.now() > limit
            return 0 if late else int(chain.sweep(temperature, times, slopes))

        limit = clock.current().limit
        if self._context.n_jobs == 1 or self._seconds * times < _WORTH_A_THREAD:
            return sum(map(swept, self.chains))
        with ThreadPoolExecutor(effective_jobs(self._context.n_jobs)) as threads:
            return sum(threads.map(swept, self.chains))


def _entries(losses: LatticeLosses) -> tuple[Index, Index, Array, Array, Evaluated] | None:
    """The offsets and the strides, and the entries' rows (s, ·, p) and loads, and some points."""
    lattice, terms = losses.lattice, losses.objectives[0].on_region.terms
    if isinstance(lattice, Table):
        codes = np.indices(lattice.sizes.tolist()).reshape(len(lattice.sizes), -1).T
        runs, strides = losses.evaluated(codes[None]), lattice.strides[:, None]
        return np.zeros(1, np.intp), strides, runs.factors[0, :, :, 0], losses.loads(codes), runs
    assert isinstance(lattice, Product)
    if terms is None:
        return None
    reaches = {*terms.terms, *losses.admissible.reaches()}
    shape, seen = losses.objectives[0].theta.shape[1:], list[Evaluated]()
    entries = sum(math.prod(1 + lattice.sizes[[*axes]]) for axes in reaches)
    if entries * math.prod(shape) > _MOST_ENTRIES:
        return None

    def rows_and_loads(codes: Array) -> Array:
        seen.append(losses.evaluated(codes[None].astype(np.intp)))
        rows = seen[-1].factors[0].swapaxes(0, 1).reshape(len(codes), -1)
        return np.hstack([rows, losses.loads(codes.astype(np.intp))])

    subsets = (itertools.combinations(axes, k) for axes in reaches for k in range(len(axes) + 1))
    every = sorted(set(itertools.chain(*subsets)))
    levels = [np.arange(1.0 * size) for size in lattice.sizes]
    tables = Decomposition(rows_and_loads, every, levels).tables
    strides = np.zeros((len(lattice.sizes), len(tables)), np.intp)
    for term, (axes, table) in enumerate(tables.items()):
        strides[axes, term] = np.cumprod([1, *table.shape[-2:0:-1]])[: len(axes)][::-1]
    flat = [table.reshape(-1, table.shape[-1]) for table in tables.values()]
    rows, loads = np.split(np.vstack(flat), [math.prod(shape)], axis=1)
    offsets = np.cumsum([0, *map(len, flat[:-1])])
    return offsets, strides, rows.reshape(-1, *shape).swapaxes(0, 1), loads, seen[0]


def _sparse_basis(losses: LatticeLosses) -> Array:
    """A basis of the parameters in which a factor changes few columns: that of its own effects."""
    objective = losses.objectives[0]
    terms, size = objective.on_region.terms, objective.size
    if terms is not None and objective.theta.shape[1] == 1:
        with suppress(InputError):  # the model may be undefined outside the region
            found = terms.decompose(lambda x: objective.factors(x)[0, 0, :, 0], terms.nodes())
            if found is not None:
                effects = np.vstack([table.reshape(-1, size) for table in found.tables.values()])
                pivots = effects[scipy.linalg.qr(effects.T, mode="r", pivoting=True)[1][:size]]
                if len(pivots) == size and np.linalg.cond(pivots) < 1 / _RIDGE**0.5 * size:
                    return np.linalg.inv(pivots)
    return np.eye(size)
