"""Taking good designs off the pool: to neighbouring levels, and through the continuous region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign.arrays import Array
from optdesign.information.objective import Objective
from optdesign.search.exact.candidates import neighbours
from optdesign.search.exact.exchange import RIDGE, Pool
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.exact.spaced import polish_spaced
from optdesign.search.local_optima import padded
from optdesign.search.polish import polish
from optdesign.search.run import Run
from optdesign.search.tidy import merge

_MOST_SPLIT = 60  # up to this many runs, each may leave its replicates


def ranked(objective: Objective, designs: Sequence[Runs]) -> tuple[list[Runs], Array]:
    """Sort designs by their quick level, keeping the simplest of those that tie."""
    x, w = padded([(design.x, design.w) for design in designs])
    scene = objective.scene
    factors = scene.frame.factors(x)
    root, estimable = scene.covariance_root(factors, w)
    levels = objective.blend.exact(np.where(estimable, scene.target.quick_level(root), np.inf))
    if (lost := ~np.isfinite(levels)).any():  # sort these too, by how nearly they estimate
        levels[lost] = 1e6 + objective.rank(factors[lost], w[lost], RIDGE)
    order = np.argsort(levels + 2e-10 * (w > 0).sum(1), kind="stable")
    order = order[np.abs(np.diff(levels[order], prepend=-np.inf)) > 1e-9]
    return [designs[row] for row in order], levels[order]


def refine(objective: Objective, rules: Rules, designs: Sequence[Runs], run: Run) -> list[Runs]:
    """Improve each design locally; the results come with the originals, the best first."""
    setting = objective.scene.setting
    found = list(designs)
    if len(setting.space.axes) and len(rules.axes):
        found += [polish_spaced(objective, rules, design, run) for design in designs[:6]]
    elif len(setting.space.axes):
        found += _moved(objective, designs, run)
    if len(setting.space.names) > 1 or not len(setting.space.axes):
        leaders = ranked(objective, found)[0][: 3 if len(setting.space.axes) else len(designs)]
        stepped = [_stepped(objective, rules, design, run) for design in leaders]
        changed = [new for new, old in zip(stepped, leaders, strict=True) if new is not old]
        found += changed
        if changed and len(setting.space.axes) and not len(rules.axes):
            found += _moved(objective, changed, run)
    return ranked(objective, found)[0]


def _stepped(objective: Objective, rules: Rules, design: Runs, run: Run) -> Runs:
    """Exchange runs with their neighbours until none is better."""
    setting, n = objective.scene.setting, int(design.counts.sum())
    for _ in range(1 if len(setting.space.axes) else 20):
        near = neighbours(setting, design.x)
        if len(near) > 2500:
            near = np.unique(near, axis=0)
            near = near[run.rng.permutation(len(near))[:2500]]
        pool = Pool(objective, rules, np.vstack([design.x, near]), n)
        before = pool.counts([design])
        after = pool.exchange(before, run)[0]
        if (after == before).all():
            break
        design = pool.runs(after[0])
    return design


def _moved(objective: Objective, designs: Sequence[Runs], run: Run) -> list[Runs]:
    """Polish with replicates free to part, then join the runs that met again and polish those."""
    setting, n = objective.scene.setting, designs[0].counts.sum()
    space = setting.space
    if n <= _MOST_SPLIT:
        x = np.array([np.repeat(d.x, d.counts.astype(int), axis=0) for d in designs])
        shaken = x.copy()
        part = x[..., space.axes]
        inside = (part > space.low[space.axes]) & (part < space.high[space.axes])
        shaken[..., space.axes] += (
            2e-3 * inside * setting.atlas.scale(x) * run.rng.normal(size=part.shape)
        )
        shaken = space.project(shaken)
        x = np.where(space.feasible(shaken)[..., None], shaken, x)
        x, w, _ = polish(objective, x, np.full(x.shape[:2], 1 / n), run, frozen=True, steps=20)
        designs = [Runs.of(*merge(setting, points, np.ones(len(points)), 2e-3)) for points in x]
    x, w = padded([(design.x, design.w) for design in designs])
    x = polish(objective, x, w, run, frozen=True)[0]
    counts = (w * n).round()
    return [
        Runs.of(*merge(setting, points[runs > 0], runs[runs > 0], 1e-6))
        for points, runs in zip(x, counts, strict=True)
    ]
