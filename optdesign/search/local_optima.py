"""The best level at each of many parameter values, which regret is measured against.

The local problems are solved in batches. Each starts from the design of its nearest solved
neighbour, and ends with a bracket: a design gives the upper end, and its dual the lower.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from optdesign.arrays import Array, Index
from optdesign.certificate.dual import lowest_level
from optdesign.certificate.peaks import peaks_of_each
from optdesign.criteria.base import Aim
from optdesign.information.blend import ONE
from optdesign.information.objective import Objective, State
from optdesign.information.quadratic import squared_images
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.parallel import spread
from optdesign.search.approximate import search
from optdesign.search.goal import Goal
from optdesign.search.polish import polish
from optdesign.search.run import Run
from optdesign.search.tidy import RADIUS, flanks, merge, significant
from optdesign.search.weights import balance

_BATCH = 64
_ROUGHLY = 3e-3  # a bracket that is narrow enough to tell where the worst cases lie


@dataclass
class Optimum:
    """A locally optimal design, and the bracket of the best level."""

    x: Array
    w: Array
    low: float
    high: float


class LocalOptima:
    """A growing library of locally optimal designs."""

    def __init__(self, setting: Setting, aim: Aim, run: Run) -> None:
        self._setting, self._aim, self._run = setting, aim, run
        self._width = 0.02 * run.gap
        self._known: dict[bytes, Optimum] = {}
        self._asked: dict[bytes, float] = {}
        """For each known θ, a width of bracket that it need not be solved again for."""
        self._theta = setting.anchors[:0]
        spans = np.ptp(setting.anchors, axis=0)
        self._units = np.where(spans > 0, spans, np.abs(setting.anchors[0]) + 1e-300)

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The least and the most that the best level can be at each of `theta (s, p)`."""
        width = max(self._width, _ROUGHLY) if roughly else self._width
        rows = {row.tobytes(): row for row in theta}
        new = [row for key, row in rows.items() if self._asked.get(key, np.inf) > width]
        if new and not self._known:
            first = new.pop(0)
            self._store([first], [_solve_one(self._setting, self._aim, first, self._width)], width)
        # A thin layer first, so that the rest have near neighbours to start from.
        for layer in [new[::16], [r for i, r in enumerate(new) if i % 16]] if new[48:] else [new]:
            batches = [np.array(layer[i : i + _BATCH]) for i in range(0, len(layer), _BATCH)]
            self._run.tick()
            jobs = [(self._setting, self._aim, b, *self.nearest(b), width) for b in batches]
            found = spread(_solve_many, jobs, self._run.n_jobs)
            self._store(layer, [optimum for batch in found for optimum in batch], width)
        optima = [self._known[row.tobytes()] for row in theta]
        return np.array([o.low for o in optima]), np.array([o.high for o in optima])

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """The level of each nearest known design, polished for its θ: smooth, quick, never low."""
        if not self._known:
            self.bracket(theta[:1])
        self._run.tick()
        levels = []
        for first in range(0, len(theta), 8 * _BATCH):
            some = theta[first : first + 8 * _BATCH]
            objective = Objective(Scene(self._setting, self._aim, some[:, None]), ONE)
            x, w = self.nearest(some)
            if polished:
                apart = cdist(some / self._units, self._theta / self._units).min(1).max()
                x, w, _ = _polished(objective, x, w, float(np.clip(0.01 * apart, 1e-6, 1e-3)))
            levels.append(objective.level(x, w))
        found = np.concatenate(levels)
        if polished and (lost := found == np.inf).any():
            found[lost] = self.bracket(theta[lost])[1]
        return found

    def _store(self, theta: list[Array], optima: list[Optimum], width: float) -> None:
        for row, optimum in zip(theta, optima, strict=True):
            self._known[row.tobytes()] = optimum
            self._asked[row.tobytes()] = min(width, optimum.high - optimum.low)
        self._theta = np.frombuffer(b"".join(self._known)).reshape(-1, len(self._units))

    def nearest(self, theta: Array) -> tuple[Array, Array]:
        """The known designs whose θ lie nearest."""
        nearest = cdist(theta / self._units, self._theta / self._units).argmin(1)
        optima = list(self._known.values())
        return padded([(optima[i].x, optima[i].w) for i in nearest])


def padded(designs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Stack designs of different sizes, filling up with weightless copies of their first point."""
    size = max(len(w) for _, w in designs)
    x = np.repeat(np.array([points[:1] for points, _ in designs]), size, axis=1)
    weights = np.zeros((len(designs), size))
    for row, (points, w) in enumerate(designs):
        x[row, : len(w)], weights[row, : len(w)] = points, w
    return x, weights


def _solve_one(setting: Setting, aim: Aim, theta: Array, width: float) -> Optimum:
    goal = Goal(Objective(Scene(setting.near(theta[None]), aim, theta[None, None]), ONE))
    found = search(goal, Run(efficiency=float(np.exp(-20 * width))))
    return Optimum(found.x, found.w, found.dual.lower, found.level)


def _polished(
    objective: Objective, x: Array, w: Array, hot: float, cold: float | None = None
) -> tuple[Array, Array, State]:
    target = objective.scene.target
    if target.creased:  # let G see where the start predicts worst
        target.refine(objective.inverse_root(objective.scene.frame.factors(x), w, 1e-9))
    x, w, state = polish(objective, x, w, Run(), hot=hot, cold=cold)
    for _ in range(5):
        missed = target.refine(state.inverse_root)
        if missed < max(2e-7, 10 * (cold or 0)):
            break
        x, w, state = polish(objective, x, w, Run(), hot=min(missed, 1e-3), cold=cold)
    return x, w / w.sum(1, keepdims=True), state


def _solve_many(
    setting: Setting, aim: Aim, theta: Array, x: Array, w: Array, width: float
) -> list[Optimum]:
    """The search loop in brief, on a batch; what resists it gets the whole search."""
    setting = setting.afresh()  # as in a worker
    optima = [Optimum(p, s, -np.inf, np.inf) for p, s in zip(x, w, strict=True)]
    objective = Objective(Scene(setting, aim, theta[:, None]), ONE)
    width += 20 * min(objective.scene.frame.noise, 1e-6)
    rows = np.arange(len(theta))
    cold = 0.01 * width if width > 1e-3 and objective.scene.target.needs is None else None
    pool = np.broadcast_to(setting.start, (len(x), *setting.start.shape))
    for attempt in range(8):
        x, w, state = _polished(objective, x, w, 1e-3, cold)
        low, peaks = _lower(objective, state, x)
        for row, points, shares, lo, hi in zip(rows, x, w, low, objective.level(x, w), strict=True):
            optimum = optima[row]
            optimum.low = max(optimum.low, lo)
            if hi < optimum.high:
                optimum.x, optimum.w, optimum.high = points[shares > 0], shares[shares > 0], hi
        unsolved = [not optima[row].high - optima[row].low < width for row in rows]
        going = np.flatnonzero(unsolved & (low > state.value - 30))
        rows = rows[going]
        if not len(rows) or attempt == 7:
            break
        scene = Scene(setting, aim, theta[rows, None])
        scene.target.adopt(objective.scene.target, going)
        objective = Objective(scene, ONE)
        x, w, pool, low = _reweigh(objective, x[going], w[going], peaks[going], pool[going], width)
        for row, lo in zip(rows, low, strict=True):
            optima[row].low = max(optima[row].low, lo)
    return [
        optimum if optimum.high - optimum.low < width else _solve_one(setting, aim, row, width)
        for optimum, row in zip(optima, theta, strict=True)
    ]


def _lower(objective: Objective, state: State, x: Array) -> tuple[Array, Array]:
    """Each design's lower bound, and the peaks of its sensitivity function."""
    frame = objective.scene.frame
    setting, theta, sides = frame.setting, frame.theta[:, 0], (frame.scaled @ state.root)[:, 0]

    def sensitivity(points: Array, owners: Index) -> Array:
        found = squared_images(setting, points, theta[owners], sides[owners])
        return found + state.constant[owners, None]

    count = (2 if setting.atlas.dense else 4) * frame.size
    points, heights = peaks_of_each(sensitivity, len(x), setting.atlas, count, x, frame.rounding)
    points = np.where((heights > -np.inf)[..., None], points, points[:, :1])
    useful = max(1, int((heights > 0.95).sum(1).max()))
    low = lowest_level(state.floor, heights[:, 0], frame.noise)
    if len(setting.space.axes):  # meshes too coarse to show the support here could hide a peak
        seen = sensitivity(setting.atlas.points, np.arange(len(x))).max(1)
        low = np.where(seen > (0.9 if setting.atlas.dense else 0.2), low, -np.inf)
    return low, points[:, :useful]


def _reweigh(
    objective: Objective, x: Array, w: Array, peaks: Array, pool: Array, width: float
) -> tuple[Array, Array, Array, Array]:
    """Solve for the weights; return designs, the points to keep in view, and lower bounds."""
    setting = objective.scene.setting
    beside = [flanks(setting, x, 0.1 * np.sqrt(width))] if objective.rough else []
    points = np.hstack([x, peaks, pool, *beside])
    w = np.hstack([w, np.zeros((len(w), points.shape[1] - w.shape[1]))])
    factors = objective.scene.frame.factors(points)
    w, state = balance(objective, factors, w, 0.1, 0.03 * width, Run())
    kept = significant(objective, state, factors, w)
    designs = zip(points, w, kept, factors, strict=True)
    x, w = padded([merge(setting, p[k], s[k], RADIUS / 2, f[:, k]) for p, s, k, f in designs])
    low = np.full(len(x), -np.inf)
    if objective.rough:
        low, more = _lower(objective, state, x)
        pool = np.hstack([pool, peaks, more])[:, -40:]
    return x, w, pool, low
