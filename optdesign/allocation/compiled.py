"""An allocation on its region: linear limits on the amounts at any points.

The conditions of the shares, and those within the costs, cut the region into *cells*, in each of
which the same ones hold.
"""

from __future__ import annotations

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
from optdesign.region.space import Space
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.kernels.formula import landmarks
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.printing import as_text

Cell = tuple[dict[str, bool], Space]
"""The truth of each condition that bounds a cell, and the cell."""

_MOST_CELLS = 64  # of a region that cannot be listed
_MOST_SUBSETS = 300  # of the rules, that are tried for the smallest conflict
_OFF_THE_GRID = 1e-6  # of the way from a point of a grid toward the middle of its space
_FEASIBILITY = {"primal_feasibility_tolerance": 1e-10}


class Allocation:
    """The `rules` of a problem, checked against its region."""

    def __init__(
        self,
        rules: Sequence[Rule],
        region: Region,
        space: Space,
        levels: Mapping[str, tuple[Any, ...]],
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

    @property
    def landmarks(self) -> tuple[float, ...]:
        """Values of a factor at which a cost may have a narrow dip."""
        costs = (parse(budget.cost, equations=True).expression for budget in self.budgets)
        return landmarks(sp.Tuple(*costs))

    def reaches(self) -> list[Index]:
        """The factors in each condition of a share, and in each term of a cost."""
        formulas = [parse(share.condition, equations=True).expression for share in self.shares]
        for budget in self.budgets:
            formulas += sp.Add.make_args(parse(budget.cost, equations=True).expression)
        names = ([symbol.name for symbol in each.free_symbols] for each in formulas)
        return [np.flatnonzero(np.isin(self.space.names, some)) for some in names]

    def only(self, rules: Iterable[Rule]) -> Allocation:
        """The same with some of the rules."""
        return Allocation(list(rules), self._region, self.space, self._levels, self.most_runs)

    def with_replicates(self, most: int, n: int | None) -> Allocation:
        """Rules that every design of n runs keeps, if it has at most so many at a point."""
        if self.space.table is None and not self.space.combinations <= WHOLE:
            return self
        if not self.budgets:
            return self.only([*self.rules, Cap(min(most / (n or 1), 1))])
        if self.caps is not None:
            return self
        return Allocation(self.rules, self._region, self.space, self._levels, most)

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
        return Quotas(self.members(x).T.astype(float), self.low, self.high, self.costs(x).T, caps)

    def affordable(self, x: Array, w: Array) -> Array:
        """The amounts in these shares that the budgets allow; without one, the shares."""
        return w / max(*w @ self.costs(x), w.max() / self.most_runs) if self.budgets else w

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

    def breach(self, x: Array, amounts: Array, slack: float) -> str | None:
        """Say how a design breaks a rule by more than `slack`, in shares or parts of a budget."""
        quotas, w = self.quotas(x), amounts / amounts.sum()
        for rule, share in zip(self.shares, quotas.members @ w, strict=True):
            if not rule.limits[0] - slack <= share <= rule.limits[1] + slack:
                return f"it must have {rule}, and has {100 * share:.6g}%"
        for budget, spent in zip(self.budgets, quotas.costs @ amounts, strict=True):
            if not spent <= 1 + slack:
                return f"it costs {spent * budget.total:.10g}, beyond {budget}"
        if self.caps is None:
            return None
        same = np.unique(x, axis=0, return_inverse=True)[1].ravel()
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
        found: list[Cell] = [({}, self.space)]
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
        if not self.is_possible():
            rules = smallest_conflict(self.rules, lambda some: self.only(some).is_possible())
            raise InputError(conflict(rules, "in this region"))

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
        """Whether some weights keep the shares and the caps, anywhere or on the points `x`."""
        x, room = self.examples if x is None else (x, self.quotas(x).caps)
        members, bounds = self.members(x).T.astype(float), np.column_stack([0 * room, room])
        rows, limits = np.vstack([members, -members]), np.r_[self.high, -self.low]
        ones = np.ones((1, len(x)))
        program = linprog(0 * room, rows, limits, ones, [1], bounds, options=_FEASIBILITY)
        return bool(program.status != INFEASIBLE)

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

    def _orderings(self) -> list[str]:
        """A rule that reads one of a subject's times means its place among them, so they rise."""
        names, read = self.space.names, np.concatenate(self.reaches())
        runs = [axes for axes in self.space.alike if np.isin(axes, read).any()]
        return [f"{names[a]} <= {names[b]}" for axes in runs for a, b in itertools.pairwise(axes)]

    def _one_of_each(self, x: Array) -> Array:
        return x[np.unique(self.cells_of(x), return_index=True)[1]]

    def _space_of(self, truths: dict[str, bool]) -> Space | None:
        if len(truths) == 1 and (text := next(iter(truths))) in self._where and truths[text]:
            return self._where[text]
        try:
            texts = [text if truth else f"not ({text})" for text, truth in truths.items()]
            region = Region(self._region, [*texts, *self._orderings()])
            space = build_space(region, self.space.names, self._levels, "the region")
            space = replace(space, searched=self.space.searched, alike=self.space.alike)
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
