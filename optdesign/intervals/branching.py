"""Branch and bound: an upper bound on the maximum of a function, and the highest points met.

The boxes with the highest bounds are divided first, so the bound is true whenever the work stops
(Hansen and Walster, Global Optimization Using Interval Analysis, 2004). A box is dropped only if
its bound is known to be low, so NaN keeps it. When boxes grow too many to hold, the newest go
first, which keeps their number in proportion to the depth.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import spread
from optdesign._util.workers import Resident
from optdesign.intervals.boxes import Boxes, joined, rows_of
from optdesign.intervals.switches import MOST_CASES, Cases

MOST_NUMBERS = 6_000_000
"""In the boxes that wait, while the highest still go first."""

_MOST_OPEN = 3  # a box with more undecided switches is cut before it is split into cases
_MOST_CUTS = 5  # of one box in one round
_GAIN_OF_A_CUT = 6  # by which halving a side is expected to shrink its blame
_ROUND_SHARE = 8  # at least one in so many waiting boxes is divided in a round
_CALLS_A_BATCH = 6  # the work on one batch, relative to the fixed work of a call
# The work that goes to tightening a bound: so many calls, or a share of that on the proof.
_LEAST_EXTRA, _EXTRA_SHARE = 10, 0.25
_TOGETHER = 400_000  # the work that workers share, before the time limit is looked at again
_NEAR = 0.1  # a bound this close to the best value may draw on a function's `reserve`
_MOST_POINTS = 4000  # that are kept, the highest


@dataclass
class Effort:
    """The work that is left. A unit is about a microsecond, but it is counted and never timed."""

    left: float
    stopped: Callable[[], bool] = lambda: False
    spent: float = 0.0
    refused: bool = False
    n_jobs: int = 1

    def allows(self, work: float) -> bool:
        """Book the work, if it may be done."""
        if work > self.left or self.stopped():
            self.refused = True
            return False
        self.left, self.spent = self.left - work, self.spent + work
        return True


class Bounds(NamedTuple):
    """What is known of each of n boxes."""

    boxes: Boxes
    upper: Array
    blame: Array
    """(n, k): how much a cut across each axis may gain. A box with none is final."""
    slot: Index
    """A switch to split into cases instead, or −1."""
    cases: Array

    @staticmethod
    def of(boxes: Boxes, upper: Array, blame: Array, cases: Cases | None = None) -> Bounds:
        upper = np.fmin(upper, np.inf)
        if cases is None:
            slot, no_cases = np.full(len(upper), -1), np.zeros((len(upper), MOST_CASES))
            return Bounds(boxes, upper, blame, slot, no_cases)
        ripe = (cases.open <= _MOST_OPEN) & (cases.slots.min(1) < 0)
        upper, slot = np.where(cases.empty, -np.inf, upper), np.where(ripe, cases.next_slot, -1)
        return Bounds(boxes._replace(slots=cases.slots), upper, blame, slot, cases.next_values)


class Function(ABC):
    """One or several functions to maximise. Each root box belongs to one of them, its owner."""

    owners: Index
    levels: Sequence[Array | None]
    work_per_call: float
    work_per_box: float
    reserve = 0.0
    """Work beyond the effort, for a method that is known to finish once its bound is near."""
    stateless = True
    """Whether `bound` changes nothing, so that workers can do it."""

    @abstractmethod
    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        """Bound the function on each box, and give a point (n, k) of it that may be high."""

    @abstractmethod
    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        """Allowed points at or near these, and the function there; −inf where none is found."""

    @property
    def cheap(self) -> int:
        """A number of boxes that costs about as much as a call with none."""
        return max(int(self.work_per_call / self.work_per_box), 1)


class Maxima(NamedTuple):
    """The outcome, for each owner."""

    upper: Array
    best: Array
    """The highest value at any point, the known one included."""
    points: Array
    values: Array
    """The highest points that were met, of all owners, and their values above the known one."""
    unsettled: Boxes | None = None
    """The boxes with the highest bounds, of those that were still too high."""

    @staticmethod
    def unbounded(known: Array, size: int) -> Maxima:
        """Nothing has been learnt, of functions of so many coordinates."""
        return Maxima(np.full(len(known), np.inf), known, np.empty((0, size)), np.empty(0))


def maximize(
    function: Function,
    roots: Boxes,
    known: Array,
    enough: Array | float,
    tight: Array | float,
    effort: Effort,
    persist: bool = True,
) -> Maxima:
    """Bring the bounds within `enough` of the best values, and with a little more work `tight`.

    Unless it is to `persist`, the search ends soon after it has clearly beaten a `known` value.
    """
    search, began, limit = _Search(function, known, enough, tight, effort), effort.spent, np.inf
    search.add(roots, np.full(len(roots.root), np.inf))
    while search.waiting and effort.spent < limit and not search.exhausted:
        beaten = not persist and (search.best > known + search.enough / 2).any()
        if limit == np.inf and (beaten or search.has_enough()):
            share = 1 if beaten else _EXTRA_SHARE
            extra = max(share * (effort.spent - began), _LEAST_EXTRA * function.work_per_call)
            limit = effort.spent + extra
        search.divide()
    return search.outcome()


class _Search:
    def __init__(
        self,
        function: Function,
        known: Array,
        enough: Array | float,
        tight: Array | float,
        effort: Effort,
    ) -> None:
        self._function, self._known, self._effort = function, known, effort
        self.enough, self._tight = enough + np.zeros(len(known)), tight + np.zeros(len(known))
        self.best, self.exhausted = known.copy(), False
        self._settled = np.full(len(known), -np.inf)
        """The highest bound of the boxes that have been let go."""
        self.waiting: list[Bounds] = []
        self._points: Array = np.empty((0, len(function.levels)))
        self._values: Array = np.empty(0)
        self._reserve, self._began = function.reserve, effort.spent
        self._bound = Resident(function.bound)
        self._batch = _CALLS_A_BATCH * function.cheap + 1

    def _owners(self, boxes: Boxes) -> Index:
        return self._function.owners[boxes.root]

    def _excess(self, bounds: Bounds) -> Array:
        """By how much each bound is more than enough."""
        return bounds.upper - (self.best + self.enough)[self._owners(bounds.boxes)]

    def _crowded(self) -> bool:
        width = 3 * len(self._function.levels) + 16
        return sum(len(bounds.upper) for bounds in self.waiting) * width > MOST_NUMBERS

    def _is_near(self, upper: Array) -> bool:
        """Whether these bounds, and all that wait, are near enough but not yet enough."""
        top = max(bounds.max() for bounds in [upper, *(each.upper for each in self.waiting)])
        return bool(self.enough.max() < top - self.best.max() < _NEAR)

    def has_enough(self) -> bool:
        return not self._crowded() and all((self._excess(b) <= 0).all() for b in self.waiting)

    def add(self, boxes: Boxes, upper: Array) -> None:
        """Bound some boxes, whose parents had the bounds `upper`."""
        done = 0
        while done < len(upper) and not self.exhausted:
            batches = self._booked(upper, done)
            jobs = [(rows_of(boxes, rows),) for rows in batches]
            found = spread(self._bound, jobs, self._effort.n_jobs)
            for rows, (bounds, points) in zip(batches, found, strict=True):
                self._take(bounds._replace(upper=np.minimum(bounds.upper, upper[rows])), points)
                done = rows.stop
        if done < len(upper):
            rest = rows_of(boxes, slice(done, None))
            self.waiting.append(Bounds.of(rest, upper[done:], np.ones(rest.low.shape)))

    def _booked(self, upper: Array, first: int) -> list[slice]:
        """The next batches that may be bounded side by side, as far as the effort allows them."""
        function, batches = self._function, list[slice]()
        most = max(int(_TOGETHER / (function.work_per_box * self._batch)), 2)
        for start in range(first, len(upper), self._batch)[: most if function.stateless else 1]:
            stop = min(start + self._batch, len(upper))
            work = function.work_per_call + function.work_per_box * (stop - start)
            if work > self._effort.left and self._is_near(upper[first:]):
                self._effort.left, self._reserve = self._effort.left + self._reserve, 0.0
            if not self._effort.allows(work):
                self.exhausted = True
                break
            batches.append(slice(start, stop))
        return batches

    def _take(self, bounds: Bounds, points: Array) -> None:
        if (hopeful := bounds.upper > self.best[self._owners(bounds.boxes)]).any():
            self._try(points[hopeful], bounds.boxes.root[hopeful])
        self._keep(bounds._replace(blame=np.nan_to_num(bounds.blame) * bounds.boxes.divisible))

    def _try(self, points: Array, roots: Index) -> None:
        points, values = self._function.values(points, roots)
        owners, values = self._function.owners[roots], np.fmax(values, -np.inf)
        np.maximum.at(self.best, owners, values)
        points = np.vstack([self._points, points])
        values = np.r_[self._values, values - self._known[owners]]
        kept = np.argsort(-values, kind="stable")[: min(_MOST_POINTS, (values > -np.inf).sum())]
        self._points, self._values = points[kept], values[kept]

    def _keep(self, bounds: Bounds) -> None:
        owners, wanted = self._owners(bounds.boxes), self.enough if self._crowded() else self._tight
        final = ~bounds.blame.any(1) & (bounds.slot < 0)
        final |= bounds.upper <= (self.best + wanted)[owners]
        np.maximum.at(self._settled, owners[final], bounds.upper[final])
        if (kept := bounds.upper > self._settled[owners]).any():
            self.waiting.append(rows_of(bounds, kept))

    def divide(self) -> None:
        """Divide the boxes whose turn it is."""
        if self._crowded():
            chosen = self.waiting.pop()
        else:
            everything, self.waiting = joined(self.waiting[::-1]), []
            self._keep(everything)
            if not self.waiting:
                return
            everything = self.waiting.pop()
            order = np.argsort(-(excess := self._excess(everything)), kind="stable")
            count = min(int((excess > 0).sum()) or len(order), self._round(len(order)))
            chosen = rows_of(everything, order[:count])
            self.waiting = [rows_of(everything, order[count:])] if count < len(order) else []
        split, cut = rows_of(chosen, chosen.slot >= 0), rows_of(chosen, chosen.slot < 0)
        cuts = int(np.clip(np.log2(self._function.cheap / len(chosen.upper)), 1, _MOST_CUTS))
        for _ in range(cuts):
            cut = self._halved(cut)
        upper = np.r_[np.repeat(split.upper, (split.cases == split.cases).sum(1)), cut.upper]
        self.add(joined([split.boxes.cases(split.slot, split.cases), cut.boxes]), upper)

    def _round(self, waiting: int) -> int:
        """How many boxes to divide at once. A long search has long rounds, for workers to share."""
        effort = self._effort
        work = min(effort.spent - self._began, effort.left) / _ROUND_SHARE
        affordable = int(work / (2 * self._function.work_per_box))
        return max(self._batch // 2, waiting // _ROUND_SHARE, affordable, 1)

    def _halved(self, bounds: Bounds) -> Bounds:
        """Cut each box where the blame is greatest; the halves inherit the rest."""
        blame = bounds.blame * bounds.boxes.divisible
        divisible = blame.max(1) > 0
        whole, parents = rows_of(bounds, ~divisible), rows_of(bounds, divisible)
        axis = blame[divisible].argmax(1)
        parents.blame[np.arange(len(axis)), axis] /= _GAIN_OF_A_CUT
        boxes = parents.boxes.halves(axis, self._function.levels)
        return joined([whole, joined([parents, parents])._replace(boxes=boxes)])

    def outcome(self) -> Maxima:
        upper = np.maximum(self._settled, self.best)
        for bounds in self.waiting:
            np.maximum.at(upper, self._owners(bounds.boxes), bounds.upper)
        unsettled = None
        if self.waiting:
            last = self.waiting[-1] if self._crowded() else joined(self.waiting)
            order = np.argsort(-(excess := self._excess(last)), kind="stable")
            if count := min(int((excess > 0).sum()), _MOST_POINTS):
                unsettled = rows_of(last.boxes, order[:count])
        return Maxima(upper, self.best, self._points, self._values, unsettled)
