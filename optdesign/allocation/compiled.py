"""An allocation on its region: linear limits on the amounts at any points.

The conditions of the shares, and those within the costs, cut the region into *cells*, in each of
which the same ones hold.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy.optimize import linprog

from optdesign._util.apportion import INFEASIBLE, SLACK, Quotas
from optdesign._util.arrays import Array, Index, Mask, sums
from optdesign._util.digits import counted
from optdesign.allocation.caps import Caps
from optdesign.allocation.rules import Budget, Cap, Rule, Share
from optdesign.errors import InputError
from optdesign.region import Region
from optdesign.region.build import build_space
from optdesign.region.constraints.cutting import EMPTY
from optdesign.region.constraints.statements import Constraints
from optdesign.region.grid import Grid
from optdesign.region.grid_points import WHOLE
from optdesign.region.peaks import PeakFinder
from optdesign.region.schedules import for_each_count
from optdesign.region.space import Space
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.kernels.formula import landmarks
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.printing import as_text

Cell = tuple[dict[str, bool], Space]
"""The truth of each condition that bounds a cell, and the cell."""

Existing = tuple[Array, Array] | None
"""The points and the counts of the runs already made."""

_MOST_CELLS = 64  # of a region that cannot be listed
_MOST_SUBSETS = 300  # of the rules, that are tried for the smallest conflict
_OFF_THE_GRID = 1e-6  # of the way from a point of a grid toward the middle of its space
_FEASIBILITY = {"primal_feasibility_tolerance": 1e-10}
_MOST_NEW_RUNS = 1e7  # to make up a share; with more, that tolerance would hide a shortfall


class Allocation:
    """The `rules` of a problem, checked against its region.

    `low` and `high` limit the shares. One that counts the `existing` runs is a share of all the
    runs, until `for_runs` makes it one of the new runs.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        region: Region,
        space: Space,
        levels: Mapping[str, tuple[Any, ...]],
        existing: Existing = None,
        most_runs: float = np.inf,
    ) -> None:
        self.most_runs = most_runs
        """At any one point, under a budget."""
        self.rules, self.space = tuple(rules), space
        self._region, self._levels = region, levels
        self._where: dict[str, Space | None] = {}
        """The part of the region in which each condition holds."""
        self.shares = [rule for rule in rules if isinstance(rule, Share)]
        self.budgets = [rule for rule in rules if isinstance(rule, Budget)]
        intervals = {space.names[a]: (space.low[a], space.high[a]) for a in space.axes}
        known = space.names, intervals, space.labels, levels
        self._conditions = [Constraints([share.condition], *known) for share in self.shares]
        formulas = Constraints([], *known)
        self._costs = [formulas.quantity(budget.cost, "the cost") for budget in self.budgets]
        self._jumps = [text for budget in self.budgets for text in _jumps(budget.cost, intervals)]
        self._cuts = [*self._conditions, *(Constraints([text], *known) for text in self._jumps)]
        caps = [rule for rule in rules if isinstance(rule, Cap)]
        self.caps = Caps(caps, region, space, levels) if caps or most_runs < np.inf else None
        self.low, self.high = np.array([share.limits for share in self.shares]).reshape(-1, 2).T
        self._existing, self._counts_all = existing, np.array([s.of == "all" for s in self.shares])
        self._made, self._inside = np.zeros((2, len(self.shares)))
        if existing is not None and self._counts_all.any():
            self._made = self._counts_all * existing[1].sum()
            self._inside = self._counts_all * (existing[1] @ self.members(existing[0]))
        self._runs: int | None = None
        """The number of new runs, where `low` and `high` hold only for that."""

    def is_for(self, space: Space, existing: Existing) -> bool:
        """Whether it holds as it is on that space, beside those runs."""
        return self.space is space and (self._existing is existing or not self._counts_all.any())

    def for_runs(self, runs: int | None) -> Allocation:
        """The same, with limits on the shares of so many new runs. A budget leaves them free."""
        if runs is None or self.budgets or self._runs or not self._made.any():
            return self
        other = copy.copy(self)
        other._runs, (other.low, other.high) = runs, self._shares_alone.of_new(runs)
        return other

    @property
    def _shares_alone(self) -> Quotas:
        """The quotas at no points."""
        none = np.empty((0, 0))
        existing = (0.0, 0.0) if self._runs else (self._made, self._inside)
        return Quotas(none, self.low, self.high, none, np.empty(0), *existing)

    @property
    def spare(self) -> tuple[Array, Array]:
        """See `Quotas.spare`."""
        return self._shares_alone.spare()

    @property
    def needs_runs(self) -> bool:
        """Whether the existing runs break a share of all the runs, which new ones must make up."""
        return bool((np.concatenate(self.spare) < -SLACK).any())

    @property
    def landmarks(self) -> tuple[float, ...]:
        """Values of a factor at which a cost may have a narrow dip."""
        costs = (parse(budget.cost, equations=True).expression for budget in self.budgets)
        return landmarks(sp.Tuple(*costs))

    @property
    def has_jumps(self) -> bool:
        """Whether a cost may jump along a continuous factor."""
        return bool(self._jumps)

    def reaches(self) -> list[Index]:
        """The factors in each condition of a share, and in each term of a cost."""
        formulas = [parse(share.condition, equations=True).expression for share in self.shares]
        for budget in self.budgets:
            formulas += sp.Add.make_args(parse(budget.cost, equations=True).expression)
        names = ([symbol.name for symbol in each.free_symbols] for each in formulas)
        return [np.flatnonzero(np.isin(self.space.names, some)) for some in names]

    def only(self, rules: Iterable[Rule]) -> Allocation:
        """The same with some of the rules."""
        return self._with(list(rules), self.most_runs)

    def _with(self, rules: Sequence[Rule], most_runs: float) -> Allocation:
        place = self._region, self.space, self._levels, self._existing
        return Allocation(rules, *place, most_runs).for_runs(self._runs)

    def with_replicates(self, most: int, n: int | None) -> Allocation:
        """Rules that every design of n runs keeps, if it has at most so many at a point."""
        if self.space.table is None and not self.space.combinations <= WHOLE:
            return self
        if not self.budgets:
            return self.only([*self.rules, Cap(min(most / (n or 1), 1))])
        if self.caps is not None:
            return self
        return self._with(self.rules, most)

    def members(self, x: Array) -> Mask:
        """Whether the condition of each share holds (n, shares) at points (n, k)."""
        holds = [condition.hold(self.space.in_order(x), 0) for condition in self._conditions]
        return np.array(holds, dtype=bool).reshape(len(holds), len(x)).T

    def cells_of(self, x: Array) -> Index:
        """A number for each point, which is the same within a cell."""
        numbers, x = np.zeros(len(x), dtype=int), self.space.in_order(x)
        for condition in self._cuts:
            numbers = np.unique(2 * numbers + condition.hold(x, 0), return_inverse=True)[1]
        return numbers

    def costs(self, x: Array) -> Array:
        """The part (n, budgets) of each budget that one run takes."""
        x = self.space.in_order(x)
        parts = [cost(x) / b.total for cost, b in zip(self._costs, self.budgets, strict=True)]
        return np.array(parts).reshape(len(parts), len(x)).T

    def quotas(self, x: Array) -> Quotas:
        """The rules at some points."""
        caps = np.ones(len(x)) if self.caps is None else self.caps.at(x)
        members, costs = self.members(x).T.astype(float), self.costs(x).T
        return self._shares_alone._replace(members=members, costs=costs, caps=caps)

    def affordable(self, x: Array, w: Array) -> Array:
        """The most runs in these shares that the rules allow; without a budget, the shares."""
        if not self.budgets:
            return w
        amounts = w / max(*w @ self.costs(x), w.max() / self.most_runs)
        if not self._made.any():
            return amounts
        # New runs may use up what the existing ones have to spare before the money is spent.
        rows, limits = self.quotas(x).rows()
        used = rows @ amounts
        over = (limits > SLACK) & (used - limits > SLACK / 2 * amounts.sum())
        return amounts * (limits[over] / used[over]).min(initial=1)

    def excess(self, x: Array, amounts: Array) -> Array:
        """By how much designs (b, n, k), (b, n) break the rules, in shares and parts of budgets."""
        quotas, runs = self.quotas(np.concatenate(x)), np.maximum(amounts.sum(1), SLACK)
        rows, limits = quotas.rows()
        over = (rows.reshape(-1, *amounts.shape) * amounts).sum(-1) - limits[:, None] - SLACK
        over[: len(rows) - len(self.budgets)] /= runs
        total = over.clip(0).sum(0)
        if self.caps is not None:  # a point that is listed twice has one cap
            same = (x[:, :, None] == x[:, None]).all(-1)
            shares = np.einsum("bij,bj->bi", same, amounts) / runs[:, None]
            over = shares - quotas.caps.reshape(amounts.shape) - SLACK
            total += (over.clip(0) / same.sum(-1)).sum(1)
        return total

    def breach(
        self, x: Array, amounts: Array, slack: float, chosen: Mask | slice = slice(None)
    ) -> str | None:
        """Say how a design breaks a rule by more than `slack`, in shares or parts of a budget.

        Runs that agree in the `chosen` factors share a cap.
        """
        quotas, w = self.quotas(x), amounts / amounts.sum()
        runs = self._runs or amounts.sum()
        shares = (runs * quotas.members @ w + self._inside) / (runs + self._made)
        for rule, share in zip(self.shares, shares, strict=True):
            if not rule.limits[0] - slack <= share <= rule.limits[1] + slack:
                return f"it must have {rule}, and has {100 * share:.6g}%"
        for budget, spent in zip(self.budgets, quotas.costs @ amounts, strict=True):
            if not spent <= 1 + slack:
                return f"it costs {spent * budget.total:.10g}, beyond {budget}"
        if self.caps is None:
            return None
        same = np.unique(x[:, chosen], axis=0, return_inverse=True)[1].ravel()
        w = sums(same, w)[same]  # a point that is listed twice has one cap
        if (over := w > quotas.caps * (1 + slack) + slack / len(w)).any():
            row = int(np.argmax(over))
            return (
                f"it has a share of {w[row]:.6g} at {self.space.describe(x[row])}, where the cap "
                f"is {quotas.caps[row]:.6g}"
            )
        return None

    @cached_property
    def cells(self) -> list[Space]:
        """Those of a region that cannot be listed."""
        found: list[Cell] = [({}, (self._reads_intervals and self._space_of({})) or self.space)]
        texts = [*(share.condition for share in self.shares), *self._jumps]
        for text, condition in dict(zip(texts, self._cuts, strict=True)).items():
            self._where[text] = self._space_of({text: True})
            found = [part for cell in found for part in self._divided(*cell, text, condition)]
            if len(found) > _MOST_CELLS:
                raise InputError(
                    f"The conditions of the rules cut the region into more than {_MOST_CELLS} "
                    "parts. Give fewer, or give the factors as levels."
                )
        return [space for _, space in found]

    @cached_property
    def in_a_cell(self) -> Allocation:
        """The same for points of the `cells`, whose times rise already.

        Sorting them would give a cost a kink where two times meet, at which an ascent stalls.
        """
        other = copy.copy(self)
        other.space = replace(self.space, alike=()) if self._reads_intervals else self.space
        return other

    @cached_property
    def examples(self) -> tuple[Array, Array]:
        """A point of each cell, and the largest share that the caps leave that cell."""
        if self.caps is not None:
            cell = self.cells_of(self.caps.points)
            firsts = np.unique(cell, return_index=True)[1]
            return self.caps.points[firsts], sums(cell, self.caps.limits)
        blocks: Iterable[Array] = self.space.blocks(1 << 18)
        if not self.space.enumerable:
            stride = 50 * len(self.space.names)
            blocks = (cell.settled(Grid(cell).points[::stride]) for cell in self.cells)
        x = np.vstack([self._one_of_each(block) for block in blocks])
        return (x := self._one_of_each(x)), np.ones(len(x))

    def check(self) -> None:
        """Refuse a cost that is not positive, and rules that cannot all hold."""
        for budget, cost in zip(self.budgets, self._costs, strict=True):
            point, least = self.cheapest(cost)
            if not 0 < least < np.inf:
                raise InputError(
                    f"The cost {budget.cost!r} is {least:g} at {self.space.describe(point)}. Every "
                    "run must cost more than 0, or there would be no end to them. Add a fixed cost."
                )
        if why := self.why_impossible():
            raise InputError(why)

    def why_impossible(self) -> str | None:
        """Name the fewest rules that cannot all hold; None if they all can."""
        if self.is_possible():
            return None
        rules = smallest_conflict(self.rules, lambda some: self.only(some).is_possible())
        where = f"of {counted(self._runs, 'new run')}" if self._runs else "in this region"
        facts = [
            f" Of the existing runs, {inside:g} in {made:g} have {share.condition}."
            for share, inside, made in zip(self.shares, self._inside, self._made, strict=True)
            if made and share in rules
        ]
        mend = ", or change the number of runs." if self._runs else "."
        return conflict(rules, where).removesuffix(".") + mend + "".join(dict.fromkeys(facts))

    def cheapest(self, cost: Callable[[Array], Array]) -> tuple[Array, float]:
        """Where a cost is least, or is not a finite number, and its value there."""

        def depth(x: Array) -> Array:
            return np.where(np.isfinite(values := cost(x)), -values, np.inf)

        points, seeds = [], np.empty((0, len(self.space.names)))
        for space in self.cells if self._jumps else [self.space]:
            finder = PeakFinder(Grid(space), np.random.default_rng(0), 8, adapted=False)
            points.append(space.settled(finder.peaks(depth, seeds, 1e-15, True)[0][:1])[0])
        point = points[depth(np.array(points)).argmax()]
        return point, float(cost(point[None])[0])

    def is_possible(self, x: Array | None = None) -> bool:
        """Whether some weights keep the rules, anywhere or on the points `x`."""
        x, room = self._candidates() if x is None else (x, self.quotas(x).caps)
        return self._some_weights(x, room) is not None

    @cached_property
    def enough(self) -> Array:
        """Points in every cell, on which the budgets can make up any shares of all the runs."""
        if not (self.budgets and self.needs_runs):
            return self.examples[0]
        x, room = self._candidates()
        w = self._some_weights(x, room)
        return np.vstack([self.examples[0], x[:0] if w is None else x[w > 0]])

    def _candidates(self) -> tuple[Array, Array]:
        """Points with their caps. One of each cell will do, unless it matters what they cost."""
        if not (self.budgets and self.needs_runs):
            return self.examples
        if self.caps is not None:
            return self.caps.points, self.caps.limits
        cells = [self.space] if self.space.enumerable else self.cells
        x = np.vstack([self.examples[0], *(cell.settled(Grid(cell).points) for cell in cells)])
        return x, np.ones(len(x))

    def _some_weights(self, x: Array, room: Array) -> Array | None:
        """Solve a linear program in the weights, and in one over the number of runs."""
        members, (over, under) = self.members(x).T.astype(float), self.spare
        costs = self.costs(x).T[: None if self.needs_runs else 0]  # few runs are always affordable
        last = -np.r_[under, over, np.ones(len(costs))]
        rows = np.column_stack([np.vstack([members, -members, costs]), last])
        limits = np.r_[self.high, -self.low, np.zeros(len(costs))]
        most = np.inf if self.budgets else 1
        bounds = np.column_stack([np.r_[0 * room, 1 / _MOST_NEW_RUNS], np.r_[room, most]])
        outlay, ones = np.r_[costs.sum(0), -len(costs)], np.r_[np.ones(len(x)), 0][None]
        program = linprog(outlay, rows, limits, ones, [1], bounds, options=_FEASIBILITY)
        if program.status == INFEASIBLE:
            return None
        return 0 * room if program.x is None else program.x[:-1]

    def _divided(
        self, truths: dict[str, bool], space: Space, text: str, condition: Constraints
    ) -> list[Cell]:
        """The parts of a cell in which a condition is true, and false.

        Where it is undefined it is neither, and no bound would cover that part of the region.
        """
        if truths and not _may_meet(space, self._where[text]):
            return [(truths, space)]
        if (point := _undefined_point(condition, space)) is None:
            there = self._where[text]
            near = {t: v for t, v in truths.items() if v or _may_meet(self._where[t], there)}
            parts = [near | {text: True}, truths | {text: False}]
            return [(part, own) for part in parts if (own := self._space_of(part)) is not None]
        if any(share.condition == text for share in self.shares):
            raise InputError(
                f"The condition {text!r} of a Share is undefined at {space.describe(point)}. Make "
                "it true or false throughout the region, as in 'x > 0 and log(x) > 1'."
            )
        return [(truths, space)]  # a cost is read at each point, so its jump may stay in a cell

    @cached_property
    def _rising(self) -> list[Index]:
        """A rule that reads one of a subject's times means its place among them, so they rise."""
        read = np.concatenate([[], *(self.reaches() if self.space.alike else ())])
        return [axes for axes in self.space.alike if np.isin(axes, read).any()]

    @property
    def _reads_intervals(self) -> bool:
        return any(np.isin(axes, self.space.axes).any() for axes in self._rising)

    def _orderings(self) -> list[str]:
        held = np.concatenate([[], *self.space.rising])  # by the region itself
        pairs = (
            p for axes in self._rising if axes[0] not in held for p in itertools.pairwise(axes)
        )
        return [f"{self.space.names[a]} <= {self.space.names[b]}" for a, b in pairs]

    def _by_count(self, texts: list[str]) -> list[str]:
        """Conditions as they read with a range of samples, of which some may not be taken."""
        space, slots = self.space, self.space.in_use
        if slots is None:
            return texts
        earliest = dict(zip(space.names[:slots], space.low, strict=False))
        counts = range(int(space.low[slots]), slots + 1)
        return list(for_each_count(texts, earliest, counts))

    def _one_of_each(self, x: Array) -> Array:
        return x[np.unique(self.cells_of(x), return_index=True)[1]]

    def _space_of(self, truths: dict[str, bool]) -> Space | None:
        if len(truths) == 1 and (text := next(iter(truths))) in self._where and truths[text]:
            return self._where[text]
        try:
            texts = [text if truth else f"not ({text})" for text, truth in truths.items()]
            region = Region(self._region, [*self._by_count(texts), *self._orderings()])
            space = build_space(region, self.space.names, self._levels, "the region")
            space = space.marked_as(self.space)
            return space if len(Grid(space).points) else None
        except InputError as error:
            if EMPTY in str(error):
                return None
            raise


def _may_meet(a: Space | None, b: Space | None) -> bool:
    """Whether the boxes around two parts of a region do."""
    return bool(a and b and ((a.low <= b.high) & (b.low <= a.high)).all())


def _undefined_point(condition: Constraints, space: Space) -> Array | None:
    """A point around which a condition is undefined; a lone 0/0 on the grid does not count."""
    x, axes = Grid(space).points.copy(), space.axes
    weights = np.random.default_rng(0).dirichlet(np.ones(len(x)))
    x[:, axes] += _OFF_THE_GRID * (weights @ x[:, axes] - x[:, axes])
    x = x[space.feasible(x, strictly=True)]
    rows = np.flatnonzero(condition.undefined(x))
    return x[rows[len(rows) // 2]] if len(rows) else None


def _jumps(cost: str, intervals: Collection[str]) -> list[str]:
    """The comparisons within a cost that hold a continuous factor."""
    signs = {fn.Below: "<", fn.AtMost: "<=", fn.Same: "=="}
    return sorted(
        f" {signs[type(test)]} ".join(as_text(fn.standard(side)) for side in test.args)
        for test in parse(cost, equations=True).expression.atoms(*signs)
        if any(name.name in intervals for name in test.free_symbols) and not test.has(fn.Label)
    )


def smallest_conflict(rules: Sequence[Any], is_possible: Callable[[list[Any]], bool]) -> list[Any]:
    """Rules that cannot all hold, and of which none can be spared; the fewest, if that is quick."""
    needed = list(rules)
    for rule in rules:
        if len(rest := [each for each in needed if each is not rule]) and not is_possible(rest):
            needed = rest
    fewer = (c for size in range(1, len(needed)) for c in itertools.combinations(rules, size))
    trials = itertools.islice(fewer if len(needed) < len(rules) else (), _MOST_SUBSETS)
    return next((list(some) for some in trials if not is_possible(list(some))), needed)


def conflict(rules: Sequence[Any], where: str) -> str:
    """The message on rules that cannot all hold."""
    if len(rules) == 1:
        return f"No design {where} can have {rules[0]}. Loosen that rule."
    listed = "; ".join(map(str, rules))
    return f"No design {where} can keep these rules together: {listed}. Loosen one of them."
