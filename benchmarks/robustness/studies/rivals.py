"""Designs that keep a study's rules and try to beat a given one. Nothing here calls the library."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linprog, minimize

from benchmarks.robustness.studies.models import Array
from benchmarks.robustness.studies.oracle import Oracle

_STEP = 1e-7  # of a forward difference
_MARGIN = 2e-6  # that a rival keeps from a limit on an efficiency, which is known no better
_FEASIBLE = 1e-10
_ACTIVE = 1e-3  # a level so near the largest may count after a step
_NUMBERS = 4e6  # in the matrices of one round of exchanges


class Pool:
    """Points on which designs are weighed. Amounts are shares, or under a budget runs."""

    def __init__(self, oracle: Oracle, points: pd.DataFrame) -> None:
        self.oracle, self.points = oracle, points
        self.members = [*oracle.members, *[oracle.guard] * bool(oracle.limit < np.inf)]
        self.moments, self.bases = [], []
        for member in self.members:
            share, base = oracle.in_hand(member)
            self.moments.append(share * member.moments(points))
            self.bases.append(base)

    def levels(self, amounts: Array, step: float | None = None) -> tuple[Array, Array]:
        """Of designs (b, n), and those of the guard; or of one, after a `step` at each point."""
        each = []
        for member, moments, base in zip(self.members, self.moments, self.bases, strict=True):
            matrices = base + np.tensordot(amounts, moments, 1)
            each.append(member.levels(matrices if step is None else matrices + step * moments))
        count = len(self.oracle.members)
        excess = each[count] - self.oracle.limit if each[count:] else each[0][:, :0]
        return self.oracle.combined(each[:count]), excess

    def level(self, amounts: Array) -> float:
        """Of one design."""
        return float(self.levels(amounts[None])[0].max())

    def faint_level(self, amounts: Array) -> float:
        """The same with no ridge, which would hide a direction that is only just estimated."""
        each = [
            member.faint_levels(
                np.vstack([amounts[:, None, None, None] * moments, [base + 0 * moments[0]]])
            )
            for member, moments, base in zip(
                self.oracle.members, self.moments, self.bases, strict=False
            )
        ]
        return float(self.oracle.combined(each).max())

    def slopes(self, amounts: Array) -> Array:
        """(n, k): of the levels and the guard, side by side."""
        step = _STEP * amounts.sum()
        return (
            np.hstack(self.levels(amounts[None], step)) - np.hstack(self.levels(amounts[None]))
        ) / step


def _pool_around(oracle: Oracle, points: pd.DataFrame, most: int) -> pd.DataFrame:
    """The points first, and then others near them and anywhere."""
    others = pd.concat([oracle.around(points), oracle.candidates])
    others = others.sample(min(len(others), most), random_state=oracle.rng)
    return oracle.named(pd.concat([points, others])).drop_duplicates(ignore_index=True)


def best_approximate(oracle: Oracle, points: pd.DataFrame, amounts: Array) -> float:
    """The lowest level that column generation reaches from a design, with SLSQP for the weights."""
    pool = Pool(oracle, _pool_around(oracle, points, 1500))
    amounts = np.r_[amounts, np.zeros(len(pool.points) - len(amounts))]
    rows, limits = oracle.quotas(pool.points)
    total = {} if oracle.study.budget else {"A_eq": np.ones((1, len(amounts))), "b_eq": [1]}
    best = pool.level(amounts)
    for _ in range(3):
        slopes = pool.slopes((1 - 1e-5) * amounts + 1e-5 * amounts.mean())
        levels = np.hstack(pool.levels(amounts[None]))[0]
        chosen = set(np.flatnonzero(amounts > 0))
        active = levels > best - _ACTIVE
        active[-1] |= oracle.limit < np.inf
        for _ in range(4):
            mix = oracle.rng.dirichlet(np.ones(len(levels))) * active
            if not np.isfinite(gains := slopes @ mix).all():
                return best
            chosen |= {*np.argsort(gains)[:6]}
            gains = gains / (np.abs(gains).max() + 1e-300)
            if (vertex := linprog(gains, rows, limits, **total).x) is not None:
                chosen |= {*np.flatnonzero(vertex > 0)}
        at = sorted(chosen)
        found = _weighed(Pool(oracle, pool.points.iloc[at]), amounts[at])
        trial = amounts if found is None else np.bincount(at, found, len(amounts))
        if (level := pool.level(trial)) < best:
            best, amounts = level, trial
    return best


def _weighed(pool: Pool, start: Array) -> Array | None:
    """Minimise the largest level, as the last variable; None if the answer breaks a rule."""
    (rows, limits), scale = pool.oracle.quotas(pool.points), start.sum()
    count, budget = pool.levels(start[None])[0].shape[1], pool.oracle.study.budget

    def room(v: Array) -> Array:
        levels, excess = pool.levels(scale * v[None, :-1])
        return np.r_[v[-1] - levels[0], -2 * _MARGIN - excess[0], limits - scale * rows @ v[:-1]]

    def slopes(v: Array) -> Array:
        found = -scale * np.vstack([pool.slopes(scale * v[:-1]).T, rows])
        return np.column_stack([found, np.arange(len(found)) < count])

    last = np.eye(len(start) + 1)[-1]
    whole = {"type": "eq", "fun": lambda v: v[:-1].sum() - 1, "jac": lambda _: 1 - last}
    found = minimize(
        lambda v: v[-1], np.r_[0.999 * start / scale + 0.001 / len(start), pool.level(start)],
        jac=lambda _: last, method="SLSQP", bounds=[(0, None)] * len(start) + [(None, None)],
        constraints=[{"type": "ineq", "fun": room, "jac": slopes}, *[whole] * (not budget)],
        options={"maxiter": 40, "ftol": 1e-9},
    ).x[:-1].clip(0)  # fmt: skip
    found = found * scale if budget else found / found.sum()
    if not np.isfinite(found).all() or (rows @ found - limits).max() > _FEASIBLE:
        return None
    return found if (pool.levels(found[None])[1] <= -_MARGIN).all() else None


def best_exact(oracle: Oracle, points: pd.DataFrame, counts: Array) -> float:
    """The lowest level that exchanges of single runs reach, from a design and after kicks."""
    study, options = oracle.study, oracle.study.options
    size = sum(member.moments(points.iloc[:1]).size for member in oracle.members)
    pool = Pool(oracle, _pool_around(oracle, points, int(np.clip(_NUMBERS / size / 20, 10, 60))))
    counts = np.r_[counts, np.zeros(len(pool.points) - len(counts))]
    rows, limits = oracle.quotas(pool.points)
    units = np.eye(len(counts) + bool(study.budget), len(counts))  # a budget may add or drop runs
    scale, best, last = 1 if study.budget else 1 / counts.sum(), np.inf, np.inf
    for _ in range(25):
        sources = oracle.rng.permutation(np.flatnonzero(units @ counts + (units.sum(1) == 0)))[:12]
        trials = (counts + units - units[sources, None]).reshape(-1, len(counts))
        fine = (trials @ rows.T <= limits + _FEASIBLE).all(1)
        trials = trials[fine & ((trials > 0).sum(1) <= options.get("support", np.inf))]
        if not len(trials):
            break
        levels, excess = pool.levels(scale * trials)
        levels = np.where((excess <= -_MARGIN).all(1), levels.max(1), np.inf)
        if not len(usable := np.flatnonzero(np.isfinite(levels))):
            break
        best = min(best, levels[usable].min())
        chosen = usable[levels[usable].argmin()]
        chosen = chosen if levels[chosen] < last - 1e-12 else oracle.rng.choice(usable)
        counts, last = trials[chosen], levels[chosen]
    return best


class _Layout:
    """Runs in the places of a structure, each given by its index in a pool of points."""

    def __init__(self, oracle: Oracle, runs: pd.DataFrame, pool: pd.DataFrame) -> None:
        self.oracle, self.inverse = oracle, oracle.inverse_covariance(runs)
        points = pd.concat([pool, oracle.existing]) if len(oracle.existing) else pool
        self.slopes = [member.slopes(points) for member in oracle.members]
        self.earlier = np.arange(len(pool), len(points))

    def levels(self, at: Array, row: int, others: Array) -> Array:
        """With each of the `others` in the place of one run."""
        each, inverse = [], self.inverse
        for member, slopes in zip(self.oracle.members, self.slopes, strict=True):
            x, new = slopes[np.r_[at, self.earlier]].swapaxes(0, 1), slopes[others]
            x[:, row] = 0
            rest = x.swapaxes(1, 2) @ inverse @ x + self.oracle.prior_information(member)
            half = new[..., None] * (inverse[row] @ x + inverse[row, row] / 2 * new)[..., None, :]
            each.append(member.levels((rest + half + half.swapaxes(-1, -2)) / len(inverse)))
        return self.oracle.combined(each).max(1)


def level_of_runs(oracle: Oracle, runs: pd.DataFrame) -> float:
    """Under a structure."""
    at = np.arange(len(runs))
    return float(_Layout(oracle, runs, oracle.named(runs)).levels(at, 0, at[:1])[0])


def best_structured(oracle: Oracle, runs: pd.DataFrame) -> float:
    """The lowest level that exchanging one run at a time reaches, from a design and from another.

    An exchange keeps the factors that are given or hard to change. The other design draws the hard
    ones anew for each block.
    """
    study, rng, ours = oracle.study, oracle.rng, oracle.named(runs)
    held = [name for stratum in study.strata for name in stratum.hard]
    held += [ours.columns[0]] * study.has("units")
    others, best = _pool_around(oracle, ours, 60), np.inf
    fresh = ours.copy()
    for stratum in study.strata:
        blocks = pd.factorize(runs[stratum.name])[0]
        for name in stratum.hard:
            fresh[name] = rng.choice(others[name], len(runs))[blocks]
    for start, sweeps in (ours, 1), (fresh, 3):
        pool = others
        if held:
            pool = start[held].drop_duplicates().merge(others.drop(columns=held), how="cross")
        pool = pd.concat([start, pool], ignore_index=True)
        at = pd.factorize(pd.MultiIndex.from_frame(pool))[0][: len(start)]
        pool = pool.drop_duplicates(ignore_index=True)
        groups = pool.groupby(held).ngroup().to_numpy() if held else np.zeros(len(pool))
        layout, (rows, limits) = _Layout(oracle, runs, pool), oracle.quotas(pool)
        for sweep, row in np.ndindex(sweeps, len(runs)):
            choices = np.flatnonzero(groups == groups[at[row]])
            used = rows[:, np.delete(at, row)].sum(1) - limits
            excess = (used[:, None] + rows[:, choices]).clip(0).sum(0)
            choices = choices[excess <= excess.min() + _FEASIBLE]
            if start is fresh and not sweep and row % 2:
                choices = rng.choice(choices, 1)
            levels = np.nan_to_num(layout.levels(at, row, choices), nan=np.inf)
            at[row] = choices[levels.argmin()]
            if excess.min() <= _FEASIBLE:
                best = min(best, levels.min())
    return best
