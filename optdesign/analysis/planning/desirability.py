"""Goals for fitted responses, and how well some settings meet them.

Each goal scores a predicted mean from 0 to 1, and the scores are joined by their geometric mean
(Derringer and Suich, Journal of Quality Technology 12, 214-219, 1980). A score runs evenly over the
values that the response takes in the region. Limits are kept as constraints.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import is_finite_number, is_number
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.inference import prediction
from optdesign.analysis.pilot import Fit
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.region.space import Space

_FLOOR = 1e-9  # of a score; so that a plateau of zeros still slopes toward the other goals
_FORMS = "(fit, 'max'), (fit, 'min'), (fit, 5.0) for a target or (fit, (None, 2)) for limits"


class Goal(NamedTuple):
    """For one mean of a fit: a `target`, which may be infinite, or else `limits`."""

    fit: Fit
    output: int
    name: str
    target: float | None
    limits: tuple[float, float] = (-np.inf, np.inf)

    def __str__(self) -> str:
        if self.target is not None:
            return {np.inf: "max", -np.inf: "min"}.get(self.target, f"{self.target:g}")
        sides = zip(("at least", "at most"), self.limits, strict=True)
        return " and ".join(f"{word} {end:g}" for word, end in sides if np.isfinite(end))

    def at(self, space: Space, x: Array) -> Runs:
        """The fitted model at points of the region."""
        return self.fit._solution.runs.at_other(space.decode(x), np.ones(len(x)))

    def means(self, space: Space, x: Array) -> Array:
        """The fitted means at points of the region."""
        return prediction.means(self.fit._solution, self.at(space, x))[:, self.output]


def read_goals(goals: Any) -> list[Goal]:
    """Check a user's goals."""
    goals = [goals] if isinstance(goals, tuple) and goals and isinstance(goals[0], Fit) else goals
    is_list = isinstance(goals, list | tuple) and len(goals) > 0
    if not is_list or not all(
        isinstance(g, list | tuple) and len(g) == 2 and isinstance(g[0], Fit) for g in goals
    ):
        raise InputError(f"goals is a list of pairs, such as {_FORMS}.")
    found = []
    for fit, wishes in goals:
        names = prediction.names_of_means(fit._solution)
        if not isinstance(wishes, Mapping) and len(names) > 1:
            raise InputError(
                "This fit has several means. Name those that have a goal, as in "
                f"(fit, {{{names[0]!r}: 'max'}})."
            )
        for name, wish in wishes.items() if isinstance(wishes, Mapping) else [(names[0], wishes)]:
            if name not in names:
                raise UnknownName(f"The fit has no response {name!r}.{nearest(name, names)}")
            found.append(Goal(fit, names.index(name), name, *_wish(wish)))
    if not found:
        raise InputError(f"Give at least one goal, such as {_FORMS}.")
    return found


def _wish(wish: Any) -> tuple[float | None, tuple[float, float]]:
    free = -np.inf, np.inf
    if isinstance(wish, str) and wish in ("max", "min"):
        return free[wish == "max"], free
    if is_finite_number(wish):
        return float(wish), free
    if isinstance(wish, list | tuple) and len(wish) == 2:
        low, high = (far if end is None else end for end, far in zip(wish, free, strict=True))
        if is_number(low) and is_number(high) and low < high and np.isfinite([low, high]).any():
            return None, (float(low), float(high))
    raise InputError(f"{wish!r:.60} is no goal. Write {_FORMS}.")


def merit_of(goals: Sequence[Goal], spans: Sequence[Array], means: Array) -> Array:
    """The desirability where the limits hold, and elsewhere how far they are missed, below 0.

    With nothing but limits, it is the room that is left to the nearest of them.
    """
    scores, room = [], np.full(means.shape[1], np.inf)
    for goal, (low, high), y in zip(goals, spans, means, strict=True):
        if goal.target is None:
            room = np.minimum(
                room, np.minimum(y - goal.limits[0], goal.limits[1] - y) / (high - low or 1)
            )
            continue
        target = np.clip(goal.target, low, high)
        reach = np.where(y < target, target - low, high - target)
        scores.append(1 - np.abs(y - target) / np.where(reach > 0, reach, np.inf))
    if not scores:
        return room
    return np.where(room >= 0, np.exp(np.log(np.clip(scores, _FLOOR, 1)).mean(0)), room)
