"""The settings at which fitted responses come nearest to their goals."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Index
from optdesign._util.columns import check_seed
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.inference import prediction
from optdesign.analysis.inference.views import strata_of
from optdesign.analysis.pilot import Fit, check_level
from optdesign.analysis.planning.desirability import Goal, merit_of, read_goals
from optdesign.errors import InputError, UnknownName, nearest, warn
from optdesign.region import Region
from optdesign.region.build import build_space, known_levels
from optdesign.region.grid import Grid
from optdesign.region.schedules import Schedules, sampled_factor
from optdesign.region.space import Space
from optdesign.report.text.summary import Summary
from optdesign.swarm import minimize
from optdesign.symbolic.levels import is_logical

_EVALUATIONS = 2000  # of a swarm, for each factor
_BOXES = (1, 0.1, 0.005, 2e-4)  # the half-widths, in unit coordinates, of one swarm after another
_OVERHANG = 0.05  # of a box beyond the region, so that a swarm can land exactly on its faces
_MAGNIFIED = 1e8  # since some swarms stop when their values agree to four decimals
_BEYOND = 0.05  # of the data's range in a factor; a setting further out is an extrapolation
_FAR = 2  # times the largest variance of the fitted mean at a run


@dataclass(frozen=True, eq=False, repr=False)
class BestSettings:
    """What `optdesign.best_settings` returns.

    Attributes
    ----------
    settings : dict
        A value for each factor of the region.
    predictions : DataFrame
        For each goal, the `mean` there, and from `low` to `high` the interval for one confirming
        run. For a chance or a survival time it is the interval for the mean.
    desirability : float
        From 0 to 1, which is reached if every response is at its own best.

    Examples
    --------
    >>> import optdesign as od
    >>> fit = od.fit(od.Model.glm("y ~ x"), {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]})
    >>> od.best_settings({"x": (0, 1)}, [(fit, "min")]).settings
    {'x': 0.0}
    """

    settings: dict[str, Any]
    predictions: pd.DataFrame
    desirability: float
    _goals: tuple[str, ...]
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Show the settings, and what a confirming run there should give.

        Examples
        --------
        >>> import optdesign as od
        >>> fit = od.fit(od.Model.glm("y ~ x"), {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]})
        >>> od.best_settings({"x": (0, 1)}, [(fit, 2.5)]).summary().splitlines()[0]
        'Best settings: x = 0.75'
        """
        shown = (
            f"{n} = {v:.5g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in self.settings.items()
        )
        table = self.predictions.assign(goal=self._goals)[["goal", *self.predictions]]
        blocks = [textwrap.fill(f"Best settings: {', '.join(shown)}", 88)]
        blocks.append(table.to_string(float_format="{:.5g}".format))
        return Summary("\n\n".join(blocks + [textwrap.fill(note, 88) for note in self._notes]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def best_settings(
    region: Any,
    goals: Sequence[tuple[Fit, Any]],
    *,
    level: float = 0.95,
    method: Any = "cso-ma",
    seed: int | None = 0,
) -> BestSettings:
    """Find the settings at which one or several fitted responses are best.

    Parameters
    ----------
    region : dict, DataFrame or Region
        As for `Problem`. The settings keep its constraints.
    goals : list of (Fit, goal)
        A goal is ``"max"``, ``"min"``, a number to come close to, or limits ``(low, high)`` with
        None for no limit. All are on the scale of the fit's left side. For a fit of several
        responses, give a dict of goals by response.
    level : float
        Of the intervals.
    method : str or optimizer
        The swarm, from `optdesign.swarm`. A finite region is enumerated instead.
    seed : int, optional

    Returns
    -------
    BestSettings
        With `.settings`, `.predictions` and `.desirability`.

    Raises
    ------
    OptDesignError
        If no settings keep the limits.

    Warns
    -----
    UserWarning
        If the best settings lie far from the data.

    Examples
    --------
    >>> import optdesign as od
    >>> data = {"x": [0, 1, 2, 3, 4], "y": [1.1, 3.9, 5.0, 4.1, 0.9], "cost": [0, 1.1, 1.9, 3, 4]}
    >>> height = od.fit(od.Model.glm("y ~ x + I(x^2)"), data)
    >>> cost = od.fit(od.Model.glm("cost ~ x"), data)
    >>> best = od.best_settings({"x": (0, 4)}, [(height, "max"), (cost, (None, 1.5))])
    >>> round(best.settings["x"], 3)
    1.495
    """
    read, level = read_goals(goals), check_level(level)
    rng = np.random.default_rng(check_seed(seed))
    with numerics():
        grid, levels = _grid(region, read)
        space = grid.space

        def highest(fun: Callable[[Array], Array]) -> Array:
            return _highest(fun, grid, method, rng)

        spans = [_span(goal, space, highest) for goal in read]

        def merit(x: Array) -> Array:
            return merit_of(read, spans, np.array([goal.means(space, x) for goal in read]))

        x = space.settled(_centred(highest(merit), read, space)[None])
        rows = [_confirming(goal, goal.at(space, x), level) for goal in read]
        table = pd.DataFrame(rows, _distinct([goal.name for goal in read]), ["mean", "low", "high"])
        if not (value := merit(x)[0]) >= 0:
            raise _unmet(read, table["mean"], space.describe(x[0]))
        far = list(dict.fromkeys(filter(None, (_extrapolation(g, g.at(space, x)) for g in read))))
    for note in far:
        warn(note)
    settings = {name: column.tolist()[0] for name, column in space.decode(x).items()}
    settings |= {name: bool(settings[name]) for name, some in levels.items() if is_logical(some)}
    means = ", ".join(dict.fromkeys(g.name for g in read if not _is_about_a_run(g)))
    note = f"One confirming run should fall from low to high, with {level:.0%} confidence."
    note += f" For {means}, that interval is for the mean." * bool(means)
    if any(each.ratio is None for goal in read for each in strata_of(goal.fit._solution)):
        note += " That is for the average of the fixed blocks; a new block adds its own shift."
    desirability = float(value) if any(goal.target is not None for goal in read) else 1.0
    return BestSettings(settings, table, desirability, tuple(map(str, read)), (note, *far))


def _grid(region: Any, goals: Sequence[Goal]) -> tuple[Grid, Mapping[str, Any]]:
    region = region if isinstance(region, Region) else Region(region)
    needed = list(dict.fromkeys(name for goal in goals for name in goal.fit.model.factors))
    if sampled_factor(region):
        region = Schedules(region, needed, goals[0].fit.model.responses).single_runs()
    for name in needed:
        if name not in region.factors:
            raise UnknownName(
                f"The region lacks the factor {name!r}.{nearest(name, region.factors)} Give it a "
                "range, or the one value that it will have."
            )
    names = needed if isinstance(region.factors, pd.DataFrame) else list(region.factors)
    levels = known_levels(region, names)
    return Grid(build_space(region, names, levels, "the region")), levels


def _highest(
    fun: Callable[[Array], Array], grid: Grid, method: Any, rng: np.random.Generator
) -> Array:
    """A swarm searches the whole region, and then ever smaller boxes around the best point."""
    space, best, height = grid.space, grid.points[0], -np.inf

    def losses(x: Array) -> Array:
        nonlocal best, height
        values = np.where(space.feasible(x), np.nan_to_num(fun(x), nan=-np.inf), -np.inf)
        if values.max() > height:
            best, height = x[values.argmax()], values.max()
        return -(_MAGNIFIED * values).clip(-1e300, 1e300)

    for block in space.blocks() if space.enumerable else [grid.points]:
        losses(block)
    for reach in () if space.enumerable else _BOXES:
        if not len(axes := space.axes if reach < 1 else np.arange(len(best))):
            break

        def placed(u: Array, axes: Index = axes, others: Array = best) -> Array:
            whole, x = np.zeros((len(u), len(others))), np.tile(others, (len(u), 1))
            whole[:, axes] = u.clip(0, 1)
            x[:, axes] = grid.place(whole)[:, axes]
            return losses(space.project(x))

        beyond = _OVERHANG * reach
        box = (grid.unit(best)[axes, None] + [-reach, reach]).clip(-beyond, 1 + beyond)
        effort = _EVALUATIONS * len(axes)
        minimize(placed, box, method=method, seed=rng, max_evaluations=effort, vectorized=True)
    return best


def _span(goal: Goal, space: Space, highest: Callable[[Callable[[Array], Array]], Array]) -> Array:
    """The least and the largest fitted mean in the region."""
    ends = [highest(lambda x: -goal.means(space, x)), highest(lambda x: goal.means(space, x))]
    if not np.isfinite(span := goal.means(space, np.array(ends))).all():
        raise InputError(
            f"The fitted {goal.name} is undefined or infinite in the region. Narrow that."
        )
    return span


def _centred(x: Array, goals: Sequence[Goal], space: Space) -> Array:
    """Put a factor that no fit has in the middle of its range, if the constraints allow that."""
    for axis, name in enumerate(space.names):
        if space.table is None and not any(name in goal.fit.model.factors for goal in goals):
            trial = np.where(np.arange(len(x)) == axis, (space.low + space.high) / 2, x)
            trial = space.nearest_levels(trial[None])
            x = trial[0] if space.feasible(trial)[0] else x
    return x


def _is_about_a_run(goal: Goal) -> bool:
    return prediction.can_predict_a_run(goal.fit._solution) and goal.fit.model.family != "binomial"


def _confirming(goal: Goal, at: Runs, level: float) -> list[float]:
    interval = prediction.for_a_new_run if _is_about_a_run(goal) else prediction.confidence
    return [float(each[0, goal.output]) for each in interval(goal.fit._solution, at, level)]


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{n} ({names[: i + 1].count(n)})" if n in names[:i] else n for i, n in enumerate(names)
    ]


def _unmet(goals: Sequence[Goal], means: pd.Series, where: str) -> InputError:
    pairs = zip(goals, means, strict=True)
    missed = [
        f"{g.name} = {y:.5g}, and not {g}" for g, y in pairs if not g.limits[0] <= y <= g.limits[1]
    ]
    return InputError(
        f"No settings in the region keep all the limits. The nearest, {where}, give "
        f"{'; '.join(missed)}. Loosen a limit, or widen the region."
    )


def _extrapolation(goal: Goal, at: Runs) -> str | None:
    """A warning for settings beyond the data's range, or in a gap where the fit is unsure."""
    fit, advice = goal.fit._solution, "Trust the prediction only after a confirming run."
    x, low, high = at.x[0], fit.runs.x.min(0), fit.runs.x.max(0)
    for axis in np.flatnonzero(np.maximum(low - x, x - high) > _BEYOND * (high - low))[:1]:
        return (
            f"The best {at.model.factors[axis]}, {x[axis]:.5g}, lies far from the data, which run "
            f"from {low[axis]:.5g} to {high[axis]:.5g}. {advice}"
        )
    here, there = (
        prediction.with_errors(fit, runs).errors[:, goal.output] for runs in (at, fit.runs)
    )
    if (ratio := here[0] / np.nanmax(there)) ** 2 > _FAR:
        return (
            f"The best settings lie far from the data: the fitted {goal.name} is {ratio:.2g} times "
            f"as uncertain there as at any run. {advice}"
        )
    return None
